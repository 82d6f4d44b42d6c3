"""Other cores for the same C and R: the SVD of C U R, its truncation, and fits to fewer blocks.

All work on the transformed factors in the run's orientation, and none reads A.
"""

from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from blockcur_dask.cur.result.factors import Decomposition, Factors
from blockcur_dask.cur.result.new_rows import fit_for_new_rows
from blockcur_dask.cur.result.products import adjoint_bands, times
from blockcur_dask.cur.result.residuals import residuals, sketch_errors, walkable
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, constant, keyed, task
from blockcur_dask.linalg.passes import triangle_node
from blockcur_dask.maths.arrays import EPS, Values, adjoint, inexact, product
from blockcur_dask.maths.estimation.estimate import Estimate, estimate_error, estimate_of_truncation
from blockcur_dask.maths.estimation.extrapolation import Evidence
from blockcur_dask.maths.regression.core import Intersection, pinv_core, row_errors
from blockcur_dask.maths.regression.fitting import (
    Examples,
    FitErrors,
    fitted,
)
from blockcur_dask.maths.regression.prediction import error_curves
from blockcur_dask.maths.spectrum import numerical_rank

MOST_POINTS = 12
"""Of an error curve. Each takes a refit."""


@dataclass(frozen=True)
class _Leading:
    """C U R = (C U `to_left`) diag(`values` unit) (`to_right` R / unit), largest first."""

    to_left: np.ndarray
    values: np.ndarray
    to_right: np.ndarray


def _leading(result: Decomposition, factors: Factors, engine: Engine) -> _Leading:
    """The SVD of C U R, from the triangles of C U and of R. Past its rank, all parts are 0.

    C U = Q Tl and R = Tr P^H, with Q and P orthonormal, so C U R has the singular values of Tl Tr.
    If that is G diag(s) J^H, the left vectors Q G are C U Tr J / s, and the right ones J^H P^H are
    G^H Tl R / s. Neither Q nor P is formed, and neither triangle is inverted.
    """
    r = factors.R.shape[0]
    node = triangle_node(adjoint_bands(times(factors.C, factors.U, r)), 1.0)
    Tl = adjoint(engine.run("SVD of the result", [node])[0])
    Tr = result.evidence.F[:r, :r]
    left, values, right = np.linalg.svd(Tl @ Tr, full_matrices=False)
    values[numerical_rank(values, max(result.shape), EPS) :] = 0
    inverse = np.divide(1, values, out=np.zeros_like(values), where=values > 0)
    return _Leading(Tr @ adjoint(right) * inverse, values, inverse[:, None] * adjoint(left) @ Tl)


def svd(result: Decomposition, k: int, engine: Engine) -> tuple[da.Array, da.Array, da.Array]:
    """The leading k triplets of the approximation: u (m, k), s (k,) and vt (k, n)."""
    factors = result.of_run()
    unit = result.evidence.unit
    leading = _leading(result, factors, engine)
    dtype = inexact(result.factors.C.dtype)
    to_left = task("multiply", np.matmul, factors.U, leading.to_left[:, :k])
    u = times(factors.C, to_left, k).to_dask("u").astype(dtype)
    v = times(factors.R.T, constant(leading.to_right[:k].T / unit), k).to_dask("v").astype(dtype)
    s = da.from_array((leading.values[:k] * unit).astype(np.finfo(dtype).dtype), name=False)
    u, v = result.orientation.pair(u, v)
    return u, s, v.T


def truncated(result: Decomposition, k: int, engine: Engine) -> Decomposition:
    """The paper's U_k for Algorithm 1's core; for the others, the best rank-k part of C U R."""
    factors = result.of_run()
    evidence = result.evidence
    settings = result.report.settings
    k = min(k, settings.get("truncated") or k)
    leading = None
    observed = keyed("cut", factors.C.select(evidence.sampled))
    if settings["core"] == "pinv":
        W = factors.C.select(evidence.sampled[: evidence.n_rows])
        U = task("core", pinv_core, W, result.row_weights, result.column_weights, evidence.unit, k)
    else:
        leading = _leading(result, factors, engine)
        keep = (leading.to_left[:, :k] * leading.values[:k]) @ leading.to_right[:k]
        U = task("core", np.matmul, factors.U, keep)
    dropped = task("residuals", _dropped, observed, factors.U, U)
    sums = residuals(None, dropped, walkable(factors.R, evidence.unit, len(evidence.sampled)))
    wanted = [task("row-errors", row_errors, observed, U, evidence.F), sums]
    errors, found = engine.run("truncating", wanted, keep=[U])
    estimate = _estimate(result, evidence, errors, U, engine)
    if leading is not None:
        estimate = estimate_of_truncation(result.estimate, leading.values**2, k, estimate)
    report = replace(
        result.report, settings={**settings, "truncated": k}, estimate_from=estimate.basis
    )
    return replace(
        result.with_core(U),
        estimate=estimate,
        block_errors=_with_dropped_blocks(result, found[1], estimate.value),
        report=report,
        client=engine.client,
    )


