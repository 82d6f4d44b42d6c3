"""Whether a DataArray's valid range still describes its values.

xarray keeps `attrs`, and often `encoding`, while values change, as in `t -= 273.15`. So the range
makes gaps only of values that are shown to be the file's own: by how they are read, or else by
finding them in the file.
"""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from blockcur_dask.errors import ignoring, warn
from blockcur_dask.readers.dask_source import chunk_samples, rearranged_sources
from blockcur_dask.readers.files.streaming import is_large
from blockcur_dask.readers.packing import XARRAY_KEYS, Packing
from blockcur_dask.readers.unpacked_range import RANGE_KEYS
from blockcur_dask.readers.xarray_internals import backend_of, is_on_disk, unread

_MOST_READ = 4
"""Of a large variable, at most this many times what the user holds in memory is read again."""


def without_stale_range(array: xr.DataArray) -> tuple[xr.DataArray, tuple[str, ...]]:
    """The array without a valid range that may not hold, and a note if one was taken away."""
    keys = [key for key in RANGE_KEYS if key in array.attrs]
    if not keys or array.dtype.kind not in "iuf" or _range_holds(array):
        return array, ()
    bare = array.copy(deep=False)
    bare.attrs = {key: value for key, value in array.attrs.items() if key not in keys}
    note = f"{' and '.join(keys)} was not applied, as the values may have changed since being read."
    return bare, (note,)


def _range_holds(array: xr.DataArray) -> bool:
    if "dtype" not in array.encoding:
        # It was computed or built by hand. Integers that await unpacking are still stored numbers.
        return array.dtype.kind in "iu" and bool(
            array.attrs.keys() & {"scale_factor", "add_offset"}
        )
    if _is_read_unchanged(array):
        return True
    packing = Packing.of_data_array(array)
    if packing is None or (packing.low is None and packing.high is None):
        return True
    packed = bool(array.attrs.keys() & XARRAY_KEYS)
    lazy = isinstance(array.data, da.Array)
    samples = chunk_samples(array.data) if lazy else [array.data]
    suspects = np.concatenate([packing.out_of_range(each, not packed) for each in samples])
    if not suspects.size:
        return not (lazy and is_large(array.nbytes))
    stored = _values_in_file(array, packed)
    if stored is not None:
        invalid = packing.out_of_range(stored, not packed)
        if np.isin(suspects, invalid).all():
            return True
        if not invalid.size:
            return False
    warn(
        f"The array has values outside its valid range, such as {suspects[0]:g}. They are kept as "
        "data, because they may have changed since they were read. If they are gaps, pass the "
        "variable as it was opened, or mask them with .where before any arithmetic. If they are "
        "data, delete valid_range, valid_min and valid_max from its attrs."
    )
    return False


def _is_read_unchanged(array: xr.DataArray) -> bool:
    """Whether it is lazily selected or joined from stored variables that share its range."""
    lazy = array.data if array.chunks is not None else unread(array.variable)
    sources = rearranged_sources(lazy) if isinstance(lazy, da.Array) else [lazy]
    if not sources or not all(map(is_on_disk, sources)):
        return False
    backends = [found for found in map(backend_of, sources) if found is not None]
    conventions = {
        (each.applied.get("scale_factor"), each.applied.get("add_offset"), _range_of(each.attrs))
        for each in backends
    }
    # The user may give a variable a range, but copy(data=) gives it that of another variable.
    foreign = any(
        each.name != array.name and _range_of(each.attrs) != _range_of(array.attrs)
        for each in backends
    )
    return len(conventions) < 2 and not foreign


def _range_of(attrs: Mapping[Any, Any]) -> str:
    return repr([np.ravel(attrs.get(key, ())).tolist() for key in RANGE_KEYS])


def _values_in_file(array: xr.DataArray, packed: bool) -> np.ndarray | None:
    """Values of the file's variable that include those the array was read from, if at hand."""
    path = array.encoding.get("source")
    if not isinstance(path, str) or not os.path.exists(path):
        return None
    # The file may have been replaced, and the variable renamed or read with another engine.
    with (
        suppress(OSError, ValueError, KeyError),
        ignoring(xr.SerializationWarning),
        xr.open_dataset(path, mask_and_scale=not packed, decode_timedelta=False) as file,
    ):
        stored = file[array.name]
        for dim in stored.indexes.keys() & array.coords.keys():
            selected = stored.indexes[dim].isin(np.ravel(array[dim].values))
            if selected.any():
                stored = stored.isel({dim: selected})
        in_memory = 0 if array.chunks else array.size
        if stored.size <= _MOST_READ * in_memory or not is_large(stored.nbytes):
            return stored.values
    return None
