"""The *summary* of a matrix: each column's count, mean and spread, and a sketch of all its rows.

It gives exact centring and scaling, the exact norm, and an error estimate that covers every entry.
Its columns are the user's columns: with `axis=0` they are the rows of the `Matrix`, and where
blocks are regions or groups they are in the `Matrix`'s order.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import numpy as np

from blockcur_dask.execution.engine import graph_bytes, reading_bytes
from blockcur_dask.execution.graph import Node, Tiled, inline, reduced, task, values
from blockcur_dask.execution.sweep import Sweep
from blockcur_dask.maths.arrays import Values, join, wide
from blockcur_dask.maths.preprocessing import Moments, Preprocessing
from blockcur_dask.maths.sketch import (
    SKETCH_ROWS,
    Parts,
    Sketch,
    joined_parts,
    merged_parts,
    parts_of,
    sketch_dtype,
    sketch_of_ones,
)
from blockcur_dask.matrix.axes import expanded, inverse, spans_of
from blockcur_dask.matrix.blocked_matrix import Grid, Matrix, cuts_along, plan_tiles
from blockcur_dask.matrix.interfaces import Selection
from blockcur_dask.matrix.reading import Piece, ReadStats
from blockcur_dask.sizes import SIZES, per_tile

Visit = Callable[[slice, slice], tuple[Callable[[Values], None] | None, Matrix | None]]
"""For a tile: something else to do with its values, and a copy to read it from."""
PRESENT_DTYPE = np.dtype(np.float32)
"""It holds sums of signs exactly, as they stay far below 2^24."""


@dataclass(frozen=True, eq=False)
class Summary:
    moments: Moments
    sketch: Tiled
    """(SKETCH_ROWS, n): that of the centred columns, each over its spread."""
    ones: np.ndarray
    """(SKETCH_ROWS,): the sketch of a column that is 1 in every row that is not masked."""
    live_rows: int
    """How many rows are not all NaN."""
    infinite: int | None
    """A column that holds inf."""
    seed: int
    """It picks the sketch's signs."""
    present: Tiled | None = None
    """(SKETCH_ROWS, n): the sketch of 1 for a value and 0 for a gap, which is read only to add
    rows. None where an index has not stored it; without `gappy_columns`, `ones` tells it."""
    stats: ReadStats = field(default_factory=ReadStats)
    """What it cost to read from an index."""

    @cached_property
    def gappy_columns(self) -> np.ndarray:
        """The columns that hold both values and gaps, masked rows aside."""
        return self.moments.gappy(self.live_rows)

    def reordered(self, columns: np.ndarray) -> "Summary":
        """The summary of the matrix whose column j is this one's `columns[j]`."""

        def moved(tiled: Tiled) -> Tiled:
            return tiled.regrid(tiled.row_edges, tiled.column_edges, columns=columns)

        return replace(
            self,
            moments=self.moments.at(columns),
            sketch=moved(self.sketch),
            present=self.present and moved(self.present),
            infinite=None if self.infinite is None else int(inverse(columns)[self.infinite]),
        )

    def parts(self, columns: slice) -> Node:
        """The `Parts` of these columns, to be merged with those of further rows."""
        moments = self.moments.at(columns)
        present: np.ndarray | Node = self.ones[:, None]
        if self.present is not None:
            present = self.present.select(None, columns)
        infinite = expanded(columns) == self.infinite
        return inline(_as_parts, moments, self.sketch.select(None, columns), present, infinite)

    def column_norms(self, preprocessing: Preprocessing) -> np.ndarray:
        """(n,): the norms of the preprocessed columns."""
        return preprocessing.column_norms(self.moments, self.live_rows)

    def sketched(self, preprocessing: Preprocessing, unit: float) -> Callable[[Selection], Node]:
        """A function that gives some columns of the preprocessed matrix's sketch, over `unit`."""
        # A column of Z is (the centred column + level) gain, and the sketch is linear.
        gain = preprocessing.gain(self.moments)
        spread = self.moments.spread * gain / unit
        level = preprocessing.level(self.moments) * gain / unit

        def at(columns: Selection) -> Node:
            stored = self.sketch.select(None, columns)
            return inline(_unscaled, stored, spread[columns], self.ones, level[columns])

        return at


