"""Whole rows from their chosen columns, matched by label and given back in the user's terms."""

import math
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.api.arguments import Options
from blockcur_dask.api.labelled import label_index, labels_or_bare, line_length
from blockcur_dask.cur.result.factors import Decomposition
from blockcur_dask.cur.result.new_rows import blended, completion_core
from blockcur_dask.cur.result.products import completed, refuse_gaps
from blockcur_dask.errors import InputError
from blockcur_dask.execution.passes.matched_columns import columns_of
from blockcur_dask.maths.arrays import dense, inexact
from blockcur_dask.matrix.labels import table_labels
from blockcur_dask.matrix.reading import is_sparse, plain, working_dtype
from blockcur_dask.readers.blocking import SampleDims
from blockcur_dask.readers.na_values import with_gaps
from blockcur_dask.readers.new_data import find_new, is_plain, open_new, usual_variable
from blockcur_dask.readers.source_array import SourceArray, Variable
from blockcur_dask.readers.tables.frames import frame_values


def complete(
    result: Decomposition,
    observed: Any,
    variable: Variable = None,
    sample_dims: SampleDims = None,
    storage_options: Options = None,
    read_options: Options = None,
) -> Any:
    if variable is None and sample_dims is None and not read_options:
        if isinstance(observed, pd.Series):
            frame = observed.to_frame().T.infer_objects()
            return _complete_frame(result, frame).iloc[0].rename(observed.name)
        if isinstance(observed, pd.DataFrame):
            return _complete_frame(result, observed)
        if is_plain(observed):
            return _complete_array(result, observed)
    labels = labels_or_bare(result)
    recorded = usual_variable(result.labels, result.report.settings)
    if isinstance(observed, xr.DataArray):
        observed = _with_own_names(observed)
    found = find_new(observed, variable, storage_options, read_options, recorded)
    new = open_new(found, labels, 1, sample_dims)
    match = labels.match(1, new.labels.side(1), "observed", result.columns)
    chosen = columns_of(new.matrix.flipped(1, match.flipped), match.positions[result.columns])
    whole = _whole_rows(result, chosen)
    rows = new.rows()
    if new.has_names and (result.labels is not None or isinstance(observed, xr.DataArray)):
        return labels.in_kind(labels.with_rows(whole, rows))
    return _with_unnamed_rows(result, whole, rows.shape)


def _with_own_names(observed: xr.DataArray) -> xr.DataArray:
    """The C of `to_xarray` has the columns' labels in coordinates such as chosen_column_lat."""
    names = {str(name): str(name).removeprefix("chosen_column_") for name in observed.coords}
    renamed = {old: new for old, new in names.items() if new not in (*names, *observed.dims)}
    return observed.rename(renamed) if renamed else observed


def _complete_frame(result: Decomposition, frame: pd.DataFrame) -> pd.DataFrame:
    """The chosen columns are picked first, so that the others may hold anything, even text."""
    theirs = table_labels(frame.shape, None, frame.columns).side(1)
    match = labels_or_bare(result).match(1, theirs, "observed", result.columns)
    whole = _whole_rows(result, frame_values(frame.iloc[:, match.positions[result.columns]]))
    columns = label_index(result, 1, np.arange(result.shape[1]))
    return pd.DataFrame(whole.compute(), frame.index, columns)


def _complete_array(result: Decomposition, observed: Any) -> Any:
    observed = _flattened(result, observed if hasattr(observed, "ndim") else np.asarray(observed))
    shape = tuple(observed.shape[:-1])
    flat = observed if observed.ndim == 2 else observed.reshape((math.prod(shape), -1))
    return _with_unnamed_rows(result, _whole_rows(result, flat), shape)


def _with_unnamed_rows(result: Decomposition, whole: da.Array, shape: tuple[int, ...]) -> Any:
    """Rows of this `shape`; in the result's own dimensions, if it has any."""
    labels = result.labels
    if labels is None:
        return whole.reshape((*shape, -1))
    name = labels.row_dims[0] if len(labels.row_dims) == 1 else "sample"
    dims = labels.row_dims if len(shape) == len(labels.row_dims) else (name,)[: len(shape)]
    rows = xr.DataArray(np.broadcast_to(0, shape), dims=dims)
    return labels.in_kind(labels.with_rows(whole, rows))


def _flattened(result: Decomposition, observed: Any) -> Any:
    """A plain array's chosen columns, if it is plainly whole fields; else the array."""
    grid = labels_or_bare(result).shape_of(1)
    if len(grid) > 1 and observed.shape[-len(grid) :] == grid:
        return observed.reshape((*observed.shape[: -len(grid)], -1))[..., result.columns]
    everything = len(result.columns) == result.shape[1]
    if everything and (np.diff(result.columns) < 0).any():
        raise InputError(
            "Every column is chosen, block by block, so a flat array could be in either order. "
            f"Pass a DataArray, or an array whose last dimensions are {grid}."
        )
    return plain(observed, working_dtype(observed.dtype)) if is_sparse(observed) else observed


def _whole_rows(result: Decomposition, observed: Any) -> da.Array:
    c = len(result.columns)
    n = result.shape[1]
    if observed.shape[1] == n and c != n:
        observed = observed[:, result.columns]
    if observed.shape[1] != c or observed.shape[0] == 0:
        raise InputError(
            f"observed has shape {observed.shape}, but needs at least one row, and a value in each "
            f"of the {c} chosen columns. Pass new_rows[:, cur.columns]."
        )
    observed = with_gaps(SourceArray(observed), result.report.settings.get("na_values")).data
    dtype = working_dtype(observed.dtype, np.ma.isMaskedArray(observed))
    if not isinstance(observed, da.Array):
        observed = plain(observed, dtype)
        refuse_gaps(observed)
        observed = da.from_array(observed, name=False, asarray=False)
    out = np.result_type(inexact(result.factors.R.dtype), inexact(dtype))
    factors = result.in_units(completion_core(result))
    mean = result.transform.at(None, result.columns).mean
    whole = completed(factors, observed, mean, out, line_length(result))
    blend = result.blend.get()
    if blend:
        observed = observed.map_blocks(dense, meta=np.empty((0, 0), observed.dtype))
    return blended(whole, observed, result.columns, blend)
