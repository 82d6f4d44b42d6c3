"""Building a row index in one pass, and checking one in full."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from blockcur_dask.errors import InputError, StorageError, warn
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, inline
from blockcur_dask.execution.memory import peak_bytes, reading_bytes, require_memory
from blockcur_dask.execution.passes.summary import (
    Summary,
    SummaryTasks,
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
from blockcur_dask.index.finding import matrix_record, na_values_of
from blockcur_dask.index.freshness import Doubt, compare_values, fingerprint_record, judge
from blockcur_dask.index.row_index import (
    RowIndex,
    default_size,
    index_array,
    moments_table,
    present_array,
    summary_arrays,
)
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.maths.sampling import stream, uniform_order
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.tiling import Grid
from blockcur_dask.readers.files.streaming import is_large
from blockcur_dask.readers.tracing import sources_of
from blockcur_dask.readers.zarr_groups import store_root
from blockcur_dask.storage.addresses import is_path
from blockcur_dask.storage.folder import Permissions
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records.commit import Writing, amend_record, writing
from blockcur_dask.storage.records.records import (
    group_files,
    new_record,
)
from blockcur_dask.storage.stored_array import DOCUMENTS
from blockcur_dask.validation import whole_number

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
    ours = matrix.stored is not None and matrix.stored.complete
    if matrix.stored is not None and not ours:
        source |= Origins.at(store_root(matrix.stored.place)[0])
    if not ours and source.around(place):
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
