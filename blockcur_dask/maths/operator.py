"""The preprocessed operator: a tile that is centred, scaled and filled without being copied.

Every product with such a tile is taken here, dense or sparse, in one of two ways.

- Explicitly: `slab` makes some of its entries, which are used while they are in the cache.
- Implicitly: the values are multiplied as they are, and the mean comes off the product as a term
  of rank one. That keeps a sparse tile sparse, but loses digits where the mean dwarfs the spread.

A pass may meet a tile before the columns' means are known. `measured` then takes off a shift of the
tile's own, which makes implicit products safe about any mean that the pass later finds.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse

from blockcur_dask.maths.arrays import (
    SLAB_ENTRIES,
    Values,
    adjoint,
    dense,
    energy,
    is_moderate,
    scaled_as_stored,
    spans,
    take,
    wide,
)
from blockcur_dask.maths.preprocessing import Moments, Preprocessing, Transform
from blockcur_dask.sizes import per_tile

CACHED_ENTRIES = 1 << 17
"""A dense slab of this size, 1 MiB, and what is made of it, stay in a core's own cache."""
_SPARSE_WIDENING = 16
"""A slab that stays sparse stores at most a twentieth of its entries, so it can be wider."""
_RARE = 0.07
"""Below this share of stored entries, a column's products are quicker if it stays sparse."""
_SUMMED_ROWS = 256
"""A sum of so many terms in single precision is wrong by about sqrt(256) roundings, or 1e-6."""

# Single precision spans 1e-38 to 1e38, and double 1e-308 to 1e308. These ranges leave room for sums
# over many entries, and for entries well below their column's norm.
_SINGLE_SIZES = (1e-12, 1e12)
"""Magnitudes that single precision can square."""
_SINGLE_SQUARES = (1e-20, 1e24)
_DOUBLE_SQUARES = (1e-280, 1e300)
"""A column's sums of squares for which products neither underflow nor overflow."""
_LARGEST_TRACE = 1e250
"""Gram matrices under this can still be added up and factored."""

_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Measures:
    """What `measured` found in an h x w tile."""

    shift: np.ndarray
    """(w,): what was taken off each column."""
    moments: Moments
    live: np.ndarray
    """(h,): True for a row that has any value."""
    gaps: scipy.sparse.csc_array | None
    """(h, w), with 1 at each gap whose row and column both have values."""
    infinite: np.ndarray
    """(w,): True for a column that holds inf, which is taken for a gap."""
    source_dtype: np.dtype


