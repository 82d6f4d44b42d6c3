"""Copying any source into a Zarr array of column blocks, with its index, in bounded memory."""

import hashlib
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
from zarr.storage import MemoryStore

from blockcur_dask.errors import InputError, warn
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, inline, read, task, values_of
from blockcur_dask.execution.memory import peak_bytes, reading_bytes, require_memory
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.formats.commit import Writing, writing
from blockcur_dask.formats.label_store import pack_labels
from blockcur_dask.formats.parts import written_by_us
from blockcur_dask.formats.records import EXTRAS, LargeArray, group_files, new_record
from blockcur_dask.index.building import index_files, index_nodes, region_bytes
from blockcur_dask.index.finding import stored_sizes
from blockcur_dask.index.row_index import index_name
from blockcur_dask.ingestion.rechunking import Copy, copies, target_chunks
from blockcur_dask.maths.arrays import Values
from blockcur_dask.matrix.axes import regular_edges, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.passes.scan import absence_warning
from blockcur_dask.passes.tile_writing import Destination, writer_for
from blockcur_dask.sources.blocking import blocked
from blockcur_dask.sources.source_array import SourceArray
from blockcur_dask.store.piece import ReadStats
from blockcur_dask.store.place import Place

SCRATCH = f"{EXTRAS}/scratch"


@dataclass(frozen=True)
class _Stage:
    """One pass of the copy. `array` is stored as the user sees it, whatever the block axis."""

    array: LargeArray
    axis: int
    region: tuple[int, int]

    @classmethod
    def of(cls, matrix: Matrix, name: str, copy: Copy) -> "_Stage":
        chunks = copy.chunks if matrix.axis == 1 else copy.chunks[::-1]
        return cls(
            LargeArray(name, matrix.user_shape, chunks, matrix.dtype), matrix.axis, copy.region
        )

    def keys(self, rows: slice, columns: slice) -> set[str]:
        return set(self.array.keys(*((rows, columns) if self.axis == 1 else (columns, rows))))

    def written(self, place: Place) -> Matrix:
        return blocked(SourceArray(self.array.opened(place)), axis=self.axis)

    def write(self, to: Destination, rows: slice, columns: slice, tile: Values) -> None:
        if self.axis == 1:
            to.write(self.array, rows, columns, tile)
        else:
            to.write(self.array, columns, rows, tile.T)


def write_matrix(
    matrix: Matrix, place: Place, index_rows: np.ndarray | None, overwrite: bool, engine: Engine
) -> None:
    if (origins := matrix.origins()).around(place):
        raise InputError(f"{place} is, or lies in, the source. Ingest to another path.")
    engine, passes = writer_for(place, engine), copies(matrix, target_chunks(matrix))
    stages = [_Stage.of(matrix, SCRATCH, copy) for copy in passes[:-1]]
    last = _Stage.of(matrix, "", passes[-1])
    _require_room(matrix, passes, index_rows, engine)
    with writing(place, overwrite, ("c", EXTRAS), origins, _job(matrix, passes)) as store:
        # An interrupted attempt may have been given other index rows.
        index = f"{EXTRAS}/{index_name(matrix.axis)}/"
        store.delete(key for key in store.written if key.startswith(index))
        source, whole = matrix, (slice(0, matrix.shape[0]), slice(0, matrix.shape[1]))
        for stage in stages:
            if not (store.written and last.keys(*whole) <= store.written):
                _copy(source, stage, store, None, engine, "splitting rows")
            source = stage.written(store.place)
        _copy(source, last, store, index_rows, engine, "writing blocks")
        if stages:
            scratch = store.place.child(SCRATCH).listing()
            store.delete(written_by_us((f"{SCRATCH}/{key}" for key in scratch), [EXTRAS]))
        store.finish(_small_files(matrix, last, store.place, index_rows), [last.array])


