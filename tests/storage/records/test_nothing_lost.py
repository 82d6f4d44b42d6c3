"""No write deletes its source or a user's file, and none mixes two writers' data."""

import asyncio
import itertools
import os
import zipfile

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.storage import LocalStore, MemoryStore, WrapperStore

import blockcur_dask as bc
from blockcur_dask.storage.folder import Folder
from tests.helpers import CHUNKS, SIZES, A, B, assert_of
from tests.storage.records.test_interruptions import interrupted, small_regions
from tests.support import write_zarr


def contents(folder):
    return {key: (folder / key).read_bytes() for key in Folder(folder).listing()}


def read_by_name(path):
    def block(start):
        return zarr.open_array(str(path))[:, start : start + 20]

    parts = (dask.delayed(block)(start) for start in range(0, 240, 20))
    return da.hstack([da.from_delayed(part, CHUNKS, A.dtype) for part in parts])


WRITES = {
    "save": lambda source, to: bc.decompose(source, **SIZES).save(to, overwrite=True),
    "ingest": lambda source, to: bc.ingest(source, to, block_size=20, overwrite=True),
    "index": lambda source, to: bc.build_index(source, to, overwrite=True),
}
OPENERS = {
    "path": lambda path: path / "t",
    "zarr": lambda path: zarr.open_group(path, mode="r")["t"],
    "open_zarr": lambda path: xr.open_zarr(path, consolidated=False).t,
    "unchunked": lambda path: xr.open_zarr(path, consolidated=False, chunks=None).t,
    "loaded": lambda path: xr.open_zarr(path, consolidated=False).t.load(),
    "from_zarr": lambda path: da.from_zarr(path / "t"),
    "computed": lambda path: 2 * da.from_zarr(path / "t")[:, 20:],
    "delayed": lambda path: read_by_name(path / "t"),
}


@pytest.fixture
def archive(tmp_path):
    data = xr.Dataset({"t": (("time", "x"), A), "u": (("time", "x"), B)}).chunk(x=20)
    data.to_zarr(tmp_path / "archive.zarr", consolidated=False)
    (tmp_path / "archive.zarr" / "README.txt").write_text("mine")
    return tmp_path / "archive.zarr"


@pytest.mark.parametrize(("opener", "write"), list(zip(OPENERS, itertools.cycle(WRITES))))
def test_the_source_is_never_replaced(archive, opener, write):
    before = contents(archive)
    for destination in (archive, archive / "t"):
        with pytest.raises(bc.BlockCURError, match="another path"):
            WRITES[write](OPENERS[opener](archive), destination)
    assert contents(archive) == before


@pytest.mark.parametrize("write", WRITES)
def test_a_store_of_ours_under_a_computed_array_is_never_replaced(tmp_path, write):
    bc.ingest(A, tmp_path / "ours", block_size=20)
    (tmp_path / "link").symlink_to(tmp_path / "ours")
    with pytest.raises(bc.BlockCURError, match="another path"):
        WRITES[write](da.from_zarr(tmp_path / "ours") + 1, tmp_path / "link")
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "ours"), A)


def test_a_loaded_result_remembers_its_source(archive, tmp_path):
    bc.decompose(OPENERS["open_zarr"](archive), **SIZES).save(tmp_path / "result")
    with pytest.raises(bc.BlockCURError, match="holds the matrix"):
        bc.load(tmp_path / "result").save(archive, overwrite=True)


def test_an_in_memory_source_store_is_never_replaced():
    source = write_zarr(MemoryStore(), A, CHUNKS)
    with pytest.raises(bc.BlockCURError, match="holds the matrix"):
        WRITES["save"](zarr.open_array(source, mode="r"), source)


@pytest.mark.parametrize("opener", ["open_zarr", "computed"])
def test_an_unrelated_store_is_replaced_when_the_origin_is_known(archive, tmp_path, opener):
    other = write_zarr(tmp_path / "other", B, CHUNKS)
    source = OPENERS[opener](archive)
    np.testing.assert_array_equal(bc.ingest(source, other, overwrite=True), source)


def add_user_files(folder):
    bc.ingest(B[:8, :4], folder / "other")
    for name in ("notes.txt", "c/notes.txt", "C/plot.png", "photos/2020"):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("mine")
    return {k: v for k, v in contents(folder).items() if v == b"mine" or k.startswith("other/")}


@pytest.mark.parametrize(
    ("first", "second", "finished"),
    [
        ("save", "save", True),
        ("save", "ingest", False),
        ("ingest", "save", False),
        ("ingest", "ingest", True),
        ("ingest", "save", True),
    ],
)
def test_only_a_stores_own_files_are_deleted(tmp_path, monkeypatch, first, second, finished):
    small_regions(monkeypatch)
    out = tmp_path / "out"
    straight = tmp_path / "straight"
    WRITES[first](B, out) if finished else interrupted(2, WRITES[first], B, out)
    mine = add_user_files(out)
    source = write_zarr(tmp_path / "source", A, CHUNKS)
    for path in (out, straight):
        WRITES[second](source, path)
    after = contents(out)
    assert mine.items() <= after.items()
    assert set(after) - set(mine) == set(contents(straight))
    assert_of(bc.load(out) if second == "save" else bc.decompose(out, **SIZES), A)


