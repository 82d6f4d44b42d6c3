"""Block Krylov iteration on a matrix that is read in passes: the one loop that all callers share.

Each step multiplies the leading left vectors of the step before by Y^H and by Y, and extracts
triplets from the result together with the right vectors that it *carries* from that step. While it
carries them all, the space is the block Krylov space of Musco and Musco; with fewer it is a thick
restart; and with none, the subspace iteration of Halko, Martinsson and Tropp. Y is the matrix,
turned as `power_pass` describes.
"""

from collections.abc import Generator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blockcur_dask.execution.graph import Node
from blockcur_dask.linalg.extraction import Extraction, extract
from blockcur_dask.linalg.power_pass import PowerPass
from blockcur_dask.linalg.settling import Mixing, angles
from blockcur_dask.linalg.stripe_products import Products
from blockcur_dask.linalg.tall import thin_svd
from blockcur_dask.maths.arrays import adjoint, precision
from blockcur_dask.maths.statistics.moments import Moments


@dataclass(frozen=True, eq=False)
class Step:
    """One step of the iteration."""

    number: int
    """From 1."""
    products: Products
    rounding: float
    """The relative rounding of the products."""
    earlier: Extraction | None
    """The triplets of the step before, if this one carries some of them."""
    start: tuple[int, int, float]
    """The first three members of its `Mixing`."""
    before: tuple[Mixing, ...]

    @cached_property
    def triplets(self) -> Extraction:
        """Y's approximate singular triplets. A caller can refuse the products before it asks."""
        return extract(self.products, self.earlier, self.rounding)

    @property
    def history(self) -> tuple[Mixing, ...]:
        """How each step so far made its triplets."""
        return *self.before, Mixing(*self.start, self.triplets.combination, self.triplets.values)

    def angles(self, k: int) -> np.ndarray:
        """(k,): each leading triplet's estimated angle to the exact one."""
        return angles(self.triplets, self.history, k, self.rounding)


def subspace_iteration(
    power_pass: PowerPass, Q: np.ndarray, known: Moments, steps: int, rng: np.random.Generator
) -> Generator[Step, None, None]:
    """Up to `steps` steps. Each reads the matrix when it is asked for, so a caller may stop early.

    The start Q (length of a line, any number) is orthonormal. Random vectors fill it up to the
    pass's width. `known` estimates the columns' moments, until the first pass has found them.
    """
    stripes = power_pass.stripes
    everywhere = np.ones(stripes.length, bool)
    earlier = None
    carried: list[Node] = []
    history: tuple[Mixing, ...] = ()
    for number in range(1, steps + 1):
        fresh = max(0, stripes.width - Q.shape[1])
        Q = completed(Q, stripes.width, everywhere, rng)
        products = power_pass.run(f"pass {number} of {steps}", Q, known, carried)
        share = power_pass.least_gain(known, products.moments) ** 2 / stripes.length
        start = (stripes.width, fresh, share)
        step = Step(number, products, precision(stripes.dtype), earlier, start, history)
        yield step
        Q = step.triplets.vectors
        known = products.moments
        history = step.history
        if stripes.carried:
            earlier = step.triplets
            carried = products.parts(earlier.combination[:, : stripes.carried], stripes.dtype)
        del step, products  # They would otherwise stay in memory throughout the next pass.


def completed(
    vectors: np.ndarray, count: int, live: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(n, count): orthonormal `vectors`, then random ones that are 0 where `live` (n,) is False."""
    if vectors.shape[1] >= count:
        return vectors[:, :count]
    more = rng.standard_normal((len(vectors), count - vectors.shape[1])) * live[:, None]
    for _ in range(2):  # A second round restores what rounding leaves of the first.
        more = thin_svd(more - vectors @ (adjoint(vectors) @ more))[0]
    return np.hstack([vectors, more])
