"""The SVD of the sampled rows, and what the choice of blocks needs of them.

The rows are never in one place. Workers reduce them to a small triangle, through Gram matrices
where those are accurate enough and else by QR, and the scheduler takes the triangle's SVD. Nothing
outside this module knows which route was taken.
"""

from dataclasses import dataclass, replace

import numpy as np

from blockcur_dask.cur.rows.grams import Grams
from blockcur_dask.cur.rows.row_sample import Rows, Sample
from blockcur_dask.execution.blas import single_threaded
from blockcur_dask.execution.graph import Node, constant, inline, task, values
from blockcur_dask.execution.scheduler import PlacedSVD, svd_on_scheduler
from blockcur_dask.linalg.triangles import triangle_node
from blockcur_dask.maths.arrays import Values, adjoint, inexact, precision, scaled
from blockcur_dask.maths.regression.pools import ColumnPool
from blockcur_dask.maths.spectrum import (
    Spectrum,
    column_scores,
    numerical_rank,
    triangle,
    triangle_by_qr,
)
from blockcur_dask.matrix.axes import compact, edges_of, members, owners, spans_of

THREADED_SVD_FROM_ROWS = 500
ROUGH_SCORE_WIDTH = 32


@dataclass(frozen=True, eq=False)
class RowSpectrum:
    """The triangle of the sampled rows, and the SVD of those that the core is fitted to."""

    sample: Sample
    numbers: np.ndarray
    """(r,): the rows whose SVD this is."""
    F: np.ndarray
    """(k, k): the triangle of those rows followed by the other sampled ones, over `unit`."""
    unit: float
    svd: Spectrum
    placed: PlacedSVD
    """Where the SVD ran."""
    _grams: Grams
    _in_grams: np.ndarray
    """Where `numbers` are among the rows of the Gram matrices."""

    @classmethod
    def of(cls, sample: Sample, rows: Rows) -> "RowSpectrum":
        """Reduce the rows to a triangle on the workers, and take its SVD on the scheduler."""
        engine = sample.engine
        unit = sample.unit
        r = len(rows.numbers)
        panels = sample.panels(rows.sampled)
        grams = Grams.of(panels, r, unit, sample.matrix.block_edges, engine)
        F = engine.run("factoring R", grams.fetched, grams.kept)[0] if grams.fetched else None
        if F is None:
            grams = Grams()
            F = engine.run("factoring R", [triangle_node(panels.flat, unit)])[0]
        return cls(sample, rows.numbers, F, unit, *_svd(sample, F[:r, :r]), grams, np.arange(r))

    def reordered(self, positions: np.ndarray, r: int) -> "RowSpectrum":
        """The SVD of rows `positions[:r]`, from the stored triangle. Nothing is read again.

        The triangle's rows are put in the order of `positions`.
        """
        F = triangle_by_qr(self.F[positions])
        first = positions[:r]
        F = np.pad(F, ((0, 0), (0, self.F.shape[1] - F.shape[1])))
        svd, placed = _svd(self.sample, F[:r, :r])
        numbers = self.numbers[first]
        at = self._in_grams[first]
        return replace(self, numbers=numbers, F=F, svd=svd, placed=placed, _in_grams=at)

    @property
    def targets(self) -> np.ndarray:
        """(r, r): the rows in an orthonormal basis."""
        return self.F[: len(self.numbers), : len(self.numbers)]

    def block_scores(self, rng: np.random.Generator | None = None) -> np.ndarray:
        """Definition 2 applied to the rows: each block's squared norm in their right vectors.

        With `rng`, a random projection may stand in for the vectors, which is enough for ranking.
        """
        whitener = self.svd.whitener()
        engine = self.sample.engine
        if self._grams.stacks:
            inverse = np.zeros((self._grams.size,) * 2, whitener.dtype)
            inverse[np.ix_(self._in_grams, self._in_grams)] = adjoint(whitener) @ whitener
            return np.maximum(self._grams.traces(inverse, engine), 0)
        if rng is not None and len(whitener) > 2 * ROUGH_SCORE_WIDTH:
            mixer = rng.standard_normal((ROUGH_SCORE_WIDTH, len(whitener)))
            whitener = mixer @ whitener / np.sqrt(ROUGH_SCORE_WIDTH)
        shared = constant(whitener)
        panels = self.sample.panels(self.numbers).flat
        nodes = [task("block-scores", column_scores, values(p), shared, self.unit) for p in panels]
        of_columns = np.concatenate(engine.run("scoring blocks", nodes))
        return np.add.reduceat(of_columns, self.sample.matrix.block_edges[:-1])

    def pool_widths(self) -> np.ndarray:
        """For each block, how many columns stand for it in a `pool`."""
        widths = np.diff(self.sample.matrix.block_edges)
        return np.full_like(widths, len(self.numbers)) if self._grams.stacks else widths

    def pool(self, blocks: np.ndarray, used: np.ndarray, shrink: bool) -> Node:
        """These sorted blocks of the rows at `used`, as a `ColumnPool` or a `GramPool`.

        With `shrink`, a block much wider than it is tall is replaced by its triangle.
        """
        if self._grams.stacks:
            return self._grams.pool(blocks)
        edges = self.sample.matrix.block_edges
        panels = self.sample.panels(self.numbers[used])
        columns = members(edges, blocks)
        dtype = inexact(panels.dtype)
        parts = []
        block_of = np.searchsorted(blocks, owners(edges, columns))
        for span, panel in zip(spans_of(panels.column_edges), panels.flat, strict=True):
            at = slice(*np.searchsorted(columns, [span.start, span.stop]))
            if at.stop > at.start:
                here, widths = np.unique(block_of[at], return_counts=True)
                where = compact(columns[at] - span.start)
                arguments = (where, here, widths, self.unit, dtype, shrink)
                parts.append(task("pool-blocks", _pool_part, values(panel), *arguments))
        return inline(_joined_pool, parts)


def _svd(sample: Sample, F: np.ndarray) -> tuple[Spectrum, PlacedSVD]:
    with sample.engine.timed("SVD of R"), single_threaded(len(F) < THREADED_SVD_FROM_ROWS):
        placed = svd_on_scheduler(F, sample.engine.client)
    size = max(len(F), sample.matrix.shape[1])
    rank = numerical_rank(placed.values, size, precision(sample.matrix.dtype))
    return Spectrum(placed.left, placed.values, rank), placed


def _pool_part(
    panel: Values,
    columns: slice | np.ndarray,
    blocks: np.ndarray,
    widths: np.ndarray,
    unit: float,
    dtype: np.dtype,
    shrink: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A panel's candidate columns, their blocks, and each block's width.

    Only B B^H matters to the choice, so with `shrink` a very wide block gives way to its triangle.
    """
    part = panel[:, columns]
    r = panel.shape[0]
    if not shrink or widths.max() <= 2 * r:
        return scaled(part, unit, dtype), blocks, widths
    pieces = [
        triangle(B, unit).astype(dtype) if B.shape[1] > 2 * r else scaled(B, unit, dtype)
        for B in (part[:, span] for span in spans_of(edges_of(widths)))
    ]
    return np.hstack(pieces), blocks, np.array([piece.shape[1] for piece in pieces])


def _joined_pool(parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> ColumnPool:
    pieces, blocks, widths = zip(*parts, strict=True)
    totals = np.bincount(np.concatenate(blocks), np.concatenate(widths)).astype(np.int64)
    return ColumnPool(np.hstack(pieces), edges_of(totals))
