"""The paper's experiment on Arcene: blocks of 12 columns against single columns.

python -m benchmarks.paper_arcene --data DIR
"""

import dask.array as da
import numpy as np
from matplotlib.figure import Figure

import blockcur_dask as bc
from benchmarks import paper_race
from benchmarks.paper_race import STORAGES, TIME_COLUMNS
from benchmarks.paper_report import load, parser_for, print_table, save

BLOCK_SIZE = 12


def main(argv: list[str] | None = None) -> None:
    parser = parser_for(__doc__, data=True)
    parser.add_argument("--rows", type=int, help="r (default: a sixth of the rows)")
    parser.add_argument("--columns", type=int, help="use only the first so many")
    paper_race.add_cluster_arguments(parser, most_blocks=10)
    options = parser.parse_args(argv)
    A = load(options.data, "arcene")[:, : options.columns].astype(float)
    rng, counts = np.random.default_rng(0), range(1, options.blocks + 1)
    rows = np.sort(rng.choice(len(A), options.rows or len(A) // 6, replace=False))
    R = A[rows]

    def error(columns: np.ndarray, weights: np.ndarray) -> float:
        C = A[:, columns] * weights
        return float(np.linalg.norm(A - C @ np.linalg.pinv(C[rows]) @ R) / np.linalg.norm(A))

    scores = bc.block_leverage_scores(R, len(rows), block_size=1)
    default = {
        g: bc.decompose(A, rows=rows, n_blocks=g, block_size=BLOCK_SIZE, seed=0).error(A)
        for g in counts
    }
    with (
        paper_race.local_client(options.workers) as client,
        paper_race.stored(da.from_array(A, (-1, BLOCK_SIZE)), options.scratch) as matrices,
    ):
        heats = paper_race.race(matrices, rows, scores, error, options, client)
    print_table(
        ["A in", *TIME_COLUMNS], [[each, *paper_race.time_cells(heats, each)] for each in STORAGES]
    )
    print_table(
        ["g", "Algorithm 1's error: blocks / columns", "default method's error"],
        [[g, paper_race.error_cell(heats, g), f"{default[g]:.3f}"] for g in counts],
    )
    figure = Figure((10, 3), layout="constrained")
    speed, errors, both = figure.subplots(1, 3)
    drawn = [heat.g for heat in heats]
    for storage in STORAGES:
        blocks, columns = np.transpose([heat.column_seconds[storage] for heat in heats])
        speed.plot(drawn, columns / blocks, "o", label=f"in {storage}")
    speed.set(title="Speed-up in sampling C", xlabel="blocks g", ylim=(0, None))
    errors.plot(drawn, [heat.errors[0] for heat in heats], "o", label="blocks")
    errors.plot(drawn, [heat.errors[1] for heat in heats], "x", label="single columns")
    errors.plot(counts, list(default.values()), ":", label="default method")
    errors.set(title="|A - CUR| / |A|", xlabel="blocks g", yscale="log")
    paper_race.plot_heats(both, heats, "memory", "In memory")
    both.set_yscale("log")
    for axes in (speed, errors):
        axes.legend()
        axes.locator_params(axis="x", integer=True)
    save(figure, options.out, "arcene")


if __name__ == "__main__":
    main()
