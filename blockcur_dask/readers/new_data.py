"""The one door for new rows: `conform` gives them in a matrix's order and units, or refuses them.

It finds the array, tells which of its dimensions are the matrix's columns, and leaves the verdict
to `Labels.conform`. No value is read.
"""

import contextlib
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import StorePath

from blockcur_dask.errors import InputError
from blockcur_dask.maths.arrays import dense, inexact
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.interfaces import Selection
from blockcur_dask.matrix.labels import Labels, table_labels
from blockcur_dask.matrix.matching import Match, Side, common_codes
from blockcur_dask.matrix.places import columns_in_words
from blockcur_dask.matrix.quantities import Conversion
from blockcur_dask.matrix.reading import FlippedReader, Piece, Reader, Request
from blockcur_dask.readers.blocking import SampleDims, blocked, is_time, whole_array
from blockcur_dask.readers.containers.annotated import is_anndata_object
from blockcur_dask.readers.containers.frames import frame_values, is_frame
from blockcur_dask.readers.recognition import find
from blockcur_dask.readers.source_array import NaValues, SourceArray, Variable, with_gaps

_LOCATIONS = (str, os.PathLike, Store, StorePath, zarr.Group)
_ONE_ROW = "one_row"


@dataclass(frozen=True, eq=False)
class NewData:
    """A source as a matrix whose columns are the side to be matched."""

    matrix: Matrix
    has_names: bool
    """Whether the source names its dimensions."""
    is_one_row: bool
    """Whether the source has no dimension for rows, as a Series or a single field has none."""

    @property
    def labels(self) -> Labels:
        return self.matrix.labels_or_bare

    def rows(self) -> xr.DataArray:
        """Zeros in the dimensions and coordinates of the rows."""
        labels = self.labels
        zeros = np.broadcast_to(0, labels.shape_of(0))
        rows = xr.DataArray(zeros, labels.coords_within(labels.row_dims).coords, labels.row_dims)
        return rows[0] if self.is_one_row else rows


@dataclass(frozen=True, eq=False)
class Conformed(NewData):
    """New rows that fit a reference, whose column j is the user's column `match.positions[j]`."""

    match: Match

    def converted(self, matrix: Matrix | None = None, columns: np.ndarray | None = None) -> Matrix:
        """The values in the reference's units, and as counts of its alleles.

        `matrix` may be a copy of the source, which holds these of the user's `columns`.
        """
        matrix = matrix or self.matrix
        match = self.match
        n = matrix.shape[1]
        columns = matrix.user_columns(np.arange(n)) if columns is None else columns
        if len(match.flipped):
            flipped = FlippedReader(matrix.reader, 1, np.isin(columns, match.flipped))
            matrix = replace(matrix, reader=flipped, density=None)
        if not match.converts:
            return matrix
        variables = match.inverse(n)[columns] % len(match.conversions)
        scales, offsets = np.array(match.conversions)[variables].T
        reader = _ConvertedReader(matrix.reader, scales, offsets)
        return replace(matrix, reader=reader, dtype=inexact(matrix.dtype), density=None)


@dataclass(frozen=True, eq=False)
class _ConvertedReader:
    reader: Reader
    scales: np.ndarray
    offsets: np.ndarray

    def request(self, rows: Selection, columns: Selection) -> Request:
        request = self.reader.request(rows, columns)
        convert = Conversion(self.scales[columns], self.offsets[columns])
        return replace(request, call=partial(_converted, request.call, convert))


def _converted(call: Callable[..., Piece], convert: Conversion, *inputs: Any) -> Piece:
    piece = call(*inputs)
    return Piece(convert(dense(piece.values)), piece.stats)


