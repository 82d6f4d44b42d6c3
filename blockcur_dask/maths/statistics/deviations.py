"""A tile as deviations from its columns' means, so that it can be centred about any mean later.

A pass meets a tile before the columns' means are known. Products with the tile are therefore taken
about a shift of its own, and moved to the wanted mean by a correction of rank one. The summary and
the principal components both take their moments and their products from here.
"""

import operator
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.sparse

from blockcur_dask.maths.arrays import Values, energy, spans, wide
from blockcur_dask.maths.statistics.moments import Moments

_SLAB_ROWS = 256
"""Single-precision sums over this many rows stay accurate."""
_SINGLE_RANGE = (1e-20, 1e24)
_DOUBLE_RANGE = (1e-280, 1e300)
"""Sums of squares for which products in each precision neither underflow nor overflow."""


@dataclass(frozen=True, eq=False)
class Deviations:
    """An h x w tile less `shift`, with 0 in its gaps. A sparse tile stays sparse and unshifted."""

    values: Values
    shift: np.ndarray
    """(w,)."""
    moments: Moments
    live: np.ndarray
    """(h,): True for a row that has any value."""
    gaps: Values | None
    """Sparse, (h, w), with 1 at each gap whose row and column both have values."""
    infinite: np.ndarray
    """(w,): True for a column that holds inf, which is taken for a gap."""
    source_dtype: np.dtype

    def __sizeof__(self) -> int:
        # Dask workers decide what to spill by this.
        arrays = (self.values, self.gaps, self.shift, *vars(self.moments).values())
        return sum(_bytes_of(each) for each in arrays if each is not None)

    def times(self, P: np.ndarray, about: np.ndarray) -> np.ndarray:
        """(tile - about) @ P, (h, k), for P (w, k) and `about` (w,), with 0 in the gaps."""
        offsets = np.where(self.moments.count > 0, self.shift - about, 0)
        result = _thin_product(self.values, P.astype(self.values.dtype, copy=False))
        np.add(result, (offsets @ P).astype(result.dtype), out=result)
        if self.gaps is not None:
            result -= self.gaps @ (offsets[:, None] * P)
        result[~self.live] = 0
        return result

    def adjoint_times(self, W: np.ndarray, about: np.ndarray) -> np.ndarray:
        """(tile - about)^H @ W, (w, k), for W (h, k) and `about` (w,), with 0 in the gaps."""
        W = W.astype(self.values.dtype, copy=False)
        result = _thin_product(self.values.T, W.conj()).conj()
        offsets = np.where(self.moments.count > 0, self.shift - about, 0).conj().astype(W.dtype)
        sums = self.live.astype(W.dtype) @ W
        for span in spans(len(result), 1 << 10):  # In slabs, to need no second array of this size.
            totals = sums if self.gaps is None else sums - self.gaps[:, span].T @ W
            result[span] += offsets[span, None] * totals
        return result

    def totals(self, W: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        """For each of these columns, the sum of the rows of W (h, k) in which it has a value."""
        found = np.outer(self.moments.count[columns] > 0, self.live @ W)
        return found if self.gaps is None else found - self.gaps[:, columns].T @ W


def _thin_product(X: Values, P: np.ndarray) -> np.ndarray:
    """X @ P for a P of few columns. OpenBLAS forms its transpose about a fifth sooner."""
    return X @ P if scipy.sparse.issparse(X) else (P.T @ X.T).T


def _bytes_of(X: Values) -> int:
    return int(X.data.nbytes + X.indices.nbytes if scipy.sparse.issparse(X) else X.nbytes)


def deviations_of(tile: Values, dtype: np.dtype) -> Deviations:
    """In `dtype`, unless the tile is sparse or its magnitudes need double precision."""
    with np.errstate(invalid="ignore", over="ignore"):
        return _of_sparse(tile) if scipy.sparse.issparse(tile) else _of_dense(tile, dtype)


def _of_dense(tile: np.ndarray, dtype: np.dtype) -> Deviations:
    h, w = tile.shape
    shift = _shift(tile, dtype)
    values = np.subtract(tile, shift, dtype=dtype) if shift.any() else np.asarray(tile, dtype)
    count = np.full(w, h)
    live = np.ones(h, bool)
    gaps = None
    infinite = np.zeros(w, bool)
    sums, squares = _sums_and_squares(values)
    if not np.isfinite(squares).all() and (missing := ~np.isfinite(tile)).any():
        count = h - missing.sum(axis=0)
        live = ~missing.all(axis=1)
        infinite = np.isinf(tile).any(axis=0)
        values = np.where(missing, 0, values)
        sums, squares = _sums_and_squares(values)
        if ((count > 0) & (count < live.sum())).any():
            gaps = scipy.sparse.csc_array(missing & live[:, None] & (count > 0), dtype=np.float32)
    offset = sums / np.maximum(count, 1)
    spread = np.sqrt(np.maximum(squares - count * np.abs(offset) ** 2, 0))
    low, high = _DOUBLE_RANGE if dtype == wide(dtype) else _SINGLE_RANGE
    extreme = ~(squares < high) | ((squares < low) & (sums != 0))
    if extreme.any() and dtype != wide(dtype):
        return _of_dense(tile, wide(dtype))
    if extreme.any():
        centred = np.where(np.isfinite(tile[:, extreme]), values[:, extreme] - offset[extreme], 0)
        sizes = np.abs(values[:, extreme]).max(axis=0)
        spread[extreme] = sizes * np.sqrt(energy(centred / sizes, 0))
    shift = shift.astype(wide(dtype))
    moments = Moments(count, shift + offset, spread)
    return Deviations(values, shift, moments, live, gaps, infinite, tile.dtype)


def _shift(tile: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """(w,): a value of each column; or 0 for all if no mean is large enough to cost digits."""
    few = tile[:: -(-len(tile) // 32)].astype(dtype)
    mean = few.mean(axis=0)
    if len(few) > 8 and (np.abs(mean) <= 2.5 * np.abs(few - mean).mean(axis=0)).all():
        return np.zeros(tile.shape[1], dtype)
    return _typical_values(tile).astype(dtype)


def _typical_values(X: np.ndarray) -> np.ndarray:
    """For each column the median of three of its entries, or else any value of it, or 0."""
    first, middle, last = X[[0, len(X) // 2, -1]]
    typical = np.fmax(np.fmin(first, middle), np.fmin(np.fmax(first, middle), last))
    if not (known := np.isfinite(typical)).all():
        others = X[:, ~known]
        typical[~known] = others[np.isfinite(others).argmax(axis=0), np.arange(others.shape[1])]
    return np.where(np.isfinite(typical), typical, 0)


def _sums_and_squares(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's sum and squared norm, (w,) each, in double precision."""
    h, w = values.shape
    sums = np.zeros(w, wide(values.dtype))
    squares = np.zeros(w)
    whole, rest = np.split(values, [h - h % _SLAB_ROWS])
    for slabs in (whole.reshape(-1, _SLAB_ROWS, w), rest[None]):
        sums += (np.ones(slabs.shape[1], values.dtype) @ slabs).sum(axis=0, dtype=sums.dtype)
        squares += np.einsum("sij,sij->sj", slabs.conj(), slabs).real.sum(axis=0, dtype=float)
    return sums, squares


def _of_sparse(tile: Values) -> Deviations:
    h, w = tile.shape
    values = scipy.sparse.csr_array(tile, dtype=wide(tile.dtype))
    columns = values.indices

    def filled_with(entries: np.ndarray) -> Values:
        return scipy.sparse.csr_array((entries, columns, values.indptr), (h, w))

    missing = ~np.isfinite(values.data)
    infinite = np.bincount(columns[np.isinf(values.data)], minlength=w) > 0
    count = h - np.bincount(columns[missing], minlength=w)
    live = np.ones(h, bool)
    gaps = None
    if missing.any():
        flags = filled_with(missing * 1.0)
        live = flags.sum(axis=1) < w
        gaps = scipy.sparse.csc_array(flags.multiply(live[:, None]).multiply(count > 0))
        values = filled_with(np.where(missing, 0, values.data))

    def stored_less(mean: np.ndarray) -> np.ndarray:
        return np.where(missing, 0, values.data - mean[columns])

    zeros = h - np.bincount(columns, minlength=w)
    mean = values.sum(axis=0) / np.maximum(count, 1)
    # One correction takes out the sum's rounding, which would give a constant column a spread.
    excess = filled_with(stored_less(mean)).sum(axis=0) - zeros * mean
    mean = mean + excess / np.maximum(count, 1)
    sizes = np.zeros(w)
    np.maximum.at(sizes, columns, np.abs(values.data))
    sizes[sizes == 0] = 1
    stored = np.bincount(columns, np.abs(stored_less(mean) / sizes[columns]) ** 2, w)
    spread = sizes * np.sqrt(stored + zeros * np.abs(mean / sizes) ** 2)
    moments = Moments(count, mean, spread)
    return Deviations(values, np.zeros_like(mean), moments, live, gaps, infinite, tile.dtype)


def added(parts: list[tuple]) -> tuple:
    """Tuples of arrays or of `Moments`, added member by member."""
    return tuple(reduce(operator.add, members) for members in zip(*parts, strict=True))
