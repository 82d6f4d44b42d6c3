"""Greedy choice of blocks: add the one that lowers the ridge fit's expected error most.

Trying every block at every step costs G r^3. Instead cheap guesses at each block's gain make a
shortlist, whose length follows a fixed budget of arithmetic, and only that is tried exactly.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.linalg

from blockcur_dask.errors import InputError
from blockcur_dask.maths.arrays import Values, adjoint, dense, energy, take, wide
from blockcur_dask.maths.ridge import (
    RidgePath,
    expected_error,
    free_effects,
    least_left_out_errors,
    narrowed,
)
from blockcur_dask.maths.sampling import first_of_each, ranking

# What blocks are chosen for, beyond rebuilding A: what they cost, and a target to predict.


ROWS_FOR_A_TARGET = 512
"""How many rows the choice looks at, if it can have them. A target gives one example a row."""


@dataclass(frozen=True, eq=False)
class Purpose:
    costs: np.ndarray | None = None
    """One for each block."""
    max_cost: float = math.inf
    target: Any = None
    """(p, t): its values in each row; or anything that gives those of some rows when indexed."""
    mixing: float = 1.0
    """The weight of A, as in principal covariates regression. The target has the rest."""
    least_penalty: float = 0.0
    """What is added to the ridge penalty, to outweigh the rounding in Gram matrices."""
    is_thrifty: bool = True
    """Whether gains count over their costs. If not, costs only decide what can be afforded."""

    def of_rows(self, rows: np.ndarray) -> "Purpose":
        return self if self.target is None else replace(self, target=self.target[rows])

    def of_blocks(self, blocks: np.ndarray) -> "Purpose":
        return self if self.costs is None else replace(self, costs=self.costs[blocks])

    def affords(self, total: float | np.ndarray) -> np.ndarray:
        """Whether so much may be spent. Three costs of 0.1 are within 0.3, despite rounding."""
        return np.less_equal(total, self.max_cost * (1 + 1e-12))

    def affordable(self, chosen: list[int] | np.ndarray, free: np.ndarray) -> np.ndarray:
        """Those of the `free` blocks that can still be added to the `chosen` ones."""
        if self.costs is None:
            return free
        return free[self.affords(self.costs[chosen].sum() + self.costs[free])]

    def most_affordable(self, given: np.ndarray, excluded: np.ndarray) -> int:
        """How many blocks `max_cost` buys: those that are `given`, and then the cheapest."""
        assert self.costs is not None
        spent = self.costs[given].sum()
        if not self.affords(spent):
            raise InputError(
                f"max_cost is {self.max_cost:g}, but those named in blocks cost {spent:g}. Raise "
                "it, or give those that are paid for a cost of 0."
            )
        others = np.sort(np.delete(self.costs, np.r_[given, excluded]))
        count = len(given) + int(self.affords(spent + np.cumsum(others)).sum())
        if not count:
            raise InputError(
                f"max_cost is {self.max_cost:g}, but the cheapest block costs {others[0]:g}, so "
                "nothing is affordable. Raise it."
            )
        return count

    def likely_count(self, most: int) -> float:
        """About how many blocks will be chosen, of at most so many: what average ones would buy."""
        mean = 0 if self.costs is None else float(np.nanmean(self.costs))
        return max(1, min(most, self.max_cost / mean)) if mean else most

    def part(self, share: float, count: int, kept: np.ndarray) -> tuple["Purpose", int]:
        """For this share of what the `kept` blocks leave of the budget, and of `count` blocks."""
        count = len(kept) + math.ceil(share * (count - len(kept)))
        if self.costs is None or self.max_cost == math.inf:
            return self, count
        spent = self.costs[kept].sum()
        return replace(self, max_cost=spent + share * (self.max_cost - spent)), count

    @property
    def is_budget(self) -> bool:
        """Whether unequal costs must stay within a limit."""
        return self.relative_costs is not None and self.max_cost < math.inf

    @property
    def relative_costs(self) -> np.ndarray | None:
        """The costs over the largest, with a free block's just above 0; None if all are equal."""
        if self.costs is None or not self.is_thrifty or np.ptp(self.costs) == 0:
            return None
        return np.maximum(self.costs / self.costs.max(), 1e-12)

    def mixed(self, F: np.ndarray, row_constraints: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """What the blocks should predict of the rows F (p, k), and the effects that are free.

        A constant is always free, so that a target's mean neither counts nor needs predicting.
        """
        assert self.target is not None
        effects = np.full((len(F), 1), 1 / math.sqrt(len(F)))
        if row_constraints is not None:
            effects = scipy.linalg.orth(np.hstack([effects, row_constraints]), 1e-2)
        parts = []
        for weight, part in ((self.mixing, F), (1 - self.mixing, self.target)):
            varying = part - effects @ (adjoint(effects) @ part)
            norm = np.linalg.norm(varying)
            if weight and norm > 1e-12 * np.linalg.norm(part):
                parts.append(varying * (math.sqrt(weight) / norm))
        return np.hstack(parts).astype(F.dtype) if parts else F, effects


ONLY_TO_REBUILD = Purpose()


# The blocks of R that compete in the greedy choice: as columns, or as Gram matrices.
#
# Throughout, K = W W^H for the blocks chosen so far and N = penalty (K + penalty I)^-1. Adding one
# column b alone would gain |F^H N b|^2 / (penalty + b^H N b); b^H N b is its novelty.


SKETCH_WIDTH = 12
GAIN_WIDTH = 20
"""So many random vectors measure novelty in the guesses, and so many stand for the targets."""
_FEW_ROWS = 48


def is_narrow(width: int, p: int) -> bool:
    """Whether such a block of p rows is quicker to try by its columns than by its Gram matrix."""
    return 3 * width <= p


def _root_of_N(K: np.ndarray, penalty: float) -> np.ndarray:
    """M (p, p) with M^H M = N; by Cholesky, unless rounding has made K indefinite."""
    shifted = K / penalty
    shifted.flat[:: len(K) + 1] += 1
    factor, invert = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), (shifted,))
    lower, failed = factor(shifted, lower=True)
    if failed:
        squares, basis = np.linalg.eigh(shifted)
        return adjoint(basis / np.sqrt(np.maximum(squares, 1)))
    return invert(lower, lower=True, overwrite_c=True)[0]


