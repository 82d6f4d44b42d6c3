"""The relative error of a decomposition, estimated without another pass.

With a sketch of A, the estimate covers every entry (`sketch_estimate`). Without one
(`estimate_error`), the errors of the sampled rows are known exactly, and those of the rest are
predicted by regression from each row's *profile*: two norms of its entries in C. The regression is
fitted to the *spare rows*, which were read with R but held out from choosing and fitting.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize
import scipy.special

from blockcur_dask.maths.arrays import EPS, SLAB_ENTRIES, Values, energy, largest, spans
from blockcur_dask.maths.core import PROBE_WIDTH

FEWEST_SPARE_ROWS = 8
NOVELTY = 0
ENERGY = 1
_SMALL_ENTRIES = 1 << 15
"""BLAS multiplies a matrix this small without first copying it."""
_SKETCH_TAIL = 0.01
"""The chance of missing on each side. It is below the 5% that a 90% interval allows, because all
runs on one index share its sketch, and so its luck, and `tol` stops at a lucky moment."""
_TRUSTED_RANGE = 2.0
"""The regression is used up to this multiple of the largest novelty among the spare rows."""


@dataclass(frozen=True)
class Estimate:
    """A relative Frobenius error and its 90% interval."""

    value: float
    low: float
    high: float
    basis: str = "sampled rows"
    """What it comes from: "exact", "sketch" or "sampled rows"."""


@dataclass(frozen=True)
class Evidence:
    """All that an estimate needs besides the sampled rows' errors, in units of `unit`."""

    sampled: np.ndarray
    """(k,) row numbers: the p that the core was fitted to, R's first, then the spare rows."""
    n_rows: int
    """r, the number of rows in R."""
    F: np.ndarray
    """(k, k): a triangle of the sampled rows."""
    profile: np.ndarray
    """(m, 2): each row's *novelty*, the norm of its part in C outside the span of W's rows, and
    the norm of all its entries in C; NaN if the row is masked."""
    optimism: np.ndarray
    """(p,): how much each fitted row's squared error would rise if it were left out of the fit."""
    spread: float
    """A's columns for each of C's."""
    precision: float
    unit: float

    @property
    def covers_every_row(self) -> bool:
        return len(self.sampled) >= int(np.count_nonzero(~np.isnan(self.profile[:, ENERGY])))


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


def sketch_estimate(sketch: SketchEvidence, sampled: Estimate) -> Estimate:
    """The estimate from the sketch; `sampled` is that from the sampled rows.

    Each row's error is an unbiased estimate of the whole squared error. Their mean is about
    chi-squared, with degrees of freedom that follow from their scatter (Satterthwaite).
    """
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
    if value < max(1e-7, 300 * sketch.precision):
        # U may have amplified the sketch's own rounding this far, so it gives only an upper bound.
        if value < 30 * sketch.precision and sampled.high < sketch.precision:
            return replace(sampled, basis="sketch")  # Integers, whose sketch is less exact.
        return Estimate(min(value, sampled.value), 0.0, float(3 * high + rounding), "sketch")
    return Estimate(value, float(low - rounding), float(high + rounding), "sketch")


def new_row_error(F: np.ndarray, errors: np.ndarray, optimism: np.ndarray) -> float:
    """The relative error of the spare rows or, if they are few, of rows left out one at a time."""
    norms = energy(F)
    p = len(optimism)
    if len(F) - p >= FEWEST_SPARE_ROWS:
        return float(np.sqrt(errors[p:].sum() / (norms[p:].sum() or np.inf)))
    return float(np.sqrt((errors.sum() + optimism.sum()) / (norms.sum() or np.inf)))


