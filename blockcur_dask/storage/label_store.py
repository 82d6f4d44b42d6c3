"""Labels and attributes as Zarr and JSON, and back, without pickle."""

import base64
import contextlib
import datetime
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.matrix.labels import Labels, coordinates
from blockcur_dask.matrix.matching import (
    coordinate_labels,
    in_calendar,
    period_starts,
)


def to_json(value: Any) -> Any:
    """Strict JSON for an attribute, tagged where JSON has no such type; odd objects become text."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufcmM":
        array = np.asarray(value)
        data = base64.standard_b64encode(array.tobytes()).decode()
        return {"$": "array", "dtype": array.dtype.str, "shape": list(array.shape), "data": data}
    if isinstance(value, np.ndarray | np.generic):
        return to_json(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return {"$": "float", "data": repr(value)}
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, list):
        return [to_json(item) for item in value]
    if isinstance(value, tuple):
        return {"$": "tuple", "data": to_json(list(value))}
    if isinstance(value, Mapping):
        return {"$": "dict", "data": [[to_json(k), to_json(v)] for k, v in value.items()]}
    if isinstance(value, bytes):
        return {"$": "bytes", "data": base64.standard_b64encode(value).decode()}
    if isinstance(value, datetime.date) and value is not pd.NaT:
        kind = "datetime" if isinstance(value, datetime.datetime) else "date"
        return {"$": kind, "data": value.isoformat()}
    if isinstance(value, datetime.time):
        return {"$": "time", "data": value.isoformat()}
    if isinstance(value, pd.Interval):
        return {"$": "interval", "data": to_json([value.left, value.right, value.closed])}
    return None if value is pd.NA or value is pd.NaT else str(value)


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    kind = value["$"]
    data = value["data"]
    if kind == "array":
        flat = np.frombuffer(base64.standard_b64decode(data), value["dtype"])
        return flat.reshape(value["shape"]).copy()[()]
    if kind == "dict":
        return {from_json(k): from_json(v) for k, v in data}
    readers: dict[str, Any] = {
        "float": float,
        "tuple": lambda items: tuple(from_json(items)),
        "bytes": base64.standard_b64decode,
        "datetime": pd.Timestamp,
        "time": datetime.time.fromisoformat,
        "interval": lambda parts: pd.Interval(*from_json(parts)),
        "date": datetime.date.fromisoformat,
    }
    return readers[kind](data)


def stored_names(labels: Labels, taken: Collection[str]) -> dict[str, str]:
    """A name for each dimension and coordinate that Zarr can hold and that is not `taken`."""
    return safe_names([*labels.sizes, *map(str, labels.coords.coords)], taken)


def safe_names(wanted: Iterable[str], taken: Collection[str]) -> dict[str, str]:
    """For each wanted name, a like one that Zarr and NetCDF can hold and that is not `taken`."""
    names: dict[str, str] = {}
    used = {name.lower() for name in taken}
    for name in dict.fromkeys(wanted):
        safe = "".join(c if c.isalnum() or c in "_- " else "_" for c in name)[:100].strip()
        while not safe or safe.startswith(("__", "-")) or safe.lower() in used:
            safe = f"source_{safe}"
        names[name] = safe
        used.add(safe.lower())
    return names


def pack_labels(
    labels: Labels, taken: Collection[str] = (), names: dict[str, str] | None = None
) -> tuple[xr.Dataset, dict[str, Any]]:
    """Coordinates that xarray can write, and a record of what `unpack_labels` must restore.

    They are stored under `names`, by default their `stored_names`.
    """
    names = names or stored_names(labels, taken)
    variables = {}
    stacked = {}
    records: dict[str, Any] = {}
    for name, coord in labels.coords.coords.items():
        index = labels.coords.indexes.get(name)
        if isinstance(index, pd.MultiIndex) and name in labels.sizes:
            stacked[str(name)] = [str(level) for level in index.names]
            continue
        values, record = _storable(coord)
        # "units" on plain numbers would make xarray read them back as times.
        shown = {k: v for k, v in coord.attrs.items() if _harmless(k, v)}
        variables[names[str(name)]] = ([names[str(dim)] for dim in coord.dims], values, shown)
        records[str(name)] = {**record, "attrs": to_json(coord.attrs)}
    return xr.Dataset(coords=variables), {
        "sizes": [[dim, int(size)] for dim, size in labels.sizes.items()],
        "row_dims": list(labels.row_dims),
        "name": to_json(labels.name),
        "attrs": to_json(labels.attrs),
        "names": names,
        "coords": records,
        "stacked": stacked,
    }


def unpack_labels(dataset: xr.Dataset, record: Mapping[str, Any]) -> Labels:
    original = {stored: name for name, stored in record["names"].items()}
    variables = {}
    for name, about in record["coords"].items():
        variable = dataset[record["names"][name]].variable
        dims = [original[dim] for dim in variable.dims]
        variables[name] = (dims, _restored(variable.values, about), from_json(about["attrs"]))
    return Labels(
        dict(record["sizes"]),
        tuple(record["row_dims"]),
        coordinates(variables, record["stacked"]),
        from_json(record["name"]),
        from_json(record["attrs"]),
    )


def _harmless(key: Any, value: Any) -> bool:
    if key not in ("long_name", "standard_name", "units", "axis") or not isinstance(value, str):
        return False
    return key != "units" or " since " not in value


def _storable(coord: xr.DataArray) -> tuple[np.ndarray, dict[str, Any]]:
    """What only pandas has a type for is stored in NumPy's, and the record names that type."""
    labels = coordinate_labels(coord) if coord.ndim == 1 else None
    if labels is None or isinstance(labels.dtype, np.dtype | pd.StringDtype):
        return _in_numpy(np.asarray(coord.values))
    if isinstance(labels, pd.DatetimeIndex):
        return labels.tz_convert(None).values, {"kind": "zoned", "zone": _zone_name(labels)}
    if isinstance(labels, pd.PeriodIndex):
        return period_starts(labels).values, {"kind": "period", "frequency": labels.freqstr}
    # Floats, which NumPy would need for gaps, cannot hold large integers.
    values, record = _in_numpy(np.asarray(labels.astype(object) if labels.hasnans else labels))
    record["pandas"] = str(labels.dtype)
    if isinstance(labels, pd.CategoricalIndex):
        inferred = pd.Categorical(labels.to_numpy()).categories
        if labels.ordered or not labels.categories.equals(inferred):
            record["categories"] = to_json([labels.categories.tolist(), labels.ordered])
    return values, record


