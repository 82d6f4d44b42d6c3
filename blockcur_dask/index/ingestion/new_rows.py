"""Rows that are to be added to an ingested matrix: matched with it, and refused if unfit."""

import contextlib
import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, read, task, values
from blockcur_dask.maths.arrays import Values, dense
from blockcur_dask.matrix.axes import spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.label_codes import as_numbers, common_codes, is_numbering
from blockcur_dask.matrix.labels import Labels, label_text
from blockcur_dask.matrix.tiling import plan_tiles
from blockcur_dask.readers.blocking import SampleDims
from blockcur_dask.readers.new_data import NewData, open_new
from blockcur_dask.readers.source_array import SourceArray

_NAME = "The source"


@dataclass(frozen=True, eq=False)
class NewRows:
    matrix: Matrix
    """The rows, with the stored matrix's order of columns and its blocks."""
    flipped: np.ndarray
    """For each of its columns, whether it counts the other allele than the store's does."""
    labels: Labels | None
    """Those of the old rows and the new together."""
    have_own_labels: bool

    @classmethod
    def matched(cls, found: SourceArray, old: Matrix, sample_dims: SampleDims) -> "NewRows":
        ours = old.labels or Labels.bare(old.shape)
        new = open_new(found, ours, 1, sample_dims)
        n = old.shape[1]
        if new.matrix.shape[1] != n:
            raise InputError(
                f"The new rows have {new.matrix.shape[1]:,} columns, but {old.name} has {n:,}. "
                "Give them the same columns; to change those, ingest all the data again."
            )
        match = ours.match(1, new.labels.side(1), _NAME)
        _check_units(ours, new.labels, old.name)
        positions = match.positions[old.user_columns(np.arange(n))]
        matrix = new.matrix.with_columns(new.matrix.columns.in_order(positions), old.block_edges)
        flipped = np.isin(positions, match.flipped)
        if old.labels is None:
            return cls(matrix, flipped, None, False)
        return cls(matrix, flipped, *_joined_labels(old.labels, new, old.name))


def _check_units(ours: Labels, theirs: Labels, name: str) -> None:
    pairs = [(ours.attrs, theirs.attrs)]
    pairs += [(attrs, theirs.variables.get(key, {})) for key, attrs in ours.variables.items()]
    for old, new in pairs:
        if "units" in old and "units" in new and str(old["units"]) != str(new["units"]):
            raise InputError(
                f"The new rows are in {new['units']!r}, but {name} is in {old['units']!r}. "
                "Convert them, or correct their units attribute."
            )


def _joined_labels(ours: Labels, new: NewData, name: str) -> tuple[Labels, bool]:
    """The labels of all the rows, and whether the new ones brought labels that tell them apart."""
    dim, *inner = ours.row_dims
    theirs, count = _row_coords(ours, new, name)
    along = [str(key) for key, coord in ours.coords.coords.items() if dim in coord.dims]
    index = ours.coords.indexes.get(dim)
    has_labels = index is not None and dim in theirs.indexes
    if index is not None and not has_labels and is_numbering(index):
        theirs = theirs.assign_coords({dim: np.arange(len(index), len(index) + count)})
    for key in along:
        if not set(ours.coords[key].dims) <= set(ours.row_dims):
            raise InputError(
                f"{name} has a coordinate, {key!r}, that varies along both its rows and its "
                "columns, which cannot be appended to. Ingest all the data again without it."
            )
        if key not in theirs.coords or dim not in theirs[key].dims:
            raise InputError(
                f"The rows of {name} are labelled by {key!r}, and the new rows are not. Pass them "
                "with those labels, as in a DataArray or a DataFrame."
            )
    for key in set(map(str, theirs.coords)) - set(along):
        is_default = key in theirs.indexes and is_numbering(theirs.indexes[key])
        if dim in theirs[key].dims and not is_default:
            raise InputError(
                f"The new rows are labelled by {key!r}, and those of {name} are not, so it would "
                f"be lost. Append bc.open(new).drop_vars({key!r}), or ingest all the data again."
            )
    if has_labels:
        _refuse_known(index, theirs.indexes[dim], name)
    for other in inner:
        if other in theirs.indexes and not theirs.indexes[other].equals(
            ours.coords.indexes.get(other)
        ):
            raise InputError(
                f"The new rows differ from those of {name} along {other!r}, but rows are added "
                f"only along {dim!r}. Give them the same {other!r}, in its order."
            )
    coords = ours.coords.drop_dims(dim, errors="ignore")
    if isinstance(index, pd.MultiIndex):
        stacked = index.append(theirs.indexes[dim].reorder_levels(index.names))
        coords = coords.assign_coords(xr.Coordinates.from_pandas_multiindex(stacked, dim))
    for key in along:
        if key not in coords.coords:
            coords = coords.assign_coords(
                {key: _extended(ours.coords[key], theirs[key], dim, name)}
            )
    sizes = {**ours.sizes, dim: ours.sizes[dim] + count}
    return replace(ours, sizes=sizes, coords=coords), has_labels


def _row_coords(ours: Labels, new: NewData, name: str) -> tuple[xr.Dataset, int]:
    """The new rows' coordinates under the store's dimensions, and their length along its first."""
    dim, *inner = ours.row_dims
    rows = new.rows()
    if dim not in rows.dims and (dim in rows.coords or rows.ndim == len(inner)):
        scalars = [key for key in rows.coords if key != dim and dim in _dims_of(ours, key)]
        rows = rows.expand_dims(dim)
        rows = rows.assign_coords(
            {key: rows[key].variable.set_dims((dim, *rows[key].dims)) for key in scalars}
        )
    if rows.shape[1:] != ours.shape_of(0)[1:] or (set(rows.dims[1:]) - set(inner)) & {dim}:
        raise InputError(
            f"The new rows have the dimensions {dict(rows.sizes)}, but those of {name} are "
            f"{ours.row_dims}, and rows are added along the first. Give them the same, in order."
        )
    renamed = {old: new for old, new in zip(rows.dims, ours.row_dims, strict=True) if old != new}
    if set(renamed.values()) & {*rows.dims, *rows.coords}:
        raise InputError(
            f"The new rows lie along {rows.dims}, but those of {name} along {ours.row_dims}. "
            "Give them the same dimensions, in order."
        )
    return rows.rename(renamed).coords.to_dataset(), rows.shape[0]


