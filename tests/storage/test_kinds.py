"""Stores that Zarr opens, however they are named, encoded or guarded."""

import io
import json
import shutil

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.local import LocalFileSystem
from zarr.codecs import BytesCodec, Crc32cCodec, ShardingCodec
from zarr.storage import FsspecStore, ZipStore

import blockcur_dask as bc
from blockcur_dask.storage.place import split_url
from tests.helpers import CHUNKS, SCAN, SIZES, A, B, assert_of, assert_rows_read, assert_same
from tests.storage.test_s3 import upload
from tests.support import write_zarr

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")


def labelled(path, **options):
    array = xr.DataArray(A, coords={"time": np.arange(200), "x": np.arange(240) + 0.5}, name="a")
    array.chunk(x=20).to_zarr(path, **options)
    return path


def test_chained_urls(tmp_path, expected):
    folder = labelled(tmp_path / "g.zarr", zarr_format=2)
    packed = shutil.make_archive(tmp_path / "g", "zip", folder)
    files = {f"a/{file.name}": [str(file)] for file in (folder / "a").iterdir()}
    (tmp_path / "refs.json").write_text(json.dumps(files))
    for url, options, has_labels in (
        (f"zip://::file://{packed}", None, True),
        (f"zip://a::{packed}", None, True),
        (f"simplecache::file://{folder}/a", None, True),
        ("reference://a", {"fo": str(tmp_path / "refs.json")}, False),
    ):
        cur = bc.decompose(url, **SIZES, storage_options=options)
        assert_same(cur, expected)
        if has_labels:
            np.testing.assert_array_equal(cur.column_labels, cur.columns + 0.5)


def test_a_chained_url_gives_what_its_file_holds_now(tmp_path):
    for number, values in enumerate([B[:50], A]):
        bc.ingest(values, tmp_path / "a.zip", overwrite=True)
        folder = write_zarr(tmp_path / str(number), values, CHUNKS, zarr_format=2)
        files = {file.name: [str(file)] for file in folder.iterdir()}
        (tmp_path / "refs.json").write_text(json.dumps(files))
        for url in (f"zip://::file://{tmp_path}/a.zip", f"reference::{tmp_path}/refs.json"):
            np.testing.assert_array_equal(bc.open(url), values)


def test_a_file_cache_is_read_one_request_at_a_time(tmp_path):
    path = write_zarr(tmp_path / "a.zarr", A, (50, 10))
    assert_of(bc.decompose(f"filecache::file://{path}", **SCAN), A)


def test_shards_on_a_file_system_that_takes_no_negative_start(tmp_path):
    class ForwardOnly(LocalFileSystem):
        protocol = "forward"

        def cat_file(self, path, start=None, end=None, **options):
            if (start or 0) < 0:
                raise ValueError("a negative start")
            return super().cat_file(path, start, end, **options)

    write_zarr(tmp_path, A, (2, 20), shards=(100, 120))
    system = AsyncFileSystemWrapper(ForwardOnly(), asynchronous=True)
    assert_rows_read(FsspecStore(system, read_only=True, path=str(tmp_path)))


@pytest.mark.parametrize(
    ("url", "above"),
    [
        ("s3://bucket", None),
        ("http://[::1]:80/a/b", ("http://[::1]:80/a", "b")),
        ("http://host/a?key=x/y", None),
        ("simplecache::s3://bucket/a", ("simplecache::s3://bucket", "a")),
        ("zip://g/a::s3://bucket/a.zip", ("zip://g::s3://bucket/a.zip", "a")),
        ("zip://::s3://bucket/a.zip", None),
        ("reference::s3://bucket/refs.json", None),
    ],
)
def test_the_folder_above_a_url(url, above):
    assert split_url(url) == above


@pytest.mark.parametrize("protocol", ["file", "local"])
def test_a_local_url_is_a_path(tmp_path, protocol):
    bc.ingest(A, f"{protocol}://{tmp_path}/a.zarr", block_size=120)
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "a.zarr"), A)


def test_a_zip_under_any_name(store, expected, tmp_path):
    path = shutil.move(shutil.make_archive(tmp_path / "a", "zip", store), tmp_path / "a.data")
    assert_same(bc.decompose(zarr.open_array(ZipStore(path, mode="r"), mode="r"), **SCAN), expected)


@pytest.mark.parametrize(
    "tail", [[], ["crc32c"] * 2, ["numcodecs.crc32"], ["numcodecs.fletcher32"]]
)
def test_any_checksums_on_a_shards_table(tmp_path, tail):
    tail = [Crc32cCodec() if n == "crc32c" else {"name": n, "configuration": {}} for n in tail]
    shards = ShardingCodec(chunk_shape=(10, 20), index_codecs=[BytesCodec(), *tail])
    write_zarr(tmp_path, A, CHUNKS, compressors=None, serializer=shards)
    assert_of(bc.decompose(tmp_path, **SCAN), A)


@pytest.mark.parametrize(
    ("options", "old", "new"),
    [
        ({}, "zstd", "unheard"),
        ({}, "zstd", "numcodecs.pcodec"),
        ({"shards": CHUNKS}, "zstd", "unheard"),
        ({"zarr_format": 2, "compressors": {"id": "zlib"}}, "zlib", "unheard"),
    ],
)
def test_a_missing_codec_is_named(tmp_path, options, old, new):
    write_zarr(tmp_path, A, (100, 20), **options)
    file = tmp_path / (".zarray" if "zarr_format" in options else "zarr.json")
    file.write_text(file.read_text().replace(f'"{old}"', f'"{new}"'))
    with pytest.raises(bc.BlockCURError, match=f"codec '{new}', which is not installed"):
        bc.decompose(tmp_path, **SCAN)


@pytest.mark.skipif(not hasattr(zarr.Array, "read_chunk_sizes"), reason="needs a newer Zarr")
def test_the_advice_for_an_irregular_grid_works(tmp_path):
    import dask

    with zarr.config.set({"array.rectilinear_chunks": True}):
        z = zarr.create_array(
            tmp_path, shape=A.shape, dtype="f8", chunks=[[50, 150], [40, 80, 120]]
        )
        z[...] = A
        with pytest.raises(bc.BlockCURError, match="irregular") as caught:
            bc.decompose(z)
        advised = eval(str(caught.value).partition("instead: ")[2], {"dask": dask, "z": z})
        assert_of(bc.decompose(advised, n_rows=16, n_blocks=2, seed=0), A)


def test_a_bucket_that_may_not_be_listed(s3, bucket, expected, tmp_path):
    url = upload(s3, bucket, labelled(tmp_path / "g.zarr", zarr_format=2))
    np.save(buffer := io.BytesIO(), A)
    s3.write(bucket, "a.npy", buffer.getvalue())
    keys = set(s3.keys(bucket))
    access = {"storage_options": s3.options}
    s3.fault = lambda request: None if request.path[1:].partition("/")[2] in keys else 403
    for source in (url, f"{url}/a"):
        cur = bc.decompose(source, **SIZES, **access)
        assert_same(cur, expected)
        np.testing.assert_array_equal(cur.column_labels, cur.columns + 0.5)
    array = zarr.open_array(f"{url}/a", mode="r", zarr_format=2, **access)
    assert_same(bc.decompose(da.from_zarr(array), **SIZES), expected)
    assert_same(bc.decompose(f"{bucket}/a.npy", block_size=20, **SIZES, **access), expected)
    keys.remove("g.zarr/a/0.7")
    for source in (url, f"{bucket}/nothing.npy"):
        with pytest.raises(bc.BlockCURError, match="s3:ListBucket"):
            bc.decompose(source, **SIZES, **access)
