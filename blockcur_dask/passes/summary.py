"""The *summary* of a matrix: each column's count, mean and spread, and a sketch of all its rows.

It gives exact centring and scaling, the exact norm, and an error estimate that covers every entry.
Its columns are the user's columns: with `axis=0` they are the rows of the `Matrix`, and where
blocks are regions they are in the `Matrix`'s order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import numpy as np

from blockcur_dask.execution.graph import Node, inline, reduced, task
from blockcur_dask.execution.memory import reading_bytes
from blockcur_dask.execution.tiled import Tiled, cuts_along, whole_matrix
from blockcur_dask.maths.arrays import Values, wide
from blockcur_dask.maths.moments import (
    SKETCH_ROWS,
    Moments,
    merge_moments,
    moments_of,
    sketch_dtype,
    sketch_of_ones,
)
from blockcur_dask.maths.transform import Transform
from blockcur_dask.matrix.axes import expanded, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.file_array import Selection
from blockcur_dask.passes.sweep import Sweep
from blockcur_dask.sizes import SIZES
from blockcur_dask.store.piece import Piece, ReadStats

Visit = Callable[[slice, slice], tuple[Callable[[Values], None] | None, Matrix | None]]
"""For a tile: something else to do with its values, and a copy to read it from."""


@dataclass(frozen=True, eq=False)
class Summary:
    table: np.ndarray
    """(3, n): each column's count of values, mean, and norm about the mean."""
    sketch: Tiled
    """(SKETCH_ROWS, n): that of the centred columns, each over its norm; see `maths.moments`."""
    ones: np.ndarray
    """(SKETCH_ROWS,): the sketch of a column that is 1 in every row that is not masked."""
    live_rows: int
    """How many rows are not all NaN."""
    infinite: int | None
    """A column that holds inf."""
    stats: ReadStats = field(default_factory=ReadStats)
    """What it cost to read from an index."""

    @property
    def count(self) -> np.ndarray:
        return self.table[0].real

    @property
    def mean(self) -> np.ndarray:
        """NaN for a column without values."""
        return np.where(self.count > 0, self.table[1], np.nan)

    @property
    def spread(self) -> np.ndarray:
        return self.table[2].real

    @property
    def gappy_columns(self) -> np.ndarray:
        """The columns that hold both values and gaps, masked rows aside."""
        return np.flatnonzero((self.count > 0) & (self.count < self.live_rows))

    def column_norms(self, transform: Transform) -> np.ndarray:
        """(n,): the norms of the transformed columns, with gaps filled by the mean."""
        spread, level = self._parts(transform)
        return np.hypot(spread, np.abs(level) * np.sqrt(self.live_rows))

    def sketched(self, columns: Selection, transform: Transform, unit: float) -> Node:
        """(SKETCH_ROWS, columns): the sketch of the transformed columns, over `unit`."""
        spread, level = (each[columns] / unit for each in self._parts(transform))
        return inline(_unscaled, self.sketch.select(None, columns), spread, self.ones, level)

    def _parts(self, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
        """Each transformed column's norm about its mean, and that mean."""
        gain = 1.0 if transform.gain is None else transform.gain
        return self.spread * gain, self.table[1] * gain * (transform.mean is None)


def _unscaled(
    sketch: np.ndarray, spread: np.ndarray, ones: np.ndarray, level: np.ndarray
) -> np.ndarray:
    result = sketch * spread.astype(sketch.real.dtype)
    if level.any():
        result += ones.astype(sketch.real.dtype)[:, None] * level.astype(sketch.dtype)
    return result


@dataclass(frozen=True, eq=False)
class SummaryTasks:
    """A summary that is yet to be made or read: run `fetch`, and give its values to `finish`."""

    fetch: list[Node]
    table: Tiled
    sketch: Tiled
    finish: Callable[[Sequence[Any]], Summary]


def worth_summarising(matrix: Matrix) -> bool:
    """False for a matrix so short and wide that its sketch would be large, and larger than it."""
    m, n = matrix.user_shape
    column = SKETCH_ROWS * sketch_dtype(matrix.dtype).itemsize
    return column <= m * matrix.entry_bytes or column * n <= SIZES.large_file_bytes


def summary_grid(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Row and column edges for a summary's pass. No tile is smaller than its own sketch."""
    grid = whole_matrix(matrix, SIZES.tile_entries // SKETCH_ROWS)
    edges = [grid.row_edges, grid.column_edges]
    summed = 1 - matrix.axis
    if np.diff(edges[summed]).max() < SKETCH_ROWS:
        edges[summed] = cuts_along(matrix, summed, SKETCH_ROWS)
    return edges[0], edges[1]


def summary_bytes(matrix: Matrix, grid: tuple[np.ndarray, np.ndarray]) -> float:
    """One task's memory in a summary's pass over this grid."""
    sides = [int(np.diff(edges).max()) for edges in grid]
    sketches = 4 * SKETCH_ROWS * sides[matrix.axis] * wide(matrix.dtype).itemsize
    return reading_bytes(matrix, sides[0] * sides[1] * matrix.entry_bytes) + sketches


def summarise(
    sweep: Sweep,
    grid: tuple[np.ndarray, np.ndarray],
    seed: int | None,
    rows: np.ndarray | None = None,
    visit: Visit | None = None,
    columns: np.ndarray | None = None,
) -> tuple[SummaryTasks | None, Tiled]:
    """The tasks of one pass that gives the summary and, on the way, some of the matrix.

    That is its values in the sorted `rows`, or else in the sorted `columns`. `seed` picks the
    sketch; with None there is no summary.
    """
    matrix = sweep.matrix
    along = int(columns is not None)
    bands = []
    wanted = next(each for each in (columns, rows, np.zeros(0, np.int64)) if each is not None)
    cuts = np.searchsorted(wanted, grid[along])
    picks = [wanted[span] - start for span, start in zip(spans_of(cuts), grid[along], strict=False)]
    for i, band in enumerate(spans_of(grid[0])):
        nodes = []
        for j, panel in enumerate(spans_of(grid[1])):
            also, copy = (None, None) if visit is None else visit(band, panel)
            at = (slice(None), picks[j]) if along else (picks[i], slice(None))
            arguments = (band if matrix.axis else panel, matrix.axis, seed, at, also)
            nodes.append(sweep.map("summarise", band, panel, _summarised, *arguments, copy=copy))
        bands.append(nodes)
    picked = [
        [
            task("pick", itemgetter(1), node)
            for j, node in enumerate(band)
            if not along or len(picks[j])
        ]
        for i, band in enumerate(bands)
        if along or len(picks[i])
    ]
    edges = (grid[0], np.unique(cuts)) if along else (np.unique(cuts), grid[1])
    sample = Tiled(picked, edges[0], edges[1], matrix.dtype, matrix.density is not None)
    if seed is None:
        return None, sample
    lines = zip(*bands, strict=True) if matrix.axis else bands
    merged = [
        reduced("merge-moments", merge_moments, [inline(itemgetter(0), node) for node in line])
        for line in lines
    ]
    fetch = [task("moments", _small_parts, node) for node in merged]
    across = grid[matrix.axis]
    tables = [inline(itemgetter(0), node) for node in fetch]
    table = Tiled([tables], np.array([0, 3]), across, wide(matrix.dtype))
    held = [sweep.engine.made_to_hold("sketch", _sketch, node) for node in merged]
    sketch = Tiled([held], np.array([0, SKETCH_ROWS]), across, sketch_dtype(matrix.dtype))
    finish = partial(_finished, sketch, matrix.user_shape[0], seed)
    return SummaryTasks(fetch, table, sketch, finish), sample


def _summarised(
    tile: Values,
    numbers: slice,
    axis: int,
    seed: int | None,
    wanted: tuple[Any, Any],
    also: Callable[[Values], None] | None,
) -> tuple[Moments | None, Values]:
    if also is not None:
        also(tile)
    if seed is None:
        return None, tile[wanted]
    turned = tile if axis else tile.T if isinstance(tile, np.ndarray) else tile.T.tocsr()
    return moments_of(turned, expanded(numbers), seed), tile[wanted]


def _small_parts(moments: Moments) -> tuple[np.ndarray, np.ndarray, int | None]:
    table = np.array([moments.count, moments.mean, moments.spread])
    return table, moments.empty_rows, moments.infinite


def _sketch(moments: Moments) -> Piece:
    return Piece(moments.sketch, ReadStats())


def _finished(sketch: Tiled, m: int, seed: int, parts: Sequence[Any]) -> Summary:
    tables, empty_rows, infinite = zip(*parts, strict=True)
    live = np.delete(np.arange(m), reduce(np.intersect1d, empty_rows))
    starts = sketch.column_edges.tolist()
    column = next((a + b for a, b in zip(starts, infinite, strict=False) if b is not None), None)
    return Summary(np.hstack(tables), sketch, sketch_of_ones(live, seed), len(live), column)
