"""Each form that an argument or a source may take gives what its plainest form gives."""

import decimal

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import blockcur_dask as bc
from blockcur_dask.sklearn import BlockCURSelector
from tests.support import dense, low_rank

A = low_rank(120, 24, rank=12, noise=0.05, decay=0.9)
NAMES = [f"s{j}" for j in range(24)]
TABLE = pd.DataFrame(A, columns=NAMES)
COSTS = np.array([5.0, 1, 4, 1, 3, 2])
WEIGHTS = np.geomspace(0.1, 10, 24)
SIZES = {"block_size": 4, "n_rows": 20, "seed": 0}


def assert_same_run(one, other):
    assert_array_equal(one.block_order, other.block_order)
    assert_allclose(one.U, other.U, atol=1e-9)


def test_costs_of_wide_blocks_as_a_series_or_a_numbered_file(tmp_path):
    expected = bc.decompose(A, costs=COSTS, max_cost=5, **SIZES)
    pd.Series(COSTS, name="cost").rename_axis("block")[::-1].to_csv(tmp_path / "costs.csv")
    for costs in (pd.Series(COSTS), tmp_path / "costs.csv"):
        assert_same_run(bc.decompose(TABLE, costs=costs, max_cost=5, **SIZES), expected)


def test_costs_from_an_annotation():
    cells = anndata.AnnData(A, var=pd.DataFrame({"price": WEIGHTS}, index=NAMES))
    sizes = {"block_size": 1, "max_cost": 3, "seed": 0}
    assert_same_run(
        bc.decompose(cells, costs="price", **sizes), bc.decompose(A, costs=WEIGHTS, **sizes)
    )


def test_blocks_and_rows_as_masks():
    by_mask = bc.decompose(
        A, blocks=[False, True] * 3, rows=np.arange(120) % 6 == 0, block_size=4, seed=0
    )
    by_number = bc.decompose(A, blocks=[1, 3, 5], rows=range(0, 120, 6), block_size=4, seed=0)
    assert_same_run(by_mask, by_number)


def test_weights_from_a_file_without_labels(tmp_path):
    np.save(tmp_path / "weights.npy", WEIGHTS)
    expected = bc.decompose(A, weights=WEIGHTS, n_blocks=2, **SIZES)
    found = bc.decompose(A, weights=str(tmp_path / "weights.npy"), n_blocks=2, **SIZES)
    assert_same_run(found, expected)


def test_a_generator_gives_a_seed_that_repeats_the_run():
    first = bc.decompose(A, n_blocks=2, **{**SIZES, "seed": np.random.default_rng(5)})
    assert_same_run(bc.decompose(A, n_blocks=2, **{**SIZES, "seed": first.report.seed}), first)


def test_a_place_by_a_label_that_is_text():
    coords = {"site": list("abcdef"), "depth": [0.0, 10, 20, 30]}
    field = xr.DataArray(A.reshape(120, 6, 4), coords, ("time", "site", "depth"))
    design = bc.design(field, blocks=[{"site": "c", "depth": 19}])
    assert design.columns.tolist() == [2 * 4 + 2]


def test_the_selector_matches_weights_by_name_and_takes_classes_as_a_categorical():
    y = pd.Series(np.arange(120) % 30, dtype="category")
    options = {"block_size": 1, "mixing": 0.5, "random_state": 0}
    weights = pd.Series(WEIGHTS, NAMES)[::-1]
    found = BlockCURSelector(3, weights=weights, **options).fit(TABLE, y)
    expected = BlockCURSelector(3, weights=WEIGHTS, **options).fit(A, y.astype(str).to_numpy())
    assert_array_equal(found.blocks_, expected.blocks_)
    assert_allclose(found.U_, expected.U_)


def test_a_stacked_grid_is_matched_with_one_that_has_no_labels():
    field = xr.DataArray(A.reshape(120, 6, 4), dims=("time", "y", "x"))
    design = bc.design(field, n_blocks=5, seed=0)
    shuffled = field.stack(cell=("x", "y")).isel(cell=np.random.default_rng(0).permutation(24))
    assert_allclose(design.complete(shuffled), design.complete(field))


