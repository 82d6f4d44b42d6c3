"""Step 1: R's rows for every trial, and the held-out rows, fetched in a single read."""

from dataclasses import replace

import numpy as np

from blockcur_dask.cur.rows.row_sample import Rows, Sample
from blockcur_dask.cur.rows.row_source import rare_classes, uniform_share
from blockcur_dask.cur.settings import Settings
from blockcur_dask.errors import InputError
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.linalg.theory import leading, row_scores_are_exact
from blockcur_dask.maths.estimation.extrapolation import Evidence
from blockcur_dask.maths.estimation.profile import adaptive_weights
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.maths.sampling import draw, stream, weighted_order
from blockcur_dask.matrix.blocked_matrix import Matrix


def draw_rows(sample: Sample, settings: Settings) -> tuple[list[Rows], np.ndarray]:
    """Each trial's rows, and further rows on which to compare the trials."""
    if settings.rows is not None:
        trials, validation = _given(sample, settings, settings.rows)
    elif settings.row_selection == "leverage":
        trials, validation = _by_leverage(sample, settings)
    else:
        trials, validation = _uniform(sample, settings)
    first = trials[0]
    # The sketch stands in for held-out rows, unless they are the last and make the error exact.
    replaced = sample.row_source.sketched and len(first.sampled) < sample.most_live_rows
    if replaced and not settings.needs_held_out:
        trials = [replace(first, held_out=first.held_out[:0])]
    return [with_rare_rows(sample, rows, settings) for rows in trials], validation


def with_rare_rows(sample: Sample, rows: Rows, settings: Settings) -> Rows:
    """A pool, with rows of any class of the target that is too rare for it to hold enough of."""
    for members, drawn in rare_classes(settings):
        drawn = sample.fetch(drawn)
        numbers = np.union1d(rows.numbers, drawn)
        unsampled_per_row = np.zeros(len(numbers))
        unsampled_per_row[np.searchsorted(numbers, rows.numbers)] = rows.unsampled_per_row
        is_member = np.isin(numbers, members)
        unsampled_per_row[is_member] = len(members) / max(1, is_member.sum()) - 1
        ones = np.ones(len(numbers), np.int64)
        held_out = rows.held_out[~np.isin(rows.held_out, drawn)]
        rows = Rows(numbers, ones, np.sqrt(ones), unsampled_per_row, held_out, rows.keep)
    return rows


