"""Answers in the user's own dimensions and coordinates."""

import math
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError
from blockcur_dask.faces.text import block_label
from blockcur_dask.maths.arrays import dense, inexact
from blockcur_dask.pipeline.products import completed, refuse_gaps
from blockcur_dask.pipeline.result import Decomposition
from blockcur_dask.storage.labels import Labels
from blockcur_dask.storage.readers import plain, working_dtype

_OURS = ("C", "U", "R", "rows", "columns", "blocks", "block_scores", "block_label", "block")
_CHOSEN = ("chosen_row", "chosen_column", "chosen_block")


def line_length(result: Decomposition) -> int:
    """Columns in one step of a field's first column dimension."""
    return 1 if result.labels is None else math.prod(result.labels.shape_of(1)[1:])


def _bare(result: Decomposition) -> Labels:
    return result.labels or Labels(
        dict(zip(("row", "column"), result.shape, strict=True)), ("row",)
    )


def to_dataset(result: Decomposition, C: da.Array, U: da.Array, R: da.Array) -> xr.Dataset:
    labels = _bare(result)
    names = {*labels.sizes, *map(str, labels.coords.coords)}
    renamed = {name: f"source_{name}" for name in names if name in _OURS + _CHOSEN}
    row_dims, column_dims = ([renamed.get(d, d) for d in labels.dims_of(axis)] for axis in (0, 1))
    if result.factors.C.sparse:
        # xarray cannot index scipy.sparse; each chunk turns dense only when it is computed.
        meta = np.empty((0, 0), C.dtype)
        C, R = (da.map_blocks(dense, X, meta=meta) for X in (C, R))
    estimate = result.estimate
    dataset = xr.Dataset(
        {
            "C": ((*row_dims, "chosen_column"), C.reshape((*labels.shape_of(0), -1))),
            "U": (("chosen_column", "chosen_row"), U),
            "R": (("chosen_row", *column_dims), R.reshape((-1, *labels.shape_of(1)))),
            "block_scores": ("block", result.block_scores),
        },
        coords=labels.coords.rename(
            {k: v for k, v in renamed.items() if k in labels.coords}
        ).coords,
        attrs={
            **labels.attrs,
            "error_estimate": estimate.value,
            "error_interval": [estimate.low, estimate.high],
        },
    )
    chosen: dict[str, Any] = {
        "rows": ("chosen_row", result.rows),
        "columns": ("chosen_column", result.columns),
        "blocks": ("chosen_block", result.blocks),
        "block_label": ("chosen_block", [block_label(result, b) for b in result.blocks]),
    }
    if result.labels is not None:
        for dim, axis, positions in zip(
            _CHOSEN, (0, 1), (result.rows, result.columns), strict=False
        ):
            for name, found in labels.at(axis, positions).items():
                chosen[f"{dim}_{name}"] = (dim, found)
    return dataset.assign_coords(chosen)


def label_index(result: Decomposition, axis: int, positions: np.ndarray) -> pd.Index:
    """Positions along an axis as labels; a MultiIndex where it flattens several dimensions."""
    labels = _bare(result)
    dims, indexes = labels.dims_of(axis), labels.coords.indexes
    along = np.unravel_index(positions, labels.shape_of(axis))
    parts = [
        indexes[dim][at] if dim in indexes else pd.Index(at, name=dim)
        for dim, at in zip(dims, along, strict=True)
    ]
    return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts, names=dims)


def complete(result: Decomposition, observed: Any) -> Any:
    if isinstance(observed, pd.Series):
        return complete(result, observed.to_frame().T).iloc[0].rename(observed.name)
    if isinstance(observed, pd.DataFrame):
        whole = _whole_rows(result, _frame_columns(result, observed).to_numpy()).compute()
        return pd.DataFrame(
            whole, observed.index, label_index(result, 1, np.arange(result.shape[1]))
        )
    labels, lead = result.labels, None
    if isinstance(observed, xr.DataArray):
        observed, lead = _field_columns(result, observed)
    elif not hasattr(observed, "shape"):
        observed = np.asarray(observed)
    shape = tuple(observed.shape[:-1])
    flat = observed if observed.ndim == 2 else observed.reshape((math.prod(shape), -1))
    whole = _whole_rows(result, flat)
    if labels is None and lead is None:
        return whole.reshape((*shape, -1))
    labels = _bare(result)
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
    return completed(result.factors, observed, out, line_length(result))


def _frame_columns(result: Decomposition, frame: pd.DataFrame) -> pd.DataFrame:
    """By label where the result has labels, so that the order of the columns cannot mislead."""
    if result.labels is None:
        return frame
    wanted = label_index(result, 1, result.columns)
    if frame.columns.equals(wanted) or not wanted.is_unique:
        return frame
    if len(absent := wanted.difference(frame.columns, sort=False)):
        raise InputError(
            f"observed lacks the chosen columns {absent[:5].tolist()}. Add them, or pass a plain "
            "array in the order of cur.columns."
        )
    return frame[wanted]


def _field_columns(result: Decomposition, field: xr.DataArray) -> tuple[Any, xr.DataArray]:
    """The chosen columns of a DataArray, and an array with its remaining dimensions."""
    labels = _bare(result)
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
