import io
import logging
import pickle
import traceback
from collections import Counter

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import blockcur_dask as bc
from blockcur_dask.cli.commands import main
from blockcur_dask.sklearn import BlockCURSelector
from blockcur_dask.storage.folder import Folder
from blockcur_dask.storage.place import Place
from tests.helpers import SCAN, SIZES, A, B, assert_of, assert_rows_read, assert_same
from tests.s3_server import KEY, SECRET, TOKEN
from tests.support import write_zarr


def upload(s3, bucket, path):
    for key in Folder(path).listing():
        s3.write(bucket, f"{path.name}/{key}", (path / key).read_bytes())
    return f"{bucket}/{path.name}"


def assert_no_secret(text):
    assert [secret for secret in (KEY, SECRET, TOKEN) if secret in text] == []


def test_source_index_and_result_with_overwriting(s3, bucket, remote):
    matrix = f"{bucket}/a[1].zarr"
    out = f"{bucket}/result"
    access = {"storage_options": s3.options}
    for data, width in ((B, 60), (A, 120)):
        bc.ingest(data, matrix, block_size=width, index_rows=32, overwrite=True, **access)
        cur = bc.decompose(matrix, n_rows=16, n_blocks=1, index=True, **access)
        cur.save(out, overwrite=True, **access)
        assert_of(bc.load(out, **access), data)
    keys = s3.keys(bucket)
    assert sum(key.startswith("a[1].zarr/c/") for key in keys) == 2
    assert not [key for key in keys if "unfinished" in key or "blockcur-new" in key]
    with pytest.raises(FileExistsError, match="overwrite=True"):
        cur.save(out, **access)


