"""The paper's experiment on skin conductance: block scores, and error against blocks.

python -m benchmarks.paper_eda --data DIR
"""

from collections import defaultdict
from itertools import product

import numpy as np
from matplotlib.figure import Figure

import blockcur_dask as bc
from benchmarks.paper_report import parser_for, save
from benchmarks.support import load, print_table

SAMPLES_PER_MINUTE = 4 * 60
RANKS, BLOCK_SIZES, N_ROWS = (3, 5), (60, 120), 20
PAPER_BELOW_ONE = {60: 10, 120: 7}
"""For each block size, the g at which the paper's error was below 1, with k = 5."""
METHODS = {
    "U": {"selection": "leverage", "core": "pinv"},
    "default": {"row_selection": "uniform"},
}

Curves = dict[tuple[str, int, int], np.ndarray]
"""For a core, block size and rank: the mean of |A - C U R| / |A - A_k| at g = 1, 2, ..."""


def measure(A: np.ndarray, most_blocks: int, trials: int) -> Curves:
    values = np.linalg.svd(A, compute_uv=False)
    curves: Curves = defaultdict(lambda: np.zeros(most_blocks))
    for s, g, seed, core in product(BLOCK_SIZES, range(1, most_blocks + 1), range(trials), METHODS):
        cur = bc.decompose(A, n_rows=N_ROWS, n_blocks=g, block_size=s, seed=seed, **METHODS[core])
        whole = error(A, cur)
        for k in RANKS:
            share = 1 / (trials * np.linalg.norm(values[k:]))
            curves[core, s, k][g - 1] += share * whole
            if core == "U":
                curves["U_k", s, k][g - 1] += share * error(A, cur.truncate(k))
    return dict(curves)


def error(A: np.ndarray, cur: bc.CUR) -> float:
    return float(np.linalg.norm(A - A[:, cur.columns] @ cur.U.compute() @ A[cur.rows]))


def first_below_one(curve: np.ndarray) -> str:
    return str(np.argmax(curve < 1) + 1) if (curve < 1).any() else f"over {len(curve)}"


def table_rows(name: str, curves: Curves) -> list[list[object]]:
    rows = []
    for s, k in product(BLOCK_SIZES, RANKS):
        g = min(PAPER_BELOW_ONE[s], len(curves["U", s, k]))
        errors = [f"{curves[core, s, k][g - 1]:.2f}" for core in ("U", "U_k", "default")]
        firsts = [first_below_one(curves[core, s, k]) for core in METHODS]
        rows.append([name, s, k, g, *errors, *firsts])
    return rows


def describe(A: np.ndarray) -> Figure:
    figure = Figure((11, 2.8), layout="constrained")
    traces, spectrum, scores = figure.subplots(1, 3, width_ratios=(2, 1, 2))
    minutes = np.arange(A.shape[1]) / SAMPLES_PER_MINUTE
    traces.plot(minutes, A[:4].T, linewidth=0.5)
    traces.set(title="Four viewers", xlabel="minute")
    spectrum.plot(np.arange(1, len(A) + 1), covered(A), ".-")
    spectrum.set(title="|A_k| / |A|", xlabel="k")
    edges = np.append(minutes[::120], minutes[-1])
    scores.stairs(bc.block_leverage_scores(A, 5, block_size=120), edges, fill=True)
    scores.set(title="Block leverage scores, k = 5, s = 120", xlabel="minute")
    return figure


def covered(A: np.ndarray) -> np.ndarray:
    squares = np.linalg.svd(A, compute_uv=False) ** 2
    return np.sqrt(np.cumsum(squares) / squares.sum())


def plot_errors(found: dict[str, Curves]) -> Figure:
    figure = Figure((11, 2.8 * len(found)), layout="constrained")
    grid = figure.subplots(len(found), 4, sharey="row", squeeze=False)
    for (name, curves), row in zip(found.items(), grid, strict=True):
        for (s, core), axes in zip(product(BLOCK_SIZES, ("U", "U_k")), row, strict=True):
            for k, colour in zip(RANKS, ("C0", "C1"), strict=True):
                g = np.arange(1, len(curves[core, s, k]) + 1)
                axes.plot(g, curves[core, s, k], ".-", color=colour, label=f"k = {k}")
                if core == "U":
                    axes.plot(g, curves["default", s, k], ":", color=colour, label="default method")
            axes.axhline(1, color="grey", linewidth=0.8)
            axes.set(title=f"s = {s}, {core}", xlabel="blocks g", yscale="log")
            axes.locator_params(axis="x", integer=True)
        row[0].set_ylabel(f"{name}\n|A - CUR| / |A - A_k|")
    grid[0, 0].legend()
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = parser_for(__doc__, data=True)
    parser.add_argument("--matrices", nargs="+", default=["eda_films_phasic", "eda_films"])
    parser.add_argument("--blocks", type=int, default=15, help="the largest g")
    parser.add_argument("--trials", type=int, default=10)
    options = parser.parse_args(argv)
    matrices = {name: load(options.data, name).astype(float) for name in options.matrices}
    print_table(
        ["matrix", "norm in A_5", "incoherence, k = 5", "block stable rank, s = 120"],
        [
            [
                name,
                f"{covered(A)[4]:.1%}",
                f"{bc.incoherence(A, 5):.2f}",
                f"{bc.block_stable_rank(A, 5, block_size=120):.2f}",
            ]
            for name, A in matrices.items()
        ],
    )
    found = {name: measure(A, options.blocks, options.trials) for name, A in matrices.items()}
    print_table(
        ["matrix", "s", "k", "g", "U", "U_k", "default", "first g below 1: U", "default"],
        [row for name, curves in found.items() for row in table_rows(name, curves)],
    )
    save(describe(matrices[options.matrices[0]]), options.out, "eda-scores")
    save(plot_errors(found), options.out, "eda-errors")


if __name__ == "__main__":
    main()
