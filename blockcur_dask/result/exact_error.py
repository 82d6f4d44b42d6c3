"""The exact relative error, in one pass over A."""

from typing import Any

import numpy as np
import scipy.sparse

from blockcur_dask.errors import InputError, warn
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import constant, task, values_of
from blockcur_dask.execution.memory import peak_bytes, reading_bytes, require_memory
from blockcur_dask.execution.tiled import whole_matrix
from blockcur_dask.maths.arrays import (
    Values,
    adjoint,
    dense,
    energy,
    product,
    scaled,
    spans,
    squared_norm,
    unit_for,
    wide,
)
from blockcur_dask.maths.gaps import filled, first_hidden, first_misfit, survey
from blockcur_dask.maths.spectrum import gram
from blockcur_dask.matrix.axes import compact, expanded, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.passes.masks import gap_error, hidden_warning, infinite_error
from blockcur_dask.passes.scan import absence_warning
from blockcur_dask.result.factors import Decomposition
from blockcur_dask.result.products import masked_rows, times
from blockcur_dask.sizes import SIZES
from blockcur_dask.store.piece import ReadStats

SLAB_SIDE = 512


def exact_error(result: Decomposition, matrix: Matrix, engine: Engine) -> float:
    """|A - C U R| / |A| without masked entries, and with gaps filled as the run filled them."""
    if matrix.user_shape != result.shape:
        raise InputError(
            f"This approximates a matrix of shape {result.shape}, but {matrix.name} has shape "
            f"{matrix.user_shape}. Pass the matrix that was decomposed."
        )
    factors = result.oriented(result.factors)
    r = factors.R.shape[0]
    A = whole_matrix(matrix, longest=SIZES.tile_entries // r)
    sides = int(np.diff(A.row_edges).max() + np.diff(A.column_edges).max())
    needed = peak_bytes(engine.resources, reading_bytes(matrix) + 2 * 8 * r * sides)
    cure = "Rewrite the matrix in smaller chunks with bc.ingest, or use fewer threads."
    require_memory(needed, engine.resources, "The exact error", cure)
    left = times(factors.C, factors.U, r, A.row_edges).flat
    panels = [matrix.user_columns(expanded(panel)) for panel in spans_of(A.column_edges)]
    right = [factors.R.select(None, compact(panel)) for panel in panels]
    means = [None if result.means is None else constant(result.means[panel]) for panel in panels]
    nodes = [
        task("exact-error", _tile_error, tile, L, R, fill)
        for band, L in zip(A.nodes, left, strict=True)
        for tile, R, fill in zip(band, right, means, strict=True)
    ]
    found, reads = engine.run("exact error", nodes), ReadStats()
    hidden = None
    for (rows, columns, _), (*_, stats, fault) in zip(A.tiles(), found, strict=True):
        reads += stats
        if fault is not None:
            (i, j), infinite = fault
            at = rows.start + i, columns.start + j
            if infinite is not None:
                raise (infinite_error if infinite else gap_error)(matrix, *at)
            hidden = hidden or at
    if hidden is not None:
        warn(f"{hidden_warning(matrix, *hidden)} Such values count in full as error.")
    if reads.absent:
        warn(absence_warning(matrix, reads))
    errors, norms, units = np.array([each[:3] for each in found]).T
    weights = (units / (units.max() or 1.0)) ** 2
    error, norm = errors @ weights, norms @ weights
    return float(np.sqrt(error / norm)) if norm > 0 else 0.0 if error == 0 else float("inf")


def _tile_error(piece: Any, L: np.ndarray, R: Values, means: np.ndarray | None) -> tuple[Any, ...]:
    """The squared error and norm in a unit of the tile's own, the unit, the stats, any fault."""
    tile = values_of(piece)
    found = survey(tile)
    if found.infinite is not None:
        return 0.0, 0.0, 0.0, piece.stats, (found.infinite, True)
    hidden = first_hidden(tile, masked_rows(L), masked_rows(R.T))
    fault = None if hidden is None else (hidden, None)
    if found.gaps is not None and means is not None:
        kept = filled(tile, masked_rows(L), means)
        tile = kept if hidden is None else np.where(np.isnan(tile), kept, tile)
        found = survey(tile)
    elif found.gaps is not None:
        misfit = first_misfit(tile, masked_rows(L), masked_rows(R.T))
        if misfit is not None and misfit[1]:
            return 0.0, 0.0, 0.0, piece.stats, (misfit[0], False)
    magnitude = max(found.magnitude, survey(R).magnitude)
    if magnitude == 0:
        return 0.0, 0.0, 0.0, piece.stats, None
    unit, L = unit_for(magnitude), np.nan_to_num(L) if masked_rows(L).any() else L
    if scipy.sparse.issparse(tile) and found.gaps is None:
        # Expanding the square avoids a dense tile, but cannot resolve a tiny error.
        norm, along = squared_norm(tile, unit), product(tile, adjoint(scaled(R, unit)), unit)
        error = norm + np.vdot(L, L @ gram(R, unit) - 2 * along).real
        if error > 1e-6 * norm:
            return error, norm, unit, piece.stats, None
    return *_dense_sums(tile, L, R, unit, found.gaps is not None), unit, piece.stats, fault


def _dense_sums(tile: Values, L: np.ndarray, R: Values, unit: float, gaps: bool) -> list[float]:
    """The squared error and norm. Two buffers serve every slab: fresh memory is slow."""
    sums, dtype = [0.0, 0.0], np.result_type(L.dtype, wide(tile.dtype))
    buffers = np.empty((2, SLAB_SIDE**2), dtype)
    for columns in spans(tile.shape[1], SLAB_SIDE):
        right, part = scaled(R[:, columns], unit, dtype), tile[:, columns]
        for rows in spans(tile.shape[0], SLAB_SIDE**2 // right.shape[1]):
            entries = dense(part[rows])
            difference, exact = buffers[:, : entries.size]
            np.multiply(entries, 1 / unit, out=exact.reshape(entries.shape), dtype=dtype)
            np.matmul(L[rows], right, out=difference.reshape(entries.shape))
            difference -= exact
            if gaps:
                absent = np.isnan(exact)
                difference[absent] = exact[absent] = 0
            sums = [sums[0] + float(energy(difference)), sums[1] + float(energy(exact))]
    return sums
