"""The ridge penalty, chosen by leaving out one row at a time.

R's rows are training examples for predicting a whole row from its chosen columns. With
M = (W W^H + penalty I)^-1 and F holding R's rows in any orthonormal basis, row i is left with the
residual penalty (M F)[i] when it is in R, and (M F)[i] / M[i, i] had it been left out.

The first holds as the fit is W W^H M F = F - penalty M F. For the second, replace F[i] by f, its
prediction from the other rows. That adds nothing to their loss, so the fit to all rows is then
theirs, and leaves row i no residual: (M F)[i] - M[i, i] (F[i] - f) = 0. One eigendecomposition of
W W^H gives M for every penalty.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from blockcur_dask.maths.arrays import EPS, adjoint, energy

TARGET_WIDTH = 96
"""Half are random directions, which give the energy that the other half misses with a standard
error of at most sqrt(2 / 48), or 20%. Every penalty sees the same ones."""
MOST = 0.5
"""With more than this share of A's rows in the fit, a core that suits A fits new rows badly."""


def fitted_share(unsampled_per_row: np.ndarray) -> float:
    """The share of A's rows that are in the fit, if each is an example of so many others (p,)."""
    return 1 / (1 + float(unsampled_per_row.mean()))


def expected_error(
    squares: np.ndarray, diagonal: np.ndarray, unsampled_per_row: np.ndarray
) -> np.ndarray:
    """The squared error over all of A, from each row's squared residual and penalty M's diagonal.

    Each row counts once as itself, and `unsampled_per_row` times, left out, as an example of the
    rows that were not sampled. All are (p,), and leading axes are a batch.
    """
    return (squares * (1 + unsampled_per_row / np.maximum(diagonal, 1e-100) ** 2)).sum(axis=-1)


