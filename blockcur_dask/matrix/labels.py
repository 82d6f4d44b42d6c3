"""The user's dimensions and coordinates, and how rows and columns map onto them."""

import datetime
import json
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.interfaces import TableLabels
from blockcur_dask.matrix.matching import (
    ABSENT,
    REPEATED,
    Key,
    Match,
    Matcher,
    Side,
    UnmatchedError,
    are_variants,
    differ,
    joined_labels,
    naming_coordinate,
)
from blockcur_dask.matrix.quantities import conversion, is_other_variable

VARIABLE = "variable"
"""The dimension along which several variables lie, as xarray's `to_dataarray` names it."""
JOINED_ATTRS = "blockcur_variables"
"""Marks that dimension's coordinate if we joined them. It holds their attributes, as JSON."""


def joined_variables(coords: xr.Dataset) -> dict[str, dict[str, str]]:
    """The attributes of each variable that `variable=[...]` joined, by name; else nothing."""
    if VARIABLE not in coords.indexes or JOINED_ATTRS not in coords[VARIABLE].attrs:
        return {}
    attrs = json.loads(coords[VARIABLE].attrs[JOINED_ATTRS])
    return {str(name): attrs.get(name, {}) for name in coords.indexes[VARIABLE]}


@dataclass(frozen=True, eq=False)
class Labels:
    """Rows are `row_dims` flattened in C order, and columns the other dimensions likewise."""

    sizes: dict[str, int]
    row_dims: tuple[str, ...]
    coords: xr.Dataset = field(default_factory=xr.Dataset)
    name: Hashable = None
    attrs: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def bare(cls, shape: tuple[int, int]) -> "Labels":
        """Those of a matrix that has none: the dimensions "row" and "column"."""
        return cls({"row": shape[0], "column": shape[1]}, ("row",))

    @property
    def column_dims(self) -> tuple[str, ...]:
        return tuple(dim for dim in self.sizes if dim not in self.row_dims)

    @property
    def variables(self) -> dict[str, dict[str, str]]:
        """See `joined_variables`. They are the last dimension, so a cell's values are adjacent."""
        return joined_variables(self.coords) if self.column_dims[-1:] == (VARIABLE,) else {}

    def cell_size(self, axis: int) -> int:
        """How many neighbouring rows (0) or columns (1) belong to one cell of the grid."""
        return (len(self.variables) or 1) if axis else 1

    def in_kind(self, array: xr.DataArray, with_attrs: bool = True) -> Any:
        """A field as the user gave it: a Dataset if it holds several variables."""
        if not self.variables or VARIABLE not in array.dims:
            return array
        fields = {
            name: array.sel({VARIABLE: name}, drop=True).assign_attrs(attrs if with_attrs else {})
            for name, attrs in self.variables.items()
        }
        return xr.Dataset(fields)

    def numbered(self, axis: int) -> "Labels":
        """These, with rows (0) or columns (1) that have no coordinate labelled by their numbers."""
        dims = self.dims_of(axis)
        if len(dims) > 1 or self.side(axis).other_names or dims[0] in self.coords.indexes:
            return self
        numbers = {dims[0]: np.arange(self.size_of(axis))}
        return replace(self, coords=self.coords.assign_coords(numbers))

    def dims_of(self, axis: int) -> tuple[str, ...]:
        """The dimensions of the rows (0) or of the columns (1)."""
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
            elif isinstance(coord.dtype, pd.DatetimeTZDtype):
                # `values` would give these as bare nanoseconds, or in UTC.
                found[str(name)] = coord.to_index()[along[str(coord.dims[0])]].to_numpy(object)
            elif coord.ndim:
                found[str(name)] = coord.values[tuple(along[str(dim)] for dim in coord.dims)]
        return found

    def index(self, axis: int, positions: np.ndarray) -> pd.Index:
        """Positions along an axis as labels; a MultiIndex where it flattens several dimensions."""
        indexes = self.coords.indexes
        along = np.unravel_index(positions, self.shape_of(axis))
        parts = [
            indexes[dim][at] if dim in indexes else pd.Index(at, name=dim)
            for dim, at in zip(self.dims_of(axis), along, strict=True)
        ]
        levels = [part.get_level_values(i) for part in parts for i in range(part.nlevels)]
        return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(levels)

    def describe(self, axis: int, first: int, last: int | None = None) -> str:
        """A position, or a run of them, in words: 'lat 15 to 20, lon 225'."""
        found = self.at(axis, np.array([first, first if last is None else last]))
        dims = [naming_coordinate(self.coords, dim) for dim in self.dims_of(axis)]
        words = []
        for name in [dim for dim in dims if dim in found] or list(found):
            among = self.coords[name].values if name in self.coords else None
            start, stop = (label_text(value, among) for value in found[name])
            words.append(
                f"{coordinate_word(name, axis)} {start}" + ("" if start == stop else f" to {stop}")
            )
        return ", ".join(words)

    def arranged(self, field: xr.DataArray, theirs: Side, match: Match) -> xr.DataArray:
        """`field`, with these columns last, in place of the side of it that they `match`."""
        dims = self.column_dims
        if tuple(theirs.sizes) == dims and (np.diff(match.positions) > 0).all():
            return field.transpose(..., *dims)
        indexers = {}
        grid = match.positions.reshape(self.shape_of(1))
        along = np.unravel_index(grid, tuple(theirs.sizes.values()))
        for their_dim, at in zip(theirs.sizes, along, strict=True):
            indexer = xr.Variable(dims, at)
            # Dask is far quicker with an indexer of one dimension, as most can be.
            for dim in dims:
                if (indexer == indexer[{dim: 0}]).all():
                    indexer = indexer[{dim: 0}]
            indexers[their_dim] = indexer
        field = field.isel(indexers)
        return field.expand_dims([d for d in dims if d not in field.dims]).transpose(..., *dims)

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

    def with_rows(self, matrix: Any, rows: xr.DataArray) -> xr.DataArray:
        """New rows (rows.size, n) in the dimensions of `rows`, and then those of the columns."""
        values = matrix.reshape(rows.shape + self.shape_of(1))
        array = xr.DataArray(values, dims=(*rows.dims, *self.column_dims), attrs=dict(self.attrs))
        array = array.assign_coords(self.coords_within(self.column_dims).coords)
        array = array.assign_coords(rows.coords)
        array.name = self.name
        return array.transpose(*self.sizes) if set(array.dims) == set(self.sizes) else array

    def side(self, axis: int) -> Side:
        """The rows (0) or the columns (1) alone."""
        dims = self.dims_of(axis)
        return Side({dim: self.sizes[dim] for dim in dims}, self.coords_within(dims))

    def match(
        self,
        axis: int,
        theirs: Side,
        name: str,
        needed: np.ndarray | None = None,
        *,
        broadcast: bool = False,
        ignore_numbering: bool = False,
    ) -> Match:
        """Where each of these rows (0) or columns (1) lies along a side of other data.

        By label where both have labels, and else by position. What only they have is passed over.

        Parameters
        ----------
        name
            What an error calls the other data.
        needed
            The positions that they must have; by default all.
        broadcast
            Whether one entry of theirs may serve many positions, as a weight for each latitude.
        ignore_numbering
            Whether the labels 0, 1, 2 and so on count as none, where the other side has names.
        """
        what = "column" if axis else "row"
        needed = np.arange(self.size_of(axis)) if needed is None else needed
        if theirs.size == 0:
            raise InputError(f"{name} is empty. Check how it was made.")
        matcher = Matcher(self.side(axis), theirs, needed, name, what, broadcast, ignore_numbering)
        positions = matcher.positions()
        if len(absent := needed[positions[needed] == ABSENT]):
            more = f", nor for {len(absent) - 1:,} more" * (len(absent) > 1)
            if are_variants(matcher.ours.coords) and are_variants(theirs.coords):
                more += " (a variant is its position and alleles)"
            cure = "pass a plain array in their order"
            if len(absent) < len(needed) < self.size_of(axis):
                cure = f"add an empty {what} for one that was not measured"
            raise UnmatchedError(
                f"{name} has {theirs.size:,} {what}s, but no entry for "
                f"{self.describe(axis, absent[0])}{more}. Give it the {what} labels of the "
                f"original matrix, or {cure}."
            )
        if len(repeated := needed[positions[needed] == REPEATED]):
            raise InputError(
                f"Labels repeat, so {name} cannot be matched with "
                f"{self.describe(axis, repeated[0])}. Make them unique, or keep the {what}s in "
                "their original order."
            )
        positions = np.maximum(positions, ABSENT)
        used = needed if len(needed) else np.flatnonzero(positions != ABSENT)
        if (fault := matcher.contradiction(positions, used)) is not None:
            raise InputError(
                f"{name} has another {fault[0]!r} than the original matrix at "
                f"{self.describe(axis, fault[1])}, so that may be another {what}. Correct its "
                f"labels; or, if it is the same one, use drop_vars({fault[0]!r})."
            )
        return Match(positions, matcher.flipped(positions))

    def conform(
        self,
        theirs: "Labels",
        name: str,
        needed: np.ndarray | None = None,
        *,
        ignore_numbering: bool = False,
    ) -> Match:
        """How other rows of the same quantity become rows of this matrix; an error if they cannot.

        This is `match` for the columns, with the variable, its level and its units. Unless only
        some columns are `needed`, they must have all of these and no others.
        """
        if is_other_variable((self.name, theirs.name), (self.attrs, theirs.attrs)):
            raise InputError(
                f"{name} is the variable {theirs.name!r}, but the original matrix is "
                f"{self.name!r}. If they are the same quantity, use rename({self.name!r})."
            )
        self._refuse_other_level(theirs, name)
        match = self.match(1, theirs.side(1), name, needed, ignore_numbering=ignore_numbering)
        if needed is None and theirs.size_of(1) != self.size_of(1):
            raise UnmatchedError(
                f"{name} has {theirs.size_of(1):,} columns, but the original matrix has "
                f"{self.size_of(1):,}. Give it the same columns."
            )
        given = joined_variables(theirs.coords)
        conversions = [
            conversion(attrs, given.get(key, {}), f"{key!r} of {name}")
            for key, attrs in self.variables.items()
        ]
        conversions = conversions or [conversion(self.attrs, theirs.attrs, name)]
        return replace(match, conversions=tuple(conversions))

    def _refuse_other_level(self, theirs: "Labels", name: str) -> None:
        """A scalar coordinate, such as a pressure, holds for every entry. A time labels rows."""
        for key, coord in self.coords_within(self.column_dims).coords.items():
            if key not in theirs.coords or (coord.ndim and theirs.coords[key].ndim):
                continue
            ours = Key.of(coord)
            if (ours.is_time and not ours.dims) or "grid_mapping_name" in ours.attrs:
                continue
            given = Key.of(theirs.coords[key]).in_units_of(ours, name)
            here, there = np.indices((len(ours.labels), len(given))).reshape(2, -1)
            if len(wrong := np.flatnonzero(differ(ours.labels[here], given[there]))):
                raise InputError(
                    f"{name} is at {key} {label_text(given[there[wrong[0]]])}, but the original "
                    f"matrix is at {key} {label_text(ours.labels[here[wrong[0]]])}. If that is "
                    f"meant, use drop_vars({key!r})."
                )


