"""Block CUR, step by step as in the paper's Algorithm 1, with its variants.

Oswal, Jain, Xu and Eriksson, "Block CUR: Decomposing Matrices using Groups of Columns".
"""

from dataclasses import replace

import numpy as np

from blockcur_dask.cur.assessment import (
    Answer,
    Candidate,
    assessed,
    fit_errors_of,
    sampled_error,
    with_sketch,
)
from blockcur_dask.cur.blocks import HeldBlocks
from blockcur_dask.cur.core_fit import fit_core
from blockcur_dask.cur.penalty_check import DOUBTFUL_ERROR, safer_penalty
from blockcur_dask.cur.rows.drawing import draw_rows, with_adaptive_rows
from blockcur_dask.cur.rows.row_sample import Rows, Sample
from blockcur_dask.cur.rows.row_spectrum import RowSpectrum
from blockcur_dask.cur.selection import choose
from blockcur_dask.cur.settings import Settings
from blockcur_dask.maths.sampling import stream


def algorithm_1(
    sample: Sample,
    rows: Rows,
    settings: Settings,
    n_blocks: int,
    kept: np.ndarray | None = None,
    trial: int = 0,
) -> Candidate:
    """The paper's Algorithm 1, given the `rows` of its step 1; the blocks include those `kept`."""
    spectrum = RowSpectrum.of(sample, rows)  # The SVD of R, on the scheduler.
    # A pool's scores only rank the blocks for the greedy choice; R's own come at the end.
    rough = rows.r < len(rows.numbers) and settings.selection == "greedy"
    scores = spectrum.block_scores(stream(settings.seed, "scores") if rough else None)
    choice = choose(spectrum, rows, scores, settings, n_blocks, kept, trial)  # Step 2: C = A S.
    fit = fit_core(spectrum, rows, choice, settings)  # Step 3: U from W.
    return Candidate(rows, spectrum, choice, fit)


def block_cur(sample: Sample, blocks: HeldBlocks, settings: Settings) -> Answer:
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
        choice = replace(candidate.choice, scores=spectrum.block_scores())
        again = Candidate(rows, spectrum, choice, fit_core(spectrum, rows, choice, settings))
        answer = read_blocks(blocks, again, settings)
    return answer


def read_blocks(blocks: HeldBlocks, candidate: Candidate, settings: Settings) -> Answer:
    """Read C, check the ridge penalty against it, and estimate the error."""
    rows = candidate.rows
    choice = candidate.choice
    profile, found = blocks.read(rows, choice, candidate.fit)
    answer = assessed(blocks, candidate, found, profile)
    if settings.core != "pinv" and answer.estimate.high >= DOUBTFUL_ERROR:
        C = blocks.tiled(choice.columns)
        evidence = answer.evidence
        penalty = safer_penalty(blocks.sample, rows, choice.columns, C, evidence, found.penalty)
        if penalty != found.penalty:
            fit = fit_core(candidate.spectrum, rows, choice, settings, penalty)
            candidate = replace(candidate, fit=fit)
            # The profile from before the penalty was raised still shows best which rows are novel.
            answer = assessed(blocks, candidate, fit_errors_of(candidate), profile)
    return with_sketch(blocks, answer)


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
        error = max(sampled_error(candidate, examples), 1e-12)
        if winner is None or error < winner[0]:
            winner = (error, trial, candidate)
    assert winner is not None
    _, trial, best = winner
    k = len(trials[trial].sampled)
    rows = trials[trial]
    spectrum = replace(best.spectrum, F=best.spectrum.F[:k, :k])
    return Candidate(rows, spectrum, best.choice, fit_core(spectrum, rows, best.choice, settings))


def with_R_first(answer: Answer) -> Answer:
    """The answer with the rows that were kept for R moved to the front of the sampled rows.

    The SVD and the block scores are then those of R itself, and no longer of the whole pool.
    """
    candidate = answer.candidate
    evidence = answer.evidence
    found = answer.fit_errors
    rows = candidate.rows
    kept = np.sort(found.order)
    r = len(found.order)
    if r == len(rows.numbers):
        return answer
    positions = np.r_[kept, np.setdiff1d(np.arange(len(rows.sampled)), kept)]
    spectrum = candidate.spectrum.reordered(positions, r)
    pool = positions[: len(rows.numbers)]
    choice = replace(candidate.choice, scores=spectrum.block_scores())
    optimism = found.optimism[pool]
    order = np.searchsorted(kept, found.order)
    return replace(
        answer,
        candidate=Candidate(
            replace(rows, numbers=rows.numbers[pool]), spectrum, choice, candidate.fit
        ),
        fit_errors=replace(found, errors=found.errors[positions], optimism=optimism, order=order),
        evidence=replace(
            evidence, sampled=rows.sampled[positions], F=spectrum.F, optimism=optimism
        ),
    )
