"""An index is used only for the values that it was built from, and a copy keeps it."""

import json
import os
import shutil
from pathlib import Path

import dask.array as da
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from zarr.storage import MemoryStore

import blockcur_dask as bc
from blockcur_dask.storage import fsspec_internals
from tests.helpers import OpaqueStore
from tests.storage.records.test_guard import OwnLocalStore, in_directory, through_obstore
from tests.storage.test_http import site  # noqa: F401
from tests.storage.test_s3 import upload
from tests.support import RecordingStore, blockcur, dense, low_rank, write_zarr

FIXTURES = Path(__file__).parents[1] / "fixtures"
SIZES = {"n_rows": 4, "n_blocks": 2, "block_size": 8, "center": True, "seed": 0}
A = low_rank(100, 40, 3, noise=0.1)
EDITED = A.copy()
EDITED[31, 20] += 1
"""In a row that the indexes here do not hold."""
STALE = r"no longer matches.*overwrite=True.*index=False"
A_PASS = r"in one pass.*trust_index=True"


@pytest.fixture(autouse=True)
def _large(set_sizes):
    """Files are streamed, and any pass to check an index warns, which fails a test."""
    set_sizes(large_file_bytes=1000)


def build(source, path=None, **options):
    index = bc.build_index(source, path, index_rows=16, **options)
    assert 31 not in xr.open_zarr(index, storage_options=options.get("storage_options")).rows
    return index


def assert_serves(source, matrix=A, index=True, **options):
    cur = bc.decompose(source, index=index, **SIZES, **options)
    assert cur.report.index is not None
    assert_array_equal(dense(cur.R), matrix[cur.rows])
    assert_allclose(cur.mean, matrix.mean(axis=0), atol=1e-12)
    return cur


def assert_refused(source, **options):
    with pytest.raises(bc.BlockCURError, match=STALE):
        bc.decompose(source, **SIZES, **options)


def a_pass():
    return pytest.warns(bc.BlockCURWarning, match=A_PASS)


def copied(path):
    other = path.parent.with_name("copy")
    return shutil.copytree(path.parent, other, copy_function=shutil.copy) / path.name


WRITERS = {
    "a.npy": np.save,
    "a.nc": lambda path, X: xr.DataArray(X, name="v").to_netcdf(
        path, encoding={"v": {"chunksizes": (50, 8)}}
    ),
    "a.zarr": lambda path, X: write_zarr(path, X, (50, 8), compressors=None, overwrite=True),
}


def indexed(folder, name):
    folder.mkdir(exist_ok=True)
    WRITERS[name](folder / name, A)
    build(folder / name)
    return folder / name


@pytest.mark.parametrize("name", WRITERS)
def test_one_changed_entry_is_refused_though_size_and_time_are_the_same(tmp_path, name):
    path = indexed(tmp_path, name)
    assert_serves(path)
    times = {file: file.stat().st_mtime_ns for file in [path, *path.rglob("*")]}
    WRITERS[name](path, EDITED)
    for file, time in times.items():
        os.utime(file, ns=(time, time))
    with a_pass():
        assert_refused(path)
    assert_allclose(bc.decompose(path, trust_index=True, **SIZES).mean, A.mean(axis=0))
    assert_allclose(bc.decompose(path, index=False, **SIZES).mean, EDITED.mean(axis=0))


@pytest.mark.parametrize("name", WRITERS)
def test_a_copy_costs_a_pass_until_a_check_is_recorded(tmp_path, name):
    path = copied(indexed(tmp_path / "data", name))
    with pytest.warns(bc.BlockCURWarning, match="check_index.*once"):
        assert assert_serves(path).report.share_read > 1
    bc.check_index(path)
    assert not [note for note in assert_serves(path).report.notes if "index" in note]


@pytest.mark.parametrize(
    "edit",
    [
        lambda X: X[[*range(30), 32, 31, 30, *range(33, 100)]],
        lambda X: np.where(X[31, 7] == X, np.nan, X),
        lambda X: np.where(X[31, 7] == X, np.inf, X),
    ],
    ids=["rows exchanged", "a gap", "inf"],
)
def test_a_pass_finds_changes_outside_the_sampled_rows(tmp_path, edit):
    index = build(A, tmp_path / "index")
    assert not {30, 32} & set(xr.open_zarr(index).rows.values)
    assert_serves(A, index=index)
    assert_refused(edit(A), index=index)