def _held_out_and_validation(
    others: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Rows for the estimate, and others on which to compare trials.

    With too few rows for both, the second are none, and the first serve for both.
    """
    count = settings.n_held_out
    if settings.trials == 1 or len(others) < 2 * count:
        return others, others[:0]
    return others[:count], others[count : 2 * count]


def _given(sample: Sample, settings: Settings, given: np.ndarray) -> tuple[list[Rows], np.ndarray]:
    """The user's own rows, the same in every trial."""
    live = sample.fetch(sample.row_source.first_read(settings))
    wanted = np.isin(live, given)
    if not wanted.any():
        raise InputError("Every row in rows= is entirely NaN. Name rows that hold values.")
    held_out, validation = _held_out_and_validation(live[~wanted], settings)
    return [
        Rows.uniform(live[wanted], held_out, sample.most_live_rows)
    ] * settings.trials, validation


def _uniform(sample: Sample, settings: Settings) -> tuple[list[Rows], np.ndarray]:
    """Rows drawn uniformly, as in Algorithm 1."""
    m = sample.matrix.shape[0]
    asked = sample.row_source.first_read(settings)
    r = uniform_share(settings)
    keep = settings.n_rows if settings.row_selection == "greedy" else None
    live = sample.fetch(asked)
    if len(live) < len(asked):
        # Held-out rows stand in for masked ones, as long as some are left to estimate from.
        r = min(r, len(live) - (0 if len(asked) == m else min(settings.n_held_out, len(live) // 4)))
    held_out_count = settings.n_held_out * (1 if settings.trials == 1 else 2)
    held_out, validation = _held_out_and_validation(live[r : r + held_out_count], settings)
    pool = np.r_[live[:r], live[r + held_out_count :]]
    trials = []
    for trial in range(settings.trials):
        rng = stream(settings.seed, "repeats", trial)
        drawn = pool[:r] if trial == 0 else rng.choice(pool, r, replace=False)
        counts = None
        if settings.replace:
            # Which draws repeat is independent of which rows are drawn, so any row source serves.
            counts = rng.permutation(np.unique(rng.integers(m, size=r), return_counts=True)[1])
            drawn = drawn[: len(counts)]
        trials.append(Rows.uniform(drawn, held_out, sample.most_live_rows, counts, keep))
    return trials, validation


def as_scored(matrix: Matrix, settings: Settings) -> Matrix:
    """The matrix as it is sized for its rows' leverage scores: centring makes its tiles dense."""
    return replace(matrix, density=None) if settings.preprocessing.center else matrix


def _by_leverage(sample: Sample, settings: Settings) -> tuple[list[Rows], np.ndarray]:
    """Corollary 1: rows drawn by their leverage in A's top singular vectors."""
    assert settings.rank is not None
    matrix = as_scored(sample.matrix, settings)
    if settings.preprocessing.needs_moments:
        sample.read_with_summary(np.zeros(0, np.int64))
    sweep = Sweep(matrix, sample.engine, Gaps("zero"), sample.transform)
    exact = row_scores_are_exact(matrix, settings.rank)
    scores = leading(sweep, settings.rank, exact, settings.seed).scores(0)
    draws = [
        draw(scores, settings.n_rows, settings.replace, stream(settings.seed, "repeats", trial))
        for trial in range(settings.trials)
    ]
    drawn = np.unique(np.concatenate([each.items for each in draws]))
    others = sample.row_source.order(settings.n_held_out * min(2, settings.trials), excluding=drawn)
    live = sample.fetch(np.r_[drawn, others])
    held_out, validation = _held_out_and_validation(live[~np.isin(live, drawn)], settings)
    trials = []
    for each in draws:
        kept = np.isin(each.items, live)
        weights = each.weights[kept]
        unsampled_per_row = np.maximum(weights**2 - 1, 0)
        trials.append(
            Rows(each.items[kept], each.counts[kept], weights, unsampled_per_row, held_out)
        )
    return trials, validation


def with_adaptive_rows(
    sample: Sample,
    rows: Rows,
    evidence: Evidence,
    count: int,
    settings: Settings,
    among: np.ndarray | None = None,
) -> Rows:
    """`rows` and `count` more, drawn where the present R explains C worst."""
    m = sample.matrix.shape[0]
    index = sample.row_source.index
    assert evidence.profile is not None
    weights = adaptive_weights(evidence.profile, evidence.precision)
    among = among if index is None else index.rows
    if among is not None:
        weights = weights * np.isin(np.arange(m), np.r_[among, rows.held_out])
    weights[rows.numbers] = 0
    # A held-out row stays one, unless it is so heavy that R needs it, or there are no others.
    vital = weights[rows.held_out] > weights.sum() / (2 * count) + 100 * np.median(weights)
    reserve = rows.held_out[~vital & (weights[rows.held_out] > 0)]
    weights[reserve] = 0
    rng = stream(settings.seed, "adaptive", len(rows.numbers))
    drawn = np.r_[weighted_order(weights, rng)[:count], reserve][:count]
    drawn = sample.fetch(drawn, whole_chunks=settings.tol is not None)
    share = weights / (weights.sum() or 1.0)
    uniform_chance = len(rows.numbers) / m
    chances = np.r_[
        1 / (1 + rows.unsampled_per_row) + count * np.median(share),
        uniform_chance + count * share[drawn],
    ]
    numbers = np.r_[rows.numbers, drawn]
    ones = np.ones(len(drawn), np.int64)
    order = np.argsort(numbers)
    unsampled_per_row = np.maximum(1 / chances - 1, 0)
    if (outside := sample.most_live_rows - len(numbers)) < len(numbers):
        unsampled_per_row *= outside / (unsampled_per_row.sum() or 1.0)
    return Rows(
        numbers=numbers[order],
        counts=np.r_[rows.counts, ones][order],
        weights=np.r_[rows.weights, ones][order],
        unsampled_per_row=unsampled_per_row[order],
        held_out=rows.held_out[~np.isin(rows.held_out, drawn)],
    )
