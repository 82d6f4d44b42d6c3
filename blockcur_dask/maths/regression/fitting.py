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
    pinv_core,
    ridge_penalty,
    weighted_intersection,
)
from blockcur_dask.maths.regression.ridge import MOST, fitted_share, narrowed
from blockcur_dask.maths.regression.row_constraints import constraints_among, unconstrained
from blockcur_dask.maths.sampling import stream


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
    new_row_error: float
    """The relative error to expect in completing a row that is not in A."""


class Fitted(NamedTuple):
    U: np.ndarray
    """(c, r)."""
    probe: np.ndarray
    """See `Intersection.novelty_probe`."""
    errors: FitErrors
    reduced_W: np.ndarray
    """(p, at most p): the rows of W / unit, in an orthonormal basis."""


def fitted(
    observed: Values,
    examples: Examples,
    weights: tuple[np.ndarray, np.ndarray] | None,
    penalty: float | None = None,
) -> Fitted:
    """The core and what goes with it, from the sampled rows' entries in C (k, c).

    With the row and column `weights` U is Algorithm 1's; without, the ridge core.
    """
    F = examples.F
    unit = examples.unit
    unsampled_per_row = examples.unsampled_per_row
    p = len(unsampled_per_row)
    rng = stream(examples.seed, "sketch")
    W = observed[:p]
    held_out = observed[p:]
    rounding = precision(observed.dtype)
    intersection = Intersection.of(W, unit)
    targets = narrowed(F[:p, :p], rng)
    path = intersection.ridge_path(targets, unsampled_per_row)
    if weights is None:
        penalty = ridge_penalty(intersection, path, held_out, F) if penalty is None else penalty
        U = intersection.core(penalty)
    else:
        penalty = 0.0
        U = pinv_core(W, *weights, unit)
    probe = intersection.novelty_probe(penalty, rng)
    coefficients = product(observed, U)
    errors = energy(F - coefficients @ F[:p])
    optimism = np.zeros(p)
    if held_out.shape[0] < FEWEST_HELD_OUT:
        if weights is not None:
            unweighted_rows = weighted_intersection(W, np.ones(p), weights[1], unit)
            path = unweighted_rows.ridge_path(targets, unsampled_per_row)
        left_out = path.left_out_errors(max(penalty, path.penalty_at(-30)))
        optimism = np.maximum(left_out - errors[:p], 0)
    order = np.arange(p) if examples.kept is None else examples.kept
    if examples.keep is not None:
        explained = adjoint(narrowed(adjoint(coefficients[:p] @ F[:p, :p]), rng))
        order = best_rows(F[:p, :p], explained, examples.keep, rounding)
    if len(kept := np.sort(order)) < p:
        if weights is None:
            U = U @ in_terms_of(F[:p, :p], kept, rounding)
        else:
            U = pinv_core(W[kept], weights[0][kept], weights[1], unit)
        errors = energy(F - product(observed, U) @ F[kept])
    new = new_row_error(F, errors, optimism)
    if examples.are_most_rows:
        refitted = fit_for_new_rows(observed, examples, kept)[1]
        new = refitted if weights is None else max(new, refitted)
    reduced_W = intersection.spectrum.coordinates
    return Fitted(U, probe, FitErrors(errors, optimism, penalty, order, new), reduced_W)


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
    penalty = ridge_penalty(ridge.intersection, path, ridge.padded(held_out), F)
    U = ridge.core(penalty)
    if len(kept) < p:
        U = U @ in_terms_of(F[:p, :p], kept, rounding)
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