def _dims_of(labels: Labels, key: Any) -> tuple[Any, ...]:
    return labels.coords[key].dims if key in labels.coords.coords else ()


def _refuse_known(old: pd.Index, new: pd.Index, name: str) -> None:
    ours, theirs = common_codes(old, new)
    known = np.isin(theirs, ours)
    if not known.any():
        return
    cure = "They were all added before." if known.all() else "Leave those rows out."
    if is_numbering(new):
        cure = "If they are new, number them on from its last row, or pass a plain array."
    raise InputError(
        f"{known.sum():,} of the {len(new):,} new rows have labels that are already in {name}, "
        f"such as {label_text(new[int(known.argmax())])!r}, so nothing was added. {cure}"
    )


def _extended(old: xr.DataArray, new: xr.DataArray, dim: str, name: str) -> xr.Variable:
    """One coordinate for the old rows and the new, which must be of one kind."""
    if old.ndim > 1:
        return xr.Variable.concat([old.variable, new.variable.transpose(*old.dims)], dim)
    before = old.to_index()
    after = new.to_index()
    if _kind(before) == "text" and _kind(after) == "numbers":
        after = pd.Index([label_text(label) for label in after], object)
    elif _kind(before) == "numbers" and (numbers := as_numbers(after)) is not None:
        after = numbers
    elif isinstance(before, pd.DatetimeIndex) and _kind(after) == "text":
        with contextlib.suppress(ValueError):
            after = pd.to_datetime(after, format="ISO8601")
    if _kind(before) != _kind(after):
        raise InputError(
            f"The new rows' {old.name!r} holds {_kind(after)}, but that of {name} holds "
            f"{_kind(before)}. Convert it."
        )
    if isinstance(before, pd.DatetimeIndex) and before.tz is not None:
        after = after.tz_convert(before.tz)
    return xr.Variable(dim, before.append(after), old.attrs)


def _kind(labels: pd.Index) -> str:
    if isinstance(labels, xr.CFTimeIndex):
        return f"dates of the {labels.calendar} calendar"
    if isinstance(labels, pd.DatetimeIndex):
        return "dates" if labels.tz is None else "dates with a time zone"
    if isinstance(labels, pd.PeriodIndex | pd.TimedeltaIndex):
        return str(labels.dtype).partition("64")[0]
    return "numbers" if labels.dtype.kind in "iuf" else "text"


def refuse_lost_values(new: Matrix, old: Matrix, engine: Engine) -> None:
    """Refuse values that the store's type cannot hold. They are read only if their type may."""
    to_float = new.dtype.kind in "iu" and old.dtype.kind in "fc" and new.dtype.itemsize == 8
    if np.can_cast(new.dtype, old.dtype) and not to_float:
        return
    checks = [task("check-type", _first_lost, tile, old.dtype) for tile in _tiles(new.as_stored)]
    lost = [value for value in engine.run("checking the type", checks) if value is not None]
    if lost:
        raise InputError(
            f"The new rows are {new.dtype} and hold {lost[0]!r}, which the {old.dtype} of "
            f"{old.name} would lose. If that is meant, convert them first, with "
            f".astype('{old.dtype}'); or ingest all the data again in a wider type."
        )


def _tiles(matrix: Matrix) -> list[Node]:
    grid = plan_tiles(matrix)
    places = [(band, panel) for band in grid.bands for panel in grid.panels]
    return [values(read(matrix.reader.request(*place))) for place in places]


@np.errstate(invalid="ignore", over="ignore")
def _first_lost(tile: Values, dtype: np.dtype) -> Any:
    before = dense(tile)
    after = (before if dtype.kind == "c" else before.real).astype(dtype)
    back = (after if before.dtype.kind == "c" else after.real).astype(before.dtype)
    lost = ((back != before) | (after != before)) & ((before == before) | (after == after))
    return before[lost][0].item() if lost.any() else None


def refuse_repeat(new: Matrix, old: Matrix, last_count: int | None, engine: Engine) -> None:
    """Without labels, refuse the very rows that the last append added: a job that ran twice."""
    count = new.shape[0]
    if count != last_count:
        return
    start = old.shape[0] - count

    def are_equal(bands: list[slice], panels: list[slice]) -> bool:
        checks = []
        for band, panel in itertools.product(bands, panels):
            stored = old.reader.request(slice(start + band.start, start + band.stop), panel)
            pair = (values(read(each)) for each in (new.reader.request(band, panel), stored))
            checks.append(task("check-repeat", _are_equal, *pair))
        return all(engine.run("checking the rows", checks))

    # The middle chunk alone tells most rows apart, at little cost.
    chunks = spans_of(old.columns.edges)
    grid = plan_tiles(new)
    middle = chunks[len(chunks) // 2]
    if are_equal(grid.bands[:1], [middle]) and are_equal(grid.bands, grid.panels):
        raise InputError(
            f"These {count:,} rows are already in {old.name}: the last append added them, so "
            "nothing was added now. To hold equal rows twice, give the rows labels."
        )


def _are_equal(a: Values, b: Values) -> bool:
    return bool(np.array_equal(dense(a), dense(b), equal_nan=True))
