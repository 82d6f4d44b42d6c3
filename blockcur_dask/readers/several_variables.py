"""Several variables on one grid as one array, whose last dimension tells them apart."""

import json
import operator
from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.axes import compact
from blockcur_dask.matrix.labels import JOINED_ATTRS, VARIABLE, Labels, coords_of
from blockcur_dask.matrix.provenance import Provenance
from blockcur_dask.matrix.reading import working_dtype
from blockcur_dask.readers.files.variables import taken
from blockcur_dask.readers.lazy_values import lazy_values
from blockcur_dask.readers.source_array import SourceArray
from blockcur_dask.readers.zarr_groups import store_root
from blockcur_dask.storage.stored_array import StoredArray

_KEPT_ATTRS = ("units", "long_name", "standard_name")


def joined(parts: Mapping[str, SourceArray]) -> SourceArray:
    """The variables side by side. A chunk holds all of them, and so does any block."""
    fields = {name: _field(name, part) for name, part in parts.items()}
    first_name, first = next(iter(fields.items()))
    for name, field in fields.items():
        fields[name] = _on_grid(first_name, first, name, field)
    attrs = {
        name: {key: str(part.attrs[key]) for key in _KEPT_ATTRS if key in part.attrs}
        for name, part in parts.items()
    }
    names = xr.Variable(VARIABLE, np.array(list(parts), object), {JOINED_ATTRS: json.dumps(attrs)})
    # Such a coordinate as the height of one variable says nothing of them all.
    unshared = [
        key
        for key, coord in first.coords.items()
        if not all(
            coord.variable.equals(each.coords.variables.get(key)) for each in fields.values()
        )
    ]
    coords = first.coords.to_dataset().drop_vars(set(unshared) - set(first.dims))
    notes = [note for name, part in parts.items() for note in part.notes if note != taken(name)]
    return SourceArray(
        _stacked([field.data for field in fields.values()]),
        dims=(*map(str, first.dims), VARIABLE),
        coords=coords.assign_coords({VARIABLE: names}),
        natural_blocks=parts[first_name].natural_blocks,
        notes=(f"The matrix joins {', '.join(map(repr, parts))}.", *dict.fromkeys(notes)),
        provenance=_provenance(parts),
    )


def labelled_array(found: SourceArray, values: Any) -> xr.DataArray:
    """`values`, which are those of `found`, in its own dimensions and with its labels."""
    if found.labels is not None:
        return found.labels.unflattened(values)
    numbered = [f"dim_{i}" for i in range(values.ndim)]
    dims = found.dims or (("row", "column") if values.ndim == 2 else numbered)
    array = xr.DataArray(values, found.coords.coords, dims, attrs=dict(found.attrs))
    array.name = found.name
    return array


def _field(name: str, part: SourceArray) -> xr.DataArray:
    values = part.data if type(part.data) is np.ndarray else lazy_values(part)
    working_dtype(values.dtype)
    field = labelled_array(part, values)
    if VARIABLE in (*field.dims, *field.coords):
        raise InputError(
            f"{name!r} has a dimension or coordinate named {VARIABLE!r}, which is where several "
            "variables are joined. Rename it."
        )
    return field


def _on_grid(first_name: str, first: xr.DataArray, name: str, field: xr.DataArray) -> xr.DataArray:
    """`field` in the order of `first`. Dimensions of other names may be staggered."""
    if dict(first.sizes) != dict(field.sizes):
        raise InputError(
            f"{first_name!r} and {name!r} are on different grids: their dimensions are "
            f"{dict(first.sizes)} and {dict(field.sizes)}. Put them on one grid first, as xarray's "
            "interp_like does, or take one at a time."
        )
    # One dimension at a time, as the whole may have more entries than memory has room for.
    for dim in map(str, first.indexes.keys() & field.indexes.keys() & set(first.dims)):
        ours, theirs = (Labels({dim: a.sizes[dim]}, (), coords_of(a[dim])) for a in (first, field))
        field = field.isel({dim: compact(ours.match(1, theirs.side(1), repr(name)).positions)})
    return field.transpose(*first.dims)


def _stacked(arrays: list[Any]) -> Any:
    if not any(isinstance(array, da.Array) for array in arrays):
        return _stack(*arrays)
    chunks = next(array.chunks for array in arrays if isinstance(array, da.Array))
    arrays = [da.asarray(array).rechunk(chunks) for array in arrays]
    meta = np.empty((0,) * (len(chunks) + 1), np.result_type(*(each.dtype for each in arrays)))
    chunks = (*chunks, (len(arrays),))
    return da.map_blocks(_stack, *arrays, new_axis=len(chunks) - 1, chunks=chunks, meta=meta)


def _stack(*arrays: np.ndarray) -> np.ndarray:
    return np.stack(arrays, axis=-1)


def _provenance(parts: Mapping[str, SourceArray]) -> Provenance:
    """Variables of one file or store have their index beside it, under their joined names."""
    first = next(iter(parts.values())).provenance
    places = []
    members = []
    for name, part in parts.items():
        place = part.provenance.place
        member = str(part.provenance.member or name)
        if place is not None and isinstance(part.data, StoredArray):
            place, path = store_root(place)
            member = "/".join(path)
        places.append(place)
        members.append(member)
    in_one_place = len(set(map(str, places))) == 1 and all(members)
    return replace(
        first,
        place=places[0] if in_one_place else None,
        member="+".join(members),
        decoding=None,
        version=partial(_version, [part.provenance for part in parts.values()]),
        find_origins=lambda: reduce(operator.or_, (part.all_origins() for part in parts.values())),
    )


def _version(provenances: list[Provenance]) -> str | None:
    versions = [provenance.version() for provenance in provenances]
    return None if None in versions else repr(versions)
