"""The leading singular triplets of a preprocessed matrix, for `pca` and the paper's quantities.

A matrix that one task can hold goes to `in_memory`. Any other is read in `Passes`, as Y, and each
of three steps gives an `SVD` of it:

    from_square   exact, where the lines are short: the vectors of Y Y^H, or of its triangle
    iteration     block Krylov iteration, a pass a step, with an estimate of what error remains
    projected     the best triplets within a subspace, as accurate as Y's entries

Callers choose the steps, by what they promise to read: `components.analysis` and `theory`.
"""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from blockcur_dask.execution.blas import single_threaded
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, constant, inline
from blockcur_dask.linalg.passes import PROBES, Held, Passes, Products, Square, Stripes
from blockcur_dask.maths.arrays import (
    EPS,
    Values,
    adjoint,
    energy,
    inexact,
    precision,
    row_slabs,
    wide,
)
from blockcur_dask.maths.operator import Operator, measured
from blockcur_dask.maths.preprocessing import Moments, Preprocessing
from blockcur_dask.maths.spectrum import (
    THREADED_EIGEN_SIDE,
    THREADED_SVD_SIDE,
    Method,
    leading_eigenvectors,
    leading_left,
    thin_svd,
)

Product = Callable[[np.ndarray], np.ndarray]
"""Multiplies a Gram matrix (side, side) by a vector (side,)."""

SETTLED = 0.1
"""The largest estimated angle, in radians, of a settled component: a correlation of 0.995."""
ROUNDINGS = 30
"""A singular value within so many roundings of the largest may be nothing but rounding. Fewer
would take noise for components, and more would discard weak ones."""
_NOTHING = 1e-22
"""A variance below this share of the largest is rounding, which cancellation in W can amplify."""
_MARGIN = 8
"""What `PROBES` random vectors measure is too low by this factor about once in 500 times: that is
the chance that a chi-square of 8 degrees of freedom is under 1."""
_EXPOSED = 4 * _MARGIN
"""The expected weight in the left vectors at which a missed direction could not go unseen."""
_OVERLOOKED = 1e-4
"""The chance that a random vector holds too little of a lost eigenvector to reveal it."""
_MOST_STEPS = 500
"""A search for lost copies that is undecided after so many products leaves the matter to ARPACK."""


@dataclass(frozen=True, eq=False)
class Triplets:
    """Leading singular triplets of X (m, n): X ~ left (m, k) @ diag(values) @ right (n, k)^H."""

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray
    moments: Moments
    live: np.ndarray
    """True for a row that is not masked."""
    rounding: float = EPS
    """Relative to the largest singular value."""


@dataclass(frozen=True, eq=False)
class SVD:
    """Leading singular triplets of Y, with the right vectors left where the stripes are."""

    stripes: Stripes
    left: np.ndarray
    """(length of a line, c)."""
    values: np.ndarray
    """At least c, largest first."""
    right: Callable[[int, np.dtype], list[Node]]
    """Gives each stripe's rows of the first so many right vectors, for the sweep's next run."""
    moments: Moments
    live: np.ndarray
    rounding: float

    def gathered(self, engine: Engine, k: int) -> Triplets:
        """The first k as those of X, in the calling process. The right vectors must be held."""
        parts = self.right(k, inexact(self.stripes.matrix.dtype))
        along = self.left[:, :k]
        across = np.concatenate(engine.run("gathering the result", parts))
        left = along if self.stripes.axis else across
        right = across if self.stripes.axis else along
        return Triplets(left, self.values[:k], right, self.moments, self.live, self.rounding)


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


# Exactly, out of core.


def from_square(passes: Passes, method: Method, square: Square) -> SVD | None:
    """The stripes' `width` triplets from Y's square; None if that is out of range.

    Y = U diag(s) V^H gives Y Y^H = U diag(s)^2 U^H, and then V = Y^H U / s, which takes a pass
    whenever it is asked for.
    """
    stripes = passes.stripes
    matrix = square.matrix
    used = np.ones(stripes.length, bool)
    if passes.measures:
        used = square.live if stripes.axis else square.moments.count > 0
    if not used.all():  # Masked entries must be exactly 0 in the vectors.
        matrix = matrix[used] if method.by_qr else matrix[np.ix_(used, used)]
    threaded_side = THREADED_SVD_SIDE if method.by_qr else THREADED_EIGEN_SIDE
    with single_threaded(stripes.length < threaded_side):
        found = method.leading(matrix, min(stripes.width, len(matrix)))
    if found is None:
        return None
    vectors, values = found
    left = np.zeros((stripes.length, vectors.shape[1]), wide(method.dtype))
    # Eigenvectors are only as orthonormal as their precision.
    left[used] = vectors if method.by_qr else np.linalg.qr(vectors.astype(left.dtype)).Q

    def right(k: int, dtype: np.dtype) -> list[Node]:
        shared = constant(left[:, :k])
        return [
            inline(_right_vectors, Z, stripes.axis, shared, values[:k], dtype)
            for Z in passes.whole_stripes(passes.preprocessing, square.moments)
        ]

    return SVD(stripes, left, values, right, square.moments, square.live, precision(method.dtype))


