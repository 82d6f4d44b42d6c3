"""Choosing blocks from R alone: by leverage, uniformly, or greedily."""

from dataclasses import dataclass

import numpy as np

from blockcur_dask.decomposition.rows.grams import GREEDY_ROWS
from blockcur_dask.decomposition.rows.row_sample import Rows, Sample
from blockcur_dask.decomposition.rows.row_spectrum import RowSpectrum, block_scores
from blockcur_dask.decomposition.settings import Settings
from blockcur_dask.execution.graph import Node, inline, task, values
from blockcur_dask.maths.arrays import Values, adjoint, inexact, scaled
from blockcur_dask.maths.greedy import choose_blocks
from blockcur_dask.maths.pools import ColumnPool
from blockcur_dask.maths.sampling import Draw, draw, first_of_each, ranking, stream, weighted_order
from blockcur_dask.maths.spectrum import quick_triangle
from blockcur_dask.matrix.axes import compact, edges_of, members, owners, spans_of
from blockcur_dask.sizes import SIZES


@dataclass(frozen=True, eq=False)
class Choice:
    draw: Draw
    order: np.ndarray
    """The blocks, first chosen first."""
    scores: np.ndarray
    columns: np.ndarray
    """Their columns, without masked ones."""
    column_weights: np.ndarray


def score_blocks(sample: Sample, rows: Rows, spectrum: RowSpectrum) -> np.ndarray:
    whitener = spectrum.spectrum.whitener()
    if spectrum.grams.stacks:
        inverse = adjoint(whitener) @ whitener * (spectrum.grams.unit / spectrum.unit) ** 2
        return np.maximum(spectrum.grams.traces(inverse, sample.engine), 0)
    panels, edges = sample.panels(rows.numbers), sample.matrix.block_edges
    return block_scores(panels, whitener, spectrum.unit, edges, sample.engine)


def choose(
    sample: Sample,
    rows: Rows,
    spectrum: RowSpectrum,
    scores: np.ndarray,
    settings: Settings,
    count: int,
    kept: np.ndarray | None = None,
    trial: int = 0,
) -> Choice:
    """`count` blocks, which include those `kept` from an earlier choice."""
    edges, rng = sample.matrix.block_edges, stream(settings.seed, "blocks", trial)
    kept = np.zeros(0, np.int64) if kept is None else kept
    usable = np.ones(len(scores), bool)
    if sample.masks.means is not None:
        usable = np.logical_or.reduceat(~np.isnan(sample.masks.means), edges[:-1])
    chances = scores if settings.selection == "leverage" and scores.any() else usable * 1.0
    if settings.selection == "greedy":
        order = _greedy(sample, rows, spectrum, scores, usable, count, kept, rng)
        drawn = Draw.unweighted(order)
    elif len(kept):
        fresh = weighted_order(chances, rng)
        order = np.r_[kept, fresh[~np.isin(fresh, kept)]][:count]
        drawn = Draw.unweighted(order)
    else:
        drawn = draw(chances, count, settings.replace, rng)
        order = drawn.items[ranking(chances[drawn.items])]
    return choice_of(sample, drawn, order, scores)


def choice_of(sample: Sample, drawn: Draw, order: np.ndarray, scores: np.ndarray) -> Choice:
    edges = sample.matrix.block_edges
    columns = sample.masks.live(members(edges, drawn.items))
    weights = drawn.weights[np.searchsorted(drawn.items, owners(edges, columns))]
    return Choice(drawn, order, scores, columns, weights)


def _greedy(
    sample: Sample,
    rows: Rows,
    spectrum: RowSpectrum,
    scores: np.ndarray,
    usable: np.ndarray,
    count: int,
    kept: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    if count >= usable.sum():
        rest = ranking(scores)
        return np.r_[kept, rest[usable[rest] & ~np.isin(rest, kept)]]
    if count <= len(kept):
        return kept
    used = np.sort(rng.permutation(len(rows.numbers))[:GREEDY_ROWS])
    blocks, targets = np.flatnonzero(usable), spectrum.targets[used]
    r, widths = len(used), np.diff(sample.matrix.block_edges)
    widths = np.full_like(widths, r) if spectrum.grams.stacks else widths
    if crowded := r * widths.sum() > SIZES.pool_entries:
        blocks = _promising(scores, usable, widths, r, count, kept, rng)
    if spectrum.grams.stacks:
        pool = spectrum.grams.pool(blocks)
        targets *= spectrum.unit / spectrum.grams.unit
    else:
        pool = _column_pool(sample, rows.numbers[used], blocks, spectrum.unit, crowded)
    examples = (targets, rows.stands_for[used])
    start = np.searchsorted(blocks, kept)
    arguments = (*examples, scores[blocks], count, start, rng)
    node = task("choose-blocks", choose_blocks, pool, *arguments)
    return blocks[sample.engine.run("choosing blocks", [node])[0]]


def _column_pool(
    sample: Sample, rows: np.ndarray, blocks: np.ndarray, unit: float, shrink: bool
) -> Node:
    edges, panels = sample.matrix.block_edges, sample.panels(rows)
    columns, dtype, parts = members(edges, blocks), inexact(sample.matrix.dtype), []
    block_of = np.repeat(np.arange(len(blocks)), np.diff(edges)[blocks])
    for span, panel in zip(spans_of(panels.column_edges), panels.flat, strict=True):
        at = slice(*np.searchsorted(columns, [span.start, span.stop]))
        if at.stop > at.start:
            here, widths = np.unique(block_of[at], return_counts=True)
            arguments = (compact(columns[at] - span.start), here, widths, unit, dtype, shrink)
            parts.append(task("pool-blocks", _pool_part, values(panel), *arguments))
    return inline(_joined_pool, parts)


def _promising(
    scores: np.ndarray,
    usable: np.ndarray,
    widths: np.ndarray,
    r: int,
    count: int,
    kept: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """As many blocks as fit: in turn the best by score, and a draw by score for variety."""
    best, drawn = ranking(scores), weighted_order(scores, rng)
    turns = np.r_[kept, np.column_stack([best[: len(drawn)], drawn]).ravel(), best]
    turns = first_of_each(turns)
    turns = turns[usable[turns]]
    held = np.where(widths > 2 * r, r, widths)[turns]
    fitting = int(np.searchsorted(np.cumsum(held * r), SIZES.pool_entries))
    return np.sort(turns[: max(fitting, count + min(count, 8))])


def _pool_part(
    panel: Values,
    columns: slice | np.ndarray,
    blocks: np.ndarray,
    widths: np.ndarray,
    unit: float,
    dtype: np.dtype,
    shrink: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Only B B^H matters to the choice, so a very wide block may be replaced by its triangle."""
    part, r = panel[:, columns], panel.shape[0]
    if not shrink or widths.max() <= 2 * r:
        return scaled(part, unit, dtype), blocks, widths
    pieces = [
        quick_triangle(B, unit).astype(dtype) if B.shape[1] > 2 * r else scaled(B, unit, dtype)
        for B in (part[:, span] for span in spans_of(edges_of(widths)))
    ]
    return np.hstack(pieces), blocks, np.array([piece.shape[1] for piece in pieces])


def _joined_pool(parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> ColumnPool:
    pieces, blocks, widths = zip(*parts, strict=True)
    totals = np.bincount(np.concatenate(blocks), np.concatenate(widths)).astype(np.int64)
    return ColumnPool(np.hstack(pieces), edges_of(totals))
