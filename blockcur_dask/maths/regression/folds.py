"""Which rows to hold out in cross-validation.

A *fold* is a set of rows to fit and a set to test on. Where rows are in time order, a row that is
held out alone is nearly given away by its neighbours, which a later row does not have. A run at
either end is then held out, with a gap between it and the fitted rows.
"""

import math
from typing import NamedTuple

import numpy as np

from blockcur_dask.maths.arrays import adjoint

RANDOM_FOLDS = 10
RUN_SHARE = 0.2
GAP_SHARE = 0.1
"""The share of the rows that is left unused beside a run."""
FEWEST_ROWS_FOR_RUNS = 12
ROWS_COMPARED = 128
ALIKE_FROM = 0.1
"""The partial correlation of neighbours from which they count as alike."""


class Fold(NamedTuple):
    """Positions of rows."""

    train: np.ndarray
    test: np.ndarray


def random_folds(count: int, rng: np.random.Generator) -> list[Fold]:
    tests = np.array_split(rng.permutation(count), min(count, RANDOM_FOLDS))
    return [Fold(np.setdiff1d(np.arange(count), test), test) for test in tests]


def run_folds(count: int) -> list[Fold]:
    """The last rows, to be predicted from earlier ones; and likewise the first rows."""
    tested = math.ceil(RUN_SHARE * count)
    unused = tested + round(GAP_SHARE * count)
    positions = np.arange(count)
    later = Fold(positions[:-unused], positions[-tested:])
    earlier = Fold(positions[unused:], positions[:tested])
    return [later, earlier]


def neighbours_are_alike(rows: np.ndarray) -> bool:
    """Whether each of these rows (p, k) is better predicted by the next than by the others.

    The measure is their partial correlation, given all other rows. Unlike plain correlation, it
    is small for rows that are merely sorted into classes.
    """
    rows = rows[:ROWS_COMPARED]
    if len(rows) < FEWEST_ROWS_FOR_RUNS or not rows.any():
        return False
    squares, basis = np.linalg.eigh(rows @ adjoint(rows))
    # Without this ridge, an exact relation such as centring's would outweigh all the rest.
    ridge = max(float(np.median(squares)), 1e-13 * squares[-1])
    precision = (basis / (squares + ridge)) @ adjoint(basis)
    sizes = np.sqrt(precision.diagonal().real)
    partial = -precision.diagonal(1).real / (sizes[:-1] * sizes[1:])
    standard_error = partial.std() / np.sqrt(len(partial))
    return bool(partial.mean() > max(ALIKE_FROM, 3 * standard_error))
