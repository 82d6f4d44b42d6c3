"""One pass over a matrix: every tile is read once, counted, and checked for gaps and inf."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.sparse

from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, inline, read, task, values
from blockcur_dask.execution.passes.codes import CodeSearch, refuse_codes
from blockcur_dask.execution.passes.masks import gap_error, infinite_error
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.maths.arrays import Values
from blockcur_dask.maths.gap_codes import Extent
from blockcur_dask.maths.gaps import Gaps, Position, filled, first_gap, survey
from blockcur_dask.maths.preprocessing import Transform
from blockcur_dask.matrix.axes import compact, expanded
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.interfaces import Selection
from blockcur_dask.matrix.piece import Piece, ReadStats
from blockcur_dask.matrix.tiling import plan_tiles


class _Unusable(Exception):
    """Stops a graph at an entry that no sum can take. Its arguments: row, column, is it inf."""


@dataclass(frozen=True)
class _Findings:
    """What reading one tile showed."""

    stats: ReadStats
    extent: Extent
    gap_counts: tuple[np.ndarray, np.ndarray] | None = None
    """Under the rule "mask", how many NaN are in each row and each column, if it has any."""


class Sweep:
    """Makes the tasks of a pass, and runs them. Tiles made here are read by the next `run`.

    `map` applies a function to one tile in the task that reads it; combine its results with
    `graph.reduced`. `tiles` and `whole` give the tiles themselves, after the `transform`.
    """

    def __init__(
        self, matrix: Matrix, engine: Engine, gaps: Gaps, transform: Transform | None = None
    ) -> None:
        self.matrix = matrix
        self.engine = engine
        self.gaps = gaps
        self.transform = transform or Transform()
        self.stats = ReadStats()
        self.masked_rows = np.zeros(matrix.shape[0], bool)
        """Under the rule "mask", the rows that the last run found to be all NaN."""
        self.masked_columns = np.zeros(matrix.shape[1], bool)
        self.extent = Extent()
        self._pending: list[tuple[Selection, Selection, Node]] = []

    def map(
        self,
        name: str,
        rows: Selection,
        columns: Selection,
        call: Callable[..., Any],
        *args: Any,
        copy: Matrix | None = None,
    ) -> Node:
        """`call(tile, *args)`. The tile is read from `copy` if one is given."""
        piece = read((copy or self.matrix).reader.request(rows, columns))
        gaps = self.gaps.at(rows, columns)
        is_first_read = self.stats.decoded_bytes < self.matrix.nbytes
        search = CodeSearch.of(self.matrix) if is_first_read else CodeSearch(False)
        both = task(name, _checked_call, piece, rows, columns, gaps, search, call, *args)
        self._pending.append((rows, columns, task("check", itemgetter(1), both)))
        return inline(itemgetter(0), both)

    def tiles(
        self,
        row_edges: np.ndarray,
        column_edges: np.ndarray,
        columns: np.ndarray | None = None,
        to_hold: bool = False,
    ) -> Tiled:
        """The whole matrix, or these sorted `columns` of it."""

        def make(band: slice, panel: slice) -> Node:
            across = panel if columns is None else compact(columns[panel])
            node = self.map("read", band, across, self.transform.at(band, across))
            return self.engine.made_to_hold("hold", Piece, node, ReadStats()) if to_hold else node

        sparse = self.matrix.density is not None and self.transform.mean is None
        return Tiled.of(make, row_edges, column_edges, self.matrix.dtype, sparse)

    def whole(self, longest: float = math.inf) -> Tiled:
        return self.tiles(*plan_tiles(self.matrix, longest=longest))

    def run(self, stage: str, fetch: Sequence[Node] = (), keep: Sequence[Node] = ()) -> list[Any]:
        """As `Engine.run`. What was read is added to `stats`, and to the engine's `passes`."""
        pending = self._pending
        self._pending = []
        try:
            results = self.engine.run(stage, [*fetch, *(node for *_, node in pending)], keep)
        except _Unusable as fault:
            raise self._error(*fault.args) from None
        findings: list[_Findings] = results[len(fetch) :]
        stats = sum((each.stats for each in findings), ReadStats())
        self.stats += stats
        self.engine.passes += stats
        self.extent = Extent.of_all([self.extent, *(each.extent for each in findings)])
        refuse_codes(self.matrix, self.extent, self.stats)
        if any(each.gap_counts is not None for each in findings):
            self._find_masks([each[:2] for each in pending], findings)
        return results[: len(fetch)]

    def _find_masks(
        self, places: list[tuple[Selection, Selection]], findings: list[_Findings]
    ) -> None:
        m, n = self.matrix.shape
        in_rows = np.zeros(m, np.int64)
        in_columns = np.zeros(n, np.int64)
        for (rows, columns), each in zip(places, findings, strict=True):
            if each.gap_counts is not None:
                in_rows[rows] += each.gap_counts[0]
                in_columns[columns] += each.gap_counts[1]
        self.masked_rows = in_rows == n
        self.masked_columns = in_columns == m
        if self.masked_rows.all():
            raise InputError(f"Every entry of {self.matrix.name} is NaN. Check the data.")
        stray = np.flatnonzero(~self.masked_rows & (in_rows > self.masked_columns.sum()))
        if len(stray):
            row = int(stray[0])
            line = values(read(self.matrix.reader.request(slice(row, row + 1), slice(0, n))))
            find = task("check-gaps", first_gap, line, Gaps(masked_columns=self.masked_columns))
            raise self._error(row, self.engine.run("checking gaps", [find])[0][1], False)

    def _error(self, row: int, column: int, infinite: bool) -> InputError:
        if self.gaps.can_fill:
            return (infinite_error if infinite else gap_error)(self.matrix, row, column)
        what = "inf" if infinite else "NaN (or a masked entry)"
        allowed = " Rows and columns that are all NaN may stay." * (self.gaps.rule == "mask")
        return InputError(
            f"{self.matrix.name} holds {what} at {self.matrix.position(row, column)}. "
            f"Replace it with a number.{allowed}"
        )


def _checked_call(
    piece: Piece,
    rows: Selection,
    columns: Selection,
    gaps: Gaps,
    search: CodeSearch,
    call: Callable[..., Any],
    *args: Any,
) -> tuple[Any, _Findings]:
    def placed(at: Position) -> Position:
        return int(expanded(rows)[at[0]]), int(expanded(columns)[at[1]])

    tile = piece.values
    counts = None
    ends = None
    if gaps.rule != "keep":
        found = survey(tile)
        ends = found.ends
        if found.infinite is not None:
            raise _Unusable(*placed(found.infinite), True)
        if found.gaps is not None and gaps.rule == "mask":
            counts = _gap_counts(tile)
        elif found.gaps is not None and gaps.rule == "fill":
            tile = filled(tile, gaps)
        elif found.gaps is not None and gaps.rule == "refuse" and (at := first_gap(tile, gaps)):
            raise _Unusable(*placed(at), False)
    return call(tile, *args), _Findings(piece.stats, search(piece.values, ends), counts)


def _gap_counts(tile: Values) -> tuple[np.ndarray, np.ndarray]:
    if scipy.sparse.issparse(tile):
        flags = (np.isnan(tile.data), tile.indices, tile.indptr)
        missing = scipy.sparse.csr_array(flags, tile.shape)
    else:
        missing = np.isnan(tile)
    return missing.sum(axis=1), missing.sum(axis=0)
