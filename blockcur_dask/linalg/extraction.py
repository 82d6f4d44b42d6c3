"""From a pass's products to singular triplets, and how far each may be from the exact one.

With Z an orthonormal basis of W, the products give Y Z exactly. Its SVD is that of Y Z Z^H, the
best approximation of Y whose rows lie in that span.
"""

from dataclasses import dataclass

import numpy as np

from blockcur_dask.linalg.stripes import PROBES
from blockcur_dask.maths.arrays import adjoint

SETTLED = 0.1
"""The largest estimated angle, in radians, of a settled component: a correlation of 0.995."""
NOTHING = 1e-22
"""A variance below this share of the largest is rounding, which cancellation in W can amplify."""


@dataclass(frozen=True, eq=False)
class Extraction:
    """Y (W @ combination) = vectors * values, with orthonormal columns on both sides."""

    vectors: np.ndarray
    values: np.ndarray
    combination: np.ndarray
    angles: np.ndarray
    """Estimates of each triplet's angle to the exact one."""


def extract(H: np.ndarray, triangle: np.ndarray, precision: float) -> Extraction:
    """The Rayleigh-Ritz triplets of one pass, from H = Y W and the triangular factor of W.

    H is (length of a line, k + PROBES), and `precision` is the products' relative rounding.
    """
    T = triangle[:, :-PROBES]
    probes = triangle[:, -PROBES:]
    norms = np.linalg.norm(T, axis=0)
    norms[norms == 0] = 1
    # Each column of H is rounded relative to its own column of W. Where those nearly cancel,
    # the rounding would pass for a direction of Y.
    basis, sizes, turn = np.linalg.svd(T / norms, full_matrices=False)
    kept = sizes > np.sqrt(precision)
    to_basis = adjoint(turn[kept]) / sizes[kept] / norms[:, None]
    U, s, Vh = np.linalg.svd(H[:, :-PROBES] @ to_basis, full_matrices=False)
    # The residual Y^H u - s v of each triplet, as the random probes see it.
    residuals = adjoint(U) @ H[:, -PROBES:] - s[:, None] * (Vh @ adjoint(basis[:, kept]) @ probes)
    angles = _angles(s, residuals / np.sqrt(PROBES), precision)
    return Extraction(U, s, to_basis @ adjoint(Vh), angles)


def _angles(s: np.ndarray, residuals: np.ndarray, precision: float) -> np.ndarray:
    """(k,): each triplet's estimated angle to the exact one, for singular values s (k,).

    By first-order perturbation theory, that is its residual over the gap to what it could mix with.
    `residuals` (k, PROBES) are as the random probes see them.
    """
    if not s.any():
        return np.ones(len(s))
    residuals = residuals / s[0]
    variances = (s / s[0]) ** 2
    missed = np.abs(residuals @ adjoint(residuals))
    own = missed.diagonal()
    rounding = (30 * precision) ** 2
    outside = own * variances / np.maximum(variances - variances[-1], variances / 4 + rounding) ** 2
    gaps = np.abs(variances[:, None] - variances) + np.diag(np.full(len(s), np.inf))
    inside = ((missed / (gaps + 30 * precision * variances + rounding)) ** 2).sum(axis=1)
    # A later triplet whose variance is still growing may yet overtake this one.
    reach = np.maximum.accumulate((variances + own)[::-1])[::-1]
    overtaken = reach > (variances + own) * (1 + 30 * precision)
    angles = np.where(overtaken, 1, np.minimum(np.sqrt(outside + inside), 1))
    return np.where(variances + own < max(rounding, NOTHING), 0, angles)
