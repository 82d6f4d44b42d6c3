"""The keyword arguments that several public functions share."""

import difflib
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypedDict, TypeVar, cast, get_args

from blockcur_dask.errors import InputTypeError
from blockcur_dask.readers.blocking import BlockSize, SampleDims
from blockcur_dask.readers.source_array import NaValues, Variable

Options = Mapping[str, Any] | None


class Source(TypedDict, total=False):
    """How to read A as a blocked matrix."""

    block_size: BlockSize
    axis: int | None
    variable: Variable
    sample_dims: SampleDims
    storage_options: Options
    read_options: Options
    na_values: NaValues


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

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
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


def with_arguments_of(
    model: Callable[_Arguments, Any],
) -> Callable[[Callable[..., _Result]], Callable[_Arguments, _Result]]:
    """Give a function the signature of `model`. It is called with every argument, by name."""

    def adopt(function: Callable[..., _Result]) -> Callable[_Arguments, _Result]:
        returned = inspect.signature(function).return_annotation
        signature = inspect.signature(model).replace(return_annotation=returned)

        @functools.wraps(function)
        def called(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
            bound = signature.bind(*args, **keywords)
            bound.apply_defaults()
            return function(**bound.arguments)

        called.__signature__ = signature  # type: ignore[attr-defined]
        return called

    return adopt
