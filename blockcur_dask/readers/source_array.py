"""An array as it was found: its decoded values, and NaN for its `na_values`."""

import itertools
import mmap
import reprlib
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from blockcur_dask.errors import InputError, InputTypeError
from blockcur_dask.maths.arrays import dense
from blockcur_dask.matrix.axes import inverse, regular_edges, split
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.interfaces import Decoding, Provenance, Seekable, Selection, TableLabels
from blockcur_dask.matrix.labels import Labels
from blockcur_dask.matrix.reading import DirectReader, ReadStats, is_sparse, plain, working_dtype
from blockcur_dask.readers.dask_internals import meta_of
from blockcur_dask.readers.files import is_large, piece_shape
from blockcur_dask.storage.origins import Origins, origins_of
from blockcur_dask.storage.stored_array import StoredArray

# What the reader of a file format returns.


@dataclass(frozen=True)
class FileArray:
    """One array from a file."""

    data: Any
    """A NumPy, scipy.sparse or Dask array, a DataArray, a DataFrame or a `Seekable`."""
    stored_chunks: bool = False
    """Whether its Dask chunks are the file's own, and so are the default blocks."""
    row_labels: TableLabels = None
    """For data that cannot carry its own labels, as is `column_labels`."""
    column_labels: TableLabels = None
    notes: tuple[str, ...] = ()
    """What the user is told was assumed, such as which line is the header."""
    provenance: Provenance = field(default_factory=Provenance)
    """What only the reader knows: the decoding that it applied, the member, further files."""


# An array as it was found, before its dimensions become rows and columns.


Variable = str | Sequence[str] | None
"""The name of one array in a container, or of several that share a grid."""
NaValues = float | Collection[float] | None
"""Numbers that stand for gaps; none if it is empty. With None, a suspect number is refused."""
Annotations = Callable[[int], pd.DataFrame]
"""Gives the table that a source keeps about its rows (0) or its columns (1)."""


@dataclass(frozen=True, eq=False)
class SourceArray:
    """`data` is a NumPy, sparse or Dask array, a `Seekable` or a `StoredArray`."""

    data: Any
    dims: tuple[str, ...] | None = None
    coords: xr.Dataset = field(default_factory=xr.Dataset)
    name: Any = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    natural_blocks: bool = True
    """Whether chunks, if it has them, are the blocks that the user means."""
    block_chunks: tuple[tuple[int, ...], ...] | None = None
    """The chunks that the user gave a `StoredArray` in Dask or xarray, which are the blocks."""
    notes: tuple[str, ...] = ()
    provenance: Provenance = field(default_factory=Provenance)
    """A `StoredArray` gets its decoding as it is read. Any other data has had it already."""
    ingested: Mapping[str, Any] | None = None
    """The record of a store written by `ingest`."""
    labels: Labels | None = None
    """Labels of data that is already flattened."""
    unflattened: "SourceArray | None" = None
    """The same values in their own dimensions, for when other dimensions are to be the rows."""
    user_positions: np.ndarray | None = None
    """For a store that was ingested in groups: the user's position of each along its block axis."""
    annotations: Annotations | None = None
    na_values: tuple[float, ...] = ()
    """The numbers that have been made gaps."""
    may_hold_codes: bool = True
    """False once the user has said that no number in it stands for a gap."""

    def with_provenance(self, **changes: Any) -> "SourceArray":
        """A copy in which these fields of `provenance` are replaced."""
        return replace(self, provenance=replace(self.provenance, **changes))

    def with_origins(self, origins: Origins) -> "SourceArray":
        """A copy that is known to be read from these locations."""
        return self.with_provenance(find_origins=lambda: origins)

    def all_origins(self) -> Origins:
        """Every location that it is read from: as recorded, or else as its data shows."""
        if self.provenance.find_origins is not None:
            return self.provenance.origins()
        if self.provenance.place is not None:
            return Origins.at(self.provenance.place)
        if isinstance(self.data, StoredArray):
            return Origins.at(self.data.place)
        if isinstance(self.data, da.Array):
            return origins_of(self.data)
        return Origins()


