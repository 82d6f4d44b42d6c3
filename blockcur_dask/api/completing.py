"""Whole rows from their chosen columns, matched by label and given back in the user's terms."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.api.arguments import Options
from blockcur_dask.execution.passes.matched_columns import columns_of
from blockcur_dask.maths.arrays import Values
from blockcur_dask.matrix.labels import Labels, table_labels
from blockcur_dask.readers.blocking import SampleDims
from blockcur_dask.readers.new_data import conform
from blockcur_dask.readers.source_array import NaValues, Variable
from blockcur_dask.readers.tables.frames import frame_values

Fill = Callable[[Values | da.Array], da.Array]
"""From the needed columns of some rows, which are dense, sparse or lazy, to all their columns."""


def reading_options(
    variable: Variable,
    sample_dims: SampleDims,
    na_values: NaValues,
    storage_options: Options,
    read_options: Options,
) -> dict[str, Any]:
    """The keywords of `conform`."""
    return dict(locals())


def filled_in_kind(
    observed: Any, labels: Labels | None, n: int, needed: np.ndarray, fill: Fill, **reading: Any
) -> Any:
    """New rows of a matrix of n columns, filled from the `needed` ones, in the form of `observed`.

    `reading` are the keywords of `conform`.
    """
    reference = labels or Labels.bare((1, n))
    as_it_is = reading.get("variable") is None and reading.get("sample_dims") is None
    as_it_is = as_it_is and not reading.get("read_options")
    if as_it_is and isinstance(observed, pd.Series):
        frame = observed.to_frame().T.infer_objects()
        whole = filled_in_kind(frame, labels, n, needed, fill, **reading)
        return whole.iloc[0].rename(observed.name)
    if as_it_is and isinstance(observed, pd.DataFrame):
        # The needed columns are picked first, so that the others may hold anything, even text.
        theirs = table_labels(observed.shape, None, observed.columns)
        positions = reference.conform(theirs, "observed", needed).positions[needed]
        values = frame_values(observed.iloc[:, positions])
        new = conform(values, Labels.bare(values.shape), "observed", **reading)
        whole = fill(columns_of(new.matrix, np.arange(len(needed)))).compute()
        return pd.DataFrame(whole, observed.index, reference.index(1, np.arange(n)))
    new = conform(_own_names(observed), reference, "observed", needed, **reading)
    whole = fill(columns_of(new.converted(), new.match.positions[needed]))
    rows = new.rows()
    if labels is None and not isinstance(observed, xr.DataArray):
        return whole.reshape((*rows.shape, -1))
    if not new.has_names and rows.ndim:
        dims = reference.row_dims if rows.ndim == len(reference.row_dims) else None
        rows = xr.DataArray(rows.data, dims=dims or ("sample", *rows.dims[1:]))
    return reference.in_kind(reference.with_rows(whole, rows))


def _own_names(observed: Any) -> Any:
    """The C of `to_xarray` has the columns' labels in coordinates such as chosen_column_lat."""
    if not isinstance(observed, xr.DataArray):
        return observed
    names = {str(name): str(name).removeprefix("chosen_column_") for name in observed.coords}
    renamed = {old: new for old, new in names.items() if new not in (*names, *observed.dims)}
    return observed.rename(renamed) if renamed else observed
