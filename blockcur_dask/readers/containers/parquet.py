"""Parquet tables, in one file or many: numeric columns are the matrix, and the rest its labels."""

import glob
import json
import os
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from blockcur_dask.errors import InputError
from blockcur_dask.readers.containers.frames import (
    LABEL_OPTIONS,
    row_index,
    sampled,
    typed_roles,
    without_total_rows,
)
from blockcur_dask.readers.delimited.labels import SAMPLE_ROWS, to_index
from blockcur_dask.readers.delimited.options import TextOptions
from blockcur_dask.readers.files import Stamp, grid_of_pieces, is_large, reading, runs
from blockcur_dask.readers.source_array import FileArray
from blockcur_dask.sizes import per_tile

Group = tuple[Stamp, int]
"""A row group: its file, and its number there."""
_ICEBERG_METADATA = re.compile(r"(v\d+|\d+-.+?)(\.gz)?\.metadata\.json(\.gz)?")
_DELTA = ("a Delta", "deltalake")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
"""The name of a Delta checkpoint, with its version and, if it has several, its count of parts."""


def parquet_parts(folder: Path) -> list[Path]:
    """Every live Parquet file under a folder, with part 2 before part 10.

    Names that start with a dot or an underscore are the writer's own records, and not data.
    """
    parts: list[Path] = []
    for parent, folders, files in os.walk(folder, onerror=_unlisted, followlinks=True):
        folders[:] = [name for name in folders if name[0] not in "._" or "=" in name]
        paths = (Path(parent, name) for name in files if name[0] not in "._")
        parts += filter(is_parquet, paths)
    parts = live_files(parts)
    return sorted(parts, key=lambda p: re.sub(r"\d+", lambda n: n[0].zfill(20), p.as_posix()))


def open_parquet(path: str, options: TextOptions) -> FileArray:
    """The table in one file."""
    return open_parquet_files([path], options)


def open_parquet_files(paths: Sequence[str], options: TextOptions) -> FileArray:
    """One table from files with the same columns, whose rows follow each other."""
    options.refuse_all_but(LABEL_OPTIONS, "Parquet")
    root = os.path.commonpath(paths)
    types: dict[str, set[Any]] = {}
    heights: dict[Group, int] = {}
    for path in paths:
        with reading(path, "Parquet"), pq.ParquetFile(path) as file:
            _add_types(types, file.schema_arrow, path, paths[0])
            for i in range(file.num_row_groups):
                if height := file.metadata.row_group(i).num_rows:
                    heights[Stamp.of(path), i] = height
    if not heights or not types:
        raise InputError(f"{root} has no rows or no columns. Export it again.")
    with reading(paths[0], "Parquet"):
        # pandas restores column names that were not strings.
        columns = pq.read_schema(paths[0]).empty_table().to_pandas().columns
    paths = list(dict.fromkeys(stamp.path for stamp, _ in heights))
    stored = list(types)
    if options.is_side_table:
        parts = [_label_part(path, root, stored, stored) for path in paths]
        index = row_index([part.iloc[:, :0] for part in parts])
        frame = pd.concat(parts, ignore_index=True)
        if index is not None:
            names = [name or "" for name in index.names]
            frame = frame.set_axis(index).reset_index(names=names, allow_duplicates=True)
        return FileArray(frame)
    dtypes = [_common_dtype(kinds) for kinds in types.values()]
    text = [j for j, dtype in enumerate(dtypes) if dtype is None]
    sample = _sample(paths[0], [stored[j] for j in sampled(columns, text)])
    stored_keys = _stored_keys(paths[0], stored)
    labels, totals, notes = typed_roles(root, columns, sample, text, options, stored_keys)
    label_names = [stored[j] for j in labels]
    numbers = np.delete(np.arange(len(types)), labels + totals)
    names = [stored[j] for j in numbers]
    dtype = np.result_type(*{dtypes[j] for j in numbers})
    if dtype.kind != "f" and any(_has_nulls(path, set(names)) for path in paths):
        dtype = np.dtype(np.float64)
    label_parts = [_label_part(path, root, label_names, stored) for path in paths]
    rows = row_index(label_parts)
    if keys := list(label_parts[0].columns[len(labels) :]):
        notes.append(f"The folder names give the row labels {', '.join(map(repr, keys))}.")
    elif rows is not None and not labels:
        notes.append("The pandas index was taken as the row labels.")
    if len(paths) > 1:
        first = os.path.relpath(paths[0], root)
        last = os.path.relpath(paths[-1], root)
        notes.append(f"The rows of {len(paths)} files were joined, from {first} to {last}.")
    data = _values(heights, names, dtype)
    table = FileArray(data, row_labels=rows, column_labels=columns[numbers], notes=tuple(notes))
    return without_total_rows(root, table, options)


