"""Step 1: R's rows for every trial, and the spare rows, fetched in a single read."""

import numpy as np

from blockcur_dask.decomposition.rows.row_sample import Rows, Sample
from blockcur_dask.decomposition.rows.row_source import uniform_share
from blockcur_dask.decomposition.settings import Settings
from blockcur_dask.errors import InputError
from blockcur_dask.linalg.subspace import row_leverage_scores
from blockcur_dask.maths.sampling import draw, stream


def draw_rows(sample: Sample, settings: Settings) -> tuple[list[Rows], np.ndarray]:
    """Each trial's rows, and further rows on which to compare the trials."""
    if settings.rows is not None:
        return _given(sample, settings, settings.rows)
    if settings.row_selection == "leverage":
        return _by_leverage(sample, settings)
    return _uniform(sample, settings)


def _spare_and_validation(others: np.ndarray, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """With too few rows for both, the spare rows judge as well."""
    count = settings.n_spare
    if settings.trials == 1 or len(others) < 2 * count:
        return others, others[:0]
    return others[:count], others[count : 2 * count]


def _given(sample: Sample, settings: Settings, given: np.ndarray) -> tuple[list[Rows], np.ndarray]:
    live = sample.fetch(sample.row_source.first_read(settings))
    wanted = np.isin(live, given)
    if not wanted.any():
        raise InputError("Every row in rows= is entirely NaN. Name rows that hold values.")
    spare, validation = _spare_and_validation(live[~wanted], settings)
    return [Rows.uniform(live[wanted], spare, sample.matrix.shape[0])] * settings.trials, validation


def _uniform(sample: Sample, settings: Settings) -> tuple[list[Rows], np.ndarray]:
    m, asked = sample.matrix.shape[0], sample.row_source.first_read(settings)
    r = uniform_share(settings)
    live = sample.fetch(asked)
    if len(live) < len(asked):
        # Spare rows stand in for masked ones, as long as some are left to estimate from.
        r = min(r, len(live) - (0 if len(asked) == m else min(settings.n_spare, len(live) // 4)))
    held_out = settings.n_spare * (1 if settings.trials == 1 else 2)
    spare, validation = _spare_and_validation(live[r : r + held_out], settings)
    pool, trials = np.r_[live[:r], live[r + held_out :]], []
    for trial in range(settings.trials):
        rng = stream(settings.seed, "repeats", trial)
        drawn, counts = pool[:r] if trial == 0 else rng.choice(pool, r, replace=False), None
        if settings.replace:
            # Which draws repeat is independent of which rows are drawn, so any row source serves.
            counts = rng.permutation(np.unique(rng.integers(m, size=r), return_counts=True)[1])
            drawn = drawn[: len(counts)]
        trials.append(Rows.uniform(drawn, spare, m, counts))
    return trials, validation


def _by_leverage(sample: Sample, settings: Settings) -> tuple[list[Rows], np.ndarray]:
    """Corollary 1: rows drawn by their leverage in A's top singular vectors."""
    assert settings.rank is not None
    scores = row_leverage_scores(sample.matrix, settings.rank, sample.engine, settings.seed)
    draws = [
        draw(scores, settings.n_rows, settings.replace, stream(settings.seed, "repeats", trial))
        for trial in range(settings.trials)
    ]
    drawn = np.unique(np.concatenate([each.items for each in draws]))
    others = sample.row_source.order(settings.n_spare * min(2, settings.trials), excluding=drawn)
    live = sample.fetch(np.r_[drawn, others])
    spare, validation = _spare_and_validation(live[~np.isin(live, drawn)], settings)
    trials = []
    for each in draws:
        kept = np.isin(each.items, live)
        weights = each.weights[kept]
        stands_for = np.maximum(weights**2 - 1, 0)
        trials.append(Rows(each.items[kept], each.counts[kept], weights, stands_for, spare))
    return trials, validation
