"""Steps 2 and 3: the blocks and the core, from the sampled rows alone. Nothing here knows C."""

import itertools
import math
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np

from blockcur_dask.cur.row_source import rare_rows
from blockcur_dask.cur.row_spectrum import RowSpectrum
from blockcur_dask.cur.rows import Rows, Sample
from blockcur_dask.cur.settings import Settings
from blockcur_dask.errors import InputError
from blockcur_dask.execution.graph import Node, constant, inline, task
from blockcur_dask.maths.arrays import adjoint
from blockcur_dask.maths.core import Examples, Intersection, fitted
from blockcur_dask.maths.greedy import (
    ROWS_FOR_A_TARGET,
    ColumnPool,
    CurrentFit,
    GramPool,
    Purpose,
    ShortlistSearch,
    best_choice,
    guesses_from,
    in_turns,
)
from blockcur_dask.maths.ridge import MOST, constraints_among, fitted_share
from blockcur_dask.maths.sampling import Draw, draw, first_of_each, ranking, stream, weighted_order
from blockcur_dask.matrix.axes import members, owners
from blockcur_dask.sizes import SIZES

# Step 2: choosing blocks from the sampled rows alone, by leverage, uniformly or greedily.


GREEDY_ROWS = 256
"""The most rows that the greedy choice of blocks looks at. More cost much, and gain little."""
CHOICE_ENTRIES = 1e9
"""Each step of the choice walks its pool. All steps together get so many entries, or about 3 s."""
SCREENINGS = (3, 16)
"""The fewest and the most times that all blocks are screened, where not all fit in the pool."""
NOMINEES_A_STEP = 8
"""The leading blocks are often alike, so a screening should name this many for each one chosen."""
SCREENING_PENALTY = 1e-3
"""Of the rows' mean squared norm."""


@dataclass(frozen=True, eq=False)
class Choice:
    """The blocks of C."""

    draw: Draw
    order: np.ndarray
    """(g,): the blocks, first chosen first."""
    scores: np.ndarray
    """The leverage score of every block of A in the rows that chose; rough if those are a pool."""
    columns: np.ndarray
    """(c,): the blocks' columns, without masked ones."""
    column_weights: np.ndarray
    """(c,): their entries in the paper's sampling matrix S."""


def choose(
    spectrum: RowSpectrum,
    rows: Rows,
    scores: Node,
    settings: Settings,
    count: int,
    kept: np.ndarray | None = None,
    trial: int = 0,
) -> Choice:
    """Step 2 of Algorithm 1: choose `count` blocks, given every block's leverage `scores`.

    They include the user's own blocks, and those `kept` from an earlier choice.
    """
    sample = spectrum.sample
    engine = sample.engine
    rng = stream(settings.seed, "blocks", trial)
    usable = usable_blocks(sample, settings)
    kept = settings.blocks if kept is None else first_of_each(np.r_[settings.blocks, kept])
    if settings.selection == "greedy":
        node = _greedy(spectrum, rows, scores, usable, count, kept, settings, rng)
        order = engine.run("choosing blocks", [node])[0]
        drawn = Draw.unweighted(order)
    else:
        chances = engine.value("scoring blocks", scores) * usable
        chances = chances if settings.selection == "leverage" and chances.any() else usable * 1.0
        drawn, order = _drawn(chances, count, kept, settings.replace, rng)
    edges = sample.matrix.block_edges
    columns = sample.masks.live(members(edges, drawn.items))
    weights = drawn.weights[np.searchsorted(drawn.items, owners(edges, columns))]
    return Choice(drawn, order, engine.value("scoring blocks", scores), columns, weights)


def _drawn(
    chances: np.ndarray, count: int, kept: np.ndarray, replace: bool, rng: np.random.Generator
) -> tuple[Draw, np.ndarray]:
    """A draw of blocks, and their order."""
    if len(kept):
        fresh = weighted_order(chances, rng)
        order = np.r_[kept, fresh[~np.isin(fresh, kept)]][:count]
        return Draw.unweighted(order), order
    drawn = draw(chances, count, replace, rng)
    return drawn, drawn.items[ranking(chances[drawn.items])]


