"""When two labels are the same, though one was stored as text, or in another type or precision."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError

_SINGLE_ROUNDING = 2 * float(np.finfo(np.float32).eps)
_DOUBLE_ROUNDING = 1e-12
"""Allows for a grid that was made by repeated addition."""
PROLEPTIC = "proleptic_gregorian"
"""The calendar of NumPy's dates."""


def common_codes(ours: pd.Index, theirs: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """An integer from 0 for each label of either index. The same labels get the same integer."""
    if ours.dtype == theirs.dtype and ours.equals(theirs):
        codes = pd.factorize(ours, use_na_sentinel=False)[0]
        return codes, codes
    if ours.dtype != theirs.dtype or ours.dtype.kind not in "iu":
        ours, theirs = _comparable(_plain(ours), _plain(theirs))
    codes = pd.factorize(ours.append(theirs), use_na_sentinel=False)[0]
    return codes[: len(ours)], codes[len(ours) :]


def differ(ours: pd.Index, theirs: pd.Index) -> np.ndarray:
    """For each label, whether it is another than theirs in the same place. A gap is no label."""
    if ours.equals(theirs):
        return np.zeros(len(ours), bool)
    found = np.not_equal(*common_codes(ours, theirs)) & ~ours.isna() & ~theirs.isna()
    if ours.dtype.kind == theirs.dtype.kind == "f" and (_is_single(ours) or _is_single(theirs)):
        # On a curved grid, other cells' latitudes lie nearer than the rounding.
        found &= np.asarray(ours, np.float32) != np.asarray(theirs, np.float32)
    return found


def as_index(values: np.ndarray) -> pd.Index:
    """Labels in a byte order and a precision that pandas can look up."""
    native = values.dtype if values.dtype.isnative else values.dtype.newbyteorder("=")
    return pd.Index(values.astype("f4" if native == "f2" else native), tupleize_cols=False)


def coordinate_labels(coord: xr.DataArray) -> pd.Index:
    """A coordinate in C order, in the type that pandas gave it, which `values` would lose."""
    if coord.ndim == 1:
        labels = coord.to_index()
        if not isinstance(labels.dtype, np.dtype) or labels.dtype.isnative:
            return labels
    return as_index(coord.values.ravel())


def are_dates(labels: pd.Index) -> bool:
    """Whether these are dates of any calendar, or periods."""
    is_dated = labels.dtype.kind == "M" or isinstance(labels, pd.PeriodIndex)
    return is_dated or (len(labels) > 0 and hasattr(labels[0], "calendar"))


def period_starts(periods: pd.PeriodIndex) -> pd.DatetimeIndex:
    try:
        return periods.to_timestamp()
    except pd.errors.OutOfBoundsDatetime:  # Nanoseconds reach only from 1677 to 2262.
        return pd.DatetimeIndex(periods.asfreq("s", "start").asi8.view("M8[s]"))


def in_calendar(dates: pd.Index, calendar: str) -> pd.Index:
    """The same moments as cftime's dates. A model's calendar cannot be changed."""
    if getattr(dates[0], "calendar", None) == calendar:
        return dates
    if not _is_cftime(dates):
        import cftime

        micros = dates.as_unit("us").asi8
        dates = cftime.num2date(micros, "microseconds since 1970-01-01", PROLEPTIC)
    return pd.Index([date.change_calendar(calendar) for date in dates], object)


def as_numbers(labels: pd.Index) -> pd.Index | None:
    """The labels as numbers, or None unless all are numbers or the text of numbers."""
    labels = _plain(labels)
    if labels.dtype.kind in "iuf":
        return labels
    if labels.dtype == object:
        with contextlib.suppress(ValueError, TypeError):
            return pd.Index(pd.to_numeric(labels))
    return None


def is_numbering(labels: pd.Index) -> bool:
    """Whether these are 0, 1, 2 and so on, which a table gets when it is given no labels."""
    numbers = as_numbers(labels)
    if numbers is None or numbers.dtype.kind == "f":
        return False
    return np.array_equal(numbers, np.arange(len(numbers)))


def _plain(labels: pd.Index) -> pd.Index:
    """The labels in a NumPy dtype, with bytes as text, and dates that have a zone in UTC."""
    if isinstance(labels, pd.MultiIndex) or labels.inferred_type == "mixed":
        labels = pd.Index([_tuple_as_text(label) for label in labels], dtype=object)
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels))
    if labels.dtype == object:
        labels = labels.infer_objects()
    if isinstance(labels, pd.PeriodIndex):
        return period_starts(labels)
    if isinstance(labels, pd.DatetimeIndex):
        return labels if labels.tz is None else labels.tz_convert(None)
    values = np.asarray(labels)
    if values.dtype.kind in "OS" and len(values) and isinstance(values[0], bytes):
        values = np.char.decode(values.astype(bytes), errors="replace").astype(object)
    return pd.Index(values, dtype=values.dtype, tupleize_cols=False)


def _tuple_as_text(label: object) -> object:
    return str(tuple(map(str, label))) if isinstance(label, tuple) else label


