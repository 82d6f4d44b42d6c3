"""Column moments and a sketch of some rows, in a form that merges with those of other rows.

The *sketch* of an m x n matrix A is S A, where S is `SKETCH_ROWS` x m with entries of +1 and -1.
For any E, the mean squared norm of the rows of S E is an unbiased estimate of |E|_F^2.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.sparse

from blockcur_dask.maths.arrays import Values, energy, spans, wide

SKETCH_ROWS = 48
_SLAB_ROWS = 256
_SLAB_COLUMNS = 512
"""A slab this size stays in the cache, and its single-precision sums stay accurate."""


def sketch_dtype(dtype: np.dtype) -> np.dtype:
    """Single precision wherever that holds the data exactly."""
    return np.result_type(dtype, np.float32)


def signs(rows: np.ndarray, seed: int) -> np.ndarray:
    """S[:, rows], as int8: the bits of each row number's SplitMix64 hash. This never changes."""
    state = (rows.astype(np.uint64) + np.uint64((seed << 40) % 2**64)) + np.uint64(1)
    state *= np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    bits = np.unpackbits(state.astype("<u8").view(np.uint8).reshape(-1, 8), 1, SKETCH_ROWS)
    return (2 * bits.view(np.int8) - 1).T


def sketch_of_ones(rows: np.ndarray, seed: int) -> np.ndarray:
    """S times the column that is 1 in these rows and 0 elsewhere, (SKETCH_ROWS,)."""
    parts = (signs(rows[span], seed).sum(axis=1) for span in spans(len(rows), 1 << 16))
    return sum(parts, np.zeros(SKETCH_ROWS))


@dataclass(frozen=True, eq=False)
class Moments:
    """What some rows show of n columns. Gaps (NaN or inf) count as the column's mean."""

    count: np.ndarray
    """(n,) how many values each column has."""
    mean: np.ndarray
    """(n,) 0 where there are none."""
    spread: np.ndarray
    """(n,) the norm of each column less its mean."""
    sketch: np.ndarray
    """(SKETCH_ROWS, n) the sketch of the columns less their means, each over its `spread`."""
    present: np.ndarray
    """The sketch of 1 for a value and 0 for a gap; one column serves for all if none has gaps."""
    empty_rows: np.ndarray
    """The numbers of the rows that are all gaps."""
    infinite: int | None = None
    """A column that holds inf."""


def moments_of(X: Values, rows: np.ndarray, seed: int) -> Moments:
    """The moments of a tile X, whose rows have these numbers."""
    S = np.vstack([signs(rows, seed), np.ones(len(rows), np.int8)])
    with np.errstate(invalid="ignore", over="ignore"):
        if scipy.sparse.issparse(X):
            return _of_sparse(X, S.astype(np.float64), rows)
        return _of_dense(X, S, rows, sketch_dtype(X.dtype))


def _of_dense(
    X: np.ndarray, S: np.ndarray, rows: np.ndarray, dtype: np.dtype, units: np.ndarray | None = None
) -> Moments:
    """Sums are taken about one of each column's own values, so a large mean loses no digits."""
    m, n = X.shape
    real = np.finfo(dtype)
    S = S.astype(real.dtype)
    shift = _typical_values(X).astype(dtype)
    sums = np.zeros((len(S), n), wide(dtype))
    squares = np.zeros(n)
    absent = None
    gaps = np.zeros(m, np.int64)
    infinite = None
    room = np.empty(_SLAB_ROWS * _SLAB_COLUMNS, dtype)
    for across in spans(n, _SLAB_COLUMNS):
        for down in spans(m, _SLAB_ROWS):
            part = X[down, across]
            slab = np.subtract(part, shift[across], out=room[: part.size].reshape(part.shape))
            if units is not None:
                slab /= units[across]
            found = _column_energies(slab)
            if not np.isfinite(found).all() and (missing := ~np.isfinite(part)).any():
                if np.isinf(part).any():
                    infinite = across.start + int(np.isinf(part).any(axis=0).argmax())
                absent = np.zeros((len(S), n), np.float32) if absent is None else absent
                absent[:, across] += S[:, down] @ missing.astype(real.dtype)
                gaps[down] += missing.sum(axis=1)
                slab[missing] = 0
                found = _column_energies(slab)
            squares[across] += found
            sums[:, across] += S[:, down] @ slab
    out_of_range = ~np.isfinite(squares) | ((squares < real.tiny / real.eps) & sums.any(axis=0))
    if units is None and out_of_range.any():
        sizes = np.abs(np.where(np.isfinite(X), X, 0)).max(axis=0).astype(np.float64)
        return _of_dense(X, S, rows, wide(dtype), np.where(sizes > 0, sizes, 1))
    present = S.sum(axis=1, dtype=np.float64)[:, None] - (0 if absent is None else absent)
    count = np.broadcast_to(present[-1], n)
    offset = sums[-1] / np.maximum(count, 1)
    spread = np.sqrt(np.maximum(squares - count * np.abs(offset) ** 2, 0))
    sketch = _over(sums[:-1] - present[:-1] * offset, spread).astype(sketch_dtype(X.dtype))
    scale = 1 if units is None else units
    mean = shift + offset * scale
    return Moments(count, mean, spread * scale, sketch, present[:-1], rows[gaps == n], infinite)


