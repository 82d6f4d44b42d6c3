"""Extending the errors of the sampled rows to all of A, by regression on the rows' profile.

The regression is fitted to the held-out rows, which were read with R but took no part in choosing
or fitting. Each sum over all rows is given as three numbers: low, best and high.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from blockcur_dask.maths.arrays import energy
from blockcur_dask.maths.estimation.profile import ENERGY, flat_profile

FEWEST_HELD_OUT = 8
_TRUSTED_RANGE = 2.0
"""The regression is used up to this multiple of the largest novelty among the held-out rows."""


@dataclass(frozen=True)
class Evidence:
    """What a run knows of A's rows, apart from the sampled rows' errors, in units of `unit`."""

    sampled: np.ndarray
    """(k,) row numbers: the p that the core was fitted to, R's first, then the held-out rows."""
    n_rows: int
    """r, the number of rows in R."""
    F: np.ndarray
    """(k, k): a triangle of the sampled rows."""
    live_rows: int
    """How many of A's rows are not masked."""
    profile: np.ndarray | None
    """(m, 2): see `maths.estimation.profile`. Without one, all rows are taken to be alike."""
    optimism: np.ndarray
    """(p,): how much each fitted row's squared error would rise if it were left out of the fit."""
    spread: float
    """A's columns for each of C's."""
    precision: float
    unit: float

    @property
    def fitted(self) -> np.ndarray:
        """(p,): the numbers of the rows that the core was fitted to."""
        return self.sampled[: len(self.optimism)]

    @property
    def covers_every_row(self) -> bool:
        """Whether every row was sampled, so that the error is known exactly."""
        return len(self.sampled) >= self.live_rows

    @property
    def R_holds_every_row(self) -> bool:
        return self.n_rows >= self.live_rows


def extrapolated(evidence: Evidence, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A's squared error (3,) and squared norm (3,), from the sampled rows' `errors` (k,)."""
    p = len(evidence.optimism)
    norms = energy(evidence.F)
    error = np.full(3, errors.sum())
    norm = np.full(3, norms.sum())
    if evidence.covers_every_row:
        return error, norm
    if evidence.profile is None:
        seen = flat_profile(len(errors))
        unseen = flat_profile(evidence.live_rows - len(errors))
    else:
        seen = evidence.profile[evidence.sampled]
        others = np.delete(evidence.profile, evidence.sampled, axis=0)
        unseen = others[~np.isnan(others[:, ENERGY])]
    novelty, size = np.square(unseen, dtype=np.float64).T
    seen_novelty, seen_size = np.square(seen, dtype=np.float64).T
    if len(errors) - p >= FEWEST_HELD_OUT:
        rate = errors[p:].sum() / (seen_novelty[p:].sum() or np.inf)
        limit = _TRUSTED_RANGE * seen_novelty[p:].max()
        features = [seen_novelty[p:], seen_size[p:]]
        error += _predict(errors[p:], features, [np.minimum(novelty, limit), size])
        norm += _predict(norms[p:], [seen_size[p:]], [size])
    else:
        # Blocks and penalty were chosen on these same rows, so they flatter the fit.
        examples = errors + np.pad(evidence.optimism, (0, len(errors) - p))
        rate = evidence.spread
        limit = 25 * float(np.quantile(novelty, 0.9))
        error += _predict(examples, [seen_size], [size]) * [0.5, 1.1, 2.5]
        norm += _predict(norms, [seen_size], [size])
    error += _beyond_range(novelty, limit, rate, evidence.spread)
    if norm[1] > 0:
        # Where the sample missed heavy rows, they add to the norm as well as to the error.
        norm = np.maximum(norm, min(error[1], norms.sum() + size.sum() * evidence.spread))
    return error, norm


def _predict(y: np.ndarray, seen: list[np.ndarray], unseen: list[np.ndarray]) -> np.ndarray:
    """(low, best, high) for the sum of y over the unseen rows, from non-negative regression.

    The fit leans towards proportion with the first feature.
    """
    h = len(y)
    count = len(unseen[0])
    if y.sum() == 0:
        return np.zeros(3)
    means = [x.mean() or np.inf for x in seen]
    Z = np.column_stack([*(x / mean for x, mean in zip(seen, means, strict=True)), np.ones(h)])
    sums = [x.sum() / mean for x, mean in zip(unseen, means, strict=True)]
    weights = 1 / np.sqrt(Z.mean(axis=1))
    lean = 0.3 * np.eye(Z.shape[1])
    slopes, _ = scipy.optimize.nnls(
        np.vstack([Z * weights[:, None], lean]), np.r_[y / y.mean() * weights, lean[0]]
    )
    if not (Z @ slopes).any():
        slopes = np.eye(len(slopes))[-1]
    slopes *= y.sum() / (Z @ slopes).sum()
    best = float(np.r_[sums, count] @ slopes)
    scatter = np.sqrt(energy(y - Z @ slopes) / max(1, h - 2)) / y.mean()
    margin = scipy.special.stdtrit(max(1, h - 2), 0.95) * scatter * np.sqrt(1 / h + 1 / count)
    # Row errors are skewed, and a small sample more often misses the large ones than not.
    return best * np.exp(np.minimum([-1.2 * margin, 0, 1.5 * margin + margin**2], 10))


def _beyond_range(novelty: np.ndarray, limit: float, rate: float, spread: float) -> np.ndarray:
    """(low, best, high) for the error of rows more novel than any held-out row.

    What is novel in C is taken to be as strong in every other column, unless the held-out rows show
    that it costs more.
    """
    excess = (novelty[novelty > limit] - limit).sum()
    best = float(np.clip(rate, spread, 10 * spread))
    return excess * np.array([min(rate, spread) / 3, best, 3 * best])
