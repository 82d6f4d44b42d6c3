"""Where groups, costs or a target lie in some text, which the labels expected in it show."""

import re
from itertools import takewhile

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.cells import filled_width, is_number, is_word
from blockcur_dask.readers.delimited.doubtful_names import has_codes
from blockcur_dask.readers.delimited.labels import INTEGER, key_columns
from blockcur_dask.readers.delimited.layout import (
    DELIMITERS,
    Layout,
    head_rows,
    padded_to,
    usual_width,
)
from blockcur_dask.readers.delimited.options import WHITESPACE, TextOptions
from blockcur_dask.readers.files import Passage


def side_layout(path: str, head: list[Passage], options: TextOptions) -> Layout:
    """The layout of a table that need hold no numbers, from the lines that begin it."""
    keys = options.expected.rows
    choices = []
    for delimiter in [options.delimiter] if options.delimiter else DELIMITERS:
        rows = [row for row in head_rows(path, head, delimiter, options) if filled_width(row.cells)]
        rows = [row for row in rows if not row.comment or any(k.count(row.cells[:1]) for k in keys)]
        if not rows:
            continue
        width = usual_width(rows)
        table = [row.cells for row in rows if len(row.cells) == width]
        known = sum(max(map(key.count, zip(*table, strict=True))) for key in keys)
        splits = width > 1 and 2 * sum(len(row.cells) > 1 for row in rows) >= len(rows)
        if delimiter == WHITESPACE:
            # Otherwise the spaces are within names.
            splits = splits and len({cells[0] for cells in table}) > 0.9 * len(rows) - 2 * bool(
                known
            )
        choices.append(((splits, known * splits), delimiter, rows, width))
    if not choices:
        raise InputError(f"{path} is empty, or has an open quote. Give it a row for each label.")
    _, delimiter, written, width = max(choices, key=lambda choice: choice[0])
    rows = [row._replace(cells=padded_to(row.cells, width)) for row in written]
    used = [j for j in range(width) if any(row.cells[j].strip() for row in rows)]
    columns = [[row.cells[j].strip() for row in rows] for j in range(width)]
    found = key_columns(None, columns, keys) if len(used) > 1 else {}
    named = list(found) or used[:1] * (len(used) > 1)
    numeric = [j for j in used if j not in named and _holds_numbers(columns[j])]
    if options.expected.holds == "names":
        numeric = []

    is_known = np.zeros(len(rows), bool)
    for j, key in found.items():
        is_known |= key.find(columns[j]) >= 0

    def is_entry(i: int) -> bool:
        """Whether a row is data, though its label may be one too many, or misspelt."""
        if is_known[i] or not named:
            return is_known[i] or not any(is_word(columns[j][i]) for j in numeric)
        if not all(columns[j][i] for j in named) or len(written[i].cells) < width:
            return False
        if numeric:
            return all(is_number(columns[j][i]) for j in numeric)
        names = [columns[j] for j in used if j not in named and columns[j][i]]
        recurs = any(column.count(column[i]) > 1 for column in names)
        has_digits = any(re.search(r"\d", columns[j][i]) for j in named)
        return bool(names) and (recurs or has_digits)

    start = next((i for i in range(len(rows)) if is_entry(i)), min(1, len(rows) - 1))
    full = [row for row in rows[:start] if all(row.cells[j].strip() for j in used[1:])]
    by_name = (row for row in full for key in keys if any(map(key.is_named, row.cells)))
    header = next(by_name, None) or max(full, key=lambda r: len(set(r.cells)), default=None)
    first_line = rows[start].line
    if header and not numeric:
        first_line = header.line + 1  # Words below it may be an entry, and must not be lost.
    labels = tuple(j for j in range(width) if j not in numeric)
    whole = (j for j in numeric if all(map(INTEGER.fullmatch, filter(None, columns[j][start:]))))
    least = max(named or used) + 1
    return Layout(delimiter, first_line, width, least, labels, header, integers=tuple(whole))


def _holds_numbers(cells: list[str]) -> bool:
    """A leading zero makes a name, as in a postcode."""
    numbers = [cell for cell in cells if is_number(cell)]
    if not numbers or any(has_codes([cell]) for cell in numbers):
        return False
    # Up to four words are a title, a header and units.
    below = cells[len(list(takewhile(is_word, cells[:4]))) :]
    return 2 * sum(map(is_word, below)) < len(below)
