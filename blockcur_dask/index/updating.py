"""Bringing an index up to date with rows that were added to its matrix, at the cost of those rows.

Reservoir sampling keeps the index's rows a uniform sample. A row's signs in the sketch follow from
its number, so the new rows' summary merges with the old.
"""

from dataclasses import dataclass, replace

import numpy as np

from blockcur_dask.errors import InputError, StorageError, warn
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, inline, read, task, values
from blockcur_dask.execution.passes.summary import (
    Summary,
    summarise,
    summary_grid,
    worth_summarising,
)
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.execution.passes.tile_writing import Destination, writer_for
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.index import building
from blockcur_dask.index.finding import find_outgrown_index, matrix_record
from blockcur_dask.index.freshness import Doubt, compare_values, judge
from blockcur_dask.index.row_index import (
    REBUILD,
    RowIndex,
    default_size,
    index_array,
    present_array,
)
from blockcur_dask.maths.arrays import Values, dense
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.maths.sampling import grown_sample
from blockcur_dask.maths.sketch import SKETCH_ROWS
from blockcur_dask.matrix.axes import coarsened, regular_edges, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.tiling import Grid
from blockcur_dask.sizes import per_tile
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records.claim import Step
from blockcur_dask.storage.records.records import LargeArray


def update_index(matrix: Matrix, place: Place, seed: int, engine: Engine) -> None:
    """Replace the index at `place` by one that also covers the matrix's new rows."""
    if matrix.axis == 0:
        raise InputError(
            f"An index for axis=0 holds whole columns, which new rows make longer. {REBUILD}."
        )
    index = find_outgrown_index(matrix, place)
    source = building.guarded_source(matrix, place)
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
            building.record_state(matrix, index, {**described, "matrix": index.record["matrix"]})
        return
    update = IndexUpdate.planned(index, matrix, seed, engine)
    building.require_resources(matrix, place, update.rows, engine)
    with building.writing_index(matrix, place, True, source) as store:
        # Claiming the place finishes any interrupted replacement, which moves the index's files.
        current = find_outgrown_index(matrix, place)
        if current.record != index.record:
            raise StorageError(f"Another run has just written the index at {place}. Run again.")
        old_folder = None if place.zipped else ""
        summary = replace(update, index=current).write(matrix, Destination(store), old_folder)
        files = building.index_files(matrix, update.rows, described, summary)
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
        return building.run_with_summary(sweep, "updating the index", writes, tasks, to)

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
