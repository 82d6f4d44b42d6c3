"""What follows from C, U and R: lazy products, residuals against the matrix, and lower ranks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import dask.array as da
import numpy as np
import scipy.sparse

from blockcur_dask.cur.new_rows import fit_for_new_rows
from blockcur_dask.cur.result import Decomposition, Factors
from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Engine, peak_bytes, reading_bytes, require_memory
from blockcur_dask.execution.graph import (
    Node,
    Tiled,
    blockwise,
    constant,
    inline,
    keyed,
    summed,
    task,
    total,
    values,
)
from blockcur_dask.execution.sweep import Sweep
from blockcur_dask.linalg.passes import triangle_node
from blockcur_dask.maths.arrays import (
    EPS,
    Values,
    adjoint,
    column_slabs,
    dense,
    energy,
    inexact,
    join,
    largest,
    product,
    scaled,
    spans,
    unit_for,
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
    SketchEvidence,
    estimate_error,
    estimate_of_truncation,
)
from blockcur_dask.maths.gaps import Gaps, survey
from blockcur_dask.maths.operator import Operator
from blockcur_dask.maths.prediction import error_curves
from blockcur_dask.maths.preprocessing import Transform
from blockcur_dask.maths.spectrum import numerical_rank
from blockcur_dask.matrix.axes import compact, regular_edges, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix, limited, plan_tiles
from blockcur_dask.readers.blocking import SampleDims
from blockcur_dask.readers.new_data import conform, find_new
from blockcur_dask.readers.source_array import Variable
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


# What the approximation leaves: of sampled rows, of the summary's sketch, or of all of A.
#
# S (Z - C U R) = S Z - (S C) U R, and S C is just the sketch's entries in the chosen columns. So
# the sketch gives the error over every entry of Z from what a run already holds.


_SLAB_SIDE = 512
"""Two square buffers of this side take 4 MiB, and make a product large enough for BLAS's speed."""


def walkable(R: Tiled, unit: float, height: int) -> list[tuple[slice, Node]]:
    """R / unit as `Operator`s with their columns, each narrow enough beside `height` other rows."""
    panels = R.panels(min(per_tile(height), int(np.diff(R.column_edges).max())))
    spans = spans_of(panels.column_edges)
    return [
        (span, inline(Operator, node, unit)) for span, node in zip(spans, panels.flat, strict=True)
    ]


def residuals(
    rows: Callable[[slice], Node] | None,
    coefficients: Node,
    R: list[tuple[slice, Node]],
    with_overlap: bool = False,
) -> Node:
    """For E = Y - K R, the squared norms of its rows and of its columns, and E R^H if wanted.

    `rows` gives some columns of Y (h, n), or Y is zero; `coefficients` is K (h, r); and R is
    `walkable`.
    """
    parts = [
        task("residuals", _residuals, rows and rows(span), coefficients, panel, with_overlap)
        for span, panel in R
    ]
    return summed(parts, _joined)


