"""The sampled rows' Gram matrix, the quick way to their triangle; and each block's share of it.

Wide blocks' Gram matrices cost no more than their sum, and give scores and choice with no further
pass over R.
"""

from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, constant, inline, summed, task, total, values
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.maths.pools import GramPool
from blockcur_dask.maths.spectrum import gram, gram_by_spans, triangle_from_gram
from blockcur_dask.storage.axes import compact, spans_of, split
from blockcur_dask.storage.piece import Piece, Tally

GRAM_FROM_ENTRIES = 1 << 21
"""Below this, QR is quick enough that trying a Gram matrix first gains nothing."""
POOL_ENTRIES = 12_000_000
"""The most of R that the greedy choice holds; beyond it, only promising blocks compete."""
GREEDY_ROWS = 512


@dataclass(frozen=True, eq=False)
class Grams:
    """Tasks on the rows divided by `unit`; none where the matrix's shape does not suit them."""

    unit: float
    triangle: Node | None = None
    """It gives None where the rows are too ill conditioned."""
    stacks: tuple[tuple[slice, Node], ...] = ()
    """Runs of blocks, and their Gram matrices in R. A block that is in two is their sum."""

    @classmethod
    def of(cls, panels: Tiled, r: int, unit: float, edges: np.ndarray, engine: Engine) -> "Grams":
        """For one band of panels whose first r rows are R, and blocks with these `edges`."""
        (k, n), count = panels.shape, len(edges) - 1
        if k * n < GRAM_FROM_ENTRIES or n < 2 * k:
            return cls(unit)
        few = count * r * r <= POOL_ENTRIES
        # Many are worth keeping only if they are much smaller than the blocks themselves.
        if r > GREEDY_ROWS or count * k * (1 if few else 3) > n:
            parts = [task("gram", gram, values(panel), unit) for panel in panels.flat]
            return cls(unit, task("cholesky", triangle_from_gram, summed(parts)))
        runs, parts = [], []
        for span, panel in zip(spans_of(panels.column_edges), panels.flat, strict=True):
            blocks, spans, _ = zip(*split(edges, span), strict=True)
            runs.append(slice(blocks[0], blocks[-1] + 1))
            parts.append(task("gram", gram_by_spans, values(panel), spans, unit, r))
        if few:
            shares = [inline(itemgetter(1), part) for part in parts]
            stacks = [(slice(0, count), task("pool-blocks", _stacked, shares, runs, count))]
            whole = inline(total, [inline(itemgetter(0), part) for part in parts])
        else:
            held = [engine.made_to_hold("block-grams", _to_hold, part) for part in parts]
            stacks = list(zip(runs, held, strict=True))
            whole = summed([task("panel-gram", itemgetter(0), part) for part in parts])
        return cls(unit, task("cholesky", triangle_from_gram, whole), tuple(stacks))

    @property
    def fetched(self) -> list[Node]:
        return [] if self.triangle is None else [self.triangle]

    @property
    def kept(self) -> list[Node]:
        return [node for _, node in self.stacks]

    def traces(self, X: np.ndarray, engine: Engine) -> np.ndarray:
        """trace(B^H X B) for each block B."""
        shared, traces = constant(X), np.zeros(self.stacks[-1][0].stop)
        pools = [inline(GramPool, values(node)) for node in self.kept]
        nodes = [task("block-scores", GramPool.traces, pool, shared) for pool in pools]
        for (run, _), part in zip(self.stacks, engine.run("scoring blocks", nodes), strict=True):
            traces[run] += part
        return traces

    def pool(self, blocks: np.ndarray) -> Node:
        """A `GramPool` of these blocks, which are sorted."""
        if len(self.stacks) == 1:
            return inline(GramPool, inline(itemgetter(compact(blocks)), values(self.kept[0])))
        places, cuts = [], []
        for run, node in self.stacks:
            at = slice(*np.searchsorted(blocks, [run.start, run.stop]))
            if at.stop > at.start:
                places.append(at)
                cuts.append(task("pool-blocks", itemgetter(blocks[at] - run.start), values(node)))
        return inline(GramPool, inline(_stacked, cuts, places, len(blocks)))


def _to_hold(part: tuple[np.ndarray, np.ndarray]) -> Piece:
    return Piece(part[1], Tally())


def _stacked(shares: list[Any], places: list[slice], count: int) -> np.ndarray:
    grams = np.zeros((count, *shares[0].shape[1:]), shares[0].dtype)
    for at, share in zip(places, shares, strict=True):
        grams[at] += share
    return grams
