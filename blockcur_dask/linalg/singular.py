"""A matrix's leading singular vectors, out of core: exactly, or by subspace iteration.

Both work on X, the matrix turned so that it is wide, and end alike: with X's left vectors in
memory, and panels that a small matrix turns into its right vectors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from blockcur_dask.execution.engine import Resources
from blockcur_dask.execution.graph import Node, constant, task, values
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.execution.scheduler import svd_on_scheduler
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.linalg.iteration import completed, subspace_iteration
from blockcur_dask.linalg.plain_tile import PlainTile, zero_moments
from blockcur_dask.linalg.power_pass import PowerPass
from blockcur_dask.linalg.stripes import PROBES, Stripes
from blockcur_dask.linalg.triangles import triangle_node
from blockcur_dask.maths.arrays import (
    EPS,
    Values,
    adjoint,
    energy,
    is_moderate,
    largest,
    precision,
    product,
    unit_for,
    wide,
)
from blockcur_dask.maths.sampling import stream
from blockcur_dask.maths.spectrum import Spectrum, merge_triangles, numerical_rank
from blockcur_dask.maths.statistics.preprocessing import Preprocessing
from blockcur_dask.matrix.axes import regular_edges, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.tiling import plan_tiles
from blockcur_dask.sizes import per_tile

LONGEST_EXACT_SIDE = 4096
"""Past this, QR costs far more than the iteration's extra passes."""
ITERATIONS = 3
_CONVERGED = 0.01
"""The sine of an angle between subspaces. No leverage score differs by more between the two."""


@dataclass(frozen=True, eq=False)
class Leading:
    """The top singular vectors: as many as were asked for, or as stand above rounding."""

    sweep: Sweep
    short: np.ndarray
    """(short side, k): X's left singular vectors."""
    panels: Callable[[], Tiled]
    """Gives X, or its projection on a subspace, as panels along the long side."""
    spectrum: Spectrum
    """Left singular vectors and singular values of panels / unit."""
    unit: float
    converged: bool = True
    """False if an iteration may have left the subspace over `_CONVERGED` from the exact one."""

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
    """whitener (k, h) @ panel (h, w) / unit: a panel's part of the right singular vectors."""
    return product(panel.T, whitener.T, unit).T


def _vectors(panel: Values, whitener: np.ndarray, unit: float, shares: np.ndarray) -> np.ndarray:
    return _cleaned(whitened(panel, whitener, unit), shares)


def _cleaned(vectors: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Vectors (k, w), with 0 in the columns where A_k is only rounding.

    `shares` (k,) are the singular values over the largest. Rounding must not pass for signal.
    """
    return np.where(energy(shares[:, None] * vectors, 0) > (16 * EPS) ** 2, vectors, 0)


def long_axis(matrix: Matrix) -> int:
    """1 if the matrix is wide or square, 0 if it is tall."""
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
    """How many vectors are iterated."""
    return min(2 * rank + 10, *matrix.shape)


def iteration_stripes(matrix: Matrix, rank: int) -> Stripes:
    """Stripes that span the short side, so that only its vectors come to the calling process."""
    return Stripes.in_double(matrix, long_axis(matrix), iteration_width(matrix, rank))


def most_iteration_reads(matrix: Matrix, rank: int, resources: Resources) -> int:
    """The most times that `by_iteration` reads the matrix, with the step that it may repeat."""
    reads_per_step = 2 if iteration_stripes(matrix, rank).too_large_to_keep(resources) else 1
    return (ITERATIONS + 1) * reads_per_step + 1


def iteration_bytes(matrix: Matrix, rank: int) -> float:
    """The memory for the basis of the short side, and for orthogonalising it."""
    return 5 * min(matrix.shape) * iteration_width(matrix, rank) * wide(matrix.dtype).itemsize


def spectrum_of(sweep: Sweep, panels: list[Node], rounding: float) -> tuple[Spectrum, float]:
    """The spectrum of panels set side by side, and its unit. QR itself needs no scaling."""
    (triangle,) = sweep.run("factoring", [triangle_node(panels, 1.0)])
    return _spectrum_of_triangle(sweep, triangle, rounding)


def _spectrum_of_triangle(
    sweep: Sweep, triangle: np.ndarray, rounding: float
) -> tuple[Spectrum, float]:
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
    """By `ITERATIONS` steps of subspace iteration from a random start, and one more pass.

    That pass projects X on the subspace. The projection's SVD gives the vectors of both sides, and
    its rounding, unlike that of a step's triplets, cannot pass for rank.
    """
    matrix = sweep.matrix
    stripes = iteration_stripes(matrix, rank)
    power_pass = PowerPass(sweep, stripes, partial(PlainTile, unit=1.0), Preprocessing(), seed)
    try:
        basis, before = _iterated(power_pass, rank)
    except _ExtremeScale as scale:
        power_pass = replace(power_pass, prepare=partial(PlainTile, unit=scale.unit))
        scale.__traceback__ = None  # It holds the first attempt's products.
        basis, before = _iterated(power_pass, rank)
    known = zero_moments(matrix.shape)
    panels, factor = power_pass.project("projecting", basis, known)
    triangle = merge_triangles([factor])
    spectrum, unit = _spectrum_of_triangle(sweep, triangle, precision(matrix.dtype))
    short = basis @ spectrum.left[:, : min(rank, spectrum.rank)]
    converged = _has_converged(before, short, spectrum.values)
    return Leading(sweep, short, lambda: panels, spectrum, unit, converged)


class _ExtremeScale(Exception):
    """The matrix's entries are near `unit`, whose square may overflow or underflow."""

    def __init__(self, unit: float) -> None:
        self.unit = unit


def _iterated(power_pass: PowerPass, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The last step's basis (short side, width), and the leading vectors of the step before."""
    stripes = power_pass.stripes
    rng = stream(power_pass.seed, "sketch", 1)
    known = zero_moments(stripes.matrix.shape)
    basis = np.zeros((stripes.length, 0))
    for step in subspace_iteration(power_pass, basis, known, ITERATIONS, rng):
        # W and its triangle are of the size of the data, and so are right even where H is not.
        unit = unit_for(largest(step.products.triangle[:, :-PROBES]))
        if step.number == 1 and not is_moderate(unit):
            raise _ExtremeScale(unit)
        before = basis[:, :rank].copy()
        basis = step.triplets.vectors
        del step  # Its W would otherwise be held beside the next.
    return completed(basis, stripes.width, np.ones(stripes.length, bool), rng), before


def _has_converged(before: np.ndarray, after: np.ndarray, values: np.ndarray) -> bool:
    """Whether the span of `after` (short side, k) is near the exact one, from the step `before`.

    `values` are the singular values of all the iterated vectors. A step multiplies the error by
    about q = (values[-1] / values[k - 1])^2. So if the last one turned the span by d, later ones
    would add d (q + q^2 + ...) = d q / (1 - q). On a flat spectrum even a small turn is too much.
    """
    side, k = after.shape
    if k == 0 or len(values) == side:
        return True
    before = before[:, :k]
    turn = np.linalg.norm(after - before @ (adjoint(before) @ after), 2)
    q = (values[-1] / values[k - 1]) ** 2
    return bool(turn * q <= _CONVERGED * (1 - q) + 1e3 * EPS)
