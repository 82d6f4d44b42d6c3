"""Step 2: choosing blocks from the sampled rows alone, by leverage, uniformly or greedily."""

from dataclasses import dataclass

import numpy as np

from blockcur_dask.cur.rows.grams import GREEDY_ROWS
from blockcur_dask.cur.rows.row_sample import Rows, Sample
from blockcur_dask.cur.rows.row_spectrum import RowSpectrum
from blockcur_dask.cur.settings import Settings
from blockcur_dask.errors import InputError
from blockcur_dask.execution.graph import Node, task
from blockcur_dask.maths.regression.greedy import choose_blocks
from blockcur_dask.maths.regression.ridge import fitted_share
from blockcur_dask.maths.regression.row_constraints import constraints_among
from blockcur_dask.maths.sampling import Draw, draw, first_of_each, ranking, stream, weighted_order
from blockcur_dask.matrix.axes import members, owners
from blockcur_dask.sizes import SIZES


@dataclass(frozen=True, eq=False)
class Choice:
    """The blocks of C."""

    draw: Draw
    order: np.ndarray
    """(g,): the blocks, first chosen first."""
    scores: np.ndarray
    """The leverage score of every block of A."""
    columns: np.ndarray
    """(c,): the blocks' columns, without masked ones."""
    column_weights: np.ndarray
    """(c,): their entries in the paper's sampling matrix S."""


def choose(
    spectrum: RowSpectrum,
    rows: Rows,
    scores: np.ndarray,
    settings: Settings,
    count: int,
    kept: np.ndarray | None = None,
    trial: int = 0,
) -> Choice:
    """Step 2 of Algorithm 1: choose `count` blocks, given every block's leverage `scores`.

    They include the user's own blocks, and those `kept` from an earlier choice.
    """
    sample = spectrum.sample
    rng = stream(settings.seed, "blocks", trial)
    usable = usable_blocks(sample, settings)
    kept = settings.blocks if kept is None else first_of_each(np.r_[settings.blocks, kept])
    chances = scores * usable
    chances = chances if settings.selection == "leverage" and chances.any() else usable * 1.0
    if settings.selection == "greedy":
        order = _greedy(spectrum, rows, scores, usable, count, kept, rng)
        drawn = Draw.unweighted(order)
    elif len(kept):
        fresh = weighted_order(chances, rng)
        order = np.r_[kept, fresh[~np.isin(fresh, kept)]][:count]
        drawn = Draw.unweighted(order)
    else:
        drawn = draw(chances, count, settings.replace, rng)
        order = drawn.items[ranking(chances[drawn.items])]
    edges = sample.matrix.block_edges
    columns = sample.masks.live(members(edges, drawn.items))
    weights = drawn.weights[np.searchsorted(drawn.items, owners(edges, columns))]
    return Choice(drawn, order, scores, columns, weights)


def usable_blocks(sample: Sample, settings: Settings) -> np.ndarray:
    """For each block, whether it holds values and may be chosen."""
    matrix = sample.matrix
    masks = sample.masks
    live = ~masks.masked(np.arange(matrix.shape[1]))
    usable = np.logical_or.reduceat(live, matrix.block_edges[:-1])
    if len(empty := settings.blocks[~usable[settings.blocks]]):
        raise InputError(f"blocks names block {empty[0]}, which is all NaN. Leave it out.")
    usable[settings.exclude_blocks] = False
    if not usable.any():
        raise InputError("exclude_blocks leaves only blocks that are all NaN. Exclude fewer.")
    return usable


def _greedy(
    spectrum: RowSpectrum,
    rows: Rows,
    scores: np.ndarray,
    usable: np.ndarray,
    count: int,
    kept: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The numbers of `count` blocks, in the order of the greedy choice."""
    if count >= usable.sum():
        rest = ranking(scores)
        return np.r_[kept, rest[usable[rest] & ~np.isin(rest, kept)]]
    if count <= len(kept):
        return kept
    sample = spectrum.sample
    p = len(rows.numbers)
    used = np.sort(rng.permutation(p)[:GREEDY_ROWS])
    blocks, pool = _competing(spectrum, used, scores, usable, count, kept, rng)
    # With under a fifth of the rows outside the fit, any blocks with enough columns fit A exactly,
    # and what matters is how they serve new rows. So each row then counts as an example of one.
    enough_columns = count * sample.matrix.shape[1] / len(scores) >= len(used)
    for_new_rows = fitted_share(rows.unsampled_per_row) > 0.8 and (
        enough_columns or 4 * rows.r > 3 * p
    )
    unsampled_per_row = np.maximum(rows.unsampled_per_row[used], float(for_new_rows))
    arguments = (scores[blocks], count, np.searchsorted(blocks, kept), rng)
    row_constraints = (
        constraints_among(spectrum.targets[used], sample.centred) if for_new_rows else None
    )
    examples = (spectrum.targets[used], unsampled_per_row)
    node = task("choose-blocks", choose_blocks, pool, *examples, *arguments, row_constraints)
    return blocks[sample.engine.run("choosing blocks", [node])[0]]


def _competing(
    spectrum: RowSpectrum,
    used: np.ndarray,
    scores: np.ndarray,
    usable: np.ndarray,
    count: int,
    kept: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Node]:
    """The blocks that compete, and their pool.

    If not all fit in one task, they are taken in turn from the best by score and from a draw by
    score, for variety.
    """
    r = len(used)
    widths = spectrum.pool_widths()
    blocks = np.flatnonzero(usable)
    if crowded := r * widths.sum() > SIZES.pool_entries:
        best = ranking(scores)
        drawn = weighted_order(scores, rng)
        turns = first_of_each(
            np.r_[kept, np.column_stack([best[: len(drawn)], drawn]).ravel(), best]
        )
        turns = turns[usable[turns]]
        held = np.where(widths > 2 * r, r, widths)[turns]
        fitting = int(np.searchsorted(np.cumsum(held * r), SIZES.pool_entries))
        blocks = np.sort(turns[: max(fitting, count + min(count, 8))])
    return blocks, spectrum.pool(blocks, used, crowded)
