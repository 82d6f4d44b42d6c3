"""A tile as deviations from its columns' means, so that it can be centred about any mean later.

A pass meets a tile before the columns' means are known. Products with the tile are therefore taken
about a shift of its own, and moved to the wanted mean by a correction of rank one.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.sparse
from dask.sizeof import sizeof

from blockcur_dask.maths.arrays import EPS, Values, spans, wide

_SLAB_ROWS = 256
"""Single-precision sums over this many rows stay accurate."""
_SINGLE_RANGE = (1e-20, 1e24)
"""Sums of squares for which products in single precision neither underflow nor overflow."""


@dataclass(frozen=True, eq=False)
class ColumnSums:
    """For each column: how many values it has, their mean, and their squared deviations' sum."""

    count: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    def __add__(self, other: "ColumnSums") -> "ColumnSums":
        """Those of both sets of rows, by Chan's formula."""
        count = self.count + other.count
        step = other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        squares = self.squares + other.squares + np.abs(step) ** 2 * self.count * share
        return ColumnSums(count, self.mean + step * share, squares)

    @classmethod
    def side_by_side(cls, parts: list["ColumnSums"]) -> "ColumnSums":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass(frozen=True, eq=False)
class Scaling:
    """What makes A into X, the matrix that is analysed: X = (A - mean + level) * gain.

    A gap counts as its column's mean.
    """

    center: bool
    scale: bool
    weights: np.ndarray | None

    def at(self, columns: slice | np.ndarray) -> "Scaling":
        weights = None if self.weights is None else self.weights[columns]
        return Scaling(self.center, self.scale, weights)

    def level(self, sums: ColumnSums) -> np.ndarray:
        """The mean that each column keeps."""
        return np.zeros_like(sums.mean) if self.center else sums.mean

    def gain(self, sums: ColumnSums) -> np.ndarray:
        """Each column's weight, over its population deviation if it is scaled and not constant."""
        gain = np.ones(len(sums.mean)) if self.weights is None else self.weights
        if not self.scale:
            return gain
        deviation = np.sqrt(sums.squares / np.maximum(sums.count, 1))
        return gain / np.where(deviation > 4 * EPS * np.abs(sums.mean), deviation, 1)

    def squared_norm(self, sums: ColumnSums, rows: int) -> float:
        """|X|^2, where so many rows are not masked."""
        with np.errstate(over="ignore", invalid="ignore"):
            columns = sums.squares + rows * np.abs(self.level(sums)) ** 2
            return float(columns @ self.gain(sums) ** 2)


