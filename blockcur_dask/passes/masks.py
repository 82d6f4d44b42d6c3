"""Gaps in what is read: all-NaN rows and columns are masked, other NaN is refused or filled.

Nothing is read to look for gaps. A column is masked if it is NaN in all of the first rows that
are sampled, and a row if it is NaN in all of the first columns that are read of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, task, values, values_of
from blockcur_dask.maths.gaps import Survey, filled, first_hidden, first_misfit, survey
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.store.piece import Piece, ReadStats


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
        "and column that also hold values. Fill such gaps, or pass missing='mean' (--missing mean)."
    )


def hidden_warning(matrix: Matrix, row: int, column: int) -> str:
    return (
        f"{matrix.name} holds a value at {matrix.position(row, column)}, but all that was sampled "
        "of that row or column is NaN, so it is masked and comes back as NaN. Sample more rows "
        "and blocks, or fill the gaps first."
    )


@dataclass
class Masks:
    matrix: Matrix
    engine: Engine
    missing: str
    means: np.ndarray | None = None
    """Each column's mean in the first sample, NaN if masked; None if nothing needs them."""
    witness: int = 0
    """A row of the first sample, where every masked column is NaN."""
    hidden: tuple[int, int] | None = None
    """A value that was read, and then masked with the rest of its row or column."""

    def masked(self, columns: np.ndarray) -> np.ndarray:
        if self.means is None:
            return np.zeros(len(columns), bool)
        return np.isnan(self.means[columns])

    def live(self, columns: np.ndarray) -> np.ndarray:
        return columns[~self.masked(columns)]

    def refuse_infinite(self, patches: Sequence[Patch], surveys: Sequence[Survey]) -> None:
        for patch, found in zip(patches, surveys, strict=True):
            if found.infinite is not None:
                i, j = found.infinite
                raise infinite_error(self.matrix, int(patch.rows[i]), int(patch.columns[j]))

    def settled(
        self, patches: Sequence[Patch], masked_rows: Sequence[np.ndarray], witness: int
    ) -> list[Node]:
        """The patches' nodes, free of NaN outside the masks. Masked rows are NaN in `witness`."""
        pairs = list(zip(patches, masked_rows, strict=True))
        if self.missing == "mean":
            assert self.means is not None
            nodes = [
                self.engine.made_to_hold(
                    "fill-gaps", _filled, values(patch.node), rows, self.means[patch.columns]
                )
                for patch, rows in pairs
            ]
            checks = [
                task(
                    "check-gaps", first_hidden, values(patch.node), rows, self.masked(patch.columns)
                )
                for patch, rows in pairs
            ]
            for patch, at in zip(
                patches, self.engine.run("filling gaps", checks, nodes), strict=True
            ):
                if at is not None and self.hidden is None:
                    self.hidden = int(patch.rows[at[0]]), int(patch.columns[at[1]])
            return nodes
        checks = [
            task("check-gaps", first_misfit, values(patch.node), rows, self.masked(patch.columns))
            for patch, rows in pairs
        ]
        found = self.engine.run("checking gaps", checks)
        misfits = [at for at, misfit in enumerate(found) if misfit is not None]
        if misfits:
            worst = max(misfits, key=lambda at: found[at][1])
            (patch, rows), ((i, j), is_gap) = pairs[worst], found[worst]
            row, column = int(patch.rows[i]), int(patch.columns[j])
            if not is_gap:
                row, column = (row, witness) if rows[i] else (self.witness, column)
            raise gap_error(self.matrix, row, column)
        return [patch.node for patch in patches]


def _filled(tile: Any, masked_rows: np.ndarray, means: np.ndarray) -> Piece:
    return Piece(filled(tile, masked_rows, means), ReadStats())
