"""The left singular vectors and values of a wide matrix Y, from a small *square* of it.

There are two squares. The Gram matrix Y Y^H is several times quicker to form, but it squares the
condition number. A *triangle*, a lower-triangular L with L L^H = Y Y^H, is always accurate if it
comes from QR. It holds Y's rows in an orthonormal basis, so norms and distances between
combinations of rows can be taken from it, and its first r rows and columns are a triangle of Y's
first r rows.

This is the one place that decides between them: `gram_may_pay` beforehand, by the shape, and
`Method.resolves` afterwards, by the spectrum that was found.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from blockcur_dask.maths.arrays import EPS, Values, adjoint, energy, inexact, row_slabs, spans, wide
from blockcur_dask.maths.operator import (
    CACHED_ENTRIES,
    Operator,
    all_within,
    merge_triangles,
    unless_out_of_range,
)
from blockcur_dask.sizes import SIZES

THREADED_SVD_SIDE = 500
THREADED_EIGEN_SIDE = 1500
"""From these sizes, factoring a square repays the time for which BLAS's threads then spin.
That is a tenth of a second; see `execution/blas.py`. Both are rough, as speeds differ."""

# Rounding moves a Gram matrix's eigenvalues by about eps s_1^2, so s_k^2 has the relative error
# eps (s_1 / s_k)^2. A *span* is a limit on s_1 / s_k.
_DOUBLE_SPAN = 1e4
"""8 digits remain."""
_SINGLE_SPAN = 100
"""3 digits remain. That is enough for a subspace, on which the matrix is then projected."""
_DIVIDING_SPAN = 1e8
"""Dividing by a singular value loses as many digits as it lies below the largest."""
_SQUARABLE = (1e-140, 1e140)
"""Norms whose squares double precision holds, with room for their rounding and their sums."""
_RIDGE = 1e-13
"""Above a Gram matrix's rounding, and near the square of single precision's."""


class Method(NamedTuple):
    """A way to square Y."""

    dtype: np.dtype
    by_qr: bool

    @property
    def span(self) -> float:
        """The largest ratio of singular values that it resolves."""
        if self.by_qr:
            return math.inf
        return _DOUBLE_SPAN if self.dtype == wide(self.dtype) else _SINGLE_SPAN

    def resolves(self, values: np.ndarray) -> bool:
        """Whether these singular values, which it found, largest first, can be trusted."""
        return self.by_qr or bool(values[-1] * self.span > values[0])

    def square(self, Z: Operator, axis: int) -> np.ndarray:
        """The Gram matrix of Y, or a factor of it. Y is as in `Operator`."""
        return Z.factor(axis) if self.by_qr else Z.gram(axis, self.dtype)

    @np.errstate(over="ignore", invalid="ignore")
    def merged(self, squares: list[np.ndarray]) -> np.ndarray:
        """The square of matrices that are set side by side, from theirs."""
        return merge_triangles(squares) if self.by_qr else sum(squares[1:], squares[0])

    def leading(self, square: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Y's `count` leading left vectors and its singular values; None if out of range.

        The values are largest first. QR gives them all, and a Gram matrix those of the vectors.
        """
        if self.by_qr:
            left, values, _ = np.linalg.svd(square)
            return left[:, :count], values
        size = float(square.diagonal().real.max(initial=0))
        if not 0 < size < math.inf:
            return None
        K = (square / size).astype(self.dtype, copy=False)
        squares, vectors = leading_eigenvectors(K, count)
        values = np.sqrt(np.maximum(squares[::-1], 0), dtype=float) * math.sqrt(size)
        return np.ascontiguousarray(vectors[:, ::-1]), values


def methods(dtype: np.dtype) -> list[Method]:
    """The ways to square a matrix of this type, from the quickest to QR, which never fails."""
    dtype = np.result_type(dtype, np.float32)
    double = wide(dtype)
    in_double = [Method(double, False), Method(double, True)]
    return in_double if dtype == double else [Method(dtype, False), *in_double]


