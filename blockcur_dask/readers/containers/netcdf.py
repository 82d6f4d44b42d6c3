"""One variable of a NetCDF file, in any of its groups, decoded by the CF conventions."""

import math
import mmap
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import pairwise
from typing import Any, BinaryIO

import dask.array as da
import numpy as np
import xarray as xr

from blockcur_dask.errors import InputError, MissingExtraError, require
from blockcur_dask.matrix.axes import check_size
from blockcur_dask.matrix.interfaces import Provenance
from blockcur_dask.matrix.labels import Labels, joined_rows, label_text
from blockcur_dask.matrix.matching import Side
from blockcur_dask.readers.containers.hdf5 import Hdf5Array
from blockcur_dask.readers.files import (
    Sliceable,
    Stamp,
    check_backed,
    dataset_variable,
    dense_pieces,
    piece_shape,
    reading,
    taken,
    truncated,
    with_identifiers,
)
from blockcur_dask.readers.packing import Packing, without_packing
from blockcur_dask.readers.source_array import FileArray
from blockcur_dask.readers.xarray_internals import XARRAY_LOCK
from blockcur_dask.sizes import per_tile
from blockcur_dask.warnings_internals import ignoring

# Noticing that a NetCDF-3 file is cut short. The netCDF library reads the lost part as zeros.


_ITEMSIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def check_complete(path: str) -> None:
    """Raise if a classic file ends before its last value. Other files pass."""
    with open(path, "rb") as stream:
        magic = stream.read(4)
        if not magic.startswith(b"CDF"):
            return
        needed = _Header(stream, version=magic[3]).end_of_data()
    if (size := os.path.getsize(path)) < needed:
        raise truncated(path, size, needed)


class _Header:
    """A walk through the header of format 1, 2 or 5, which differ in the width of numbers."""

    def __init__(self, stream: BinaryIO, version: int) -> None:
        self._stream = stream
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        records = self._count()
        lengths = []
        for _ in self._list():
            self._skip(self._count())
            lengths.append(self._count())
        self._skip_attributes()
        ends = [0]
        per_record = []
        for _ in self._list():
            self._skip(self._count())
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _ITEMSIZES[self._number(4)] * math.prod(filter(None, shape))
            self._count()  # The stated size, which overflows for large variables.
            begin = self._number(self._offset_bytes)
            if shape and shape[0] == 0:
                per_record.append((begin, size))
            else:
                ends.append(begin + size)
        count_unknown = records == 256**self._count_bytes - 1
        if per_record and records and not count_unknown:
            sizes = [size for _, size in per_record]
            stride = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
            ends += [begin + (records - 1) * stride + size for begin, size in per_record]
        return max(ends)

    def _number(self, width: int) -> int:
        field = self._stream.read(width)
        if len(field) < width:
            raise EOFError("it ends inside its header")
        return int.from_bytes(field, "big")

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _list(self) -> range:
        self._number(4)  # The tag that says what is listed.
        return range(self._count())

    def _skip(self, size: int) -> None:
        self._stream.seek(_padded(size), os.SEEK_CUR)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            self._skip(_ITEMSIZES[self._number(4)] * self._count())


def _padded(size: int) -> int:
    return size + -size % 4


# One variable of a NetCDF file, in any of its groups, decoded by the CF conventions.


# The netCDF library is not thread-safe, and xarray locks its reads but not all of an opening.
_LIBRARY = threading.RLock()
if hasattr(os, "register_at_fork"):  # A child must not inherit the lock from another thread.
    _free = _LIBRARY.release
    os.register_at_fork(before=_LIBRARY.acquire, after_in_parent=_free, after_in_child=_free)


@dataclass(frozen=True)
class _StoredVariable:
    """Values as stored. The file is open only during a read: a held handle would lock it."""

    file: Stamp
    member: str
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        try:
            with _LIBRARY, reading(self.file.path, "NetCDF"):
                self.file.check()
                # The same graph may read other files through xarray, on other threads.
                with XARRAY_LOCK, _netcdf4().Dataset(self.file.path) as file:
                    file.set_auto_maskandscale(False)
                    return np.asarray(file[self.member][key], self.dtype)
        except MissingExtraError:
            if find_spec("h5py") is None:
                raise
        # netCDF lacks a filter, and does not say which. h5py has others, and names one it lacks.
        return Hdf5Array(self.file, self.member, self.shape, self.dtype)[key]


def is_netcdf_4(file: Any) -> bool:
    """Whether an open HDF5 file was written as NetCDF."""
    return "_NCProperties" in file.attrs


def open_netcdf(path: str, variable: str | None) -> FileArray:
    """`variable` is a name, or a path such as 'product/sst' for a variable in a group."""
    check_complete(path)
    # xarray's warnings remark on the file's attributes, which the user can seldom change.
    with ignoring(xr.SerializationWarning), _unshared(path) as file:
        member = _choose(file, path, variable)
        group, _, name = member.rpartition("/")
        dataset = _undecoded(file, group)
        stored = dataset.variables[name]
        chunks = stored.encoding.get("chunksizes")
        dtype = stored.dtype.newbyteorder("=")
        values = _StoredVariable(Stamp.of(path), member, stored.shape, dtype)
        check_backed(path, stored.shape, dtype.itemsize, values.file.size)
        packing = Packing.of(stored.attrs, dtype, netcdf=True)
        data, packing = stored_pieces(values, chunks, packing)
        bare = xr.Variable(stored.dims, data, without_packing(stored.attrs))
        array, notes = _with_coordinates(dataset.assign({name: bare}), name)
        while group:
            group = group.rpartition("/")[0]
            array = _inheriting(array, _undecoded(file, group))
    unindexed = [dim for dim in array.dims if dim in array.coords and dim not in array.xindexes]
    array = array.assign_coords({dim: array[dim].variable for dim in unindexed})
    notes = (taken(member), *notes)
    provenance = Provenance(member=member, decoding=packing)
    return FileArray(array, stored_chunks=chunks is not None, notes=notes, provenance=provenance)