def _typical_values(X: np.ndarray) -> np.ndarray:
    """For each column the median of three of its entries, or else any value of it, or 0."""
    first, middle, last = X[[0, len(X) // 2, -1]]
    typical = np.fmax(np.fmin(first, middle), np.fmin(np.fmax(first, middle), last))
    if not (known := np.isfinite(typical)).all():
        others = X[:, ~known]
        typical[~known] = others[np.isfinite(others).argmax(axis=0), np.arange(others.shape[1])]
    return np.where(np.isfinite(typical), typical, 0)


def _column_energies(slab: np.ndarray) -> np.ndarray:
    return energy(slab, 0) if slab.dtype.kind == "c" else np.einsum("ij,ij->j", slab, slab)


def _over(sketch: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return sketch / np.where(spread > 0, spread, np.inf)


def _of_sparse(X: Values, S: np.ndarray, rows: np.ndarray) -> Moments:
    m, n = X.shape
    columns = X.indices
    missing = ~np.isfinite(X.data)
    data = np.where(missing, 0, X.data).astype(wide(X.dtype))
    sizes = np.zeros(n)

    def sketched(entries: np.ndarray, S: np.ndarray = S) -> np.ndarray:
        return (scipy.sparse.csr_array((entries, columns, X.indptr), X.shape).T @ S.T).T

    present = S.sum(axis=1)[:, None] - (sketched(missing * 1.0) if missing.any() else 0)
    count = np.broadcast_to(present[-1], n)
    sums = sketched(data)
    mean = sums[-1] / np.maximum(count, 1)
    # One correction takes out the sum's rounding, which would give a constant column a spread.
    zeros = m - np.bincount(columns, minlength=n)
    excess = sketched(np.where(missing, 0, data - mean[columns]), S[-1:])[0] - zeros * mean
    mean = mean + excess / np.maximum(count, 1)
    np.maximum.at(sizes, columns, np.abs(data))
    sizes[sizes == 0] = 1
    deviations = np.abs(np.where(missing, 0, data - mean[columns]) / sizes[columns])
    unstored = zeros * np.abs(mean / sizes) ** 2
    spread = sizes * np.sqrt(np.bincount(columns, deviations**2, n) + unstored)
    sketch = _over(sums[:-1] - present[:-1] * mean, spread).astype(sketch_dtype(X.dtype))
    infinite = next(map(int, columns[np.isinf(X.data)]), None)
    return Moments(count, mean, spread, sketch, present[:-1], rows[:0], infinite)


def merge_moments(parts: list[Moments]) -> Moments:
    """The moments of all the parts' rows together, by Chan's formula."""
    count = sum(part.count for part in parts)
    # Means are averaged as differences, so that a constant column keeps its value exactly.
    fullest = np.argmax([part.count for part in parts], axis=0)
    base = np.array([part.mean for part in parts])[fullest, np.arange(len(fullest))]
    mean = base + sum((part.mean - base) * (part.count / np.maximum(count, 1)) for part in parts)
    shifts = [np.where(part.count > 0, part.mean - mean, 0) for part in parts]
    pairs = list(zip(parts, shifts, strict=True))
    spread = reduce(np.hypot, [np.hypot(p.spread, np.sqrt(p.count) * abs(d)) for p, d in pairs])
    sketch = np.zeros_like(parts[0].sketch)
    for part, shift in pairs:
        sketch += part.sketch * _over(part.spread, spread).astype(sketch.dtype)
        sketch += part.present.astype(sketch.dtype) * _over(shift, spread).astype(sketch.dtype)
    return Moments(
        np.asarray(count),
        mean,
        spread,
        sketch,
        np.asarray(sum(part.present for part in parts)),
        np.concatenate([part.empty_rows for part in parts]),
        next((part.infinite for part in parts if part.infinite is not None), None),
    )
