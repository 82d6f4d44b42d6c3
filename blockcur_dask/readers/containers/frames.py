"""pandas, Dask and Polars frames, and how any typed table is divided into labels and numbers."""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd

from blockcur_dask.errors import InputError, InputTypeError
from blockcur_dask.readers.delimited.cells import is_missing, is_word
from blockcur_dask.readers.delimited.labels import (
    SAMPLE_ROWS,
    Roles,
    as_expected,
    column_roles,
    is_summary,
    labels_option,
    listed,
    named_columns,
    total_rows,
    watched,
)
from blockcur_dask.readers.delimited.options import Expected, TextOptions
from blockcur_dask.readers.source_array import FileArray

LABEL_OPTIONS = ("label_column", "label_columns", "totals")
_WHERE = "The DataFrame"
_NO_NAME = (None, "__null_dask_index__")
_AS_FLOATS = ("Boolean", "Null", "Int128", "UInt128")
"""Polars types that NumPy lacks, or holds as objects if they have nulls."""


def is_frame(source: Any) -> bool:
    return _library(source) in ("pandas", "dask", "polars")


def open_frame(
    frame: Any, read_options: Mapping[str, Any] | None = None, expected: Expected | None = None
) -> FileArray:
    """The numbers and labels of anything that `is_frame`. A Dask frame stays lazy."""
    options = TextOptions.from_mapping(read_options or {}, expected)
    options.refuse_all_but(LABEL_OPTIONS, "a DataFrame")
    if _library(frame) == "dask":
        table = _open_dask(frame.to_frame() if frame.ndim == 1 else frame, options)
    elif _library(frame) == "polars":
        table = _open_pandas(_from_polars(frame), options)
    else:
        # pandas has an index for labels, so text elsewhere is more likely a slip.
        named = named_columns(list(map(str, frame.columns)), frame.shape[1], options)
        _refuse_text(_without(frame.head(0), named))
        table = _open_pandas(frame, options)
    return as_expected(without_total_rows(_WHERE, table, options), options.expected)


def _open_pandas(frame: pd.DataFrame, options: TextOptions) -> FileArray:
    labels, totals, notes = _roles(frame.head(SAMPLE_ROWS), options)
    rows = row_index([frame.iloc[:, labels]]) if labels else frame.index
    numbers = _without(frame, labels + totals)
    return _labelled(frame_values(numbers), rows, numbers.columns, notes)


def frame_values(frame: pd.DataFrame) -> Any:
    """The numbers of a pandas frame as a NumPy or sparse array, with NaN for what is missing."""
    _refuse_text(frame)
    kinds = list(frame.dtypes)
    if kinds and all(isinstance(k, pd.SparseDtype) and k.fill_value == 0 for k in kinds):
        return frame.sparse.to_coo()
    plain = {getattr(kind, "numpy_dtype", getattr(kind, "subtype", kind)) for kind in kinds}
    dtype = np.result_type(*plain) if plain else np.dtype(float)
    if not all(isinstance(kind, np.dtype) for kind in kinds) and frame.isna().any(axis=None):
        return frame.to_numpy(np.result_type(dtype, np.float32), na_value=np.nan)
    return frame.to_numpy(dtype)


def _library(source: Any) -> str | None:
    """The package whose frame this is, told without importing it."""
    if hasattr(type(source), "npartitions") and hasattr(type(source), "to_frame"):
        return "dask"  # A Series, which would pass for an array of unknown length.
    kinds = [kind for kind in type(source).__mro__ if kind.__name__ in ("DataFrame", "LazyFrame")]
    return kinds[-1].__module__.partition(".")[0] if kinds else None


def _text_columns(frame: pd.DataFrame) -> list[int]:
    return [j for j, kind in enumerate(frame.dtypes) if kind.kind not in "biufc"]


def _roles(head: pd.DataFrame, options: TextOptions) -> Roles:
    text = _text_columns(head)
    sample = head.iloc[:, sampled(head.columns, text)]
    return typed_roles(_WHERE, head.columns, sample, text, options)


def _without(frame: pd.DataFrame, positions: list[int]) -> pd.DataFrame:
    return frame.iloc[:, np.delete(np.arange(frame.shape[1]), positions)] if positions else frame


def _refuse_text(frame: pd.DataFrame) -> None:
    if wrong := frame.columns[_text_columns(frame)].tolist():
        more = f" and {len(wrong) - 5} more" if len(wrong) > 5 else ""
        raise InputTypeError(
            f"The DataFrame's columns {wrong[:5]}{more} are not numeric. Drop them, make them row "
            "labels with set_index, or, if they hold numbers, call astype(float)."
        )


def _labelled(data: Any, rows: pd.Index | None, columns: pd.Index, notes: list[str]) -> FileArray:
    if rows is not None and rows.name == columns.name == "index":
        # A placeholder, as AnnData leaves on both sides: "row" and "column" say more.
        rows = rows.rename(None)
        columns = columns.rename(None)
    return FileArray(data, row_labels=rows, column_labels=columns, notes=tuple(notes))


def _from_polars(frame: Any) -> pd.DataFrame:
    """Column by column, as `to_pandas` needs pyarrow."""
    columns = {}
    for series in frame.lazy().collect().iter_columns():
        if hasattr(series.dtype, "ext_storage"):
            series = series.ext.storage()
        if series.dtype.is_nested():
            raise InputTypeError(
                f"The DataFrame's column {series.name!r} is of type {series.dtype}. Drop it, or "
                "unnest it to one number a cell."
            )
        boxed = series.dtype.is_decimal() or str(series.dtype) in _AS_FLOATS
        columns[series.name] = (series.cast(float) if boxed else series).to_numpy()
    return pd.DataFrame(columns, copy=False)


