"""A small text table that gives values by label: groups, costs or a target.

Its first column holds the labels, and a first row whose label is unknown is a header. A table of
one column goes by position, and has a header if it has one row too many.
"""

import re
from pathlib import Path
from unicodedata import normalize

import numpy as np
import pandas as pd

from blockcur_dask.errors import InputError, warn
from blockcur_dask.matrix.label_codes import common_codes, is_numbering
from blockcur_dask.matrix.labels import label_text
from blockcur_dask.readers.delimited.cells import COMMA, POINT, filled_width, is_missing
from blockcur_dask.readers.delimited.decoding import Line, open_text_file
from blockcur_dask.readers.delimited.options import TextOptions
from blockcur_dask.readers.delimited.splitting import SEP_LINE, Row, Splitter
from blockcur_dask.readers.files.failures import reading

LARGEST_BYTES = 200_000_000
_SUFFIXES = (".csv", ".tsv", ".tab", ".txt")
_CODE = re.compile(r"0\d+")
"""A leading zero makes a name, as in a postcode, and not a number."""


def is_lookup_table(path: str) -> bool:
    return path.lower().endswith(_SUFFIXES)


def read_lookup_table(
    path: str, known: pd.Index | None, size: int, of_names: bool = False
) -> pd.DataFrame | pd.Index:
    """The table by label; or its one column, for `size` positions. `known` are their labels.

    In a table `of_names`, only whole numbers count as numbers: 1.1 and 1.10 are two names.
    """
    rows = _rows(path)
    if len(rows[0].cells) == 1:
        name = rows.pop(0).cells[0] if len(rows) == size + 1 else None
        return pd.Index(_column(path, rows, 0, of_names), name=name)
    if known is None:
        raise InputError(
            f"{path} gives values by one label, but the matrix has no one label to match them "
            "with. Give a single column in the matrix's order, or a NetCDF file on its grid."
        )
    names = [f"column {j + 2}" for j in range(len(rows[0].cells) - 1)]
    labels = _as_spelled_in(known, [row.cells[0] for row in rows])
    if not _any_known(labels[:1], known):
        names = rows.pop(0).cells[1:]
        del labels[0]
    if not rows:
        raise InputError(f"{path} has a header and no rows. Add a row for each label.")
    index = pd.Index(labels, object)
    if not _any_known(labels, known) and not is_numbering(index):
        raise InputError(
            f"The first column of {path} holds {labels[0]!r} and the like, where labels such as "
            f"{label_text(known[0])!r} belong. Put the labels first, and check their spelling."
        )
    columns = [_column(path, rows, j + 1, of_names) for j in range(len(names))]
    table = pd.DataFrame(dict(enumerate(columns)), index)
    return table.set_axis(names, axis=1)


def _as_spelled_in(known: pd.Index, labels: list[str]) -> list[str]:
    """An accent can be stored as one character or as two. These get the form that is known."""
    if all(map(str.isascii, labels)):
        return labels
    spellings = {normalize("NFC", each): each for each in known if isinstance(each, str)}
    return [spellings.get(normalize("NFC", label), label) for label in labels]


def _any_known(labels: list[str], known: pd.Index) -> bool:
    ours, theirs = common_codes(known, pd.Index(labels, object))
    filled = [bool(label) for label in labels]
    return bool(np.isin(theirs[filled], ours).any())


def _rows(path: str) -> list[Row]:
    """The rows that hold anything, all of one width, with their cells stripped."""
    with reading(path, "text"):
        if Path(path).stat().st_size > LARGEST_BYTES:
            raise InputError(
                f"{path} is over {LARGEST_BYTES // 10**6} MB, the most for a table of groups, "
                "costs or targets. Save it as .npy."
            )
        file, notes = open_text_file(path, TextOptions())
        lines = list(file.lines())
    for note in notes:
        warn(f"{path}: {note.partition('. ')[0]}. If labels look wrong, save it as UTF-8.")
    declared = SEP_LINE.fullmatch(lines[0][1]) if lines else None
    lines = [line for line in lines[bool(declared) :] if not line[1].startswith("# ")]
    splitter = Splitter(path, declared[1] if declared else _delimiter(lines))
    rows = [Row(row.line, [cell.strip() for cell in row.cells]) for row in splitter.rows(lines)]
    rows = [row for row in rows if filled_width(row.cells)]
    if not rows:
        raise InputError(f"{path} is empty. Give it a row for each label.")
    width = filled_width(rows[0].cells)
    for row in rows:
        if filled_width(row.cells) > width:
            raise InputError(
                f"{path}, line {row.line} has {filled_width(row.cells)} cells, but line "
                f"{rows[0].line} has {width}. Remove any title, name every column, and put quotes "
                "round cells that hold the delimiter."
            )
    rows = [Row(row.line, [*row.cells, *[""] * width]) for row in rows]
    filled = [j for j in range(width) if any(row.cells[j] for row in rows)]
    return [Row(row.line, [row.cells[j] for j in filled]) for row in rows]


def _delimiter(lines: list[Line]) -> str:
    """The first that most lines hold outside quotes. Commas also occur in numbers."""
    texts = [re.sub(r'"[^"]*"', "", text) for _, text in lines[:200] if text.strip()]
    usual = (mark for mark in "\t;|" if 2 * sum(mark in text for text in texts) > len(texts))
    return next(usual, ",")


def _column(path: str, rows: list[Row], j: int, of_names: bool) -> list[float] | list[str | None]:
    """Numbers, if that is what the column holds, and else text."""
    cells = [row.cells[j] for row in rows]
    texts = [None if is_missing(cell) else cell for cell in cells]
    are_whole = all(text is None or text.isdecimal() for text in texts)
    if any(map(_CODE.fullmatch, cells)) or (of_names and not are_whole):
        return texts
    with_point = POINT.numbers(cells)
    with_comma = COMMA.numbers(cells)
    if with_point is None or with_comma is None:
        return with_point or with_comma or texts
    for row, cell in zip(rows, cells, strict=True):
        if "," in cell:
            raise InputError(
                f"{path}, line {row.line}: the comma in {cell!r} may be a decimal mark or a "
                "thousands mark. Write a decimal point, and no thousands mark."
            )
    return with_point
