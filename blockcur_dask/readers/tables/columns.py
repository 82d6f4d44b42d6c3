"""Dividing the columns of a typed table (Parquet or a frame) into row labels and numbers."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from blockcur_dask.errors import InputTypeError, warn
from blockcur_dask.readers.delimited.cells import is_missing, is_word
from blockcur_dask.readers.delimited.identifiers import (
    assumption_notes,
    label_columns,
    labels_option,
    listed,
    named_columns,
    watched,
)
from blockcur_dask.readers.delimited.options import TextOptions

SAMPLE_ROWS = 200
_NO_NAME = (None, "__null_dask_index__")
LABEL_OPTIONS = ("label_column", "label_columns")


def sampled(width: int, text: Collection[int]) -> list[int]:
    """Positions of the columns whose first rows `choose_labels` needs."""
    return sorted({*watched(width), *text})


def choose_labels(
    columns: pd.Index,
    sample: pd.DataFrame,
    text: Collection[int],
    options: TextOptions,
    path: str | None = None,
    keys: Collection[int] = (),
) -> tuple[list[int], list[str]]:
    """Positions of the label columns, and notes that say so.

    `text` holds the positions of the columns that are not numeric. `sample` is the first rows of
    the columns at `sampled(...)`. The numeric identifiers of a file, at `path`, become labels.
    A frame is as its user built it, so they stay in it, with a warning. The columns at `keys`
    partition the table, and are always labels.
    """
    names = list(map(str, columns))
    width = len(columns)
    where = path or "The DataFrame"
    cells = {j: sample.iloc[:, i] for i, j in enumerate(sampled(width, text))}

    def column(j: int) -> np.ndarray:
        return _floats(cells[j].abs() if cells[j].dtype.kind == "c" else cells[j])

    has_index = sample.index.dtype.kind != "i" or sample.index.name not in _NO_NAME
    labels, likely, doubtful = label_columns(names, width, column, text, options, has_index, keys)
    for j in set(text) - {0, *keys, *named_columns(names, width, options)}:
        _refuse_numbers_as_text(cells[j], where, labels_option(names, labels + likely))
    if likely and not path:
        warn(
            f"{where} has {listed(names, likely)}, whose numbers seem to label the rows but are "
            "decomposed as data, which can make the error look far too small. Drop them, use "
            f'set_index, or pass read_options={{"label_columns": {[names[j] for j in likely]}}}. '
            'If they are data, pass read_options={"label_column": False}.'
        )
        doubtful = sorted(likely + doubtful)
        likely = []
    if labels and len(labels) == width:
        raise InputTypeError(
            f"{where} has no column of numbers, only {listed(names, labels)}. If they hold "
            "numbers, convert them to a numeric type."
        )
    notes = [f"Row labels were taken from {listed(names, labels)}."] if labels else []
    notes += assumption_notes(names, column, labels, likely, doubtful)
    return sorted(labels + likely), notes


def row_index(parts: Sequence[pd.DataFrame]) -> pd.Index | None:
    """Row labels from the index and the label columns of each part of a table."""
    frame = pd.concat([part for part in parts if len(part)] or parts)
    if unnamed := all(name in _NO_NAME for name in frame.index.names):
        frame.index.names = [None] * frame.index.nlevels
    if frame.shape[1]:
        numeric = all(kind.kind in "iuf" for kind in frame.dtypes)
        keep = not unnamed or (numeric and frame.index.dtype.kind != "i")
        return frame.set_index([frame.iloc[:, j] for j in range(frame.shape[1])], append=keep).index
    counted = _is_default(frame.index) or all(_is_default(part.index) for part in parts)
    return None if counted else frame.index


def _is_default(index: pd.Index) -> bool:
    return index.name in _NO_NAME and index.equals(pd.RangeIndex(len(index)))


def _floats(cells: pd.Series) -> np.ndarray:
    return cells.to_numpy(np.float64, na_value=np.nan) if cells.hasnans else cells.to_numpy(float)


def _refuse_numbers_as_text(cells: pd.Series, where: str, cure: str) -> None:
    """Measurements stored as strings would otherwise leave the matrix as labels."""
    written = [cell for cell in map(str, cells.dropna()) if not is_missing(cell)]
    numbers = [cell for cell in written if not is_word(cell)]
    if 2 * len(numbers) > len(written) and not all(map(str.isdecimal, numbers)):
        raise InputTypeError(
            f"{where} holds numbers as text in column {cells.name!r}, such as {numbers[0]!r}. "
            f"Convert it to a numeric type or, if it holds labels, pass {cure}."
        )
