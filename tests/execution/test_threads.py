"""Without a cluster: the configured scheduler runs every task, and BLAS has one thread."""

import shutil
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import threadpoolctl
from dask.diagnostics import Profiler

import blockcur_dask as bc
from blockcur_dask.cur import algorithm
from blockcur_dask.execution.blas import single_threaded
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import read, task
from blockcur_dask.readers.blocking import open_matrix
from blockcur_dask.storage.stored_array import StoredArray
from tests.support import RecordingStore, low_rank, product, write_zarr

A = low_rank(2500, 410, 8, noise=0.05, dtype="f4")
SIZES = {"n_rows": 20, "n_blocks": 3, "seed": 2}


@pytest.fixture(autouse=True)
def small_tiles_on_three_threads(set_sizes):
    set_sizes(smallest_tile_bytes=50_000)
    with dask.config.set(num_workers=3):
        yield


def indexed(tmp_path, data=A, chunks=(2500, 20), **options):
    path = write_zarr(tmp_path / "a.zarr", data, chunks, **options)
    return path, bc.build_index(path)


@pytest.mark.parametrize(
    ("layout", "arguments"),
    [
        ({}, {}),
        ({}, {"n_blocks": 20}),
        ({}, {"row_selection": "adaptive"}),
        ({}, {"block_size": 40}),
        ({}, {"block_size": 30}),
        ({"chunks": (100, 20)}, {}),
        ({"chunks": (50, 10), "shards": (500, 20)}, {}),
    ],
    ids=["chunks", "nearly all", "adaptive", "two chunks", "shared chunks", "tiles", "shards"],
)
def test_the_answer_and_the_reads_are_those_of_one_thread(tmp_path, layout, arguments):
    path, index = indexed(tmp_path, **layout)

    def run(**config):
        store = RecordingStore.at(path)
        with dask.config.set(config):
            cur = bc.decompose(store, index=index, **{**SIZES, **arguments})
        return cur, Counter(store.chunk_reads())

    cur, reads = run()
    alone, its_reads = run(scheduler="synchronous")
    assert reads == its_reads
    assert cur.report.bytes_read == alone.report.bytes_read
    assert (cur.C.chunks, cur.error_interval) == (alone.C.chunks, alone.error_interval)
    np.testing.assert_array_equal(cur.C.compute(), A[:, cur.columns])
    np.testing.assert_array_equal(product(cur), product(alone))


def test_masks_and_spilling_apply_to_every_block(tmp_path, set_sizes):
    set_sizes(spill_share=0)
    data = A.copy()
    data[1500::300] = data[:, 3::20] = np.nan
    path, _ = indexed(tmp_path, data)
    with dask.config.set({"temporary-directory": tmp_path / "spill"}):
        cur = bc.decompose(path, **SIZES)
    assert any((tmp_path / "spill").rglob("*.npy"))
    np.testing.assert_array_equal(cur.C.compute(), data[:, cur.columns])
    np.testing.assert_array_equal(np.isnan(product(cur)), np.isnan(data))


def test_a_scheduler_or_pool_of_the_users_own_gets_every_read(tmp_path, monkeypatch):
    path, _ = indexed(tmp_path)
    original = StoredArray.read
    names = set()

    def watched(*arguments):
        names.add(threading.current_thread().name.partition("_")[0])
        return original(*arguments)

    monkeypatch.setattr(StoredArray, "read", watched)
    with ThreadPoolExecutor(2, "theirs") as pool:
        for config, name in (
            ({"scheduler": "synchronous"}, threading.current_thread().name),
            ({"pool": pool}, "theirs"),
        ):
            names.clear()
            with dask.config.set(config):
                bc.decompose(path, **SIZES)
            assert names == {name}


def test_dasks_profiler_sees_every_read_and_its_thread(tmp_path):
    path, _ = indexed(tmp_path)
    with Profiler() as profiler:
        bc.decompose(path, **SIZES)
    assert sum("read-blocks" in record.key[0] for record in profiler.results) == 3
    assert None not in {record.worker_id for record in profiler.results}


def blas_threads():
    found = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return {library["num_threads"] for library in found}


@pytest.fixture
def two_blas_threads():
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS cannot be given threads")
        yield


def test_blas_has_one_thread_between_stages_and_its_own_after(monkeypatch, two_blas_threads):
    choose = algorithm.choose
    seen = []
    monkeypatch.setattr(
        algorithm, "choose", lambda *args: seen.append(blas_threads()) or choose(*args)
    )
    bc.decompose(A, **SIZES)
    assert (seen, blas_threads()) == ([{1}], {2})
    with pytest.raises(ValueError, match="inf at row"):
        bc.decompose(np.diag(np.full(40, np.inf)))
    assert blas_threads() == {2}


def test_the_blas_limit_is_lifted_only_when_no_thread_wants_it(two_blas_threads):
    entered = threading.Event()
    done = threading.Event()

    def other_run():
        with single_threaded():
            entered.set()
            done.wait(30)

    other = threading.Thread(target=other_run)
    with single_threaded():
        with single_threaded(False):
            assert blas_threads() == {2}
        other.start()
        assert entered.wait(30)
        with single_threaded(False):
            assert blas_threads() == {1}
    assert blas_threads() == {1}
    done.set()
    other.join()
    assert blas_threads() == {2}


@pytest.mark.parametrize(("tile", "tasks"), [(8, 41), (400_000, 11), (4 << 20, 1)])
def test_small_chunks_of_a_dask_array_are_cut_several_to_a_task(set_sizes, tile, tasks):
    set_sizes(smallest_tile_bytes=tile)
    rows = np.array([3, 700])
    request = open_matrix(da.from_array(A, (2500, 10))).reader.request(rows, slice(0, 410))
    with Profiler() as profiler:
        (piece,) = Engine().run("reading", [read(request)])
    assert sum(record.key[0].startswith("cut-") for record in profiler.results) == tasks
    np.testing.assert_array_equal(piece.values, A[rows])


def test_no_task_is_still_running_when_anothers_error_is_raised():
    started = threading.Event()
    ended = []

    def slow():
        started.set()
        time.sleep(0.2)
        ended.append(True)

    def failing():
        assert started.wait(30)
        raise OSError("first")

    with pytest.raises(OSError, match="first"):
        Engine().run("stage", [task("slow", slow), task("failing", failing)])
    assert ended


def test_an_interrupt_does_not_wait_for_a_task_and_the_next_graph_runs():
    started = threading.Event()
    released = threading.Event()
    ended = threading.Event()

    def slow():
        started.set()
        released.wait(30)
        ended.set()

    def interrupt():
        assert started.wait(30)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Engine().run("stage", [task("slow", slow), task("interrupt", interrupt)])
    assert Engine().run("stage", [task("next", abs, -1)]) == [1]
    assert not ended.is_set()
    released.set()


def test_graphs_share_dasks_threads():
    found = {Engine().run("stage", [task("who", threading.current_thread)])[0] for _ in range(8)}
    assert len(found) <= 3


def test_factors_that_fit_neither_memory_nor_disk_are_refused_unread(
    tmp_path, set_sizes, monkeypatch
):
    store = RecordingStore.at(write_zarr(tmp_path / "a.zarr", A, (2500, 20)))
    set_sizes(spill_share=0)
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(bc.BlockCURError, match=r"they need .* is free.*temporary-directory"):
        bc.decompose(store, **SIZES)
    assert not store.chunk_reads()
