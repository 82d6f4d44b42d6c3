"""Choosing R's rows from a larger pool, by greedy subset selection on the pool's triangle."""

import numpy as np

from blockcur_dask.maths.arrays import adjoint, energy
from blockcur_dask.maths.sampling import ranking
from blockcur_dask.maths.spectrum import numerical_rank

_RESTART_BELOW = 1e-8
"""Norms are updated by subtraction, so they are taken afresh once this share of them is left."""


def best_rows(F: np.ndarray, targets: np.ndarray, count: int, precision: float) -> np.ndarray:
    """Positions of `count` rows of F (p, k), each adding most to their span's share of `targets`.

    `targets` (t, k) are rows in the same basis as F. Once the chosen rows span all the others to
    within `precision`, the rest follow by decreasing norm.
    """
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
            for _ in range(2):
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
