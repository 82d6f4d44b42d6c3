"""Adding rows to an ingested matrix, with their labels, and updating its index."""

import contextlib
import itertools
import json
import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from blockcur_dask.errors import InputError, NotFoundError
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import read, task, values
from blockcur_dask.execution.sweep import CodeSearch, Sweep
from blockcur_dask.execution.writing import Destination, require_room, writer_for
from blockcur_dask.index.building import IndexUpdate, index_files
from blockcur_dask.index.ingesting import SCRATCH, RegionArray, Route, matrix_to_ingest
from blockcur_dask.index.row_index import find_index, index_name, matrix_record
from blockcur_dask.maths.arrays import Values, dense
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.matrix.axes import coarsened, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix, plan_tiles
from blockcur_dask.matrix.labels import Labels, joined_rows, row_keys
from blockcur_dask.matrix.matching import (
    Key,
    Side,
    UnmatchedError,
    as_numbers,
    common_codes,
    day_format,
    is_numbering,
)
from blockcur_dask.matrix.reading import StackedReader
from blockcur_dask.readers.blocking import BlockSize, SampleDims, blocked, is_time
from blockcur_dask.readers.new_data import Conformed, conform, find_new
from blockcur_dask.readers.recognition import labelled_array
from blockcur_dask.readers.source_array import SourceArray, lazy_values
from blockcur_dask.readers.zarr_source import find_in_zarr
from blockcur_dask.sizes import per_tile
from blockcur_dask.storage.commit import STAGED, Appending, appending
from blockcur_dask.storage.guard import check_destination, overtaken_append, protect_source
from blockcur_dask.storage.label_store import from_json, pack_labels
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records import ROOT, LargeArray, find_committed, group_files, our_record
from blockcur_dask.storage.stored_array import attributes
from blockcur_dask.warnings_internals import ignoring

# Rows that are to be added to an ingested matrix, and all that would make them spoil it.


_NAME = "The source"
_STATUS = re.compile(r"(?i)status|flag|quality|remark|comment|note")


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
        ours = old.labels_or_bare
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
    keys.sort(key=lambda key: bool(_STATUS.search(key.name)))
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
    if (form := day_format(text[0], day_first)) is None:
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


# Adding rows to an ingested matrix, with their labels, and updating its index.


APPENDED_FORMAT = 4
_INDEX = index_name(1)


@dataclass(frozen=True, eq=False)
class Archive:
    """An ingested matrix that rows can be added to."""

    place: Place
    root: bytes
    found: SourceArray
    matrix: Matrix

    @classmethod
    def at(cls, place: Place) -> "Archive":
        if place.zipped:
            raise InputError(f"Nothing can be added to the zip {place}. Unzip it first.")
        committed = find_committed(place)
        if committed is None:
            raise NotFoundError(
                f"There is no ingested matrix at {place} to append to. Check the path, or ingest "
                "the first rows without append."
            )
        where, documents = committed
        record = our_record(attributes(documents, place), "matrix", place)
        if where.prefix != place.prefix:
            raise InputError(f"Replacing {place} was interrupted. Run that ingest again first.")
        if record["axis"] == 0:
            raise InputError(
                f"{place} was ingested with axis=0, so new rows would be new blocks, and would "
                "lengthen all that its index holds. Ingest all the data again, with overwrite=True."
            )
        check_destination(place, overwrite=True)
        found = find_in_zarr(place, documents, None)
        return cls(place, documents[ROOT], found, blocked(found))

    @property
    def record(self) -> dict[str, Any]:
        return dict(self.found.ingested or {})

    @property
    def settings(self) -> dict[str, Any]:
        """Arguments of the first ingest. Releases up to 0.2.0 recorded none."""
        return {key: from_json(value) for key, value in self.record.get("settings", {}).items()}

    def refuse_other_blocks(
        self, new: SourceArray, size: BlockSize, groups: Any, axis: int | None, index_rows: Any
    ) -> None:
        """The arguments of the first ingest may be repeated for an append, but not changed."""
        old = self.matrix
        is_same = axis in (None, 1)
        if is_same and (size is not None or groups is not None):
            # `groups` may name one of the source's annotations, which a store does not keep.
            found = replace(self.found, annotations=new.annotations)
            asked = matrix_to_ingest(found, size, groups, 1, None)
            columns = np.arange(old.shape[1])
            same_order = np.array_equal(old.user_columns(columns), asked.user_columns(columns))
            is_same = same_order and np.array_equal(old.block_edges, asked.block_edges)
        # An index that held every row has grown since.
        if is_same and index_rows not in (None, self.settings.get("index_rows")):
            index = find_index(old, None, trust_index=True)
            is_same = index_rows == (0 if index is None else len(index.rows))
        if not is_same:
            raise InputError(
                f"An append keeps the blocks, the axis and the size of index that {old.name} has. "
                "Leave out block_size, groups, axis and index_rows, or ingest all the data again."
            )

    def batches(self, count: int, checksum: str) -> list[int]:
        """The first row of each ingest or append that had, or may have had, these rows.

        A first ingest has no checksum, and earlier releases recorded only their last append.
        """
        m = self.matrix.shape[0]
        known = {int(start): each for start, each in self.record.get("batches", {}).items()}
        edges = np.unique([0, *known, m - self.record.get("appended_rows", 0), m])
        starts = edges[:-1][np.diff(edges) == count].tolist()
        return [start for start in starts if known.get(start, checksum) == checksum]

    def grown(self, count: int) -> Matrix:
        """The matrix as it will be opened once it has so many more rows."""
        stored = self.found.data
        shape = (stored.shape[0] + count, *stored.shape[1:])
        found = replace(self.found, data=replace(stored, shape=shape))
        return replace(blocked(found), may_hold_codes=False)


