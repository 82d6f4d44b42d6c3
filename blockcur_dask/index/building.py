"""Building a row index in one pass, checking one in full, and taking in appended rows."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from blockcur_dask.errors import InputError, StorageError, warn
from blockcur_dask.execution.engine import Engine, peak_bytes, reading_bytes, require_memory
from blockcur_dask.execution.graph import Node, Tiled, inline, read, task, values
from blockcur_dask.execution.summary import (
    Summary,
    SummaryTasks,
    Visit,
    summarise,
    summary_bytes,
    summary_grid,
    worth_summarising,
)
from blockcur_dask.execution.sweep import Sweep
from blockcur_dask.execution.writing import Destination, require_room, write_nodes, writer_for
from blockcur_dask.index.freshness import (
    Doubt,
    compare_values,
    fingerprint_record,
    judge,
    sources_of,
)
from blockcur_dask.index.row_index import (
    REBUILD,
    RowIndex,
    default_size,
    find_outgrown_index,
    index_array,
    matrix_record,
    moments_table,
    na_values_of,
    present_array,
    summary_arrays,
)
from blockcur_dask.maths.arrays import Values, dense
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.maths.sampling import grown_sample, stream, uniform_order
from blockcur_dask.maths.sketch import SKETCH_ROWS
from blockcur_dask.matrix.axes import coarsened, regular_edges, spans_of
from blockcur_dask.matrix.blocked_matrix import Grid, Matrix
from blockcur_dask.readers.files import is_large
from blockcur_dask.readers.zarr_source import store_root
from blockcur_dask.sizes import per_tile
from blockcur_dask.storage.commit import Writing, amend_record, writing
from blockcur_dask.storage.folder import Permissions
from blockcur_dask.storage.guard import Step
from blockcur_dask.storage.origins import Origins, is_path
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records import LargeArray, group_files, new_record
from blockcur_dask.storage.stored_array import DOCUMENTS
from blockcur_dask.validation import whole_number

# Building a row index in one pass, and checking one in full.


FOLDERS = ("values", "rows", "moments", "sketch", "present")
"""Those of an index."""


class IndexDraw(NamedTuple):
    """What is random in an index."""

    rows: np.ndarray
    seed: int
    """That of the sketch. It does not depend on the matrix, so one that grows keeps it."""


def index_draw(matrix: Matrix, index_rows: Any, seed: int) -> IndexDraw:
    m = matrix.shape[0]
    size = default_size(m) if index_rows is None else index_rows
    size = whole_number("index_rows", size, m, "rows" if matrix.axis else "columns")
    rows = uniform_order(m, size, stream(seed, "index"))
    return IndexDraw(rows, int(stream(seed, "index summary").integers(1 << 24)))


def index_bytes(matrix: Matrix, rows: np.ndarray, grid: Grid) -> float:
    """One task's memory for building an index: reading a tile, or writing a panel of the rows."""
    panel = 3 * len(rows) * index_array(matrix, len(rows)).chunks[1] * matrix.entry_bytes
    return max(panel, summary_bytes(matrix, grid) if worth_summarising(matrix) else 0)


def index_pass(
    sweep: Sweep,
    stage: str,
    grid: Grid,
    draw: IndexDraw,
    destination: Destination,
    visit: Visit | None = None,
) -> Summary | None:
    """Write the index's large arrays, in one pass over the tiles of `grid`."""
    matrix = sweep.matrix
    ascending = np.sort(draw.rows)
    seed = draw.seed if worth_summarising(matrix) else None
    tasks, sample = summarise(sweep, grid, seed, ascending, visit)
    shuffle = np.searchsorted(ascending, draw.rows)
    writes = write_nodes(sample, index_array(matrix, len(shuffle)), destination, shuffle)
    return run_with_summary(sweep, stage, writes, tasks, destination)


