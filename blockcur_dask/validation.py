"""Checks of simple arguments, with messages that show what arrived and what would work."""

import math
import numbers
import secrets
from collections.abc import Sequence
from typing import Any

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


def fraction(name: str, value: Any, allow_one: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputTypeError(f"{name} must be a number, but it is {value!r}.")
    number = float(value)
    if not (0 < number < 1 or (allow_one and number == 1)):
        raise InputError(f"{name} is {value}; it must lie between 0 and 1, as 0.05 does for 5%.")
    return number


def amount(name: str, value: Any, most: float = math.inf) -> float:
    """A finite number from 0 to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputTypeError(f"{name} must be a number, but it is {value!r}.")
    number = float(value)
    if not (math.isfinite(number) and 0 <= number <= most):
        limits = "finite and at least 0" if most == math.inf else f"from 0 to {most:g}"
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