def gram_may_pay(shape: tuple[int, int]) -> bool:
    """Whether to try a matrix's Gram matrix before QR: it must be wide, and not small."""
    k, n = shape
    return n >= k and k * n >= SIZES.gram_from_entries


def is_squarable(norms: np.ndarray) -> bool:
    """Whether a Gram matrix of vectors with these norms neither overflows nor underflows."""
    return all_within(norms, *_SQUARABLE)


def leading_left(Z: Operator, axis: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`Method.leading` of a matrix in memory, by the quickest method that resolves it."""
    by_gram, by_qr = methods(wide(Z.dtype))
    if gram_may_pay((Z.shape[1 - axis], Z.shape[axis])):
        found = by_gram.leading(Z.gram(axis), count)
        if found is not None and by_gram.resolves(found[1]):
            return found
    found = by_qr.leading(Z.triangle(axis), count)
    assert found is not None
    return found


def leading_eigenvectors(K: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` largest eigenvalues of K (side, side) in rising order, and their vectors."""
    side = len(K)
    if count == side:
        return np.linalg.eigh(K)
    # LAPACK finds a subset by bisection, which comes back short if the cut falls within a tie.
    # Whitened, one-hot and periodic data have such ties.
    with contextlib.suppress(np.linalg.LinAlgError):
        values, vectors = scipy.linalg.eigh(K, subset_by_index=(side - count, side - 1))
        if len(values) == count:
            return values, vectors
    values, vectors = scipy.linalg.eigh(K, driver="evd")
    return values[-count:], vectors[:, -count:].copy()


def triangle(X: Values, unit: float = 1.0) -> np.ndarray:
    """A triangle of X (k, n) / unit: from its Gram matrix where that serves, else by QR."""
    Z = Operator(X, unit)
    found = triangle_from_gram(Z.gram()) if gram_may_pay(X.shape) else None
    return Z.triangle() if found is None else found


def triangle_from_gram(K: np.ndarray, judged: bool = True) -> np.ndarray | None:
    """The Cholesky factor of K (k, k); None if it fails or, if `judged`, is not accurate enough."""
    if np.isnan(K.trace()):
        return None
    try:
        L = np.linalg.cholesky(K)
    except np.linalg.LinAlgError:
        return None
    if not judged:
        return L
    values = np.sqrt(np.maximum(np.linalg.eigvalsh(K)[::-1], 0))
    return L if Method(K.dtype, False).resolves(values) else None


def upper_triangle(W: np.ndarray) -> np.ndarray:
    """An upper-triangular T (at most c, c) in double precision with T^H T = W^H W, for W (h, c)."""
    T = _by_cholesky(W)
    return np.asarray(np.linalg.qr(W.astype(wide(W.dtype)), mode="r")) if T is None else T


def thin_svd(M: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U (h, c), s (c,) and V^H (c, c) of M (h, c) in double precision. M may be overwritten."""
    if (T := _by_cholesky(M)) is not None:
        _, s, Vh = np.linalg.svd(T)  # M = Q T has T's values and right vectors, so U = M V / s.
        if s[-1] * _DIVIDING_SPAN > s[0]:
            whitener = adjoint(Vh) / s
            for _, slab in row_slabs(M):
                slab[:] = slab @ whitener
            return M, s, Vh
    return np.linalg.svd(M, full_matrices=False)


def _by_cholesky(W: np.ndarray) -> np.ndarray | None:
    """A tall W's `upper_triangle` from its Gram matrix; None if that would not pay, or lose digits.

    Householder QR of a million rows takes some thirty times as long as their Gram matrix does.
    """
    if not gram_may_pay(W.T.shape):
        return None
    K = Operator(W, finite=True).gram(0)
    norms = np.sqrt(K.diagonal().real)
    if not is_squarable(norms) or W[:, norms == 0].any():
        return None
    # Cholesky's error depends only on the angles between the columns, so it is judged with each of
    # them at length 1. An iteration's columns differ widely in length, and are nearly orthogonal.
    divisors = np.where(norms > 0, norms, 1)
    K /= np.outer(divisors, divisors)
    # What single precision holds of W, a Gram matrix in double resolves. It needs no judging, only
    # a ridge that keeps it positive definite.
    is_single = W.dtype != K.dtype
    np.fill_diagonal(K, 1 + _RIDGE * is_single)
    L = triangle_from_gram(K, judged=not is_single)
    return None if L is None else adjoint(L) * norms


@dataclass(frozen=True)
class Spectrum:
    """Part of the SVD of a matrix X (k, n)."""

    left: np.ndarray
    """(k, k): the left singular vectors."""
    values: np.ndarray
    """The singular values, largest first."""
    rank: int
    """How many of them stand above rounding."""

    def whitener(self, rank: int | None = None) -> np.ndarray:
        """The matrix (rank, k) that turns X into V^H, its leading right singular vectors."""
        k = self.rank if rank is None else min(rank, self.rank)
        return adjoint(self.left[:, :k] / self.values[:k])


def numerical_rank(values: np.ndarray, size: int, precision: float) -> int:
    """How many singular values neither the entries' rounding nor our own could have made.

    Rounding each entry by `precision` adds a matrix of norm at most precision |X|_F, which moves no
    singular value by more (Weyl). NumPy's rule, size x precision x s_1, would discard real signal
    from wide float32 data, so it is applied only to our own arithmetic, which is in double.
    """
    if values.size == 0:
        return 0
    cutoff = max(precision * float(np.linalg.norm(values)), size * EPS * values[0])
    return int(np.count_nonzero(values > cutoff))


def column_scores(panel: Operator, whitener: np.ndarray) -> np.ndarray:
    """Leverage scores (w,) of a panel (k, w) of some matrix; the paper's Definition 1.

    `whitener` (rank, k) is the whole matrix's: see `Spectrum.whitener`.
    """
    scores = np.empty(panel.shape[1])
    gains = energy(whitener)
    # Single precision loses the condition number's digits, so it serves only where that is small.
    single = gains.size and gains.max() < gains.min() * _DOUBLE_SPAN**2
    dtype = inexact(panel.dtype) if single else wide(panel.dtype)
    turned = np.ascontiguousarray(whitener.T, dtype)
    for span, slab in panel.slabs(dtype):
        scores[span] = energy(slab.T @ turned)
    return scores


@np.errstate(over="ignore", invalid="ignore")
def block_grams(panel: Operator, blocks: Sequence[slice]) -> tuple[np.ndarray, np.ndarray]:
    """A panel's Gram matrix (k, k), and those (len(blocks), k, k) of spans that cover it."""
    panel = panel.cut_along(1)
    k = panel.shape[0]
    grams = np.empty((len(blocks), k, k), wide(panel.dtype))
    whole = np.zeros((k, k), grams.dtype)
    room = np.empty(4 * CACHED_ENTRIES, grams.dtype)
    for batch in _batches(blocks, k):
        columns = slice(blocks[batch.start].start, blocks[batch.stop - 1].stop)
        width = columns.stop - columns.start
        if panel.sparse or k * width > len(room):
            grams[batch] = [panel.gram(within=block) for block in blocks[batch]]
        else:
            slab = panel.slab(columns, grams.dtype, room)
            parts = slab.reshape(k, batch.stop - batch.start, -1).swapaxes(0, 1)
            np.matmul(parts, parts.conj().mT, out=grams[batch])
        whole += grams[batch.start] if len(grams[batch]) == 1 else grams[batch].sum(axis=0)
    return unless_out_of_range(whole), grams


def _batches(blocks: Sequence[slice], k: int) -> Iterator[slice]:
    """Runs of blocks of one width that fill a slab.

    Threads lose less time to the GIL in a few long calls than in many short ones.
    """
    start = 0
    for width, same in itertools.groupby(block.stop - block.start for block in blocks):
        count = len(list(same))
        for batch in spans(count, CACHED_ENTRIES // (k * width or 1)):
            yield slice(start + batch.start, start + batch.stop)
        start += count
