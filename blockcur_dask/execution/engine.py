"""Running nodes: on threads, or on a `distributed` cluster."""

import contextlib
import contextvars
import html
import itertools
import math
import os
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import dask
import dask.local
import dask.multiprocessing
import dask.threaded
import numpy as np
from dask.task_spec import DataNode
from dask.utils import format_bytes, parse_bytes

from blockcur_dask.errors import ClusterError, InputError, TooLargeError, warn
from blockcur_dask.execution.blas import single_threaded
from blockcur_dask.execution.clients import choose_client, lost_cluster, wait_for
from blockcur_dask.execution.dask_internals import (
    SizedPool,
    callbacks_with,
    cpu_count,
    local_scheduler,
    machine_memory,
    start_worker_process,
    thread_pool,
)
from blockcur_dask.execution.dask_internals import current_client as current_client
from blockcur_dask.execution.dask_internals import in_task as in_task
from blockcur_dask.execution.graph import (
    GraphBuilder,
    Node,
    SpillFolder,
    held_by_futures,
    inline,
    keyed,
    read,
    refuse_query_planning,
    task,
)
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.reading import ReadStats, Request
from blockcur_dask.sizes import SIZES, bytes_of_tiles
from blockcur_dask.warnings_internals import ignoring

# A progress bar for each long stage: in a terminal or a notebook, and nothing in a pipe.


QUIET_SECONDS = 0.5
"""Unless progress was asked for, a stage shows itself only after this long."""
REDRAW_SECONDS = 0.2


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextlib.contextmanager
def progress_bar(title: str, total: int, wanted: bool | None) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the number of steps done so far."""
    notebook = in_notebook()
    if wanted is False or (wanted is None and not notebook and not _is_terminal()):
        yield lambda done: None
        return
    bar = (_notebook_bar if notebook else _terminal_bar)(title, total)
    steps = 0
    finished = threading.Event()
    quiet = 0 if wanted else QUIET_SECONDS

    def update(done: int) -> None:
        nonlocal steps
        steps = done

    def paint() -> None:
        if quiet and finished.wait(quiet):
            return
        with bar as show:
            while not finished.is_set():
                show(steps)
                finished.wait(REDRAW_SECONDS)
            show(steps)

    # On a thread of its own, the bar appears even while a stage's first task is still running.
    # The context tells a notebook's kernel which cell the output belongs to.
    painter = threading.Thread(
        target=contextvars.copy_context().run, args=(paint,), name="blockcur-progress", daemon=True
    )
    painter.start()
    try:
        yield update
    finally:
        finished.set()
        painter.join()


def _is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextlib.contextmanager
def _terminal_bar(title: str, total: int) -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=console,
        auto_refresh=False,
        transient=console.is_terminal,
        redirect_stdout=False,
    ) as bar:
        step = bar.add_task(title, total=total)
        yield lambda done: bar.update(step, completed=done, refresh=True)


@contextlib.contextmanager
def _notebook_bar(title: str, total: int) -> Iterator[Callable[[int], None]]:
    # Plain HTML needs no widget extension, which many notebook servers lack.
    display: Any = sys.modules["IPython"].display

    def bar(done: int) -> dict[str, str]:
        words = f"{title}: {done:,} of {total:,}"
        markup = f'<progress value="{done}" max="{total}"></progress> {html.escape(words)}'
        return {"text/html": markup, "text/plain": words}

    handle = display.display(bar(0), raw=True, display_id=True)
    shown = 0

    def show(done: int) -> None:
        nonlocal shown
        if done != shown:
            handle.update(bar(shown := done), raw=True)

    try:
        yield show
    finally:
        handle.update({"text/html": "", "text/plain": ""}, raw=True)


# Running a graph without a cluster, on the scheduler that Dask is configured with.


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
        if on_threads:
            pool = stack.enter_context(_GraphThreads(local_threads()))
        options = {} if pool is None else {"pool": pool}
        callbacks = callbacks_with(lambda: update(next(done)))
        return get(graph, [node.key for node in nodes], callbacks=callbacks, **options)


# What runs on the scheduler process, off its event loop: our imports, and R's SVD.


_prepared: weakref.WeakSet[Any] = weakref.WeakSet()


@dataclass(frozen=True)
class PlacedSVD:
    """Left singular vectors and singular values, and the process that computed them."""

    left: np.ndarray
    values: np.ndarray
    location: str
    pid: int


def prepare_scheduler(client: Any) -> None:
    """Import this package there, as unpickling a first graph would stall it for seconds."""

    async def import_blockcur() -> None:
        import asyncio
        import importlib

        await asyncio.to_thread(importlib.import_module, "blockcur_dask.api.functions")

    if client not in _prepared:
        # Where this is forbidden or fails, the graph brings the import, or its error, by itself.
        with contextlib.suppress(Exception):
            client.run_on_scheduler(import_blockcur)
        _prepared.add(client)


def _svd_function() -> Callable[[np.ndarray], Any]:
    """A local function is pickled by value, so the scheduler needs only NumPy to run it."""

    async def svd_of_triangle(triangle: Any) -> Any:
        import asyncio
        import os

        import numpy

        # NumPy's full SVD releases the GIL; SciPy's, and NumPy's values-only one, do not.
        left, values, _ = await asyncio.to_thread(numpy.linalg.svd, triangle, full_matrices=False)
        return left, values, os.getpid()

    return svd_of_triangle


def _svd_here(triangle: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    left, values, _ = np.linalg.svd(triangle, full_matrices=False)
    return left, values, os.getpid()


def svd_on_scheduler(triangle: np.ndarray, client: Any) -> PlacedSVD:
    """The SVD of R's r x r triangular factor: on the scheduler, or here without a client."""
    triangle = np.ascontiguousarray(triangle)
    location = "calling process"
    if client is None:
        left, values, pid = _svd_here(triangle)
        return PlacedSVD(left, values, location, pid)
    try:
        location = "scheduler"
        left, values, pid = client.run_on_scheduler(_svd_function(), triangle)
    except Exception as error:  # A scheduler may lack NumPy or memory, or forbid running code.
        if client.status != "running":
            raise
        warn(
            f"The scheduler could not run R's SVD ({type(error).__name__}), so a worker does. "
            "To run it there, install NumPy on the scheduler and let it run functions."
        )
        location = "worker"
        left, values, pid = client.submit(_svd_here, triangle, pure=False).result()
    return PlacedSVD(left, values, location, pid)


