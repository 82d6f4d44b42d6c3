"""From text to rows of cells, and from cells to numbers. pyarrow does both.

The functions at the end tell what one cell or row holds, which is what a layout is found from.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.options import WHITESPACE
from blockcur_dask.readers.files import Passage

MOST_QUOTED_LINES = 20
# A spreadsheet's error value, such as #N/A, starts a row and not a comment.
COMMENT = re.compile(r"\s*(#(?!N/?A\b|[A-Z]+[!?]|DIV/0!)|%(\s|%|$))")
_END = "\x1e"
"""The cell that follows each row. Python's `strip` takes it for white space."""

_MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "null", "none", "missing", "<na>", "#n/a", "#na", "\\n"]
) | frozenset([".", "..", "?", "-", "--", "\u2013", "\u2014"])
_GAPS = pa.array([_END, "NaN", *(c for gap in _MISSING for c in (gap, gap.upper(), gap.title()))])
# Under the wrong delimiter a whole line is one cell, and need not be examined.
_LONGEST_NUMBER = 1000
_SPACES = " \xa0\u2009\u202f"
_APOSTROPHES = "'\u2019"
_WIDE_DIGITS = "".join(map(chr, range(0xFF10, 0xFF1A)))
_TO_ASCII = str.maketrans(f"\u2212\u2013\uff0d\uff0b\uff0edD{_WIDE_DIGITS}", "---+.ee0123456789")
# Accountants' negatives. A whole number in brackets may as well be a footnote or a column's number.
_NEGATIVE = re.compile(r"\((\d[\d\s']*[.,][\d.,]*\d)\)|(\d[\d\s'.,]*)-")
_CURRENCY = re.compile(r"[$€£¥₹]|\b[A-Z]{3}\b")
_AMOUNT = re.compile(
    r"[<>~≤≥$€£¥(]?=? ?[-+]?[$€£]?\d+([.,' ]\d{3})*([.,]\d+)?(e[-+]?\d+)?"
    r"([%‰)$€£*,;-]| \S{1,5}|°\w?|[kmµnc]?[gm]|m?s)?"
    r"|#[A-Z/0]+[!?]|(?i:n\.?d\.?|bdl|<? ?lo[dq])"
)


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False
    """Whether its line starts as a comment does, as one labelled "% fat" also may."""

    def excerpt(self) -> str:
        text = " ".join(" ".join(cell[:200] for cell in self.cells[:30]).split())
        return repr(text if len(text) <= 50 else text[:47] + "...")


@dataclass(frozen=True)
class Rows:
    """The cells of many rows, end to end. The other fields have an entry for each row."""

    cells: pa.StringArray
    starts: np.ndarray
    widths: np.ndarray
    lines: np.ndarray
    comments: np.ndarray

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, i: int) -> Row:
        cells = self.cells.slice(self.starts[i], self.widths[i]).to_pylist()
        return Row(int(self.lines[i]), cells, bool(self.comments[i]))

    def at(self, rows: np.ndarray, columns: Sequence[int] | np.ndarray) -> pa.StringArray:
        """These cells, row by row. One that a row lacks is a gap."""
        within = np.minimum(np.asarray(columns, int), self.widths[rows, None])
        return self.cells.take((self.starts[rows, None] + within).ravel())

    def are_empty(self) -> np.ndarray:
        """Which rows hold nothing but delimiters."""
        lengths = pc.binary_length(self.cells).to_numpy()
        return np.add.reduceat(lengths, self.starts) == len(_END)


def split(path: str, text: Iterable[Passage], delimiter: str) -> Iterator[Rows]:
    """The rows of each passage. One whose quote is still open waits for the next."""
    waiting = ""
    for number, passage in text:
        first = number - waiting.count("\n")
        passage = waiting + passage
        rows, used = _split(path, first, passage, delimiter)
        waiting = passage.split("\n", used)[-1] if '"' in passage else ""
        if len(rows):
            yield rows
        if waiting.count("\n") > MOST_QUOTED_LINES:
            break
    if waiting:
        raise _open_quote(path, first + used, waiting)