@dataclass(frozen=True)
class RidgePath:
    """Ridge fits of the `targets` (p, t) on W, for every penalty.

    W W^H = `basis` diag(`squares`) `basis`^H, with `basis` (p, p). `unsampled_per_row` (p,) is the
    number of A's other rows that each fitted row is an example of: (m - p) / p for a uniform
    sample.
    """

    basis: np.ndarray
    squares: np.ndarray
    targets: np.ndarray
    unsampled_per_row: np.ndarray

    @cached_property
    def _rotated(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The eigenvectors (p, k) that W spans, the targets in them, and their squared entries."""
        spanned = self.basis[:, self.squares > 0]
        return spanned, adjoint(spanned) @ self.targets, np.abs(spanned) ** 2

    @cached_property
    def _unfitted(self) -> tuple[np.ndarray, np.ndarray]:
        """What the other eigenvectors add to the residuals and the diagonal, at any penalty."""
        others = self.basis[:, self.squares <= 0]
        return others @ (adjoint(others) @ self.targets), energy(others)

    @cached_property
    def whole_energy(self) -> float:
        """The energy of all of A, as these rows suggest it."""
        return float(energy(self.targets) @ (1 + self.unsampled_per_row))

    def residuals(self, penalty: float) -> tuple[np.ndarray, np.ndarray]:
        """penalty M F (p, t), and the diagonal (p,) of penalty M."""
        spanned, targets, shares = self._rotated
        unfitted, unfitted_shares = self._unfitted
        kept_out = penalty / (self.squares[self.squares > 0] + penalty)
        residuals = spanned @ (kept_out[:, None] * targets)
        residuals += unfitted
        return residuals, shares @ kept_out + unfitted_shares

    def left_out_residuals(self, penalty: float) -> np.ndarray:
        """(p, t): what the fit to the other rows misses of each row."""
        residuals, diagonal = self.residuals(penalty)
        return residuals / np.maximum(diagonal, 1e-100)[:, None]

    def optimism(self, penalty: float) -> np.ndarray:
        """(p,): how much each row's squared error would rise if it were left out."""
        residuals, diagonal = self.residuals(penalty)
        squares = energy(residuals)
        return np.maximum(squares / np.maximum(diagonal, 1e-100) ** 2 - squares, 0)

    def predicted_energy(self, penalty: float, moments: np.ndarray) -> float:
        """The energy of c U R over some rows c, from the sum of (c W^H basis)^H (c W^H basis)."""
        k = len(moments)
        weighted = self._rotated[1][:k] / (self.squares[:k, None] + penalty)
        return float(np.vdot(weighted, moments @ weighted).real)

    def error(self, penalty: float) -> float:
        """The expected squared error, with the rounding that so large a core would amplify."""
        # U's singular values are s / (s^2 + penalty), so this is (|U| |W|)^2, by which the product
        # C U R multiplies the squared rounding of its factors.
        gain = (self.squares / (self.squares + penalty) ** 2).max() * self.squares.max()
        rounding = EPS**2 * gain * self.whole_energy
        residuals, diagonal = self.residuals(penalty)
        return float(expected_error(energy(residuals), diagonal, self.unsampled_per_row) + rounding)

    def penalty_at(self, exponent: float) -> float:
        """10^exponent times W's largest squared singular value."""
        return float(self.squares.max() or 1.0) * 10.0**exponent

    def best_penalty(self, lowest: int, finest: float = 0.25) -> float:
        """The best penalty from 10^lowest to 100 times W's largest squared singular value."""
        return self.penalty_at(
            best_exponent(lambda exponent: self.error(self.penalty_at(exponent)), lowest, finest)
        )


def best_exponent(error_at: Callable[[float], float], lowest: int, finest: float) -> float:
    """The one from `lowest` to 2 with the least error: in steps of 2, and then by halving."""
    errors: dict[float, float] = {}

    def best_of(exponents: list[float]) -> float:
        for exponent in exponents:
            if exponent not in errors and lowest <= exponent <= 2:
                errors[exponent] = error_at(exponent)
        # A plateau is common; taking its upper end keeps rounding from deciding.
        good = min(errors.values()) * (1 + 1e-6)
        return max(exponent for exponent, error in errors.items() if error <= good)

    best = best_of([*range(0, lowest, -2), lowest])
    step = 1.0
    while step >= finest:
        best = best_of([best - step, best + step])
        step = step / 2
    return best


def least_left_out_errors(K: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """For each Gram matrix in a stack (b, r, r), the leave-one-out error at its best penalty."""
    squares, basis = np.linalg.eigh(K)
    squares = np.maximum(squares, 0)
    rotated = basis.conj().mT @ targets
    shares = abs(basis) ** 2
    largest = np.maximum(squares[:, -1:], 1e-200)
    errors = []
    for exponent in np.arange(-9, 0.5, 0.75):
        kept_out = (1 / (1 + squares / (largest * 10**exponent)))[..., None]
        errors.append(energy(basis @ (kept_out * rotated) / (shares @ kept_out)).sum(axis=1))
    return np.min(errors, axis=0)


def restrained_penalty(
    path: RidgePath, moments: np.ndarray, heavier: float, penalty: float
) -> float:
    """A larger penalty, if the rows outside R are predicted far larger than left-out rows are.

    Those rows are `heavier` in C than R's suggest. Energy beyond twice that is counted as error.
    """

    def surplus(value: float) -> float:
        predicted = energy(path.targets - path.left_out_residuals(value)) @ path.unsampled_per_row
        return max(0.0, path.predicted_energy(value, moments) - 2 * heavier * predicted)

    least = max(penalty, path.penalty_at(-24))
    if surplus(least) == 0:
        return penalty
    # Half decades, over the 27 decades from 1e-24 to 1e3.
    tried = [
        value for step in range(54) if (value := least * 10 ** (step / 2)) <= path.penalty_at(3)
    ]
    best = min(tried, key=lambda value: path.error(value) + surplus(value))
    return penalty if best == least else best


def narrowed(
    targets: np.ndarray, rng: np.random.Generator, width: int = TARGET_WIDTH
) -> np.ndarray:
    """About `width` columns whose Gram matrix is nearly that of `targets` (p, t).

    They are its leading directions whole, and a random projection of the rest.
    """
    half = width // 2
    if targets.shape[1] <= 3 * half:
        return targets
    # With Q the leading directions, T T^H = (T Q) (T Q)^H + T (I - Q Q^H) T^H. The first term is
    # kept. In the second, a Gaussian G with E[G G^H] = I goes between the two projected factors.
    mixer = rng.standard_normal((targets.shape[1], 2 * half)) / np.sqrt(half)
    leading = np.linalg.qr(adjoint(targets) @ (targets @ mixer[:, :half]))[0]
    rest = mixer[:, half:] - leading @ (adjoint(leading) @ mixer[:, half:])
    return targets @ np.hstack([leading, rest])


# Linear relations among rows that were put there by preprocessing.
#
# Centred rows sum to zero, and so do each month's after a monthly mean is removed; a duplicate
# equals its twin. A row that is left out of a fit can then be rebuilt from the others, as no new
# row can. Such a relation is a *row constraint*. Fitting it as a free effect, that is without a
# penalty, like an intercept, takes that clue away.


FREE_EFFECT = 100
"""A column with this many times the energy of all the others escapes the ridge penalty: even a
penalty as large as that energy shrinks it by only 1 / 101."""

_GAP = 0.01
"""Constraints hold only to rounding, so they show as a fall by this factor in singular values."""


def constraints_among(F: np.ndarray, centred: bool) -> np.ndarray:
    """(p, q): an orthonormal basis of the constraints among the rows of F; q may be 0.

    Rows of low rank are related too, but new rows share that. So only these parts of a small null
    space count: the sum of all rows, a linear trend, and relations within separate groups of rows.
    """
    p = len(F)
    left, values, _ = np.linalg.svd(F)
    values = np.pad(values, (0, p - len(values)))
    # Constraints are few, so the fall is sought in the lower half of the spectrum, and below a
    # value that is not itself rounding. The limits here have no derivation.
    half = (p + 1) // 2
    before = values[half - 1 : -1]
    falls = (values[half:] < _GAP * before) & (before > 1e-5 * values[0])
    null = left[:, half + int(falls.argmax()) :] if falls.any() else left[:, :0]
    trends = np.linalg.qr(np.vander(np.arange(p), min(p, 2), increasing=True)).Q
    found = energy(trends.T @ null) > 0.99
    found[0] |= centred
    row_constraints = [trends[:, found]]
    # Relations within separate groups make the projector on the null space block diagonal. A group
    # of g rows that sums to zero has the entries 1 / g, which are well above 0.1 / p.
    for part in (null, null - trends[:, found] @ (trends[:, found].T @ null)):
        if connected_components(abs(part @ adjoint(part)) > 0.1 / p)[0] > 1:
            row_constraints.append(part)
    return (
        scipy.linalg.orth(np.hstack(row_constraints), 0.2)
        if sum(each.size for each in row_constraints)
        else null[:, :0]
    )


def free_effects(row_constraints: np.ndarray, fitted_energy: float) -> np.ndarray:
    """(p, q): columns to set beside W, of this squared norm, so that the constraints are fitted."""
    return row_constraints * np.sqrt(FREE_EFFECT * fitted_energy)
