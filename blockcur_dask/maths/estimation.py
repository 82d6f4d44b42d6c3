"""The relative error of a decomposition, without another pass over A.

`estimate_error` chooses the best evidence that there is. The error is exact if every row was
sampled. Otherwise a sketch of A covers every entry. Without a sketch, the errors of the sampled
rows are extended to the rest.

The sketch's interval is derived. That from sampled rows cannot be, as no sample bounds the rows
that it missed. So its factors are rules of thumb, without a derivation, and
tests/cur/test_estimate.py checks the interval against the true error.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
import scipy.special

from blockcur_dask.maths.arrays import EPS, SLAB_ENTRIES, Values, energy, largest, spans

# The *profile* of A's rows: two norms of each row's entries in C.
#
# One is the norm of all of them. The other is the row's *novelty*: the norm of the part that lies
# outside the span of W's rows. Together they show which rows the sampled ones do not represent.


PROBE_WIDTH = 16
"""How many random vectors measure a row's novelty. Its square then has a standard error of at
most sqrt(2 / 16), or 35%, which is enough to tell a row 25 times heavier than most."""
NOVELTY = 0
ENERGY = 1
"""The columns of a profile, (m, 2). Both are NaN in a masked row."""
_HEAVY = 25
"""A row is heavy at five times the novelty, so 25 times its square, that nine in ten
rows stay under."""
_SMALL_ENTRIES = 1 << 15
"""BLAS multiplies a matrix this small without first copying it."""


def profile_part(X: Values, probe: np.ndarray, unit: float, dtype: np.dtype) -> np.ndarray:
    """A tile's share (h, q + 1) of the profile, from X (h, w) and its rows of the probe (w, q).

    That is X / unit times the probe, and then the squared norms of its rows. It is computed in
    `dtype`, the data's own precision, as it only has to rank and scale rows.
    """
    result = np.empty((X.shape[0], probe.shape[1] + 1), dtype)
    if not isinstance(X, np.ndarray):
        X = X.astype(np.result_type(dtype, np.float64)) * (1 / unit)
        result[:, :-1] = X @ probe
        result[:, -1] = (abs(X) ** 2).sum(axis=1)
        return result
    in_range = 1e-9 < unit < 1e9
    probe = np.ascontiguousarray(probe / unit if in_range else probe, dtype)
    width = max(PROBE_WIDTH, X.shape[1])
    height = min(1024, 1 << max(0, (_SMALL_ENTRIES // width).bit_length() - 1))
    with np.errstate(invalid="ignore", over="ignore"):
        for span in spans(len(X), height * (SLAB_ENTRIES // (height * width) or 1)):
            slab = X[span] if in_range else X[span] * np.float64(1 / unit)
            slab = slab.astype(dtype, copy=False)
            along = result[span, :-1]
            count = len(slab) // height
            even = count * height
            stack = slab[:even].reshape(count, height, X.shape[1])
            along[:even] = (stack @ probe).reshape(even, probe.shape[1])
            along[even:] = slab[even:] @ probe
            np.vecdot(slab, slab, out=result[span, -1])
        result[:, -1] /= unit**2 if in_range else 1
    return result


def profile_of(total: np.ndarray) -> np.ndarray:
    """The profile (h, 2) of some rows, from the sum of their tiles' `profile_part`."""
    with np.errstate(invalid="ignore", over="ignore"):
        squares = np.column_stack([energy(total[:, :-1]), total[:, -1].real])
        squares = np.where(np.isfinite(squares), np.minimum(squares, 1e70), np.nan)
        return np.sqrt(squares).astype(np.float32)


def flat_profile(count: int) -> np.ndarray:
    """The profile (count, 2) of rows that are all alike, and not novel."""
    profile = np.zeros((count, 2), np.float32)
    profile[:, ENERGY] = 1
    return profile


