"""A decomposition's predictor for new rows, fitted to every row that its run read."""

from dataclasses import replace

import numpy as np

from blockcur_dask.cur.result import Decomposition, is_pilot
from blockcur_dask.execution.engine import Engine, engine_for
from blockcur_dask.execution.graph import Tiled
from blockcur_dask.learning.predictor import Encoder
from blockcur_dask.linalg.passes import triangle_node
from blockcur_dask.maths.arrays import Values, adjoint, dense, scaled, wide
from blockcur_dask.maths.core import in_terms_of
from blockcur_dask.maths.prediction import (
    Examples,
    Fit,
    Readings,
    compacted,
    evenly,
    fitted,
)
from blockcur_dask.matrix.axes import edges_of
from blockcur_dask.sizes import per_tile

MOST_ROWS_OF_BLOCKS = 1024
"""With `axis=0`, R is whole blocks of rows, and the fit takes at most so many of them."""


def pilot_examples(
    rows: Values, unit: float, centred: bool, is_plain: bool
) -> tuple[np.ndarray, np.ndarray, Examples]:
    """Preprocessed `rows` (p, n) without their masked columns; the others' numbers; as examples.

    Columns that are `is_plain`, in the user's order and of one weight, may be interpolated.
    """
    live = np.flatnonzero(~np.isnan(dense(rows[:1])[0]))
    Z = scaled(rows[:, live], unit)
    examples = Examples.of(Z if is_plain else compacted(Z), centred)
    return Z, live, replace(examples, positions=live if is_plain else None)


def known_rows(result: Decomposition) -> Tiled:
    """The whole rows of A that the result holds. With `axis=1`, in the order of `sampled`."""
    R = result.factors.R
    others = result.other_rows
    if result.axis == 0:
        at = evenly(R.shape[0], MOST_ROWS_OF_BLOCKS)
        return R.regrid(np.array([0, len(at)]), R.column_edges, at)
    if others is None:
        return R
    others = others.regrid(others.row_edges[[0, -1]], R.column_edges)
    heights = np.r_[np.diff(R.row_edges), others.shape[0]]
    return replace(R, nodes=R.nodes + others.nodes, row_edges=edges_of(heights))


def fit_for_new_rows(result: Decomposition, engine: Engine) -> tuple[Fit, np.ndarray]:
    """The fit, and the map (q, rows) from its coefficients to those of the `known_rows`."""
    evidence = result.evidence
    unit = evidence.unit
    transform = result.transform
    rows = known_rows(result)
    k, n = rows.shape
    Z = rows.transformed(transform, 1, wide(rows.dtype))
    W = Z.select(None, result.columns)
    centred = transform.mean is not None
    order = np.arange(k) if result.axis == 0 else np.argsort(evidence.sampled)
    onto = np.eye(k)
    if result.axis == 0:
        W, F = engine.run(
            "fitting the predictor", [W, triangle_node(Z.panels(per_tile(k)).flat, unit)]
        )
        examples = Examples.of(F, centred)
    elif k < len(order):  # An earlier release saved only R, but C tells the others' readings.
        W = result.transformed(wide(rows.dtype)).C.select(evidence.sampled)
        (W,) = engine.run("fitting the predictor", [W])
        examples = Examples.of(evidence.F[order], centred)
        onto = in_terms_of(evidence.F, np.arange(k), evidence.precision)
    elif is_pilot(k, evidence.live_rows, n):
        W, whole = engine.run("fitting the predictor", [W, Z.select(order)])
        is_plain = transform.gain is None and result.orientation.order is None
        examples = pilot_examples(whole, unit, centred, is_plain)[2]
    else:
        (W,) = engine.run("fitting the predictor", [W])
        examples = Examples.of(evidence.F[order], centred)
    readings = Readings.exact(scaled(W, unit)[order], result.columns)
    fit = fitted(examples.for_readings(readings), readings)
    return fit, adjoint(fit.ridge.left) @ onto[order]


def encoder_of(result: Decomposition) -> Encoder:
    """From readings to coefficients on the `known_rows`, less their means."""
    with engine_for(result.client, False) as engine:
        fit, mixing = fit_for_new_rows(result, engine)
    columns = result.columns
    transform = result.transform.at(None, columns)
    offsets = np.zeros(len(columns)) if transform.mean is None else transform.mean
    gains = np.ones(len(columns)) if transform.gain is None else transform.gain
    return Encoder.of(fit, columns, offsets, gains / result.evidence.unit, mixing)
