"""Scores of new rows, and rows from scores."""

import math
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from blockcur_dask.components.labelling import labels_or_numbers
from blockcur_dask.components.model import MANY_GAPS, Model
from blockcur_dask.errors import InputError, warn
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import constant, reduced, task
from blockcur_dask.execution.memory import peak_bytes, require_memory
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.linalg.stripes import one_task_bytes
from blockcur_dask.maths.arrays import Values, adjoint, inexact, spans, wide
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.maths.statistics.deviations import Deviations, added, deviations_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.matching import ABSENT
from blockcur_dask.matrix.tiling import plan_tiles
from blockcur_dask.readers.blocking import SampleDims
from blockcur_dask.readers.new_data import NewData, open_new
from blockcur_dask.readers.source_array import SourceArray
from blockcur_dask.sizes import per_tile, tile_side

_MANY_GAPS_IN_A_ROW = 0.25
_UNDETERMINED = 1e-10
"""A row's observed entries do not fix a score if they hold less than this of its component."""


class _Panel(NamedTuple):
    """What the model knows of w columns of new data. All is 0 in those that it does not use."""

    vectors: np.ndarray
    """(w, k): the components' conjugates."""
    gain: np.ndarray
    mean: np.ndarray
    used: np.ndarray


def projected(
    model: Model, found: SourceArray, sample_dims: SampleDims, missing: str | None, engine: Engine
) -> tuple[np.ndarray, NewData]:
    """The scores (rows, k) of a source whose columns are matched by label, and that source."""
    ours = labels_or_numbers(model)
    new = open_new(found, ours, 1, sample_dims)
    used = np.flatnonzero(~np.isnan(model.loadings.mean))
    match = ours.match(1, new.labels.side(1), "X", used)
    matrix = new.matrix.flipped(1, match.flipped)
    width = matrix.shape[1]
    columns = match.inverse(width)[matrix.user_columns(np.arange(width))]
    missing = missing or model.report.settings["missing"]
    return _scores_of_rows(model, matrix, columns, missing, engine), new


def _scores_of_rows(
    model: Model, A: Matrix, columns: np.ndarray, missing: str, engine: Engine
) -> np.ndarray:
    """(rows of A, k), in one pass. A's column j is the model's `columns[j]`, or is ABSENT."""
    loadings = model.loadings
    m = A.shape[0]
    k = len(model.singular_values)
    require_memory(3 * 8 * m * k, Engine().resources, "The scores", "Transform fewer rows at once.")
    used = (columns != ABSENT) & ~np.isnan(loadings.mean[columns])
    vectors = np.where(used[:, None], adjoint(loadings.components)[columns], 0)
    whole = _Panel(vectors, loadings.gain[columns], np.where(used, loadings.mean[columns], 0), used)
    dtype = wide(np.result_type(A.dtype, vectors.dtype))
    center = model.report.settings["center"]
    fits = missing == "fit"
    grid = plan_tiles(A, longest=per_tile(k * k) if fits else math.inf)
    if fits:  # Each row of a band has k x k normal equations.
        needed = peak_bytes(engine.resources, 6 * grid.longest(0) * k * k * dtype.itemsize)
        cure = "Use chunks of fewer rows, or fewer components."
        require_memory(needed, engine.resources, "Fitting the scores", cure)
    sweep = Sweep(A, engine, Gaps("zero"))
    panels = [panel for panel in grid.panels if used[panel].any()]
    shared = [constant(_Panel(*(each[panel] for each in whole))) for panel in panels]
    bands = []
    for band in grid.bands:
        parts = [
            sweep.map("project", band, panel, _part, known, dtype, center, fits)
            for panel, known in zip(panels, shared, strict=True)
        ]
        bands.append(task("scores", _band_scores, reduced("sum", added, parts)))
    found = sweep.run("transforming", bands)
    scores = np.concatenate([band_scores for band_scores, _ in found])
    shares = np.concatenate([band_gaps for _, band_gaps in found]) / used.sum()
    masked = shares == 1
    if fits:
        _warn_of_undetermined(np.isnan(scores[:, 0]) & ~masked, A, k)
    else:
        _check_gaps(model, A, shares, missing)
    scores[masked] = np.nan
    return scores.astype(np.result_type(inexact(A.dtype), loadings.components.dtype))