def test_a_chunk_of_another_size_among_thousands_is_refused_unread(tmp_path):
    X = np.tile(A, (1, 2))[:54]
    path = tmp_path / "a.zarr"
    zarr.create_array(path, shape=X.shape, chunks=(2, 1), dtype="f8", compressors=None)
    for band in range(27):
        (path / f"c/{band}").mkdir(parents=True)
        for j in range(80):
            (path / f"c/{band}/{j}").write_bytes(X[2 * band : 2 * band + 2, j].tobytes())
    bc.build_index(path)
    (path / "c/0/10").unlink()
    store = RecordingStore.at(path)
    with pytest.raises(bc.BlockCURError, match=r"chunk c/0/10 .*missing"):
        bc.decompose(store, **SIZES)
    assert store.chunk_reads() == []


def test_every_joined_file_is_checked(tmp_path):
    def write(i, values):
        time = {"time": np.arange(100) + 100 * i}
        xr.DataArray(values, time, ("time", "x"), "v").to_netcdf(tmp_path / f"{i}.nc")

    write(0, A)
    write(1, A)
    with pytest.warns(bc.BlockCURWarning, match="saves little"):
        bc.build_index(pattern := str(tmp_path / "*.nc"))
    write(1, EDITED)
    with a_pass():
        assert_refused(pattern)


def test_values_that_were_loaded_before_an_edit_do_not_vouch_for_the_file(tmp_path, set_sizes):
    set_sizes(large_file_bytes=10**6)
    np.savetxt(path := tmp_path / "a.csv", A, delimiter=",")
    opened = bc.open(path)
    np.savetxt(path, EDITED, delimiter=",")
    build(opened)
    assert_refused(path)
    build(path, overwrite=True)
    assert_refused(opened)
    assert_serves(path, EDITED)


def test_changed_packing_is_refused(tmp_path):
    path = indexed(tmp_path, "a.zarr")
    zarr.open_array(path).attrs["scale_factor"] = 2.0
    with a_pass():
        assert_refused(path)


def test_only_the_joined_variables_of_a_group_count(tmp_path):
    path = tmp_path / "g.zarr"
    halves = {"u": A[:, ::2], "v": A[:, 1::2], "w": A[:, :20]}
    dataset = xr.Dataset({name: (("time", "x"), values) for name, values in halves.items()})
    dataset.chunk(x=4).to_zarr(path, consolidated=False)
    build(path, variable=["u", "v"])
    zarr.open_array(path / "w")[:] = 0
    assert bc.plan(path, variable=["u", "v"], n_rows=4, index=True).index
    zarr.open_array(path / "v")[30:35] = 0
    with pytest.raises(bc.BlockCURError, match=STALE):
        bc.plan(path, variable=["u", "v"], n_rows=4)


def test_a_computed_array_is_checked_by_its_stores_and_its_steps(tmp_path):
    path = write_zarr(tmp_path / "a.zarr", A, (50, 8))
    index = build(2 * da.from_zarr(path), tmp_path / "index")
    assert_serves(2 * da.from_zarr(path), 2 * A, index)
    with a_pass():
        assert_refused(3 * da.from_zarr(path), index=index)
    zarr.open_array(path)[30:35, :8] = 0
    assert_refused(2 * da.from_zarr(path), index=index)


def test_a_function_that_xarray_maps_is_checked_too(tmp_path, monkeypatch):
    xr.DataArray(A, name="v").chunk(dim_1=8).to_zarr(tmp_path / "a.zarr", consolidated=False)
    stored = xr.open_zarr(tmp_path / "a.zarr", consolidated=False).v

    def shifted(offset):
        return stored.map_blocks(lambda chunk: chunk + offset, template=stored)

    index = build(shifted(1), tmp_path / "closure")
    assert_serves(shifted(1), A + 1, index)
    with a_pass():
        assert_refused(shifted(2), index=index, lazy=True)
    index = build(stored.map_blocks(doubled, template=stored), tmp_path / "imported")
    monkeypatch.setattr(doubled, "__code__", (lambda chunk: 3 * chunk).__code__)
    with a_pass():
        assert_refused(stored.map_blocks(doubled, template=stored), index=index, lazy=True)


