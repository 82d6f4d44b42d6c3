"""The user's dimensions and coordinates, and how rows and columns map onto them."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError


@dataclass(frozen=True, eq=False)
class Labels:
    """Rows are `row_dims` flattened in C order, and columns the other dimensions likewise."""

    sizes: dict[str, int]
    row_dims: tuple[str, ...]
    coords: xr.Dataset = field(default_factory=xr.Dataset)
    name: Hashable = None
    attrs: dict[str, Any] = field(default_factory=dict)

    @property
    def column_dims(self) -> tuple[str, ...]:
        return tuple(dim for dim in self.sizes if dim not in self.row_dims)

    def dims_of(self, axis: int) -> tuple[str, ...]:
        return self.column_dims if axis else self.row_dims

    def shape_of(self, axis: int) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in self.dims_of(axis))

    def coords_within(self, dims: tuple[str, ...]) -> xr.Dataset:
        """The coordinates that depend on no other dimension."""
        others = [dim for dim in self.coords.dims if dim not in dims]
        return self.coords.drop_dims(others)

    def at(self, axis: int, positions: np.ndarray) -> dict[str, np.ndarray]:
        """Each coordinate along an axis at these positions; a bare dimension gives its index."""
        dims = self.dims_of(axis)
        along = dict(zip(dims, np.unravel_index(positions, self.shape_of(axis)), strict=True))
        found = {dim: along[dim] for dim in dims}
        for name, coord in self.coords_within(dims).coords.items():
            if isinstance(self.coords.indexes.get(name), pd.MultiIndex) and name in dims:
                del found[str(name)]
            elif coord.ndim:
                found[str(name)] = coord.values[tuple(along[str(dim)] for dim in coord.dims)]
        return found

    def describe(self, axis: int, first: int, last: int | None = None) -> str:
        """A position, or a run of them, in words: 'lat 15 to 20, lon 225'."""
        found = self.at(axis, np.array([first, first if last is None else last]))
        dims = self.dims_of(axis)
        words = []
        for name in [dim for dim in dims if dim in found] or list(found):
            start, stop = (label_text(value) for value in found[name])
            words.append(f"{name} {start}" + ("" if start == stop else f" to {stop}"))
        return ", ".join(words)

    def unflattened(self, matrix: Any) -> xr.DataArray:
        """A whole matrix in the original dimensions."""
        values = matrix.reshape(self.shape_of(0) + self.shape_of(1))
        array = xr.DataArray(
            values, self.coords.coords, self.row_dims + self.column_dims, attrs=dict(self.attrs)
        )
        array.name = self.name
        return array.transpose(*self.sizes)

    def size_of(self, axis: int) -> int:
        return math.prod(self.shape_of(axis))


def refuse_reordered(ours: pd.Index | None, theirs: pd.Index | None, dim: str) -> None:
    """The same labels in another order would be matched by position, and so wrongly."""
    if ours is None or theirs is None or len(ours) != len(theirs) or ours.equals(theirs):
        return
    if ours.nlevels == theirs.nlevels and theirs.isin(ours).all() and list(ours) != list(theirs):
        raise InputError(
            f"The labels along {dim!r} are those of the decomposed data, in another order. "
            "Put them in its order first, with .sel or .reindex."
        )


def label_text(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    return str(value).removesuffix(" 00:00:00")


def coords_of(array: xr.DataArray) -> xr.Dataset:
    """An array's coordinates in memory, without the encoding that would corrupt them if saved."""
    return array.coords.to_dataset().drop_encoding().compute()


def table_labels(shape: tuple[int, int], rows: pd.Index | None, columns: pd.Index | None) -> Labels:
    """Labels from a table's index and columns."""
    dims, coords = [], xr.Dataset()
    stacked_names = [n for i in (rows, columns) if isinstance(i, pd.MultiIndex) for n in i.names]
    for index, default in ((rows, "row"), (columns, "column")):
        name = default if index is None or index.name is None else str(index.name)
        while name in dims or name in coords.coords or name in stacked_names:
            name += "_"
        dims.append(name)
        if isinstance(index, pd.MultiIndex):
            levels = [
                f"{name}_{i}" if level is None or level in coords.coords else str(level)
                for i, level in enumerate(index.names)
            ]
            stacked = xr.Coordinates.from_pandas_multiindex(index.set_names(levels), name)
            coords = coords.assign_coords(stacked)
        elif index is not None:
            coords = coords.assign_coords({name: index.rename(name)})
    return Labels(dict(zip(dims, shape, strict=True)), (dims[0],), coords)