@dataclass(frozen=True, eq=False)
class Operator:
    """Z (h, w) = transform(values[rows]) / unit, with 0 in the gaps.

    Made directly, it wraps a tile as it is stored, whose gaps are NaN, and multiplies in double
    precision. Made by `measured`, it knows its `moments` and gaps, multiplies in the precision of
    its values, and can be centred anew by `about` and `preprocessed`.

    Some methods take an `axis`. They work on Y, whose columns are Z's lines along that axis: Y is Z
    if it is 1, and Z^H if it is 0.
    """

    values: Values
    unit: float = 1.0
    rows: slice | np.ndarray | None = None
    """None for all."""
    transform: Transform = field(default_factory=Transform)
    finite: bool = False
    """Whether the values are known to hold no NaN, so that none is searched for."""
    found: Measures | None = None
    level: np.ndarray | None = None
    """(w,): what a measured tile adds to its values and its gaps alike, before the gain."""
    whole_rows: bool = True
    """If so, a row without values is masked, and is 0. If not, it is a row of gaps."""

    def __post_init__(self) -> None:
        # Only scattered rows of a dense tile are better picked a slab at a time.
        if isinstance(self.rows, slice) or (self.rows is not None and self._stores_sparse):
            object.__setattr__(self, "values", self.values[self.rows])
            object.__setattr__(self, "rows", None)

    def __sizeof__(self) -> int:
        # Dask workers decide what to spill by this.
        arrays = [self.values]
        if self.found is not None:
            arrays += [self.gaps, self.found.shift, *vars(self.moments).values()]
        return sum(_bytes_of(each) for each in arrays if each is not None)

    @property
    def shape(self) -> tuple[int, int]:
        h, w = self.values.shape
        return len(self.rows) if isinstance(self.rows, np.ndarray) else h, w

    @property
    def dtype(self) -> np.dtype:
        """That of the values."""
        return self.values.dtype

    @property
    def sparse(self) -> bool:
        """Whether its slabs may be sparse."""
        return self._stores_sparse and self.transform.mean is None

    @property
    def _stores_sparse(self) -> bool:
        return scipy.sparse.issparse(self.values)

    @property
    def measures(self) -> Measures:
        assert self.found is not None, "Only a measured tile has these."
        return self.found

    @property
    def moments(self) -> Moments:
        """The columns' moments before preprocessing, over the rows that were measured, if any."""
        return Moments.of_no_rows(self.shape[1]) if self.found is None else self.found.moments

    @property
    def live(self) -> np.ndarray:
        """(h,): False for a row that was measured to have no value."""
        return np.ones(self.shape[0], bool) if self.found is None else self.found.live

    @property
    def gaps(self) -> scipy.sparse.csc_array | None:
        """See `Measures.gaps`."""
        return None if self.found is None else self.found.gaps

    def about(self, mean: np.ndarray) -> "Operator":
        """A measured tile less `mean` (w,). Any other has its transform for good, and stays."""
        if self.found is None:
            return self
        remaining = np.where(self.moments.count > 0, mean - self.found.shift, 0)
        return replace(self, transform=Transform(remaining), level=None)

    def preprocessed(
        self, steps: Preprocessing, moments: Moments | None = None, whole_rows: bool = True
    ) -> "Operator":
        """A measured tile after these steps, with a gap as its column's mean. Any other stays.

        `moments` are those of the whole columns, if the tile has only some of their rows.
        """
        if self.found is None:
            return self
        moments = moments or self.moments
        gain = steps.gain(moments)
        level = steps.level(moments)
        remaining = self.about(moments.mean).transform.mean
        return replace(
            self,
            transform=Transform(remaining, gain if (gain != 1).any() else None),
            level=level if level.any() else None,
            whole_rows=whole_rows,
        )

    # Entries.

    def slab(
        self,
        columns: slice | np.ndarray,
        dtype: np.dtype,
        room: np.ndarray | None = None,
        rows: slice = _ALL,
    ) -> Values:
        """Z[rows, columns], not to be written to. If dense, it may be made in the 1-D `room`."""
        picked = self.rows[rows] if isinstance(self.rows, np.ndarray) else rows
        part = take(self.values, picked, columns)
        transform = self.transform.at(rows, columns)
        is_clean = self.finite or self.dtype.kind not in "fc"
        if self.found is not None:
            assert transform.mean is not None
            # What is left of the mean is small, so rounding it costs nothing and saves a step.
            mean = transform.mean if self.level is None else transform.mean - self.level[columns]
            transform = Transform(mean.astype(dtype), transform.gain)
        elif self.sparse or not is_moderate(self.unit) or not np.can_cast(self.dtype, dtype):
            # Single precision may lack the range for Z before it is divided, or the digits.
            return scaled_as_stored(transform(part, wide(dtype)), self.unit, dtype)
        elif is_clean and part.dtype == dtype and not transform and self.unit == 1:
            return np.broadcast_to(part, part.shape)  # A view that cannot be written to.
        if self._stores_sparse:
            Z = part = part.astype(dtype, copy=False).toarray()
        else:
            Z = _laid_out_like(part, dtype, room)
        if transform:
            transform(part, dtype, Z)
        else:
            Z[:] = part
        if self.unit != 1:
            Z *= 1 / self.unit
        if self.found is not None:
            self._fill_gaps(Z, rows, columns)
        elif not is_clean and Z.size and np.isnan(Z.max()):
            Z[np.isnan(Z)] = 0
        return Z

    def _fill_gaps(self, Z: np.ndarray, rows: slice, columns: slice | np.ndarray) -> None:
        fill = np.zeros(Z.shape[1]) if self.level is None else self.level[columns]
        if self.transform.gain is not None:
            fill = fill * self.transform.gain[columns]
        if self.gaps is not None:
            i, j = self.gaps[rows, columns].nonzero()
            Z[i, j] = fill[j]
        Z[~self.live[rows]] = 0 if self.whole_rows else fill

    def cut_along(self, axis: int) -> "Operator":
        """The same, stored so that its rows (0) or its columns (1) are quick to take."""
        if not self._stores_sparse:
            return self
        return replace(self, values=self.values.tocsc() if axis else self.values.tocsr())

    def slabs(
        self, dtype: np.dtype, within: slice = _ALL, at_least: int = 1, axis: int = 1
    ) -> Iterator[tuple[slice, Values]]:
        """Z, or its lines `within`, a few lines at a time: each slab's place and values.

        A slab may be overwritten by the next. They share one buffer, since a Dask worker returns
        freed memory at once, and pays to get it back.
        """
        source = self.cut_along(axis)
        side = self.shape[1 - axis]
        start, stop, _ = within.indices(self.shape[axis])
        entries = CACHED_ENTRIES * (_SPARSE_WIDENING if self.sparse else 1)
        count = max(at_least, entries // (side or 1))
        room = None if self._stores_sparse else np.empty(side * min(count, stop - start), dtype)
        for span in spans(stop - start, count):
            lines = slice(start + span.start, start + span.stop)
            rows = _ALL if axis else lines
            columns = lines if axis else _ALL
            yield lines, source.slab(columns, dtype, room, rows)

    # Products. Let V be the values, with 0 in the gaps, and G the 0-1 matrix `gaps`. Then
    #
    #     Z = (V - (live 1^T - G) diag(mean) + filled level^T) diag(gain),
    #
    # as live 1^T - G is 1 just where there is a value; `mean` is 0 in a column that has none.
    # `filled` is 1 in the rows that are not masked. Each term is multiplied by itself.

    def times(self, P: np.ndarray) -> np.ndarray:
        """Z @ P, (h, k), for P (w, k)."""
        if self.found is None and not self._stores_sparse:
            return self._times_by_slabs(P)
        if self.transform.axis == 0:
            return self._transposed().adjoint_times(P.conj()).conj()
        Z = self._without_nan()
        mean = Z.transform.mean
        if Z.transform.gain is not None:
            P = Z.transform.gain[:, None] * P
        result = _thin_product(Z.values, _in_precision(P, Z.dtype))
        if mean is not None:
            result -= (mean @ P).astype(result.dtype)
            if Z.gaps is not None:
                result += Z.gaps @ (mean[:, None] * P)
            result[~Z.live] = 0
        if Z.level is not None:  # It may dwarf the rest, so it is added in double precision.
            result = result + Z.level @ P
            result[~Z._filled] = 0
        return result

    def adjoint_times(self, W: np.ndarray) -> np.ndarray:
        """Z^H @ W, (w, k), for W (h, k)."""
        if self.found is None and (self.transform.axis == 0 or not self._stores_sparse):
            return self._transposed().times(W.conj()).conj()
        Z = self._without_nan()
        W = _in_precision(W, Z.dtype)
        result = _thin_product(Z.values.T, W.conj()).conj()
        if Z.transform.mean is not None:
            mean = Z.transform.mean.conj().astype(W.dtype)
            sums = Z.live.astype(W.dtype) @ W
            for span in spans(len(result), 1 << 10):  # So as to need no second array of its size.
                totals = sums if Z.gaps is None else sums - Z.gaps[:, span].T @ W
                result[span] -= mean[span, None] * totals
        if Z.level is not None:
            result = result + np.outer(Z.level.conj(), Z._filled @ W)
        return result if Z.transform.gain is None else Z.transform.gain[:, None] * result

    def totals(self, W: np.ndarray, columns: slice = _ALL) -> np.ndarray:
        """For each of these columns, the sum of the rows of W (h, k) in which it has a value.

        Moving a column's mean by d moves its row of Z^H W by -conj(d) times this. Where no gaps
        were looked for, one row of the result stands for all columns.
        """
        if self.found is None:
            return W.sum(axis=0, keepdims=True)
        sums = np.outer(self.moments.count[columns] > 0, self.live @ W)
        return sums if self.gaps is None else sums - self.gaps[:, columns].T @ W

    def squared_norm(self) -> float:
        """|Z|^2, in double precision."""
        if self.found is not None or not self._stores_sparse:
            slabs = self.slabs(wide(self.dtype), axis=0)
            return float(sum(energy(slab.ravel("K")) for _, slab in slabs))
        if self.transform.axis == 0:
            return self._transposed().squared_norm()
        Z = self._without_nan()
        if not Z.transform:
            return float(energy(Z.values.data))
        h, w = self.shape
        entries = Z.values.tocoo()
        stored = Z.transform.at(None, entries.col)(entries.data[None])
        of_zeros = Z.transform(np.zeros((1, w), Z.dtype))[0]
        zeros = h - np.bincount(entries.col, minlength=w)
        return float(energy(stored[0]) + energy(of_zeros * np.sqrt(zeros)))

    @property
    def _filled(self) -> np.ndarray:
        return self.live if self.whole_rows else np.ones(self.shape[0], bool)

    def _times_by_slabs(self, P: np.ndarray) -> np.ndarray:
        h, w = self.shape
        result = np.empty((h, P.shape[1]), wide(np.result_type(self.dtype, P.dtype)))
        # All of P is read for each slab, so these are larger than the cache alone would ask.
        for rows, slab in self.slabs(wide(self.dtype), at_least=SLAB_ENTRIES // (w or 1), axis=0):
            result[rows] = slab @ P
        return result

    def _transposed(self) -> "Operator":
        """Z^T, of a tile that is not measured."""
        values = self.values if self.rows is None else self.values[self.rows]
        return Operator(values.T, self.unit, None, self.transform.T, self.finite)

    def _without_nan(self) -> "Operator":
        """An equal operator for implicit products, with no NaN in it and a unit of 1.

        A measured tile is one already. In a sparse tile, a stored NaN becomes its column's mean.
        """
        if self.found is not None:
            return self
        mean = None if self.transform.mean is None else np.nan_to_num(self.transform.mean)
        gain = None if self.transform.gain is None else np.nan_to_num(self.transform.gain)
        stored = self.values
        data = stored.data.astype(wide(self.dtype))
        if (missing := np.isnan(data)).any():
            data[missing] = 0 if mean is None else mean[stored.tocoo().col[missing]]
        data /= self.unit
        values = type(stored)((data, stored.indices, stored.indptr), stored.shape)
        transform = Transform(None if mean is None else mean / self.unit, gain)
        return Operator(values, transform=transform, finite=True)

    # Squares. `spectrum` decides which of the two to take.

    @np.errstate(over="ignore", invalid="ignore")
    def gram(
        self, axis: int = 1, dtype: np.dtype | None = None, within: slice = _ALL
    ) -> np.ndarray:
        """Y Y^H, over its columns `within`; NaN if Y holds inf, or squares too large to add up.

        It is in double precision, unless `dtype` is single and a measured tile's magnitudes allow.
        """
        dtype = dtype if dtype is not None and self._suits_single() else wide(self.dtype)
        is_plain_sparse = self.found is not None and self._stores_sparse and self.gaps is None
        if is_plain_sparse and axis == 0 and within == _ALL and self.whole_rows:
            return unless_out_of_range(self._gram_of_sparse_columns(dtype))
        side = self.shape[1 - axis]
        slabs = self._slabs_to_square(axis, dtype, 2 * side, within)
        first = next(slabs, np.zeros((side, 0), dtype))
        K = dense(first @ adjoint(first))
        part = np.empty((side, side), dtype)
        for slab in slabs:
            if isinstance(slab, np.ndarray):
                K += np.matmul(slab, adjoint(slab), out=part)
            else:
                K += dense(slab @ adjoint(slab))
        return unless_out_of_range(K)

    @np.errstate(over="ignore", invalid="ignore")
    def triangle(self, axis: int = 1) -> np.ndarray:
        """A lower-triangular F with F F^H = Y Y^H, by Householder QR in double precision.

        It is square, unless Y is taller than it is wide.
        """
        side = self.shape[1 - axis]
        dtype = wide(self.dtype)
        source = self
        if self.sparse and self.shape[axis] > side:  # Lines of zeros add nothing.
            kept = np.union1d(self.values.tocoo().coords[axis], np.arange(side))
            place = (_ALL, kept) if axis else (kept, _ALL)
            source = Operator(self.values[place], self.unit, None, self.transform.at(*place))
        F = np.zeros((side, 0), dtype)
        at_least = max(3 * side, SLAB_ENTRIES // (side or 1))
        for slab in source._slabs_to_square(axis, dtype, at_least):
            F = merge_triangles([F, dense(slab)])
        return np.ascontiguousarray(F)

    def factor(self, axis: int = 1) -> np.ndarray:
        """Some F with F F^H = Y Y^H that is no wider than tall: Y itself, or else its triangle."""
        if self.shape[axis] > self.shape[1 - axis]:
            return self.triangle(axis)
        Z = dense(self.slab(_ALL, wide(self.dtype)))
        return Z if axis else adjoint(Z)

    def _slabs_to_square(
        self, axis: int, dtype: np.dtype, at_least: int, within: slice = _ALL
    ) -> Iterator[Values]:
        """Y, some columns at a time.

        Each slab costs a step on the whole square, which only a slab several times its size repays.
        A measured tile's task has room for a copy, so its slabs are as large as a tile.
        """
        if self.found is not None:
            side = self.shape[1 - axis]
            at_least = max(side, per_tile(side, dtype.itemsize))
        for _, slab in self.slabs(dtype, within, at_least, axis):
            yield slab if axis else adjoint(slab)

    def _suits_single(self) -> bool:
        """Whether single precision can square Z's columns, before and after their gains."""
        mean = self.transform.mean
        if self.found is None or mean is None:
            return False
        sizes = np.maximum(self.moments.spread, np.abs(mean))
        if self.level is not None:
            sizes = np.maximum(sizes, np.abs(self.level))
        if (gain := self.transform.gain) is not None:
            sizes = np.concatenate([sizes, gain, sizes * gain])
        return all_within(sizes, *_SINGLE_SIZES)

    def _parts_of_sparse(self) -> tuple[np.ndarray, np.ndarray]:
        """c and gain, (w,) each, of a measured sparse tile Z = (values + live c^T) diag(gain).

        That leaves out the gaps, where Z is not c but the level.
        """
        assert self.transform.mean is not None
        c = -self.transform.mean if self.level is None else self.level - self.transform.mean
        return c, np.ones(len(c)) if self.transform.gain is None else self.transform.gain

    def _gram_of_sparse_columns(self, dtype: np.dtype) -> np.ndarray:
        """Z^H Z, with only the well-filled columns made dense. Most genes in counts are rare.

        The rare columns are R + live c^T, with R sparse. With t live rows and s = R^T 1,

            (R + live c^T)^H (R + live c^T) = R^H R + conj(s) c^T + conj(c) s^T + t conj(c) c^T,

        and the last three terms are M + M^H for M = conj(s + c t / 2) c^T. A rare column's mean is
        small beside its spread, so these terms cancel no digits.
        """
        h, w = self.shape
        is_rare = np.bincount(self.values.indices, minlength=w) < _RARE * h
        rare = np.flatnonzero(is_rare)
        common = np.flatnonzero(~is_rare)
        c, gain = self._parts_of_sparse()
        c = (c * gain)[rare].astype(dtype)
        R = self.values[:, rare]
        R.data *= gain[rare][R.indices]
        R = R.astype(dtype)
        among_common = np.zeros((len(common), len(common)), dtype)
        across = np.zeros((len(rare), len(common)), dtype)
        for rows in spans(h, per_tile(len(common), dtype.itemsize)):
            X = self.slab(common, dtype, rows=rows)
            among_common += adjoint(X) @ X
            across += adjoint(R[rows]) @ X + np.outer(c.conj(), np.ones(len(X), dtype) @ X)
        M = np.outer((R.sum(axis=0) + c * (int(self.live.sum()) / 2)).conj(), c)
        among_rare = (adjoint(R) @ R).toarray() + M + adjoint(M)
        K = np.block([[among_rare, across], [adjoint(across), among_common]])
        back = np.argsort(np.concatenate([rare, common]))
        return K.take(back, axis=0).take(back, axis=1)

    def gram_product(self, axis: int, divisor: float) -> Callable[[np.ndarray], np.ndarray]:
        """The function v -> Y Y^H v / divisor of one vector, for a measured sparse tile.

        Lanczos asks for hundreds of products, so here the gaps join the values once and for all,
        and nothing is checked. `times` and `adjoint_times` took 4% to 20% longer for each.
        """
        c, gain = self._parts_of_sparse()
        S = self.values
        if self.gaps is not None:
            S = S + self.gaps.multiply(self.transform.mean)
        transposed = S.T
        live = self.live.astype(float)

        def times(v: np.ndarray) -> np.ndarray:
            v = gain * v
            return S @ v + (c @ v) * live

        def adjoint_times(w: np.ndarray) -> np.ndarray:
            w = w.conj()
            return gain * (transposed @ w + (live @ w) * c).conj()

        first, second = (adjoint_times, times) if axis else (times, adjoint_times)
        return lambda v: second(first(v / divisor))


def merge_triangles(parts: Iterable[np.ndarray]) -> np.ndarray:
    """A triangle of the parts set side by side: if M^T = Q T, then M M^H = T^T (T^T)^H."""
    return np.transpose(np.linalg.qr(np.concatenate([part.T for part in parts]), mode="r"))


def unless_out_of_range(K: np.ndarray) -> np.ndarray:
    """The Gram matrix K, or NaN in its place if it is too large to use."""
    return K if float(K.trace().real) < _LARGEST_TRACE else np.full_like(K, np.nan)


def all_within(sizes: np.ndarray, low: float, high: float) -> bool:
    """Whether each size is 0, or between these limits."""
    return bool(((sizes < high) & ((sizes > low) | (sizes == 0))).all())


def _laid_out_like(part: np.ndarray, dtype: np.dtype, room: np.ndarray | None) -> np.ndarray:
    """An empty array, in `room` if it fits, into which `part` is copied without transposing."""
    if room is None or len(room) < part.size:
        room = np.empty(part.size, dtype)
    is_by_columns = part.strides[0] < part.strides[1]
    return room[: part.size].reshape(part.shape, order="F" if is_by_columns else "C")


def _in_precision(P: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """P in the precision of `dtype`. It stays complex if it is."""
    if P.dtype.kind == "c":
        dtype = np.result_type(dtype, np.complex64)
    return P.astype(dtype, copy=False)


def _thin_product(X: Values, P: np.ndarray) -> np.ndarray:
    """X @ P for a P of few columns. OpenBLAS forms its transpose about a fifth sooner."""
    return X @ P if scipy.sparse.issparse(X) else (P.T @ X.T).T


def _bytes_of(X: Values) -> int:
    return int(X.data.nbytes + X.indices.nbytes if scipy.sparse.issparse(X) else X.nbytes)


def measured(tile: Values, dtype: np.dtype) -> Operator:
    """The tile, with 0 in its gaps, as an operator that knows its moments and its gaps.

    Its values are in `dtype`, unless the tile is sparse or its magnitudes need double precision.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        values, found = _of_sparse(tile) if scipy.sparse.issparse(tile) else _of_dense(tile, dtype)
    return Operator(values, transform=Transform(-found.shift), finite=True, found=found)


def _of_dense(tile: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, Measures]:
    """The tile less a shift, and its measures. Gaps are looked for only if a sum shows one."""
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
    # |x - mean|^2 = |x|^2 - count |mean|^2. After the shift the mean is of the size of a deviation,
    # so the difference loses only a few bits.
    offset = sums / np.maximum(count, 1)
    spread = np.sqrt(np.maximum(squares - count * np.abs(offset) ** 2, 0))
    low, high = _DOUBLE_SQUARES if dtype == wide(dtype) else _SINGLE_SQUARES
    extreme = ~(squares < high) | ((squares < low) & (sums != 0))
    if extreme.any() and dtype != wide(dtype):
        return _of_dense(tile, wide(dtype))
    if extreme.any():
        centred = np.where(np.isfinite(tile[:, extreme]), values[:, extreme] - offset[extreme], 0)
        sizes = np.abs(values[:, extreme]).max(axis=0)
        spread[extreme] = sizes * np.sqrt(energy(centred / sizes, 0))
    shift = shift.astype(wide(dtype))
    moments = Moments(count, shift + offset, spread)
    return values, Measures(shift, moments, live, gaps, infinite, tile.dtype)


def _shift(tile: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """(w,): a value of each column; or 0 for all, which saves a copy, if no mean costs digits."""
    few = tile[:: -(-len(tile) // 32)].astype(dtype)
    mean = few.mean(axis=0)
    # For normal data 2.5 mean absolute deviations are 2 standard ones. With such a mean, a sum of
    # squares is 5 times the squared spread, which costs little over two bits.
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
    whole, rest = np.split(values, [h - h % _SUMMED_ROWS])
    for slabs in (whole.reshape(-1, _SUMMED_ROWS, w), rest[None]):
        sums += (np.ones(slabs.shape[1], values.dtype) @ slabs).sum(axis=0, dtype=sums.dtype)
        squares += np.einsum("sij,sij->sj", slabs.conj(), slabs).real.sum(axis=0, dtype=float)
    return sums, squares


def _of_sparse(tile: Values) -> tuple[Values, Measures]:
    """The tile, unshifted so that it stays sparse, and its measures."""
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
    # `at` is 15 times slower on an equal dtype that is not NumPy's own, as one from a file is.
    np.maximum.at(sizes, columns, np.abs(values.data).view(float))
    sizes[sizes == 0] = 1
    stored = np.bincount(columns, np.abs(stored_less(mean) / sizes[columns]) ** 2, w)
    spread = sizes * np.sqrt(stored + zeros * np.abs(mean / sizes) ** 2)
    moments = Moments(count, mean, spread)
    return values, Measures(np.zeros_like(mean), moments, live, gaps, infinite, tile.dtype)
