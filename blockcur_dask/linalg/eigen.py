"""The largest eigenvalues of a Gram matrix, with every copy of one that is repeated.

Whitened, one-hot and periodic data have repeated eigenvalues, and both of SciPy's quick solvers
lose some of those without an error. So each answer is checked here, and completed if need be.
"""

import contextlib
import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from blockcur_dask.maths.arrays import adjoint

Product = Callable[[np.ndarray], np.ndarray]
"""Multiplies a Gram matrix (side, side) by a vector (side,)."""

_OVERLOOKED = 1e-4
"""The chance that a random vector holds too little of a lost eigenvector to reveal it."""
_MOST_STEPS = 500
"""A search for lost copies that is undecided after so many products leaves the matter to ARPACK."""


def leading_eigenvectors(K: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` largest eigenvalues of K (side, side) in rising order, and their vectors."""
    side = len(K)
    # LAPACK finds a subset by bisection, which comes back short if the cut falls within a tie.
    with contextlib.suppress(np.linalg.LinAlgError):
        values, vectors = scipy.linalg.eigh(K, subset_by_index=(side - count, side - 1))
        if len(values) == count:
            return values, vectors
    values, vectors = scipy.linalg.eigh(K, driver="evd")
    return values[-count:], vectors[:, -count:].copy()


def leading_by_lanczos(
    times: Product, side: int, dtype: np.dtype, count: int, tol: float
) -> np.ndarray:
    """Orthonormal eigenvectors (side, count) for the largest eigenvalues, from products alone.

    The Krylov space of one vector meets each eigenspace in one direction, so ARPACK finds every
    distinct value but perhaps not its copies, and fills their places with smaller values. A lost
    copy is then an eigenvalue of the matrix outside the vectors found, where a new start finds it.
    """
    rng = np.random.default_rng(0)
    values, vectors = _arpack(times, _random_vector(rng, side, dtype), count, tol)
    for _ in range(count - 1):  # Each round puts at least one more vector in its place.
        tie = 10 * tol * values + 1e-14 * values[-1]  # ARPACK's error, and rounding.
        # A copy of the smallest value would change nothing, so the next one up is what matters.
        above = (values - tie)[values - 2 * tie > values[0]]
        outside = partial(_times_outside, times, vectors)
        if not above.size or _all_below(outside, _random_vector(rng, side, dtype), above[0]):
            break
        more_values, more = _arpack(outside, _random_vector(rng, side, dtype), count - 1, tol)
        if more_values[-1] < above[0]:
            break
        values = np.concatenate([values, more_values])
        best = np.argsort(values)[-count:]
        values = values[best]
        vectors = np.linalg.qr(np.hstack([vectors, more])[:, best]).Q
    return vectors


def _random_vector(rng: np.random.Generator, side: int, dtype: np.dtype) -> np.ndarray:
    vector = rng.standard_normal(side)
    return (vector / np.linalg.norm(vector)).astype(dtype)


def _arpack(
    times: Product, start: np.ndarray, count: int, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """`count` eigenvalues in rising order, and orthonormal vectors (side, count) for them."""
    side = len(start)
    operator = LinearOperator((side, side), times, dtype=start.dtype)
    try:
        values, vectors = eigsh(operator, count, v0=start, tol=tol)
    except ArpackError:  # Many ties can leave it no shift to restart with, unless it has more room.
        values, vectors = eigsh(operator, count, v0=start, tol=tol, ncv=min(side, 4 * count + 60))
    order = np.argsort(values)
    return values[order], np.linalg.qr(vectors[:, order]).Q


def _times_outside(times: Product, eigenvectors: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The product with the same matrix, but for the eigenvalue 0 along these `eigenvectors`."""
    product = times(vector)
    return product - eigenvectors @ adjoint(adjoint(product) @ eigenvectors)


def _all_below(times: Product, start: np.ndarray, limit: float) -> bool:
    """Whether Lanczos steps from the random unit vector `start` show no eigenvalue from `limit` up.

    Step j makes the unit vector p_j(K) start, where p_j is a polynomial whose roots are the Ritz
    values. If `start` has the coordinate c along an eigenvector of value x, then |c p_j(x)| <= 1.
    While p_1(limit), ..., p_j(limit) are positive, all those roots lie below the limit (Sturm), so
    p_j rises from there, and |c| <= 1 / p_j(limit) for every x from the limit up. A random start
    has |c| under e / sqrt(side) with a chance of about e. No vector need converge, or be kept.
    """
    enough = math.sqrt(len(start)) / _OVERLOOKED
    vector = start
    vector_before = np.zeros_like(start)
    height = 1.0  # p_j(limit), which follows the same recurrence as the vectors.
    height_before = 0.0
    beta = 0.0
    for _ in range(_MOST_STEPS):
        rest = times(vector) - beta * vector_before
        alpha = np.vdot(vector, rest).real
        rest -= alpha * vector
        rise = (limit - alpha) * height - beta * height_before
        beta = float(np.linalg.norm(rest))
        if rise <= 0:
            return False
        if rise > enough * beta:
            return True
        vector_before, vector = vector, rest / beta
        height_before, height = height, rise / beta
    return False
