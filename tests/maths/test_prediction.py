"""The fit for new rows and its closed forms for held-out rows, against real refits in NumPy."""

import numpy as np
import pytest

from blockcur_dask.errors import InputError
from blockcur_dask.learning.predictor import Encoder, basis_plan
from blockcur_dask.maths import prediction
from blockcur_dask.maths.core import Intersection
from blockcur_dask.maths.prediction import (
    Examples,
    Fold,
    Readings,
    compressed,
    error_curves,
    error_on,
    expected,
    fitted,
    held_out_residuals,
    neighbours_are_alike,
    run_folds,
)
from tests.grids import every_pair
from tests.support import low_rank


def refit(train, columns, readings, penalties, centred):
    mean = train.mean(axis=0) * centred
    W = (train - mean)[:, columns]
    gram = W.conj().T @ W + np.diag(np.broadcast_to(penalties, len(columns)))
    return mean + (readings - mean[columns]) @ np.linalg.solve(gram, W.conj().T @ (train - mean))


def left_out(Z, columns, penalties, centred):
    """Each row, less what a fit to the others makes of it."""
    others = (np.delete(Z, i, axis=0) for i in range(len(Z)))
    return Z - [
        refit(train, columns, row[columns], penalties, centred)
        for train, row in zip(others, Z, strict=True)
    ]


def unread(residuals, columns):
    """The squared error, to which the readings add nothing."""
    return np.linalg.norm(np.delete(residuals, columns, axis=1)) ** 2


def case(count, centred, dtype="f8", noise=0.0):
    Z = low_rank(20, 40, 5, noise=0.6, dtype=dtype)
    Z -= Z.mean(axis=0) * centred
    columns = np.arange(count)
    examples = Examples.of(Z, centred)
    return (
        Z,
        columns,
        examples,
        fitted(examples, Readings(Z[:, columns], noise + 0 * columns, columns)),
    )


CASES = every_pair(count=[4, 26], centred=[False, True], dtype=["f8", "c16"])


@CASES
def test_the_error_is_that_of_leaving_each_row_out_at_the_best_penalty(count, centred, dtype):
    Z, columns, _, fit = case(count, centred, dtype)
    penalties = fit.ridge.penalties
    lower, own, higher = (
        unread(left_out(Z, columns, penalties * 10**step, centred), columns)
        for step in (-0.25, 0, 0.25)
    )
    assert fit.squared_error == pytest.approx(own / len(Z))
    assert own < min(lower, higher)
    from_others = Z - centred * (Z.sum(axis=0) - Z) / (len(Z) - 1)
    assert fit.error == pytest.approx(np.sqrt(own) / np.linalg.norm(from_others))


@CASES
def test_residuals_are_those_of_refits_without_each_row_or_run(count, centred, dtype):
    Z, columns, examples, fit = case(count, centred, dtype)
    penalties = fit.ridge.penalties
    rng = np.random.default_rng(0)
    alone = held_out_residuals(examples, fit, False, np.inf, rng)
    np.testing.assert_allclose(alone(Z), left_out(Z, columns, penalties, centred), atol=1e-8)
    runs = [
        Z[test] - refit(Z[train], columns, Z[test][:, columns], penalties, centred)
        for train, test in run_folds(len(Z))
    ]
    in_runs = held_out_residuals(examples, fit, True, np.inf, rng)
    np.testing.assert_allclose(in_runs(Z), np.vstack(runs), atol=1e-8)


@CASES
def test_the_error_on_other_rows_is_that_of_the_ridge_formula(count, centred, dtype):
    Z, columns, examples, fit = case(count, centred, dtype)
    new = low_rank(7, 40, 5, seed=1, dtype=dtype)
    whole = refit(Z, columns, new[:, columns], fit.ridge.penalties, centred)
    assert error_on(new, new[:, columns], fit, examples) == pytest.approx(
        unread(new - whole, columns)
    )


