"""One pass over a matrix: every tile is read once, counted, and checked for gaps and inf."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse

from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import (
    Node,
    Tiled,
    constant,
    inline,
    read,
    reduced,
    task,
    values,
    values_of,
)
from blockcur_dask.maths.arrays import Values, wide
from blockcur_dask.maths.gaps import (
    Extent,
    Gaps,
    Position,
    Survey,
    code_cure,
    filled,
    first_gap,
    number_text,
    survey,
)
from blockcur_dask.maths.operator import measured
from blockcur_dask.maths.preprocessing import Moments, Transform
from blockcur_dask.matrix.axes import compact, expanded, grouped, owners, regular_edges, spans_of
from blockcur_dask.matrix.blocked_matrix import Grid, Matrix, plan_tiles
from blockcur_dask.matrix.interfaces import Selection
from blockcur_dask.matrix.matching import Match
from blockcur_dask.matrix.reading import Piece, Reader, ReadStats
from blockcur_dask.sizes import per_tile

# Refusing numbers that may stand for gaps, in whatever a run has read.


@dataclass(frozen=True)
class CodeSearch:
    """Gives the `Extent` of a tile of one matrix, in the task that reads it."""

    wanted: bool
    axis: int = 1
    square: bool = False

    @classmethod
    def of(cls, matrix: Matrix) -> "CodeSearch":
        return cls(matrix.may_hold_codes, matrix.axis, matrix.shape[0] == matrix.shape[1])

    def __call__(self, tile: Values, ends: tuple[float, float] | None = None) -> Extent:
        if not self.wanted:
            return Extent()
        return Extent.of(tile if self.axis else tile.T, self.square, ends)


def refuse_codes(matrix: Matrix, extent: Extent, reads: ReadStats) -> None:
    """Refuse a value that lies far outside the others, or that only absent chunks hold."""
    if not matrix.may_hold_codes:
        return
    if (code := extent.code()) is not None:
        others = extent.levels_besides(code)
        text = number_text(code, matrix.dtype)
        raise InputError(
            f"{matrix.name} holds {text} again and again, far outside its other values, which lie "
            f"from {others[0]:.4g} to {others[-1]:.4g}. {code_cure(text, matrix.na_values)}"
        )
    fill = matrix.provenance.unwritten
    # Zarr leaves out a chunk of nothing but the fill value. If that were data, as the zeros of rain
    # or counts are, the stored chunks would hold it too.
    if matrix.stored is not None and reads.absent and not reads.holding_fill:
        fill = matrix.stored.fill
    if fill is None:
        return
    decoding = matrix.provenance.decoding
    fill = fill.reshape(1, 1)
    value = (decoding(fill) if decoding else fill).real.item()
    if not np.isnan(value):
        text = number_text(value, matrix.dtype)
        raise InputError(
            f"Some chunks of {matrix.name} were never written, or are lost, and read as {text}. "
            f"{code_cure(text, matrix.na_values)}"
        )


# Gaps in what is read: all-NaN rows and columns are masked, other NaN is refused or filled.
#
# A row or column that is NaN in all that was sampled of it may hold values elsewhere. It is masked
# only once the summary, or a read of all of it, has shown that it holds none.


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


def gappy_column_error(matrix: Matrix, column: int) -> InputError:
    return InputError(
        f"{matrix.column_text(column)} holds NaN (or masked entries) beside values. "
        + gap_cure(matrix)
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


# One pass over a matrix: every tile is read once, counted, and checked for gaps and inf.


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
        self._reader = constant(matrix.reader)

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
        both = task(name, _checked_call, piece, rows, columns, gaps, self._search, call, *args)
        return self._checked(rows, columns, both)

    def fold(
        self, name: str, grid: Grid, call: Callable[..., Any], combine: Callable[[list[Any]], Any]
    ) -> Node:
        """`call(tile, rows, columns)` for each tile of `grid`, combined, in a single task.

        It holds one tile at a time. The matrix must be one that `reads_in_any_task`.
        """
        assert self.gaps.rule == "keep", "The other rules need each tile's own findings."
        both = task(name, _folded, self._reader, grid, self.gaps, self._search, call, combine)
        rows, columns = (slice(*edges[[0, -1]].tolist()) for edges in grid)
        return self._checked(rows, columns, both)

    @property
    def _search(self) -> CodeSearch:
        is_first_read = self.stats.decoded_bytes < self.matrix.nbytes
        return CodeSearch.of(self.matrix) if is_first_read else CodeSearch(False)

    def _checked(self, rows: Selection, columns: Selection, both: Node) -> Node:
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


def _folded(
    reader: Reader,
    grid: Grid,
    gaps: Gaps,
    search: CodeSearch,
    call: Callable[..., Any],
    combine: Callable[[list[Any]], Any],
) -> tuple[Any, _Findings]:
    whole = None
    stats = ReadStats()
    extents = []
    for place in itertools.product(grid.bands, grid.panels):
        request = reader.request(*place)
        part, found = _checked_call(request.call(), *place, gaps, search, call, *place)
        whole = part if whole is None else combine([whole, part])
        stats += found.stats
        extents.append(found.extent)
    return whole, _Findings(stats, Extent.of_all(extents))


def _gap_counts(tile: Values) -> tuple[np.ndarray, np.ndarray]:
    if scipy.sparse.issparse(tile):
        flags = (np.isnan(tile.data), tile.indices, tile.indptr)
        missing = scipy.sparse.csr_array(flags, tile.shape)
    else:
        missing = np.isnan(tile)
    return missing.sum(axis=1), missing.sum(axis=0)


# The moments of a few whole rows or columns, from the chunks that hold them.


def moments_of_lines(matrix: Matrix, engine: Engine, axis: int, lines: np.ndarray) -> Moments:
    """Those of these sorted rows (`axis` 0) or columns (1). A count of 0 shows an empty one."""
    sweep = Sweep(replace(matrix, may_hold_codes=False), engine, Gaps("keep"))
    grid = plan_tiles(matrix)
    nodes = []
    for group in grouped(owners(grid[axis], lines)):
        wanted = compact(np.sort(lines[group]))
        places = [(span, wanted) if axis else (wanted, span) for span in spans_of(grid[1 - axis])]
        parts = [sweep.map("check-gaps", *place, moments_along, axis) for place in places]
        nodes.append(reduced("merge-moments", partial(reduce, operator.add), parts))
    return Moments.side_by_side(sweep.run("checking gaps", nodes))


def moments_along(tile: Values, axis: int) -> Moments:
    """Those of each of a tile's rows (`axis` 0) or columns (1)."""
    return measured(tile if axis else tile.T, wide(tile.dtype)).moments


