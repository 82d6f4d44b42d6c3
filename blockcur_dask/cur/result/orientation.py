"""The one conversion between a run's coordinates and the user's.

In a run, blocks are always runs of columns. With `axis=0` the run sees the transpose of the user's
matrix, and where blocks are regions or groups it sees the columns one block after another.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from blockcur_dask.maths.preprocessing import Transform
from blockcur_dask.matrix.axes import inverse, owners

Turnable = TypeVar("Turnable")


@dataclass(frozen=True, eq=False)
class Orientation:
    axis: int
    order: np.ndarray | None = None
    """For regions and groups, the user's position of each of the run's columns."""

    @cached_property
    def run_positions(self) -> np.ndarray | None:
        """The run's position of each of the user's columns; None if they are the same."""
        return None if self.order is None else inverse(self.order)

    def pair(self, of_rows: Turnable, of_columns: Turnable) -> tuple[Turnable, Turnable]:
        """Two things that belong to the run's rows and columns, in the user's order; or back."""
        return (of_rows, of_columns) if self.axis else (of_columns, of_rows)

    def turned(self, matrix: Turnable) -> Turnable:
        """Anything with a `.T`, from the run's orientation to the user's, or back."""
        return matrix if self.axis else matrix.T  # type: ignore[attr-defined]

    def positions(self, columns: np.ndarray) -> np.ndarray:
        """The user's positions of some of the run's columns."""
        return columns if self.order is None else self.order[columns]

    def values(self, of_columns: np.ndarray) -> np.ndarray:
        """One value for each of the run's columns, in the user's order."""
        return of_columns if self.order is None else of_columns[self.run_positions]

    def transform(self, of_run: Transform) -> Transform:
        """The run's transform, for the user's matrix."""
        return self.turned(of_run.at(None, self.run_positions))

    def block_of(self, edges: np.ndarray) -> np.ndarray:
        """The block of each position along the user's blocked side."""
        return self.values(owners(edges, np.arange(edges[-1])))
