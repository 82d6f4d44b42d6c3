"""A matrix's leading singular vectors, out of core: exactly, or by subspace iteration.

Both work on X, the matrix turned so that it is wide, and end alike: with X's left vectors in
memory, and panels that a small matrix turns into its right vectors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from blockcur_dask.execution.graph import Node, constant, reduced, task, total, values
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.execution.scheduler import svd_on_scheduler
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.linalg.triangles import triangle_node
from blockcur_dask.maths.arrays import (
    EPS,
    Values,
    adjoint,
    energy,
    largest,
    precision,
    product,
    unit_for,
    wide,
)
from blockcur_dask.maths.sampling import stream
from blockcur_dask.maths.spectrum import Spectrum, numerical_rank
from blockcur_dask.matrix.axes import regular_edges, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.piece import Piece, ReadStats
from blockcur_dask.matrix.tiling import plan_tiles
from blockcur_dask.sizes import per_tile

LONGEST_EXACT_SIDE = 4096
"""Past this, QR costs far more than the iteration's extra passes."""
ITERATIONS = 3
ITERATION_PASSES = 2 * ITERATIONS + 1


@dataclass(frozen=True, eq=False)
class Leading:
    """The top singular vectors: as many as were asked for, or as stand above rounding."""

    sweep: Sweep
    short: np.ndarray
    """X's left vectors."""
    panels: Callable[[], Tiled]
    spectrum: Spectrum
    """That of the panels, in units of `unit`."""
    unit: float
    drift: float | None = None
    """If iterated, the sine of the angle by which the last step turned the subspace."""

    @property
    def rank(self) -> int:
        return self.short.shape[1]

    def vectors(self, axis: int) -> Tiled:
        """Panels of U^H (axis 0) or V^H (axis 1), or of its conjugate, for the sweep's next run."""
        k = self.rank
        shares = self.spectrum.values[: self.rank] / self.spectrum.values[0]
        if axis != long_axis(self.sweep.matrix):
            edges = regular_edges(len(self.short), per_tile(k))
            nodes = [constant(_cleaned(self.short[span].T, shares)) for span in spans_of(edges)]
        else:
            panels = self.panels()
            whitener = constant(self.spectrum.whitener(k))
            edges = panels.column_edges
            nodes = [
                task("vectors", _vectors, values(panel), whitener, self.unit, shares)
                for panel in panels.flat
            ]
        return Tiled([nodes], np.array([0, k]), edges, self.short.dtype)

    def scores(self, axis: int) -> np.ndarray:
        """Definition 1's leverage scores, of the rows (axis 0) or the columns (axis 1)."""
        if self.rank == 0:
            return np.zeros(self.sweep.matrix.shape[axis])
        nodes = [task("scores", energy, panel, 0) for panel in self.vectors(axis).flat]
        return np.concatenate(self.sweep.run("scoring", nodes))


def whitened(panel: Values, whitener: np.ndarray, unit: float) -> np.ndarray:
    return product(panel.T, whitener.T, unit).T


def _vectors(panel: Values, whitener: np.ndarray, unit: float, shares: np.ndarray) -> np.ndarray:
    return _cleaned(whitened(panel, whitener, unit), shares)


