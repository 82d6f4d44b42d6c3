import dask.array as da
import numpy as np
import pytest
import scipy.sparse

import blockcur_dask as bc
from tests.support import dense, low_rank, product, relative_error, sampled_only

SIZES = {"n_rows": 20, "n_blocks": 4, "block_size": 10, "seed": 0}


def masked_matrix():
    A = low_rank(200, 120, 4)
    A[::3] = np.nan
    A[:, 10:30] = np.nan
    A[:, ::7] = np.nan
    return A


@pytest.mark.parametrize(
    "method",
    [
        {},
        {"axis": 0},
        {"missing": "mean"},
        {"core": "optimal"},
        {"row_selection": "adaptive"},
        {"selection": "uniform", "core": "pinv"},
        {"n_rows": None, "n_blocks": None, "tol": 1e-6},
    ],
)
def test_all_nan_rows_and_columns_come_back_as_nan(tmp_path, method):
    A = masked_matrix()
    bc.decompose(da.from_array(A, (64, 25)), **{**SIZES, **method}).save(tmp_path / "cur")
    cur = bc.load(tmp_path / "cur")
    for whole in (product(cur), dense(cur.reconstruct())):
        np.testing.assert_allclose(whole, A, atol=1e-9)
    assert cur.error(A) < 1e-9 and cur.error_estimate < 1e-7
    assert cur.report.masked_rows == 67
    assert cur.report.masked_columns == np.isnan(A).all(axis=0).sum()
    live = ~np.isnan(A).all(axis=0)
    np.testing.assert_allclose(dense(cur @ np.ones(120)), A[:, live].sum(axis=1), atol=1e-8)
    u, s, vt = map(dense, cur.svd(4))
    np.testing.assert_allclose(u * s @ vt, A, atol=1e-8)


@pytest.mark.parametrize("value, word", [(np.nan, "NaN"), (np.inf, "inf"), (-np.inf, "inf")])
@pytest.mark.parametrize("container", [np.array, scipy.sparse.csr_array])
def test_a_bad_entry_is_named_wherever_it_is_read(value, word, container):
    clean = low_rank(200, 120, 4, noise=0.1)
    cur = bc.decompose(clean, **SIZES)
    unread_row = np.setdiff1d(np.arange(200), cur._result.evidence.sampled)[3]
    unread_column = np.setdiff1d(np.arange(120), cur.columns)[3]

    def spoilt(i, j):
        A = clean.copy()
        A[i, j] = value
        return container(A), f"{word}.* row {i}, column {j}\\b"

    A, message = spoilt(cur.rows[2], unread_column)
    with pytest.raises(ValueError, match=message):
        bc.decompose(A, **SIZES)
    A, message = spoilt(unread_row, unread_column)
    with pytest.raises(ValueError, match=message):
        cur.error(A)
    for how in ({}, {"center": True}, {"core": "optimal"}, {"lazy": True}):
        with pytest.raises(ValueError, match=f"Column {unread_column} .*{word}"):
            bc.decompose(A, **how, **SIZES)


def test_a_column_that_is_nan_only_in_the_sample_is_not_masked_silently():
    A = low_rank(200, 20, 4)
    cur = bc.decompose(A, n_rows=10, n_blocks=2, block_size=10, seed=0)
    A[cur._result.evidence.sampled, 3] = np.nan
    with pytest.raises(ValueError, match=r"NaN.*column 3\b"):
        bc.decompose(A, n_rows=10, n_blocks=2, block_size=10, seed=0)


@pytest.mark.parametrize("lazy", [False, True])
def test_masked_integers_are_gaps(lazy):
    values = np.round(low_rank(40, 60, 3) * 10).astype("i2")
    A = np.ma.masked_array(values, np.zeros(values.shape, bool))
    A[4, 9] = np.ma.masked
    source = da.from_array(A, 10, asarray=False) if lazy else A
    with pytest.raises(ValueError, match=r"row 4, column 9.*missing='mean'"):
        bc.decompose(source, **SIZES)
    cur = bc.decompose(source, missing="mean", rows=range(20), n_blocks=3, seed=0)
    assert dense(cur.R)[4, 9] == pytest.approx(A[:, 9].mean())


def test_mean_filling_keeps_the_rest_and_the_estimate_honest():
    clean = low_rank(400, 120, 4) + 50
    A = np.where(np.random.default_rng(0).random(clean.shape) < 0.02, np.nan, clean)
    cur = bc.decompose(A, missing="mean", **SIZES)
    there = ~np.isnan(A[:, cur.columns])
    np.testing.assert_array_equal(dense(cur.C)[there], A[:, cur.columns][there])
    assert relative_error(clean, product(cur)) < 0.01
    assert cur.error_estimate == pytest.approx(cur.error(A), rel=0.25)


def test_a_matrix_of_nan_is_refused():
    with pytest.raises(ValueError, match="entirely NaN"):
        bc.decompose(np.full((30, 40), np.nan), rank=2)


def test_a_gap_in_the_blocks_is_named_where_there_is_no_summary(set_sizes):
    set_sizes(cheap_pass_seconds=0)
    A = low_rank(200, 120, 4, noise=0.1)
    cur = bc.decompose(sampled_only(A, 10), **SIZES)
    row = np.setdiff1d(np.arange(200), cur._result.evidence.sampled)[3]
    A[row, cur.columns[5]] = np.nan
    with pytest.raises(ValueError, match=f"NaN.* row {row}, column {cur.columns[5]}\\b"):
        bc.decompose(sampled_only(A, 10), **SIZES)


@pytest.mark.parametrize("seconds", [0, 1])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("chunks", [(1, 30), (7, 240), (600, 1)])
def test_only_what_holds_no_value_comes_back_as_nan(seconds, axis, chunks, set_sizes):
    set_sizes(cheap_pass_seconds=seconds)
    A = low_rank(600, 240, 3)
    A[:-2, 70:73] = np.nan  # Stations that opened late.
    A[400:404, :60] = np.nan  # Days on which the chosen blocks failed.
    A[[50, 51]] = A[:, 200:205] = np.nan
    empty = np.isnan(A).all(axis=0) | np.isnan(A).all(axis=1)[:, None]
    source = da.from_array(A, chunks) if axis else da.from_array(A.T, chunks[::-1])
    how = {"axis": axis, "block_size": 30, "blocks": [0, 1], "n_rows": 8, "seed": 1}
    with pytest.raises(ValueError, match="missing='mean'"):
        bc.decompose(source, **how)
    whole = dense(bc.decompose(source, missing="mean", **how).reconstruct())
    np.testing.assert_array_equal(np.isnan(whole if axis else whole.T), empty)


def test_a_lazy_result_masks_only_what_holds_no_value():
    A = low_rank(600, 240, 3)
    A[400:404, :60] = np.nan
    A[50] = np.nan
    how = {"block_size": 30, "missing": "mean", "lazy": True, "seed": 0}
    with pytest.raises(ValueError, match="Leave out lazy"):
        bc.decompose(A, blocks=[0, 1], **how)
    whole = dense(bc.decompose(A, blocks=[1, 2], **how).reconstruct())
    assert np.flatnonzero(np.isnan(whole).any(axis=1)).tolist() == [50]


def test_a_value_where_the_result_is_masked_counts_as_error():
    A = low_rank(100, 60, 3)
    cur = bc.decompose(np.where(np.arange(60) % 4, A, np.nan), rank=3, seed=0)
    assert cur.error(A) == pytest.approx(relative_error(A, np.nan_to_num(product(cur))))
