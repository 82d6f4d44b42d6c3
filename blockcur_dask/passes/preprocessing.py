"""`center`, `scale` and `weights`: checking them, and turning them into a `Transform`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from blockcur_dask.maths.arrays import EPS
from blockcur_dask.maths.transform import Transform
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.passes.summary import Summary
from blockcur_dask.passes.weights import checked_weights
from blockcur_dask.validation import flag


@dataclass(frozen=True, eq=False)
class Preprocessing:
    center: bool
    scale: bool
    weights: np.ndarray | None
    """One for each of the user's columns, in the order of the matrix's summary."""
    weights_from: str | None
    """What the report says of them: "coslat" or "given"."""

    @classmethod
    def checked(cls, matrix: Matrix, center: Any, scale: Any, weights: Any) -> "Preprocessing":
        flags = flag("center", center), flag("scale", scale)
        if weights is None:
            return cls(*flags, None, None)
        aligned = checked_weights(weights, matrix)
        if matrix.axis == 1:
            aligned = aligned[matrix.user_columns(np.arange(len(aligned)))]
        by_latitude = isinstance(weights, str) and weights == "coslat"
        return cls(*flags, aligned, "coslat" if by_latitude else "given")

    @property
    def needs_moments(self) -> bool:
        return self.center or self.scale

    def record(self) -> dict[str, Any]:
        return {"center": self.center, "scale": self.scale, "weights": self.weights_from}

    def transform(self, summary: Summary | None, axis: int) -> Transform:
        """As scikit-learn's StandardScaler: the population deviation, and 1 for a constant."""
        mean, gain = None, self.weights
        if self.needs_moments:
            assert summary is not None
            mean = summary.mean if self.center else None
            deviation = summary.spread / np.sqrt(np.maximum(summary.count, 1))
            varies = deviation > 4 * EPS * np.abs(summary.table[1])
            if self.scale:
                gain = (1.0 if gain is None else gain) / np.where(varies, deviation, 1)
        return Transform(mean, gain, axis)