def _split(path: str, first: int, text: str, delimiter: str) -> tuple[Rows, int]:
    """The whole rows of some text, and how many lines they take."""
    comments = []
    if "#" in text or "%" in text:
        lines = text.split("\n")
        comments = [i for i, line in enumerate(lines) if COMMENT.match(line)]
        for i in comments:
            if lines[i].count('"') % 2:
                lines[i] = lines[i].replace('"', "")
        text = "\n".join(lines)
    cells = _cells(text, delimiter)
    ends = np.flatnonzero(_mask(pc.equal(cells, _END)))
    starts = np.r_[0, ends + 1]
    lines_before = np.arange(len(starts))
    if '"' in text and b"\n" in _bytes(cells):
        # Within quotes, a delimiter or a line's end was part of the cell.
        breaks = pc.count_substring(cells, _END).to_numpy()
        lines_before = np.r_[0, np.cumsum(breaks)[ends]]
        cells = _restored(cells, delimiter)
        for j in np.flatnonzero(_mask(pc.match_substring(cells, "\n"))):
            cell = cells[j].as_py()
            # Two stray quotes would make one label of all the rows between them.
            has_rows = re.search(
                rf"{re.escape(delimiter)}-?[\d.,]+\n.*{re.escape(delimiter)}", cell
            )
            row = np.searchsorted(ends, j)
            if row < len(ends) and (has_rows or breaks[j] > MOST_QUOTED_LINES):
                raise _open_quote(path, first + lines_before[row], cell)
    at = lines_before[:-1]
    rows = Rows(
        cells[: starts[-1]], starts[:-1], ends - starts[:-1], first + at, np.isin(at, comments)
    )
    return rows, int(lines_before[-1])


def _cells(text: str, delimiter: str) -> pa.StringArray:
    """Every cell, with `_END` after each row.

    pyarrow is given a cell on each line, as one long column. So rows may differ in length, and a
    wide table costs no more than a tall one: 10 x 210,000 took 7.9 s as so many columns.
    """
    content = text.encode().replace(_END.encode(), b" ").replace(b"\x1f", b" ")
    if '"' in text and '""\n' in text:
        content = re.sub(rb'(?m)^""$', b"NaN", content)  # As pandas writes a gap in one column.
    content = content.replace(b"\n", f"\n{_END}\n".encode()).replace(delimiter.encode(), b"\n")
    if delimiter == WHITESPACE:
        content = content.replace(b"\t", b"\n")
    if '"' in text and (b"\n " in content or b"\n\t" in content):
        content = re.sub(rb'\n[ \t]+"(?!"[^\n])', b'\n"', b"\n" + content)[1:]
    table = csv.read_csv(
        pa.BufferReader(content),
        csv.ReadOptions(use_threads=False, column_names=["cell"], block_size=len(content) + 1),
        csv.ParseOptions(
            delimiter="\x1f", newlines_in_values=True, ignore_empty_lines=delimiter == WHITESPACE
        ),
        csv.ConvertOptions(column_types={"cell": pa.string()}, check_utf8=False),
    )
    return table.column(0).combine_chunks()


def _restored(cells: pa.StringArray, delimiter: str) -> pa.StringArray:
    """Quoted cells as they were written."""
    changed = pc.match_substring(cells, "\n")
    written = [
        cell.replace("\n", delimiter).replace(f"{delimiter}{_END}{delimiter}", "\n")
        for cell in cells.filter(changed).to_pylist()
    ]
    return pc.replace_with_mask(cells, changed, pa.array(written, pa.string()))


def _open_quote(path: str, line: int, text: str) -> InputError:
    start = text.partition("\n")[0][:60]
    return InputError(
        f"{path}, line {line}: a quote at {start!r} is not closed. Close it or remove it."
    )


def _mask(flags: pa.BooleanArray) -> np.ndarray:
    return flags.to_numpy(zero_copy_only=False)


def matching(cells: pa.StringArray, pattern: str) -> np.ndarray:
    """Which cells hold a regular expression."""
    return _mask(pc.match_substring_regex(cells, pattern))


def _bytes(cells: pa.StringArray) -> bytes:
    """All of the cells' text, which is far quicker to search than each cell."""
    return bytes(cells.buffers()[2] or b"")