def is_in_memory(matrix: Matrix) -> bool:
    """Whether all of the matrix is in this process, so that a pass over it reads nothing."""
    if not isinstance(matrix.reader, DirectReader) or isinstance(matrix.reader.data, Seekable):
        return False
    data = matrix.reader.data
    while isinstance(data, np.ndarray) and not isinstance(data, np.memmap):
        data = data.base
    return not isinstance(data, np.memmap | mmap.mmap)


# The decoded values of any source as a Dask array.


def lazy_values(found: SourceArray) -> da.Array:
    """The decoded values as a Dask array of NumPy chunks."""
    data = found.data
    masked = np.ma.isMaskedArray(meta_of(data))
    dtype = working_dtype(np.dtype(data.dtype), masked)
    if isinstance(data, StoredArray) and found.provenance.decoding is not None:
        dtype = found.provenance.decoding.dtype
    meta = np.empty((0,) * len(data.shape), dtype)
    if isinstance(data, da.Array):
        return data.map_blocks(_plain_chunk, dtype, meta=meta, token="open")
    if is_sparse(data) and len(data.shape) == 2:
        data = plain(data, dtype)
    chunks: Any = piece_shape(data.shape, dtype.itemsize)
    if isinstance(data, StoredArray):
        chunks = found.block_chunks or data.files
    slices = _Slices(
        data,
        found.provenance.decoding if isinstance(data, StoredArray) else None,
        data.shape,
        dtype,
    )
    array = da.from_array(slices, chunks, f"open-{uuid.uuid4().hex}", fancy=False, meta=meta)
    if found.ingested is None or found.user_positions is None:
        return array
    return da.take(array, inverse(found.user_positions), found.ingested["axis"])


def _plain_chunk(chunk: Any, dtype: np.dtype) -> np.ndarray:
    return chunk.todense() if hasattr(chunk, "to_scipy_sparse") else dense(plain(chunk, dtype))


@dataclass(frozen=True, eq=False)
class _Slices:
    """A Zarr array, a `Seekable` or an array in memory, as `da.from_array` slices it."""

    data: Any
    decode: Any
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        """Dask may fuse later slices into this one, so a box around the key is read first."""
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        picks = [range(size)[part] for part, size in zip(key, self.shape, strict=True)]
        if range(0) in picks:
            return np.empty([len(pick) for pick in picks if isinstance(pick, range)], self.dtype)
        ends = [(pick[0], pick[-1]) if isinstance(pick, range) else (pick,) for pick in picks]
        box = tuple(slice(min(each), max(each) + 1) for each in ends)
        inside = tuple(
            slice(None, None, part.step) if isinstance(part, slice) else 0 for part in key
        )
        return _plain_chunk(self._read(box), self.dtype)[inside]

    def _read(self, box: tuple[slice, ...]) -> Any:
        if isinstance(self.data, Seekable):
            return self.data.read(*box)
        if not isinstance(self.data, StoredArray):
            return self.data[box]
        steps = self.data.chunks
        hits = [
            {
                part: (where, inside)
                for part, where, inside in split(regular_edges(size, step), span)
            }
            for size, step, span in zip(self.shape, steps, box, strict=True)
        ]
        values = np.empty([span.stop - span.start for span in box], self.data.dtype)
        for coords, chunk in self.data.read(list(itertools.product(*hits)), ReadStats()):
            where, inside = zip(
                *(hit[at] for hit, at in zip(hits, coords, strict=True)), strict=True
            )
            values[where] = chunk[inside]
        return self.decode(values) if self.decode else values


# `na_values`: numbers that stand for gaps, made NaN in any source as it is read.


