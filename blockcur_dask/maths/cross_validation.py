"""The error of completing new rows, by nested cross-validation.

Blocks that were chosen on some rows fit those rows too well, even when each is left out of the
fit. So each fold chooses its own blocks, penalty and rows without the rows that it is tested on.
"""

import numpy as np

from blockcur_dask.maths.arrays import EPS, adjoint, energy
from blockcur_dask.maths.best_rows import best_rows
from blockcur_dask.maths.greedy import LOWEST_PENALTY, choose_blocks, constant_gram
from blockcur_dask.maths.pools import ColumnPool, GramPool
from blockcur_dask.maths.ridge import RidgePath

MOST_POINTS = 12


def block_counts(g: int) -> np.ndarray:
    """The numbers of blocks, from 1 to g, at which an error curve has a point."""
    return np.unique(np.linspace(g, 1, min(g, MOST_POINTS)).round().astype(np.int64))


def fold_errors(
    pool: ColumnPool | GramPool,
    F: np.ndarray,
    test: np.ndarray,
    scores: np.ndarray,
    sizes: tuple[int, int],
    start: np.ndarray,
    centred: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """The squared error of the `test` rows of the triangle F, for each of `block_counts(g)`.

    `sizes` are (r, g); `scores` and `start` are as in `choose_blocks`.
    """
    (r, g), train = sizes, np.setdiff1d(np.arange(len(F)), test)
    own, ones = pool.of_rows(train), np.ones(len(train))
    order = choose_blocks(own, F[train], ones, scores, g, start, rng, centred)
    span = np.eye(F.shape[1])
    if r < len(train):
        span = np.linalg.qr(adjoint(F[train[best_rows(F[train], F[train], r, EPS)]])).Q
    K, used, errors = constant_gram(pool, order[0], g, len(F)) * centred, 0, []
    for count in block_counts(g):
        K, used = sum(map(pool.gram, order[used:count]), K), count
        squares, basis = np.linalg.eigh(K[np.ix_(train, train)])
        path = RidgePath(basis, np.maximum(squares, 0), F[train], ones / EPS)
        gains = 1 / (path.squares + path.best_penalty(LOWEST_PENALTY))
        predicted = (K[np.ix_(test, train)] @ basis * gains) @ adjoint(basis) @ F[train]
        errors.append(energy(F[test] - predicted @ span @ adjoint(span)).sum())
    return np.array(errors)