def _cleaned(vectors: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Where A_k is zero but for rounding, the vectors are too: it must not pass for signal."""
    return np.where(energy(shares[:, None] * vectors, 0) > (16 * EPS) ** 2, vectors, 0)


def long_axis(matrix: Matrix) -> int:
    return int(matrix.shape[0] <= matrix.shape[1])


def panel_edges(matrix: Matrix) -> np.ndarray:
    """Cuts across the long side, for panels that span the short one."""
    axis = long_axis(matrix)
    entry_bytes = max(matrix.entry_bytes, 2)
    return plan_tiles(matrix, axis, min(matrix.shape), entry_bytes=entry_bytes)[axis]


def exact_bytes(matrix: Matrix, rank: int) -> float:
    """One task's memory for the exact method, beside that for decoding a chunk."""
    short, long = sorted(matrix.shape)
    width = int(np.diff(panel_edges(matrix)).max())
    working = 3 * short * min(4 * short, long) + 3 * rank * width
    return short * width * matrix.entry_bytes + working * wide(matrix.dtype).itemsize


def iteration_width(matrix: Matrix, rank: int) -> int:
    return min(2 * rank + 10, *matrix.shape)


def iteration_bytes(matrix: Matrix, rank: int) -> float:
    """The memory for the basis of the short side, and for orthogonalising it."""
    return 5 * min(matrix.shape) * iteration_width(matrix, rank) * wide(matrix.dtype).itemsize


def spectrum_of(sweep: Sweep, panels: list[Node], rounding: float) -> tuple[Spectrum, float]:
    """The spectrum of panels set side by side, and its unit. QR itself needs no scaling."""
    (triangle,) = sweep.run("factoring", [triangle_node(panels, 1.0)])
    unit = unit_for(largest(triangle))
    placed = svd_on_scheduler(triangle / unit, sweep.engine.client)
    rank = numerical_rank(placed.values, max(sweep.matrix.shape), rounding)
    return Spectrum(placed.left, placed.values, rank), unit


def _wide_panels(sweep: Sweep) -> Tiled:
    across = np.array([0, min(sweep.matrix.shape)])
    edges = panel_edges(sweep.matrix)
    return sweep.tiles(across, edges) if long_axis(sweep.matrix) else sweep.tiles(edges, across).T


def exactly(sweep: Sweep, rank: int) -> Leading:
    """By tall-skinny QR, in one pass. The long side's vectors take one more."""
    spectrum, unit = spectrum_of(sweep, _wide_panels(sweep).flat, precision(sweep.matrix.dtype))
    short = spectrum.left[:, : min(rank, spectrum.rank)]
    return Leading(sweep, short, partial(_wide_panels, sweep), spectrum, unit)


def by_iteration(sweep: Sweep, rank: int, seed: int) -> Leading:
    """By subspace iteration from a random start, in `ITERATION_PASSES` passes for both sides."""
    matrix = sweep.matrix
    width = iteration_width(sweep.matrix, rank)
    sweep.engine.expect_to_hold(width * max(matrix.shape) * wide(matrix.dtype).itemsize)

    def tiles() -> Tiled:
        whole = sweep.whole(longest=per_tile(width))
        return whole if long_axis(matrix) else whole.T

    start = stream(seed, "sketch", 1).standard_normal((min(matrix.shape), width))
    found = _within(sweep, tiles(), start, rank)
    for _ in range(ITERATIONS):
        before = found.short
        span = _image(sweep, tiles(), found)
        found = _within(sweep, tiles(), span, rank)
    turned = found.short - before @ (adjoint(before) @ found.short)
    return replace(found, drift=float(np.linalg.norm(turned, 2)) if turned.size else 0.0)


def _within(sweep: Sweep, X: Tiled, span: np.ndarray, rank: int) -> Leading:
    """The leading vectors of X's projection on the columns of `span`, which is held."""
    basis = np.linalg.qr(span).Q
    parts = [constant(adjoint(basis[band])) for band in spans_of(X.row_edges)]
    nodes = []
    for panel in zip(*X.nodes, strict=True):
        terms = [
            task("project", whitened, values(tile), part, 1.0)
            for tile, part in zip(panel, parts, strict=True)
        ]
        summed = reduced("sum", total, terms)
        nodes.append(sweep.engine.made_to_hold("projection", Piece, summed, ReadStats()))
    sweep.run("projecting", keep=nodes)
    panels = Tiled([nodes], np.array([0, basis.shape[1]]), X.column_edges, wide(X.dtype))
    spectrum, unit = spectrum_of(sweep, nodes, precision(sweep.matrix.dtype))
    short = basis @ spectrum.left[:, : min(rank, spectrum.rank)]
    return Leading(sweep, short, lambda: panels, spectrum, unit)


def _image(sweep: Sweep, X: Tiled, found: Leading) -> np.ndarray:
    """X times all the right vectors of its projection, the weakest too."""
    left = found.spectrum.left
    sizes = found.spectrum.values
    whitener = constant(adjoint(left / np.maximum(sizes, EPS * sizes[0] or 1.0)))
    panels = [values(panel) for panel in found.panels().flat]
    bands = []
    for band in X.nodes:
        terms = [
            task("multiply", _image_of, values(tile), panel, whitener, found.unit)
            for tile, panel in zip(band, panels, strict=True)
        ]
        bands.append(reduced("sum", total, terms))
    return np.concatenate(sweep.run("iterating", bands))


def _image_of(tile: Values, panel: np.ndarray, whitener: np.ndarray, unit: float) -> np.ndarray:
    return product(tile, adjoint(whitened(panel, whitener, unit)), unit)
