"""pandas, Dask and Polars frames."""

import hashlib
from collections.abc import Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd

from blockcur_dask.errors import InputError, InputTypeError
from blockcur_dask.readers.delimited.identifiers import named_columns
from blockcur_dask.readers.delimited.options import TextOptions
from blockcur_dask.readers.file_array import FileArray
from blockcur_dask.readers.tables.columns import (
    LABEL_OPTIONS,
    SAMPLE_ROWS,
    choose_labels,
    row_index,
    sampled,
)

_AS_FLOATS = ("Boolean", "Null", "Int128", "UInt128")
"""Polars types that NumPy lacks, or holds as objects if they have nulls."""


def is_frame(source: Any) -> bool:
    return _library(source) in ("pandas", "dask", "polars")


def open_frame(frame: Any, read_options: Mapping[str, Any] | None = None) -> FileArray:
    """The numbers and labels of anything that `is_frame`. A Dask frame stays lazy."""
    options = TextOptions.from_mapping(read_options or {})
    options.refuse_all_but(LABEL_OPTIONS, "a DataFrame")
    if _library(frame) == "dask":
        return _open_dask(frame.to_frame() if frame.ndim == 1 else frame, options)
    if _library(frame) == "polars":
        frame = _from_polars(frame)
    else:
        # pandas has an index for labels, so text elsewhere is more likely a slip.
        named = named_columns(list(map(str, frame.columns)), frame.shape[1], options)
        _refuse_text(_without(frame.head(0), named))
    labels, notes = _choose_labels(frame.head(SAMPLE_ROWS), options)
    rows = row_index([frame.iloc[:, labels]]) if labels else frame.index
    numbers = _without(frame, labels)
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


def _choose_labels(head: pd.DataFrame, options: TextOptions) -> tuple[list[int], list[str]]:
    text = _text_columns(head)
    return choose_labels(head.columns, head.iloc[:, sampled(head.shape[1], text)], text, options)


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
    labels, notes = _choose_labels(sample, options)
    numbers = _without(sample, labels)
    # Integers in one partition may be floats with gaps in the next.
    dtype = frame_values(numbers).dtype
    dtype = dtype if dtype.kind in "fc" else np.dtype(np.float64)
    found = dask.compute(*(dask.delayed(_label_part)(part, labels) for part in parts))
    pieces = [
        da.from_delayed(
            dask.delayed(_numbers_part)(part, labels, _digest(seen), dtype),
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


def _numbers_part(part: pd.DataFrame, labels: list[int], digest: str, dtype: np.dtype) -> Any:
    if _digest(part.iloc[:, labels]) != digest:
        raise InputError(
            "The Dask DataFrame gives other rows, or another order, each time it is computed, as "
            "after a shuffle. Call persist() on it first, or save it as Parquet."
        )
    values = frame_values(_without(part, labels))
    return np.asarray(values.toarray() if hasattr(values, "toarray") else values, dtype)