def _unlisted(error: OSError) -> None:
    with reading(error.filename, "a folder"):
        raise error


def is_parquet(path: Path) -> bool:
    """By its name, so that a damaged part is reported; by its bytes, as Hive gives no suffix."""
    if path.suffix.lower() in (".parquet", ".parq", ".pq") or not path.is_file():
        return path.suffix.lower() in (".parquet", ".parq", ".pq")
    with reading(str(path), "a data file"), path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _add_types(types: dict[str, set[Any]], schema: Any, path: str, first: str) -> None:
    """Add to `types` the Arrow type that each column, other than the index, has in this file."""
    if len(set(schema.names)) < len(schema.names):
        raise InputError(f"{path} has several columns of one name. Rename them.")
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    fields = {field.name: field.type for field in schema if field.name not in index}
    if types and (odd := sorted(fields.keys() ^ types.keys())):
        raise InputError(
            f"{first} and {path} are not parts of one table: only one has the column {odd[0]!r}. "
            "Name one file, or keep each table in a folder of its own."
        )
    for name, declared in fields.items():
        kind = getattr(declared, "storage_type", declared)  # That of an extension type.
        if pa.types.is_nested(kind):
            raise InputError(
                f"{path} needs one number a cell, but column {name!r} is {kind}. Read it with "
                "pandas.read_parquet, keep the numeric columns and pass the DataFrame."
            )
        kinds = types.setdefault(name, set())
        kinds.add(kind)
        if len({_numpy_dtype(k) is None for k in kinds if not pa.types.is_null(k)}) > 1:
            raise InputError(
                f"Column {name!r} is {kind} in {path}, and holds numbers in only some of the "
                "files. Write them all with one schema."
            )


def _numpy_dtype(kind: Any) -> np.dtype | None:
    types = pa.types
    if types.is_decimal(kind) or types.is_null(kind):
        return np.dtype(np.float64)
    if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        return np.dtype(kind.to_pandas_dtype())
    return None


def _common_dtype(kinds: set[Any]) -> np.dtype | None:
    dtypes = [dtype for kind in kinds if (dtype := _numpy_dtype(kind)) is not None]
    return np.result_type(*dtypes) if len(dtypes) == len(kinds) else None


def _sample(path: str, names: list[str]) -> pd.DataFrame:
    """The first rows of these columns, read a page at a time, as a row group may be huge."""
    opened = partial(pq.ParquetFile, path, buffer_size=2**16, pre_buffer=False)
    with reading(path, "Parquet"), opened() as file:
        batches = file.iter_batches(SAMPLE_ROWS, columns=names, use_pandas_metadata=True)
        return next(batch for batch in batches if len(batch)).to_pandas()


def _has_nulls(path: str, names: set[str]) -> bool:
    with pq.ParquetFile(path) as file:
        for group in range(file.num_row_groups):
            metadata = file.metadata.row_group(group)
            for column in map(metadata.column, range(metadata.num_columns)):
                if (name := column.path_in_schema) not in names:
                    continue
                if column.is_stats_set and column.statistics.has_null_count:
                    nulls = column.statistics.null_count
                else:
                    nulls = file.read_row_group(group, [name]).column(0).null_count
                if nulls:
                    return True
    return False


