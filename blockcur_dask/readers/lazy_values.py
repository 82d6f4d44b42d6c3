"""The decoded values of any source as a Dask array."""

import itertools
import uuid
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from blockcur_dask.maths.arrays import dense
from blockcur_dask.matrix.axes import inverse, regular_edges, split
from blockcur_dask.matrix.interfaces import Seekable
from blockcur_dask.matrix.piece import ReadStats
from blockcur_dask.matrix.reading import is_sparse, plain, working_dtype
from blockcur_dask.readers.dask_source import meta_of
from blockcur_dask.readers.files.streaming import piece_shape
from blockcur_dask.readers.source_array import SourceArray
from blockcur_dask.storage.stored_array import StoredArray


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
