"""Several NetCDF files as one array along time."""

from collections.abc import Hashable, Sequence
from itertools import pairwise

import xarray as xr

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.provenance import Provenance
from blockcur_dask.readers.containers.netcdf import open_netcdf
from blockcur_dask.readers.file_array import FileArray
from blockcur_dask.readers.files.failures import reading


def join_netcdf(paths: Sequence[str], variable: str | None) -> FileArray:
    """The variable from every file, in time order whatever the order of `paths`."""
    parts: list[tuple[str, xr.DataArray]] = []
    notes: dict[str, None] = {}
    packings = set()
    for path in paths:
        with reading(path, "NetCDF"):
            loaded = open_netcdf(path, variable)
        array = loaded.data
        variable = loaded.provenance.member
        packings.add(loaded.provenance.decoding)
        notes.update(dict.fromkeys(loaded.notes))
        time = _time_name(path, array)
        if time not in array.dims:
            array = array.expand_dims(time)
        if not array.indexes[time].is_monotonic_increasing:
            array = array.sortby(time)
        if parts and (difference := _difference(parts[0][1], array, time)):
            raise InputError(
                f"{parts[0][0]} and {path} cannot be joined along {time}: {difference}. "
                "Name only files of one grid and calendar, or convert them first."
            )
        if array.sizes[time]:
            parts.append((path, array))
    if not parts:
        raise InputError(f"None of the {len(paths)} files holds a time step of {variable}.")
    parts.sort(key=lambda part: part[1].indexes[time][0])
    for (earlier, first), (later, second) in pairwise(parts):
        end = first.indexes[time][-1]
        start = second.indexes[time][0]
        if start <= end:
            raise InputError(
                f"{earlier} and {later} overlap in time: one runs to {end} and the other starts "
                f"at {start}. Leave one out, or trim the repeated steps."
            )
    shared = set.intersection(*(set(array.coords) for _, array in parts))
    arrays = [array.drop_vars(set(array.coords) - shared) for _, array in parts]
    joined = xr.concat(arrays, time, coords="different", compat="equals", join="exact")
    summary = f"{len(parts)} files were joined along {time}, in time order."
    provenance = Provenance(
        decoding=packings.pop() if len(packings) == 1 else None,
        member=variable,
        files=tuple(path for path, _ in parts),
    )
    return FileArray(joined, stored_chunks=True, notes=(*notes, summary), provenance=provenance)


def _time_name(path: str, array: xr.DataArray) -> Hashable:
    """The time dimension, or else the scalar time of a file that holds one step."""
    dimensions = [name for name in array.dims if name in array.coords]
    scalars = [name for name, coordinate in array.coords.items() if not coordinate.ndim]
    for names in (dimensions, scalars):
        for name in names:
            attrs = array[name].attrs
            declared = attrs.get("axis") == "T" or attrs.get("standard_name") == "time"
            if declared or str(name).lower() == "time":
                return name
        for name in names:
            if " since " in _units(array[name]):
                return name
    raise InputError(
        f"{array.name} in {path} has no time coordinate to join the files by: its dimensions are "
        f"{array.dims}. Join them with xarray.open_mfdataset and pass the result."
    )


def _units(coordinate: xr.DataArray) -> str:
    return str(coordinate.attrs.get("units", coordinate.encoding.get("units", "")))


def _clock(time: xr.DataArray) -> str:
    """What two time coordinates must share for their values to be comparable."""
    if time.dtype.kind == "M":
        return "standard dates"
    if isinstance(index := time.to_index(), xr.CFTimeIndex):
        return f"dates of the {index.calendar} calendar"
    return f"numbers in {_units(time) or 'no stated unit'}"


def _difference(first: xr.DataArray, other: xr.DataArray, time: Hashable) -> str | None:
    if first.dims != other.dims:
        return f"their dimensions are {first.dims} and {other.dims}"
    for dim in first.dims:
        if dim != time and first.sizes[dim] != other.sizes[dim]:
            return f"their grids differ, with {first.sizes[dim]} and {other.sizes[dim]} along {dim}"
    for name, coordinate in first.coords.items():
        on_grid = coordinate.ndim and time not in coordinate.dims and name in other.coords
        if on_grid and not coordinate.variable.equals(other[name].variable):
            return f"their grids differ in the values of {name}"
    if other.sizes[time] and _clock(first[time]) != _clock(other[time]):
        return f"their times are {_clock(first[time])} and {_clock(other[time])}"
    units = first.attrs.get("units"), other.attrs.get("units")
    if None not in units and units[0] != units[1]:
        return f"their units are {units[0]!r} and {units[1]!r}"
    return None
