"""One index for every grouping and every size of region, and stores that hold groups together."""

import shutil
import zipfile
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr

import blockcur_dask as bc
from blockcur_dask.index import row_index as column_order
from tests.support import RecordingStore, dense, low_rank, product, write_zarr

FIXTURES = Path(__file__).parents[1] / "fixtures"
A = low_rank(300, 96, rank=8, noise=0.05) + np.arange(96)
FIELD = xr.DataArray(A.reshape(300, 8, 12), dims=("time", "lat", "lon"), name="t")
GROUPS = np.random.default_rng(0).permutation(np.arange(96) % 12)
BLOCKS = [
    {},
    {"block_size": 7},
    {"block_size": {"lat": 3, "lon": 5}},
    {"block_size": {"lat": 4, "lon": 4}},
    {"groups": GROUPS},
]
SIZES = {"n_rows": 20, "n_blocks": 3, "center": True, "seed": 0}


def assert_right(cur, matrix=A):
    np.testing.assert_array_equal(dense(cur.R), matrix[cur.rows])
    np.testing.assert_array_equal(dense(cur.C), matrix[:, cur.columns])
    np.testing.assert_allclose(cur.mean, matrix.mean(axis=0))
    exact = np.linalg.norm(matrix - dense(cur[:, :])) / np.linalg.norm(matrix - cur.mean)
    assert cur.error_estimate == pytest.approx(exact, rel=0.2, abs=1e-5)


def stored(kind, folder):
    if kind == "netcdf":
        FIELD.to_netcdf(folder / "a.nc")
        return folder / "a.nc"
    chunks = {"tiles": (300, 4, 4), "steps": (10, 8, 12)}[kind]
    FIELD.to_zarr(folder / "a.zarr", encoding={"t": {"chunks": chunks}}, consolidated=False)
    return folder / "a.zarr"


@pytest.mark.parametrize(
    ("kind", "built_for"), list(zip(["tiles", "netcdf", "steps"], BLOCKS, strict=False))
)
def test_an_index_serves_all_blocks(tmp_path, set_sizes, kind, built_for):
    set_sizes(tile_bytes=24 << 10)
    path = stored(kind, tmp_path)
    bc.build_index(path, **built_for)
    for at, blocks in enumerate(BLOCKS):
        blocks = blocks or {"block_size": 16}
        lazy = at % 2 == (kind == "netcdf")
        assert_right(bc.decompose(path, index=True, lazy=lazy, **blocks, **SIZES))
    bc.check_index(path, block_size={"lat": 2, "lon": 3})
    bc.check_index(path, block_size=5)


def test_an_index_of_columns_serves_groups_of_rows(tmp_path):
    path = write_zarr(tmp_path / "a", A.T, (10, 300))
    bc.build_index(path, axis=0)
    assert_right(bc.decompose(path, axis=0, groups=GROUPS, index=True, **SIZES), A.T)


