"""Reading a matrix from a Zarr array, chunk by chunk."""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from blockcur_dask.maths.arrays import Values, assemble, take
from blockcur_dask.matrix.axes import Axis, Hit, length, regular_edges
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.interfaces import Selection
from blockcur_dask.matrix.piece import Piece, ReadStats, Request
from blockcur_dask.matrix.reading import Flattening, working_dtype
from blockcur_dask.storage.buffers import reusing_buffers
from blockcur_dask.storage.stored_array import StoredArray

_SPARE_BUFFERS = 4
"""Enough for a batch of stored bytes and a decoded chunk."""


@dataclass(frozen=True, eq=False)
class StoredReader:
    """Reads each Zarr chunk that holds wanted entries, once. `finish` unpacks or sparsifies."""

    array: StoredArray
    rows: Axis
    columns: Axis
    dtype: np.dtype
    finish: Callable[[np.ndarray], Values] | None = None

    def request(self, rows: Selection, columns: Selection) -> Request:
        call = partial(
            _read_stored,
            self.array,
            Flattening(self.rows.dims, self.columns.dims),
            (self.rows.locate(rows), self.columns.locate(columns)),
            (length(rows), length(columns)),
            self.dtype,
            self.finish,
        )
        return Request(call, self.array.place.portable)


def _read_stored(
    array: StoredArray,
    flatten: Flattening,
    hits: tuple[list[Hit], list[Hit]],
    shape: tuple[int, int],
    dtype: np.dtype,
    finish: Callable[[np.ndarray], Values] | None,
) -> Piece:
    stats = ReadStats()
    wanted = {flatten.coords(*pair): pair for pair in itertools.product(*hits)}

    def parts() -> Any:
        for coords, chunk in array.read(list(wanted), stats):
            row, column = wanted[coords]
            stats.decoded_bytes += chunk.size * dtype.itemsize
            part = take(flatten(chunk), row.inside, column.inside)
            if len(wanted) == 1 and part.size < math.prod(array.chunks):
                part = part.copy()  # A view would keep the whole chunk alive.
            yield row.where, column.where, finish(part) if finish else part

    # A cluster's workers keep no buffers between tasks, so one that reads many chunks has its own.
    with reusing_buffers(_SPARE_BUFFERS) if len(wanted) > 1 else contextlib.nullcontext():
        return Piece(assemble(parts(), shape, dtype), stats)


def stored_matrix(array: StoredArray, finish: Any = None) -> Matrix:
    """A 2-D array that we wrote, just as it is stored."""
    rows, columns = (
        Axis((dim,), (regular_edges(array.shape[dim], array.chunks[dim]),)) for dim in (0, 1)
    )
    dtype = working_dtype(array.dtype)
    reader = StoredReader(array, rows, columns, dtype, finish)
    return Matrix(reader, rows, columns, dtype, columns.edges, stored=array)
