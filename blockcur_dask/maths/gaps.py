"""Gaps in a tile: NaN, and the numbers that stand for it."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import scipy.sparse

from blockcur_dask.maths.arrays import Values, largest, row_slabs, wide

# Finding and filling gaps (NaN) in a tile.
#
# A row or column that is all NaN is *masked*: it takes no part, and comes back as NaN.


Position = tuple[int, int]
_CACHED_BYTES = 1 << 19
"""Slabs of 256 KiB to 1 MiB were measured to take a third less time than a whole tile."""


@dataclass(frozen=True, eq=False)
class Gaps:
    """What to do with NaN that lies outside the masked rows and columns.

    ====== ===============================================================================
    refuse raise an error
    fill   replace it by `means`
    mask   find the rows and columns that are all NaN during the pass, and refuse any other
    zero   let it through, to kernels that count it as 0
    keep   let it through unchecked, and inf too, which every other rule refuses
    ====== ===============================================================================
    """

    rule: Literal["refuse", "fill", "mask", "zero", "keep"] = "refuse"
    masked_rows: np.ndarray | None = None
    masked_columns: np.ndarray | None = None
    means: np.ndarray | None = None
    """One for each column, or with `axis=0` for each row."""
    axis: int = 1
    can_fill: bool = False
    """Whether the caller takes missing="mean", so that an error may suggest it."""

    def at(self, rows: slice | np.ndarray, columns: slice | np.ndarray) -> "Gaps":
        """The rule for the tile at these rows and columns."""
        return replace(
            self,
            masked_rows=None if self.masked_rows is None else self.masked_rows[rows],
            masked_columns=None if self.masked_columns is None else self.masked_columns[columns],
            means=None if self.means is None else self.means[columns if self.axis else rows],
        )

    def mask(self) -> np.ndarray:
        """True in the masked rows and columns; it broadcasts against the tile."""
        mask = np.zeros((1, 1), bool)
        if self.masked_rows is not None and self.masked_rows.any():
            mask = mask | self.masked_rows[:, None]
        if self.masked_columns is not None and self.masked_columns.any():
            mask = mask | self.masked_columns
        return mask


@dataclass(frozen=True)
class Survey:
    """A tile's largest magnitude; its first inf; and, if it has any NaN, how many in each row."""

    magnitude: float
    sparse: bool
    infinite: Position | None = None
    gaps: np.ndarray | None = None
    ends: tuple[float, float] | None = None
    """Its least and greatest value, if they are real and none is NaN or inf."""


def _first(X: Values, flagged: np.ndarray) -> Position | None:
    """The first flagged entry; for sparse X the flags are for its stored entries."""
    if not flagged.any():
        return None
    at = int(np.argmax(flagged))
    if scipy.sparse.issparse(X):
        return int(np.searchsorted(X.indptr, at, side="right") - 1), int(X.indices[at])
    return divmod(at, X.shape[1])


