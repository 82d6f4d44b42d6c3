"""Block CUR, step by step as in the paper's Algorithm 1, with its variants.

Oswal, Jain, Xu and Eriksson, "Block CUR: Decomposing Matrices using Groups of Columns".
"""

from dataclasses import replace

import numpy as np

from blockcur_dask.cur.assessment import (
    Answer,
    Blocks,
    Candidate,
    assessed,
    fit_errors_of,
    profile_for,
    sampled_error,
    sketch_task,
)
from blockcur_dask.cur.blocks import HeldBlocks
from blockcur_dask.cur.core_fit import fit_core
from blockcur_dask.cur.penalty_check import checked_penalty
from blockcur_dask.cur.rows.drawing import draw_rows, with_adaptive_rows
from blockcur_dask.cur.rows.row_sample import Rows, Sample
from blockcur_dask.cur.rows.row_spectrum import RowSpectrum
from blockcur_dask.cur.selection import choose, ranking_scores
from blockcur_dask.cur.settings import Settings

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
