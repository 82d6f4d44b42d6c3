"""Where a matrix lies in some text: its delimiter, title, header, label columns and first row.

No library finds the layouts that the manual promises, so this is ours. It goes by the first lines.
"""

import re
from dataclasses import dataclass, replace
from itertools import dropwhile, takewhile

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.cells import (
    Row,
    filled_width,
    has_values,
    is_data,
    is_missing,
    is_number,
    is_text,
    is_word,
    probe,
)
from blockcur_dask.readers.delimited.doubtful_names import (
    as_floats,
    counts_from,
    is_expected_header,
    is_numeric_header,
    with_levels,
)
from blockcur_dask.readers.delimited.labels import (
    column_roles,
    listed,
    watched,
)
from blockcur_dask.readers.delimited.layout import (
    DATE,
    DELIMITERS,
    LONGEST_PREAMBLE,
    Layout,
    head_rows,
    padded_to,
    usual_width,
)
from blockcur_dask.readers.delimited.options import WHITESPACE, Expected, TextOptions, spelled
from blockcur_dask.readers.files import Passage

_ALMOST_NUMBER = re.compile(r"\s*[<>~$€£(]?\s*[-+]?\d")


def matrix_layout(path: str, head: list[Passage], options: TextOptions) -> Layout:
    """The layout of the matrix that begins in these lines."""
    columns = _find_columns(path, head, options)
    rows = head_rows(path, head, columns.delimiter, options)
    layout = _find_header(path, rows, columns, options)
    layout = with_levels(path, layout, rows, options)
    layout = _with_roles(path, layout, rows, options)
    if layout.header is None and options.header is None:
        _refuse_lost_header(path, layout, options.expected)
    return _with_first_gaps(layout, rows)


def _refuse_lost_header(path: str, layout: Layout, expected: Expected) -> None:
    """Without a header, columns go by position. That must be what was meant, and be plain."""
    width = layout.least_width
    for row in (each for each in layout.skipped if not each.comment):
        count = filled_width(row.cells)
        is_like_names = row.line == layout.first_line - 1 and 2 < width < count <= 2 * width
        is_like_names &= layout.delimiter != WHITESPACE
        if is_like_names or expected.count_columns(row.cells) > 1:
            raise InputError(
                f"{path}, line {row.line}: {row.excerpt()} has {count} fields and the rows below "
                f"have {width}. Give each column one name, with quotes round a name that holds "
                f"{layout.delimiter!r}. If the line is a title, pass "
                f"{spelled('skip_rows', row.line)}."
            )
    if expected.columns and 1 < len(layout.columns) < expected.width:
        raise InputError(
            f"{path} has no header, and only {len(layout.columns):,} of the {expected.width:,} "
            "columns. Name them in a header. If they are the chosen ones, in the matrix's order "
            f"and not in the order of choice, pass {spelled('header', False)}."
        )


def _may_be_labelled(row: Row, width: int) -> bool:
    """Whether a comment may be a row whose label starts with its mark, as in #12 or "% fat"."""
    return len(row.cells[0].strip()) > 1 and len(row.cells) >= width and is_data(row.cells)


# The delimiter, and the columns of text


@dataclass(frozen=True)
class _Columns:
    """`text` lists the columns of text, unless only the first has any."""

    delimiter: str
    text: tuple[int, ...] = ()
    width: int = 0
    unnamed: int = 0
    """The label column that a header one short of `width` leaves without a name."""

    def aligned(self, row: Row) -> Row:
        """The row, with the cell put back that R leaves out of a header above its row names."""
        if len(row.cells) != self.width - 1 or row.comment or has_values(row.cells):
            return row
        return row._replace(cells=[*row.cells[: self.unnamed], "", *row.cells[self.unnamed :]])

    def folded(self, row: Row) -> Row:
        """The row as if the table had one column of text, in front: what layouts are told from."""
        cells = self.aligned(row).cells
        if not self.text or len(cells) <= self.text[-1]:
            return row
        rest = (cell for j, cell in enumerate(cells) if j not in self.text)
        return row._replace(cells=[cells[self.text[0]], *rest])


