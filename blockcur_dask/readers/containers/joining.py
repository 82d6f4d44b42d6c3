"""Several NetCDF files as one array along time."""

from collections.abc import Sequence
from itertools import pairwise

import dask.array as da
import xarray as xr

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.labels import Labels, joined_rows, label_text
from blockcur_dask.matrix.matching import Side
from blockcur_dask.matrix.provenance import Provenance
from blockcur_dask.readers.containers.netcdf import open_netcdf
from blockcur_dask.readers.file_array import FileArray
from blockcur_dask.readers.files.failures import reading


def join_netcdf(paths: Sequence[str], variable: str | None) -> FileArray:
    """The variable from every file, in time order, and in the earliest file's grid and units."""
    fields: dict[str, xr.DataArray] = {}
    notes: dict[str, None] = {}
    packings = set()
    for path in paths:
        with reading(path, "NetCDF"):
            loaded = open_netcdf(path, variable)
        field = loaded.data
        variable = loaded.provenance.member
        packings.add(loaded.provenance.decoding)
        notes.update(dict.fromkeys(loaded.notes))
        time = _time_name(path, field)
        if time not in field.dims:
            field = field.expand_dims(time)
        if not field.indexes[time].is_monotonic_increasing:
            field = field.sortby(time)
        if field.sizes[time]:
            fields[path] = field
    if not fields:
        raise InputError(f"None of the {len(paths)} files holds a time step of {variable}.")
    fields = {path: fields[path] for path in _in_time_order(fields)}
    earliest, first = next(iter(fields.items()))
    reference = _labels(earliest, first)
    parts = {path: _conformed(path, field, earliest, reference) for path, field in fields.items()}
    sides = {path: _whole(part) for path, part in parts.items()}
    whole = joined_rows(sides)
    values = da.concatenate([part.data for part in parts.values()])
    joined = xr.DataArray(values, whole.coords.coords, tuple(whole.sizes), first.name, first.attrs)
    summary = f"{len(fields)} files were joined along {reference.row_dims[0]}, in time order."
    provenance = Provenance(
        decoding=packings.pop() if len(packings) == 1 else None,
        member=variable,
        files=tuple(fields),
    )
    joined = joined.transpose(*first.dims)
    return FileArray(joined, stored_chunks=True, notes=(*notes, summary), provenance=provenance)


def _whole(field: xr.DataArray) -> Side:
    return Side({str(dim): size for dim, size in field.sizes.items()}, field.coords.to_dataset())


def _labels(path: str, field: xr.DataArray) -> Labels:
    whole = _whole(field)
    return Labels(whole.sizes, (_time_name(path, field),), whole.coords, field.name, field.attrs)


def _conformed(path: str, field: xr.DataArray, earliest: str, reference: Labels) -> xr.DataArray:
    """A file's field with time first, in the grid and the units of the `earliest`."""
    theirs = _labels(path, field)
    try:
        match = reference.conform(theirs, path)
    except InputError as error:
        raise InputError(f"{path} cannot be joined with {earliest}. {error}") from None
    field = reference.arranged(field, theirs.side(1), match)
    return field.copy(data=match.conversions[0](field.data)) if match.converts else field


def _in_time_order(fields: dict[str, xr.DataArray]) -> list[str]:
    """The paths of files whose times do not overlap."""
    ends = {}
    for path, field in fields.items():
        time = field[_time_name(path, field)]
        coords = xr.Dataset(coords={"time": ("time", time.data[[0, -1]], time.attrs)})
        ends[path] = Side({"time": 2}, coords)
    times = joined_rows(ends).coords["time"].values.reshape(-1, 2)
    spans = sorted(zip(times[:, 0], times[:, 1], fields, strict=True))
    for (_, end, earlier), (start, _, later) in pairwise(spans):
        if start <= end:
            raise InputError(
                f"{earlier} and {later} overlap in time: one runs to {label_text(end)} and the "
                f"other starts at {label_text(start)}. Leave one out, or trim the repeated steps."
            )
    return [path for *_, path in spans]


def _time_name(path: str, array: xr.DataArray) -> str:
    """The time dimension, or else the scalar time of a file that holds one step."""
    dimensions = [str(name) for name in array.dims if name in array.coords]
    scalars = [str(name) for name, coordinate in array.coords.items() if not coordinate.ndim]
    for names in (dimensions, scalars):
        for name in names:
            attrs = array[name].attrs
            declared = attrs.get("axis") == "T" or attrs.get("standard_name") == "time"
            if declared or name.lower() == "time":
                return name
        for name in names:
            if " since " in str((array[name].encoding | array[name].attrs).get("units")):
                return name
    raise InputError(
        f"{array.name} in {path} has no time coordinate to join the files by: its dimensions are "
        f"{array.dims}. Join them with xarray.open_mfdataset and pass the result."
    )
