"""When two labels are the same, though one was stored as text, or in another precision or unit."""

import contextlib

import numpy as np
import pandas as pd

_SINGLE_ROUNDING = 2 * float(np.finfo(np.float32).eps)
_DOUBLE_ROUNDING = 1e-12
"""Allows for a grid that was made by repeated addition."""


def common_codes(ours: pd.Index, theirs: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """An integer from 0 for each label of either index. The same labels get the same integer."""
    if ours.dtype == theirs.dtype and ours.equals(theirs):
        codes = pd.factorize(ours, use_na_sentinel=False)[0]
        return codes, codes
    ours, theirs = _comparable(_plain(ours), _plain(theirs))
    codes = pd.factorize(ours.append(theirs), use_na_sentinel=False)[0]
    return codes[: len(ours)], codes[len(ours) :]


def as_index(values: np.ndarray) -> pd.Index:
    """Labels in this machine's byte order, which is the only one that pandas can look up."""
    return pd.Index(values.astype(values.dtype.newbyteorder("=")), tupleize_cols=False)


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
        return labels.to_timestamp()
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
    return labels.as_unit("us")


def _as_text(labels: pd.Index) -> pd.Index:
    """A date of any calendar reads the same, so dates match by year, month, day and time."""
    if labels.inferred_type != "string":
        labels = pd.Index([str(label) for label in labels], dtype=object)
    return labels.str.removesuffix(" 00:00:00")


def _snapped(ours: pd.Index, theirs: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Both in one dtype, with each of theirs moved to one of ours that only rounding sets apart."""
    if "f" not in (ours.dtype.kind, theirs.dtype.kind):
        return ours.astype(np.int64), theirs.astype(np.int64)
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