def with_gaps(found: SourceArray, na_values: NaValues) -> SourceArray:
    """`found`, with NaN for these values. They are compared after any unpacking."""
    if na_values is None:
        return found
    codes = _checked(na_values)
    if not codes:
        return replace(found, may_hold_codes=False)
    data = found.data
    earlier = found.provenance.decoding
    is_stored = isinstance(data, StoredArray)
    dtype = earlier.dtype if is_stored and earlier else working_dtype(np.dtype(data.dtype))
    coding = _Coding(codes, np.result_type(dtype, np.float16 if dtype.kind == "f" else np.float32))
    found = replace(
        found,
        data=data if is_stored else _decoded(found, coding),
        na_values=tuple(sorted({*codes, *found.na_values})),
        unflattened=found.unflattened and with_gaps(found.unflattened, codes),
        natural_blocks=found.natural_blocks and not isinstance(data, np.ndarray),
    )
    return found.with_provenance(
        decoding=replace(coding, earlier=earlier),
        version=partial(_version, found.provenance.version, codes),
    )


def _checked(na_values: Any) -> tuple[float, ...]:
    given = np.ravel(list(na_values) if isinstance(na_values, set | frozenset) else na_values)
    if given.dtype.kind not in "iuf":
        raise InputTypeError(
            f"na_values is {reprlib.repr(na_values)}. Give a number or a list of numbers, such as "
            "-9999, or () if no number stands for a gap."
        )
    return tuple(float(code) for code in np.unique(given) if not np.isnan(code))


def _decoded(found: SourceArray, coding: "_Coding") -> Any:
    """The data with its gaps. What is not in memory, or is large, stays lazy."""
    data = found.data
    sparse = is_sparse(meta_of(data)) and len(data.shape) == 2
    if sparse and 0 in coding.codes:
        raise InputError(
            "na_values holds 0, but a sparse matrix does not store its zeros. Pass it as a dense "
            "array, or leave 0 out."
        )
    if isinstance(data, Seekable):
        return _CodedFile(data, coding)
    if not isinstance(data, da.Array) and (sparse or not is_large(data.nbytes)):
        return coding(data if sparse or isinstance(data, np.ndarray) else data.todense())
    empty = np.empty((0,) * len(data.shape), coding.dtype)
    meta = scipy.sparse.csr_array(empty) if sparse else empty
    lazy = data if sparse else lazy_values(found)
    return lazy.map_blocks(coding, meta=meta, token="na-values")


def _version(earlier: Callable[[], str | None], codes: tuple[float, ...]) -> str | None:
    version = earlier()
    return None if version is None else repr((version, codes))


@dataclass(frozen=True)
class _Coding:
    """A `Decoding` that makes gaps of `codes`, after any `earlier` one."""

    codes: tuple[float, ...]
    dtype: np.dtype
    earlier: Decoding | None = None

    def __call__(self, values: Any) -> Any:
        return self._with_nan(self.earlier(values) if self.earlier else values)

    def masked(self, values: np.ndarray) -> np.ndarray:
        return self._with_nan(self.earlier.masked(values) if self.earlier else values)

    def _with_nan(self, values: Any) -> Any:
        values = plain(values.astype(self.dtype), self.dtype)
        entries = values.data if scipy.sparse.issparse(values) else values
        with np.errstate(over="ignore"):  # A code is meant as the data's precision holds it.
            codes = np.array(self.codes).astype(self.dtype)
        entries[np.isin(entries, codes)] = np.nan
        return values

    @property
    def record(self) -> str:
        return f"{self.earlier.record if self.earlier else ''} na_values={list(self.codes)}"

    @property
    def notes(self) -> tuple[str, ...]:
        return self.earlier.notes if self.earlier else ()

    @property
    def gap_cause(self) -> str:
        listed = ", ".join(f"{code:.9g}" for code in self.codes)
        earlier = self.earlier.gap_cause if self.earlier else ""
        return f"na_values makes gaps of {listed}. {earlier}".strip()


class _CodedFile(Seekable):
    def __init__(self, file: Seekable, coding: _Coding) -> None:
        self.file = file
        self.coding = coding
        self.shape = file.shape
        self.dtype = coding.dtype
        self.column_major = file.column_major

    def read(self, rows: Selection, columns: Selection) -> np.ndarray:
        return self.coding(self.file.read(rows, columns))
