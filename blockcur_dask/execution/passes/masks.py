"""Gaps in what is read: all-NaN rows and columns are masked, other NaN is refused or filled.

Nothing is read to look for gaps. A column is masked if it is NaN in all of the first rows that
are sampled, and a row if it is NaN in all of the first columns that are read of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, task, values, values_of
from blockcur_dask.maths.gaps import Gaps, Survey, filled, first_gap, first_hidden, survey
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


def hidden_warning(matrix: Matrix, row: int, column: int) -> str:
    return (
        f"{matrix.name} holds a value at {matrix.position(row, column)}, but all that was sampled "
        "of that row or column is NaN, so it is masked and comes back as NaN. Sample more rows "
        "and blocks, or fill the gaps first."
    )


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
    example_row: int = 0
    """A row of the first sample, where every masked column is NaN."""
    hidden: tuple[int, int] | None = None
    """A value that was read, and then masked with the rest of its row or column."""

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
        self, patches: Sequence[Patch], masked_rows: Sequence[np.ndarray], example_column: int
    ) -> list[Node]:
        """The patches' nodes, with NaN outside the masks filled; or an error that locates one.

        `example_column` is a column in which every masked row is NaN, for the message.
        """
        rules = [
            replace(self.gaps().at(patch.rows, patch.columns), masked_rows=rows)
            for patch, rows in zip(patches, masked_rows, strict=True)
        ]
        pairs = list(zip(patches, rules, strict=True))
        nodes = [patch.node for patch in patches]
        checks = [task("check-gaps", _misfits, values(patch.node), rule) for patch, rule in pairs]
        if self.missing == "mean":
            hold = self.engine.made_to_hold
            nodes = [hold("fill-gaps", _filled, values(patch.node), rule) for patch, rule in pairs]
        found = list(zip(pairs, self.engine.run("checking gaps", checks, nodes), strict=True))
        for (patch, _), (gap, _) in found:
            if gap is not None:
                raise gap_error(self.matrix, int(patch.rows[gap[0]]), int(patch.columns[gap[1]]))
        for (patch, rule), (_, hidden) in found:
            if hidden is not None:
                row = int(patch.rows[hidden[0]])
                column = int(patch.columns[hidden[1]])
                if self.missing != "mean":  # That row or column holds both a value and NaN.
                    in_masked_row = rule.masked_rows is not None and rule.masked_rows[hidden[0]]
                    at = (row, example_column) if in_masked_row else (self.example_row, column)
                    raise gap_error(self.matrix, *at)
                self.hidden = self.hidden or (row, column)
        return nodes


def _misfits(tile: Any, gaps: Gaps) -> tuple[Any, Any]:
    return None if gaps.rule == "fill" else first_gap(tile, gaps), first_hidden(tile, gaps)


def _filled(tile: Any, gaps: Gaps) -> Piece:
    tile = filled(tile, gaps)
    if isinstance(tile, np.ndarray) and (mask := gaps.mask()).any():
        tile = np.where(mask, np.nan, tile)
    return Piece(tile, ReadStats())