@dataclass(frozen=True)
class CurrentFit:
    """The ridge fit of `targets` (p, t) to the blocks so far, whose Gram matrix is K (p, p)."""

    K: np.ndarray
    penalty: float
    targets: np.ndarray
    unsampled_per_row: np.ndarray
    root: np.ndarray
    """M (p, p) with M^H M = N."""
    whitened: np.ndarray
    """M times the targets."""
    residuals: np.ndarray
    """N times the targets."""

    @classmethod
    def of(
        cls, K: np.ndarray, penalty: float, targets: np.ndarray, unsampled_per_row: np.ndarray
    ) -> "CurrentFit":
        root = _root_of_N(K, penalty)
        whitened = root @ targets
        return cls(K, penalty, targets, unsampled_per_row, root, whitened, adjoint(root) @ whitened)

    def with_gram(self, added: np.ndarray) -> "CurrentFit":
        """The fit with one more block B, given B B^H (p, p)."""
        return self.of(self.K + added, self.penalty, self.targets, self.unsampled_per_row)

    def with_columns(self, B: np.ndarray) -> "CurrentFit":
        """The fit with one more block B (p, s), by Potter's square-root update of rank s.

        M is multiplied by (I + V V^H / penalty)^(-1/2), where V = M B.
        """
        V = self.root @ B
        squares, turn = np.linalg.eigh(adjoint(V) @ V)
        V = V @ turn
        growth = np.sqrt(1 + np.maximum(squares, 0) / self.penalty)
        shrunk = V / (self.penalty * growth * (growth + 1))
        seen = adjoint(V) @ self.root
        along = adjoint(V) @ self.whitened
        return replace(
            self,
            K=self.K + B @ adjoint(B),
            root=self.root - shrunk @ seen,
            whitened=self.whitened - shrunk @ along,
            residuals=self.residuals - (adjoint(seen) / (self.penalty * growth**2)) @ along,
        )

    @property
    def error(self) -> float:
        """The expected squared error over A."""
        diagonal = energy(self.root, 0)
        return float(expected_error(energy(self.residuals), diagonal, self.unsampled_per_row))

    def probes(self, rng: np.random.Generator) -> np.ndarray:
        """(q, p): the last `SKETCH_WIDTH` measure a column's novelty, and the others its gain."""
        root = self.root
        mixer = rng.standard_normal((len(root), SKETCH_WIDTH)) / np.sqrt(SKETCH_WIDTH)
        leading = adjoint(root) @ narrowed(self.whitened, rng, GAIN_WIDTH)
        leading = leading / (np.linalg.norm(leading) or 1.0)
        return adjoint(np.hstack([leading, adjoint(root) @ mixer]))

    def errors_with_grams(self, grams: Iterable[np.ndarray]) -> np.ndarray:
        """The expected squared error after adding each block B, given B B^H (p, p) for each."""
        if len(self.K) > _FEW_ROWS:
            return np.array([self.with_gram(added).error for added in grams])
        # One call for all then costs less than one for each.
        before = self.K + self.penalty * np.eye(len(self.K))
        after = self.penalty * np.linalg.inv(before + np.array(list(grams)))
        diagonals = after.diagonal(0, 1, 2).real
        return expected_error(energy(after @ self.targets), diagonals, self.unsampled_per_row)

    def errors_with_columns(self, blocks: np.ndarray) -> np.ndarray:
        """The expected squared error after adding each of these blocks B^H, (b, s, p).

        This is a low-rank update of the current fit, which is quicker for narrow blocks: the
        residuals lose `update` @ `along`, and only the norms of their rows are formed.
        """
        count, width, p = blocks.shape
        rooted = blocks.reshape(-1, p) @ adjoint(self.root)
        seen = rooted @ self.root
        along = rooted @ self.whitened
        crossed = along @ adjoint(self.residuals)
        rooted, seen, along, crossed = (
            each.reshape(count, width, -1) for each in (rooted, seen, along, crossed)
        )
        inner = rooted @ rooted.conj().mT + self.penalty * np.eye(width)
        update = np.linalg.inv(inner) @ seen
        change = (along @ along.conj().mT) @ update - 2 * crossed
        squares = energy(self.residuals) + np.vecdot(update.mT, change.mT).real
        diagonal = energy(self.root, 0) - np.vecdot(update.mT, seen.mT).real
        return expected_error(np.maximum(squares, 0), diagonal, self.unsampled_per_row)


