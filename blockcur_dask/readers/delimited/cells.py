"""What one cell holds: a number, a gap or text."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "null", "none", "missing", "<na>", "#n/a", "#na", "\\n"]
) | frozenset([".", "..", "?", "-", "--", "\u2013", "\u2014"])
# Under the wrong delimiter a whole line is one cell, and need not be examined.
_LONGEST_NUMBER = 1000
_SPACES = " \xa0\u2009\u202f"
_APOSTROPHES = "'\u2019"
_TO_ASCII = str.maketrans("\u2212\u2013\uff0d\uff0b\uff0edD", "---+.ee")
_AMOUNT = re.compile(
    r"[<>~≤≥$€£¥(]?=? ?[-+]?[$€£]?\d+([.,' ]\d{3})*([.,]\d+)?(e[-+]?\d+)?"
    r"([%‰)$€£*,;-]| \S{1,5}|°\w?|[kmµnc]?[gm]|m?s)?"
    r"|#[A-Z/0]+[!?]|(?i:n\.?d\.?|bdl|<? ?lo[dq])"
)


class NumberStyle:
    """One way to write numbers. With `thousands` None, any usual separator may group digits."""

    def __init__(self, decimal: str, thousands: str | None = None) -> None:
        self.decimal = decimal
        self._other = "," if decimal == "." else "."
        marks = self._other + _SPACES + _APOSTROPHES if thousands is None else thousands
        marks = _SPACES if marks == " " else marks
        self.grouping_seen: str | None = None
        point = re.escape(decimal)
        self._plain = re.compile(
            rf"[-+]?(?:(?:\d+(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?|inf|infinity|nan)", re.I
        )
        # Groups of two are the Indian style; the last group always has three digits.
        grouped = rf"[-+]?[1-9]\d{{0,2}}([{re.escape(marks)}])(?:(?:\d{{3}}\1)*|(?:\d\d\1)*)\d{{3}}"
        self._grouped = re.compile(rf"{grouped}(?:{point}\d*)?") if marks else None

    def number(self, cell: str) -> float | None:
        """The value of a cell, NaN for a gap, and None if it is no number in this style."""
        if is_missing(cell):
            return math.nan
        text = cell.strip().translate(_TO_ASCII)
        if not self._plain.fullmatch(text):
            match = self._grouped.fullmatch(text) if self._grouped else None
            if match is None:
                return None
            self.grouping_seen = self.grouping_seen or cell.strip()
            text = text.replace(match[1], "")
        return float(text.replace(",", "."))

    def numbers(self, cells: Sequence[str]) -> list[float] | None:
        """The values of a row, or None if any cell is no number."""
        joined = "\0".join(cells)
        # float() is far quicker than the patterns, but would read 1_2 as 12.
        if "_" not in joined and self._other not in joined:
            plain = joined.replace(",", ".").split("\0") if self.decimal == "," else cells
            try:
                return list(map(float, plain))
            except ValueError:
                pass
        values = [value for cell in cells if (value := self.number(cell)) is not None]
        return values if len(values) == len(cells) else None


POINT = NumberStyle(".")
COMMA = NumberStyle(",")


def is_missing(cell: str) -> bool:
    return len(cell) <= _LONGEST_NUMBER and cell.strip().lower() in MISSING


def loose_value(cell: str) -> float | None:
    """The value in whichever style fits. Good for telling numbers from text, and no more."""
    if len(cell) > _LONGEST_NUMBER:
        return None
    with suppress(ValueError):
        if "_" not in cell:
            return float(cell)
    value = POINT.number(cell)
    return COMMA.number(cell) if value is None else value


def is_text(cell: str) -> bool:
    return loose_value(cell) is None


def is_number(cell: str) -> bool:
    return not is_missing(cell) and not is_text(cell)


def is_word(cell: str) -> bool:
    """Whether a cell is text other than a measurement written oddly, such as $5, 2 kg or <0.1."""
    return is_text(cell) and not _AMOUNT.fullmatch(cell[:_LONGEST_NUMBER].strip())


def probe(cells: Sequence[str]) -> Sequence[str]:
    """Enough of a row's cells to tell what kind of row it is, though it may have millions."""
    if len(cells) <= 300:
        return cells
    distinct = list(dict.fromkeys(cells[:5000]))
    return [*distinct[:280], *cells[-20:]]


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


def has_values(cells: Sequence[str]) -> bool:
    """Whether there is a number, or else nothing but NaN, as in a row of land points."""
    if any(map(is_number, probe(cells))):
        return True
    written = {cell.strip() for cell in probe(cells)[1:] or cells} - {""}
    return bool(written) and written <= {"nan", "NaN", "NA"}


def is_data(cells: Sequence[str]) -> bool:
    """Whether a row is numbers and gaps, apart perhaps from a label in front."""
    return has_values(cells) and not any(map(is_text, probe(cells)[1:]))
