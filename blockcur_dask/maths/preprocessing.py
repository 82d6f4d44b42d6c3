"""Centring, scaling and weights.

`Preprocessing` is what the user asked for. With the columns' `Moments` it gives a `Transform`, the
mean and gain that a result keeps. Products with a preprocessed tile are in `operator`.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import scipy.sparse

from blockcur_dask.maths.arrays import EPS, Values, dense, energy, inexact, wide


@dataclass(frozen=True, eq=False)
class Moments:
    """What some rows show of n columns. Gaps are left out."""

    count: np.ndarray
    """(n,): how many values each column has."""
    mean: np.ndarray
    """(n,): 0 where there are none."""
    spread: np.ndarray
    """(n,): the norm of each column less its mean."""

    def __add__(self, other: "Moments") -> "Moments":
        """The moments of both sets of rows together, by Chan's formula."""
        # Take a rows and b rows whose means are `step` apart. The joint mean lies b / (a + b) of
        # the way, so moving both sets to it adds to their squared spreads
        #     a (step b / (a + b))^2 + b (step a / (a + b))^2 = step^2 a b / (a + b).
        # `hypot` adds squares without forming them, so any magnitude is safe.
        count = self.count + other.count
        share = other.count / np.maximum(count, 1)
        step = other.mean - self.mean  # As a difference, so that a constant stays exact.
        within = np.hypot(self.spread, other.spread)
        between = np.abs(step) * np.sqrt(self.count * share)
        return Moments(count, self.mean + step * share, np.hypot(within, between))

    def at(self, columns: slice | np.ndarray) -> "Moments":
        return Moments(self.count[columns], self.mean[columns], self.spread[columns])

    def gappy(self, rows: int) -> np.ndarray:
        """The columns that hold both values and gaps, where so many rows are not masked."""
        return np.flatnonzero((self.count > 0) & (self.count < rows))

    @classmethod
    def of_no_rows(cls, n: int) -> "Moments":
        return cls(np.zeros(n, np.int64), np.zeros(n), np.zeros(n))

    @classmethod
    def side_by_side(cls, parts: Sequence["Moments"]) -> "Moments":
        """The moments of all the parts' columns."""
        return cls(
            count=np.concatenate([part.count for part in parts]),
            mean=np.concatenate([part.mean for part in parts]),
            spread=np.concatenate([part.spread for part in parts]),
        )

    @property
    def mean_or_nan(self) -> np.ndarray:
        """(n,): the mean, with NaN for a column that has no values."""
        return np.where(self.count > 0, self.mean, np.nan)

    @property
    def deviation(self) -> np.ndarray:
        """(n,): the population standard deviation."""
        return self.spread / np.sqrt(np.maximum(self.count, 1))


def added(parts: Sequence[tuple]) -> tuple:
    """Tuples of arrays or of `Moments`, added member by member."""
    return tuple(reduce(operator.add, members) for members in zip(*parts, strict=True))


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
        if self.mean is not None and dtype != wide(dtype) and (rest := self.mean - leading).any():
            Z -= rest.astype(dtype).reshape(shape)
        if self.gain is not None:
            Z *= self.gain.astype(Z.real.dtype).reshape(shape)
        return Z


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """What makes A into Z = (A - mean + level) * gain. A gap counts as its column's mean."""

    center: bool = False
    scale: bool = False
    weights: np.ndarray | None = None
    """(n,): one for each of the user's columns, in the order of the matrix's summary."""
    weights_from: str | None = None
    """What the report says of them: "coslat" or "given"."""
    center_given: bool = True
    """False if the user left `center` out, and so may not know that the means count."""
    scale_given: bool = True

    @property
    def is_weighed(self) -> bool:
        """Whether the user has said how much each column counts. Areas say nothing of units."""
        return self.scale_given or self.weights_from == "given"

    @property
    def needs_moments(self) -> bool:
        return self.center or self.scale

    def record(self) -> dict[str, bool | str | None]:
        return {"center": self.center, "scale": self.scale, "weights": self.weights_from}

    def at(self, columns: slice | np.ndarray) -> "Preprocessing":
        return self if self.weights is None else replace(self, weights=self.weights[columns])

    def level(self, moments: Moments) -> np.ndarray:
        """(n,): the mean that each column keeps."""
        return np.zeros_like(moments.mean) if self.center else moments.mean

    def gain(self, moments: Moments) -> np.ndarray:
        """(n,): each column's weight, over its deviation if it is scaled.

        As in scikit-learn's StandardScaler, that is the population deviation, or 1 for a constant.
        """
        gain = np.ones(len(moments.mean)) if self.weights is None else self.weights
        if not self.scale:
            return gain
        deviation = moments.deviation
        # A deviation of a few units in the mean's last place is rounding, not variation.
        return gain / np.where(deviation > 4 * EPS * np.abs(moments.mean), deviation, 1)

    def column_norms(self, moments: Moments, rows: int) -> np.ndarray:
        """(n,): the norms of Z's columns, where so many rows are not masked."""
        norms = moments.spread
        if not self.center:  # A centred column is orthogonal to a constant one.
            norms = np.hypot(norms, np.abs(moments.mean) * np.sqrt(rows))
        return norms * self.gain(moments)

    def squared_norm(self, moments: Moments, rows: int) -> float:
        """|Z|^2; inf if it overflows."""
        with np.errstate(over="ignore", invalid="ignore"):
            return float(energy(self.column_norms(moments, rows)))

    def transform(self, moments: Moments, axis: int) -> Transform:
        """The same, as the mean and gain that a result keeps."""
        mean = moments.mean if self.center else None
        gain = self.gain(moments) if self.scale else self.weights
        return Transform(mean, gain, axis)
