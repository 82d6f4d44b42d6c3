"""Step 3 on arrays: the rows of R, the core U, and the errors that it leaves."""

from dataclasses import dataclass
from typing import NamedTuple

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
from blockcur_dask.maths.estimation import FEWEST_HELD_OUT, PROBE_WIDTH, SketchEvidence
from blockcur_dask.maths.operator import Operator
from blockcur_dask.maths.ridge import RidgePath, narrowed
from blockcur_dask.maths.sampling import ranking, stream
from blockcur_dask.maths.spectrum import Spectrum, leading_left, numerical_rank

# Choosing R's rows from a larger pool, by greedy subset selection on the pool's triangle.


_RESTART_BELOW = 1e-8
"""Norms are updated by subtraction, so they are taken afresh once this share of them is left.
That is the root of double precision's rounding, so half of their digits still hold."""


def best_rows(F: np.ndarray, targets: np.ndarray, count: int, precision: float) -> np.ndarray:
    """Positions of `count` rows of F (p, k), each adding most to their span's share of `targets`.

    `targets` (t, k) are rows in the same basis as F. Once the chosen rows span all the others to
    within `precision`, the rest follow by decreasing norm.
    """
    # Let x be what is left of a row outside the chosen rows' span. Choosing it adds the direction
    # q = x / |x|, which holds |T q^H|^2 = |x T^H|^2 / |x|^2 of the targets T: overlap over norm.
    # Every other y then loses a q, where a = y q^H. So its overlap loses a (q T^H) and its norm
    # |a|^2, and a step costs two products with a vector.
    chosen: list[int] = []
    rest = F
    sizes = energy(F)
    noise = (8 * precision) ** 2 * sizes
    while len(chosen) < count and (norms := _norms(rest, noise, chosen)).any():
        floor = np.maximum(noise, _RESTART_BELOW * norms)
        overlaps = rest @ adjoint(targets)
        first = len(chosen)
        directions = np.zeros((count - first, F.shape[1]), F.dtype)
        while len(chosen) < count and (usable := norms > floor).any():
            gains = np.divide(energy(overlaps), norms, out=np.full(len(F), -1.0), where=usable)
            best = int(np.argmax(gains >= gains.max() * (1 - 1e-6)))  # Rounding must not decide.
            before = directions[: len(chosen) - first]
            direction = rest[best]
            for _ in range(2):  # A second Gram-Schmidt step removes the rounding of the first.
                direction = direction - (before.conj() @ direction) @ before
            direction = directions[len(before)] = direction / np.linalg.norm(direction)
            along = rest @ direction.conj()
            overlaps -= along[:, None] * (targets.conj() @ direction)
            norms -= np.abs(along) ** 2
            norms[best] = 0
            chosen.append(best)
        if len(chosen) < count:
            rest = rest - (rest @ adjoint(directions)) @ directions
            targets = targets - (targets @ adjoint(directions)) @ directions
    others = ranking(sizes)
    return np.r_[chosen, others[~np.isin(others, chosen)]][:count].astype(np.int64)


def _norms(rest: np.ndarray, noise: np.ndarray, chosen: list[int]) -> np.ndarray:
    """(p,): the squared norm that is left of each row; 0 if it is chosen, or is only rounding."""
    norms = energy(rest)
    norms[chosen] = 0
    return np.where(norms > noise, norms, 0)


def in_terms_of(F: np.ndarray, kept: np.ndarray, precision: float) -> np.ndarray:
    """F F[kept]^+, (p, r): each row's least-squares coefficients on the kept rows."""
    left, values, right = np.linalg.svd(F[kept], full_matrices=False)
    k = numerical_rank(values, max(F.shape), precision)
    return (F @ adjoint(right[:k]) / values[:k]) @ adjoint(left[:, :k])


