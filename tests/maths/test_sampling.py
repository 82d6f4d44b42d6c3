"""Draws have the chances and the weights that the paper gives them."""

import numpy as np
from numpy.testing import assert_allclose

from blockcur_dask.maths import sampling

SCORES = np.array([6.0, 3, 1, 0])


def test_the_squared_weights_of_a_draw_with_replacement_are_one_on_average():
    rng = np.random.default_rng(0)
    sums = np.zeros(4)
    for _ in range(2000):
        drawn = sampling.draw(SCORES, 5, True, rng)
        sums[drawn.items] += drawn.weights**2
    assert_allclose(sums / 2000, [1, 1, 1, 0], rtol=0.08)


def test_without_replacement_each_draw_goes_by_the_scores_that_are_left():
    rng = np.random.default_rng(0)
    orders = np.array([sampling.weighted_order(SCORES, rng) for _ in range(4000)])
    assert_allclose(np.bincount(orders[:, 0]) / 4000, [0.6, 0.3, 0.1], atol=0.025)
    assert abs(np.mean(orders[orders[:, 0] == 0, 1] == 1) - 0.75) < 0.03


def test_a_grown_sample_is_uniform_over_old_and_new_items():
    rng = np.random.default_rng(0)
    grown = [
        sampling.grown_sample(sampling.uniform_order(6, 3, rng), 6, 10, 3, rng) for _ in range(3000)
    ]
    assert all(len(set(each)) == 3 for each in grown)
    assert_allclose(np.bincount(np.concatenate(grown)) / 3000, 0.3, atol=0.03)
