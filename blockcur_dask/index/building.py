"""Building a row index in one pass, and checking one in full."""

from typing import Any

import numpy as np
import xarray as xr

from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import inline, read, task, values_of
from blockcur_dask.execution.memory import peak_bytes, reading_bytes, require_memory
from blockcur_dask.execution.passes.summary import (
    Summary,
    Visit,
    summarise,
    summary_bytes,
    summary_grid,
    worth_summarising,
)
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.execution.passes.tile_writing import (
    Destination,
    require_room,
    write_nodes,
    writer_for,
)
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.index.finding import matrix_record
from blockcur_dask.index.row_index import (
    RowIndex,
    default_size,
    index_array,
    moments_table,
    summary_arrays,
)
from blockcur_dask.maths.arrays import EPS, dense
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.maths.sampling import stream, uniform_order
from blockcur_dask.maths.statistics.preprocessing import Preprocessing
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.tiling import Grid, plan_tiles
from blockcur_dask.readers.zarr_groups import store_root
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records.commit import writing
from blockcur_dask.storage.records.records import (
    group_files,
    new_record,
)
from blockcur_dask.validation import whole_number


def index_rows_for(matrix: Matrix, index_rows: Any, seed: int) -> np.ndarray:
    m = matrix.shape[0]
    size = default_size(m) if index_rows is None else index_rows
    size = whole_number("index_rows", size, m, "rows" if matrix.axis else "columns")
    return uniform_order(m, size, stream(seed, "index"))


def index_bytes(matrix: Matrix, rows: np.ndarray, grid: Grid) -> float:
    """One task's memory for building an index: reading a tile, or writing a panel of the rows."""
    panel = 3 * len(rows) * index_array(matrix, len(rows)).chunks[1] * matrix.entry_bytes
    return max(panel, summary_bytes(matrix, grid) if worth_summarising(matrix) else 0)


def index_pass(
    sweep: Sweep,
    stage: str,
    grid: Grid,
    rows: np.ndarray,
    destination: Destination,
    visit: Visit | None = None,
) -> Summary | None:
    """Write the index's large arrays, in one pass over the tiles of `grid`."""
    matrix = sweep.matrix
    ascending = np.sort(rows)
    # The first row is random, so indexes built with other seeds get independent sketches.
    seed = int(rows[0]) if worth_summarising(matrix) else None
    tasks, sample = summarise(sweep, grid, seed, ascending, visit)
    shuffle = np.searchsorted(ascending, rows)
    writes = write_nodes(sample, index_array(matrix, len(rows)), destination, shuffle)
    if tasks is None:
        sweep.run(stage, writes)
        return None
    moments_array, sketch_array = summary_arrays(matrix)
    tables = [inline(moments_table, node) for node in tasks.moments]
    height = moments_array.shape[0]
    table = Tiled([tables], np.array([0, height]), tasks.sketch.column_edges, moments_array.dtype)
    writes += write_nodes(table, moments_array, destination)
    writes += write_nodes(tasks.sketch, sketch_array, destination)
    return tasks.finish(sweep.run(stage, tasks.fetch + writes)[: len(tasks.fetch)])


def write_index(
    matrix: Matrix, place: Place, rows: np.ndarray, overwrite: bool, engine: Engine
) -> None:
    source = matrix.provenance.origins()
    ours = matrix.stored is not None and matrix.stored.complete
    if matrix.stored is not None and not ours:
        source |= Origins.at(store_root(matrix.stored.place)[0])
    if not ours and source.around(place):
        raise InputError(
            f"The index would be written over or into its matrix, at {place}. Choose another path."
        )
    engine = writer_for(place, engine)
    grid = summary_grid(matrix)
    each = max(reading_bytes(matrix), index_bytes(matrix, rows, grid))
    cure = "Lower index_rows, use fewer threads, or rewrite the matrix with bc.ingest."
    require_memory(peak_bytes(engine.resources, each), engine.resources, "The index", cure)
    chunks = index_array(matrix, len(rows)).chunks
    require_room(place, engine, matrix, chunks, len(rows) / matrix.shape[0])
    described = matrix_record(matrix)
    sweep = Sweep(matrix, engine, Gaps("keep"))
    folders = ("values", "rows", "moments", "sketch")
    with writing(place, overwrite, folders, source, "index") as store:
        summary = index_pass(sweep, "building the index", grid, rows, Destination(store))
        store.finish(
            index_files(matrix, rows, described, summary), [index_array(matrix, len(rows))]
        )
    sweep.warn_of_absent_chunks()


def verify_index(matrix: Matrix, index: RowIndex, engine: Engine) -> None:
    """In one pass, compare every entry of the index, and each column's moments, with the matrix."""
    sweep = Sweep(matrix, engine, Gaps("keep"))
    shuffle = np.argsort(index.rows)
    seed = None if index.summary is None else 0
    tasks, sample = summarise(sweep, summary_grid(matrix), seed, index.rows[shuffle])
    panels = plan_tiles(index.values, 1, len(shuffle), entry_bytes=8).panels
    checks = [
        task(
            "check-index",
            _first_difference,
            sample.select(None, panel),
            read(index.values.reader.request(slice(0, len(shuffle)), panel)),
            shuffle,
        )
        for panel in panels
    ]
    results = sweep.run("checking the index", checks + ([] if tasks is None else tasks.fetch))
    for panel, found in zip(panels, results, strict=False):
        if found is not None:
            where = matrix.position(int(index.rows[shuffle[found[0]]]), panel.start + found[1])
            raise index.stale(matrix, f"they differ at {where}")
    if tasks is not None:
        stored = index.summary_tasks(engine)
        then = stored.finish(engine.run("reading the summary", stored.fetch))
        _compare_moments(matrix, index, tasks.finish(results[len(checks) :]), then)


def _compare_moments(matrix: Matrix, index: RowIndex, now: Summary, then: Summary) -> None:
    new = now.moments
    old = then.moments
    shift = np.abs(new.mean - old.mean) * np.sqrt(new.count)
    change = np.hypot(shift, new.spread - old.spread)
    rounding = 1e-4 * new.spread + 8 * EPS * now.column_norms(Preprocessing())
    if len(changed := np.flatnonzero((new.count != old.count) | (change > rounding))):
        column = matrix.user_columns(changed)[0] if matrix.axis else changed[0]
        raise index.stale(matrix, f"column {column} has changed outside the index's rows")


def _first_difference(now: Any, stored: Any, shuffle: np.ndarray) -> tuple[int, int] | None:
    now = dense(now)
    then = dense(values_of(stored))[shuffle]
    differs = (now != then) & ((now == now) | (then == then))
    return divmod(int(np.argmax(differs)), now.shape[1]) if differs.any() else None


def index_files(
    matrix: Matrix, rows: np.ndarray, described: dict[str, Any], summary: Summary | None
) -> dict[str, bytes]:
    """Every file of an index except its large arrays' chunks. `described` is `matrix_record`."""
    arrays = [index_array(matrix, len(rows))]
    about = None
    if summary is not None:
        arrays += summary_arrays(matrix)
        about = {
            "seed": int(rows[0]),
            "ones": summary.ones.tolist(),
            "live_rows": summary.live_rows,
            "infinite": summary.infinite,
        }
    # All that a run needs is in the record, so opening an index is one request.
    record = new_record(
        "index",
        **described,
        rows=rows.tolist(),
        chunks=list(arrays[0].chunks),
        summary=about,
    )
    return group_files(xr.Dataset({"rows": ("sample", rows)}), arrays, record)
