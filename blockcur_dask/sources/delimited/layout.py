"""Where the table lies in a text file: what is title, header, labels and numbers."""

import re
from collections import Counter
from dataclasses import dataclass

from blockcur_dask.errors import InputError
from blockcur_dask.sources.delimited.cells import (
    filled_width,
    has_values,
    is_data,
    is_missing,
    is_text,
)
from blockcur_dask.sources.delimited.header import (
    LABEL_NAMES,
    comment_header,
    is_numeric_header,
    is_one_short,
    text_header,
)
from blockcur_dask.sources.delimited.options import TextOptions, spelled
from blockcur_dask.sources.delimited.splitting import Row, Splitter

_ALMOST_NUMBER = re.compile(r"\s*[<>~$€£(]?\s*[-+]?\d")


@dataclass(frozen=True)
class Layout:
    """A row has at least `least_width` cells, and any after `width` are empty.

    The two differ when lines end in delimiters. `header` has a cell above the labels too.
    """

    first_line: int
    width: int
    least_width: int
    labelled: bool
    header: Row | None
    skipped: list[Row]


def find_layout(head: list[Row], splitter: Splitter, options: TextOptions) -> Layout:
    """Work out the layout from the first rows of the file."""
    head = [row for row in head if filled_width(row.cells)]
    rows = _without_comments(head)
    width, filled = _widths(splitter.path, rows)
    start = _first_numbers(rows, filled)
    body = [row for row in rows[start:] if len(row.cells) >= filled]
    first_column = [row.cells[0] for row in body[1:] or body if not is_missing(row.cells[0])]
    text_first = filled > 1 and 2 * sum(map(is_text, first_column)) > len(first_column)
    labelled = text_first if options.label_column is None else options.label_column

    header = None
    if options.header is not False:
        header = text_header(rows[:start], body, filled, labelled, splitter, options)
    if header is None and options.header is not False:
        if options.header or is_numeric_header(splitter.path, body, filled, labelled):
            header = rows[start]
        elif not any(row.line < rows[start].line for row in rows):
            header = comment_header(head, rows[start], filled)
    first_line = _first_line(rows, start, header, filled, labelled, options)
    skipped = [r for r in head if r.line < first_line and (not header or r.line != header.line)]

    if header is not None:
        cells = header.cells
        if is_one_short(cells, width, filled) and options.label_column is not False:
            cells = ["", *cells]
        names_labels = cells[0].strip().lower() in {"", "unnamed: 0", *LABEL_NAMES}
        if options.label_column is None and filled > 1 and names_labels:
            labelled = labelled or bool(first_column)
        filled = max(filled, min(width, filled_width(cells)))
        header = Row(header.line, (cells + [""] * width)[:width])
    if labelled and filled < 2:
        raise InputError(
            f"{splitter.path} has one column, which leaves no numbers if it holds labels. If it "
            f"has more, name the delimiter, as in {spelled('delimiter', ';')}."
        )
    return Layout(first_line, width, filled, labelled, header, skipped)


def _without_comments(head: list[Row]) -> list[Row]:
    plain = [row for row in head if not row.comment]
    data = [row.cells for row in plain if is_data(row.cells)]
    if not all(is_text(cells[0]) for cells in data):
        return plain
    width = max(map(filled_width, data), default=2)
    return [row for row in head if not row.comment or row.may_be_labelled(width)]


def _widths(path: str, rows: list[Row]) -> tuple[int, int]:
    """The usual number of cells in a row of numbers, and how many of them are ever filled."""
    numeric = [row for row in rows if is_data(row.cells)]
    numeric = numeric or [row for row in rows if has_values(row.cells)]
    if not numeric:
        if not rows:
            raise InputError(f"{path} has no lines of data. Export it again, or skip fewer rows.")
        raise InputError(
            f"{path} has no numbers in its first lines: line {rows[-1].line} reads "
            f"{rows[-1].excerpt()}. Save plain numbers, without units or currency signs; name the "
            f"delimiter, as in {spelled('delimiter', ';')}; or pass over a long preamble, as in "
            f"{spelled('skip_rows', rows[-1].line)}."
        )
    counts = Counter(len(row.cells) for row in numeric)
    # Weighted by cells, so that many short lines of settings do not outvote the table.
    width = max(counts, key=lambda size: size * counts[size])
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
