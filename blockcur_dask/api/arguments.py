"""The keyword arguments that several public functions share."""

import difflib
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict, TypeVar, cast, get_args

import numpy as np

from blockcur_dask.errors import InputTypeError
from blockcur_dask.readers.blocking import BlockSize, SampleDims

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
    row_selection: Literal["greedy", "uniform", "adaptive", "leverage"] | None
    row_pool: int | None
    blocks: Sequence[int] | np.ndarray | None
    exclude_blocks: Sequence[int] | np.ndarray | None
    center: bool
    scale: bool
    weights: Any
    rows: Sequence[int] | np.ndarray | None
    replace: bool
    trials: int
    missing: Literal["raise", "mean"]
    seed: int | np.random.Generator | None
    index: Any
    client: "Client | None"
    progress: bool | None


_OUR_NAMES = {
    "k": ("rank", "n_components"),
    "n_components": ("rank",),
    "n_modes": ("rank", "n_components"),
    "rank": ("n_components",),
    "random_state": ("seed",),
    "rng": ("seed",),
    "dim": ("sample_dims",),
    "dims": ("sample_dims",),
    "centre": ("center",),
    "standardize": ("scale",),
}
"""What other libraries call our arguments."""

_Function = TypeVar("_Function", bound=Callable[..., Any])


def checked_keywords(function: _Function) -> _Function:
    """Refuse a keyword that `function` does not take, with a hint at our name for it."""
    known = set()
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:  # Unpack[a TypedDict]
            known.update(get_args(parameter.annotation)[0].__annotations__)
        else:
            known.add(name)

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        for name in sorted(set(keywords) - known):
            hints = [each for each in _OUR_NAMES.get(name, ()) if each in known]
            hints += difflib.get_close_matches(name, known, 1)
            hint = f"Did you mean {hints[0]}=?" if hints else "See its docstring."
            raise InputTypeError(f"{function.__name__} has no argument named {name!r}. {hint}")
        return function(*args, **keywords)

    return cast(_Function, checked)
