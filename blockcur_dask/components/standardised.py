"""A tile or a whole matrix after preprocessing, and the two ways to square it."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse

from blockcur_dask.maths.arrays import Values, adjoint, spans, wide
from blockcur_dask.maths.spectrum import merge_triangles
from blockcur_dask.maths.statistics.deviations import Deviations, deviations_of
from blockcur_dask.maths.statistics.moments import Moments
from blockcur_dask.maths.statistics.preprocessing import Preprocessing
from blockcur_dask.matrix.interfaces import Selection
from blockcur_dask.sizes import per_tile

_SINGLE_RANGE = (1e-12, 1e12)
"""Magnitudes whose squares single precision holds with room to spare."""
_RARE = 0.07
"""Below this share of stored entries, a column's products are quicker if it stays sparse."""


class Standardised:
    """X (m, n), a tile after preprocessing, which stays sparse if the tile is.

    Y is X if `axis` is 1, and X^H if it is 0: its columns are the lines along that axis.
    """

    def __init__(
        self, tile: Deviations, preprocessing: Preprocessing, moments: Moments | None = None
    ) -> None:
        """`moments` are those of the whole columns, if the tile has only some of their rows."""
        self.tile = tile
        self.moments = moments or tile.moments
        self.gain = preprocessing.gain(self.moments)
        self.level = preprocessing.level(self.moments)

    @classmethod
    def of(cls, matrix: Values, preprocessing: Preprocessing) -> "Standardised":
        """A whole matrix, in double precision."""
        return cls(deviations_of(matrix, wide(matrix.dtype)), preprocessing)

    def times(self, P: np.ndarray) -> np.ndarray:
        """X @ P, (m, k), for P (n, k)."""
        P = self.gain[:, None] * P
        return self.tile.times(P, self.moments.mean) + np.outer(self.tile.live, self.level @ P)

    def adjoint_times(self, W: np.ndarray) -> np.ndarray:
        """X^H @ W, (n, k), for W (m, k)."""
        kept = np.outer(self.level.conj(), self.tile.live @ W)
        return self.gain[:, None] * (self.tile.adjoint_times(W, self.moments.mean) + kept)

    def sparse_gram_product(self, axis: int, divisor: float) -> Callable[[np.ndarray], np.ndarray]:
        """The function v -> Y Y^H v / divisor of one vector, for a sparse tile.

        X is (S + live offsets^T) diag(gain), with S sparse. Lanczos asks for hundreds of products,
        so those parts are made once here, where `times` makes them in each call.
        """
        offsets = self._offsets()
        S = self.tile.values
        if self.tile.gaps is not None:
            S = S + self.tile.gaps.multiply(self.level - offsets)
        transposed = S.T
        live = self.tile.live.astype(float)

        def times(v: np.ndarray) -> np.ndarray:
            v = self.gain * v
            return S @ v + (offsets @ v) * live

        def adjoint_times(w: np.ndarray) -> np.ndarray:
            w = w.conj()
            return self.gain * (transposed @ w + (live @ w) * offsets).conj()

        first, second = (adjoint_times, times) if axis else (times, adjoint_times)
        return lambda v: second(first(v / divisor))

    @np.errstate(over="ignore", invalid="ignore")
    def gram(self, axis: int, dtype: np.dtype) -> np.ndarray:
        """Y Y^H in `dtype`, unless its magnitudes need double precision."""
        dtype = dtype if self._suits_single() else wide(dtype)
        if axis == 0 and scipy.sparse.issparse(self.tile.values) and self.tile.gaps is None:
            return self._gram_of_sparse_columns(dtype)
        products = (slab @ adjoint(slab) for slab in self._slabs(axis, dtype))
        K = next(products)
        for product in products:
            K += product
        return K

    def _gram_of_sparse_columns(self, dtype: np.dtype) -> np.ndarray:
        """X^H X, with only the well-filled columns made dense.

        The rare ones are R plus a constant in each live row. Being mostly that constant, they lose
        no digits when its terms are added afterwards.
        """
        values = self.tile.values
        h, n = values.shape
        is_rare = np.bincount(values.indices, minlength=n) < _RARE * h
        rare = np.flatnonzero(is_rare)
        common = np.flatnonzero(~is_rare)
        R = values[:, rare]
        R.data *= self.gain[rare][R.indices]
        R = R.astype(dtype)
        constant = (self._offsets() * self.gain)[rare].astype(dtype)
        among_common = np.zeros((len(common), len(common)), dtype)
        across = np.zeros((len(rare), len(common)), dtype)
        for span in spans(h, per_tile(len(common), dtype.itemsize)):
            X = self._dense(span, common, 0, dtype)
            among_common += adjoint(X) @ X
            across += adjoint(R[span]) @ X + np.outer(constant.conj(), np.ones(len(X), dtype) @ X)
        sums = R.sum(axis=0) + constant * (int(self.tile.live.sum()) / 2)
        cross_terms = np.outer(sums.conj(), constant)
        among_rare = (adjoint(R) @ R).toarray() + cross_terms + adjoint(cross_terms)
        K = np.block([[among_rare, across], [adjoint(across), among_common]])
        back = np.argsort(np.concatenate([rare, common]))
        return K.take(back, axis=0).take(back, axis=1)

    @np.errstate(over="ignore", invalid="ignore")
    def triangle(self, axis: int, dtype: np.dtype) -> np.ndarray:
        """A lower-triangular F with F F^H = Y Y^H, by QR in `dtype`."""
        F = np.zeros((self.tile.values.shape[1 - axis], 0), dtype)
        for slab in self._slabs(axis, dtype):
            F = merge_triangles([F, slab])
        return F

    def _suits_single(self) -> bool:
        sizes = np.maximum(self.moments.spread, np.abs(self.level))
        magnitudes = np.concatenate([sizes, self.gain, sizes * self.gain])
        low, high = _SINGLE_RANGE
        return bool(((magnitudes < high) & ((magnitudes > low) | (magnitudes == 0))).all())

    def _slabs(self, axis: int, dtype: np.dtype) -> Iterator[np.ndarray]:
        """Y, some columns at a time, each a new dense array."""
        shape = self.tile.values.shape
        side = shape[1 - axis]
        whole = slice(None)
        for span in spans(shape[axis], max(side, per_tile(side, dtype.itemsize))):
            if axis:
                # A row without values here may have some in other columns, so it holds the means.
                yield self._dense(whole, span, self.level[span], dtype)
            else:
                yield adjoint(self._dense(span, whole, 0, dtype))

    def _offsets(self) -> np.ndarray:
        """(n,): what the tile's values need added, before the gains, to be X's."""
        tile = self.tile
        return np.where(tile.moments.count > 0, tile.shift - self.moments.mean, 0) + self.level

    def _dense(
        self, rows: slice, columns: Selection, empty_row: np.ndarray | int, dtype: np.dtype
    ) -> np.ndarray:
        """Part of X. Before the gains, rows that have no value in the tile are `empty_row`."""
        tile = self.tile
        level = self.level[columns]
        offsets = self._offsets()[columns].astype(dtype)
        values = tile.values[rows, columns]
        if scipy.sparse.issparse(values):
            X = values.astype(dtype).toarray()
            X += offsets
        else:
            X = np.add(values, offsets, dtype=dtype)
        if tile.gaps is not None:
            i, j = tile.gaps[rows, columns].nonzero()
            X[i, j] = level[j]
        X[~tile.live[rows]] = empty_row
        if (self.gain != 1).any():
            X *= self.gain[columns].astype(X.real.dtype)
        return X