def _open_dask(frame: Any, options: TextOptions) -> FileArray:
    """One pass over the partitions finds their lengths and labels."""
    parts = frame.to_delayed()
    sample = next((head for part in parts if len(head := part.head(SAMPLE_ROWS).compute())), None)
    if sample is None:
        raise InputError("The DataFrame has no rows.")
    parts = [dask.delayed(_in_order)(part, sample.columns) for part in parts]
    labels, totals, notes = _roles(sample, options)
    numbers = _without(sample, labels + totals)
    # Integers in one partition may be floats with gaps in the next.
    dtype = frame_values(numbers).dtype
    dtype = dtype if dtype.kind in "fc" else np.dtype(np.float64)
    found = dask.compute(*(dask.delayed(_label_part)(part, labels) for part in parts))
    pieces = [
        da.from_delayed(
            dask.delayed(_numbers_part)(part, labels, totals, _digest(seen), dtype),
            (len(seen), numbers.shape[1]),
            dtype,
        )
        for part, seen in zip(parts, found, strict=True)
        if len(seen)
    ]
    return _labelled(da.concatenate(pieces), row_index(found), numbers.columns, notes)


def _in_order(part: pd.DataFrame, columns: pd.Index) -> pd.DataFrame:
    """A partition with its columns in this order. Files read together may each have their own."""
    if part.columns.equals(columns):
        return part
    if not len(part):
        return pd.DataFrame(index=part.index, columns=columns)
    if len(odd := columns.symmetric_difference(part.columns, sort=False)):
        raise InputError(
            f"Only some partitions of the Dask DataFrame have the column {odd[0]!r}. Give all "
            "its files the same columns, or select those that they share."
        )
    if not (columns.is_unique and part.columns.is_unique):
        raise InputError(
            "The partitions of the Dask DataFrame order their columns differently, and names "
            "repeat, so they cannot be matched. Give each column a name of its own."
        )
    return part[columns]


def _label_part(part: pd.DataFrame, labels: list[int]) -> pd.DataFrame:
    return part.iloc[:, labels].copy()


def _digest(labels: pd.DataFrame) -> str:
    hashes = pd.util.hash_pandas_object(labels).to_numpy()
    return hashlib.sha1(hashes.tobytes(), usedforsecurity=False).hexdigest()


def _numbers_part(
    part: pd.DataFrame, labels: list[int], totals: list[int], digest: str, dtype: np.dtype
) -> Any:
    if _digest(part.iloc[:, labels]) != digest:
        raise InputError(
            "The Dask DataFrame gives other rows, or another order, each time it is computed, as "
            "after a shuffle. Call persist() on it first, or save it as Parquet."
        )
    values = frame_values(_without(part, labels + totals))
    return np.asarray(values.toarray() if hasattr(values, "toarray") else values, dtype)


def sampled(columns: pd.Index, text: Collection[int]) -> list[int]:
    """Positions of the columns whose first rows `typed_roles` needs: all, to check a total."""
    names = list(map(str, columns))
    if any(map(is_summary, names)):
        return list(range(len(names)))
    return sorted({*watched(len(names), names), *text})


def typed_roles(
    where: str,
    columns: pd.Index,
    sample: pd.DataFrame,
    text: Collection[int],
    options: TextOptions,
    keys: Collection[int] = (),
) -> Roles:
    """`column_roles`, from the first rows of the `sampled` columns."""
    names = list(map(str, columns))
    width = len(columns)
    places = {j: i for i, j in enumerate(sampled(columns, text))}

    def column(j: int) -> np.ndarray:
        cells = sample.iloc[:, places[j]]
        return _floats(cells.abs() if cells.dtype.kind == "c" else cells)

    has_index = sample.index.dtype.kind != "i" or sample.index.name not in _NO_NAME
    roles = column_roles(where, names, width, column, text, options, has_index, keys)
    cure = labels_option(names, roles.labels)
    for j in set(text) - {0, *keys, *named_columns(names, width, options)}:
        _refuse_numbers_as_text(sample.iloc[:, places[j]], where, cure)
    if roles.labels and len(roles.labels) == width:
        raise InputTypeError(
            f"{where} has no column of numbers, only {listed(names, roles.labels)}. If they hold "
            "numbers, convert them to a numeric type."
        )
    if roles.labels:
        roles.notes.insert(0, f"Row labels were taken from {listed(names, roles.labels)}.")
    return roles


def without_total_rows(where: str, table: FileArray, options: TextOptions) -> FileArray:
    rows = table.row_labels
    if rows is None:
        return table
    data = table.data.tocsr() if hasattr(table.data, "tocsr") else table.data
    levels = [rows.get_level_values(i) for i in range(rows.nlevels)]
    kept, notes = total_rows(where, levels, data, options)
    if kept.all():
        return table
    rows = rows[kept]
    # The word "Total" had made objects of the dates or numbers above it.
    rows = rows.remove_unused_levels() if rows.nlevels > 1 else rows.infer_objects()
    return replace(table, data=data[kept], row_labels=rows, notes=(*table.notes, *notes))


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