def joined_rows(parts: Mapping[str, Side]) -> Side:
    """The rows of these sources, one below another, under the first one's names and in its units.

    They grow along their first dimension, and agree in the others. Where a source lacks a
    coordinate of the rows, that has gaps.
    """
    first = next(iter(parts.values()))
    dim, *inner = first.sizes
    keys = {source: row_keys(side, first) for source, side in parts.items()}
    heights = {source: next(iter(side.sizes.values())) for source, side in parts.items()}
    variables = {}
    for name in dict.fromkeys(name for each in keys.values() for name in each):
        having = [each[name] for each in keys.values() if name in each]
        model = having[0]
        may_vary = not model.dims and name in first.coords and model.is_time
        if dim not in model.dims and not may_vary:
            continue
        across = {d: first.sizes[d] for d in inner if any(d in key.dims for key in having)}
        pieces = {}
        for source, each in keys.items():
            side = Side({dim: heights[source], **across}, xr.Dataset())
            key = each.get(name, Key(name, (), pd.Index([np.nan]), {}))
            labels = key.in_units_of(model, source)
            pieces[source] = labels[side.spread(key, np.arange(len(labels)))]
        joined = joined_labels(name, pieces)
        if model.dims or joined.nunique() > 1:
            values = joined.to_numpy().reshape(-1, *across.values()) if across else joined
            variables[name] = ((dim, *across), values, model.attrs)
    index = first.coords.indexes.get(dim)
    stacked = {dim: index.names} if isinstance(index, pd.MultiIndex) else {}
    coords = first.coords.drop_dims(dim, errors="ignore")
    sizes = {**first.sizes, dim: sum(heights.values())}
    return Side(sizes, coords.assign_coords(coordinates(variables, stacked).coords))


