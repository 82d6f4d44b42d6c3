"""The CF conventions that turn stored numbers into values: packing, fill values, valid ranges.

Gaps are those that the netCDF4 library masks, except under a valid range in unpacked units. Types
and rounding are xarray's.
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
from blockcur_dask.readers.dask_source import chunk_samples
from blockcur_dask.readers.unpacked_range import RANGE_KEYS, with_stored_range

XARRAY_KEYS = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
"""The attributes that xarray applies."""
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
    ignored: tuple[str, ...] = ()
    """Attributes whose values the stored type cannot hold."""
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
        stored = _with_sign(raw, attrs.get("_Unsigned"))
        scale = _factor(attrs, "scale_factor")
        offset = _factor(attrs, "add_offset")
        attrs, converted = with_stored_range(attrs, stored, scale, offset)
        fills, low, high, ignored = _gaps(attrs, raw, stored)
        default = None
        if netcdf and attrs.get("_FillValue") is None and raw.str[1:] in _DEFAULT_FILLS:
            default = _held(_DEFAULT_FILLS[raw.str[1:]], raw, stored)
        gaps = bool(fills) or low is not None or high is not None
        decoded = _decoded_dtype(stored, scale, offset, gaps)
        found = cls(stored, decoded, scale, offset, fills, default, low, high, ignored, converted)
        return None if found == cls(raw, raw) else found

    @classmethod
    def of_data_array(cls, array: xr.DataArray) -> "Packing | None":
        """The decoding that a DataArray's `attrs` still ask for, or else that which it has had."""
        attrs = array.attrs
        encoding = array.encoding
        applied = {key: encoding[key] for key in XARRAY_KEYS if key in encoding.keys() - attrs}
        netcdf = "original_shape" in encoding  # Readers of other formats set "source" too.
        if attrs.keys() & XARRAY_KEYS:
            if applied.keys() & {"scale_factor", "add_offset"}:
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
        """The distinct values that only the valid range makes gaps of."""
        if after_xarray:
            outside = _outside(values, (), *self._unpacked_range())
            fills = [self._unpacked(fill) for fill in self._all_fills]
        else:
            values = values.astype(self.stored, copy=False)
            outside = _outside(values, (), self.low, self.high)
            fills = list(self._all_fills)
        return np.setdiff1d(values[outside], np.array(fills, values.dtype))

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
        """What the summary says of the attributes that made gaps, or could not."""
        notes = [f"Stored numbers {rule} are gaps."] if (rule := self._rule(None)) else []
        if self.ignored:
            names = " and ".join(self.ignored)
            notes.append(f"{names} was ignored, because {self.stored} cannot hold its value.")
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


def without_packing(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """The attributes that still hold once the values are decoded."""
    return {key: value for key, value in attrs.items() if key not in PACKING_KEYS}


def _outside(values: np.ndarray, fills: tuple[Any, ...], low: Any, high: Any) -> np.ndarray:
    gaps = np.zeros(values.shape, bool)
    for fill in fills:
        gaps |= values == fill
    if low is not None:
        gaps |= values < low
    if high is not None:
        gaps |= values > high
    return gaps


def _with_sign(raw: np.dtype, unsigned: Any) -> np.dtype:
    word = (unsigned.decode() if isinstance(unsigned, bytes) else str(unsigned)).lower()
    kind = {"true": "u", "false": "i"}.get(word)
    return np.dtype(f"{kind}{raw.itemsize}") if kind and raw.kind in "iu" else raw


def _gaps(
    attrs: Mapping[str, Any], raw: np.dtype, stored: np.dtype
) -> tuple[tuple[Any, ...], Any, Any, tuple[str, ...]]:
    """The fill values, the least and greatest valid value, and the unusable attributes' names."""
    found: dict[str, list[Any]] = {}
    ignored = []
    for key in ("_FillValue", "missing_value", *RANGE_KEYS):
        numbers = _numbers(attrs.get(key))
        if key in RANGE_KEYS:
            held = [_held(number, raw, stored) for number in numbers]
        else:
            # A double 1e20 on single-precision data means the single that was stored for it.
            held = [_held(each, raw, stored, rounding=True) for each in numbers if each == each]
        if None in held or (key in RANGE_KEYS and len(held) not in (0, 1 + (key == "valid_range"))):
            ignored.append(key)
            held = [] if key in RANGE_KEYS else [each for each in held if each is not None]
        found[key] = held
    low, high = found["valid_range"] or [next(iter(found[key]), None) for key in RANGE_KEYS[1:]]
    return tuple(sorted({*found["_FillValue"], *found["missing_value"]})), low, high, tuple(ignored)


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


def _held(number: Any, raw: np.dtype, stored: np.dtype, rounding: bool = False) -> Any:
    """`number` as the stored type holds it, or None if it cannot."""
    if not isinstance(number, int | float | np.integer | np.floating):
        return None
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            held = float(stored.type(number))
        return held if held == number or (rounding and np.isfinite(held)) else None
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
