"""What a run says of its error, and decides by it, against the truth in NumPy."""

from unittest import mock

import numpy as np
import pytest

import blockcur_dask as bc
from blockcur_dask.cur import algorithm, assessment
from blockcur_dask.maths.prediction import Examples, Readings, fitted
from tests.support import dense, low_rank, product, relative_error

A = low_rank(1500, 120, rank=12, noise=0.8, decay=0.85)


@pytest.mark.parametrize("rows", [30, 200])
@pytest.mark.parametrize("center", [False, True])
def test_the_error_on_new_rows_is_that_of_new_rows(rows, center):
    ratios = []
    for seed in range(4):
        cur = bc.decompose(A[:900], n_rows=rows, n_blocks=2, block_size=4, center=center, seed=seed)
        new = A[900:]
        ratios.append(cur.completion_error / relative_error(new, dense(cur.complete(new))))
    assert np.mean(ratios) == pytest.approx(1, abs=0.06)


def test_the_error_on_new_rows_with_blocks_of_rows_is_that_of_the_rows_outside_them():
    X = low_rank(400, 300, rank=5, noise=1.0)
    cur = bc.decompose(X[:200], axis=0, n_rows=30, n_blocks=9, block_size=10, seed=0)
    outside = 1 - len(cur.rows) / 200
    assert cur.completion_error == pytest.approx(cur.error_estimate / np.sqrt(outside))


def test_the_trial_that_is_kept_is_the_one_that_fitted_best(monkeypatch):
    errors = {}

    def recorded(candidate, *arguments):
        error = sampled_error(candidate, *arguments)
        errors.setdefault(tuple(candidate.rows.numbers), error)
        return error

    sampled_error = algorithm.sampled_error
    monkeypatch.setattr(algorithm, "sampled_error", recorded)
    how = {"row_selection": "uniform", "selection": "leverage", "trials": 6}
    cur = bc.decompose(A, n_rows=10, n_blocks=2, block_size=4, seed=1, **how)
    assert len(errors) == 6 and tuple(cur.rows) == min(errors, key=errors.get)


def test_a_target_is_found_from_a_small_share_of_the_rows():
    X = np.random.default_rng(0).normal(size=(20_000, 40))
    cur = bc.decompose(X, block_size=1, n_blocks=2, target=X[:, 7] - X[:, 31], mixing=0, seed=0)
    assert cur.columns.tolist() == [7, 31]


@pytest.mark.parametrize(
    ("shape", "width", "short"), [((2000, 2000), 500, "rows"), ((2000, 600), 1, "blocks")]
)
def test_tol_grows_what_is_short(shape, width, short):
    X = low_rank(*shape, rank=40, noise=0.01)
    cur = bc.decompose(X, tol=0.05, block_size=width, seed=0)
    assert relative_error(X, product(cur)) < 0.05
    assert len(cur.blocks) == 1 if short == "rows" else len(cur.blocks) < 60 > len(cur.rows) / 2


@pytest.mark.parametrize(
    "how", [{}, {"core": "optimal"}, {"core": "pinv", "selection": "leverage"}]
)
@pytest.mark.parametrize("width", [3, 20])
def test_a_factor_and_phases_change_no_choice_and_no_figure(how, width):
    X = A[:40]
    rng = np.random.default_rng(0)
    turned = 1e3 * X * np.exp(6j * rng.random((40, 1))) * np.exp(6j * rng.random(120))
    sizes = {"n_rows": 8, "n_blocks": 3, "block_size": width, "seed": 0}
    ours, theirs = (bc.decompose(each, **sizes, **how) for each in (X, turned))
    assert ours.row_order.tolist() == theirs.row_order.tolist()
    assert ours.block_order.tolist() == theirs.block_order.tolist()
    assert relative_error(turned, product(theirs)) == pytest.approx(
        relative_error(X, product(ours))
    )
    assert theirs.error_estimate == pytest.approx(ours.error_estimate)


def test_the_sketchs_figures_do_not_depend_on_the_size_of_the_entries():
    sizes = {"n_rows": 20, "n_blocks": 3, "block_size": 4, "center": True, "seed": 0}
    ours, theirs = (bc.decompose(each, **sizes) for each in (A, 1e4 * A))
    assert ours.report.estimate_from == "sketch"
    assert theirs.error_estimate == pytest.approx(ours.error_estimate)
    assert theirs.completion_error == pytest.approx(ours.completion_error)


def test_a_few_fitted_rows_are_judged_by_the_held_out_ones():
    F = A[:60]
    found = assessment._of_sample(F, F[:, :8], 20, False, 1.5, 0)
    penalty = fitted(Examples.of(F[:20], False), Readings.exact(F[:20, :8])).ridge.penalties[0]
    W = F[:20, :8]
    missed = F[20:] - F[20:, :8] @ np.linalg.solve(W.T @ W + penalty * np.eye(8), W.T @ F[:20])
    assert found.error == pytest.approx(
        1.5 * np.linalg.norm(missed[:, 8:]) / np.linalg.norm(F[20:])
    )


@pytest.mark.parametrize(
    ("error", "tol", "expected"),
    [(0.21, 0.2, (True, False)), (0.3, 0.2, (True, True)), (0.3, 0.25, (False, True))],
)
def test_rows_are_short_near_their_floor_and_blocks_far_above_it(error, tol, expected):
    """The held-out rows lie 0.2 of their norm outside the span of the others."""
    F = np.array([[1, 0], [np.sqrt(0.96), 0.2]])
    candidate = mock.Mock(**{"spectrum.F": F, "rows.numbers": [0], "rows.r": 1})
    assert algorithm._shortage(candidate, error, tol, 10_000) == expected
