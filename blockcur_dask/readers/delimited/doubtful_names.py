"""Rows that look like data but name the columns: a header of numbers, or its further levels."""

import math
import re
from dataclasses import replace
from itertools import dropwhile, takewhile

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.cells import (
    Row,
    filled_width,
    is_data,
    is_missing,
    is_text,
    is_word,
    loose_value,
)
from blockcur_dask.readers.delimited.labels import (
    INTEGER,
    LABEL_NAMES,
    are_whole,
    is_identifier,
    is_ordered,
)
from blockcur_dask.readers.delimited.layout import DATE, Layout, padded_to
from blockcur_dask.readers.delimited.options import TextOptions, spelled

_COMPARED_COLUMNS = 1000


def is_expected_header(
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


def is_numeric_header(path: str, body: list[Row], filled: int, labelled: bool) -> bool:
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
    if not corner and (labelled or counts_from(names, 0)):
        return True
    if len(names) > 1 and counts_from(names, 0) and not counts_from(below[0], len(names)):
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


def as_floats(cells: list[str]) -> np.ndarray:
    return np.array([loose_value(cell) for cell in cells], np.float64)


def counts_from(cells: list[str], start: int) -> bool:
    return all(cell == str(number) for number, cell in enumerate(cells, start))


def has_codes(cells: list[str]) -> bool:
    """Whether a row is whole numbers, and a leading zero shows one to be a name."""
    return all(map(str.isdecimal, cells)) and not all(map(INTEGER.fullmatch, cells))


def _in_order(cells: list[str], least: int) -> bool:
    return len(cells) >= least and is_ordered(as_floats(cells))


def _is_rising(cells: list[str]) -> bool:
    return bool((np.diff(as_floats(cells)) > 0).all())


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
    if len(names) > 2 and counts_from(names, 1) and not all(map(str.isdecimal, below[0])):
        return True
    # Eight random values are in order once in 20,000 times.
    if _in_order(names, 8) and 2 * sum(_in_order(cells, 8) for cells in below) < len(below):
        return True
    if len(below) * len(names) < 8 or not 1 < len(names) == len(set(names)):
        return False
    values = np.array([as_floats(cells) for cells in below])
    if len(names) > 2 and all(map(str.isdecimal, names)) and not any(map(are_whole, values)):
        return True
    return _lies_apart(as_floats(names), values)


def _lies_apart(row: np.ndarray, values: np.ndarray) -> bool:
    """Whether nine tenths of a row lie outside their columns' range, by more than that range."""
    low = np.fmin.reduce(values)
    high = np.fmax.reduce(values)
    with np.errstate(all="ignore"):
        apart = np.maximum(row - high, low - row) > high - low
    return len(values) >= 5 and bool(apart.mean() >= 0.9)


# A header of several rows. pandas writes MultiIndex columns so: it repeats a group's name, or in a
# spreadsheet merges its cells, and may end with a row that holds only the name of the index.


def with_levels(path: str, layout: Layout, head: list[Row], options: TextOptions) -> Layout:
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
    values = np.array([as_floats(each) for each in data])
    whole = are_whole(as_floats(cells))
    years = _are_years(cells) and not any(map(_are_years, data))
    stands_out = years or (whole and 2 * sum(map(are_whole, values)) < len(data))
    recurs = refines and _recurs(groups, cells)
    if unlabelled and (stands_out or recurs or (refines and whole)):
        return True
    recurs = recurs and 4 * sum(_recurs(groups, each) for each in data) <= len(data)
    if recurs and stands_out:
        return True
    unlike = stands_out or _lies_apart(as_floats(cells), values)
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