def test_a_fold_is_centred_by_its_training_rows_alone():
    Z = low_rank(20, 6, 3) + np.arange(20)[:, None]
    fold = Fold(np.arange(14), np.arange(16, 20))
    training, anew = Examples.of(Z, True).split(fold)
    np.testing.assert_allclose(anew(Z), Z - Z[:14].mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(training.targets, anew(Z)[:14])


def test_rows_in_time_order_are_judged_by_refits_without_either_end():
    Z = np.random.default_rng(0).normal(size=(40, 60)).cumsum(axis=0)
    Z -= Z.mean(axis=0)
    columns = np.arange(5)
    examples = Examples.of(Z, True)
    fit = fitted(examples, Readings.exact(Z[:, columns]))
    error = 0
    norm = 0
    for train, test in ((Z[:28], Z[32:]), (Z[12:], Z[:8])):
        mean = train.mean(axis=0)
        own = fitted(Examples.of(train - mean, True), Readings.exact((train - mean)[:, columns]))
        whole = refit(train, columns, test[:, columns], own.ridge.penalties, True)
        error += unread(test - whole, columns)
        norm += np.linalg.norm(test - mean) ** 2
    found = expected(examples, fit, None, np.random.default_rng(0))
    assert found.by_runs
    assert found.error == pytest.approx(np.sqrt(error / norm))


def test_noise_adds_its_variance_to_the_penalty_once_for_each_row():
    noise = np.array([0, 0.1, 0.5, 2])
    exact = case(4, True)[-1]
    noisy = case(4, True, noise=noise)[-1]
    np.testing.assert_allclose(noisy.ridge.penalties, exact.ridge.penalties + 20 * noise)


def test_a_row_with_an_effect_to_itself_changes_nothing():
    Z, columns, _, fit = case(8, False)
    more = np.vstack([Z, np.zeros(40)])
    effects = np.eye(21)[:, 20:] + 1e-9 * low_rank(21, 1, 1)
    examples = Examples(more, effects)
    found = fitted(examples, Readings.exact(more[:, columns]))
    assert found.error == pytest.approx(fit.error)
    residuals = held_out_residuals(examples, found, False, np.inf, np.random.default_rng(0))(more)
    np.testing.assert_allclose(residuals[20], 0, atol=1e-6)


@pytest.mark.parametrize("failures", [0, 2, 6], ids=["none", "few", "most"])
def test_failed_readings_give_the_fit_to_the_others_and_the_variance_that_it_gains(failures):
    Z, columns, _, fit = case(8, False)
    penalties = fit.ridge.penalties
    encoder = Encoder.of(fit, columns, np.zeros(8), np.ones(8), fit.ridge.left.T)
    failed = columns < failures
    readings = np.where(failed, np.nan, low_rank(3, 8, 3, seed=1))
    whole = refit(Z, columns[~failed], readings[:, ~failed], penalties[~failed], False)
    np.testing.assert_allclose(encoder.coefficients(readings) @ Z, whole, atol=1e-9)

    def unexplained(live):
        fitted_rows = refit(Z, columns[live], Z[:, columns[live]], penalties[live], False)
        return np.sum(Z * (Z - fitted_rows), axis=0)

    gained = np.sum((encoder.lost(failed) @ Z) ** 2, axis=0)
    np.testing.assert_allclose(gained, unexplained(~failed) - unexplained(columns), atol=1e-8)


@pytest.mark.parametrize("count", [4, 26])
def test_a_rows_optimism_is_what_leaving_it_out_adds_to_its_error(count):
    Z = low_rank(20, 40, 5, noise=0.6)
    columns = np.arange(count)
    path = Intersection.of(Z[:, columns], 1.0).ridge_path(Z, np.ones(20))
    inside = Z - refit(Z, columns, Z[:, columns], 3.0, False)
    outside = left_out(Z, columns, 3.0, False)
    np.testing.assert_allclose(path.optimism(3.0), np.sum(outside**2 - inside**2, axis=1))


@pytest.mark.parametrize("readings", [60, 600])
def test_a_cut_basis_drops_the_noise_and_costs_new_rows_next_to_nothing(readings):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((500, 20)) @ rng.standard_normal((20, 3000))
    A += rng.standard_normal(A.shape)
    Z = A[:200] - A[:200].mean(axis=0)
    new = A[200:] - A[:200].mean(axis=0)
    fit = fitted(Examples.of(Z, True), Readings.exact(Z[:, :readings]))
    whole = refit(Z, np.arange(readings), new[:, :readings], fit.ridge.penalties, True)
    mixing, right = compressed(fit, 0.005)
    cut = fit.ridge.coefficients(new[:, :readings]) @ mixing @ right @ Z
    assert 20 <= len(right) <= min(readings, len(Z)) / 2
    assert np.linalg.norm(new - cut) < 1.005 * np.linalg.norm(new - whole)


@pytest.mark.parametrize("noise", [0, 0.5])
def test_more_readings_than_rows_are_fitted_as_numpy_fits_them(noise):
    A = np.random.default_rng(1).standard_normal((30, 4)) @ np.ones((4, 90))
    A += np.random.default_rng(2).standard_normal(A.shape)
    Z = A[:20] - A[:20].mean(axis=0)
    columns = np.arange(50)
    fit = fitted(Examples.of(Z, True), Readings(Z[:, columns], np.full(50, noise), columns))
    ours = fit.ridge.coefficients(A[20:, columns]) @ fit.ridge.left.T @ Z
    np.testing.assert_allclose(
        ours, refit(Z, columns, A[20:, columns], fit.ridge.penalties, True), atol=1e-8
    )


def test_a_gap_lies_between_a_held_out_run_and_the_rows_that_predict_it():
    later, earlier = run_folds(50)
    assert [each.tolist() for each in later] == [[*range(35)], [*range(40, 50)]]
    assert [each.tolist() for each in earlier] == [[*range(15, 50)], [*range(10)]]


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_error_curves_are_those_of_refits_with_the_first_blocks_and_with_all_but_one(dtype):
    Z, columns, _, fit = case(6, True, dtype)
    blocks = np.split(columns, 3)

    def error(kept):
        kept = np.concatenate(kept)
        residuals = left_out(Z, kept, fit.ridge.penalties[0], True)
        return np.sqrt(unread(residuals, kept)) / np.linalg.norm(Z * 20 / 19)

    expected = [[error(blocks[: i + 1]), error(blocks[:i] + blocks[i + 1 :])] for i in range(3)]
    found = error_curves(fit, fit.error, blocks)
    np.testing.assert_allclose(found[0, -1], expected[-1][0])
    np.testing.assert_allclose(found.T, expected, rtol=0.02)


def test_interpolation_is_numpys_in_any_order_of_the_readings():
    values = np.random.default_rng(0).normal(size=(2, 3))
    found = Readings.exact(values, np.array([9, 2, 5])).spread(values, np.arange(12))
    np.testing.assert_allclose(found[1], np.interp(range(12), [2, 5, 9], values[1, [1, 2, 0]]))


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_noise_adds_what_it_does_in_a_simulation(dtype):
    Z, columns, examples, fit = case(4, False, dtype, noise=2.0)
    new = Z[:3]
    noisy = new[:, columns] + np.random.default_rng(0).normal(0, 2**0.5, (20_000, 3, 4))
    missed = refit(Z, columns, noisy, fit.ridge.penalties, False) - new
    expected = np.linalg.norm(missed) ** 2 / 20_000
    np.testing.assert_allclose(error_on(new, new[:, columns], fit, examples), expected, rtol=0.01)


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_a_blend_of_noisy_readings_has_the_error_of_a_simulation(dtype):
    steps = low_rank(13, 200, 13, noise=3.0, dtype=dtype)
    Z, new = np.split(np.cumsum(steps, axis=1) - np.cumsum(steps, axis=1).mean(1)[:, None], [8])
    columns = np.arange(195, 0, -10)
    variances = np.linspace(100, 400, 20)
    examples = Examples(Z, np.zeros((8, 0)), np.arange(200))
    fit = fitted(examples, Readings(Z[:, columns], variances, columns))
    assert fit.blend
    noisy = new[:, columns] + np.random.default_rng(0).normal(size=(2000, 5, 20)) * variances**0.5
    whole = blended(Z, columns, noisy, fit.ridge.penalties, fit.blend)
    expected = np.linalg.norm(whole - new) ** 2 / 2000
    np.testing.assert_allclose(error_on(new, new[:, columns], fit, examples), expected, rtol=0.01)


def traces(dtype):
    """Random walks, of which 8 rows cannot span a ninth, with a reading at every 25th step."""
    rows = np.cumsum(low_rank(13, 200, 13, noise=3.0, dtype=dtype), axis=1)
    return rows[:8], rows[8:], np.arange(187, 0, -25)


def blended(train, columns, readings, penalties, blend):
    whole = refit(train, columns, readings, penalties, False)
    spread = [np.interp(range(200), columns[::-1], each[::-1]) for each in np.eye(len(columns))]
    return whole + blend * (readings - whole[..., columns]) @ spread


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("blend", [0.5, 0.75])
def test_a_blend_has_the_errors_of_refits_that_interpolate(monkeypatch, dtype, blend):
    monkeypatch.setattr(prediction, "BLENDS", (blend,))
    Z, new, columns = traces(dtype)
    examples = Examples(Z, np.zeros((8, 0)), np.arange(200))
    fit = fitted(examples, Readings.exact(Z[:, columns], columns))
    how = (fit.ridge.penalties, blend)
    assert fit.blend == blend
    missed = [Z[i] - blended(np.delete(Z, i, 0), columns, Z[i, columns], *how) for i in range(8)]
    np.testing.assert_allclose(8 * fit.squared_error, unread(np.array(missed), columns))
    missed = new - blended(Z, columns, new[:, columns], *how)
    np.testing.assert_allclose(
        error_on(new, new[:, columns], fit, examples), unread(missed, columns)
    )


@pytest.mark.parametrize("failures", [1, 4])
def test_complex_readings_fail_as_real_ones_do(failures):
    Z, columns, _, fit = case(6, False, "c16")
    encoder = Encoder.of(fit, columns, np.zeros(6), np.ones(6), fit.ridge.left.conj().T)
    readings = low_rank(3, 6, 3, dtype="c16")
    failed = columns < failures
    expected = refit(Z, columns[~failed], readings[:, ~failed], fit.ridge.penalties[0], False)
    readings[:, failed] = np.nan
    np.testing.assert_allclose(encoder.coefficients(readings) @ Z, expected)

    def explained(kept):
        return Z.conj().T @ refit(Z, kept, Z[:, kept], fit.ridge.penalties[0], False)

    lost = encoder.lost(failed) @ Z
    expected = explained(columns) - explained(columns[~failed])
    np.testing.assert_allclose(lost.conj().T @ lost, expected, atol=1e-9)


@pytest.mark.parametrize(("rank", "count"), [(2, 18), (20, 6), (20, 18)])
def test_every_form_of_a_large_basis_predicts_as_the_fit_does(set_sizes, rank, count):
    set_sizes(tile_bytes=8)
    Z = low_rank(30, 40, rank, noise=0.01, dtype="c16")
    fit = fitted(Examples.of(Z, False), Readings.exact(Z[:, :count]))
    mixing, combinations = basis_plan(fit, 40)
    basis = Z if combinations is None else combinations @ Z
    assert len(basis) == {(2, 18): 2, (20, 6): 6, (20, 18): 30}[rank, count]
    expected = refit(Z, np.arange(count), Z[:, :count], fit.ridge.penalties, False)
    found = fit.ridge.coefficients(Z[:, :count]) @ mixing @ basis
    np.testing.assert_allclose(found, expected, atol=0.05)


def test_readings_are_strange_from_twenty_deviations():
    Z, columns, _, fit = case(4, True)
    encoder = Encoder.of(fit, columns, np.full(4, 7.0), np.full(4, 0.01), np.eye(4))
    deviations = 100 * Z[:, columns].std(axis=0)
    encoder.screened(7 + 19 * deviations[None], 20)
    with pytest.raises(InputError, match="far outside"):
        encoder.screened(7 + 21 * deviations[None], 20)


def test_rows_count_as_in_order_from_a_mild_likeness_of_neighbours():
    steps = np.random.default_rng(0).normal(size=(101, 60))
    assert neighbours_are_alike(steps[1:] + 0.4 * steps[:-1])
    assert not neighbours_are_alike(steps)
