"""The exact error of a decomposition, in one pass over the matrix that it came from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.sparse

from blockcur_dask.cur.products import masked_rows, times
from blockcur_dask.cur.result import Decomposition
from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Engine, peak_bytes, reading_bytes, require_memory
from blockcur_dask.execution.sweep import Sweep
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
from blockcur_dask.maths.operator import Operator
from blockcur_dask.maths.preprocessing import Transform
from blockcur_dask.matrix.axes import compact
from blockcur_dask.matrix.blocked_matrix import Matrix, plan_tiles
from blockcur_dask.readers.blocking import SampleDims
from blockcur_dask.readers.new_data import conform, find_new
from blockcur_dask.readers.source_array import Variable
from blockcur_dask.sizes import per_tile

_SLAB_SIDE = 512
"""Two square buffers of this side take 4 MiB, and make a product large enough for BLAS's speed."""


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
