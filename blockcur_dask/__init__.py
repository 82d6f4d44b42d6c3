"""Block CUR decomposition of matrices that do not fit in memory.

Names are imported when first used, so that `blockcur --help` need not load Dask.
"""

import importlib
from typing import TYPE_CHECKING, Any

from blockcur_dask.api.accessor_internals import register_with_xarray as _register_accessor
from blockcur_dask.errors import BlockCURError, BlockCURWarning
from blockcur_dask.legacy import register_old_modules as _register_old_modules

if TYPE_CHECKING:
    from blockcur_dask.api.answers import Plan
    from blockcur_dask.api.components import PCA, pca
    from blockcur_dask.api.cur import CUR
    from blockcur_dask.api.designs import Design, design, plan_design
    from blockcur_dask.api.functions import decompose, load, plan
    from blockcur_dask.api.preparing import build_index, check_index, ingest
    from blockcur_dask.api.preparing import open as open
    from blockcur_dask.api.theory import (
        block_leverage_scores,
        block_lstsq,
        block_matmul,
        block_stable_rank,
        incoherence,
        sample_sizes,
        select_blocks,
    )
    from blockcur_dask.cur.result import Report

__version__ = "0.3.0"
__all__ = [
    "CUR",
    "PCA",
    "BlockCURError",
    "BlockCURWarning",
    "Design",
    "Plan",
    "Report",
    "block_leverage_scores",
    "block_lstsq",
    "block_matmul",
    "block_stable_rank",
    "build_index",
    "check_index",
    "decompose",
    "design",
    "incoherence",
    "ingest",
    "load",
    "pca",
    "plan",
    "plan_design",
    "sample_sizes",
    "select_blocks",
]
_HOMES = (
    "api.functions",
    "api.preparing",
    "cur.result",
    "api.theory",
    "api.components",
    "api.designs",
)


def __getattr__(name: str) -> Any:
    if name == "open":  # Not in __all__, where `import *` would hide the built-in.
        return importlib.import_module(f"{__name__}.api.preparing").open
    if name in __all__:
        for home in _HOMES:
            module = importlib.import_module(f"{__name__}.{home}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "open"]


_register_accessor()
_register_old_modules()