# Running nodes: on threads, or on a `distributed` cluster.


@dataclass(frozen=True)
class Resources:
    """The memory of one process, how many tasks it runs at once, and how many run in all."""

    memory: int
    threads: int
    total_threads: int
    holder: str

    def can_keep(self, nbytes: float, beside: float = 0) -> bool:
        """Whether so many bytes of tiles may stay in memory, while the work takes `beside`."""
        return nbytes <= min(SIZES.spill_share * self.memory, self.memory - beside)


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
        self.only_plans = False
        """If so, nothing is to run, so a cluster is not asked for a worker."""

    @property
    def resources(self) -> Resources:
        if self._resources is None and self.client is None:
            self._resources = _local_resources()
        if self._resources is None:
            self._resources = _of_cluster(self.client, self.only_plans)
        return self._resources

    def expect_to_hold(self, nbytes: float, beside: float = 0) -> None:
        """Keep held tiles on disk from now on, if so many bytes would crowd this process."""
        if self.client is None and not self.resources.can_keep(nbytes, beside):
            self._spill = SpillFolder(nbytes)

    def here(self) -> "Engine":
        """An engine whose tasks run in this process, and which spills what this one would."""
        engine = Engine(None, self.progress, in_process=True)
        engine._spill = self._spill
        return engine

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
    with contextlib.ExitStack() as stack:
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


