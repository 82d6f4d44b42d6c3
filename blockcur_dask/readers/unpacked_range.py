"""A valid range in unpacked units, as the older NCEP reanalysis files give it.

CF asks for stored units. As in netCDF-Java, a range is in unpacked units if it has the type of
`scale_factor`, and that type is wider than the stored one. A range of another type is so
only if it makes no sense in stored units.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

RANGE_KEYS = ("valid_range", "valid_min", "valid_max")


def with_stored_range(
    attrs: Mapping[str, Any], stored: np.dtype, scale: Any, offset: Any
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The attributes with their range in stored units, and the names of those converted."""
    result = dict(attrs)
    converted: list[str] = []
    opposite = {"valid_min": "valid_max", "valid_max": "valid_min"} if (scale or 1) < 0 else {}
    for group in (RANGE_KEYS[:1], RANGE_KEYS[1:]):
        keys = [key for key in group if attrs.get(key) is not None]
        bounds = _stored_bounds([attrs[key] for key in keys], stored, scale, offset)
        if bounds is None:
            continue
        converted += keys
        if keys == ["valid_range"]:
            result["valid_range"] = sorted(bounds)
        else:
            result.update(dict.fromkeys(keys))
            result.update(zip((opposite.get(key, key) for key in keys), bounds, strict=False))
    return result, tuple(converted)


def _stored_bounds(given: list[Any], stored: np.dtype, scale: Any, offset: Any) -> list[Any] | None:
    """The bounds in these attributes, in stored units; None if they are given so already."""
    factors = [factor for factor in (scale, offset) if factor is not None]
    if not given or not factors or scale == 0:
        return None
    bounds = np.concatenate([np.ravel(each) for each in given])
    if bounds.dtype.kind not in "iuf" or not bounds.size or not np.isfinite(bounds).all():
        return None
    packed = (bounds.astype(float) - float(offset or 0)) / float(scale or 1)
    same_type = bounds.dtype.name == np.result_type(*factors).name
    if stored.kind == "f":
        # Zarr's attributes are JSON, in which every float seems to be a double.
        wider = hasattr(given[0], "dtype") and bounds.dtype.itemsize > stored.itemsize
        return packed.astype(stored).tolist() if same_type and wider else None
    limits = np.iinfo(stored)
    packed = packed.round()
    if same_type:
        unpacked = len(bounds) == 1 or (packed.min() <= limits.max and packed.max() >= limits.min)
    elif bounds.dtype.kind == "f" and not _can_hold(limits, bounds):
        unpacked = True
    else:
        unpacked = bool(offset) and _was_packed_to_fit(bounds, packed, limits)
    if not unpacked:
        return None
    return [min(max(int(bound), limits.min), limits.max) for bound in packed]


def _was_packed_to_fit(bounds: np.ndarray, packed: np.ndarray, limits: np.iinfo) -> bool:
    """Whether the range fills much of the stored type once packed, and next to none as it stands.

    Its own type may say nothing: netCDF4-python casts a range to the variable's type on writing.
    """
    span = limits.max - limits.min
    narrow = np.ptp(bounds.astype(float)) < span / 100
    return bool(narrow and _can_hold(limits, packed) and np.ptp(packed) > span / 10)


def _can_hold(limits: np.iinfo, numbers: np.ndarray) -> bool:
    whole = (numbers == numbers.round()).all()
    return bool(whole and limits.min <= numbers.min() and numbers.max() <= limits.max)