def _in_numpy(values: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    if values.dtype.kind in "biufcmM":
        return values, {"kind": "plain", "dtype": values.dtype.str}
    items = values.ravel().tolist()
    if items and all(hasattr(item, "calendar") for item in items):
        return values, {"kind": "calendar", "calendar": items[0].calendar}
    texts = np.array([str(item) for item in items], object).reshape(values.shape)
    if all(isinstance(item, str) for item in items):
        return texts, {"kind": "text", "fixed": values.dtype.kind == "U"}
    return texts, {"kind": "mixed", "values": to_json(items)}


def _zone_name(index: pd.DatetimeIndex) -> str:
    """A name that pandas reads back as this zone; failing that UTC, which keeps the instants."""
    for name in (str(index.tz), str(index.tz).rpartition("zoneinfo/")[2].rstrip("')")):
        with contextlib.suppress(KeyError, ValueError, OSError):
            if index.tz_convert(name).tz_localize(None).equals(index.tz_localize(None)):
                return name
    return "UTC"


def _restored(values: np.ndarray, about: Mapping[str, Any]) -> Any:
    values = _from_numpy(values, about)
    if "categories" in about:
        return pd.CategoricalIndex(values, *from_json(about["categories"]))
    # Without pyarrow, which its types need, the labels keep NumPy's.
    with contextlib.suppress(KeyError, ImportError, TypeError):
        return pd.Index(values, about["pandas"])
    return values


def _from_numpy(values: np.ndarray, about: Mapping[str, Any]) -> Any:
    """xarray reads dates as NumPy's if nanoseconds can hold them, and else as cftime's."""
    kind = about["kind"]
    if kind == "text":
        return np.array(values.tolist(), str if about["fixed"] else object)
    if kind == "mixed":
        items = from_json(about["values"])
        return np.fromiter(items, object, len(items)).reshape(values.shape)
    if kind == "calendar":
        dates = pd.Index(values.ravel())
        if dates.dtype.kind == "M":
            dates = in_calendar(dates, about.get("calendar", "standard"))
        return dates.to_numpy().reshape(values.shape)
    if values.dtype == object:
        values = np.array([str(date) for date in values.flat], "M8[us]").reshape(values.shape)
    if kind == "zoned":
        return pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(about["zone"])
    if kind == "period":
        return pd.PeriodIndex(pd.DatetimeIndex(values), freq=about["frequency"])
    return values.astype(about["dtype"])