def _of_cluster(client: Any, only_plans: bool) -> Resources:
    """An adaptive cluster starts workers once there is work, and only they tell their memory."""
    while not (workers := list(client.scheduler_info(n_workers=-1)["workers"].values())):
        if only_plans:
            return Resources(_local_resources().memory, 1, 1, "a worker")
        call = client.submit(os.getpid, pure=False)
        try:
            wait_for(client, [call], lambda done: None)
        except BaseException:
            call.release()  # A traceback would keep it, and the cluster would go on scaling up.
            raise
    tightest = min(workers, key=lambda w: (w["memory_limit"] or sys.maxsize) / w["nthreads"])
    threads = sum(worker["nthreads"] for worker in workers)
    memory = tightest["memory_limit"] or sys.maxsize
    return Resources(memory, tightest["nthreads"], threads, "a worker")


# How much memory tasks need, and refusing work that will not fit.


PROCESS_BYTES = 270 << 20
"""Python with Dask, Zarr, pandas and xarray loaded. This and the next are measured, on Linux."""
TASK_BYTES = 4000
"""A task as a node, in Dask's graph and in the scheduler's state."""
CHUNK_BYTES = 700
"""Where a chunk lies and what is wanted of it, in a read that is planned or running."""


def reading_bytes(matrix: Matrix, tile_bytes: float | None = None) -> float:
    """One task's memory for reading a tile: a chunk as stored and as decoded, and the tile."""
    chunk = matrix.chunk_entries * (matrix.dtype.itemsize if matrix.stored else matrix.entry_bytes)
    tile = max(tile_bytes or bytes_of_tiles(), chunk)
    if matrix.rows.given_order is not None or matrix.columns.given_order is not None:
        tile = max(tile, matrix.uncut_entries * matrix.entry_bytes)
    tile = min(tile, matrix.nbytes)
    return 2 * chunk + tile + (CHUNK_BYTES * tile / chunk if chunk else 0)


def graph_bytes(
    matrix: Matrix, bands: float, panels: float, tasks: int, share: float = 1, planned: bool = True
) -> float:
    """The memory of a graph with so many `tasks` for each of `bands` x `panels` tiles.

    The tiles cover this `share` of the chunks. Reads are `planned` unless the tasks locate their
    own chunks.
    """
    own = bands * panels * tasks * TASK_BYTES
    if not matrix.chunked or not planned:
        return own
    down = len(matrix.rows.chunk_sizes)
    across = len(matrix.columns.chunk_sizes)
    chunks = share * down * across
    if (array := matrix.dask_array) is not None:
        layers = getattr(array.__dask_graph__(), "layers", {})
        theirs = sum(map(len, layers.values())) / array.npartitions
        return own + chunks * (1 + max(1, theirs)) * TASK_BYTES
    # A read lists its chunks along each side.
    return own + CHUNK_BYTES * min(2 * chunks, down * panels + across * bands)


def sent_bytes(matrix: Matrix, nbytes: float, resources: Resources) -> float:
    """How many of so many bytes that a run reads travel to a cluster within its graph.

    The caller holds them twice meanwhile, as tiles and pickled, and each worker its own share.
    """
    return nbytes if matrix.is_in_caller and resources.holder != "this process" else 0


def peak_bytes(resources: Resources, each: float, alone: float = 0) -> int:
    """A process's peak with tasks of `each` bytes on all its threads, or one of `alone` bytes."""
    return int(PROCESS_BYTES + (resources.threads - 1) * each + max(each, alone))


def require_in_caller(needed: float, what: str, cure: str) -> None:
    """For what the calling process holds, beside its libraries, wherever the tasks run."""
    require_memory(PROCESS_BYTES + needed, _local_resources(), what, cure)


def require_memory(needed: float, resources: Resources, what: str, cure: str) -> None:
    if needed > resources.memory:
        raise TooLargeError(
            f"{what} is projected to need {format_bytes(math.ceil(needed))} in "
            f"{resources.holder}, which has {format_bytes(resources.memory)}. {cure}"
        )
