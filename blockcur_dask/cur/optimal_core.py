"""The optimal core C^+ A R^+, in one pass over A."""

from dataclasses import replace
from operator import itemgetter

import numpy as np

from blockcur_dask.cur.assessment import Answer, with_core
from blockcur_dask.cur.blocks import HeldBlocks
from blockcur_dask.execution.graph import constant, inline, reduced, task, total
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.linalg.passes import triangle_node
from blockcur_dask.maths.arrays import Values, adjoint, energy, product, scaled
from blockcur_dask.maths.estimation.estimate import estimate_error, estimate_of_projection
from blockcur_dask.maths.operator import Operator
from blockcur_dask.maths.preprocessing import Transform
from blockcur_dask.maths.regression.core import row_errors
from blockcur_dask.maths.spectrum import numerical_rank
from blockcur_dask.matrix.tiling import plan_tiles
from blockcur_dask.sizes import per_tile


def optimal_core(blocks: HeldBlocks, answer: Answer) -> Answer:
    """With V = R's right singular vectors, U = C^+ (A V) V^H R^+, and the error comes with it."""
    sample = blocks.sample
    factors = answer.factors(blocks)
    matrix = sample.matrix
    engine = sample.engine
    masks = sample.masks
    evidence = answer.evidence
    spectrum = answer.spectrum
    c, r = factors.core_shape
    if spectrum.svd.rank == 0:
        return answer
    unit = spectrum.unit
    whitener = constant(spectrum.svd.whitener())
    grid = plan_tiles(matrix, longest=max(4 * (c + r), per_tile(c + r)))
    panels = grid.panels
    masked_rows = blocks.masked_rows
    bases = [task("row-basis", _basis, factors.R.select(None, p), whitener, unit) for p in panels]
    sweep = Sweep(matrix, engine, masks.gaps(masked_rows))
    transform = sample.transform
    stacked = []
    norms = []
    for rows in grid.bands:
        parts = [
            sweep.map("project", rows, panel, _projected, V, transform.at(rows, panel), unit)
            for panel, V in zip(panels, bases, strict=True)
        ]
        norms += [inline(itemgetter(1), part) for part in parts]
        Y = reduced("sum", total, [inline(itemgetter(0), part) for part in parts])
        stacked.append(inline(_beside, factors.C.select(rows), Y, unit))
    size = max(matrix.shape[0], c)
    solved = task(
        "fit-core",
        _solved,
        triangle_node(stacked, 1.0),
        whitener,
        c,
        unit,
        size,
        evidence.precision,
    )
    U = task("core", itemgetter(0), solved)
    observed = factors.C.select(evidence.sampled)
    wanted = [
        task("core", itemgetter(1), solved),
        task("row-errors", row_errors, observed, U, evidence.F),
    ]
    explained, errors, *found = sweep.run("optimal core", [*wanted, *norms], keep=[U])
    sampled = estimate_error(evidence, errors)
    estimate = estimate_of_projection(explained / sum(found), evidence.precision, sampled)
    if estimate is sampled and sampled.value > answer.estimate.value:
        return answer  # Rounding has left the optimal core worse than the ridge core.
    return with_core(blocks, replace(answer, errors=errors), U, estimate)


def _basis(panel: Values, whitener: np.ndarray, unit: float) -> np.ndarray:
    """(w, rank): a panel's rows of V, the right singular vectors of R."""
    return product(adjoint(panel), adjoint(whitener), unit)


def _projected(
    tile: Values, V: np.ndarray, transform: Transform, unit: float
) -> tuple[np.ndarray, float]:
    """A tile's share of Z V (h, rank), and of Z's squared norm."""
    Z = Operator(tile, unit, transform=transform)
    return Z.times(V), Z.squared_norm()


def _beside(C: Values, Y: np.ndarray, unit: float) -> np.ndarray:
    """A band of [C, Z V], transposed for tall-skinny QR."""
    return adjoint(np.hstack([scaled(C, unit), Y]))


def _solved(
    T: np.ndarray, whitener: np.ndarray, c: int, unit: float, size: int, precision: float
) -> tuple[np.ndarray, float]:
    """Least squares on the triangle of [C, A V]; also the energy that it explains.

    [C, A V] = Q T^H with Q orthonormal, so C^+ A V = (T_C^H)^+ T_AV^H, where T_C is T's first c
    rows and T_AV the rest. With R = G diag(s) V^H, V^H R^+ is diag(1 / s) G^H, the whitener. C U R
    is then A's projection on the spans of C and of R, so the error is what that leaves of |A|^2.
    """
    left, singular, right = np.linalg.svd(adjoint(T[:c]), full_matrices=False)
    k = numerical_rank(singular, size, precision)
    along = adjoint(left[:, :k]) @ adjoint(T[c:])
    U = adjoint(right[:k]) @ (along / singular[:k, None]) @ whitener / unit
    return U, float(energy(along).sum())
