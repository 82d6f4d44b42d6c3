"""`center`, `scale` and `weights`, and what they do to columns whose moments are known."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blockcur_dask.maths.arrays import EPS, energy
from blockcur_dask.maths.statistics.moments import Moments
from blockcur_dask.maths.statistics.transform import Transform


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

    def record(self) -> dict[str, Any]:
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
        return gain / np.where(deviation > 4 * EPS * np.abs(moments.mean), deviation, 1)

    def column_norms(self, moments: Moments, rows: int) -> np.ndarray:
        """(n,): the norms of Z's columns, where so many rows are not masked."""
        norms = moments.spread
        if not self.center:
            norms = np.hypot(norms, np.abs(moments.mean) * np.sqrt(rows))
        return norms * self.gain(moments)

    def squared_norm(self, moments: Moments, rows: int) -> float:
        """|Z|^2; inf if it overflows."""
        with np.errstate(over="ignore", invalid="ignore"):
            return float(energy(self.column_norms(moments, rows)))

    def transform(self, moments: Moments, axis: int) -> Transform:
        """The same, to apply to one tile at a time."""
        mean = moments.mean if self.center else None
        gain = self.gain(moments) if self.scale else self.weights
        return Transform(mean, gain, axis)
