"""Adding rows to an ingested matrix, with their labels, and updating its index."""

import json
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from blockcur_dask.errors import InputError, NotFoundError
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.execution.passes.tile_writing import Destination, require_room, writer_for
from blockcur_dask.index.building import index_files
from blockcur_dask.index.finding import find_index, matrix_record
from blockcur_dask.index.ingestion.copying import SCRATCH, Route, matrix_to_ingest
from blockcur_dask.index.ingestion.new_rows import NewRows, checked_values, refuse_repeat
from blockcur_dask.index.ingestion.region_array import RegionArray
from blockcur_dask.index.row_index import index_name
from blockcur_dask.index.updating import IndexUpdate
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.matrix.axes import coarsened, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.rearranging import StackedReader
from blockcur_dask.readers.blocking import BlockSize, blocked
from blockcur_dask.readers.source_array import SourceArray
from blockcur_dask.readers.zarr_source import find_in_zarr
from blockcur_dask.sizes import per_tile
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records.appending import STAGED, Appending, appending
from blockcur_dask.storage.records.claim import overtaken_append
from blockcur_dask.storage.records.commit import check_destination, find_committed
from blockcur_dask.storage.records.guard import protect_source
from blockcur_dask.storage.records.label_store import from_json, pack_labels
from blockcur_dask.storage.records.parts import ROOT
from blockcur_dask.storage.records.records import LargeArray, group_files, our_record
from blockcur_dask.storage.stored_array import attributes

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