def _label_part(path: str, root: str, labels: list[str], stored: list[str]) -> pd.DataFrame:
    """A file's index and label columns, and a column for each folder such as year=2024 above it."""
    with reading(path, "Parquet"), pq.ParquetFile(path) as file:
        frame = file.read(labels, use_pandas_metadata=True).to_pandas()
        height = file.metadata.num_rows
        index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    if not index or isinstance(index[0], dict):
        # A RangeIndex is stored as its bounds alone, which do not fit a partition of the frame.
        counted = pd.RangeIndex(height)
        if index:
            bounds = (index[0][key] for key in ("start", "stop", "step"))
            counted = pd.RangeIndex(*bounds, name=index[0]["name"])
        counted = counted if len(counted) == height else pd.RangeIndex(height)
        frame = frame.set_axis(counted) if labels else pd.DataFrame(index=counted)
    for key, value in _partition_keys(Path(path).relative_to(root)).items():
        if key not in stored and key not in frame.index.names:
            frame[key] = to_index([value])[0]
    return frame


def _partition_keys(path: Path) -> dict[str, str]:
    """The key and the value of each folder such as year=2024 in a file's path."""
    folders = (folder.partition("=") for folder in path.parts[:-1])
    return {unquote(key): unquote(value) for key, equals, value in folders if equals}


def _stored_keys(path: str, stored: list[str]) -> list[int]:
    """Positions of the partition keys that the file holds too, as Polars and DuckDB can write."""
    names = [key for key in _partition_keys(Path(path)) if key in stored]
    if not names:
        return []
    sample = _sample(path, names)
    # A column that varies within the file only shares its name with a folder.
    return [stored.index(name) for j, name in enumerate(names) if sample.iloc[:, j].nunique() < 2]


def _values(heights: dict[Group, int], names: list[str], dtype: np.dtype) -> Any:
    """The matrix. If large, runs of row groups, split by column where one exceeds a piece."""
    groups = list(heights)
    sizes = np.array(list(heights.values()))
    if not is_large(int(sizes.sum()) * len(names) * dtype.itemsize):
        return _read(groups, names, dtype)
    spans = [slice(*run) for run in runs(sizes * len(names) * dtype.itemsize)]
    rows = [int(sizes[span].sum()) for span in spans]
    width = per_tile(max(rows), dtype.itemsize)
    columns = [names[start : start + width] for start in range(0, len(names), width)]
    readers = [[partial(_read, groups[span], c, dtype) for c in columns] for span in spans]
    return grid_of_pieces(readers, (rows, [len(c) for c in columns]), np.empty((0, 0), dtype))


def _read(groups: Sequence[Group], names: list[str], dtype: np.dtype) -> np.ndarray:
    parts = []
    for file in dict.fromkeys(file for file, _ in groups):
        with reading(file.path, "Parquet"):
            file.check()
            with pq.ParquetFile(file.path) as parquet:
                table = parquet.read_row_groups([i for f, i in groups if f == file], names)
            parts.append(np.empty((table.num_rows, len(names)), dtype, order="F"))
            for position, name in enumerate(names):
                parts[-1][:, position] = table.column(name).to_numpy()
    return np.concatenate(parts) if len(parts) > 1 else parts[0]


# Table formats that keep the files of old versions beside those of the current one


def live_files(paths: Sequence[Path]) -> list[Path]:
    """These Parquet files, without those that a table around them no longer holds.

    A Delta table's log tells which they are. A table of any other such format is refused.
    """
    folders = {folder: folder.resolve() for folder in {path.parent for path in paths}}
    resolved = {path: folders[path.parent] / path.name for path in paths}
    enclosing = {parent for folder in folders.values() for parent in (folder, *folder.parents)}
    dead: set[Path] = set()
    for root in sorted(enclosing):
        if (kind := _table_format(root)) == _DELTA:
            dead |= _dead_files(root, {f for f in resolved.values() if f.is_relative_to(root)})
        elif kind is not None:
            raise _refusal(root, kind, "its files include deleted and replaced rows")
    return [path for path in paths if resolved[path] not in dead]


