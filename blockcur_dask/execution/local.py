"""Running a graph without a cluster, on the scheduler that Dask is configured with."""

import contextlib
import itertools
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any

import dask
import dask.local
import dask.multiprocessing
import dask.threaded
from dask.task_spec import DataNode

from blockcur_dask.errors import ignoring
from blockcur_dask.execution.dask_internals import (
    callbacks_with,
    cpu_count,
    local_scheduler,
    start_worker_process,
)
from blockcur_dask.execution.dask_internals import current_client as current_client
from blockcur_dask.execution.graph import GraphBuilder, Node
from blockcur_dask.execution.progress import progress_bar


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


def compute_locally(
    stage: str,
    nodes: Sequence[Node],
    progress: bool | None,
    in_process: bool,
    pool: Executor | None,
) -> Sequence[Any]:
    """The nodes' values. With `in_process`, no task goes to another process."""
    get = local_scheduler()
    if in_process and (get is not dask.threaded.get or dask.config.get("pool", None)):
        get = dask.local.get_sync
    builder = GraphBuilder(for_cluster=get is dask.multiprocessing.get, fetch_futures=True)
    graph, done = builder.graph(nodes), itertools.count(1)
    steps = max(1, sum(not isinstance(each, DataNode) for each in graph.values()))
    options = {} if pool is None else {"pool": pool}
    with progress_bar(stage, steps, progress) as update:
        callbacks = callbacks_with(lambda: update(next(done)))
        return get(graph, [node.key for node in nodes], callbacks=callbacks, **options)
