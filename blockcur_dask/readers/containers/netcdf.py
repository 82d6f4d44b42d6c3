"""One variable of a NetCDF file, in any of its groups, decoded by the CF conventions."""

import math
import mmap
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from blockcur_dask.errors import InputError, MissingExtraError, ignoring, require
from blockcur_dask.matrix.provenance import Provenance
from blockcur_dask.matrix.size_limits import check_size
from blockcur_dask.readers.containers.hdf5_arrays import Hdf5Array
from blockcur_dask.readers.containers.netcdf_classic import check_complete
from blockcur_dask.readers.file_array import FileArray
from blockcur_dask.readers.files.failures import reading
from blockcur_dask.readers.files.limits import check_backed
from blockcur_dask.readers.files.streaming import Sliceable, Stamp, dense_pieces, piece_shape
from blockcur_dask.readers.files.variables import dataset_variable, taken, with_identifiers
from blockcur_dask.readers.packing import Packing, without_packing
from blockcur_dask.readers.xarray_internals import XARRAY_LOCK
from blockcur_dask.sizes import per_tile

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
