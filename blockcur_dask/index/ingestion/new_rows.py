"""Rows that are to be added to an ingested matrix, and all that would make them spoil it."""

import contextlib
import itertools
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from blockcur_dask.errors import InputError, ignoring
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import read, task, values
from blockcur_dask.execution.passes.codes import CodeSearch
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.maths.arrays import Values, dense
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.matrix.axes import spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.label_codes import as_numbers, common_codes, is_numbering
from blockcur_dask.matrix.labels import Labels, joined_rows, row_keys
from blockcur_dask.matrix.matching import Key, Side, UnmatchedError
from blockcur_dask.matrix.tiling import plan_tiles
from blockcur_dask.readers.blocking import SampleDims, is_time
from blockcur_dask.readers.lazy_values import lazy_values
from blockcur_dask.readers.new_data import Conformed, conform, find_new
from blockcur_dask.readers.several_variables import labelled_array
from blockcur_dask.readers.source_array import SourceArray

_NAME = "The source"


@dataclass(frozen=True, eq=False)
class NewRows:
    source: Conformed
    matrix: Matrix
    """The source's own values, with the stored matrix's order of columns and its blocks."""
    labels: Labels | None
    """Those of the old rows and the new together."""
    have_own_labels: bool
    """Whether labels have shown that none of the rows is in the store."""

    @classmethod
    def matched(cls, found: SourceArray, old: Matrix, sample_dims: SampleDims) -> "NewRows":
        ours = old.labels or Labels.bare(old.shape)
        new = _conformed(found, ours, old.name, sample_dims)
        positions = new.match.positions[old.user_columns(np.arange(old.shape[1]))]
        matrix = new.matrix.with_columns(new.matrix.columns.in_order(positions), old.block_edges)
        matrix = replace(matrix, may_hold_codes=False)  # `checked_values` looks for those.
        if old.labels is None:
            return cls(new, matrix, None, False)
        return cls(new, matrix, *_joined_labels(ours, _row_side(ours, new, old.name), old.name))

    def converted(self, copy: Matrix) -> Matrix:
        """`matrix`, or a copy of it, with the values that are to be stored."""
        return self.source.converted(copy, self.matrix.user_columns(np.arange(copy.shape[1])))


def _conformed(found: SourceArray, ours: Labels, name: str, sample_dims: SampleDims) -> Conformed:
    """Where rows have further dimensions, such as an ensemble's members, those are matched too."""
    try:
        new = conform(found, ours, _NAME, sample_dims=sample_dims)
    except UnmatchedError:
        times = [dim for dim in ours.sizes if is_time(ours.coords, dim)]
        if not times or set(times) & set(ours.row_dims):
            raise
        raise InputError(
            f"The source has other columns than {name}, whose columns lie along {times[0]!r}. To "
            f"add later times, ingest all the data again with sample_dims={times[0]!r}."
        ) from None
    inner = ours.row_dims[1:]
    if not inner:
        return new
    members = Labels({each: ours.sizes[each] for each in inner}, (), ours.coords)
    rows = _row_side(ours, new, name)
    theirs = Labels(dict(list(rows.sizes.items())[1:]), (), rows.coords).side(1)
    match = members.match(1, theirs, _NAME)
    if (np.diff(match.positions) > 0).all():
        return new
    field = members.arranged(labelled_array(found, lazy_values(found)), theirs, match)
    dims = [*new.labels.row_dims[: -len(inner)], *inner]
    in_order = replace(find_new(field), may_hold_codes=found.may_hold_codes)
    in_order = in_order.with_origins(found.all_origins())
    return conform(in_order, ours, _NAME, sample_dims=dims)


def _row_side(ours: Labels, new: Conformed, name: str) -> Side:
    """The new rows, with a dimension for each of the store's. One step may lack the first."""
    dim, *inner = ours.row_dims
    rows = new.rows()
    sizes = dict(zip(map(str, rows.dims), rows.shape, strict=True))
    sizes = {dim: 1, **sizes} if len(sizes) == len(inner) else sizes
    if tuple(sizes.values())[1:] != ours.shape_of(0)[1:] or dim in list(sizes)[1:]:
        raise InputError(
            f"The new rows have the dimensions {dict(rows.sizes)}, but those of {name} are "
            f"{ours.side(0).sizes}, and rows are added along the first. Give them the same."
        )
    return Side(sizes, rows.coords.to_dataset())


