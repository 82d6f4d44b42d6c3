"""The paper's formulas that need no matrix, or only a small part of one."""

import math
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

import numpy as np
import scipy.sparse

from blockcur_dask.maths.arrays import Values, column_slabs, energy, largest, scaled, unit_for


@dataclass(frozen=True)
class SampleSizes:
    """The paper's bounds with every unknown constant taken as 1: orders of growth, not advice."""

    n_rows: int
    """Theorem 2's r."""
    n_blocks: int
    """Theorem 2's g."""
    traditional_blocks: int
    """Table 1's g for single-column CUR extended to blocks, which is also Theorem 1's c."""
    operations: int
    """Table 2: the rows and blocks that Block CUR fetches."""
    traditional_operations: int
    """Table 2: the rows and columns that single-column CUR fetches."""
    trials: int
    """The ln(1 / delta) runs of boosting."""


def sizes_for(k: int, epsilon: float, delta: float, mu: float, alpha: float) -> SampleSizes:
    """The sample sizes of Theorem 2 and Tables 1 and 2, for rank k.

    `mu` is the incoherence (Definition 4), and `alpha` the block stable rank (Definition 3).
    """
    # Fractions, since the sixth power of a small epsilon leaves the range of a float.
    log = Fraction(-math.log(delta))
    growth = log / Fraction(epsilon) ** 2
    rows = Fraction(mu) * k**2 * growth
    columns = rows**2 * growth
    r = math.ceil(rows)
    g = math.ceil(columns / Fraction(alpha))
    c = math.ceil(columns)
    return SampleSizes(r, g, c, r + g, r + c, math.ceil(log))


def least_stable_rank(X: np.ndarray, edges: np.ndarray) -> float:
    """The least |block|_F^2 / |block|_2^2 over X's blocks of columns; inf if all are zero."""
    least = math.inf
    for start, stop in pairwise(edges):
        values = np.linalg.svd(X[:, start:stop], compute_uv=False)
        if values[0] > 0:
            least = min(least, float(energy(values / values[0])))
    return least


def column_norms(X: Values) -> np.ndarray:
    """The norm of each column, at any scale."""
    unit = unit_for(largest(X))
    if scipy.sparse.issparse(X):
        squares = np.bincount(X.indices, energy(scaled(X.data[:, None], unit)), X.shape[1])
    else:
        squares = np.concatenate([energy(scaled(slab, unit), 0) for _, slab in column_slabs(X)])
    return np.sqrt(squares) * unit
