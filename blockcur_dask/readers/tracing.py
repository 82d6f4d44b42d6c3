"""The stores and files behind a matrix, and recognising a lazy array that is all of one of them.

Only such an array is read as its path is and has a `place`, and only a place leads to an index.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.interfaces import Provenance, unknown_version
from blockcur_dask.readers.containers.netcdf import stored_pieces
from blockcur_dask.readers.dask_internals import (
    inputs_of,
    unmodified_source,
    wrapped_arrays,
)
from blockcur_dask.readers.files import Stamp, check_backed, reading
from blockcur_dask.readers.packing import XARRAY_KEYS, Packing
from blockcur_dask.readers.source_array import SourceArray
from blockcur_dask.readers.xarray_internals import Backend, NetcdfVariable, backend_of
from blockcur_dask.readers.zarr_source import unlabelled_array
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.stored_array import StoredArray, is_array, read_documents

Chunks = tuple[tuple[int, ...], ...] | None


def graph_inputs(array: da.Array) -> list[StoredArray | Path | Packing] | None:
    """The stored arrays, files and decodings behind `array`; None or [] if some cannot be seen."""
    kinds = (StoredArray, zarr.Array, zarr.Group, Stamp, _OpenVariable, Packing)
    found = []
    for each in inputs_of(array, kinds) or ():
        if not isinstance(each, zarr.Group):
            found.append(each)
        elif each.attrs.get("encoding-type") in ("csr_matrix", "csc_matrix"):
            # anndata opens these as it reads them, so the graph may not hold them yet.
            found += [each[name] for name in ("data", "indices", "indptr")]
        else:
            return None
    inputs: list[StoredArray | Path | Packing] = []
    for each in found:
        if isinstance(each, StoredArray | Packing):
            inputs.append(each)
        elif not isinstance(each, zarr.Array):
            inputs.append(Path(each.path).absolute())
        elif (opened := _opened(each)) is not None:
            inputs.append(opened.data)
        else:
            return None
    return inputs


def _opened(array: zarr.Array) -> SourceArray | None:
    """The array as its path gives it; None if that is another by now, or one that we refuse."""
    place = Place.of(array.store_path)
    if not is_array(documents := read_documents(place), place):
        return None
    try:
        by_path = unlabelled_array(place, documents)
    except InputError:  # Zarr reads some arrays that we do not.
        return None
    is_same = (by_path.data.shape, by_path.data.dtype) == (array.shape, array.dtype)
    return by_path if is_same else None


def traced(lazy: Any, attrs: Mapping[str, Any] | None) -> SourceArray | None:
    """The stored variable that `lazy` is, without labels; None if it is anything else.

    `lazy` is a Dask array or xarray's unread data. `attrs` are those of its DataArray. A bare
    array has none, and keeps exactly the values that it would compute to.
    """
    chunks = lazy.chunks if isinstance(lazy, da.Array) else None
    source = unmodified_source(lazy) if isinstance(lazy, da.Array) else lazy
    backend = Backend(source, {}) if isinstance(source, zarr.Array) else backend_of(source)
    if backend is None or (chunks and any(0 in sizes for sizes in chunks)):
        return None
    pending = {key: attrs[key] for key in XARRAY_KEYS if attrs and key in attrs}
    if pending and backend.applied:
        return None
    if isinstance(backend.array, zarr.Array):
        return _in_zarr(backend.array, backend.applied, attrs, chunks)
    return _in_netcdf(backend.array, backend.applied, attrs, chunks)


def packed_alike(data: Any) -> bool:
    """Whether all the stored variables behind an array have one scale and offset."""
    sources = wrapped_arrays(data).values() if isinstance(data, da.Array) else ()
    steps = (found.applied for found in map(backend_of, sources) if found is not None)
    return len({(step.get("scale_factor"), step.get("add_offset")) for step in steps}) < 2


def _in_zarr(
    array: zarr.Array, applied: dict[str, Any], attrs: Mapping[str, Any] | None, chunks: Chunks
) -> SourceArray | None:
    record: Any = array.attrs.get("blockcur")
    if isinstance(record, dict) and "order_files" in record:
        return None  # To Zarr its columns are in the stored order, and to its index the user's.
    if (by_path := _opened(array)) is None:
        return None
    stored = by_path.data
    own = chunks is None or any(_are(chunks, each) for each in (stored.chunks, stored.files))
    packing = Packing.of({**(attrs or {}), **applied}, stored.dtype)
    found = by_path.with_provenance(decoding=packing)
    found = replace(found, block_chunks=None if own else chunks)
    return _unless_decoded_otherwise(found, by_path.provenance.decoding)


def _in_netcdf(
    variable: NetcdfVariable,
    applied: dict[str, Any],
    attrs: Mapping[str, Any] | None,
    chunks: Chunks,
) -> SourceArray | None:
    raw = variable.raw
    stored_chunks = variable.raw.encoding.get("chunksizes")
    if raw.dtype.kind not in "iuf" or not raw.size:
        return None
    if chunks and any(_are(chunks, each) for each in (raw.shape, stored_chunks or raw.shape)):
        chunks = None
    check_backed(variable.path, raw.shape, raw.dtype.itemsize, os.path.getsize(variable.path))
    # Reading through the user's own handle also serves their engine, and a file they hold open.
    values = _OpenVariable(variable.path, raw, raw.shape, raw.dtype.newbyteorder("="))
    default_fill = attrs is not None and "_FillValue" not in raw.attrs
    packing = Packing.of({**(attrs or {}), **applied}, raw.dtype, default_fill)
    data, packing = stored_pieces(values, stored_chunks, packing, chunks)
    place = Place.of(os.path.abspath(variable.path))
    provenance = Provenance(place, member=variable.name, decoding=packing)
    found = SourceArray(data, natural_blocks=bool(chunks or stored_chunks), provenance=provenance)
    return _unless_decoded_otherwise(found, Packing.of(raw.attrs, raw.dtype, netcdf=True))


def _are(chunks: tuple[tuple[int, ...], ...], chunk_shape: tuple[int, ...]) -> bool:
    """Whether Dask's `chunks` are those of a regular grid with this chunk shape."""
    return all(
        set(sizes[:-1]) <= {step} and sizes[-1] <= step
        for sizes, step in zip(chunks, chunk_shape, strict=True)
    )


def _unless_decoded_otherwise(found: SourceArray, by_path: Any) -> SourceArray:
    """Other values than the path gives must not share its index."""
    if getattr(found.provenance.decoding, "record", None) == getattr(by_path, "record", None):
        return found
    note = (
        f"The array is not decoded as the attributes of {found.provenance.place} ask, so its "
        "index is not used. Pass the path to have fill values and packing applied."
    )
    found = found.with_origins(found.all_origins())
    found = found.with_provenance(place=None, version=unknown_version)
    return replace(found, notes=(note,))


@dataclass(frozen=True, eq=False)
class _OpenVariable:
    """The stored numbers of a variable in a file that xarray holds open."""

    path: str
    raw: xr.Variable
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        with reading(self.path, "NetCDF"):
            return self.raw[key].values.astype(self.dtype, copy=False)
