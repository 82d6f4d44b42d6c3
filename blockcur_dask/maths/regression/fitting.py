"""Step 3 on arrays: the core U from W, and the errors that it leaves in the sampled rows.

The k sampled rows are the p rows that the core is fitted to, followed by the held-out rows. R is
all of the p, or the r of them that are kept from a pool.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blockcur_dask.maths.arrays import Values, adjoint, energy, precision, product
from blockcur_dask.maths.estimation.extrapolation import FEWEST_HELD_OUT
from blockcur_dask.maths.regression.best_rows import best_rows, in_terms_of, onto_span
from blockcur_dask.maths.regression.core import (
    Intersection,
    NewRowRidge,
    is_exact_unpenalised,
    pinv_core,
    weighted_intersection,
)
from blockcur_dask.maths.regression.ridge import MOST, fitted_share, narrowed
from blockcur_dask.maths.regression.row_constraints import constraints_among, unconstrained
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
    centred: bool = False
    """Whether A's column means were taken out."""
    keep: int | None = None
    """How many of the fitted rows to choose for R; None if they are R as drawn."""
    kept: np.ndarray | None = None
    """Or their positions, if those are known already."""

    @property
    def are_most_rows(self) -> bool:
        return fitted_share(self.unsampled_per_row) > MOST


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


def fit_for_new_rows(
    observed: Values, examples: Examples, kept: np.ndarray
) -> tuple[np.ndarray, float]:
    """The ridge core (c, r) with the least leave-one-out error, and its error on a new row.

    `observed` (k, c) are the sampled rows' entries in C, and `kept` (r,) the positions of R's rows.
    """
    F = examples.F
    p = len(examples.unsampled_per_row)
    rounding = precision(observed.dtype)
    row_constraints = constraints_among(F[:p, :p], examples.centred)
    ridge = NewRowRidge.of(observed[:p], row_constraints, examples.unit)
    path = ridge.path(narrowed(F[:p, :p], stream(examples.seed, "sketch")))
    held_out = observed[p:]
    penalty = path.best_penalty(lowest=-30)
    coordinates = ridge.intersection.coordinates_of(ridge.padded(held_out))
    if is_exact_unpenalised(ridge.intersection, penalty, coordinates, F):
        penalty = 0.0
    U = ridge.core(penalty, in_terms_of(F[:p, :p], kept, rounding) if len(kept) < p else None)
    if held_out.shape[0] >= FEWEST_HELD_OUT:
        errors = energy(F - product(observed, U) @ F[kept])
        return U, new_row_error(F, errors, np.zeros(p))
    left_out = ridge.path(F[:p]).left_out_residuals(max(penalty, path.penalty_at(-30)))
    new = unconstrained(F[:p], row_constraints)
    # A row of R lies in R's span, which a new row does not.
    others = np.setdiff1d(np.arange(p), kept)
    if len(others) < FEWEST_HELD_OUT:
        others = np.arange(p)
    else:
        left_out = new - onto_span(new - left_out, F[kept])
    return U, float(np.sqrt(energy(left_out[others]).mean() / (energy(new).mean() or 1.0)))


def new_row_error(F: np.ndarray, errors: np.ndarray, optimism: np.ndarray) -> float:
    """The relative error of the held-out rows or, if they are few, of rows left out one at a time.

    F (k, k) is the sampled rows' triangle; `errors` (k,) and `optimism` (p,) are as in `FitErrors`.
    """
    norms = energy(F)
    p = len(optimism)
    if len(F) - p >= FEWEST_HELD_OUT:
        return float(np.sqrt(errors[p:].sum() / (norms[p:].sum() or np.inf)))
    return float(np.sqrt((errors.sum() + optimism.sum()) / (norms.sum() or np.inf)))
