"""Whether a DataArray's valid range still describes its values.

xarray does not mask invalid values, and keeps `attrs` while values change, as in `t - 273.15`. So
the range makes gaps of values that are shown to be the file's own. Of any others it says nothing,
and they are refused if invalid values may have gone into them.
"""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from blockcur_dask.errors import InputError
from blockcur_dask.readers.containers.netcdf import undecoded_root
from blockcur_dask.readers.dask_internals import (
    chunk_samples,
    meta_of,
    rearranged_sources,
    with_wrapped,
    wrapped_arrays,
)
from blockcur_dask.readers.files import is_large
from blockcur_dask.readers.packing import RANGE_KEYS, XARRAY_KEYS, Packing
from blockcur_dask.readers.xarray_internals import backend_of, is_on_disk, unread
from blockcur_dask.warnings_internals import ignoring

_MOST_READ = 4
"""Of a large variable, at most this many times what the user holds in memory is read again."""


def with_settled_range(array: xr.DataArray) -> xr.DataArray:
    """The array with its valid range if that holds, and without it if it hides no gap."""
    limits = {key: array.attrs[key] for key in RANGE_KEYS if key in array.attrs}
    if not limits or array.dtype.kind not in "iuf" or _holds_stored_numbers(array):
        return array
    bare = array.copy(deep=False)
    bare.attrs = {key: value for key, value in array.attrs.items() if key not in limits}
    as_read = Packing.of_data_array(array) if "dtype" in array.encoding else None
    packing = as_read or Packing.of(limits, array.dtype)
    if packing is None or not isinstance(meta_of(array.data), np.ndarray):
        return bare
    checked = _with_checked_sources(array.data)
    if checked is not None and as_read is None:
        return bare.copy(deep=False, data=checked)
    decoded = as_read is not None and not array.attrs.keys() & XARRAY_KEYS
    lazy = isinstance(array.data, da.Array)
    samples = list(chunk_samples(array.data)) if lazy else [array.data]
    suspects = np.concatenate([packing.out_of_range(each, decoded) for each in samples])
    if as_read is None and _is_another_quantity(samples, suspects):
        return bare
    invalid = _invalid_in_file(array, limits) if suspects.size else None
    if as_read and invalid is not None and np.isin(suspects, invalid).all():
        return array
    if checked is not None:
        return bare.copy(deep=False, data=checked)
    if suspects.size and (invalid is None or invalid.size):
        raise _doubt(suspects[0])
    if lazy and not suspects.size:  # The samples may not be all of it.
        checked = array.data.map_blocks(_unless_invalid, packing, decoded, meta=meta_of(array.data))
    return bare.copy(deep=False, data=checked)


def _doubt(value: float) -> InputError:
    return InputError(
        "The array, or a variable that it was made from, has values outside its valid range, "
        f"such as {value:g}. xarray does not mask them, and they may have changed since they were "
        "read. If they are gaps, start from bc.open(path), which makes them NaN. If they are "
        "data, or are masked already, delete valid_range, valid_min and valid_max from its attrs."
    )


def _holds_stored_numbers(array: xr.DataArray) -> bool:
    if "dtype" in array.encoding:
        return _is_read_unchanged(array)
    # It was computed or built by hand. Integers that await unpacking are still stored numbers.
    return array.dtype.kind in "iu" and bool(array.attrs.keys() & {"scale_factor", "add_offset"})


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


def _is_another_quantity(samples: list[np.ndarray], suspects: np.ndarray) -> bool:
    """Whether arithmetic has moved the values out of their range, and none stands apart.

    That is so of anomalies. Invalid numbers lie far from the valid, in any units, so they would
    leave an eighth of the span empty.
    """
    if 4 * suspects.size < sum(each.size for each in samples):
        return False
    low = min(np.fmin.reduce(each, axis=None) for each in samples)
    high = max(np.fmax.reduce(each, axis=None) for each in samples)
    if not np.isfinite([low, high]).all():
        return False
    counts = sum(np.histogram(each, 8, (low, high))[0] for each in samples)
    return bool(np.all(counts))


def _invalid_in_file(array: xr.DataArray, limits: Mapping[str, Any]) -> np.ndarray | None:
    """The invalid values of the variable that the array came from; None if they are not at hand."""
    # Arithmetic drops the array's encoding, but not that of its coordinates.
    paths = [each.encoding.get("source") for each in (array, *array.coords.values())]
    path = next((each for each in paths if isinstance(each, str) and os.path.isfile(each)), None)
    if path is None:
        return None
    decoded = not array.attrs.keys() & XARRAY_KEYS
    # The file may have been replaced, and the variable renamed or read with another engine.
    with (
        suppress(OSError, ValueError, KeyError, ImportError),
        ignoring(xr.SerializationWarning),
        undecoded_root(path) as file,
    ):
        stored = xr.decode_cf(file, mask_and_scale=decoded, decode_timedelta=False)[array.name]
        unlabelled = array.sizes.keys() - array.indexes.keys()
        has_all = all(array.sizes[dim] <= stored.sizes[dim] for dim in unlabelled)
        for dim in stored.indexes.keys() & array.coords.keys():
            labels = np.ravel(array[dim].values)
            selected = stored.indexes[dim].isin(labels)
            has_all &= selected.sum() >= len(set(labels))
            if selected.any():
                stored = stored.isel({dim: selected})
        packing = Packing.of_data_array(stored.assign_attrs(limits))
        in_memory = 0 if array.chunks else array.size
        if packing and (stored.size <= _MOST_READ * in_memory or not is_large(stored.nbytes)):
            invalid = packing.out_of_range(stored.values, decoded)
            # One clean file does not vouch for others that were joined to it.
            return invalid if invalid.size or has_all else None
    return None


def _with_checked_sources(data: Any) -> da.Array | None:
    """The same Dask array, which raises if it reads a value that its file declares invalid.

    None unless it reads stored variables that have a valid range.
    """
    checked = {}
    for name, source in wrapped_arrays(data).items() if isinstance(data, da.Array) else ():
        backend = backend_of(source)
        if backend is None or not backend.attrs.keys() & RANGE_KEYS:
            continue
        if packing := Packing.of({**backend.attrs, **backend.applied}, backend.dtype):
            checked[name] = _Checked(source, packing, decoded=bool(backend.applied))
    return with_wrapped(data, checked) if checked else None


@dataclass(frozen=True, eq=False)
class _Checked:
    """A stored variable as xarray reads it for Dask."""

    source: Any
    packing: Packing
    decoded: bool

    def __getitem__(self, key: Any) -> np.ndarray:
        values = np.asarray(self.source[key])
        packing = replace(self.packing, dtype=values.dtype) if self.decoded else self.packing
        return _unless_invalid(values, packing, self.decoded)


def _unless_invalid(values: np.ndarray, packing: Packing, decoded: bool) -> np.ndarray:
    if (invalid := packing.out_of_range(values, decoded)).size:
        raise _doubt(invalid[0])
    return values
