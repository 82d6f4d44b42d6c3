"""From a pass's products to singular triplets: the Rayleigh-Ritz step.

With Z an orthonormal basis of W, the products give Y Z exactly. Its SVD is that of Y Z Z^H, the
best approximation of Y whose rows lie in that span. In block Krylov, Z also takes in the right
vectors of the step before, whose products with Y are known from that step's SVD.
"""

from dataclasses import dataclass

import numpy as np

from blockcur_dask.linalg.stripe_products import Products
from blockcur_dask.linalg.stripes import PROBES
from blockcur_dask.linalg.tall import thin_svd
from blockcur_dask.maths.arrays import adjoint, energy, row_slabs


@dataclass(frozen=True, eq=False)
class Extraction:
    """Y (W @ combination) = vectors * values, with orthonormal columns on both sides."""

    vectors: np.ndarray
    """(length of a line, c)."""
    values: np.ndarray
    """(c,), largest first."""
    combination: np.ndarray
    """(columns of W, c), with 0 in the rows of the probes."""
    residuals: np.ndarray
    """(c, PROBES): each triplet's Y^H u - s v over the largest value, as the probes see it."""
    unexplained: float
    """The probes' estimate of |Y - Y Z Z^H|^2, over the largest value squared."""


def extract(products: Products, earlier: Extraction | None, precision: float) -> Extraction:
    """The triplets of one pass, whose products have the relative rounding `precision`.

    W's columns after the probes are the leading right vectors of the `earlier` step.
    """
    H = products.H[:, :-PROBES]
    probed = products.H[:, -PROBES:]
    width = H.shape[1]
    new, probes, old = np.split(products.triangle, [width, width + PROBES], axis=1)
    carried = old.shape[1]
    basis, from_new = _basis_of(new, precision)
    from_old = np.zeros((carried, basis.shape[1]))
    if earlier is not None and carried:
        overlap = adjoint(basis) @ old
        more, to_more = _basis_beyond(old - basis @ overlap, earlier.values[:width], precision)
        basis = np.hstack([basis, more])
        from_new = np.hstack([from_new, -from_new @ overlap @ to_more])
        from_old = np.hstack([from_old, to_more])
    YZ = np.empty((len(H), basis.shape[1]), from_new.dtype)
    for span, slab in row_slabs(H):
        YZ[span] = slab @ from_new
        if earlier is not None and carried:
            YZ[span] += (earlier.vectors[span, :carried] * earlier.values[:carried]) @ from_old
    U, s, Vh = thin_svd(YZ)
    largest = s.max(initial=0) or 1.0
    probed = probed / (largest * np.sqrt(PROBES))
    explained = (s / largest)[:, None] * (Vh @ adjoint(basis) @ probes) / np.sqrt(PROBES)
    to_basis = np.vstack([from_new, np.zeros((PROBES, basis.shape[1])), from_old])
    return Extraction(
        vectors=U,
        values=s,
        combination=to_basis @ adjoint(Vh),
        residuals=adjoint(U) @ probed - explained,
        unexplained=float(energy((probed - U @ explained).ravel())),
    )


def _basis_of(T: np.ndarray, precision: float) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of T's columns, and the matrix that makes it from them.

    Each column of H is rounded relative to its own column of W. Where those nearly cancel, the
    rounding would pass for a direction of Y, so that direction is left out.
    """
    norms = np.linalg.norm(T, axis=0)
    norms[norms == 0] = 1
    basis, sizes, turn = np.linalg.svd(T / norms, full_matrices=False)
    kept = sizes > np.sqrt(precision)
    return basis[:, kept], adjoint(turn[kept]) / sizes[kept] / norms[:, None]


def _basis_beyond(
    rest: np.ndarray, values: np.ndarray, precision: float
) -> tuple[np.ndarray, np.ndarray]:
    """The same for the `rest` that the earlier vectors have outside the new ones' span.

    A vector that has converged has next to none. Scaling that up would scale up rounding, which
    must stay well below the smallest of the singular `values` that are being refined.
    """
    basis, sizes, turn = np.linalg.svd(rest, full_matrices=False)
    kept = (sizes > np.sqrt(precision)) & (sizes * values[-1] > 100 * precision * values[0])
    return basis[:, kept], adjoint(turn[kept]) / sizes[kept]
