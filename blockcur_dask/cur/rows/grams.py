"""The sampled rows' Gram matrix, the quick way to their triangle; and each block's share of it.

Wide blocks' Gram matrices cost no more than their sum, and give scores and choice with no further
pass over R.
"""

from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, constant, inline, summed, task, total, values
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.maths.gram import gram, gram_by_spans
from blockcur_dask.maths.regression.pools import GramPool
from blockcur_dask.maths.spectrum import gram_may_pay, triangle_from_gram
from blockcur_dask.matrix.axes import length, spans_of, split
from blockcur_dask.matrix.piece import Piece, ReadStats
from blockcur_dask.sizes import SIZES

GREEDY_ROWS = 256
"""The most rows that the greedy choice of blocks looks at. More cost much, and gain little."""


@dataclass(frozen=True, eq=False)
class Grams:
    """The tasks that make them; none where the matrix's shape does not suit Gram matrices."""

    triangle: Node | None = None
    """It gives None where the rows are too ill conditioned."""
    stacks: tuple[tuple[slice, Node], ...] = ()
    """Runs of blocks, and their Gram matrices in R. A block that is in two is their sum."""
    kept: tuple[Node, ...] = ()
    """The tasks behind the stacks."""
    few: bool = False
    """Whether the stacks can all meet in one task."""
    size: int = 0
    """The side of each Gram matrix in the stacks."""

    @classmethod
    def of(cls, panels: Tiled, r: int, unit: float, edges: np.ndarray, engine: Engine) -> "Grams":
        """For one band of panels whose first r rows are R, and blocks with these `edges`."""
        k, n = panels.shape
        count = len(edges) - 1
        if not gram_may_pay(panels.shape):
            return cls()
        room = SIZES.pool_entries - count * r * r
        # Many are worth keeping only if they are much smaller than the blocks themselves.
        # This bears on which blocks are chosen, so it must not depend on the panels.
        blocks_are_wide = count * k * (1 if room >= 0 else 3) <= n and n >= 2 * k
        if r > GREEDY_ROWS or not blocks_are_wide or k * n < SIZES.block_grams_from_entries:
            parts = [task("gram", gram, values(panel), unit) for panel in panels.flat]
            return cls(task("cholesky", triangle_from_gram, summed(parts)))
        runs = []
        parts = []
        for span, panel in zip(spans_of(panels.column_edges), panels.flat, strict=True):
            blocks, spans, _ = zip(*split(edges, span), strict=True)
            runs.append(slice(blocks[0], blocks[-1] + 1))
            parts.append(task("gram", gram_by_spans, values(panel), spans, unit, r))
        if few := 2 * len(parts) * k * k <= room:
            kept = parts
            shares = [inline(itemgetter(1), part) for part in parts]
            whole = inline(total, [inline(itemgetter(0), part) for part in parts])
        else:
            kept = [engine.made_to_hold("block-grams", _to_hold, part) for part in parts]
            shares = [values(node) for node in kept]
            whole = summed([task("panel-gram", itemgetter(0), part) for part in parts])
        triangle = task("cholesky", triangle_from_gram, whole)
        return cls(triangle, tuple(zip(runs, shares, strict=True)), tuple(kept), few, r)

    @property
    def fetched(self) -> list[Node]:
        return [] if self.triangle is None else [self.triangle]

    def traces(self, X: np.ndarray, engine: Engine) -> np.ndarray:
        """trace(B^H X B) for each block B."""
        shared = constant(X)
        traces = np.zeros(self.stacks[-1][0].stop)
        if self.few:
            runs = [slice(0, len(traces))]
            pools = [self.pool(np.arange(len(traces)))]
        else:
            runs = [run for run, _ in self.stacks]
            pools = [inline(GramPool, [slice(0, length(run))], [node]) for run, node in self.stacks]
        nodes = [task("block-scores", GramPool.traces, pool, shared) for pool in pools]
        for run, (part,) in zip(runs, engine.run("scoring blocks", nodes), strict=True):
            traces[run] += part
        return traces

    def pool(self, blocks: np.ndarray) -> Node:
        """A `GramPool` of these blocks, which are sorted."""
        places = []
        cuts = []
        for run, node in self.stacks:
            at = slice(*np.searchsorted(blocks, [run.start, run.stop]))
            if length(at) == length(run):
                cuts.append(node)
            elif length(at):
                cuts.append(task("pool-blocks", itemgetter(blocks[at] - run.start), node))
            else:
                continue
            places.append(at)
        return inline(GramPool, places, cuts)


def _to_hold(part: tuple[np.ndarray, np.ndarray]) -> Piece:
    return Piece(part[1], ReadStats())
