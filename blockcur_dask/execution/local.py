"""Running a graph without a cluster, on the scheduler that Dask is configured with."""

import itertools
import sys
from collections.abc import Sequence
from typing import Any

import dask
import dask.local
import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.task_spec import DataNode

from blockcur_dask.execution.graph import GraphBuilder, Node
from blockcur_dask.execution.progress import progress_bar


def local_threads() -> int:
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def current_client() -> Any:
    """The `distributed` client that Dask would compute on, or None."""
    return _client_behind(get_scheduler()) if "distributed" in sys.modules else None


def _client_behind(get: Any) -> Any:
    owner = getattr(get, "__self__", None)
    return owner if hasattr(owner, "run_on_scheduler") else None


def _scheduler(in_process: bool) -> Any:
    get = get_scheduler()
    get = dask.threaded.get if get is None or _client_behind(get) is not None else get
    on_threads = get is dask.threaded.get and dask.config.get("pool", None) is None
    return dask.local.get_sync if in_process and not on_threads else get


def compute_locally(
    stage: str, nodes: Sequence[Node], progress: bool | None, in_process: bool
) -> Sequence[Any]:
    """The nodes' values. With `in_process`, no task goes to another process."""
    graph, done = GraphBuilder(fetch_futures=True).graph(nodes), itertools.count(1)
    steps = max(1, sum(not isinstance(each, DataNode) for each in graph.values()))
    with progress_bar(stage, steps, progress) as update:
        after_each_task = (None, None, None, lambda *_: update(next(done)), None)
        callbacks = [after_each_task, *Callback.active]
        return _scheduler(in_process)(graph, [node.key for node in nodes], callbacks=callbacks)
