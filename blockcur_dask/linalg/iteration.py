"""Subspace iteration on a matrix that is read in passes: the one loop that all callers share.

It is the randomised subspace iteration of Halko, Martinsson and Tropp, with a Rayleigh-Ritz
extraction after every step. Y is the matrix, turned as `power_pass` describes.
"""

from collections.abc import Generator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blockcur_dask.linalg.extraction import Extraction, extract
from blockcur_dask.linalg.power_pass import PowerPass
from blockcur_dask.linalg.stripe_products import Products
from blockcur_dask.maths.arrays import precision
from blockcur_dask.maths.statistics.moments import Moments


@dataclass(frozen=True, eq=False)
class Step:
    """One step of the iteration."""

    number: int
    """From 1."""
    products: Products
    rounding: float
    """The relative rounding of the products."""

    @cached_property
    def triplets(self) -> Extraction:
        """Y's approximate singular triplets. A caller can refuse the products before it asks."""
        return extract(self.products.H, self.products.triangle, self.rounding)


def subspace_iteration(
    power_pass: PowerPass, Q: np.ndarray, known: Moments, steps: int, rng: np.random.Generator
) -> Generator[Step, None, None]:
    """Up to `steps` steps. Each reads the matrix when it is asked for, so a caller may stop early.

    The start Q (length of a line, any number) is orthonormal. Random vectors fill it up to the
    pass's width. `known` estimates the columns' moments, until the first pass has found them.
    """
    stripes = power_pass.stripes
    everywhere = np.ones(stripes.length, bool)
    for number in range(1, steps + 1):
        Q = completed(Q, stripes.width, everywhere, rng)
        products = power_pass.run(f"pass {number} of {steps}", Q, known)
        step = Step(number, products, precision(stripes.dtype))
        yield step
        # The next subspace comes from this step's products alone.
        Q = step.triplets.vectors
        known = products.moments
        del step, products  # They would otherwise stay in memory throughout the next pass.


def completed(
    vectors: np.ndarray, count: int, live: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(n, count): orthonormal `vectors`, then random ones that are 0 where `live` (n,) is False."""
    if vectors.shape[1] >= count:
        return vectors[:, :count]
    more = rng.standard_normal((len(vectors), count - vectors.shape[1])) * live[:, None]
    for _ in range(2):  # A second round restores what rounding leaves of the first.
        more = np.linalg.qr(more - vectors @ (vectors.conj().T @ more)).Q
    return np.hstack([vectors, more])
