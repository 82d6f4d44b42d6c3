"""Dask arrays that read a file piece by piece. A piece is what one task reads, about 32 MiB."""

import math
import os
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

import dask.array as da
import numpy as np
import scipy.sparse

from blockcur_dask.errors import StorageError
from blockcur_dask.readers.files.limits import check_sparse_shape
from blockcur_dask.sizes import SIZES, bytes_of_tiles, per_tile


class Sliceable(Protocol):
    """An array in storage that pickles small and gives NumPy arrays when sliced."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, key: Any) -> Any: ...


@dataclass(frozen=True)
class Stamp:
    """A file as it was when opened, so that later reads never mix two versions of it."""

    path: str
    size: int
    modified: int

    @classmethod
    def of(cls, path: str) -> "Stamp":
        status = os.stat(path)
        return cls(path, status.st_size, status.st_mtime_ns)

    def check(self) -> None:
        if Stamp.of(self.path) != self:
            raise StorageError(f"{self.path} has changed since it was opened. Open it again.")


def is_large(nbytes: int) -> bool:
    """Whether an array of this size is streamed from its file, and not read at once."""
    return nbytes > SIZES.large_file_bytes


def piece_shape(
    shape: Sequence[int], itemsize: int, stored: Sequence[int] | None = None
) -> tuple[int, ...]:
    """The shape that one task reads: whole `stored` chunks, merged from the last axis back."""
    piece = [max(1, min(pair)) for pair in zip(shape, stored or [1] * len(shape), strict=True)]
    for axis in reversed(range(len(shape))):
        merged = piece[axis] * per_tile(math.prod(piece), itemsize)
        piece[axis] = max(1, min(shape[axis], merged))
    return tuple(piece)


def runs(sizes: np.ndarray) -> list[tuple[int, int]]:
    """Split consecutive things with these sizes in bytes into runs that each fill a piece."""
    ends = np.concatenate([[0], np.cumsum(sizes)])
    bounds = [0]
    while bounds[-1] < len(sizes):
        stop = int(np.searchsorted(ends, ends[bounds[-1]] + bytes_of_tiles(), side="right")) - 1
        bounds.append(max(stop, bounds[-1] + 1))
    return list(pairwise(bounds))


def dense_pieces(array: Sliceable, piece: Sequence[int]) -> da.Array:
    """A Dask array over `array`, in chunks of shape `piece`."""
    meta = np.empty((0,) * len(array.shape), array.dtype)
    return da.from_array(array, chunks=tuple(piece), name=_fresh_name(), fancy=False, meta=meta)


def grid_of_pieces(
    readers: Sequence[Sequence[Callable[[], Any]]], chunks: Sequence[Sequence[int]], meta: Any
) -> da.Array:
    """A 2-D Dask array whose chunk (i, j) is what `readers[i][j]` returns."""
    name = _fresh_name()
    graph = {(name, i, j): (read,) for i, row in enumerate(readers) for j, read in enumerate(row)}
    return da.Array(graph, name, tuple(map(tuple, chunks)), meta=meta)


def compressed_matrix(
    where: str,
    data: Sliceable,
    indices: Sliceable,
    pointers: Sliceable,
    shape: Sequence[int],
    by_rows: bool,
    kept: np.ndarray | None = None,
) -> scipy.sparse.csr_array | da.Array:
    """A stored CSR (`by_rows`) or CSC matrix: whole if it is small, or else in sparse chunks.

    `kept` picks some columns of a CSR matrix, and `where` names the file in messages.
    """
    major, minor = map(int, shape if by_rows else shape[::-1])
    check_sparse_shape(where, shape, data.shape[0])
    indptr = pointers[:].astype(np.int64) if pointers.shape == (major + 1,) else np.array([-1])
    entries = min(data.shape[0], indices.shape[0])
    if indptr[0] != 0 or indptr[-1] > entries or np.any(np.diff(indptr) < 0):
        raise ValueError("the index pointers of the sparse matrix do not fit its shape")
    sizes = np.diff(indptr) * (data.dtype.itemsize + indices.dtype.itemsize)
    read = partial(_read_compressed, data, indices, minor, by_rows, kept)
    if not is_large(int(sizes.sum())):
        return read(indptr)
    bounds = runs(sizes)
    readers = [partial(read, indptr[start : stop + 1]) for start, stop in bounds]
    lengths = [stop - start for start, stop in bounds]
    meta = scipy.sparse.csr_array((0, 0), dtype=_sparse_dtype(data.dtype))
    if by_rows:
        width = minor if kept is None else len(kept)
        return grid_of_pieces([[reader] for reader in readers], (lengths, [width]), meta)
    return grid_of_pieces([readers], ([minor], lengths), meta)


def _read_compressed(
    data: Sliceable,
    indices: Sliceable,
    minor: int,
    by_rows: bool,
    kept: np.ndarray | None,
    indptr: np.ndarray,
) -> scipy.sparse.csr_array:
    span = slice(int(indptr[0]), int(indptr[-1]))
    index = np.int32 if max(minor, span.stop - span.start) < 2**31 else np.int64
    parts = (
        np.asarray(data[span], _sparse_dtype(data.dtype)),
        np.asarray(indices[span], index),
        (indptr - indptr[0]).astype(index),
    )
    piece = scipy.sparse.csr_array(parts, shape=(len(indptr) - 1, minor))
    # SciPy's kernels trust the indices, and would crash the process on damaged ones.
    piece.check_format(full_check=True)
    piece = piece if kept is None else piece[:, kept]
    return piece if by_rows else piece.T.tocsr()


def _sparse_dtype(dtype: np.dtype) -> np.dtype:
    native = dtype.newbyteorder("=")
    return np.dtype(np.float32) if native == np.float16 else native


def _fresh_name() -> str:
    # A name made from the path would bring back cached chunks of a file since overwritten.
    return f"read-file-{uuid.uuid4().hex}"