def profile_part(X: Values, probe: np.ndarray, unit: float, dtype: np.dtype) -> np.ndarray:
    """Some columns' share of the profile: X / unit times the probe, and then X's row energies.

    It is computed in `dtype`, the data's own precision, as it only has to rank and scale rows.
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
            slab = (X[span] if in_range else X[span] * np.float64(1 / unit)).astype(
                dtype, copy=False
            )
            count = len(slab) // height
            along = result[span, :-1]
            even = count * height
            stack = slab[:even].reshape(count, height, X.shape[1])
            along[:even] = (stack @ probe).reshape(even, probe.shape[1])
            along[even:] = slab[even:] @ probe
            np.vecdot(slab, slab, out=result[span, -1])
        result[:, -1] /= unit**2 if in_range else 1
    return result


def profile_of(total: np.ndarray) -> np.ndarray:
    """The profile from the sum of its parts."""
    with np.errstate(invalid="ignore", over="ignore"):
        squares = np.column_stack([energy(total[:, :-1]), total[:, -1].real])
        return np.sqrt(np.where(np.isfinite(squares), np.minimum(squares, 1e70), np.nan)).astype(
            np.float32
        )


def estimate_error(evidence: Evidence, errors: np.ndarray) -> Estimate:
    """Extend the sampled rows' squared `errors` to all of A."""
    r = len(evidence.optimism)
    norms = energy(evidence.F)
    unseen = ~np.isnan(evidence.profile[:, ENERGY])
    unseen[evidence.sampled] = False
    novelty, size = (_squares(evidence, unseen, column) for column in (NOVELTY, ENERGY))
    seen_novelty, seen_size = (_squares(evidence, evidence.sampled, c) for c in (NOVELTY, ENERGY))
    error = np.full(3, errors.sum())
    norm = np.full(3, norms.sum())
    if len(size):
        if len(errors) - r >= FEWEST_SPARE_ROWS:
            examples = errors[r:]
            rate = examples.sum() / (seen_novelty[r:].sum() or np.inf)
            limit = _TRUSTED_RANGE * seen_novelty[r:].max()
            rest = _predict(
                examples, [seen_novelty[r:], seen_size[r:]], [np.minimum(novelty, limit), size]
            )
            norm += _predict(norms[r:], [seen_size[r:]], [size])
        else:
            # Blocks and penalty were chosen on these same rows, so they flatter the fit.
            examples = errors + np.pad(evidence.optimism, (0, len(errors) - r))
            rest = _predict(examples, [seen_size], [size]) * [0.5, 1.1, 2.5]
            rate = evidence.spread
            limit = 25 * float(np.quantile(novelty, 0.9))
            norm += _predict(norms, [seen_size], [size])
        error += rest + _beyond_range(novelty, limit, rate, evidence.spread)
    basis = "sampled rows" if len(size) else "exact"
    if norm[1] == 0:
        # Only zeros were sampled, which says nothing of the rest.
        return Estimate(float(error[1] > 0), 0.0, float(len(size) > 0), basis)
    norm = np.maximum(norm, min(error[1], norms.sum() + size.sum() * evidence.spread))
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


def _squares(evidence: Evidence, rows: np.ndarray, column: int) -> np.ndarray:
    return np.square(evidence.profile[rows, column], dtype=np.float64)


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
    weights = 1 / np.sqrt(Z.mean(axis=1))
    lean = 0.3 * np.eye(Z.shape[1])
    slopes, _ = scipy.optimize.nnls(
        np.vstack([Z * weights[:, None], lean]), np.r_[y / y.mean() * weights, lean[0]]
    )
    if not (Z @ slopes).any():
        slopes = np.eye(len(slopes))[-1]
    slopes *= y.sum() / (Z @ slopes).sum()
    best = float(np.r_[sums, count] @ slopes)
    scatter = np.sqrt(energy(y - Z @ slopes) / max(1, h - 2)) / y.mean()
    margin = scipy.special.stdtrit(max(1, h - 2), 0.95) * scatter * np.sqrt(1 / h + 1 / count)
    # Row errors are skewed, and a small sample more often misses the large ones than not.
    return best * np.exp(np.minimum([-1.2 * margin, 0, 1.5 * margin + margin**2], 10))


def _beyond_range(novelty: np.ndarray, limit: float, rate: float, spread: float) -> np.ndarray:
    """(low, best, high) for the error of rows more novel than any spare row.

    What is novel in C is taken to be as strong in every other column, unless the spare rows show
    that it costs more.
    """
    excess = (novelty[novelty > limit] - limit).sum()
    best = float(np.clip(rate, spread, 10 * spread))
    return excess * np.array([min(rate, spread) / 3, best, 3 * best])


def heavy_rows(evidence: Evidence) -> np.ndarray:
    """Rows outside R, heaviest first, that stand far above the rest and hold much of the error."""
    outside = ~np.isnan(evidence.profile[:, ENERGY])
    outside[evidence.sampled[: len(evidence.optimism)]] = False
    rows = np.flatnonzero(outside)
    novelty = _squares(evidence, outside, NOVELTY)
    if len(rows) < 20:
        return rows[:0]
    heavy = novelty > 25 * np.quantile(novelty, 0.9)
    whole = np.nansum(np.square(evidence.profile[:, ENERGY], dtype=np.float64))
    if novelty[heavy].sum() <= max(0.3 * novelty.sum(), 1e-6 * whole):
        return rows[:0]
    return rows[heavy][np.argsort(-novelty[heavy], kind="stable")]


def adaptive_weights(profile: np.ndarray, precision: float) -> np.ndarray:
    """How strongly to prefer each row as a further row of R: its squared novelty, squared.

    Taking the most novel rows outright picks many alike; drawing by novelty alone misses some.
    """
    novelty = np.nan_to_num(profile[:, NOVELTY]).astype(np.float64)
    top = largest(np.nan_to_num(profile[:, ENERGY])) or 1.0
    weights = np.maximum(novelty / top, max(100 * precision, 1e-6))
    return np.where(np.isnan(profile[:, ENERGY]), 0, weights**4)
