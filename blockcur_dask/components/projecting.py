"""Scores of new rows, and rows from scores."""

from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.components.model import Model, component_dim, labels_or_numbers
from blockcur_dask.errors import InputError, warn
from blockcur_dask.execution.engine import Engine, peak_bytes, require_memory
from blockcur_dask.execution.graph import blockwise, constant, reduced, task
from blockcur_dask.execution.sweep import Sweep, columns_of
from blockcur_dask.linalg.passes import one_task_bytes
from blockcur_dask.maths.arrays import Values, adjoint, dense, inexact, spans, wide
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.maths.operator import Operator, measured
from blockcur_dask.maths.preprocessing import added
from blockcur_dask.matrix.blocked_matrix import Grid, Matrix, limited, plan_tiles
from blockcur_dask.matrix.labels import Labels
from blockcur_dask.matrix.matching import ABSENT, Side, as_numbers
from blockcur_dask.readers.new_data import NewData, conform, find_new, open_new
from blockcur_dask.sizes import per_tile, tile_side

_UNDETERMINED = 1e-10
"""A row's observed entries do not fix a score if they hold less than this of its component."""


class _Panel(NamedTuple):
    """What the model knows of w columns of new data. All is 0 in those that it does not use."""

    vectors: np.ndarray
    """(w, k): the components' conjugates."""
    gain: np.ndarray
    mean: np.ndarray
    used: np.ndarray


class _Scores(NamedTuple):
    """What a pass found of h rows."""

    values: np.ndarray
    """(h, k)."""
    gaps: np.ndarray
    """(h,): each row's count of gaps in the columns that the model uses."""


def projected(
    model: Model, source: Any, missing: str | None, engine: Engine, **reading: Any
) -> tuple[np.ndarray, NewData]:
    """The scores (rows, k) of a source, and that source. `reading` are keywords of `conform`."""
    used = np.flatnonzero(~np.isnan(model.loadings.mean))
    settings = model.report.settings
    new = conform(source, labels_or_numbers(model), "X", used, settings=settings, **reading)
    A = new.converted()
    m, n = A.shape
    k = len(model.singular_values)
    require_memory(3 * 8 * m * k, Engine().resources, "The scores", "Transform fewer rows at once.")
    columns = new.match.inverse(n)[A.user_columns(np.arange(n))]
    sweep = Sweep(A, engine, Gaps("zero"))
    if missing is None and settings["missing"] == "mean":
        missing = "fit"
    # A fit takes k times the memory of a projection, so unless gaps are expected it waits for one.
    scores, gaps = _scores_of_rows(model, sweep, columns, fits=missing == "fit")
    gappy = (gaps > 0) & (gaps < len(used))
    if gappy.any() and missing is None:
        fitted = _scores_of_rows(model, sweep, columns, fits=True, wanted=gappy)
        scores[gappy] = fitted.values[gappy]
    elif gappy.any():
        _check_gaps(model, A, gappy, missing)
    _warn_of_undetermined(gappy & np.isnan(scores[:, 0]), A, k)
    scores[gaps == len(used)] = np.nan
    return scores.astype(np.result_type(inexact(A.dtype), model.loadings.components.dtype)), new


def fit_own_scores(model: Model, sweep: Sweep) -> None:
    """Fit the scores of the analysed rows that have gaps, in one pass over that matrix.

    The analysis took a gap for its column's mean, which draws a row towards the origin by about its
    share of gaps. A row that cannot be fitted keeps those scores.
    """
    A = sweep.matrix
    scores, gaps = _scores_of_rows(model, sweep, A.user_columns(np.arange(A.shape[1])), fits=True)
    fitted = (gaps > 0) & ~np.isnan(scores[:, 0])
    model.scores[fitted] = scores[fitted]