def doubled(chunk):
    return 2 * chunk


@pytest.mark.parametrize("store_at", [OwnLocalStore, in_directory, through_obstore])
def test_an_edit_behind_a_store_object_is_refused(tmp_path, store_at):
    path = write_zarr(tmp_path / "a.zarr", A, (50, 8))
    index = build(store_at(path), tmp_path / "index")
    assert_serves(store_at(path), index=index)
    zarr.open_array(path)[:, :8] = 1
    assert_refused(store_at(path), index=index)


def test_an_edit_of_a_memory_store_is_refused(tmp_path):
    store = write_zarr(MemoryStore(), A, (50, 8), compressors=None)
    index = build(store, tmp_path / "index")
    assert_serves(store, index=index)
    zarr.open_array(store)[:] = EDITED
    with a_pass():
        assert_refused(store, index=index)


@pytest.mark.parametrize(
    ("name", "source_at"),
    [("a.zarr", OpaqueStore), ("a.npy", lambda path: f"simplecache::file://{path}")],
    ids=["opaque store", "download"],
)
def test_a_source_that_shows_no_changes_is_compared_in_each_run(tmp_path, name, source_at):
    WRITERS[name](path := tmp_path / name, A)
    index = build(source_at(path), tmp_path / "index")
    bc.check_index(source_at(path), index)
    with pytest.warns(bc.BlockCURWarning, match="To save it, pass trust_index"):
        assert_serves(source_at(path), index=index)
    assert_serves(source_at(path), index=index, trust_index=True)
    WRITERS[name](path, EDITED)
    with a_pass():
        assert_refused(source_at(path), index=index)


@pytest.mark.parametrize("may_list", [True, False])
def test_every_chunk_in_a_bucket_is_checked(s3, bucket, tmp_path, monkeypatch, may_list):
    monkeypatch.setattr(fsspec_internals, "KEYS_A_LISTING", 3)
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "3")
    url = upload(s3, bucket, write_zarr(tmp_path / "a.zarr", A, (50, 8)))
    index = bc.build_index(url, tmp_path / "index", storage_options=s3.options)
    options = {"index": index, "storage_options": s3.options, **SIZES}
    s3.fault = lambda request: 403 if "list-type" in request.args and not may_list else None
    assert bc.plan(url, **options).index == index
    for key in ("a.zarr/c/0/0", "a.zarr/c/0/3", "a.zarr/c/1/4"):
        before = s3.read(bucket, key)
        s3.write(bucket, key, before[1:])
        with pytest.raises(bc.BlockCURError, match=f"chunk {key[7:]} "):
            bc.plan(url, **options)
        s3.write(bucket, key, before)


def test_a_web_server_tells_of_an_edit(site):  # noqa: F811
    path = write_zarr(site.folder / "a.zarr", A, (50, 8))
    url = f"{site.url}/a.zarr"
    index = build(url, site.folder / "index")
    assert_serves(url, index=index)
    zarr.open_array(path)[30:35, 8:16] = 0
    assert_refused(url, index=index)


@pytest.fixture
def moved(request, tmp_path):
    """Gives a store as it is after being copied, zipped, uploaded or served, and its options."""

    def move(path):
        if request.param == "copied":
            return shutil.copytree(path, path.with_name("copy"), dirs_exist_ok=True), {}
        if request.param == "zipped":
            return shutil.make_archive(path, "zip", path.parent, path.name), {}
        if request.param == "served":
            return f"{request.getfixturevalue('site').url}/{path.name}", {}
        s3 = request.getfixturevalue("s3")
        return upload(s3, s3.new_bucket(), path), {"storage_options": s3.options}

    return move


anyhow_moved = pytest.mark.parametrize(
    "moved",
    ["copied", "zipped", *(pytest.param(how, marks=pytest.mark.slow) for how in ("served", "s3"))],
    indirect=True,
)


@anyhow_moved
def test_an_ingested_store_keeps_its_index_wherever_it_goes(tmp_path, moved):
    path = tmp_path / "a.zarr"
    bc.ingest(A[:60], path, block_size=8, index_rows=16)
    bc.ingest(A[60:], path, append=True)  # The last band is partly filled.
    source, access = moved(path)
    assert assert_serves(source, **access).report.chunks_read == 4
    zarr.open_array(path)[:] = EDITED
    source, access = moved(path)
    assert_refused(source, **access)


