"""A tile for a pass that centres nothing."""

from dataclasses import dataclass

import numpy as np
from dask.sizeof import sizeof

from blockcur_dask.maths.arrays import Values, product
from blockcur_dask.maths.statistics.moments import Moments


@dataclass(frozen=True, eq=False)
class PlainTile:
    """An h x w tile over `unit`, with NaN as 0, in the place of its `Deviations`.

    Its products are in double precision, and need no copy of the whole tile. It gives every mean
    as 0, so `about` is always 0, and all of a pass's corrections for means vanish.
    """

    values: Values
    unit: float

    def __sizeof__(self) -> int:
        # Dask workers decide what to spill by this.
        return int(sizeof(self.values))

    @property
    def moments(self) -> Moments:
        return zero_moments(self.values.shape)

    @property
    def live(self) -> np.ndarray:
        """(h,): every row takes part."""
        return np.ones(self.values.shape[0], bool)

    def times(self, P: np.ndarray, about: np.ndarray) -> np.ndarray:
        """tile @ P, (h, k), for P (w, k)."""
        return product(self.values, P, self.unit)

    def adjoint_times(self, W: np.ndarray, about: np.ndarray) -> np.ndarray:
        """tile^H @ W, (w, k), for W (h, k)."""
        return product(self.values.T, W.conj(), self.unit).conj()

    def totals(self, W: np.ndarray) -> np.ndarray:
        """(1, k): the sum of the rows of W (h, k), which is the same for every column."""
        return W.sum(axis=0, keepdims=True)


def zero_moments(shape: tuple[int, int]) -> Moments:
    """The moments of a matrix of zeros."""
    rows, columns = shape
    return Moments(np.full(columns, rows), np.zeros(columns), np.zeros(columns))
