"""The tasks that read chosen blocks: tiles of a good size, with no chunk in two of them."""

from dataclasses import dataclass

import numpy as np

from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node
from blockcur_dask.matrix.axes import compact, members, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.tiling import plan_columns


@dataclass(frozen=True, eq=False)
class ColumnTiles:
    """Some columns, and a read of them for each band."""

    columns: np.ndarray
    tiles: list[Node]


class BlockReads:
    def __init__(self, matrix: Matrix, engine: Engine) -> None:
        self.matrix = matrix
        self.engine = engine
        self.row_edges = np.zeros(0, np.int64)
        """The bands, which the first request fixes."""

    def request(self, blocks: np.ndarray) -> list[ColumnTiles]:
        """These sorted blocks, in about eight tiles unless those would be too small or large."""
        if not len(blocks):
            return []
        matrix = self.matrix
        columns = members(self.matrix.block_edges, blocks)
        # On object storage a task is a round trip, so there is one for each thread.
        remote = matrix.stored is not None and matrix.stored.place.remote
        tasks = 0.8 * self.engine.resources.total_threads if remote else 8
        bands = self.row_edges if len(self.row_edges) else None
        stored = columns
        if matrix.chunked and matrix.stored_columns is not None:
            # A panel takes all that is wanted of its chunks, whichever blocks that belongs to.
            columns = columns[np.argsort(matrix.stored_columns[columns])]
            stored = matrix.stored_columns[columns]
            matrix = matrix.as_stored
        grid = plan_columns(matrix, stored, tasks, bands)
        self.row_edges = grid.row_edges
        return [self._panel(np.sort(columns[span])) for span in grid.panels]

    def _panel(self, columns: np.ndarray) -> ColumnTiles:
        reader = self.matrix.reader
        wanted = compact(columns)
        requests = (reader.request(rows, wanted) for rows in spans_of(self.row_edges))
        return ColumnTiles(
            columns, [self.engine.read_to_hold("read-blocks", each) for each in requests]
        )
