"""The CF conventions that turn stored numbers into values: packing, fill values, valid ranges.

Gaps are those that the netCDF4 library masks, except that a valid range also holds where it is in
unpacked units or of another type. Types and rounding are xarray's.
"""

import base64
import struct
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from blockcur_dask.errors import InputError
from blockcur_dask.readers.dask_internals import chunk_samples

# A valid range in unpacked units, as the older NCEP reanalysis files give it.
#
# CF asks for stored units. As in netCDF-Java, a range is in unpacked units if it has the type of
# `scale_factor`, and that type is wider than the stored one. A range of another type is so only if
# it makes no sense in stored units.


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


# The CF conventions that turn stored numbers into values: packing, fill values, valid ranges.


XARRAY_KEYS = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
"""The attributes that xarray applies."""
_FACTORS = XARRAY_KEYS[:2]
PACKING_KEYS = (*XARRAY_KEYS, *RANGE_KEYS)
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 2**16 - 1,
    "i4": 1 - 2**31,
    "u4": 2**32 - 1,
    "i8": 2 - 2**63,
    "u8": 2**64 - 2,
    "f4": 15.0 * 2**119,
    "f8": 15.0 * 2**119,
}
"""What NetCDF puts in cells that were never written. Bytes have no value to spare."""


@dataclass(frozen=True)
class Packing:
    """How one variable is decoded. Fill values and bounds are in stored units."""

    stored: np.dtype
    """The stored type, with the sign that `_Unsigned` gives it."""
    dtype: np.dtype
    scale: Any = None
    offset: Any = None
    fills: tuple[Any, ...] = ()
    default_fill: Any = None
    low: Any = None
    high: Any = None
    converted: tuple[str, ...] = ()
    """Range attributes that were given in unpacked units."""

    @classmethod
    def of(cls, attrs: Mapping[str, Any], dtype: Any, netcdf: bool = False) -> "Packing | None":
        """What `attrs` ask of an array stored as `dtype`, or None if they change nothing.

        With `netcdf`, a variable that has no `_FillValue` has NetCDF's default one.
        """
        raw = np.dtype(dtype).newbyteorder("=")
        if raw.kind not in "iuf":
            return None
        stored = _with_sign(raw, attrs)
        scale = _factor(attrs, "scale_factor")
        offset = _factor(attrs, "add_offset")
        attrs, converted = with_stored_range(attrs, stored, scale, offset)
        fills = _fills(attrs, raw, stored)
        low, high = _bounds(attrs, raw, stored)
        default = None
        if netcdf and attrs.get("_FillValue") is None and raw.str[1:] in _DEFAULT_FILLS:
            default = _held(_DEFAULT_FILLS[raw.str[1:]], raw, stored)
        gaps = bool(fills) or low is not None or high is not None
        decoded = _decoded_dtype(stored, scale, offset, gaps)
        found = cls(stored, decoded, scale, offset, fills, default, low, high, converted)
        return None if found == cls(raw, raw) else found

    @classmethod
    def of_data_array(cls, array: xr.DataArray) -> "Packing | None":
        """The decoding that a DataArray's `attrs` still ask for, or else that which it has had."""
        attrs = array.attrs
        encoding = array.encoding
        applied = {key: encoding[key] for key in XARRAY_KEYS if key in encoding.keys() - attrs}
        netcdf = "original_shape" in encoding  # Readers of other formats set "source" too.
        if attrs.keys() & XARRAY_KEYS:
            if applied.keys() & _FACTORS:
                # The range is in stored units, and these values no longer are.
                return cls.of({key: attrs.get(key) for key in XARRAY_KEYS}, array.dtype)
            return cls.of(attrs, array.dtype, netcdf and "_FillValue" not in applied)
        if "dtype" not in encoding:
            return None
        packing = cls.of(applied | attrs, encoding["dtype"], netcdf)
        if packing is not None and array.dtype.kind == "f":
            return replace(packing, dtype=array.dtype)
        # Integers of another type have replaced those that were read.
        return packing if packing is not None and array.dtype == packing.stored else None

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Stored numbers as values, with NaN in the gaps."""
        values = values.astype(self.stored, copy=False)
        gaps = _outside(values, self._all_fills, self.low, self.high)
        return self._scaled(self._with_gaps(values, gaps))

    def masked(self, values: np.ndarray) -> np.ndarray:
        """Values that xarray has decoded, with NaN in the gaps that xarray does not know."""
        low, high = self._unpacked_range()
        # xarray has masked whole fill values, and once unpacked they may equal real ones.
        fills = self._all_fills if self.stored.kind == "f" else self._all_fills[len(self.fills) :]
        gaps = _outside(values, tuple(map(self._unpacked, fills)), low, high)
        return (
            self._with_gaps(values, gaps) if gaps.any() else values.astype(self.dtype, copy=False)
        )

    def out_of_range(self, values: np.ndarray, after_xarray: bool) -> np.ndarray:
        """The values outside the valid range, other than the declared fill values."""
        if after_xarray:
            outside = values[_outside(values, (), *self._unpacked_range())]
            fills = [self._unpacked(fill) for fill in self.fills]
        else:
            values = values.astype(self.stored, copy=False)
            outside = values[_outside(values, (), self.low, self.high)]
            fills = list(self.fills)
        return outside[~_outside(outside, tuple(fills), None, None)] if fills else outside

    def applied(self, data: Any, after_xarray: bool = False) -> tuple[Any, "Packing"]:
        """A NumPy or Dask array decoded, and the packing that did it.

        Integers stay integers unless a look at them finds NetCDF's default fill value.
        """
        packing = self
        if self.dtype.kind != "f" and self.default_fill is not None:
            samples = chunk_samples(data) if isinstance(data, da.Array) else [data]
            if any((each.astype(self.stored) == self.default_fill).any() for each in samples):
                packing = replace(self, dtype=_decoded_dtype(self.stored, None, None, gaps=True))
        decode = packing.masked if after_xarray else packing
        if isinstance(data, da.Array):
            meta = np.empty((0,) * data.ndim, packing.dtype)
            return data.map_blocks(decode, meta=meta, token="decode"), packing
        return decode(data), packing

    @property
    def adds_to_xarray(self) -> bool:
        """Whether it can find gaps that xarray leaves as numbers."""
        rounded = self.stored == np.float32 and bool(self.fills)
        return rounded or any(each is not None for each in (self.default_fill, self.low, self.high))

    @property
    def record(self) -> str:
        """Text that is equal for two packings exactly if they give the same values."""
        factors = [None if each is None else float(each) for each in (self.scale, self.offset)]
        return repr((self.stored.name, *factors, self._all_fills, self.low, self.high))

    @property
    def notes(self) -> tuple[str, ...]:
        """What the summary says of the attributes that made gaps."""
        notes = [f"Stored numbers {rule} are gaps."] if (rule := self._rule(None)) else []
        if self.converted:
            notes.append(f"{' and '.join(self.converted)} was taken to be in unpacked units.")
        return tuple(notes)

    @property
    def gap_cause(self) -> str:
        """For an error about a gap: which stored numbers are gaps, and how to keep them."""
        if not (rule := self._rule(self.default_fill)):
            return ""
        return (
            f"Stored numbers {rule} are read as gaps. If they are data, pass a plain array, which "
            "is never decoded: dask.array.from_zarr(path), or the .data of a variable opened with "
            "xarray's mask_and_scale=False."
        )

    @property
    def _all_fills(self) -> tuple[Any, ...]:
        return self.fills if self.default_fill is None else (*self.fills, self.default_fill)

    def _unpacked(self, number: Any) -> Any:
        if number is None or (self.scale is None and self.offset is None):
            return number
        with np.errstate(over="ignore"):
            return self._scaled(np.array(number, self.stored).astype(self.dtype))

    def _unpacked_range(self) -> list[Any]:
        bounds = [self._unpacked(self.low), self._unpacked(self.high)]
        return bounds[::-1] if self.scale is not None and self.scale < 0 else bounds

    def _rule(self, default_fill: Any) -> str:
        def text(number: Any) -> str:
            return str(self.stored.type(number)).removesuffix(".0")

        forms = [("equal to the fill value", fill) for fill in self.fills] + [
            ("equal to NetCDF's default fill value", default_fill),
            ("below the valid_range or valid_min", self.low),
            ("above the valid_range or valid_max", self.high),
        ]
        return " or ".join(f"{form} {text(number)}" for form, number in forms if number is not None)

    def _with_gaps(self, values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        values = values.astype(self.dtype)
        if not gaps.any():
            return values
        if self.dtype.kind != "f":
            raise InputError(
                f"These integers include {self.default_fill}, which NetCDF puts in cells that were "
                "never written, though the parts that were looked at first do not. Open the "
                f"variable with xarray and set its attrs['_FillValue'] = {self.default_fill} to "
                "make them gaps, or pass its .data to keep them as numbers."
            )
        values[gaps] = np.nan
        return values

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        return values


def unless_unpacked(array: xr.DataArray) -> xr.DataArray:
    """A DataArray without the packing in its `attrs`, if arithmetic has applied that already.

    Stored numbers are of the stored type, or at least whole. Whole numbers that were computed
    could be either, and are refused.
    """
    packing = Packing.of(array.attrs, array.dtype) if array.attrs.keys() & _FACTORS else None
    if packing is None or np.dtype(array.encoding.get("dtype", "O")).kind == array.dtype.kind:
        return array
    scale = 1 if packing.scale is None else packing.scale
    offset = packing.offset or 0
    keeps_integers = scale % 1 == offset % 1 == 0
    if (scale, offset) == (1, 0) or (array.dtype.kind != "f" and not keeps_integers):
        return array
    samples = list(chunk_samples(array.data)) if array.chunks else [array.values]
    if not any((each != each.round())[np.isfinite(each)].any() for each in samples):
        raise InputError(
            "The array has scale_factor or add_offset in its attrs, but its whole numbers are not "
            "as they were read, so they may be unpacked already. If so, delete both from its "
            "attrs. If not, pass xarray.decode_cf(array.to_dataset())."
        )
    unpacked = array.copy(deep=False).drop_encoding()
    unpacked.attrs = {key: value for key, value in array.attrs.items() if key not in _FACTORS}
    low = min(np.fmin.reduce(each, axis=None) for each in samples)
    high = max(np.fmax.reduce(each, axis=None) for each in samples)
    step = abs(scale) / 2
    for code in (fill * scale + offset for fill in packing.fills):
        # The fill value was unpacked with the rest. Amid the values, it is not the fill value.
        if not low + step < code < high - step:
            unpacked = unpacked.copy(data=unpacked.where(abs(unpacked - code) > step).data)
    return unpacked


def without_packing(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """The attributes that still hold once the values are decoded."""
    return {key: value for key, value in attrs.items() if key not in PACKING_KEYS}


def with_zarr_2_fill(attrs: Mapping[str, Any], fill_value: Any) -> dict[str, Any]:
    """The attributes of a Zarr 2 array, whose own fill value is where xarray keeps `_FillValue`.

    Zarr sets it to 0 unasked, so 0 marks gaps only in packed data, whose writer knew CF.
    """
    if fill_value == 0 and not attrs.keys() & _FACTORS:
        return dict(attrs)
    return {"_FillValue": fill_value, **attrs}


def _outside(values: np.ndarray, fills: tuple[Any, ...], low: Any, high: Any) -> np.ndarray:
    gaps = np.zeros(values.shape, bool)
    for fill in fills:
        gaps |= values == fill
    if low is not None:
        gaps |= values < low
    if high is not None:
        gaps |= values > high
    return gaps


def _with_sign(raw: np.dtype, attrs: Mapping[str, Any]) -> np.dtype:
    unsigned = attrs.get("_Unsigned")
    word = (unsigned.decode() if isinstance(unsigned, bytes) else str(unsigned)).lower()
    # Before _Unsigned, NetCDF told unsigned bytes by a range of a wider type.
    if unsigned is None and raw == np.int8 and _numbers(attrs.get("valid_range")) == [0, 255]:
        word = "true"
    kind = {"true": "u", "false": "i"}.get(word)
    return np.dtype(f"{kind}{raw.itemsize}") if kind and raw.kind in "iu" else raw


def _fills(attrs: Mapping[str, Any], raw: np.dtype, stored: np.dtype) -> tuple[Any, ...]:
    """The fill values. One that the stored type cannot hold cannot occur, and is left out."""
    numbers = _numbers(attrs.get("_FillValue")) + _numbers(attrs.get("missing_value"))
    held = {_held(number, raw, stored) for number in numbers}
    return tuple(sorted(held - {None}))


def _bounds(attrs: Mapping[str, Any], raw: np.dtype, stored: np.dtype) -> list[Any]:
    """The least and the greatest valid stored number, each None if there is no such bound."""
    given = {key: _numbers(attrs.get(key)) for key in RANGE_KEYS}
    for key, numbers in given.items():
        if None in numbers or len(numbers) not in (0, 2 if key == "valid_range" else 1):
            raise InputError(
                f"{key} is {attrs[key]!r}, which does not say which numbers are valid. Open the "
                "variable with xarray, and correct or delete that entry of its attrs."
            )
    ends = given["valid_range"] or [next(iter(given[key]), np.nan) for key in RANGE_KEYS[1:]]
    bounds = []
    for end, inwards in zip(ends, (np.ceil, np.floor), strict=True):
        is_fraction = stored.kind != "f" and isinstance(end, float)
        bounds.append(_held(inwards(end) if is_fraction else end, raw, stored))
    return bounds


def _numbers(value: Any) -> list[Any]:
    """An attribute's numbers, with None for text that is no number."""
    items = value if isinstance(value, list | tuple) else np.ravel(value).tolist()
    return [
        _parsed(item) if isinstance(item, str | bytes) else item
        for item in items
        if item is not None
    ]


