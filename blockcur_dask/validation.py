"""Checks of arguments, with messages that show what arrived and what would work."""

import difflib
import functools
import inspect
import math
import numbers
import secrets
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar, cast, get_args

import numpy as np

from blockcur_dask.errors import InputError, InputTypeError


def whole_number(
    name: str, value: Any, most: int | None = None, of: str = "", least: int = 1
) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputTypeError(f"{name} must be a whole number, but it is {value!r}.")
    number = int(value)
    if number < least:
        raise InputError(f"{name} is {number}; it must be at least {least}.")
    if most is not None and number > most:
        raise InputError(
            f"{name} is {number}, but the matrix has only {most} {of}. Ask for at most {most}."
        )
    return number


def _real(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputTypeError(f"{name} must be a number, but it is {value!r}.")
    return float(value)


def fraction(name: str, value: Any, allow_one: bool = False) -> float:
    number = _real(name, value)
    if not (0 < number < 1 or (allow_one and number == 1)):
        raise InputError(f"{name} is {value}; it must lie between 0 and 1, as 0.05 does for 5%.")
    return number


def amount(name: str, value: Any, most: float = math.inf, least: float = 0) -> float:
    """A finite number from `least` to `most`."""
    number = _real(name, value)
    if not (math.isfinite(number) and least <= number <= most):
        limits = f"finite and at least {least}" if most == math.inf else f"from {least} to {most:g}"
        raise InputError(f"{name} is {value}; it must be {limits}.")
    return number


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"{name} must be True or False, but it is {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; use one of {', '.join(map(repr, choices))}.")
    return value


def checked_seed(seed: Any) -> int:
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**32))
    return whole_number("seed", seed, least=0)


# The keywords of the public functions.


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
