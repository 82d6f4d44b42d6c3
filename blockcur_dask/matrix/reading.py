"""Reading any part of a matrix, from memory, a file or a Dask array."""

import itertools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import scipy.sparse
from dask.sizeof import sizeof

from blockcur_dask.errors import InputError, InputTypeError
from blockcur_dask.maths.arrays import Values, assemble, dense, take
from blockcur_dask.matrix.axes import Axis, Hit, compact, length, split
from blockcur_dask.matrix.interfaces import Seekable, Selection

# What a read gives back: the entries, and an account of what they cost.


@dataclass
class ReadStats:
    chunks: int = 0
    stored_bytes: int = 0
    decoded_bytes: int = 0
    absent: int = 0
    holding_fill: int = 0
    """Reads in which a stored chunk was seen to hold the value that an absent one reads as."""

    def __add__(self, other: "ReadStats") -> "ReadStats":
        return ReadStats(*(count + getattr(other, name) for name, count in vars(self).items()))


@dataclass(frozen=True, repr=False)
class Piece:
    values: Values
    stats: ReadStats

    def __sizeof__(self) -> int:
        # Dask workers decide what to spill by this.
        return int(sizeof(self.values))


def stats_of(piece: Piece) -> ReadStats:
    return piece.stats


@dataclass(frozen=True)
class Request:
    """A read that has not run. `call` takes one argument for each input, and returns a `Piece`.

    An input is a key of `array`, a Dask array, with a function that cuts down that chunk.
    A request that is not `portable` reads from this process's memory.
    """

    call: Callable[..., Piece]
    portable: bool = True
    inputs: tuple[tuple[Hashable, Callable[[Any], Values]], ...] = ()
    array: Any = None


# Three ways to read the crossing of some rows and columns: stored, from Dask, and directly.


class Reader(Protocol):
    def request(self, rows: Selection, columns: Selection) -> Request: ...


def is_sparse(data: Any) -> bool:
    """Whether this is a scipy.sparse array, or one from the `sparse` package."""
    return scipy.sparse.issparse(data) or hasattr(data, "to_scipy_sparse")


def has_other_fill(data: Any) -> bool:
    """Whether this is from the `sparse` package, and its unstored entries are not zero."""
    return hasattr(data, "to_scipy_sparse") and bool(data.fill_value != 0)


def working_dtype(dtype: np.dtype, masked: bool = False) -> np.dtype:
    """The dtype of C and R: the data's, in native byte order, and able to hold NaN if masked."""
    if dtype.kind not in "biufc":
        raise InputTypeError(
            f"The matrix must be numeric, but its dtype is {dtype}. Convert it, or leave out "
            "the columns that hold text or dates."
        )
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize == 8 else np.complex128)
    if dtype.itemsize > 8 or (masked and dtype.kind != "f"):
        return np.dtype(np.float64)
    return np.dtype(dtype.name)  # Zarr knows int64 under only one of its C names.


def plain(values: Any, dtype: np.dtype) -> Values:
    """A 2-D array of any kind as an ndarray, with NaN for masked entries, or as a csr_array."""
    if not np.can_cast(values.dtype, dtype, "same_kind") or (
        np.ma.is_masked(values) and dtype.kind not in "fc"
    ):
        raise InputTypeError(
            f"A chunk holds {values.dtype} or masked values, but the array declares {dtype}. "
            "Declare its real dtype, or call .astype(float) on it."
        )
    if has_other_fill(values):
        values = values.todense()
    if is_sparse(values):
        values = values if scipy.sparse.issparse(values) else values.tocsr()
        result = scipy.sparse.csr_array(values, dtype=dtype)
        if not result.has_canonical_format:
            result = result.copy()
            result.sum_duplicates()
        return result
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(dtype), np.nan if dtype.kind in "fc" else 0)
    return np.asarray(values, dtype)


@dataclass(frozen=True)
class Flattening:
    """Which of an array's dimensions are rows and which columns."""

    row_dims: tuple[int, ...]
    column_dims: tuple[int, ...]

    def __call__(self, chunk: Any) -> Any:
        dims = self.row_dims + self.column_dims
        if len(self.row_dims) == len(self.column_dims) == 1:
            return chunk.T if dims[0] else chunk
        height = math.prod(chunk.shape[dim] for dim in self.row_dims)
        return chunk.transpose(dims).reshape((height, -1))

    def coords(self, row: Hit, column: Hit) -> tuple[int, ...]:
        if (self.row_dims, self.column_dims) == ((0,), (1,)):
            return row.chunk + column.chunk
        pairs = zip(self.row_dims + self.column_dims, row.chunk + column.chunk, strict=True)
        return tuple(at for _, at in sorted(pairs))


@dataclass(frozen=True, eq=False)
class DaskReader:
    """Computes only the chunks that hold wanted entries, cutting each down where it is made."""

    array: Any
    rows: Axis
    columns: Axis
    dtype: np.dtype
    mixes_chunks: bool
    """Whether a chunk may be computed from more than the matching chunks of other arrays."""

    def request(self, rows: Selection, columns: Selection) -> Request:
        flatten = Flattening(self.rows.dims, self.columns.dims)
        pairs = list(itertools.product(self.rows.locate(rows), self.columns.locate(columns)))
        inputs = []
        cells = 0
        for row, column in pairs:
            coords = flatten.coords(row, column)
            shape = tuple(sizes[at] for sizes, at in zip(self.array.chunks, coords, strict=True))
            cut = partial(_cut, flatten, shape, row.inside, column.inside, self.dtype)
            inputs.append(((self.array.name, *coords), cut))
            cells += math.prod(shape)
        size = cells * self.dtype.itemsize
        call = partial(
            _join_cuts,
            [(row.where, column.where) for row, column in pairs],
            (length(rows), length(columns)),
            self.dtype,
            ReadStats(len(pairs), size, size),
        )
        return Request(call, inputs=tuple(inputs), array=self.array)


