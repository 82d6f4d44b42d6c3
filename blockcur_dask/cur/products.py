"""What follows from C, U and R: lazy products, and other cores for the same C and R."""

from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse

from blockcur_dask.cur.assessment import residuals, sketch_errors, walkable
from blockcur_dask.cur.new_rows import fit_for_new_rows
from blockcur_dask.cur.result import Decomposition, Factors
from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import (
    Node,
    Tiled,
    blockwise,
    constant,
    inline,
    keyed,
    task,
    values,
)
from blockcur_dask.linalg.passes import triangle_node
from blockcur_dask.maths.arrays import (
    EPS,
    Values,
    adjoint,
    column_slabs,
    dense,
    inexact,
    join,
    product,
    wide,
)
from blockcur_dask.maths.core import (
    Examples,
    FitErrors,
    Intersection,
    fitted,
    pinv_core,
    row_errors,
)
from blockcur_dask.maths.estimation import (
    Estimate,
    Evidence,
    estimate_error,
    estimate_of_truncation,
)
from blockcur_dask.maths.prediction import error_curves
from blockcur_dask.maths.spectrum import numerical_rank
from blockcur_dask.matrix.axes import regular_edges, spans_of
from blockcur_dask.matrix.blocked_matrix import limited
from blockcur_dask.sizes import per_tile

# Lazy products with C, U and R that never form the whole matrix.


def masked_rows(X: Values) -> np.ndarray:
    """A masked row of C is NaN throughout, so its first entry tells."""
    if scipy.sparse.issparse(X) or X.dtype.kind not in "fc":
        return np.zeros(X.shape[0], bool)
    return np.isnan(X[:, 0])


def _times(band: Values, Y: np.ndarray) -> np.ndarray:
    result = product(band, Y)
    result[masked_rows(band)] = np.nan
    return result


def _band_height(X: Tiled, width: int) -> int:
    stored = X.shape[1] * (0.02 if X.sparse else 1)
    return per_tile(max(stored, width))


def times(X: Tiled, Y: Node, width: int, row_edges: np.ndarray | None = None) -> Tiled:
    """X @ Y in bands, for Y of this `width`; masked rows stay NaN."""
    height = _band_height(X, width)
    row_edges = limited(X.row_edges, height) if row_edges is None else row_edges

    def make(band: slice, _: slice) -> Node:
        cuts = regular_edges(band.stop - band.start, height) + band.start
        parts = [task("multiply", _times, X.select(rows), Y) for rows in spans_of(cuts)]
        return parts[0] if len(parts) == 1 else task("join", join, parts, 0)

    return Tiled.of(make, row_edges, np.array([0, width]), wide(X.dtype))


def _tile(left: np.ndarray, right: Values, out: np.dtype) -> np.ndarray:
    result = np.empty((left.shape[0], right.shape[1]), out)
    for span, slab in column_slabs(right):
        result[:, span] = left @ dense(slab).astype(wide(slab.dtype), copy=False)
    return result


def outer(left: da.Array, R: Tiled, dtype: np.dtype, multiple: int = 1) -> da.Array:
    """left @ R for a dense `left` with whole rows in each chunk; NaN spreads to its row or column.

    Chunk widths are a `multiple` of that many columns, so that a field reshapes without copying.
    """
    r, n = R.shape
    tallest = max(left.chunks[0])
    width = min(per_tile(r), max(2048, per_tile(tallest)))
    if multiple > 1:
        edges = regular_edges(n, multiple * max(1, width // multiple))
    else:
        edges = limited(R.column_edges, width)
    height = per_tile(int(np.diff(edges).max()))
    if tallest > height:
        rows = limited(np.cumsum((0, *left.chunks[0])), height)
        left = left.rechunk({0: tuple(np.diff(rows).tolist())})
    right = R.regrid(R.row_edges[[0, -1]], edges).to_dask("rows")
    return blockwise("reconstruct", _tile, "ij", [(left, "ik"), (right, "kj")], dtype, out=dtype)


def reconstruction(
    factors: Factors,
    dtype: np.dtype,
    rows: np.ndarray | None = None,
    columns: np.ndarray | None = None,
    multiple: int = 1,
) -> da.Array:
    """C U R, or some of its rows and columns, multiplied in double precision."""
    C = factors.C
    R = factors.R
    shape = (
        C.shape[0] if rows is None else len(rows),
        R.shape[1] if columns is None else len(columns),
    )
    if 0 in shape:
        return da.zeros(shape, dtype=dtype, chunks=-1)
    if rows is not None:
        edges = regular_edges(len(rows), _band_height(C, R.shape[0]))
        C = C.regrid(edges, C.column_edges[[0, -1]], rows=rows)
    if columns is not None:
        edges = regular_edges(len(columns), per_tile(R.shape[0]))
        R = R.regrid(R.row_edges[[0, -1]], edges, columns=columns)
    return outer(times(C, factors.U, R.shape[0]).to_dask("coefficients"), R, dtype, multiple)


def _partial_product(panel: Values, X: Values) -> np.ndarray:
    """Masked columns add nothing, whatever X holds there."""
    X = dense(X)
    return product(panel, np.where(masked_rows(panel.T)[:, None], 0, X))[:, None, :]


def apply(factors: Factors, X: Any, dtype: np.dtype) -> da.Array:
    """C (U (R X)) for a 2-D X."""
    C = factors.C
    R = factors.R
    if X.shape[0] != R.shape[1]:
        raise InputError(
            f"The product needs an operand with {R.shape[1]} entries along the shared dimension, "
            f"but it has {X.shape[0]}."
        )
    r = R.shape[0]
    p = X.shape[1]
    step = max(1, min(p, per_tile(max(factors.core_shape)), 512))
    panels = R.panels(per_tile(max(r, step)))
    chunks = (tuple(np.diff(panels.column_edges).tolist()), step)
    if isinstance(X, da.Array):
        X = X.rechunk(chunks)
    else:
        X = scipy.sparse.csr_array(X) if scipy.sparse.issparse(X) else X
        X = da.from_array(X, chunks, name=False, asarray=False)
    exact = wide(np.result_type(R.dtype, X.dtype))
    operands = [(panels.to_dask("rows"), "ik"), (X, "kj")]
    parts = blockwise("multiply", _partial_product, "ikj", operands, exact, adjust_chunks={"k": 1})
    U = factors.core.to_dask("U")
    small = blockwise("multiply", np.matmul, "ij", [(U, "ik"), (parts.sum(axis=1), "kj")], exact)
    bands = C.bands(_band_height(C, step)).to_dask("columns")
    return blockwise("multiply", _times, "ij", [(bands, "ik"), (small, "kj")], exact).astype(dtype)


def adjoint_bands(X: Tiled) -> list[Node]:
    """The bands of a one-panel matrix, each as a panel of its conjugate transpose."""
    return [inline(adjoint, values(node)) for node in X.flat]


# Other cores for the same C and R: the SVD of C U R, its truncation, and fits to fewer blocks.
#
# All work on the transformed factors in the run's orientation, and none reads A.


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
    shares = np.bincount(result.block_of, dropped)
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
    block_of = result.block_of[chosen]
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