def _scores_of_rows(
    model: Model, sweep: Sweep, columns: np.ndarray, fits: bool, wanted: np.ndarray | None = None
) -> _Scores:
    """Of the sweep's matrix, in one pass. Its column j is the model's `columns[j]`, or is ABSENT.

    Gaps count as the mean unless it `fits`. Bands without a `wanted` row are left unread, as 0.
    """
    A = sweep.matrix
    loadings = model.loadings
    k = len(model.singular_values)
    used = (columns != ABSENT) & ~np.isnan(loadings.mean[columns])
    vectors = np.where(used[:, None], adjoint(loadings.components)[columns], 0)
    whole = _Panel(vectors, loadings.gain[columns], np.where(used, loadings.mean[columns], 0), used)
    dtype = wide(np.result_type(A.dtype, vectors.dtype))
    center = model.report.settings["center"]
    grid = _grid_for_fits(sweep, k, dtype) if fits else plan_tiles(A)
    panels = [panel for panel in grid.panels if used[panel].any()]
    shared = [constant(_Panel(*(each[panel] for each in whole))) for panel in panels]
    bands = [band for band in grid.bands if wanted is None or wanted[band].any()]
    noise = _noise_over_signal(model, int(used.sum()))
    nodes = []
    for band in bands:
        parts = [
            sweep.map("project", band, panel, _part, known, dtype, center, fits)
            for panel, known in zip(panels, shared, strict=True)
        ]
        nodes.append(task("scores", _band_scores, reduced("sum", added, parts), noise))
    found = _Scores(np.zeros((A.shape[0], k), dtype), np.zeros(A.shape[0]))
    stage = "fitting scores" if fits else "transforming"
    for band, (values, gaps) in zip(bands, sweep.run(stage, nodes), strict=True):
        found.values[band] = values
        found.gaps[band] = gaps
    return found


def _grid_for_fits(sweep: Sweep, k: int, dtype: np.dtype) -> Grid:
    """Tiles whose rows' k x k normal equations fit in memory, even if that cuts tall chunks."""
    resources = sweep.engine.resources
    grid = plan_tiles(sweep.matrix, longest=per_tile(k * k))
    row_bytes = 6 * k * k * dtype.itemsize
    height = grid.longest(0)
    while height > per_tile(k * k) and peak_bytes(resources, height * row_bytes) > resources.memory:
        height //= 2
    return Grid(limited(grid.row_edges, height), grid.column_edges)


def _noise_over_signal(model: Model, columns: int) -> float:
    """The variance of each direction that the components leave out, over that of all scores."""
    explained = float(model.explained_variance_ratio.sum())
    directions = max(1, columns - len(model.singular_values))
    return max(0.0, 1 - explained) / directions / explained


