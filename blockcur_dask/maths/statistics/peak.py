"""The largest entry of some data, and how it stands against the rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from blockcur_dask.maths.arrays import Values, energy, scaled, unit_for


@dataclass(frozen=True)
class Peak:
    value: complex = 0
    count: int = 0
    """How often it occurs."""
    others: int = 0
    """How many other entries are not zero."""
    rest: float = 0.0
    """Their squared norm, over the square of `value`."""

    @classmethod
    def of(cls, X: Values, magnitude: float) -> "Peak":
        """For entries that are at most about `magnitude`. NaN counts as 0."""
        entries = X.data if scipy.sparse.issparse(X) else X.ravel()
        sizes = np.abs(scaled(entries, unit_for(magnitude)))
        if not 0 < (largest := sizes.max(initial=0)) < np.inf:
            return cls()
        value = entries[sizes.argmax()]
        same = entries == value
        sizes[same] = 0
        rest = float(energy(sizes / largest))
        return cls(value.item(), int(same.sum()), int(np.count_nonzero(sizes)), rest)

    @classmethod
    def of_all(cls, parts: Sequence["Peak"]) -> "Peak":
        value = max((part.value for part in parts), key=abs, default=0)
        count = 0
        others = 0
        rest = 0.0
        for part in parts:
            lower = 0 if part.value == value else part.count
            count += part.count - lower
            others += part.others + lower
            rest += (part.rest + lower) * abs(part.value / (value or 1)) ** 2
        return cls(value, count, others, rest)
