"""Synthetic stores, timers and tables that the benchmarks share."""

import contextlib
import logging
import os
import platform
import shutil
import statistics
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
import zarr
from distributed import Client

RANK, DECAY, NOISE = 40, 0.9, 0.02


def synthetic(shape, chunks):
    """float32, rank 40 with singular values falling by 0.9 each, plus noise of 0.02."""
    rng = da.random.default_rng(0)
    left = rng.standard_normal((shape[0], RANK), chunks=(chunks[0], RANK), dtype="f4")
    right = rng.standard_normal((RANK, shape[1]), chunks=(RANK, chunks[1]), dtype="f4")
    weights = (DECAY ** np.arange(RANK)).astype("f4")
    signal = da.blockwise(
        np.matmul, "ij", left * weights, "ik", right, "kj", concatenate=True, dtype="f4"
    )
    return signal + np.float32(NOISE) * rng.standard_normal(shape, chunks=chunks, dtype="f4")


def plain_store(path, source, chunks, shards=None):
    """A store as zarr writes it by default, reused if an earlier run finished it."""
    done = Path(f"{path}.done")
    if not done.exists():
        remove(path)
        array = zarr.create_array(
            path, shape=source.shape, dtype="f4", chunks=chunks, shards=shards
        )
        da.store(source, array, lock=False)
        done.touch()
    return path


def cached(path):
    """Bring a store into the page cache, so that whoever reads it first is not at a loss."""
    for file in Path(path).rglob("*"):
        if file.is_file():
            file.read_bytes()
    return path


def remove(path):
    for each in (path, f"{path}.blockcur-index"):
        shutil.rmtree(each, ignore_errors=True)
    Path(f"{path}.done").unlink(missing_ok=True)


@contextlib.contextmanager
def peak_memory(pids):
    """Yields each process's highest resident size so far, in bytes."""
    processes, stop = [psutil.Process(pid) for pid in pids], threading.Event()
    peaks = [process.memory_info().rss for process in processes]

    def watch():
        while not stop.wait(0.02):
            for i, process in enumerate(processes):
                with contextlib.suppress(psutil.NoSuchProcess):
                    peaks[i] = max(peaks[i], process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        stop.set()
        watcher.join()


@dataclass
class Measured:
    seconds: float
    memory: int
    """Peak resident memory of this process, above what it held at the start."""
    read: int | None
    """Bytes that this process read from files in one run, where the system counts them."""
    values: list


def _bytes_read():
    counters = getattr(psutil.Process(), "io_counters", lambda: None)()
    return getattr(counters, "read_chars", None)


def measure(run, repeats):
    """The median time of `run(0)`, `run(1)`, ..."""
    times, values, before = [], [], _bytes_read()
    memory = 0
    for repeat in range(repeats):
        with peak_memory([os.getpid()]) as peaks:
            held, start = peaks[0], time.perf_counter()
            values.append(run(repeat))
            times.append(time.perf_counter() - start)
        memory = max(memory, peaks[0] - held)
    read = None if before is None else (_bytes_read() - before) // repeats
    return Measured(statistics.median(times), memory, read, values)


def local_cluster(**options):
    return Client(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        silence_logs=logging.ERROR,
        **options,
    )


def megabytes(size):
    return "" if size is None else f"{size / 1e6:,.0f}"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def machine():
    return (
        f"{os.cpu_count()} cores ({platform.machine()}), "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; Python {platform.python_version()}, "
        f"dask {dask.__version__}, zarr {zarr.__version__}, NumPy {np.__version__}"
    )


def publish(page, name, text):
    """Print a section, and put it between its markers in a docs page, if one is given."""
    print(f"## {name}\n\n{text}", flush=True)
    if page is not None:
        start, end = f"<!-- {name} -->\n", f"<!-- /{name} -->"
        before, rest = Path(page).read_text().split(start)
        Path(page).write_text(f"{before}{start}{text}{end}{rest.split(end)[1]}")
