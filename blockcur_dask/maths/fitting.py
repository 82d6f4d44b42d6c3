"""Step 3 on arrays: the core U from W, and the errors that it leaves in the sampled rows."""

from dataclasses import dataclass

import numpy as np

from blockcur_dask.maths.arrays import Values
from blockcur_dask.maths.core import (
    Intersection,
    pinv_core,
    ridge_penalty,
    row_errors,
    weighted_intersection,
)
from blockcur_dask.maths.estimate import FEWEST_SPARE_ROWS
from blockcur_dask.maths.ridge import narrowed
from blockcur_dask.maths.sampling import stream


@dataclass(frozen=True)
class FitErrors:
    """The sampled rows' squared errors, and by how much R's own would be worse if left out."""

    errors: np.ndarray
    optimism: np.ndarray
    penalty: float


def fitted(
    observed: Values,
    F: np.ndarray,
    unit: float,
    stands_for: np.ndarray,
    weights: tuple[np.ndarray, np.ndarray] | None,
    seed: int,
    penalty: float | None = None,
) -> tuple[np.ndarray, np.ndarray, FitErrors]:
    """U, the novelty probe and the fit_errors: Algorithm 1's with `weights`, else the ridge's."""
    r, rng = len(stands_for), stream(seed, "sketch")
    W, spare = observed[:r], observed[r:]
    intersection, targets = Intersection.of(W, unit), narrowed(F[:r, :r], rng)
    path = intersection.ridge_path(targets, stands_for)
    if weights is None:
        penalty = ridge_penalty(intersection, path, spare, F) if penalty is None else penalty
        U = intersection.core(penalty)
    else:
        penalty, U = 0.0, pinv_core(W, *weights, unit)
    errors, optimism = row_errors(observed, U, F), np.zeros(r)
    if spare.shape[0] < FEWEST_SPARE_ROWS:
        if weights is not None:
            path = weighted_intersection(W, np.ones(r), weights[1], unit).ridge_path(
                targets, stands_for
            )
        left_out = path.left_out_errors(max(penalty, path.penalty_at(-30)))
        optimism = np.maximum(left_out - errors[:r], 0)
    return U, intersection.novelty_probe(penalty, rng), FitErrors(errors, optimism, penalty)