def conform(
    source: Any,
    reference: Labels,
    name: str,
    needed: np.ndarray | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    variable: Variable = None,
    sample_dims: SampleDims = None,
    na_values: NaValues = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    ignore_numbering: bool = False,
) -> Conformed:
    """Any source as new rows of the matrix that has the labels `reference`.

    `name`, `needed` and `ignore_numbering` are as in `Labels.conform`. `settings` hold the
    `variable` and `na_values` with which that matrix was read, which are the defaults here. A
    `variable` that is given is taken for the matrix's, whatever it is called.
    """
    settings = settings or {}
    found = find_new(source, reference, variable, storage_options, read_options, settings)
    found = with_gaps(found, settings.get("na_values") if na_values is None else na_values)
    new = open_new(_with_places(found, reference), reference, 1, sample_dims)
    theirs = new.labels if variable is None else replace(new.labels, name=None)
    match = reference.conform(theirs, name, needed, ignore_numbering=ignore_numbering)
    return Conformed(new.matrix, new.has_names, new.is_one_row, match)


def as_places(columns: pd.Index, reference: Labels) -> pd.Index:
    """A table's columns, with labels in place of our own words, such as "lat 15, lon 225"."""
    if columns.inferred_type != "string":
        return columns
    positions = columns_in_words(reference, columns.tolist())
    if (positions < 0).all():
        return columns
    places = reference.index(1, np.maximum(positions, 0))
    if not isinstance(places, pd.MultiIndex):
        return columns.astype(object).where(positions < 0, places.astype(object))
    codes = [np.where(positions < 0, -1, each) for each in places.codes]
    return places.set_codes(codes)


def _with_places(found: SourceArray, reference: Labels) -> SourceArray:
    if not found.dims or (columns := found.coords.indexes.get(found.dims[-1])) is None:
        return found
    dim = found.dims[-1]
    places = as_places(columns, reference)
    if places is columns:
        return found
    if isinstance(places, pd.MultiIndex):
        coords = xr.Coordinates.from_pandas_multiindex(places, dim)
    else:
        coords = xr.Coordinates({dim: places.rename(dim)})
    return replace(found, coords=found.coords.drop_vars(dim).assign_coords(coords))


def is_plain(source: Any) -> bool:
    """Whether this is a bare array or list of numbers, which has no labels and needs no opening."""
    if isinstance(source, np.ndarray | da.Array):
        return True
    if isinstance(source, list | tuple):
        return not (source and isinstance(source[0], _LOCATIONS))
    if isinstance(source, (*_LOCATIONS, pd.Series)) or is_frame(source):
        return False
    chunked = hasattr(type(source), "chunks") or hasattr(type(source), "ncattrs")
    return not (chunked or is_anndata_object(source))


def find_new(
    source: Any,
    reference: Labels | None = None,
    variable: Variable = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
) -> SourceArray:
    """As `find`, but a Series keeps its labels, and a container gives the reference's variable.

    That is the one in its `settings`, or else the one that it is named after.
    """
    if isinstance(source, pd.Series):
        labels = table_labels((1, len(source)), None, source.index)
        values = frame_values(source.infer_objects().to_frame()).reshape(-1)
        return SourceArray(values, labels.column_dims, labels.coords)
    options: dict[str, Any] = {"storage_options": storage_options, "read_options": read_options}
    find_variable = partial(find, source, **options, expected=reference)
    if variable is None and reference is not None:
        usual = list(reference.variables) or (settings or {}).get("variable") or reference.name
        if isinstance(usual, str | list):
            # If it has no such array, or any other fault, that is met again below.
            with contextlib.suppress(InputError):
                return find_variable(variable=usual)
    return find_variable(variable=variable)


def open_new(
    found: SourceArray,
    like: Labels,
    axis: int = 1,
    sample_dims: SampleDims = None,
    shared_first: bool = False,
    shared: list[str] | None = None,
) -> NewData:
    """`found`, with the dimensions that correspond to an `axis` of `like` as its columns.

    Where neither names nor labels tell, those are its last dimensions, or with `shared_first` its
    first. `shared` overrules this by naming them, and `sample_dims` by naming the others.
    """
    has_names = found.dims is not None or found.labels is not None
    if sample_dims is not None:
        return NewData(blocked(found, None, 1, sample_dims), has_names, False)
    theirs = all_dimensions(found)
    if shared is None and has_names:
        shared = _named_dims(theirs, like, axis, shared_first)
    elif shared is None:
        shared = _unnamed_dims(theirs, like.shape_of(axis), shared_first)
    rows = [dim for dim in theirs.sizes if dim not in shared]
    if not rows:
        return NewData(blocked(_one_row(found, theirs), None, 1, _ONE_ROW), has_names, True)
    return NewData(_with_rows(found, rows), has_names, False)