def row_keys(rows: Side, like: Side) -> dict[str, Key]:
    """Every coordinate of `rows`, over the dimensions of `like` that are in the same places."""
    dims = dict(zip(rows.sizes, like.sizes, strict=True))
    keys = {}
    for name, coord in rows.coords.coords.items():
        if name in dims and isinstance(rows.coords.indexes.get(name), pd.MultiIndex):
            continue  # Its levels are coordinates too.
        key = Key.of(coord)
        name = key.name if key.name in like.coords else dims.get(key.name, key.name)
        keys[name] = key._replace(name=name, dims=tuple(dims[dim] for dim in key.dims))
    return keys


def coordinates(variables: Mapping[str, Any], stacked: Mapping[str, Any]) -> xr.Dataset:
    """From each one's dimensions, values and attributes, and the levels of `stacked` dimensions."""
    coords = xr.Dataset(coords=variables)
    for dim, levels in stacked.items():
        index = pd.MultiIndex.from_arrays([variables[level][1] for level in levels], names=levels)
        coords = coords.drop_vars(levels).assign_coords(
            xr.Coordinates.from_pandas_multiindex(index, dim)
        )
        for level in levels:
            coords[level].attrs.update(variables[level][2])
    return coords


def label_text(value: Any, among: Any = None) -> str:
    """A label as people write it. `among` are its coordinate's values, which show its precision."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return _duration_text(value)
    if isinstance(value, float | np.floating):
        return _number_text(value, np.asarray([] if among is None else among))
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text.removesuffix(" 00:00:00")


def coordinate_word(name: str, axis: int) -> str:
    """A table's two sides may share a name, which then gains "_", or have no telling one."""
    word = name.strip("_") or name
    return ("column" if axis else "row") if word == "index" else word


