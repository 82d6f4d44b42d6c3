"""The process that runs one method, with one version of the package. `runner` starts it."""

import contextlib
import importlib
import os
import statistics
import sys
import time
import warnings
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path

import dask.array as da
import numpy as np

import blockcur_dask as bc
from benchmarks.scoring import Sensors
from benchmarks.support import local_client
from benchmarks.workloads import OWN_INDEX, OWN_STORE, WORKLOADS

LEAST_SECONDS = 0.5
"""A quicker call is repeated for this long, and its median is taken."""


def _check_version(code):
    found = Path(bc.__file__).parents[1]
    if found != code:
        raise RuntimeError(f"blockcur_dask was imported from {found}, not from {code}.")


@contextlib.contextmanager
def _scheduler(memory_limit, code):
    """Yields a function that gives the ids of the processes that compute."""
    _check_version(code)
    if memory_limit is None:
        yield os.getpid
        return
    with local_client(2, memory_limit=memory_limit) as client:
        client.run(_check_version, code)
        yield lambda: client.run(os.getpid)


def _forget(source):
    """Drop a store and its index from the page cache (Linux only)."""
    for file in [*Path(source).rglob("*"), *Path(OWN_INDEX).rglob("*")]:
        with contextlib.suppress(IsADirectoryError), open(file, "rb") as opened:
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _timed(method, source, seed, from_disk):
    times = []
    while sum(times) < LEAST_SECONDS:
        answer = None  # Free the last one before the next is made.
        if from_disk:
            _forget(source)
        start = time.perf_counter()
        answer = method.function(source, seed, **method.arguments)
        times.append(time.perf_counter() - start)
    return statistics.median(times), answer


def _fetched(answer):
    """The answer, with any factors that were left on the workers."""
    if answer is None or not isinstance(answer.left, da.Array):
        return answer
    return replace(answer, left=answer.left.compute(), core=answer.core.compute())


def serve(parent):
    """Say when ready; then for each seed send the seconds, and after them the answer."""
    name, number, code, scratch = parent.recv()
    workload = WORKLOADS[name]
    source = workload.data.open(scratch)
    with _scheduler(workload.worker_memory, code) as pids:
        if number is None:
            workload.prepare(source)
            os.sync()
            parent.send("prepared")
            return
        method = [workload.ours, *workload.peers][number]
        if method is workload.ours and Path(OWN_STORE).exists():
            source = OWN_STORE
        if method is workload.ours and Path(OWN_INDEX).exists():
            method = replace(method, arguments={**method.arguments, "index": OWN_INDEX})
        for need in method.needs:
            if need.module:
                importlib.import_module(need.module)
        bc.decompose(np.eye(8), n_rows=2, n_blocks=2)  # Its lazy imports are not timed either.
        first_pids = pids()
        parent.send("ready")
        for seed in iter(parent.recv, None):
            seconds, answer = _timed(method, source, seed, workload.from_disk)
            if pids() != first_pids:
                raise RuntimeError("A worker was restarted.")
            parent.send(seconds)
            if isinstance(answer, Sensors):
                parent.send(answer.score(source, workload.new_rows.open(scratch)))
            else:
                parent.send(_fetched(answer))
            del answer


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    serve(Connection(int(sys.argv[1])))