def run_with_summary(
    sweep: Sweep, stage: str, writes: list[Node], tasks: SummaryTasks | None, to: Destination
) -> Summary | None:
    """Run the pass and these `writes`, and write the large arrays of its summary, if it has one."""
    if tasks is None:
        sweep.run(stage, writes)
        return None
    assert tasks.present is not None
    held, present = tasks.present
    moments_array, sketch_array = summary_arrays(sweep.matrix)
    tables = [inline(moments_table, node) for node in tasks.moments]
    height = moments_array.shape[0]
    table = Tiled([tables], np.array([0, height]), tasks.sketch.column_edges, moments_array.dtype)
    writes = writes + write_nodes(table, moments_array, to)
    writes += write_nodes(tasks.sketch, sketch_array, to)
    summary = tasks.finish(sweep.run(stage, tasks.fetch + writes, held)[: len(tasks.fetch)])
    if _needs_present(sweep.matrix, summary):
        sweep.engine.run(stage, write_nodes(present, present_array(sweep.matrix), to))
    return summary


def _needs_present(matrix: Matrix, summary: Summary) -> bool:
    """Whether adding rows to this summary will take its `present`."""
    return matrix.axis == 1 and len(summary.gappy_columns) > 0


def guarded_source(matrix: Matrix, place: Place) -> Origins:
    """What writing the matrix's index at `place` must not replace."""
    source = matrix.provenance.origins()
    if matrix.stored is not None and not matrix.is_ingested:
        source |= Origins.at(store_root(matrix.stored.place)[0])
    if not matrix.is_ingested and source.around(place):
        raise InputError(
            f"The index would be written over or into its matrix, at {place}. Choose another path."
        )
    return source


def require_resources(matrix: Matrix, place: Place, rows: np.ndarray, engine: Engine) -> None:
    """Refuse an index of these rows, if there is too little memory or disk for it."""
    each = max(reading_bytes(matrix), index_bytes(matrix, rows, summary_grid(matrix)))
    cure = "Lower index_rows, use fewer threads, or rewrite the matrix with bc.ingest."
    require_memory(peak_bytes(engine.resources, each), engine.resources, "The index", cure)
    chunks = index_array(matrix, len(rows)).chunks
    require_room(place, engine, matrix, chunks, len(rows) / matrix.shape[0])


def writing_index(
    matrix: Matrix, place: Place, overwrite: bool, source: Origins
) -> contextlib.AbstractContextManager[Writing]:
    """An index holds whole rows, so on disk nobody may read it who may not read its matrix."""
    limit = None
    if isinstance(place.base, Path):
        limit = Permissions.for_copy(_local_files(matrix), place.folder or place.base)
    return writing(place, overwrite, FOLDERS, source, "index", limit=limit)


def _local_files(matrix: Matrix) -> Iterator[Path]:
    for path in map(Path, filter(is_path, matrix.provenance.origins().addresses)):
        yield from [path / name for name in DOCUMENTS] if path.is_dir() else [path]
    if (sources := sources_of(matrix)) is None:
        return
    yield from sources.files
    for array in sources.arrays:
        if (folder := array.place.unwrapped.folder) is not None:
            yield from (folder / key for key in (*DOCUMENTS, *array.keys()))


def write_index(
    matrix: Matrix, place: Place, draw: IndexDraw, overwrite: bool, engine: Engine
) -> None:
    source = guarded_source(matrix, place)
    engine = writer_for(place, engine)
    require_resources(matrix, place, draw.rows, engine)
    described = matrix_record(matrix)
    sweep = Sweep(matrix, engine, Gaps("keep"))
    grid = summary_grid(matrix)
    with writing_index(matrix, place, overwrite, source) as store:
        summary = index_pass(sweep, "building the index", grid, draw, Destination(store))
        files = index_files(matrix, draw.rows, described, summary)
        store.finish(files, [index_array(matrix, len(draw.rows))])


def verify_index(matrix: Matrix, index: RowIndex, engine: Engine) -> None:
    """Compare the index with the matrix in one pass, and record that it was found to be fresh."""
    state = fingerprint_record(matrix)
    compare_values(matrix, index, engine)
    record_state(matrix, index, state)


def record_state(matrix: Matrix, index: RowIndex, state: Mapping[str, Any]) -> None:
    """Put a `fingerprint_record`, taken before the index was verified, in the index's record."""
    if state["fingerprint"] in (None, index.record.get("fingerprint")):
        return
    try:
        amend_record(index.place, index.record, state)
    except (InputError, StorageError) as error:
        if is_large(matrix.nbytes) and isinstance(judge(index.record, matrix), Doubt):
            warn(
                f"The index matches {matrix.name}, but that could not be recorded: {error} So each "
                "run compares them again, unless you pass trust_index=True (--trust-index)."
            )


