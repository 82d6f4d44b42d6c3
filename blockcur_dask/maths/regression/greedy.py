"""Greedy choice of blocks: add the one that lowers the ridge fit's expected error most.

Trying every block at every step costs G r^3. Instead cheap guesses at each block's gain make a
shortlist, whose length follows a fixed budget of arithmetic, and only that is tried exactly.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from blockcur_dask.maths.arrays import adjoint, energy
from blockcur_dask.maths.regression.pools import ColumnPool, CurrentFit, GramPool, is_narrow
from blockcur_dask.maths.regression.purpose import ONLY_TO_REBUILD, Purpose
from blockcur_dask.maths.regression.ridge import RidgePath, least_left_out_errors, narrowed
from blockcur_dask.maths.regression.row_constraints import free_effects
from blockcur_dask.maths.sampling import first_of_each, ranking

STEP_FLOPS = 4e7
SHORTEST_LIST = 4
RETUNED = 32
MOST_ROWS_TO_RETUNE = 64
GROWTH_TO_RETUNE = 2
"""With more rows, the penalty is tuned only when the blocks have grown by this factor."""
MOST_TRADES = 16
"""How many are tried. Each costs about as much as three steps of the choice."""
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
    purpose: Purpose = ONLY_TO_REBUILD,
    exchanges: int = 0,
) -> np.ndarray:
    """The numbers of `count` of the pool's blocks, in the order chosen, beginning with `start`.

    `targets` (p, t) are the fitted rows, whole, in any orthonormal basis, and `unsampled_per_row`
    (p,) is as in `RidgePath`. `scores`, one for each block, decide between equal gains, and choose
    once nothing is left to explain.

    To choose for new rows, give the `row_constraints` (p, q). With few rows, the leading blocks of
    each step are then compared at their own best penalties.

    Costs and `exchanges` are as in `best_choice`.
    """
    if purpose.target is not None:
        targets, row_constraints = purpose.mixed(targets, row_constraints)
    if not is_narrow(pool.width, len(targets)):  # A narrow block is cheap to try on any targets.
        targets = narrowed(targets, rng)
    search = _Search(pool, targets, unsampled_per_row, scores, count, rng, row_constraints, purpose)
    return best_choice(search, start, exchanges)


class Search(Protocol):
    """A way to add the best block, and to judge a set of them."""

    @property
    def purpose(self) -> Purpose: ...

    def in_turn(
        self, start: np.ndarray, costs: np.ndarray | None, barred: int = -1
    ) -> np.ndarray: ...

    def error(self, chosen: np.ndarray) -> float: ...


def best_choice(search: Search, start: np.ndarray, exchanges: int) -> np.ndarray:
    """The greedy choice from `start`. Then up to `exchanges` times, a block yields to the best one.

    With costs, each step takes the most gain for its cost, and there are fewer blocks if no more
    can be afforded. Cheap blocks can crowd out a dear one that is worth them all, so a limited
    choice is also made by gain alone, and the better of the two stands (Khuller, Moss and Naor).
    """
    purpose = search.purpose
    costs = purpose.relative_costs
    chosen = search.in_turn(start, costs)
    if costs is not None and purpose.max_cost < np.inf:
        chosen = min(chosen, search.in_turn(start, None), key=search.error)
        chosen = _traded(search, chosen, len(start))
        costs = None
    settled = 0
    for _ in range(exchanges):
        if settled >= len(chosen) - len(start):
            break
        # Each block in turn goes to the back, where it or a better one is chosen again.
        block = chosen[len(start)]
        rest = chosen[chosen != block]
        other = search.in_turn(rest, costs)
        is_dearer = costs is not None and costs[other].sum() > costs[chosen].sum()
        chosen = np.r_[rest, block]
        settled += 1
        is_new = not np.array_equal(other, chosen)
        if is_new and not is_dearer and search.error(other) < (1 - 1e-6) * search.error(chosen):
            chosen = other
            settled = 1
    return chosen


def _traded(search: Search, chosen: np.ndarray, fixed: int) -> np.ndarray:
    """Give up one block after another for what else its cost buys, wherever that is better.

    The last block to fit is seldom the best use of the rest of a budget. The first `fixed` stay.
    """
    least = search.error(chosen)
    untried = chosen[fixed:].tolist()
    for _ in range(MOST_TRADES):
        if not untried:
            break
        block = untried.pop()
        other = search.in_turn(chosen[chosen != block], None, barred=block)
        if len(other) and (error := search.error(other)) < 0.999 * least:
            chosen = search.in_turn(other, None)
            least = error
            untried = chosen[fixed:].tolist()
    return chosen


@dataclass(frozen=True, eq=False)
class _Search:
    """The arguments of `choose_blocks`."""

    pool: ColumnPool | GramPool
    targets: np.ndarray
    unsampled_per_row: np.ndarray
    scores: np.ndarray
    count: int
    rng: np.random.Generator
    row_constraints: np.ndarray | None
    purpose: Purpose

    def in_turn(self, start: np.ndarray, costs: np.ndarray | None, barred: int = -1) -> np.ndarray:
        """Add to `start` the block of greatest gain, or gain over its cost, again and again."""
        pool = self.pool
        chosen = [int(block) for block in start]
        K = self._gram(chosen)
        tuned_at = 0
        current = None
        while len(chosen) < self.count:
            free = self._by_score[~np.isin(self._by_score, [*chosen, barred])]
            free = self.purpose.affordable(chosen, free)
            if not len(free):
                break
            if not chosen:
                penalty = self._tuned(K + pool.gram(free[0]))[1]
                tuned_at = 1
            elif len(K) <= MOST_ROWS_TO_RETUNE or len(chosen) >= GROWTH_TO_RETUNE * tuned_at:
                penalty = self._tuned(K)[1]
                tuned_at = len(chosen)
            penalty = min(penalty, self._highest_penalty)
            if current is not None and current.penalty == penalty:
                current = pool.added(chosen[-1], current)
            else:
                current = CurrentFit.of(K, penalty, self.targets, self.unsampled_per_row)
            if chosen and current.error <= self._negligible:
                return self._filled(chosen, free)
            chosen.append(self._best(self._shortlist(free, current, costs), current, costs))
            K = K + pool.gram(chosen[-1])
        return np.array(chosen, np.int64)

    def error(self, chosen: np.ndarray) -> float:
        """The expected squared error with these blocks, at their best penalty."""
        path, penalty = self._tuned(self._gram(chosen.tolist()))
        return max(path.error(penalty), self._negligible)

    @cached_property
    def _by_score(self) -> np.ndarray:
        return ranking(self.scores)

    @cached_property
    def _negligible(self) -> float:
        return 1e-12 * float(energy(self.targets) @ (1 + self.unsampled_per_row))

    @cached_property
    def _highest_penalty(self) -> float:
        """Blocks that say nothing of a target call for a penalty under which none would gain.

        So with a target, it stays under the squared norm of a column of the leading block.
        """
        if self.purpose.target is None:
            return np.inf
        leading = self.pool.gram(self._by_score[0])
        varying = leading.trace().real - leading.sum().real / len(leading)
        return varying / self.pool.width if varying > 0 else np.inf

    def _gram(self, chosen: list[int]) -> np.ndarray:
        """W W^H for these blocks and the free effects."""
        r = len(self.targets)
        K = sum(map(self.pool.gram, chosen), np.zeros((r, r), self.targets.dtype))
        if self.row_constraints is None:
            return K
        fitted_energy = self.count * self.pool.gram(self._by_score[0]).trace().real
        effects = free_effects(self.row_constraints, fitted_energy)
        return K + effects @ adjoint(effects)

    def _tuned(self, K: np.ndarray) -> tuple[RidgePath, float]:
        squares, basis = np.linalg.eigh(K)
        path = RidgePath(basis, np.maximum(squares, 0), self.targets, self.unsampled_per_row)
        return path, path.best_penalty(LOWEST_PENALTY, finest=0.5) + self.purpose.least_penalty

    def _shortlist(
        self, free: np.ndarray, current: CurrentFit, costs: np.ndarray | None
    ) -> np.ndarray:
        r, t = self.targets.shape
        length = max(SHORTEST_LIST, int(STEP_FLOPS / (4 * r * self.pool.width * (r + t))))
        if len(free) <= length:
            return free
        guesses = self.pool.guesses(current, self.rng)
        if costs is not None:
            guesses = [guess / costs for guess in guesses]
        turns = np.column_stack([ranking(guess[free]) for guess in guesses])
        return free[np.sort(first_of_each(turns[:length].ravel())[:length])]

    def _best(self, free: np.ndarray, current: CurrentFit, costs: np.ndarray | None) -> int:
        errors = self.pool.errors(free, current)
        if costs is not None:
            errors = _for_cost(errors, current.error, costs[free])
        if self.row_constraints is not None and len(current.K) <= MOST_ROWS_TO_RETUNE:
            free = free[np.sort(np.argsort(errors, kind="stable")[:RETUNED])]
            grams = np.array([current.K + self.pool.gram(b) for b in free])
            errors = least_left_out_errors(grams, self.targets)
            if costs is not None:
                before = least_left_out_errors(current.K[None], self.targets)[0]
                errors = _for_cost(errors, before, costs[free])
        if costs is not None:
            return int(free[np.argmin(errors)])
        return int(free[np.argmax(errors <= errors.min() * (1 + 1e-5) + self._negligible)])

    def _filled(self, chosen: list[int], free: np.ndarray) -> np.ndarray:
        """With nothing left to explain, the rest are the first that can be afforded."""
        while len(free) and len(chosen) < self.count:
            chosen.append(int(free[0]))
            free = self.purpose.affordable(chosen, free[1:])
        return np.array(chosen)


def _for_cost(errors: np.ndarray, before: float, costs: np.ndarray) -> np.ndarray:
    """A figure that is lowest for the most gain per cost; if none gains, for the least loss."""
    change = errors - before
    return np.where(change < 0, change / costs, change)
