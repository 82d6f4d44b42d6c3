"""The rest of each row, its error bars, and a design that is stored or on a cluster."""

import pickle
import shutil

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.sparse
import xarray as xr
from distributed import Client

import blockcur_dask as bc
from tests.designs.cases import error, field, refit, smooth
from tests.support import write_zarr

A = smooth(1600, 48)
TRAIN = A[:600]
TEST = A[600:]


@pytest.fixture(scope="module")
def design():
    return bc.design(TRAIN, n_blocks=6, seed=0)


def covered(design, readings, truth, level=0.9):
    low, high = map(np.asarray, design.interval(readings, level))
    return np.delete((low <= truth) & (truth <= high), design.columns, axis=1).mean()


def test_readings_come_back_as_given_and_the_rest_as_a_refit(design):
    readings = TEST[:, design.columns]
    whole = design.complete(readings)
    assert isinstance(whole, da.Array)
    np.testing.assert_array_equal(whole[:, design.columns], readings)
    np.testing.assert_allclose(whole, refit(TRAIN, design.columns, readings), atol=0.06)
    assert design.error(TEST) == pytest.approx(error(TRAIN, TEST, whole))


def test_a_failed_reading_is_a_refit_on_the_others_with_a_wider_band(design):
    readings = TEST[:, design.columns].copy()
    readings[::2, [1, 4]] = np.nan
    readings[1::4, 0] = np.nan
    whole = np.asarray(design.complete(readings))
    for rows in (slice(0, None, 2), slice(1, None, 4), slice(3, None, 4)):
        live = ~np.isnan(readings[rows][0])
        expected = refit(TRAIN, design.columns[live], readings[rows][:, live])
        assert error(TRAIN, TEST[rows], whole[rows]) < 1.005 * error(TRAIN, TEST[rows], expected)
    low, high = design.interval(readings[:4])
    widths = np.asarray(high - low).sum(axis=1)
    assert widths[0] > widths[1] > widths[3]
    assert 0.87 < covered(design, readings[::2], TEST[::2]) < 0.93


def test_a_row_without_readings_is_the_mean_with_the_widest_band(design):
    nothing = np.full((len(TEST), 6), np.nan)
    np.testing.assert_allclose(design.complete(nothing[0]), TRAIN.mean(axis=0))
    assert 0.87 < covered(design, nothing, TEST) < 0.93


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_bands_hold_their_share(design, level):
    assert covered(design, TEST[:, design.columns], TEST, level) == pytest.approx(level, abs=0.02)


def test_the_errors_are_those_of_new_rows(design):
    whole = np.asarray(design.complete(TEST[:, design.columns]))
    assert design.completion_error == pytest.approx(error(TRAIN, TEST, whole), rel=0.04)
    np.testing.assert_allclose(design.uncertainty, np.sqrt(((whole - TEST) ** 2).mean(0)), 0.15)


def test_few_rows_do_not_flatter_the_blocks_that_they_chose():
    X = np.random.default_rng(0).normal(size=(530, 300))
    design = bc.design(X[:30], n_blocks=8, seed=0)
    assert design.completion_error == pytest.approx(design.error(X[30:]), rel=0.05)


def test_rows_in_time_order_are_left_out_in_runs():
    ratios = []
    for seed in range(4):
        white = np.random.default_rng(seed).normal(size=(900, 60))
        X = scipy.signal.lfilter([1], [1, -0.95], white, axis=0)[100:]
        design = bc.design(X[:300], n_blocks=20, seed=0)
        assert design.report.held_out == "runs of rows"
        ratios.append(design.completion_error / design.error(X[400:]))
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


def test_sparse_readings_stay_sparse_until_they_are_computed(design):
    tall = scipy.sparse.csr_array(([12.0], ([5], [2])), shape=(20_000_000, 6))
    whole = design.complete(tall)
    assert whole.shape == (20_000_000, 48)
    np.testing.assert_allclose(whole[4:6], design.complete(tall[4:6].toarray()))


