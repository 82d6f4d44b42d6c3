"""Raising the ridge penalty where C shows that the core would blow up on rows outside R.

In a banded or very uneven matrix the sampled rows have little in common, so leaving one out
shows no harm in a large core, while other rows that share its columns are amplified wildly.
"""

from typing import Any

import numpy as np

from blockcur_dask.cur.rows.row_sample import Rows, Sample
from blockcur_dask.execution.graph import summed, task
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.maths.arrays import Values, adjoint, product
from blockcur_dask.maths.estimation.extrapolation import Evidence
from blockcur_dask.maths.estimation.profile import ENERGY
from blockcur_dask.maths.regression.core import Intersection
from blockcur_dask.maths.regression.ridge import restrained_penalty
from blockcur_dask.matrix.axes import spans_of
from blockcur_dask.sizes import per_tile

DOUBTFUL_ERROR = 0.3
"""A blow-up shows in the interval, so below this the check is not worth its time."""


def safer_penalty(
    sample: Sample, rows: Rows, columns: np.ndarray, C: Tiled, evidence: Evidence, penalty: float
) -> float:
    """`penalty`, or a larger one; C is already held, so nothing is read."""
    unit = evidence.unit
    r = len(rows.numbers)
    sizes = np.nan_to_num(evidence.profile[:, ENERGY]).astype(np.float64) ** 2
    inside = sizes[rows.numbers] @ rows.unsampled_per_row
    heavier = max(1.0, (sizes.sum() - sizes[rows.numbers].sum()) / (inside or np.inf))
    intersection = task(
        "fit-core", Intersection.of, sample.intersection(rows.numbers, columns), unit
    )
    directions = task("fit-core", _directions, intersection)
    bands = C.bands(per_tile(max(r, C.shape[1] // (50 if C.sparse else 1))))
    moments = [
        task("moments", _moments, band, directions, unit, rows.numbers - span.start)
        for span, band in zip(spans_of(bands.row_edges), bands.flat, strict=True)
    ]
    arguments = (evidence.F[:r, :r], rows.unsampled_per_row, heavier, penalty)
    node = task("fit-core", _penalty, intersection, summed(moments), *arguments)
    return float(sample.engine.run("checking the core", [node])[0])


def _directions(intersection: Intersection) -> np.ndarray:
    """(c, rank): W's right singular vectors, each times its singular value."""
    spectrum = intersection.spectrum
    return product(adjoint(intersection.W), spectrum.left[:, : spectrum.rank], intersection.unit)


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
