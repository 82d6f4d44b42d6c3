"""Checking the ridge penalty against the sketch, which needs neither C nor held-out rows.

Leaving one row out misjudges the penalty in two cases. With no more rows than A's rank, the core
without a penalty is exact. In a banded or very uneven matrix the sampled rows have little in
common, so a large core seems harmless, while other rows that share its columns are amplified.

Another penalty changes the sketch's coefficients on R by D = L diag(d) B, where only the vector d
depends on the penalty. The sketch's squared error is therefore a quadratic form in d.
"""

import numpy as np

from blockcur_dask.maths.arrays import adjoint
from blockcur_dask.maths.estimation.estimate import SketchEvidence
from blockcur_dask.maths.regression.core import EXACT_SHARE
from blockcur_dask.maths.regression.fitting import FitErrors

WORTH_RAISING = 0.95
"""A larger penalty must bring the squared error down to this share, so as not to fit the sketch."""


def penalty_by_sketch(
    fit: FitErrors, coordinates: np.ndarray, sketch: SketchEvidence, F: np.ndarray, may_raise: bool
) -> float:
    """The fit's own penalty, unless the sketch shows 0 to be exact or a larger one to be better.

    `coordinates` (s, rank) are the sketch's along W's right singular vectors, and F (r, r) is R's
    triangle.
    """
    if coordinates.size == 0:
        return fit.penalty
    values = np.linalg.norm(fit.reduced[: len(fit.optimism)], axis=0)
    B = fit.rotated_onto
    moved = B @ F
    linear = np.vecdot((sketch.overlap @ adjoint(B)).T, coordinates.T).real
    quadratic = ((adjoint(coordinates) @ coordinates) * (moved @ adjoint(moved)).conj()).real
    present = sketch.errors.sum()

    def error(penalty: float) -> float:
        d = values / (values**2 + penalty) - values / (values**2 + fit.penalty)
        return float(present - 2 * d @ linear + d @ quadratic @ d)

    if error(0.0) < EXACT_SHARE * present:
        return 0.0
    tried = values[0] ** 2 * 10.0 ** np.arange(-24, 3.5, 0.5)
    best = min(tried[tried > fit.penalty], key=error, default=fit.penalty)
    return float(best) if may_raise and error(best) < WORTH_RAISING * present else fit.penalty
