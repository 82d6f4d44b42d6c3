"""The left singular vectors and spectrum of a wide matrix, through a small triangle.

A *triangle* of X is a lower-triangular L with L L^H = X X^H. It holds X's rows in an
orthonormal basis, so norms and distances between combinations of rows can be taken from it, and
its first r rows and columns are a triangle of X's first r rows.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from blockcur_dask.maths.arrays import (
    EPS,
    SLAB_ENTRIES,
    Values,
    adjoint,
    column_slabs,
    dense,
    energy,
    inexact,
    scaled,
    spans,
    wide,
)

GRAM_CONDITION_LIMIT = 1e4
"""A Gram matrix loses the square of the condition number: at this limit, 8 digits remain."""


@dataclass(frozen=True)
class Spectrum:
    """Left singular vectors and singular values, and how many stand above rounding."""

    left: np.ndarray
    values: np.ndarray
    rank: int

    @property
    def coordinates(self) -> np.ndarray:
        """X's rows in the basis of its right singular vectors."""
        return self.left[:, : len(self.values)] * self.values

    def whitener(self, rank: int | None = None) -> np.ndarray:
        """The matrix that turns X into V^H, its leading right singular vectors."""
        k = self.rank if rank is None else min(rank, self.rank)
        return adjoint(self.left[:, :k] / self.values[:k])


def merge_triangles(parts: Iterable[np.ndarray]) -> np.ndarray:
    """A triangle of the parts set side by side."""
    return np.transpose(np.linalg.qr(np.concatenate([part.T for part in parts]), mode="r"))


def triangle(X: Values, unit: float = 1.0) -> np.ndarray:
    """A triangle of X / unit by Householder QR, a slab at a time."""
    result = np.zeros((X.shape[0], 0), wide(X.dtype))
    for _, slab in column_slabs(X, at_least=3 * X.shape[0]):
        result = merge_triangles([result, scaled(slab, unit)])
    return np.ascontiguousarray(result)


def gram(X: Values, unit: float = 1.0) -> np.ndarray:
    """The Gram matrix of X / unit in double precision, with NaN as 0."""
    return gram_by_spans(X, [slice(0, X.shape[1])], unit, corner=0)[0]


@np.errstate(over="ignore", invalid="ignore")
def gram_by_spans(
    X: Values, column_spans: Sequence[slice], unit: float, corner: int
) -> tuple[np.ndarray, np.ndarray]:
    """`gram` of X, and the first `corner` rows and columns of each span's share of it.

    The spans cover X in order. Both are NaN if X holds inf, or squares too large to add up.
    Buffers are reused: a Dask worker returns freed memory at once, and pays to get it back.
    """
    k = X.shape[0]
    dtype = wide(X.dtype)
    whole = np.zeros((k, k), dtype)
    corners = np.zeros((len(column_spans), corner, corner), dtype)
    room = products = np.empty(0, dtype)
    for at, slab in _batches(X, column_spans):
        count = at.stop - at.start
        size = k * slab.shape[1]
        room = room if room.size >= size else np.empty(size, dtype)
        products = products if len(products) >= count else np.empty((count, k, k), dtype)
        width = slab.shape[1] // count
        parts = room[:size].reshape(count, k, width)
        K = products[:count]
        parts[:] = dense(slab).reshape(k, count, width).swapaxes(0, 1)
        if unit != 1:
            parts /= unit
        # A masked column shows in the first row, and any other NaN in the product.
        if np.isnan(parts[:, :1]).any() or np.isnan(_products(parts, K).diagonal(0, 1, 2)).any():
            parts[np.isnan(parts)] = 0
            _products(parts, K)
        whole += K[0] if count == 1 else K.sum(axis=0)
        corners[at] += K[:, :corner, :corner]
    if not whole.trace().real < 1e250:
        whole[:] = corners[:] = np.nan
    return whole, corners


def _batches(X: Values, column_spans: Sequence[slice]) -> Iterator[tuple[slice, Values]]:
    """Some of the spans, and their columns: several of one width, or a slab of a single one.

    Threads lose less time to the GIL in a few long calls than in many short ones.
    """
    k = X.shape[0]
    start = 0
    for width, same in itertools.groupby(span.stop - span.start for span in column_spans):
        count = len(list(same))
        for batch in spans(count, SLAB_ENTRIES // 2 // (k * max(k, width) or 1)):
            at = slice(start + batch.start, start + batch.stop)
            columns = X[:, column_spans[at.start].start : column_spans[at.stop - 1].stop]
            yield from ((at, slab) for _, slab in column_slabs(columns, at_least=k))
        start += count


def _products(parts: np.ndarray, out: np.ndarray) -> np.ndarray:
    return np.matmul(parts, (parts.conj() if parts.dtype.kind == "c" else parts).mT, out=out)


def triangle_from_gram(K: np.ndarray) -> np.ndarray | None:
    """The Cholesky triangle, or None where it would be less accurate than we need."""
    if np.isnan(K.trace()):
        return None
    try:
        result = np.linalg.cholesky(K)
    except np.linalg.LinAlgError:
        return None
    values = np.linalg.eigvalsh(K)
    return result if values[0] * GRAM_CONDITION_LIMIT**2 > values[-1] else None


def quick_triangle(X: Values, unit: float = 1.0) -> np.ndarray:
    """By Cholesky where X is large, wide and well enough conditioned; else by QR."""
    k, n = X.shape
    found = triangle_from_gram(gram(X, unit)) if n >= 4 * k and k * n >= 1 << 16 else None
    return triangle(X, unit) if found is None else found


def numerical_rank(values: np.ndarray, size: int, precision: float) -> int:
    """How many singular values neither the entries' rounding nor our own could have made.

    NumPy's rule, size x precision, would discard real signal from wide float32 data.
    """
    if values.size == 0:
        return 0
    cutoff = max(precision * float(np.linalg.norm(values)), size * EPS * values[0])
    return int(np.count_nonzero(values > cutoff))


def column_scores(X: Values, whitener: np.ndarray, unit: float = 1.0) -> np.ndarray:
    """Leverage scores (Definition 1) of X's columns, X being some columns of the matrix."""
    scores = np.empty(X.shape[1])
    gains = energy(whitener)
    # Single precision loses the condition number's digits, so it serves only where that is small.
    single = gains.size and gains.max() < gains.min() * GRAM_CONDITION_LIMIT**2
    whitener = whitener.astype(dtype := (inexact if single else wide)(X.dtype))
    for span, slab in column_slabs(X):
        scores[span] = energy(scaled(slab, unit, dtype).T @ whitener.T)
    return scores


def left_vectors(X: Values, unit: float) -> tuple[np.ndarray, np.ndarray]:
    """All k left singular vectors of X / unit, (k, k), and its singular values, largest first.

    They come from its Gram matrix where X is large, wide and well enough conditioned; else by QR.
    """
    k, n = X.shape
    if n >= k and k * n >= 1 << 16 and not np.isnan((K := gram(X, unit)).trace()):
        squares, left = np.linalg.eigh(K)
        if squares[0] * GRAM_CONDITION_LIMIT**2 > squares[-1]:
            return np.ascontiguousarray(left[:, ::-1]), np.sqrt(squares[::-1])
    return np.linalg.svd(triangle(X, unit))[:2]
