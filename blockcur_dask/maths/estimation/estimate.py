"""The relative error of a decomposition, without another pass over A.

`estimate_error` chooses the best evidence that there is. The error is exact if every row was
sampled. Otherwise a sketch of A covers every entry. Without a sketch, the errors of the sampled
rows are extended to the rest; see `maths.estimation.extrapolation`.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from blockcur_dask.maths.arrays import EPS
from blockcur_dask.maths.estimation.extrapolation import Evidence, extrapolated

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
