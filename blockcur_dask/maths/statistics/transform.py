"""Centring, scaling and weighting, applied to one tile at a time."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from blockcur_dask.maths.arrays import (
    Values,
    dense,
    energy,
    inexact,
    product,
    row_slabs,
    squared_norm,
    wide,
)


@dataclass(frozen=True, eq=False)
class Transform:
    """X -> Z = (X - mean) * gain, with one mean and one gain for each column; None means none.

    A column's gain is its weight over its standard deviation. With `axis=0`, X is the transpose of
    the user's matrix, so they belong to its rows.
    """

    mean: np.ndarray | None = None
    gain: np.ndarray | None = None
    axis: int = 1

    def __bool__(self) -> bool:
        return self.mean is not None or self.gain is not None

    @property
    def T(self) -> "Transform":
        return replace(self, axis=1 - self.axis)

    def at(
        self, rows: slice | np.ndarray | None = None, columns: slice | np.ndarray | None = None
    ) -> "Transform":
        """The transform of X[rows, columns]."""
        if (at := columns if self.axis else rows) is None:
            return self
        mean = None if self.mean is None else self.mean[at]
        gain = None if self.gain is None else self.gain[at]
        return Transform(mean, gain, self.axis)

    def __call__(
        self, X: Values, dtype: np.dtype | None = None, out: np.ndarray | None = None
    ) -> Values:
        """Z, in `dtype` or else X's own precision; a dense one goes into `out`, if that is given.

        A sparse X stays sparse unless it is centred.
        """
        if not self:
            return X
        dtype = dtype or inexact(X.dtype)
        shape = (1, -1) if self.axis else (-1, 1)
        if self.mean is None and scipy.sparse.issparse(X):
            assert self.gain is not None
            return scipy.sparse.csr_array(X.multiply(self.gain.reshape(shape)), dtype=dtype)
        # In two parts, the mean comes off single-precision data with no loss of the anomalies.
        leading = np.zeros(1, dtype) if self.mean is None else self.mean.astype(dtype)
        X = dense(X)
        if out is not None and X.dtype != dtype:  # Converting within a subtraction is slower.
            out[:] = X
            X = out
        Z = np.subtract(X, leading.reshape(shape), out, dtype=dtype)
        if self.mean is not None and dtype != wide(dtype):
            Z -= (self.mean - leading).astype(dtype).reshape(shape)
        if self.gain is not None:
            Z *= self.gain.astype(Z.real.dtype).reshape(shape)
        return Z

    def times(self, X: Values, Y: np.ndarray, unit: float = 1.0) -> np.ndarray:
        """(Z / unit) @ Y in double precision, with NaN as 0 and no dense copy of all of X."""
        if self.mean is None:
            return product(self(X, wide(X.dtype)), Y, unit)
        if not scipy.sparse.issparse(X):
            slabs = (self.at(span)(slab, wide(X.dtype)) for span, slab in row_slabs(X))
            return np.concatenate([product(slab, Y, unit) for slab in slabs])
        X, shift = self._sparse_parts(X)
        offset = shift @ Y if self.axis else np.outer(shift, Y.sum(axis=0))
        return product(X, Y, unit) - offset / unit

    def squared_norm(self, X: Values, unit: float = 1.0) -> float:
        """|Z / unit|^2, on the terms of `times`."""
        if self.mean is None:
            return squared_norm(self(X, wide(X.dtype)), unit)
        if not scipy.sparse.issparse(X):
            slabs = (self.at(span)(slab, wide(X.dtype)) for span, slab in row_slabs(X))
            return sum(squared_norm(slab, unit) for slab in slabs)
        X, shift = self._sparse_parts(X)
        entries = X.tocoo()
        lines = entries.col if self.axis else entries.row
        unstored = X.shape[1 - self.axis] - np.bincount(lines, minlength=len(shift))
        stored = energy((entries.data - shift[lines]) / unit)
        return float(stored + unstored @ np.abs(shift / unit) ** 2)

    def _sparse_parts(self, X: Values) -> tuple[Values, np.ndarray]:
        """X * gain and mean * gain, whose difference is Z. A stored NaN becomes the mean."""
        assert self.mean is not None
        shift = np.nan_to_num(self.mean) * (1 if self.gain is None else self.gain)
        entries = Transform(None, self.gain, self.axis)(X, wide(X.dtype)).tocoo()
        lines = entries.col if self.axis else entries.row
        data = np.where(np.isnan(entries.data), shift[lines], entries.data)
        return scipy.sparse.csr_array((data, entries.coords), X.shape), shift