def ranking_scores(spectrum: RowSpectrum, rows: Rows, settings: Settings) -> Node:
    """The block scores that `choose` goes by.

    A pool's only rank the blocks for the greedy choice, so rough ones from some of its rows serve.
    """
    if rows.r == len(rows.numbers) or settings.selection != "greedy":
        return spectrum.block_scores()
    used = _greedy_rows(spectrum, rows, settings)
    return spectrum.of_rows(used).block_scores(stream(settings.seed, "scores"))


def _greedy_rows(spectrum: RowSpectrum, rows: Rows, settings: Settings) -> np.ndarray:
    """The positions of the fitted rows that the greedy choice looks at."""
    count = GREEDY_ROWS
    if settings.purpose.target is not None:
        count = ROWS_FOR_A_TARGET
    elif spectrum.has_wide_blocks and fitted_share(rows.unsampled_per_row) < MOST:
        # A wide block costs the cube of the rows to try, and a smaller sample guides as well.
        count = min(count, max(count // 2, rows.r))
    drawn = stream(settings.seed, "greedy rows").permutation(len(rows.numbers))[:count]
    return np.union1d(drawn, np.flatnonzero(np.isin(rows.numbers, rare_rows(settings))))


def usable_blocks(sample: Sample, settings: Settings) -> np.ndarray:
    """For each block, whether it holds values and may be chosen."""
    matrix = sample.matrix
    masks = sample.masks
    usable = np.ones(matrix.block_count, bool)
    if masks.columns is not None:
        usable = np.logical_or.reduceat(~masks.columns, matrix.block_edges[:-1])
    if len(empty := settings.blocks[~usable[settings.blocks]]):
        raise InputError(
            f"blocks names {sample.matrix.block_text(empty[0])}, which is all NaN. Leave it out."
        )
    usable[settings.exclude_blocks] = False
    if not usable.any():
        raise InputError("exclude_blocks leaves only blocks that are all NaN. Exclude fewer.")
    return usable


def _greedy(
    spectrum: RowSpectrum,
    rows: Rows,
    scores: Node,
    usable: np.ndarray,
    count: int,
    kept: np.ndarray,
    settings: Settings,
    rng: np.random.Generator,
) -> Node:
    """The task that gives the numbers of `count` blocks, in the order of the greedy choice."""
    purpose = settings.purpose
    if purpose.costs is not None:
        usable = _within_reach(usable, kept, purpose)
        count = min(count, int(usable.sum()))
    affords_all = purpose.costs is None or purpose.affords(purpose.costs[usable].sum())
    if count >= usable.sum() and affords_all:
        return task("choose-blocks", _all_by_score, scores, usable, kept)
    if count <= len(kept):
        return constant(kept)
    sample = spectrum.sample
    p = len(rows.numbers)
    used = _greedy_rows(spectrum, rows, settings)
    numbers = rows.numbers[used]
    spectrum = spectrum.of_rows(used)
    # With under a fifth of the rows outside the fit, any blocks with enough columns fit A exactly,
    # and what matters is how they serve new rows. So each row then counts as an example of one.
    enough_columns = count * sample.matrix.mean_width >= len(used)
    for_new_rows = fitted_share(rows.unsampled_per_row) > 0.8 and (
        enough_columns or 4 * rows.r > 3 * p
    )
    for_new_rows = for_new_rows or purpose.target is not None
    unsampled_per_row = np.maximum(rows.unsampled_per_row[used], float(for_new_rows))
    if settings.target is not None and len(rare_rows(settings)):
        # The fit takes every row alike, so they must judge it alike. If a common row stood for more
        # than a rare one, its false alarms would outweigh all that a rare class's marker gains.
        unsampled_per_row[:] = unsampled_per_row.mean()
        purpose = replace(purpose, target=settings.target.balanced(numbers, numbers))
    else:
        purpose = purpose.of_rows(numbers)
    row_constraints = constraints_among(spectrum.targets, sample.centred) if for_new_rows else None
    contest = _Contest(spectrum.targets, unsampled_per_row, row_constraints, purpose, count)
    widths = spectrum.pool_widths()
    steps = max(1, purpose.likely_count(count) - len(kept))
    room = min(SIZES.pool_entries, CHOICE_ENTRIES / steps)
    if len(used) * widths.sum() > room:
        sizes = len(used) * np.where(widths > 2 * len(used), len(used), widths)
        field = _Field(usable, sizes, purpose, room / SCREENINGS[0])
        return _screened(spectrum, contest, field, scores, kept, rng)
    blocks = constant(np.flatnonzero(usable))
    pool = spectrum.pool(None if usable.all() else blocks, False)
    return task("choose-blocks", contest.winners, blocks, pool, scores, kept, rng)


@dataclass(frozen=True, eq=False)
class _Contest:
    """What a `ShortlistSearch` takes beside a pool. Block numbers here are the matrix's."""

    targets: np.ndarray
    unsampled_per_row: np.ndarray
    row_constraints: np.ndarray | None
    purpose: Purpose
    count: int

    def winners(
        self,
        blocks: np.ndarray,
        pool: ColumnPool | GramPool,
        scores: np.ndarray,
        start: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The choice from a `pool` of these sorted `blocks`."""
        search = self._search(blocks, pool, scores, rng)
        return blocks[best_choice(search, np.searchsorted(blocks, start))]

    def leaders(
        self,
        blocks: np.ndarray,
        pool: ColumnPool | GramPool,
        scores: np.ndarray,
        start: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, CurrentFit]:
        """A plain greedy choice from such a pool, and the fit to it."""
        search = self._search(blocks, pool, scores, rng)
        chosen = search.in_turn(np.searchsorted(blocks, start), search.purpose.relative_costs)
        return blocks[chosen], search.fit_of(chosen)

    def part(self, share: float, kept: np.ndarray) -> "_Contest":
        purpose, count = self.purpose.part(share, self.count, kept)
        return replace(self, purpose=purpose, count=count)

    def _search(
        self,
        blocks: np.ndarray,
        pool: ColumnPool | GramPool,
        scores: np.ndarray,
        rng: np.random.Generator,
    ) -> ShortlistSearch:
        rest = (self.count, rng, self.row_constraints, self.purpose.of_blocks(blocks))
        return ShortlistSearch(pool, self.targets, self.unsampled_per_row, scores[blocks], *rest)


@dataclass(frozen=True, eq=False)
class _Field:
    """All the blocks, of which a pool has room for only some."""

    usable: np.ndarray
    sizes: np.ndarray
    """The entries that each takes in a pool."""
    purpose: Purpose
    room: float
    """The entries for the nominees of one screening."""

    def first_pool(self, scores: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """The `kept` blocks, and the best by score, which sets the first penalty."""
        return np.union1d(kept, np.argmax(np.where(self.usable, scores, -1)))

    def next_pool(
        self,
        held: np.ndarray,
        signs: np.ndarray,
        fit: CurrentFit,
        claims: np.ndarray,
        steps: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The blocks that are `held`, and nominees for so many more steps; sorted."""
        is_free = self.usable.copy()
        is_free[held] = False
        if not len(free := np.flatnonzero(is_free)):
            return np.sort(held)
        guesses = [each[free] for each in (*guesses_from(signs, fit.penalty), claims)]
        purpose = self.purpose.of_blocks(free)
        most = int(self.room // self.sizes.min()) + 2 * steps
        turns = free[in_turns(guesses, purpose.relative_costs, most, rng)]
        fitting = int(np.searchsorted(np.cumsum(self.sizes[turns]), self.room))
        if self.purpose.costs is not None:
            affordable = self.purpose.affords(np.cumsum(self.purpose.costs[turns]))
            steps = min(steps, max(1, int(affordable.sum())))
        return np.union1d(held, turns[: max(fitting, 2 * steps)])


def _screened(
    spectrum: RowSpectrum,
    contest: _Contest,
    field: _Field,
    scores: Node,
    kept: np.ndarray,
    rng: np.random.Generator,
) -> Node:
    """The task that gives the choice where not all blocks fit in one pool.

    It goes in rounds, all in one graph. The workers screen every block of their own panels against
    the fit so far, and one task then chooses some more from those that promise most.
    """
    purpose = contest.purpose
    steps = contest.count - len(kept)
    # The best use of a budget may be none of the early choices, so its last round starts afresh,
    # with the nominees of all the rounds.
    is_budget = purpose.is_budget
    wanted = math.ceil(NOMINEES_A_STEP * steps * field.sizes[field.usable].mean() / field.room)
    rounds = min(steps, SCREENINGS[0] if is_budget else int(np.clip(wanted, *SCREENINGS)))
    # The first blocks change the fit most, so the first rounds are the shortest.
    parts = [contest.part((done / rounds) ** 1.5, kept) for done in range(rounds + 1)]
    shared = constant(field)
    claims = _claims(spectrum, scores, purpose)
    blocks = task("nominate-blocks", _Field.first_pool, shared, scores, kept)
    chosen = constant(kept)
    for part, following in itertools.pairwise(parts):
        searching, screening, drawing = rng.spawn(3)
        pool = spectrum.pool(blocks, True)
        both = task("choose-blocks", part.leaders, blocks, pool, scores, chosen, searching)
        chosen = task("choose-blocks", itemgetter(0), both)
        fit = inline(itemgetter(1), both)
        evidence = (spectrum.block_signs(fit, screening), fit, claims)
        held = blocks if is_budget else chosen
        more = steps if is_budget else max(1, following.count - part.count)
        blocks = task("nominate-blocks", _Field.next_pool, shared, held, *evidence, more, drawing)
    pool = spectrum.pool(blocks, True)
    start = kept if is_budget else chosen
    return task("choose-blocks", contest.winners, blocks, pool, scores, start, rng)


def _claims(spectrum: RowSpectrum, scores: Node, purpose: Purpose) -> Node:
    """What speaks for each block whatever has been chosen: its score, or its part in a target.

    That part is the size of its coefficients in a ridge fit of the target to all columns. Unlike a
    gain, it is not drowned by what the columns share (Wang and Leng).
    """
    if purpose.target is None:
        return scores
    K = spectrum.targets @ adjoint(spectrum.targets)
    K += (SCREENING_PENALTY * K.trace().real / len(K) or 1.0) * np.eye(len(K))
    duals = np.linalg.solve(K, purpose.target - purpose.target.mean(axis=0))
    return task("block-scores", _per_score, spectrum.block_energies(adjoint(duals)), scores)


def _per_score(parts: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return parts / np.where(scores > 0, scores, np.inf)


def _within_reach(usable: np.ndarray, kept: np.ndarray, purpose: Purpose) -> np.ndarray:
    """Those of the `usable` blocks that are `kept`, or could be afforded beside them."""
    within = np.zeros_like(usable)
    within[kept] = True
    within[purpose.affordable(kept, np.flatnonzero(usable))] = True
    if not within.any():
        raise InputError(
            f"max_cost is {purpose.max_cost:g}, which buys only blocks that are all NaN. Raise it."
        )
    return within


def _all_by_score(scores: np.ndarray, usable: np.ndarray, kept: np.ndarray) -> np.ndarray:
    rest = ranking(scores)
    return np.r_[kept, rest[usable[rest] & ~np.isin(rest, kept)]]


# Step 3: fitting the core to W, in one task. It needs only the sampled rows.


@dataclass(frozen=True)
class Fit:
    """The results of `maths.core.fitted` as tasks, and the W that they come from."""

    intersection: Node
    U: Node
    errors: Node

    @property
    def nodes(self) -> list[Node]:
        return [self.intersection, self.U, self.errors]


def fit_core(
    spectrum: RowSpectrum,
    rows: Rows,
    choice: Choice,
    settings: Settings,
    penalty: float | None = None,
    kept: np.ndarray | None = None,
) -> Fit:
    """The tasks of a fit, not yet run. The optimal core starts as the ridge core.

    The ridge `penalty` and the positions of the rows to be `kept` for R are found unless given.
    """
    sample = spectrum.sample
    W = sample.intersection(rows.numbers, choice.columns)
    held_out: Any = np.zeros((0, len(choice.columns)), sample.matrix.dtype)
    if len(rows.held_out):
        held_out = sample.intersection(rows.held_out, choice.columns)
    intersection = task("fit-core", Intersection.of, W, spectrum.unit)
    weights = (rows.weights, choice.column_weights) if settings.core == "pinv" else None
    per_row = rows.unsampled_per_row
    examples = Examples(spectrum.F, spectrum.unit, per_row, settings.seed, rows.keep, kept)
    whole = task("fit-core", fitted, intersection, held_out, examples, weights, penalty)
    return Fit(intersection, task("core", itemgetter(0), whole), task("core", itemgetter(1), whole))
