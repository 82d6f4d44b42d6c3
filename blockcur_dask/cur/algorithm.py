"""Block CUR, step by step as in the paper's Algorithm 1, with its variants.

Oswal, Jain, Xu and Eriksson, "Block CUR: Decomposing Matrices using Groups of Columns".
"""

import math
from dataclasses import replace

import numpy as np

from blockcur_dask.cur.assessment import (
    Answer,
    Blocks,
    Candidate,
    assessed,
    checked_penalty,
    fit_errors_of,
    profile_for,
    sampled_error,
    sketch_task,
)
from blockcur_dask.cur.blocks import HeldBlocks
from blockcur_dask.cur.cautions import dominance, refuse_unclear_tol
from blockcur_dask.cur.choice import choose, fit_core, ranking_scores
from blockcur_dask.cur.row_spectrum import RowSpectrum
from blockcur_dask.cur.rows import Rows, Sample, draw_rows, with_adaptive_rows, with_rare_rows
from blockcur_dask.cur.settings import Settings, blocks_for, rows_for
from blockcur_dask.execution.graph import constant
from blockcur_dask.maths.arrays import energy
from blockcur_dask.maths.core import onto_span
from blockcur_dask.maths.estimation import Estimate, adaptive_weights
from blockcur_dask.maths.sampling import stream, weighted_order

SURPRISE = 1.15
"""If the sketch shows this multiple of the sampled rows' error, C is searched for heavy rows."""


def algorithm_1(
    sample: Sample,
    rows: Rows,
    settings: Settings,
    n_blocks: int,
    kept: np.ndarray | None = None,
    trial: int = 0,
) -> Candidate:
    """The paper's Algorithm 1, given the `rows` of its step 1; the blocks include those `kept`."""
    spectrum = RowSpectrum.of(sample, rows)
    scores = ranking_scores(spectrum, rows, settings)  # From the SVD of R, on the scheduler.
    choice = choose(spectrum, rows, scores, settings, n_blocks, kept, trial)  # Step 2: C = A S.
    fit = fit_core(spectrum, rows, choice, settings)  # Step 3: U from W.
    return Candidate(rows, spectrum, choice, fit)


def block_cur(sample: Sample, blocks: Blocks, settings: Settings) -> Answer:
    """Draw rows, choose blocks, fit U and read C, for the sizes that `settings` give."""
    trials, validation = draw_rows(sample, settings)  # Step 1: row subset selection.
    if len(trials) == 1:
        candidate = algorithm_1(sample, trials[0], settings, settings.n_blocks)
    else:
        candidate = best_of(sample, trials, validation, settings)
    answer = read_blocks(blocks, candidate, settings)
    wanted = settings.n_rows - int(candidate.rows.counts.sum())
    if settings.row_selection == "adaptive" and wanted > 0:
        rows = with_adaptive_rows(sample, candidate.rows, answer.evidence, wanted, settings)
        spectrum = RowSpectrum.of(sample, rows)
        scores = sample.engine.value("scoring blocks", spectrum.block_scores())
        choice = replace(candidate.choice, scores=scores)
        again = Candidate(rows, spectrum, choice, fit_core(spectrum, rows, choice, settings))
        answer = read_blocks(blocks, again, settings)
    return answer


def read_blocks(blocks: Blocks, candidate: Candidate, settings: Settings) -> Answer:
    """Read C and fit U, estimate the error, and check the ridge penalty against that."""
    rows = candidate.rows
    early = sketch_task(blocks, candidate) if blocks.sample.row_source.sketched else None
    found = blocks.read(rows, candidate.choice, candidate.fit)
    sketched = early or sketch_task(blocks, candidate)
    judged = early is not None or len(rows.numbers) >= blocks.live_rows
    profile = None
    if isinstance(blocks, HeldBlocks) and (settings.row_selection == "adaptive" or not judged):
        profile = profile_for(blocks, candidate, found, settings.seed)
    answer = assessed(blocks, candidate, found, profile, sketched)
    surprised = answer.estimate.low > SURPRISE * sampled_error(candidate, found)
    if isinstance(blocks, HeldBlocks) and profile is None and surprised:
        profile = profile_for(blocks, candidate, found, settings.seed)
        answer = replace(answer, evidence=replace(answer.evidence, profile=profile))
    penalty = found.penalty if settings.core == "pinv" else checked_penalty(blocks, answer)
    if penalty == found.penalty:
        return answer
    fit = fit_core(candidate.spectrum, rows, candidate.choice, settings, penalty, found.order)
    candidate = replace(candidate, fit=fit)
    sketched = sketch_task(blocks, candidate)
    # The profile from before the penalty was raised still shows best which rows are novel.
    return assessed(blocks, candidate, fit_errors_of(candidate), profile, sketched)


