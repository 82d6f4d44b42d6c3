"""Dividing the columns of a typed table (Parquet or a frame) into row labels and numbers."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from blockcur_dask.errors import InputTypeError, warn
from blockcur_dask.sources.delimited.cells import is_missing, is_word
from blockcur_dask.sources.delimited.identifiers import (
    assumption_notes,
    label_columns,
    listed,
    named_columns,
)
from blockcur_dask.sources.delimited.options import TextOptions, spelled

SAMPLE_ROWS = 200
LABEL_OPTIONS = ("label_column", "label_columns")


def choose_labels(
    sample: pd.DataFrame, text: Collection[int], options: TextOptions, where: str, is_file: bool
) -> tuple[list[int], list[str]]:
    """Positions of the label columns, and notes that say so.

    `sample` is the first rows, and `text` the positions of the columns that are not numeric.
    A file's numeric identifiers become labels. A frame is as its user built it, so they stay in
    it, with a warning.
    """
    names, width = [str(name) for name in sample.columns], sample.shape[1]

    def column(j: int) -> np.ndarray:
        cells = sample.iloc[:, j]
        return np.abs(cells.to_numpy()) if cells.dtype.kind == "c" else _floats(cells)

    has_index = not is_default(sample.index) and sample.index.dtype.kind != "i"
    labels, likely, doubtful = label_columns(names, width, column, text, options, has_index)
    for j in set(text) - {0, *named_columns(names, width, options)}:
        _refuse_numbers_as_text(sample.iloc[:, j], where)
    if likely and not is_file:
        warn(
            f"{where} has {listed(names, likely)}, whose numbers seem to label the rows but are "
            "decomposed as data, which can make the error look far too small. Drop them, use "
            f'set_index, or pass read_options={{"label_columns": {[names[j] for j in likely]}}}. '
            'If they are data, pass read_options={"label_column": False}.'
        )
        likely, doubtful = [], sorted(likely + doubtful)
    if labels and len(labels) == width:
        raise InputTypeError(
            f"{where} has no column of numbers, only {listed(names, labels)}. If they hold "
            "numbers, convert them to a numeric type."
        )
    notes = [f"Row labels were taken from {listed(names, labels)}."] if labels else []
    return sorted(labels + likely), notes + assumption_notes(names, column, likely, doubtful)


def row_index(parts: Sequence[pd.DataFrame]) -> pd.Index | None:
    """Row labels from the index and the label columns of each part of a table."""
    frame = pd.concat([part for part in parts if len(part)] or parts)
    if frame.index.name == "__null_dask_index__":
        frame.index.name = None
    unnamed = not any(name is not None for name in frame.index.names)
    if frame.shape[1]:
        numeric = all(kind.kind in "iuf" for kind in frame.dtypes)
        keep = not unnamed or (numeric and frame.index.dtype.kind != "i")
        return frame.set_index([frame.iloc[:, j] for j in range(frame.shape[1])], append=keep).index
    counted = is_default(frame.index) or all(is_default(part.index) for part in parts)
    return None if counted else frame.index


def is_default(index: pd.Index) -> bool:
    unnamed = index.name in (None, "__null_dask_index__")
    return unnamed and index.equals(pd.RangeIndex(len(index)))


def _floats(cells: pd.Series) -> np.ndarray:
    return cells.to_numpy(np.float64, na_value=np.nan) if cells.hasnans else cells.to_numpy(float)


def _refuse_numbers_as_text(cells: pd.Series, where: str) -> None:
    """Measurements stored as strings would otherwise leave the matrix as labels."""
    written = [cell for cell in map(str, cells.dropna()) if not is_missing(cell)]
    numbers = [cell for cell in written if not is_word(cell)]
    if 2 * len(numbers) > len(written) and not all(map(str.isdecimal, numbers)):
        raise InputTypeError(
            f"{where} holds numbers as text in column {cells.name!r}, such as {numbers[0]!r}. "
            "Convert it to a numeric type or, if it holds labels, pass "
            f"{spelled('label_columns', str(cells.name))}."
        )
