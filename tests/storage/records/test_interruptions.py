import errno
import itertools
import os
import resource
import shutil
import signal

import dask
import numpy as np
import pandas as pd
import pytest
import zarr
from zarr.storage import MemoryStore, WrapperStore

import blockcur_dask as bc
from blockcur_dask import sizes
from blockcur_dask.storage.folder import Folder
from tests.helpers import CHUNKS, SCAN, SIZES, A, B, assert_of, die, in_child
from tests.support import RecordingStore, write_zarr


class Stop(BaseException):
    pass


def stop():
    raise Stop


def small_regions(patch):
    """One block of A in each task, and one task at a time."""
    patch.setattr(sizes.SIZES, "tile_bytes", A[:, :20].nbytes)
    patch.setitem(dask.config.config, "scheduler", "synchronous")


def after_chunks(patch, count, action):
    put_many = Folder.put_many
    written = itertools.count(1)

    def put(folder, items):
        for key, data in items.items():
            put_many(folder, {key: data})
            if "c" in key.split("/") and next(written) == count:
                action()

    patch.setattr(Folder, "put_many", put)


def interrupted(count, call, *args, **options):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Stop):
        after_chunks(patch, count, stop)
        call(*args, **options)


def killed_ingest(source, out):
    small_regions(patch := pytest.MonkeyPatch())
    after_chunks(patch, 5, die)
    bc.ingest(source, out, overwrite=True)


def killed_save(source, out):
    after_chunks(pytest.MonkeyPatch(), 2, die)
    bc.decompose(source, **SCAN).save(out, overwrite=True)


def assert_ingested(path, matrix):
    cur = bc.decompose(path, **SIZES, index=True)
    assert_of(cur, matrix)
    assert cur.error(path) == pytest.approx(cur.error(matrix))


def files(path):
    return sorted(Folder(path).listing())


@pytest.mark.parametrize("name", ["fresh", "old", "old.zip"])
def test_a_killed_ingest_harms_nothing_and_resumes(store, tmp_path, monkeypatch, name):
    out = tmp_path / name
    if name != "fresh":
        bc.ingest(B, out, block_size=20)
    assert in_child(killed_ingest, store, out) == -signal.SIGKILL
    if name == "fresh":
        with pytest.raises(bc.BlockCURError, match=f"{out} is incomplete"):
            bc.decompose(out)
    else:
        assert_ingested(out, B)
    small_regions(monkeypatch)
    source = RecordingStore.at(store)
    bc.ingest(source, out, overwrite=name != "fresh")
    assert len(source.chunk_reads()) == 12 - 5
    assert_ingested(out, A)
    assert not [key for key in files(tmp_path) if "unfinished" in key or "blockcur-new" in key]


@pytest.mark.parametrize("name", ["fresh", "old"])
def test_a_killed_save_harms_nothing(store, expected, tmp_path, name):
    out = tmp_path / name
    if name != "fresh":
        bc.decompose(B, **SIZES).save(out)
    assert in_child(killed_save, store, out) == -signal.SIGKILL
    if name == "fresh":
        with pytest.raises(bc.BlockCURError, match=f"{out} is incomplete"):
            bc.load(out)
    else:
        assert_of(bc.load(out), B)
    expected.save(out, overwrite=name != "fresh")
    assert_of(bc.load(out), A)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def as_zarr(folder, matrix):
    return write_zarr(folder / "source.zarr", matrix, CHUNKS, overwrite=True, compressors=None)


def as_npy(folder, matrix):
    np.save(folder / "source.npy", matrix)
    return folder / "source.npy"


def as_parquet_folder(folder, matrix):
    (folder / "source").mkdir(exist_ok=True)
    pd.DataFrame(matrix).rename(columns=str).to_parquet(folder / "source" / "part.parquet")
    return folder / "source"


@pytest.mark.parametrize("kept", [as_zarr, as_npy, as_parquet_folder, lambda _, matrix: matrix])
def test_ingest_starts_afresh_when_the_source_has_changed(tmp_path, monkeypatch, kept):
    small_regions(monkeypatch)
    interrupted(5, bc.ingest, kept(tmp_path, B), tmp_path / "out", block_size=20)
    np.testing.assert_array_equal(bc.ingest(kept(tmp_path, A), tmp_path / "out", block_size=20), A)


def test_a_resumed_ingest_keeps_nothing_of_another_index(store, tmp_path, monkeypatch):
    small_regions(monkeypatch)
    interrupted(15, bc.ingest, store, tmp_path / "out")
    bc.ingest(store, tmp_path / "out", index_rows=0)
    bc.ingest(store, tmp_path / "straight", index_rows=0)
    assert files(tmp_path / "out") == files(tmp_path / "straight")