def onto_span(X: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The rows of X (h, n), projected on the span of `rows` (r, n)."""
    basis = np.linalg.qr(adjoint(rows)).Q
    return X @ basis @ adjoint(basis)


# The core U, from W: the entries that the chosen rows and columns share.
#
# Every core here is W^H Q diag(gains) Q^H, where Q holds W's left singular vectors. Multiplying in
# that order is as accurate as forming W's right singular vectors, and needs no second copy of W.


EXACT_SHARE = 1e-3
"""A core that leaves under this share of the ridge core's squared error is taken to be exact.
An exact core leaves only rounding, so the share need only be too small to come by chance."""


@dataclass(frozen=True)
class Intersection:
    """W (p, c), the entries that the fitted rows have in C, with the SVD of W / unit."""

    W: Values
    unit: float
    spectrum: Spectrum

    @classmethod
    def of(cls, W: Values, unit: float, rounding: float | None = None) -> "Intersection":
        """`rounding` is the precision of W's entries, if it is not that of its dtype."""
        left, values = leading_left(Operator(W, unit), 1, W.shape[0])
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
        # With W = Q diag(s) V^H, the leverage is the sum of |x v_j|^2 / (s_j^2 + penalty). A
        # direction outside V is given the weakest s, or 0 if W is rank-deficient. Scaled to count
        # that in full, the leverage is |x (I - V diag(1 - kept) V^H)|^2. A Gaussian mixer keeps
        # squared norms on average, and V^H = whitener W spares forming V.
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


# Step 3 on arrays: the core U from W, and the errors that it leaves in the sampled rows.
#
# The k sampled rows are the p rows that the core is fitted to, followed by the held-out rows. R is
# all of the p, or the r of them that are kept from a pool.


ROW_TARGETS = 128
"""How many combinations of the fitted rows stand for them all when R's rows are chosen.
A step of the choice costs in proportion to it. The number has no derivation."""


@dataclass(frozen=True, eq=False)
class Examples:
    """All that a fit needs to know of the k sampled rows, apart from their entries in C."""

    F: np.ndarray
    """(k, k): their triangle, in units of `unit`."""
    unit: float
    unsampled_per_row: np.ndarray
    """(p,): how many other rows of A each fitted row is an example of."""
    seed: int
    keep: int | None = None
    """How many of the fitted rows to choose for R; None if they are R as drawn."""
    kept: np.ndarray | None = None
    """Or their positions, if those are known already."""


@dataclass(frozen=True)
class FitErrors:
    """What a fit leaves unexplained, as squared norms in units of `unit`."""

    errors: np.ndarray
    """(k,): each sampled row's error."""
    optimism: np.ndarray
    """(p,): how much larger it would be had that row been left out; 0 if held-out rows tell."""
    penalty: float
    order: np.ndarray
    """(r,): R's rows as positions among the p, first chosen first."""
    reduced: np.ndarray
    """(k, rank): the sampled rows' entries in C, along W's right singular vectors."""
    rotated_onto: np.ndarray
    """(rank, r): W's left singular vectors, as combinations of R's rows."""


class Fitted(NamedTuple):
    U: np.ndarray
    """(c, r)."""
    errors: FitErrors


def fitted(
    intersection: Intersection,
    held_out: Values,
    examples: Examples,
    weights: tuple[np.ndarray, np.ndarray] | None,
    penalty: float | None = None,
) -> Fitted:
    """The core and its errors, from W (p, c) and the held-out rows' entries in C (k - p, c).

    With the row and column `weights` U is Algorithm 1's; without, the ridge core.
    """
    F = examples.F
    unit = examples.unit
    W = intersection.W
    p = W.shape[0]
    rng = stream(examples.seed, "sketch")
    targets = narrowed(F[:p, :p], rng)
    path = intersection.ridge_path(targets, examples.unsampled_per_row)
    coordinates = intersection.coordinates_of(held_out)
    if weights is None:
        tuned = path.best_penalty(lowest=-30) if penalty is None else penalty
        exact = penalty is None and is_exact_unpenalised(intersection, tuned, coordinates, F)
        penalty = 0.0 if exact else tuned
        squares = intersection.values[:, None] ** 2
        explained = squares / (squares + tuned) * (adjoint(intersection.basis) @ F[:p, :p])
    else:
        penalty = 0.0
        explained = product(W, pinv_core(W, *weights, unit)) @ F[:p, :p]
        unweighted_rows = weighted_intersection(W, np.ones(p), weights[1], unit)
        path = unweighted_rows.ridge_path(targets, examples.unsampled_per_row)
    optimism = np.zeros(p)
    if held_out.shape[0] < FEWEST_HELD_OUT:
        optimism = path.optimism(max(penalty, path.penalty_at(-30)))
    order = np.arange(p) if examples.kept is None else examples.kept
    if examples.kept is None and examples.keep is not None:
        explained = adjoint(narrowed(adjoint(explained), rng, ROW_TARGETS))
        order = best_rows(F[:p, :p], explained, examples.keep, precision(W.dtype))
    kept = np.sort(order)
    onto = in_terms_of(F[:p, :p], kept, precision(W.dtype)) if len(kept) < p else None
    if weights is None:
        U = intersection.core(penalty, onto=onto)
    else:
        U = pinv_core(W[kept], weights[0][kept], weights[1], unit)
    coefficients = np.vstack([product(W, U), product(held_out, U)])
    errors = energy(F - coefficients @ F[kept])
    reduced = np.vstack([intersection.basis * intersection.values, coordinates])
    rotated_onto = adjoint(intersection.basis)
    rotated_onto = rotated_onto if onto is None else rotated_onto @ onto
    return Fitted(U, FitErrors(errors, optimism, penalty, order, reduced, rotated_onto))


# Checking the ridge penalty against the sketch, which needs neither C nor held-out rows.
#
# Leaving one row out misjudges the penalty in two cases. With no more rows than A's rank, the core
# without a penalty is exact. In a banded or very uneven matrix the sampled rows have little in
# common, so a large core seems harmless, while other rows that share its columns are amplified.
#
# Another penalty changes the sketch's coefficients on R by D = L diag(d) B, where only the vector d
# depends on the penalty. The sketch's squared error is therefore a quadratic form in d.
#
# Here L is the sketch along W's right singular vectors, B is `rotated_onto`, and d is the change in
# s / (s^2 + penalty). With E the present residual, and R R^H = F F^H,
#
#     |E - D R|^2 = |E|^2 - 2 Re tr(D^H E R^H) + |D F|^2.
#
# The middle term is linear in d, with the coefficients Re diag(L^H (E R^H) B^H). The last is
# d^T Re(L^H L * conj(B F F^H B^H)) d, where * multiplies entry by entry.


WORTH_RAISING = 0.95
"""A larger penalty must bring the squared error down to this share, so as not to fit the sketch.
The margin has no derivation."""


def penalty_by_sketch(
    fit: FitErrors, coordinates: np.ndarray, sketch: SketchEvidence, F: np.ndarray, may_raise: bool
) -> float:
    """The fit's own penalty, unless the sketch shows 0 to be exact or a larger one to be better.

    `coordinates` (s, rank) are the sketch's along W's right singular vectors, and F (r, r) is R's
    triangle.
    """
    if coordinates.size == 0:
        return fit.penalty
    values = np.linalg.norm(fit.reduced[: len(fit.optimism)], axis=0)
    B = fit.rotated_onto
    moved = B @ F
    linear = np.vecdot((sketch.overlap @ adjoint(B)).T, coordinates.T).real
    quadratic = ((adjoint(coordinates) @ coordinates) * (moved @ adjoint(moved)).conj()).real
    present = sketch.errors.sum()

    def error(penalty: float) -> float:
        d = values / (values**2 + penalty) - values / (values**2 + fit.penalty)
        return float(present - 2 * d @ linear + d @ quadratic @ d)

    if error(0.0) < EXACT_SHARE * present:
        return 0.0
    tried = values[0] ** 2 * 10.0 ** np.arange(-24, 3.5, 0.5)
    best = min(tried[tried > fit.penalty], key=error, default=fit.penalty)
    return float(best) if may_raise and error(best) < WORTH_RAISING * present else fit.penalty