@pytest.mark.parametrize("kind", ["ingested", "foreign"])
def test_an_indexed_run_fetches_only_what_it_uses(s3, bucket, store, kind):
    url = f"{bucket}/a.zarr"
    access = {"storage_options": s3.options}
    if kind == "ingested":
        bc.ingest(store, url, **access)
    else:
        bc.build_index(upload(s3, bucket, store), **access)
    s3.requests.clear()
    cur = bc.decompose(url, **SIZES, **access)
    served = list(s3.requests)
    chunks = [request for request in served if "/c/" in request.key]
    blocks = sorted(request.key for request in chunks if request.key.startswith("a.zarr/c/"))
    assert blocks == sorted(f"a.zarr/c/0/{block}" for block in cur.blocks)
    assert len({request.key for request in chunks}) == len(chunks)
    groups = sum("/values/" in request.key for request in chunks)
    assert groups == len(chunks) - len(blocks) - 2  # The other two hold the summary.
    assert groups == -(-(2 * 16 + cur.report.spare_rows) // 16)
    assert sum(request.size for request in chunks) == cur.report.bytes_read
    others = Counter(each.method for each in served if each not in chunks and each.status == 200)
    assert others == {"GET": 2, "LIST": 1}
    assert_of(cur, A)


def test_shards_are_read_by_range(s3, bucket, tmp_path):
    path = write_zarr(tmp_path / "a.zarr", A, (10, 20), shards=(200, 20), compressors=None)
    assert_rows_read(upload(s3, bucket, path), storage_options=s3.options)
    assert {request.status for request in s3.requests if request.method == "GET"} == {200, 206, 404}
    s3.write(bucket, "a.zarr/c/0/7", b"")
    with pytest.raises(bc.BlockCURError, match="c/0/7"):
        bc.decompose(f"{bucket}/a.zarr", **SCAN, storage_options=s3.options)


def test_an_open_zarr_array_finds_its_index(s3, bucket, store):
    url = upload(s3, bucket, store)
    array = zarr.open_array(url, mode="r", storage_options=s3.options)
    bc.build_index(array)
    cur = bc.decompose(array, **SIZES)
    assert cur.report.index == f"{url}.blockcur-index/rows"
    assert_same(cur, bc.decompose(url, **SIZES, storage_options=s3.options))


def test_503_now_and_then(s3, bucket, tmp_path):
    field = xr.DataArray(A, coords={"time": np.arange(200), "x": np.arange(240) + 0.5}, name="a")
    field.to_dataset().chunk(x=60).to_zarr(tmp_path / "field.zarr", consolidated=False)
    url = upload(s3, bucket, tmp_path / "field.zarr")
    seen = Counter()

    def fault(request):
        seen[this := (request.method, request.full_path)] += 1
        return 503 if seen[this] == 1 and len(seen) % 3 == 0 else None

    s3.fault = fault
    options = s3.options
    for _ in range(2):
        bc.ingest(url, f"{bucket}/a", index_rows=32, overwrite=True, storage_options=options)
    cur = bc.decompose(f"{bucket}/a", **SIZES, storage_options=options)
    cur.save(f"{bucket}/result", storage_options=options)
    loaded = bc.load(f"{bucket}/result", storage_options=options)
    assert_of(loaded, A)
    np.testing.assert_array_equal(loaded.column_labels, loaded.columns + 0.5)
    assert {"GET", "PUT"} <= {each.method for each in s3.requests if each.status == 503}


def test_a_bucket_that_vanishes_in_mid_run(s3, bucket, store, expected, anywhere):
    url = upload(s3, bucket, store)
    pending = [bucket]

    def vanish(request):
        if request.path.endswith("/c/0/3") and pending:
            s3.remove_bucket(pending.pop())

    s3.fault = vanish
    with pytest.raises(bc.BlockCURError, match=f"{url} has disappeared"):
        bc.decompose(url, **SCAN, storage_options=s3.options)
    with pytest.raises(bc.BlockCURError, match=f"{bucket}/result.*does not exist"):
        expected.save(f"{bucket}/result", storage_options=s3.options)
    with pytest.raises(FileNotFoundError, match=f"no Zarr store or data file at {url}"):
        bc.decompose(url, storage_options=s3.options)


def test_a_reader_who_may_only_get_the_arrays_keys(s3, bucket, store, expected):
    url = upload(s3, bucket, store)
    s3.fault = lambda request: None if "/a.zarr/" in request.path else 403
    assert_same(bc.decompose(url, **SIZES, storage_options=s3.options), expected)


def test_an_ingest_resumes(s3, bucket, store):
    source = upload(s3, bucket, store)
    out = f"{bucket}/out"
    s3.fault = lambda request: 403 * (request.method == "PUT" and "zarr.json" in request.path)
    with pytest.raises(bc.BlockCURError, match="Could not write"):
        bc.ingest(source, out, index_rows=0, storage_options=s3.options)
    s3.fault = lambda request: None
    with pytest.raises(bc.BlockCURError, match=f"{out} is incomplete"):
        bc.decompose(out, storage_options=s3.options)
    s3.requests.clear()
    array = bc.ingest(source, out, index_rows=0, storage_options=s3.options)
    assert not [request for request in s3.requests if "/c/" in request.key]
    np.testing.assert_array_equal(array, A)


def test_an_empty_folder_made_in_a_console_can_be_written(s3, bucket):
    s3.write(bucket, "out/", b"")
    array = bc.ingest(A, f"{bucket}/out", block_size=120, index_rows=0, storage_options=s3.options)
    np.testing.assert_array_equal(array, A)


def test_plain_files_and_zips(s3, bucket, expected, tmp_path):
    np.save(buffer := io.BytesIO(), A)
    s3.write(bucket, "a.npy", buffer.getvalue())
    cur = bc.decompose(f"{bucket}/a.npy", block_size=20, **SIZES, storage_options=s3.options)
    assert_same(cur, expected)
    cur.save(tmp_path / "result.zip")
    s3.write(bucket, "result.zip", (tmp_path / "result.zip").read_bytes())
    assert_same(bc.load(f"{bucket}/result.zip", storage_options=s3.options), expected)


def test_no_secret_is_shown_logged_or_saved(s3, bucket, store, deployed, remote, caplog, capfd):
    caplog.set_level(logging.INFO)
    url = upload(s3, bucket, store)
    access = {"storage_options": s3.options}
    s3.admin.delete_object(Bucket=bucket[5:], Key="a.zarr/c/0/7")
    with pytest.raises(bc.BlockCURError, match="never written") as refused:
        bc.decompose(url, **SIZES, **access)
    cur = bc.decompose(url, na_values=(), **SIZES, **access)
    index = bc.build_index(url, index_rows=16, na_values=(), **access)
    cur.save(f"{bucket}/result", **access)
    loaded = bc.load(f"{bucket}/result", **access)
    shown = [cur, cur.report, loaded, loaded.C, dict(loaded.C.dask), bc.plan(url, **access)]
    shown += [index, refused.value]
    shown += [s3.read(bucket, key) for key in s3.keys(bucket) if "/c/" not in key]
    array = zarr.open_array(url, mode="r", **access)
    s3.fault = lambda request: 403 if "/c/" in request.path else None
    for fail in (
        lambda: bc.decompose(url, **SCAN, **access),
        lambda: bc.decompose(array, **SCAN),
        lambda: cur.save(f"{bucket}/other", **access),
        lambda: loaded.C.compute(),
    ):
        with pytest.raises(bc.BlockCURError, match="No: ") as caught:
            fail()
        shown += [traceback.format_exception(caught.value), pickle.dumps(caught.value)]
        shown += [caught.value.__context__]
    assert_no_secret(repr(shown) + caplog.text + repr(capfd.readouterr()))
    assert_no_secret(deployed.log.read_text())


def test_no_pickle_holds_a_secret_or_needs_the_bucket(s3, bucket, store):
    url = upload(s3, bucket, store)
    access = {"storage_options": s3.options}
    array = zarr.open_array(url, mode="r", **access)
    eager = bc.decompose(array, **SIZES)
    lazy = bc.decompose(da.from_zarr(array) + 0, lazy=True, **SIZES)
    eager.save(f"{bucket}/result", **access)
    results = [eager, lazy, bc.load(f"{bucket}/result", **access).truncate(5)]
    others = [bc.pca(url, 2, **access), BlockCURSelector(2).fit(array), bc.plan(url, **access)]
    pickles = [pickle.dumps(each) for each in results + others]
    assert_no_secret(repr(pickles))
    s3.fault = lambda request: 403
    for data in pickles[: len(results)]:
        assert_of(pickle.loads(data), A)


def test_the_command_shows_no_secret(s3, bucket, capsys):
    options = f'{{"key": "{KEY}", "secret": "{SECRET}", "endpoint_url": "{s3.endpoint}"}}'
    for url, given in ((f"s3://{KEY}:{SECRET}@{bucket[5:]}/a", options), (bucket, options[:-1])):
        with pytest.raises(SystemExit) as stopped:
            main(["decompose", url, "--storage-options", given])
        assert stopped.value.code != 0
        assert_no_secret(repr(capsys.readouterr()))


def test_a_listing_of_several_pages(s3, bucket, monkeypatch):
    keys = ["a b/c+d", "c/0", "c/1", "x%20y", "é"]
    for key in keys:
        s3.write(bucket, f"store/{key}", b"12")
    s3.write(bucket, "store2/other", b"")
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "2")
    place = Place.of(f"{bucket}/store", s3.options)
    assert place.listing() == keys
    assert sum(request.method == "LIST" for request in s3.requests) == 3
    assert [size for size, _ in place.stats(["é", "absent"])] == [2, -1]
