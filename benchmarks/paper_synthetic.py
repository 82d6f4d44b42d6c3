"""The paper's experiment on n x n matrices of rank n / 10: error against sampling time.

python -m benchmarks.paper_synthetic
"""

import argparse

import dask
import dask.array as da
import numpy as np
from distributed import Client
from matplotlib.figure import Figure
from scipy.linalg import solve_triangular

from benchmarks import paper_race
from benchmarks.paper_race import STORAGES, TIME_COLUMNS, Heat
from benchmarks.paper_report import parser_for, print_table, save

BLOCK_COUNT = 100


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


def measure(n: int, options: argparse.Namespace, client: Client) -> list[Heat]:
    k, s = n // 10, n // BLOCK_COUNT
    rows = np.sort(np.random.default_rng(0).choice(n, n // 6, replace=False))
    V = np.hstack([gaussian((k, s), 2, j) for j in range(BLOCK_COUNT)])
    known = Factored(gaussian((n, k), 1), V, rows)
    # The workers make the same factors from the same seeds.
    U = dask.delayed(gaussian)((n, k), 1)
    chunks = [U @ dask.delayed(gaussian)((k, s), 2, j) for j in range(BLOCK_COUNT)]
    A = da.hstack([da.from_delayed(chunk, (n, s), float) for chunk in chunks])
    with paper_race.stored(A, options.scratch) as matrices:
        return paper_race.race(matrices, rows, known.scores, known.error, options, client)


def main(argv: list[str] | None = None) -> None:
    parser = parser_for(__doc__, data=False)
    parser.add_argument("--sizes", type=int, nargs="+", default=[8000, 12000, 20000])
    paper_race.add_cluster_arguments(parser, most_blocks=6)
    options = parser.parse_args(argv)
    if any(n < BLOCK_COUNT or n % BLOCK_COUNT for n in options.sizes):
        parser.error(f"each size must be a multiple of {BLOCK_COUNT}")
    with paper_race.local_client(options.workers) as client:
        found = {n: measure(n, options, client) for n in options.sizes}
    print_table(
        ["n", "A in", f"error at g = {options.blocks}: blocks / columns", *TIME_COLUMNS],
        [
            [
                f"{n:,}",
                storage,
                paper_race.error_cell(heats, options.blocks),
                *paper_race.time_cells(heats, storage),
            ]
            for storage in STORAGES
            for n, heats in found.items()
        ],
    )
    figure = Figure((3.6 * len(found), 5.4), layout="constrained")
    grid = figure.subplots(len(STORAGES), len(found), sharey=True, squeeze=False)
    for storage, row in zip(STORAGES, grid, strict=True):
        for (n, heats), axes in zip(found.items(), row, strict=True):
            paper_race.plot_heats(axes, heats, storage, f"n = {n:,}, in {storage}")
    grid[0, 0].legend()
    save(figure, options.out, "synthetic")


if __name__ == "__main__":
    main()
