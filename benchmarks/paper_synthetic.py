"""The paper's experiment on n x n matrices of rank n / 10: error against sampling time.

python -m benchmarks.paper_synthetic
"""

import argparse
from pathlib import Path

import dask
import dask.array as da
import numpy as np
from distributed import Client
from matplotlib.figure import Figure
from scipy.linalg import solve_triangular

from benchmarks import paper_race
from benchmarks.paper_race import TIME_COLUMNS, Heat
from benchmarks.paper_report import parser_for, save
from benchmarks.support import local_client, print_table

BLOCK_COUNT = 100
Measured = tuple[list[Heat], np.ndarray, dict[str, np.ndarray]]
"""The heats, their errors, and their times for each way of holding A."""


class Factored:
    """Exact scores and errors for A = U V and R = A[rows], from k x k triangles.

    With more rows than the rank k, R spans V's rows, so their leverage scores are the same.
    Gaussian factors are well conditioned, so Cholesky gives the triangles accurately.
    """

    def __init__(self, U: np.ndarray, V: np.ndarray, rows: np.ndarray) -> None:
        of_U, of_rows, of_V = (np.linalg.cholesky(X @ X.T) for X in (U.T, U[rows].T, V))
        self.scores = np.square(solve_triangular(of_V, V, lower=True)).sum(axis=0)
        self._V, self._T = V, of_rows.T
        self._left = solve_triangular(of_rows, of_U, lower=True).T
        self._right = self._T @ of_V
        self._whole = of_U.T @ of_V

    def error(self, columns: np.ndarray, weights: np.ndarray) -> float:
        """|A - C W^+ R| / |A|. The weights cancel, since they leave W's span as it is."""
        span = np.linalg.qr(self._T @ self._V[:, columns]).Q
        missed = self._whole - (self._left @ span) @ (span.T @ self._right)
        return float(np.linalg.norm(missed) / np.linalg.norm(self._whole))


def gaussian(shape: tuple[int, int], *seed: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(shape)


def matrix(n: int) -> da.Array:
    """A = U V, a block a chunk. Each worker makes the factors that it needs from their seeds."""
    k, s = n // 10, n // BLOCK_COUNT
    U = dask.delayed(gaussian)((n, k), 1)
    chunks = [U @ dask.delayed(gaussian)((k, s), 2, j) for j in range(BLOCK_COUNT)]
    return da.hstack([da.from_delayed(chunk, (n, s), float) for chunk in chunks])


def draws(n: int, rows: np.ndarray, options: argparse.Namespace) -> tuple[list[Heat], np.ndarray]:
    """The heats for `matrix(n)`, and their exact errors, of shape (heats, 2)."""
    k, s = n // 10, n // BLOCK_COUNT
    V = np.hstack([gaussian((k, s), 2, j) for j in range(BLOCK_COUNT)])
    known = Factored(gaussian((n, k), 1), V, rows)
    heats = paper_race.draw_heats(known.scores, np.arange(0, n + 1, s), options)
    return heats, np.array([heat.errors(known.error) for heat in heats])


def measure(n: int, options: argparse.Namespace, client: Client) -> Measured:
    with paper_race.ingested(matrix(n), n // 6, options.scratch) as path:
        rows = paper_race.indexed_rows(path, n // 6)
        heats, errors = draws(n, rows, options)
        ways = paper_race.ways(path, rows, client)
        return heats, errors, {name: paper_race.race(way, heats) for name, way in ways.items()}


def report(found: dict[int, Measured], out: Path) -> None:
    names = list(next(iter(found.values()))[2])
    print_table(
        ["A in", "n", *TIME_COLUMNS],
        [
            [name, f"{n:,}", *paper_race.time_cells(seconds[name])]
            for name in names
            for n, (_, _, seconds) in found.items()
        ],
    )
    figure = Figure((3.6 * len(found), 2.7 * len(names)), layout="constrained")
    grid = figure.subplots(len(names), len(found), sharey=True, squeeze=False)
    for column, (n, (heats, errors, seconds)) in zip(grid.T, found.items(), strict=True):
        g, edges = heats[-1].g, np.arange(0, n + 1, n // BLOCK_COUNT)
        print(f"n = {n:,}: {paper_race.chunks_line(heats, edges)}")
        print(f"Error at g = {g}, blocks / columns: {paper_race.error_cell(heats, errors, g)}\n")
        for axes, name in zip(column, names, strict=True):
            paper_race.plot_heats(axes, seconds[name], errors, f"n = {n:,}, in {name}")
    grid[0, 0].legend()
    save(figure, out, "synthetic")


def main(argv: list[str] | None = None) -> None:
    parser = parser_for(__doc__, data=False)
    parser.add_argument("--sizes", type=int, nargs="+", default=[8000, 12000, 20000])
    paper_race.add_cluster_arguments(parser, most_blocks=6, repeats=2)
    options = parser.parse_args(argv)
    if any(n < BLOCK_COUNT or n % BLOCK_COUNT for n in options.sizes):
        parser.error(f"each size must be a multiple of {BLOCK_COUNT}")
    with local_client(options.workers) as client:
        found = {n: measure(n, options, client) for n in options.sizes}
    report(found, options.out)


if __name__ == "__main__":
    main()
