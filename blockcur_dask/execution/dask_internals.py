"""What execution/ and api/ use of Dask and distributed beyond their documented interface.

tests/execution/test_dask_internals.py has a test for each, which fails when a release changes it.
"""

import os
import sys
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import dask.array as da
import dask.multiprocessing
import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.system import CPU_COUNT

_inherited_clients: weakref.WeakSet[Any] = weakref.WeakSet()


def cpu_count() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    return int(CPU_COUNT)


def machine_memory() -> int:
    """The bytes that this process may use, within its container's limit."""
    from distributed.system import MEMORY_LIMIT

    return int(MEMORY_LIMIT)


def meta_of(array: da.Array) -> Any:
    """An empty array of the type and dtype of this one's chunks."""
    return array._meta


def current_client() -> Any:
    """The `distributed` client that Dask would compute on, or None."""
    owner = getattr(get_scheduler(), "__self__", None) if "distributed" in sys.modules else None
    return owner if hasattr(owner, "run_on_scheduler") else None


def local_scheduler() -> Callable[..., Any]:
    """The `get` function that Dask is configured with, or the threaded one in a cluster's place."""
    try:
        get = get_scheduler()
    except RuntimeError:  # On a worker's event loop, which is where a task's result is pickled.
        return dask.threaded.get
    return dask.threaded.get if get is None or current_client() is not None else get


def thread_pool(threads: int) -> Executor:
    """The pool of so many threads that Dask's threaded scheduler keeps for the calling thread."""
    caller = threading.current_thread()
    if caller is dask.threaded.main_thread and not dask.config.get("num_workers", None):
        dask.threaded.get({}, [], callbacks=[])  # It makes a pool when it first needs one.
        assert dask.threaded.default_pool is not None
        return dask.threaded.default_pool
    dask.threaded.get({}, [], num_workers=threads, callbacks=[])
    return dask.threaded.pools[caller][threads]


class SizedPool(Executor):
    """A base for a `pool` of the threaded scheduler, which submits `threads` tasks at a time."""

    def __init__(self, threads: int) -> None:
        self._max_workers = threads


def callbacks_with(after_each_task: Callable[[], None]) -> list[Any]:
    """The `callbacks` argument of a local `get`: the user's, and this one for that call alone.

    Entering a `Callback` instead would also attach it to the graphs of other threads.
    """
    return [(None, None, None, lambda *_: after_each_task(), None), *Callback.active]


def start_worker_process(users_initializer: Callable[[], None] | None) -> None:
    """Do what Dask does in each new process of its "processes" scheduler."""
    dask.multiprocessing.initialize_worker_process(users_initializer)


def in_task() -> bool:
    """Whether this thread is running a task of a `distributed` worker."""
    if "distributed" not in sys.modules:
        return False
    from distributed.worker import thread_state

    return hasattr(thread_state, "execution_state") and hasattr(thread_state, "key")


def connection_errors() -> tuple[type[Exception], ...]:
    """What a client raises once it, or its connection to the scheduler, has closed."""
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError

    return ClosedClientError, CommClosedError


def is_inherited(client: Any) -> bool:
    """Whether this process got the client by a fork, and so without the thread that drives it."""
    return client in _inherited_clients


def _forget_parents_threads() -> None:
    # A fork copies Dask's thread pools but not their threads, so a task sent to one never runs.
    dask.threaded.default_pool = None
    dask.threaded.pools.clear()
    dask.threaded.pools_lock = threading.Lock()
    if client_class := getattr(sys.modules.get("distributed"), "Client", None):
        _inherited_clients.update(client_class._instances)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parents_threads)