@contextmanager
def undecoded_root(path: str) -> Iterator[xr.Dataset]:
    """A file's root group, unread. Unlike `xarray.open_dataset`, this is safe if it is open."""
    with _unshared(path) as file:
        yield _undecoded(file, "")


def stored_pieces(
    values: Sliceable,
    stored_chunks: tuple[int, ...] | None,
    packing: Packing | None,
    chunks: Any = None,
) -> tuple[da.Array, Packing | None]:
    """A variable as a decoded Dask array, with the packing that decodes it.

    Unless `chunks` are given, they are the file's, merged along the first dimension only so that
    the blocks stay its own.
    """
    check_size(values.shape, stored_chunks)
    itemsize = (packing or values).dtype.itemsize
    if chunks is None and stored_chunks is None:
        chunks = piece_shape(values.shape, itemsize)
    elif chunks is None and stored_chunks is not None:
        merged = stored_chunks[0] * per_tile(math.prod(stored_chunks), itemsize)
        chunks = (merged, *stored_chunks[1:])
    pieces = dense_pieces(values, chunks)
    return (pieces, None) if packing is None else packing.applied(pieces)


def _netcdf4() -> Any:
    return require("netCDF4", "netcdf", "Reading NetCDF")


@contextmanager
def _unshared(path: str) -> Iterator[Any]:
    """The open file, sharing nothing with any other handle that this process has on it.

    HDF5 gives all handles on one file the same variables, and a variable of strings points to the
    handle that last read it. Once that is closed, the next opening crashes the process. To HDF5, a
    file that is mapped to memory is another file.
    """
    image = None
    with open(path, "rb") as stream:
        if stream.read(3) != b"CDF":  # The classic formats are not built on HDF5.
            image = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    with _LIBRARY:
        with XARRAY_LOCK:
            file = _netcdf4().Dataset(path, memory=image)
        try:
            yield file
        finally:
            with XARRAY_LOCK:
                if file.isopen():  # xarray closes a file that it fails to read.
                    file.close()


def _undecoded(file: Any, group: str) -> xr.Dataset:
    """A group of an open file. It can be read until the file is closed."""
    store = xr.backends.NetCDF4DataStore(file, group or None)
    return xr.open_dataset(store, decode_cf=False, cache=False, create_default_indexes=False)


def _choose(file: Any, path: str, variable: str | None) -> str:
    """The path of the variable that is meant. The root group's comes first, if it has one."""
    members = _members(file, path, "")
    try:
        return dataset_variable(members, variable, path)
    except InputError:
        if not file.groups:
            raise
    inner = [_members(file, path, group) for group in _groups(file)]
    members = xr.merge([members, *inner], compat="override")
    same_name = [str(name) for name in members if str(name).rpartition("/")[2] == variable]
    return dataset_variable(members, same_name[0] if len(same_name) == 1 else variable, path)


def _groups(parent: Any) -> Iterator[str]:
    for group in parent.groups.values():
        yield group.path.strip("/")
        yield from _groups(group)


def _members(file: Any, path: str, group: str) -> xr.Dataset:
    """A group's variables and dimensions, unread, each named by its path from the root."""
    dataset = _undecoded(file, group)
    for dim in dataset.coords:
        check_backed(path, dataset.variables[dim].shape, 8, os.path.getsize(path))
    decoded = _decode(dataset)[0]
    names = {*decoded.variables, *decoded.dims} if group else ()
    return decoded.rename({name: f"{group}/{name}" for name in names})


def _decode(dataset: xr.Dataset) -> tuple[xr.Dataset, tuple[str, ...]]:
    # A quantity measured in days is still a number to decompose, so never a timedelta.
    try:
        return xr.decode_cf(dataset, decode_timedelta=False), ()
    except (ValueError, OverflowError):
        note = "Times were left as numbers, because their units or calendar cannot be decoded."
        return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False), (note,)


def _with_coordinates(dataset: xr.Dataset, name: str) -> tuple[xr.DataArray, tuple[str, ...]]:
    decoded, notes = _decode(dataset)
    array = with_identifiers(decoded, name)
    array.encoding = {}
    for coordinate in array.coords.values():
        coordinate.variable.load()
    return array, notes


def _inheriting(array: xr.DataArray, group: xr.Dataset) -> xr.DataArray:
    """`array` with the coordinates that an enclosing group has for its bare dimensions."""
    wanted = [
        dim
        for dim, size in array.sizes.items()
        if dim not in array.coords and dim in group.coords and group[dim].shape == (size,)
    ]
    coords = _decode(group[wanted])[0].load()
    return array.assign_coords({dim: coords[dim].variable for dim in wanted})


# Several NetCDF files as one array along time.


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
