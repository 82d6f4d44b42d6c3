"""The ridge fit that gives the rest of a new row from its readings, and its error on such rows.

The p example rows are Z, and W (p, c) holds their readings. Reading j has the penalty D_j, and
W D^(-1/2) = U S V^H, with U (p, q). The *loadings* are A = V S, (c, q). A new row whose readings,
over D^(1/2), are x is then predicted as

    u U^H Z,        u = x A (A^H A + I)^-1.

This is the mean of a Gaussian model in which x = u A^H + e, and u and e are white. So if some
readings fail, leaving their rows out of A gives exactly the fit to the others, and the rise in
(A^H A + I)^-1, the covariance of u, is what they would have told.

Had row i been left out of the fit, its residual would be the fitted one over 1 - h_i, where h_i is
its leverage. No fit is repeated to learn that.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from blockcur_dask.maths.arrays import adjoint, energy
from blockcur_dask.maths.ridge import best_exponent, constraints_among

# Which rows to hold out in cross-validation.
#
# A *fold* is a set of rows to fit and a set to test on. Where rows are in time order, a row that is
# held out alone is nearly given away by its neighbours, which a later row does not have. A run at
# either end is then held out, with a gap between it and the fitted rows.


RANDOM_FOLDS = 10
RUN_SHARE = 0.2
GAP_SHARE = 0.1
"""The share of the rows that is left unused beside a run."""
FEWEST_ROWS_FOR_RUNS = 12
ROWS_COMPARED = 128
ALIKE_FROM = 0.1
"""The partial correlation of neighbours from which they count as alike."""


class Fold(NamedTuple):
    """Positions of rows."""

    train: np.ndarray
    test: np.ndarray


def random_folds(count: int, rng: np.random.Generator) -> list[Fold]:
    tests = np.array_split(rng.permutation(count), min(count, RANDOM_FOLDS))
    return [Fold(np.setdiff1d(np.arange(count), test), test) for test in tests]


def run_folds(count: int) -> list[Fold]:
    """The last rows, to be predicted from earlier ones; and likewise the first rows."""
    tested = math.ceil(RUN_SHARE * count)
    unused = tested + round(GAP_SHARE * count)
    positions = np.arange(count)
    later = Fold(positions[:-unused], positions[-tested:])
    earlier = Fold(positions[unused:], positions[:tested])
    return [later, earlier]


def neighbours_are_alike(rows: np.ndarray) -> bool:
    """Whether each of these rows (p, k) is better predicted by the next than by the others.

    The measure is their partial correlation, given all other rows. Unlike plain correlation, it
    is small for rows that are merely sorted into classes.
    """
    rows = rows[:ROWS_COMPARED]
    if len(rows) < FEWEST_ROWS_FOR_RUNS or not rows.any():
        return False
    squares, basis = np.linalg.eigh(rows @ adjoint(rows))
    # Without this ridge, an exact relation such as centring's would outweigh all the rest.
    ridge = max(float(np.median(squares)), 1e-13 * squares[-1])
    precision = (basis / (squares + ridge)) @ adjoint(basis)
    sizes = np.sqrt(precision.diagonal().real)
    partial = -precision.diagonal(1).real / (sizes[:-1] * sizes[1:])
    standard_error = partial.std() / np.sqrt(len(partial))
    return bool(partial.mean() > max(ALIKE_FROM, 3 * standard_error))


# The ridge fit that gives the rest of a new row from its readings, and its error on such rows.


LOWEST_PENALTY = -12
"""As a power of ten, relative to W's largest squared singular value. A Gram matrix in double
precision leaves four digits in a value of that size."""
TUNING_FLOPS = 1e9
"""Each penalty is tried on as many rows as this pays for, which is all of them in most fits."""
FEWEST_JUDGING_ROWS = 256
MOST_PILOT_ROWS = 128
"""With more, choosing blocks on the same rows barely flatters the leave-one-out error."""
MOST_CONSTRAINED_ROWS = 1024
"""Finding relations among the rows takes their SVD, which is a second for so many."""
BLENDS = (0.5, 0.75, 1.0)
NOISY_BLENDS = (0.25, 0.5)
"""Interpolation spreads a reading's noise too, so less of it pays."""
WORTH_BLENDING = 0.95
"""A blend must bring the squared error down to this share, or it may be chance."""


