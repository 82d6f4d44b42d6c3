"""Planning the tiles in which a matrix is read. This is arithmetic on shapes; nothing is read.

A tile holds about one task's bytes and never cuts a chunk, so that no chunk is read twice. A row of
tiles is a *band*, and a column of tiles a *panel*:

    chunks  . . . . . .      tiles  . . .|. . .
            . . . . . .             . . .|. . .   a band
            . . . . . .             -----+-----
            . . . . . .             . . .|. . .
"""

import math
from typing import NamedTuple

import numpy as np

from blockcur_dask.matrix.axes import coarsened, length, regular_edges, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.sizes import SIZES


class Grid(NamedTuple):
    """Where tiles begin and end. Indexing it with an axis gives that axis's edges."""

    row_edges: np.ndarray
    column_edges: np.ndarray

    @property
    def bands(self) -> list[slice]:
        return spans_of(self.row_edges)

    @property
    def panels(self) -> list[slice]:
        return spans_of(self.column_edges)

    def within(self, rows: slice) -> "Grid":
        """The part of the grid that covers these rows."""
        inside = self.row_edges[(self.row_edges > rows.start) & (self.row_edges < rows.stop)]
        return Grid(np.r_[rows.start, inside, rows.stop], self.column_edges)

    def longest(self, axis: int) -> int:
        """The greatest height (0) or width (1) of a tile."""
        return int(np.diff(self[axis]).max())


def plan_tiles(
    matrix: Matrix,
    axis: int = 1,
    length: int | None = None,
    *,
    thinnest: float = 1,
    longest: float = math.inf,
    entry_bytes: float | None = None,
) -> Grid:
    """Tiles for all of a matrix: `axis` is cut first, and the other side then to fill a tile.

    With `length`, a tile takes as many columns (or with `axis=0` rows) as fit if each has so many
    entries, but at least `thinnest`. Without, tiles are near square. No side is over `longest`
    unless a chunk's is. `entry_bytes` is the size of an entry, if not as the matrix is read.
    """
    entries = SIZES.tile_bytes / (entry_bytes or matrix.entry_bytes)
    if length is None:
        across = matrix.rows if axis else matrix.columns
        shortest = int(np.diff(across.edges).max()) if matrix.chunked else 1
        thickness = min(max(math.sqrt(entries), entries / across.size), entries / shortest)
    else:
        thickness = max(entries / length, thinnest)
    first = cuts_along(matrix, axis, min(thickness, longest))
    second = cuts_along(matrix, 1 - axis, min(entries / np.diff(first).max(), longest))
    return Grid(second, first) if axis else Grid(first, second)


def plan_columns(
    matrix: Matrix, columns: np.ndarray, tasks: float = 1, row_edges: np.ndarray | None = None
) -> Grid:
    """Tiles for some sorted `columns`; the column edges count among those columns.

    There are about `tasks` tiles, unless they would be too small or too large. Given `row_edges`
    are kept. A panel holds whole chunks or, where there are no chunks, whole blocks.
    """
    share = matrix.shape[0] * len(columns) * matrix.entry_bytes / tasks
    entries = min(max(share, SIZES.smallest_tile_bytes), SIZES.tile_bytes) / matrix.entry_bytes
    units = matrix.columns.edges if matrix.chunked else matrix.block_edges
    if row_edges is None:
        widest = np.diff(units).max() if matrix.chunked else len(columns)
        row_edges = cuts_along(matrix, 0, entries / widest)
    edges = _runs(units, columns)
    if matrix.stored is not None and matrix.stored.sharding is not None:
        # A block is then a shard, whose index is read once if one task takes all of it.
        edges = np.intersect1d(edges, _runs(matrix.block_edges, columns))
    return Grid(row_edges, coarsened(edges, max(1, entries / np.diff(row_edges).max())))


def _runs(edges: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Edges among the sorted `positions`, wherever they pass one of `edges`."""
    return np.unique(np.searchsorted(positions, edges))


def cuts_along(matrix: Matrix, axis: int, width: float) -> np.ndarray:
    """Edges about `width` apart that never cut a chunk, nor a shard that is small enough."""
    side = matrix.columns if axis else matrix.rows
    stored = matrix.stored
    if stored is not None and stored.sharding:
        shard_bytes = math.prod(stored.files) * matrix.entry_bytes
        if shard_bytes <= 2 * SIZES.tile_bytes:
            return coarsened(regular_edges(side.size, stored.files[side.dims[0]]), max(1, width))
    if matrix.chunked:
        return coarsened(side.edges, max(1, width))
    return regular_edges(side.size, int(max(1, min(width, side.size))))


def limited(edges: np.ndarray, width: float) -> np.ndarray:
    """Edges at most `width` apart that follow these: narrow spans join, wide ones split."""
    width = max(1, int(width))
    pieces = [
        np.linspace(span.start, span.stop, -(-length(span) // width), endpoint=False)
        for span in spans_of(coarsened(edges, width))
    ]
    return np.append(np.concatenate(pieces).astype(np.int64), edges[-1])
