"""Choosing a `distributed` client, waiting on it, and reading its futures from elsewhere."""

import contextlib
import queue
import sys
import uuid
from collections.abc import Callable, Collection
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from typing import Any

from dask.task_spec import Task, TaskRef

from blockcur_dask.errors import BlockCURError, ClusterError, InputTypeError, warn
from blockcur_dask.execution.dask_internals import (
    connection_errors,
    current_client,
    in_task,
    is_inherited,
)

PATIENCE_SECONDS = 2.0
"""After this long without a result, we ask whether the cluster has any workers."""


def choose_client(client: Any, stack: contextlib.ExitStack) -> Any:
    """The given client, else the current one, else None. `stack` holds a task's own client."""
    if client is None and "distributed" not in sys.modules:
        return None
    import distributed

    if client is not None and not isinstance(client, distributed.Client):
        raise InputTypeError(
            f"client must be a distributed.Client, not {type(client).__name__}. "
            "For an address or a cluster, pass Client(it)."
        )
    if in_task():
        # Leaving the worker's thread pool keeps a one-thread worker from waiting on itself.
        own = stack.enter_context(distributed.worker_client())
        client = own if client is None else client
    if client is None:
        # Dask refuses to name an asynchronous client as the scheduler.
        with contextlib.suppress(ValueError):
            current = distributed.Client.current()
            client = current if current.asynchronous else current_client()
    if client is None:
        return None
    if client.asynchronous:
        raise ClusterError(
            "An asynchronous client cannot wait for a result. Use a synchronous one, or call "
            "this through asyncio.to_thread."
        )
    require_running(client)
    return client


def require_running(client: Any) -> None:
    """Refuse a client that can no longer answer."""
    if client.status != "running":
        raise ClusterError(
            "The Dask client has closed, and any result held on its cluster is gone. Use a running "
            "client. Save a result before closing its client, and open it with bc.load."
        )
    if is_inherited(client):
        raise ClusterError(
            "The Dask client belongs to the process that this one was forked from, and cannot "
            "answer here. Start a new Client in this process, or start processes with 'spawn'."
        )


def lost_cluster(client: Any, error: BaseException) -> bool:
    """Whether `error` means that the work was cancelled or the connection lost."""
    if isinstance(error, BlockCURError) or not isinstance(error, Exception):
        return False
    # A client that another thread is closing can fail in any way.
    return isinstance(error, (CancelledError, *connection_errors())) or client.status != "running"


def wait_for(client: Any, futures: Collection[Any], update: Callable[[int], None]) -> None:
    """Wait for all futures, passing `update` the number done, and raise the first failure."""
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    done = 0
    warned = False
    while done < len(futures):
        try:
            future = finished.get(timeout=PATIENCE_SECONDS)
        except queue.Empty:
            require_running(client)
            if not warned and not client.nthreads():
                warned = True
                warn(
                    "The Dask cluster has no workers, so this run is waiting for one. Start or "
                    "scale up its workers, or interrupt the run and close the client to run here."
                )
            continue
        if future.status in ("error", "cancelled"):
            future.result()
        update(done := done + 1)


def on_current_cluster(client: Any) -> bool:
    """Whether this client has the current client's scheduler, perhaps by another address."""
    current = current_client()
    return client is current or client.scheduler_info()["id"] == current.scheduler_info()["id"]


@dataclass(frozen=True)
class Fetch:
    """A call that gives a future's value on a scheduler that does not know the future."""

    future: Any

    def __call__(self) -> Any:
        return self.future.result()

    def __reduce__(self) -> tuple[Any, ...]:
        # A future does not survive pickling, so another process asks its cluster by address.
        return partial, (_fetch_from, self.future.client.scheduler.address, self.future.key)


def _fetch_from(address: str, key: Any) -> Any:
    from distributed import Client

    name = f"fetch-blockcur-{uuid.uuid4().hex}"
    try:
        with Client(address, set_as_default=False) as client:
            return client.get({name: Task(name, same, TaskRef(key))}, name)
    except (OSError, CancelledError) as error:
        raise ClusterError(
            f"This result was made on another cluster, and could not be fetched from it "
            f"({type(error).__name__}). Keep the result in a variable and compute it inside "
            "`with client.as_current():` for its own client, or save it and open it with bc.load."
        ) from error


def same(value: Any) -> Any:
    return value
