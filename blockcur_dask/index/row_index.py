"""The index: a uniform sample of whole rows, shuffled, in small groups, and the matrix's summary.

docs/formats.md describes the layout.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse

from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import inline, read, task
from blockcur_dask.execution.passes.summary import PRESENT_DTYPE, Summary, SummaryTasks
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.index.freshness import Fingerprint
from blockcur_dask.maths.arrays import wide
from blockcur_dask.maths.preprocessing import Moments
from blockcur_dask.maths.sketch import SKETCH_ROWS, sketch_dtype
from blockcur_dask.matrix.axes import coarsened, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.piece import Piece, ReadStats, stats_of
from blockcur_dask.sizes import per_tile
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records.records import (
    LargeArray,
)
from blockcur_dask.storage.stored_reader import stored_matrix

GROUP_ROWS = 16
CHUNK_ROW_BYTES = 32 << 10
SUMMARY_CHUNK_COLUMNS = 1 << 15
"""Part of the stored format."""
MOST_ROWS = 2048
FEWEST_ROWS = 160


def default_size(m: int) -> int:
    """5% of the rows, but enough for a useful run, and never a burden."""
    return min(m, max(FEWEST_ROWS, min(MOST_ROWS, math.ceil(m / 20))))


def index_array(matrix: Matrix, size: int) -> LargeArray:
    n = matrix.shape[1]
    panels = math.ceil(n * matrix.dtype.itemsize / CHUNK_ROW_BYTES)
    chunks = (min(GROUP_ROWS, size), math.ceil(n / panels))
    return LargeArray("values", (size, n), chunks, matrix.dtype, ("sample", "column"))


def summary_arrays(matrix: Matrix) -> tuple[LargeArray, LargeArray]:
    """The arrays that store `Summary.moments` and `Summary.sketch`."""
    n = matrix.user_shape[1]
    width = math.ceil(n / math.ceil(n / SUMMARY_CHUNK_COLUMNS))

    def array(name: str, height: int, dtype: np.dtype) -> LargeArray:
        return LargeArray(name, (height, n), (height, width), dtype, (f"{name}_row", "feature"))

    table = array("moments", 3, wide(matrix.dtype))
    return table, array("sketch", SKETCH_ROWS, sketch_dtype(matrix.dtype))


def present_array(matrix: Matrix) -> LargeArray:
    """The array that stores `Summary.present`, for a matrix that has gaps."""
    return replace(summary_arrays(matrix)[1], name="present", dtype=PRESENT_DTYPE)


def moments_table(moments: Moments) -> np.ndarray:
    """(3, n): the moments as they are stored."""
    return np.array([moments.count, moments.mean, moments.spread])


def _stored_moments(table: Piece) -> Moments:
    count, mean, spread = table.values
    return Moments(count.real, mean, spread.real)


def index_name(axis: int) -> str:
    return "rows" if axis == 1 else "columns"


@dataclass(frozen=True, eq=False)
class RowIndex:
    place: Place
    rows: np.ndarray
    """The row number of each stored row."""
    values: Matrix
    """Its columns are in the matrix's order, whatever the order in which they are stored."""
    summary: tuple[Matrix, Matrix, Mapping[str, Any]] | None = None
    """The summary's two arrays and its record; None in an index that was built without one."""
    notes: tuple[str, ...] = ()
    """What the report of a run that uses it should say of it."""
    record: Mapping[str, Any] = field(default_factory=dict)
    fingerprint: Fingerprint | None = None
    """The state of the matrix's sources for which the index is known to be right."""
    doubt: str | None = None
    """Why it is not known to be fresh, if it was found without the pass that would tell."""

    @classmethod
    def opened(
        cls, place: Place, record: Mapping[str, Any], matrix: Matrix, columns: np.ndarray | None
    ) -> "RowIndex":
        """From its record alone: nothing is read. It holds the matrix's columns at `columns`."""
        rows = np.array(record["rows"], np.int64)
        summary = None
        shape = (len(rows), matrix.shape[1])
        array = LargeArray("values", shape, tuple(record["chunks"]), matrix.dtype).opened(place)
        finish = None if matrix.density is None else scipy.sparse.csr_array
        if record.get("summary") is not None:
            table, sketch = (stored_matrix(a.opened(place)) for a in summary_arrays(matrix))
            summary = table, sketch, record["summary"]
        values = stored_matrix(array, finish)
        if columns is not None:
            values = values.with_columns(values.columns.in_order(columns))
        return cls(place, rows, values, summary, record=record)

    def summary_tasks(self, engine: Engine, present: LargeArray | None = None) -> SummaryTasks:
        """The reads of the summary: its table is fetched, and its sketch is held.

        If the array of its `present` is given, that is read where it is used.
        """
        assert self.summary is not None
        *arrays, record = self.summary

        def tiled(array: Matrix, reading: Any) -> Tiled:
            rows = slice(0, array.shape[0])
            edges = array.columns.edges
            if self.place.remote:  # A task is a round trip, and fetches all its chunks at once.
                edges = coarsened(edges, per_tile(SKETCH_ROWS))
            nodes = [reading(array.reader.request(rows, panel)) for panel in spans_of(edges)]
            return Tiled([nodes], array.rows.edges, edges, array.dtype)

        table = tiled(arrays[0], lambda request: read(request, "read-moments"))
        sketch = tiled(arrays[1], lambda request: engine.read_to_hold("read-sketch", request))

        def finish(results: Sequence[Any]) -> Summary:
            pieces = results[: len(table.flat)]
            counted = results[len(table.flat) :]
            stats = sum([*map(stats_of, pieces), *counted], ReadStats())
            moments = Moments.side_by_side([_stored_moments(piece) for piece in pieces])
            ones = np.array(record["ones"])
            about = {key: record[key] for key in ("live_rows", "infinite", "seed")}
            stored = None
            if present is not None:
                stored = tiled(stored_matrix(present.opened(self.place)), read)
            return Summary(moments, sketch, ones, **about, present=stored, stats=stats)

        moments = [inline(_stored_moments, node) for node in table.flat]
        counts = [task("count-reads", stats_of, node) for node in sketch.flat]
        tasks = SummaryTasks([*table.flat, *counts], moments, sketch, finish)
        return tasks.finishing_for(self.values, self.record["matrix"]["axis"])

    @property
    def group_rows(self) -> int:
        return int(self.values.rows.edges[1])

    def order(self, rng: np.random.Generator) -> np.ndarray:
        """Its rows in a random order that takes one whole group after another."""
        height = self.group_rows
        whole = len(self.rows) // height
        starts = rng.permutation(whole) * height
        inside = rng.permuted(np.tile(np.arange(height), (whole, 1)), axis=1)
        positions = np.r_[(starts[:, None] + inside).ravel(), whole * height : len(self.rows)]
        return self.rows[positions]

    def positions(self, rows: np.ndarray) -> np.ndarray:
        by_row = np.argsort(self.rows)
        return by_row[np.searchsorted(self.rows, rows, sorter=by_row)]

    def stale(self, matrix: Matrix, why: str) -> InputError:
        return stale_error(self.place, matrix, why)


REBUILD = "Rebuild it with bc.build_index(..., overwrite=True) (`blockcur index --overwrite`)"


def stale_error(place: Place, matrix: Matrix, why: str) -> InputError:
    return InputError(
        f"The index at {place} no longer matches {matrix.name}: {why}. {REBUILD}, or pass "
        "index=False."
    )
