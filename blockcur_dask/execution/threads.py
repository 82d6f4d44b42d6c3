"""Running a graph without a cluster, and keeping every thread busy."""

import contextvars
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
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

_caller = threading.local()


def local_threads() -> int:
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def current_client() -> Any:
    return _client_behind(get_scheduler()) if "distributed" in sys.modules else None


def _client_behind(get: Any) -> Any:
    owner = getattr(get, "__self__", None)
    return owner if hasattr(owner, "run_on_scheduler") else None


def _scheduler() -> Any:
    get = get_scheduler()
    return dask.threaded.get if get is None or _client_behind(get) is not None else get


def _pool_of_caller(count: int) -> ThreadPoolExecutor:
    """It outlasts a run, since each new thread's allocator would hold on to some freed chunks."""
    if getattr(_caller, "key", None) != (key := (os.getpid(), count)):
        _caller.key, _caller.pool = key, ThreadPoolExecutor(count, "blockcur")
    pool: ThreadPoolExecutor = _caller.pool
    return pool


class Threads:
    """One pool for all of a run's stages, so that work can carry over from one to the next.

    A scheduler or pool that the user has configured gets every task instead.
    """

    def __init__(self, in_process: bool = False) -> None:
        plain = _scheduler() is dask.threaded.get and dask.config.get("pool", None) is None
        self._get = dask.local.get_sync if in_process and not plain else _scheduler()
        self.count = local_threads()
        self.spare = self.count - 1 if plain else 0
        """How many a stage of one task leaves idle."""
        self._pool = _pool_of_caller(self.count)
        self._ahead: dict[Node, Future[Any]] = {}

    def _submit(self, call: Callable[..., Any], *args: Any) -> Future[Any]:
        return self._pool.submit(contextvars.copy_context().run, call, *args)

    def start(self, nodes: Iterable[Node]) -> None:
        """From within a task, queue some of the next stage's that stand alone."""
        for node in nodes:
            self._ahead[node] = self._submit(GraphBuilder().graph([node])[node.key])

    def stop(self) -> None:
        """Drop what is queued, and let the threads end."""
        self._pool.shutdown(wait=False, cancel_futures=True)
        _caller.key = None

    def compute(
        self, stage: str, nodes: Sequence[Node], longest: Sequence[Node], progress: bool | None
    ) -> Sequence[Any]:
        """The nodes' values. Threads start on the `longest` tasks, and short ones fill the gaps."""
        self._pool, begun = _pool_of_caller(self.count), self._take_over()
        graph = GraphBuilder(fetch_futures=True).graph(nodes)
        keys = [node.key for node in nodes]
        # Among many long tasks, how far the last one overhangs does not matter.
        few = len(longest) <= 4 * self.count
        # To wait for a read that has begun idles a thread, so it comes last.
        urgency = {node.key: -1 if node in begun else 1 for node in longest if few}
        steps = max(1, sum(not isinstance(each, DataNode) for each in graph.values()))
        with progress_bar(stage, steps, progress) as update:
            callbacks = [_steering(urgency, update), *Callback.active]
            if not self.spare:
                return self._get(graph, keys, callbacks=callbacks)
            # With every core busy, this thread can wait milliseconds to hand out a task, so each
            # has its next one queued. That costs no memory where all that is read is kept.
            queued = few and longest and all(node.stands_alone for node in longest)
            return dask.local.get_async(
                self._submit,
                self.count * (2 if queued else 1),
                graph,
                keys,
                get_id=threading.get_ident,
                pack_exception=dask.threaded.pack_exception,
                callbacks=callbacks,
            )

    def _take_over(self) -> list[Node]:
        """Nodes that have begun now only wait for their value or error; others are as they were.

        Returns those that are still running.
        """
        ahead, self._ahead = self._ahead, {}
        for node, future in ahead.items():
            if not future.cancel():
                node.call, node.args = future.result, ()
        return [node for node, future in ahead.items() if not future.done()]


def _steering(urgency: dict[Any, int], update: Callable[[int], None]) -> tuple[Any, ...]:
    """Dask's local callbacks that count the tasks done, and put the most urgent first."""
    done = itertools.count(1)

    def reorder(graph: Any, state: dict[str, Any]) -> None:
        if urgency:
            state["ready"].sort(key=lambda key: urgency.get(key, 0))  # Dask takes from the end.

    def after(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        update(next(done))
        urgency.pop(key, None)
        reorder(graph, state)

    return None, reorder, None, after, None
