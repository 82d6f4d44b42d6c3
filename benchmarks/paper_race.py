"""Sampling blocks against sampling single columns, on a cluster: experiments 2 and 3.

Both go through the same reader, with one task for each chunk touched, and leave what they cut
on the workers. They differ only in which columns they ask for.
"""

import argparse
import contextlib
import logging
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from distributed import Client, LocalCluster, Scheduler, wait
from matplotlib.axes import Axes

from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import read
from blockcur_dask.maths.sampling import draw
from blockcur_dask.matrix.axes import compact, grouped, members, owners
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.sources.blocking import open_matrix

STORAGES = ("memory", "Zarr")
TIME_COLUMNS = (
    "chunks for C: blocks / columns",
    "R (s)",
    "C: blocks / columns (s)",
    "speed-up of C",
    "speed-up of C and R",
)


@dataclass(frozen=True)
class Heat:
    """One draw of each kind. Pairs are (blocks, single columns); times are by storage."""

    g: int
    errors: tuple[float, float]
    chunks: tuple[int, int]
    row_seconds: dict[str, float]
    column_seconds: dict[str, tuple[float, float]]


def add_cluster_arguments(parser: argparse.ArgumentParser, most_blocks: int) -> None:
    parser.add_argument("--blocks", type=int, default=most_blocks, help="the largest g")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--workers", type=int, default=2, help="one thread each")
    parser.add_argument("--scratch", type=Path, help="folder for the temporary Zarr store")


@contextlib.contextmanager
def local_client(workers: int) -> Iterator[Client]:
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@contextlib.contextmanager
def stored(A: da.Array, scratch: Path | None) -> Iterator[dict[str, Matrix]]:
    """A in the workers' memory, as the paper has it, and in an uncompressed Zarr store."""
    held = A.persist()
    wait(held)
    if scratch is not None:
        scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        path = Path(folder).resolve() / "A.zarr"
        layout = {"shape": A.shape, "chunks": A.chunksize, "dtype": A.dtype, "compressors": None}
        da.store(held, zarr.create_array(path, **layout), lock=False)
        yield dict(zip(STORAGES, map(open_matrix, (held, path)), strict=True))


def sampling_seconds(
    matrix: Matrix, rows: np.ndarray, columns: np.ndarray, client: Client
) -> float:
    start = time.perf_counter()
    by_chunk = grouped(owners(matrix.columns.edges, columns))
    requests = [matrix.reader.request(compact(rows), compact(columns[at])) for at in by_chunk]
    Engine(client, progress=False).run("sampling", keep=[read(each, "sample") for each in requests])
    return time.perf_counter() - start


def race(
    matrices: dict[str, Matrix],
    rows: np.ndarray,
    scores: np.ndarray,
    error: Callable[[np.ndarray, np.ndarray], float],
    options: argparse.Namespace,
    client: Client,
) -> list[Heat]:
    """`scores` are R's column leverage scores, and `error` takes columns and their weights."""
    (m, n), edges = matrices["Zarr"].shape, matrices["Zarr"].block_edges
    rng, heats = np.random.default_rng(1), []
    for matrix in matrices.values():  # The first use of a reader imports and opens things.
        sampling_seconds(matrix, rows, np.arange(n), client)
    for g in np.repeat(np.arange(1, options.blocks + 1), options.repeats):
        blocks = draw(np.add.reduceat(scores, edges[:-1]), g, False, rng)
        whole = members(edges, blocks.items)
        single = draw(scores, len(whole), False, rng)
        weights = np.repeat(blocks.weights, np.diff(edges)[blocks.items])
        row_seconds, column_seconds = {}, {}
        for name, matrix in matrices.items():
            row_seconds[name] = sampling_seconds(matrix, rows, np.arange(n), client)
            settle(client)
            pair = []
            for columns in (whole, single.items):
                pair.append(sampling_seconds(matrix, np.arange(m), columns, client))
                settle(client)
            column_seconds[name] = (pair[0], pair[1])
        errors = (error(whole, weights), error(single.items, single.weights))
        chunks = (len(blocks.items), len(np.unique(owners(edges, single.items))))
        heats.append(Heat(int(g), errors, chunks, row_seconds, column_seconds))
    return heats


def settle(client: Client) -> None:
    """Let the cluster free the last sample, so that the next does not pay for that."""
    deadline = time.monotonic() + 2
    while time.monotonic() < deadline and client.run_on_scheduler(_holds_a_sample):
        time.sleep(0.01)
    client.run(int)


def _holds_a_sample(dask_scheduler: Scheduler) -> bool:
    return any("blockcur" in str(key) for key in dask_scheduler.tasks)


def time_cells(heats: Sequence[Heat], storage: str) -> list[str]:
    """`TIME_COLUMNS`, as means over the heats."""
    chunks = np.mean([heat.chunks for heat in heats], axis=0)
    R = np.mean([heat.row_seconds[storage] for heat in heats])
    blocks, columns = np.mean([heat.column_seconds[storage] for heat in heats], axis=0)
    return [
        f"{chunks[0]:.3g} / {chunks[1]:.0f}",
        f"{R:.2f}",
        f"{blocks:.3f} / {columns:.3f}",
        f"{columns / blocks:.1f}x",
        f"{(R + columns) / (R + blocks):.2f}x",
    ]


def error_cell(heats: Sequence[Heat], g: int) -> str:
    blocks, columns = np.mean([heat.errors for heat in heats if heat.g == g], axis=0)
    return f"{blocks:.3f} / {columns:.3f}"


def plot_heats(axes: Axes, heats: Sequence[Heat], storage: str, title: str) -> None:
    for side, (label, marker) in enumerate([("blocks", "o"), ("single columns", "x")]):
        seconds = [heat.row_seconds[storage] + heat.column_seconds[storage][side] for heat in heats]
        axes.plot(seconds, [heat.errors[side] for heat in heats], marker, label=label)
    axes.set(title=title, xlabel="seconds to sample C and R", ylabel="|A - CUR| / |A|")
    axes.set_xlim(left=0, right=1.05 * axes.get_xlim()[1])
