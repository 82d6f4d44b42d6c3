"""Whole rows from their chosen columns, matched by label and given back in the user's terms."""

import math
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.api.labelled import label_index, labels_or_bare, line_length
from blockcur_dask.errors import InputError
from blockcur_dask.maths.arrays import dense, inexact
from blockcur_dask.matrix.labels import Labels
from blockcur_dask.matrix.readers import is_sparse, plain, working_dtype
from blockcur_dask.result.factors import Decomposition
from blockcur_dask.result.new_rows import blended, completion_core
from blockcur_dask.result.products import completed, refuse_gaps
from blockcur_dask.sources.tables.frames import frame_values


def complete(result: Decomposition, observed: Any) -> Any:
    if isinstance(observed, pd.Series):
        return complete(result, observed.to_frame().T.infer_objects()).iloc[0].rename(observed.name)
    if isinstance(observed, pd.DataFrame):
        whole = _whole_rows(result, frame_values(_frame_columns(result, observed))).compute()
        return pd.DataFrame(
            whole, observed.index, label_index(result, 1, np.arange(result.shape[1]))
        )
    labels, lead = result.labels, None
    if isinstance(observed, xr.DataArray):
        observed, lead = _field_columns(result, observed)
    else:
        observed = _flattened(
            result, observed if hasattr(observed, "shape") else np.asarray(observed)
        )
    shape = tuple(observed.shape[:-1])
    flat = observed if observed.ndim == 2 else observed.reshape((math.prod(shape), -1))
    whole = _whole_rows(result, flat)
    if labels is None and lead is None:
        return whole.reshape((*shape, -1))
    labels = labels_or_bare(result)
    if lead is None:
        name = labels.row_dims[0] if len(labels.row_dims) == 1 else "sample"
        dims = labels.row_dims if len(shape) == len(labels.row_dims) else (name,)[: len(shape)]
        lead = xr.DataArray(np.broadcast_to(0, shape), dims=dims)
    values = whole.reshape(shape + labels.shape_of(1))
    array = xr.DataArray(values, dims=(*lead.dims, *labels.column_dims), attrs=dict(labels.attrs))
    array = array.assign_coords(labels.coords_within(labels.column_dims).coords)
    array = array.assign_coords(lead.coords)
    array.name = labels.name
    return array.transpose(*labels.sizes) if set(array.dims) == set(labels.sizes) else array


def _flattened(result: Decomposition, observed: Any) -> Any:
    """A plain array's chosen columns, if it is plainly whole fields; else the array."""
    grid = labels_or_bare(result).shape_of(1)
    if len(grid) > 1 and observed.shape[-len(grid) :] == grid:
        return observed.reshape((*observed.shape[: -len(grid)], -1))[..., result.columns]
    everything = len(result.columns) == result.shape[1]
    if everything and (np.diff(result.columns) < 0).any():
        raise InputError(
            "Every column is chosen, tile by tile, so a flat array could be in either order. "
            f"Pass a DataArray, or an array whose last dimensions are {grid}."
        )
    return plain(observed, working_dtype(observed.dtype)) if is_sparse(observed) else observed


def _whole_rows(result: Decomposition, observed: Any) -> da.Array:
    c, n = len(result.columns), result.shape[1]
    if observed.shape[1] == n and c != n:
        observed = observed[:, result.columns]
    if observed.shape[1] != c or observed.shape[0] == 0:
        raise InputError(
            f"observed has shape {observed.shape}, but needs at least one row, and a value in each "
            f"of the {c} chosen columns. Pass new_rows[:, cur.columns]."
        )
    dtype = working_dtype(observed.dtype, np.ma.isMaskedArray(observed))
    if not isinstance(observed, da.Array):
        observed = plain(observed, dtype)
        refuse_gaps(observed)
        observed = da.from_array(observed, name=False, asarray=False)
    out = np.result_type(inexact(result.factors.R.dtype), inexact(dtype))
    factors, mean = (
        result.in_units(completion_core(result)),
        result.transform.at(None, result.columns).mean,
    )
    whole = completed(factors, observed, mean, out, line_length(result))
    if result.blend:
        observed = observed.map_blocks(dense, meta=np.empty((0, 0), observed.dtype))
    return blended(whole, observed, result.columns, result.blend)


def _frame_columns(result: Decomposition, frame: pd.DataFrame) -> pd.DataFrame:
    """By label where the result has labels, so that the order of the columns cannot mislead."""
    if result.labels is None:
        return frame
    wanted = label_index(result, 1, result.columns)
    if frame.columns.equals(wanted):
        return frame
    if frame.columns.equals(label_index(result, 1, np.arange(result.shape[1]))):
        return frame.iloc[:, result.columns]
    if not wanted.is_unique or not frame.columns.is_unique:
        raise InputError(
            "Column labels repeat, so they cannot be matched. Pass all the columns in their "
            "original order, or only the chosen ones in the order of cur.columns."
        )
    if len(absent := wanted.difference(frame.columns, sort=False)):
        raise InputError(
            f"observed lacks the chosen columns {absent[:5].tolist()}. Add them, or pass a plain "
            "array in the order of cur.columns."
        )
    return frame[wanted]


def _field_columns(result: Decomposition, field: xr.DataArray) -> tuple[Any, xr.DataArray]:
    """The chosen columns of a DataArray, and an array with its remaining dimensions."""
    labels = labels_or_bare(result)
    dims = labels.column_dims
    if set(dims) <= set(field.dims):
        along = np.unravel_index(result.columns, labels.shape_of(1))
        pointers = {
            dim: xr.Variable("chosen_column", _positions_in(field, labels, dim, at))
            for dim, at in zip(dims, along, strict=True)
        }
        field = field.isel(pointers)
    last = "chosen_column" if "chosen_column" in field.dims else field.dims[-1]
    field = field.transpose(..., last)
    spent = [name for name, coord in field.coords.items() if last in coord.dims]
    return field.data, field.drop_vars(spent).isel({last: 0})


def _positions_in(field: xr.DataArray, labels: Labels, dim: str, at: np.ndarray) -> np.ndarray:
    ours, theirs = labels.coords.indexes.get(dim), field.indexes.get(dim)
    if ours is not None and theirs is not None and not ours.equals(theirs):
        found = theirs.get_indexer(ours[at]) if theirs.is_unique else np.array([-1])
        if (found < 0).any():
            raise InputError(
                f"observed lacks {dim}={ours[at][np.argmin(found)]}, which a chosen block needs, "
                "or has it twice. Give it the coordinates of the decomposed data."
            )
        return np.asarray(found)
    if field.sizes[dim] == labels.sizes[dim]:
        return at
    if len(labels.column_dims) == 1 and field.sizes[dim] == len(at):
        return np.arange(len(at))
    raise InputError(
        f"observed has {field.sizes[dim]} along {dim!r} and no coordinate to match by, but the "
        f"decomposed data has {labels.sizes[dim]}. Pass the whole grid, or a plain array."
    )