def _as_parts(
    moments: Moments, sketch: np.ndarray, present: np.ndarray, infinite: np.ndarray
) -> Parts:
    if not moments.count.all():
        present = present * (moments.count > 0)
    return {
        "moments": moments,
        "sketch": Sketch(moments, sketch, present),
        "empty_rows": np.zeros(0, np.int64),
        "infinite": infinite,
    }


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
    moments: list[Node]
    """The `Moments` of each of the sketch's panels."""
    sketch: Tiled
    finish: Callable[[Sequence[Any]], Summary]
    present: tuple[list[Node], Tiled] | None = None
    """For an index that is being built: the nodes to hold, and the `Summary.present` in them."""

    def finishing_for(self, matrix: Matrix, axis: int) -> "SummaryTasks":
        """From tasks on `matrix.as_stored`, those whose summary is in the order of `matrix`."""
        columns = matrix.stored_columns
        if columns is None or axis == 0:
            return self
        return replace(self, finish=lambda results: self.finish(results).reordered(columns))


def worth_summarising(matrix: Matrix) -> bool:
    """False for a matrix so short and wide that its sketch would be large, and larger than it."""
    m, n = matrix.user_shape
    column = SKETCH_ROWS * sketch_dtype(matrix.dtype).itemsize
    return column <= m * matrix.entry_bytes or column * n <= SIZES.large_file_bytes


def _entry_bytes(matrix: Matrix) -> float:
    """A very sparse tile costs less than its sketch, so it gets less margin for uneven density."""
    if matrix.density is None:
        return matrix.entry_bytes
    return max(matrix.density, 1e-3) * (matrix.dtype.itemsize + 8)


def summary_grid(matrix: Matrix) -> Grid:
    """The tiles of a summary's pass. None is smaller than its own sketch."""
    grid = plan_tiles(matrix, longest=per_tile(SKETCH_ROWS), entry_bytes=_entry_bytes(matrix))
    summed = 1 - matrix.axis
    if grid.longest(summed) >= SKETCH_ROWS:
        return grid
    edges = cuts_along(matrix, summed, SKETCH_ROWS)
    return Grid(grid.row_edges, edges) if summed else Grid(edges, grid.column_edges)


def summary_bytes(matrix: Matrix, grid: Grid) -> float:
    """One task's memory in a summary's pass over this grid."""
    sides = [int(np.diff(edges).max()) for edges in grid]
    sketches = 4 * SKETCH_ROWS * sides[matrix.axis] * wide(matrix.dtype).itemsize
    return reading_bytes(matrix, sides[0] * sides[1] * _entry_bytes(matrix)) + sketches


def summary_graph_bytes(matrix: Matrix, grid: Grid) -> float:
    """The memory of the task graph of a summary's pass over this grid."""
    tasks = _task_grid(matrix, grid)
    # Each reads, reports, picks rows and is merged.
    return graph_bytes(matrix, len(tasks[0]) - 1, len(tasks[1]) - 1, 5, planned=tasks is grid)


def _task_grid(matrix: Matrix, grid: Grid) -> Grid:
    """What each task of a pass covers: a tile, or where those are very many, a run of them."""
    run = math.ceil((len(grid[0]) - 1) * (len(grid[1]) - 1) / SIZES.most_tasks)
    if run == 1 or not matrix.reads_in_any_task:
        return grid
    if matrix.axis:
        return Grid(np.r_[grid.row_edges[:-1:run], grid.row_edges[-1]], grid.column_edges)
    return Grid(grid.row_edges, np.r_[grid.column_edges[:-1:run], grid.column_edges[-1]])


def summarise(
    sweep: Sweep,
    grid: Grid,
    seed: int | None,
    rows: np.ndarray | None = None,
    visit: Visit | None = None,
    columns: np.ndarray | None = None,
    earlier: Summary | None = None,
) -> tuple[SummaryTasks | None, Tiled]:
    """The tasks of one pass that gives the summary and, on the way, some of the matrix.

    That is its values in the sorted `rows`, or else in the sorted `columns`. `seed` picks the
    sketch; with None there is no summary. It is that of the rows which `grid` covers, together with
    those that an `earlier` one of the same seed does.
    """
    matrix = sweep.matrix
    along = 0 if columns is None else 1
    wanted = rows if columns is None else columns
    wanted = np.zeros(0, np.int64) if wanted is None else wanted
    tiles = grid
    if visit is None and sweep.gaps.rule == "keep":
        grid = _task_grid(matrix, tiles)
    cuts = np.searchsorted(wanted, grid[along])
    picks = [wanted[span] - start for span, start in zip(spans_of(cuts), grid[along], strict=False)]
    parts = []
    picked = []
    for i, band in enumerate(spans_of(grid[0])):
        band_parts = []
        band_picked = []
        for j, panel in enumerate(spans_of(grid[1])):
            pick = picks[j if along else i]
            if grid is tiles:
                also, copy = (None, None) if visit is None else visit(band, panel)
                at = (slice(None), pick) if along else (pick, slice(None))
                arguments = (band if matrix.axis else panel, matrix.axis, seed, at, also)
                both = sweep.map("summarise", band, panel, _summarised, *arguments, copy=copy)
            else:
                lines = pick + (panel if along else band).start
                each = partial(_summarised_at, matrix.axis, seed, along, lines)
                together = partial(_merged_summaries, 1 - matrix.axis)
                both = sweep.fold("summarise", tiles.within(band, panel), each, together)
            band_parts.append(inline(itemgetter(0), both))
            if len(pick):
                band_picked.append(task("pick", itemgetter(1), both))
        parts.append(band_parts)
        if band_picked:
            picked.append(band_picked)
    edges = list(grid)
    edges[along] = np.unique(cuts)
    sample = Tiled(picked, edges[0], edges[1], matrix.dtype, matrix.density is not None)
    if seed is None:
        return None, sample
    if earlier is not None:
        parts.insert(0, [earlier.parts(panel) for panel in grid.panels])
    panels = zip(*parts, strict=True) if matrix.axis else parts
    merged = [reduced("merge-moments", merged_parts, list(panel)) for panel in panels]
    return _tasks(sweep, merged, grid, seed, earlier), sample


