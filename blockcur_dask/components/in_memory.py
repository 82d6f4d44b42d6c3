"""The leading singular vectors of what one task can hold: a small matrix, or a sample."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from blockcur_dask.components.deviations import ColumnSums, Scaling, deviations_of
from blockcur_dask.maths.arrays import Values, adjoint, spans, wide

_FULL_SVD_WORK = 2e8
"""Up to this m n min(m, n), a full SVD is as quick as a Gram matrix, and keeps more digits."""


@dataclass(frozen=True, eq=False)
class Triplets:
    """X ~ left @ diag(values) @ right^H, and what was learnt of X's rows and columns."""

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray
    sums: ColumnSums
    live: np.ndarray
    """True for a row that is not masked."""


class Standardised:
    """The centred, scaled and weighted X of a whole matrix, which stays sparse if that is."""

    def __init__(self, matrix: Values, scaling: Scaling) -> None:
        self.tile = tile = deviations_of(matrix, wide(matrix.dtype))
        self.gain = scaling.gain(tile.sums)
        self.level = scaling.level(tile.sums)
        self.squared_norm = scaling.squared_norm(tile.sums, int(tile.live.sum()))

    def times(self, P: np.ndarray) -> np.ndarray:
        P = self.gain[:, None] * P
        return self.tile.times(P, self.tile.sums.mean) + np.outer(self.tile.live, self.level @ P)

    def adjoint_times(self, W: np.ndarray) -> np.ndarray:
        kept = np.outer(self.level.conj(), self.tile.live @ W)
        return self.gain[:, None] * (self.tile.adjoint_times(W, self.tile.sums.mean) + kept)

    def dense(self, rows: slice, columns: slice) -> np.ndarray:
        """Part of X, for a matrix that is not sparse."""
        tile = self.tile
        X = tile.values[rows, columns] + (tile.shift - tile.sums.mean + self.level)[columns]
        if tile.gaps is not None:
            i, j = tile.gaps[rows, columns].nonzero()
            X[i, j] = self.level[columns][j]
        X[~tile.live[rows]] = 0
        X *= self.gain[columns]
        return X


def leading_triplets(matrix: Values, scaling: Scaling, count: int, tol: float = 1e-10) -> Triplets:
    """At most `count` of X's singular triplets. `tol` is ARPACK's, for a sparse matrix."""
    X = Standardised(matrix, scaling)
    m, n = matrix.shape
    count = min(count, m, n)
    sums = X.tile.sums
    live = X.tile.live
    if not 0 < X.squared_norm < np.inf:
        return Triplets(np.zeros((m, 0)), np.zeros(0), np.zeros((n, 0)), sums, live)
    if not scipy.sparse.issparse(matrix) and m * n * min(m, n) <= _FULL_SVD_WORK:
        U, s, Vh = np.linalg.svd(X.dense(slice(0, m), slice(0, n)), full_matrices=False)
        return Triplets(U[:, :count], s[:count], adjoint(Vh[:count]), sums, live)
    short = _short_side_vectors(X, count, tol)
    long, s, turn = np.linalg.svd((X.times if n < m else X.adjoint_times)(short), False)
    short = short @ adjoint(turn)
    left, right = (long, short) if n < m else (short, long)
    return Triplets(left, s, right, sums, live)


def _short_side_vectors(X: Standardised, count: int, tol: float) -> np.ndarray:
    """Orthonormal leading eigenvectors of the smaller of X^H X and X X^H."""
    m, n = X.tile.values.shape
    dtype = X.tile.values.dtype
    side = min(m, n)
    whole = slice(None)

    def gram_times(V: np.ndarray) -> np.ndarray:
        V = V.reshape(side, -1) / X.squared_norm
        return X.adjoint_times(X.times(V)) if n < m else X.times(X.adjoint_times(V))

    if not scipy.sparse.issparse(X.tile.values):
        gram = np.zeros((side, side), dtype)
        for span in spans(max(m, n), 2048):
            slab = X.dense(span, whole) if n < m else adjoint(X.dense(whole, span))
            gram += adjoint(slab) @ slab
    elif side <= 4 * count + 64:
        gram = np.hstack([gram_times(np.eye(side)[:, span]) for span in spans(side, count)])
    else:
        start = np.random.default_rng(0).standard_normal(side).astype(dtype)
        operator = LinearOperator((side, side), gram_times, dtype=dtype)
        return np.linalg.qr(eigsh(operator, count, v0=start, tol=tol)[1])[0]
    return scipy.linalg.eigh(gram, subset_by_index=(side - count, side - 1), overwrite_a=True)[1]