def _right_vectors(
    Z: Operator, axis: int, U: np.ndarray, values: np.ndarray, dtype: np.dtype
) -> np.ndarray:
    W = Z.adjoint_times(U) if axis else Z.times(U)
    W /= np.where(values > 0, values, np.inf)
    return W.astype(dtype, copy=False)


def projected(passes: Passes, Q: np.ndarray, moments: Moments, live: np.ndarray) -> SVD:
    """The triplets of Q Q^H Y, for an orthonormal Q (length of a line, c), in one pass.

    W = Y^H Q is an orthonormal matrix times its triangle T. So if T^H = G diag(s) J^H, then
    Q Q^H Y = Q W^H = (Q G) diag(s) (W G / s)^H. Nothing is squared here, which undoes whatever
    rounding mixed among Q's columns, and lets no rounding pass for rank.
    """
    W = passes.project(Q, moments)
    turn, values, _ = np.linalg.svd(adjoint(W.triangle), full_matrices=False)

    def right(k: int, dtype: np.dtype) -> list[Node]:
        return W.times(turn[:, :k] / np.where(values[:k] > 0, values[:k], np.inf), dtype)

    # Dividing by a smaller singular value would leave the right vectors far from orthogonal.
    rounding = max(precision(passes.stripes.dtype), 1e4 * EPS)
    return SVD(passes.stripes, Q @ turn, values, right, moments, live, rounding)


# By iteration. Each step multiplies the leading left vectors of the step before by Y^H and by Y,
# and extracts triplets from the result together with the right vectors that it *carries* from that
# step. While it carries them all, the space is the block Krylov space of Musco and Musco; with
# fewer it is a thick restart; and with none, the subspace iteration of Halko, Martinsson and Tropp.


class _Ritz(NamedTuple):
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


class _Mixing(NamedTuple):
    """How one step made its triplets from its start: all that `_exposure` needs of it."""

    width: int
    fresh: int
    """How many of the start's `width` vectors, the last ones, were random."""
    share: float
    """The least expected square of a direction's coordinate along one of those."""
    combination: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Step:
    """One step of the iteration. A caller can refuse its `products` before it asks for more."""

    number: int
    """From 1."""
    stripes: Stripes
    products: Products
    earlier: _Ritz | None
    """The triplets of the step before, if this one carries some of them."""
    fresh: int
    share: float
    """See `_Mixing`."""
    before: tuple[_Mixing, ...]

    @cached_property
    def ritz(self) -> _Ritz:
        return _extract(self.products, self.earlier, precision(self.stripes.dtype))

    @property
    def history(self) -> tuple[_Mixing, ...]:
        """How each step so far made its triplets."""
        ritz = self.ritz
        own = _Mixing(self.stripes.width, self.fresh, self.share, ritz.combination, ritz.values)
        return *self.before, own

    @property
    def svd(self) -> SVD:
        """Y's approximate triplets."""
        ritz = self.ritz
        found = self.products
        right = partial(_combined, found.W, ritz.combination)
        rounding = precision(self.stripes.dtype)
        return SVD(
            self.stripes, ritz.vectors, ritz.values, right, found.moments, found.live, rounding
        )

    def angles(self, k: int) -> np.ndarray:
        """(k,): each leading triplet's estimated angle to the exact one, at most 1."""
        return _angles(self.ritz, self.history, k, precision(self.stripes.dtype))


def _combined(W: Held, combination: np.ndarray, k: int, dtype: np.dtype) -> list[Node]:
    return W.times(combination[:, :k], dtype)


