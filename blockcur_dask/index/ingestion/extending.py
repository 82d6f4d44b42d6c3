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
from blockcur_dask.index.ingestion.copying import SCRATCH, Route
from blockcur_dask.index.ingestion.new_rows import NewRows, refuse_lost_values, refuse_repeat
from blockcur_dask.index.ingestion.region_array import RegionArray
from blockcur_dask.index.row_index import index_name
from blockcur_dask.index.updating import IndexUpdate
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.matrix.axes import coarsened, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.rearranging import FlippedReader, StackedReader
from blockcur_dask.readers.blocking import blocked
from blockcur_dask.readers.source_array import SourceArray
from blockcur_dask.readers.zarr_source import find_in_zarr
from blockcur_dask.sizes import per_tile
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records.appending import STAGED, Appending, appending
from blockcur_dask.storage.records.claim import overtaken_append
from blockcur_dask.storage.records.commit import check_destination, find_committed
from blockcur_dask.storage.records.guard import protect_source
from blockcur_dask.storage.records.label_store import pack_labels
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

    def grown(self, count: int) -> Matrix:
        """The matrix as it will be opened once it has so many more rows."""
        stored = self.found.data
        shape = (stored.shape[0] + count, *stored.shape[1:])
        found = replace(self.found, data=replace(stored, shape=shape))
        return blocked(found)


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
    refuse_lost_values(new.matrix, old, engine)
    if not new.have_own_labels:
        refuse_repeat(new.matrix, old, archive.record.get("appended_rows"), engine)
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
        below = route.last.written(staged.place).reader
        below = FlippedReader(below, 1, new.flipped) if new.flipped.any() else below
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
        _commit(archive, new, work, files)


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


def _commit(archive: Archive, new: NewRows, work: Appending, files: dict[str, bytes]) -> None:
    """Add the labels to the generation's `files`, and commit them with the new root."""
    root = json.loads(archive.root)
    record = root["attributes"]["blockcur"]
    before = archive.matrix.shape[0]
    count = new.matrix.shape[0]
    root["shape"][0] = before + count
    record.update(format=APPENDED_FORMAT, extras=work.generation, appended_rows=count)
    if record["density"] is not None and new.matrix.density is not None:
        densities = [record["density"], new.matrix.density]
        record["density"] = float(np.average(densities, weights=[before, count]))
    if new.labels is not None:
        coords, record["labels"] = pack_labels(new.labels)
        label_files = group_files(coords, [])
        record["label_files"] = sorted(label_files)
        files = files | {f"labels/{key}": data for key, data in label_files.items()}
    work.commit(files, json.dumps(root, indent=2).encode())
