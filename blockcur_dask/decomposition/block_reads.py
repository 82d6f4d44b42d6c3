"""The tasks that read chosen blocks: tiles of a good size, with no chunk in two of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node
from blockcur_dask.execution.tiled import cuts_along
from blockcur_dask.matrix.axes import coarsened, compact, edges_of, members, owners, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.sizes import SIZES


@dataclass(frozen=True, eq=False)
class Panel:
    """Some columns, and a read of them for each band."""

    columns: np.ndarray
    tiles: list[Node]


class BlockReads:
    def __init__(self, matrix: Matrix, engine: Engine) -> None:
        self.matrix, self.engine = matrix, engine
        self.row_edges = np.zeros(0, np.int64)
        """The bands, which the first request settles."""
        self._cuts = matrix.columns.edges if matrix.chunked else matrix.block_edges
        self._block_width = matrix.shape[1] / matrix.block_count
        self._announced: dict[int, list[Panel]] = {}
        # Where each block has tiles of its own, it can be read before the others are known.
        self._apart = (
            matrix.stored is not None
            and matrix.shape[0] * self._block_width * matrix.entry_bytes
            >= SIZES.smallest_tile_bytes
            and bool(np.isin(matrix.block_edges, self._cuts).all())
        )

    def ahead(self, count: int) -> Callable[[int], None] | None:
        """A function that starts to read one of the next request's `count` blocks, if any can."""

        def announce(block: int) -> None:
            self._announced[block] = panels = self._alone(block, count)
            self.engine.threads.start(tile for panel in panels for tile in panel.tiles)

        return announce if self._apart and self.engine.spare_threads else None

    def request(self, blocks: np.ndarray) -> list[Panel]:
        if not len(blocks):
            return []
        if not self._apart:
            return self._panels(blocks, np.diff(self.matrix.block_edges)[blocks].sum())
        return [
            panel
            for block in blocks.tolist()
            for panel in self._announced.pop(block, None) or self._alone(block, len(blocks))
        ]

    def _alone(self, block: int, count: int) -> list[Panel]:
        return self._panels(np.array([block]), count * self._block_width)

    def _panels(self, blocks: np.ndarray, whole_width: float) -> list[Panel]:
        """These blocks, in tiles that suit a request for `whole_width` columns."""
        matrix, columns = self.matrix, members(self.matrix.block_edges, blocks)
        edges = np.r_[0, np.flatnonzero(np.diff(owners(self._cuts, columns))) + 1, len(columns)]
        whole = matrix.shape[0] * whole_width * matrix.entry_bytes
        entries = (
            np.clip(whole / 8, SIZES.smallest_tile_bytes, SIZES.tile_bytes) / matrix.entry_bytes
        )
        if not len(self.row_edges):
            widest = np.diff(self._cuts).max() if matrix.chunked else len(columns)
            self.row_edges = cuts_along(matrix, 0, entries / widest)
        width = entries / np.diff(self.row_edges).max()
        if matrix.stored is not None and matrix.stored.sharding is not None:
            edges = np.intersect1d(edges, edges_of(np.diff(matrix.block_edges)[blocks]))
        return [self._panel(columns[span]) for span in spans_of(coarsened(edges, max(1, width)))]

    def _panel(self, columns: np.ndarray) -> Panel:
        reader, wanted = self.matrix.reader, compact(columns)
        requests = (reader.request(rows, wanted) for rows in spans_of(self.row_edges))
        return Panel(columns, [self.engine.read_to_hold("read-blocks", each) for each in requests])