def test_chunks_that_are_partly_sparse():
    X = np.where(abs(A) > 1, A, 0)

    def some_sparse(chunk, block_id=None):
        return scipy.sparse.csr_array(chunk) if sum(block_id) % 2 else chunk

    mixed = da.from_array(X, (40, 4)).map_blocks(some_sparse, meta=np.empty((0, 0)))
    cur = bc.decompose(mixed, n_blocks=3, **SIZES)
    assert_array_equal(dense(cur.R), X[cur.rows])
    expected = np.linalg.norm(X - X[:, cur.columns] @ dense(cur.U) @ X[cur.rows])
    assert cur.error(mixed) == pytest.approx(expected / np.linalg.norm(X))


def test_a_sparse_array_whose_unstored_entries_are_not_zero():
    X = np.where(abs(A) > 1, A, 0.5)
    stored = sparse.COO.from_numpy(X, fill_value=0.5)
    for source in (stored, da.from_array(stored, (40, 4), asarray=False)):
        cur = bc.decompose(source, n_blocks=3, **SIZES)
        assert_array_equal(dense(cur.R), X[cur.rows])


def test_sparse_factors_multiply_vectors_from_either_side():
    X = np.where(abs(A) > 1, A, 0)
    cur = bc.decompose(scipy.sparse.csr_array(X), n_blocks=3, **SIZES)
    C = X[:, cur.columns]
    assert_array_equal(np.asarray(cur.C), C)
    assert_allclose(cur.C @ A[0, :12], C @ A[0, :12])
    assert_allclose(A[:, 0] @ cur.C, A[:, 0] @ C)


@pytest.mark.parametrize(("symmetry", "sign"), [("symmetric", 1), ("skew-symmetric", -1)])
def test_a_dense_matrix_market_file_of_one_triangle(tmp_path, symmetry, sign):
    X = A[:24] + sign * A[:24].T
    scipy.io.mmwrite(tmp_path / "x.mtx", X, symmetry=symmetry)
    assert_allclose(bc.open(tmp_path / "x.mtx"), X)


def test_a_numpy_file_with_a_long_header(tmp_path):
    with open(tmp_path / "x.npy", "wb") as file:
        np.lib.format.write_array(file, A, version=(2, 0))
    assert_array_equal(bc.open(tmp_path / "x.npy"), A)


def test_parquet_decimals(tmp_path):
    rounded = TABLE.round(3)
    rounded.map(lambda value: decimal.Decimal(f"{value:.3f}")).to_parquet(tmp_path / "x.parquet")
    assert_allclose(bc.open(tmp_path / "x.parquet"), rounded)


def test_netcdf_files_whose_days_run_backwards(tmp_path):
    days = pd.date_range("2001-01-01", periods=120)
    field = xr.DataArray(A, {"time": days, "x": np.arange(24.0)}, name="t")
    paths = [tmp_path / "late.nc", tmp_path / "early.nc"]
    field[:59:-1].to_netcdf(paths[0])
    field[59::-1].to_netcdf(paths[1])
    xr.testing.assert_allclose(bc.open(paths), field)


@pytest.mark.parametrize("first", [np.asarray, pd.DataFrame])
@pytest.mark.parametrize("second", [np.asarray, pd.DataFrame])
def test_rows_that_are_only_numbered_are_appended_to_plain_ones_and_back(tmp_path, first, second):
    store = tmp_path / "a.zarr"
    bc.ingest(first(A[:80]), store)
    if first is second is pd.DataFrame:
        with pytest.raises(bc.BlockCURError, match="number them on"):
            bc.ingest(second(A[80:]), store, append=True)
        bc.ingest(pd.DataFrame(A)[80:], store, append=True)
    else:
        bc.ingest(second(A[80:]), store, append=True)
    assert_array_equal(bc.open(store), A)
