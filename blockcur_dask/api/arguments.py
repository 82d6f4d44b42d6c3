"""The keyword arguments that several public functions share."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict

import numpy as np

from blockcur_dask.sources.blocking import BlockSize, SampleDims

if TYPE_CHECKING:
    from distributed import Client

Options = Mapping[str, Any] | None


class Source(TypedDict, total=False):
    """How to read A as a blocked matrix."""

    block_size: BlockSize
    axis: int | None
    variable: str | None
    sample_dims: SampleDims
    storage_options: Options
    read_options: Options


class Arguments(Source, total=False):
    """The keyword arguments of `decompose`."""

    n_rows: int | None
    n_blocks: int | None
    rank: int | None
    tol: float | None
    budget: float
    selection: Literal["greedy", "leverage", "uniform"]
    core: Literal["ridge", "pinv", "optimal"]
    row_selection: Literal["uniform", "adaptive", "leverage"]
    rows: Sequence[int] | np.ndarray | None
    replace: bool
    trials: int
    missing: Literal["raise", "mean"]
    seed: int | np.random.Generator | None
    index: Any
    client: "Client | None"
    progress: bool | None
