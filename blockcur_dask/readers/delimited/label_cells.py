"""Row and column labels from the cells that hold them."""

import re
import unicodedata
from contextlib import suppress

import pandas as pd

_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}")
_DECIMAL = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]\d+)?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")


def to_levels(levels: list[pd.Index]) -> pd.Index | None:
    """Labels with a level for each label column or header row. A repeated name is dropped."""
    if len(levels) < 2:
        return levels[0] if levels else None
    names = [level.name for level in levels]
    distinct = [None if name in names[:i] else name for i, name in enumerate(names)]
    return pd.MultiIndex.from_arrays(levels, names=distinct)


def to_index(cells: list[str], name: str = "") -> pd.Index:
    """Numbers or ISO dates if all are, and otherwise text: 007 and 01/02/2024 stay as written."""
    labels = [_tidy(cell) for cell in cells]
    title = None if _tidy(name) in ("", "Unnamed: 0") else _tidy(name)
    if all(map(_INTEGER.fullmatch, labels)):
        return pd.Index(list(map(int, labels)), name=title)
    if all(map(_DECIMAL.fullmatch, labels)) and any("." in label for label in labels):
        numbers = pd.Index(list(map(float, labels)), name=title)
        # Times run in order. Codes such as 1.1 and 1.10 would become one number.
        if numbers.is_monotonic_increasing and numbers.is_unique:
            return numbers
    if all(map(_ISO_DATE.fullmatch, labels)):
        # Model calendars have dates such as 30 February, which stay text.
        with suppress(ValueError):
            return pd.to_datetime(labels, format="ISO8601").rename(title)
    return pd.Index(labels, name=title)


def _tidy(cell: str) -> str:
    # macOS stores accents as separate characters, which would not match a typed label.
    return unicodedata.normalize("NFC", cell.strip())
