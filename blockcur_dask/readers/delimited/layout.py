"""Where a matrix lies in some text: its delimiter, title, header, label columns and first row.

No library finds the layouts that the manual promises, so this is ours. It goes by the first lines.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import dropwhile, takewhile

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.cells import (
    COMMENT,
    Row,
    filled_width,
    has_values,
    is_data,
    is_missing,
    is_number,
    is_text,
    is_word,
    loose_value,
    probe,
    split,
)
from blockcur_dask.readers.delimited.labels import (
    INTEGER,
    LABEL_NAMES,
    SAMPLE_ROWS,
    are_whole,
    column_roles,
    is_identifier,
    is_ordered,
    listed,
    watched,
)
from blockcur_dask.readers.delimited.options import WHITESPACE, Expected, TextOptions, spelled
from blockcur_dask.readers.files import Passage

MOST_COLUMNS = 5_000_000
LONGEST_PREAMBLE = 100_000
DATE = re.compile(r"\s*\d{1,4}[-/.]\d\d?[-/.]\d{1,4}\b")
# Commas and spaces also occur inside numbers, so they are tried last.
DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_HEAD_CHARACTERS = 2**18
_COMPARED_COLUMNS = 1000
_ALMOST_NUMBER = re.compile(r"\s*[<>~$€£(]?\s*[-+]?\d")


@dataclass(frozen=True)
class Layout:
    """A row has at least `least_width` cells, and any after `width` are empty.

    The two differ when lines end in delimiters. Columns are counted from 0, and lines from 1.
    """

    delimiter: str
    first_line: int
    width: int
    least_width: int
    labels: tuple[int, ...]
    """The columns that are read as text."""
    header: Row | None
    levels: tuple[Row, ...] = ()
    """The rows of a header that needs several to name a column. `header` joins them."""
    left_out: tuple[int, ...] = ()
    """Totals, and the annotations of GCT and GEO."""
    spacers: tuple[int, ...] = ()
    """Columns that only keep others apart: they have no name and no values."""
    skipped: tuple[Row, ...] = ()
    notes: tuple[str, ...] = ()
    first_labels: tuple[str, ...] = ()
    """The first column's first cells, if that holds labels."""
    integers: tuple[int, ...] = ()
    """The columns of a side table whose numbers are written without a decimal mark."""
    declared: str | None = None
    """Either "GCT", which declares its `height`, or "GEO", which ends at a marker."""
    height: int | None = None

    @cached_property
    def columns(self) -> np.ndarray:
        """Those that hold the matrix."""
        return np.delete(np.arange(self.width), [*self.labels, *self.left_out, *self.spacers])

    @property
    def names(self) -> list[str] | None:
        return self.header.cells[: self.least_width] if self.header else None


def matrix_layout(path: str, head: list[Passage], options: TextOptions) -> Layout:
    """The layout of the matrix that begins in these lines."""
    columns = _find_columns(path, head, options)
    rows = head_rows(path, head, columns.delimiter, options)
    layout = _find_header(path, rows, columns, options)
    layout = _with_levels(path, layout, rows, options)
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


def head_of(path: str, lines: Iterator[Passage]) -> list[Passage]:
    """Enough lines to work out the layout from: fewer when they are long or many are data."""
    head = []
    counted = 0
    size = 0
    for number, line in lines:
        if len(line) > MOST_COLUMNS and max(map(line.count, DELIMITERS)) > MOST_COLUMNS:
            raise InputError(
                f"{path}, line {number} has more than {MOST_COLUMNS:,} columns, the most that a "
                "text table may have. Check the file's line ends, or save it as .npy or Zarr."
            )
        head.append((number, line))
        counted += bool(line.strip()) and not COMMENT.match(line)
        size += len(line)
        enough = counted >= SAMPLE_ROWS or (size > _HEAD_CHARACTERS and len(head) >= 10)
        too_much = size > 64 * _HEAD_CHARACTERS and (counted >= 3 or len(head) >= 8)
        if (enough and counted >= 4) or too_much or len(head) > LONGEST_PREAMBLE:
            break
    return head


def head_rows(path: str, head: list[Passage], delimiter: str, options: TextOptions) -> list[Row]:
    """The rows up to any open quote. Under the right delimiter, the body will report that."""
    rows: list[Row] = []
    text = [(head[0][0], "".join(line for _, line in head))] if head else []
    with suppress(InputError):
        for batch in split(path, text, delimiter):
            rows += (batch[i] for i in range(len(batch)))
    return [row._replace(comment=False) for row in rows] if options.comments is False else rows


