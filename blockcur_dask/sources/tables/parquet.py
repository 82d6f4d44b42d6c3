"""Parquet tables: numeric columns are the matrix, and the index or a text column its labels."""

from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from blockcur_dask.errors import InputError, require
from blockcur_dask.matrix.file_array import FileArray
from blockcur_dask.sources.files.failures import reading
from blockcur_dask.sources.files.streaming import Stamp, grid_of_pieces, is_large, per_piece, runs


def open_parquet(path: str) -> FileArray:
    with _parquet().ParquetFile(path) as file:
        schema = file.schema_arrow
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        fields = [field for field in schema if field.name not in index]
        numeric = [_numpy_dtype(field.type) is not None for field in fields]
        names = [field.name for field, keep in zip(fields, numeric, strict=True) if keep]
        others = [field for field, keep in zip(fields, numeric, strict=True) if not keep]
        _check_columns(path, schema, names, others)
        dtype = _common_dtype(file, names)
        row_labels, notes = _row_labels(file, index, [field.name for field in others])
        # pandas restores column names that were not strings.
        column_labels = schema.empty_table().to_pandas().columns[numeric]
        heights = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
    if not sum(heights):
        raise InputError(f"{path} has column names but no rows. Export it again.")
    if is_large(sum(heights) * len(names) * dtype.itemsize):
        data: Any = _pieces(Stamp.of(path), heights, names, dtype)
    else:
        data = _read(Stamp.of(path), range(len(heights)), names, dtype)
    return FileArray(data, row_labels=row_labels, column_labels=column_labels, notes=notes)


def _parquet() -> ModuleType:
    return require("pyarrow.parquet", "parquet", "Reading Parquet")


def _types() -> ModuleType:
    return require("pyarrow.types", "parquet", "Reading Parquet")


def _numpy_dtype(kind: Any) -> np.dtype | None:
    types = _types()
    if types.is_decimal(kind) or types.is_null(kind):
        return np.dtype(np.float64)
    if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        return np.dtype(kind.to_pandas_dtype())
    return None


def _check_columns(path: str, schema: Any, names: list[str], others: list[Any]) -> None:
    if len(set(schema.names)) < len(schema.names):
        raise InputError(f"{path} has several columns of one name. Rename them.")
    if not names or len(others) > 1 or any(_types().is_nested(field.type) for field in others):
        listed = ", ".join(f"{field.name} ({field.type})" for field in others[:10]) or "none"
        raise InputError(
            f"{path} needs one number a cell and at most one column of labels, but it has "
            f"{len(names)} numeric columns and these others: {listed}. Read it with "
            "pandas.read_parquet, keep the numeric columns and pass the DataFrame."
        )


def _common_dtype(file: Any, names: list[str]) -> np.dtype:
    schema = file.schema_arrow
    kinds = {schema.field(name).type for name in names}
    dtype = np.result_type(*map(_numpy_dtype, kinds))
    return np.dtype(np.float64) if dtype.kind != "f" and _has_nulls(file, set(names)) else dtype


def _has_nulls(file: Any, names: set[str]) -> bool:
    for group in range(file.num_row_groups):
        metadata = file.metadata.row_group(group)
        for column in map(metadata.column, range(metadata.num_columns)):
            if column.path_in_schema not in names:
                continue
            if column.is_stats_set and column.statistics.has_null_count:
                nulls = column.statistics.null_count
            else:
                nulls = file.read_row_group(group, [column.path_in_schema]).column(0).null_count
            if nulls:
                return True
    return False


def _row_labels(
    file: Any, index: list[Any], text: list[str]
) -> tuple[pd.Index | None, tuple[str, ...]]:
    frame = file.read(text, use_pandas_metadata=True).to_pandas()
    if text:
        named_index = any(name is not None for name in frame.index.names)
        labels = frame.set_index(frame.columns[0], append=named_index).index
        return labels, (f"Column {text[0]!r} was taken as the row labels.",)
    labels = frame.index
    if index and isinstance(index[0], dict):
        # A RangeIndex is stored as its bounds alone.
        bounds = index[0]
        labels = pd.RangeIndex(bounds["start"], bounds["stop"], bounds["step"], name=bounds["name"])
    trivial = labels.name is None and labels.equals(pd.RangeIndex(len(labels)))
    if not index or trivial or len(labels) != file.metadata.num_rows:
        return None, ()
    return labels, ("The pandas index was taken as the row labels.",)


def _pieces(file: Stamp, heights: list[int], names: list[str], dtype: np.dtype) -> da.Array:
    """Runs of row groups, split by column where one group alone is larger than a piece."""
    groups = runs(np.array(heights) * len(names) * dtype.itemsize)
    rows = [sum(heights[start:stop]) for start, stop in groups]
    width = per_piece(max(rows) * dtype.itemsize)
    columns = [names[start : start + width] for start in range(0, len(names), width)]
    readers = [[partial(_read, file, range(*run), c, dtype) for c in columns] for run in groups]
    return grid_of_pieces(readers, (rows, [len(c) for c in columns]), np.empty((0, 0), dtype))


def _read(file: Stamp, groups: Sequence[int], names: list[str], dtype: np.dtype) -> np.ndarray:
    with reading(file.path, "Parquet"):
        file.check()
        with _parquet().ParquetFile(file.path) as parquet:
            table = parquet.read_row_groups(groups, names)
        values = np.empty((table.num_rows, len(names)), dtype, order="F")
        for position, name in enumerate(names):
            values[:, position] = table.column(name).to_numpy()
    return values
