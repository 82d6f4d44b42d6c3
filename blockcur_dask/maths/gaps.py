"""Finding and filling NaN in a tile."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from blockcur_dask.maths.arrays import Values, largest, wide

Position = tuple[int, int]


@dataclass(frozen=True)
class Survey:
    """A tile's largest magnitude; its first inf; and, if it has any NaN, how many in each row."""

    magnitude: float
    sparse: bool
    infinite: Position | None = None
    gaps: np.ndarray | None = None


def _first(X: Values, flagged: np.ndarray) -> Position | None:
    """The first flagged entry; for sparse X the flags are for its stored entries."""
    if not flagged.any():
        return None
    at = int(np.argmax(flagged))
    if scipy.sparse.issparse(X):
        return int(np.searchsorted(X.indptr, at, side="right") - 1), int(X.indices[at])
    return divmod(at, X.shape[1])


def survey(X: Values, ignored_columns: np.ndarray | None = None) -> Survey:
    sparse, magnitude = scipy.sparse.issparse(X), largest(X)
    if np.isfinite(magnitude):
        return Survey(magnitude, sparse)
    entries = X.data if sparse else X
    magnitude = largest(entries[np.isfinite(entries)])
    missing = np.isnan(entries)
    if ignored_columns is not None and not sparse:
        missing &= ~ignored_columns
    # An unstored entry is a zero, so a sparse row is never taken for a missing one.
    gaps = np.zeros(X.shape[0], np.int64) if sparse else missing.sum(axis=1)
    return Survey(magnitude, sparse, _first(X, np.isinf(entries)), gaps)


def column_means(X: Values, live_rows: np.ndarray) -> np.ndarray:
    """The mean of each column's values in these rows; NaN where it has none."""
    X = X[np.flatnonzero(live_rows)].astype(wide(X.dtype))
    if scipy.sparse.issparse(X):
        missing = np.isnan(X.data)
        counts = np.maximum(1, X.shape[0] - np.bincount(X.indices[missing], minlength=X.shape[1]))
        X.data[missing] = 0
        return np.asarray(X.sum(axis=0)) / counts
    counts = X.shape[0] - np.isnan(X).sum(axis=0)
    return np.where(counts > 0, np.nansum(X, axis=0) / np.maximum(counts, 1), np.nan)


def first_misfit(
    X: Values, masked_rows: np.ndarray, masked_columns: np.ndarray
) -> tuple[Position, bool] | None:
    """The first NaN outside the masks (True), or else the first value inside them (False)."""
    if scipy.sparse.issparse(X):
        found = _first(X, np.isnan(X.data))
        return None if found is None else (found, True)
    if (found := _first(X, np.isnan(X) & ~(masked_rows[:, None] | masked_columns))) is not None:
        return found, True
    found = first_hidden(X, masked_rows, masked_columns)
    return None if found is None else (found, False)


def first_hidden(X: Values, masked_rows: np.ndarray, masked_columns: np.ndarray) -> Position | None:
    """The first value that the masks hide."""
    if scipy.sparse.issparse(X) or not (masked_rows.any() or masked_columns.any()):
        return None
    return _first(X, (masked_rows[:, None] | masked_columns) & ~np.isnan(X))


def filled(X: Values, masked_rows: np.ndarray, means: np.ndarray) -> Values:
    """NaN replaced by its column's mean; masked rows, and columns without a mean, all NaN."""
    if X.dtype.kind not in "fc":
        return X
    if scipy.sparse.issparse(X):
        X = X.copy()
        X.data = np.where(np.isnan(X.data), means[X.indices], X.data).astype(X.dtype)
        return X
    X = np.where(np.isnan(X) | np.isnan(means), means.astype(X.dtype), X)
    X[masked_rows] = np.nan
    return X