def test_a_foreign_group_is_replaced_without_its_other_files(archive, tmp_path):
    bc.ingest(write_zarr(tmp_path / "source", A, CHUNKS), archive, overwrite=True)
    assert (archive / "README.txt").read_text() == "mine" and not (archive / "u").exists()


def test_a_users_array_in_the_way_is_refused(tmp_path):
    interrupted(2, bc.ingest, B, tmp_path / "out")
    write_zarr(tmp_path / "out" / "C", B, CHUNKS)
    with pytest.raises(FileExistsError, match="holds C/"):
        bc.decompose(A, **SIZES).save(tmp_path / "out")
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "out" / "C"), B)


@pytest.mark.parametrize("with_store", [False, True])
def test_a_zip_with_other_files_is_not_replaced(tmp_path, with_store):
    if with_store:
        bc.ingest(B, tmp_path / "a.zip")
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as packed:
        packed.writestr("thesis.tex", "mine")
    with pytest.raises(FileExistsError, match="not part of a Zarr store"):
        bc.ingest(A, tmp_path / "a.zip", overwrite=True)
    assert "thesis.tex" in zipfile.ZipFile(tmp_path / "a.zip").namelist()


@pytest.mark.parametrize("replacing", [False, True])
def test_a_writer_paused_at_any_rename_changes_nothing_afterwards(tmp_path, replacing):
    first = A[:6, :4]
    second = B[:6, :4]
    replace = os.replace
    paused = 0

    def write(values, path):
        return bc.ingest(values, path, block_size=2, index_rows=0, overwrite=True)

    for pause_at in range(2, 1000):
        path = tmp_path / str(pause_at)
        renames = []
        if replacing:
            write(2 * first, path)

        def pausing(*names, path=path, renames=renames, pause_at=pause_at):
            renames.append(names)
            if len(renames) == pause_at:
                write(second, path)
            replace(*names)

        with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="synchronous"):
            patch.setattr(os, "replace", pausing)
            try:
                write(first, path)
            except bc.BlockCURError:
                paused += 1
                np.testing.assert_array_equal(zarr.open_array(path, mode="r"), second)
            else:
                np.testing.assert_array_equal(zarr.open_array(path, mode="r"), first)
        if len(renames) < pause_at:
            break
    assert paused > 8


def test_a_late_chunk_in_an_object_store_keeps_it_from_opening(tmp_path):
    class Late(WrapperStore):
        async def set(self, key, value):
            if key == "c/0/1":
                await asyncio.to_thread(bc.ingest, B, tmp_path, block_size=20)
            await self._store.set(key, value)

    # Either task may stop first: the late one, or another that finds the claim gone.
    with pytest.raises(bc.BlockCURError, match=r"Two runs wrote|Another run has"):
        bc.ingest(A, Late(LocalStore(tmp_path)), block_size=20)
    with pytest.raises(bc.BlockCURError, match="incomplete"):
        bc.decompose(tmp_path)
    np.testing.assert_array_equal(bc.ingest(B, tmp_path, block_size=20), B)


def test_a_memory_store_is_written_here_whatever_the_scheduler():
    with dask.config.set(scheduler="processes"):
        np.testing.assert_array_equal(bc.ingest(A, MemoryStore(), block_size=20), A)


def test_chunks_that_never_arrive_are_not_committed():
    class Forgetful(WrapperStore):
        async def set(self, key, value):
            if not key.startswith("c/"):
                await self._store.set(key, value)

    with pytest.raises(bc.BlockCURError, match="did not arrive"):
        bc.ingest(A, Forgetful(MemoryStore()))


@pytest.mark.parametrize("name", ["source.zarr", "source.npy"])
def test_a_source_rewritten_under_its_old_times_is_not_resumed(tmp_path, monkeypatch, name):
    def keep(values):
        if name.endswith(".npy"):
            np.save(tmp_path / name, values)
        else:
            write_zarr(tmp_path / name, values, CHUNKS, overwrite=True, compressors=None)
        for path in [tmp_path / name, *(tmp_path / name).glob("c/*/*")]:
            os.utime(path, ns=(10**18, 10**18))
        return tmp_path / name

    small_regions(monkeypatch)
    interrupted(5, bc.ingest, keep(B), tmp_path / "out", block_size=20)
    np.testing.assert_array_equal(bc.ingest(keep(A), tmp_path / "out", block_size=20), A)


def test_no_write_goes_through_a_link_to_another_folder(tmp_path):
    write_zarr(tmp_path / "mine", B, CHUNKS)
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "c").symlink_to(tmp_path / "mine" / "c")
    with pytest.raises(FileExistsError):
        bc.ingest(A, tmp_path / "out", block_size=20)
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "mine"), B)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("destination", ["group", "group/a"])
def test_an_ingested_source_that_is_opened_by_name_is_kept(tmp_path, destination):
    zarr.create_group(tmp_path / "group")
    bc.ingest(A, tmp_path / "group/a", block_size=20)
    zarr.consolidate_metadata(tmp_path / "group")
    with pytest.raises(bc.BlockCURError, match="cannot be told"):
        WRITES["save"](read_by_name(tmp_path / "group/a"), tmp_path / destination)
