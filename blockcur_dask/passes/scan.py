"""Reads of a matrix that are counted, and checked for inf and NaN as they go."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse

from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, read, task, values, values_of
from blockcur_dask.execution.tiled import Tiled, whole_matrix
from blockcur_dask.maths.gaps import first_misfit, survey
from blockcur_dask.matrix.axes import compact, expanded
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.file_array import Selection
from blockcur_dask.store.piece import Piece, ReadStats

Gaps = Literal["zero", "mask", "refuse"]
"""NaN counts as zero: wherever it is, only in rows and columns that are all NaN, or nowhere."""


class _Unusable(Exception):
    """Stops a graph at an entry that no sum can take. Its arguments: row, column, what it holds."""


@dataclass(frozen=True)
class _Look:
    stats: ReadStats
    gaps: tuple[np.ndarray, np.ndarray] | None
    """How many NaN are in each row and each column of a tile that has any."""


class Scan:
    """Tiles made here are read once, by the next `run`."""

    def __init__(self, matrix: Matrix, engine: Engine, gaps: Gaps) -> None:
        self.matrix, self.engine, self.gaps = matrix, engine, gaps
        self.stats = ReadStats()
        self.masked_rows = 0
        self._pending: list[tuple[Selection, Selection, Node]] = []

    def tiles(
        self,
        row_edges: np.ndarray,
        column_edges: np.ndarray,
        columns: np.ndarray | None = None,
        to_hold: bool = False,
    ) -> Tiled:
        """The whole matrix, or these sorted `columns` of it."""
        matrix, make_task = self.matrix, self.engine.made_to_hold if to_hold else task

        def make(band: slice, panel: slice) -> Node:
            across = panel if columns is None else compact(columns[panel])
            piece = read(matrix.reader.request(band, across))
            node = make_task("read", _usable, piece, band, across, self.gaps == "refuse")
            self._pending.append((band, across, task("check", _look, node, self.gaps == "mask")))
            return node

        return Tiled.of(make, row_edges, column_edges, matrix.dtype, matrix.density is not None)

    def whole(self, longest: int | None = None) -> Tiled:
        grid = whole_matrix(self.matrix, longest)
        return self.tiles(grid.row_edges, grid.column_edges)

    def run(self, stage: str, fetch: Sequence[Node] = (), keep: Sequence[Node] = ()) -> list[Any]:
        pending, self._pending = self._pending, []
        try:
            found = self.engine.run(stage, [*fetch, *(look for *_, look in pending)], keep)
        except _Unusable as fault:
            raise self._error(*fault.args) from None
        looks = found[len(fetch) :]
        stats = sum((look.stats for look in looks), ReadStats())
        self.stats += stats
        self.engine.passes += stats
        if any(look.gaps is not None for look in looks):
            self._check_masks([each[:2] for each in pending], looks)
        return found[: len(fetch)]

    def _check_masks(self, places: list[tuple[Selection, Selection]], looks: list[_Look]) -> None:
        m, n = self.matrix.shape
        in_rows, in_columns = np.zeros(m, np.int64), np.zeros(n, np.int64)
        for (rows, columns), look in zip(places, looks, strict=True):
            if look.gaps is not None:
                in_rows[rows] += look.gaps[0]
                in_columns[columns] += look.gaps[1]
        masked_rows, masked_columns = in_rows == n, in_columns == m
        if masked_rows.all():
            raise InputError(f"Every entry of {self.matrix.name} is NaN. Check the data.")
        self.masked_rows = int(masked_rows.sum())
        stray = np.flatnonzero(~masked_rows & (in_rows > masked_columns.sum()))
        if len(stray):
            row = int(stray[0])
            line = values(read(self.matrix.reader.request(slice(row, row + 1), slice(0, n))))
            find = task("check-gaps", first_misfit, line, np.zeros(1, bool), masked_columns)
            (_, column), _ = self.engine.run("checking gaps", [find])[0]
            raise self._error(row, column, "NaN (or a masked entry)")

    def _error(self, row: int, column: int, what: str) -> InputError:
        allowed = " Rows and columns that are all NaN may stay." if self.gaps == "mask" else ""
        return InputError(
            f"{self.matrix.name} holds {what} at {self.matrix.position(row, column)}. "
            f"Replace it with a number.{allowed}"
        )


def _usable(piece: Piece, rows: Selection, columns: Selection, refuse_gaps: bool) -> Piece:
    tile = piece.values
    found = survey(tile)
    at, what = found.infinite, "inf"
    if at is None and refuse_gaps and found.gaps is not None:
        misfit = first_misfit(tile, np.zeros(tile.shape[0], bool), np.zeros(tile.shape[1], bool))
        at, what = misfit[0] if misfit else None, "NaN (or a masked entry)"
    if at is not None:
        raise _Unusable(int(expanded(rows)[at[0]]), int(expanded(columns)[at[1]]), what)
    return piece


def _look(piece: Any, count_gaps: bool) -> _Look:
    if not count_gaps or survey(tile := values_of(piece)).gaps is None:
        return _Look(piece.stats, None)
    if scipy.sparse.issparse(tile):
        missing = scipy.sparse.csr_array(
            (np.isnan(tile.data), tile.indices, tile.indptr), tile.shape
        )
    else:
        missing = np.isnan(tile)
    return _Look(piece.stats, (missing.sum(axis=1), missing.sum(axis=0)))


def absence_warning(matrix: Matrix, reads: ReadStats) -> str:
    return (
        f"{reads.absent} of the {reads.chunks} chunks read from {matrix.name} are not in the store "
        "and were taken as its fill value. Zarr leaves out chunks that hold nothing else; "
        "if the matrix has none such, the store is incomplete."
    )