def best_of(
    sample: Sample, trials: list[Rows], validation: np.ndarray, settings: Settings
) -> Candidate:
    """The paper's boosting. Trials are compared on rows, so only the best one's blocks are read."""
    winner: tuple[float, int, Candidate] | None = None
    for trial, rows in enumerate(trials):
        extended = replace(rows, held_out=np.r_[rows.held_out, validation])
        candidate = algorithm_1(sample, extended, settings, settings.n_blocks, trial=trial)
        examples = slice(len(rows.held_out) if len(validation) else 0, None)
        # Errors that are all rounding count as equal, and the first trial wins.
        error = max(sampled_error(candidate, fit_errors_of(candidate), examples), 1e-12)
        if winner is None or error < winner[0]:
            winner = (error, trial, candidate)
    assert winner is not None
    _, trial, best = winner
    k = len(trials[trial].sampled)
    rows = trials[trial]
    spectrum = replace(best.spectrum, F=best.spectrum.F[:k, :k])
    return Candidate(rows, spectrum, best.choice, fit_core(spectrum, rows, best.choice, settings))


# `tol`: more rows or more blocks, whichever is short, until the estimate is under it.


GROWTH = 1.5
FIRST_RANK = 6
MARGIN = 0.95
"""Blocks are given up only while the sampled rows stay this far under `tol`, as they may err."""


def meets(estimate: Estimate, tol: float) -> bool:
    """Stopping at the first lucky estimate would bias it, so the interval must be near too."""
    return estimate.value <= tol and estimate.high <= 1.15 * tol