def _find_columns(path: str, head: list[Passage], options: TextOptions) -> _Columns:
    """Those of the delimiter given, or of the one under which clean rows show most numbers."""
    scores = {}
    for delimiter in [options.delimiter] if options.delimiter else DELIMITERS:
        written = [
            row for row in head_rows(path, head, delimiter, options) if filled_width(row.cells)
        ]
        rows = [row for row in written if not row.comment]
        if not any(has_values(row.cells) for row in rows):
            rows = [row for row in written if not row.comment or _may_be_labelled(row, 2)]
        columns = _text_columns(delimiter, rows, options)
        clean = [row for row in map(columns.folded, rows) if _splits_well(row, delimiter)]
        # With a decimal comma declared, lines like 1,5 are one number each.
        if delimiter == options.decimal and not options.delimiter:
            clean = [row for row in clean if not is_number(",".join(row.cells))]
        # Spaces and bars are common inside labels, and tabs never.
        weight = {"\t": 1e9, WHITESPACE: 0.45, "|": 0.4 if columns.text else 1}.get(delimiter, 1)
        # One bad cell must not let the commas in 1,5;2,5 win.
        weight *= 2 if delimiter == ";" and not columns.text else 1
        # Where no line is clean, the split that shows most numbers gives the most telling error.
        shown = len(clean) if clean or delimiter == options.decimal else _count_numbers(rows)
        scores[columns] = (weight * _count_numbers(clean), shown)
    return max(scores, key=scores.__getitem__)


def _count_numbers(rows: list[Row]) -> int:
    return sum(sum(map(is_number, probe(row.cells))) for row in rows)


def _splits_well(row: Row, delimiter: str) -> bool:
    cells = probe(row.cells)
    if not is_data(cells) or not has_values(cells[1:]):
        return False
    if delimiter == ",":
        # In 1,5 200,5 the space is more likely the delimiter than a thousands separator.
        return not any(" " in cell.strip() and "," not in cell for cell in cells[1:])
    if delimiter == "\t" and not is_number(cells[0]):
        # Numbers aligned with both spaces and tabs are not a label.
        words = cells[0].split()
        if len(words) > 1 and all(map(is_number, words)):
            return False
    return not cells[0].rstrip().endswith((",", ";"))


def _text_columns(delimiter: str, rows: list[Row], options: TextOptions) -> _Columns:
    """A column with more than a stray number is data, whose words are to be refused by line."""
    rows = [row for row in rows if has_values(row.cells)]
    if not rows or options.label_column is False:
        return _Columns(delimiter)
    usual = usual_width(rows)
    table = [row.cells for row in rows if len(row.cells) == usual]
    width = max(map(filled_width, table))
    counted = options.label_columns if isinstance(options.label_columns, int) else 0
    text = []
    for j in watched(width):
        column = [cells[j] for cells in table if not is_missing(cells[j])]
        mostly_words = 2 * sum(map(is_word if j else is_text, column)) > len(column)
        is_labels = mostly_words and (not j or 10 * sum(map(is_number, column)) <= len(column))
        if is_labels or j < counted < width:
            text.append(j)
    if not any(text):
        return _Columns(delimiter)
    numbered = counts_from([cells[0] for cells in table], 1)
    unnamed = 0 if numbered or text[0] == 0 or text[-1] < width - 1 else text[-1]
    return _Columns(delimiter, tuple(text), width, unnamed)


# The header, and the first line of data


def _find_header(path: str, head: list[Row], columns: _Columns, options: TextOptions) -> Layout:
    """A layout with one row of names at most, whose `labels` are the columns of text."""
    written = {row.line: row for row in head if filled_width(row.cells)}
    hidden = max(0, len(columns.text) - 1)
    rows = _without_comments(list(map(columns.folded, written.values())), options)
    width, filled = _widths(path, rows, options)
    start = _first_numbers(rows, filled)
    body = [row for row in rows[start:] if len(row.cells) >= filled]
    first_column = [row.cells[0] for row in body[1:] or body if not is_missing(row.cells[0])]
    text_first = filled > 1 and 2 * sum(map(is_text, first_column)) > len(first_column)
    labelled = text_first or bool(columns.text) or options.label_columns == 1
    labelled = labelled if options.label_column is None else options.label_column

    header = None
    in_comment = None
    if options.header is not False:
        header = _text_header(path, rows[:start], body, filled, labelled, columns, options)
        if is_expected_header(path, header, body, labelled, options):
            header = rows[start]
    if header is None and options.header is not False:
        if options.header or is_numeric_header(path, body, filled, labelled):
            header = rows[start]
        elif start == 0:
            in_comment = _comment_header([*written.values()], rows[start], filled + hidden)
            header = in_comment
    first_line = _first_line(rows, start, header, filled, labelled, options)
    above = [row for line, row in written.items() if line < first_line]
    skipped = tuple(row for row in above if not header or row.line != header.line)

    width += hidden
    filled += hidden
    if header is not None:
        cells = (in_comment or columns.aligned(written[header.line])).cells
        if _is_one_short(cells, width, filled) and options.label_column is not False:
            cells = ["", *cells]
        filled = max(filled, min(width, filled_width(cells)))
        header = Row(header.line, padded_to(cells, width))
    if labelled and filled < 2:
        cure = f" If it has more, name the delimiter, as in {spelled('delimiter', ';')}."
        raise InputError(
            f"{path} has one column, which leaves no numbers if it holds labels."
            + ("" if options.delimiter else cure)
        )
    labels = columns.text or (0,) * labelled
    return Layout(columns.delimiter, first_line, width, filled, labels, header, skipped=skipped)


