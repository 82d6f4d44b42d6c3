"""Checking the ridge penalty against all of A's rows: in the sketch if there is one, else in C.

In a banded or very uneven matrix the sampled rows have little in common, so leaving one out
shows no harm in a large core, while other rows that share its columns are amplified wildly.
"""

from typing import Any

import numpy as np

from blockcur_dask.cur.assessment import Answer, Blocks
from blockcur_dask.execution.graph import summed, task
from blockcur_dask.maths.arrays import Values, adjoint, product
from blockcur_dask.maths.estimation.profile import ENERGY
from blockcur_dask.maths.regression.core import Intersection
from blockcur_dask.maths.regression.ridge import restrained_penalty
from blockcur_dask.maths.regression.sketch_penalty import penalty_by_sketch
from blockcur_dask.matrix.axes import spans_of
from blockcur_dask.sizes import per_tile

DOUBTFUL_ERROR = 0.3
"""A blow-up shows in the interval, so below this the penalty is not raised."""


def checked_penalty(blocks: Blocks, answer: Answer) -> float:
    """The fit's own penalty, or a better one. Nothing is read."""
    found = answer.fit_errors
    evidence = answer.evidence
    sketch = answer.sketch
    doubtful = answer.estimate.high >= DOUBTFUL_ERROR
    if sketch is not None and answer.sketch_coordinates is not None:
        if answer.estimate.value < sketch.resolution:
            return found.penalty
        F = answer.spectrum.targets
        return penalty_by_sketch(found, answer.sketch_coordinates, sketch, F, doubtful)
    if doubtful and evidence.profile is not None:
        return _penalty_by_blocks(blocks, answer, evidence.profile)
    return found.penalty


def _penalty_by_blocks(blocks: Blocks, answer: Answer, profile: np.ndarray) -> float:
    candidate = answer.candidate
    rows = candidate.rows
    unit = answer.evidence.unit
    r = len(rows.numbers)
    sizes = np.nan_to_num(profile[:, ENERGY]).astype(np.float64) ** 2
    inside = sizes[rows.numbers] @ rows.unsampled_per_row
    heavier = max(1.0, (sizes.sum() - sizes[rows.numbers].sum()) / (inside or np.inf))
    intersection = candidate.fit.intersection
    C = blocks.tiled(candidate.choice.columns)
    directions = task("fit-core", _directions, intersection)
    bands = C.bands(per_tile(max(r, C.shape[1] // (50 if C.sparse else 1))))
    moments = [
        task("moments", _moments, band, directions, unit, rows.numbers - span.start)
        for span, band in zip(spans_of(bands.row_edges), bands.flat, strict=True)
    ]
    penalty = answer.fit_errors.penalty
    arguments = (candidate.spectrum.targets, rows.unsampled_per_row, heavier, penalty)
    node = task("fit-core", _penalty, intersection, summed(moments), *arguments)
    return float(blocks.engine.run("checking the core", [node])[0])


def _directions(intersection: Intersection) -> np.ndarray:
    """(c, rank): W's right singular vectors, each times its singular value."""
    return product(adjoint(intersection.W), intersection.basis, intersection.unit)


def _moments(band: Values, directions: np.ndarray, unit: float, own: np.ndarray) -> np.ndarray:
    """(rank, rank): the Gram matrix of a band of C along `directions`, without rows `own`."""
    along = product(band, directions, unit)
    along[own[(own >= 0) & (own < len(along))]] = 0
    return adjoint(along) @ along


def _penalty(
    intersection: Intersection,
    moments: np.ndarray,
    targets: np.ndarray,
    unsampled_per_row: np.ndarray,
    *rest: Any,
) -> float:
    return restrained_penalty(intersection.ridge_path(targets, unsampled_per_row), moments, *rest)
