"""Arrays, DataArrays and DataFrames that the user holds, or that a file reader gave."""

import hashlib
import os
import uuid
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError, InputTypeError
from blockcur_dask.maths.arrays import row_slabs
from blockcur_dask.matrix.axes import check_size
from blockcur_dask.matrix.interfaces import Provenance, Seekable
from blockcur_dask.matrix.labels import coords_of, table_labels
from blockcur_dask.matrix.reading import has_other_fill, is_sparse
from blockcur_dask.readers.containers.frames import is_frame, open_frame
from blockcur_dask.readers.containers.netcdf import open_netcdf
from blockcur_dask.readers.dask_internals import meta_of, safely_read, tag_of
from blockcur_dask.readers.files import is_large
from blockcur_dask.readers.packing import XARRAY_KEYS, Packing, unless_unpacked, without_packing
from blockcur_dask.readers.source_array import FileArray, SourceArray
from blockcur_dask.readers.tracing import packed_alike, traced
from blockcur_dask.readers.valid_range import with_settled_range
from blockcur_dask.readers.xarray_internals import XARRAY_LOCK, unread
from blockcur_dask.storage.stored_array import StoredArray

_KINDS = "a path or URL, a Zarr, Dask, NumPy or scipy.sparse array, a DataFrame or a DataArray"


def from_file_array(loaded: FileArray) -> SourceArray:
    """What a reader returned, with its labels as dimensions and coordinates."""
    found = from_object(loaded.data)
    if loaded.row_labels is not None or loaded.column_labels is not None:
        labels = table_labels(found.data.shape, loaded.row_labels, loaded.column_labels)
        found = replace(found, dims=tuple(labels.sizes), coords=labels.coords)
    provenance = replace(
        found.provenance,
        decoding=loaded.provenance.decoding or found.provenance.decoding,
        member=loaded.provenance.member,
        files=loaded.provenance.files,
        unwritten=loaded.provenance.unwritten,
    )
    return replace(
        found, natural_blocks=loaded.stored_chunks, notes=loaded.notes, provenance=provenance
    )


def from_object(source: Any) -> SourceArray:
    """An array or a frame of any library, with its labels."""
    if isinstance(source, xr.DataArray):
        return _from_data_array(with_settled_range(unless_unpacked(source)))
    if is_frame(source):
        return from_file_array(open_frame(source))
    if isinstance(source, da.Array) and (found := traced(source, None)) is not None:
        return found
    return _from_array(source)


def _from_array(source: Any) -> SourceArray:
    if has_other_fill(meta_of(source)):
        return _densified(source)
    if isinstance(source, da.Array):
        return SourceArray(safely_read(source))
    if isinstance(source, Seekable | StoredArray) or is_sparse(source):
        return SourceArray(source)
    if isinstance(source, list | tuple | pd.Series | int | float):
        try:
            source = np.asarray(source)
        except ValueError as error:
            raise InputError("The rows have different lengths. Make them equal.") from error
    if isinstance(source, np.ndarray):
        array = np.asarray(source) if isinstance(source, np.matrix) else source
        return SourceArray(array, provenance=Provenance(version=partial(_digest, array)))
    if all(hasattr(source, name) for name in ("shape", "dtype", "ndim", "__getitem__")):
        return _from_sliceable(source)
    raise InputTypeError(f"Expected {_KINDS}; got {type(source).__name__}.")


def _densified(source: Any) -> SourceArray:
    """A `sparse` array whose unstored entries are not zero, and so cannot be skipped."""
    check_size(source.shape)
    natural = isinstance(source, da.Array)
    if not natural and not is_large(source.size * source.dtype.itemsize):
        return SourceArray(source.todense())
    lazy = source if natural else da.from_array(source, "auto", name=False, asarray=False)
    meta = np.empty((0,) * source.ndim, source.dtype)
    return SourceArray(lazy.map_blocks(methodcaller("todense"), meta=meta), natural_blocks=natural)