@anyhow_moved
def test_so_does_one_that_the_last_release_ingested(tmp_path, moved):
    shutil.unpack_archive(FIXTURES / "index-1-gaps.zip", tmp_path)
    path = tmp_path / "matrix.zarr"
    options = {"n_rows": 2, "n_blocks": 2, "center": True, "missing": "mean", "index": True}
    source, access = moved(path)
    cur = bc.decompose(source, **options, **access)
    assert cur.report.chunks_read == 2
    assert cur.mean[0] == pytest.approx(np.nanmean(zarr.open_array(path)[:, 0]))
    zarr.open_array(path)[40, 3] += 5
    source, access = moved(path)
    with a_pass(), pytest.raises(bc.BlockCURError, match=STALE):
        bc.decompose(source, **options, **access)


@pytest.mark.parametrize("name", ["format-1.zip", "index-1-gaps.zip"])
def test_an_old_index_that_proves_nothing_costs_a_pass_until_it_is_checked(tmp_path, name):
    shutil.unpack_archive(FIXTURES / name, tmp_path)
    path = tmp_path / "foreign.zarr"
    options = {"n_rows": 2, "n_blocks": 2, "missing": "mean", "index": True, "seed": 0}
    with a_pass():
        first = bc.decompose(path, **options)
    bc.check_index(path)
    assert_array_equal(dense(bc.decompose(path, **options).R), dense(first.R))


def as_released(index):
    """Leave in an index's record only what 0.1.0 wrote."""
    root = json.loads((path := Path(index, "zarr.json")).read_text())
    record = root["attributes"]["blockcur"]
    del record["content"], record["fingerprint"], record["summary"]
    del record["matrix"]["decoding"], record["matrix"]["order"]
    path.write_text(json.dumps(root))


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_a_released_index_of_undecoded_gaps_is_mended(tmp_path, set_sizes, dtype):
    set_sizes(large_file_bytes=10**6)
    values = np.ma.array(100 * A, dtype=dtype)
    values[:, :4] = np.ma.masked
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 100)
        file.createDimension("x", 40)
        file.createVariable("v", dtype, ("time", "x"))[:] = values
    as_release_read_it = xr.load_dataarray(path).chunk().data
    as_released(bc.build_index(as_release_read_it, f"{path}.blockcur-index/v/rows", na_values=()))
    cur = bc.decompose(path, index=True, n_rows=8, n_blocks=2, seed=0)
    assert cur.report.masked_columns == 4
    assert_array_equal(dense(cur.R), values.astype("f4").filled(np.nan)[cur.rows])


def test_info_plan_and_pca_make_no_long_pass_for_an_index(tmp_path, capsys, monkeypatch, set_sizes):
    X = low_rank(400, 800, 2)
    set_sizes(large_file_bytes=X.nbytes)
    bc.build_index(path := write_zarr(tmp_path / "data/a.zarr", X, (50, 800), compressors=None))
    set_sizes(large_file_bytes=1000, tile_bytes=64 << 10)
    assert json.loads(blockcur(capsys, "info", path, "--json").out)["index_fresh"]
    path = copied(path)
    monkeypatch.setattr("blockcur_dask.index.row_index.compare_values", None)
    assert not json.loads(blockcur(capsys, "info", path, "--json").out)["index_fresh"]
    words = " ".join(blockcur(capsys, "info", path).out.split())
    assert "not known to match" in words and "blockcur index --check" in words
    assert any("in one pass" in note for note in bc.plan(path, **SIZES).notes)
    found = bc.pca(path, 2, passes=1, index=True, seed=0)
    assert found.report.index is None
    assert any("would take a pass" in note for note in found.report.notes)


def test_an_ingested_store_that_outgrew_its_labels_is_refused(tmp_path):
    bc.ingest(xr.DataArray(A, {"time": np.arange(100)}, ("time", "x")), path := tmp_path / "a")
    zarr.open_array(path).append(A)
    with pytest.raises(bc.BlockCURError, match=r"resized.*200 x 40.*100 x 40"):
        bc.build_index(path, overwrite=True)
