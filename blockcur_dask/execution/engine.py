"""Running nodes: on threads, or on a `distributed` cluster."""

import contextlib
import sys
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import dask
from dask.utils import parse_bytes

from blockcur_dask.errors import ClusterError, InputError, ignoring, keeping_filters
from blockcur_dask.execution.blas import single_threaded
from blockcur_dask.execution.clients import choose_client, lost_cluster, wait_for
from blockcur_dask.execution.dask_internals import in_task as in_task
from blockcur_dask.execution.dask_internals import machine_memory
from blockcur_dask.execution.graph import (
    GraphBuilder,
    Node,
    held_by_futures,
    inline,
    keyed,
    read,
    refuse_query_planning,
    task,
)
from blockcur_dask.execution.local import compute_locally, local_threads, process_pool
from blockcur_dask.execution.progress import progress_bar
from blockcur_dask.execution.scheduler import prepare_scheduler
from blockcur_dask.execution.spill import SpillFolder
from blockcur_dask.matrix.piece import ReadStats, Request
from blockcur_dask.sizes import SIZES


@dataclass(frozen=True)
class Resources:
    """The memory of one process, how many tasks it runs at once, and how many run in all."""

    memory: int
    threads: int
    total_threads: int
    holder: str


class Engine:
    """Computes the graphs of one public call, on `client` or locally, and times each stage."""

    def __init__(
        self, client: Any = None, progress: bool | None = None, in_process: bool = False
    ) -> None:
        """With `in_process`, tasks run in this process whatever scheduler is configured."""
        self.client = client
        self.progress = progress
        self.in_process = in_process
        self.pool: Executor | None = None
        """The processes that local graphs share, under Dask's "processes" scheduler."""
        self.seconds: dict[str, float] = {}
        self.passes = ReadStats()
        """What whole passes over the matrix have read."""
        self._futures: weakref.WeakSet[Any] = weakref.WeakSet()
        self._waiting: list[Node] = []
        self._spill: SpillFolder | None = None
        self._resources: Resources | None = None

    @property
    def resources(self) -> Resources:
        if self._resources is None:
            self._resources = (
                _local_resources() if self.client is None else _of_cluster(self.client)
            )
        return self._resources

    def expect_to_hold(self, nbytes: float) -> None:
        """Keep held tiles on disk from now on, if so many bytes would crowd this process."""
        if self.client is None and nbytes > SIZES.spill_share * self.resources.memory:
            self._spill = SpillFolder(nbytes)

    def read_to_hold(self, name: str, request: Request) -> Node:
        """Like `read`, for a large `Piece` that will be kept."""
        if self._spill is None:
            return read(request, name)
        return task(name, self._spill.spill, read(request))

    def made_to_hold(self, name: str, call: Callable[..., Any], *args: Any) -> Node:
        """Like `task`, for a large `Piece` that will be kept."""
        if self._spill is None:
            return task(name, call, *args)
        return task(name, self._spill.spill, inline(call, *args))

    @contextlib.contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        """Add the time spent inside to `seconds[stage]`."""
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - start

    def run(self, stage: str, fetch: Sequence[Node] = (), keep: Sequence[Node] = ()) -> list[Any]:
        """Compute in one graph: the values of `fetch` come back, and `keep` stay where made."""
        waiting = self._waiting
        self._waiting = []
        wanted = [*(keyed("result", node) for node in fetch), *waiting]
        keep = [node for node in keep if node.call is not None]
        compute = self._on_threads if self.client is None else self._on_cluster
        with self.timed(stage):
            results = compute(stage, wanted, keep)
        for node, value in zip(waiting, results[len(fetch) :], strict=True):
            node.become_constant(value)
        return results[: len(fetch)]

    def later(self, node: Node) -> Node:
        """Have the next graph fetch this task too, so that it needs no round of its own."""
        self._waiting.append(node)
        return node

    def value(self, stage: str, node: Node) -> Any:
        """The value of a task that was passed to `later`, or of a constant."""
        if node.call is not None:
            self.run(stage)
        return node.value

    def _on_threads(self, stage: str, fetch: list[Node], keep: list[Node]) -> list[Any]:
        with single_threaded():
            results = compute_locally(
                stage, [*fetch, *keep], self.progress, self.in_process, self.pool
            )
        for node, value in zip(keep, results[len(fetch) :], strict=True):
            node.hold(value)
        return list(results[: len(fetch)])

    def _on_cluster(self, stage: str, fetch: list[Node], keep: list[Node]) -> list[Any]:
        import distributed

        prepare_scheduler(self.client)
        wanted = [node for node in (*fetch, *keep) if node.future is None]
        graph = GraphBuilder(for_cluster=True).cluster_graph(wanted)
        with ignoring(UserWarning, message="Sending large graph"):
            # Scattering instead would lose the data with its worker.
            keys = list(dict.fromkeys(node.key for node in wanted))
            futures = dict(zip(keys, self.client.get(graph, keys, sync=False), strict=True))
        del graph
        self._futures.update(futures.values())
        try:
            with progress_bar(stage, len(futures), self.progress) as update:
                wait_for(self.client, futures.values(), update)
            results = self.client.gather([futures.get(node.key, node.future) for node in fetch])
        except distributed.KilledWorker as error:
            raise ClusterError(
                f"Workers died repeatedly in the stage '{stage}', most often for lack of memory. "
                "Give them more memory or fewer threads; bc.plan projects the need."
            ) from error
        for node in keep:
            node.hold(future=futures[node.key])
        return list(results)

    def bring_here(self, nodes: Sequence[Node]) -> None:
        """Move what these nodes are made from off the cluster, into this process."""
        held = list({id(node): node for node in held_by_futures(nodes)}.values())
        for node, value in zip(held, self.client.gather([n.future for n in held]), strict=True):
            node.hold(value)

    def abandon(self) -> None:
        """Stop this run's tasks and free what they hold: a traceback would keep it all alive."""
        if self.client is not None and self.client.status == "running":
            self.client.cancel(list(self._futures))


