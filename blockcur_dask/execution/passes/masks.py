"""Gaps in what is read: all-NaN rows and columns are masked, other NaN is refused or filled.

A row or column that is NaN in all that was sampled of it may hold values elsewhere. It is masked
only once the summary, or a read of all of it, has shown that it holds none.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, task, values, values_of
from blockcur_dask.maths.gaps import Gaps, Survey, filled, first_gap, survey
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.piece import Piece, ReadStats


@dataclass(frozen=True, eq=False)
class Patch:
    """A held tile, and which rows and columns of the matrix it holds."""

    node: Node
    rows: np.ndarray
    columns: np.ndarray


def surveyed(piece: Any, ignored_columns: np.ndarray | None = None) -> tuple[Survey, ReadStats]:
    return survey(values_of(piece), ignored_columns), piece.stats


def infinite_error(matrix: Matrix, row: int, column: int) -> InputError:
    return InputError(
        f"{matrix.name} holds inf at {matrix.position(row, column)}. Replace it with a number, "
        "or with NaN and pass missing='mean'."
    )


def gap_error(matrix: Matrix, row: int, column: int) -> InputError:
    return InputError(
        f"{matrix.name} holds NaN (or a masked entry) at {matrix.position(row, column)}, in a row "
        "and column that also hold values. " + gap_cure(matrix)
    )


def gap_cure(matrix: Matrix) -> str:
    return matrix.provenance.explained("Fill such gaps, or pass missing='mean' (--missing mean).")


@dataclass
class Masks:
    """The masks of a run, and its treatment of gaps in the tiles that it holds."""

    matrix: Matrix
    engine: Engine
    missing: str
    columns: np.ndarray | None = None
    """(n,) True for a masked column; None until a gap has been seen or has to be expected."""
    means: np.ndarray | None = None
    """What fills gaps: a value for each column, or with `fill_axis=0` for each row."""
    fill_axis: int = 1

    @property
    def count(self) -> int:
        """How many columns are masked."""
        return 0 if self.columns is None else int(self.columns.sum())

    def masked(self, columns: np.ndarray) -> np.ndarray:
        return np.zeros(len(columns), bool) if self.columns is None else self.columns[columns]

    def live(self, columns: np.ndarray) -> np.ndarray:
        return columns[~self.masked(columns)]

    def gaps(self, masked_rows: np.ndarray | None = None) -> Gaps:
        """The rule for the whole matrix, given its (m,) masked rows."""
        if self.missing == "mean":
            return Gaps("fill", masked_rows, self.columns, self.means, self.fill_axis, True)
        return Gaps("refuse", masked_rows, self.columns, can_fill=True)

    def refuse_infinite(self, patches: Sequence[Patch], surveys: Sequence[Survey]) -> None:
        for patch, found in zip(patches, surveys, strict=True):
            if found.infinite is not None:
                i, j = found.infinite
                raise infinite_error(self.matrix, int(patch.rows[i]), int(patch.columns[j]))

    def handle_gaps(
        self, patches: Sequence[Patch], masked_rows: Sequence[np.ndarray]
    ) -> list[Node]:
        """The patches' nodes, with NaN outside the masks filled; or an error that locates one."""
        pairs = [
            (patch, replace(self.gaps().at(patch.rows, patch.columns), masked_rows=rows))
            for patch, rows in zip(patches, masked_rows, strict=True)
        ]
        if self.missing == "mean":
            hold = self.engine.made_to_hold
            nodes = [hold("fill-gaps", _filled, values(patch.node), rule) for patch, rule in pairs]
            self.engine.run("filling gaps", [], nodes)
            return nodes
        checks = [task("check-gaps", first_gap, values(patch.node), rule) for patch, rule in pairs]
        for patch, gap in zip(patches, self.engine.run("checking gaps", checks), strict=True):
            if gap is not None:
                raise gap_error(self.matrix, int(patch.rows[gap[0]]), int(patch.columns[gap[1]]))
        return [patch.node for patch in patches]


def _filled(tile: Any, gaps: Gaps) -> Piece:
    return Piece(filled(tile, gaps), ReadStats())