def heavy_rows(profile: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """The rows, other than those `fitted`, that stand far above the rest; heaviest first.

    There are none unless they hold much of all the novelty, and so of the error.
    """
    outside = ~np.isnan(profile[:, ENERGY])
    outside[fitted] = False
    rows = np.flatnonzero(outside)
    if len(rows) < 20:
        return rows[:0]
    novelty = np.square(profile[rows, NOVELTY], dtype=np.float64)
    heavy = novelty > _HEAVY * np.quantile(novelty, 0.9)
    whole = np.nansum(np.square(profile[:, ENERGY], dtype=np.float64))
    if novelty[heavy].sum() <= max(0.3 * novelty.sum(), 1e-6 * whole):
        return rows[:0]
    return rows[heavy][np.argsort(-novelty[heavy], kind="stable")]


def adaptive_weights(profile: np.ndarray, precision: float) -> np.ndarray:
    """(m,): how strongly to prefer each row as a further row of R; its novelty to the fourth power.

    Taking the most novel rows outright picks many alike; drawing by novelty alone misses some.
    """
    novelty = np.nan_to_num(profile[:, NOVELTY]).astype(np.float64)
    top = largest(np.nan_to_num(profile[:, ENERGY])) or 1.0
    weights = np.maximum(novelty / top, max(100 * precision, 1e-6))
    return np.where(np.isnan(profile[:, ENERGY]), 0, weights**4)


# Extending the errors of the sampled rows to all of A, by regression on the rows' profile.
#
# The regression is fitted to the held-out rows, which were read with R but took no part in choosing
# or fitting. Each sum over all rows is given as three numbers: low, best and high.


FEWEST_HELD_OUT = 8
"""The regression has three coefficients, and fewer rows would say little of its scatter."""
_FLATTERY = np.array([0.5, 1.1, 2.5])
"""Factors (low, best, high) on an error that comes from leaving out the fitted rows in turn. Blocks
and penalty were chosen on those same rows, so they flatter the fit."""
_TRUSTED_RANGE = 2.0
"""The regression is used up to this multiple of the largest novelty among the held-out rows."""


@dataclass(frozen=True)
class Evidence:
    """What a run knows of A's rows, apart from the sampled rows' errors, in units of `unit`."""

    sampled: np.ndarray
    """(k,) row numbers: the p that the core was fitted to, R's first, then the held-out rows."""
    n_rows: int
    """r, the number of rows in R."""
    F: np.ndarray
    """(k, k): a triangle of the sampled rows."""
    live_rows: int
    """How many of A's rows are not masked."""
    profile: np.ndarray | None
    """(m, 2): see `profile_of`. Without one, all rows are taken to be alike."""
    optimism: np.ndarray
    """(p,): how much each fitted row's squared error would rise if it were left out of the fit."""
    spread: float
    """A's columns for each of C's."""
    precision: float
    unit: float

    @property
    def fitted(self) -> np.ndarray:
        """(p,): the numbers of the rows that the core was fitted to."""
        return self.sampled[: len(self.optimism)]

    @property
    def covers_every_row(self) -> bool:
        """Whether every row was sampled, so that the error is known exactly."""
        return len(self.sampled) >= self.live_rows

    @property
    def R_holds_every_row(self) -> bool:
        return self.n_rows >= self.live_rows


def extrapolated(evidence: Evidence, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A's squared error (3,) and squared norm (3,), from the sampled rows' `errors` (k,)."""
    p = len(evidence.optimism)
    norms = energy(evidence.F)
    error = np.full(3, errors.sum())
    norm = np.full(3, norms.sum())
    if evidence.covers_every_row:
        return error, norm
    if evidence.profile is None:
        seen = flat_profile(len(errors))
        unseen = flat_profile(evidence.live_rows - len(errors))
    else:
        seen = evidence.profile[evidence.sampled]
        others = np.delete(evidence.profile, evidence.sampled, axis=0)
        unseen = others[~np.isnan(others[:, ENERGY])]
    novelty, size = np.square(unseen, dtype=np.float64).T
    seen_novelty, seen_size = np.square(seen, dtype=np.float64).T
    if len(errors) - p >= FEWEST_HELD_OUT:
        rate = errors[p:].sum() / (seen_novelty[p:].sum() or np.inf)
        limit = _TRUSTED_RANGE * seen_novelty[p:].max()
        features = [seen_novelty[p:], seen_size[p:]]
        error += _predict(errors[p:], features, [np.minimum(novelty, limit), size])
        norm += _predict(norms[p:], [seen_size[p:]], [size])
    else:
        examples = errors + np.pad(evidence.optimism, (0, len(errors) - p))
        rate = evidence.spread
        limit = _HEAVY * float(np.quantile(novelty, 0.9))
        error += _predict(examples, [seen_size], [size]) * _FLATTERY
        norm += _predict(norms, [seen_size], [size])
    error += _beyond_range(novelty, limit, rate, evidence.spread)
    if norm[1] > 0:
        # Where the sample missed heavy rows, they add to the norm as well as to the error.
        norm = np.maximum(norm, min(error[1], norms.sum() + size.sum() * evidence.spread))
    return error, norm


def _predict(y: np.ndarray, seen: list[np.ndarray], unseen: list[np.ndarray]) -> np.ndarray:
    """(low, best, high) for the sum of y over the unseen rows, from non-negative regression.

    The fit leans towards proportion with the first feature.
    """
    h = len(y)
    count = len(unseen[0])
    if y.sum() == 0:
        return np.zeros(3)
    means = [x.mean() or np.inf for x in seen]
    Z = np.column_stack([*(x / mean for x, mean in zip(seen, means, strict=True)), np.ones(h)])
    sums = [x.sum() / mean for x, mean in zip(unseen, means, strict=True)]
    # Features and y are scaled to a mean of 1. Larger rows scatter more, so each is weighted as if
    # its variance grew with its size. `lean` is a weak prior for the slopes (1, 0, ...).
    weights = 1 / np.sqrt(Z.mean(axis=1))
    lean = 0.3 * np.eye(Z.shape[1])
    slopes, _ = scipy.optimize.nnls(
        np.vstack([Z * weights[:, None], lean]), np.r_[y / y.mean() * weights, lean[0]]
    )
    if not (Z @ slopes).any():
        slopes = np.eye(len(slopes))[-1]
    # Rescaled to give the seen rows their own sum, as a ratio estimator does.
    slopes *= y.sum() / (Z @ slopes).sum()
    best = float(np.r_[sums, count] @ slopes)
    scatter = np.sqrt(energy(y - Z @ slopes) / max(1, h - 2)) / y.mean()
    # The fitted mean has the relative variance scatter^2 / h, and the unseen rows' own mean
    # scatter^2 / count. Student's t gives a 90% interval from their sum, taken in logarithms.
    margin = scipy.special.stdtrit(max(1, h - 2), 0.95) * scatter * np.sqrt(1 / h + 1 / count)
    # Row errors are skewed, and a small sample more often misses the large ones than not.
    # So the upper side is widened more.
    return best * np.exp(np.minimum([-1.2 * margin, 0, 1.5 * margin + margin**2], 10))


def _beyond_range(novelty: np.ndarray, limit: float, rate: float, spread: float) -> np.ndarray:
    """(low, best, high) for the error of rows more novel than any held-out row.

    What is novel in C is taken to be as strong in every other column, unless the held-out rows show
    that it costs more.
    """
    excess = (novelty[novelty > limit] - limit).sum()
    best = float(np.clip(rate, spread, 10 * spread))
    return excess * np.array([min(rate, spread) / 3, best, 3 * best])


# The relative error of a decomposition, without another pass over A.


_SKETCH_TAIL = 0.01
"""The chance that a sketch's interval misses on each side. It is under the 5% that a 90% interval
allows, as runs on one index all use the same sketch, and `tol` stops when an estimate is low."""


@dataclass(frozen=True)
class Estimate:
    """A relative Frobenius error and its 90% interval."""

    value: float
    low: float
    high: float
    basis: str = "sampled rows"
    """What it comes from: "exact", "sketch" or "sampled rows"."""


@dataclass(frozen=True)
class SketchEvidence:
    """The sketch Y = S Z beside its approximation K R, in the user's orientation, over `unit`."""

    errors: np.ndarray
    """(s,): the squared norms of the rows of E = Y - K R."""
    observed: np.ndarray
    """(s, c): Y in the chosen columns, so that K = `observed` U."""
    coefficients: np.ndarray
    """(s, r): K."""
    overlap: np.ndarray
    """(s, r): E R^H. With it, the error under another core needs no second look at Y."""
    norm: float
    """The exact squared norm of Z."""
    precision: float
    """The sketch's relative rounding."""

    @property
    def resolution(self) -> float:
        """The least relative error that it can tell from its own rounding."""
        return max(1e-7, 300 * self.precision)


def estimate_error(
    evidence: Evidence, errors: np.ndarray, sketch: SketchEvidence | None = None
) -> Estimate:
    """The estimate for a core that leaves these squared `errors` (k,) in the sampled rows."""
    if sketch is None or evidence.covers_every_row:
        return _from_sampled_rows(evidence, errors)
    return _from_sketch(sketch, evidence, errors)


def _from_sampled_rows(evidence: Evidence, errors: np.ndarray) -> Estimate:
    error, norm = extrapolated(evidence, errors)
    exact = evidence.covers_every_row
    basis = "exact" if exact else "sampled rows"
    if norm[1] == 0:
        # Only zeros were sampled, which says nothing of the rest.
        return Estimate(float(error[1] > 0), 0.0, float(not exact), basis)
    value = float(np.sqrt(error[1] / norm[1]))
    # The two sums are uncertain for different reasons, so their margins add as squares.
    with np.errstate(divide="ignore", invalid="ignore"):
        margins = np.hypot(np.log(error / error[1]), np.log(norm[::-1] / norm[1]))
    below, _, above = np.exp(np.minimum(np.nan_to_num(margins), 50) / 2)
    rounding = 2 * evidence.precision + 200 * EPS
    if value < 1e-7:
        # What is left is rounding, which differs with the order of the products.
        return Estimate(value, 0.0, float(10 * value * above + rounding), basis)
    return Estimate(
        value,
        float(max(0.0, value / below * (1 - 1e-6) - rounding)),
        float(value * above * (1 + 1e-6) + rounding),
        basis,
    )


def _from_sketch(sketch: SketchEvidence, evidence: Evidence, errors: np.ndarray) -> Estimate:
    """The estimate from the sketch, or from the sampled rows' `errors` where it is too coarse.

    Each row's error is an unbiased estimate of the whole squared error. Their mean is about
    chi-squared, with degrees of freedom that follow from their scatter (Satterthwaite).
    """
    # If one row's error has the relative variance v, the mean has v / count. A chi-squared variable
    # over its f degrees of freedom has 2 / f, so f = 2 count / v. As v is itself estimated, it is
    # widened by the squared ratio of Student's quantile to the normal one.
    count = len(sketch.errors)
    mean = sketch.errors.mean()
    if mean == 0 or sketch.norm == 0:
        return Estimate(0.0, 0.0, 0.0, "sketch")
    value = float(np.sqrt(mean / sketch.norm))
    widening = scipy.special.stdtrit(count - 1, 1 - _SKETCH_TAIL) / scipy.special.ndtri(
        1 - _SKETCH_TAIL
    )
    freedom = 2 * count / max((sketch.errors / mean).var(ddof=1) * widening**2, 1e-12)
    quantiles = scipy.special.chdtri(freedom, [_SKETCH_TAIL, 1 - _SKETCH_TAIL])
    low, high = value * np.sqrt(freedom / quantiles)
    rounding = 4 * sketch.precision + 200 * EPS
    if value < sketch.resolution:
        sampled = _from_sampled_rows(evidence, errors)
        # U may have amplified the sketch's own rounding this far, so it gives only an upper bound.
        if value < 30 * sketch.precision and sampled.high < sketch.precision:
            return replace(sampled, basis="sketch")  # Integers, whose sketch is less exact.
        return Estimate(min(value, sampled.value), 0.0, float(3 * high + rounding), "sketch")
    return Estimate(value, float(low - rounding), float(high + rounding), "sketch")


def estimate_of_projection(explained: float, precision: float, sampled: Estimate) -> Estimate:
    """The error of a projection of A that holds the share `explained` of its squared norm.

    That is exact but for rounding, for which `sampled`, the sampled rows' estimate, stands in.
    """
    share = max(0.0, 1 - explained)
    slack = 1e3 * EPS + 4 * precision**2
    low = float(np.sqrt(max(0.0, share - slack)) * (1 - 1e-6))
    high = float(np.sqrt(share + slack) * (1 + 1e-6))
    if share < 1e-6 and sampled.low > 1.1 * high:
        # C and R are so ill-conditioned that rounding, which `share` omits, rules the product.
        return sampled
    if share < 100 * slack:  # Below what a difference of squares can resolve.
        return Estimate(min(sampled.value, high), 0.0, high, "exact")
    return Estimate(float(np.sqrt(share)), low, high, "exact")


def estimate_of_truncation(
    before: Estimate, squares: np.ndarray, k: int, sampled: Estimate
) -> Estimate:
    """The error once C U R, with these squared singular values, is cut to rank k.

    What is dropped is known for every row, and is nearly orthogonal to the error `before`. So it
    improves on `sampled`, the new core's own estimate, if that rests on sampled rows alone.
    """
    if sampled.basis != "sampled rows" or before.high >= 1 or squares.sum() == 0:
        return sampled
    # Relative to A, C U R has the squared norm 1 - error^2 if it is orthogonal to its residual. The
    # share `dropped` of that joins the squared error. The 0.15 and 8 below have no derivation.
    dropped = squares[k:].sum() / squares.sum()
    value, low, high = (
        float(np.sqrt(error**2 + dropped * (1 - error**2)))
        for error in (before.value, before.low, before.high)
    )
    # The two overlap by at most their product; the sampled rows show how much they really do.
    overlap = 0.15 * before.value * np.sqrt(dropped) / (value or 1.0) + 1e-6 * value
    if not sampled.low <= value <= sampled.high and abs(sampled.value - value) < 8 * overlap:
        value = float(np.clip(value, sampled.low, sampled.high))
    return Estimate(value, max(0.0, min(low, value) - overlap), max(high, value) + overlap)