def usual_width(rows: list[Row]) -> int:
    """Weighted by cells, so that many short lines of settings do not outvote the table."""
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: width * counts[width])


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
    numbered = _counts([cells[0] for cells in table], 1)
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
        if _is_expected_header(path, header, body, labelled, options):
            header = rows[start]
    if header is None and options.header is not False:
        if options.header or _is_numeric_header(path, body, filled, labelled):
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


def padded_to(cells: list[str], width: int) -> list[str]:
    return (cells + [""] * (width - len(cells)))[:width]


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
    if labelled or options.header or (filled > 2 and _counts(first, 1)):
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


def _is_expected_header(
    path: str, header: Row | None, body: list[Row], labelled: bool, options: TextOptions
) -> bool:
    """Whether the first row with numbers in it lists the expected columns."""
    expected = options.expected
    if not expected.columns or (header and expected.count_columns(header.cells)):
        return False
    names, *below = ([c for c in row.cells[labelled:] if c.strip()] for row in body[:20])
    if len(expected.columns) > 1:
        names = list(dict.fromkeys(names))
    if not below or 2 * expected.count_columns(names) <= len(names):
        return False
    if not any(2 * expected.count_columns(cells) > len(cells) for cells in below):
        return True
    # Counts look like columns that are numbered.
    if not options.header and header is None and len(names) > 1 and _is_rising(names):
        raise _header_in_doubt(path, body[0])
    return False


def _is_numeric_header(path: str, body: list[Row], filled: int, labelled: bool) -> bool:
    """Whether a first row of numbers names the columns. Raises where it well might."""
    if len(body) < 2 or not is_data(body[0].cells):
        return False
    corner = body[0].cells[0].strip()
    first_column = [row.cells[0] for row in body[1:]]
    offset = int(labelled or not corner or is_text(corner))
    span = slice(offset, min(filled, _COMPARED_COLUMNS))
    names, *below = ([cell.strip() for cell in row.cells[span]] for row in body)
    is_a_name = corner.lower() in LABEL_NAMES or is_identifier(corner)
    if is_a_name and all(DATE.match(cell) or not is_text(cell) for cell in first_column[:5]):
        return True
    if has_codes(names) and not any(map(has_codes, below)):
        return True
    if not corner and (labelled or _counts(names, 0)):
        return True
    if len(names) > 1 and _counts(names, 0) and not _counts(below[0], len(names)):
        fractions = any(re.search(r"\d[.,]\d", cell) for cells in below for cell in cells)
        if fractions and len(names) > 2 and not labelled:
            return True
    elif not corner:
        # The lower rows of a header have no label either.
        index = list(dropwhile(is_missing, first_column))
        counted = all(map(str.isdecimal, index)) and _in_order(index, 2)
        if not (counted or _in_order(names, 3) or _stands_out(names, below)):
            return False
    elif not is_a_name and not _stands_out(names, below):
        return False
    raise _header_in_doubt(path, body[0])


def _header_in_doubt(path: str, row: Row) -> InputError:
    return InputError(
        f"{path}, line {row.line}: {row.excerpt()} may be column names or the first row of data. "
        f"Pass {spelled('header', True)} for names, and {spelled('header', False)} for data."
    )


def _floats(cells: list[str]) -> np.ndarray:
    return np.array([loose_value(cell) for cell in cells], np.float64)


def _counts(cells: list[str], start: int) -> bool:
    return all(cell == str(number) for number, cell in enumerate(cells, start))


def has_codes(cells: list[str]) -> bool:
    """Whether a row is whole numbers, and a leading zero shows one to be a name."""
    return all(map(str.isdecimal, cells)) and not all(map(INTEGER.fullmatch, cells))


def _in_order(cells: list[str], least: int) -> bool:
    return len(cells) >= least and is_ordered(_floats(cells))


def _is_rising(cells: list[str]) -> bool:
    return bool((np.diff(_floats(cells)) > 0).all())


def _are_years(cells: list[str]) -> bool:
    """Whether the cells that are filled all hold years."""
    filled = list(filter(None, cells))
    return bool(filled) and all(re.fullmatch(r"(18|19|20|21)\d\d", cell) for cell in filled)