# The values of new data's columns, in the order of the matrix that they were matched with.


def columns_of(matrix: Matrix, columns: np.ndarray) -> Values | da.Array:
    """(m, len(columns)): these of the user's columns. Lazy, unless the matrix is in memory."""
    m = matrix.shape[0]
    width = len(columns)
    reader = matrix.taken(columns).reader
    whole = reader.request(slice(0, m), slice(0, width)) if not matrix.chunked else None
    if whole is not None and not whole.portable:
        return whole.call().values
    row_edges = plan_tiles(matrix, 0, width).row_edges
    # Only chunks too tall for a tile of whole rows call for several panels.
    column_edges = regular_edges(width, per_tile(np.diff(row_edges).max(), matrix.entry_bytes))

    def make(band: slice, panel: slice) -> Node:
        return read(reader.request(band, panel))

    tiled = Tiled.of(make, row_edges, column_edges, matrix.dtype, matrix.density is not None)
    return tiled.to_dask("matched")


def refuse_flipped(match: Match, name: str) -> None:
    """An operand may hold counts, effects or anything else, so we cannot flip it."""
    if len(match.flipped):
        raise InputError(
            f"{name} has allele 1 and allele 2 the other way round for {len(match.flipped):,} "
            "variants. Make it refer to the same alleles first, as PLINK's --a1-allele does."
        )