def have_marks(cells: pa.StringArray) -> bool:
    """Whether there is a point or a comma."""
    content = _bytes(cells)
    return b"." in content or b"," in content


class NumberStyle:
    """One way to write numbers. With `thousands` None, any usual separator may group digits."""

    def __init__(self, decimal: str, thousands: str | None = None) -> None:
        self.decimal = decimal
        other = "," if decimal == "." else "."
        marks = other + _SPACES + _APOSTROPHES if thousands is None else thousands
        marks = _SPACES if marks == " " else marks
        self.grouping_seen: str | None = None
        point = re.escape(decimal)
        plain = rf"(?i)^-?(?:(?:\d+(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?|inf|infinity|nan)$"
        self._plain = re.compile(plain, re.ASCII)
        # Groups of two are the Indian style; the last group always has three digits.
        grouped = rf"-?[1-9]\d{{0,2}}([{re.escape(marks)}])(?:(?:\d{{3}}\1)*|(?:\d\d\1)*)\d{{3}}"
        self._grouped = re.compile(rf"{grouped}(?:{point}\d*)?", re.ASCII) if marks else None

    def respelled(self, cell: str) -> str | None:
        """A number or a gap as programs write it; None if the cell is neither, in this style."""
        if is_missing(cell):
            return "nan"
        text = re.sub(r"^\+(?!-)", "", cell.strip().translate(_TO_ASCII))
        if negative := _NEGATIVE.fullmatch(text):
            text = f"-{negative[1] or negative[2]}"
        if not self._plain.match(text):
            match = self._grouped.fullmatch(text) if self._grouped else None
            if match is None:
                return None
            self.grouping_seen = self.grouping_seen or cell.strip()
            text = text.replace(match[1], "")
        return text.replace(",", ".")

    def numbers(self, cells: pa.StringArray) -> tuple[np.ndarray, np.ndarray]:
        """The value of each cell, with NaN for a gap, and which cells are no number."""
        content = _bytes(cells)
        if b" " in content or b"\t" in content:
            cells = pc.ascii_trim_whitespace(cells)
        gaps = pc.is_in(cells, _GAPS)
        plain = pc.if_else(gaps, None, cells) if gaps.true_count else cells
        # pyarrow takes nan(...) for a number, and a point for the decimal mark.
        if b"(" not in content and (self.decimal == "." or b"." not in content):
            with suppress(pa.ArrowInvalid):
                return self._floats(plain), np.zeros(len(cells), bool)
        odd = ~(_mask(gaps) | matching(cells, self._plain.pattern))
        spellings = pa.array(map(self.respelled, cells.filter(odd).to_pylist()), pa.string())
        plain = pc.replace_with_mask(plain, pa.array(odd), spellings)
        return self._floats(plain), odd & _mask(plain.is_null())

    def _floats(self, cells: pa.StringArray) -> np.ndarray:
        if self.decimal == ",":
            cells = pc.replace_substring(cells, ",", ".")
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)


POINT = NumberStyle(".")
COMMA = NumberStyle(",")


def is_missing(cell: str) -> bool:
    return len(cell) <= _LONGEST_NUMBER and cell.strip().lower() in _MISSING


def loose_value(cell: str) -> float | None:
    """The value in whichever style fits. Good for telling numbers from text, and no more."""
    if len(cell) > _LONGEST_NUMBER or "_" in cell:
        return None
    try:
        return float(cell)
    except ValueError:
        text = POINT.respelled(cell) or COMMA.respelled(cell)
        return None if text is None else float(text)


def amounts(cells: Sequence[str]) -> list[float] | None:
    """Prices such as $1,500.50. None unless they are in one currency, and read only one way."""
    if len({sign for cell in cells for sign in _CURRENCY.findall(cell)}) > 1:
        return None
    bare = [_CURRENCY.sub("", cell) for cell in cells]
    readings = {tuple(map(style.respelled, bare)) for style in (POINT, COMMA)}
    whole = [reading for reading in readings if None not in reading]
    return [float(str(each)) for each in whole[0]] if len(whole) == 1 else None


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
