"""Completing new rows from a small pilot: a matrix whose rows are all in R.

A few rows cannot span a smooth trace, so what the ridge fit leaves in the observed columns is
interpolated between them, and a share of that, the *blend*, is added. Leaving out one row at a time
sets the blend; it is 0 where neighbouring columns are unrelated.

Blocks that were chosen on some rows fit those rows too well, even when each is left out of the
fit. So the error is found by nested cross-validation: each fold chooses its own blocks.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from blockcur_dask.maths.arrays import EPS, adjoint, energy
from blockcur_dask.maths.regression.best_rows import best_rows, onto_span
from blockcur_dask.maths.regression.core import NewRowRidge
from blockcur_dask.maths.regression.folds import Fold
from blockcur_dask.maths.regression.greedy import LOWEST_PENALTY, choose_blocks
from blockcur_dask.maths.regression.pools import ColumnPool, GramPool
from blockcur_dask.maths.regression.purpose import Purpose
from blockcur_dask.maths.regression.ridge import narrowed
from blockcur_dask.maths.spectrum import triangle_by_qr

MOST_POINTS = 12
BLENDS = (0.0, 0.5, 0.75, 1.0)
WORTH_BLENDING = 0.95
"""A blend must bring the squared error down to this share, or it may be chance."""


def block_counts(g: int) -> np.ndarray:
    """The numbers of blocks, from 1 to g, at which an error curve has a point."""
    return np.unique(np.linspace(g, 1, min(g, MOST_POINTS)).round().astype(np.int64))


def interpolated(values: Any, known: np.ndarray, wanted: np.ndarray) -> Any:
    """`np.interp(wanted, known, row)` for each row of a NumPy or Dask array."""
    at = np.interp(wanted, known, np.arange(len(known)))
    left = at.astype(np.int64)
    right = np.minimum(left + 1, len(known) - 1)
    share = at - left
    return values[:, left] * (1 - share) + values[:, right] * share


@dataclass(frozen=True, eq=False)
class Pilot:
    """A few rows (p, n), preprocessed and without their masked columns."""

    Z: np.ndarray
    """(p, n)."""
    positions: np.ndarray
    """(n,): the numbers of its columns."""
    row_constraints: np.ndarray
    """(p, q): see `maths.regression.row_constraints`."""
    may_blend: bool

    def guess(self, columns: np.ndarray) -> np.ndarray:
        """(p, n): the rows as interpolation between their entries in these columns gives them."""
        return interpolated(self.Z[:, columns], self.positions[columns], self.positions)

    def tuned(self, columns: np.ndarray) -> tuple[float, np.ndarray]:
        """The best blend, and the ridge core (c, p) that goes with it."""
        p = len(self.Z)
        ridge = NewRowRidge.of(self.Z[:, columns], self.row_constraints)
        both = np.vstack([self.Z, self.guess(columns)]) if self.may_blend else self.Z
        sizes, vectors = np.linalg.eigh(both @ adjoint(both))
        both = vectors * np.sqrt(np.maximum(sizes, 0))  # The same rows in a small basis.
        fits = []
        for blend in BLENDS if self.may_blend else BLENDS[:1]:
            path = ridge.path(both[:p] - blend * both[-p:])
            penalty = path.best_penalty(LOWEST_PENALTY, finest=0.5)
            handicap = WORTH_BLENDING if blend else 1
            fits.append((path.error(penalty) / handicap, blend, penalty))
        _, blend, penalty = min(fits)
        return blend, ridge.core(penalty)


def fold_errors(
    pilot: Pilot,
    fold: Fold,
    blocks: list[np.ndarray],
    scores: np.ndarray,
    sizes: tuple[int, int],
    start: np.ndarray,
    purpose: Purpose,
    rng: np.random.Generator,
) -> np.ndarray:
    """One fold of a pilot, in which the training rows choose their own blocks.

    Entry i is the test rows' squared error with the first `block_counts(g)[i]` blocks, and one more
    entry is their squared norm. `blocks` are the columns of each block that may be chosen, and
    `sizes` are (r, g). `scores`, `start` and `purpose` are as in `choose_blocks`.
    """
    r, g = sizes
    train, test = fold
    Z = _preprocessed_anew(pilot.Z, pilot.row_constraints, train)
    row_constraints = scipy.linalg.orth(pilot.row_constraints[train], 1e-2)
    own = replace(pilot, Z=Z[train], row_constraints=row_constraints)
    new = replace(pilot, Z=Z[test])
    F = triangle_by_qr(own.Z)
    edges = np.cumsum([0, *map(len, blocks)])
    pool: ColumnPool | GramPool = ColumnPool(own.Z[:, np.concatenate(blocks)], edges)
    if pool.width == len(F):
        grams = np.array([*map(pool.gram, range(len(blocks)))])
        pool = GramPool([slice(0, len(blocks))], [grams], slice(None))
    rest = (scores, g, start, rng, row_constraints, purpose.of_rows(train))
    order = choose_blocks(pool, F, np.ones(len(F)), *rest)
    R = own.Z
    errors = []
    if r < len(R):
        R = onto_span(R, R[best_rows(F, F, r, EPS)])
    for count in block_counts(g):
        columns = np.sort(np.concatenate([blocks[block] for block in order[:count]]))
        blend, U = own.tuned(columns)
        missed = replace(new, Z=new.Z - new.Z[:, columns] @ U @ R)
        errors.append(energy(missed.Z - blend * missed.guess(columns)).sum())
    return np.array([*errors, energy(new.Z).sum()])


def held_out_errors(
    W: np.ndarray, F: np.ndarray, row_constraints: np.ndarray, fold: Fold, r: int
) -> np.ndarray:
    """The squared error of the fold's test rows, and their energy, with the blocks as chosen.

    F (p, p) holds the whole rows and W (p, p) their entries in C, each in an orthonormal basis.
    The training rows give a ridge fit, and an R of `r` rows.
    """
    train, test = fold
    W = _preprocessed_anew(W, row_constraints, train)
    F = _preprocessed_anew(F, row_constraints, train)
    ridge = NewRowRidge.of(W[train], scipy.linalg.orth(row_constraints[train], 1e-2))
    path = ridge.path(narrowed(F[train], np.random.default_rng(0)))
    penalty = path.best_penalty(lowest=-14, finest=1)
    predicted = W[test] @ ridge.core(penalty) @ F[train]
    if r < len(train):
        spread_out = train[np.linspace(0, len(train) - 1, r).astype(np.int64)]
        predicted = onto_span(predicted, F[spread_out])
    return np.array([energy(F[test] - predicted).sum(), energy(F[test]).sum()])


def _preprocessed_anew(Z: np.ndarray, row_constraints: np.ndarray, train: np.ndarray) -> np.ndarray:
    """The rows of Z, had their means and the like been taken from the training rows alone."""
    return Z - row_constraints @ np.linalg.lstsq(row_constraints[train], Z[train], rcond=1e-2)[0]
