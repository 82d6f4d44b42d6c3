"""The count, mean and spread of each column, in a form that merges with that of other rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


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
        count = self.count + other.count
        share = other.count / np.maximum(count, 1)
        step = other.mean - self.mean  # As a difference, so that a constant stays exact.
        within = np.hypot(self.spread, other.spread)
        between = np.abs(step) * np.sqrt(self.count * share)
        return Moments(count, self.mean + step * share, np.hypot(within, between))

    def at(self, columns: slice | np.ndarray) -> "Moments":
        return Moments(self.count[columns], self.mean[columns], self.spread[columns])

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