def without(effects: np.ndarray, X: np.ndarray) -> np.ndarray:
    """X (p, n), less its part along the orthonormal `effects` (p, f)."""
    return X - effects @ (adjoint(effects) @ X) if effects.size else X


def evenly(count: int, most: float) -> np.ndarray:
    """At most so many of range(count), evenly spread."""
    return np.linspace(0, count, int(min(count, most)), endpoint=False).astype(np.int64)


def compacted(Z: np.ndarray) -> np.ndarray:
    """The rows of Z in an orthonormal basis of no more columns than there are rows."""
    return Z if Z.shape[1] <= len(Z) else root_of(Z @ adjoint(Z))


def root_of(K: np.ndarray) -> np.ndarray:
    """F (p, p) with F F^H = K."""
    squares, vectors = np.linalg.eigh(K)
    return vectors * np.sqrt(np.maximum(squares, 0))


def interpolated(values: np.ndarray, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """`np.interp(wanted, known, row)` for each row; `known` is sorted."""
    return values @ interpolation(known, wanted)


def interpolation(known: np.ndarray, wanted: np.ndarray) -> scipy.sparse.csc_array:
    """(len(known), len(wanted)): the share of each known value in each interpolated one."""
    at = np.interp(wanted, known, np.arange(len(known)))
    left = at.astype(np.int64)
    neighbours = np.column_stack([left, np.minimum(left + 1, len(known) - 1)])
    shares = np.column_stack([1 - (at - left), at - left])
    entries = (shares.ravel(), neighbours.ravel(), 2 * np.arange(len(wanted) + 1))
    return scipy.sparse.csc_array(entries, (len(known), len(wanted)))


@dataclass(frozen=True, eq=False)
class Ridge:
    """A fit to W, in the terms of this module's docstring."""

    left: np.ndarray
    """U (p, q)."""
    loadings: np.ndarray
    """A (c, q)."""
    penalties: np.ndarray
    """D (c,)."""
    effects: np.ndarray
    """(p, f), orthonormal: what is fitted without a penalty, such as the mean."""

    @classmethod
    def of(cls, W: np.ndarray, effects: np.ndarray, penalties: np.ndarray) -> "Ridge":
        """By the Gram matrix of W's short side, which suffices above `LOWEST_PENALTY`."""
        scaled = effects @ (adjoint(effects) @ W)  # One array serves all three steps.
        np.subtract(W, scaled, scaled)
        W = np.divide(scaled, np.sqrt(penalties), scaled)
        is_tall = W.shape[0] > W.shape[1]
        squares, vectors = np.linalg.eigh(adjoint(W) @ W if is_tall else W @ adjoint(W))
        kept = squares > 10.0 ** (LOWEST_PENALTY - 1) * squares.max(initial=0)
        vectors = vectors[:, kept]
        if not is_tall:
            return cls(vectors, adjoint(W) @ vectors, penalties, effects)
        values = np.sqrt(squares[kept])
        return cls(W @ (vectors / values), vectors * values, penalties, effects)

    @cached_property
    def squares(self) -> np.ndarray:
        """(q,): the diagonal of A^H A, which is all of it."""
        return energy(self.loadings, 0)

    @property
    def shrinkage(self) -> np.ndarray:
        """(q,): the share of each direction of U that the fit keeps."""
        return self.squares / (self.squares + 1)

    @property
    def is_absorbed(self) -> np.ndarray:
        """(p,): True for a row with an effect to itself, as a duplicate has without its twin.

        Its residual and its 1 - h are both rounding, so leaving it out says nothing.
        """
        return energy(self.effects) > 1 - 1e-7

    def with_penalties_times(self, factor: float) -> "Ridge":
        return replace(
            self, loadings=self.loadings / math.sqrt(factor), penalties=self.penalties * factor
        )

    def coefficients(self, readings: np.ndarray) -> np.ndarray:
        """u (h, q) for these readings (h, c)."""
        return (readings / np.sqrt(self.penalties)) @ self.loadings / (self.squares + 1)


@dataclass(frozen=True, eq=False)
class LeftOut:
    """What some rows would be left with, had each been left out, under any fit with one U.

    Where u has the covariance K, row i is left with (rest_i + U_i K Y) / (share_i + U_i K U_i^H).
    Here Y = U^H Z, and `rest` and `share` are the parts of Z and of the identity outside U. Only
    squared norms are wanted, so Y and the rest are kept as their inner products.
    """

    left: np.ndarray
    """U (h, q)."""
    rest: np.ndarray
    """(h,): the squared norm of each row's rest."""
    crossed: np.ndarray
    """(h, q): the rest times Y^H."""
    gram: np.ndarray
    """(q, q): Y Y^H."""
    share: np.ndarray
    """(h,)."""
    norms: np.ndarray
    """(h,): each row's squared norm, had its mean been taken from the others."""

    @classmethod
    def of(cls, ridge: Ridge, targets: np.ndarray) -> "LeftOut":
        """`targets` (p, t) are the rows of Z in any orthonormal basis."""
        U = ridge.left
        both = np.hstack([U, ridge.effects])
        Y = adjoint(both) @ targets
        rest = both @ Y
        rest -= targets
        share = 1 - energy(both)
        # A row that the fit spans has no rest, and its rounding would be divided by next to 0.
        is_spanned = share < 1e-7
        rest[is_spanned] = 0
        share[is_spanned] = 0
        Y = Y[: U.shape[1]]
        norms = energy(targets) / np.maximum(1 - energy(ridge.effects), 1e-3) ** 2
        left = np.where(ridge.is_absorbed[:, None], 0, U)
        return cls(left, energy(rest), rest @ -adjoint(Y), Y @ adjoint(Y), share, norms)

    def thinned(self, flops: float) -> "LeftOut":
        """The same for as many of the rows as so many operations for each use pay for."""
        h, q = self.left.shape
        at = evenly(h, max(FEWEST_JUDGING_ROWS, flops / (q * q + 1)))
        parts = ("left", "rest", "crossed", "share", "norms")
        return replace(self, **{name: getattr(self, name)[at] for name in parts})

    def squared_error(self, covariance: np.ndarray, measured: np.ndarray) -> float:
        """That of the mean row. `covariance` is K (q, q), or its diagonal.

        `measured` (q, q) is the part of `gram` from the columns that come back as they were read,
        and so have no error. They lie in the span of U, so they add nothing to the rest.
        """
        M = self.left * covariance if covariance.ndim == 1 else self.left @ covariance
        squares = self.rest + np.vecdot(M, 2 * self.crossed + M @ (self.gram - measured)).real
        diagonal = np.maximum(self.share + np.vecdot(self.left, M).real, 1e-15)
        return float(np.mean(np.maximum(squares, 0) / diagonal**2))


@dataclass(frozen=True, eq=False)
class Examples:
    """Whole rows to learn from, after preprocessing and in double precision."""

    targets: np.ndarray
    """(p, t): the rows in any orthonormal basis."""
    effects: np.ndarray
    """(p, f): see `Ridge`."""
    positions: np.ndarray | None = None
    """(t,), sorted. Given if `targets` are the columns themselves, and lie along a line there."""

    @classmethod
    def of(cls, targets: np.ndarray, centred: bool) -> "Examples":
        p = len(targets)
        return cls(targets, np.full((p, int(centred)), 1 / math.sqrt(p)))

    def for_readings(self, readings: "Readings") -> "Examples":
        """With the relations that preprocessing put among the rows as further effects.

        Many readings could rebuild a left-out row through those, as they could no new one.
        """
        p, c = readings.W.shape
        return self._constrained if 4 * c > p and p <= MOST_CONSTRAINED_ROWS else self

    @cached_property
    def _constrained(self) -> "Examples":
        found = constraints_among(compacted(self.targets), False)
        if not found.size:
            return self
        return replace(self, effects=scipy.linalg.orth(np.hstack([self.effects, found]), 0.2))

    def split(self, fold: Fold) -> tuple["Examples", Callable[[np.ndarray], np.ndarray]]:
        """The training rows, and a function that takes only their effects from all rows (p, n)."""
        fitted = np.linalg.pinv(self.effects[fold.train], 1e-2)

        def anew(X: np.ndarray) -> np.ndarray:
            return X - self.effects @ (fitted @ X[fold.train])

        effects = self.effects[fold.train]
        effects = scipy.linalg.orth(effects, 1e-2) if effects.size else effects
        return Examples(anew(self.targets)[fold.train], effects, self.positions), anew


@dataclass(frozen=True, eq=False)
class Readings:
    """The chosen columns."""

    W: np.ndarray
    """(p, c), in double precision."""
    noise: np.ndarray
    """(c,): the variance of a future reading's error, in W's units."""
    positions: np.ndarray
    """(c,): the columns' numbers."""

    @classmethod
    def exact(cls, W: np.ndarray, positions: np.ndarray | None = None) -> "Readings":
        c = W.shape[1]
        return cls(W, np.zeros(c), np.arange(c) if positions is None else positions)

    @cached_property
    def compact(self) -> "Readings":
        """No more readings than there are rows, which give the same fits to any of those rows.

        A ridge with one penalty is blind to a rotation of its readings. Interpolation is not.
        """
        p, c = self.W.shape
        if c <= p or np.ptp(self.noise):
            return self
        return Readings(compacted(self.W), self.noise[:p], self.positions[:p])

    def spread(self, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """`values` (h, c) at these columns, interpolated to the positions `wanted`."""
        order = np.argsort(self.positions)
        return interpolated(values[:, order], self.positions[order], wanted)


@dataclass(frozen=True, eq=False)
class Fit:
    """A tuned ridge, and what leaving out one row at a time says of it.

    A few rows cannot span a smooth trace. So what the ridge misses at the readings may be
    interpolated between them, and the share `blend` of that added.
    """

    ridge: Ridge
    readings: Readings
    blend: float
    left_out: LeftOut
    """Without the blend."""
    squared_error: float
    """Of the mean row."""

    @property
    def error(self) -> float:
        return math.sqrt(self.squared_error / (self.left_out.norms.mean() or 1.0))


def fitted(examples: Examples, readings: Readings) -> Fit:
    """The fit of least leave-one-out error.

    Noise of variance v on a reading adds p v to its entry of W^H W, on average. That is its
    penalty, beside the one that the exact readings call for.
    """
    W = readings.W
    p, c = W.shape
    if examples.positions is None and readings.compact is not readings:
        # U is the same for the compact readings, and A = D^(-1/2) W^H U.
        fit = fitted(examples, readings.compact)
        penalty = fit.ridge.penalties[0]
        loadings = adjoint(W) @ (fit.ridge.left / math.sqrt(penalty))
        ridge = replace(fit.ridge, loadings=loadings, penalties=np.full(c, penalty))
        return replace(fit, ridge=ridge, readings=readings)
    ridge = Ridge.of(W, examples.effects, np.ones(c))
    left_out = LeftOut.of(ridge, examples.targets)
    penalty, error = _tuned(ridge, left_out, 1.0)
    blend = 0.0
    if readings.noise.any():
        ridge = Ridge.of(W, examples.effects, penalty + p * readings.noise)
        left_out = LeftOut.of(ridge, examples.targets)
        error = _squared_error(left_out, _information(ridge, readings.noise, slice(None)))
        plain = Fit(ridge, readings, blend, left_out, error)
        return _blended(plain, examples) if readings.noise.all() and p > 3 else plain
    if examples.positions is not None and p > 3:
        # The blend's residual is that of a plain fit to what interpolation leaves.
        guess = readings.spread(W, examples.positions)
        least = WORTH_BLENDING * error
        for share in BLENDS:
            blended = LeftOut.of(ridge, examples.targets - share * guess)
            found = _tuned(ridge, blended, (1 - share) ** 2)
            if found[1] < least:
                blend = share
                penalty, error = found
                least = error
    return Fit(ridge.with_penalties_times(penalty), readings, blend, left_out, error)


def _blended(plain: Fit, examples: Examples) -> Fit:
    """The fit to noisy readings with its best blend, if that is worth it."""
    if examples.positions is None:
        return plain
    ridge = plain.ridge
    guess = plain.readings.spread(plain.readings.W, examples.positions)
    fits = []
    for share in NOISY_BLENDS:
        left_out = LeftOut.of(ridge, examples.targets - share * guess)
        error = left_out.squared_error(1 / (ridge.squares + 1), np.zeros_like(left_out.gram))
        fit = replace(plain, blend=share)
        fits.append(replace(fit, squared_error=error + _blended_noise(fit, examples)))
    best = min(fits, key=lambda fit: fit.squared_error)
    return best if best.squared_error < WORTH_BLENDING * plain.squared_error else plain


def _blended_noise(fit: Fit, examples: Examples) -> float:
    """The squared error that noise on every reading adds to a row.

    With the interpolation S, the blend b, and u = x M, the readings x give the row x (M Y + b S),
    where Y = U^H (Z - b W S). Each reading's variance counts for the squared norm of its line.
    """
    assert examples.positions is not None
    ridge = fit.ridge
    readings = fit.readings
    order = np.argsort(readings.positions)
    S = fit.blend * interpolation(readings.positions[order], examples.positions).tocsr()
    Y = adjoint(ridge.left) @ (examples.targets - readings.W[:, order] @ S)
    M = (ridge.loadings / np.sqrt(ridge.penalties)[:, None] / (ridge.squares + 1))[order]
    squares = np.vecdot(M, M @ (Y @ adjoint(Y)) + 2 * (S @ adjoint(Y))).real
    return float(readings.noise[order] @ (squares + (S * S).sum(axis=1)))


def _tuned(ridge: Ridge, left_out: LeftOut, own_share: float) -> tuple[float, float]:
    """The best penalty for a ridge whose penalties are 1, and the squared error with it.

    The targets hold `own_share` of the readings' own energy.
    """
    squares = ridge.squares
    measured = np.diag(own_share * squares)
    largest = float(squares.max(initial=0)) or 1.0
    judges = left_out.thinned(TUNING_FLOPS)

    def covariance(exponent: float) -> np.ndarray:
        return 1 / (1 + squares / (largest * 10.0**exponent))

    best = best_exponent(
        lambda exponent: judges.squared_error(covariance(exponent), measured), LOWEST_PENALTY, 0.25
    )
    return largest * 10.0**best, left_out.squared_error(covariance(best), measured)


def _information(ridge: Ridge, noise: np.ndarray, at: slice | np.ndarray) -> np.ndarray:
    """(3, q, q), which adds up over readings: A^H A for these; their noise; their own energy."""
    A = ridge.loadings[at]
    D = ridge.penalties[at]
    factors = (np.ones(len(A)), noise[at] / D, np.where(noise[at] > 0, 0, D))
    none = np.zeros((A.shape[1],) * 2, A.dtype)
    return np.array([adjoint(A) * each @ A if each.any() else none for each in factors])


def _squared_error(left_out: LeftOut, information: np.ndarray) -> float:
    """That of the mean row, from the readings that have this `_information`."""
    told, noise, measured = information
    covariance = np.linalg.inv(told + np.eye(len(told)))
    from_noise = np.vdot(covariance @ noise @ covariance, left_out.gram - measured).real
    return left_out.squared_error(covariance, measured) + max(0.0, float(from_noise))


@dataclass(frozen=True, eq=False)
class Expectation:
    """The error to expect on a new row."""

    error: float
    """Relative to the row's norm."""
    squared_error: float
    by_runs: bool
    """Whether runs of rows were held out, since neighbours are alike."""


Chooser = Callable[[np.ndarray, Examples], Readings]
"""Given training rows, by position and as examples, it gives all rows' readings in its choice."""


def expected(
    examples: Examples,
    fit: Fit,
    choose: Chooser | None,
    rng: np.random.Generator,
    is_quick: bool = False,
) -> Expectation:
    """The leave-one-out error, unless that flatters the fit.

    It does where rows are in time order, as a later row has no neighbours to give it away. And it
    does where a few rows have also chosen the readings, so each fold then makes its own choice.
    Many rows in time order may tell as little as a few, so there it does so if that `is_quick`.
    """
    p = len(examples.targets)
    by_runs = neighbours_are_alike(examples.targets)
    plain = Expectation(fit.error, fit.squared_error, by_runs)
    choose = choose if 3 < p <= MOST_PILOT_ROWS or (by_runs and is_quick) else None
    if not by_runs and choose is None:
        return plain
    error = 0.0
    norm = 0.0
    folds = run_folds(p) if by_runs else random_folds(p, rng)
    for fold in folds:
        training, anew = examples.split(fold)
        readings = fit.readings if choose is None else choose(fold.train, training)
        if examples.positions is None:
            readings = readings.compact
        W = anew(readings.W)
        own = fitted(training, replace(readings, W=W[fold.train]))
        new = anew(examples.targets)[fold.test]
        error += error_on(new, W[fold.test], own, training)
        norm += float(energy(new).sum())
    if not norm or (by_runs and error / norm < plain.error**2):
        return plain
    return Expectation(math.sqrt(error / norm), error / sum(len(f.test) for f in folds), by_runs)


def error_on(new: np.ndarray, W: np.ndarray, fit: Fit, training: Examples) -> float:
    """The squared error of other rows, given as targets (h, t) and as exact readings (h, c)."""
    ridge = fit.ridge
    readings = fit.readings
    Y = adjoint(ridge.left) @ training.targets
    own = adjoint(ridge.loadings) * np.sqrt(ridge.penalties)
    u = ridge.coefficients(W)
    missed = W - u @ own
    residuals = new - u @ Y
    if fit.blend:
        assert training.positions is not None
        residuals -= fit.blend * readings.spread(missed, training.positions)
    is_exact = readings.noise == 0
    error = energy(residuals).sum() - (1 - fit.blend) ** 2 * energy(missed[:, is_exact]).sum()
    if fit.blend and not is_exact.any():
        error += len(new) * _blended_noise(fit, training)
    elif not is_exact.all():
        _, noise, measured = _information(ridge, readings.noise, slice(None))
        noise = noise / np.outer(ridge.squares + 1, ridge.squares + 1)
        error += len(new) * np.vdot(noise, Y @ adjoint(Y) - measured).real
    return max(0.0, float(error))


def error_curves(
    fit: Fit, error: float, blocks: Sequence[np.ndarray], with_failures: bool = True
) -> np.ndarray:
    """(2, g): the relative error with each block and those before it, and if it alone fails.

    `blocks` are positions among the readings. Leaving out one row gives the shape of both. Where
    that differs from the honest `error` of all blocks, it is taken to misjudge what any of them
    explain by the same factor.
    """
    left_out = fit.left_out.thinned(TUNING_FLOPS / 100)
    noise = fit.readings.noise

    def parts() -> Iterator[np.ndarray]:
        return (_information(fit.ridge, noise, block) for block in blocks)

    squares = np.zeros((2, len(blocks)))
    whole = np.zeros((3, *left_out.gram.shape), left_out.gram.dtype)
    for i, part in enumerate(parts()):
        whole += part
        squares[0, i] = _squared_error(left_out, whole)
    if with_failures:
        squares[1] = [_squared_error(left_out, whole - part) for part in parts()]
    squares /= left_out.norms.mean() or 1.0
    last = squares[0, -1]
    factor = (1 - error**2) / (1 - last) if max(error, last) < 1 else 1.0
    return np.sqrt(np.maximum(error**2 + factor * (squares - last), 0))


@dataclass(frozen=True, eq=False)
class Residuals:
    """The linear map from columns of Z (p, w) to their residuals (h, w) in held-out rows.

    That is `own` * Z[`rows`] - `left` @ `right` @ Z, where a `right` of None is the identity.
    """

    rows: np.ndarray
    own: np.ndarray
    left: np.ndarray
    right: np.ndarray | None
    noise: np.ndarray | float = 0.0
    """(h, c): what was added to those rows' readings."""

    def __call__(self, Z: np.ndarray) -> np.ndarray:
        reduced = Z if self.right is None else self.right.astype(Z.dtype) @ Z
        residuals = Z[self.rows]
        residuals *= self.own.astype(Z.real.dtype)[:, None]
        residuals -= self.left.astype(Z.dtype) @ reduced
        return residuals


def held_out_residuals(
    examples: Examples, fit: Fit, by_runs: bool, most_rows: float, rng: np.random.Generator
) -> Residuals:
    """For at most so many rows, each left out alone or in its run, with noise on their readings."""
    ridge = fit.ridge
    p, q = ridge.left.shape
    if by_runs:
        parts = [_run_predictions(examples, fit, fold) for fold in run_folds(p)]
        rows = np.concatenate([fold.test for fold in run_folds(p)])
        own = np.ones(len(rows))
        left = scipy.linalg.block_diag(*(part[0] for part in parts))
        right = np.vstack([part[1] for part in parts])
    else:
        rows = np.arange(p)
        own = _inflation(fit)
        left = own[:, None] * np.hstack([ridge.left * ridge.shrinkage, ridge.effects])
        right = adjoint(np.hstack([ridge.left, ridge.effects]))
    at = evenly(len(rows), most_rows)
    rows = rows[at]
    own = own[at]
    left = left[at]
    errors: np.ndarray | float = 0.0
    if (noise := fit.readings.noise).any():
        errors = drawn = rng.standard_normal((len(rows), len(noise))) * np.sqrt(noise)
        left = np.hstack([left, ridge.coefficients(drawn)])
        right = np.vstack([right, adjoint(ridge.left)])
    if 3 * q < p:
        return Residuals(rows, own, left, right, errors)
    # A fit to so many readings nearly interpolates. Its two large terms must cancel here, in
    # double precision.
    whole = left @ right
    whole[np.arange(len(rows)), rows] -= own - 1
    return Residuals(rows, np.ones(len(rows)), whole, None, errors)


def _inflation(fit: Fit) -> np.ndarray:
    """(p,): 1 / (1 - h), by which leaving a row out raises its residual; 0 if it is absorbed."""
    ridge = fit.ridge
    kept_out = fit.left_out.share + np.abs(ridge.left) ** 2 @ (1 / (ridge.squares + 1))
    return np.where(ridge.is_absorbed, 0, 1 / np.maximum(kept_out, 1e-15))


def _run_predictions(examples: Examples, fit: Fit, fold: Fold) -> tuple[np.ndarray, np.ndarray]:
    """Two factors of the map from all rows to the fold's test rows, as its training rows fit."""
    training, anew = examples.split(fold)
    W = anew(fit.readings.compact.W)
    ridge = Ridge.of(W[fold.train], training.effects, fit.ridge.penalties[: W.shape[1]])
    left = np.hstack([ridge.coefficients(W[fold.test]), examples.effects[fold.test]])
    right = np.zeros((left.shape[1], len(W)), left.dtype)
    on_effects = np.linalg.pinv(examples.effects[fold.train], 1e-2)
    right[:, fold.train] = np.vstack([adjoint(ridge.left), on_effects])
    return left, right


def compressed(fit: Fit, loss: float) -> tuple[np.ndarray, np.ndarray]:
    """`mixing` (q, k) and `right` (k, p), of the least k for which u `mixing` `right` Z is as good
    as u U^H Z, but for the share `loss` of the squared error.

    It projects each prediction on the leading right singular vectors of the left-out predictions.
    The fitted rows would not do: many readings fit their noise too, which no new row calls on.
    Left out, row i has the coefficients u = U_i (I - K / (1 - h_i)), with K as in `LeftOut`.
    """
    ridge = fit.ridge
    root = np.linalg.qr(
        fit.left_out.left * (1 - np.outer(_inflation(fit), 1 / (ridge.squares + 1))), "r"
    )
    gram = fit.left_out.gram @ adjoint(root)
    squares, vectors = np.linalg.eigh(root @ gram)
    kept = np.cumsum(np.maximum(squares, 0)) > loss * len(ridge.left) * fit.squared_error
    kept &= squares > 1e-14 * squares.max(initial=0)
    vectors = vectors[:, kept]
    return gram @ vectors / squares[kept], adjoint(ridge.left @ (adjoint(root) @ vectors))
