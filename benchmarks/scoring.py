"""True errors and exact components, by NumPy and SciPy. Nothing here uses blockcur_dask."""

from collections.abc import Callable
from dataclasses import dataclass

import dask.array as da
import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from benchmarks.datasets import lazy, loaded

MOST_IN_MEMORY = 4e9
SHORT_SIDE = 2000
RESOLUTION = 1e-3
"""Smaller errors are given as this: rounding in single precision blurs them."""


@dataclass(frozen=True)
class Answer:
    """An approximation: `left @ right`, or for a CUR `left @ core @ A[rows]`.

    With `left` alone it is the projection of A on those columns, which is fitted untimed.
    """

    left: np.ndarray
    right: np.ndarray | None = None
    core: np.ndarray | None = None
    rows: np.ndarray | None = None
    settled: np.ndarray | None = None
    share_read: float | None = None


@dataclass(frozen=True)
class Sensors:
    """Columns to measure, and the function from their readings to whole rows."""

    columns: np.ndarray
    complete: Callable
    share_read: float | None = None

    def score(self, source, new):
        """On `new` rows, relative to those less the source's mean."""
        new = new.reshape(len(new), -1).astype(float)
        whole = np.asarray(self.complete(new[:, self.columns])).reshape(new.shape)
        mean = loaded(source).mean(axis=0, dtype=float)
        return Score(np.linalg.norm(new - whole) / np.linalg.norm(new - mean), self.share_read)


class AlreadyScored:
    """The truth for `Sensors`, which are scored in the process that holds them."""

    def score(self, answer):
        return answer if isinstance(answer, Score) else Score()


@dataclass(frozen=True)
class Score:
    """`error` is relative, in the Frobenius norm. The counts are of principal components."""

    error: float | None = None
    share_read: float | None = None
    separated: int = 0
    """Those whose exact singular value is 2% or more from its neighbours'."""
    wrong: int = 0
    """Those of the separated that correlate under 0.99 with the exact ones."""
    wrongly_settled: int = 0
    """Those that were called settled, and correlate under 0.98."""


def _dense(array):
    return array.toarray() if scipy.sparse.issparse(array) else np.asarray(array)


def exact_components(X, k):
    """The k leading singular values of X, and its right singular vectors as rows."""
    if min(X.shape) > SHORT_SIDE:
        _, values, vectors = scipy.sparse.linalg.svds(X, k, rng=0)
        return values[::-1], vectors[::-1]
    tall = X if len(X) > X.shape[1] else X.T
    slabs = (slab.astype(float) for slab in np.array_split(tall, 50))
    squares, vectors = scipy.linalg.eigh(sum(slab.T @ slab for slab in slabs))
    leading = vectors.T[::-1][:k].astype(X.dtype)
    return np.sqrt(squares[::-1][:k]), leading if tall is X else leading @ X


class Truth:
    """A matrix, centred and scaled as a workload asks, against which answers are scored."""

    def __init__(self, source, center=False, scale=False):
        is_store = isinstance(source, str) and source.endswith(".zarr")
        X = lazy(source) if is_store and lazy(source).nbytes > MOST_IN_MEMORY else loaded(source)
        if center and scipy.sparse.issparse(X):
            X = X.toarray()
        if center:
            X -= np.asarray(X.mean(axis=0, dtype=float), X.dtype)
        if scale:
            X /= np.asarray(X.std(axis=0, dtype=float), X.dtype)
        entries = X.data[None] if scipy.sparse.issparse(X) else X
        self.X = X
        self.center = center
        self.total = float(np.einsum("ij,ij->", entries, entries, dtype=float))
        self.exact = None

    def solve(self, k, cache):
        """Find k exact components, or read them from `cache`, if the matrix is in memory."""
        if isinstance(self.X, da.Array):
            return
        if not cache.exists():
            values, vectors = exact_components(self.X, k + 1)
            unfinished = cache.with_name("unfinished.npz")
            np.savez(unfinished, values=values, vectors=vectors[:k])
            unfinished.rename(cache)
        self.exact = dict(np.load(cache))

    def score(self, answer):
        if answer is None:
            return Score()
        left, right = self._factors(answer)
        # Expanding the square avoids forming the product, which is as large as X.
        crossed = np.vdot(left, np.asarray(self.X @ right.T.astype(self.X.dtype)))
        product = np.vdot(left.T @ left, right @ right.T)
        error = np.sqrt(
            np.maximum((self.total - 2 * crossed + product) / self.total, RESOLUTION**2)
        )
        if self.exact is None:
            return Score(error, answer.share_read)
        return Score(error, answer.share_read, *self._count_components(right, answer.settled))

    def _factors(self, answer):
        """Two thin matrices in double precision whose product is the approximation."""
        if answer.rows is not None:
            left = _dense(answer.left @ answer.core)
            if self.center:  # C comes as it is stored.
                left -= left.mean(axis=0)
            return left, _dense(self.X[answer.rows]).astype(float)
        left = np.asarray(answer.left, float)
        if answer.right is None:
            basis = np.linalg.qr(left).Q
            return basis, (basis.T.astype(self.X.dtype) @ self.X).astype(float)
        return left, answer.right.astype(float)

    def _count_components(self, components, settled):
        values = self.exact["values"]
        vectors = self.exact["vectors"].astype(float)
        gap_below = values[1:] <= 0.98 * values[:-1]
        separated = gap_below & np.append(True, gap_below[:-1])
        norms = np.linalg.norm(components, axis=1) * np.linalg.norm(vectors, axis=1)
        correlations = np.abs(np.vecdot(components, vectors)) / norms
        wrong = separated & ~(correlations >= 0.99)
        wrongly_settled = 0 if settled is None else np.sum(settled & (correlations < 0.98))
        return separated.sum(), wrong.sum(), wrongly_settled
