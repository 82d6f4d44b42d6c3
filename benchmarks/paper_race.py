"""Sampling blocks against sampling single columns: experiments 2 and 3.

Both sides get the same R, the same reader and the same rule for forming tasks, and leave what
they read where it was read. They differ only in which columns they ask for.
"""

import argparse
import contextlib
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import dask.array as da
import numpy as np
from distributed import Client, Scheduler, wait
from matplotlib.axes import Axes

import blockcur_dask as bc
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import read
from blockcur_dask.index.row_index import find_index
from blockcur_dask.maths.sampling import draw
from blockcur_dask.matrix.axes import compact, grouped, members, owners
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.readers.blocking import open_matrix
from blockcur_dask.sizes import SIZES

TIME_COLUMNS = ("R (ms)", "C: blocks / columns (ms)", "speed-up of C", "speed-up of C and R")


@dataclass(frozen=True)
class Way:
    """Where C and R come from, and how they are read. Without a client, threads read them."""

    matrix: Matrix
    row_matrix: Matrix
    """The matrix itself, or its index."""
    rows: np.ndarray
    """The positions of R's rows in `row_matrix`."""
    client: Client | None
    batched: bool = True
    """Small chunks share a task, as in `decompose`. Otherwise each chunk of C is a task."""

    def row_seconds(self) -> float:
        return self._seconds(self.row_matrix, self.rows, np.arange(self.matrix.shape[1]), True)

    def column_seconds(self, columns: np.ndarray) -> float:
        return self._seconds(self.matrix, np.arange(self.matrix.shape[0]), columns, self.batched)

    def _seconds(self, matrix: Matrix, rows: np.ndarray, columns: np.ndarray, batch: bool) -> float:
        if self.client is not None:
            settle(self.client)
        start = time.perf_counter()
        edges = matrix.columns.edges
        _, chunk_numbers = np.unique(owners(edges, columns), return_inverse=True)
        chunk_bytes = matrix.shape[0] * int(edges[1]) * matrix.dtype.itemsize
        per_task = max(1, SIZES.smallest_tile_bytes // chunk_bytes) if batch else 1
        reads = [
            read(matrix.reader.request(compact(rows), compact(columns[at])), "sample")
            for at in grouped(chunk_numbers // per_task)
        ]
        Engine(self.client, progress=False).run("sampling", keep=reads)
        return time.perf_counter() - start


@dataclass(frozen=True)
class Heat:
    """One draw of g blocks, and one of as many single columns. Pairs are in that order."""

    g: int
    columns: tuple[np.ndarray, np.ndarray]
    weights: tuple[np.ndarray, np.ndarray]

    def errors(self, error: Callable[[np.ndarray, np.ndarray], float]) -> list[float]:
        return list(map(error, self.columns, self.weights))


def add_cluster_arguments(parser: argparse.ArgumentParser, most_blocks: int, repeats: int) -> None:
    parser.add_argument("--blocks", type=int, default=most_blocks, help="the largest g")
    parser.add_argument("--repeats", type=int, default=repeats, help="draws at each g")
    parser.add_argument("--workers", type=int, default=2, help="one thread each")
    parser.add_argument("--scratch", type=Path, help="folder for the temporary Zarr store")


@contextlib.contextmanager
def ingested(A: da.Array, index_rows: int | None, scratch: Path | None) -> Iterator[Path]:
    """A temporary store with A's chunks as blocks, and an index."""
    if scratch is not None:
        scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        path = Path(folder).resolve() / "A.zarr"
        bc.ingest(A, path, block_size=A.chunksize[1], index_rows=index_rows, progress=False)
        yield path


def indexed_rows(path: Path, count: int) -> np.ndarray:
    """Uniformly random rows that the store's index holds, drawn as `decompose` draws them."""
    return np.sort(find_index(open_matrix(path), True).order(np.random.default_rng(0))[:count])


def ways(path: Path, rows: np.ndarray, client: Client) -> dict[str, Way]:
    """A in the workers' memory, as the paper has it; in its store; and there with its index."""
    held = da.from_zarr(path).persist()
    wait(held)
    memory, stored = open_matrix(held), open_matrix(path)
    index = find_index(stored, True)
    return {
        "memory": Way(memory, memory, rows, client),
        "Zarr": Way(stored, stored, rows, client),
        "Zarr with index": Way(stored, index.values, np.sort(index.positions(rows)), client),
    }


def with_small_chunk_variants(found: dict[str, Way]) -> dict[str, Way]:
    """These ways, and two that differ from the indexed one only where chunks are small."""
    indexed = found["Zarr with index"]
    return {
        **found,
        "Zarr with index, on threads": replace(indexed, client=None),
        "Zarr with index, a task for each chunk of C": replace(indexed, batched=False),
    }


def draw_heats(scores: np.ndarray, edges: np.ndarray, options: argparse.Namespace) -> list[Heat]:
    """`scores` are R's column leverage scores, and `edges` those of the blocks."""
    rng, heats = np.random.default_rng(1), []
    for g in np.repeat(np.arange(1, options.blocks + 1), options.repeats):
        blocks = draw(np.add.reduceat(scores, edges[:-1]), g, False, rng)
        whole = members(edges, blocks.items)
        single = draw(scores, len(whole), False, rng)
        weights = np.repeat(blocks.weights, np.diff(edges)[blocks.items])
        heats.append(Heat(int(g), (whole, single.items), (weights, single.weights)))
    return heats


def race(way: Way, heats: Sequence[Heat]) -> np.ndarray:
    """Seconds, of shape (heats, 3): for R, for C by blocks, and for C by single columns."""
    way.row_seconds()  # The first use of a reader imports and opens things.
    way.column_seconds(heats[-1].columns[1])
    seconds = np.empty((len(heats), 3))
    seconds[:, 0] = np.median([way.row_seconds() for _ in range(3)])
    for number, heat in enumerate(heats):
        for side in (0, 1) if number % 2 else (1, 0):
            seconds[number, 1 + side] = way.column_seconds(heat.columns[side])
    return seconds


def settle(client: Client) -> None:
    """Let the cluster free the last sample, so that the next does not pay for that."""
    deadline = time.monotonic() + 2
    while time.monotonic() < deadline and client.run_on_scheduler(_holds_a_sample):
        time.sleep(0.01)
    client.run(int)


def _holds_a_sample(dask_scheduler: Scheduler) -> bool:
    return any("blockcur" in str(key) for key in dask_scheduler.tasks)


def time_cells(seconds: np.ndarray) -> list[str]:
    """`TIME_COLUMNS`: medians over the heats, of times and of each heat's own ratio."""
    R, blocks, columns = 1000 * seconds.T
    return [
        f"{np.median(R):,.0f}",
        f"{np.median(blocks):,.0f} / {np.median(columns):,.0f}",
        f"{np.median(columns / blocks):.1f}x",
        f"{np.median((R + columns) / (R + blocks)):.1f}x",
    ]


def chunks_line(heats: Sequence[Heat], edges: np.ndarray) -> str:
    counts = [[len(np.unique(owners(edges, side))) for side in heat.columns] for heat in heats]
    blocks, columns = np.median(counts, axis=0)
    return f"C lies in {blocks:g} chunks by blocks and in {columns:g} by single columns (medians)."


def error_cell(heats: Sequence[Heat], errors: np.ndarray, g: int) -> str:
    blocks, columns = np.median(errors[[heat.g == g for heat in heats]], axis=0)
    return f"{blocks:.3f} / {columns:.3f}"


def plot_heats(axes: Axes, seconds: np.ndarray, errors: np.ndarray, title: str) -> None:
    for side, (label, marker) in enumerate([("blocks", "o"), ("single columns", "x")]):
        axes.plot(seconds[:, 0] + seconds[:, 1 + side], errors[:, side], marker, label=label)
    axes.set(title=title, xlabel="seconds to sample C and R", ylabel="|A - CUR| / |A|")
    axes.set_xlim(left=0, right=1.05 * axes.get_xlim()[1])
