"""What a table's reader is told: the user's options, and the labels that the caller expects."""

import io
import itertools
import json
import re
import shlex
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd

from blockcur_dask.errors import InputError, InputTypeError
from blockcur_dask.matrix.labels import Labels, label_text
from blockcur_dask.matrix.matching import common_codes, day_format
from blockcur_dask.warnings_internals import ignoring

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
    "comments": (bool, "True or False"),
    "totals": (bool, "True or False"),
}
# A tab is hard to type in a shell.
_DELIMITER_NAMES = {"\\t": "\t", "tab": "\t", "space": WHITESPACE, "whitespace": WHITESPACE}
# Beside a cell that is no number, long integers would otherwise be rounded to floats.
_NULLABLE: dict[str, Any] = {"dtype_backend": "numpy_nullable"}


def composed(name: str) -> str:
    """macOS stores accents as separate characters, which would not match a typed name."""
    return unicodedata.normalize("NFC", name)


def folded(name: str) -> str:
    """A name without what sets its spellings apart: case, spacing, and how accents are stored."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@dataclass(frozen=True, eq=False)
class Key:
    """Labels that a table should hold: one level of a header, or one column."""

    name: str
    labels: pd.Index

    def find(self, cells: Sequence[Any]) -> np.ndarray:
        """The position of each cell among the labels, or -1."""
        texts = [cell if isinstance(cell, str) else str(cell) for cell in cells]
        if self.labels.dtype.kind == "M":
            return self._find_dates([text.strip() for text in texts])
        if self.labels.dtype.kind in "iuf":
            return self._find(pd.to_numeric(pd.Index(texts, object), errors="coerce", **_NULLABLE))
        known = self._spellings
        return np.array([known.get(t, known.get(folded(t), -1)) for t in texts], int)

    def _find_dates(self, texts: list[str]) -> np.ndarray:
        """In the format that reads most cells, and then finds most. None, if two do as well."""
        with ignoring(UserWarning):
            samples = itertools.product(texts[:: len(texts) // 8 + 1], (False, True))
            formats = {day_format(text, day_first) for text, day_first in samples}
        best: dict[tuple[int, int], np.ndarray] = {}
        for form in ("ISO8601", *filter(None, formats)):
            dates = pd.to_datetime(texts, errors="coerce", format=form, utc=True)
            found = self._find(dates)
            merit = (dates.notna().sum(), (found >= 0).sum())
            best[merit] = np.where(best.get(merit, found) == found, found, -1)
        found = best[max(best)]
        return found if (found >= 0).any() else self._find_serials(texts)

    def _find_serials(self, texts: list[str]) -> np.ndarray:
        """A spreadsheet's count of days. Numbers are taken for that only if all are labels."""
        days = pd.Index([int(t) if re.fullmatch(r"[1-7]\d{4}", t) else np.nan for t in texts])
        found = self._find(pd.to_datetime(days.astype(float), unit="D", origin="1899-12-30"))
        return found if (found[days.notna()] >= 0).all() else np.full(len(texts), -1)

    def _find(self, values: pd.Index) -> np.ndarray:
        found = np.full(len(values), -1)
        if (given := ~values.isna()).any():
            ours, theirs = common_codes(self.labels, values[given])
            positions = np.full(len(ours) + len(theirs), -1)
            positions[ours] = np.arange(len(ours))
            found[given] = positions[theirs]
        return found

    def count(self, cells: Sequence[Any]) -> int:
        """How many different labels are among the cells."""
        return len(set(self.find(cells)) - {-1})

    def is_named(self, name: Any) -> bool:
        return folded(str(name)) == folded(self.name.strip("_"))

    def spelled(self, cells: Sequence[Any]) -> pd.Index:
        """The cells, with each label as it is known."""
        found = self.find(cells)
        known = self.labels[found]
        if (found >= 0).all():
            return known
        return pd.Index(np.where(found >= 0, known.astype(object), np.array(cells, object)))

    @cached_property
    def _spellings(self) -> dict[str, int]:
        """A label is found as written, and when folded unless that would make two into one."""
        exact = {label_text(label): i for i, label in enumerate(self.labels)}
        loose: dict[str, int] = {}
        for text, i in exact.items():
            loose[folded(text)] = -1 if folded(text) in loose else i
        return loose | exact


@dataclass(frozen=True)
class Expected:
    """The labels that a table should have, and what it holds beside them."""

    rows: tuple[Key, ...] = ()
    """Of a matrix's rows only the names count, since new rows have new labels."""
    columns: tuple[Key, ...] = ()
    holds: Literal["matrix", "names", "values"] = "matrix"
    """A side table gives `rows` names, such as groups, or values, which may be numbers or text."""
    width: int = 0
    """How many columns the matrix has."""

    @classmethod
    def like(cls, labels: Labels | None) -> "Expected":
        """Of more rows for a matrix that has these labels."""
        if labels is None:
            return cls()
        return cls(keys_of(labels, 0), keys_of(labels, 1), width=labels.size_of(1))

    def count_columns(self, cells: Sequence[str]) -> int:
        """How many of the columns a row names."""
        return max((key.count(cells) for key in self.columns), default=0)


def keys_of(labels: Labels, axis: int) -> tuple[Key, ...]:
    keys = labels.side(axis).keys.values()
    return tuple(Key(key.name, key.labels) for key in keys if key.labels is not None)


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
    comments: bool | None = None
    totals: bool | None = None
    expected: Expected = Expected()

    @classmethod
    def from_mapping(cls, options: Mapping[str, Any], expected: Expected | None) -> "TextOptions":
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
        options = {**options, "delimiter": _DELIMITER_NAMES.get(delimiter or "", delimiter)}
        return cls(**options, expected=expected or Expected())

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

    @property
    def is_side_table(self) -> bool:
        return self.expected.holds != "matrix"

    def given(self) -> list[str]:
        return [key for key in _TYPES if getattr(self, key) is not None]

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
