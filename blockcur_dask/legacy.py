"""What the pickles of earlier releases need: the module paths that they name, and their state.

`pickle` imports a class by the path that it had when the pickle was written. Each old path is
entered in `sys.modules` as an empty module that passes those names on. New pickles name only
public paths, so this table grows only when one of these classes moves again.
"""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

_MOVED: dict[str, dict[str, str]] = {
    "pipeline": {},
    "pipeline.result": {"Report": "cur.result"},
    "result": {},
    "result.factors": {"Report": "cur.result"},
}
"""For each old module, the present module of each class that a pickle may ask it for."""

UNMOVED = [
    ("api.components", "PCA"),
    ("components.model", "Loadings"),
    ("components.model", "Model"),
    ("components.model", "PCAReport"),
    ("matrix.labels", "Labels"),
]
"""Classes that a PCA of 0.1.0 names by their present paths. To move one, enter it in `_MOVED`.

Its pickle also holds the fields of those classes, so they cannot be renamed either.
"""


def register_old_modules() -> None:
    for old, homes in _MOVED.items():
        module = ModuleType(f"blockcur_dask.{old}")
        module.__dict__.update(__path__=[], __getattr__=partial(_present, homes))
        sys.modules[module.__name__] = module


def _present(homes: dict[str, str], name: str) -> Any:
    if name not in homes:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"blockcur_dask.{homes[name]}"), name)


def with_encoder(state: dict[str, Any]) -> dict[str, Any]:
    """The state of a selector that was fitted by 0.2.0 or earlier, which predicted by U_ and R_."""
    import numpy as np

    state = {"completion_error_": None, "block_names_": None, "cost_": None, **state}
    state.setdefault("mean_", np.zeros(state["n_features_in_"]))
    state.setdefault("_features", None)
    columns = np.flatnonzero(state["support_"])
    # With orthonormal loadings, an encoder halves the readings' coordinates along them.
    loadings, triangle = np.linalg.qr(state["U_"])
    encoder = {
        "columns": columns,
        "offsets": state["mean_"][columns],
        "scales": np.ones(len(columns)),
        "loadings": loadings,
        "mixing": 2 * triangle,
        "is_exact": np.ones(len(columns), bool),
        "blend": state.pop("_blend", 0.0),
    }
    return {**state, "_encoder": encoder, "_rows": state["R_"], "_takes_gaps": False}
