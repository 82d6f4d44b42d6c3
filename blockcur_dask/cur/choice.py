"""Steps 2 and 3: the blocks and the core, from the sampled rows alone. Nothing here knows C."""

from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from blockcur_dask.cur.row_spectrum import RowSpectrum
from blockcur_dask.cur.rows import Rows, Sample, rare_rows
from blockcur_dask.cur.settings import Settings, mean_width
from blockcur_dask.errors import InputError
from blockcur_dask.execution.graph import Node, constant, task
from blockcur_dask.maths.arrays import adjoint
from blockcur_dask.maths.core import Examples, Intersection, fitted
from blockcur_dask.maths.greedy import (
    ROWS_FOR_A_TARGET,
    ColumnPool,
    GramPool,
    Purpose,
    choose_blocks,
)
from blockcur_dask.maths.ridge import MOST, constraints_among, fitted_share
from blockcur_dask.maths.sampling import Draw, draw, first_of_each, ranking, stream, weighted_order
from blockcur_dask.matrix.axes import members, owners
from blockcur_dask.sizes import SIZES

# Step 2: choosing blocks from the sampled rows alone, by leverage, uniformly or greedily.


GREEDY_ROWS = 256
"""The most rows that the greedy choice of blocks looks at. More cost much, and gain little."""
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
    purpose = purpose.of_rows(rows.numbers[used])
    spectrum = spectrum.of_rows(used)
    widths = spectrum.pool_widths()
    crowded = len(used) * widths.sum() > SIZES.pool_entries
    blocks = constant(np.flatnonzero(usable))
    if crowded:
        arguments = (usable, widths, len(used), count, kept, rng.spawn(1)[0])
        promise = _promise(spectrum, scores, purpose)
        blocks = task("pool-blocks", _competing, promise, *arguments)
    pool = spectrum.pool(blocks if crowded or not usable.all() else None, crowded)
    # With under a fifth of the rows outside the fit, any blocks with enough columns fit A exactly,
    # and what matters is how they serve new rows. So each row then counts as an example of one.
    enough_columns = count * mean_width(sample.matrix) >= len(used)
    for_new_rows = fitted_share(rows.unsampled_per_row) > 0.8 and (
        enough_columns or 4 * rows.r > 3 * p
    )
    for_new_rows = for_new_rows or purpose.target is not None
    unsampled_per_row = np.maximum(rows.unsampled_per_row[used], float(for_new_rows))
    row_constraints = constraints_among(spectrum.targets, sample.centred) if for_new_rows else None
    examples = (spectrum.targets, unsampled_per_row)
    rest = (count, kept, rng, row_constraints, purpose)
    return task("choose-blocks", _chosen_among, blocks, pool, *examples, scores, *rest)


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


def _promise(spectrum: RowSpectrum, scores: Node, purpose: Purpose) -> Node:
    """What decides which blocks compete: their scores, their part in a target, their costs.

    That part is the size of their coefficients in a ridge fit of the target to all columns. Unlike
    a correlation, it is not drowned by what the columns share (Wang and Leng).
    """
    if purpose.target is not None:
        K = spectrum.targets @ adjoint(spectrum.targets)
        K += (SCREENING_PENALTY * K.trace().real / len(K) or 1.0) * np.eye(len(K))
        duals = np.linalg.solve(K, purpose.target - purpose.target.mean(axis=0))
        parts = spectrum.block_energies(adjoint(duals))
        scores = task("block-scores", _better_claim, scores, parts, purpose.mixing)
    costs = purpose.relative_costs
    return scores if costs is None else task("block-scores", np.divide, scores, costs)


def _better_claim(scores: np.ndarray, parts: np.ndarray, mixing: float) -> np.ndarray:
    """One over each block's better place: by its score, or by its part in the target.

    The places are stretched so that each order gets its share, by `mixing`, of the leading ones.
    """
    own = parts / np.where(scores > 0, scores, np.inf)
    by_score, by_part = (1 + np.argsort(ranking(each)) for each in (scores, own))
    return np.maximum(mixing / by_score, (1 - mixing) / by_part)


def _all_by_score(scores: np.ndarray, usable: np.ndarray, kept: np.ndarray) -> np.ndarray:
    rest = ranking(scores)
    return np.r_[kept, rest[usable[rest] & ~np.isin(rest, kept)]]


def _chosen_among(
    blocks: np.ndarray,
    pool: ColumnPool | GramPool,
    targets: np.ndarray,
    unsampled_per_row: np.ndarray,
    scores: np.ndarray,
    count: int,
    kept: np.ndarray,
    rng: np.random.Generator,
    row_constraints: np.ndarray | None,
    purpose: Purpose,
) -> np.ndarray:
    """`choose_blocks`, in the matrix's block numbers, for a pool of these sorted `blocks`."""
    start = np.searchsorted(blocks, kept)
    rest = (count, start, rng, row_constraints, purpose.of_blocks(blocks))
    return blocks[choose_blocks(pool, targets, unsampled_per_row, scores[blocks], *rest)]


def _competing(
    scores: np.ndarray,
    usable: np.ndarray,
    widths: np.ndarray,
    r: int,
    count: int,
    kept: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The sorted blocks that compete where not all fit in one task with r rows.

    They are taken in turn from the best by score and from a draw by score, for variety.
    """
    best = ranking(scores)
    drawn = weighted_order(scores, rng)
    turns = first_of_each(np.r_[kept, np.column_stack([best[: len(drawn)], drawn]).ravel(), best])
    turns = turns[usable[turns]]
    held = np.where(widths > 2 * r, r, widths)[turns]
    fitting = int(np.searchsorted(np.cumsum(held * r), SIZES.pool_entries))
    return np.sort(turns[: max(fitting, count + min(count, 8))])


# Step 3: fitting the core to W, in one task. It needs only the sampled rows.


@dataclass(frozen=True)
class Fit:
    """The results of `maths.regression.fitting.fitted` as tasks, and the W that they come from."""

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
