"""`bc.open`: any source as a lazy DataArray."""

from typing import Any

import xarray as xr

from blockcur_dask.api.arguments import Options, checked_keywords
from blockcur_dask.errors import keeping_filters
from blockcur_dask.execution.graph import refuse_query_planning
from blockcur_dask.readers.blocking import check_shape
from blockcur_dask.readers.dask_source import tagged
from blockcur_dask.readers.lazy_values import lazy_values
from blockcur_dask.readers.na_values import with_gaps
from blockcur_dask.readers.recognition import find
from blockcur_dask.readers.several_variables import labelled_array
from blockcur_dask.readers.source_array import NaValues, Variable


@checked_keywords
@keeping_filters()
def open(
    source: Any,
    *,
    variable: Variable = None,
    na_values: NaValues = None,
    storage_options: Options = None,
    read_options: Options = None,
) -> xr.DataArray:
    """Open an ingested store, or any other source, as a lazy DataArray with its labels.

    Values are those that `decompose` sees: unpacked, with NaN in the gaps. While the array is
    unmodified, decomposing it is decomposing `source`, with the same blocks and index. A sparse
    matrix turns dense a chunk at a time, and only if you compute it. Several variables lie along a
    last dimension, "variable".

    Parameters
    ----------
    source
        Anything that `decompose` takes.
    variable, na_values, storage_options, read_options
        As for `decompose`.

    Examples
    --------
    >>> import pandas as pd, blockcur_dask as bc
    >>> table = bc.open(pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]}))
    >>> table.dims, float(table.sel(column="b").sum())
    (('row', 'column'), 7.0)
    """
    refuse_query_planning()
    found = find(source, variable, storage_options, read_options)
    check_shape(found)
    found = with_gaps(found, na_values)
    array = labelled_array(found, lazy_values(found))
    # The array outlives this call, and an index may be built meanwhile.
    place = found.provenance.place
    array.data = tagged(array.data, found.with_provenance(place=place and place.afresh))
    return array