@contextlib.contextmanager
def engine_for(client: Any = None, progress: bool | None = None) -> Iterator[Engine]:
    """An engine on the given client, else on the current one, else on threads."""
    refuse_query_planning()
    with keeping_filters(), contextlib.ExitStack() as stack:
        engine = Engine(choose_client(client, stack), progress)
        if engine.client is None:
            engine.pool = stack.enter_context(process_pool())
        try:
            yield engine
        except BaseException as error:
            engine.abandon()
            if engine.client is not None and lost_cluster(engine.client, error):
                raise ClusterError(
                    "The work was cancelled on the cluster, or the connection to it was lost "
                    f"({type(error).__name__}). Check the scheduler, and run again."
                ) from error
            raise


def _local_resources() -> Resources:
    limit = dask.config.get("blockcur.memory-limit", None)
    try:
        memory = parse_bytes(limit) if limit is not None else machine_memory()
    except (ValueError, AttributeError):
        memory = 0
    if memory <= 0:
        raise InputError(f"blockcur.memory-limit is {limit!r}; write a size such as 4GB.")
    return Resources(memory, local_threads(), local_threads(), "this process")


def _of_cluster(client: Any) -> Resources:
    workers = list(client.scheduler_info(n_workers=-1)["workers"].values())
    if not workers:  # An adaptive cluster starts them once there is work.
        return Resources(sys.maxsize, 1, 1, "a worker")
    tightest = min(workers, key=lambda w: (w["memory_limit"] or sys.maxsize) / w["nthreads"])
    threads = sum(worker["nthreads"] for worker in workers)
    memory = tightest["memory_limit"] or sys.maxsize
    return Resources(memory, tightest["nthreads"], threads, "a worker")