def grow(sample: Sample, blocks: Blocks, settings: Settings, is_final: bool) -> Answer | None:
    """Sizes are tried on the held-out rows first. Blocks are read once those meet the tolerance.

    If the largest sizes miss it, they are the answer of an attempt that `is_final`. Any other
    attempt then has none.
    """
    assert settings.tol is not None
    tol = settings.tol
    m = sample.matrix.shape[0]
    adaptive = settings.row_selection == "adaptive"
    order = sample.row_source.first_read(settings)
    held_out_count = min(settings.n_held_out, max(len(order) - settings.n_rows, len(order) // 4))
    most_rows = min(settings.n_rows, len(order) - held_out_count)
    if settings.n_rows >= m:
        held_out_count = min(held_out_count, m // 4)
        most_rows = m
    r = min(most_rows, rows_for(settings.rank or FIRST_RANK))
    g = max(len(settings.blocks), math.ceil(blocks_for(sample.matrix, r) / 2))
    g = min(settings.n_blocks, g)

    def drawn_rows(count: int) -> Rows:
        keep = count if settings.row_selection == "greedy" else None
        if keep is not None:
            pool = settings.row_pool or sample.row_source.default_pool(count, settings)
            count = max(count, min(pool, most_rows, len(order) - held_out_count))
        held_out = order[:held_out_count]
        drawn = order[held_out_count : held_out_count + count]
        if count > len(drawn):
            held_out = order[:0]
            drawn = order
        # Without an index each read scans the same chunks, so the first takes all it may need.
        at_once = sample.row_source.scans and not adaptive
        live = sample.fetch(order if at_once else np.r_[held_out, drawn], True)
        held_out = held_out[np.isin(held_out, live)]
        drawn = drawn[np.isin(drawn, live)]
        if not len(drawn):  # They were all masked.
            drawn, held_out = held_out, drawn
        uniform = Rows.uniform(drawn, held_out, sample.most_live_rows, keep=keep)
        return with_rare_rows(sample, uniform, settings)

    rows = drawn_rows(r)
    refuse_unclear_tol(dominance(sample), tol)
    candidate = algorithm_1(sample, rows, settings, g)
    among = None
    while True:
        error = sampled_error(candidate, fit_errors_of(candidate))
        if error <= tol and not len(blocks.numbers):
            candidate, error = _with_fewer_blocks(candidate, error, settings)
            g = len(candidate.choice.order)
        answer = None
        last = r >= most_rows and g >= settings.n_blocks
        if error <= tol or (last and is_final) or adaptive:
            answer = read_blocks(blocks, candidate, settings)
            if meets(answer.estimate, tol):
                return answer
        if last:
            return answer if is_final else None
        more_rows, more_blocks = _shortage(candidate, error, tol, m)
        if answer is not None and answer.estimate.basis == "sketch" and answer.estimate.low > error:
            more_rows = more_blocks = True  # The sampled rows miss what causes the error.
        more_rows = r < most_rows and (more_rows or g >= settings.n_blocks)
        if g < settings.n_blocks and (more_blocks or not more_rows):
            g = min(settings.n_blocks, math.ceil(g * GROWTH))
        rows = candidate.rows
        old = candidate.choice
        if more_rows:
            before = r
            r = min(most_rows, math.ceil(r * GROWTH))
            if adaptive and answer is not None:
                among = _shortlist(sample, answer, settings) if among is None else among
                rows = with_adaptive_rows(
                    sample, rows, answer.evidence, r - before, settings, among
                )
            else:
                rows = drawn_rows(r)
            kept = old.order[np.isin(old.order, blocks.numbers)]
            candidate = algorithm_1(sample, rows, settings, g, kept)
        else:
            candidate = _with_blocks(candidate, g, settings)


def _with_blocks(candidate: Candidate, count: int, settings: Settings) -> Candidate:
    """The same rows with so many blocks: the first of those chosen, or those and more."""
    rows = candidate.rows
    spectrum = candidate.spectrum
    old = candidate.choice
    choice = choose(spectrum, rows, constant(old.scores), settings, count, old.order[:count])
    return Candidate(rows, spectrum, choice, fit_core(spectrum, rows, choice, settings))


def _with_fewer_blocks(
    candidate: Candidate, error: float, settings: Settings
) -> tuple[Candidate, float]:
    """The fewest of its leading blocks that the sampled rows show to be enough, and their error.

    Sizes start large and grow in leaps, which suits wide blocks but would overbuy narrow ones.
    """
    assert settings.tol is not None
    too_few = max(0, len(settings.blocks) - 1)
    while (enough := len(candidate.choice.order)) > max(too_few + 1, 1.1 * too_few):
        count = (too_few + enough) // 2
        fewer = _with_blocks(candidate, count, settings)
        found = sampled_error(fewer, fit_errors_of(fewer))
        if found <= MARGIN * settings.tol:
            candidate = fewer
            error = found
        else:
            too_few = count
    return candidate, error


def _shortlist(sample: Sample, answer: Answer, settings: Settings) -> np.ndarray:
    """All the adaptive rows that later rounds may take, so that one more scan serves them all."""
    assert answer.evidence.profile is not None
    weights = adaptive_weights(answer.evidence.profile, answer.evidence.precision)
    weights[answer.evidence.sampled] = 0
    rows = weighted_order(weights, stream(settings.seed, "adaptive"))[: settings.n_rows]
    return sample.fetch(rows) if sample.row_source.scans else rows


def _shortage(candidate: Candidate, error: float, tol: float, m: int) -> tuple[bool, bool]:
    """Whether rows are short, and whether blocks are.

    The held-out rows' distance from R's span is the error that all the blocks together would leave.
    """
    F = candidate.spectrum.F
    p = len(candidate.rows.numbers)
    r = candidate.rows.r
    if len(F) == p or not F.any():
        return True, True
    outside = F[p:, p:]
    if r < p:
        outside = F[p:] - onto_span(F[p:], F[fit_errors_of(candidate).order])
    floor = energy(outside).mean() * (m - r) / (energy(F).mean() * m)
    excess = error**2 - floor
    return bool(floor > 0.8 * tol**2), bool(excess > max(0.2 * error**2, (tol**2 - floor) / 2))
