"""Where a run's rows and its summary come from. Nothing here reads."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from blockcur_dask.cur.settings import MOST_HELD_OUT, Settings
from blockcur_dask.execution.engine import Resources, peak_bytes
from blockcur_dask.execution.summary import (
    summary_bytes,
    summary_grid,
    worth_summarising,
)
from blockcur_dask.index.row_index import RowIndex
from blockcur_dask.maths.greedy import ROWS_FOR_A_TARGET
from blockcur_dask.maths.sampling import stream, uniform_order
from blockcur_dask.maths.sketch import SKETCH_ROWS
from blockcur_dask.matrix.blocked_matrix import Matrix, plan_tiles
from blockcur_dask.readers.source_array import is_in_memory
from blockcur_dask.sizes import SIZES, bytes_of_tiles, per_tile

LARGEST_POOL = 1024
"""Fitting costs the cube of the pool, so a default pool passes this only to stay 1.5 times R."""
POOL_FLOPS = 8e9
"""A pool from the matrix itself passes twice R only while factoring and fitting it cost so much."""
LOCAL_RATES = (300e6, 2000)
"""Bytes and chunks that a summary's pass takes in a second, from compressed Zarr on two cores."""
REMOTE_RATES = (50e6, 200)
"""The same from a bucket, over a link of 400 Mbit/s."""