def _joined(parts: list[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
    of_rows, of_columns, overlap = map(list, zip(*parts, strict=True))
    return total(of_rows), np.concatenate(of_columns), total(overlap)


def _residuals(
    Y: np.ndarray | None, K: np.ndarray, panel: Operator, with_overlap: bool
) -> tuple[np.ndarray, ...]:
    """It works in Y's precision: the sketch is no more precise than that to begin with."""
    of_rows = np.zeros(len(K))
    of_columns = np.zeros(panel.shape[1])
    overlap = np.zeros_like(K)
    dtype = wide(K.dtype) if Y is None else Y.dtype
    K = -K.astype(dtype)
    E = np.empty((len(K), 0), dtype)
    for span, R in panel.slabs(dtype):
        reusable = isinstance(R, np.ndarray) and R.shape[1] == E.shape[1]
        E = np.matmul(K, R, out=E) if reusable else K @ R
        if Y is not None:
            E += Y[:, span]
        of_rows += energy(E)
        of_columns[span] = energy(E, 0)
        if with_overlap:
            overlap += E @ adjoint(R)
    return of_rows, of_columns, overlap


def sketch_errors(
    sketch: SketchEvidence, U: Node, R: Tiled, unit: float, engine: Engine
) -> np.ndarray:
    """The squared errors of the sketch's rows under another core U, in the user's orientation."""
    # The residual E becomes E + D R, where D is the fall in the coefficients. Row by row,
    # |E + D R|^2 = |E|^2 + 2 Re <D, E R^H> + |D R|^2, and the sketch has kept E R^H as `overlap`.
    change = task("residuals", _change, sketch, U)
    found = residuals(None, change, walkable(R, unit, len(sketch.errors)))
    moved, (squares, _, _) = engine.run("estimating the error", [change, found])
    return np.maximum(sketch.errors + 2 * np.vecdot(moved, sketch.overlap).real + squares, 0)


def _change(sketch: SketchEvidence, U: np.ndarray) -> np.ndarray:
    return sketch.coefficients - sketch.observed @ U


def exact_error(result: Decomposition, matrix: Matrix, engine: Engine) -> float:
    """|Z - its approximation| / |Z|, for `matrix` in the user's orientation.

    Gaps are filled as the run filled them. A value where the result is masked counts in full.
    """
    factors = result.transformed(wide(result.factors.C.dtype))
    transform = result.transform
    order = matrix.user_columns(np.arange(matrix.shape[1]))
    r = factors.R.shape[0]
    grid = plan_tiles(matrix, longest=per_tile(r))
    sides = grid.longest(0) + grid.longest(1)
    needed = peak_bytes(engine.resources, reading_bytes(matrix) + 2 * 8 * r * sides)
    cure = "Rewrite the matrix in smaller chunks with bc.ingest, or use fewer threads."
    require_memory(needed, engine.resources, "The exact error", cure)
    sweep = Sweep(matrix, engine, gaps_of(result, engine).at(slice(None), order))
    left = times(factors.C, factors.U, r, grid.row_edges).flat
    panels = grid.panels
    right = [factors.R.select(None, compact(order[panel])) for panel in panels]
    nodes = [
        sweep.map("exact-error", band, panel, _tile_error, L, R, transform.at(None, order[panel]))
        for band, L in zip(grid.bands, left, strict=True)
        for panel, R in zip(panels, right, strict=True)
    ]
    errors, norms, units = np.array(sweep.run("exact error", nodes)).T
    weights = (units / (units.max() or 1.0)) ** 2
    error = errors @ weights
    norm = norms @ weights
    return float(np.sqrt(error / norm)) if norm > 0 else 0.0 if error == 0 else float("inf")


def gaps_of(result: Decomposition, engine: Engine) -> Gaps:
    """The run's masks and its treatment of gaps, in the user's orientation."""
    C = result.factors.C
    R = result.factors.R
    lines = [C.select(None, slice(0, 1)), R.select(slice(0, 1))]
    rows = columns = None
    if result.report.masked_rows or result.report.masked_columns:
        masks = engine.run("reading the masks", lines)
        rows, columns = (np.isnan(dense(line)).ravel() for line in masks)
    rule: Literal["refuse", "fill"] = "refuse" if result.means is None else "fill"
    return Gaps(rule, rows, columns, result.means, result.fill_axis, can_fill=True)


def _tile_error(
    tile: Values, L: np.ndarray, R: Values, transform: Transform
) -> tuple[float, float, float]:
    """The squared error of L R and the squared norm, in a unit of the tile's own; and that unit."""
    magnitude = survey(R).magnitude
    if not (transform and magnitude):  # After a transform, the tile's own entries are no guide.
        magnitude = max(magnitude, survey(Transform(None, transform.gain)(tile)).magnitude)
    if magnitude == 0 and transform.mean is not None:
        magnitude = largest(np.nan_to_num(transform.mean))
    if magnitude == 0:
        return 0.0, 0.0, 0.0
    unit = unit_for(magnitude)
    L = np.nan_to_num(L) if masked_rows(L).any() else L
    if scipy.sparse.issparse(tile) and not np.isnan(tile.data).any():
        # |Z - L R|^2 = |Z|^2 + Re <L, L R R^H - 2 Z R^H> needs no dense tile. But its terms are
        # rounded at their own size, and far outweigh their sum if the core is ill-conditioned, or a
        # large mean comes off. So it is used only where about seven of its sixteen digits remain.
        Z = Operator(tile, unit, transform=transform)
        norm = Z.squared_norm()
        along = Z.times(adjoint(scaled(R, unit)))
        K = Operator(R, unit).gram()
        error = norm + np.vdot(L, L @ K - 2 * along).real
        product_size = np.linalg.norm(np.abs(L) @ np.sqrt(K.diagonal().real))
        uncentred = Operator(tile, unit, transform=Transform(None, transform.gain))
        tile_size = np.sqrt(uncentred.squared_norm())
        if error > max(1e-6 * norm, 1e-9 * product_size * (product_size + tile_size)):
            return error, norm, unit
    return *_dense_sums(tile, L, R, transform, unit), unit


def _dense_sums(
    tile: Values, L: np.ndarray, R: Values, transform: Transform, unit: float
) -> tuple[float, float]:
    """The squared error and norm. Two buffers serve every slab: fresh memory is slow."""
    error = 0.0
    norm = 0.0
    dtype = np.result_type(L.dtype, wide(tile.dtype))
    buffers = np.empty((2, _SLAB_SIDE**2), dtype)
    for columns in spans(tile.shape[1], _SLAB_SIDE):
        right = scaled(R[:, columns], unit, dtype)
        part = tile[:, columns]
        for rows in spans(tile.shape[0], _SLAB_SIDE**2 // right.shape[1]):
            entries = transform.at(rows, columns)(dense(part[rows]), dtype)
            difference, exact = buffers[:, : entries.size]
            np.multiply(entries, 1 / unit, out=exact.reshape(entries.shape), dtype=dtype)
            np.matmul(L[rows], right, out=difference.reshape(entries.shape))
            difference -= exact
            if np.isnan(energy(exact)):
                absent = np.isnan(exact)
                difference[absent] = exact[absent] = 0
            error = error + float(energy(difference))
            norm = norm + float(energy(exact))
    return error, norm


# The matrix that a result came from, opened again and matched with the result by label.


@dataclass(frozen=True, eq=False)
class Original:
    """The result's entry (i, j) is the entry (rows[i], columns[j]) of `matrix`."""

    matrix: Matrix
    rows: np.ndarray
    columns: np.ndarray

    def reordered(self, result: Decomposition) -> Decomposition:
        """The result's factors and statistics in the matrix's order, in which it is best read."""
        rows_moved = (np.diff(self.rows) < 0).any()
        columns_moved = (np.diff(self.columns) < 0).any()
        if not (rows_moved or columns_moved):
            return result
        factors = result.factors
        orders = [np.argsort(at) for at in (self.rows, self.columns)]
        if rows_moved:
            C = factors.C.regrid(factors.C.row_edges, factors.C.column_edges, rows=orders[0])
            factors = replace(factors, C=C)
        if columns_moved:
            R = factors.R.regrid(factors.R.row_edges, factors.R.column_edges, columns=orders[1])
            factors = replace(factors, R=R)
        return replace(
            result,
            factors=factors,
            rows=self.rows[result.rows],
            columns=self.columns[result.columns],
            labels=self.matrix.labels,
            transform=result.transform.at(None, orders[1]),
            means=None if result.means is None else result.means[orders[result.fill_axis]],
        )


def open_original(
    result: Decomposition,
    A: Any,
    variable: Variable,
    sample_dims: SampleDims,
    storage_options: Mapping[str, Any] | None,
    read_options: Mapping[str, Any] | None,
) -> Original:
    labels = result.labels_or_bare
    settings = result.report.settings
    found = find_new(A, labels, variable, storage_options, read_options, settings)
    has_names = found.dims is not None or found.labels is not None
    if sample_dims is None and not has_names and found.data.shape == tuple(labels.sizes.values()):
        # It is flattened as the run's was.
        sample_dims = [list(labels.sizes).index(dim) for dim in labels.row_dims]
    reading: dict[str, Any] = {
        "settings": settings,
        "variable": variable,
        "sample_dims": sample_dims,
    }
    new = conform(found, labels, "A", **reading, ignore_numbering=True)
    if new.matrix.shape != result.shape:
        raise InputError(
            f"This approximates a matrix of shape {result.shape}, but {new.matrix.name} has shape "
            f"{new.matrix.shape}. Pass the matrix that was decomposed."
        )
    rows = labels.match(0, new.labels.side(0), "A", ignore_numbering=True)
    matrix = replace(new.converted().flipped(0, rows.flipped), may_hold_codes=False)
    return Original(matrix, rows.positions, new.match.positions)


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