def iteration(
    passes: Passes, Q: np.ndarray, known: Moments, steps: int, rng: np.random.Generator
) -> Generator[Step, None, None]:
    """Up to `steps` steps. Each reads the matrix when it is asked for, so a caller may stop early.

    The start Q (length of a line, any number) is orthonormal. Random vectors fill it up to the
    stripes' width. `known` estimates the columns' moments, until the first pass has found them.
    """
    stripes = passes.stripes
    everywhere = np.ones(stripes.length, bool)
    earlier = None
    carried: list[Node] = []
    history: tuple[_Mixing, ...] = ()
    for number in range(1, steps + 1):
        fresh = max(0, stripes.width - Q.shape[1])
        Q = completed(Q, stripes.width, everywhere, rng)
        products = passes.power(f"pass {number} of {steps}", Q, known, carried)
        # A random unit vector has an expected square of 1 / length along any direction.
        share = _least_gain(passes, known, products.moments) ** 2 / stripes.length
        step = Step(number, stripes, products, earlier, fresh, share, history)
        yield step
        Q = step.ritz.vectors
        known = products.moments
        history = step.history
        if stripes.carried:
            earlier = step.ritz
            carried = step.svd.right(stripes.carried, stripes.dtype)
        del step, products  # They would otherwise stay in memory throughout the next pass.


def _least_gain(passes: Passes, known: Moments, exact: Moments) -> float:
    """The least factor, up to 1, by which scaling by `known` moments changed a row of the start."""
    steps = passes.preprocessing
    if passes.stripes.axis or not steps.scale:
        return 1.0
    gain = steps.gain(exact)
    counts = (gain > 0) & (exact.spread > 0)
    return float((steps.gain(known)[counts] / gain[counts]).min(initial=1))


