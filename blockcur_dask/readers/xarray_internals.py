"""All that we use of xarray's private API: its lock, and the stored variable behind a lazy one.

xarray keeps an unread variable as a chain of wrappers around its backend's array. A chain with a
link that is not known here leads nowhere, so a change in xarray costs speed but never a value.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

XARRAY_LOCK: Any = NETCDF4_PYTHON_LOCK
"""What xarray holds while it reads through the netCDF library, which is not thread-safe."""
_PASSIVE = (
    "ImplicitToExplicitIndexingAdapter",
    "MemoryCachedArray",
    "CopyOnWriteArray",
    "NativeEndiannessArray",
)
_NETCDF = ("NetCDF4ArrayWrapper", "H5NetCDFArrayWrapper", "ScipyArrayWrapper")


@dataclass(frozen=True, eq=False)
class NetcdfVariable:
    """A variable of a local file, undecoded. `name` is its path from the root group."""

    path: str
    name: str
    raw: xr.Variable


@dataclass(frozen=True, eq=False)
class Backend:
    """A whole stored variable, and the CF attributes that xarray applies as it reads it."""

    array: zarr.Array | NetcdfVariable
    applied: dict[str, Any]

    @property
    def name(self) -> str:
        """The variable's name within its group."""
        return self.array.name.rpartition("/")[2]

    @property
    def attrs(self) -> Mapping[Any, Any]:
        """The attributes as they are stored."""
        return self.array.attrs if isinstance(self.array, zarr.Array) else self.array.raw.attrs

    @property
    def dtype(self) -> np.dtype:
        """The type of the stored numbers."""
        return self.array.dtype if isinstance(self.array, zarr.Array) else self.array.raw.dtype


def unread(variable: xr.Variable) -> Any:
    """The chain of a variable that is neither in memory nor a Dask array; else None."""
    if variable.chunks is not None or variable._in_memory:
        return None
    # Assigning to an entry puts a copy in memory, at the end of the chain.
    return None if isinstance(_end_of(variable._data), np.ndarray) else variable._data


def is_on_disk(link: Any) -> bool:
    """Whether a chain reads from a backend, and so gives values that nobody has changed."""
    return isinstance(_end_of(link), xr.backends.BackendArray)


def _end_of(link: Any) -> Any:
    while type(link).__module__.startswith("xarray.") and hasattr(link, "array"):
        if isinstance(link, xr.backends.BackendArray):
            break
        link = link.array
    return link


def backend_of(link: Any) -> Backend | None:
    """Where a chain ends, unless it slices, transposes or computes on the way."""
    applied: dict[str, Any] = {}
    while type(link).__module__.startswith("xarray."):
        kind = type(link).__name__
        if kind == "ZarrArrayWrapper":
            return Backend(link.get_array(), applied)
        if kind in _NETCDF:
            variable = _netcdf_variable(link)
            return None if variable is None else Backend(variable, applied)
        if kind == "_ElementwiseFunctionArray":
            step = _decoding_step(link.func)
            if step is None or step.keys() & applied.keys():
                return None
            applied.update(step)
        elif kind not in _PASSIVE and not (kind == "LazilyIndexedArray" and _takes_all(link)):
            return None
        link = link.array
    return None


def _takes_all(link: Any) -> bool:
    keys = zip(link.key.tuple, link.array.shape, strict=True)
    return all(isinstance(key, slice) and range(size)[key] == range(size) for key, size in keys)


def _decoding_step(function: Any) -> dict[str, Any] | None:
    """The attributes that would ask for this step of xarray's decoding."""
    name = getattr(getattr(function, "func", None), "__name__", None)
    given = getattr(function, "keywords", {})
    if name == "_apply_mask":
        return {"missing_value": list(given["encoded_fill_values"])}
    if name == "_scale_offset_decoding":
        return {key: given[key] for key in ("scale_factor", "add_offset")}
    if name == "asarray" and np.dtype(given["dtype"]).kind in "iu":
        return {"_Unsigned": str(np.dtype(given["dtype"]).kind == "u")}
    return None


def _netcdf_variable(wrapper: Any) -> NetcdfVariable | None:
    store = wrapper.datastore
    path = next(iter(getattr(store._manager, "_args", ())), None)
    if not isinstance(path, str) or not os.path.isfile(path):
        return None
    name = f"{getattr(store, '_group', None) or ''}/{wrapper.variable_name}".strip("/")
    return NetcdfVariable(path, name, store.get_variables()[wrapper.variable_name])