def _check_gaps(model: Model, A: Matrix, shares: np.ndarray, missing: str) -> None:
    """Refuse gaps, or warn if many were filled. `shares` (rows,) are each row's share of them."""
    gappy = (shares > 0) & (shares < 1)
    if not gappy.any():
        return
    where = f"Row {np.argmax(gappy)} of {A.name} holds NaN in a column that the components use."
    if missing == "raise":
        raise InputError(
            f"{where} Pass missing='fit' (--missing fit) to fit the observed entries, or "
            "missing='mean' to fill the gaps."
        )
    if model.report.settings.get("lacks_means"):
        raise InputError(
            f"{where} These components were saved without the means that would fill it. Pass "
            "missing='fit' (--missing fit)."
        )
    overall = shares[shares < 1].mean()
    worst = shares[gappy].max()
    if overall > MANY_GAPS or worst > _MANY_GAPS_IN_A_ROW:
        warn(
            f"Gaps were filled with means: {overall:.1%} of the entries of {A.name}, and up to "
            f"{worst:.0%} of a row. That shrinks a row's scores by about its share of gaps. Pass "
            "missing='fit' (--missing fit) to fit the observed entries instead."
        )


def _warn_of_undetermined(rows: np.ndarray, A: Matrix, k: int) -> None:
    if rows.any():
        warn(
            f"The observed entries do not determine {k} scores in {rows.sum():,} of the rows of "
            f"{A.name}, first in row {np.argmax(rows)}. Those are NaN. Use fewer components."
        )


def _part(
    tile: Values, panel: _Panel, dtype: np.dtype, center: bool, fits: bool
) -> tuple[np.ndarray, ...]:
    """A tile's share of the projections (h, k), and each row's count of gaps in used columns.

    Gaps count as the mean. If it `fits` they count for nothing, and the rows' normal matrices come
    third.
    """
    found = deviations_of(tile, dtype)
    P = panel.vectors * panel.gain[:, None]
    gaps = panel.used.sum() - _over_observed(found, panel.used[:, None] * 1.0)[:, 0]
    if not fits:
        return found.times(P, panel.mean) + (0 if center else panel.mean @ P), gaps
    about = panel.mean if center else np.zeros_like(panel.mean)
    return found.times(P, about), gaps, _normal_matrices(found, panel.vectors.astype(dtype))


def _over_observed(tile: Deviations, terms: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
    """(h, c): for each row, the sum of `terms` (columns, c) over those in which it has a value."""
    sums = np.outer(tile.live, (tile.moments.count[columns] > 0) @ terms)
    return sums if tile.gaps is None else sums - tile.gaps[:, columns] @ terms


def _normal_matrices(tile: Deviations, vectors: np.ndarray) -> np.ndarray:
    """(h, k, k): for each row, the Gram matrix of `vectors` (w, k) where it has values."""
    w, k = vectors.shape
    if tile.gaps is None:
        present = vectors[tile.moments.count > 0]
        return tile.live[:, None, None] * (present.T @ present.conj())
    normal = np.zeros((len(tile.live), k * k), vectors.dtype)
    for span in spans(w, per_tile(k * k)):
        terms = vectors[span, :, None] * vectors[span, None, :].conj()
        normal += _over_observed(tile, terms.reshape(-1, k * k), span)
    return normal.reshape(-1, k, k)


def _band_scores(sums: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The scores and the gap counts of a band, from the sum of its tiles' parts."""
    projections, gaps, *normal = sums
    if not normal:
        return projections, gaps
    scores = projections.copy()
    gappy = np.flatnonzero(gaps)
    G = normal[0][gappy]
    determined = np.linalg.eigvalsh(G)[:, 0] > _UNDETERMINED
    scores[gappy[~determined]] = np.nan
    rows = gappy[determined]
    scores[rows] = np.linalg.solve(G[determined], projections[rows, :, None])[..., 0]
    return scores, gaps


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
