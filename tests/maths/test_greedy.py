"""What the greedy choice of blocks aims at and goes by, against NumPy."""

import numpy as np
import pytest
from numpy.linalg import inv, norm
from numpy.testing import assert_allclose

from blockcur_dask.maths import greedy
from blockcur_dask.maths.greedy import ColumnPool, CurrentFit, GramPool, Purpose
from tests.support import low_rank


def gram(X):
    return X @ X.conj().T


@pytest.mark.parametrize("mixing", [0.1, 0.7])
def test_mixing_weighs_the_two_gram_matrices_as_in_principal_covariates_regression(mixing):
    F, target = np.split(5 + low_rank(12, 9, 4, noise=0.5), [7], axis=1)
    mixed, effects = Purpose(target=100 * target, mixing=mixing).mixed(F, None)
    ours, theirs = (gram(each - each.mean(axis=0)) for each in (F, target))
    expected = mixing * ours / ours.trace() + (1 - mixing) * theirs / theirs.trace()
    assert_allclose(gram(mixed), expected, atol=1e-12)
    assert_allclose(gram(effects), 1 / 12)


def test_what_a_budget_buys():
    purpose = Purpose(np.array([5.0, 1, 2, 0.5, 3, 4.5]), 8)
    assert purpose.affordable([0], np.arange(1, 6)).tolist() == [1, 2, 3, 4]
    assert purpose.most_affordable(np.array([0]), np.array([3])) == 3
    assert purpose.likely_count(6) == 3


def contest(p, dtype):
    """Five blocks of three columns, of which the first is in the fit."""
    T = low_rank(p, 15, 5, noise=0.5, dtype=dtype)
    blocks = np.split(T, 5, axis=1)
    others = np.linspace(0, 3, p)
    columns = ColumnPool(T, np.arange(0, 16, 3))
    grams = GramPool([slice(0, 5)], [np.array(list(map(gram, blocks)))], slice(None))
    return blocks, CurrentFit.of(gram(blocks[0]), 2.0, T, others), columns, grams


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("p", [8, 20, 60])
def test_either_pool_gives_the_errors_of_a_fresh_fit(p, dtype):
    blocks, current, *pools = contest(p, dtype)
    expected = []
    for B in blocks[1:]:
        N = 2 * inv(gram(blocks[0]) + gram(B) + 2 * np.eye(p))
        squares = norm(N @ current.targets, axis=1) ** 2
        expected.append(squares @ (1 + current.unsampled_per_row / N.diagonal().real ** 2))
    for pool in pools:
        assert_allclose(pool.errors(np.arange(1, 5), current), expected)
        assert_allclose(pool.added(2, current).error, expected[1])


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_signs_are_each_blocks_gain_and_novelty(dtype):
    blocks, current, columns, grams = contest(12, dtype)
    N = 2 * inv(gram(blocks[0]) + 2 * np.eye(12))
    gains = np.array([norm(current.targets.conj().T @ N @ B) ** 2 for B in blocks])
    novelties = [(B.conj().T @ N @ B).trace().real for B in blocks]
    rng = np.random.default_rng(0)
    assert_allclose(grams.signs(current, rng)[1:], [gains, novelties])
    _, gain, novelty = np.mean([columns.signs(current, rng) for _ in range(200)], axis=0)
    assert_allclose(gain / gain.sum(), gains / gains.sum())
    assert_allclose(novelty, novelties, rtol=0.1)


def test_guesses_are_gains_over_the_penalty_and_the_novelty():
    seen = np.vstack([[[3.0, 4]], np.ones((greedy.SKETCH_WIDTH, 1)) * [1, 2]])
    signs = greedy.column_signs(seen, 2.0).sum(axis=1)
    assert_allclose(greedy.guesses_from(signs, 2.0), [9 / 14 + 16 / 50, 25 / 62, 60])


def test_the_best_block_for_its_cost_is_nominated_first():
    gains = np.array([1.0, 9, 4, 2])
    costs = np.array([1, 1, 0.1, 1])
    turns = greedy.in_turns([gains] * 3, costs, 1, np.random.default_rng(0))
    assert turns[:2].tolist() == [2, 1]


@pytest.mark.parametrize("step_flops", [1, 1e9], ids=["shortlist", "all"])
def test_each_block_is_the_one_of_most_gain_for_its_cost(monkeypatch, step_flops):
    monkeypatch.setattr(greedy, "STEP_FLOPS", step_flops)
    rng = np.random.default_rng(0)
    T = np.repeat(rng.normal(size=(40, 3)) * [3, 2, 1], 10, axis=1)
    T += 0.01 * rng.normal(size=T.shape)
    costs = np.full(30, 50.0)
    costs[[4, 17, 25]] = [20, 4, 0.1]
    rest = (np.ones(40), np.ones(30), 3, rng, None, Purpose(costs))
    search = greedy.ShortlistSearch(ColumnPool(T, np.arange(31)), T, *rest)
    assert greedy.best_choice(search, np.zeros(0, int)).tolist() == [25, 17, 4]


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_a_fit_keeps_the_gram_matrix_of_its_blocks(dtype):
    blocks, current, columns, _ = contest(20, dtype)
    assert_allclose(columns.added(3, current).K, gram(blocks[0]) + gram(blocks[3]))


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_a_gram_matrix_that_rounding_made_indefinite_counts_without_that_part(dtype):
    Q = np.linalg.qr(low_rank(3, 3, 3, dtype=dtype)).Q
    fit = CurrentFit.of(Q * [6, 2, -3] @ Q.conj().T, 2.0, np.eye(3), np.ones(3))
    assert_allclose(fit.residuals, Q * [1 / 4, 1 / 2, 1] @ Q.conj().T)
