"""The other factor of `cur @ X` and `X @ cur`, matched by label along the shared side."""

from types import FrameType
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.api.labelled import labels_or_bare
from blockcur_dask.cur.result.factors import Decomposition
from blockcur_dask.errors import InputTypeError
from blockcur_dask.execution.passes.matched_columns import columns_of, refuse_flipped
from blockcur_dask.matrix.labels import table_labels
from blockcur_dask.matrix.reading import is_sparse
from blockcur_dask.readers.new_data import all_dimensions, find_new, is_plain, open_new
from blockcur_dask.readers.tables.frames import is_frame

_NAME = "The operand"
_PANDAS_PRODUCTS = (pd.DataFrame.dot.__code__, pd.Series.dot.__code__)


def operand(result: Decomposition, X: Any, axis: int) -> Any:
    """X as a vector or matrix whose first axis is the result's columns (1) or rows (0)."""
    if is_plain(X):
        X = X if isinstance(X, da.Array) or is_sparse(X) else np.asarray(X)
        if X.ndim not in (1, 2):
            raise InputTypeError(f"A CUR multiplies vectors and matrices, not shape {X.shape}.")
        return X if axis else X.T
    labels = labels_or_bare(result)
    # Every column of an operand is data, whatever it is called.
    as_it_is = {"label_columns": 0, "totals": False} if is_frame(X) else None
    found = find_new(X, read_options=as_it_is)
    dims = list(all_dimensions(found).sizes)
    is_series = is_frame(X) and getattr(X, "ndim", 2) == 1
    shared = None
    is_table = is_frame(X) or bool({"row", "column"} & set(dims))
    if is_table and len(dims) == 2 and not isinstance(X, xr.DataArray | xr.Dataset):
        # A table's "row" and "column" say how it lies, and not what it shares with the result.
        shared = dims[:1] if axis == 1 or is_series else dims[1:]
    new = open_new(found, labels, axis, shared_first=axis == 1, shared=shared)
    if len(new.labels.row_dims) > 1:
        raise InputTypeError(
            f"A CUR multiplies vectors and matrices, but beside the shared dimensions the operand "
            f"has {new.labels.row_dims}. Stack those into one."
        )
    match = labels.match(axis, new.labels.side(1), _NAME, ignore_numbering=True)
    refuse_flipped(match, _NAME)
    values = columns_of(new.matrix, match.positions)
    return values[0] if new.is_one_row or is_series else values.T


def rows_for_pandas(result: Decomposition, caller: FrameType | None) -> np.ndarray | slice:
    """The order of rows in which to give the approximation to a caller of `__array__`.

    In `frame @ cur`, pandas never defers to `cur`: it asks for an array, and multiplies by
    position. Only by looking at who asks can the rows be given in the order of the frame's labels.
    """
    if result.labels is None or caller is None or caller.f_code not in _PANDAS_PRODUCTS:
        return slice(None)
    index = caller.f_locals["self"].axes[-1]
    theirs = table_labels((1, len(index)), None, index).side(1)
    match = result.labels.match(0, theirs, _NAME, ignore_numbering=True)
    return match.inverse(theirs.size) if theirs.size == result.shape[0] else slice(None)
