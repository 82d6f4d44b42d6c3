"""Scores that a user hands back, matched with the components by number."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError
from blockcur_dask.execution.passes.matched_columns import columns_of
from blockcur_dask.maths.arrays import dense
from blockcur_dask.matrix.label_codes import as_numbers
from blockcur_dask.matrix.labels import Labels, label_text
from blockcur_dask.matrix.matching import ABSENT, Side
from blockcur_dask.readers.new_data import NewData, find_new, open_new


def matched_scores(
    source: Any, labels: Labels, dim: str, k: int, options: Mapping[str, Any]
) -> tuple[Any, NewData]:
    """Scores (rows, at most k) in the components' order, with 0 for those left out; and the source.

    `labels` are the analysed matrix's, and `dim` is the name of the components' dimension.
    """
    if isinstance(source, xr.DataArray) and dim in source.coords and dim not in source.dims:
        source = source.expand_dims(dim)
    rows = {name: labels.sizes[name] for name in labels.row_dims}
    ours = Labels({**rows, dim: k}, labels.row_dims, xr.Dataset(coords={dim: np.arange(1, k + 1)}))
    found = find_new(source, **options, usual="scores")
    dims = found.dims or ()
    by_position = len(dims) > 1 and dim not in dims and dims[-1] not in rows
    by_position |= isinstance(source, pd.DataFrame)
    new = open_new(found, ours, 1, range(len(dims) - 1) if by_position else None)
    theirs = new.labels.side(1)
    positions = np.arange(theirs.size)
    if (numbered := _numbered(theirs, dim, k)) is not None:
        positions = ours.match(1, numbered, "scores", np.arange(0)).positions
    values = columns_of(new.matrix, np.maximum(positions, 0))
    values = (
        values.map_blocks(dense, dtype=values.dtype) if hasattr(values, "dask") else dense(values)
    )
    return np.where(positions == ABSENT, values.dtype.type(0), values), new


def _numbered(theirs: Side, dim: str, k: int) -> Side | None:
    """With the components' numbers for labels such as PC2; None if there are no labels."""
    key = next(iter(theirs.keys.values()))
    if key.labels is None:
        return None
    numbers = as_numbers(key.labels)
    if numbers is None:
        numbers = pd.to_numeric(key.labels.astype(str).str.extract(r"(\d+)$", expand=False))
    if key.name != dim and 0 in numbers:  # As pandas and scikit-learn count.
        numbers = numbers + 1
    wrong = ~numbers.isin(np.arange(1, k + 1)) | numbers.duplicated()
    if wrong.any() or len(theirs.keys) > 1:
        raise InputError(
            f"The scores' {key.name!r} must be numbers from 1 to {k} or names such as PC1, each "
            f"once, but one is {label_text(key.labels[wrong.argmax()])}. Rename them, or pass a "
            "plain array in the order of the components."
        )
    return replace(theirs, coords=xr.Dataset(coords={key.name: numbers.to_numpy(np.int64)}))
