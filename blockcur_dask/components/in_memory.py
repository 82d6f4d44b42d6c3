"""The leading singular vectors of what one task can hold: a small matrix, or a sample."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from blockcur_dask.components.standardised import Standardised
from blockcur_dask.linalg.eigen import leading_by_lanczos, leading_eigenvectors
from blockcur_dask.linalg.tall import thin_svd
from blockcur_dask.maths.arrays import Values, adjoint
from blockcur_dask.maths.spectrum import gram_is_accurate, gram_may_pay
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


def leading_triplets(
    matrix: Values, preprocessing: Preprocessing, count: int, tol: float = 1e-8
) -> Triplets:
    """At most `count` of X's singular triplets. `tol` is ARPACK's, for a sparse matrix."""
    X = Standardised.of(matrix, preprocessing)
    m, n = matrix.shape
    count = min(count, m, n)
    moments = X.tile.moments
    live = X.tile.live
    squared_norm = preprocessing.squared_norm(moments, int(live.sum()))
    if not 0 < squared_norm < np.inf:
        return Triplets(np.zeros((m, 0)), np.zeros(0), np.zeros((n, 0)), moments, live)
    if scipy.sparse.issparse(matrix):
        short = _sparse_short_side(X, squared_norm, count, tol)
    else:
        short = _dense_short_side(X, count)
    projected = X.times(short) if n < m else X.adjoint_times(short)
    long, s, turn = thin_svd(projected)
    short = short @ adjoint(turn)
    if n < m:
        return Triplets(long, s, short, moments, live)
    return Triplets(short, s, long, moments, live)


def _dense_short_side(X: Standardised, count: int) -> np.ndarray:
    """X's leading singular vectors along its shorter side, (min(m, n), count)."""
    m, n = X.tile.values.shape
    axis = int(m <= n)
    dtype = X.tile.values.dtype
    live = X.tile.live if axis else np.ones(n, bool)
    if gram_may_pay((min(m, n), max(m, n))):
        K = X.gram(axis, dtype)
        K[~live] = 0
        K[:, ~live] = 0
        squares, vectors = leading_eigenvectors(K, count)
        if gram_is_accurate(squares):
            return vectors
    return np.linalg.svd(X.triangle(axis, dtype) * live[:, None]).U[:, :count]


def _sparse_short_side(X: Standardised, squared_norm: float, count: int, tol: float) -> np.ndarray:
    """The same as the eigenvectors of X^H X or X X^H, so that X stays sparse."""
    m, n = X.tile.values.shape
    side = min(m, n)
    times = X.sparse_gram_product(int(m <= n), squared_norm)
    if side <= 4 * count + 64:
        K = np.column_stack([times(unit) for unit in np.eye(side)])
        return leading_eigenvectors(K, count)[1]
    return leading_by_lanczos(times, side, X.tile.values.dtype, count, tol)