def _check_gaps(model: Model, A: Matrix, gappy: np.ndarray, missing: str | None) -> None:
    """Refuse the `gappy` rows if that was asked for, or if they cannot be filled."""
    where = f"Row {np.argmax(gappy)} of {A.name} holds NaN in a column that the components use."
    cure = "Pass missing='fit' (--missing fit) to fit the observed entries."
    if missing == "raise":
        raise InputError(f"{where} {cure}")
    if missing == "mean" and model.report.settings.get("lacks_means"):
        raise InputError(
            f"{where} These components were saved without the means that would fill it. {cure}"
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
    found = measured(tile, dtype)
    P = panel.vectors * panel.gain[:, None]
    gaps = panel.used.sum() - _over_observed(found, panel.used[:, None] * 1.0)[:, 0]
    if not fits:
        return found.about(panel.mean).times(P) + (0 if center else panel.mean @ P), gaps
    about = panel.mean if center else np.zeros_like(panel.mean)
    return found.about(about).times(P), gaps, _normal_matrices(found, panel.vectors.astype(dtype))


def _over_observed(tile: Operator, terms: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
    """(h, c): for each row, the sum of `terms` (columns, c) over those in which it has a value."""
    sums = np.outer(tile.live, (tile.moments.count[columns] > 0) @ terms)
    return sums if tile.gaps is None else sums - tile.gaps[:, columns] @ terms


def _normal_matrices(tile: Operator, vectors: np.ndarray) -> np.ndarray:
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


def _band_scores(sums: tuple[np.ndarray, ...], noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The scores and the gap counts of a band, from the sum of its tiles' parts.

    Least squares with the normal matrix G leaves errors of covariance v G^-1 in a row's scores,
    where v is the variance of the noise. A whole row has G = I, so gaps add v (trace G^-1 - k).
    Where that exceeds the scores' own variance, a fit is worse than no fit, and the scores are NaN.
    `noise` is v over that variance.
    """
    projections, gaps, *normal = sums
    if not normal:
        return projections, gaps
    scores = projections.copy()
    gappy = np.flatnonzero(gaps)
    G = normal[0][gappy]
    shares = np.maximum(np.linalg.eigvalsh(G), _UNDETERMINED)
    added_error = noise * (1 / shares - 1).sum(axis=1)
    determined = (shares[:, 0] > _UNDETERMINED) & (added_error < 1)
    scores[gappy[~determined]] = np.nan
    rows = gappy[determined]
    scores[rows] = np.linalg.solve(G[determined], projections[rows, :, None])[..., 0]
    return scores, gaps


def given_scores(model: Model, source: Any, **reading: Any) -> tuple[Any, NewData]:
    """Scores (rows, at most k) in the components' order, with 0 for those left out; and the source.

    `reading` are keywords of `find_new`.
    """
    labels = labels_or_numbers(model)
    dim = component_dim(labels)
    k = len(model.settled)
    if isinstance(source, xr.DataArray) and dim in source.coords and dim not in source.dims:
        source = source.expand_dims(dim)
    rows = {name: labels.sizes[name] for name in labels.row_dims}
    numbers = xr.Dataset(coords={dim: np.arange(1, k + 1)})
    ours = Labels({**rows, dim: k}, labels.row_dims, numbers, "scores")
    found = find_new(source, ours, **reading)
    dims = found.dims or ()
    by_position = len(dims) > 1 and dim not in dims and dims[-1] not in rows
    by_position |= isinstance(source, pd.DataFrame)
    new = open_new(found, ours, 1, range(len(dims) - 1) if by_position else None)
    theirs = new.labels.side(1)
    positions = np.arange(theirs.size)
    if (numbered := _numbered(theirs, dim)) is not None:
        positions = ours.match(1, numbered, "scores", np.arange(0)).positions
    if np.count_nonzero(positions != ABSENT) < theirs.size:
        raise InputError(
            f"The scores' labels must be numbers from 1 to {k} or names such as PC1, each once, "
            f"but they run from {new.labels.describe(1, 0, theirs.size - 1)}. Rename them, or pass "
            "a plain array in the order of the components."
        )
    values = columns_of(new.matrix, np.maximum(positions, 0))
    is_lazy = isinstance(values, da.Array)
    values = values.map_blocks(dense, dtype=values.dtype) if is_lazy else dense(values)
    return np.where(positions == ABSENT, values.dtype.type(0), values), new


def _numbered(theirs: Side, dim: str) -> Side | None:
    """With the components' numbers for labels such as PC2; None if there are no labels."""
    key = next(iter(theirs.keys.values()))
    if key.labels is None:
        return None
    numbers = as_numbers(key.labels)
    if numbers is None:
        numbers = pd.to_numeric(key.labels.astype(str).str.extract(r"(\d+)$", expand=False))
    if key.name != dim and 0 in numbers:  # As pandas and scikit-learn count.
        numbers = numbers + 1
    return Side({dim: len(numbers)}, xr.Dataset(coords={dim: numbers.to_numpy()}))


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
    operands = [(scores, "ik"), (lazy[0], "kj"), (lazy[1], "j"), (dtype, None)]
    return blockwise("rows", _rows, "ij", operands, dtype)


def _rows(scores: np.ndarray, patterns: np.ndarray, offset: np.ndarray, dtype: np.dtype) -> Any:
    return (scores @ patterns + offset).astype(dtype, copy=False)
