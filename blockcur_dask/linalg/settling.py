"""How far a step's singular triplets may be from the exact ones.

A small residual shows that a triplet is near *some* exact one. It cannot show that no larger one
lies outside the subspace, as a local event does that the starting sample missed. The random
vectors of the start show that: every direction has a known expected share in them, and the steps
would have magnified that share by a factor that depends only on its singular value.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blockcur_dask.linalg.extraction import Extraction
from blockcur_dask.linalg.stripes import PROBES
from blockcur_dask.maths.arrays import adjoint, energy

SETTLED = 0.1
"""The largest estimated angle, in radians, of a settled component: a correlation of 0.995."""
NOTHING = 1e-22
"""A variance below this share of the largest is rounding, which cancellation in W can amplify."""
_MARGIN = 8
"""What `PROBES` random vectors measure is too low by this factor once in 500 times."""
_EXPOSED = 4 * _MARGIN
"""The expected weight in the left vectors at which a missed direction could not go unseen."""


class Mixing(NamedTuple):
    """How one step made its triplets from its start: all that `_exposure` needs of it."""

    width: int
    fresh: int
    """How many of the start's `width` vectors, the last ones, were random."""
    share: float
    """The least expected square of a direction's coordinate along one of those."""
    combination: np.ndarray
    values: np.ndarray


def angles(found: Extraction, history: Sequence[Mixing], k: int, precision: float) -> np.ndarray:
    """(k,): each leading triplet's estimated angle to the exact one of its rank, at most 1.

    `history` ends with the step that `found` them. Past the matrix's rank the angle is 0.
    """
    s = found.values
    if not s.any():
        return np.ones(k)
    variances = (s / s[0]) ** 2
    own = energy(found.residuals)
    rounding = (30 * precision) ** 2
    width = history[-1].width
    local = _from_residuals(variances, found.residuals, width, precision)[:k]
    # A later triplet whose variance is still growing may yet overtake this one. Those past the
    # refined ones never converge, and a margin on them would hold up the others for good.
    margins = np.where(np.arange(len(s)) < width, _MARGIN, 1)
    reach = np.maximum.accumulate((variances + margins * own)[::-1])[::-1]
    overtaken = np.append(reach[1:], 0) > (variances + own) * (1 + 30 * precision) + rounding
    has_room = _MARGIN * found.unexplained > variances[:k]
    displaced = has_room & (_exposure(history, s[:k]) < _EXPOSED)
    estimates = np.where(overtaken[:k] | displaced, 1, np.minimum(local, 1))
    estimates[(variances + own)[:k] < max(rounding, NOTHING)] = 0
    # Fewer than k triplets mean a lower rank, unless the first ones drowned the others.
    beyond = float(found.unexplained > max(rounding, NOTHING) * len(found.vectors))
    return np.append(estimates, np.full(k - len(estimates), beyond))


def _from_residuals(
    variances: np.ndarray, residuals: np.ndarray, width: int, precision: float
) -> np.ndarray:
    """(c,): by first-order perturbation theory, each residual over the gap to what it mixes with.

    `variances` (c,) are relative to the largest, and the leading `width` of them were refined.
    """
    own = energy(residuals)
    rounding = (30 * precision) ** 2
    below = np.maximum(variances - variances[:width][-1], variances / 4) + rounding
    outside = own * variances / below**2
    # Two triplets are coupled through what both miss. The probes measure that so roughly that it
    # is taken as no less than the product of the two residuals.
    missed = np.sqrt(np.abs(residuals @ adjoint(residuals)) ** 2 + np.outer(own, own))
    coupling = missed * (variances / below)[:, None]
    gaps = np.abs(variances[:, None] - variances) + np.diag(np.full(len(variances), np.inf))
    inside = ((coupling / (gaps + 30 * precision * variances + rounding)) ** 2).sum(axis=1)
    return np.sqrt(outside + inside)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def _exposure(history: Sequence[Mixing], values: np.ndarray) -> np.ndarray:
    """(k,): the weight that a direction of each singular value would have in the left vectors.

    That is its expected squared coordinates, had it entered through the random vectors alone and
    been combined as they were. Far above 1, such a direction would have taken over a triplet.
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
