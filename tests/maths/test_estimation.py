"""The error estimates' formulas, against NumPy, SciPy's distributions and simulation."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose

from blockcur_dask.maths import estimation
from blockcur_dask.maths.estimation import Estimate, Evidence, SketchEvidence


def evidence(norms, fitted, m, profile=None, optimism=0.0):
    """The first rows of m were sampled, and have these squared norms."""
    k = len(norms)
    F = np.diag(np.sqrt(norms))
    return Evidence(np.arange(k), fitted, F, m, profile, np.full(fitted, optimism), 5.0, 1e-16, 1.0)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("unit", [4.0, 2.0**40])
def test_a_profile_is_each_rows_probed_norm_and_its_norm(form, unit):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 6))
    probe = rng.normal(size=(6, 3))
    part = estimation.profile_part(form(X * unit), probe, unit, np.dtype("f8"))
    expected = np.column_stack([np.linalg.norm(X @ probe, axis=1), np.linalg.norm(X, axis=1)])
    assert_allclose(estimation.profile_of(part), expected, rtol=1e-6)


def test_heavy_rows_are_five_times_as_novel_and_come_heaviest_first():
    profile = np.ones((100, 2), "f4")
    profile[[3, 50, 70, 90], 0] = [30, 6, 4.5, 9]
    assert estimation.heavy_rows(profile, np.array([3])).tolist() == [90, 50]
    profile[90, 0] = 1
    assert not len(estimation.heavy_rows(profile, np.array([3])))  # One holds under 30%.


def test_further_rows_are_drawn_by_the_fourth_power_of_their_novelty():
    weights = estimation.adaptive_weights(np.array([[1, 9], [2, 4], [np.nan, np.nan]]), 1e-16)
    assert_allclose(weights / weights[0], [1, 16, 0])


def test_alike_rows_give_students_interval_for_the_mean_of_the_held_out_ones():
    errors = np.r_[np.full(5, 0.01), np.random.default_rng(0).gamma(4, 0.05, 20)]
    found = estimation.estimate_error(evidence(np.ones(25), 5, 1000), errors)
    held_out = errors[5:]
    margin = scipy.stats.t.ppf(0.95, 18) * held_out.std(ddof=2) / held_out.mean()
    margin *= np.sqrt(1 / 20 + 1 / 975)
    unseen = 975 * held_out.mean() * np.exp([0, -1.2 * margin, 1.5 * margin + margin**2])
    expected = np.sqrt((errors.sum() + unseen) / 1000)
    assert_allclose([found.value, found.low, found.high], expected, rtol=1e-5)


def test_without_held_out_rows_the_left_out_errors_stand_in():
    error, norm = estimation.extrapolated(
        evidence(np.ones(10), 10, 110, None, 0.3), np.full(10, 0.1)
    )
    assert_allclose(error, 1 + 100 * 0.4 * np.array([0.5, 1.1, 2.5]))
    assert_allclose(norm, 110)


def test_errors_are_extended_in_proportion_to_novelty_and_norms_to_size():
    rng = np.random.default_rng(0)
    profile = np.column_stack([rng.uniform(1, 2, 500), rng.uniform(5, 9, 500)])
    profile[25:] *= 1.2
    errors, norms = (np.square(profile) * [0.5, 3]).T
    found = estimation.extrapolated(evidence(norms[:25], 5, 500, profile), errors[:25])
    assert_allclose([each[1] for each in found], [errors.sum(), norms.sum()])


def test_a_row_far_more_novel_than_the_held_out_ones_counts_in_every_column():
    profile = np.ones((500, 2))
    profile[400, 0] = 30
    error, _ = estimation.extrapolated(evidence(np.full(25, 99.0), 5, 500, profile), np.ones(25))
    assert_allclose(error, 501 + (900 - 2) * np.array([1 / 3, 5, 15]))


def test_the_interval_from_skewed_rows_holds_nine_times_in_ten():
    rng = np.random.default_rng(0)
    held = 0
    for errors in rng.lognormal(size=(200, 400)) / 20:
        norms = 1 + errors + rng.gamma(3, size=400)
        found = estimation.estimate_error(evidence(norms[:30], 6, 400), errors[:30])
        held += found.low <= np.sqrt(errors.sum() / norms.sum()) <= found.high
    assert 176 <= held < 200


def test_the_sketchs_interval_is_satterthwaites():
    errors = np.random.default_rng(0).chisquare(3, 48)
    sketch = SketchEvidence(errors, *[np.zeros(0)] * 3, 300.0, 1e-16)
    found = estimation.estimate_error(evidence(np.ones(10), 10, 99), np.ones(10), sketch)
    widening = scipy.stats.t.ppf(0.99, 47) / scipy.stats.norm.ppf(0.99)
    freedom = 2 * (errors.mean() / (widening * scipy.stats.sem(errors))) ** 2
    bounds = freedom / scipy.stats.chi2.ppf([0.99, 0.01], freedom)
    expected = np.sqrt(errors.mean() / 300 * np.r_[1, bounds])
    assert_allclose([found.value, found.low, found.high], expected, rtol=1e-9)


def test_a_projections_error_is_what_it_does_not_explain():
    found = estimation.estimate_of_projection(0.91, 1e-16, Estimate(0.5, 0.4, 0.6))
    assert_allclose([found.value, found.low, found.high], 0.3, rtol=1e-5)


@pytest.mark.parametrize("k", [1, 3])
def test_a_truncated_projection_has_the_error_of_the_truncated_svd(k):
    squares = np.array([50.0, 20, 12, 9, 5, 4])
    before = Estimate(*np.sqrt(np.array([9, 8, 10]) / 100))
    found = estimation.estimate_of_truncation(before, squares[:4], k, Estimate(0.5, 0.1, 0.9))
    assert_allclose(found.value, np.sqrt(squares[k:].sum() / 100))
    assert 0.85 * found.value < found.low < found.value < found.high < 1.15 * found.value
