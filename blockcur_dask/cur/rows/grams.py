"""The sampled rows' Gram matrix, the quick way to their triangle; and each block's share of it.

Wide blocks' Gram matrices cost no more than their sum, and give scores and choice with no further
pass over R.
"""

from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from blockcur_dask.cur.rows.row_sample import Rows, Sample
from blockcur_dask.execution.graph import Node, constant, inline, summed, task, total, values
from blockcur_dask.maths.gram import block_grams, panel_gram
from blockcur_dask.maths.regression.pools import GramPool
from blockcur_dask.maths.spectrum import gram_may_pay, triangle_from_gram
from blockcur_dask.matrix.axes import compact, length, split
from blockcur_dask.matrix.piece import Piece, ReadStats
from blockcur_dask.sizes import SIZES


@dataclass(frozen=True, eq=False)
class Grams:
    """The tasks that make them; none where the matrix's shape does not suit Gram matrices."""

    triangle: Node | None = None
    """It gives None where the rows are too ill conditioned."""
    stacks: tuple[tuple[slice, Node], ...] = ()
    """Runs of blocks, and their Gram matrices. A block that is in two runs is their sum."""
    kept: tuple[Node, ...] = ()
    """The tasks behind the stacks."""
    few: bool = False
    """Whether the stacks can all meet in one task."""

    @classmethod
    def of(cls, sample: Sample, rows: Rows) -> "Grams":
        edges = sample.matrix.block_edges
        n = sample.matrix.shape[1]
        k = len(rows.sampled)
        p = len(rows.numbers)
        count = len(edges) - 1
        if not gram_may_pay((k, n)):
            return cls()
        panels = sample.walkable(rows.sampled)
        # Many are worth keeping only if they are much smaller than the blocks themselves.
        # This bears on which blocks are chosen, so it must not depend on panels or held-out rows.
        many = count * p * p > SIZES.pool_entries
        blocks_are_wide = count * p * (3 if many else 1.25) <= n and n >= 2 * p
        if not blocks_are_wide or p * n < SIZES.block_grams_from_entries:
            parts = [task("gram", panel_gram, panel) for _, panel in panels]
            return cls(task("cholesky", triangle_from_gram, summed(parts)))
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
        triangle = task("cholesky", triangle_from_gram, whole)
        return cls(triangle, tuple(zip(runs, shares, strict=True)), tuple(kept), few)

    @property
    def fetched(self) -> list[Node]:
        return [] if self.triangle is None else [self.triangle]

    def scores(self, X: np.ndarray, rows: np.ndarray) -> Node:
        """trace(B^H X B) for each block B of the rows at these positions."""
        if self.few:
            runs = [slice(0, self.stacks[-1][0].stop)]
            pools = [self.pool(rows)]
        else:
            runs = [run for run, _ in self.stacks]
            pools = [
                inline(GramPool, [slice(0, length(run))], [node], rows) for run, node in self.stacks
            ]
        shared = constant(X)
        parts = [task("block-scores", GramPool.traces, pool, shared) for pool in pools]
        return task("block-scores", _added_up, runs, parts)

    def pool(self, rows: np.ndarray, blocks: Node | None = None) -> Node:
        """A `GramPool` of the rows at these positions: of all blocks, or of these sorted ones."""
        if blocks is None:
            runs, stacks = map(list, zip(*self.stacks, strict=True))
            return inline(GramPool, runs, stacks, compact(rows))
        cuts = [task("pool-blocks", _cut, node, run, blocks, rows) for run, node in self.stacks]
        return inline(_joined, cuts)


def _to_hold(part: tuple[np.ndarray, np.ndarray]) -> Piece:
    return Piece(part[1], ReadStats())


def _added_up(runs: list[slice], parts: list[np.ndarray]) -> np.ndarray:
    traces = np.zeros(runs[-1].stop)
    for run, (part,) in zip(runs, parts, strict=True):
        traces[run] += part
    return np.maximum(traces, 0)


def _cut(
    stack: np.ndarray, run: slice, blocks: np.ndarray, rows: np.ndarray
) -> tuple[slice, np.ndarray]:
    """Which of `blocks` are in this run, and their Gram matrices for these rows."""
    at = slice(*np.searchsorted(blocks, [run.start, run.stop]))
    return at, stack[np.ix_(blocks[at] - run.start, rows, rows)]


def _joined(cuts: list[tuple[slice, np.ndarray]]) -> GramPool:
    runs, stacks = zip(*(cut for cut in cuts if length(cut[0])), strict=True)
    return GramPool(runs, stacks, slice(None))
