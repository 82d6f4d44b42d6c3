"""The quick way to a triangle of many sampled columns: Cholesky of their Gram matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from blockcur_dask.execution.graph import Node, summed, task, total, values
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.maths.pools import GramPool
from blockcur_dask.maths.spectrum import gram, gram_by_spans, triangle_from_gram
from blockcur_dask.storage.axes import spans_of, split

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
    pool: Node | None = None
    """R's blocks as a `GramPool`, where they are wide and few enough."""

    @classmethod
    def of(cls, panels: Tiled, r: int, unit: float, block_edges: np.ndarray) -> "Grams":
        """For one band of panels whose first r rows are R."""
        (k, n), count = panels.shape, len(block_edges) - 1
        if k * n < GRAM_FROM_ENTRIES or n < 2 * k:
            return cls(unit)
        if count * k > n or count * r * r > POOL_ENTRIES or r > GREEDY_ROWS:
            parts = [task("gram", gram, values(panel), unit) for panel in panels.flat]
            return cls(unit, task("cholesky", triangle_from_gram, summed(parts)))
        # Wide blocks' Gram matrices cost no more than their sum, and also give scores and choice.
        firsts, parts = [], []
        for span, panel in zip(spans_of(panels.column_edges), panels.flat, strict=True):
            blocks, spans, _ = zip(*split(block_edges, span), strict=True)
            firsts.append(blocks[0])
            parts.append(task("gram", gram_by_spans, values(panel), spans, unit, r))
        pool = task("pool-blocks", _pool, parts, firsts, count)
        return cls(unit, task("cholesky", _summed_triangle, parts), pool)

    @property
    def fetched(self) -> list[Node]:
        return [] if self.triangle is None else [self.triangle]

    @property
    def kept(self) -> list[Node]:
        return [] if self.pool is None else [self.pool]


def _summed_triangle(parts: list[Any]) -> np.ndarray | None:
    return triangle_from_gram(total([whole for whole, _ in parts]))


def _pool(parts: list[Any], firsts: list[int], count: int) -> GramPool:
    grams = np.zeros((count, *parts[0][1].shape[1:]), parts[0][1].dtype)
    for first, (_, corners) in zip(firsts, parts, strict=True):
        grams[first : first + len(corners)] += corners
    return GramPool(grams)