def _from_sliceable(source: Any) -> SourceArray:
    """Any other array that gives NumPy arrays when sliced, such as h5py's or netCDF4's."""
    chunks = getattr(source, "chunks", None)
    check_size(source.shape, chunks if chunks and np.isscalar(chunks[0]) else None)
    if hasattr(source, "ncattrs") and source.size:
        declared = Packing.of(source.__dict__, source.dtype)
        if declared and declared.converted and source.mask and source.scale:
            # netCDF4 would take the range for stored units, and mask real values.
            group = source.group()
            member = f"{group.path}/{source.name}".strip("/")
            return from_file_array(open_netcdf(os.path.abspath(group.filepath()), member))
        # netCDF4 decodes for itself, to masked arrays of a type that it does not declare.
        dtype = source[(slice(1),) * source.ndim].dtype
        meta = np.ma.empty((0,) * source.ndim, dtype)
        lazy = da.from_array(source, name=False, lock=XARRAY_LOCK, asarray=False)
        lazy = lazy.map_blocks(np.ma.asarray, meta=meta)
        return SourceArray(lazy, dims=tuple(source.dimensions), natural_blocks=False)
    lazy = da.from_array(source, chunks or "auto", name=False)
    packing = None
    attrs = getattr(source, "attrs", None)
    if isinstance(attrs, Mapping) and (packing := Packing.of(attrs, source.dtype)):
        lazy, packing = packing.applied(lazy)
    return SourceArray(lazy, natural_blocks=bool(chunks), provenance=Provenance(decoding=packing))


def _digest(array: np.ndarray) -> str | None:
    if array.ndim != 2 or np.ma.isMaskedArray(array):
        return None
    digest = hashlib.sha1(usedforsecurity=False)
    for _, slab in row_slabs(array):
        digest.update(np.ascontiguousarray(slab).view(np.uint8).data)
    return digest.hexdigest()


def _from_data_array(array: xr.DataArray) -> SourceArray:
    array = array.rename({dim: str(dim) for dim in array.dims if not isinstance(dim, str)})
    dims = tuple(map(str, array.dims))
    attrs = without_packing(array.attrs)
    about: dict[str, Any] = {"coords": coords_of(array), "name": array.name, "attrs": attrs}
    lazy = array.data if array.chunks is not None else unread(array.variable)
    opened = None
    if isinstance(lazy, da.Array) and attrs.keys() == array.attrs.keys():
        opened = tag_of(lazy)
    if opened is None or opened.labels is None:
        found = opened or traced(lazy, array.attrs) or _decoded(array)
        return replace(found, dims=dims, **about)
    renamed = dict(zip(opened.labels.sizes, dims, strict=True))
    rows = tuple(renamed[dim] for dim in opened.labels.row_dims)
    sizes = dict(zip(dims, array.shape, strict=True))
    labels = replace(opened.labels, sizes=sizes, row_dims=rows, **about)
    return replace(opened, labels=labels, unflattened=SourceArray(lazy, dims, **about))


def _decoded(array: xr.DataArray) -> SourceArray:
    """The values of a DataArray that is more than a stored variable, with CF's gaps as NaN."""
    encoding = array.encoding
    natural = True
    if unread(array.variable) is not None:
        # Still on disk: .data would load all of it.
        preferred = encoding.get("preferred_chunks") or {}
        check_size(array.shape, [preferred.get(dim, size) for dim, size in array.sizes.items()])
        chunks = {dim: preferred.get(dim, "auto") for dim in array.dims}
        array = array.chunk(chunks, token=uuid.uuid4().hex)
        natural = bool(preferred)
    found = _from_array(array.data)
    found = replace(found, natural_blocks=natural and found.natural_blocks)
    if not isinstance(meta_of(found.data), np.ndarray):
        return found
    packing = Packing.of_data_array(array)
    pending = bool(array.attrs.keys() & XARRAY_KEYS)
    if packing is None or not (pending or packed_alike(found.data)):
        return found
    data = found.data
    if pending or packing.adds_to_xarray:
        data, packing = packing.applied(data, after_xarray=not pending)
    return replace(found, data=data).with_provenance(decoding=packing)
