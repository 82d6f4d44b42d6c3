"""The SVD of C U R and its rank-k truncation, from the factors alone."""

from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, constant, task
from blockcur_dask.linalg.triangles import triangle_node
from blockcur_dask.maths.arrays import EPS, adjoint, inexact
from blockcur_dask.maths.core import pinv_core, row_errors
from blockcur_dask.maths.estimate import Estimate, estimate_error
from blockcur_dask.maths.fitting import fitted
from blockcur_dask.maths.spectrum import numerical_rank
from blockcur_dask.matrix.axes import owners
from blockcur_dask.result.factors import Decomposition, Factors
from blockcur_dask.result.products import adjoint_bands, times


@dataclass(frozen=True)
class _Leading:
    """C U R = (C U `to_left`) diag(`values` unit) (`to_right` R / unit), largest first."""

    to_left: np.ndarray
    values: np.ndarray
    to_right: np.ndarray


def _leading(result: Decomposition, factors: Factors, engine: Engine) -> _Leading:
    """From the triangles of C U and of R. Past the numerical rank, all three are zero."""
    r = factors.R.shape[0]
    node = triangle_node(adjoint_bands(times(factors.C, factors.U, r)), 1.0)
    Tl, Tr = adjoint(engine.run("SVD of the result", [node])[0]), result.evidence.F[:r, :r]
    left, values, right = np.linalg.svd(Tl @ Tr, full_matrices=False)
    values[numerical_rank(values, max(result.shape), EPS) :] = 0
    inverse = np.divide(1, values, out=np.zeros_like(values), where=values > 0)
    return _Leading(Tr @ adjoint(right) * inverse, values, inverse[:, None] * adjoint(left) @ Tl)


def svd(result: Decomposition, k: int, engine: Engine) -> tuple[da.Array, da.Array, da.Array]:
    factors, unit = result.oriented(result.factors), result.evidence.unit
    leading, dtype = _leading(result, factors, engine), inexact(factors.C.dtype)
    to_left = task("multiply", np.matmul, factors.U, leading.to_left[:, :k])
    u = times(factors.C, to_left, k).to_dask("u").astype(dtype)
    v = times(factors.R.T, constant(leading.to_right[:k].T / unit), k).to_dask("v").astype(dtype)
    s = da.from_array((leading.values[:k] * unit).astype(np.finfo(dtype).dtype), name=False)
    return (u, s, v.T) if result.axis == 1 else (v, s, u.T)


def truncated(result: Decomposition, k: int, engine: Engine) -> Decomposition:
    """The paper's U_k for Algorithm 1's core; for the others, the best rank-k part of C U R."""
    factors, evidence, settings = (
        result.oriented(result.factors),
        result.evidence,
        result.report.settings,
    )
    k = min(k, settings.get("truncated") or k)
    if settings["core"] == "pinv":
        W = factors.C.select(evidence.sampled[: evidence.n_rows])
        weights = (result.row_weights, result.column_weights)
        U = task("core", pinv_core, W, *weights, evidence.unit, k)
    else:
        leading = _leading(result, factors, engine)
        keep = (leading.to_left[:, :k] * leading.values[:k]) @ leading.to_right[:k]
        U = task("core", np.matmul, factors.U, keep)
    errors = task("judge", row_errors, factors.C.select(evidence.sampled), U, evidence.F)
    estimate = estimate_error(evidence, engine.run("truncating", [errors], keep=[U])[0])
    if settings["core"] != "pinv":
        estimate = _with_dropped(result.estimate, leading.values**2, k, estimate)
    report = replace(result.report, settings={**settings, "truncated": k})
    oriented = result.oriented(replace(factors, U=U))
    return replace(result, factors=oriented, estimate=estimate, report=report, client=engine.client)


def _with_dropped(before: Estimate, squares: np.ndarray, k: int, sampled: Estimate) -> Estimate:
    """What truncation drops is known for every row, and is nearly orthogonal to the old error."""
    if before.high >= 1 or squares.sum() == 0:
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


def error_by_blocks(result: Decomposition, engine: Engine) -> tuple[np.ndarray, list[Estimate]]:
    """Numbers of blocks, and the estimate had the run stopped at each, with the same rows."""
    factors, evidence, g = result.oriented(result.factors), result.evidence, len(result.block_order)
    columns = result.columns if result.axis == 1 else result.rows
    if result.region_order is not None:
        columns = np.argsort(result.region_order)[columns]
    block_of, r = owners(result.block_edges, columns), evidence.n_rows
    counts = np.unique(np.linspace(1, g, min(g, 12)).astype(int))
    stands_for = np.full(r, (len(evidence.profile) - r) / r)

    def fit_errors(count: int) -> Node:
        at = np.flatnonzero(np.isin(block_of, result.block_order[:count]))
        paper = result.report.settings["core"] == "pinv"
        weights = (result.row_weights, result.column_weights[at]) if paper else None
        arguments = (evidence.F, evidence.unit, stands_for, weights, result.report.seed)
        return task("fit-core", _fit_errors, factors.C.select(evidence.sampled, at), *arguments)

    all_errors = (
        engine.run("refitting", [fit_errors(count) for count in counts[:-1]]) if g > 1 else []
    )
    estimates = [
        estimate_error(replace(evidence, optimism=v.optimism), v.errors) for v in all_errors
    ]
    return counts, [*estimates, result.estimate]


def _fit_errors(*arguments: object) -> object:
    return fitted(*arguments)[2]  # type: ignore[arg-type]
