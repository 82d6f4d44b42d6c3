"""Copying any source into a Zarr array of column blocks, with its index, in bounded memory."""

import hashlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from zarr.storage import MemoryStore

from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.memory import peak_bytes, reading_bytes, require_memory
from blockcur_dask.formats.commit import Writing, writing
from blockcur_dask.formats.label_store import pack_labels
from blockcur_dask.formats.parts import written_by_us
from blockcur_dask.formats.records import EXTRAS, LargeArray, group_files, new_record
from blockcur_dask.index.building import index_bytes, index_files, index_pass
from blockcur_dask.index.finding import stored_sizes
from blockcur_dask.index.row_index import index_name
from blockcur_dask.ingestion.rechunking import Copy, copies, target_chunks
from blockcur_dask.maths.arrays import Values
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.matrix.axes import regular_edges, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.passes.summary import Summary
from blockcur_dask.passes.sweep import Sweep
from blockcur_dask.passes.tile_writing import Destination, writer_for
from blockcur_dask.sources.blocking import blocked
from blockcur_dask.sources.source_array import SourceArray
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
        summary = _copy(source, last, store, index_rows, engine, "writing blocks")
        if stages:
            scratch = store.place.child(SCRATCH).listing()
            store.delete(written_by_us((f"{SCRATCH}/{key}" for key in scratch), [EXTRAS]))
        store.finish(_small_files(matrix, last, store.place, index_rows, summary), [last.array])


def _require_room(
    matrix: Matrix, passes: list[Copy], index_rows: np.ndarray | None, engine: Engine
) -> None:
    regions = [np.minimum(copy.region, matrix.shape).prod() * matrix.entry_bytes for copy in passes]
    chunk = np.minimum(passes[-1].chunks, matrix.shape).prod() * matrix.dtype.itemsize
    each = reading_bytes(matrix, max(regions)) + 2 * chunk
    if index_rows is not None:
        each = max(each, index_bytes(matrix, index_rows, _grid(matrix, passes[-1].region)))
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
) -> Summary | None:
    """Copy the regions that are not yet there. With `index_rows`, build the index on the way."""
    to, done, grid = Destination(store), stage.written(store.place), _grid(source, stage.region)
    sweep, summary = Sweep(source, engine, Gaps("keep")), None

    def visit(rows: slice, columns: slice) -> tuple[Callable[[Values], None] | None, Matrix | None]:
        if store.written and stage.keys(rows, columns) <= store.written:
            return None, done
        return partial(stage.write, to, rows, columns), None

    if index_rows is not None:
        folder = Destination(store, f"{EXTRAS}/{index_name(stage.axis)}")
        summary = index_pass(sweep, title, grid, index_rows, folder, visit)
    else:
        for rows, columns in itertools.product(*map(spans_of, grid)):
            if (write := visit(rows, columns)[0]) is not None:
                sweep.map("ingest", rows, columns, write)
        sweep.run(title)
    sweep.warn_of_absent_chunks()
    return summary


def _grid(matrix: Matrix, region: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    return regular_edges(matrix.shape[0], region[0]), regular_edges(matrix.shape[1], region[1])


def _small_files(
    matrix: Matrix,
    last: _Stage,
    place: Place,
    index_rows: np.ndarray | None,
    summary: Summary | None,
) -> dict[str, bytes]:
    files, labels, label_files = {}, None, {}
    if index_rows is not None:
        written = last.written(place)
        for key, data in index_files(written, index_rows, stored_sizes(written), summary).items():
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
