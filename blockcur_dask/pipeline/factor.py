"""R's SVD and block leverage scores, without R ever being in one place."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from blockcur_dask.execution.blas import single_threaded
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, constant, reduced, summed, task, total, values
from blockcur_dask.execution.scheduler import PlacedSVD, svd_on_scheduler
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.maths.arrays import Values, precision, scaled
from blockcur_dask.maths.pools import GramPool
from blockcur_dask.maths.spectrum import (
    Spectrum,
    column_scores,
    gram,
    gram_by_spans,
    merge_triangles,
    numerical_rank,
    triangle,
    triangle_from_gram,
)
from blockcur_dask.pipeline.sample import Rows, Sample
from blockcur_dask.storage.axes import spans_of, split

GRAM_FROM_ENTRIES = 1 << 21
"""Below this, QR is quick enough that trying a Gram matrix first gains nothing."""
POOL_ENTRIES = 12_000_000
"""The most of R that the greedy choice holds; beyond it, only promising blocks compete."""
GREEDY_ROWS = 512
THREADED_SVD_FROM_ROWS = 500


@dataclass(frozen=True, eq=False)
class Factor:
    """The triangle F of R's rows followed by the spare rows, and R's SVD, in units of `unit`."""

    F: np.ndarray
    unit: float
    spectrum: Spectrum
    placed: PlacedSVD
    block_grams: Node | None = None
    """R's blocks as a `GramPool`, where F came from those."""

    @property
    def targets(self) -> np.ndarray:
        r = len(self.spectrum.left)
        return self.F[:r, :r]


def triangle_node(panels: list[Node], unit: float) -> Node:
    """Tall-skinny QR of the panels set side by side."""
    if len(panels) == 1:
        return task("triangle", triangle, values(panels[0]), unit)
    leaves = [task("triangle", _no_wider_than_tall, values(panel), unit) for panel in panels]
    return reduced("merge-triangles", merge_triangles, leaves)


def _no_wider_than_tall(panel: Values, unit: float) -> np.ndarray:
    return triangle(panel, unit) if panel.shape[1] > panel.shape[0] else scaled(panel, unit)


def triangle_of(panels: Tiled, unit: float, engine: Engine, stage: str) -> np.ndarray:
    """A triangle of one band of panels: by Cholesky where that is accurate, else by QR."""
    k, n = panels.shape
    if k * n >= GRAM_FROM_ENTRIES and n >= 2 * k:
        grams = [task("gram", gram, values(panel), unit) for panel in panels.flat]
        cholesky = task("cholesky", triangle_from_gram, summed(grams))
        if (found := engine.run(stage, [cholesky])[0]) is not None:
            return np.asarray(found)
    return np.asarray(engine.run(stage, [triangle_node(panels.flat, unit)])[0])


def _through_block_grams(
    panels: Tiled, r: int, unit: float, edges: np.ndarray, engine: Engine
) -> tuple[np.ndarray | None, Node | None]:
    """Wide blocks' Gram matrices cost no more than their sum, and also give scores and choice."""
    firsts, parts = [], []
    for span, panel in zip(spans_of(panels.column_edges), panels.flat, strict=True):
        blocks, spans, _ = zip(*split(edges, span), strict=True)
        firsts.append(blocks[0])
        parts.append(task("gram", gram_by_spans, values(panel), spans, unit, r))
    whole = task("cholesky", _summed_triangle, parts)
    pool = task("pool-blocks", _gram_pool, parts, firsts, len(edges) - 1)
    (F,) = engine.run("factoring R", [whole], keep=[pool])
    return F, None if F is None else pool


def _summed_triangle(parts: list[Any]) -> np.ndarray | None:
    return triangle_from_gram(total([whole for whole, _ in parts]))


def _gram_pool(parts: list[Any], firsts: list[int], count: int) -> GramPool:
    grams = np.zeros((count, *parts[0][1].shape[1:]), parts[0][1].dtype)
    for first, (_, corners) in zip(firsts, parts, strict=True):
        grams[first : first + len(corners)] += corners
    return GramPool(grams)


def factor_rows(sample: Sample, rows: Rows) -> Factor:
    """Workers reduce the rows to a triangle, and the scheduler takes the SVD of R's corner."""
    engine, unit, r = sample.engine, sample.unit, len(rows.numbers)
    panels, edges = sample.panels(rows.sampled), sample.matrix.block_edges
    (k, n), count, pool = panels.shape, len(edges) - 1, None
    wide_blocks = count * k <= n and count * r * r <= POOL_ENTRIES and r <= GREEDY_ROWS
    if wide_blocks and k * n >= GRAM_FROM_ENTRIES:
        F, pool = _through_block_grams(panels, r, unit, edges, engine)
        if F is None:
            (F,) = engine.run("factoring R", [triangle_node(panels.flat, unit)])
    else:
        F = triangle_of(panels, unit, engine, "factoring R")
    threads = single_threaded() if r < THREADED_SVD_FROM_ROWS else contextlib.nullcontext()
    with engine.timed("SVD of R"), threads:
        placed = svd_on_scheduler(F[:r, :r], engine.client)
    size = max(r, sample.matrix.shape[1])
    rank = numerical_rank(placed.values, size, precision(sample.matrix.dtype))
    return Factor(F, unit, Spectrum(placed.left, placed.values, rank), placed, pool)


def block_scores(
    panels: Tiled, whitener: np.ndarray, unit: float, block_edges: np.ndarray, engine: Engine
) -> np.ndarray:
    """Definition 2's scores, for the right singular vectors `whitener @ panels / unit`."""
    shared, firsts, nodes = constant(whitener), [], []
    for span, panel in zip(spans_of(panels.column_edges), panels.flat, strict=True):
        first = split(block_edges, slice(span.start, span.start + 1))[0][0]
        last = np.searchsorted(block_edges, span.stop)
        starts = np.maximum(block_edges[first:last] - span.start, 0)
        firsts.append(first)
        nodes.append(task("block-scores", _summed_scores, values(panel), shared, unit, starts))
    scores = np.zeros(len(block_edges) - 1)
    for first, part in zip(firsts, engine.run("scoring blocks", nodes), strict=True):
        scores[first : first + len(part)] += part
    return scores


def _summed_scores(
    panel: Values, whitener: np.ndarray, unit: float, starts: np.ndarray
) -> np.ndarray:
    return np.add.reduceat(column_scores(panel, whitener, unit), starts)
