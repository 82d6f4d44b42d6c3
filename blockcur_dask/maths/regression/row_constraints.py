"""Linear relations among rows that were put there by preprocessing.

Centred rows sum to zero, and so do each month's after a monthly mean is removed; a duplicate equals
its twin. A row that is left out of a fit can then be rebuilt from the others, as no new row can.
Such a relation is a *row constraint*. Fitting it as a free effect, that is without a penalty, like
an intercept, takes that clue away.
"""

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from blockcur_dask.maths.arrays import adjoint, energy

FREE_EFFECT = 100
"""A column with this many times the energy of all the others escapes the ridge penalty."""

_GAP = 0.01
"""Constraints hold only to rounding, so they show as a fall by this factor in singular values."""


def constraints_among(F: np.ndarray, centred: bool) -> np.ndarray:
    """(p, q): an orthonormal basis of the constraints among the rows of F; q may be 0.

    Rows of low rank are related too, but new rows share that. So only these parts of a small null
    space count: the sum of all rows, a linear trend, and relations within separate groups of rows.
    """
    p = len(F)
    left, values, _ = np.linalg.svd(F)
    values = np.pad(values, (0, p - len(values)))
    half = (p + 1) // 2
    before = values[half - 1 : -1]
    falls = (values[half:] < _GAP * before) & (before > 1e-5 * values[0])
    null = left[:, half + int(falls.argmax()) :] if falls.any() else left[:, :0]
    trends = np.linalg.qr(np.vander(np.arange(p), min(p, 2), increasing=True)).Q
    found = energy(trends.T @ null) > 0.99
    found[0] |= centred
    row_constraints = [trends[:, found]]
    for part in (null, null - trends[:, found] @ (trends[:, found].T @ null)):
        if connected_components(abs(part @ adjoint(part)) > 0.1 / p)[0] > 1:
            row_constraints.append(part)
    return (
        scipy.linalg.orth(np.hstack(row_constraints), 0.2)
        if sum(each.size for each in row_constraints)
        else null[:, :0]
    )


def free_effects(row_constraints: np.ndarray, fitted_energy: float) -> np.ndarray:
    """(p, q): columns to set beside W, of this squared norm, so that the constraints are fitted."""
    return row_constraints * np.sqrt(FREE_EFFECT * fitted_energy)
