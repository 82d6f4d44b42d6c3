"""Finding and filling gaps (NaN) in a tile.

A row or column that is all NaN is *masked*: it takes no part, and comes back as NaN.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.sparse

from blockcur_dask.maths.arrays import Values, largest, wide

Position = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Gaps:
    """What to do with NaN that lies outside the masked rows and columns.

    ====== ===============================================================================
    refuse raise an error
    fill   replace it by `means`
    mask   find the rows and columns that are all NaN during the pass, and refuse any other
    zero   let it through, to kernels that count it as 0
    keep   let it through unchecked, and inf too, which every other rule refuses
    ====== ===============================================================================
    """

    rule: Literal["refuse", "fill", "mask", "zero", "keep"] = "refuse"
    masked_rows: np.ndarray | None = None
    masked_columns: np.ndarray | None = None
    means: np.ndarray | None = None
    """One for each column, or with `axis=0` for each row."""
    axis: int = 1
    can_fill: bool = False
    """Whether the caller takes missing="mean", so that an error may suggest it."""

    def at(self, rows: Any, columns: Any) -> "Gaps":
        """The rule for the tile at these rows and columns."""
        return replace(
            self,
            masked_rows=None if self.masked_rows is None else self.masked_rows[rows],
            masked_columns=None if self.masked_columns is None else self.masked_columns[columns],
            means=None if self.means is None else self.means[columns if self.axis else rows],
        )

    def mask(self) -> np.ndarray:
        """True in the masked rows and columns; it broadcasts against the tile."""
        mask = np.zeros((1, 1), bool)
        if self.masked_rows is not None and self.masked_rows.any():
            mask = mask | self.masked_rows[:, None]
        if self.masked_columns is not None and self.masked_columns.any():
            mask = mask | self.masked_columns
        return mask


@dataclass(frozen=True)
class Survey:
    """A tile's largest magnitude; its first inf; and, if it has any NaN, how many in each row."""

    magnitude: float
    sparse: bool
    infinite: Position | None = None
    gaps: np.ndarray | None = None
    ends: tuple[float, float] | None = None
    """Its least and greatest value, if they are real and none is NaN or inf."""


def _first(X: Values, flagged: np.ndarray) -> Position | None:
    """The first flagged entry; for sparse X the flags are for its stored entries."""
    if not flagged.any():
        return None
    at = int(np.argmax(flagged))
    if scipy.sparse.issparse(X):
        return int(np.searchsorted(X.indptr, at, side="right") - 1), int(X.indices[at])
    return divmod(at, X.shape[1])


def survey(X: Values, ignored_columns: np.ndarray | None = None) -> Survey:
    sparse = scipy.sparse.issparse(X)
    entries = X.data if sparse else X
    if entries.size and entries.dtype.kind != "c":
        low = float(entries.min())
        if np.isfinite(low) and np.isfinite(high := float(entries.max())):
            return Survey(max(high, -low), sparse, ends=(low, high))
    elif np.isfinite(magnitude := largest(X)):
        return Survey(magnitude, sparse)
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


def first_gap(X: Values, gaps: Gaps) -> Position | None:
    """The first NaN outside the masks."""
    return _first(X, np.isnan(X.data) if scipy.sparse.issparse(X) else np.isnan(X) & ~gaps.mask())


def filled(X: Values, gaps: Gaps) -> Values:
    """X with each NaN outside the masks replaced by its mean."""
    assert gaps.means is not None
    if X.dtype.kind not in "fc":
        return X
    means = gaps.means.astype(X.dtype)
    if not scipy.sparse.issparse(X):
        return np.where(np.isnan(X) & ~gaps.mask(), means if gaps.axis else means[:, None], X)
    X = X.copy()
    lines = X.indices if gaps.axis else np.repeat(np.arange(X.shape[0]), np.diff(X.indptr))
    X.data = np.where(np.isnan(X.data), np.nan_to_num(means)[lines], X.data)
    return X
