"""The core U, from W: the entries that the chosen rows and columns share.

Every core here is W^H Q diag(gains) Q^H, where Q holds W's left singular vectors. Multiplying in
that order is as accurate as forming W's right singular vectors, and needs no second copy of W.
"""

from dataclasses import dataclass

import numpy as np

from blockcur_dask.maths.arrays import (
    Values,
    adjoint,
    dense,
    energy,
    precision,
    product,
    scaled,
    wide,
)
from blockcur_dask.maths.estimation.profile import PROBE_WIDTH
from blockcur_dask.maths.operator import Operator
from blockcur_dask.maths.regression.ridge import RidgePath
from blockcur_dask.maths.spectrum import Spectrum, left_vectors, numerical_rank

EXACT_SHARE = 1e-3
"""A core that leaves under this share of the ridge core's squared error is taken to be exact."""


@dataclass(frozen=True)
class Intersection:
    """W (p, c), the entries that the fitted rows have in C, with the SVD of W / unit."""

    W: Values
    unit: float
    spectrum: Spectrum

    @classmethod
    def of(cls, W: Values, unit: float, rounding: float | None = None) -> "Intersection":
        """`rounding` is the precision of W's entries, if it is not that of its dtype."""
        left, values = left_vectors(W, unit)
        rank = numerical_rank(values, max(W.shape), rounding or precision(W.dtype))
        return cls(W, unit, Spectrum(left, values, rank))

    @property
    def basis(self) -> np.ndarray:
        """Q (p, rank)."""
        return self.spectrum.left[:, : self.spectrum.rank]

    @property
    def values(self) -> np.ndarray:
        """(rank,): the singular values that stand above rounding."""
        return self.spectrum.values[: self.spectrum.rank]

    def core(
        self, penalty: float = 0.0, rank: int | None = None, onto: np.ndarray | None = None
    ) -> np.ndarray:
        """W^H (W W^H + penalty I)^-1 for W's best approximation of this rank; times `onto` (p, r).

        Without a penalty that is the pseudoinverse. The penalty is in units of `unit` squared.
        """
        Q = self.basis[:, :rank]
        gains = 1 / (self.values[:rank] ** 2 + penalty)
        right = adjoint(Q) if onto is None else adjoint(Q) @ onto
        U = np.empty((self.W.shape[1], right.shape[1]), wide(self.W.dtype))
        for span, slab in Operator(self.W, self.unit).slabs(U.dtype):
            U[span] = (adjoint(slab) @ Q * gains) @ right / self.unit
        return U

    def coordinates_of(self, rows: Values) -> np.ndarray:
        """(h, rank): other rows (h, c) of C, over `unit`, along W's right singular vectors."""
        likeness = np.zeros((rows.shape[0], self.W.shape[0]), wide(self.W.dtype))
        if rows.shape[0]:
            others = Operator(rows, self.unit)
            for span, slab in Operator(self.W, self.unit).slabs(likeness.dtype):
                likeness += dense(others.slab(span, likeness.dtype) @ adjoint(slab))
        return likeness @ self.basis / self.values

    def ridge_path(self, targets: np.ndarray, unsampled_per_row: np.ndarray) -> RidgePath:
        """The ridge fits of `targets` (p, t) on W, for every penalty; see `RidgePath`."""
        squares = np.zeros(self.W.shape[0])
        squares[: self.spectrum.rank] = self.values**2
        return RidgePath(self.spectrum.left, squares, targets, unsampled_per_row)

    def novelty_probe(self, penalty: float, rng: np.random.Generator) -> np.ndarray:
        """P (c, 16) such that |x P| is about the norm of x outside the span of W's rows.

        For a row x of C it is the ridge leverage x (W^H W + penalty I)^-1 x^H, scaled so that a
        direction which W lacks altogether counts in full.
        """
        c = self.W.shape[1]
        k = self.spectrum.rank
        values = self.spectrum.values
        weakest = values[-1] ** 2 if k == len(values) else 0.0
        kept = np.sqrt((penalty + weakest) / (values[:k] ** 2 + penalty))
        if c > 3 * PROBE_WIDTH:
            mixer = rng.standard_normal((c, PROBE_WIDTH)) / np.sqrt(PROBE_WIDTH)
        else:
            mixer = np.eye(c)
        whitener = self.spectrum.whitener()
        along = whitener @ product(self.W, mixer, self.unit)
        removed = adjoint(whitener) @ ((1 - kept)[:, None] * along)
        return mixer - product(adjoint(self.W), removed, self.unit)


def weighted_intersection(
    W: Values, row_weights: np.ndarray, column_weights: np.ndarray, unit: float
) -> Intersection:
    """The paper's scaled intersection S_R^T A S, from W (r, c) and weights (r,) and (c,)."""
    weighted = scaled(W, unit)
    weighted *= row_weights[:, None]
    weighted *= column_weights
    return Intersection.of(weighted, 1.0, precision(W.dtype))


def pinv_core(
    W: Values,
    row_weights: np.ndarray,
    column_weights: np.ndarray,
    unit: float,
    rank: int | None = None,
) -> np.ndarray:
    """Algorithm 1's U (c, r), the pseudoinverse of the scaled W (r, c); with `rank`, its U_k.

    The sampling weights are folded into U, so that C and R stay unscaled.
    """
    U = weighted_intersection(W, row_weights, column_weights, unit).core(rank=rank)
    U *= column_weights[:, None]
    U *= row_weights / unit
    return U


def row_errors(observed: Values, U: np.ndarray, F: np.ndarray) -> np.ndarray:
    """(k,): the squared errors of the sampled rows under the core U (c, r).

    `observed` (k, c) are their entries in C, and F (k, k) is their triangle, with R's rows first.
    """
    return energy(F - product(observed, U) @ F[: U.shape[1]])


def is_exact_unpenalised(
    intersection: Intersection, penalty: float, held_out: np.ndarray, F: np.ndarray
) -> bool:
    """Whether held-out rows prove the core without a penalty to be exact.

    With no more rows than A's rank, each is needed, so leaving one out looks hopeless although that
    core is exact. `held_out` (h, rank) are their `coordinates_of`, and F (p + h, p + h) is the
    triangle of the fitted rows followed by them.
    """
    if held_out.size == 0:
        return False
    p = intersection.W.shape[0]
    values = intersection.values
    rotated = adjoint(intersection.basis) @ F[:p]
    with_penalty, without = (
        energy(F[p:] - (held_out * values / (values**2 + shift)) @ rotated).sum()
        for shift in (penalty, 0.0)
    )
    return bool(without < EXACT_SHARE * with_penalty)
