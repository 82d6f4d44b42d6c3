"""Recognising the line that names the columns."""

import re
from itertools import dropwhile, pairwise

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.cells import (
    filled_width,
    is_data,
    is_missing,
    is_number,
    is_text,
    loose_value,
    probe,
)
from blockcur_dask.readers.delimited.identifiers import LABEL_NAMES
from blockcur_dask.readers.delimited.options import WHITESPACE, TextOptions, spelled
from blockcur_dask.readers.delimited.splitting import Row, Splitter


def is_one_short(cells: list[str], width: int, filled: int) -> bool:
    return filled_width(cells) == filled - 1 and len(cells) < width and bool(cells[0].strip())


def text_header(
    above: list[Row],
    body: list[Row],
    filled: int,
    labelled: bool,
    splitter: Splitter,
    options: TextOptions,
) -> Row | None:
    """The line above the numbers that names the columns, rather than their groups or units."""
    width = len(body[0].cells)
    full = [
        row
        for row in above
        if filled <= len(row.cells)
        and filled_width(row.cells) <= max(width, filled)
        and any(map(is_text, probe(row.cells)[filled > 1 :]))
    ]
    if full:
        # In words split at spaces, an earlier line of the right length is a title by chance.
        return full[-1] if splitter.delimiter == WHITESPACE else max(full, key=_distinct_names)
    if above and splitter.delimiter == "," and above[-1].line == body[0].line - 1:
        _check_commas(splitter.path, above[-1], body, filled)
    if not above or not is_one_short(above[-1].cells, width, filled):
        return None
    row = above[-1]
    first = [other.cells[0].strip() for other in body]
    if is_data(row.cells) and not (options.header or (labelled and is_number(row.cells[0]))):
        return None
    # R leaves out the name above its row names.
    if labelled or options.header or (filled > 2 and _counts(first, 1)):
        return row
    row_numbers = all(map(str.isdecimal, first)) and len(set(first)) == len(first)
    if filled == 2 or (splitter.delimiter == WHITESPACE and not row_numbers):
        return None
    raise InputError(
        f"{splitter.path}, line {row.line}: {row.excerpt()} has {filled - 1} fields and the rows "
        f"below have {filled}. If it is a header and the first column holds labels, pass "
        f"{spelled('label_column', True)}. If it is a title, pass {spelled('skip_rows', row.line)}."
    )


def _check_commas(path: str, row: Row, body: list[Row], filled: int) -> None:
    """Unquoted decimal commas split numbers in two, leaving more fields than there are names."""
    whole = not any("." in cell for other in body for cell in other.cells)
    if whole and 1 < len(row.cells) < filled - 1 <= 2 * len(row.cells) - 1:
        raise InputError(
            f"{path}, line {row.line}: {row.excerpt()} has {len(row.cells)} fields and the rows "
            f"below have {filled}. If their numbers contain commas, save the file with semicolons "
            f"or quotes. If the line is a title, pass {spelled('skip_rows', row.line)}."
        )


def _distinct_names(row: Row) -> int:
    names = {cell.strip() for cell in row.cells[:5000] if not is_missing(cell)}
    return sum(not name.startswith(("(", "[")) for name in names)


def comment_header(head: list[Row], first: Row, filled: int) -> Row | None:
    """numpy.savetxt writes its header as a comment."""
    above = [row for row in head if row.line < first.line]
    if not above:
        return None
    cells = [above[-1].cells[0].strip().lstrip("#%"), *above[-1].cells[1:]]
    if above[-1].cells[0] in ("#", "%") and len(cells) != filled:
        cells = cells[1:]
    named = filled > 1 and len(cells) == filled and all(map(is_text, cells))
    return Row(above[-1].line, cells) if named else None


def is_numeric_header(path: str, body: list[Row], filled: int, labelled: bool) -> bool:
    """Whether a first row of numbers names the columns. Raises where it well might."""
    if len(body) < 2 or not is_data(body[0].cells):
        return False
    corner = body[0].cells[0].strip()
    offset = int(labelled or not corner)
    names, *below = (
        [cell.strip() for cell in row.cells[offset : min(filled, 1000)]] for row in body
    )
    if not corner and (labelled or _counts(names, 0)):
        return True
    if len(names) > 1 and _counts(names, 0) and not _counts(below[0], len(names)):
        fractions = any(re.search(r"\d[.,]\d", cell) for cells in below for cell in cells)
        if fractions and len(names) > 2 and not labelled:
            return True
    elif not corner:
        # The lower rows of a header have no label either.
        index = list(dropwhile(is_missing, (row.cells[0] for row in body[1:])))
        counted = all(map(str.isdecimal, index)) and _is_ordered(index, 2)
        if not (counted or _is_ordered(names, 3) or _stands_out(names, below)):
            return False
    elif not (labelled and corner.lower() in LABEL_NAMES) and not _stands_out(names, below):
        return False
    raise InputError(
        f"{path}, line {body[0].line}: {body[0].excerpt()} may be column names or the first row "
        f"of data. Pass {spelled('header', True)} for names, and {spelled('header', False)} "
        "for data."
    )


def _counts(cells: list[str], start: int) -> bool:
    return all(cell == str(number) for number, cell in enumerate(cells, start))


def _is_ordered(cells: list[str], least: int) -> bool:
    if len(cells) < least:
        return False
    steps = np.array([b - a for a, b in pairwise(loose_value(cell) or 0.0 for cell in cells)])
    return bool(np.all(steps > 0) or np.all(steps < 0))


def are_years(cells: list[str]) -> bool:
    """Whether the cells that are filled all hold years."""
    filled = list(filter(None, cells))
    return bool(filled) and all(re.fullmatch(r"(18|19|20|21)\d\d", cell) for cell in filled)


def _stands_out(names: list[str], below: list[list[str]]) -> bool:
    """Years or wavelengths run in order, where the rows below them do not."""
    # Above a second row of names, each year is repeated or followed by empty cells.
    years = list(dict.fromkeys(filter(None, names)))
    if are_years(years) and _is_ordered(years, 2):
        return not any(map(are_years, below))
    if len(names) > 2 and _counts(names, 1) and not all(map(str.isdecimal, below[0])):
        return True
    # Eight random values are in order once in 20,000 times.
    return _is_ordered(names, 8) and 2 * sum(_is_ordered(c, 8) for c in below) < len(below)
