"""The rows that a design learns from: which to read, and holding them where they were read.

A design needs some whole rows and nothing else, so its means, its scales and its error all come
from those. They are read in whole chunks, spread over the matrix, and held as panels of whole
blocks. Each worker then does the arithmetic for its own columns.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.execution.clients import same
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, Tiled, constant, inline, summed, task, values
from blockcur_dask.execution.sweep import Sweep, gappy_column_error
from blockcur_dask.execution.weights import refuse_swamping
from blockcur_dask.index.row_index import RowIndex
from blockcur_dask.maths.arrays import Values, adjoint, column_norms, dense, unit_for, wide
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.maths.prediction import MOST_PILOT_ROWS, Examples, compacted, root_of
from blockcur_dask.maths.preprocessing import Moments, Preprocessing
from blockcur_dask.maths.sampling import one_from_each_stretch
from blockcur_dask.matrix.axes import (
    coarsened,
    compact,
    members,
    spans_of,
    split,
    unless_sorted,
)
from blockcur_dask.matrix.blocked_matrix import Grid, Matrix, cuts_along, limited
from blockcur_dask.sizes import SIZES

FEWEST_BANDS = 32
"""Rows of one chunk are alike, so the rows come from this many bands of chunks if that reads at
most `MOST_SURPLUS` times what is kept."""
MOST_SURPLUS = 16
SURPLUS = 2
"""So many times the rows that are kept are read in any case, to spread them more widely."""
MOST_TILES_A_SIDE = 32
"""Turning bands into panels takes a task for each pair, so a large sample gets larger tiles."""
GRAM_FLOPS = 2e10
"""The rows' Gram matrix is taken from a sample of their columns if all would cost more than this,
which is a few tenths of a second."""
FEWEST_GRAM_COLUMNS = 2048


@dataclass(frozen=True, eq=False)
class Draw:
    """Rows to read. Nothing has been read yet."""

    matrix: Matrix
    index: RowIndex | None
    """The index, if it supplies them."""
    numbers: np.ndarray
    """(p,), sorted."""
    weights: np.ndarray | None = None
    """(p,): how many rows of the matrix each stands for, unless all stand for as many."""

    @property
    def ordered(self) -> Matrix:
        """What the rows are read from, with its columns in the matrix's order."""
        return self.matrix if self.index is None else self.index.values

    @cached_property
    def positions(self) -> np.ndarray:
        """Where each row is in that."""
        return self.numbers if self.index is None else self.index.positions(self.numbers)

    @property
    def dtype(self) -> np.dtype:
        """In which the rows are held: single precision, where that holds every value."""
        return np.result_type(self.matrix.dtype, np.float32)

    @property
    def nbytes(self) -> int:
        return len(self.numbers) * self.matrix.shape[1] * self.dtype.itemsize

    @property
    def tile_bytes(self) -> float:
        return max(SIZES.tile_bytes, self.nbytes / MOST_TILES_A_SIDE)

    @property
    def rows_decoded(self) -> int:
        source = self.ordered.as_stored
        if not source.chunked:
            return len(self.numbers)
        return int(source.rows.chunk_sizes[source.rows.chunks_holding(self.positions)].sum())

    @cached_property
    def reads(self) -> Grid:
        """The tiles that are read; rows count among the sorted `positions`. None shares a chunk."""
        source = self.ordered.as_stored
        p = len(self.numbers)
        size = np.clip(self.nbytes / 8, SIZES.smallest_tile_bytes, self.tile_bytes)
        entries = size / self.dtype.itemsize
        runs = np.arange(p + 1)
        height = 1.0
        if source.chunked:
            runs = np.unique(np.searchsorted(np.sort(self.positions), source.rows.edges))
            height = max(np.diff(runs).max(), np.diff(source.rows.edges).max() / MOST_SURPLUS)
        cuts = cuts_along(source, 1, entries / height)
        return Grid(coarsened(runs, max(1, entries / np.diff(cuts).max())), cuts)

    @cached_property
    def panel_edges(self) -> np.ndarray:
        """They cut no block that could be chosen."""
        matrix = self.matrix
        width = max(1, self.tile_bytes / (len(self.numbers) * self.dtype.itemsize))
        eligible = matrix.block_edges[: matrix.eligible_count + 1]
        if eligible[-1] == matrix.shape[1]:
            return coarsened(eligible, width)
        rest = limited(matrix.block_edges[-2:], width)
        return coarsened(np.r_[eligible, rest[1:]], width)


