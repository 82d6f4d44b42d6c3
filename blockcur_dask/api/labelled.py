"""Answers in the user's own dimensions and coordinates."""

import math
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.cur.result.factors import Decomposition
from blockcur_dask.display.text import block_label
from blockcur_dask.maths.arrays import dense
from blockcur_dask.matrix.labels import Labels, storable

_OURS = ("C", "U", "R", "rows", "columns", "blocks", "block_scores", "block_label", "block")
_CHOSEN = ("chosen_row", "chosen_column", "chosen_block")


def line_length(result: Decomposition) -> int:
    """Columns in one step of a field's first column dimension."""
    return 1 if result.labels is None else math.prod(result.labels.shape_of(1)[1:])


def labels_or_bare(result: Decomposition) -> Labels:
    return result.labels or Labels.bare(result.shape)


def to_dataset(result: Decomposition, C: da.Array, U: da.Array, R: da.Array) -> xr.Dataset:
    labels = labels_or_bare(result)
    names = {*labels.sizes, *map(str, labels.coords.coords)}
    ours = _OURS + _CHOSEN + ("mean",) * (result.transform.mean is not None)
    renamed = {name: f"source_{name}" for name in names if name in ours}
    row_dims, column_dims = ([renamed.get(d, d) for d in labels.dims_of(axis)] for axis in (0, 1))
    if result.factors.C.sparse:
        # xarray cannot index scipy.sparse; each chunk turns dense only when it is computed.
        meta = np.empty((0, 0), C.dtype)
        C, R = (da.map_blocks(dense, X, meta=meta) for X in (C, R))
    estimate = result.estimate
    dataset = xr.Dataset(
        {
            "C": ((*row_dims, "chosen_column"), _even(C.reshape((*labels.shape_of(0), -1)))),
            "U": (("chosen_column", "chosen_row"), U),
            "R": (("chosen_row", *column_dims), _even(R.reshape((-1, *labels.shape_of(1))))),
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
    if (mean := result.transform.mean) is not None:
        dataset["mean"] = column_dims, mean.reshape(labels.shape_of(1)).copy()
    block_labels = [block_label(result, block) for block in result.blocks]
    chosen: dict[str, Any] = {
        "rows": ("chosen_row", result.rows),
        "columns": ("chosen_column", result.columns),
        "blocks": ("chosen_block", result.blocks),
        "block_label": ("chosen_block", np.array(block_labels, object)),
    }
    if result.labels is not None:
        for dim, axis, positions in zip(
            _CHOSEN, (0, 1), (result.rows, result.columns), strict=False
        ):
            for name, found in labels.at(axis, positions).items():
                chosen[f"{dim}_{name}"] = (dim, found)
    return storable(dataset.assign_coords(chosen))


def _even(array: da.Array) -> da.Array:
    """In chunks of one size, the last aside, which is all that Zarr stores."""
    return array.rechunk(array.chunksize)


def label_index(result: Decomposition, axis: int, positions: np.ndarray) -> pd.Index:
    return labels_or_bare(result).index(axis, positions)
