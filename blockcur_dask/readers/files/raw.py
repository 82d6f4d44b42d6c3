"""Arrays that lie in a file as plain bytes, and the temporary files that some are copied to."""

import math
import os
import tempfile
import weakref
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from blockcur_dask.matrix.interfaces import Seekable, Selection
from blockcur_dask.readers.files.failures import reading, truncated
from blockcur_dask.readers.files.streaming import Stamp, dense_pieces, is_large, piece_shape
from blockcur_dask.sizes import per_tile


class Scratch:
    """A temporary file that is deleted with this object. Pickled copies only borrow it."""

    def __init__(self) -> None:
        handle, self.path = tempfile.mkstemp(prefix="blockcur-")
        os.close(handle)
        weakref.finalize(self, _remove, self.path, os.getpid())

    def __deepcopy__(self, memo: dict[int, Any]) -> "Scratch":
        return self


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:
        with suppress(OSError):
            os.remove(path)


@dataclass(frozen=True)
class RawArray:
    """A C-ordered array at an offset in a file. `scratch` keeps a temporary file alive."""

    file: Stamp
    offset: int
    shape: tuple[int, ...]
    stored_dtype: np.dtype
    scratch: Scratch | None = None

    def __post_init__(self) -> None:
        if self.file.size < self.offset + self.nbytes:
            raise truncated(self.file.path, self.file.size, self.offset + self.nbytes)

    @property
    def dtype(self) -> np.dtype:
        return self.stored_dtype.newbyteorder("=")

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.stored_dtype.itemsize

    def __getitem__(self, key: Any) -> np.ndarray:
        if not self.nbytes:
            return np.empty(self.shape, self.dtype)[key]
        return np.array(self.mapped()[key], self.dtype)

    def mapped(self) -> np.ndarray:
        """A fresh map of the array. The pages that it touches stay resident until it is dropped."""
        with reading(self.file.path, "an array"):
            self.file.check()
            return np.memmap(self.file.path, self.stored_dtype, "r", self.offset, self.shape)


class RawMatrix(Seekable):
    """A 2-D `RawArray`, or its transpose, read through one short-lived map per slab."""

    def __init__(self, array: RawArray, transposed: bool = False, width: int | None = None) -> None:
        """`width` leaves out the stored columns from that one on."""
        self._array = array
        self._transposed = transposed
        rows = array.shape[0]
        columns = array.shape[1] if width is None else width
        self.shape = (columns, rows) if transposed else (rows, columns)
        self.dtype = array.dtype

    def read(self, rows: Selection, columns: Selection) -> np.ndarray:
        if self._transposed:
            return self._read_stored(columns, rows).T
        return self._read_stored(rows, columns)

    def _read_stored(self, rows: Selection, columns: Selection) -> np.ndarray:
        out = np.empty((_count(rows), _count(columns)), self.dtype)
        if not out.size:
            return out
        itemsize = self.dtype.itemsize
        width = self._array.shape[1]
        column_slabs = _slabs(columns, per_tile(1, itemsize))
        for into_rows, from_rows in _slabs(rows, per_tile(width, itemsize)):
            for into_columns, from_columns in column_slabs:
                key: Any = (from_rows, from_columns)
                if isinstance(from_rows, np.ndarray) and isinstance(from_columns, np.ndarray):
                    key = np.ix_(from_rows, from_columns)
                out[into_rows, into_columns] = self._array.mapped()[key]
        return out


def raw_data(array: RawArray, transposed: bool) -> np.ndarray | RawMatrix | da.Array:
    """The array or its transpose: seekable if 2-D, and otherwise in memory or in pieces."""
    if len(array.shape) == 2:
        return RawMatrix(array, transposed)
    data: np.ndarray | da.Array
    if is_large(array.nbytes):
        data = dense_pieces(array, piece_shape(array.shape, array.dtype.itemsize))
    else:
        data = array[...]
    return data.T if transposed else data


def _count(selection: Selection) -> int:
    if isinstance(selection, slice):
        return max(0, selection.stop - selection.start)
    return len(selection)


def _slabs(selection: Selection, span: int) -> list[tuple[slice, Selection]]:
    """Parts of a selection that each lie within `span` positions, with their place in it."""
    if isinstance(selection, slice):
        first = selection.start
        stop = selection.stop
        return [
            (slice(start - first, start - first + span), slice(start, min(start + span, stop)))
            for start in range(first, stop, span)
        ]
    starts = [0, *(np.flatnonzero(np.diff(selection // span)) + 1)]
    stops = [*starts[1:], len(selection)]
    return [(slice(a, b), selection[a:b]) for a, b in zip(starts, stops, strict=True)]