def _with_rows(found: SourceArray, rows: list[str]) -> Matrix:
    """An ingested store is flattened already, so it is taken as it lies, or else transposed."""
    labels = found.labels
    if labels is not None and set(rows) == set(labels.row_dims):
        return blocked(found, None, 1)
    if labels is not None and set(rows) == set(labels.column_dims):
        sizes = {dim: labels.sizes[dim] for dim in (*labels.column_dims, *labels.row_dims)}
        turned = replace(labels, sizes=sizes, row_dims=labels.column_dims)
        return replace(blocked(found, None, 0), axis=1, labels=turned)
    return blocked(found, None, 1, rows)


def all_dimensions(found: SourceArray) -> Side:
    """A source's dimensions and coordinates, as they were before any flattening."""
    if found.labels is not None:
        return Side(found.labels.sizes, found.labels.coords)
    shape = found.data.shape
    names = found.dims or [f"dim_{i}" for i in range(len(shape))]
    return Side(dict(zip(names, shape, strict=True)), found.coords)


def _one_row(found: SourceArray, theirs: Side) -> SourceArray:
    dims = (_ONE_ROW, *theirs.sizes)
    return SourceArray(whole_array(found)[None], dims, theirs.coords, found.name, found.attrs)


def _unnamed_dims(theirs: Side, grid: tuple[int, ...], shared_first: bool) -> list[str]:
    """A plain array's dimensions that hold the `grid`, either as it is or flattened."""
    dims = list(theirs.sizes)
    shared = dims[: len(grid)] if shared_first else dims[-len(grid) :]
    if tuple(theirs.sizes[dim] for dim in shared) == grid:
        return shared
    return dims[:1] if shared_first else dims[-1:]


def _named_dims(theirs: Side, like: Labels, axis: int, shared_first: bool) -> list[str]:
    """Their dimensions that correspond to an `axis` of `like`: by name, by labels, or by place."""
    ours = like.side(axis)
    dims = list(theirs.sizes) if shared_first else list(theirs.sizes)[::-1]
    named = [name for name in ours.keys if name in (*theirs.keys, *theirs.other_names)]
    shared = {dim for name in named for dim in theirs.key(name).dims}
    shared |= ours.sizes.keys() & theirs.sizes.keys()
    renamed = [key for key in ours.keys.values() if key.name not in named]
    renamed = [key for key in renamed if key.dims[0] not in shared]
    opposite = like.side(1 - axis).keys.keys() | set(like.dims_of(1 - axis))
    free = [dim for dim in dims if dim not in shared]
    free = [dim for dim in free if dim not in opposite] or ([] if shared else free)
    timeless = [dim for dim in free if not is_time(theirs.coords, dim)]
    cells = math.prod(theirs.sizes[dim] for dim in timeless)
    if len(ours.keys) == len(renamed) == 1 < len(timeless) and cells == ours.size:
        return timeless  # A field, where the matrix was made from one by flattening it.
    if len(free) > len(renamed):
        free.sort(key=lambda dim: not any(_same_set(key.labels, theirs, dim) for key in renamed))
    elif len(free) > 1 and len(free) + len(shared) == len(dims):
        # They are a single field, or else rows of a field that is flattened.
        sizes = sorted(theirs.sizes.values())
        free = free if sizes == sorted(ours.sizes.values()) else free[:-1]
    lacking = len(renamed)
    for dim in free:
        if lacking > 0:
            shared.add(dim)
            lacking -= sum(dim in key.dims for key in theirs.keys.values())
    return list(shared)


def _same_set(labels: pd.Index | None, theirs: Side, dim: str) -> bool:
    """Whether their dimension has just these labels, in any order."""
    key = theirs.keys.get(dim)
    if labels is None or key is None or key.labels is None:
        return False
    our_codes, their_codes = common_codes(labels, key.labels)
    return np.array_equal(np.unique(our_codes), np.unique(their_codes))