def index_files(
    matrix: Matrix, rows: np.ndarray, described: dict[str, Any], summary: Summary | None
) -> dict[str, bytes]:
    """Every file of an index except its large arrays' chunks. `described` is `matrix_record`."""
    arrays = [index_array(matrix, len(rows))]
    about: dict[str, Any] | None = None
    if summary is not None:
        arrays += summary_arrays(matrix)
        about = {
            "seed": summary.seed,
            "ones": summary.ones.tolist(),
            "live_rows": summary.live_rows,
            "infinite": summary.infinite,
        }
        if _needs_present(matrix, summary):
            arrays.append(present_array(matrix))
            about["present"] = True
    # A reader of format 1 would take rows with these gaps for the matrix's own.
    version = 2 if na_values_of(described["matrix"]) else 1
    # All that a run needs is in the record, so opening an index is one request.
    record = new_record(
        "index",
        version,
        **described,
        rows=rows.tolist(),
        chunks=list(arrays[0].chunks),
        summary=about,
    )
    return group_files(xr.Dataset({"rows": ("sample", rows)}), arrays, record)


# Bringing an index up to date with rows that were added to its matrix, at the cost of those rows.
#
# Reservoir sampling keeps the index's rows a uniform sample. A row's signs in the sketch follow
# from its number, so the new rows' summary merges with the old.


def update_index(matrix: Matrix, place: Place, seed: int, engine: Engine) -> None:
    """Replace the index at `place` by one that also covers the matrix's new rows."""
    if matrix.axis == 0:
        raise InputError(
            f"An index for axis=0 holds whole columns, which new rows make longer. {REBUILD}."
        )
    index = find_outgrown_index(matrix, place)
    source = guarded_source(matrix, place)
    # Taken first, so that a change during the checks below shows in the next run.
    described = matrix_record(matrix)
    engine = writer_for(place, engine)
    verdict = judge(index.record, matrix)
    if isinstance(verdict, Doubt):
        if verdict.is_certain:
            raise index.stale(matrix, verdict.reason)
        compare_values(matrix, index, engine)
    if index.record["matrix"]["shape"][0] == matrix.shape[0]:
        if isinstance(verdict, Doubt):
            record_state(matrix, index, {**described, "matrix": index.record["matrix"]})
        return
    update = IndexUpdate.planned(index, matrix, seed, engine)
    require_resources(matrix, place, update.rows, engine)
    with writing_index(matrix, place, True, source) as store:
        # Claiming the place finishes any interrupted replacement, which moves the index's files.
        current = find_outgrown_index(matrix, place)
        if current.record != index.record:
            raise StorageError(f"Another run has just written the index at {place}. Run again.")
        old_folder = None if place.zipped else ""
        summary = replace(update, index=current).write(matrix, Destination(store), old_folder)
        files = index_files(matrix, update.rows, described, summary)
        store.finish(files, [index_array(matrix, len(update.rows))])


def _rows(matrix: Matrix, rows: np.ndarray, columns: slice) -> Node:
    return values(read(matrix.reader.request(rows, columns)))