def _without_comments(head: list[Row], options: TextOptions) -> list[Row]:
    """Below any header, a comment stays if it may be a row. The body decides that."""
    plain = [row for row in head if not row.comment]
    data = [row for row in plain if is_data(row.cells)]
    if options.comments or not all(is_text(row.cells[0]) for row in data):
        return plain
    width = max((filled_width(row.cells) for row in data), default=2)
    above = [row.line for row in plain if row.line < data[0].line] if data else []
    top = max(above, default=0)
    return [r for r in head if not r.comment or (r.line > top and _may_be_labelled(r, width))]


def _widths(path: str, rows: list[Row], options: TextOptions) -> tuple[int, int]:
    """The usual number of cells in a row of numbers, and how many of them are ever filled."""
    if not rows:
        raise InputError(
            f"{path} has no data in the first {LONGEST_PREAMBLE:,} lines read. Export it again, "
            "close any open quote, or change skip_rows."
        )
    numeric = [row for row in rows if is_data(row.cells)]
    numeric = numeric or [row for row in rows if has_values(row.cells)]
    if not numeric:
        cure = f"name the delimiter, as in {spelled('delimiter', ';')}; " * (not options.delimiter)
        raise InputError(
            f"{path} has no numbers in its first lines: line {rows[-1].line} reads "
            f"{rows[-1].excerpt()}. Save plain numbers, without units or currency signs; {cure}"
            f"or pass over a long preamble, as in {spelled('skip_rows', rows[-1].line)}."
        )
    width = usual_width(numeric)
    return width, max(filled_width(row.cells) for row in numeric if len(row.cells) == width)


def _first_numbers(rows: list[Row], filled: int) -> int:
    """The position of the first row that is as wide as the table and has a number in it."""
    wide = [i for i, row in enumerate(rows) if len(row.cells) >= filled]
    numeric = [i for i in wide if has_values(rows[i].cells)]
    # Among many names, one may be a number.
    numeric = list(dropwhile(lambda i: _is_mostly_words(rows[i].cells), numeric)) or numeric
    # A spreadsheet pads settings such as "Year,2024" to the width of the table below them.
    full = next((i for i in wide if filled_width(rows[i].cells) > 2), numeric[0])
    is_header = full not in numeric and not any(filled_width(r.cells) > 2 for r in rows[:full])
    if is_header and full < numeric[-1] and is_text(rows[numeric[0]].cells[0]):
        return next(i for i in numeric if i > full)
    return numeric[0]


def _is_mostly_words(cells: list[str]) -> bool:
    values = probe(cells)[1:]
    return 2 * sum(map(is_word, values)) > len(values)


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


def _is_units(cells: list[str], filled: int, labelled: bool) -> bool:
    """Whether a line below the header still belongs to it."""
    values = cells[labelled:]
    if len(cells) < filled or DATE.match(cells[0]):
        return False
    if any(_ALMOST_NUMBER.match(cell) or is_text(cell) != is_word(cell) for cell in values):
        return False
    dashes = not labelled and {cell.strip() for cell in values} - {""} == {"-"}
    return dashes or any(map(is_text, values)) or (labelled and not cells[0].strip())


def _is_one_short(cells: list[str], width: int, filled: int) -> bool:
    return filled_width(cells) == filled - 1 and len(cells) < width and bool(cells[0].strip())


