"""`tol`: more rows or more blocks, whichever is short, until the estimate is under it."""

import math

import numpy as np

from blockcur_dask.decomposition.algorithm import (
    Answer,
    Candidate,
    propose,
    read_blocks,
    sampled_error,
    with_adaptive_rows,
)
from blockcur_dask.decomposition.blocks import HeldBlocks
from blockcur_dask.decomposition.core_fit import fit_core
from blockcur_dask.decomposition.rows.row_sample import Rows, Sample
from blockcur_dask.decomposition.selection import choose
from blockcur_dask.decomposition.settings import Settings, blocks_for, rows_for
from blockcur_dask.maths.arrays import energy
from blockcur_dask.maths.estimate import Estimate, adaptive_weights
from blockcur_dask.maths.sampling import stream, weighted_order

GROWTH = 1.5
FIRST_RANK = 6


def meets(estimate: Estimate, tol: float) -> bool:
    """Stopping at the first lucky estimate would bias it, so the interval must be near too."""
    return estimate.value <= tol and estimate.high <= 1.15 * tol


def grow(sample: Sample, columns: HeldBlocks, settings: Settings) -> Answer:
    """Sizes are tried on the spare rows, and blocks are read only once those are content."""
    assert settings.tol is not None
    tol, m, adaptive = settings.tol, sample.matrix.shape[0], settings.row_selection == "adaptive"
    order = sample.row_source.first_read(settings)
    held_out = min(settings.n_spare, max(len(order) - settings.n_rows, len(order) // 4))
    most_rows = min(settings.n_rows, len(order) - held_out)
    if settings.n_rows >= m:
        held_out, most_rows = min(held_out, m // 4), m
    r = min(most_rows, rows_for(settings.rank or FIRST_RANK))
    g = min(settings.n_blocks, math.ceil(blocks_for(sample.matrix, r) / 2))

    def uniform_rows(count: int) -> Rows:
        spare, drawn = order[:held_out], order[held_out : held_out + count]
        if count > len(drawn):
            spare, drawn = order[:0], order
        # Without an index each read scans the same chunks, so the first takes all it may need.
        live = sample.fetch(
            order if sample.row_source.scans and not adaptive else np.r_[spare, drawn], True
        )
        spare, drawn = spare[np.isin(spare, live)], drawn[np.isin(drawn, live)]
        return Rows.uniform(drawn, spare, m) if len(drawn) else Rows.uniform(spare, drawn, m)

    candidate, among = propose(sample, uniform_rows(r), settings, g), None
    while True:
        error, answer = sampled_error(sample, candidate, slice(None)), None
        last = r >= most_rows and g >= settings.n_blocks
        if error <= tol or last or adaptive:
            answer = read_blocks(columns, candidate, settings)
            if meets(answer.estimate, tol) or last:
                return answer
        more_rows, more_blocks = _shortage(candidate, error, tol, m)
        more_rows = r < most_rows and (more_rows or g >= settings.n_blocks)
        if g < settings.n_blocks and (more_blocks or not more_rows):
            g = min(settings.n_blocks, math.ceil(g * GROWTH))
        if more_rows:
            before, r = r, min(most_rows, math.ceil(r * GROWTH))
            if adaptive and answer is not None:
                among = _shortlist(sample, answer, settings) if among is None else among
                rows = with_adaptive_rows(sample, answer, r - before, settings, among)
            else:
                rows = uniform_rows(r)
            kept = candidate.choice.order[np.isin(candidate.choice.order, columns.blocks)]
            candidate = propose(sample, rows, settings, g, kept)
        else:
            rows, spectrum, old = candidate.rows, candidate.spectrum, candidate.choice
            choice = choose(sample, rows, spectrum, old.scores, settings, g, old.order)
            fit = fit_core(sample, rows, spectrum, choice, settings)
            candidate = Candidate(rows, spectrum, choice, fit)


def _shortlist(sample: Sample, answer: Answer, settings: Settings) -> np.ndarray:
    """All the adaptive rows that later rounds may take, so that one more scan serves them all."""
    weights = adaptive_weights(answer.evidence.profile, answer.evidence.precision)
    weights[answer.evidence.sampled] = 0
    rows = weighted_order(weights, stream(settings.seed, "adaptive"))[: settings.n_rows]
    return sample.fetch(rows) if sample.row_source.scans else rows


def _shortage(candidate: Candidate, error: float, tol: float, m: int) -> tuple[bool, bool]:
    """Whether rows are short, and whether blocks are.

    The spare rows' distance from R's span is the error that all the blocks together would leave.
    """
    F, r = candidate.spectrum.F, len(candidate.rows.numbers)
    if len(F) == r or not F.any():
        return True, True
    floor = energy(F[r:, r:]).mean() * (m - r) / (energy(F).mean() * m)
    excess = error**2 - floor
    return bool(floor > 0.8 * tol**2), bool(excess > max(0.2 * error**2, (tol**2 - floor) / 2))
