"""The core U, from W: the entries that the chosen rows and columns share.

Every core here is W^H Q diag(gains) Q^H, where Q holds W's left singular vectors. Multiplying in
that order is as accurate as forming W's right singular vectors, and needs no second copy of W.
"""

from dataclasses import dataclass

import numpy as np

from blockcur_dask.maths.arrays import (
    EPS,
    Values,
    adjoint,
    column_slabs,
    energy,
    precision,
    product,
    scaled,
    squared_norm,
    wide,
)
from blockcur_dask.maths.estimation.profile import PROBE_WIDTH
from blockcur_dask.maths.regression.ridge import RidgePath
from blockcur_dask.maths.regression.row_constraints import free_effects
from blockcur_dask.maths.spectrum import Spectrum, left_vectors, numerical_rank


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

    def core(self, penalty: float = 0.0, rank: int | None = None) -> np.ndarray:
        """W^H (W W^H + penalty I)^-1 for W's best approximation of this rank.

        Without a penalty that is the pseudoinverse. The penalty is in units of `unit` squared.
        """
        k = self.spectrum.rank if rank is None else min(rank, self.spectrum.rank)
        Q = self.spectrum.left[:, :k]
        gains = 1 / (self.spectrum.values[:k] ** 2 + penalty)
        U = np.empty(self.W.shape[::-1], wide(self.W.dtype))
        for span, slab in column_slabs(self.W):
            U[span] = (adjoint(scaled(slab, self.unit)) @ Q * gains) @ adjoint(Q) / self.unit
        return U

    def ridge_path(self, targets: np.ndarray, unsampled_per_row: np.ndarray) -> RidgePath:
        """The ridge fits of `targets` (p, t) on W, for every penalty; see `RidgePath`."""
        squares = np.zeros(self.W.shape[0])
        squares[: self.spectrum.rank] = self.spectrum.values[: self.spectrum.rank] ** 2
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


@dataclass(frozen=True)
class NewRowRidge:
    """The ridge fit for rows that are not in A: only the error of left-out rows counts.

    The fitted rows' constraints stand beside W as further columns; see `row_constraints`.
    """

    intersection: Intersection
    c: int
    """How many of its columns are W's own."""

    @classmethod
    def of(cls, W: Values, row_constraints: np.ndarray, unit: float = 1.0) -> "NewRowRidge":
        """For W (p, c), whose rows obey the `row_constraints` (p, q)."""
        rounding = precision(W.dtype)
        columns = W
        if row_constraints.size:
            effects = free_effects(row_constraints, squared_norm(W, unit)) * unit
            columns = np.hstack([scaled(W, 1.0), effects])
        return cls(Intersection.of(columns, unit, rounding), W.shape[1])

    def path(self, targets: np.ndarray) -> RidgePath:
        """The fits to `targets` (p, t) for every penalty."""
        return self.intersection.ridge_path(targets, np.full(len(targets), 1 / EPS))

    def core(self, penalty: float) -> np.ndarray:
        """U, (c, p)."""
        return self.intersection.core(penalty)[: self.c]

    def padded(self, observed: Values) -> Values:
        """Other rows' entries in C, (h, c), with zeros in the constraints' columns."""
        extra = self.intersection.W.shape[1] - self.c
        return np.pad(scaled(observed, 1.0), ((0, 0), (0, extra))) if extra else observed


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


def ridge_penalty(
    intersection: Intersection, path: RidgePath, held_out: Values, F: np.ndarray
) -> float:
    """The penalty with the least leave-one-out error, or 0 if held-out rows prove that exact.

    With no more rows than A's rank, each is needed, so leaving one out looks hopeless although the
    unpenalised core is exact. `held_out` (h, c) are the held-out rows' entries in C, and F (p + h,
    p + h) is the triangle of the fitted rows followed by those.
    """
    r = intersection.W.shape[0]
    penalty = path.best_penalty(lowest=-30)
    if held_out.shape[0] == 0 or intersection.spectrum.rank == 0:
        return penalty
    k = intersection.spectrum.rank
    Q = intersection.spectrum.left[:, :k]
    squares = path.squares[:k]
    likeness = sum(
        scaled(held_out[:, span], intersection.unit)
        @ (adjoint(scaled(slab, intersection.unit)) @ Q)
        for span, slab in column_slabs(intersection.W)
    )
    rotated = adjoint(Q) @ F[:r]
    with_penalty, without = (
        energy(F[r:] - likeness / (squares + shift) @ rotated).sum() for shift in (penalty, 0.0)
    )
    return 0.0 if without < 1e-3 * with_penalty else penalty