def test_labelled_readings_are_matched_and_answered_in_kind():
    air = field()
    design = bc.design(air[:150], sample_dims="time", n_blocks=4, seed=0)
    whole = design.complete(air[150:])
    assert whole.dims == air.dims
    assert design.uncertainty.dims == ("lat", "lon")
    celsius = (air[150:, ::-1] - 273.15).assign_attrs(units="degC").rename("air")
    xr.testing.assert_allclose(design.complete(celsius), whole)
    frame = pd.DataFrame(A[:200]).add_prefix("g")
    design = bc.design(frame, n_blocks=3, seed=0)
    names = list(design.block_names)[::-1]
    found = design.complete(frame[names])
    pd.testing.assert_frame_equal(found[names], frame[names], check_names=False)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda design: design.complete(np.full((2, 6), np.inf)), "inf"),
        (lambda design: design.complete(np.ones((2, 5))), "6 chosen"),
        (lambda design: design.interval(np.ones((2, 6)), 90), "level"),
        (lambda design: design.error(TEST[:, :6]), "48"),
    ],
)
def test_bad_readings_are_refused(design, call, words):
    with pytest.raises(bc.BlockCURError, match=words):
        call(design)


def assert_alike(found, design, readings):
    pd.testing.assert_frame_equal(found.table(), design.table())
    assert found.block_names == design.block_names
    assert found.completion_error == design.completion_error
    for ours, theirs in zip(found.interval(readings), design.interval(readings), strict=True):
        np.testing.assert_allclose(ours, theirs)


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"block_size": {"lat": 2, "lon": 3}, "noise": 0.1, "weights": "coslat"},
        {"groups": "lat", "costs": [1, 2, 3, 4, 5]},
    ],
)
def test_a_design_outlives_its_source_saved_or_pickled(how, tmp_path):
    air = field()
    air.to_dataset().to_zarr(tmp_path / "air.zarr", consolidated=False)
    design = bc.design(tmp_path / "air.zarr", sample_dims="time", n_blocks=2, seed=0, **how)
    with pytest.raises(bc.BlockCURError):
        design.save(tmp_path / "air.zarr", overwrite=True)
    shutil.rmtree(tmp_path / "air.zarr")
    design.save(tmp_path / "design.zarr")
    with pytest.raises(bc.BlockCURError, match="overwrite"):
        design.save(tmp_path / "design.zarr")
    assert "column_error" in xr.open_zarr(tmp_path / "design.zarr", consolidated=False)
    loaded = bc.load(tmp_path / "design.zarr")
    shutil.rmtree(tmp_path / "design.zarr")
    readings = air[:5].where(air.lon != 90)
    assert_alike(loaded, design, readings)
    assert_alike(pickle.loads(pickle.dumps(design)), design, readings)


def test_a_design_from_a_cluster_is_the_same_and_outlives_it(new_cluster, set_sizes, tmp_path):
    set_sizes(pool_entries=600 * 20, tile_bytes=600 * 12 * 8, smallest_tile_bytes=1000)
    path = write_zarr(tmp_path / "a.zarr", TRAIN, (20, 48))
    expected = bc.design(path, n_blocks=4, seed=0)
    with Client(new_cluster(2)) as client:
        design = bc.design(path, n_blocks=4, seed=0, client=client)
    assert design.blocks.tolist() == expected.blocks.tolist()
    np.testing.assert_allclose(design.complete(TEST), expected.complete(TEST))


@pytest.mark.parametrize("noise", [0, 0.6])
@pytest.mark.parametrize("steps", ["weights", "scale"])
@pytest.mark.parametrize(("rows", "width"), [(600, 1), (40, 12)], ids=["narrow", "wide"])
def test_weights_or_scales_are_a_design_on_the_columns_times_them(rows, width, steps, noise):
    units = np.geomspace(0.1, 30, 48)[np.random.default_rng(0).permutation(48)]
    train = TRAIN[:rows] * units
    gain = 1 / train.std(axis=0) if steps == "scale" else np.linspace(3, 9, 48) / units
    how = {"weights": gain} if steps == "weights" else {"scale": True}
    sizes = {"n_blocks": 2 if width > 1 else 5, "block_size": width, "seed": 0}
    ours = bc.design(train, noise=noise * units, **how, **sizes)
    # Weights that are not all alike keep either from interpolating.
    alike = {"weights": 1 + 1e-12 * np.arange(48)}
    plain = bc.design(train * gain, noise=noise * units * gain, **alike, **sizes)
    assert ours.block_order.tolist() == plain.block_order.tolist()
    assert ours.completion_error == pytest.approx(plain.completion_error)
    readings = (TEST[:4] * units)[:, ours.columns]
    readings[1, :2] = readings[2] = np.nan
    expected = plain.interval(readings * gain[ours.columns])
    np.testing.assert_allclose(np.array(ours.interval(readings)) * gain, expected, rtol=1e-6)
    np.testing.assert_allclose(ours.uncertainty * gain, plain.uncertainty, rtol=1e-6)