@dataclass(frozen=True, eq=False)
class Deviations:
    """An h x w tile less `shift`, with 0 in its gaps. A sparse tile stays sparse and unshifted."""

    values: Values
    shift: np.ndarray
    sums: ColumnSums
    live: np.ndarray
    """(h,) True for a row that has any value."""
    gaps: Values | None
    """Sparse, with 1 at each gap whose row and column both have values."""

    def __sizeof__(self) -> int:
        return int(sizeof([self.values, self.gaps])) + 4 * self.shift.nbytes

    def times(self, P: np.ndarray, about: np.ndarray) -> np.ndarray:
        """(tile - about) @ P, with 0 in the gaps."""
        offsets = np.where(self.sums.count > 0, self.shift - about, 0)
        result = self.values @ P.astype(self.values.dtype, copy=False)
        np.add(result, (offsets @ P).astype(result.dtype), out=result)
        if self.gaps is not None:
            result -= self.gaps @ (offsets[:, None] * P)
        result[~self.live] = 0
        return result

    def adjoint_times(self, W: np.ndarray, about: np.ndarray) -> np.ndarray:
        """(tile - about)^H @ W, with 0 in the gaps."""
        W = W.astype(self.values.dtype, copy=False)
        result = (self.values.T @ W.conj()).conj()
        offsets = (self.shift - about).conj().astype(W.dtype)
        for span in spans(len(result), 1 << 12):  # In slabs, to need no second array of this size.
            result[span] += offsets[span, None] * self.totals(W, span)
        return result

    def totals(self, W: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        """For each column, the sum of W's rows in which that column has a value."""
        found = np.outer(self.sums.count[columns] > 0, self.live @ W)
        return found if self.gaps is None else found - self.gaps[:, columns].T @ W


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
    sums, squares = _sums_and_squares(values)
    if np.isnan(squares).any():
        missing = np.isnan(values)
        count = h - missing.sum(axis=0)
        live = ~missing.all(axis=1)
        values = np.where(missing, 0, values)
        sums, squares = _sums_and_squares(values)
        if ((count > 0) & (count < live.sum())).any():
            gaps = scipy.sparse.csc_array(missing & live[:, None] & (count > 0), dtype=np.float32)
    low, high = _SINGLE_RANGE
    if dtype != wide(dtype) and ((squares > high) | ((squares < low) & (sums != 0))).any():
        return _of_dense(tile, wide(dtype))
    offset = sums / np.maximum(count, 1)
    squares = np.maximum(squares - count * np.abs(offset) ** 2, 0)
    shift = shift.astype(wide(dtype))
    return Deviations(values, shift, ColumnSums(count, shift + offset, squares), live, gaps)


def _shift(tile: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A value of each column; or 0 for all if no mean is large enough to cost digits."""
    few = tile[:: -(-len(tile) // 32)].astype(dtype)
    if (np.abs(few.mean(axis=0)) <= 2 * few.std(axis=0)).all() and len(few) > 8:
        return np.zeros(tile.shape[1], dtype)
    few.sort(axis=0)  # NaN goes last.
    known = len(few) - np.isnan(few).sum(axis=0)
    shift = few[known // 2, np.arange(few.shape[1])]
    if not known.all():
        shift[known == 0] = np.fmax.reduce(tile, axis=0)[known == 0]
    return np.nan_to_num(shift)


def _sums_and_squares(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sums = np.zeros(values.shape[1], wide(values.dtype))
    squares = np.zeros(values.shape[1])
    whole, rest = np.split(values, [len(values) - len(values) % _SLAB_ROWS])
    for slabs in (whole.reshape(-1, _SLAB_ROWS, values.shape[1]), rest[None]):
        sums += (np.ones(slabs.shape[1], values.dtype) @ slabs).sum(axis=0, dtype=sums.dtype)
        squares += np.einsum("sij,sij->sj", slabs.conj(), slabs).real.sum(axis=0, dtype=float)
    return sums, squares


def _of_sparse(tile: Values) -> Deviations:
    h, w = tile.shape
    values = scipy.sparse.csr_array(tile, dtype=wide(tile.dtype))
    gaps = None
    columns = values.indices
    missing = np.isnan(values.data)
    live = np.ones(h, bool)
    count = h - np.bincount(columns[missing], minlength=w)
    if missing.any():
        flags = scipy.sparse.csr_array((missing * 1.0, columns, values.indptr), (h, w))
        live = flags.sum(axis=1) < w
        gaps = scipy.sparse.csc_array(flags.multiply(live[:, None]).multiply(count > 0))
        entries = np.where(missing, 0, values.data)
        values = scipy.sparse.csr_array((entries, columns, values.indptr), (h, w))
    mean = values.sum(axis=0) / np.maximum(count, 1)
    stored = np.where(missing, 0, values.data - mean[columns])
    zeros = h - np.bincount(columns, minlength=w)
    squares = np.bincount(columns, np.abs(stored) ** 2, w) + zeros * np.abs(mean) ** 2
    # A constant column differs from its computed mean by the rounding of a sum.
    squares[squares <= count * np.abs(count * EPS * mean) ** 2] = 0
    return Deviations(values, np.zeros_like(mean), ColumnSums(count, mean, squares), live, gaps)


def added(parts: list[tuple]) -> tuple:
    """Tuples of arrays or `ColumnSums`, added member by member."""
    return tuple(reduce(lambda a, b: a + b, members) for members in zip(*parts, strict=True))
