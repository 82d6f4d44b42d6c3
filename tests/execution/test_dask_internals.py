"""Each test pins an undocumented part of Dask. If one fails, mend execution/dask_internals.py."""

import inspect
import os
import threading
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import dask
import dask.array as da
import dask.local
import dask.threaded
import numpy as np
import psutil
import pytest
import scipy.sparse
from dask.callbacks import Callback
from distributed import Client

from blockcur_dask.execution import dask_internals as internals


def test_dask_knows_the_machines_cores_and_memory():
    assert 1 <= internals.cpu_count() <= os.cpu_count()
    assert 2**26 < internals.machine_memory() <= psutil.virtual_memory().total


def test_an_array_keeps_the_type_of_its_chunks_in_meta():
    meta = internals.meta_of(da.ones((4, 4), dtype="f4").map_blocks(scipy.sparse.csr_array))
    assert (type(meta), meta.dtype) == (scipy.sparse.csr_array, np.float32)


def test_get_scheduler_gives_the_configured_function():
    assert internals.local_scheduler() is dask.threaded.get
    with dask.config.set(scheduler="synchronous"):
        assert internals.local_scheduler() is dask.local.get_sync


def test_callbacks_are_tuples_whose_fourth_member_follows_each_task():
    calls = []
    with Callback(start=lambda graph: calls.append("theirs")):
        callbacks = internals.callbacks_with(lambda: calls.append("ours"))
        dask.threaded.get({"a": (abs, -1), "b": (abs, "a")}, "b", callbacks=callbacks)
    assert calls == ["theirs", "ours", "ours"]


def test_a_worker_process_runs_the_users_initializer():
    calls = []
    state = np.random.get_state()
    internals.start_worker_process(lambda: calls.append(1))
    np.random.set_state(state)
    assert calls == [1]


@pytest.mark.parametrize("name", ["default_pool", "pools", "pools_lock"])
def test_the_threaded_scheduler_keeps_its_pools_in_these_globals(name):
    assert name in inspect.unwrap(dask.threaded.get).__code__.co_names
    dask.threaded.get({"a": (abs, -1)}, "a")
    assert isinstance(dask.threaded.default_pool, Executor)


def threads_of(pool, count):
    """So many threads of a pool, which must all be able to run at once."""
    together = threading.Barrier(count, timeout=30)

    def meet(_):
        together.wait()
        return threading.current_thread()

    return set(pool.map(meet, range(count)))


@pytest.mark.parametrize("num_workers", [None, 3])
def test_the_main_threads_pool_is_the_one_that_dask_computes_on(num_workers):
    count = num_workers or internals.cpu_count()
    with dask.config.set(num_workers=num_workers):
        ours = threads_of(internals.thread_pool(count), count)
        assert dask.threaded.get({"a": (threading.current_thread,)}, "a") in ours


def test_another_thread_has_a_pool_of_its_own_and_keeps_it():
    with ThreadPoolExecutor(1) as other:
        first, second = other.map(internals.thread_pool, [40, 40])
        assert first is second
        assert first is not internals.thread_pool(40)
        assert len(threads_of(first, 40)) == 40


@pytest.mark.parametrize("threads", [1, 3])
def test_a_sized_pool_gets_so_many_tasks_at_a_time(threads):
    events = []

    class Recording(internals.SizedPool):
        def submit(self, call, /, *args):
            events.append("submitted")
            future = Future()
            future.set_result(call(*args))
            return future

    graph = {f"task-{number}": (abs, number) for number in range(8)}
    callbacks = internals.callbacks_with(lambda: events.append("collected"))
    dask.threaded.get(graph, list(graph), pool=Recording(threads), callbacks=callbacks)
    assert events.index("collected") == threads


def test_a_client_is_found_by_its_get_method_and_among_the_instances(new_cluster):
    assert internals.current_client() is None
    with Client(new_cluster()) as client:
        assert internals.current_client() is client
        assert internals.local_scheduler() is dask.threaded.get
        assert client in Client._instances


def test_a_worker_marks_the_thread_of_a_task(new_cluster):
    with Client(new_cluster()) as client:
        assert client.submit(internals.in_task).result()
        assert not any(client.run(internals.in_task).values())
        assert not internals.in_task()


def test_a_closed_client_raises_a_connection_error(new_cluster):
    client = Client(new_cluster())
    client.close()
    with pytest.raises(internals.connection_errors()):
        client.submit(abs, -1)
