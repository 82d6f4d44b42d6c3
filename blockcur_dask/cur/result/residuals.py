"""What the approximation leaves: of sampled rows, of the summary's sketch, or of all of A.

S (Z - C U R) = S Z - (S C) U R, and S C is just the sketch's entries in the chosen columns. So the
sketch gives the error over every entry of Z from what a run already holds.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np
import scipy.sparse

from blockcur_dask.cur.result.factors import Decomposition
from blockcur_dask.cur.result.products import masked_rows, times
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, inline, summed, task, total
from blockcur_dask.execution.memory import peak_bytes, reading_bytes, require_memory
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.maths.arrays import (
    Values,
    adjoint,
    dense,
    energy,
    largest,
    scaled,
    spans,
    unit_for,
    wide,
)
from blockcur_dask.maths.estimation.estimate import SketchEvidence
from blockcur_dask.maths.gaps import Gaps, survey
from blockcur_dask.maths.operator import Operator
from blockcur_dask.maths.preprocessing import Transform
from blockcur_dask.matrix.axes import compact, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.tiling import plan_tiles
from blockcur_dask.sizes import per_tile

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
