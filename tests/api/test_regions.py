"""Blocks that are regions of a field, and `bc.open`."""

import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import blockcur_dask as bc
from tests.support import RecordingStore, dense, low_rank

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
SIZES = {"n_rows": 10, "n_blocks": 3, "seed": 0}
REGION = {"lat": 4, "lon": 5}
A = low_rank(40, 9 * 14, 3)
A[:, 30:33] = np.nan
COORDS = {"time": pd.date_range("2000", periods=40), "lat": np.arange(9.0), "lon": np.arange(14.0)}
FIELD = xr.DataArray(A.reshape(40, 9, 14), COORDS, name="t", attrs={"units": "K"})


def stored(path, **chunks):
    FIELD.chunk(chunks).to_zarr(path)
    return path


def ingested(path, **arguments):
    bc.ingest(FIELD, path, **arguments)
    return path


SOURCES = {
    "memory": lambda path: FIELD,
    "other order": lambda path: FIELD.transpose("lat", "time", "lon"),
    "dask": lambda path: FIELD.chunk(time=7, lat=2, lon=3),
    "netcdf": lambda path: FIELD.to_netcdf(path) or path,
    "time steps": lambda path: stored(path, time=1),
    "the same tiles": lambda path: stored(path, **REGION),
    "other tiles": lambda path: stored(path, lat=2, lon=4),
    "ingested strips": lambda path: ingested(path, index_rows=0),
}


