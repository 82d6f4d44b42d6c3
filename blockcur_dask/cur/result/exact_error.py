"""The exact relative error, in one pass over A."""

from typing import Any

import numpy as np
import scipy.sparse

from blockcur_dask.cur.result.factors import Decomposition
from blockcur_dask.cur.result.products import masked_rows, times
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.memory import peak_bytes, reading_bytes, require_memory
from blockcur_dask.execution.passes.sweep import Sweep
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
from blockcur_dask.maths.gaps import Gaps, survey
from blockcur_dask.maths.gram import gram
from blockcur_dask.maths.statistics.transform import Transform
from blockcur_dask.matrix.axes import compact
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.tiling import plan_tiles
from blockcur_dask.sizes import per_tile

SLAB_SIDE = 512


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
    rule: Any = "refuse" if result.means is None else "fill"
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
        # Expanding the square avoids a dense tile, but its terms are rounded at their own size.
        # They far outweigh their sum if the core is ill-conditioned, or a large mean comes off.
        norm = transform.squared_norm(tile, unit)
        along = transform.times(tile, adjoint(scaled(R, unit)), unit)
        K = gram(R, unit)
        error = norm + np.vdot(L, L @ K - 2 * along).real
        product_size = np.linalg.norm(np.abs(L) @ np.sqrt(K.diagonal().real))
        tile_size = np.sqrt(Transform(None, transform.gain).squared_norm(tile, unit))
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
    buffers = np.empty((2, SLAB_SIDE**2), dtype)
    for columns in spans(tile.shape[1], SLAB_SIDE):
        right = scaled(R[:, columns], unit, dtype)
        part = tile[:, columns]
        for rows in spans(tile.shape[0], SLAB_SIDE**2 // right.shape[1]):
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
