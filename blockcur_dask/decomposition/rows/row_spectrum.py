"""R's SVD and block leverage scores, without R ever being in one place."""

from dataclasses import dataclass

import numpy as np

from blockcur_dask.decomposition.rows.grams import Grams
from blockcur_dask.decomposition.rows.row_sample import Rows, Sample
from blockcur_dask.execution.blas import single_threaded
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import constant, task, values
from blockcur_dask.execution.scheduler import PlacedSVD, svd_on_scheduler
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.linalg.triangles import triangle_node
from blockcur_dask.maths.arrays import Values, precision
from blockcur_dask.maths.spectrum import (
    Spectrum,
    column_scores,
    numerical_rank,
)
from blockcur_dask.matrix.axes import spans_of, split

THREADED_SVD_FROM_ROWS = 500


@dataclass(frozen=True, eq=False)
class RowSpectrum:
    """The triangle F of R's rows followed by the spare rows, and R's SVD, in units of `unit`."""

    F: np.ndarray
    unit: float
    spectrum: Spectrum
    placed: PlacedSVD
    grams: Grams
    """What is left of the Gram matrices, where F came from those. They have their own unit."""

    @property
    def targets(self) -> np.ndarray:
        r = len(self.spectrum.left)
        return self.F[:r, :r]


def svd_of_rows(sample: Sample, rows: Rows) -> RowSpectrum:
    """Workers reduce the rows to a triangle, and the scheduler takes the SVD of R's corner."""
    engine, unit, r = sample.engine, sample.unit, len(rows.numbers)
    grams = Grams.of(sample.panels(rows.sampled), r, unit, sample.matrix.block_edges, engine)
    F = engine.run("factoring R", grams.fetched, grams.kept)[0] if grams.fetched else None
    if F is None:
        node = triangle_node(sample.panels(rows.sampled).flat, unit)
        grams, F = Grams(unit), engine.run("factoring R", [node])[0]
    F = F * (grams.unit / unit)
    with engine.timed("SVD of R"), single_threaded(r < THREADED_SVD_FROM_ROWS):
        placed = svd_on_scheduler(F[:r, :r], engine.client)
    size = max(r, sample.matrix.shape[1])
    rank = numerical_rank(placed.values, size, precision(sample.matrix.dtype))
    return RowSpectrum(F, unit, Spectrum(placed.left, placed.values, rank), placed, grams)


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