def column_signs(seen: np.ndarray, penalty: float) -> np.ndarray:
    """(3, w): each column's gain over its novelty, its gain, and its novelty.

    `seen` (q, w) is `CurrentFit.probes` times the columns. A block's *signs* are the sums of these.
    """
    gain = energy(seen[:-SKETCH_WIDTH], 0).astype(float)
    novelty = energy(seen[-SKETCH_WIDTH:], 0).astype(float)
    return np.array([gain / (penalty + novelty), gain, novelty])


def guesses_from(signs: np.ndarray, penalty: float) -> list[np.ndarray]:
    """Each block's gain if its columns are unrelated, its gain if they are alike; its novelty."""
    unrelated, gain, novelty = signs
    return [unrelated, gain / (penalty + np.maximum(novelty, 0)), novelty]


def in_turns(
    guesses: list[np.ndarray], costs: np.ndarray | None, most: int, rng: np.random.Generator
) -> np.ndarray:
    """The blocks that promise most, taken in turn from the `most` that lead by each guess.

    The first two guesses are gains, which also count over the `costs`. A draw by each guess adds
    variety: on a smooth field the leading blocks are all neighbours.
    """
    if costs is not None:
        guesses = [guesses[0] / costs, guesses[1] / costs, *guesses]
    orders = [_leading(guess, most) for guess in guesses]
    # These are `weighted_order`, without sorting all the blocks.
    for guess in guesses:
        orders.append(_leading(guess / (rng.exponential(size=len(guess)) + 1e-12), most))
    return first_of_each(np.column_stack(orders).ravel())


def _leading(values: np.ndarray, count: int) -> np.ndarray:
    count = min(count, len(values))
    at = np.flatnonzero(values >= np.partition(values, -count)[-count])
    return at[ranking(values[at])[:count]]


@dataclass(frozen=True)
class ColumnPool:
    """Candidate blocks as their columns: block b is `columns[:, edges[b]:edges[b + 1]]`."""

    columns: Values
    edges: np.ndarray

    @property
    def width(self) -> int:
        return min(self.columns.shape[0], int(np.diff(self.edges).mean()))

    def _block(self, b: int) -> np.ndarray:
        B = dense(self.columns[:, self.edges[b] : self.edges[b + 1]])
        return B.astype(wide(B.dtype))

    def gram(self, b: int) -> np.ndarray:
        """B B^H (p, p) for block b."""
        B = self._block(b)
        return B @ adjoint(B)

    def added(self, b: int, current: CurrentFit) -> CurrentFit:
        """The current fit, with block b too."""
        B = self._block(b)
        if is_narrow(B.shape[1], len(B)):
            return current.with_columns(B)
        return current.with_gram(B @ adjoint(B))

    def errors(self, blocks: np.ndarray, current: CurrentFit) -> np.ndarray:
        """The expected squared error after adding each of these blocks to the current fit."""
        p = self.columns.shape[0]
        widths = np.diff(self.edges)[blocks]
        if not is_narrow(widths.max(), p):
            return current.errors_with_grams(map(self.gram, blocks))
        offsets = np.arange(widths.max())
        inside = offsets < widths[:, None]
        padded = np.zeros((*inside.shape, p), current.K.dtype)
        positions = (self.edges[blocks, None] + offsets)[inside]
        padded[inside] = adjoint(dense(self.columns[:, positions]))
        return current.errors_with_columns(padded)

    def signs(self, current: CurrentFit, rng: np.random.Generator) -> np.ndarray:
        """(3, blocks), from random projections: see `column_signs`."""
        seen = current.probes(rng).astype(self.columns.dtype) @ self.columns
        return np.add.reduceat(column_signs(seen, current.penalty), self.edges[:-1], axis=1)


