"""The optimal core C^+ A R^+, in one pass over A."""

from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from blockcur_dask.decomposition.algorithm import Answer
from blockcur_dask.decomposition.row_sample import Sample
from blockcur_dask.execution.graph import constant, inline, reduced, task, total, values_of
from blockcur_dask.execution.tiled import whole_matrix
from blockcur_dask.linalg.triangles import triangle_node
from blockcur_dask.maths.arrays import EPS, Values, adjoint, energy, product, scaled, squared_norm
from blockcur_dask.maths.core import row_errors
from blockcur_dask.maths.estimate import ENERGY, Estimate, estimate_error
from blockcur_dask.maths.gaps import filled, first_misfit, survey
from blockcur_dask.maths.spectrum import numerical_rank
from blockcur_dask.matrix.axes import expanded, spans_of
from blockcur_dask.passes.masks import gap_error, infinite_error
from blockcur_dask.result.factors import Factors
from blockcur_dask.sizes import SIZES


def optimal_core(sample: Sample, factors: Factors, answer: Answer) -> tuple[Factors, Answer]:
    """With V = R's right singular vectors, U = C^+ (A V) V^H R^+, and the error comes with it."""
    matrix, engine, masks, evidence = sample.matrix, sample.engine, sample.masks, answer.evidence
    row_svd, (c, r) = answer.candidate.row_svd, factors.core_shape
    if row_svd.spectrum.rank == 0:
        return factors, answer
    unit, whitener = row_svd.unit, constant(row_svd.spectrum.whitener())
    A = whole_matrix(matrix, longest=max(4 * (c + r), SIZES.tile_bytes // (8 * (c + r))))
    panels, masked_rows = spans_of(A.column_edges), np.isnan(evidence.profile[:, ENERGY])
    bases = [task("row-basis", _basis, factors.R.select(None, p), whitener, unit) for p in panels]
    means = np.zeros(matrix.shape[1]) if masks.means is None else masks.means
    stacked, findings = [], []
    for rows, tiles in zip(spans_of(A.row_edges), A.nodes, strict=True):
        gaps = [(masked_rows[rows], means[p], masks.missing == "mean") for p in panels]
        parts = [
            task("project", _projected, tile, V, unit, each)
            for tile, V, each in zip(tiles, bases, gaps, strict=True)
        ]
        findings += [task("findings", itemgetter(1), part) for part in parts]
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
        task("judge", row_errors, observed, U, evidence.F),
    ]
    explained, errors, *found = engine.run("optimal core", [*wanted, *findings], keep=[U])
    for (rows, columns, _), (_, stats, fault) in zip(A.tiles(), found, strict=True):
        engine.passes += stats
        if fault is not None:
            (i, j), infinite = fault
            row, column = int(expanded(rows)[i]), int(expanded(columns)[j])
            raise (infinite_error if infinite else gap_error)(matrix, row, column)
    norm = sum(each[0] for each in found)
    share, slack = max(0.0, 1 - explained / norm), 1e3 * EPS + 4 * evidence.precision**2
    low, high = np.sqrt(max(0.0, share - slack)), np.sqrt(share + slack)
    estimate = Estimate(float(np.sqrt(share)), float(low * (1 - 1e-6)), float(high * (1 + 1e-6)))
    sampled = estimate_error(evidence, errors)
    if share < 1e-6 and sampled.low > 1.1 * estimate.high:
        # C and R are so ill-conditioned that rounding, which `share` omits, rules the product.
        if sampled.value > answer.estimate.value:
            return factors, answer
        estimate = sampled
    elif share < 100 * slack:  # Below what a difference of squares can resolve.
        estimate = Estimate(min(sampled.value, estimate.high), 0.0, estimate.high)
    return replace(factors, U=U), replace(answer, estimate=estimate)


def _basis(panel: Values, whitener: np.ndarray, unit: float) -> np.ndarray:
    return product(adjoint(panel), adjoint(whitener), unit)


def _projected(piece: Any, V: np.ndarray, unit: float, gaps: Any) -> tuple[np.ndarray, Any]:
    tile, (masked_rows, means, fill), fault = values_of(piece), gaps, None
    found = survey(tile)
    if found.infinite is not None:
        return np.zeros((tile.shape[0], V.shape[1])), (0.0, piece.stats, (found.infinite, True))
    if found.gaps is not None and fill:
        tile = filled(tile, masked_rows, means)
    elif found.gaps is not None:
        misfit = first_misfit(tile, masked_rows, np.isnan(means))
        fault = (misfit[0], False) if misfit is not None and misfit[1] else None
    return product(tile, V, unit), (squared_norm(tile, unit), piece.stats, fault)


def _beside(C: Values, Y: np.ndarray, unit: float) -> np.ndarray:
    return adjoint(np.hstack([scaled(C, unit), Y]))


def _solved(
    T: np.ndarray, whitener: np.ndarray, c: int, unit: float, size: int, precision: float
) -> tuple[np.ndarray, float]:
    """Least squares on the triangle of [C, A V]; also the energy that it explains."""
    left, singular, right = np.linalg.svd(adjoint(T[:c]), full_matrices=False)
    k = numerical_rank(singular, size, precision)
    along = adjoint(left[:, :k]) @ adjoint(T[c:])
    U = adjoint(right[:k]) @ (along / singular[:k, None]) @ whitener / unit
    return U, float(energy(along).sum())
