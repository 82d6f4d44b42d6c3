"""`center`, `scale` and `weights`, against a NumPy transcription."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import blockcur_dask as bc
from tests.support import RecordingStore, assert_ridge, blockcur, dense, low_rank, write_zarr

rng = np.random.default_rng(0)
A = low_rank(400, 120, 5, noise=0.05) * rng.uniform(0.5, 2, 120) + rng.uniform(-3, 3, 120)
WEIGHTS = np.r_[0, rng.uniform(0.2, 2, 119)]
SIZES = {"n_rows": 14, "n_blocks": 3, "block_size": 10, "seed": 0}
ALL = {"center": True, "scale": True, "weights": WEIGHTS}
VARIANTS = [{"center": True}, {"scale": True}, {"weights": WEIGHTS}, ALL]


def transcribed(A, center=False, scale=False, weights=None):
    """The mean, the gain of each column, and the transformed matrix."""
    A = dense(A).astype(np.result_type(A.dtype, "f8"))
    mean = A.mean(axis=0) * center
    gain = (1 if weights is None else weights) / np.where(scale & (A.std(0) > 0), A.std(0), 1)
    return mean, gain, (A - mean) * gain


def by_formula(cur):
    C, U, R = (dense(factor) for factor in (cur.C, cur.U, cur.R))
    return cur.mean + (C - cur.mean[cur.columns]) @ U @ (R - cur.mean)


def assert_transcribed(cur, A, how, tolerance=1e-8, **arguments):
    mean, gain, Z = transcribed(A, **how)
    plain = bc.decompose(Z, **{**SIZES, **arguments})
    A = dense(A)
    assert (list(cur.rows), list(cur.columns)) == (list(plain.rows), list(plain.columns))
    np.testing.assert_array_equal(dense(cur.C), A[:, cur.columns])
    np.testing.assert_array_equal(dense(cur.R), A[cur.rows])
    np.testing.assert_allclose(cur.mean, mean, atol=tolerance, rtol=1e-12)
    np.testing.assert_allclose((by_formula(cur) - mean) * gain, np.asarray(plain), atol=tolerance)
    assert cur.error(A) == pytest.approx(plain.error(Z), rel=tolerance)
    assert cur.error_estimate == pytest.approx(plain.error(Z), rel=0.15)
    return plain


@pytest.mark.parametrize("how", VARIANTS, ids=lambda how: "+".join(how))
@pytest.mark.parametrize("axis", [0, 1])
def test_a_result_and_all_that_follows_from_it(tmp_path, how, axis):
    made = bc.decompose(A, axis=axis, **SIZES, **how)
    plain = assert_transcribed(made, A, how, axis=axis)
    made.save(tmp_path / "cur")
    mean, gain, Z = transcribed(A, **how)
    for cur in (made, bc.load(tmp_path / "cur")):
        whole = by_formula(cur)
        np.testing.assert_allclose(cur.reconstruct(), whole, atol=1e-9)
        np.testing.assert_allclose(cur[3, 5:9], whole[3, 5:9])
        np.testing.assert_allclose(cur @ A[:2].T, whole @ A[:2].T)
        np.testing.assert_allclose(A[:, 0] @ cur, A[:, 0] @ whole)
        readings = A[:9, cur.columns]
        assert_ridge(cur, A, readings, cur.complete(readings), mean, gain)
        u, s, vt = map(dense, cur.svd(3))
        np.testing.assert_allclose(s, np.linalg.svd(np.asarray(plain), compute_uv=False)[:3])
        cut = cur.truncate(3)
        np.testing.assert_allclose((by_formula(cut) - mean) * gain, u * s @ vt, atol=1e-8)
        assert cut.error(A) == pytest.approx(np.linalg.norm(Z - u * s @ vt) / np.linalg.norm(Z))
        assert cut.error_interval[0] < cut.error(A) < cut.error_interval[1]
        assert cut.report.estimate_from == ("sketch" if axis else "exact")


@pytest.mark.parametrize(
    "method",
    [
        {"core": "optimal"},
        {"core": "pinv", "selection": "leverage"},
        {"row_selection": "adaptive"},
        {"row_selection": "leverage", "rank": 5},
        {"trials": 2},
        {"tol": 0.05, "n_rows": None, "n_blocks": None},
    ],
    ids=str,
)
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_every_method(method, container):
    cur = bc.decompose(container(A), **{**SIZES, **method}, **ALL)
    assert_transcribed(cur, container(A), ALL, 1e-6, **method)


def stored(kind, data, folder, axis):
    if kind == "dask":
        return da.from_array(data, (50, 10))
    if kind == "npy":
        np.save(folder / "a.npy", data)
        return folder / "a.npy"
    return write_zarr(folder / "a.zarr", data, (400, 10) if axis else (10, 120))


@pytest.mark.parametrize("kind", ["dask", "npy", "zarr"])
@pytest.mark.parametrize("axis", [0, 1])
def test_single_precision_kelvin_keeps_its_anomalies(tmp_path, kind, axis):
    kelvin = (A / 100 + 288).astype("f4")
    cur = bc.decompose(stored(kind, kelvin, tmp_path, axis), axis=axis, **SIZES, **ALL)
    assert_transcribed(cur, kelvin, ALL, 2e-4, axis=axis)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_an_index_gives_the_moments_without_a_pass(tmp_path, axis, container):
    bc.ingest(container(A), tmp_path / "a", block_size=10, axis=axis)
    store = RecordingStore.at(tmp_path / "a")
    plan = bc.plan(store, **SIZES, **ALL)
    cur = bc.decompose(store, **SIZES, **ALL)
    assert len(store.chunk_reads()) == 3 and plan.decoded_bytes == cur.report.decoded_bytes
    mean, gain, Z = transcribed(A, **ALL)
    error = np.linalg.norm((A - by_formula(cur)) * gain) / np.linalg.norm(Z)
    np.testing.assert_allclose(cur.mean, mean)
    assert cur.error_estimate == pytest.approx(error, rel=0.1) and error < 0.1
    assert scipy.sparse.issparse(cur.C.compute()) == (container is not np.asarray)


def test_without_a_summary_the_plan_shows_the_one_pass(tmp_path):
    store = RecordingStore.at(write_zarr(tmp_path / "a", A, (2, 10)))
    plan = bc.plan(store, center=True, **SIZES)
    cur = bc.decompose(store, center=True, **SIZES)
    assert plan.steps[0].name == "rows and summary"
    assert plan.chunks_read == cur.report.chunks_read == len(store.chunk_reads()) == 200 * (12 + 3)


@pytest.mark.parametrize("axis", [0, 1])
def test_constant_masked_and_unweighted_columns_add_no_nan(axis):
    data = A.copy()
    data[:, 7] = 0.1
    data[:, 8] = np.nan
    data[5] = np.nan
    cur = bc.decompose(data, axis=axis, **{**SIZES, "n_blocks": 12}, **ALL)
    whole = np.asarray(cur)
    np.testing.assert_array_equal(np.isnan(whole), np.isnan(data))
    np.testing.assert_allclose(whole[6:, 7], 0.1)
    np.testing.assert_allclose(whole[6:, 0], data[6:, 0], atol=0.6)
    assert np.isfinite(dense(cur.U)).all() and np.isfinite(cur.block_errors).all()
    assert cur.error_estimate == pytest.approx(cur.error(data), rel=0.15)
    assert np.flatnonzero(np.isnan(cur.mean)).tolist() == [8]


@pytest.mark.parametrize("axis", [0, 1])
def test_a_filled_gap_has_no_anomaly(axis):
    data = np.where(np.random.default_rng(1).random(A.shape) < 0.02, np.nan, A)
    whole = np.where(np.isnan(data), np.nanmean(data, axis=0), data)
    cur = bc.decompose(data, axis=axis, center=True, missing="mean", **SIZES)
    expected = bc.decompose(whole, axis=axis, center=True, **SIZES)
    np.testing.assert_allclose(np.asarray(cur), np.asarray(expected), atol=1e-7)
    assert cur.error_estimate == pytest.approx(expected.error_estimate)
    assert cur.error(data) == pytest.approx(expected.error(whole))


def test_complex_data():
    data = low_rank(400, 120, 5, noise=0.05, dtype="c16") + 3j
    assert_transcribed(bc.decompose(data, **SIZES, **ALL), data, ALL)


LATITUDES = np.linspace(-75, 80, 10)
FIELD = xr.DataArray(
    A.reshape(400, 10, 12), {"time": range(400), "lat": LATITUDES, "lon": range(12)}
)


def test_weights_align_by_label_also_over_regions():
    by_area = np.sqrt(np.cos(np.deg2rad(FIELD.lat)))
    flat = np.repeat(by_area.values, 12)
    sizes = {"n_rows": 14, "n_blocks": 2, "seed": 0}
    regions = FIELD.chunk(lat=5, lon=4)
    for weights in ("coslat", by_area[::-1], by_area.to_series(), by_area.values[:, None], flat):
        cur = regions.blockcur.decompose(center=True, weights=weights, **sizes)
        Z = transcribed(A, True, False, flat)[2]
        misfit = (cur.reconstruct().values.reshape(A.shape) - A) * flat
        assert cur.error(FIELD) == pytest.approx(np.linalg.norm(misfit) / np.linalg.norm(Z))
        assert cur.error_estimate == pytest.approx(cur.error(FIELD), rel=0.1)
    np.testing.assert_allclose(cur.to_xarray()["mean"], FIELD.mean("time"))


@pytest.mark.parametrize(
    ("data", "weights", "message"),
    [
        (FIELD, FIELD.lat[:-1] ** 2, "no entry for lat 80"),
        (FIELD, FIELD.time, "dimension 'time'"),
        (FIELD, np.ones(10), r"shape \(10,\).*\(10, 12\)"),
        (FIELD.rename(lat="y"), "coslat", "needs a latitude"),
        (pd.DataFrame(A), pd.Series(WEIGHTS, range(1, 121)), "no entry for column 0"),
        (A, -WEIGHTS, "at least 0.*column 1"),
        (A, 0 * WEIGHTS, "all 0"),
        (A, "area", "pass 'coslat'"),
    ],
    ids=range(8),
)
def test_weights_that_do_not_align_are_refused(data, weights, message):
    with pytest.raises(ValueError, match=message):
        bc.plan(data, weights=weights)


def test_a_large_mean_is_pointed_out_until_it_is_removed():
    for source in (A + 300, da.from_array(A + 300, (1, 10))):
        for axis in (0, 1):
            assert "center=True" in repr(bc.decompose(source, axis=axis, row_pool=14, **SIZES))
    assert "center=True" not in repr(bc.decompose(A, **SIZES))
    assert "center=True" not in repr(bc.decompose(A + 300, center=True, **SIZES))


def test_the_command_and_the_selector(tmp_path, capsys):
    from blockcur_dask.sklearn import BlockCURSelector

    np.save(tmp_path / "a.npy", A)
    np.save(tmp_path / "w.npy", WEIGHTS)
    flags = ["--center", "--scale", "--weights", tmp_path / "w.npy", "--out", tmp_path / "cur"]
    sizes = [f"--{name.replace('_', '-')}={value}" for name, value in SIZES.items()]
    printed = blockcur(capsys, "decompose", tmp_path / "a.npy", *flags, *sizes).out
    assert "centred, scaled, weighted" in printed
    assert_transcribed(cur := bc.load(tmp_path / "cur"), A, ALL)
    selector = BlockCURSelector(3, block_size=10, n_rows=14, random_state=0, **ALL).fit(A)
    np.testing.assert_allclose(selector.inverse_transform(selector.transform(A)), cur.complete(A))


def test_a_constant_column_of_a_sparse_matrix_is_not_scaled_up():
    data = A * (A > 1)
    data[:, 7] = 0.1
    sparse, plain = (
        bc.decompose(X, scale=True, **SIZES) for X in (scipy.sparse.csr_array(data), data)
    )
    assert sparse.error(data) == pytest.approx(plain.error(data))


def test_scaling_copes_with_columns_of_any_size():
    data = A * np.r_[1e90, 1e-90, np.ones(118)]
    cur, plain = (bc.decompose(X, scale=True, **SIZES) for X in (data, A))
    assert cur.error(data) == pytest.approx(plain.error(A))


def test_a_row_with_values_outside_C_is_filled_and_not_masked():
    data = A.copy()
    data[200:, :30] = np.nan
    cur = bc.decompose(data, blocks=[0, 1], block_size=10, n_rows=5, missing="mean", seed=0)
    assert cur.report.masked_rows == 0
    data[3] = np.nan
    cur = bc.decompose(data, blocks=[0, 1], block_size=10, n_rows=5, missing="mean", seed=0)
    assert np.flatnonzero(np.isnan(dense(cur.reconstruct())).any(axis=1)).tolist() == [3]


@pytest.mark.parametrize("cause", ["weight", "constant"])
@pytest.mark.parametrize("selection", ["greedy", "leverage"])
def test_a_choice_among_useless_blocks_is_warned_of(cause, selection):
    A = low_rank(60, 12, 3, noise=0.1)
    weights = np.ones(12)
    if cause == "weight":
        weights[:8] = 0
    else:
        A[:, :8] = 5
    how = {"weights": weights, "center": True, "selection": selection, "seed": 0}
    with pytest.warns(bc.BlockCURWarning, match="choice is arbitrary"):
        bc.decompose(A, n_blocks=1, block_size=4, exclude_blocks=[2], **how)
    assert bc.decompose(A, n_blocks=1, block_size=4, **how).blocks.tolist() == [2]


@pytest.mark.parametrize("seed", range(3))
def test_with_blocks_of_rows_centring_is_the_same_as_centring_first(seed):
    """The user's columns then sum to zero, which ties none of the sampled columns together."""
    A = low_rank(120, 14, 9, noise=0.3, seed=seed) + 5 * low_rank(120, 1, 1, seed=seed + 9) + 3
    sizes = {"axis": 0, "n_rows": 14, "n_blocks": 3, "block_size": 4, "seed": 0}
    inside = bc.decompose(A, center=True, **sizes)
    before = bc.decompose(A - A.mean(axis=0), **sizes)
    np.testing.assert_array_equal(inside.block_order, before.block_order)
