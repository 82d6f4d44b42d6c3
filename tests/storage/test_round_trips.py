"""Sequential round trips to S3, counted without a clock. benchmarks/latency.py prints the same."""

import shutil
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import s3fs
import xarray as xr
import zarr

import blockcur_dask as bc
from blockcur_dask.index import row_index
from blockcur_dask.readers.blocking import open_matrix
from blockcur_dask.readers.zarr_source import open_group
from blockcur_dask.storage import guard as claim
from blockcur_dask.storage.fsspec_internals import S3
from blockcur_dask.storage.place import Place
from tests.helpers import A, assert_of
from tests.storage.test_s3 import upload
from tests.support import write_zarr

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture
def trips(monkeypatch):
    """Counts a call's round trips: with one task at a time, the requests that find none running."""
    running = 0
    count = 0

    def counting(request):
        async def counted(*args, **options):
            nonlocal running, count
            running, count = running + 1, count + (running == 0)
            try:
                return await request(*args, **options)
            finally:
                running -= 1

        return counted

    def measure(call):
        before = count
        with dask.config.set(scheduler="synchronous", num_workers=1):
            found = call()
        return count - before, found

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", counting(s3fs.S3FileSystem._call_s3))
    monkeypatch.setattr(S3, "get", counting(S3.get))
    monkeypatch.setattr(claim, "RECENT_SECONDS", 3600)
    return measure


@pytest.mark.parametrize("uploaded", [False, True])
def test_an_indexed_run(s3, bucket, tmp_path, trips, monkeypatch, uploaded):
    monkeypatch.setattr(row_index, "SUMMARY_CHUNK_COLUMNS", 80)  # More chunks take no more.
    url = f"{bucket}/a.zarr"
    if uploaded:
        bc.ingest(A, tmp_path / "a.zarr", block_size=20)
        upload(s3, bucket, tmp_path / "a.zarr")
    else:
        bc.ingest(A, url, block_size=20, storage_options=s3.options)
    options = {"n_rows": 30, "n_blocks": 6, "index": True, "storage_options": s3.options}
    count, cur = trips(lambda: bc.decompose(url, **options))
    assert count <= 6
    assert_of(cur, A)


def test_a_store_of_the_last_release_that_was_uploaded(s3, bucket, tmp_path, trips):
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures/index-1-gaps.zip", tmp_path)
    url = upload(s3, bucket, tmp_path / "matrix.zarr")
    options = {"n_rows": 2, "n_blocks": 2, "missing": "mean", "storage_options": s3.options}
    count, cur = trips(lambda: bc.decompose(url, index=True, **options))
    assert count <= 6
    assert cur.report.chunks_read == 2


def test_a_groups_shards_are_read_by_range(s3, bucket, tmp_path):
    zarr.create_group(tmp_path / "g").create_array("a", data=A, chunks=(10, 240), shards=A.shape)
    group = open_group(Place.of(upload(s3, bucket, tmp_path / "g"), s3.options))
    np.testing.assert_array_equal(group["a"][15], A[15])
    assert sum(each.size for each in s3.requests if each.method == "GET") < A.nbytes / 10


def group(path, **options):
    coords = {"time": pd.date_range("2000", periods=200), "x": np.arange(240) + 0.5}
    dataset = xr.DataArray(A, coords, name="a").chunk(x=120).to_dataset()
    dataset.assign_coords(height=2.0, depth=("x", np.arange(240))).to_zarr(
        path, encoding={"time": {"chunks": (20,)}}, **options
    )
    return path


@pytest.mark.parametrize("version", [2, 3])
def test_a_plan_on_a_consolidated_group(s3, bucket, tmp_path, trips, version):
    url = upload(s3, bucket, group(tmp_path / "g.zarr", zarr_format=version))
    bc.build_index(url, index_rows=16, storage_options=s3.options)
    count, _ = trips(lambda: bc.plan(url, n_rows=8, index=True, storage_options=s3.options))
    assert count <= 4


@pytest.mark.parametrize("version", [2, 3])
def test_stale_consolidated_metadata_is_not_believed(s3, bucket, tmp_path, version):
    path = group(tmp_path / "g.zarr", zarr_format=version)
    for name in ("a", "time"):
        array = zarr.open_array(path / name)
        array.resize((150, *array.shape[1:]))
    added = xr.Dataset(coords={"depth": ("x", -np.arange(240))})
    added.to_zarr(path, mode="a", consolidated=False, zarr_format=version)
    cur = bc.decompose(upload(s3, bucket, path), n_rows=16, n_blocks=1, storage_options=s3.options)
    assert_of(cur, A[:150])
    np.testing.assert_array_equal(cur.row_labels, pd.date_range("2000", periods=150)[cur.rows])


def test_saving(s3, bucket, expected, trips):
    url = f"{bucket}/result"
    access = {"storage_options": s3.options}
    assert trips(lambda: expected.save(url, **access))[0] <= 8
    keys = s3.keys(bucket)
    assert trips(lambda: expected.save(url, overwrite=True, **access))[0] <= 14
    assert s3.keys(bucket) == keys
    assert_of(bc.load(url, **access), A)


def test_12_shards_in_one_task(s3, bucket, tmp_path, trips):
    url = upload(s3, bucket, write_zarr(tmp_path / "a.zarr", A, (10, 20), shards=(200, 20)))
    reader = open_matrix(url, storage_options=s3.options).reader
    count, piece = trips(reader.request(np.array([3, 15]), slice(0, 240)).call)
    assert count == 2
    np.testing.assert_array_equal(piece.values, A[[3, 15]])


def test_an_array_that_was_opened_earlier_finds_an_index_built_since(s3, bucket, store):
    url = upload(s3, bucket, store)
    array = bc.open(url, storage_options=s3.options)
    index = bc.build_index(url, index_rows=32, storage_options=s3.options)
    assert bc.decompose(array, n_rows=8, n_blocks=3).report.index == index
