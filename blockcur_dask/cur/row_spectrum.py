"""The SVD of the sampled rows, and what the choice of blocks needs of them.

The rows are never in one place. Workers reduce them to a small triangle, through Gram matrices
where those are accurate enough and else by QR, and the scheduler takes the triangle's SVD. Nothing
outside this module knows which route was taken.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter, itemgetter

import numpy as np
import scipy.sparse

from blockcur_dask.cur.rows import Rows, Sample
from blockcur_dask.execution.blas import single_threaded
from blockcur_dask.execution.engine import PlacedSVD, svd_on_scheduler
from blockcur_dask.execution.graph import Node, constant, inline, summed, task, total, values
from blockcur_dask.linalg.passes import triangle_node
from blockcur_dask.maths.arrays import Values, adjoint, dense, inexact, precision
from blockcur_dask.maths.greedy import ColumnPool, CurrentFit, GramPool, column_signs
from blockcur_dask.maths.operator import Operator
from blockcur_dask.maths.spectrum import (
    THREADED_SVD_SIDE,
    Spectrum,
    block_grams,
    column_scores,
    gram_may_pay,
    numerical_rank,
    triangle,
    triangle_from_gram,
)
from blockcur_dask.matrix.axes import compact, edges_of, length, members, owners, spans_of, split
from blockcur_dask.matrix.reading import Piece, ReadStats
from blockcur_dask.sizes import SIZES

_ROUGH_SCORE_WIDTH = 32
"""Random projections on so many vectors give a squared norm to within sqrt(2 / 32), a quarter."""


@dataclass(frozen=True, eq=False)
class _BlockGrams:
    """The Gram matrix B B^H of each block B of the sampled rows.

    Those of wide blocks cost no more than their sum, and give the scores and the choice with no
    further pass over R.
    """

    stacks: list[tuple[slice, Node]]
    """Runs of blocks, and their Gram matrices. A block that is in two runs is their sum."""
    kept: list[Node]
    """The tasks behind the stacks."""
    few: bool
    """Whether the stacks can all meet in one task."""

    def by_run(self, rows: np.ndarray) -> list[tuple[slice, Node]]:
        """Runs of blocks, each with a `GramPool` of the rows at these positions, for one task."""
        if self.few:
            return [(slice(0, self.stacks[-1][0].stop), self.pool(rows))]
        return [
            (run, inline(GramPool, [slice(0, length(run))], [node], rows))
            for run, node in self.stacks
        ]

    def scores(self, X: np.ndarray, rows: np.ndarray) -> Node:
        """trace(B^H X B) for each block B of the rows at these positions."""
        runs, pools = zip(*self.by_run(rows), strict=True)
        shared = constant(X)
        parts = [task("block-scores", GramPool.traces, pool, shared) for pool in pools]
        return task("block-scores", itemgetter(0), inline(_added_up, runs, parts))

    def pool(self, rows: np.ndarray, blocks: Node | None = None) -> Node:
        """A `GramPool` of the rows at these positions: of all blocks, or of these sorted ones."""
        if blocks is None:
            runs, stacks = map(list, zip(*self.stacks, strict=True))
            return inline(GramPool, runs, stacks, compact(rows))
        cuts = [task("pool-blocks", _cut, node, run, blocks, rows) for run, node in self.stacks]
        return inline(_joined, cuts)


def _gram_tasks(sample: Sample, rows: Rows) -> tuple[Node, _BlockGrams | None]:
    """The sampled rows' Gram matrix and, where the blocks are wide, each one's share of it."""
    edges = sample.matrix.block_edges
    n = sample.matrix.shape[1]
    k = len(rows.sampled)
    p = len(rows.numbers)
    count = len(edges) - 1
    panels = sample.walkable(rows.sampled)
    # A block's Gram matrix is p x p, and the block p x n / count. Many are worth keeping only if
    # they are much smaller than the blocks themselves.
    # This bears on which blocks are chosen, so it must not depend on panels or held-out rows.
    many = count * p * p > SIZES.pool_entries
    blocks_are_wide = count * p * (3 if many else 1.25) <= n and n >= 2 * p
    if not blocks_are_wide or p * n < SIZES.block_grams_from_entries:
        return summed([task("gram", Operator.gram, panel) for _, panel in panels]), None
    runs = []
    parts = []
    for span, panel in panels:
        blocks, spans, _ = zip(*split(edges, span), strict=True)
        runs.append(slice(blocks[0], blocks[-1] + 1))
        parts.append(task("gram", block_grams, panel, spans))
    if few := (count + 2 * len(parts)) * k * k <= SIZES.pool_entries:
        kept = parts
        shares = [inline(itemgetter(1), part) for part in parts]
        whole = inline(total, [inline(itemgetter(0), part) for part in parts])
    else:
        kept = [sample.engine.made_to_hold("block-grams", _to_hold, part) for part in parts]
        shares = [values(node) for node in kept]
        whole = summed([task("panel-gram", itemgetter(0), part) for part in parts])
    return whole, _BlockGrams(list(zip(runs, shares, strict=True)), kept, few)


def _to_hold(part: tuple[np.ndarray, np.ndarray]) -> Piece:
    return Piece(part[1], ReadStats())


def _added_up(runs: Sequence[slice], parts: list[np.ndarray]) -> np.ndarray:
    """(q, blocks), from the figures (q, its blocks) of each run. None is below 0."""
    sums = np.zeros((len(parts[0]), runs[-1].stop))
    for run, part in zip(runs, parts, strict=True):
        sums[:, run] += part
    return np.maximum(sums, 0, out=sums)


def _cut(
    stack: np.ndarray, run: slice, blocks: np.ndarray, rows: np.ndarray
) -> tuple[slice, np.ndarray]:
    """Which of `blocks` are in this run, and their Gram matrices for these rows."""
    at = slice(*np.searchsorted(blocks, [run.start, run.stop]))
    return at, stack[np.ix_(blocks[at] - run.start, rows, rows)]


def _joined(cuts: list[tuple[slice, np.ndarray]]) -> GramPool:
    runs, stacks = zip(*(cut for cut in cuts if length(cut[0])), strict=True)
    return GramPool(runs, stacks, slice(None))


@dataclass(frozen=True, eq=False)
class RowSpectrum:
    """The triangle of the sampled rows, and the SVD of the first r of them."""

    sample: Sample
    numbers: np.ndarray
    """(r,): the rows whose SVD this is."""
    F: np.ndarray
    """(k, k): the triangle of those rows followed by other sampled ones, over `unit`."""
    unit: float
    _grams: _BlockGrams | None
    _in_grams: np.ndarray
    """Where `numbers` are among the rows of the Gram matrices."""

    @classmethod
    def of(cls, sample: Sample, rows: Rows) -> "RowSpectrum":
        """Reduce the rows to a triangle on the workers."""
        engine = sample.engine
        F = None
        if gram_may_pay((len(rows.sampled), sample.matrix.shape[1])):
            whole, grams = _gram_tasks(sample, rows)
            node = task("cholesky", triangle_from_gram, whole)
            F = engine.run("factoring R", [node], grams.kept if grams else ())[0]
        if F is None:
            grams = None
            node = triangle_node(sample.panels(rows.sampled).flat, sample.unit)
            F = engine.run("factoring R", [node])[0]
        return cls(sample, rows.numbers, F, sample.unit, grams, np.arange(len(rows.numbers)))

    def reordered(self, positions: np.ndarray, r: int) -> "RowSpectrum":
        """The spectrum of rows `positions[:r]`, from the stored triangle. Nothing is read again.

        The triangle holds the rows at `positions`, in that order.
        """
        if r == len(self.numbers) and np.array_equal(positions, np.arange(len(self.F))):
            return self
        first = positions[:r]
        F = Operator(self.F[positions]).triangle()
        return replace(self, numbers=self.numbers[first], F=F, _in_grams=self._in_grams[first])

    def of_rows(self, positions: np.ndarray) -> "RowSpectrum":
        """The spectrum of the rows at these sorted positions among `numbers`."""
        if len(positions) == len(self.numbers):
            return self
        return self.reordered(positions, len(positions))

    @property
    def targets(self) -> np.ndarray:
        """(r, r): the rows in an orthonormal basis."""
        return self.F[: len(self.numbers), : len(self.numbers)]

    @cached_property
    def placed(self) -> PlacedSVD:
        """The SVD of the rows, which the scheduler takes when it is first needed."""
        engine = self.sample.engine
        with engine.timed("SVD of R"), single_threaded(len(self.numbers) < THREADED_SVD_SIDE):
            return svd_on_scheduler(self.targets, engine.client)

    @property
    def svd(self) -> Spectrum:
        matrix = self.sample.matrix
        size = max(len(self.numbers), matrix.shape[1])
        rank = numerical_rank(self.placed.values, size, precision(matrix.dtype))
        return Spectrum(self.placed.left, self.placed.values, rank)

    def block_scores(self, rng: np.random.Generator | None = None) -> Node:
        """Definition 2 applied to the rows: each block's squared norm in their right vectors.

        The scores come with the engine's next graph. With `rng`, a random projection may stand in
        for the vectors, which is enough for ranking.
        """
        whitener = self.svd.whitener()
        if rng is not None and not self._grams and len(whitener) > 2 * _ROUGH_SCORE_WIDTH:
            mixer = rng.standard_normal((_ROUGH_SCORE_WIDTH, len(whitener)))
            whitener = mixer @ whitener / np.sqrt(_ROUGH_SCORE_WIDTH)
        return self.sample.engine.later(self.block_energies(whitener))

    def block_energies(self, M: np.ndarray) -> Node:
        """|M B|^2, which is trace(M^H M B B^H), for each block B of the rows."""
        if self._grams:
            return self._grams.scores(adjoint(M) @ M, self._in_grams)
        shared = constant(M)
        runs, edges, panels = zip(*self._panels, strict=True)
        pairs = zip(panels, edges, strict=True)
        parts = [task("block-scores", _energies, *pair, shared) for pair in pairs]
        return task("block-scores", itemgetter(0), inline(_added_up, runs, parts))

    def block_signs(self, fit: Node, rng: np.random.Generator) -> Node:
        """(3, blocks): `column_signs` for every block against a `CurrentFit`, a task a panel."""
        if self._grams:
            runs, pools = zip(*self._grams.by_run(self._in_grams), strict=True)
            parts = [task("screen-blocks", GramPool.signs, pool, fit, rng) for pool in pools]
            return inline(_added_up, runs, parts)
        probes = task("probes", CurrentFit.probes, fit, rng)
        penalty = task("probes", attrgetter("penalty"), fit)
        runs, edges, panels = zip(*self._panels, strict=True)
        pairs = zip(panels, edges, strict=True)
        parts = [task("screen-blocks", _signs, *pair, probes, penalty) for pair in pairs]
        return inline(_added_up, runs, parts)

    @cached_property
    def _panels(self) -> list[tuple[slice, np.ndarray, Node]]:
        """For each panel: the run of blocks that it meets, their edges in it, and its rows."""
        edges = self.sample.matrix.block_edges
        found = []
        for span, panel in self.sample.walkable(self.numbers):
            first, last = owners(edges, np.array([span.start, span.stop - 1])).tolist()
            inside = np.clip(edges[first : last + 2] - span.start, 0, length(span))
            found.append((slice(first, last + 1), inside, panel))
        return found

    @property
    def has_wide_blocks(self) -> bool:
        """Whether the blocks compete by their Gram matrices."""
        return self._grams is not None

    def pool_widths(self) -> np.ndarray:
        """For each block, how many columns stand for it in a `pool`."""
        widths = np.diff(self.sample.matrix.block_edges)
        return np.full_like(widths, len(self.numbers)) if self._grams else widths

    def pool(self, blocks: Node | None, shrink: bool) -> Node:
        """The rows' blocks as a `ColumnPool` or a `GramPool`: all of them, or these sorted ones.

        With `shrink`, a block much wider than it is tall is replaced by its triangle.
        """
        if self._grams:
            return self._grams.pool(self._in_grams, blocks)
        parts = [
            task("pool-blocks", _pool_part, panel, run, edges, blocks, shrink)
            for run, edges, panel in self._panels
        ]
        return inline(_joined_pool, parts)


def _energies(panel: Operator, edges: np.ndarray, M: np.ndarray) -> np.ndarray:
    return np.add.reduceat(column_scores(panel, M), edges[:-1])[None]


def _signs(panel: Operator, edges: np.ndarray, probes: np.ndarray, penalty: float) -> np.ndarray:
    dtype = inexact(panel.dtype)
    turned = np.ascontiguousarray(probes.T, dtype)
    signs = np.empty((3, panel.shape[1]))
    for span, slab in panel.slabs(dtype):
        signs[:, span] = column_signs((slab.T @ turned).T, penalty)
    return np.add.reduceat(signs, edges[:-1], axis=1)


def _pool_part(
    panel: Operator, run: slice, edges: np.ndarray, blocks: np.ndarray | None, shrink: bool
) -> tuple[Values, np.ndarray, np.ndarray]:
    """A panel's candidate columns, their blocks' places in the pool, and each block's width.

    Only B B^H matters to the choice, so with `shrink` a very wide block gives way to its triangle.
    """
    if blocks is None:
        places = np.arange(run.start, run.stop)
        own = places - run.start
    else:
        places = np.arange(*np.searchsorted(blocks, [run.start, run.stop]))
        own = blocks[places] - run.start
    if not len(own):
        return np.zeros((0, 0)), places, own
    columns = members(edges, own)
    widths = np.diff(edges)[own]
    panel = panel.cut_along(1)
    dtype = inexact(panel.dtype)
    r = panel.shape[0]
    if not shrink or widths.max(initial=0) <= 2 * r:
        return panel.slab(compact(columns), dtype), places, widths
    pieces = []
    for block in spans_of(edges_of(widths)):
        B = panel.slab(compact(columns[block]), dtype)
        pieces.append(triangle(B).astype(dtype) if B.shape[1] > 2 * r else dense(B))
    return np.hstack(pieces), places, np.array([piece.shape[1] for piece in pieces])


def _joined_pool(parts: list[tuple[Values, np.ndarray, np.ndarray]]) -> ColumnPool:
    pieces, places, widths = zip(*(part for part in parts if len(part[1])), strict=True)
    totals = np.bincount(np.concatenate(places), np.concatenate(widths)).astype(np.int64)
    if all(map(scipy.sparse.issparse, pieces)):
        return ColumnPool(scipy.sparse.hstack(pieces, format="csc"), edges_of(totals))
    columns = dense(pieces[0]) if len(pieces) == 1 else np.hstack([*map(dense, pieces)])
    return ColumnPool(columns, edges_of(totals))
