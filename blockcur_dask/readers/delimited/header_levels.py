"""A header of several rows, such as groups above years, whose lower rows look like data.

pandas writes MultiIndex columns so. It repeats a group's name, or in a spreadsheet merges its
cells, and may end the header with a row that holds only the name of the index.
"""

from dataclasses import replace
from itertools import takewhile

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.cells import (
    filled_width,
    is_number,
    is_text,
    is_word,
    loose_value,
)
from blockcur_dask.readers.delimited.header import are_years
from blockcur_dask.readers.delimited.layout import Layout
from blockcur_dask.readers.delimited.options import TextOptions, spelled
from blockcur_dask.readers.delimited.splitting import Row

_MOST_COLUMNS = 1000
"""How many columns are looked at."""


def with_header_levels(
    layout: Layout, first_rows: list[Row], path: str, options: TextOptions
) -> tuple[Layout, list[str]]:
    """The layout with its data starting below the whole header, and a note if that is in doubt."""
    if layout.header is None:
        return layout, []
    rows = [row for row in first_rows if row.line >= layout.first_line and not row.comment]
    rows = [row for row in rows if filled_width(row.cells) and len(row.cells) >= layout.least_width]
    if len(rows) < 3 or rows[0].line != _next_line(first_rows, layout.first_line):
        return layout, []
    columns = _value_columns(layout, layout.header, rows)
    if len(columns) < 2:
        return layout, []
    upper = _upper_rows(layout, layout.header, columns)
    lower: list[Row] = []
    while len(rows) > 2 and _is_level([*upper, *lower], rows, columns, path, options):
        lower.append(rows.pop(0))
    levels = [*upper, *lower]
    grouped = not _are_distinct(_names(levels[:1], columns))
    index_names = None
    if len(levels) > 1 and (grouped or lower) and filled_width(rows[0].cells) <= columns[0]:
        index_names = rows.pop(0)
    if lower:
        return _with_levels(layout, levels, index_names, columns, rows[0].line), []
    if index_names:
        return replace(layout, first_line=rows[0].line, skipped=[*layout.skipped, index_names]), []
    if options.header or _are_distinct(_names(levels, columns)):
        return layout, []
    note = f"Names repeat in the header, and line {rows[0].line} below it was read as data."
    return layout, [f"{note} {_as_header(rows[0])}"]


def _next_line(rows: list[Row], line: int) -> int:
    """The first line from this one on that is neither empty nor a comment."""
    filled = (row.line for row in rows if filled_width(row.cells) and not row.comment)
    return next(number for number in filled if number >= line)


def _value_columns(layout: Layout, header: Row, rows: list[Row]) -> list[int]:
    """Positions of the first columns that may hold data, and so need names."""
    unnamed = len(list(takewhile(lambda cell: not cell.strip(), header.cells)))
    unlabelled = len(list(takewhile(lambda cell: not cell.strip(), rows[0].cells)))
    first = max(unnamed, min(unlabelled, 1), int(is_word(rows[0].cells[0])))
    return [
        j
        for j in range(first, min(layout.least_width, _MOST_COLUMNS))
        if j not in layout.labels and any(row.cells[j].strip() for row in rows)
    ]


def _upper_rows(layout: Layout, header: Row, columns: list[int]) -> list[Row]:
    """The header, and the rows of names that adjoin it."""
    named = {
        row.line: row
        for row in layout.skipped
        if len(row.cells) >= layout.least_width and row.cells[columns[0]].strip()
        if not row.comment and (columns[0] > 0 or filled_width(row.cells) > 1)
    }
    named[header.line] = header
    top = header.line
    while top - 1 in named:
        top -= 1
    return [named[line] for line in sorted(named) if line >= top]


def _cells(row: Row, columns: list[int]) -> list[str]:
    return [row.cells[j].strip() for j in columns]


def _spread(cells: list[str]) -> list[str]:
    """Each name repeated in the empty cells after it, which a merged cell leaves."""
    names: list[str] = []
    for cell in map(str.strip, cells):
        names.append(names[-1] if names and not cell else cell)
    return names


def _names(levels: list[Row], columns: list[int]) -> list[tuple[str, ...]]:
    return list(zip(*(_spread(_cells(row, columns)) for row in levels), strict=True))


