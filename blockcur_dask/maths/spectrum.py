"""The left singular vectors and spectrum of a wide matrix, through a small triangle.

A *triangle* of X is a lower-triangular L with L L^H = X X^H. It holds X's rows in an
orthonormal basis, so norms and distances between combinations of rows can be taken from it, and
its first r rows and columns are a triangle of X's first r rows.

There are two ways to it. The Gram matrix X X^H is several times quicker, but squares the condition
number; QR is always accurate. `gram_may_pay` and `gram_is_accurate` decide between them, for all
callers.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from blockcur_dask.maths.arrays import (
    EPS,
    Values,
    adjoint,
    column_slabs,
    energy,
    inexact,
    scaled,
    wide,
)
from blockcur_dask.maths.gram import gram
from blockcur_dask.maths.panel import Panel
from blockcur_dask.sizes import SIZES

GRAM_CONDITION_LIMIT = 1e4
"""A Gram matrix loses the square of the condition number: at this limit, 8 digits remain."""


@dataclass(frozen=True)
class Spectrum:
    """Part of the SVD of a matrix X (k, n)."""

    left: np.ndarray
    """(k, k): the left singular vectors."""
    values: np.ndarray
    """The singular values, largest first."""
    rank: int
    """How many of them stand above rounding."""

    @property
    def coordinates(self) -> np.ndarray:
        """X's rows in the basis of its right singular vectors."""
        return self.left[:, : len(self.values)] * self.values

    def whitener(self, rank: int | None = None) -> np.ndarray:
        """The matrix (rank, k) that turns X into V^H, its leading right singular vectors."""
        k = self.rank if rank is None else min(rank, self.rank)
        return adjoint(self.left[:, :k] / self.values[:k])


def merge_triangles(parts: Iterable[np.ndarray]) -> np.ndarray:
    """A triangle of the parts set side by side."""
    return np.transpose(np.linalg.qr(np.concatenate([part.T for part in parts]), mode="r"))


def gram_may_pay(shape: tuple[int, int]) -> bool:
    """Whether to try a matrix's Gram matrix before QR: it must be wide, and not small."""
    k, n = shape
    return n >= k and k * n >= SIZES.gram_from_entries


def gram_is_accurate(squares: np.ndarray) -> bool:
    """Whether a Gram matrix resolves all of these eigenvalues of it, which are in rising order."""
    return bool(squares[0] * GRAM_CONDITION_LIMIT**2 > squares[-1])


def triangle_by_qr(X: Values, unit: float = 1.0) -> np.ndarray:
    """A triangle (k, at most k) of X (k, n) / unit, by Householder QR of a slab at a time."""
    result = np.zeros((X.shape[0], 0), wide(X.dtype))
    if scipy.sparse.issparse(X) and X.shape[1] > X.shape[0]:
        stored = X.tocoo().col
        X = X[:, np.union1d(stored, np.arange(X.shape[0]))]  # Columns of zeros add nothing.
    for _, slab in column_slabs(X, at_least=3 * X.shape[0]):
        result = merge_triangles([result, scaled(slab, unit)])
    return np.ascontiguousarray(result)


def triangle_from_gram(K: np.ndarray) -> np.ndarray | None:
    """The Cholesky factor of K (k, k), or None where it would be less accurate than we need."""
    if np.isnan(K.trace()):
        return None
    try:
        result = np.linalg.cholesky(K)
    except np.linalg.LinAlgError:
        return None
    return result if gram_is_accurate(np.linalg.eigvalsh(K)) else None


def triangle(X: Values, unit: float = 1.0) -> np.ndarray:
    """A triangle of X (k, n) / unit: from its Gram matrix where that serves, else by QR."""
    found = triangle_from_gram(gram(X, unit)) if gram_may_pay(X.shape) else None
    return triangle_by_qr(X, unit) if found is None else found


def left_vectors(X: Values, unit: float) -> tuple[np.ndarray, np.ndarray]:
    """All left singular vectors (k, k) of X (k, n) / unit, and its singular values, largest first.

    They come from its Gram matrix where that serves, else by QR.
    """
    if gram_may_pay(X.shape):
        K = gram(X, unit)
        if not np.isnan(K.trace()):
            squares, left = np.linalg.eigh(K)
            if gram_is_accurate(squares):
                return np.ascontiguousarray(left[:, ::-1]), np.sqrt(squares[::-1])
    left, values, _ = np.linalg.svd(triangle_by_qr(X, unit))
    return left, values


def numerical_rank(values: np.ndarray, size: int, precision: float) -> int:
    """How many singular values neither the entries' rounding nor our own could have made.

    NumPy's rule, size x precision, would discard real signal from wide float32 data.
    """
    if values.size == 0:
        return 0
    cutoff = max(precision * float(np.linalg.norm(values)), size * EPS * values[0])
    return int(np.count_nonzero(values > cutoff))


def column_scores(panel: Panel, whitener: np.ndarray) -> np.ndarray:
    """Leverage scores (w,) of a panel (k, w) of some matrix; the paper's Definition 1.

    `whitener` (rank, k) is the whole matrix's: see `Spectrum.whitener`.
    """
    scores = np.empty(panel.shape[1])
    gains = energy(whitener)
    # Single precision loses the condition number's digits, so it serves only where that is small.
    single = gains.size and gains.max() < gains.min() * GRAM_CONDITION_LIMIT**2
    dtype = inexact(panel.dtype) if single else wide(panel.dtype)
    turned = np.ascontiguousarray(whitener.T, dtype)
    for span, slab in panel.slabs(dtype):
        scores[span] = energy(slab.T @ turned)
    return scores
