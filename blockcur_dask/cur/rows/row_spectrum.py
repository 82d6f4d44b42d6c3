"""The SVD of the sampled rows, and what the choice of blocks needs of them.

The rows are never in one place. Workers reduce them to a small triangle, through Gram matrices
where those are accurate enough and else by QR, and the scheduler takes the triangle's SVD. Nothing
outside this module knows which route was taken.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from blockcur_dask.cur.rows.grams import Grams
from blockcur_dask.cur.rows.row_sample import Rows, Sample
from blockcur_dask.execution.blas import single_threaded
from blockcur_dask.execution.graph import Node, constant, inline, task
from blockcur_dask.execution.scheduler import PlacedSVD, svd_on_scheduler
from blockcur_dask.linalg.triangles import triangle_node
from blockcur_dask.maths.arrays import Values, adjoint, dense, inexact, precision
from blockcur_dask.maths.panel import Panel
from blockcur_dask.maths.regression.pools import ColumnPool
from blockcur_dask.maths.spectrum import (
    Spectrum,
    column_scores,
    numerical_rank,
    triangle,
    triangle_by_qr,
)
from blockcur_dask.matrix.axes import compact, edges_of, owners, spans_of

THREADED_SVD_FROM_ROWS = 500
ROUGH_SCORE_WIDTH = 32


@dataclass(frozen=True, eq=False)
class RowSpectrum:
    """The triangle of the sampled rows, and the SVD of the first r of them."""

    sample: Sample
    numbers: np.ndarray
    """(r,): the rows whose SVD this is."""
    F: np.ndarray
    """(k, k): the triangle of those rows followed by other sampled ones, over `unit`."""
    unit: float
    _grams: Grams
    _in_grams: np.ndarray
    """Where `numbers` are among the rows of the Gram matrices."""

    @classmethod
    def of(cls, sample: Sample, rows: Rows) -> "RowSpectrum":
        """Reduce the rows to a triangle on the workers."""
        engine = sample.engine
        grams = Grams.of(sample, rows)
        F = engine.run("factoring R", grams.fetched, grams.kept)[0] if grams.fetched else None
        if F is None:
            grams = Grams()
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
        F = triangle_by_qr(self.F[positions])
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
        with engine.timed("SVD of R"), single_threaded(len(self.numbers) < THREADED_SVD_FROM_ROWS):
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
        if rng is not None and not self._grams.stacks and len(whitener) > 2 * ROUGH_SCORE_WIDTH:
            mixer = rng.standard_normal((ROUGH_SCORE_WIDTH, len(whitener)))
            whitener = mixer @ whitener / np.sqrt(ROUGH_SCORE_WIDTH)
        return self.sample.engine.later(self.block_energies(whitener))

    def block_energies(self, M: np.ndarray) -> Node:
        """|M B|^2 for each block B of the rows."""
        if self._grams.stacks:
            return self._grams.scores(adjoint(M) @ M, self._in_grams)
        shared = constant(M)
        panels = self.sample.walkable(self.numbers)
        parts = [task("block-scores", column_scores, panel, shared) for _, panel in panels]
        return task("block-scores", _by_block, parts, self.sample.matrix.block_edges)

    @property
    def has_wide_blocks(self) -> bool:
        """Whether the blocks compete by their Gram matrices."""
        return bool(self._grams.stacks)

    def pool_widths(self) -> np.ndarray:
        """For each block, how many columns stand for it in a `pool`."""
        widths = np.diff(self.sample.matrix.block_edges)
        return np.full_like(widths, len(self.numbers)) if self._grams.stacks else widths

    def pool(self, blocks: Node | None, shrink: bool) -> Node:
        """The rows' blocks as a `ColumnPool` or a `GramPool`: all of them, or these sorted ones.

        With `shrink`, a block much wider than it is tall is replaced by its triangle.
        """
        if self._grams.stacks:
            return self._grams.pool(self._in_grams, blocks)
        edges = constant(self.sample.matrix.block_edges)
        parts = [
            task("pool-blocks", _pool_part, panel, span, edges, blocks, shrink)
            for span, panel in self.sample.walkable(self.numbers)
        ]
        return inline(_joined_pool, parts)


def _by_block(parts: list[np.ndarray], edges: np.ndarray) -> np.ndarray:
    return np.add.reduceat(np.concatenate(parts), edges[:-1])


def _pool_part(
    panel: Panel, span: slice, edges: np.ndarray, blocks: np.ndarray | None, shrink: bool
) -> tuple[Values, np.ndarray, np.ndarray]:
    """A panel's candidate columns, their blocks' places in the pool, and each block's width.

    Only B B^H matters to the choice, so with `shrink` a very wide block gives way to its triangle.
    """
    owner = owners(edges, np.arange(span.start, span.stop))
    blocks = np.arange(len(edges) - 1) if blocks is None else blocks
    columns = np.flatnonzero(np.isin(owner, blocks))
    places, widths = np.unique(np.searchsorted(blocks, owner[columns]), return_counts=True)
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
