"""Running a graph without a cluster, on the scheduler that Dask is configured with."""

import contextlib
import contextvars
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, wait
from typing import Any

import dask
import dask.local
import dask.multiprocessing
import dask.threaded
from dask.task_spec import DataNode

from blockcur_dask.errors import ignoring
from blockcur_dask.execution.dask_internals import (
    SizedPool,
    callbacks_with,
    cpu_count,
    local_scheduler,
    start_worker_process,
    thread_pool,
)
from blockcur_dask.execution.dask_internals import current_client as current_client
from blockcur_dask.execution.graph import GraphBuilder, Node
from blockcur_dask.execution.progress import progress_bar
from blockcur_dask.storage.buffers import reusing_buffers


def local_threads() -> int:
    """How many tasks run at once without a cluster."""
    return int(dask.config.get("num_workers", None) or cpu_count())


@contextlib.contextmanager
def process_pool() -> Iterator[Executor | None]:
    """A pool for all graphs of one call, if Dask's scheduler is "processes" and has none.

    Dask would start new processes for each graph, and each takes seconds to import this package.
    """
    if local_scheduler() is not dask.multiprocessing.get or dask.config.get("pool", None):
        yield None
        return
    if os.environ.get("PYTHONHASHSEED", "0") == "0":
        os.environ["PYTHONHASHSEED"] = "1"  # As in Dask's own pool, all must hash a string alike.
    initializer = dask.config.get("multiprocessing.initializer", None)
    context = dask.multiprocessing.get_context()
    with (
        ProcessPoolExecutor(local_threads(), context, start_worker_process, (initializer,)) as pool,
        ignoring(UserWarning, message="The ``initializer`` argument is ignored"),
    ):
        yield pool


class _GraphThreads(SizedPool):
    """Dask's threads, lent to one graph, whose running tasks end before its error is raised.

    Dask would let them go on, writing to a store that the caller is clearing, or reading through a
    library that is not thread-safe. Only an interrupt does not wait. Threads of our own would cost
    memory, as the C allocator keeps freed memory for each thread.
    """

    def __init__(self, threads: int) -> None:
        super().__init__(threads)
        self._pool = thread_pool(threads)
        self._unfinished: set[Future[Any]] = set()

    def submit(self, call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future = self._pool.submit(contextvars.copy_context().run, call, *args, **kwargs)
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        return future

    def __exit__(self, kind: Any, *_: Any) -> None:
        running = [future for future in self._unfinished.copy() if not future.cancel()]
        if kind is None or issubclass(kind, Exception):
            wait(running)


def compute_locally(
    stage: str,
    nodes: Sequence[Node],
    progress: bool | None,
    in_process: bool,
    pool: Executor | None,
) -> Sequence[Any]:
    """The nodes' values. With `in_process`, no task goes to another process."""
    get = local_scheduler()
    on_threads = get is dask.threaded.get and not dask.config.get("pool", None)
    if in_process and not on_threads:
        get = dask.local.get_sync
    builder = GraphBuilder(for_cluster=get is dask.multiprocessing.get, fetch_futures=True)
    graph = builder.graph(nodes)
    done = itertools.count(1)
    steps = max(1, sum(not isinstance(each, DataNode) for each in graph.values()))
    with progress_bar(stage, steps, progress) as update, contextlib.ExitStack() as stack:
        stack.enter_context(reusing_buffers(max(2, local_threads())))
        if on_threads:
            pool = stack.enter_context(_GraphThreads(local_threads()))
        options = {} if pool is None else {"pool": pool}
        callbacks = callbacks_with(lambda: update(next(done)))
        return get(graph, [node.key for node in nodes], callbacks=callbacks, **options)