def _stands_out(names: list[str], below: list[list[str]]) -> bool:
    """Whether a row of numbers is unlike those below it, as years and wavelengths are."""
    # Above a second row of names, each year is repeated or followed by empty cells.
    years = list(dict.fromkeys(filter(None, names)))
    if _are_years(years) and _in_order(years, 2):
        return not any(map(_are_years, below))
    if len(names) > 2 and _counts(names, 1) and not all(map(str.isdecimal, below[0])):
        return True
    # Eight random values are in order once in 20,000 times.
    if _in_order(names, 8) and 2 * sum(_in_order(cells, 8) for cells in below) < len(below):
        return True
    if len(below) * len(names) < 8 or not 1 < len(names) == len(set(names)):
        return False
    values = np.array([_floats(cells) for cells in below])
    if len(names) > 2 and all(map(str.isdecimal, names)) and not any(map(are_whole, values)):
        return True
    return _lies_apart(_floats(names), values)


def _lies_apart(row: np.ndarray, values: np.ndarray) -> bool:
    """Whether nine tenths of a row lie outside their columns' range, by more than that range."""
    low = np.fmin.reduce(values)
    high = np.fmax.reduce(values)
    with np.errstate(all="ignore"):
        apart = np.maximum(row - high, low - row) > high - low
    return len(values) >= 5 and bool(apart.mean() >= 0.9)


# A header of several rows. pandas writes MultiIndex columns so: it repeats a group's name, or in a
# spreadsheet merges its cells, and may end with a row that holds only the name of the index.


def _with_levels(path: str, layout: Layout, head: list[Row], options: TextOptions) -> Layout:
    """The layout with each row of the header that is needed to tell its columns apart."""
    header = layout.header
    written = [row for row in head if row.line >= layout.first_line and filled_width(row.cells)]
    written = [row for row in written if not row.comment]
    rows = [row for row in written if len(row.cells) >= layout.least_width]
    if header is None or not rows or rows[0] is not written[0]:
        return layout
    unnamed = len(list(takewhile(lambda cell: not cell.strip(), header.cells)))
    first = max(unnamed, int(not rows[0].cells[0].strip() or is_word(rows[0].cells[0])))
    span = [j for j in range(first, layout.least_width) if j not in layout.labels]
    columns = [j for j in span[:_COMPARED_COLUMNS] if any(row.cells[j].strip() for row in rows)]
    if not columns:
        return layout
    upper = _upper_rows(layout, header, columns[0])
    levels = list(upper)
    while len(rows) > 1 and _is_level(path, levels, rows, columns, options):
        levels.append(rows.pop(0))
    if len(levels) == 1:
        return layout
    names = len(set(_joint_names([header], span)))
    needed = len(levels) > len(upper) or len(options.expected.columns) > 1
    needed = needed or len(set(_joint_names(levels, span))) > names
    grouped = needed or len(set(_joint_names(levels[:1], span))) < len(span)
    corner = None
    only_labels = filled_width(rows[0].cells) <= columns[0] and len(rows) > 1
    if grouped and only_labels and not rows[0].cells[0][:1].isdigit():
        corner = rows.pop(0)
    if needed:
        return _under(layout, levels, corner, columns[0], rows[0].line)
    if corner:
        return replace(layout, first_line=rows[0].line, skipped=(*layout.skipped, corner))
    return layout


def _upper_rows(layout: Layout, header: Row, first: int) -> list[Row]:
    """The header, and the rows of names that adjoin it. Values start in column `first`."""
    rows = [row for row in layout.skipped if len(row.cells) >= layout.least_width]
    named = {r.line: r for r in rows if not r.comment and filled_width(r.cells) > max(first, 1)}
    named[header.line] = header
    top = header.line
    while top - 1 in named:
        top -= 1
    return [named[line] for line in sorted(named) if line >= top]


def _spread(cells: list[str]) -> list[str]:
    """Each name repeated in the empty cells after it, which a merged cell leaves."""
    names: list[str] = []
    for cell in map(str.strip, cells):
        names.append(names[-1] if names and not cell else cell)
    return names


def _joint_names(levels: list[Row], columns: list[int]) -> list[tuple[str, ...]]:
    return list(zip(*(_spread([row.cells[j] for j in columns]) for row in levels), strict=True))