def append_rows(archive: Archive, new: NewRows, seed: int, engine: Engine) -> None:
    """All that can be refused is, before anything is written."""
    try:
        _append(archive, new, seed, engine)
    except NotFoundError:
        # Later appends remove the index that this one reads, and that is no damage.
        if archive.place.get(ROOT) not in (None, archive.root):
            raise overtaken_append(archive.place) from None
        raise


def _append(archive: Archive, new: NewRows, seed: int, engine: Engine) -> None:
    place = archive.place
    old = archive.matrix
    count = new.matrix.shape[0]
    protect_source(place, new.matrix.provenance.origins(), "matrix")
    engine = writer_for(place, engine)
    checksum = checked_values(new.source, old, engine)
    if not new.have_own_labels:
        for start in archive.batches(count, checksum):
            refuse_repeat(new.converted(new.matrix), old, start, engine)
    grown = replace(archive.grown(count), labels=new.labels)
    index = find_index(old, None, engine=engine)
    update = None if index is None else IndexUpdate.planned(index, grown, seed, engine)
    route = Route.of(new.matrix, place, f"{SCRATCH}/rows")
    route.require_memory(None, engine)
    require_room(place, engine, new.matrix, route.passes[-1].chunks, len(route.passes) + 1)
    extras = old.provenance.extras
    with appending(place, archive.root, extras, ("labels", _INDEX)) as work:
        # In blocks first, so that no chunk of the source is read once for each block.
        staged = work.folder(STAGED)
        route.follow(staged, None, engine)
        below = new.converted(route.last.written(staged.place)).reader
        reader = StackedReader(old.reader, below, old.shape[0], old.dtype, old.density is not None)
        stacked = replace(grown, reader=reader)
        keys = _stage_chunks(stacked, old.shape[0], Destination(staged), engine)
        files = {}
        if index is None or update is None:
            work.publish(keys)
        else:
            summary = update.write(stacked, Destination(work.folder(_INDEX)), f"{extras}/{_INDEX}/")
            work.publish(keys)
            described = matrix_record(grown, index.fingerprint)
            small = index_files(grown, update.rows, described, summary)
            files = {f"{_INDEX}/{key}": data for key, data in small.items()}
        _commit(archive, new, checksum, work, files)


def _stage_chunks(grown: Matrix, before: int, to: Destination, engine: Engine) -> list[str]:
    """Write the chunks that hold rows from `before` on, and return their keys."""
    stored = grown.stored
    assert stored is not None
    kind = LargeArray if len(stored.shape) == 2 else RegionArray
    array = kind("", stored.shape, stored.chunks, grown.dtype)
    height = stored.chunks[0]
    bands = spans_of(grown.rows.edges[before // height :])
    tallest = min(height, grown.shape[0] - bands[0].start)
    # A chunk is encoded whole, however few of its rows are filled.
    width = min(per_tile(tallest, grown.dtype.itemsize), 8 * per_tile(height, grown.dtype.itemsize))
    sweep = Sweep(grown, engine, Gaps("keep"))
    keys: list[str] = []
    for band in bands:
        for panel in spans_of(coarsened(grown.columns.edges, width)):
            sweep.map("append", band, panel, partial(to.write, array, band, panel))
            keys += array.keys(band, panel)
    sweep.run("appending")
    return keys


def _commit(
    archive: Archive, new: NewRows, checksum: str, work: Appending, files: dict[str, bytes]
) -> None:
    """Add the labels to the generation's `files`, and commit them with the new root."""
    root = json.loads(archive.root)
    record = root["attributes"]["blockcur"]
    before = archive.matrix.shape[0]
    count = new.matrix.shape[0]
    root["shape"][0] = before + count
    record.update(format=APPENDED_FORMAT, extras=work.generation, appended_rows=count)
    record.setdefault("batches", {})[str(before)] = checksum
    if record["density"] is not None and new.matrix.density is not None:
        densities = [record["density"], new.matrix.density]
        record["density"] = float(np.average(densities, weights=[before, count]))
    if new.labels is not None:
        coords, record["labels"] = pack_labels(new.labels)
        label_files = group_files(coords, [])
        record["label_files"] = sorted(label_files)
        files = files | {f"labels/{key}": data for key, data in label_files.items()}
    work.commit(files, json.dumps(root, indent=2).encode())