def spread_rows(matrix: Matrix, count: int, rng: np.random.Generator) -> np.ndarray:
    """About `count` sorted rows, spread over the matrix in few enough chunks."""
    m = matrix.shape[0]
    if count >= m:
        return np.arange(m)
    if not matrix.chunked:
        return one_from_each_stretch(m, count, rng)
    edges = matrix.rows.edges
    needed = count / np.diff(edges).mean()
    bands = max(math.ceil(SURPLUS * needed), min(FEWEST_BANDS, int(MOST_SURPLUS * needed)))
    bands = min(bands, count, len(edges) - 1)
    at_hand = members(edges, one_from_each_stretch(len(edges) - 1, bands, rng))
    return at_hand[one_from_each_stretch(len(at_hand), min(count, len(at_hand)), rng)]


class Sample:
    """The rows of a `Draw`, read and centred, and then known as Z: see `prepared`."""

    def __init__(self, draw: Draw, steps: Preprocessing, missing: str, engine: Engine) -> None:
        self.draw = draw
        self.matrix = draw.matrix
        self.steps = steps
        self.engine = engine
        self.edges = draw.panel_edges
        self.numbers = draw.numbers
        weights = np.ones(len(self.numbers)) if draw.weights is None else draw.weights
        self.roots = np.sqrt(weights / weights.mean())
        """(p,): the roots of the rows' weights, by which the held rows are multiplied."""
        sweep = Sweep(self.matrix, engine, Gaps("zero", can_fill=True))
        raw = _read(draw, sweep)
        arguments = (draw.dtype, self.roots, steps.center)
        both = [task("centre-rows", _centred, node, *arguments) for node in raw.flat]
        self.panels = [task("hold-rows", itemgetter(0), node) for node in both]
        looks = [task("row-moments", itemgetter(1), node) for node in both]
        found = sweep.run("reading rows", looks, self.panels)
        self.stats = sweep.stats
        self.moments = Moments.side_by_side([moments for moments, _ in found])
        self._drop_masked_rows(np.all([empty for _, empty in found], axis=0))
        p = len(self.numbers)
        if missing != "mean" and len(gappy := self.moments.gappy(p)):
            raise gappy_column_error(self.matrix, gappy[0])
        norms = steps.column_norms(self.moments, p)
        if not norms.any():
            raise InputError(
                f"The {p:,} rows read of {self.matrix.name} do not vary, or only where the weights "
                "are 0, so there is nothing to choose by. Check the data."
            )
        self.unit = unit_for(norms.max())
        self.gain = steps.gain(self.moments) / self.unit
        self.squares = np.square(norms / self.unit)
        """(n,): the squared norms of Z's columns."""
        if not steps.is_weighed:
            everything = np.arange(len(norms))
            refuse_swamping(self.matrix.labels, self.squares, self.matrix.user_columns(everything))

    def _drop_masked_rows(self, is_masked: np.ndarray) -> None:
        live = np.flatnonzero(~is_masked)
        if len(live) < 2:
            problem = (
                f"{len(live)} of the {len(is_masked):,} rows read of {self.matrix.name} hold "
                "values, and a design needs at least 2. Check the data."
            )
            raise InputError(self.matrix.provenance.explained(problem))
        if is_masked.any():
            self.panels = [task("hold-rows", np.take, node, live, 0) for node in self.panels]
            self.engine.run("reading rows", [], self.panels)
            self.numbers = self.numbers[live]
            self.roots = self.roots[live]

    def unweighted(self) -> "Sample":
        """The same rows, each counting once however many it stands for."""
        other = copy.copy(self)
        vars(other).pop("_whole", None)
        roots = constant(self.roots[:, None].astype(np.finfo(self.draw.dtype).dtype))
        other.panels = [inline(np.divide, panel, roots) for panel in self.panels]
        other.roots = np.ones(len(self.roots))
        norms = [task("row-moments", column_norms, panel) for panel in other.panels]
        other.squares = np.square(
            np.concatenate(self.engine.run("reading rows", norms)) * self.gain
        )
        return other

    @property
    def live(self) -> np.ndarray:
        """(n,): False for a column that is NaN in every row that was read."""
        return self.moments.count > 0

    @property
    def mean(self) -> np.ndarray:
        """(n,): what was subtracted; NaN in masked columns."""
        return self.moments.mean_or_nan * self.steps.center

    @property
    def effects(self) -> np.ndarray:
        """(p, 1): the direction that centring took from the rows; (p, 0) without it."""
        return (self.roots / np.linalg.norm(self.roots))[:, None][:, : int(self.steps.center)]

    @property
    def is_small(self) -> bool:
        """Whether all of Z can be at hand in one process."""
        return len(self.numbers) * self.matrix.shape[1] <= SIZES.pool_entries

    def map(self, name: str, call: Callable[..., object], *args: object) -> list[Node]:
        """For each panel, the task `call(the panel, its columns' gain, *args)`."""
        return [
            task(name, call, node, self.gain[span], *args)
            for node, span in zip(self.panels, spans_of(self.edges), strict=True)
        ]

    def parts(
        self, columns: np.ndarray, rows: slice | np.ndarray = slice(None)
    ) -> list[tuple[np.ndarray, Node]]:
        """These sorted columns of Z, panel by panel: which they are, and their values."""
        return [
            (columns[at], inline(_columns, self.panels[j], rows, inside, self.gain[columns[at]]))
            for j, at, inside in split(self.edges, columns)
        ]

    def columns(self, columns: np.ndarray) -> np.ndarray:
        """These sorted columns of Z, here and in double precision."""
        if self.is_small:
            return self._whole if len(columns) == self.matrix.shape[1] else self._whole[:, columns]
        return self._fetched(columns)

    @cached_property
    def _whole(self) -> np.ndarray:
        return self._fetched(np.arange(self.matrix.shape[1]))

    def _fetched(self, columns: np.ndarray) -> np.ndarray:
        parts = self.engine.run("fetching columns", [node for _, node in self.parts(columns)])
        none = np.zeros((len(self.numbers), 0), self.draw.dtype)
        return np.concatenate([none, *parts], axis=1, dtype=wide(self.draw.dtype))

    def examples(self, rng: np.random.Generator) -> Examples:
        """Z as the targets of a fit: itself, or fewer columns with nearly its Gram matrix.

        Those of a large Z are drawn by their squared norms, and scaled so that the Gram matrix is
        right on average (Frieze, Kannan and Vempala).
        """
        p = len(self.numbers)
        n = self.matrix.shape[1]
        is_plain = self.matrix.columns.order is None and np.ptp(self.gain) == 0
        if p <= MOST_PILOT_ROWS and len(self.panels) == 1 and is_plain:
            live = np.flatnonzero(self.live)
            return Examples(self.columns(live), self.effects, live)
        most = max(FEWEST_GRAM_COLUMNS, GRAM_FLOPS / p**2)
        if n <= most and self.is_small:
            return Examples(compacted(self._whole), self.effects)
        chances = np.ones(n) if n <= most else _chances(self.squares, most)
        # Systematic sampling: one column for each unit of the running sum of the chances.
        drawn = np.flatnonzero(np.diff(np.floor(np.r_[0, np.cumsum(chances)] + rng.random())))
        if len(drawn) <= p:
            return Examples(self.columns(drawn) / np.sqrt(chances[drawn]), self.effects)
        grams = [task("gram", _gram, node, chances[at]) for at, node in self.parts(drawn)]
        return Examples(
            root_of(self.engine.run("squaring the rows", [summed(grams)])[0]), self.effects
        )


