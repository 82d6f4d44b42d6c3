"""Step 3 on arrays: the core U from W, and the errors that it leaves in the sampled rows.

The k sampled rows are the p rows that the core is fitted to, followed by the held-out rows. R is
all of the p, or the r of them that are kept from a pool.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blockcur_dask.maths.arrays import Values, adjoint, energy, precision, product
from blockcur_dask.maths.estimation.extrapolation import FEWEST_HELD_OUT
from blockcur_dask.maths.regression.best_rows import best_rows, in_terms_of
from blockcur_dask.maths.regression.core import (
    Intersection,
    is_exact_unpenalised,
    pinv_core,
    weighted_intersection,
)
from blockcur_dask.maths.regression.ridge import narrowed
from blockcur_dask.maths.sampling import stream

ROW_TARGETS = 128
"""How many combinations of the fitted rows stand for them all when R's rows are chosen."""


@dataclass(frozen=True, eq=False)
class Examples:
    """All that a fit needs to know of the k sampled rows, apart from their entries in C."""

    F: np.ndarray
    """(k, k): their triangle, in units of `unit`."""
    unit: float
    unsampled_per_row: np.ndarray
    """(p,): how many other rows of A each fitted row is an example of."""
    seed: int
    keep: int | None = None
    """How many of the fitted rows to choose for R; None if they are R as drawn."""
    kept: np.ndarray | None = None
    """Or their positions, if those are known already."""


@dataclass(frozen=True)
class FitErrors:
    """What a fit leaves unexplained, as squared norms in units of `unit`."""

    errors: np.ndarray
    """(k,): each sampled row's error."""
    optimism: np.ndarray
    """(p,): how much larger it would be had that row been left out; 0 if held-out rows tell."""
    penalty: float
    order: np.ndarray
    """(r,): R's rows as positions among the p, first chosen first."""
    reduced: np.ndarray
    """(k, rank): the sampled rows' entries in C, along W's right singular vectors."""
    rotated_onto: np.ndarray
    """(rank, r): W's left singular vectors, as combinations of R's rows."""


class Fitted(NamedTuple):
    U: np.ndarray
    """(c, r)."""
    errors: FitErrors


def fitted(
    intersection: Intersection,
    held_out: Values,
    examples: Examples,
    weights: tuple[np.ndarray, np.ndarray] | None,
    penalty: float | None = None,
) -> Fitted:
    """The core and its errors, from W (p, c) and the held-out rows' entries in C (k - p, c).

    With the row and column `weights` U is Algorithm 1's; without, the ridge core.
    """
    F = examples.F
    unit = examples.unit
    W = intersection.W
    p = W.shape[0]
    rng = stream(examples.seed, "sketch")
    targets = narrowed(F[:p, :p], rng)
    path = intersection.ridge_path(targets, examples.unsampled_per_row)
    coordinates = intersection.coordinates_of(held_out)
    if weights is None:
        tuned = path.best_penalty(lowest=-30) if penalty is None else penalty
        exact = penalty is None and is_exact_unpenalised(intersection, tuned, coordinates, F)
        penalty = 0.0 if exact else tuned
        squares = intersection.values[:, None] ** 2
        explained = squares / (squares + tuned) * (adjoint(intersection.basis) @ F[:p, :p])
    else:
        penalty = 0.0
        explained = product(W, pinv_core(W, *weights, unit)) @ F[:p, :p]
        unweighted_rows = weighted_intersection(W, np.ones(p), weights[1], unit)
        path = unweighted_rows.ridge_path(targets, examples.unsampled_per_row)
    optimism = np.zeros(p)
    if held_out.shape[0] < FEWEST_HELD_OUT:
        optimism = path.optimism(max(penalty, path.penalty_at(-30)))
    order = np.arange(p) if examples.kept is None else examples.kept
    if examples.kept is None and examples.keep is not None:
        explained = adjoint(narrowed(adjoint(explained), rng, ROW_TARGETS))
        order = best_rows(F[:p, :p], explained, examples.keep, precision(W.dtype))
    kept = np.sort(order)
    onto = in_terms_of(F[:p, :p], kept, precision(W.dtype)) if len(kept) < p else None
    if weights is None:
        U = intersection.core(penalty, onto=onto)
    else:
        U = pinv_core(W[kept], weights[0][kept], weights[1], unit)
    coefficients = np.vstack([product(W, U), product(held_out, U)])
    errors = energy(F - coefficients @ F[kept])
    reduced = np.vstack([intersection.basis * intersection.values, coordinates])
    rotated_onto = adjoint(intersection.basis)
    rotated_onto = rotated_onto if onto is None else rotated_onto @ onto
    return Fitted(U, FitErrors(errors, optimism, penalty, order, reduced, rotated_onto))
