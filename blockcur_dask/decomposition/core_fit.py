"""Fitting the core to W, on one worker. It needs only the sampled rows."""

from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from blockcur_dask.decomposition.row_sample import Rows, Sample
from blockcur_dask.decomposition.row_svd import Factor
from blockcur_dask.decomposition.selection import Choice
from blockcur_dask.decomposition.settings import Settings
from blockcur_dask.execution.graph import Node, task
from blockcur_dask.maths.arrays import Values
from blockcur_dask.maths.core import (
    Crossing,
    pinv_core,
    ridge_penalty,
    row_errors,
    weighted_crossing,
)
from blockcur_dask.maths.estimate import FEWEST_SPARE_ROWS
from blockcur_dask.maths.ridge import narrowed
from blockcur_dask.maths.sampling import stream


@dataclass(frozen=True)
class Verdict:
    """The sampled rows' squared errors, and by how much R's own would be worse if left out."""

    errors: np.ndarray
    optimism: np.ndarray
    penalty: float


@dataclass(frozen=True)
class Fit:
    U: Node
    probe: Node
    verdict: Node


def fit_core(
    sample: Sample,
    rows: Rows,
    factor: Factor,
    choice: Choice,
    settings: Settings,
    penalty: float | None = None,
) -> Fit:
    """The nodes of a fit, not yet run. The optimal core starts as the ridge core."""
    observed = sample.crossing(rows.sampled, choice.columns)
    weights = (rows.weights, choice.column_weights) if settings.core == "pinv" else None
    arguments = (factor.F, factor.unit, rows.stands_for, weights, settings.seed, penalty)
    whole = task("fit-core", fitted, observed, *arguments)
    return Fit(*(task("core", itemgetter(part), whole) for part in range(3)))


def fitted(
    observed: Values,
    F: np.ndarray,
    unit: float,
    stands_for: np.ndarray,
    weights: tuple[np.ndarray, np.ndarray] | None,
    seed: int,
    penalty: float | None = None,
) -> tuple[np.ndarray, np.ndarray, Verdict]:
    """U, the novelty probe and the verdict: Algorithm 1's with `weights`, else the ridge's."""
    r, rng = len(stands_for), stream(seed, "sketch")
    W, spare = observed[:r], observed[r:]
    crossing, targets = Crossing.of(W, unit), narrowed(F[:r, :r], rng)
    path = crossing.ridge_path(targets, stands_for)
    if weights is None:
        penalty = ridge_penalty(crossing, path, spare, F) if penalty is None else penalty
        U = crossing.core(penalty)
    else:
        penalty, U = 0.0, pinv_core(W, *weights, unit)
    errors, optimism = row_errors(observed, U, F), np.zeros(r)
    if spare.shape[0] < FEWEST_SPARE_ROWS:
        if weights is not None:
            path = weighted_crossing(W, np.ones(r), weights[1], unit).ridge_path(
                targets, stands_for
            )
        left_out = path.left_out_errors(max(penalty, path.penalty_at(-30)))
        optimism = np.maximum(left_out - errors[:r], 0)
    return U, crossing.novelty_probe(penalty, rng), Verdict(errors, optimism, penalty)