@dataclass(frozen=True, eq=False)
class IndexUpdate:
    index: RowIndex
    rows: np.ndarray
    """The updated index's rows."""
    summary: Summary | None
    """That of the old rows."""
    engine: Engine

    @classmethod
    def planned(cls, index: RowIndex, grown: Matrix, seed: int, engine: Engine) -> "IndexUpdate":
        """Draw the rows and read the old summary. Nothing is written."""
        before = index.record["matrix"]["shape"][0]
        now = grown.shape[0]
        rng = np.random.default_rng([seed, now, *index.rows[:4].tolist()])
        rows = grown_sample(index.rows, before, now, default_size(now), rng)
        if index.summary is not None:
            return cls(index, rows, _earlier_summary(index, grown, engine), engine)
        if worth_summarising(grown):
            warn(
                f"The index at {index.place} has no summary, and new rows cannot give it one. "
                f"{REBUILD}, for an estimate that covers every entry."
            )
        return cls(index, rows, None, engine)

    def write(self, grown: Matrix, to: Destination, old_folder: str | None) -> Summary | None:
        """Write the updated index's large arrays, in one pass over the new rows.

        Chunks that stay the same are copied from `old_folder`, if the old index lies there.
        """
        before = self.index.record["matrix"]["shape"][0]
        sweep = Sweep(grown, self.engine, Gaps("keep"))
        grid = _grid_of_new_rows(grown, before)
        fresh = np.sort(self.rows[self.rows >= before])
        seed = None if self.summary is None else self.summary.seed
        tasks, sample = summarise(sweep, grid, seed, fresh, earlier=self.summary)
        array = index_array(grown, len(self.rows))
        bands = spans_of(regular_edges(len(self.rows), array.chunks[0]))
        if old_folder is not None and self._has_same_layout(array):
            same = [band for band in bands if (self.rows[band] < before).all()]
            keys = [key for band in same for key in array.keys(band, slice(0, array.shape[1]))]
            to.claim.apply(Step(copy=[(old_folder + key, to.start + key) for key in keys]))
            bands = [band for band in bands if (self.rows[band] >= before).any()]
        writes = self._writes(array, bands, fresh, sample, to) if bands else []
        return run_with_summary(sweep, "updating the index", writes, tasks, to)

    def _has_same_layout(self, array: LargeArray) -> bool:
        """Whether the old index's chunks are just as `array` would store the same rows."""
        record = self.index.record
        same_size = (len(self.index.rows), tuple(record["chunks"])) == (
            len(self.rows),
            array.chunks,
        )
        in_order = self.index.values.stored_columns is None
        return same_size and in_order and "decoding" in record["matrix"]

    def _writes(
        self,
        array: LargeArray,
        bands: list[slice],
        fresh: np.ndarray,
        sample: Tiled,
        to: Destination,
    ) -> list[Node]:
        """Tasks that write these bands, from the old index and the `sample` of the `fresh` rows."""
        rows = np.concatenate([self.rows[band] for band in bands])
        is_fresh = np.isin(rows, fresh)
        old = self.index.positions(rows[~is_fresh])
        width = array.chunks[1] * per_tile(len(rows) * array.chunks[1], 2 * array.dtype.itemsize)
        writes = []
        for panel in spans_of(regular_edges(array.shape[1], min(width, array.shape[1]))):
            kept = _rows(self.index.values, old, panel) if len(old) else None
            new = sample.select(fresh.searchsorted(rows[is_fresh]), panel) if len(fresh) else None
            tile = inline(_interleaved, is_fresh, kept, new, array.dtype)
            writes.append(task("write", _write_bands, to, array, bands, panel, tile))
        return writes


def _grid_of_new_rows(grown: Matrix, before: int) -> Grid:
    """A few new rows make short tiles, so panels are joined, down to about eight tasks."""
    grid = summary_grid(grown).within(slice(before, grown.shape[0]))
    fitting = per_tile(max(grid.longest(0), 2 * SKETCH_ROWS), grown.dtype.itemsize)
    return Grid(grid.row_edges, coarsened(grid.column_edges, min(fitting, grown.shape[1] / 8)))


def _earlier_summary(index: RowIndex, grown: Matrix, engine: Engine) -> Summary:
    present = present_array(grown) if index.record["summary"].get("present") else None
    tasks = index.summary_tasks(engine, present)
    summary = tasks.finish(engine.run("reading the summary", tasks.fetch, tasks.sketch.flat))
    if present is None and len(summary.gappy_columns):
        raise InputError(
            f"The index at {index.place} is of an earlier version, which did not record where the "
            f"gaps lie, so new rows cannot be merged into its summary. {REBUILD}, once."
        )
    return summary


def _interleaved(
    is_fresh: np.ndarray, kept: Values | None, new: Values | None, dtype: np.dtype
) -> np.ndarray:
    parts = [(~is_fresh, kept), (is_fresh, new)]
    found = [(at, dense(part)) for at, part in parts if part is not None]
    tile = np.empty((len(is_fresh), found[0][1].shape[1]), dtype)
    for at, part in found:
        tile[at] = part
    return tile


def _write_bands(
    to: Destination, array: LargeArray, bands: list[slice], panel: slice, tile: np.ndarray
) -> None:
    """Write the rows of `tile` to one band after another, in one batch."""
    chunks: dict[str, bytes] = {}
    start = 0
    for band in bands:
        stop = start + band.stop - band.start
        for batch in array.encoded(band, panel, tile[start:stop]):
            chunks.update(batch)
        start = stop
    to.put(chunks)
