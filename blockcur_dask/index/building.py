"""Building a row index in one pass, and checking one in full."""

from typing import Any

import numpy as np
import xarray as xr

from blockcur_dask.errors import InputError, warn
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, read, task, values, values_of
from blockcur_dask.execution.memory import peak_bytes, reading_bytes, require_memory
from blockcur_dask.execution.tiled import Tiled, sample_panels
from blockcur_dask.formats.commit import writing
from blockcur_dask.formats.parts import top_folders
from blockcur_dask.formats.records import (
    group_files,
    new_record,
)
from blockcur_dask.index.finding import describe, stored_sizes
from blockcur_dask.index.row_index import RowIndex, default_size, index_array
from blockcur_dask.maths.arrays import dense
from blockcur_dask.maths.sampling import stream, uniform_order
from blockcur_dask.matrix.axes import compact, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.passes.scan import absence_warning
from blockcur_dask.passes.tile_writing import Destination, write_nodes, writer_for
from blockcur_dask.sources.zarr_groups import store_root
from blockcur_dask.store.origins import Origins
from blockcur_dask.store.piece import ReadStats, stats_of
from blockcur_dask.store.place import Place
from blockcur_dask.validation import whole_number


def index_rows_for(matrix: Matrix, index_rows: Any, seed: int) -> np.ndarray:
    m = matrix.shape[0]
    size = default_size(m) if index_rows is None else index_rows
    size = whole_number("index_rows", size, m, "rows" if matrix.axis else "columns")
    return uniform_order(m, size, stream(seed, "index"))


def index_nodes(
    matrix: Matrix, rows: np.ndarray, in_order: Tiled, destination: Destination
) -> list[Node]:
    """Tasks that write the index of `rows`, given their values `in_order` of row number."""
    shuffle = np.searchsorted(np.sort(rows), rows)
    return write_nodes(in_order, index_array(matrix, len(rows)), destination, shuffle)


def region_bytes(matrix: Matrix, rows: np.ndarray) -> float:
    """An index is written a panel at a time, from its pieces."""
    return 3 * len(rows) * index_array(matrix, len(rows)).chunks[1] * matrix.entry_bytes


def _in_order(matrix: Matrix, rows: np.ndarray, name: str | None) -> Tiled:
    wanted, edges = compact(np.sort(rows)), sample_panels(matrix, len(rows), matrix.chunked)
    nodes = [read(matrix.reader.request(wanted, panel), name) for panel in spans_of(edges)]
    return Tiled([nodes], np.array([0, len(rows)]), edges, matrix.dtype)


def write_index(
    matrix: Matrix, place: Place, rows: np.ndarray, overwrite: bool, engine: Engine
) -> None:
    source, ours = matrix.origins(), matrix.stored is not None and matrix.stored.complete
    if matrix.stored is not None and not ours:
        source |= Origins.at(store_root(matrix.stored.place)[0])
    if not ours and source.around(place):
        raise InputError(
            f"The index would be written over or into its matrix, at {place}. Choose another path."
        )
    engine, in_order = writer_for(place, engine), _in_order(matrix, rows, "read-rows")
    panel = len(rows) * int(np.diff(in_order.column_edges).max()) * matrix.entry_bytes
    each = max(reading_bytes(matrix, panel), region_bytes(matrix, rows))
    cure = "Lower index_rows, use fewer threads, or rewrite the matrix with bc.ingest."
    require_memory(peak_bytes(engine.resources, each), engine.resources, "The index", cure)
    sizes = stored_sizes(matrix)
    files = index_files(matrix, rows, sizes)
    with writing(place, overwrite, top_folders(files), source) as store:
        writes = index_nodes(matrix, rows, in_order, Destination(store))
        counted = [task("count-reads", stats_of, node) for node in in_order.flat]
        reads = sum(engine.run("building the index", counted + writes)[: len(counted)], ReadStats())
        store.finish(files, [index_array(matrix, len(rows))])
    if reads.absent:
        warn(absence_warning(matrix, reads))


def verify_index(matrix: Matrix, index: RowIndex, engine: Engine) -> None:
    """Compare every entry of the index with the matrix."""
    in_order, shuffle = _in_order(matrix, index.rows, None), np.argsort(index.rows)
    panels, everything = spans_of(in_order.column_edges), slice(0, len(shuffle))
    nodes = [
        task(
            "check-index",
            _first_difference,
            values(node),
            read(index.values.reader.request(everything, panel)),
            shuffle,
        )
        for node, panel in zip(in_order.flat, panels, strict=True)
    ]
    for panel, found in zip(panels, engine.run("checking the index", nodes), strict=True):
        if found is not None:
            where = matrix.position(int(index.rows[shuffle[found[0]]]), panel.start + found[1])
            raise index.stale(matrix, f"they differ at {where}")


def _first_difference(now: Any, stored: Any, shuffle: np.ndarray) -> tuple[int, int] | None:
    now, then = dense(now), dense(values_of(stored))[shuffle]
    differs = (now != then) & ((now == now) | (then == then))
    return divmod(int(np.argmax(differs)), now.shape[1]) if differs.any() else None


def index_files(matrix: Matrix, rows: np.ndarray, sizes: list[int] | None) -> dict[str, bytes]:
    array = index_array(matrix, len(rows))
    # All that a run needs is in the record, so opening an index is one request.
    record = new_record(
        "index",
        matrix=describe(matrix),
        stored_sizes=sizes,
        rows=rows.tolist(),
        chunks=list(array.chunks),
    )
    return group_files(xr.Dataset({"rows": ("sample", rows)}), [array], record)