def _comparable(ours: pd.Index, theirs: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Both as numbers if either holds numbers, likewise as dates or durations, or else as text."""
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if kinds & set("iuf"):
        our_numbers = as_numbers(ours)
        their_numbers = as_numbers(theirs)
        if our_numbers is not None and their_numbers is not None:
            return _snapped(our_numbers, their_numbers)
    with contextlib.suppress(ValueError, TypeError):
        if "M" in kinds and kinds <= set("MO"):
            return _as_dates(ours), _as_dates(theirs)
        if "m" in kinds and kinds <= set("mO"):
            return pd.to_timedelta(ours), pd.to_timedelta(theirs)
    return _as_text(ours), _as_text(theirs)


def _as_dates(labels: pd.Index) -> pd.Index:
    if labels.dtype == object:
        labels = pd.to_datetime(_as_text(labels), format="ISO8601", utc=True).tz_convert(None)
    return labels.as_unit("ns" if (labels.nanosecond > 0).any() else "us")


def _as_text(labels: pd.Index) -> pd.Index:
    """A date of any calendar reads the same, so dates match by year, month, day and time."""
    if labels.inferred_type != "string":
        labels = pd.Index([str(label) for label in labels], dtype=object)
    return labels.str.removesuffix(" 00:00:00")


def _snapped(ours: pd.Index, theirs: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Both in one dtype, with each of theirs moved to one of ours that only rounding sets apart."""
    if "f" not in (ours.dtype.kind, theirs.dtype.kind):
        return ours.astype(object), theirs.astype(object)  # No dtype holds both int64 and uint64.
    single = _is_single(ours) or _is_single(theirs)
    ours = ours.astype(np.float64)
    theirs = theirs.astype(np.float64)
    grid = np.unique(ours[np.isfinite(ours)])
    if len(grid) == 0:
        return ours, theirs
    rounding = np.abs(grid).max() * (_SINGLE_ROUNDING if single else _DOUBLE_ROUNDING)
    steps = np.diff(grid, prepend=-np.inf, append=np.inf)
    tolerance = np.minimum(rounding, np.minimum(steps[:-1], steps[1:]) / 10)
    values = theirs.to_numpy()
    nearest = np.searchsorted((grid[:-1] + grid[1:]) / 2, values)
    close = np.abs(values - grid[nearest]) <= tolerance[nearest]
    return ours, pd.Index(np.where(close, grid[nearest], values))


def _is_single(numbers: pd.Index) -> bool:
    """Whether these are float32, or may have been before they were widened."""
    with np.errstate(over="ignore"):
        narrowed = numbers.to_numpy().astype(np.float32)
    return numbers.dtype.kind == "f" and np.array_equal(narrowed, numbers, equal_nan=True)


def joined_labels(name: str, parts: Mapping[str, pd.Index]) -> pd.Index:
    """The labels `name` of these sources, end to end, in the first one's type if that loses none.

    They must be of one kind, or be gaps.
    """
    filled = {source: part for source, part in parts.items() if not part.isna().all()} or parts
    first_source, first = next(iter(filled.items()))
    kind = _kind(first)
    like = {source: _like(part, first) for source, part in filled.items()}
    for source, part in like.items():
        if _kind(part) != kind:
            raise InputError(
                f"{name!r} holds {_kind(part)} in {source}, but {kind} in {first_source}. "
                "Convert it."
            )
    dtypes = list(dict.fromkeys(part.dtype for part in like.values()))
    if calendars := [part[0].calendar for part in like.values() if _is_cftime(part)]:
        like = {source: in_calendar(part, calendars[0]) for source, part in like.items()}
        dtypes = []
    pieces = [like.get(source, part) for source, part in parts.items()]
    if all(piece.dtype == pieces[0].dtype for piece in pieces):
        return pieces[0].append(pieces[1:])
    exact = pd.Index(np.concatenate([piece.to_numpy(object) for piece in pieces]), object)
    if isinstance(first, pd.CategoricalIndex):
        categories = first.categories.union(exact.dropna().unique().infer_objects(), sort=False)
        dtypes = [pd.CategoricalDtype(categories, first.ordered)]
    dtypes.append({"numbers": "f8", "dates": "M8[us]"}.get(kind, object))
    return next(cast for dtype in (*dtypes, object) if (cast := _cast(exact, dtype)) is not None)


def _is_cftime(labels: pd.Index) -> bool:
    return labels.dtype == object and are_dates(labels)


def _kind(labels: pd.Index) -> str:
    """What labels must share to lie along one dimension."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories
    if _is_cftime(labels) and labels[0].calendar not in ("standard", PROLEPTIC):
        return f"dates of the {labels[0].calendar} calendar"
    if isinstance(labels, pd.PeriodIndex):
        return str(labels.dtype)
    if are_dates(labels):
        return "dates with a time zone" if getattr(labels, "tz", None) else "dates"
    kinds = {"boolean": "booleans", "timedelta64": "durations", "bytes": "bytes"}
    kinds |= dict.fromkeys(("integer", "floating", "mixed-integer-float"), "numbers")
    return kinds.get(pd.api.types.infer_dtype(labels.dropna()), "text")


def _like(labels: pd.Index, first: pd.Index) -> pd.Index:
    """Labels of the kind of `first`, if they are only another form of it, as a CSV's text is."""
    kinds = (_kind(labels), _kind(first))
    if kinds == ("numbers", "text"):
        return labels.astype(object).map(str, na_action="ignore")
    if kinds == ("text", "numbers") and (numbers := as_numbers(labels)) is not None:
        return numbers
    with contextlib.suppress(ValueError):
        if kinds[0] == "text" and isinstance(first, pd.PeriodIndex):
            return pd.PeriodIndex(labels, dtype=first.dtype)
        if kinds[0] == "text" and isinstance(first, pd.DatetimeIndex):
            return pd.to_datetime(labels, format="ISO8601", utc=first.tz is not None)
        if kinds[0] == "dates" and isinstance(first, pd.DatetimeIndex) and _is_cftime(labels):
            return pd.to_datetime(_as_text(in_calendar(labels, PROLEPTIC)), format="ISO8601")
    return labels


def _cast(labels: pd.Index, dtype: Any) -> pd.Index | None:
    """None unless every label, and every gap, stays what it is."""
    gaps = labels.isna()
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        cast = labels.astype(dtype)
        if (cast.isna() == gaps).all() and cast[~gaps].tolist() == labels[~gaps].tolist():
            return cast
    return None
