"""Sparse matrices kept as an HDF5 or Zarr group of `data`, `indices` and `indptr`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from blockcur_dask.errors import NotFoundError
from blockcur_dask.readers.containers.hdf5_arrays import Hdf5Array, text
from blockcur_dask.readers.files.failures import reading
from blockcur_dask.readers.files.streaming import Sliceable, compressed_matrix
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.stored_array import StoredArray, missing_chunk, read_documents


def sparse_layout(attrs: Mapping[str, Any]) -> str | None:
    """The layout, "csr" or "csc", if these are the attributes that anndata or h5sparse write."""
    layout = text(attrs.get("encoding-type", attrs.get("h5sparse_format")))[:3]
    return layout if layout in ("csr", "csc") else None


def sparse_shape(group: Any) -> tuple[int, ...]:
    return tuple(map(int, group.attrs.get("shape", group.attrs.get("h5sparse_shape"))))


def sparse_data(group: Any, place: Place | None = None) -> Any:
    """The matrix, whole if it is small, or else in sparse chunks. `place` is a Zarr group's."""
    data, indices, indptr = (_part(group, name, place) for name in ("data", "indices", "indptr"))
    by_rows = sparse_layout(group.attrs) == "csr"
    where = str(place or group.file.filename)
    return compressed_matrix(where, data, indices, indptr, sparse_shape(group), by_rows)


def stored_array(place: Place) -> StoredArray:
    """The Zarr array at `place`, read so that its absent chunks are counted."""
    return StoredArray.open(place, read_documents(place))


def _part(group: Any, name: str, place: Place | None) -> Sliceable:
    if place is None or not isinstance(group, zarr.Group):
        return Hdf5Array.of(group[name])
    stored = stored_array(place.child(name))
    return _ZarrVector(group[name], stored, stored.shape, stored.dtype)


@dataclass(frozen=True)
class _ZarrVector:
    """A 1-D Zarr array that refuses an absent chunk, which would move or erase entries.

    Zarr does the reading: `StoredArray` would decode all of a 1-D shard, which may be a gigabyte.
    """

    array: Any
    stored: StoredArray
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, span: slice) -> np.ndarray:
        start, stop, _ = span.indices(self.shape[0])
        place = self.stored.place
        (step,) = self.stored.files
        with reading(str(place), "Zarr"):
            values = self.array[start:stop]
        for number in range(start // step, -(-stop // step)):
            part = values[max(number * step - start, 0) : (number + 1) * step - start]
            if np.array_equal(part, np.full_like(part, self.array.fill_value or 0), equal_nan=True):
                (key,) = self.stored.keys(np.array([number]))
                if place.get_many([(key, (0, 1))])[0] is None:
                    raise NotFoundError(
                        f"{missing_chunk(key, place)} If you know that it held only zeros, which "
                        "Zarr does not write, read the store with anndata and pass the result."
                    )
        return values