def _refusal(root: Path, kind: tuple[str, str], cause: str) -> InputError:
    table, package = kind
    return InputError(
        f"{root} is {table} table, and {cause}. Read it with the {package} package and pass the "
        "DataFrame."
    )


def _table_format(folder: Path) -> tuple[str, str] | None:
    """The format of the table whose root this is, and the package that reads it."""
    if os.path.isdir(folder / "_delta_log"):
        return _DELTA
    if os.path.isdir(folder / ".hoodie"):
        return "a Hudi", "hudi"
    if any(map(_ICEBERG_METADATA.fullmatch, glob.iglob("*.json*", root_dir=folder / "metadata"))):
        return "an Iceberg", "pyiceberg"
    if os.path.isfile(folder / "schema" / "schema-0") and os.path.isdir(folder / "snapshot"):
        return "a Paimon", "pypaimon"
    if folder.name.endswith(".ducklake.files"):
        return "a DuckLake", "duckdb"
    return None


def _dead_files(root: Path, given: set[Path]) -> set[Path]:
    """Those of the `given` files that the latest version of a Delta table does not hold."""
    with reading(str(root / "_delta_log"), "the log of a Delta table"):
        live = _replayed(root)
    if absent := [file for file in live if not file.is_file()]:
        raise _refusal(root, _DELTA, f"its file {absent[0]} is not there")
    if any(live[file].get("deletionVector") for file in given & live.keys()):
        raise _refusal(root, _DELTA, "it marks rows as deleted within its files")
    dead = given - live.keys()
    # A pattern takes dead and live files alike. A list that prefers the dead is an older version.
    folders = {file.parent for file in dead}
    if dead == given or any(file.parent in folders for file in live.keys() - given):
        raise _refusal(root, _DELTA, "these files are not those of its latest version")
    return dead


def _replayed(root: Path) -> dict[Path, dict[str, Any]]:
    """The action that added each live file of a Delta table."""
    live: dict[Path, dict[str, Any]] = {}
    settings: dict[str, str] = {}
    for actions in _versions(root):
        # One version may remove a file and add it again, with other rows marked as deleted.
        for action in actions:
            if removed := action.get("remove"):
                live.pop(root / unquote(removed["path"]), None)
        for action in actions:
            if added := action.get("add"):
                live[root / unquote(added["path"])] = added
            if metadata := action.get("metaData"):
                settings = dict(metadata.get("configuration") or {})
    if settings.get("delta.columnMapping.mode", "none") != "none":
        raise _refusal(root, _DELTA, "only its log knows the names of its columns")
    return live


def _versions(root: Path) -> Iterator[list[dict[str, Any]]]:
    """The actions of the last whole checkpoint, if any, and then those of each later version."""
    log = root / "_delta_log"
    start, parts = _last_checkpoint(log)
    commits = [file for file in sorted(log.glob("[0-9]" * 20 + ".json")) if int(file.stem) > start]
    numbers = [int(file.stem) for file in commits]
    if not (parts or commits) or numbers != list(range(start + 1, start + 1 + len(numbers))):
        raise _refusal(root, _DELTA, "its log cannot be followed to its latest version")
    for part in parts:
        with pq.ParquetFile(part) as file:
            actions = file.read(["add", "metaData", "sidecar"]).to_pylist()
        if any(action.get("sidecar") for action in actions):
            raise _refusal(root, _DELTA, "its checkpoint has sidecar files")
        yield actions
    for commit in commits:
        yield [json.loads(line) for line in commit.read_bytes().splitlines() if line.strip()]


def _last_checkpoint(log: Path) -> tuple[int, list[Path]]:
    """The version and the files of the last checkpoint that has all its parts; else -1 and none."""
    found: dict[tuple[int, int], list[Path]] = {}
    for file in log.iterdir():
        if name := _CHECKPOINT.fullmatch(file.name):
            found.setdefault((int(name[1]), int(name[2] or 1)), []).append(file)
    whole = [(version, parts) for (version, count), parts in found.items() if len(parts) == count]
    return max(whole, default=(-1, []))
