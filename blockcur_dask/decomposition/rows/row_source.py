"""Where a run's rows come from, and in what order. Nothing here reads."""

from dataclasses import dataclass

import numpy as np

from blockcur_dask.decomposition.settings import Settings
from blockcur_dask.execution.tiled import sample_panels
from blockcur_dask.index.row_index import RowIndex
from blockcur_dask.maths.sampling import stream, uniform_order
from blockcur_dask.matrix.blocked_matrix import Matrix


@dataclass(frozen=True, eq=False)
class RowSource:
    matrix: Matrix
    index: RowIndex | None
    seed: int

    @classmethod
    def serving(cls, matrix: Matrix, index: RowIndex | None, settings: Settings) -> "RowSource":
        """The index if it holds the rows that this run needs, else the matrix."""
        if index is None or settings.row_selection == "leverage":
            serves = False
        elif settings.rows is not None:
            serves = bool(np.isin(settings.rows, index.rows).all())
        else:
            serves = settings.tol is not None or settings.n_rows <= len(index.rows)
        return cls(matrix, index if serves else None, settings.seed)

    @property
    def source(self) -> Matrix:
        return self.matrix if self.index is None else self.index.values

    @property
    def capacity(self) -> int:
        return self.source.shape[0]

    @property
    def scans(self) -> bool:
        """Whether reading a row costs the matrix's chunks that hold it."""
        return self.index is None and self.matrix.chunked

    def order(self, count: int, excluding: np.ndarray | None = None) -> np.ndarray:
        """Uniformly random rows; asking for more extends the same sequence."""
        rng, extra = stream(self.seed, "rows"), 0 if excluding is None else len(excluding)
        if self.index is None:
            rows = uniform_order(self.capacity, count + extra, rng)
        else:
            rows = self.index.order(rng)
        return (rows if excluding is None else rows[~np.isin(rows, excluding)])[:count]

    def positions(self, rows: np.ndarray) -> np.ndarray:
        """Where these rows are in `source`."""
        return rows if self.index is None else self.index.positions(rows)

    def numbers(self, positions: np.ndarray) -> np.ndarray:
        return positions if self.index is None else self.index.rows[positions]

    def first_read(self, settings: Settings) -> np.ndarray:
        """The rows that a run reads at its start; for leverage rows, rows that cost the same."""
        r, spare = settings.n_rows, settings.n_spare
        if settings.rows is not None:
            return np.r_[settings.rows, self.order(spare * _held_out_sets(settings), settings.rows)]
        if settings.tol is not None:
            return self.order(r + spare)
        uniform = uniform_share(settings)
        return self.order(uniform * settings.trials + spare * _held_out_sets(settings))

    def panel_edges(self, rows: int) -> np.ndarray:
        """Column panels for a sample of so many rows: one task, and one tile, each."""
        return sample_panels(self.source, rows, self.scans)


def uniform_share(settings: Settings) -> int:
    """How many of R's rows are drawn before any block is read."""
    return -(-settings.n_rows // 2) if settings.row_selection == "adaptive" else settings.n_rows


def _held_out_sets(settings: Settings) -> int:
    """Trials are compared on a second set of spare rows, which keeps the first one honest."""
    return 1 if settings.trials == 1 else 2
