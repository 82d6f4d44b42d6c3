"""Scores of new rows, and rows from scores."""

from typing import Any

import dask.array as da
import numpy as np

from blockcur_dask.components.model import Model
from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import constant, reduced, task
from blockcur_dask.execution.memory import require_memory
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.linalg.stripes import one_task_bytes
from blockcur_dask.maths.arrays import Values, adjoint, inexact, wide
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.maths.statistics.deviations import added, deviations_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.matching import ABSENT
from blockcur_dask.matrix.tiling import plan_tiles
from blockcur_dask.sizes import per_tile, tile_side


def scores_of_rows(model: Model, A: Matrix, columns: np.ndarray, engine: Engine) -> np.ndarray:
    """(rows of A, k), in one pass. A's column j is the model's `columns[j]`, or is ABSENT."""
    loadings = model.loadings
    m = A.shape[0]
    k = len(model.singular_values)
    require_memory(3 * 8 * m * k, Engine().resources, "The scores", "Transform fewer rows at once.")
    used = (columns != ABSENT) & ~np.isnan(loadings.mean[columns])
    mean = np.where(used, loadings.mean[columns], 0)
    P = np.nan_to_num(adjoint(loadings.components)[columns]) * loadings.gain[columns, None]
    P[~used] = 0
    sweep = Sweep(A, engine, Gaps("zero"))
    grid = plan_tiles(A)
    dtype = wide(np.result_type(A.dtype, P.dtype))
    panels = [panel for panel in grid.panels if used[panel].any()]
    shared = [constant((P[panel], mean[panel], used[panel])) for panel in panels]
    bands = []
    for band in grid.bands:
        pairs = zip(panels, shared, strict=True)
        parts = [sweep.map("project", band, panel, _part, each, dtype) for panel, each in pairs]
        bands.append(task("scores", added, [reduced("sum", added, parts)]))
    found = sweep.run("transforming", bands)
    scores = np.concatenate([band_scores for band_scores, _ in found])
    gaps = np.concatenate([band_gaps for _, band_gaps in found])
    sweep.warn_of_absent_chunks()
    masked = gaps == used.sum()
    if model.report.settings["missing"] != "mean" and (stray := (gaps > 0) & ~masked).any():
        raise InputError(
            f"Row {np.argmax(stray)} of {A.name} holds NaN in a column that the components use. "
            "Fill such gaps, or find the components with missing='mean'."
        )
    if not model.report.settings["center"]:
        scores += mean @ P
    scores[masked] = np.nan
    return scores.astype(np.result_type(inexact(A.dtype), loadings.components.dtype))


def _part(tile: Values, shared: tuple[np.ndarray, ...], dtype: np.dtype) -> tuple[Any, ...]:
    """A tile's share of the scores, and each row's count of gaps in the columns that are used."""
    P, mean, used = shared
    found = deviations_of(tile, dtype)
    gaps = np.full(tile.shape[0], (used & (found.moments.count == 0)).sum(), float)
    if found.gaps is not None:
        gaps += found.gaps @ used.astype(float)
    return found.times(P, mean), np.where(found.live, gaps, used.sum())


def rows_of_scores(model: Model, scores: Any, line: int) -> Any:
    """(rows, n) in the matrix's units; lazy if large, in chunks of whole runs of `line` columns."""
    loadings = model.loadings
    count = scores.shape[1]
    dtype = np.result_type(inexact(scores.dtype), loadings.components.dtype)
    # A column of weight 0 took no part, so all that is known of it is its mean.
    patterns = loadings.components[:count] / np.where(loadings.gain > 0, loadings.gain, np.inf)
    offset = model.offset
    n = model.shape[1]
    if not isinstance(scores, da.Array) and len(scores) * n * dtype.itemsize <= one_task_bytes():
        return _rows(scores, patterns, offset, dtype)
    width = min(n, line * per_tile(min(len(scores), tile_side()) * line))
    scores = da.asarray(scores).rechunk((per_tile(width), -1))
    lazy = [da.from_array(X, (*X.shape[:-1], width), name=False) for X in (patterns, offset)]
    arguments = scores, "ik", lazy[0], "kj", lazy[1], "j", dtype, None
    return da.blockwise(_rows, "ij", *arguments, concatenate=True, meta=np.empty((0, 0), dtype))


def _rows(scores: np.ndarray, patterns: np.ndarray, offset: np.ndarray, dtype: np.dtype) -> Any:
    return (scores @ patterns + offset).astype(dtype, copy=False)
