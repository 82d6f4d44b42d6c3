import pickle
import shutil

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import blockcur_dask as bc
from tests.support import assert_ridge, dense, low_rank, product, relative_error, write_zarr

A = low_rank(90, 130, 8, noise=0.1, decay=0.7, dtype="c16")


@pytest.fixture(params=[0, 1], ids=["row blocks", "column blocks"])
def cur(request, set_sizes):
    set_sizes(tile_bytes=4800)
    return bc.decompose(
        da.from_array(A, (20, 15)), n_rows=14, n_blocks=2, axis=request.param, seed=0
    )


@pytest.mark.parametrize(
    "key",
    [
        3,
        (-1, 5),
        np.s_[:, 7],
        np.s_[10:50:3, ::-2],
        np.s_[[5, 2, 2], 4:9],
        np.s_[..., [129, 0]],
        np.s_[4, [1, 3]],
        np.arange(90) % 7 == 0,
        np.s_[5:5],
    ],
)
def test_slicing_matches_numpy(cur, key):
    np.testing.assert_allclose(dense(cur[key]), product(cur)[key], atol=1e-10, strict=True)


@pytest.mark.parametrize("key", [90, (0, -131), (0, 0, 0), ([0, 1], [0, 1]), 0.5])
def test_a_bad_index_is_refused(cur, key):
    with pytest.raises(IndexError):
        cur[key]


def test_products_match_numpy(cur):
    whole = product(cur)
    X = low_rank(130, 3, 3, dtype="c16")
    for operand in (X, X[:, 0], X.real, da.from_array(X, (33, 2))):
        np.testing.assert_allclose(dense(cur @ operand), whole @ dense(operand), atol=1e-9)
    for operand in (X[:90].T, X[:90, 0]):
        np.testing.assert_allclose(dense(operand @ cur), operand @ whole, atol=1e-9)
    with pytest.raises(ValueError, match="130 entries"):
        cur @ X[1:]


def test_lazy_members_compute_nothing(cur):
    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        lazy = [cur.C, cur.U, cur.R, cur.reconstruct(), cur[2:4], cur @ np.ones(130)]
        assert "Block CUR" in repr(cur) and "C" in cur.to_xarray()
    assert all(isinstance(each, da.Array) for each in lazy)


def test_error_is_exact_for_any_chunking(cur):
    expected = relative_error(A, product(cur))
    for source in (A, da.from_array(A, (7, 50))):
        assert cur.error(source) == pytest.approx(expected, rel=1e-10)
    with pytest.raises(ValueError, match="the same columns"):
        cur.error(A.T)


def test_complete_predicts_new_rows(cur):
    new = low_rank(5, 130, 5, seed=9)
    readings = new[:, cur.columns]
    for observed in (readings, new, da.from_array(readings, 2)):
        assert_ridge(cur, A, readings, cur.complete(observed))
    assert_ridge(cur, A, readings[0], cur.complete(readings[0]))
    with pytest.raises(ValueError, match="chosen columns"):
        cur.complete(new[:, :3])
    new[1, cur.columns[0]] = np.inf
    with pytest.raises(ValueError, match="inf at row 1"):
        cur.complete(new)


def test_a_failed_reading_is_fitted_from_the_others_and_an_empty_row_stays_empty():
    data = low_rank(110, 60, 4)
    cur = bc.decompose(data[:100], n_blocks=2, block_size=5, seed=0)
    readings = data[100:, cur.columns]
    readings[1, :3] = np.nan
    readings[2] = np.nan
    expected = data[100:].copy()
    expected[2] = np.nan
    np.testing.assert_allclose(cur.complete(readings), expected, atol=1e-6)


def test_svd_and_truncate_give_the_best_rank_k_part(cur):
    left, values, right = np.linalg.svd(product(cur))
    best = left[:, :4] * values[:4] @ right[:4]
    u, s, vt = map(dense, cur.svd(4))
    np.testing.assert_allclose(s, values[:4])
    np.testing.assert_allclose(u * s @ vt, best, atol=1e-9)
    np.testing.assert_allclose([u.conj().T @ u, vt @ vt.conj().T], [np.eye(4)] * 2, atol=1e-10)
    cut = cur.truncate(4)
    np.testing.assert_allclose(product(cut), best, atol=1e-9)
    assert cut.error_interval[0] <= cut.error(A) <= cut.error_interval[1]
    with pytest.raises(ValueError, match="rank 14 at most"):
        cur.svd(15)


def test_a_result_is_immutable_and_independent_of_its_source():
    source = A.copy()
    cur = bc.decompose(source, n_rows=90, n_blocks=1, block_size=10, seed=0)
    before = product(cur)
    source[:] = 0
    np.testing.assert_array_equal(product(cur), before)
    with pytest.raises(AttributeError):
        cur.rows = None
    with pytest.raises(ValueError, match="read-only"):
        cur.rows[0] = 1
    cur.report.settings["seed"] = 1
    assert cur.report.seed == 0
    np.testing.assert_array_equal(product(pickle.loads(pickle.dumps(cur))), before)


def test_a_saved_result_opens_in_xarray_and_outlives_its_source(tmp_path):
    source = write_zarr(tmp_path / "a.zarr", A, (40, 15))
    made = bc.decompose(source, n_rows=14, n_blocks=3, seed=0)
    made.save(tmp_path / "cur.zarr")
    shutil.rmtree(source)
    cur = bc.load(tmp_path / "cur.zarr")
    stored = xr.open_zarr(tmp_path / "cur.zarr")
    np.testing.assert_array_equal(product(cur), product(made))
    np.testing.assert_array_equal(
        stored.C.values @ stored.U.values @ stored.R.values, product(made)
    )
    for name in ("rows", "columns", "blocks", "block_scores"):
        np.testing.assert_array_equal(getattr(cur, name), getattr(made, name))
        np.testing.assert_array_equal(stored[name], getattr(made, name))
    assert (cur.report, cur.error_interval) == (made.report, made.error_interval)
    assert cur.truncate(2).error_estimate == pytest.approx(made.truncate(2).error_estimate)


def test_overwriting_must_be_asked_for_and_spares_other_files(tmp_path, cur):
    cur.save(tmp_path / "cur")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        cur.truncate(2).save(tmp_path / "cur")
    bc.load(tmp_path / "cur").truncate(2).save(tmp_path / "cur", overwrite=True)
    assert np.linalg.matrix_rank(product(bc.load(tmp_path / "cur"))) == 2
    with pytest.raises(FileExistsError, match="not a Zarr store"):
        cur.save(tmp_path, overwrite=True)