def _is_level(
    path: str, levels: list[Row], rows: list[Row], columns: list[int], options: TextOptions
) -> bool:
    """Whether `rows[0]` continues the header `levels`. Raises where it well might."""
    cells, *below = ([row.cells[j].strip() for j in columns] for row in rows)
    keys = options.expected.columns
    if not any(cells):
        return False
    if len(levels) < len(keys) and 2 * options.expected.count_columns(cells) > len(set(cells)):
        return True
    is_known = len(keys) == 1 and keys[0].count(levels[-1].cells) > 0
    if len(below) < 2 or len(columns) < 2 or is_known:
        return False
    groups = _joint_names(levels, columns)
    names = _joint_names([*levels, rows[0]], columns)
    refines = len(set(names)) > len(set(groups))
    unlabelled = _lacks_label(rows, columns[0])
    if all(map(is_word, filter(None, cells))):
        return refines or unlabelled
    # The next row may be a level too, so the data is judged by those after it.
    data = below[1:]
    values = np.array([_floats(each) for each in data])
    whole = are_whole(_floats(cells))
    years = _are_years(cells) and not any(map(_are_years, data))
    stands_out = years or (whole and 2 * sum(map(are_whole, values)) < len(data))
    recurs = refines and _recurs(groups, cells)
    if unlabelled and (stands_out or recurs or (refines and whole)):
        return True
    recurs = recurs and 4 * sum(_recurs(groups, each) for each in data) <= len(data)
    if recurs and stands_out:
        return True
    unlike = stands_out or _lies_apart(_floats(cells), values)
    unlike = unlike or (_rises(groups, cells) and not any(_rises(groups, c) for c in data))
    doubtful = (
        recurs
        or (years and len(cells) > 2)
        or (unlike and refines and len(set(names)) == len(names))
        or (unlabelled and (refines or not levels[-1].cells[0].strip()))
    )
    if doubtful and not options.header:
        above = rows[0].line - 1
        raise InputError(
            f"{path}, line {rows[0].line}: {rows[0].excerpt()} may be a second row of column names "
            "or the first row of data. If it names the columns, pass "
            f'read_options={{"skip_rows": {above}, "header": True}} or --skip-rows {above} '
            f"--header. If it is data, pass {spelled('header', True)} alone."
        )
    return False


def _lacks_label(rows: list[Row], first: int) -> bool:
    """Whether the first row has no label, though the rows of data have."""
    labelled = [any(map(str.strip, row.cells[:first])) for row in rows]
    data = labelled[labelled.index(True) :] if True in labelled else []
    return not labelled[0] and 2 * len(data) >= len(rows) and all(data)


def _by_group(groups: list[tuple[str, ...]], cells: list[str]) -> list[list[str]]:
    runs: dict[tuple[str, ...], list[str]] = {}
    for group, cell in zip(groups, cells, strict=True):
        runs.setdefault(group, []).append(cell)
    if len(groups) == _COMPARED_COLUMNS:
        runs.popitem()  # It may have been cut short.
    return list(runs.values())


def _recurs(groups: list[tuple[str, ...]], cells: list[str]) -> bool:
    """Whether there are several groups, and all have the same cells below them."""
    runs = _by_group(groups, cells)
    return len(runs) > 1 and all(run == runs[0] for run in runs)


def _rises(groups: list[tuple[str, ...]], cells: list[str]) -> bool:
    """Whether the cells rise within every group, as data would less than once in 500 times."""
    runs = _by_group(groups, cells)
    return math.prod(math.factorial(len(run)) for run in runs) > 500 and all(map(_is_rising, runs))


def _under(layout: Layout, levels: list[Row], corner: Row | None, first: int, line: int) -> Layout:
    """The layout under a header of these rows, with values from column `first` and this `line`."""
    padded = [padded_to(row.cells, layout.width) for row in levels]
    # Where every row has a word at its left, the words name the levels and not the label columns.
    corners = [cells[:first] for cells in padded if any(map(is_text, cells[:first]))]
    names = corners[0] if len(corners) == 1 else [""] * first
    if corner:
        names = corner.cells[:first]
    names += [" ".join(" ".join(column).split()) for column in zip(*padded, strict=True)][first:]
    spread = (
        Row(row.line, cells[:first] + _spread(cells[first:]))
        for row, cells in zip(levels, padded, strict=True)
    )
    return replace(
        layout,
        first_line=line,
        labels=tuple(sorted({*range(first), *layout.labels})),
        header=Row(levels[-1].line, names),
        levels=tuple(spread),
        skipped=tuple(row for row in layout.skipped if row not in levels),
    )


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
        return _floats([cells[j] for cells in sample])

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
