"""Arrays, DataArrays and DataFrames that the user holds, or that a file reader gave."""

import hashlib
import os
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError, InputTypeError
from blockcur_dask.maths.arrays import row_slabs
from blockcur_dask.matrix.file_array import FileArray, Seekable
from blockcur_dask.matrix.labels import coords_of, table_labels
from blockcur_dask.matrix.readers import is_sparse
from blockcur_dask.sources.dask_source import safely_read
from blockcur_dask.sources.packing import PACKING_KEYS, Packing
from blockcur_dask.sources.source_array import SourceArray
from blockcur_dask.sources.tables.frames import is_frame, open_frame
from blockcur_dask.store.origins import Origins
from blockcur_dask.store.stored_array import StoredArray

_KINDS = "a path or URL, a Zarr, Dask, NumPy or scipy.sparse array, a DataFrame or a DataArray"


def from_file_array(loaded: FileArray) -> SourceArray:
    found = from_object(loaded.data)
    if loaded.row_labels is not None or loaded.column_labels is not None:
        labels = table_labels(found.data.shape, loaded.row_labels, loaded.column_labels)
        found = replace(found, dims=tuple(labels.sizes), coords=labels.coords)
    return replace(found, natural_blocks=loaded.stored_chunks, from_file=True, notes=loaded.notes)


def from_object(source: Any) -> SourceArray:
    if isinstance(source, xr.DataArray):
        return _from_data_array(source)
    if is_frame(source):
        found = from_file_array(open_frame(source))
        return replace(found, from_file=not isinstance(source, pd.DataFrame))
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
        return SourceArray(array, version=partial(_digest, array))
    if all(hasattr(source, name) for name in ("shape", "dtype", "ndim", "__getitem__")):
        chunks = getattr(source, "chunks", None)
        lazy = da.from_array(source, chunks or "auto", name=False)
        return SourceArray(lazy, natural_blocks=bool(chunks), from_file=True)
    raise InputTypeError(f"Expected {_KINDS}; got {type(source).__name__}.")


def _digest(array: np.ndarray) -> str | None:
    if array.ndim != 2 or np.ma.isMaskedArray(array):
        return None
    digest = hashlib.sha1(usedforsecurity=False)
    for _, slab in row_slabs(array):
        digest.update(np.ascontiguousarray(slab).view(np.uint8).data)
    return digest.hexdigest()


def _from_data_array(array: xr.DataArray) -> SourceArray:
    array = array.rename({dim: str(dim) for dim in array.dims if not isinstance(dim, str)})
    natural, from_file = True, False
    if array.chunks is None and not array.variable._in_memory:
        # Still on disk: .data would load all of it.
        preferred = array.encoding.get("preferred_chunks") or {}
        chunks = {dim: preferred.get(dim, "auto") for dim in array.dims}
        array = array.chunk(chunks, token=os.urandom(16).hex())
        natural, from_file = bool(preferred), True
    loaded_from_zarr = array.chunks is None and "compressors" in array.encoding
    packing = Packing.of(array.attrs) if array.dtype.kind in "iuf" else None
    return replace(
        from_object(packing(array.data) if packing else array.data),
        dims=tuple(map(str, array.dims)),
        coords=coords_of(array),
        name=array.name,
        attrs={key: value for key, value in array.attrs.items() if key not in PACKING_KEYS},
        origins=Origins(complete=False) if loaded_from_zarr else None,
        natural_blocks=natural,
        from_file=from_file,
    )