def _joined_labels(ours: Labels, theirs: Side, name: str) -> tuple[Labels, bool]:
    """The labels of all the rows, and whether the new ones brought labels that tell them apart."""
    dim = ours.row_dims[0]
    their_dim, count = next(iter(theirs.sizes.items()))
    before = ours.sizes[dim]
    old = ours.side(0)
    index = ours.coords.indexes.get(dim)
    given = row_keys(theirs, old).get(dim)
    names = [] if index is None else [str(each) for each in index.names]
    if index is None and given is not None and is_numbering(given.labels):
        theirs = replace(theirs, coords=theirs.coords.drop_vars(their_dim))
    elif index is not None and given is None and is_numbering(index):
        numbers = {their_dim: before + np.arange(count)}
        theirs = replace(theirs, coords=theirs.coords.assign_coords(numbers))
        names = []
    keys = row_keys(theirs, old)
    for key, coord in ours.coords.coords.items():
        if dim in coord.dims and key not in old.coords:
            raise InputError(
                f"{name} has a coordinate, {key!r}, that varies along both its rows and its "
                "columns, which cannot be appended to. Ingest all the data again without it."
            )
    for key in row_keys(old, old).values():
        if dim in key.dims and key.name not in keys and not key.labels.hasnans:
            raise InputError(
                f"The rows of {name} are labelled by {key.name!r}, and the new rows are not. Pass "
                "them with those labels, as in a DataArray or a DataFrame."
            )
    if index is None and dim in keys and keys[dim].dims:
        raise InputError(
            f"The new rows are labelled along {dim!r}, and those of {name} are not. Append "
            f"bc.open(new).drop_vars({their_dim!r}), or ingest all the data again."
        )
    rows = joined_rows({name: old, "the new rows": theirs})
    coords = ours.coords.drop_dims(dim, errors="ignore").assign_coords(rows.coords.coords)
    labels = replace(ours, sizes=ours.sizes | rows.sizes, coords=coords)
    return labels, _refuse_known(labels, names, before, name)