def assert_regions(cur, axis=1):
    chosen = cur.columns if axis else cur.rows
    lat, lon = np.unravel_index(np.arange(126), (9, 14))
    inside = np.isin(lat // 4 * 3 + lon // 5, cur.blocks) & ~np.isnan(A[0])
    assert len(cur.block_scores) == 9 and sorted(chosen) == list(np.flatnonzero(inside))
    flat = A if axis else A.T
    assert_array_equal(dense(cur.C), flat[:, cur.columns])
    assert_array_equal(dense(cur.R), flat[cur.rows])
    xr.testing.assert_allclose(cur.reconstruct().transpose(*FIELD.dims), FIELD, atol=1e-8)


@pytest.mark.parametrize("kind", SOURCES)
def test_any_source_gives_regions_and_ingest_keeps_them(tmp_path, set_sizes, kind):
    source = SOURCES[kind](tmp_path / "source")
    assert_regions(bc.decompose(source, block_size=REGION, **SIZES))
    set_sizes(tile_bytes=4000)
    array = bc.ingest(source, tmp_path / "a.zarr", block_size=REGION)
    assert array.chunks[1:] == (4, 5)
    assert_array_equal(array[:], FIELD)
    assert_regions(bc.decompose(array, index=True, **SIZES))


def test_a_run_reads_only_the_chosen_regions(tmp_path):
    store = RecordingStore.at(path := ingested(tmp_path / "a.zarr", block_size=REGION))
    cur = bc.decompose(store, **SIZES)
    keys = sorted(key for key, _ in store.chunk_reads())
    assert keys == [f"c/0/{block // 3}/{block % 3}" for block in sorted(cur.blocks)]
    bc.check_index(path)
    assert cur.error(path) < 1e-9 and cur.error(FIELD) < 1e-9
    assert bc.plan(da.from_zarr(path), sample_dims=0, **SIZES).index is not None
    assert bc.ingest(path, tmp_path / "again.zarr").chunks == (40, 4, 5)


def test_the_summary_follows_the_regions(tmp_path):
    bc.build_index(tiles := stored(tmp_path / "tiles", lat=2, lon=4), block_size=REGION)
    for path in (tiles, ingested(tmp_path / "a.zarr", block_size=REGION)):
        cur = bc.decompose(path, block_size=REGION, center=True, index=True, **SIZES)
        np.testing.assert_allclose(np.ravel(cur.mean), A.mean(axis=0), atol=1e-12)


def test_an_opened_array_finds_an_index_that_is_built_later(tmp_path):
    array = bc.open(path := stored(tmp_path / "a.zarr", **REGION))
    assert bc.plan(array, **SIZES).index is None
    assert bc.build_index(path) == bc.plan(array, **SIZES).index


def test_regions_can_be_blocks_of_rows(tmp_path):
    arguments = {"block_size": REGION, "axis": 0, "sample_dims": ("lat", "lon")}
    path = ingested(tmp_path / "a.zarr", **arguments)
    assert_regions(bc.decompose(path, index=True, **SIZES), axis=0)
    xr.testing.assert_identical(bc.open(path).compute(), FIELD)


def test_tiles_are_still_ingested_as_strips_unless_regions_are_asked_for(tmp_path):
    for i, source in enumerate([stored(tmp_path / "tiles", **REGION), FIELD.chunk(REGION)]):
        array = bc.ingest(source, tmp_path / f"{i}.zarr")
        assert array.shape == A.shape and array.attrs["blockcur"]["format"] == 1


def test_an_index_serves_other_regions_than_those_that_it_was_built_for(tmp_path):
    bc.build_index(path := stored(tmp_path / "a.zarr", lat=2, lon=4), block_size={"lat": 4})
    assert_regions(bc.decompose(path, block_size=REGION, index=True, **SIZES))


@pytest.mark.parametrize(
    ("source", "region", "message"),
    [
        (FIELD, {"latitude": 2}, r"along \('lat', 'lon'\)"),
        (FIELD, {"time": 2}, r"rows along \('time',\)"),
        (FIELD, {"lat": 0}, "at least 1"),
        (FIELD, {"lat": 2.5}, "whole number"),
        (FIELD, {"lat": 99}, "single block"),
        (A, REGION, "no named dimensions"),
    ],
)
def test_a_bad_region_is_refused(source, region, message):
    with pytest.raises(bc.BlockCURError, match=message):
        bc.decompose(source, block_size=region)


@pytest.mark.parametrize("block_size", [REGION, [50, 6, 40, 30], 10])
def test_open_is_lazy_and_keeps_labels_blocks_and_index(tmp_path, block_size):
    store = RecordingStore.at(path := ingested(tmp_path / "a.zarr", block_size=block_size))
    array = bc.open(store)
    assert not store.chunk_reads()
    xr.testing.assert_identical(array.compute(), FIELD)
    by_path = bc.decompose(path, **SIZES)
    cur = array.rename(lat="y").blockcur.decompose(**SIZES)
    assert cur.report.index == by_path.report.index is not None
    assert_array_equal(cur.columns, by_path.columns)
    assert cur.reconstruct().dims == ("time", "y", "lon") and by_path.error(array) < 1e-9
    assert bc.plan(array, sample_dims="lon", block_size=9, **SIZES).shape == (14, 360)
    for derived in (2 * array, array[::-1], array.where(array.lon > 1), array.persist()):
        assert bc.plan(derived, block_size=9, **SIZES).index is None


def test_open_takes_any_source(tmp_path, set_sizes):
    set_sizes(large_file_bytes=600, tile_bytes=4000)
    X = np.nan_to_num(A)
    np.save(npy := tmp_path / "a.npy", X)
    shards = zarr.create_array(tmp_path / "a.zarr", data=X, chunks=(8, 9), shards=(16, 18))
    for source in (X, npy, shards, scipy.sparse.coo_array(X), pd.DataFrame(X), da.from_array(X, 9)):
        array = bc.open(source)
        assert array.dims == ("row", "column") and array.chunks is not None
        assert_array_equal(array, X)
        assert_array_equal(array[3, 50:2:-3], X[3, 50:2:-3])
    masked = np.ma.masked_invalid(FIELD.values)
    assert_array_equal(bc.open(masked).transpose("dim_0", "dim_1", "dim_2"), FIELD)
    bc.build_index(npy)
    assert bc.plan(bc.open(npy), **SIZES).index is not None
    assert scipy.sparse.issparse(bc.decompose(bc.open(scipy.sparse.csr_array(X))).C.compute())


def test_matrix_format_2_opens(tmp_path):
    """Never regenerate the fixture."""
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures" / "matrix-2.zip", tmp_path)
    i, j = np.ogrid[:24, :20]
    values = (i + 1.0) * (j % 5 + 1) + (i % 3) * j**2
    path = tmp_path / "regions.zarr"
    assert_array_equal(bc.open(path), values.reshape(24, 4, 5))
    bc.check_index(path)
    cur = bc.decompose(path, n_rows=6, n_blocks=4, seed=0, index=True)
    assert cur.block_labels[1] == "lat a to b, lon 3 to 4"
    np.testing.assert_allclose(cur.reconstruct().values.reshape(24, 20), values)
