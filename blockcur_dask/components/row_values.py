"""One value for each row of an analysed matrix, as a user gives or names it for a plot."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.components.labelling import labels_or_numbers
from blockcur_dask.components.model import Model
from blockcur_dask.errors import InputError
from blockcur_dask.matrix.labels import Labels, coords_of, table_labels
from blockcur_dask.matrix.matching import Side

_MOST_LISTED = 12


def row_values(model: Model, given: Any, argument: str) -> pd.Series:
    """(m,) in the order of the rows, under the name of what was `given`, if it has one.

    Labelled values are matched with the rows by label. An error calls them `argument`.
    """
    labels = labels_or_numbers(model)
    if isinstance(given, str):
        if (coordinate := _coordinate(labels.side(0), given)) is not None:
            return coordinate
        given = _annotation(model, labels, given, argument)
    if isinstance(given, pd.Series):
        theirs = table_labels((len(given), 1), given.index, None).side(0)
        values = given
    elif isinstance(given, xr.DataArray):
        theirs = Side({str(dim): size for dim, size in given.sizes.items()}, coords_of(given))
        values = pd.Series(given.values.ravel(), name=given.name)
    else:
        return _by_position(given, labels, argument)
    match = labels.match(0, theirs, argument, broadcast=True, ignore_numbering=True)
    return values.iloc[match.positions].reset_index(drop=True)


def _coordinate(rows: Side, name: str) -> pd.Series | None:
    """(m,) a coordinate of the rows, or a part of a date such as "time.month"; None if none."""
    try:
        coord = rows.coords[name]
    except (KeyError, AttributeError, TypeError):
        return None
    return pd.Series(coord.variable.set_dims(rows.sizes).values.ravel(), name=name)


def _annotation(model: Model, labels: Labels, name: str, argument: str) -> pd.Series:
    """A column of the table that the source keeps about its rows, such as an AnnData's `obs`."""
    table = model.annotations() if model.annotations else pd.DataFrame()
    if name in table:
        return table[name]
    known = [*map(str, labels.side(0).coords.coords), *map(str, table.columns)]
    listed = ", ".join(known[:_MOST_LISTED]) + ", ..." * (len(known) > _MOST_LISTED)
    raise InputError(
        f"{argument} is {name!r}, but the rows have no such annotation"
        + (f"; they have {listed}" if known else "")
        + ". Name one that they have, or pass a value for each row."
    )


def _by_position(given: Any, labels: Labels, argument: str) -> pd.Series:
    m = labels.size_of(0)
    shape = np.shape(given)
    if shape not in ((m,), labels.shape_of(0)):
        raise InputError(
            f"{argument} has shape {shape}, but there are {m:,} rows. Pass a value for each row, "
            "or the name of a row annotation."
        )
    is_pandas = isinstance(given, pd.Index | pd.api.extensions.ExtensionArray | list)
    return pd.Series(given if is_pandas and len(shape) == 1 else np.asanyarray(given).ravel())