@pytest.fixture
def released(tmp_path):
    """A field whose index version 0.1.0 built for regions of 3 x 5, of which it kept a digest."""
    with zipfile.ZipFile(FIXTURES / "index-1-regions.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path / "field.zarr"


@pytest.mark.parametrize("blocks", BLOCKS)
def test_a_released_index_in_regions_serves_all_blocks(released, blocks):
    matrix = bc.open(released).values.reshape(-1, 96)
    cur = bc.decompose(released, index=True, n_rows=6, n_blocks=2, center=True, seed=0, **blocks)
    assert_right(cur, matrix)


def test_a_released_index_whose_regions_are_not_found_is_passed_over(released, monkeypatch):
    monkeypatch.setattr(column_order, "MOST_TRIED_POSITIONS", 0)
    with pytest.warns(bc.BlockCURWarning, match="other blocks.*rebuild it once"):
        assert bc.decompose(released, n_rows=6, block_size=8).report.index is None
    assert bc.decompose(released, n_rows=6, block_size={"lat": 3, "lon": 5}).report.index


SOURCES = {
    "memory": lambda X, path: X,
    "sparse": lambda X, path: scipy.sparse.csr_array(X),
    "tall chunks": lambda X, path: write_zarr(path, X, (len(X), 8)),
    "wide chunks": lambda X, path: da.from_array(X, (8, X.shape[1])),
}


@pytest.mark.parametrize(
    ("source", "axis"),
    [("memory", 0), ("sparse", 1), ("tall chunks", 1), ("wide chunks", 1), ("tall chunks", 0)],
)
def test_an_ingested_store_gives_its_groups_in_the_users_order(tmp_path, set_sizes, source, axis):
    set_sizes(tile_bytes=24 << 10)
    X = A if axis else A.T
    path = tmp_path / "grouped"
    names = np.array(list("abcdefghijkl"))[GROUPS]
    array = bc.ingest(SOURCES[source](X, tmp_path / "a"), path, groups=names, axis=axis)
    np.testing.assert_array_equal(array[:], np.take(X, np.argsort(names, kind="stable"), axis))
    np.testing.assert_array_equal(bc.open(path), X)
    assert not (path / "blockcur" / "scratch").exists()
    bc.check_index(path)
    cur = bc.decompose(path, index=True, **SIZES)
    assert_right(cur, X)
    assert set(names[cur.columns if axis else cur.rows]) == set(cur.block_names)
    assert cur.error(path) == pytest.approx(cur.error(X))
    assert bc.decompose(bc.open(path), **SIZES).block_names == cur.block_names
    for other in ({"block_size": 7}, {"groups": np.arange(96) % 5}):
        assert_right(bc.decompose(path, index=True, **other, **SIZES), X)
    np.testing.assert_allclose(bc.pca(path, 3).components, bc.pca(X, 3).components, atol=1e-8)


def test_only_the_chosen_groups_are_read(tmp_path):
    bc.ingest(FIELD, tmp_path / "a", groups=GROUPS.reshape(8, 12))
    store = RecordingStore.at(tmp_path / "a")
    cur = bc.decompose(zarr.open_array(store, mode="r"), **SIZES)
    assert sorted(key for key, _ in store.chunk_reads()) == [
        f"c/0/{b}" for b in sorted(cur.blocks, key=str)
    ]
    assert cur.reconstruct().dims == FIELD.dims
    assert_right(cur)


def test_a_grouped_store_is_ingested_again(tmp_path):
    bc.ingest(FIELD, tmp_path / "a", groups=np.where(GROUPS == 3, np.nan, GROUPS))
    for i, blocks in enumerate(BLOCKS):
        bc.ingest(tmp_path / "a", tmp_path / str(i), **blocks)
        xr.testing.assert_equal(bc.open(tmp_path / str(i)).compute(), FIELD)
        assert_right(bc.decompose(tmp_path / str(i), **SIZES))
    assert 3 not in bc.decompose(tmp_path / "0", n_blocks=11).block_names


def test_dask_sees_a_grouped_store_as_it_lies(tmp_path):
    array = bc.ingest(A, tmp_path / "a", groups=GROUPS)
    assert_right(bc.decompose(da.from_zarr(array), **SIZES), array[:])


def test_format_3(tmp_path):
    shutil.unpack_archive(FIXTURES / "format-3.zip", tmp_path)
    i, j = np.ogrid[:24, :20]
    matrix = (i + 1.0) * (j % 5 + 1) + (i % 3) * j**2
    np.testing.assert_array_equal(bc.open(tmp_path / "matrix.zarr"), matrix)
    fresh = bc.decompose(tmp_path / "matrix.zarr", blocks=["odd"], n_rows=6, index=True)
    saved = bc.load(tmp_path / "result.zarr")
    for cur in (fresh, saved):
        assert cur.block_names == ("odd",) and cur.columns.tolist() == list(range(1, 18, 2))
        np.testing.assert_allclose(product(cur), matrix, rtol=1e-6)
    assert saved.cost == 2.5


@pytest.mark.parametrize(("groups", "version"), [(np.arange(96) // 8, 1), (GROUPS, 3)])
def test_groups_that_are_runs_keep_the_old_formats(tmp_path, groups, version):
    assert bc.ingest(A, tmp_path / "a", groups=groups).attrs["blockcur"]["format"] == version
    cur = bc.decompose(tmp_path / "a", n_blocks=2, seed=0)
    cur.save(tmp_path / "cur")
    assert zarr.open_group(tmp_path / "cur").attrs["blockcur"]["format"] == version
    assert bc.load(tmp_path / "cur").block_names == tuple(cur.blocks)