@dataclass(frozen=True)
class GramPool:
    """Candidate blocks as their Gram matrices B B^H, which are smaller than wide blocks."""

    runs: Sequence[slice]
    stacks: Sequence[np.ndarray]
    """The Gram matrices of each run of blocks. A block that is in several runs is their sum."""
    rows: slice | np.ndarray
    """Which of their rows and columns are the p that count."""

    @property
    def width(self) -> int:
        return len(self.stacks[0][0][self.rows])

    def gram(self, b: int) -> np.ndarray:
        pairs = zip(self.runs, self.stacks, strict=True)
        first, *others = (grams[b - run.start] for run, grams in pairs if run.start <= b < run.stop)
        return take(sum(others, first), self.rows, self.rows)

    def added(self, b: int, current: CurrentFit) -> CurrentFit:
        return current.with_gram(self.gram(b))

    def errors(self, blocks: np.ndarray, current: CurrentFit) -> np.ndarray:
        return current.errors_with_grams(map(self.gram, blocks))

    def traces(self, *matrices: np.ndarray) -> np.ndarray:
        """(len(matrices), blocks): trace(B^H X B) for each X (p, p) and each block B."""
        size = self.stacks[0].shape[1]
        at = np.arange(size)[self.rows]
        padded = np.zeros((len(matrices), size, size), self.stacks[0].dtype)
        padded[:, at[:, None], at] = [X.T for X in matrices]
        traces = np.zeros((len(matrices), self.runs[-1].stop))
        for run, grams in zip(self.runs, self.stacks, strict=True):
            flat = grams.reshape(len(grams), 1, size * size)
            traces[:, run] += np.vecdot(padded.reshape(len(padded), -1).conj(), flat).real.T
        return traces

    def signs(self, current: CurrentFit, rng: np.random.Generator) -> np.ndarray:
        """(3, blocks), as in `column_signs`. With no columns to tell apart, the gain is first."""
        residuals = current.residuals
        N = adjoint(current.root) @ current.root
        gain, novelty = self.traces(residuals @ adjoint(residuals), N)
        return np.array([gain, gain, novelty])


# Greedy choice of blocks: add the one that lowers the ridge fit's expected error most.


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


class Search(Protocol):
    """A way to add the best block, and to judge a set of them."""

    @property
    def purpose(self) -> Purpose: ...

    def in_turn(
        self, start: np.ndarray, costs: np.ndarray | None, barred: int = -1
    ) -> np.ndarray: ...

    def error(self, chosen: np.ndarray) -> float: ...


def best_choice(search: Search, start: np.ndarray, exchanges: int = 0) -> np.ndarray:
    """The greedy choice from `start`. Then up to `exchanges` times, a block yields to the best one.

    With costs, each step takes the most gain for its cost, and there are fewer blocks if no more
    can be afforded. Cheap blocks can crowd out a dear one that is worth them all, so a limited
    choice is also made by gain alone, and the better of the two stands (Khuller, Moss and Naor).
    """
    purpose = search.purpose
    costs = purpose.relative_costs
    chosen = search.in_turn(start, costs)
    if purpose.is_budget:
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


@dataclass(eq=False)
class ShortlistSearch:
    """A greedy choice of at most `count` of the pool's blocks, judged by rows that are left out.

    `targets` (p, t) are the fitted rows, whole, in any orthonormal basis, and `unsampled_per_row`
    (p,) is as in `RidgePath`. `scores`, one for each block, decide between equal gains, and choose
    once nothing is left to explain.

    To choose for new rows, give the `row_constraints` (p, q). With few rows, the leading blocks of
    each step are then compared at their own best penalties.
    """

    pool: ColumnPool | GramPool
    targets: np.ndarray
    unsampled_per_row: np.ndarray
    scores: np.ndarray
    count: int
    rng: np.random.Generator
    row_constraints: np.ndarray | None = None
    purpose: Purpose = ONLY_TO_REBUILD

    def __post_init__(self) -> None:
        if self.purpose.target is not None:
            mixed = self.purpose.mixed(self.targets, self.row_constraints)
            self.targets, self.row_constraints = mixed
        if not is_narrow(self.pool.width, len(self.targets)):  # A narrow one is cheap on any.
            self.targets = narrowed(self.targets, self.rng)

    def fit_of(self, chosen: np.ndarray) -> CurrentFit:
        """The fit to these blocks, against which `in_turn` would try the next."""
        K = self._gram(chosen.tolist())
        penalty = self._tuned(K if len(chosen) else K + self.pool.gram(self._by_score[0]))[1]
        penalty = min(penalty, self._highest_penalty)
        return CurrentFit.of(K, penalty, self.targets, self.unsampled_per_row)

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
        guesses = guesses_from(self.pool.signs(current, self.rng), current.penalty)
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