def prepared(panel: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Columns of Z: centred, scaled and weighted, in a unit that keeps their squares in range."""
    if 1e-30 < gain.max() < 1e30:
        return panel * gain.astype(panel.real.dtype)
    return (panel * gain).astype(panel.dtype)


def _columns(
    panel: np.ndarray, rows: slice | np.ndarray, inside: slice | np.ndarray, gain: np.ndarray
) -> np.ndarray:
    return prepared(panel[:, inside][rows], gain)


def _chances(squares: np.ndarray, count: float) -> np.ndarray:
    """(n,): chances of at most 1 that add up to about `count`, else in proportion to `squares`."""
    chances = squares * (count / squares.sum())
    for _ in range(8):
        is_sure = chances >= 1
        others = chances[~is_sure].sum()
        chances = np.where(is_sure, 1, chances * (count - is_sure.sum()) / (others or 1))
    return np.minimum(chances, 1)


def _gram(Z: np.ndarray, chances: np.ndarray) -> np.ndarray:
    Z = Z / np.sqrt(chances)
    return Z @ adjoint(Z)


def _read(draw: Draw, sweep: Sweep) -> Tiled:
    """The rows in the matrix's order of rows and of columns, as one band of panels."""
    source = draw.ordered.as_stored
    in_order = np.sort(draw.positions)

    def tile(band: slice, panel: slice) -> Node:
        return sweep.map("read-rows", compact(in_order[band]), panel, same, copy=source)

    tiles = Tiled.of(tile, *draw.reads, source.dtype)
    if (stored := draw.ordered.stored_columns) is not None:
        # Whole rows are put in order once, so that no later task needs a list of columns.
        order = constant(stored)
        bands = tiles.bands(max(1, int(draw.tile_bytes * len(in_order) / draw.nbytes)))
        nodes = [[task("order-rows", _in_order, values(node), order)] for node in bands.flat]
        tiles = Tiled(nodes, bands.row_edges, bands.column_edges, source.dtype)
    rows = unless_sorted(np.searchsorted(in_order, draw.positions))
    return tiles.regrid(np.array([0, len(in_order)]), draw.panel_edges, rows)


def _in_order(band: Values, order: np.ndarray) -> Values:
    return band.take(order, axis=1) if isinstance(band, np.ndarray) else band[:, order]


def _centred(
    tile: Values, dtype: np.dtype, roots: np.ndarray, center: bool
) -> tuple[np.ndarray, tuple[Moments, np.ndarray]]:
    """A panel as it is held; its moments; and which of its rows are all NaN.

    Gaps get their column's mean, and a masked column is 0.
    """
    tile = dense(tile)
    weights = np.square(roots).astype(np.finfo(dtype).dtype)
    count = np.full(tile.shape[1], len(tile))
    totals = np.full(tile.shape[1], weights.sum(dtype=float))
    is_empty = np.zeros(len(tile), bool)
    # One of a column's own values comes off first, so that a constant leaves exactly 0, and single
    # precision is spent on the variation.
    first = tile[0].astype(dtype)
    Z = np.subtract(tile, first, dtype=dtype)
    sums = weights @ Z
    gaps = np.isnan(tile) if np.isnan(sums).any() else None
    if gaps is not None:
        first = np.nan_to_num(tile[gaps.argmin(axis=0), np.arange(len(first))].astype(dtype))
        np.subtract(tile, first, Z, dtype=dtype)
        Z[gaps] = 0
        sums = weights @ Z
        count -= gaps.sum(axis=0)
        totals = np.where(count > 0, weights @ ~gaps, 1)
        is_empty = gaps.all(axis=1)
    shift = (sums / totals).astype(dtype)
    Z -= shift
    if gaps is not None:
        Z[gaps] = 0
    mean = first.astype(wide(dtype)) + shift
    is_weighted = np.ptp(roots) > 0
    if is_weighted:
        Z *= roots.astype(weights.dtype)[:, None]
    moments = Moments(count, mean, column_norms(Z))
    if not center:
        Z += (np.outer(roots, mean) if is_weighted else mean).astype(dtype)
    return Z, (moments, is_empty)