def _require_room(
    matrix: Matrix, passes: list[Copy], index_rows: np.ndarray | None, engine: Engine
) -> None:
    regions = [np.minimum(copy.region, matrix.shape).prod() * matrix.entry_bytes for copy in passes]
    chunk = np.minimum(passes[-1].chunks, matrix.shape).prod() * matrix.dtype.itemsize
    each = reading_bytes(matrix, max(regions)) + 2 * chunk
    each = each if index_rows is None else max(each, region_bytes(matrix, index_rows))
    cure = "The source's chunks are too large: open it in smaller ones, or use fewer threads."
    require_memory(peak_bytes(engine.resources, each), engine.resources, "Ingesting", cure)


def _job(matrix: Matrix, passes: list[Copy]) -> str | None:
    """Names this copy of this data; None where we cannot tell that the data is unchanged."""
    if (version := matrix.version()) is None:
        return None
    about = (version, matrix.shape, matrix.dtype, matrix.axis, matrix.rows.dims, passes)
    return hashlib.sha1(repr(about).encode(), usedforsecurity=False).hexdigest()


def _copy(
    source: Matrix,
    stage: _Stage,
    store: Writing,
    index_rows: np.ndarray | None,
    engine: Engine,
    title: str,
) -> None:
    """Copy the regions that are not yet there; each hands on the index's rows that it holds."""
    sampled = np.zeros(0, np.int64) if index_rows is None else np.sort(index_rows)
    row_edges, column_edges = map(regular_edges, source.shape, stage.region)
    to, done = Destination(store), stage.written(store.place)
    bands: list[list[Node]] = []
    counted = []
    for rows in spans_of(row_edges):
        picks, band = sampled[(sampled >= rows.start) & (sampled < rows.stop)], []
        for columns in spans_of(column_edges):
            if not (store.written and stage.keys(rows, columns) <= store.written):
                piece = read(source.reader.request(rows, columns))
                node = task("ingest", _copied, piece, stage, to, rows, columns, picks - rows.start)
                counted.append(task("count-reads", itemgetter(1), node))
                band.append(inline(itemgetter(0), node))
            elif len(picks):
                band.append(read(done.reader.request(picks, columns), "read-rows"))
        bands += [band] if len(picks) else []
    writes = []
    if index_rows is not None:
        edges = np.unique(np.searchsorted(sampled, row_edges))
        in_order = Tiled(bands, edges, column_edges, source.dtype)
        folder = Destination(store, f"{EXTRAS}/{index_name(stage.axis)}")
        writes = index_nodes(source, index_rows, in_order, folder)
    if counted or writes:
        reads = sum(engine.run(title, counted + writes)[: len(counted)], ReadStats())
        if reads.absent:
            warn(absence_warning(source, reads))


def _copied(
    piece: Any, stage: _Stage, to: Destination, rows: slice, columns: slice, picks: np.ndarray
) -> tuple[Values, ReadStats]:
    tile = values_of(piece)
    stage.write(to, rows, columns, tile)
    return tile[picks], piece.stats


def _small_files(
    matrix: Matrix, last: _Stage, place: Place, index_rows: np.ndarray | None
) -> dict[str, bytes]:
    files, labels, label_files = {}, None, {}
    if index_rows is not None:
        written = last.written(place)
        for key, data in index_files(written, index_rows, stored_sizes(written)).items():
            files[f"{EXTRAS}/{index_name(matrix.axis)}/{key}"] = data
    if matrix.labels is not None:
        coords, labels = pack_labels(matrix.labels)
        label_files = group_files(coords, [])
        files.update({f"{EXTRAS}/labels/{key}": data for key, data in label_files.items()})
    widths = np.diff(matrix.block_edges)
    regular = np.array_equal(matrix.block_edges, regular_edges(matrix.shape[1], widths[0]))
    record = new_record(
        "matrix",
        axis=matrix.axis,
        block_widths=int(widths[0]) if regular else widths.tolist(),
        density=matrix.density,
        labels=labels,
        notes=list(matrix.notes),
        label_files=sorted(label_files),
    )
    root: dict[str, Any] = {}
    last.array.create(MemoryStore(root), record)
    return {**files, "zarr.json": root["zarr.json"].to_bytes()}