def group_text(name: Hashable) -> str:
    """A group's name as people write it. None is that of the columns that are in no group."""
    return "in no group" if name is None else label_text(name)


def _duration_text(value: Any) -> str:
    """'9 min 30 s'."""
    try:
        duration = pd.Timedelta(value)
    except (ValueError, OverflowError):  # Months and years have no fixed length.
        return str(value)
    if pd.isna(duration):
        return "NaT"
    days, hours, minutes, *_ = abs(duration).components
    seconds = abs(duration) % pd.Timedelta(minutes=1) / pd.Timedelta(seconds=1)
    parts = zip((days, hours, minutes, seconds), ("d", "h", "min", "s"), strict=True)
    text = " ".join(f"{count:.11g} {unit}" for count, unit in parts if count)
    return "-" * (duration < pd.Timedelta(0)) + (text or "0 s")


def _number_text(value: Any, among: np.ndarray) -> str:
    """Six digits, or as many as tell it from its neighbours. On an even grid, nearly 0 is 0."""
    digits = 6
    if among.dtype.kind == "f" and np.isfinite(value) and value != 0:
        others = np.unique(among[np.isfinite(among) & (among != value)]).astype(float)
        if len(others):
            size = abs(float(value))
            distances = np.sort(np.abs(others - value))[:2]
            gap = distances[0]
            even = len(others) > 1 and distances[-1] < 3 * distances[0]
            if even and size < 1e-4 * gap:
                return "0"
            digits = min(15, max(6, math.ceil(math.log10(size / gap)) + 2))
    if 1e6 <= abs(float(value)) < 1e15:
        digits = max(digits, len(str(int(abs(value)))))
    return f"{value + 0:.{digits}g}"


def flat_values(array: xr.DataArray) -> Any:
    """An array's values in C order. A Categorical stays one, as `values` would lose its order."""
    # A level of a MultiIndex declares a NumPy dtype, whatever it holds.
    in_pandas = isinstance(array.variable, xr.IndexVariable) or not isinstance(
        array.dtype, np.dtype
    )
    if in_pandas and array.ndim == 1:
        return array.to_index().to_flat_index().array
    return array.values.ravel()


def coords_of(array: xr.DataArray) -> xr.Dataset:
    """An array's coordinates in memory, without the encoding that would corrupt them if saved."""
    return array.coords.to_dataset().drop_encoding().compute()


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """With coordinates that NetCDF and Zarr both take. A MultiIndex gives way to its levels."""
    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked) if stacked else dataset
    return dataset.assign_coords({name: _storable(dataset[name]) for name in dataset.coords})


def _storable(coord: xr.DataArray) -> xr.Variable:
    """Dates with a zone in UTC, and other labels that only pandas knows as text."""
    attrs = {key: value for key, value in coord.attrs.items() if key != "bounds"}
    values = np.asarray(coord.values)
    if isinstance(coord.dtype, pd.DatetimeTZDtype):
        return xr.Variable(coord.dims, coord.to_index().tz_convert(None), attrs)
    if values.dtype == object and values.size and not hasattr(values.flat[0], "calendar"):
        if all(isinstance(each, pd.Timestamp) for each in values.flat):
            dates = pd.to_datetime(values.ravel(), utc=True).tz_convert(None)
            return xr.Variable(coord.dims, dates.to_numpy().reshape(values.shape), attrs)
        values = np.array([str(each) for each in values.flat], object).reshape(values.shape)
    return xr.Variable(coord.dims, values, attrs)


def table_labels(shape: tuple[int, int], rows: TableLabels, columns: TableLabels) -> Labels:
    """Labels from a table's index and columns."""
    annotations = [each if isinstance(each, pd.DataFrame) else None for each in (rows, columns)]
    rows = rows.index if isinstance(rows, pd.DataFrame) else rows
    columns = columns.index if isinstance(columns, pd.DataFrame) else columns
    dims = []
    coords = xr.Dataset()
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
    for dim, table in zip(dims, annotations, strict=True):
        if table is not None:
            coords = coords.assign_coords({name: (dim, table[name].to_numpy()) for name in table})
    return Labels(dict(zip(dims, shape, strict=True)), (dims[0],), coords)
