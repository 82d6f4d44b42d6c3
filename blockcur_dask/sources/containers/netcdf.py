"""One variable of a NetCDF file, decoded by the CF conventions."""

import math
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from blockcur_dask.errors import ignoring, require
from blockcur_dask.matrix.file_array import FileArray
from blockcur_dask.sources.containers.netcdf_classic import check_complete
from blockcur_dask.sources.files.failures import reading
from blockcur_dask.sources.files.streaming import Stamp, dense_pieces, per_piece, piece_shape
from blockcur_dask.sources.files.variables import dataset_variable

# The netCDF library is not thread-safe, and xarray locks its reads but not all of an opening.
_LIBRARY = threading.RLock()


@dataclass(frozen=True)
class _StoredVariable:
    """Values as stored. The file is open only during a read: a held handle would lock it."""

    file: Stamp
    name: str
    others: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        with _LIBRARY, reading(self.file.path, "NetCDF"):
            self.file.check()
            with _open_undecoded(self.file.path, self.others) as dataset:
                return dataset.variables[self.name][key].values.astype(self.dtype, copy=False)


def open_netcdf(path: str, variable: str | None) -> FileArray:
    check_complete(path)
    with _LIBRARY, _open_undecoded(path) as dataset, ignoring(xr.SerializationWarning):
        # These remark on the file's attributes, which the user can seldom change.
        decoded, notes = _decode(dataset)
        name = dataset_variable(decoded, variable, path)
        stored = dataset.variables[name]
        chunks = stored.encoding.get("chunksizes")
        piece = _piece(stored.shape, decoded[name].dtype.itemsize, chunks)
        others = tuple(str(other) for other in dataset.variables if other != name)
        values = _StoredVariable(
            Stamp.of(path), name, others, stored.shape, stored.dtype.newbyteorder("=")
        )
        pieces: Any = dense_pieces(values, piece)
        array = _decode(dataset.assign({name: stored.copy(data=pieces)}))[0][name]
        for coordinate in array.coords.values():
            coordinate.variable.load()
    unindexed = [dim for dim in array.dims if dim in array.coords and dim not in array.xindexes]
    array = array.assign_coords({dim: array[dim].variable for dim in unindexed})
    return FileArray(array, stored_chunks=chunks is not None, notes=notes)


def _open_undecoded(path: str, drop: tuple[str, ...] = ()) -> xr.Dataset:
    require("netCDF4", "netcdf", "Reading NetCDF")
    return xr.open_dataset(
        path,
        engine="netcdf4",
        decode_cf=False,
        cache=False,
        create_default_indexes=False,
        drop_variables=drop,
    )


def _decode(dataset: xr.Dataset) -> tuple[xr.Dataset, tuple[str, ...]]:
    # A quantity measured in days is still a number to decompose, so never a timedelta.
    try:
        return xr.decode_cf(dataset, decode_timedelta=False), ()
    except (ValueError, OverflowError):
        note = "Times were left as numbers, because their units or calendar cannot be decoded."
        return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False), (note,)


def _piece(
    shape: tuple[int, ...], itemsize: int, chunks: tuple[int, ...] | None
) -> tuple[int, ...]:
    """The file's chunks, merged along the first dimension only, so that the blocks stay its own."""
    if chunks is None:
        return piece_shape(shape, itemsize)
    return (chunks[0] * per_piece(math.prod(chunks) * itemsize), *chunks[1:])
