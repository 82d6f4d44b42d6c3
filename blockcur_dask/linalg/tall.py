"""QR and SVD of tall, thin matrices in memory, by Cholesky QR where that is accurate.

Householder QR of a million rows takes some thirty times as long as their Gram matrix does.
"""

import numpy as np

from blockcur_dask.maths.arrays import adjoint, row_slabs, wide
from blockcur_dask.maths.spectrum import gram_is_accurate, gram_may_pay

_SQUARES_IN_RANGE = (1e-140, 1e140)
_RIDGE = 1e-13
"""Above a Gram matrix's rounding, and near the square of single precision's."""
_WIDEST_SPAN = 1e8
"""Dividing by a singular value loses as many digits as it lies below the largest."""


def upper_triangle(W: np.ndarray) -> np.ndarray:
    """An upper-triangular T (at most c, c) in double precision with T^H T = W^H W, for W (h, c)."""
    T = _by_cholesky(W) if gram_may_pay(W.T.shape) else None
    return np.asarray(np.linalg.qr(W.astype(wide(W.dtype)), mode="r")) if T is None else T


def _by_cholesky(W: np.ndarray) -> np.ndarray | None:
    """The triangle from W's Gram matrix; None if that would lose digits which W has."""
    dtype = wide(W.dtype)
    K = np.zeros((W.shape[1], W.shape[1]), dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        for _, slab in row_slabs(W):
            slab = slab.astype(dtype, copy=False)
            K += adjoint(slab) @ slab
    norms = np.sqrt(K.diagonal().real)
    low, high = _SQUARES_IN_RANGE
    if not norms.max() < high or W[:, norms < low].any():
        return None
    divisors = np.where(norms > 0, norms, 1)
    K /= np.outer(divisors, divisors)
    is_single = W.dtype != dtype
    np.fill_diagonal(K, 1 + _RIDGE * is_single)
    if not is_single and not gram_is_accurate(np.linalg.eigvalsh(K)):
        return None
    try:
        return np.linalg.cholesky(K, upper=True) * norms
    except np.linalg.LinAlgError:
        return None


def thin_svd(M: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U (h, c), s (c,) and V^H (c, c) of M (h, c) in double precision. M may be overwritten."""
    if gram_may_pay(M.T.shape) and (T := _by_cholesky(M)) is not None:
        _, s, Vh = np.linalg.svd(T)
        if s[-1] * _WIDEST_SPAN > s[0]:
            whitener = adjoint(Vh) / s
            for _, slab in row_slabs(M):
                slab[:] = slab @ whitener
            return M, s, Vh
    return np.linalg.svd(M, full_matrices=False)
