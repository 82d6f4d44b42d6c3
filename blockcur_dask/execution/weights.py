"""How much each column counts: `weights`, areas, and variables that would swamp the others."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError, InputTypeError, NotFoundError
from blockcur_dask.execution.engine import engine_for
from blockcur_dask.execution.graph import read, task, values
from blockcur_dask.maths.arrays import Values, dense
from blockcur_dask.maths.preprocessing import Preprocessing
from blockcur_dask.matrix.axes import compact, grouped, owners
from blockcur_dask.matrix.blocked_matrix import Matrix, plan_tiles
from blockcur_dask.matrix.labels import Labels
from blockcur_dask.matrix.matching import ABSENT, Side
from blockcur_dask.matrix.places import root_cosine
from blockcur_dask.matrix.quantities import same_units
from blockcur_dask.readers.blocking import whole_array
from blockcur_dask.readers.new_data import all_dimensions, find_new, is_plain
from blockcur_dask.validation import flag

# Refusing several variables that cannot be added up, as their units differ.


SWAMPING_SHARE = 0.95
_CURE = (
    "Pass scale=True (--scale), or weights along the dimension 'variable'; or scale=False "
    "(--no-scale) to take the numbers as they are."
)


def refuse_mixed_units(labels: Labels | None) -> None:
    variables = {} if labels is None else labels.variables
    declared = {name: attrs for name, attrs in variables.items() if attrs.get("units")}
    if not all(same_units(*pair) for pair in pairwise(declared.values())):
        listed = ", ".join(f"{name!r} in {attrs['units']}" for name, attrs in declared.items())
        raise InputError(
            f"The variables are in different units ({listed}), so the choice of units would decide "
            f"how much each counts. {_CURE}"
        )


def refuse_swamping(labels: Labels | None, squares: np.ndarray, columns: np.ndarray) -> None:
    """Where units are not declared, one variable that outweighs the others shows that they differ.

    `squares` are the squared norms of these of the user's `columns`, after preprocessing.
    """
    variables = {} if labels is None else labels.variables
    if len(variables) < 2 or all(attrs.get("units") for attrs in variables.values()):
        return
    counts = np.bincount(columns % len(variables), minlength=len(variables))
    totals = np.bincount(columns % len(variables), squares, len(variables))
    if counts.all() and totals.max() > SWAMPING_SHARE * totals.sum():
        raise InputError(
            f"The variable {list(variables)[totals.argmax()]!r} holds over {SWAMPING_SHARE:.0%} of "
            f"the squared norm, so its units swamp the others, which would barely count. {_CURE}"
        )


# `weights` as one number for each column: matched by label, or made from the latitude.


_ROWS_LOOKED_AT = 16
"""A column that is NaN in so many rows, spread evenly, is masked and needs no weight."""


def checked_preprocessing(matrix: Matrix, center: Any, scale: Any, weights: Any) -> Preprocessing:
    steps = Preprocessing(
        center=center is not None and flag("center", center),
        scale=scale is not None and flag("scale", scale),
        center_given=center is not None,
        scale_given=scale is not None,
    )
    by_latitude = isinstance(weights, str) and weights == "coslat"
    if scale is None and (weights is None or by_latitude):
        refuse_mixed_units(matrix.labels)
    if weights is None:
        return steps
    aligned = _checked_weights(weights, matrix)
    if matrix.axis == 1:
        aligned = aligned[matrix.user_columns(np.arange(len(aligned)))]
    return replace(steps, weights=aligned, weights_from="coslat" if by_latitude else "given")


def _checked_weights(weights: Any, matrix: Matrix) -> np.ndarray:
    """(n,) weights in the order of the user's columns. A masked column without one gets 0."""
    labels = matrix.labels_or_bare
    given = aligned_weights(weights, labels, needed=np.arange(0))
    unweighted = np.flatnonzero(np.isnan(given))
    if len(unweighted):
        masked = _are_masked(matrix, unweighted)
        # This time a label that is lacking is an error, which names it.
        aligned_weights(weights, labels, needed=unweighted[~masked])
        given[unweighted[masked]] = 0
    if len(wrong := np.flatnonzero(~np.isfinite(given) | (given < 0))):
        raise InputError(
            "weights must be finite and at least 0, but the one for "
            f"{labels.describe(1, wrong[0])} is not. Set it to 0 to leave that column out."
        )
    if not given.any():
        raise InputError("weights are all 0, so nothing is left to approximate.")
    return given