@pytest.mark.parametrize("stop_at", [None, 30, 125])
def test_a_row_chunked_source_is_read_once_over_two_passes(tmp_path, monkeypatch, stop_at):
    small_regions(monkeypatch)
    source = RecordingStore.at(write_zarr(tmp_path / "rows.zarr", A, (20, 240)))
    if stop_at is not None:
        interrupted(stop_at, bc.ingest, source, tmp_path / "out", block_size=20)
        assert any("scratch" in key for key in files(tmp_path / "out"))
    array = bc.ingest(source, tmp_path / "out", block_size=20)
    assert array.chunks == CHUNKS
    np.testing.assert_array_equal(array, A)
    # Only a chunk that was being split at the interruption is read again.
    assert len(source.chunk_reads()) == 10 + (stop_at == 30)
    assert not any("scratch" in key for key in files(tmp_path / "out"))
    bc.check_index(tmp_path / "out")


def states_during(write, path, tmp_path):
    """A copy of `path` after every single change that `write` makes to it.

    Links serve as copies, since no file of a store is ever changed in place.
    """
    states = []

    def stepwise(method):
        def run(folder, items):
            for item in items:
                method(folder, {item: items[item]} if isinstance(items, dict) else [item])
                copy = tmp_path / f"state-{len(states)}"
                states.append(shutil.copytree(path, copy, copy_function=os.link))

        return run

    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="synchronous"):
        for name in ("put_many", "delete", "copy"):
            patch.setattr(Folder, name, stepwise(getattr(Folder, name)))
        write()
    return states


@pytest.mark.parametrize("before", ["nothing", "ours", "packed v2"])
def test_every_step_of_a_commit_leaves_the_old_or_the_new(tmp_path, before):
    old = A[:8, :6]
    new = B[:8, :6]
    path = tmp_path / "store"
    if before == "ours":
        bc.ingest(old, path, block_size=2)
    if before == "packed v2":
        write_zarr(path, old / 2, (8, 2), zarr_format=2, attributes={"scale_factor": 2.0})

    np.save(source := tmp_path / "new.npy", new)

    def write(path):
        return bc.ingest(source, path, block_size=3, overwrite=True)

    seen = []
    for at, state in enumerate(states_during(lambda: write(path), path, tmp_path)):
        try:
            found = bc.open(state).values
        except bc.BlockCURError as error:
            assert f"{state} is incomplete" in str(error)
            seen.append("refused")
        else:
            seen.append("new" if np.array_equal(found, new) else "old")
            np.testing.assert_array_equal(found, new if seen[-1] == "new" else old)
            if seen[-1] == "new" or before == "ours":
                bc.check_index(state)
        # test_two_writers.py finishes a small store from every step.
        if at % 3 == 0 or seen[-1] != seen[-2]:
            np.testing.assert_array_equal(write(state), new)
            assert files(state) == files(path)
    order = [outcome for outcome, _ in itertools.groupby(seen)]
    assert order == ["refused" if before == "nothing" else "old", "new"]


def test_no_array_of_a_result_ever_opens_with_holes(expected, tmp_path):
    old = bc.decompose(B, **SIZES)
    path = tmp_path / "result"
    old.save(path)
    states = states_during(lambda: expected.save(path, overwrite=True), path, tmp_path)
    versions = [B[:, old.columns], A[:, expected.columns]]
    for state in states:
        if (state / "C" / "zarr.json").exists():
            assert any(np.array_equal(zarr.open_array(state / "C"), C) for C in versions)
    for state in states[::25]:
        cur = bc.load(state)
        assert_of(cur, B if np.array_equal(cur.columns, old.columns) else A)


def test_of_two_writers_the_earlier_gives_way(store, tmp_path, monkeypatch):
    small_regions(monkeypatch)
    out = tmp_path / "out"
    with pytest.MonkeyPatch.context() as patch:
        after_chunks(patch, 2, lambda: interrupted(3, bc.ingest, B, out, block_size=20))
        with pytest.raises(bc.BlockCURError, match="Another run has begun"):
            bc.ingest(store, out)
    np.testing.assert_array_equal(bc.ingest(B, out, block_size=20), B)


def write_to_a_full_disk(source, folder):
    cur = bc.decompose(source, **SCAN)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, resource.RLIM_INFINITY))
    for write in (
        lambda: bc.ingest(source, folder / "matrix", overwrite=True),
        lambda: bc.build_index(source, folder / "index"),
        lambda: cur.save(folder / "result", overwrite=True),
        lambda: cur.save(folder / "result.zip"),
    ):
        with pytest.raises(bc.BlockCURError, match=f"{folder}.*Free some space"):
            write()


def test_a_full_disk_is_named_and_harms_nothing(store, tmp_path):
    bc.ingest(B, tmp_path / "matrix", block_size=20)
    bc.decompose(B, **SIZES).save(tmp_path / "result")
    assert in_child(write_to_a_full_disk, store, tmp_path) == 0
    assert_ingested(tmp_path / "matrix", B)
    assert_of(bc.load(tmp_path / "result"), B)
    assert not (tmp_path / "result.zip").exists()
    with pytest.raises(bc.BlockCURError, match="incomplete"):
        bc.check_index(store, tmp_path / "index")
    bc.check_index(store, bc.build_index(store, tmp_path / "index"))


def test_a_full_store_is_not_retried(expected):
    attempts = []

    class Full(WrapperStore):
        async def set(self, key, value):
            attempts.append(key)
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(bc.BlockCURError, match="Free some space"):
        expected.save(Full(MemoryStore()))
    assert attempts and len(attempts) == len(set(attempts))