def _refuse_known(labels: Labels, names: list[str], before: int, name: str) -> bool:
    """Refuse rows from `before` on whose labels are there already. False if labels cannot tell.

    The labels are the coordinates `names`; without any, dates or CF's identifiers among the others.
    """
    dim = labels.row_dims[0]
    others = [str(key) for key, coord in labels.coords.coords.items() if coord.dims == (dim,)]
    keys = [Key.of(labels.coords[key]) for key in names or set(others) - {dim}]
    keys = [key._replace(labels=_respelt(key.labels, before)) for key in keys]
    if not names:
        keys.sort(key=lambda key: (not key.is_time, key.name))
        if not any(key.is_time or "cf_role" in key.attrs for key in keys):
            return False
    codes = [np.concatenate(common_codes(key.labels[:before], key.labels[before:])) for key in keys]
    # Text after a date that tells the old rows apart by itself is a status or a remark.
    while keys[-1].labels.inferred_type in ("string", "mixed") and before > 1:
        is_dated = any(key.is_time for key in keys[:-1])
        if not is_dated or not pd.MultiIndex.from_arrays(codes[:-1])[:before].is_unique:
            break
        keys.pop()
        codes.pop()
    rows = pd.MultiIndex.from_arrays(codes)
    are_distinct = rows[:before].is_unique
    if not (are_distinct or names):
        return False
    known = rows[before:].isin(rows[:before])
    repeated = rows[before:].duplicated() & are_distinct
    if known.any() or repeated.any():
        faulty = known if known.any() else repeated
        where = f"are already in {name}" if known.any() else "repeat"
        cure = "They were all added before." if known.all() else "Leave those rows out."
        if is_numbering(keys[0].labels[before:]):
            cure = "If they are new, number them on from its last row, or pass a plain array."
        first = (before + int(faulty.argmax())) * (labels.size_of(0) // labels.sizes[dim])
        raise InputError(
            f"{faulty.sum():,} of the {len(faulty):,} new rows have labels "
            f"({', '.join(key.name for key in keys)}) that {where}, such as "
            f"{labels.describe(0, first)}, so nothing was added. {cure}"
        )
    return True


def _respelt(labels: pd.Index, before: int) -> pd.Index:
    """Text as the whole numbers or the days that it spells, maybe another way from `before`."""
    if labels.inferred_type != "string" or labels.hasnans:
        return labels
    if (numbers := as_numbers(labels)) is not None:
        return numbers if numbers.dtype.kind in "iu" else labels
    for day_first in (False, True):
        with contextlib.suppress(ValueError), ignoring(UserWarning):
            old, new = (_days(part, day_first) for part in (labels[:before], labels[before:]))
            return old.append(new)
    return labels


def _days(text: pd.Index, day_first: bool) -> pd.Index:
    form = pd.tseries.api.guess_datetime_format(text[0], day_first and not text[0][:4].isdigit())
    if form is None or "%d" not in form:
        raise ValueError("These are not days.")
    return pd.to_datetime(text, format=form, utc=True)


def checked_values(new: Conformed, old: Matrix, engine: Engine) -> str:
    """Refuse values that the store would lose or that runs on it would refuse, in one pass.

    Returns a checksum of the values, which depends on neither their order nor their chunks.
    """
    rows = new.converted(new.matrix.as_stored)
    sweep = Sweep(replace(rows, name=_NAME), engine, Gaps("zero"))
    if rows.may_hold_codes:
        # A batch of nothing but a code stands out only beside some of the old values.
        panels = plan_tiles(old).panels
        last = old.reader.request(spans_of(old.rows.edges)[-1], panels[len(panels) // 2])
        look = task("check-codes", CodeSearch(True), values(read(last)))
        sweep.extent = replace(engine.run("checking the rows", [look])[0], repeats=Counter())
    places = list(itertools.product(*map(spans_of, plan_tiles(rows))))
    checks = [sweep.map("check-rows", band, panel, _findings, old.dtype) for band, panel in places]
    checksums, lost, gaps = zip(*sweep.run("checking the rows", checks), strict=True)
    if (value := next((each for each in lost if each is not None), None)) is not None:
        raise InputError(
            f"The new rows are {rows.dtype} and hold {value!r}, which the {old.dtype} of "
            f"{old.name} would lose. If that is meant, convert them first, with "
            f".astype('{old.dtype}'); or ingest all the data again in a wider type."
        )
    counts = np.zeros(rows.shape[0], np.int64)
    for (band, _), each in zip(places, gaps, strict=True):
        counts[band] += each
    if old.density is not None and counts.max() == rows.shape[1]:
        raise InputError(
            f"Row {counts.argmax()} of the source is all NaN, and a sparse matrix, as {old.name} "
            "is, cannot have a masked row. Leave that row out."
        )
    return f"{sum(checksums) % 2**64:x}"


@np.errstate(invalid="ignore", over="ignore")
def _findings(tile: Values, dtype: np.dtype) -> tuple[int, Any, np.ndarray]:
    """The sum of a tile's bits as stored; a value that `dtype` loses; each row's count of NaN."""
    given = tile.data if scipy.sparse.issparse(tile) else tile
    stored = (given if dtype.kind == "c" else given.real).astype(dtype, order="C", copy=False)
    checksum = int(stored.view(f"u{min(dtype.itemsize, 8)}").sum(dtype=np.uint64))
    gaps = (tile != tile).sum(axis=1)
    if given.dtype == dtype:
        return checksum, None, gaps
    back = (stored if given.dtype.kind == "c" else stored.real).astype(given.dtype)
    lost = ((back != given) | (stored != given)) & ((given == given) | (stored == stored))
    return checksum, given[lost][0].item() if lost.any() else None, gaps


def refuse_repeat(new: Matrix, old: Matrix, start: int, engine: Engine) -> None:
    """Without labels, refuse the very rows that the store has from `start` on."""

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
            f"These {new.shape[0]:,} rows are already in {old.name}, from row {start:,} on, so "
            "nothing was added. If they are new all the same, append them with the next batch."
        )


def _are_equal(a: Values, b: Values) -> bool:
    return bool(np.array_equal(dense(a), dense(b), equal_nan=True))
