"""Block CUR, step by step as in the paper's Algorithm 1, with its variants."""

from dataclasses import dataclass, replace

import numpy as np

from blockcur_dask.decomposition.blocks import HeldBlocks
from blockcur_dask.decomposition.core_fit import Fit, fit_core
from blockcur_dask.decomposition.penalty_check import DOUBTFUL_ERROR, safer_penalty
from blockcur_dask.decomposition.rows.drawing import draw_rows
from blockcur_dask.decomposition.rows.row_sample import Rows, Sample
from blockcur_dask.decomposition.rows.row_spectrum import RowSpectrum, svd_of_rows
from blockcur_dask.decomposition.selection import Choice, choose, score_blocks
from blockcur_dask.decomposition.settings import Settings
from blockcur_dask.maths.arrays import energy, precision
from blockcur_dask.maths.estimate import Estimate, Evidence, adaptive_weights, estimate_error
from blockcur_dask.maths.sampling import stream, weighted_order


@dataclass(frozen=True, eq=False)
class Candidate:
    """Rows, blocks and a core, before any block is read."""

    rows: Rows
    spectrum: RowSpectrum
    choice: Choice
    fit: Fit


@dataclass(frozen=True, eq=False)
class Answer:
    """A candidate whose blocks have been read."""

    candidate: Candidate
    evidence: Evidence
    estimate: Estimate
    penalty: float


def block_cur(sample: Sample, columns: HeldBlocks, settings: Settings) -> Answer:
    trials, validation = draw_rows(sample, settings)  # Step 1: row subset selection.
    if len(trials) == 1:
        candidate = propose(sample, trials[0], settings, settings.n_blocks)
    else:
        candidate = best_of(sample, trials, validation, settings)
    answer = read_blocks(columns, candidate, settings)
    wanted = settings.n_rows - int(candidate.rows.counts.sum())
    if settings.row_selection == "adaptive" and wanted > 0:
        rows = with_adaptive_rows(sample, answer, wanted, settings)
        again = propose(sample, rows, settings, settings.n_blocks, same=candidate.choice)
        answer = read_blocks(columns, again, settings)
    return answer


def propose(
    sample: Sample,
    rows: Rows,
    settings: Settings,
    n_blocks: int,
    kept: np.ndarray | None = None,
    same: Choice | None = None,
    trial: int = 0,
) -> Candidate:
    """Steps 2 and 3 for these rows. Blocks include those `kept`, or are the `same` as before."""
    spectrum = svd_of_rows(sample, rows)  # R's SVD, on the scheduler.
    scores = score_blocks(sample, rows, spectrum)  # Definition 2, applied to R.
    if same is None:  # Step 2: column block subset selection.
        choice = choose(sample, rows, spectrum, scores, settings, n_blocks, kept, trial)
    else:
        choice = replace(same, scores=scores)
    fit = fit_core(sample, rows, spectrum, choice, settings)  # Step 3: U from W.
    return Candidate(rows, spectrum, choice, fit)


def read_blocks(columns: HeldBlocks, candidate: Candidate, settings: Settings) -> Answer:
    """C = A S, and from it the error estimate and a check of the ridge penalty."""
    answer = _estimated(columns, candidate)
    if settings.core == "pinv" or answer.estimate.high < DOUBTFUL_ERROR:
        return answer
    sample, rows, choice = columns.sample, candidate.rows, candidate.choice
    C = columns.tiled(choice.columns)
    penalty = safer_penalty(sample, rows, choice.columns, C, answer.evidence, answer.penalty)
    if penalty == answer.penalty:
        return answer
    fit = fit_core(sample, rows, candidate.spectrum, choice, settings, penalty)
    return _estimated(columns, replace(candidate, fit=fit), answer.evidence.profile)