def _ends(entries: np.ndarray, least: np.ufunc, greatest: np.ufunc) -> tuple[float, float]:
    """Both reductions, a slab at a time, so that the second finds it in the cache."""
    lines = entries.T if entries.flags.f_contiguous else entries
    lows = []
    highs = []
    for _, slab in row_slabs(lines.reshape(len(lines), -1), _CACHED_BYTES // lines.itemsize):
        lows.append(least.reduce(slab, None))
        highs.append(greatest.reduce(slab, None))
    return float(least.reduce(lows)), float(greatest.reduce(highs))


def finite_ends(X: Values) -> tuple[float, float] | None:
    """The least and the greatest entry; None unless all are real and finite."""
    entries = X.data if scipy.sparse.issparse(X) else X
    if not entries.size or entries.dtype.kind == "c":
        return None
    ends = _ends(entries, np.minimum, np.maximum)
    return ends if np.isfinite(ends).all() else None


def survey(X: Values, ignored_columns: np.ndarray | None = None) -> Survey:
    sparse = scipy.sparse.issparse(X)
    entries = X.data if sparse else X
    if (ends := finite_ends(X)) is not None:
        return Survey(max(ends[1], -ends[0]), sparse, ends=ends)
    if (entries.dtype.kind == "c" or not entries.size) and np.isfinite(magnitude := largest(X)):
        return Survey(magnitude, sparse)
    magnitude = largest(entries[np.isfinite(entries)])
    missing = np.isnan(entries)
    if ignored_columns is not None and not sparse:
        missing &= ~ignored_columns
    # An unstored entry is a zero, so a sparse row is never taken for a missing one.
    gaps = np.zeros(X.shape[0], np.int64) if sparse else missing.sum(axis=1)
    return Survey(magnitude, sparse, _first(X, np.isinf(entries)), gaps)


def column_means(X: Values, live_rows: np.ndarray) -> np.ndarray:
    """The mean of each column's values in these rows; NaN where it has none."""
    X = X[np.flatnonzero(live_rows)].astype(wide(X.dtype))
    if scipy.sparse.issparse(X):
        missing = np.isnan(X.data)
        counts = np.maximum(1, X.shape[0] - np.bincount(X.indices[missing], minlength=X.shape[1]))
        X.data[missing] = 0
        return np.asarray(X.sum(axis=0)) / counts
    counts = X.shape[0] - np.isnan(X).sum(axis=0)
    return np.where(counts > 0, np.nansum(X, axis=0) / np.maximum(counts, 1), np.nan)


def first_gap(X: Values, gaps: Gaps) -> Position | None:
    """The first NaN outside the masks."""
    return _first(X, np.isnan(X.data) if scipy.sparse.issparse(X) else np.isnan(X) & ~gaps.mask())


def filled(X: Values, gaps: Gaps) -> Values:
    """X with each NaN outside the masks replaced by its mean."""
    assert gaps.means is not None
    if X.dtype.kind not in "fc":
        return X
    means = gaps.means.astype(X.dtype)
    if not scipy.sparse.issparse(X):
        return np.where(np.isnan(X) & ~gaps.mask(), means if gaps.axis else means[:, None], X)
    X = X.copy()
    lines = X.indices if gaps.axis else np.repeat(np.arange(X.shape[0]), np.diff(X.indptr))
    X.data = np.where(np.isnan(X.data), np.nan_to_num(means)[lines], X.data)
    return X


# Recognising a number that stands for a gap, such as -9999 among readings.
#
# A *code* is the least or the greatest value; it recurs; and it lies far outside all the others,
# which are not a few levels of which it could be one. Each tile gives an `Extent`, and their sum is
# judged. The limits below pass rain, counts, saturated pixels, rare ones and -1, 0, 1, and catch
# the codes of genotype tools and sensor logs; tests/maths/test_gap_codes.py holds those cases.


WITNESSES = 512
"""How many entries of a tile stand for the rest. They serve only for quantiles and spacings."""
FEWEST_REPEATS = 3
"""A symmetric matrix has every outlier twice."""
FEWEST_ENTRIES = 30
"""Among fewer, a void is often chance."""
FAR_IN_STEPS = 5
"""9 is seven steps above the genotypes 0, 1 and 2, and 4 copies are two."""
RARE_SHARE = 0.15
"""Failed genotype calls stay under this. A fourth level of equal standing has 0.25."""


@dataclass(frozen=True, eq=False)
class Extent:
    """What some entries show of their least and greatest values."""

    size: int = 0
    typical: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """A sample of them."""
    ends: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """The least and the greatest, each with its nearest neighbour if it may be a code."""
    repeats: Counter[float] = field(default_factory=Counter)
    """How often each end occurs that may be a code."""

    @classmethod
    def of(cls, X: Values, square: bool, ends: tuple[float, float] | None = None) -> "Extent":
        """That of a tile in the user's orientation, of a matrix that may be `square`.

        `ends` are its least and greatest value, if they are known. Most tiles then cost no pass.
        """
        sparse = scipy.sparse.issparse(X)
        entries = X.data if sparse else X
        if entries.dtype.kind not in "iuf" or not entries.size:
            return cls()
        ends = ends or _ends(entries, np.fmin, np.fmax)
        found = [float(end) for end in ends]
        if not np.isfinite(found).all():
            return cls()
        typical = _spread_sample(entries)
        found += [0.0] * sparse
        levels = np.unique(np.r_[typical, found])
        repeats: Counter[float] = Counter()
        for end in {levels[0], levels[-1]}:
            others = levels[levels != end]
            if (sparse and end == 0) or not _needs_a_look(end, others):
                continue
            found += _nearest(entries, end, others)
            repeats[end] = _repeats(X, end, square)
        return cls(entries.size, typical, np.unique(found), repeats)

    @classmethod
    def of_all(cls, parts: Iterable["Extent"]) -> "Extent":
        parts = [cls(), *parts]
        typical = np.concatenate([part.typical for part in parts])
        repeats: Counter[float] = Counter()
        for part in parts:
            repeats.update(part.repeats)
        return cls(
            sum(part.size for part in parts),
            _spread_sample(typical, 16 * WITNESSES),
            np.unique(np.concatenate([part.ends for part in parts])),
            repeats,
        )

    def code(self) -> float | None:
        """The value that seems to stand for gaps, if any does."""
        if self.size < FEWEST_ENTRIES or not len(self.ends):
            return None
        return next((float(end) for end in self.ends[[0, -1]] if self._is_code(end)), None)

    def levels_besides(self, value: float) -> np.ndarray:
        """The other values that are known, sorted."""
        return np.setdiff1d(np.r_[self.typical, self.ends], value)

    def _is_code(self, value: float) -> bool:
        levels = self.levels_besides(value)
        if self.repeats[value] < FEWEST_REPEATS or len(levels) < 2:
            return False
        share = self.repeats[value] / self.size
        if value == -1 and np.array_equal(levels, [0, 1, 2]):
            return share < RARE_SHARE
        if value == 0 and share > 0.5:  # Sparse data, stored densely.
            return False
        readings = self.typical[self.typical != value]
        nearest, following = levels[:2] if value < levels[0] else levels[:-3:-1]
        # Beside a common level, as the 0 of counts is, the next step is known. In a thin tail it
        # is chance, and the usual step stands in.
        is_level = np.count_nonzero(readings == nearest) > 1
        with np.errstate(over="ignore"):
            void = abs(nearest - value)
            steps = void / (abs(following - nearest) if is_level else np.median(np.diff(levels)))
            widths = void / np.ptp(levels)
        # People choose round codes. Any other value must be very far, or outliers in rows that
        # were drawn with replacement would count.
        if steps >= FAR_IN_STEPS and widths >= (1 if _is_round(value) else 10):
            return True
        # Below readings of a wide range, such as 0 to 3,000, the void above -200 is small beside
        # that range. But it is wider than their lower tail, which no clipped value's is.
        if not (_is_low_code(value, levels) and share < 0.5 and len(readings)):
            return False
        tail = np.quantile(readings, 0.05) - nearest
        return bool(steps >= (1 if is_level else 4) * FAR_IN_STEPS and void >= tail)


def is_usual_code(value: float) -> bool:
    """Whether loggers and formats write this for a gap: 0, -99.9, 9999, 65535, 1e20 and such."""
    is_nines = value > 90 and set(f"{value:.6g}") <= set("9.")
    return (value <= 0 and _is_round(value)) or is_nines or value in (32767, 65535) or value > 1e15


def number_text(value: float, dtype: np.dtype) -> str:
    """The fewest digits that give this value back in `dtype`."""
    return str(dtype.type(value).real).removesuffix(".0")


def code_cure(text: str, declared: tuple[float, ...]) -> str:
    """The argument that settles what a value means, where some codes may be `declared` already."""
    if declared:
        return (
            f"If {text} too stands for a gap, add it to na_values (--na-values). If it is data, "
            "declare the other codes in bc.open or bc.ingest, and then pass na_values=()."
        )
    return (
        f"If {text} stands for a gap, pass na_values={text} (--na-values {text}). If it is data, "
        "pass na_values=() (--na-values none)."
    )


def _spread_sample(entries: np.ndarray, count: int = WITNESSES) -> np.ndarray:
    """Up to so many entries, without NaN. Steps of the golden ratio follow no row or column."""
    if entries.size > count:
        shares = np.arange(count) * (np.sqrt(5) - 1) / 2 % 1
        entries = entries[np.unravel_index((shares * entries.size).astype(int), entries.shape)]
    sample = entries.astype(np.float64).ravel()
    return sample[~np.isnan(sample)]


def _is_round(value: float) -> bool:
    """Whole, or of four digits as -99.99 is, to single precision."""
    return value % 1 == 0 or abs(float(f"{value:.4g}") - value) <= 1e-7 * abs(value)


def _is_low_code(value: float, others: np.ndarray) -> bool:
    return value <= -1 and value < others[0] and _is_round(value)


def _needs_a_look(end: float, others: np.ndarray) -> bool:
    """False if these few other values already lie too near for `end` to be a code."""
    if not len(others):
        return True
    if end in (0, 1) and np.array_equal(others, [1 - end]):
        return False
    with np.errstate(over="ignore"):
        void = np.abs(others - end).min()
        is_far = void >= np.ptp(others)
    step = np.diff(others).min(initial=np.inf)
    is_a_level = void < FAR_IN_STEPS * step and len(others) > 1 and end != -1
    return bool(is_far or _is_low_code(end, others)) and not is_a_level


def _nearest(entries: np.ndarray, end: float, others: np.ndarray) -> list[float]:
    """The value next to `end`, given some of the `others`; none if there is no other."""
    if not len(others):
        return []
    if end < others[0]:
        between = entries[(entries > end) & (entries < others[0])]
        return [float(between.min() if between.size else others[0])]
    between = entries[(entries < end) & (entries > others[-1])]
    return [float(between.max() if between.size else others[-1])]


def _repeats(X: Values, value: float, square: bool) -> int:
    """How often `value` occurs; but 0 for one constant column, or for a diagonal."""
    same = X.dtype.type(value) == X
    count = same.nnz if scipy.sparse.issparse(X) else np.count_nonzero(same)
    if count > X.shape[0]:
        return int(count)
    rows, columns = same.nonzero()
    is_column = count == X.shape[0] > 1 and np.ptp(columns) == 0
    descends = (np.diff(rows) > 0).all() and (np.diff(columns) > 0).all()
    is_shuffled = len(set(rows)) == len(set(columns)) == count == min(X.shape)
    return 0 if is_column or (square and (descends or is_shuffled)) else int(count)