def _extract(products: Products, earlier: _Ritz | None, precision: float) -> _Ritz:
    """The Rayleigh-Ritz step, for products with the relative rounding `precision`.

    W = [new, probes, old], where `old` are the leading right vectors of the `earlier` step. Take an
    orthonormal basis Z = new A + old B of both. The pass gave Y new, and the earlier step has
    Y old = U s, so Y Z is known with no further read. Its SVD, U diag(s) V^H, gives the triplets
    (U, s, Z V) of Y Z Z^H, the best approximation of Y whose rows lie in that span.

    W itself is not needed. Its triangle has the same inner products, and stands for it below.
    """
    H = products.H[:, :-PROBES]
    probed = products.H[:, -PROBES:]
    width = H.shape[1]
    new, probes, old = np.split(products.W.triangle, [width, width + PROBES], axis=1)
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
    # For random signs g, |E g|^2 has the mean |E|^2. With E = Y - Y Z Z^H and the probes as g,
    # E g = Y g - U s V^H Z^H g. A triplet's residual Y^H u - s v is E^H u, so it shows in u^H E g.
    probed = probed / (largest * np.sqrt(PROBES))
    explained = (s / largest)[:, None] * (Vh @ adjoint(basis) @ probes) / np.sqrt(PROBES)
    to_basis = np.vstack([from_new, np.zeros((PROBES, basis.shape[1])), from_old])
    return _Ritz(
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


def _angles(found: _Ritz, history: Sequence[_Mixing], k: int, precision: float) -> np.ndarray:
    """(k,): each leading triplet's estimated angle to the exact one of its rank; 0 past Y's rank.

    A small residual shows that a triplet is near *some* exact one. It cannot show that no larger
    one lies outside the subspace, as a local event does that the starting sample missed. So the
    angle is 1 if a later triplet may overtake this one, or if what is unexplained has room for a
    larger direction that the random vectors would not yet have exposed.

    `history` ends with the step that `found` them.
    """
    s = found.values
    if not s.any():
        return np.ones(k)
    variances = (s / s[0]) ** 2
    own = energy(found.residuals)
    rounding = (ROUNDINGS * precision) ** 2
    width = history[-1].width
    local = _from_residuals(variances, found.residuals, width, precision)[:k]
    # A later triplet whose variance is still growing may yet overtake this one. Those past the
    # refined ones never converge, and a margin on them would hold up the others for good.
    margins = np.where(np.arange(len(s)) < width, _MARGIN, 1)
    reach = np.maximum.accumulate((variances + margins * own)[::-1])[::-1]
    overtaken = np.append(reach[1:], 0) > (variances + own) * (1 + ROUNDINGS * precision) + rounding
    has_room = _MARGIN * found.unexplained > variances[:k]
    displaced = has_room & (_exposure(history, s[:k]) < _EXPOSED)
    estimates = np.where(overtaken[:k] | displaced, 1, np.minimum(local, 1))
    estimates[(variances + own)[:k] < max(rounding, _NOTHING)] = 0
    # Fewer than k triplets mean a lower rank, unless the first ones drowned the others.
    beyond = float(found.unexplained > max(rounding, _NOTHING) * len(found.vectors))
    return np.append(estimates, np.full(k - len(estimates), beyond))


def _from_residuals(
    variances: np.ndarray, residuals: np.ndarray, width: int, precision: float
) -> np.ndarray:
    """(c,): the angles by first-order perturbation theory.

    `variances` (c,) are s^2 relative to the largest, and the leading `width` of them were refined.

    Y v = s u holds exactly, and Y^H u = s v + r with r outside the subspace. So Y^H Y v - s^2 v is
    s r, and v is off by s |r| over the gap between s^2 and the variances `outside`. Those are taken
    to lie below the last refined one, and by no less than a quarter of s^2.

    Removing r_i from triplet i couples it to triplet j by about <r_i, r_j> s^2 / gap. That turns it
    `inside` the subspace, by the coupling over the gap between the two.
    """
    own = energy(residuals)
    rounding = (ROUNDINGS * precision) ** 2
    below = np.maximum(variances - variances[:width][-1], variances / 4) + rounding
    outside = own * variances / below**2
    # Two triplets are coupled through what both miss. The probes measure that so roughly that it
    # is taken as no less than the product of the two residuals.
    missed = np.sqrt(np.abs(residuals @ adjoint(residuals)) ** 2 + np.outer(own, own))
    coupling = missed * (variances / below)[:, None]
    gaps = np.abs(variances[:, None] - variances) + np.diag(np.full(len(variances), np.inf))
    inside = ((coupling / (gaps + ROUNDINGS * precision * variances + rounding)) ** 2).sum(axis=1)
    return np.sqrt(outside + inside)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def _exposure(history: Sequence[_Mixing], values: np.ndarray) -> np.ndarray:
    """(k,): the weight that a direction of each singular value would have in the left vectors.

    That is its expected squared coordinates, had it entered through the random vectors alone and
    been combined as they were. Far above 1, such a direction would have taken over a triplet.

    A singular direction of value s is followed through the steps exactly: Y^H turns its coordinate
    a in a left vector into s a in a column of W, `combination` mixes those columns into right
    vectors, and Y, with the division by the values found, makes them left vectors again.
    """
    sizes = values[:, None, None]
    # Its coordinates along the left and the right vectors, from each random vector followed.
    left = np.zeros((len(values), 0, history[0].width))
    right = np.zeros((len(values), 0, 0))
    for width, fresh, share, combination, found in history:
        before = left.shape[1]
        followed = min(fresh, PROBES)  # These stand for all the fresh ones.
        carried = len(combination) - width - PROBES
        W = np.zeros((len(values), before + followed, len(combination)), combination.dtype)
        W[:, :before, : width - fresh] = sizes * left[:, :, : width - fresh]
        entering = np.sqrt(share * fresh / max(followed, 1)) * np.eye(followed)
        W[:, before:, width - followed : width] = sizes * entering
        W[:, :before, width + PROBES :] = right[:, :, :carried]
        right = W @ combination
        left = right * (sizes / found)
    return np.nan_to_num(energy(left).sum(axis=1), nan=np.inf)


# In one task.


def in_memory(
    matrix: Values, preprocessing: Preprocessing, count: int, tol: float = 1e-8
) -> Triplets:
    """At most `count` triplets of a small matrix, or of a sample, after `preprocessing`.

    `tol` is ARPACK's, for a sparse one. The default is what a dense one's Gram matrix keeps.
    """
    X = measured(matrix, wide(matrix.dtype)).preprocessed(preprocessing)
    m, n = matrix.shape
    axis = int(m <= n)
    side = min(m, n)
    count = min(count, side)
    squared_norm = preprocessing.squared_norm(X.moments, int(X.live.sum()))
    if not 0 < squared_norm < np.inf:
        return Triplets(np.zeros((m, 0)), np.zeros(0), np.zeros((n, 0)), X.moments, X.live)
    if not scipy.sparse.issparse(matrix):
        short, _ = leading_left(X, axis, count)
    elif side > 4 * count + 64:
        short = _by_lanczos(X.gram_product(axis, squared_norm), side, X.dtype, count, tol)
    else:  # ARPACK may need this many vectors, so the whole Gram matrix takes no more products.
        times = X.gram_product(axis, squared_norm)
        _, short = leading_eigenvectors(np.column_stack([times(v) for v in np.eye(side)]), count)
    # As in `projected`.
    long, values, turn = thin_svd(X.adjoint_times(short) if axis else X.times(short))
    short = short @ adjoint(turn)
    if axis:
        return Triplets(short, values, long, X.moments, X.live)
    return Triplets(long, values, short, X.moments, X.live)


def _by_lanczos(times: Product, side: int, dtype: np.dtype, count: int, tol: float) -> np.ndarray:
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
        vector_before = vector
        vector = rest / beta
        height_before = height
        height = rise / beta
    return False
