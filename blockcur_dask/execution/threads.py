"""Running a graph without a cluster, and keeping every thread busy."""

import contextvars
import itertools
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

from blockcur_dask.execution.graph import GraphBuilder, Node


def local_threads() -> int:
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def spare_threads() -> int:
    """The threads that a stage of one task leaves idle; none on a scheduler of the user's own."""
    plain = _scheduler() is dask.threaded.get and dask.config.get("pool", None) is None
    return local_threads() - 1 if plain else 0


def current_client() -> Any:
    return _client_behind(get_scheduler()) if "distributed" in sys.modules else None


def _client_behind(get: Any) -> Any:
    owner = getattr(get, "__self__", None)
    return owner if hasattr(owner, "run_on_scheduler") else None


def _scheduler() -> Any:
    get = get_scheduler()
    return dask.threaded.get if get is None or _client_behind(get) is not None else get


def compute(
    graph: dict[Any, Any], keys: list[Any], longest: Sequence[Node], update: Callable[[int], None]
) -> Sequence[Any]:
    """The values of `keys`. Threads start on the `longest` tasks, and short ones fill the gaps."""
    threads = local_threads()
    # Among many long tasks, how far the last one overhangs does not matter.
    few = 0 < len(longest) <= 4 * threads
    first = longest if few else longest[:threads]
    callbacks = [_steering([node.key for node in first], update), *Callback.active]
    if not few or not all(node.stands_alone for node in first) or not spare_threads():
        return _scheduler()(graph, keys, callbacks=callbacks)
    # With every core busy, this thread can wait milliseconds to hand out a task, so each thread
    # has its next one queued. That costs no memory here, where all that is read is kept.
    pool = _Pool(threads, "blockcur")
    try:
        return dask.local.get_async(
            pool.submit,
            2 * threads,
            graph,
            keys,
            get_id=threading.get_ident,
            pack_exception=dask.threaded.pack_exception,
            callbacks=callbacks,
        )
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _steering(first: list[Any], update: Callable[[int], None]) -> tuple[Any, ...]:
    """Dask's local callbacks that count the tasks done, and keep those in `first` ahead."""
    done, urgency = itertools.count(1), {key: len(first) - at for at, key in enumerate(first)}

    def reorder(graph: Any, state: dict[str, Any]) -> None:
        if urgency:
            state["ready"].sort(key=lambda key: urgency.get(key, 0))  # Dask takes from the end.

    def after(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        update(next(done))
        urgency.pop(key, None)
        reorder(graph, state)

    return None, reorder, None, after, None


class _Pool(ThreadPoolExecutor):
    """Like Dask's own, it runs a task in its caller's context."""

    def submit(self, call: Any, /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(contextvars.copy_context().run, call, *args, **kwargs)


class HeadStart:
    """The next stage's reads, begun on the spare threads."""

    def __init__(self) -> None:
        self._pool = _Pool(spare_threads(), "blockcur")
        self._futures: dict[Node, Future[Any]] = {}

    def start(self, nodes: Iterable[Node]) -> None:
        """Queue tasks that stand alone."""
        for node in nodes:
            self._futures[node] = self._pool.submit(GraphBuilder().graph([node])[node.key])

    def hand_over(self) -> list[Node]:
        """Leave the nodes to a graph, and return those that are still being read.

        One that has begun now only waits for its value or error; the others are as they were.
        """
        self._pool.shutdown(wait=False, cancel_futures=True)
        futures, self._futures = self._futures, {}
        for node, future in futures.items():
            if not future.cancelled():
                node.call, node.args = future.result, ()
        return [node for node, future in futures.items() if not future.done()]
