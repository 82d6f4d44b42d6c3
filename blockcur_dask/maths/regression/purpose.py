"""What blocks are chosen for, beyond rebuilding A: what they cost, and a target to predict."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from blockcur_dask.errors import InputError
from blockcur_dask.maths.arrays import adjoint

ROWS_FOR_A_TARGET = 512
"""How many rows the choice looks at, if it can have them. A target gives one example a row."""


@dataclass(frozen=True, eq=False)
class Purpose:
    costs: np.ndarray | None = None
    """One for each block."""
    max_cost: float = math.inf
    target: Any = None
    """(p, t): its values in each row; or anything that gives those of some rows when indexed."""
    mixing: float = 1.0
    """The weight of A, as in principal covariates regression. The target has the rest."""
    least_penalty: float = 0.0
    """What noise on the readings adds to the ridge penalty."""
    roots: np.ndarray | None = None
    """(p,): what each row and its target have been multiplied by, if the rows are weighted."""

    def of_rows(self, rows: np.ndarray) -> "Purpose":
        if self.target is None:
            return self
        roots = None if self.roots is None else self.roots[rows]
        return replace(self, target=self.target[rows], roots=roots)

    def of_blocks(self, blocks: np.ndarray) -> "Purpose":
        return self if self.costs is None else replace(self, costs=self.costs[blocks])

    def affords(self, total: float | np.ndarray) -> np.ndarray:
        """Whether so much may be spent. Three costs of 0.1 are within 0.3, despite rounding."""
        return np.less_equal(total, self.max_cost * (1 + 1e-12))

    def affordable(self, chosen: list[int] | np.ndarray, free: np.ndarray) -> np.ndarray:
        """Those of the `free` blocks that can still be added to the `chosen` ones."""
        if self.costs is None:
            return free
        return free[self.affords(self.costs[chosen].sum() + self.costs[free])]

    def most_affordable(self, given: np.ndarray, excluded: np.ndarray) -> int:
        """How many blocks `max_cost` buys: those that are `given`, and then the cheapest."""
        assert self.costs is not None
        spent = self.costs[given].sum()
        if not self.affords(spent):
            raise InputError(
                f"max_cost is {self.max_cost:g}, but those named in blocks cost {spent:g}. Raise "
                "it, or give those that are paid for a cost of 0."
            )
        others = np.sort(np.delete(self.costs, np.r_[given, excluded]))
        count = len(given) + int(self.affords(spent + np.cumsum(others)).sum())
        if not count:
            raise InputError(
                f"max_cost is {self.max_cost:g}, but the cheapest block costs {others[0]:g}, so "
                "nothing is affordable. Raise it."
            )
        return count

    def likely_count(self, most: int) -> float:
        """About how many blocks will be chosen, of at most so many: what average ones would buy."""
        mean = 0 if self.costs is None else float(np.nanmean(self.costs))
        return max(1, min(most, self.max_cost / mean)) if mean else most

    @property
    def relative_costs(self) -> np.ndarray | None:
        """The costs over the largest, with a free block's just above 0; None if all are equal."""
        if self.costs is None or np.ptp(self.costs) == 0:
            return None
        return np.maximum(self.costs / self.costs.max(), 1e-12)

    def mixed(self, F: np.ndarray, row_constraints: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """What the blocks should predict of the rows F (p, k), and the effects that are free.

        A constant is always free, so that a target's mean neither counts nor needs predicting.
        """
        assert self.target is not None
        constant = np.ones(len(F)) if self.roots is None else self.roots
        effects = constant[:, None] / np.linalg.norm(constant)
        if row_constraints is not None:
            effects = scipy.linalg.orth(np.hstack([effects, row_constraints]), 1e-2)
        parts = []
        for weight, part in ((self.mixing, F), (1 - self.mixing, self.target)):
            varying = part - effects @ (adjoint(effects) @ part)
            norm = np.linalg.norm(varying)
            if weight and norm > 1e-12 * np.linalg.norm(part):
                parts.append(varying * (math.sqrt(weight) / norm))
        return np.hstack(parts).astype(F.dtype) if parts else F, effects


ONLY_TO_REBUILD = Purpose()
