"""The leading singular vectors of what one task can hold: a small matrix, or a sample."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from blockcur_dask.maths.arrays import Values, adjoint, spans, wide
from blockcur_dask.maths.spectrum import gram_is_accurate, gram_may_pay, merge_triangles
from blockcur_dask.maths.statistics.deviations import deviations_of
from blockcur_dask.maths.statistics.moments import Moments
from blockcur_dask.maths.statistics.preprocessing import Preprocessing


@dataclass(frozen=True, eq=False)
class Triplets:
    """Leading singular triplets of X (m, n): X ~ left (m, k) @ diag(values) @ right (n, k)^H."""

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray
    moments: Moments
    live: np.ndarray
    """True for a row that is not masked."""


class Standardised:
    """A whole matrix after preprocessing, X (m, n), which stays sparse if the matrix is."""

    def __init__(self, matrix: Values, preprocessing: Preprocessing) -> None:
        self.tile = tile = deviations_of(matrix, wide(matrix.dtype))
        self.gain = preprocessing.gain(tile.moments)
        self.level = preprocessing.level(tile.moments)
        self.squared_norm = preprocessing.squared_norm(tile.moments, int(tile.live.sum()))

    def times(self, P: np.ndarray) -> np.ndarray:
        """X @ P, (m, k), for P (n, k)."""
        P = self.gain[:, None] * P
        return self.tile.times(P, self.tile.moments.mean) + np.outer(self.tile.live, self.level @ P)

    def adjoint_times(self, W: np.ndarray) -> np.ndarray:
        """X^H @ W, (n, k), for W (m, k)."""
        kept = np.outer(self.level.conj(), self.tile.live @ W)
        return self.gain[:, None] * (self.tile.adjoint_times(W, self.tile.moments.mean) + kept)

    def dense(self, rows: slice, columns: slice) -> np.ndarray:
        """Part of X, for a matrix that is not sparse."""
        tile = self.tile
        X = tile.values[rows, columns] + (tile.shift - tile.moments.mean + self.level)[columns]
        if tile.gaps is not None:
            i, j = tile.gaps[rows, columns].nonzero()
            X[i, j] = self.level[columns][j]
        X[~tile.live[rows]] = 0
        X *= self.gain[columns]
        return X


def leading_triplets(
    matrix: Values, preprocessing: Preprocessing, count: int, tol: float = 1e-10
) -> Triplets:
    """At most `count` of X's singular triplets. `tol` is ARPACK's, for a sparse matrix."""
    X = Standardised(matrix, preprocessing)
    m, n = matrix.shape
    count = min(count, m, n)
    moments = X.tile.moments
    live = X.tile.live
    if not 0 < X.squared_norm < np.inf:
        return Triplets(np.zeros((m, 0)), np.zeros(0), np.zeros((n, 0)), moments, live)
    if scipy.sparse.issparse(matrix):
        short = _sparse_short_side(X, count, tol)
    else:
        short = _dense_short_side(X, count)
    projected = X.times(short) if n < m else X.adjoint_times(short)
    long, s, turn = np.linalg.svd(projected, full_matrices=False)
    short = short @ adjoint(turn)
    if n < m:
        return Triplets(long, s, short, moments, live)
    return Triplets(short, s, long, moments, live)


def _dense_short_side(X: Standardised, count: int) -> np.ndarray:
    """X's leading singular vectors along its shorter side, (min(m, n), count)."""
    m, n = X.tile.values.shape
    side = min(m, n)
    whole = slice(None)

    def wide_slabs() -> Iterator[np.ndarray]:
        for span in spans(max(m, n), max(2048, side)):
            yield adjoint(X.dense(span, whole)) if n < m else X.dense(whole, span)

    if gram_may_pay((side, max(m, n))):
        K = np.zeros((side, side), X.tile.values.dtype)
        for slab in wide_slabs():
            K += slab @ adjoint(slab)
        leading = (side - count, side - 1)
        squares, vectors = scipy.linalg.eigh(K, subset_by_index=leading, overwrite_a=True)
        if gram_is_accurate(squares):
            return vectors
    F = np.zeros((side, 0))
    for slab in wide_slabs():
        F = merge_triangles([F, slab])
    return np.linalg.svd(F).U[:, :count]


def _sparse_short_side(X: Standardised, count: int, tol: float) -> np.ndarray:
    """The same as the eigenvectors of X^H X or X X^H, so that X stays sparse."""
    m, n = X.tile.values.shape
    dtype = X.tile.values.dtype
    side = min(m, n)

    def gram_times(V: np.ndarray) -> np.ndarray:
        V = V.reshape(side, -1) / X.squared_norm
        return X.adjoint_times(X.times(V)) if n < m else X.times(X.adjoint_times(V))

    if side <= 4 * count + 64:
        K = np.hstack([gram_times(np.eye(side)[:, span]) for span in spans(side, count)])
        return scipy.linalg.eigh(K, subset_by_index=(side - count, side - 1), overwrite_a=True)[1]
    start = np.random.default_rng(0).standard_normal(side).astype(dtype)
    operator = LinearOperator((side, side), gram_times, dtype=dtype)
    return np.linalg.qr(eigsh(operator, count, v0=start, tol=tol)[1]).Q
