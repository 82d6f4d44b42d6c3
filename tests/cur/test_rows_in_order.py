"""`completion_error` where neighbouring rows are alike, against the error on later rows."""

import numpy as np
import pytest
import scipy.signal

import blockcur_dask as bc
from blockcur_dask.maths.prediction import neighbours_are_alike, run_folds
from tests.support import dense

SIZES = {"n_rows": 30, "n_blocks": 4, "block_size": 10, "center": True, "seed": 0}


def series(count, persistence, seed=0):
    """Rows that follow an AR(1) process, with a slowly falling spectrum."""
    rng = np.random.default_rng(seed)
    factors = scipy.signal.lfilter([1], [1, -persistence], rng.normal(size=(count + 50, 120)), 0)
    return factors[50:] / np.arange(1, 121) ** 0.7 @ rng.normal(size=(120, 300))


def error_on(cur, later):
    missed = dense(cur.complete(later[:, cur.columns])) - later
    return np.linalg.norm(missed) / np.linalg.norm(later - cur.mean)


@pytest.mark.parametrize("known", [30, 100, 500])
@pytest.mark.parametrize("persistence", [0, 0.6, 0.9])
def test_the_figure_is_that_of_later_rows(known, persistence):
    A = series(known + 400, persistence)
    cur = bc.decompose(A[:known], **SIZES)
    assert 1 / 1.5 < cur.completion_error / error_on(cur, A[known:]) < 1.35


def test_truncating_and_saving_keep_the_figure_honest(tmp_path):
    A = series(900, 0.95)
    cur = bc.decompose(A[:500], **SIZES)
    cur.save(tmp_path / "cur.zarr")
    for each in (cur, bc.load(tmp_path / "cur.zarr")):
        assert sum("Neighbouring rows are alike" in note for note in each.report.notes) == 1
    short = bc.load(tmp_path / "cur.zarr").truncate(25)
    assert 0.75 < short.completion_error / error_on(short, A[500:]) < 1.35


def test_only_an_order_in_time_makes_neighbours_alike():
    rng = np.random.default_rng(0)
    in_time = series(60, 0.6)
    classes = np.repeat(3 * rng.normal(size=(3, 300)), 20, axis=0) + rng.normal(size=(60, 300))
    assert neighbours_are_alike(in_time)
    assert neighbours_are_alike(in_time - in_time.mean(axis=0))
    assert not neighbours_are_alike(rng.permutation(in_time))
    assert not neighbours_are_alike(classes)


@pytest.mark.parametrize("count", [12, 13, 100])
def test_a_gap_lies_between_fitted_and_tested_rows(count):
    for train, test in run_folds(count):
        assert np.abs(train[:, None] - test).min() > 1
        assert len(train) > count / 2