def aligned_weights(weights: Any, labels: Labels, needed: np.ndarray | None = None) -> np.ndarray:
    """(n,) float64 in the order of the columns, with NaN for an absent one that is not `needed`."""
    if isinstance(weights, str) and weights == "coslat":
        return root_cosine(labels)
    if is_plain(weights):
        return _by_position(_real(weights), labels)
    try:
        found = find_new(weights)
    except NotFoundError:
        raise InputError(
            f"weights is {weights!r}, and there is no such file; pass 'coslat', or a number for "
            "each column."
        ) from None
    given = _real(whole_array(found))
    if found.dims is None and found.labels is None:
        return _by_position(given, labels)
    theirs = all_dimensions(found)
    if isinstance(weights, xr.DataArray) and (rows := set(labels.row_dims) & set(theirs.sizes)):
        raise InputError(
            f"weights has the dimension {rows.pop()!r}, but may vary only along the columns, "
            f"{labels.column_dims}."
        )
    if isinstance(weights, pd.Series):
        labels = labels.numbered(1)
    match = labels.match(1, _squeezed(theirs, labels), "weights", needed, broadcast=True)
    return np.where(match.positions == ABSENT, np.nan, given.ravel()[match.positions])


def _real(weights: Any) -> np.ndarray:
    given = np.ma.asarray(weights.compute() if hasattr(weights, "compute") else weights)
    if given.dtype.kind not in "biuf":
        raise InputTypeError(f"weights must be real numbers, but their dtype is {given.dtype}.")
    return np.array(np.ma.filled(given.astype(np.float64), np.nan))


def _by_position(given: np.ndarray, labels: Labels) -> np.ndarray:
    grid = labels.shape_of(1)
    sizes = zip(given.shape, grid, strict=False)
    if given.ndim == len(grid) > 1 and all(size in (1, whole) for size, whole in sizes):
        given = np.broadcast_to(given, grid).flatten()
    if given.shape != (labels.size_of(1),):
        raise InputError(
            f"weights has shape {given.shape}, but the columns have shape {grid}. Give one weight "
            "for each column, or a DataArray over some of the columns' dimensions."
        )
    return given


def _squeezed(theirs: Side, labels: Labels) -> Side:
    """Without dimensions of length 1, such as a table's one column, that the matrix lacks."""
    ours = labels.side(1).keys.keys() - {"row", "column"}
    spare = [dim for dim, size in theirs.sizes.items() if size == 1 and dim not in ours]
    sizes = {dim: size for dim, size in theirs.sizes.items() if dim not in spare}
    return Side(sizes, theirs.coords.drop_dims(spare, errors="ignore"))


def _are_masked(matrix: Matrix, columns: np.ndarray) -> np.ndarray:
    """For each of these of the user's columns, whether a sample of its entries is all NaN."""
    m = matrix.user_shape[0]
    sample = np.unique(np.linspace(0, m - 1, _ROWS_LOOKED_AT).astype(np.int64))
    if matrix.axis == 1:
        columns = matrix.own_columns(columns)
    grid = plan_tiles(matrix)
    edges = grid[matrix.axis]
    groups = [at[np.argsort(columns[at])] for at in grouped(owners(edges, columns))]
    nodes = []
    for group in groups:
        lines = compact(columns[group])
        request = matrix.reader.request(*((sample, lines) if matrix.axis else (lines, sample)))
        nodes.append(task("check-weights", _all_nan, values(read(request)), 1 - matrix.axis))
    masked = np.zeros(len(columns), bool)
    with engine_for(None, False) as engine:
        masked[np.concatenate(groups)] = np.concatenate(engine.run("checking weights", nodes))
    return masked


def _all_nan(tile: Values, axis: int) -> np.ndarray:
    return np.asarray(np.isnan(dense(tile)).all(axis=axis))
