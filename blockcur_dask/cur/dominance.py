"""Noticing that a small relative error would say little about the data.

Errors are relative to |A|. If a few columns, one repeated value or the column means make up nearly
all of that, fitting them alone looks like a perfect fit. Identifiers taken for data and undeclared
fill values do just this.
"""

from dataclasses import replace

import numpy as np

from blockcur_dask.cur.rows.row_sample import LOOKED_AT_ENTRIES, Sample
from blockcur_dask.execution.graph import task, values
from blockcur_dask.maths.arrays import Values, energy, scaled, unit_for
from blockcur_dask.maths.statistics.peak import Peak
from blockcur_dask.matrix.swamping import swamping_warning

NEARLY_ALL = 0.99
MEAN_SHARE = 0.9
MOST_COLUMNS = 10


def dominance(sample: Sample) -> tuple[list[str], list[str]]:
    """Warnings, and notes for the summary."""
    matrix = sample.matrix
    transform = sample.transform
    live = sample.numbers[~np.isin(sample.numbers, sample.masked)]
    rows = live[: max(8, LOOKED_AT_ENTRIES // matrix.shape[1])]
    if sample.summary is None:
        unit = unit_for(sample.magnitude)
        panels = sample.as_read(rows).flat
        nodes = [task("check-norms", _moments, values(each), unit, matrix.axis) for each in panels]
        parts = sample.engine.run("checking the norm", nodes)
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
    warning = _repeated_value(sample) or _few_columns(sample, squares, columns)
    if not warning and matrix.labels is not None and matrix.labels.variables:
        positions = matrix.user_columns(columns) if matrix.axis else columns
        warning = swamping_warning(matrix.labels, squares, positions)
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


def _moments(panel: Values, unit: float, axis: int) -> np.ndarray:
    """The squared norms and the sums of the user's columns."""
    X = scaled(panel if axis else panel.T, unit)
    return np.array([energy(X, 0), X.sum(axis=0)])


def _repeated_value(sample: Sample) -> str | None:
    peak = Peak.of_all(sample.peaks)
    # Data that is merely mostly one value has no other entries, or ones of a like size.
    if peak.count < 2 or not peak.others or 100 * peak.rest > peak.others:
        return None
    if (share := peak.count / (peak.count + peak.rest)) < NEARLY_ALL:
        return None
    return (
        f"The value {peak.value:.6g} holds {_percent(share)} of the squared norm of the rows "
        f"sampled from {sample.matrix.name}, so the error says little about the rest. If it "
        "marks missing data, replace it with NaN or declare it as _FillValue."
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
