"""Noticing that a small relative error would say little about the data.

Errors are relative to |A|. If a few columns, one repeated value or the column means make up nearly
all of that, fitting them alone looks like a perfect fit. Identifiers taken for data and undeclared
fill values do just this.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from blockcur_dask.cur.rows.row_sample import Sample
from blockcur_dask.execution.graph import Node, task, values
from blockcur_dask.maths.arrays import Values, energy, scaled, unit_for

NEARLY_ALL = 0.99
MEAN_SHARE = 0.9
MOST_COLUMNS = 10
LOOKED_AT_ENTRIES = 1 << 18
"""About how much of the sample is searched."""


def look_for_dominance(sample: Sample) -> Node:
    """What `dominance` needs to know of each panel. It comes with the engine's next graph."""
    unit = unit_for(sample.magnitude)
    axis = sample.matrix.axis if sample.summary is None else None
    panels = sample.panels(_looked_at_rows(sample), transformed=False).flat
    looks = [task("check-norms", _look, values(panel), unit, axis) for panel in panels]
    return sample.engine.later(task("check-norms", list, looks))


def _looked_at_rows(sample: Sample) -> np.ndarray:
    live = sample.numbers[~np.isin(sample.numbers, sample.masked)]
    fewest = 8 if sample.summary is None else 2  # Without a summary they give the norms too.
    return live[: max(fewest, LOOKED_AT_ENTRIES // sample.matrix.shape[1])]


def _look(panel: Values, unit: float, axis: int | None) -> tuple[Any, np.ndarray | None]:
    return _peak(panel, unit), None if axis is None else _moments(panel, unit, axis)


def dominance(sample: Sample, looks: Node) -> tuple[list[str], list[str]]:
    """Warnings, and notes for the summary."""
    matrix = sample.matrix
    transform = sample.transform
    rows = _looked_at_rows(sample)
    peaks, parts = zip(*sample.engine.value("checking the norm", looks), strict=True)
    if sample.summary is None:
        count = len(rows) if matrix.axis else matrix.shape[1]
        squares, sums = np.hstack(parts) if matrix.axis else np.sum(parts, axis=0)
        gain = transform.at(rows).gain
        gain = np.ones(1) if gain is None else gain / (gain.max() or 1.0)
        squares = squares.real * gain**2
        of_mean = np.abs(sums * gain) ** 2 / count
        of_mean = of_mean.sum() * (count >= 8)
    else:
        largest = sample.column_norms.max() or 1.0
        squares = np.square(sample.column_norms / largest)
        spreads = sample.summary.column_norms(replace(sample.preprocessing, center=True))
        of_mean = squares.sum() - energy(spreads / largest)
    # With axis=0 and no summary, only the sampled columns of the user's have been seen.
    columns = rows if sample.summary is None and not matrix.axis else np.arange(len(squares))
    warning = _repeated_value(sample, list(peaks)) or _few_columns(sample, squares, columns)
    if warning:
        return [warning], []
    if transform.mean is None and (share := of_mean / (squares.sum() or np.inf)) > MEAN_SHARE:
        return [], [
            f"The column means hold {_percent(share)} of the squared norm, so errors look small. "
            "Pass center=True (--center) to approximate the anomalies instead."
        ]
    return [], []


def _percent(share: float) -> str:
    return "over 99.9%" if share > 0.999 else f"{share:.1%}"


def _peak(panel: Values, unit: float) -> tuple[complex, int, float, int]:
    """The largest entry and how often it occurs; the energy and count of the other non-zeros."""
    entries = panel.data if scipy.sparse.issparse(panel) else panel.ravel()
    sizes = np.abs(scaled(entries, unit))
    if not sizes.any():
        return 0, 0, 0.0, 0
    value = entries[sizes.argmax()]
    sizes[same := entries == value] = 0
    return value.item(), int(same.sum()), float(energy(sizes)), int(np.count_nonzero(sizes))


def _moments(panel: Values, unit: float, axis: int) -> np.ndarray:
    """The squared norms and the sums of the user's columns."""
    X = scaled(panel if axis else panel.T, unit)
    return np.array([energy(X, 0), X.sum(axis=0)])


def _repeated_value(sample: Sample, peaks: list[tuple[complex, int, float, int]]) -> str | None:
    unit = unit_for(sample.magnitude)
    value = max((peak[0] for peak in peaks), key=abs)
    count = sum(times for peak, times, _, _ in peaks if peak == value)
    rest = sum(e + (peak != value) * times * abs(peak / unit) ** 2 for peak, times, e, _ in peaks)
    others = sum(more + (peak != value) * times for peak, times, _, more in peaks)
    square = abs(value / unit) ** 2
    # Data that is merely mostly one value has no other entries, or ones of a like size.
    if count < 2 or not others or square < 100 * rest / others:
        return None
    if (share := count * square / (count * square + rest)) < NEARLY_ALL:
        return None
    return (
        f"The value {value:.6g} holds {_percent(share)} of the squared norm of the rows sampled "
        f"from {sample.matrix.name}, so the error says little about the rest. If it marks "
        "missing data, replace it with NaN or declare it as _FillValue."
    )


def _few_columns(sample: Sample, squares: np.ndarray, columns: np.ndarray) -> str | None:
    matrix = sample.matrix
    filled = int(np.count_nonzero(squares))
    if filled < (4 if sample.summary is not None else 8):
        return None
    most = np.clip(filled // 10, 1, MOST_COLUMNS)
    if most * squares.max() < NEARLY_ALL * squares.sum():
        return None
    top = np.argsort(-squares, kind="stable")[:most]
    shares = np.cumsum(squares[top]) / squares.sum()
    if not shares[-1] >= NEARLY_ALL:
        return None
    count = int(np.argmax(shares >= NEARLY_ALL)) + 1
    named = columns[top[: min(count, 3)]]
    named = matrix.user_columns(named) if matrix.axis else named
    labels = matrix.labels
    names = "; ".join(f"column {j}" if labels is None else labels.describe(1, j) for j in named)
    what = "One column" if count == 1 else f"{count} columns"
    return (
        f"{what} of {matrix.name} ({names}{'; ...' * (count > 3)}) hold{'s' * (count == 1)} "
        f"{_percent(shares[count - 1])} of the squared norm, so the error says little about the "
        "others. Leave out identifiers and annotations, or pass scale=True (--scale) if the "
        "columns are in different units."
    )
