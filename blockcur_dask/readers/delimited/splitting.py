"""From lines to rows of cells, and finding the delimiter that splits them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.cells import (
    filled_width,
    has_values,
    is_data,
    is_missing,
    is_number,
    is_text,
    is_word,
    probe,
)
from blockcur_dask.readers.delimited.decoding import Line
from blockcur_dask.readers.delimited.identifiers import watched
from blockcur_dask.readers.delimited.options import WHITESPACE, TextOptions

# Commas and spaces also occur inside numbers, so they are tried last.
_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_HEAD_LINES = 200
MOST_COLUMNS = 5_000_000
LONGEST_PREAMBLE = 100_000
_HEAD_CHARACTERS = 2**18
SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.I)
# A spreadsheet's error value, such as #N/A, starts a row and not a comment.
COMMENT = re.compile(r"\s*(#(?!N/?A\b|[A-Z]+[!?]|DIV/0!)|%(\s|%|$))")
_WORD = re.compile(r'"((?:[^"]++|"")*+)"(?![^ \t\n])|([^ \t\n]+)')


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False

    def may_be_labelled(self, width: int) -> bool:
        """Whether a comment may be a row whose label starts with #, as in #12 or #ff0000."""
        label = re.match(r"\s*#\S", self.cells[0])
        return bool(label) and len(self.cells) >= width and is_data(self.cells)

    def excerpt(self) -> str:
        text = " ".join(" ".join(cell[:200] for cell in self.cells[:30]).split())
        return repr(text if len(text) <= 50 else text[:47] + "...")


@dataclass(frozen=True)
class Splitter:
    """Splits lines into cells. `text` lists the columns of text, unless only the first has any."""

    path: str
    delimiter: str
    text: tuple[int, ...] = ()
    width: int = 0
    unnamed: int = 0
    """The label column that a header one short of `width` leaves without a name."""

    def rows(self, lines: Iterable[Line]) -> Iterator[Row]:
        remaining = iter(lines)
        return (self.row(line, remaining) for line in remaining)

    def row(self, first: Line, remaining: Iterator[Line]) -> Row:
        """The row that begins on a line. An open quote takes more lines from `remaining`."""
        number, line = first
        comment = bool(COMMENT.match(line))
        if self.delimiter == WHITESPACE:
            return Row(number, _words(line), comment)
        if '"' not in line or comment:
            return Row(number, line.rstrip("\n").split(self.delimiter), comment)
        return Row(number, self._quoted(number, line, remaining))

    def aligned(self, row: Row) -> Row:
        """The row, with the cell put back that R leaves out of a header above its row names."""
        if len(row.cells) != self.width - 1 or row.comment or has_values(row.cells):
            return row
        cells = [*row.cells[: self.unnamed], "", *row.cells[self.unnamed :]]
        return row._replace(cells=cells)

    def folded(self, row: Row) -> Row:
        """The row as if the table had one column of text, in front: what layouts are told from."""
        cells = self.aligned(row).cells
        if not self.text or len(cells) <= self.text[-1]:
            return row
        rest = (cell for j, cell in enumerate(cells) if j not in self.text)
        return row._replace(cells=[cells[self.text[0]], *rest])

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


def head_lines(path: str, lines: Iterable[Line]) -> list[Line]:
    """Enough lines to work out the layout from: fewer when they are long or many are data."""
    head: list[Line] = []
    counted = size = 0
    for number, line in lines:
        if len(line) > MOST_COLUMNS and max(map(line.count, _DELIMITERS)) > MOST_COLUMNS:
            raise InputError(
                f"{path}, line {number} has more than {MOST_COLUMNS:,} columns, the most that a "
                "text table may have. Check the file's line ends, or save it as .npy or Zarr."
            )
        head.append((number, line))
        counted += bool(line.strip()) and not COMMENT.match(line)
        size += len(line)
        enough = counted >= _HEAD_LINES or (size > _HEAD_CHARACTERS and len(head) >= 8)
        if enough and counted >= 4 and line.count('"') % 2 == 0:
            break
        too_much = size > 64 * _HEAD_CHARACTERS and (counted >= 3 or len(head) >= 8)
        if too_much or len(head) > LONGEST_PREAMBLE:
            break
    return head