def _summarised(
    tile: Values,
    numbers: slice,
    axis: int,
    seed: int | None,
    wanted: tuple[Selection, Selection],
    also: Callable[[Values], None] | None,
) -> tuple[Parts | None, Values]:
    """A tile's parts of the summary, and its `wanted` entries."""
    if also is not None:
        also(tile)
    if seed is None:
        return None, tile[wanted]
    turned = tile if axis else tile.T
    return parts_of(turned, expanded(numbers), seed), tile[wanted]


def _summarised_at(
    axis: int,
    seed: int | None,
    along: int,
    lines: np.ndarray,
    tile: Values,
    rows: slice,
    columns: slice,
) -> tuple[Parts | None, Values]:
    """`_summarised`, for the tile at these rows and columns, and those `lines` that it holds."""
    span = columns if along else rows
    pick = lines[(lines >= span.start) & (lines < span.stop)] - span.start
    wanted = (slice(None), pick) if along else (pick, slice(None))
    return _summarised(tile, rows if axis else columns, axis, seed, wanted, None)


def _merged_summaries(
    summed: int, tiles: list[tuple[Parts | None, Values]]
) -> tuple[Parts | None, Values]:
    parts = [each for each, _ in tiles if each is not None]
    return merged_parts(parts) if parts else None, join([picked for _, picked in tiles], summed)


def _tasks(
    sweep: Sweep, panels: list[Node], grid: Grid, seed: int, earlier: Summary | None
) -> SummaryTasks:
    """From the `Parts` of whole panels. The sketch is held where it is made, the rest fetched."""
    matrix = sweep.matrix
    fetch = [task("moments", _without_sketch, panel) for panel in panels]
    moments = [inline(itemgetter("moments"), node) for node in fetch]
    edges = (np.array([0, SKETCH_ROWS]), grid[matrix.axis])
    held = [sweep.engine.made_to_hold("sketch", _sketch, panel) for panel in panels]
    sketch = Tiled([held], *edges, sketch_dtype(matrix.dtype))
    counted = [sweep.engine.made_to_hold("sketch", _present, panel) for panel in panels]
    widened = [
        inline(np.broadcast_to, values(node), (SKETCH_ROWS, width))
        for node, width in zip(counted, np.diff(edges[1]).tolist(), strict=True)
    ]
    present = Tiled([widened], *edges, PRESENT_DTYPE)
    rows = slice(*grid[1 - matrix.axis][[0, -1]].tolist())
    finish = partial(_finished, sketch, rows, seed, earlier)
    return SummaryTasks(fetch, moments, sketch, finish, (counted, present))


def _without_sketch(parts: Parts) -> Parts:
    return {name: part for name, part in parts.items() if name != "sketch"}


def _sketch(parts: Parts) -> Piece:
    return Piece(parts["sketch"].values, ReadStats())


def _present(parts: Parts) -> Piece:
    return Piece(parts["sketch"].present.astype(PRESENT_DTYPE), ReadStats())


def _finished(
    sketch: Tiled,
    rows: slice,
    seed: int,
    earlier: Summary | None,
    panels: Sequence[Parts],
) -> Summary:
    parts = dict(joined_parts(list(panels)))
    live = np.delete(expanded(rows), parts.pop("empty_rows") - rows.start)
    infinite = np.flatnonzero(parts.pop("infinite"))
    return Summary(
        sketch=sketch,
        ones=sketch_of_ones(live, seed) + (earlier.ones if earlier else 0),
        live_rows=len(live) + (earlier.live_rows if earlier else 0),
        infinite=int(infinite[0]) if len(infinite) else None,
        seed=seed,
        **parts,
    )