def _estimated(
    columns: HeldBlocks, candidate: Candidate, profile: np.ndarray | None = None
) -> Answer:
    """A `profile` from before the penalty was raised still shows best which rows are novel."""
    rows, spectrum, matrix = candidate.rows, candidate.spectrum, columns.matrix
    if profile is None:
        profile, fit_errors = columns.read(rows, candidate.choice, candidate.fit)
    else:
        (fit_errors,) = columns.engine.run(
            "fitting the core", [candidate.fit.fit_errors], [candidate.fit.U]
        )
    means = columns.sample.masks.means
    n = matrix.shape[1] - (0 if means is None else int(np.isnan(means).sum()))
    evidence = Evidence(
        sampled=rows.sampled,
        n_rows=len(rows.numbers),
        F=spectrum.F,
        profile=profile,
        optimism=fit_errors.optimism,
        spread=n / len(candidate.choice.columns),
        precision=precision(matrix.dtype),
        unit=spectrum.unit,
    )
    with columns.engine.timed("estimating the error"):
        return Answer(
            candidate, evidence, estimate_error(evidence, fit_errors.errors), fit_errors.penalty
        )


def sampled_error(sample: Sample, candidate: Candidate, validation: slice) -> float:
    """The relative error as the sampled rows alone show it; `validation` picks among the spare."""
    fit, r = candidate.fit, len(candidate.rows.numbers)
    (fit_errors,) = sample.engine.run(
        "fitting the core", [fit.fit_errors], [fit.U, fit.probe, fit.fit_errors]
    )
    norms, outside = energy(candidate.spectrum.F), sample.matrix.shape[0] - r
    examples = fit_errors.errors[r:][validation]
    if len(examples) == 0:
        examples = fit_errors.errors[:r] + fit_errors.optimism
    error = fit_errors.errors[:r].sum() + outside * examples.mean()
    return float(np.sqrt(error / (norms.mean() * (r + outside) or 1.0)))


def best_of(
    sample: Sample, trials: list[Rows], validation: np.ndarray, settings: Settings
) -> Candidate:
    """The paper's boosting. Trials are compared on rows, so only the best one's blocks are read."""
    scored = []
    for trial, rows in enumerate(trials):
        validated = replace(rows, spare=np.r_[rows.spare, validation])
        candidate = propose(sample, validated, settings, settings.n_blocks, trial=trial)
        panel = slice(len(rows.spare) if len(validation) else 0, None)
        # Errors that are all rounding tie, and the first trial wins.
        error = max(sampled_error(sample, candidate, panel), 1e-12)
        scored.append((error, trial, candidate.spectrum, candidate.choice))
    _, trial, spectrum, choice = min(scored)
    rows, k = trials[trial], len(trials[trial].sampled)
    spectrum = replace(spectrum, F=spectrum.F[:k, :k])
    return Candidate(rows, spectrum, choice, fit_core(sample, rows, spectrum, choice, settings))


def with_adaptive_rows(
    sample: Sample, answer: Answer, count: int, settings: Settings, among: np.ndarray | None = None
) -> Rows:
    """Add rows drawn where C is worst explained by the present R."""
    rows, m, index = answer.candidate.rows, sample.matrix.shape[0], sample.row_source.index
    weights = adaptive_weights(answer.evidence.profile, answer.evidence.precision)
    among = among if index is None else index.rows
    if among is not None:
        weights = weights * np.isin(np.arange(m), np.r_[among, rows.spare])
    weights[rows.numbers] = 0
    # A spare row stays one, unless it is so heavy that R needs it, or there are no others.
    vital = weights[rows.spare] > weights.sum() / (2 * count) + 100 * np.median(weights)
    reserve = rows.spare[~vital & (weights[rows.spare] > 0)]
    weights[reserve] = 0
    rng = stream(settings.seed, "adaptive", len(rows.numbers))
    drawn = np.r_[weighted_order(weights, rng)[:count], reserve][:count]
    drawn = sample.fetch(drawn, whole_chunks=settings.tol is not None)
    share = weights / (weights.sum() or 1.0)
    uniform_chance = len(rows.numbers) / m
    chances = np.r_[
        1 / (1 + rows.stands_for) + count * np.median(share),
        uniform_chance + count * share[drawn],
    ]
    numbers, ones = np.r_[rows.numbers, drawn], np.ones(len(drawn), np.int64)
    order = np.argsort(numbers)
    return Rows(
        numbers=numbers[order],
        counts=np.r_[rows.counts, ones][order],
        weights=np.r_[rows.weights, ones][order],
        stands_for=np.maximum(1 / chances - 1, 0)[order],
        spare=rows.spare[~np.isin(rows.spare, drawn)],
    )
