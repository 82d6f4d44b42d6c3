"""What a run says of its error, and decides by it, against the truth in NumPy."""

import numpy as np
import pytest

import blockcur_dask as bc
from blockcur_dask.cur import algorithm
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