def _text_header(
    path: str,
    above: list[Row],
    body: list[Row],
    filled: int,
    labelled: bool,
    columns: _Columns,
    options: TextOptions,
) -> Row | None:
    """The line above the numbers that names the columns, rather than their groups or units."""
    width = len(body[0].cells)

    lines = {row.line for row in (*above, body[0])}

    def merit(row: Row) -> tuple[int, int, bool]:
        cells = row.cells[:5000]
        names = {cell.strip() for cell in cells if not is_missing(cell)}
        distinct = sum(not name.startswith(("(", "[")) for name in names)
        # In words split at spaces, an earlier line of the right length is a title by chance.
        own_merit = row.line if columns.delimiter == WHITESPACE else distinct
        return options.expected.count_columns(cells), own_merit, row.line + 1 in lines

    full = [row for row in above if len(row.cells) >= filled]
    full = [row for row in full if filled_width(row.cells) <= max(width, filled)]
    if full := [row for row in full if any(map(is_text, probe(row.cells)[filled > 1 :]))]:
        return max(full, key=merit)
    if not above:
        return None
    row = above[-1]
    fewer = f"{path}, line {row.line}: {row.excerpt()} has {len(row.cells)} fields and the rows"
    fewer += f" below have {filled}."
    title = f"If the line is a title, pass {spelled('skip_rows', row.line)}."
    # Unquoted decimal commas split numbers in two, leaving more fields than there are names.
    if columns.delimiter == "," and row.line == body[0].line - 1:
        whole = not any("." in cell for other in body for cell in other.cells)
        if whole and 1 < len(row.cells) < filled - 1 <= 2 * len(row.cells) - 1:
            cure = "If their numbers contain commas, save the file with semicolons or quotes."
            raise InputError(f"{fewer} {cure} {title}")
    if not _is_one_short(row.cells, width, filled):
        return None
    if is_data(row.cells) and not (options.header or (labelled and is_number(row.cells[0]))):
        return None
    # R leaves out the name above its row names.
    first = [other.cells[0].strip() for other in body]
    if labelled or options.header or (filled > 2 and counts_from(first, 1)):
        return row
    row_numbers = all(map(str.isdecimal, first)) and len(set(first)) == len(first)
    if filled == 2 or (columns.delimiter == WHITESPACE and not row_numbers):
        return None
    cure = f"If it is a header above a column of labels, pass {spelled('label_column', True)}."
    raise InputError(f"{fewer} {cure} {title}")


def _comment_header(head: list[Row], first: Row, filled: int) -> Row | None:
    """numpy.savetxt writes its header as a comment."""
    above = [row for row in head if row.line < first.line]
    if not above:
        return None
    cells = [above[-1].cells[0].strip().lstrip("#%"), *above[-1].cells[1:]]
    if above[-1].cells[0] in ("#", "%") and len(cells) != filled:
        cells = cells[1:]
    named = filled > 1 and len(cells) == filled and all(map(is_text, cells))
    return Row(above[-1].line, cells) if named else None


# Columns of numbers that are no data


def _with_roles(path: str, layout: Layout, head: list[Row], options: TextOptions) -> Layout:
    """The layout with its identifiers, totals and spacers, and notes on its header and labels."""
    names = layout.names
    width = layout.least_width
    below = (row for row in head if row.line >= layout.first_line and not row.comment)
    sample = [row.cells for row in below if len(row.cells) >= width and has_values(row.cells)]
    if sample and not layout.labels and is_text(sample[-1][0]):
        sample.pop()  # A row of totals.
    if options.label_column and layout.labels == (width - 1,):
        options = replace(options, label_column=None)  # It has been found, at the right.
    unnamed = [j for j, name in enumerate(names or ()) if not name.strip()]
    spacers = [j for j in unnamed if all(is_missing(cells[j]) for cells in sample)]

    def column(j: int) -> np.ndarray:
        return as_floats([cells[j] for cells in sample])

    roles = column_roles(path, names, width, column, {*layout.labels, *spacers}, options)
    labels = [j for j in roles.labels if j not in spacers]
    which = {(): "no column", (0,): "the first column", (width - 1,): "the last column"}
    taken = which.get(tuple(labels)) or listed(names, labels)
    if layout.levels:
        lines = f"{layout.levels[0].line} to {layout.levels[-1].line}"
        note = f"Lines {lines} were taken as the header, and {taken} as row labels."
    elif layout.header:
        note = f"Line {layout.header.line} was taken as the header, and {taken} as row labels."
    else:
        note = f"No header was found, and the row labels were taken from {taken}."
    notes = [note, *roles.notes]
    if spacers:
        notes.append(f"Left out {listed(None, spacers)}, with no name and no values.")
    return replace(
        layout,
        labels=tuple(labels),
        left_out=tuple(roles.totals),
        spacers=tuple(spacers),
        notes=tuple(notes),
        first_labels=tuple(cells[0] for cells in sample) if 0 in labels else (),
    )


def _with_first_gaps(layout: Layout, head: list[Row]) -> Layout:
    """Without labels, rows of bare delimiters at the top are missing rows, unless under a title."""
    above = [row for row in head if row.line < layout.first_line]
    gaps = list(takewhile(lambda row: not filled_width(row.cells), reversed(above)))
    under_title = layout.header is None and len(gaps) < len(above)
    if layout.labels or not gaps or under_title:
        return layout
    return replace(layout, first_line=gaps[-1].line)