def _cut(
    flatten: Flattening,
    shape: tuple[int, ...],
    rows: Selection,
    columns: Selection,
    dtype: np.dtype,
    chunk: Any,
) -> Values:
    if chunk.shape != shape:
        raise InputError(
            f"A chunk of the Dask array has shape {chunk.shape}, but the array declares {shape}. "
            "Call compute_chunk_sizes() on it."
        )
    part = take(plain(flatten(chunk), dtype), rows, columns)
    return part if part.shape == chunk.shape else part.copy()


def _join_cuts(
    places: list[tuple[Selection, Selection]],
    shape: tuple[int, int],
    dtype: np.dtype,
    stats: ReadStats,
    *cuts: Values,
) -> Piece:
    parts = ((*where, cut) for where, cut in zip(places, cuts, strict=True))
    return Piece(assemble(parts, shape, dtype), stats)


@dataclass(frozen=True, eq=False)
class DirectReader:
    """Reads single entries from memory, or from a file that can seek."""

    data: Values | Seekable
    dtype: np.dtype
    columns: Axis
    transposed: bool = False

    def request(self, rows: Selection, columns: Selection) -> Request:
        places = self.columns.places
        columns = columns if places is None else compact(places[columns])
        return Request(partial(self._read, rows, columns), isinstance(self.data, Seekable))

    def _read(self, rows: Selection, columns: Selection) -> Piece:
        if self.transposed:
            rows, columns = columns, rows
        if isinstance(self.data, Seekable):
            part = self.data.read(rows, columns)
        else:
            # A copy, so that a result does not change when its source does.
            part = take(self.data, rows, columns).copy()
        values = plain(part.T if self.transposed else part, self.dtype)
        size = math.prod(values.shape) * self.dtype.itemsize
        stored = values.data.nbytes + values.indices.nbytes if is_sparse(values) else size
        return Piece(values, ReadStats(0, stored, size))

    def __repr__(self) -> str:
        return f"DirectReader({type(self.data).__name__})"


# Readers that present another reader's entries in another order, or below others, or flipped.


@dataclass(frozen=True, eq=False)
class TakenReader:
    """Its column j is column `columns[j]` of `reader`."""

    reader: Reader
    columns: np.ndarray

    def request(self, rows: Selection, columns: Selection) -> Request:
        ascending, order = np.unique(self.columns[columns], return_inverse=True)
        request = self.reader.request(rows, compact(ascending))
        return replace(request, call=partial(_reordered, request.call, compact(order)))


def _reordered(call: Callable[..., Piece], order: Selection, *inputs: Any) -> Piece:
    piece = call(*inputs)
    return Piece(piece.values[:, order], piece.stats)


@dataclass(frozen=True, eq=False)
class StackedReader:
    """The first `height` rows of `above`, and then the rows of `below`. Both read stored arrays."""

    above: Reader
    below: Reader
    height: int
    dtype: np.dtype
    sparse: bool

    def request(self, rows: Selection, columns: Selection) -> Request:
        edges = np.array([0, self.height, np.iinfo(np.int64).max])
        readers = (self.above, self.below)
        parts = [(at, readers[i].request(own, columns)) for i, at, own in split(edges, rows)]
        shape = (length(rows), length(columns))
        call = partial(_stacked, parts, shape, self.dtype, self.sparse)
        return Request(call, all(request.portable for _, request in parts))


def _stacked(
    parts: list[tuple[Selection, Request]], shape: tuple[int, int], dtype: np.dtype, sparse: bool
) -> Piece:
    pieces = [(at, request.call()) for at, request in parts]
    whole = slice(0, shape[1])
    values = assemble(((at, whole, dense(piece.values)) for at, piece in pieces), shape, dtype)
    stats = sum((piece.stats for _, piece in pieces), ReadStats())
    return Piece(scipy.sparse.csr_array(values) if sparse else values, stats)


@dataclass(frozen=True, eq=False)
class FlippedReader:
    """Genotypes as counts of the other allele, in the rows (`axis` 0) or columns `flipped`."""

    reader: Reader
    axis: int
    flipped: np.ndarray
    """True or False for each row or column."""

    def request(self, rows: Selection, columns: Selection) -> Request:
        request = self.reader.request(rows, columns)
        flipped = self.flipped[None, columns] if self.axis else self.flipped[rows, None]
        return replace(request, call=partial(_flipped, request.call, flipped))


def _flipped(call: Callable[..., Piece], flipped: np.ndarray, *inputs: Any) -> Piece:
    piece = call(*inputs)
    counts = dense(piece.values)
    if (flipped & ((counts < 0) | (counts > 2))).any():
        raise InputError(
            "Some variants have allele 1 and allele 2 the other way round, and their values are "
            "not counts from 0 to 2, so they cannot be flipped. Pass the counts themselves."
        )
    return Piece(np.where(flipped, 2 - counts, counts), piece.stats)
