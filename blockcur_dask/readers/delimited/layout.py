"""Where the table lies in a text file: what is title, header, labels and numbers."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.cells import (
    filled_width,
    has_values,
    is_data,
    is_missing,
    is_text,
)
from blockcur_dask.readers.delimited.header import (
    comment_header,
    is_numeric_header,
    is_one_short,
    text_header,
)
from blockcur_dask.readers.delimited.options import TextOptions, spelled
from blockcur_dask.readers.delimited.splitting import LONGEST_PREAMBLE, Row, Splitter, usual_width

_ALMOST_NUMBER = re.compile(r"\s*[<>~$€£(]?\s*[-+]?\d")


@dataclass(frozen=True)
class Layout:
    """A row has at least `least_width` cells, and any after `width` are empty.

    The two differ when lines end in delimiters. `labels` are the positions of the label columns, in
    order, and `header` has a cell above them too.
    """

    first_line: int
    width: int
    least_width: int
    labels: tuple[int, ...]
    header: Row | None
    skipped: list[Row]
    spacers: tuple[int, ...] = ()
    """Those of `labels` that only keep columns apart: they have no name and no values."""
    levels: tuple[Row, ...] = ()
    """The rows of a header that has several, with numbers in some. `header` joins them."""

    @cached_property
    def leading_labels(self) -> int:
        return sum(i == j for i, j in enumerate(self.labels))

    def values(self, cells: list[str]) -> list[str]:
        """The cells of a row that belong to the matrix."""
        if self.leading_labels == len(self.labels):
            return cells[self.leading_labels :]
        return [cell for j, cell in enumerate(cells) if j not in self.labels]

    def is_like_a_labelled_row(self, cells: list[str]) -> bool:
        return bool(self.labels) and is_data([cells[0], *self.values(cells)][self.labels[0] > 0 :])

    def is_comment(self, row: Row) -> bool:
        if not row.comment:
            return False
        front = row._replace(cells=[row.cells[0], *self.values(row.cells)])
        least = self.least_width - len(self.labels) + 1
        return not (self.leading_labels and front.may_be_labelled(least))


def find_layout(head: list[Row], splitter: Splitter, options: TextOptions) -> Layout:
    """The layout that the first rows of a file show. Its `labels` are the columns of text."""
    written = {row.line: row for row in head if filled_width(row.cells)}
    head = list(map(splitter.folded, written.values()))
    hidden = max(0, len(splitter.text) - 1)
    rows = _without_comments(head)
    width, filled = _widths(splitter.path, rows, options)
    start = _first_numbers(rows, filled)
    body = [row for row in rows[start:] if len(row.cells) >= filled]
    first_column = [row.cells[0] for row in body[1:] or body if not is_missing(row.cells[0])]
    text_first = filled > 1 and 2 * sum(map(is_text, first_column)) > len(first_column)
    labelled = text_first or bool(splitter.text) or options.label_columns == 1
    labelled = labelled if options.label_column is None else options.label_column

    header = in_comment = None
    if options.header is not False:
        header = text_header(rows[:start], body, filled, labelled, splitter, options)
    if header is None and options.header is not False:
        if options.header or is_numeric_header(splitter.path, body, filled, labelled):
            header = rows[start]
        elif not any(row.line < rows[start].line for row in rows):
            header = in_comment = comment_header([*written.values()], rows[start], filled + hidden)
    first_line = _first_line(rows, start, header, filled, labelled, options)
    above = [row for line, row in written.items() if line < first_line]
    skipped = [row for row in above if not header or row.line != header.line]

    width = width + hidden
    filled = filled + hidden
    if header is not None:
        cells = (in_comment or splitter.aligned(written[header.line])).cells
        if is_one_short(cells, width, filled) and options.label_column is not False:
            cells = ["", *cells]
        filled = max(filled, min(width, filled_width(cells)))
        header = Row(header.line, (cells + [""] * (width - len(cells)))[:width])
    if labelled and filled < 2:
        cure = f" If it has more, name the delimiter, as in {spelled('delimiter', ';')}."
        raise InputError(
            f"{splitter.path} has one column, which leaves no numbers if it holds labels."
            + ("" if options.delimiter else cure)
        )
    return Layout(first_line, width, filled, splitter.text or (0,) * labelled, header, skipped)


def _without_comments(head: list[Row]) -> list[Row]:
    plain = [row for row in head if not row.comment]
    data = [row.cells for row in plain if is_data(row.cells)]
    if not all(is_text(cells[0]) for cells in data):
        return plain
    width = max(map(filled_width, data), default=2)
    return [row for row in head if not row.comment or row.may_be_labelled(width)]


def _widths(path: str, rows: list[Row], options: TextOptions) -> tuple[int, int]:
    """The usual number of cells in a row of numbers, and how many of them are ever filled."""
    numeric = [row for row in rows if is_data(row.cells)]
    numeric = numeric or [row for row in rows if has_values(row.cells)]
    if not numeric:
        if not rows:
            raise InputError(
                f"{path} has no data in the first {LONGEST_PREAMBLE:,} lines read. Export "
                "it again, or change skip_rows."
            )
        cure = (
            "" if options.delimiter else f"name the delimiter, as in {spelled('delimiter', ';')}; "
        )
        raise InputError(
            f"{path} has no numbers in its first lines: line {rows[-1].line} reads "
            f"{rows[-1].excerpt()}. Save plain numbers, without units or currency signs; {cure}"
            f"or pass over a long preamble, as in {spelled('skip_rows', rows[-1].line)}."
        )
    width = usual_width(Counter(len(row.cells) for row in numeric))
    return width, max(filled_width(row.cells) for row in numeric if len(row.cells) == width)


def _first_numbers(rows: list[Row], filled: int) -> int:
    """The position of the first row that is as wide as the table and has a number in it."""
    wide = [i for i, row in enumerate(rows) if len(row.cells) >= filled]
    numeric = [i for i in wide if has_values(rows[i].cells)]
    # A spreadsheet pads settings such as "Year,2024" to the width of the table below them.
    for i in wide:
        cells = rows[i].cells
        if filled_width(cells) > 2:
            if i not in numeric and numeric[-1] > i and is_text(rows[numeric[0]].cells[0]):
                above_header = not any(filled_width(rows[j].cells) > 2 for j in range(i))
                return next(j for j in numeric if j > i) if above_header else numeric[0]
            break
    return numeric[0]


def _is_units(cells: list[str], filled: int, labelled: bool) -> bool:
    """Whether a line below the header still belongs to it."""
    values = cells[labelled:]
    if len(cells) < filled or any(map(_ALMOST_NUMBER.match, values)):
        return False
    dashes = not labelled and {cell.strip() for cell in values} - {""} == {"-"}
    return dashes or any(map(is_text, values)) or (labelled and not cells[0].strip())


def _first_line(
    rows: list[Row],
    start: int,
    header: Row | None,
    filled: int,
    labelled: bool,
    options: TextOptions,
) -> int:
    """Where data begins. A row that may be damaged data is included, to be refused by line."""
    if header is not None and header.line == rows[start].line:
        return header.line + 1
    for position, row in enumerate(rows[:start]):
        cells = row.cells
        if header is not None:
            if row.line > header.line and not _is_units(cells, filled, labelled):
                return row.line
        elif not any(map(is_text, cells)):
            return row.line
        elif labelled and position == start - 1 and row.line == rows[start].line - 1:
            only_gaps = len(cells) >= filled and not any(map(is_text, cells[1:]))
            if is_data(cells) or only_gaps:
                return row.line
        if options.header is False and filled_width(cells) == filled > 1:
            return row.line
    return rows[start].line
