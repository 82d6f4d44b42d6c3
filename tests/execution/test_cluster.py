import asyncio
import json
import os
import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client
from zarr.storage import MemoryStore

import blockcur_dask as bc
from blockcur_dask.cli.commands import main
from tests.helpers import (
    CHUNKS,
    SCAN,
    SIZES,
    A,
    B,
    HookedStore,
    assert_of,
    assert_same,
    until,
)
from tests.support import dense, low_rank, product, relative_error, write_zarr

FLAGS = ["--n-rows", "16", "--n-blocks", "3", "--seed", "0", "--no-index", "--json"]


def task_count(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


def test_the_svd_runs_in_the_schedulers_process(store, expected, deployed, remote):
    cur = bc.decompose(store, **SCAN)
    assert (cur.report.svd_location, cur.report.svd_pid) == ("scheduler", deployed.scheduler_pid)
    assert (expected.report.svd_location, expected.report.svd_pid) == (
        "calling process",
        os.getpid(),
    )
    assert_same(cur, expected)


def test_a_worker_stands_in_for_a_scheduler_that_cannot(store, expected, remote):
    def swap_svd():
        import numpy

        def refuse(*args, **kwargs):
            raise MemoryError

        refuse.working = numpy.linalg.svd
        numpy.linalg.svd = getattr(numpy.linalg.svd, "working", refuse)

    remote.run_on_scheduler(swap_svd)
    try:
        with pytest.warns(bc.BlockCURWarning, match="so a worker does"):
            cur = bc.decompose(store, **SCAN)
    finally:
        remote.run_on_scheduler(swap_svd)
    assert cur.report.svd_location == "worker"
    assert cur.report.svd_pid in remote.run(os.getpid).values()
    assert_same(cur, expected)


def test_a_client_that_is_not_the_default(store, expected, deployed, tmp_path):
    with Client(deployed.address, set_as_default=False) as client:
        assert bc.decompose(store, **SCAN).report.svd_location == "calling process"
        with client.as_current():
            assert bc.decompose(store, **SCAN).report.svd_location == "scheduler"
        cur = bc.decompose(store, **SCAN, client=client)
        assert cur.report.svd_location == "scheduler"
        assert_same(cur, expected)
        assert cur.error(store) == pytest.approx(relative_error(A, product(expected)))
        assert_same(cur.truncate(3), expected.truncate(3))
        cur.save(tmp_path / "result")
    assert_same(bc.load(tmp_path / "result"), expected)


def test_a_second_client_of_the_same_cluster(store, expected, deployed, remote):
    with Client(deployed.address, set_as_default=False) as other:
        assert_same(bc.decompose(store, **SCAN, client=other), expected)


def test_a_task_can_return_its_result(store, expected, remote):
    assert_same(remote.submit(bc.decompose, store, **SCAN).result(), expected)


def test_a_result_held_on_a_cluster_refuses_to_be_pickled(store, remote):
    with pytest.raises(bc.BlockCURError, match=r"held on a cluster.*Save it"):
        pickle.dumps(bc.decompose(store, **SCAN))


def test_calls_from_tasks_that_fill_every_thread(store, expected, remote, tmp_path):
    def job(out):
        cur = bc.decompose(store, **SCAN)
        cur.save(out)
        return cur.report.svd_location, dense(cur.C)

    outs = [tmp_path / "first", tmp_path / "second"]
    jobs = [
        remote.submit(job, out, workers=[worker])
        for out, worker in zip(outs, remote.nthreads(), strict=True)
    ]
    for out, (location, C) in zip(outs, remote.gather(jobs), strict=True):
        assert location == "scheduler"
        np.testing.assert_array_equal(C, A[:, expected.columns])
        assert_same(bc.load(out), expected)


def test_an_asynchronous_client_is_refused_with_a_cure_that_works(store, expected, deployed):
    async def attempt():
        async with Client(deployed.address, asynchronous=True) as client:
            for given in (None, client):
                with pytest.raises(bc.BlockCURError, match=r"asynchronous.*asyncio\.to_thread"):
                    bc.decompose(store, **SCAN, client=given)
            return await asyncio.to_thread(bc.decompose, store, **SCAN, client=client)

    np.testing.assert_array_equal(asyncio.run(attempt()).columns, expected.columns)


def test_a_closed_client_is_named(store, deployed, tmp_path):
    with Client(deployed.address) as client:
        cur = bc.decompose(store, **SCAN)
    for use in (
        lambda: bc.decompose(store, **SCAN, client=client),
        lambda: cur.save(tmp_path / "result"),
        lambda: cur.C,
    ):
        with pytest.raises(bc.BlockCURError, match="client has closed"):
            use()


def wait_at_gate(folder, key):
    """Lets the first pass over the 12 chunks through, so that the run holds R when it stops."""
    seen = folder / key.replace("/", "-")
    if seen.exists():
        (folder / "waiting").touch()
        until((folder / "open").exists)
    seen.touch()


@pytest.mark.parametrize("stop", ["ctrl-c", "close"])
def test_a_stopped_run_frees_the_cluster(store, deployed, tmp_path, stop):
    source = HookedStore(store, partial(wait_at_gate, tmp_path))
    main_thread = threading.get_ident()
    with (
        Client(deployed.address, set_as_default=False) as watcher,
        Client(deployed.address, set_as_default=False) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        until(lambda: task_count(watcher) == 0)

        def interrupt():
            until((tmp_path / "waiting").exists)
            held = sum(map(len, watcher.has_what().values()))
            client.close() if stop == "close" else signal.pthread_kill(main_thread, signal.SIGINT)
            return held

        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            held = pool.submit(interrupt)
            with pytest.raises(
                bc.BlockCURError if stop == "close" else KeyboardInterrupt
            ) as caught:
                bc.decompose(source, **SCAN, client=client)
            assert held.result() > 0
            until(lambda: task_count(watcher) == 0)
        finally:
            signal.signal(signal.SIGINT, handler)
            (tmp_path / "open").touch()
        until(lambda: not any(watcher.run(lambda dask_worker: len(dask_worker.data)).values()))
        assert caught.traceback, "freed even though the traceback is still alive"


def test_the_factors_never_pass_through_the_client(remote, tmp_path, monkeypatch):
    from distributed.comm import tcp

    matrix = low_rank(3000, 3000, rank=5, noise=0.01)
    path = write_zarr(tmp_path / "a.zarr", matrix, (3000, 300), compressors=None)
    sizes = []
    from_frames = tcp.from_frames
    to_frames = tcp.to_frames

    async def received(frames, **options):
        sizes.append(sum(memoryview(frame).nbytes for frame in frames))
        return await from_frames(frames, **options)

    async def sent(*args, **options):
        frames = await to_frames(*args, **options)
        sizes.append(sum(memoryview(frame).nbytes for frame in frames))
        return frames

    monkeypatch.setattr(tcp, "from_frames", received)
    monkeypatch.setattr(tcp, "to_frames", sent)
    # The client does get a few square factors of the pool, so U and R must be well above those.
    cur = bc.decompose(path, n_rows=300, row_pool=300, n_blocks=9, seed=0, index=False)
    cur.save(tmp_path / "result")
    largest = max(sizes)
    assert largest < min(cur.C.nbytes, cur.U.nbytes, cur.R.nbytes) / 2
    dense(cur.R)
    assert max(sizes) > largest, "the count sees a factor that is asked for"


@pytest.mark.parametrize(
    "opened",
    [
        str,
        partial(zarr.open_array, mode="r"),
        da.from_zarr,
        lambda path: da.from_zarr(path) * 1,
        lambda path: da.from_zarr(path, chunks=(100, 20)),
    ],
    ids=["path", "zarr", "from_zarr", "derived", "rechunked"],
)
def test_a_relative_path_overwritten_between_runs(remote, tmp_path, monkeypatch, opened):
    monkeypatch.chdir(tmp_path)
    write_zarr("a.zarr", A, CHUNKS)
    first = bc.decompose(opened("a.zarr"), **SCAN)
    write_zarr("a.zarr", B, CHUNKS, overwrite=True)
    assert_of(bc.decompose(opened("a.zarr"), **SCAN), B)
    assert_of(first, A)


def test_a_persisted_copy_of_the_old_store_is_not_used(remote, tmp_path):
    path = write_zarr(tmp_path / "a.zarr", A, CHUNKS)
    old = da.from_zarr(path).persist()
    np.testing.assert_array_equal(old.compute(), A)
    write_zarr(path, B, CHUNKS, overwrite=True)
    assert_of(bc.decompose(da.from_zarr(path), **SCAN), B)


def test_workers_write_where_a_relative_path_means_to_us(remote, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bc.ingest(A, "a.zarr", block_size=20)
    bc.decompose("a.zarr", **SIZES).save("result.zip")
    assert_of(bc.load(tmp_path / "result.zip"), A)


def test_a_store_in_our_memory_is_read_and_written_here(remote):
    source = write_zarr(MemoryStore(), A, CHUNKS)
    out = MemoryStore()
    bc.decompose(source, **SCAN).save(out)
    assert_of(bc.load(out), A)


def test_two_runs_at_once_on_one_client(store, remote, tmp_path):
    def meet(mine, theirs, key):
        (tmp_path / mine).touch()
        if key == "c/0/0":
            until((tmp_path / theirs).exists)

    other = write_zarr(tmp_path / "b.zarr", B, CHUNKS)
    sources = [
        HookedStore(store, partial(meet, "a", "b")),
        HookedStore(other, partial(meet, "b", "b")),
    ]
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(partial(bc.decompose, **SCAN, client=remote), sources)
    assert_of(first, A)
    assert_of(second, B)


@pytest.mark.parametrize("flag", ["--scheduler", "--workers"])
def test_the_commands_cluster_flags(store, expected, deployed, tmp_path, capsys, flag):
    where = deployed.address if flag == "--scheduler" else "1"
    with pytest.raises(SystemExit) as stopped:
        main(["decompose", str(store), *FLAGS, flag, where, "--out", str(tmp_path / "result")])
    assert stopped.value.code == 0
    assert json.loads(capsys.readouterr().out)["report"]["svd_location"] == "scheduler"
    assert_same(bc.load(tmp_path / "result"), expected)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--scheduler", "nonsense://127.0.0.1"], "No Dask scheduler answers"),
        (["--scheduler", "nonsense://127.0.0.1", "--workers", "2"], "its own workers"),
        (["--memory-limit", "lots"], "such as 4GB"),
        (["--memory-limit", "0"], "such as 4GB"),
    ],
)
def test_wrong_cluster_flags_get_one_line(store, capsys, flags, message):
    with pytest.raises(SystemExit) as stopped:
        main(["decompose", str(store), *flags])
    assert stopped.value.code != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert bc.decompose(store, **SCAN).report.svd_location == "calling process"
