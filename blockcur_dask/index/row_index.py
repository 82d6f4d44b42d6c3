"""The row index: a uniform sample of whole rows, shuffled, in small groups."""

import math
from dataclasses import dataclass

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.formats.records import (
    LargeArray,
)
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.store.place import Place

GROUP_ROWS = 16
CHUNK_ROW_BYTES = 32 << 10
MOST_ROWS, FEWEST_ROWS = 2048, 160


def default_size(m: int) -> int:
    """5% of the rows, but enough for a useful run, and never a burden."""
    return min(m, max(FEWEST_ROWS, min(MOST_ROWS, math.ceil(m / 20))))


def index_array(matrix: Matrix, size: int) -> LargeArray:
    n = matrix.shape[1]
    panels = math.ceil(n * matrix.dtype.itemsize / CHUNK_ROW_BYTES)
    chunks = (min(GROUP_ROWS, size), math.ceil(n / panels))
    return LargeArray("values", (size, n), chunks, matrix.dtype, ("sample", "column"))


def index_name(axis: int) -> str:
    return "rows" if axis == 1 else "columns"


@dataclass(frozen=True, eq=False)
class RowIndex:
    place: Place
    rows: np.ndarray
    """The row number of each stored row."""
    values: Matrix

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


def stale_error(place: Place, matrix: Matrix, why: str) -> InputError:
    return InputError(
        f"The index at {place} no longer matches {matrix.name}: {why}. Rebuild it with "
        "bc.build_index(..., overwrite=True) (`blockcur index --overwrite`), or pass index=False."
    )