def find_splitter(path: str, head: list[Line], options: TextOptions) -> Splitter:
    """The delimiter given, or declared for Excel, or under which most lines are numbers."""
    declared = SEP_LINE.fullmatch(head[0][1]) if head else None
    given = options.delimiter or (declared[1] if declared else None)
    delimiters = [given] if given else [d for d in _DELIMITERS if d != options.decimal] + [","]
    trials = {d: _trial(Splitter(path, d), head) for d in dict.fromkeys(delimiters)}

    def good_rows(splitter: Splitter) -> list[Row]:
        rows = map(splitter.folded, trials[splitter.delimiter])
        return [row for row in rows if _splits_well(row, splitter)]

    def numbers(rows: list[Row]) -> int:
        return sum(sum(map(is_number, probe(row.cells)[1:])) for row in rows)

    scores = {d: len(good_rows(Splitter(path, d))) for d in trials}
    # Not simply the best: one bad cell must not let the commas in 1,5;2,5 win.
    plain = next((d for d in trials if scores[d] and 2 * scores[d] >= max(scores.values())), None)
    # Any delimiter inside a label gives columns of text, so it takes more numbers to win that way.
    least = numbers(good_rows(Splitter(path, plain))) if plain else 0
    rivals = []
    for d in delimiters[: delimiters.index(plain) + 1] if plain else trials:
        splitter = _with_text_columns(Splitter(path, d), trials[d], options)
        # Spaces and bars are common inside labels, and tabs never.
        weight = {"\t": 1e9, WHITESPACE: 0.45, "|": 0.4}.get(d, 1)
        score = weight * numbers(good_rows(splitter)) if splitter.text else 0
        if score and (d == plain or score >= least):
            rivals.append((score, splitter))
    if rivals:
        return max(rivals, key=lambda rival: rival[0])[1]
    if plain:
        return _checked_for_one_column(Splitter(path, plain), head, options)
    # No line is clean. The split that shows most numbers gives the most telling error.
    shown = {d: sum(sum(map(is_number, probe(r.cells))) for r in trials[d]) for d in trials}
    best = max(shown, key=shown.__getitem__)
    return _with_text_columns(Splitter(path, best), trials[best], options)


def _with_text_columns(splitter: Splitter, rows: list[Row], options: TextOptions) -> Splitter:
    """A column with more than a stray number is data, whose words are to be refused by line."""
    table = [row.cells for row in rows if has_values(row.cells)]
    if not table or options.label_column is False:
        return splitter
    counts = Counter(map(len, table))
    table = [cells for cells in table if len(cells) == usual_width(counts)]
    width = max(map(filled_width, table))
    counted = options.label_columns if isinstance(options.label_columns, int) else 0
    text = []
    for j in watched(width):
        column = [cells[j] for cells in table if not is_missing(cells[j])]
        words = sum(map(is_word if j else is_text, column))
        is_labels = 2 * words > len(column) and (
            not j or 10 * sum(map(is_number, column)) <= len(column)
        )
        if is_labels or j < counted < width:
            text.append(j)
    if not any(text):
        return splitter
    numbered = all(cells[0] == str(i) for i, cells in enumerate(table, 1))
    unnamed = 0 if numbered or text[0] == 0 or text[-1] < width - 1 else text[-1]
    return replace(splitter, text=tuple(text), width=width, unnamed=unnamed)


def usual_width(counts: Counter[int]) -> int:
    """Weighted by cells, so that many short lines of settings do not outvote the table."""
    return max(counts, key=lambda width: width * counts[width])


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
    cells = probe(row.cells)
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
