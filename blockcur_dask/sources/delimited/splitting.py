"""From lines to rows of cells, and finding the delimiter that splits them."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from blockcur_dask.errors import InputError
from blockcur_dask.sources.delimited.cells import filled_width, has_values, is_data, is_number
from blockcur_dask.sources.delimited.decoding import Line
from blockcur_dask.sources.delimited.options import WHITESPACE, TextOptions

# Commas and spaces also occur inside numbers, so they are tried last.
_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_HEAD_LINES = 200
_HEAD_CHARACTERS = 2**18
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.I)
# A spreadsheet's error value, such as #N/A, starts a row and not a comment.
_COMMENT = re.compile(r"\s*(#(?!N/?A\b|[A-Z]+[!?]|DIV/0!)|%(\s|%|$))")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?![^ \t\n])|([^ \t\n]+)')


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False

    def may_be_labelled(self, width: int) -> bool:
        """Whether a comment may be a row whose label starts with #, as in #12 or #ff0000."""
        label = re.match(r"\s*#\S", self.cells[0])
        return bool(label) and len(self.cells) >= width and is_data(self.cells)

    def excerpt(self) -> str:
        text = " ".join(" ".join(self.cells[:30]).split())
        return repr(text if len(text) <= 50 else text[:47] + "...")


@dataclass(frozen=True)
class Splitter:
    """`label_last` moves each row's last cell to the front, where labels are expected."""

    path: str
    delimiter: str
    label_last: bool = False

    def rows(self, lines: Iterable[Line]) -> Iterator[Row]:
        remaining = iter(lines)
        for number, line in remaining:
            comment = bool(_COMMENT.match(line))
            if self.delimiter == WHITESPACE:
                cells = _words(line)
            elif '"' not in line or comment:
                cells = line.rstrip("\n").split(self.delimiter)
            else:
                cells = self._quoted(number, line, remaining)
            if self.label_last and not comment:
                cells = cells[-1:] + cells[:-1]
            yield Row(number, cells, comment)

    def _quoted(self, number: int, line: str, remaining: Iterator[Line]) -> list[str]:
        def continued() -> Iterator[str]:
            yield line
            # The reader asks for more only while a quote is open.
            for _, (_, more) in zip(range(20), remaining, strict=False):
                yield more
            raise InputError(
                f"{self.path}, line {number}: a quote in {line.strip()[:60]!r} is never closed. "
                "Close it or remove it."
            )

        return next(csv.reader(continued(), delimiter=self.delimiter, skipinitialspace=True))


def head_lines(file: Iterable[Line]) -> list[Line]:
    """Enough lines to work out the layout from: fewer when they are long or many are data."""
    lines: list[Line] = []
    counted = size = 0
    for number, line in file:
        lines.append((number, line))
        if line.strip() and not _COMMENT.match(line):
            counted += 1
        size += len(line)
        enough = counted >= _HEAD_LINES or (size > _HEAD_CHARACTERS and len(lines) >= 8)
        if enough and counted >= 4 and line.count('"') % 2 == 0:
            break
        if size > 64 * _HEAD_CHARACTERS and len(lines) >= 8:
            break
    return lines


def find_splitter(path: str, head: list[Line], options: TextOptions) -> Splitter:
    """The delimiter given, or declared for Excel, or under which most lines are numbers."""
    declared = _SEP_LINE.fullmatch(head[0][1]) if head else None
    given = options.delimiter or (declared[1] if declared else None)
    delimiters = [given] if given else [d for d in _DELIMITERS if d != options.decimal] + [","]
    for label_last in (False, True) if options.label_column is not False else (False,):
        splitters = [Splitter(path, delimiter, label_last) for delimiter in delimiters]
        scores = [sum(_splits_well(row, s) for row in _trial(s, head)) for s in splitters]
        for splitter, score in zip(splitters, scores, strict=True):
            # Not simply the best: one bad cell must not let the commas in 1,5;2,5 win.
            if score and 2 * score >= max(scores):
                return _checked_for_one_column(splitter, head, options)
    # No line is clean. The split that shows most numbers gives the most telling error.
    splitters = [Splitter(path, delimiter) for delimiter in delimiters]
    return max(splitters, key=lambda s: sum(sum(map(is_number, r.cells)) for r in _trial(s, head)))


def _checked_for_one_column(splitter: Splitter, head: list[Line], options: TextOptions) -> Splitter:
    """With a decimal comma declared, lines like 1,5 are one number each."""
    if options.delimiter is None and splitter.delimiter == options.decimal:
        rows = _trial(splitter, head)
        if all(is_number(",".join(row.cells)) for row in rows if is_data(row.cells)):
            return Splitter(splitter.path, ";")
    return splitter


def _words(line: str) -> list[str]:
    if line.isascii() and '"' not in line:
        return line.split()
    return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]


def _trial(splitter: Splitter, head: list[Line]) -> list[Row]:
    rows: list[Row] = []
    try:
        rows.extend(splitter.rows(head))
    except (InputError, csv.Error):
        # Quotes need not pair up under the wrong delimiter.
        return rows
    return [r for r in rows if filled_width(r.cells) and (not r.comment or r.may_be_labelled(2))]


def _splits_well(row: Row, splitter: Splitter) -> bool:
    cells = row.cells
    if not is_data(cells) or not has_values(cells[1:]):
        return False
    if splitter.delimiter == ",":
        # In 1,5 200,5 the space is more likely the delimiter than a thousands separator.
        return not any(" " in cell.strip() and "," not in cell for cell in cells[1:])
    if splitter.delimiter == "\t" and not is_number(cells[0]):
        # Numbers aligned with both spaces and tabs are not a label.
        words = cells[0].split()
        if len(words) > 1 and all(map(is_number, words)):
            return False
    return not cells[0].rstrip().endswith((",", ";"))
