"""The options that settle what a table leaves ambiguous."""

import io
import json
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from numbers import Integral
from typing import Any

from blockcur_dask.errors import InputError, InputTypeError

WHITESPACE = " "
"""The delimiter that stands for any run of spaces and tabs."""

_TYPES: dict[str, tuple[Any, str]] = {
    "delimiter": (str, "a string"),
    "decimal": (str, "a string"),
    "thousands": (str, "a string"),
    "encoding": (str, "a string"),
    "header": (bool, "True or False"),
    "label_column": (bool, "True or False"),
    "label_columns": (Integral | str | list | tuple, "a count, a name or a list of names"),
    "skip_rows": (Integral, "a number of lines"),
}
# A tab is hard to type in a shell.
_DELIMITER_NAMES = {"\\t": "\t", "tab": "\t", "space": WHITESPACE, "whitespace": WHITESPACE}


@dataclass(frozen=True)
class TextOptions:
    """`read_options`, checked. None leaves the matter to be worked out from the file."""

    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    header: bool | None = None
    label_column: bool | None = None
    label_columns: int | str | Sequence[Any] | None = None
    skip_rows: int | None = None

    @classmethod
    def from_mapping(cls, options: Mapping[str, Any]) -> "TextOptions":
        if not isinstance(options, Mapping):
            raise InputTypeError(f"read_options must be a dict, not {options!r}.")
        for key, value in options.items():
            if key not in _TYPES:
                raise InputError(f"read_options has no {key!r}. Its keys are {', '.join(_TYPES)}.")
            kind, wording = _TYPES[key]
            fits = isinstance(value, kind) and isinstance(value, bool) == (kind is bool)
            if value is not None and not fits:
                raise InputTypeError(f"The option {key} must be {wording}, not {value!r}.")
        delimiter = options.get("delimiter")
        return cls(**{**options, "delimiter": _DELIMITER_NAMES.get(delimiter or "", delimiter)})

    def __post_init__(self) -> None:
        for key, mark in (("delimiter", self.delimiter), ("thousands", self.thousands or None)):
            if mark is not None and (len(mark) != 1 or mark.isalnum() or mark in '"\r\n+-'):
                raise InputError(
                    f"The option {key} must be one character that is no part of a number, "
                    f"not {mark!r}."
                )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The option decimal must be '.' or ',', not {self.decimal!r}.")
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError(f"The options decimal and thousands cannot both be {self.decimal!r}.")
        if (self.skip_rows or 0) < 0:
            raise InputError(f"The option skip_rows must be 0 or more, not {self.skip_rows}.")
        if self.label_column is not None and self.label_columns is not None:
            raise InputError("Give the option label_column or label_columns, not both.")
        try:
            io.TextIOWrapper(io.BytesIO(), self.encoding or "utf-8")
        except LookupError:
            raise InputError(
                f"{self.encoding!r} is not a known encoding. Examples are utf-8, cp1252 and gbk."
            ) from None

    def given(self) -> list[str]:
        return [key for key, value in asdict(self).items() if value is not None]

    def refuse_all_but(self, allowed: Sequence[str], what: str) -> None:
        if others := [key for key in self.given() if key not in allowed]:
            raise InputError(
                f"Of the read_options, {what} takes only {', '.join(allowed)}; the rest apply "
                f"only to delimited text. Leave out {', '.join(others)}."
            )


def spelled(key: str, value: str | int | bool | list[str]) -> str:
    """An option as it is written in Python and on the command line."""
    flag = key.replace("_", "-")
    if isinstance(value, bool):
        return f'read_options={{"{key}": {value}}} or --{"" if value else "no-"}{flag}'
    literal = json.dumps(value, ensure_ascii=False)
    typed = ",".join(value) if isinstance(value, list) else str(value)
    typed = literal if value == ";" else shlex.quote(typed)
    return f'read_options={{"{key}": {literal}}} or --{flag} {typed}'
