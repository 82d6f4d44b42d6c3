"""Finding a row of the matrix by its number or by its label."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError, InputTypeError, OutOfRangeError
from blockcur_dask.matrix.label_codes import are_dates, as_index, common_codes
from blockcur_dask.matrix.labels import Labels, label_text


def row_number(labels: Labels | None, m: int, key: Any) -> int:
    """The one row, of m, that `key` names.

    An integer is always a position. A mapping gives labels by coordinate name, and a tuple gives
    one for each of the rows' dimensions. Anything else is a label of the first coordinate that
    has it.
    """
    if isinstance(key, xr.DataArray | np.ndarray) and key.ndim == 0:
        key = np.asarray(key)[()]
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if not -m <= key < m:
            raise OutOfRangeError(f"Row {key} is outside 0 to {m - 1}.{_as_label(labels, m, key)}")
        return int(key) % m
    if labels is None:
        raise InputTypeError(f"The rows have no labels, so give the row's number, not {key!r}.")
    coords = labels.at(0, np.arange(m))
    if isinstance(key, tuple):
        key = dict(zip(_key_names(labels, len(key)), key, strict=True))
    if isinstance(key, Mapping):
        if unknown := [name for name in key if name not in coords]:
            raise InputError(
                f"The rows have no coordinate {unknown[0]!r}. They have {', '.join(coords)}."
            )
        found = np.arange(m)
        for name, label in key.items():
            found = np.intersect1d(found, _matches(coords[name], label))
    else:
        tried = (_matches(values, key) for values in coords.values())
        found = next((each for each in tried if len(each)), np.arange(0))
    if len(found) == 0:
        first = labels.describe(0, 0)
        last = labels.describe(0, m - 1)
        raise OutOfRangeError(f"No row has the label {key!r}. They run from {first} to {last}.")
    if len(found) > 1:
        raise InputError(
            f"{len(found):,} rows have the label {key!r}; the first is row {found[0]} "
            f"({labels.describe(0, found[0])}). Give a fuller label, or the row's number."
        )
    return int(found[0])


def _key_names(labels: Labels, count: int) -> list[str]:
    """The coordinates that a tuple's labels belong to: dimensions, or a MultiIndex's levels."""
    indexes = labels.coords.indexes
    names = list[str]()
    for dim in labels.row_dims:
        names += map(str, indexes[dim].names) if dim in indexes else [dim]
    if len(names) != count:
        raise InputError(f"A tuple needs one label for each of: {', '.join(names)}.")
    return names


def _as_label(labels: Labels | None, m: int, number: Any) -> str:
    """Advice for one who meant a label, such as a year, by an integer."""
    coords = {} if labels is None else labels.at(0, np.arange(m))
    for name, values in coords.items():
        if len(_matches(values, str(number))):
            return f' For the label, pass {{"{name}": "{number}"}} (--row {name}={number}).'
    return ""


def _matches(values: np.ndarray, label: Any) -> np.ndarray:
    """The positions of `label` among a coordinate's values. "1998-01" matches all of its month."""
    if isinstance(label, xr.DataArray | np.ndarray) and label.ndim == 0:
        label = np.asarray(label)[()]
    if isinstance(label, bool | slice | None) or not pd.api.types.is_hashable(label):
        raise InputTypeError(f"Give one row, by its number or its label, not {label!r}.")
    index = xr.DataArray(values).to_index()
    if are_dates(index):
        with contextlib.suppress(LookupError, TypeError, ValueError):
            return np.atleast_1d(np.arange(len(index))[index.get_loc(label_text(label))])
    ours, theirs = common_codes(as_index(values), pd.Index([label], tupleize_cols=False))
    return np.flatnonzero(ours == theirs)
