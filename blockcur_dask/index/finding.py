"""Where a matrix's index lies, and whether it still matches the matrix."""

import math
from typing import Any

import numpy as np

from blockcur_dask.errors import InputError, NotFoundError, StorageError
from blockcur_dask.formats.commit import find_committed
from blockcur_dask.formats.records import (
    EXTRAS,
    our_record,
)
from blockcur_dask.index.row_index import RowIndex, index_name, stale_error
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.sources.zarr_groups import store_root
from blockcur_dask.store.place import Place
from blockcur_dask.store.stored_array import attributes, missing_chunk

CHECKED_CHUNKS = 2048


SUFFIX = ".blockcur-index"


def default_place(matrix: Matrix) -> Place | None:
    """Inside a store of ours, else beside the store or file: `data.zarr.blockcur-index`."""
    origin = matrix.origin
    if origin is None:
        return None
    if matrix.stored is not None and matrix.stored.complete:
        return origin.child(f"{EXTRAS}/{index_name(matrix.axis)}")
    root, path = store_root(origin) if matrix.stored is not None else (origin, [])
    if root.zipped and root.prefix:
        root, path = Place(root.base), [root.prefix, *path]
    if matrix.stored is None and matrix.variable is not None:
        path = [str(matrix.variable).replace("/", "_").replace("..", "_")]
    if (above := root.split()) is None:
        return None
    return above[0].child("/".join([above[1] + SUFFIX, *path, index_name(matrix.axis)]))


def describe(matrix: Matrix) -> dict[str, Any]:
    """What an index records of its matrix, besides the sizes of its chunks."""
    return {
        "shape": list(matrix.shape),
        "dtype": matrix.dtype.name,
        "axis": matrix.axis,
        "row_dims": list(matrix.rows.dims) if matrix.chunked else None,
        "chunks": None if matrix.stored is None else list(matrix.stored.files),
        "by_tile": matrix.columns.order is not None,
    }


def stored_sizes(matrix: Matrix) -> list[int] | None:
    """Sizes of evenly spread chunks, or of the file: content changes them, copying does not."""
    if matrix.stored is None:
        path = getattr(matrix.origin, "folder", None)
        return [path.stat().st_size] if path is not None and path.is_file() else None
    count = math.prod(matrix.stored.grid)
    if matrix.stored.place.remote and count > 4 * CHECKED_CHUNKS:
        return None  # The listing would take longer than the run.
    stats = matrix.stored.place.stats(matrix.stored.keys(checked_chunks(count)))
    return None if stats is None else [size for size, _ in stats]


def checked_chunks(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, CHECKED_CHUNKS)).astype(np.int64))


def find_index(matrix: Matrix, index: Any, storage_options: Any = None) -> RowIndex | None:
    """`index` is None to use one if there is one, True to insist, False for none, or its place."""
    if index is False:
        return None
    given = index is not None and index is not True
    place = Place.of(index, storage_options) if given else default_place(matrix)
    try:
        found = None if place is None else find_committed(place)
    except StorageError as error:
        # Leave to read a bucket often stops at the array's own keys.
        if index is None and any(word in str(error) for word in ("PermissionError", " 403")):
            return None
        raise
    if found is None:
        if index is None:
            return None
        where = f"for {matrix.name}" if place is None else f"at {place}"
        raise NotFoundError(f"There is no index {where}. Make one with bc.build_index.")
    place, documents = found
    record = our_record(attributes(documents, place), "index", place)
    then, now = record["matrix"], describe(matrix)
    if index is None and _same_array_otherwise_flattened(then, now):
        return None
    for key, value in now.items():
        if then[key] != value and None not in (then[key], value):
            raise stale_error(place, matrix, f"{key} was {then[key]} and is now {value}")
    if (then["chunks"] is None) == (matrix.stored is None):
        _compare_sizes(place, matrix, record["stored_sizes"])
    return RowIndex.opened(place, record, matrix)


def _same_array_otherwise_flattened(then: dict[str, Any], now: dict[str, Any]) -> bool:
    return any(then[key] != now[key] for key in ("row_dims", "by_tile"))


def _compare_sizes(place: Place, matrix: Matrix, then: list[int] | None) -> None:
    now = None if then is None else stored_sizes(matrix)
    if then is None or now is None or then == now:
        return
    if matrix.stored is None:
        raise stale_error(place, matrix, "the file has changed size")
    first = int(np.argmax(np.array(then) != np.array(now)))
    key = matrix.stored.keys(checked_chunks(math.prod(matrix.stored.grid))[[first]])[0]
    if matrix.stored.complete and now[first] < 0:
        raise missing_chunk(key, matrix.stored.place)
    if matrix.stored.complete:
        raise InputError(
            f"Chunk {key} of {matrix.name} is truncated, or was rewritten since the index was "
            "built. Restore it; or, if the change was meant, rebuild the index with "
            "bc.build_index(..., overwrite=True) (`blockcur index --overwrite`)."
        )
    raise stale_error(place, matrix, f"chunk {key} was rewritten, truncated or removed")
