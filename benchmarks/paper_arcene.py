"""The paper's experiment on Arcene: blocks of 12 columns against single columns.

python -m benchmarks.paper_arcene --data DIR
"""

import dask.array as da
import numpy as np
from matplotlib.figure import Figure

import blockcur_dask as bc
from benchmarks import paper_race
from benchmarks.paper_race import TIME_COLUMNS
from benchmarks.paper_report import parser_for, save
from benchmarks.support import load, local_client, print_table

BLOCK_SIZE = 12


def default_errors(A: np.ndarray, rows: np.ndarray, g: int) -> list[float]:
    """The default method's error with g blocks, and with as many single columns."""
    sizes = [(BLOCK_SIZE, g), (1, g * BLOCK_SIZE)]
    runs = [bc.decompose(A, rows=rows, block_size=s, n_blocks=n, seed=0) for s, n in sizes]
    return [cur.error(A) for cur in runs]


def main(argv: list[str] | None = None) -> None:
    parser = parser_for(__doc__, data=True)
    paper_race.add_cluster_arguments(parser, most_blocks=10, repeats=3)
    options = parser.parse_args(argv)
    stored = load(options.data, "arcene")
    A = stored.astype(float)
    edges = np.append(np.arange(0, A.shape[1], BLOCK_SIZE), A.shape[1])
    counts = range(1, options.blocks + 1)
    r = len(A) // 6

    def error(columns: np.ndarray, weights: np.ndarray) -> float:
        C = A[:, columns] * weights
        return float(np.linalg.norm(A - C @ np.linalg.pinv(C[rows]) @ A[rows]) / np.linalg.norm(A))

    blocked = da.from_array(stored, (-1, BLOCK_SIZE))
    with paper_race.ingested(blocked, None, options.scratch) as path:
        rows = paper_race.indexed_rows(path, r)
        scores = bc.block_leverage_scores(A[rows], r, block_size=1)
        heats = paper_race.draw_heats(scores, edges, options)
        with local_client(options.workers) as client:
            ways = paper_race.with_small_chunk_variants(paper_race.ways(path, rows, client))
            seconds = {name: paper_race.race(way, heats) for name, way in ways.items()}
    errors = np.array([heat.errors(error) for heat in heats])
    default = {g: default_errors(A, rows, g) for g in counts}
    print_table(
        ["A in", *TIME_COLUMNS],
        [[name, *paper_race.time_cells(each)] for name, each in seconds.items()],
    )
    print(paper_race.chunks_line(heats, edges), end="\n\n")
    print_table(
        ["g", "Algorithm 1's error: blocks / columns", "the default method's"],
        [
            [g, paper_race.error_cell(heats, errors, g), "{:.3f} / {:.3f}".format(*default[g])]
            for g in counts
        ],
    )
    figure = Figure((10, 3.6), layout="constrained")
    speed, accuracy = figure.subplots(1, 2)
    drawn = [heat.g for heat in heats]
    for name, each in seconds.items():
        R, blocks, columns = each.T
        speed.plot(drawn, (R + columns) / (R + blocks), ".", label=name)
    speed.set(title="Speed-up in sampling C and R", xlabel="blocks g", ylim=(0, None))
    accuracy.plot(drawn, errors[:, 0], "o", label="blocks")
    accuracy.plot(drawn, errors[:, 1], "x", label="single columns")
    accuracy.plot(counts, [default[g][0] for g in counts], ":", label="default method")
    accuracy.set(title="|A - CUR| / |A|", xlabel="blocks g", yscale="log")
    for axes in (speed, accuracy):
        axes.legend(fontsize="small")
        axes.locator_params(axis="x", integer=True)
    save(figure, options.out, "arcene")


if __name__ == "__main__":
    main()
