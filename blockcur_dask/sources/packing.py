"""CF packing and fill values, which plain Zarr ignores, decoded as xarray decodes them."""

import base64
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from blockcur_dask.errors import ignoring

PACKING_KEYS = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


@dataclass(frozen=True)
class Packing:
    attrs: dict[str, Any]

    @classmethod
    def of(cls, attrs: Mapping[str, Any]) -> "Packing | None":
        found = {key: _number(key, attrs[key]) for key in PACKING_KEYS if key in attrs}
        found = {key: value for key, value in found.items() if not _is_nothing(value)}
        return cls(found) if found else None

    def __call__(self, values: Any) -> Any:
        dims = tuple(f"dim_{i}" for i in range(values.ndim))
        packed = xr.Dataset({"values": (dims, values, dict(self.attrs))})
        with ignoring(xr.SerializationWarning):
            return xr.decode_cf(packed, decode_times=False, decode_timedelta=False)["values"].data

    def dtype(self, stored: np.dtype) -> np.dtype:
        return np.dtype(self(np.zeros((1, 1), stored)).dtype)


def _number(key: str, value: Any) -> Any:
    """Zarr v3 holds xarray's floating-point fill values as base64 of a double."""
    if key != "_FillValue":
        return value
    if isinstance(value, list) and len(value) == 2 and isinstance(value[0], str):
        return complex(*(_number(key, part) for part in value))
    if isinstance(value, str) and len(value) == 12 and value.endswith("="):
        return struct.unpack("<d", base64.standard_b64decode(value))[0]
    return float(value) if isinstance(value, str) else value


def _is_nothing(value: Any) -> bool:
    return value is None or (isinstance(value, float | complex | np.inexact) and np.isnan(value))