@pytest.mark.parametrize("noise", [0, 0.8])
def test_bands_are_the_normal_quantile_times_the_true_error_with_or_without_failures(noise):
    design = bc.design(TRAIN, n_blocks=6, noise=noise, seed=0)
    readings = TEST[:, design.columns] + np.random.default_rng(0).normal(0, noise, (1000, 6))
    for failed in (0, 3, 6):
        readings[:, :failed] = np.nan
        low, high = map(np.asarray, design.interval(readings, 0.8))
        true = np.sqrt(np.mean(((low + high) / 2 - TEST) ** 2, axis=0))
        np.testing.assert_allclose((high - low)[0] / 2, 1.28 * true, rtol=0.15, atol=1e-9)


def test_rows_of_a_rare_class_count_only_for_their_share():
    X = smooth(20_000, 12)
    is_rare = np.arange(20_000) % 250 == 0
    X[is_rare] += 20
    design = bc.design(X, n_blocks=3, target=is_rare, n_rows=1000, seed=0)
    np.testing.assert_allclose(design.complete(np.full((1, 3), np.nan))[0], X.mean(0), atol=0.2)
    assert design.completion_error == pytest.approx(design.error(X), rel=0.12)
    assert abs(covered(design, X, X) - 0.9) < 0.03


def test_noisy_readings_of_a_few_long_traces_are_interpolated_too():
    train, test = np.split(smooth(412, 600, length=0.02), [12])
    design = bc.design(train, blocks=range(7, 600, 15), noise=0.5, seed=0)
    noisy = test[:, design.columns] + np.random.default_rng(0).normal(0, 0.5, (400, 40))
    larger = bc.design(1000 * train, blocks=design.blocks, noise=500, seed=0)
    np.testing.assert_allclose(larger.uncertainty, 1000 * design.uncertainty, rtol=0.02)
    whole = np.asarray(design.complete(noisy))
    found = error(train, test, whole)
    assert found < 0.9 * error(train, test, refit(train, design.columns, noisy, 0.5))
    assert design.completion_error == pytest.approx(found, rel=0.15)
    at_sensors = np.sqrt(np.mean((whole - test)[:, design.columns] ** 2))
    expected = np.sqrt(np.mean(design.uncertainty[design.columns] ** 2))
    assert expected == pytest.approx(at_sensors, rel=0.2)


@pytest.mark.parametrize("memory", [0, 0.8], ids=["few rows", "in time order"])
def test_uncertainty_is_the_true_error_where_folds_give_it(memory):
    ratios = []
    for seed in range(6):
        X = scipy.signal.lfilter([1], [1, -memory], smooth(1300, 48, seed) - 10, axis=0)
        design = bc.design(X[: 200 if memory else 40], n_blocks=5, seed=0)
        true = np.mean((np.asarray(design.complete(X[300:])) - X[300:]) ** 2)
        ratios.append(np.mean(design.uncertainty**2) / true)
    assert np.sqrt(np.mean(ratios)) == pytest.approx(1, abs=0.1)


def test_rows_that_are_all_nan_take_no_part(design):
    gappy = np.insert(TRAIN, [0, 200, 200, 600], np.nan, axis=0)
    masked = bc.design(gappy, blocks=design.blocks, seed=0)
    plain = bc.design(TRAIN, blocks=design.blocks, seed=0)
    assert masked.report.masked_rows == 4
    assert masked.completion_error == pytest.approx(plain.completion_error)
    np.testing.assert_allclose(masked.complete(TEST), plain.complete(TEST))


def test_a_failed_reading_is_left_out_of_the_interpolation():
    design = bc.design(TRAIN[:8], n_blocks=12, seed=0)
    assert design._result.predictor.encoder.blend > 0
    readings = TEST[:, design.columns]
    whole = error(TRAIN[:8], TEST, design.complete(readings))
    readings[:, 5] = np.nan
    others = bc.design(TRAIN[:8], blocks=np.delete(design.columns, 5), seed=0)
    without = error(TRAIN[:8], TEST, others.complete(TEST))
    failed = error(TRAIN[:8], TEST, design.complete(readings))
    assert whole < failed < 1.05 * without


def test_a_tolerance_that_takes_many_columns_goes_back_for_more_rows():
    rows = smooth(9000, 120, noise=0.3)
    design = bc.design(rows[:8000], tol=0.15, seed=0)
    assert len(design.columns) > 52 and design.report.rows > 4096
    assert design.error(rows[8000:]) == pytest.approx(design.completion_error, rel=0.05)
    assert design.completion_error <= 0.15