@dataclass(frozen=True, eq=False)
class RowSource:
    """The matrix or its index, as the place from which a run samples whole rows."""

    matrix: Matrix
    index: RowIndex | None
    """The index, if it supplies the rows."""
    seed: int
    known_index: RowIndex | None = None
    """The matrix's index, even if it cannot supply them."""
    summary: Literal["index", "memory", "pass", "blocks"] | None = None
    """Stored in the index; made from an array in memory; made in a pass that also gets the rows,
    unless the index does; or made while the blocks are read, where that reads everything."""
    pass_is_cheap: bool = False
    """Whether the summary's pass is made only because it costs so little."""

    @classmethod
    def serving(cls, matrix: Matrix, index: RowIndex | None, settings: Settings) -> "RowSource":
        """The index if it holds the rows that this run needs, else the matrix."""
        if index is None or settings.row_selection == "leverage":
            serves = False
        elif settings.rows is not None:
            serves = bool(np.isin(settings.rows, index.rows).all())
        elif not np.isin(rare_rows(settings), index.rows).all():
            serves = False
        else:
            serves = (settings.row_pool or (0 if settings.tol else settings.n_rows)) <= len(
                index.rows
            )
        return cls(matrix, index if serves else None, settings.seed, index)

    def with_summary(self, settings: Settings, resources: Resources) -> "RowSource":
        """A summary is made if centring or scaling needs it, or if it costs little more reading."""
        matrix = self.matrix.as_stored
        needed = settings.preprocessing.needs_moments
        first = self.first_read(settings)
        # With every row in the fit, the error is exact without a sketch.
        all_fitted = settings.tol is None and uniform_share(settings) == matrix.shape[0]
        if all_fitted and not (needed or settings.lazy):
            return replace(self, summary=None)
        if self.known_index is not None and self.known_index.summary is not None:
            return replace(self, summary="index")
        if is_in_memory(matrix) and (needed or worth_summarising(matrix)):
            return replace(self, summary="memory")
        if needed:
            return replace(self, summary="pass")
        touched = len(matrix.rows.chunks_holding(first)) if self.scans else 0
        by_rows = touched == len(matrix.rows.chunk_sizes)
        by_blocks = matrix.chunked and len(matrix.columns.chunk_sizes) == 1
        is_cheap = not (by_rows or by_blocks) and _pass_seconds(matrix) <= SIZES.cheap_pass_seconds
        if (by_rows or by_blocks or is_cheap) and worth_summarising(matrix):
            needs = peak_bytes(resources, summary_bytes(matrix, summary_grid(matrix)))
            if needs <= resources.memory:
                return replace(
                    self,
                    summary="pass" if by_rows or is_cheap else "blocks",
                    pass_is_cheap=is_cheap,
                )
        return replace(self, summary=None)

    @property
    def sketched(self) -> bool:
        """Whether a sketch will judge the fit before any block is read."""
        return self.matrix.axis == 1 and self.summary in ("index", "memory", "pass")

    def extra_rows(self, settings: Settings) -> int:
        """How many rows to read beyond the fitted ones, to hold out or to replace masked ones."""
        index = self.index
        if index is None or index.summary is None or self.matrix.axis == 0:
            return settings.n_held_out
        none_masked = index.summary[2]["live_rows"] == self.matrix.shape[0]
        return 0 if none_masked and not settings.needs_held_out else settings.n_held_out

    def default_pool(self, r: int, settings: Settings) -> int:
        """How many rows to choose R's r rows from.

        That is 2 r from an index, where rows are most of what is read. From the matrix it is up to
        8 r, as long as that is cheap. A target needs more examples than a few rows of R would give.
        """
        m, n = self.matrix.shape
        sizes = np.linspace(2 * r, 8 * r if self.index is None else 2 * r, 25)
        cheap = sizes[sizes**2 * (n + 10 * sizes) <= POOL_FLOPS]
        affordable = int(bytes_of_tiles(16) / (n * self.matrix.entry_bytes))
        most = max(3 * r // 2, min(LARGEST_POOL, affordable))
        wanted = int(cheap.max(initial=2 * r))
        if settings.purpose.target is not None:
            wanted = max(wanted, ROWS_FOR_A_TARGET)
        wanted = min(wanted, most)
        if wanted + settings.n_held_out >= m == self.capacity:
            return m
        return max(r, min(wanted, self.capacity - self.extra_rows(settings)))

    @property
    def source(self) -> Matrix:
        """The matrix that rows are read from, with its columns as it stores them."""
        return self._in_order.as_stored

    @property
    def stored_columns(self) -> np.ndarray | None:
        """Where each of the matrix's columns is in `source`; None if they are in place."""
        return self._in_order.stored_columns

    @property
    def _in_order(self) -> Matrix:
        return self.matrix if self.index is None else self.index.values

    @property
    def capacity(self) -> int:
        """How many rows can be had."""
        return self.source.shape[0]

    @property
    def scans(self) -> bool:
        """Whether reading a row costs the matrix's chunks that hold it."""
        return self.index is None and self.matrix.chunked

    def order(self, count: int, excluding: np.ndarray | None = None) -> np.ndarray:
        """Uniformly random rows; asking for more extends the same sequence."""
        rng = stream(self.seed, "rows")
        extra = 0 if excluding is None else len(excluding)
        if self.index is None:
            rows = uniform_order(self.capacity, count + extra, rng)
        else:
            rows = self.index.order(rng)
        return (rows if excluding is None else rows[~np.isin(rows, excluding)])[:count]

    def positions(self, rows: np.ndarray) -> np.ndarray:
        """Where these rows are in `source`."""
        return rows if self.index is None else self.index.positions(rows)

    def numbers(self, positions: np.ndarray) -> np.ndarray:
        """The matrix's row numbers of these positions in `source`."""
        return positions if self.index is None else self.index.rows[positions]

    def first_read(self, settings: Settings) -> np.ndarray:
        """The rows that a run reads at its start; for leverage rows, rows that cost the same."""
        r = settings.n_rows
        held_out = self.extra_rows(settings)
        if settings.rows is not None:
            return np.r_[
                settings.rows, self.order(held_out * held_out_sets(settings), settings.rows)
            ]
        if settings.tol is not None:
            return self.order(r + held_out)
        uniform = uniform_share(settings)
        return self.order(uniform * settings.trials + held_out * held_out_sets(settings))

    def panel_edges(self, rows: int) -> np.ndarray:
        """Column panels for a sample of so many rows: one task, and one tile, each."""
        source = self.source
        m, n = source.shape
        tallest = int(source.rows.chunk_sizes.max()) if self.scans else 1
        decoded = min(m, rows * tallest) * n * source.entry_bytes
        # On object storage a task is a round trip, and fetches all its chunks at once.
        worthwhile = min(1 if source.is_remote else 8, decoded // (4 << 20))
        tasks = max(decoded / bytes_of_tiles(4), worthwhile, 1)
        longest = min(n / tasks, per_tile(self.dense_rows(rows)))
        return plan_tiles(source, 1, rows, longest=longest).column_edges

    def dense_rows(self, rows: int) -> int:
        """How many rows the error's tasks make dense across a panel of so many sampled rows.

        They are those of the sketch or, of sparse rows, the held-out ones; or all, if that is A.
        """
        if self.matrix.density is None:
            return SKETCH_ROWS
        is_all = rows >= self.matrix.shape[0]
        return max(SKETCH_ROWS, rows if is_all else min(rows, MOST_HELD_OUT))


def rare_rows(settings: Settings) -> np.ndarray:
    """The rows that are drawn on purpose, for the rare classes of a target."""
    return np.concatenate([np.zeros(0, np.int64), *(drawn for _, drawn in rare_classes(settings))])


def rare_classes(settings: Settings) -> list[tuple[np.ndarray, np.ndarray]]:
    """See `Target.rare_rows`. Only a pool can take rows in beside those of R."""
    target = settings.purpose.target
    if target is None or settings.row_selection != "greedy":
        return []
    return list(target.rare_rows(ROWS_FOR_A_TARGET, stream(settings.seed, "repeats")))


def uniform_share(settings: Settings) -> int:
    """How many rows to fit are drawn before any block is read."""
    return -(-settings.n_rows // 2) if settings.row_selection == "adaptive" else settings.pool


def held_out_sets(settings: Settings) -> int:
    """Trials are compared on a second set of held-out rows, so the first can give the estimate."""
    return 1 if settings.trials == 1 else 2


def _pass_seconds(matrix: Matrix) -> float:
    """About how long a summary's pass takes. It follows from metadata, so a seed repeats a run."""
    bytes_per_second, chunks_per_second = REMOTE_RATES if matrix.is_remote else LOCAL_RATES
    size = matrix.shape[0] * matrix.shape[1] * matrix.entry_bytes
    return size / bytes_per_second + matrix.chunk_count / chunks_per_second
