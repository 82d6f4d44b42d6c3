import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import sparse
import xarray as xr

import blockcur_dask as bc
from tests.grids import in_turn
from tests.support import assert_ridge, dense, low_rank, product, relative_error

S = scipy.sparse.random_array((300, 400), density=0.05, rng=0, format="csr", dtype="f4")
SIZES = {"n_rows": 25, "n_blocks": 4, "block_size": 20, "seed": 0}


@in_turn(
    source=[
        S,
        S.tocoo(),
        scipy.sparse.csc_matrix(S),
        S.tolil(),
        sparse.COO.from_scipy_sparse(S),
        da.from_array(scipy.sparse.csr_matrix(S), (100, 40), asarray=False),
        da.from_array(S.toarray(), (100, 40)).map_blocks(sparse.COO),
    ],
    axis=[1, 0],
)
def test_factors_stay_sparse_and_match_the_dense_answer(tmp_path, source, axis):
    expected = bc.decompose(S.toarray(), axis=axis, **SIZES)
    made = bc.decompose(source, axis=axis, **SIZES)
    made.save(tmp_path / "cur")
    for cur in (made, bc.load(tmp_path / "cur")):
        assert scipy.sparse.issparse(cur.C.compute()) and scipy.sparse.issparse(cur.R.compute())
        np.testing.assert_array_equal(dense(cur.C), S.toarray()[:, expected.columns])
        np.testing.assert_allclose(dense(cur.C @ cur.U @ cur.R), product(expected), atol=1e-6)
        assert cur.error(source) == pytest.approx(relative_error(S.toarray(), product(cur)))
    assert xr.open_zarr(tmp_path / "cur").C_data.size == S[:, made.columns].nnz


def test_everything_else_works_on_a_sparse_result():
    cur = bc.decompose(S, core="optimal", **SIZES)
    whole = product(cur)
    assert cur.error_estimate == pytest.approx(relative_error(S.toarray(), whole), rel=1e-6)
    np.testing.assert_allclose(dense(cur.reconstruct()), whole, atol=1e-6)
    np.testing.assert_allclose(dense(cur @ S.T), whole @ S.T, atol=1e-5)
    completed = cur.complete(scipy.sparse.coo_matrix(S[:4]))
    assert_ridge(cur, S.toarray(), S[:4].toarray()[:, cur.columns], completed, atol=1e-6)
    np.testing.assert_array_equal(cur.to_xarray().R, S.toarray()[cur.rows])
    np.testing.assert_allclose(dense(cur.svd(3)[1]), np.linalg.svd(whole)[1][:3], rtol=1e-5)


def test_an_ingested_sparse_matrix_gives_sparse_factors(tmp_path):
    cur = bc.decompose(bc.ingest(S, tmp_path / "s.zarr"), rank=3, seed=0)
    assert scipy.sparse.issparse(cur.C.compute()) and scipy.sparse.issparse(cur.R.compute())
    np.testing.assert_array_equal(dense(cur.R), S.toarray()[cur.rows])


def test_an_empty_sparse_matrix_saves_and_loads(tmp_path):
    bc.decompose(scipy.sparse.csr_array((50, 60)), rank=2).save(tmp_path / "cur")
    assert not dense(bc.load(tmp_path / "cur").reconstruct()).any()


def test_duplicate_entries_add_up():
    twice = scipy.sparse.csr_array(([1.0, 2.0, 4.0], [0, 0, 1], [0, 2, 3]), shape=(2, 2))
    np.testing.assert_allclose(product(bc.decompose(twice, n_rows=2, n_blocks=2)), np.diag([3, 4]))


@pytest.mark.filterwarnings("ignore::blockcur_dask.BlockCURWarning")
@pytest.mark.parametrize("how", [{"core": "pinv"}, {"center": True}])
@pytest.mark.parametrize("seed", range(3))
def test_the_exact_error_survives_large_terms_that_cancel(how, seed):
    A = 1e12 + (8 * low_rank(80, 200, 5, noise=0.3, seed=seed)).round()
    stored = scipy.sparse.csr_array(A)
    cur = bc.decompose(stored, rank=3, block_size=4, seed=seed, **how)
    assert cur.error(stored) == pytest.approx(cur.error(A), rel=1e-3)
