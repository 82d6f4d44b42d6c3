"""The tasks that read chosen blocks: tiles of a good size, with no chunk in two of them."""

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
        self.matrix = matrix
        self.engine = engine
        self.row_edges = np.zeros(0, np.int64)
        """The bands, which the first request settles."""

    def request(self, blocks: np.ndarray) -> list[Panel]:
        """These sorted blocks, in about eight tiles unless those would be too small or large."""
        if not len(blocks):
            return []
        matrix = self.matrix
        columns = members(self.matrix.block_edges, blocks)
        cuts = matrix.columns.edges if matrix.chunked else matrix.block_edges
        edges = np.r_[0, np.flatnonzero(np.diff(owners(cuts, columns))) + 1, len(columns)]
        # On object storage a task is a round trip, so there is one for each thread.
        remote = matrix.stored is not None and matrix.stored.place.remote
        tasks = 0.8 * self.engine.resources.total_threads if remote else 8
        share = matrix.shape[0] * len(columns) * matrix.entry_bytes / tasks
        entries = min(max(share, SIZES.smallest_tile_bytes), SIZES.tile_bytes) / matrix.entry_bytes
        if not len(self.row_edges):
            widest = np.diff(cuts).max() if matrix.chunked else len(columns)
            self.row_edges = cuts_along(matrix, 0, entries / widest)
        width = entries / np.diff(self.row_edges).max()
        if matrix.stored is not None and matrix.stored.sharding is not None:
            edges = np.intersect1d(edges, edges_of(np.diff(matrix.block_edges)[blocks]))
        return [self._panel(columns[span]) for span in spans_of(coarsened(edges, max(1, width)))]

    def _panel(self, columns: np.ndarray) -> Panel:
        reader = self.matrix.reader
        wanted = compact(columns)
        requests = (reader.request(rows, wanted) for rows in spans_of(self.row_edges))
        return Panel(columns, [self.engine.read_to_hold("read-blocks", each) for each in requests])