def _dropped(observed: Values, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """(k, r): how the sampled rows' coefficients on R change with the core."""
    return product(observed, before - after)


def _estimate(
    result: Decomposition, evidence: Evidence, errors: np.ndarray, U: Node, engine: Engine
) -> Estimate:
    """The estimate for another core of the run, which leaves these errors in the sampled rows."""
    sketch = result.sketch
    if sketch is not None and not evidence.covers_every_row:
        Z = result.orientation.turned(replace(result.of_run(), U=U))
        sketch = replace(sketch, errors=sketch_errors(sketch, Z.U, Z.R, evidence.unit, engine))
    return estimate_error(evidence, errors, sketch)


def _with_dropped_blocks(
    result: Decomposition, dropped: np.ndarray, error: float
) -> np.ndarray | None:
    """The block errors, with the rise in the error shared out as what was `dropped` is."""
    if result.block_errors is None:
        return None
    shares = np.bincount(result.orientation.block_of(result.block_edges), dropped)
    rise = max(0.0, error**2 - result.estimate.value**2)
    squares = result.block_errors**2 + rise * shares / (shares.sum() or 1.0)
    return error * np.sqrt(squares / (squares.sum() or 1.0))


def error_by_blocks(result: Decomposition, engine: Engine) -> tuple[np.ndarray, list[Estimate]]:
    """Numbers of blocks, and the estimate had the run stopped at each, with the same rows.

    Where R holds every row, it is the error of completing new rows instead, with no interval.
    """
    order = result.block_order
    counts = np.unique(np.linspace(len(order), 1, min(len(order), MOST_POINTS)).round().astype(int))
    chosen = result.orientation.pair(result.rows, result.columns)[1]
    block_of = result.orientation.block_of(result.block_edges)[chosen]
    if result.holds_every_row:
        fit, _ = fit_for_new_rows(result, engine)
        blocks = [np.flatnonzero(block_of == block) for block in order]
        curve = error_curves(fit, result.completion_error or fit.error, blocks, False)[0]
        return counts, [Estimate(error, error, error) for error in curve[counts - 1].tolist()]
    evidence = result.evidence
    p = len(evidence.optimism)
    per_row = np.full(p, (evidence.live_rows - p) / p)
    kept = np.arange(evidence.n_rows)
    examples = Examples(evidence.F, evidence.unit, per_row, result.report.seed, kept=kept)
    row_weights = np.r_[result.row_weights, np.ones(p - evidence.n_rows)]
    observed = keyed("cut", result.of_run().C.select(evidence.sampled))
    estimates = []
    engine.run("refitting", keep=[observed])
    for count in counts[:-1]:
        at = np.flatnonzero(np.isin(block_of, order[:count]))
        paper = result.report.settings["core"] == "pinv"
        weights = (row_weights, result.column_weights[at]) if paper else None
        refit = task("fit-core", _refit, observed, at, examples, weights)
        U, errors = engine.run("refitting", [refit])[0]
        refitted = replace(evidence, optimism=errors.optimism)
        estimates.append(_estimate(result, refitted, errors.errors, constant(U), engine))
    return counts, [*estimates, result.estimate]


def _refit(
    observed: Values,
    at: np.ndarray,
    examples: Examples,
    weights: tuple[np.ndarray, np.ndarray] | None,
) -> tuple[np.ndarray, FitErrors]:
    """The fit to C's columns `at`, with zeros in U for the others."""
    p = len(examples.unsampled_per_row)
    chosen = observed[:, at]
    part, errors = fitted(Intersection.of(chosen[:p], examples.unit), chosen[p:], examples, weights)
    U = np.zeros((observed.shape[1], part.shape[1]), part.dtype)
    U[at] = part
    return U, errors
