"""Greedy choice of blocks: add the one that lowers the ridge fit's expected error most.

Trying every block at every step costs G r^3. Instead cheap guesses at each block's gain make a
shortlist, whose length follows a fixed budget of arithmetic, and only that is tried exactly.
"""

import numpy as np

from blockcur_dask.maths.arrays import adjoint, energy
from blockcur_dask.maths.regression.pools import ColumnPool, CurrentFit, GramPool, is_narrow
from blockcur_dask.maths.regression.ridge import RidgePath, least_left_out_errors, narrowed
from blockcur_dask.maths.regression.row_constraints import free_effects
from blockcur_dask.maths.sampling import first_of_each, ranking

STEP_FLOPS = 4e7
SHORTEST_LIST = 4
RETUNED = 32
MOST_ROWS_TO_RETUNE = 64
GROWTH_TO_RETUNE = 2
"""With more rows, the penalty is tuned only when the blocks have grown by this factor."""
LOWEST_PENALTY = -10
"""As a power of ten: Gram matrices are not to be trusted below it."""


def choose_blocks(
    pool: ColumnPool | GramPool,
    targets: np.ndarray,
    unsampled_per_row: np.ndarray,
    scores: np.ndarray,
    count: int,
    start: np.ndarray,
    rng: np.random.Generator,
    row_constraints: np.ndarray | None = None,
) -> np.ndarray:
    """The numbers of `count` of the pool's blocks, in the order chosen, beginning with `start`.

    `targets` (p, t) are the fitted rows, whole, in any orthonormal basis, and `unsampled_per_row`
    (p,) is as in `RidgePath`. `scores`, one for each block, decide between equal gains, and choose
    once nothing is left to explain.

    To choose for new rows, give the `row_constraints` (p, q). With few rows, the leading blocks of
    each step are then compared at their own best penalties.
    """
    r = len(targets)
    if not is_narrow(pool.width, r):  # Trying a narrow block costs little, whatever the targets.
        targets = narrowed(targets, rng)
    negligible = 1e-12 * float(energy(targets) @ (1 + unsampled_per_row))
    length = max(SHORTEST_LIST, int(STEP_FLOPS / (4 * r * pool.width * (r + targets.shape[1]))))
    by_score = ranking(scores)
    chosen = [int(block) for block in start]

    def best_penalty(K: np.ndarray) -> float:
        squares, basis = np.linalg.eigh(K)
        path = RidgePath(basis, np.maximum(squares, 0), targets, unsampled_per_row)
        return path.best_penalty(LOWEST_PENALTY, finest=0.5)

    K = sum((pool.gram(b) for b in chosen), np.zeros((r, r), targets.dtype))
    if row_constraints is not None:
        effects = free_effects(row_constraints, count * pool.gram(by_score[0]).trace().real)
        K = K + effects @ adjoint(effects)
    tuned_at = 0
    while len(chosen) < count:
        free = by_score[~np.isin(by_score, chosen)]
        if not chosen:
            penalty = best_penalty(K + pool.gram(free[0]))
            tuned_at = 1
        elif r <= MOST_ROWS_TO_RETUNE or len(chosen) >= GROWTH_TO_RETUNE * tuned_at:
            penalty = best_penalty(K)
            tuned_at = len(chosen)
        current = CurrentFit(K, penalty, targets, unsampled_per_row)
        if chosen and current.error <= negligible:
            return np.array([*chosen, *free[: count - len(chosen)]])
        if len(free) > length:
            turns = np.column_stack([ranking(guess[free]) for guess in pool.guesses(current, rng)])
            free = free[np.sort(first_of_each(turns[:length].ravel())[:length])]
        errors = pool.errors(free, current)
        if row_constraints is not None and r <= MOST_ROWS_TO_RETUNE:
            free = free[np.sort(np.argsort(errors, kind="stable")[:RETUNED])]
            errors = least_left_out_errors(np.array([K + pool.gram(b) for b in free]), targets)
        chosen.append(int(free[np.argmax(errors <= errors.min() * (1 + 1e-5) + negligible)]))
        K = K + pool.gram(chosen[-1])
    return np.array(chosen)