def _are_distinct(names: list[tuple[str, ...]]) -> bool:
    return len(set(names)) == len(names)


def _is_level(
    levels: list[Row], rows: list[Row], columns: list[int], path: str, options: TextOptions
) -> bool:
    """Whether `rows[0]` continues the header `levels`. Raises where it well might."""
    cells, *below = (_cells(row, columns) for row in rows)
    if not any(cells):
        return False
    groups = _names(levels, columns)
    names = _names([*levels, rows[0]], columns)
    refines = len(set(names)) > len(set(groups))
    unlabelled = _lacks_label(rows, columns)
    if all(map(is_word, filter(None, cells))):
        return refines or unlabelled
    # The next row may be a level too, so the data is judged by those after it.
    data = below[1:]
    years = are_years(cells) and not any(map(are_years, data))
    stands_out = years or (_are_whole(cells) and 2 * sum(map(_are_whole, data)) < len(data))
    recurs = refines and _recurs(groups, cells)
    if unlabelled and (stands_out or recurs or (refines and _are_whole(cells))):
        return True
    recurs = recurs and 4 * sum(_recurs(groups, each) for each in data) <= len(data)
    if recurs and stands_out:
        return True
    doubtful = (
        recurs
        or (years and len(cells) > 2)
        or (stands_out and refines and _are_distinct(names))
        or (unlabelled and (refines or not levels[-1].cells[0].strip()))
    )
    if doubtful and not options.header:
        raise InputError(
            f"{path}, line {rows[0].line}: {rows[0].excerpt()} may be a second row of column names "
            f"or the first row of data. {_as_header(rows[0])} If it is data, pass "
            f"{spelled('header', True)} alone."
        )
    return False


def _lacks_label(rows: list[Row], columns: list[int]) -> bool:
    """Whether the first row has no label, though the rows of data have."""
    labelled = [any(map(str.strip, row.cells[: columns[0]])) for row in rows]
    data = labelled[labelled.index(True) :] if True in labelled else []
    return not labelled[0] and 2 * len(data) >= len(rows) and all(data)


def _are_whole(cells: list[str]) -> bool:
    numbers = [loose_value(cell) or 0.0 for cell in cells if is_number(cell)]
    return bool(numbers) and all(number.is_integer() for number in numbers)


def _recurs(groups: list[tuple[str, ...]], cells: list[str]) -> bool:
    """Whether there are several groups, and all have the same cells below them."""
    by_group: dict[tuple[str, ...], list[str]] = {}
    for group, cell in zip(groups, cells, strict=True):
        by_group.setdefault(group, []).append(cell)
    runs = list(by_group.values())
    if len(groups) == _MOST_COLUMNS:
        runs.pop()  # It may have been cut short.
    return len(runs) > 1 and all(run == runs[0] for run in runs)


def _as_header(row: Row) -> str:
    above = row.line - 1
    return (
        f'If it names the columns, pass read_options={{"skip_rows": {above}, "header": True}} or '
        f"--skip-rows {above} --header."
    )


def _with_levels(
    layout: Layout, levels: list[Row], index_names: Row | None, columns: list[int], first_line: int
) -> Layout:
    """The layout under a header of these rows."""
    first = columns[0]
    spread = []
    for row in levels:
        cells = (row.cells + [""] * layout.width)[: layout.width]
        spread.append(Row(row.line, cells[:first] + _spread(cells[first:])))
    # Where every row has a word at its left, the words name the levels and not the label columns.
    corners = [row.cells[:first] for row in levels if any(map(is_text, row.cells[:first]))]
    corner = corners[0] if len(corners) == 1 else [""] * first
    if index_names:
        corner = index_names.cells[:first]
    names = [
        " ".join(filter(None, (row.cells[j].strip() for row in levels if j < len(row.cells))))
        for j in range(first, layout.width)
    ]
    lines = {row.line for row in levels}
    return replace(
        layout,
        first_line=first_line,
        labels=tuple(sorted({*range(first), *layout.labels})),
        header=Row(levels[-1].line, corner + names),
        skipped=[row for row in layout.skipped if row.line not in lines],
        levels=tuple(spread),
    )