def _parsed(text: str | bytes) -> float | None:
    try:
        if isinstance(text, str) and len(text) == 12 and text.endswith("="):
            # Zarr 3 holds xarray's floating-point fill values as base64 of a double.
            return float(struct.unpack("<d", base64.standard_b64decode(text))[0])
        return float(text)
    except (ValueError, struct.error):
        return None


def _held(number: Any, raw: np.dtype, stored: np.dtype) -> Any:
    """`number` as the stored type holds it, or None if it cannot."""
    if not isinstance(number, int | float | np.integer | np.floating):
        return None
    if stored.kind == "f":
        # A double 1e20 on single-precision data means the single that was stored for it.
        with np.errstate(over="ignore"):
            held = float(stored.type(number))
        return held if held == number or np.isfinite(held) else None
    for kind in (stored, raw):
        if np.iinfo(kind).min <= number <= np.iinfo(kind).max and number == int(number):
            return int(np.array(int(number), kind).astype(stored))
    return None


def _factor(attrs: Mapping[str, Any], key: str) -> np.floating | None:
    """A scale or an offset in its own precision, which decides that of the values."""
    numbers = _numbers(attrs.get(key))
    if not numbers or numbers[0] != numbers[0]:
        return None
    if len(numbers) > 1 or not isinstance(numbers[0], int | float | np.number):
        raise InputError(f"{key} must be one number, but it is {attrs[key]!r}. Correct it.")
    single = np.asarray(attrs[key]).dtype.newbyteorder("=") == np.float32
    return np.float32(numbers[0]) if single else np.float64(numbers[0])


def _decoded_dtype(stored: np.dtype, scale: Any, offset: Any, gaps: bool) -> np.dtype:
    given = {"scale_factor": scale, "add_offset": offset, "_FillValue": 1 if gaps else None}
    if not (attrs := {key: value for key, value in given.items() if value is not None}):
        return stored
    return xr.decode_cf(xr.Dataset({"values": ("x", np.zeros(1, stored), attrs)}))["values"].dtype
