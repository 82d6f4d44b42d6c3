"""Time, memory and error of each workload, beside its peers. See benchmarks/README.md."""

import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path
from statistics import median

import psutil

from benchmarks.runner import ROOT, Failed, Stopped, Version, started
from benchmarks.selection import in_turn, parser_for
from benchmarks.support import lacking, publish, table
from benchmarks.workloads import GROUPS

HEADER = ["workload", "method", "s", "over ours", "seeds", "peak MB", "read", "error", "right"]
MOST_SEEDS = 9


def measure(runner, truth, options):
    runs = [runner.run(0, truth, options.limit)]
    while len(runs) < MOST_SEEDS and sum(run.seconds for run in runs) < options.seconds:
        runs.append(runner.run(len(runs), truth, options.limit))
    return runs


def cells(runs, our_seconds):
    """Medians over the seeds, but the worst seed's memory and components."""
    seconds = median(run.seconds for run in runs)
    scores = [run.score for run in runs]
    worst = max(scores, key=lambda score: (score.wrongly_settled, score.wrong))
    right = f"{worst.separated - worst.wrong} of {worst.separated}" if worst.separated else ""
    if worst.wrongly_settled:
        right += f"; {worst.wrongly_settled} wrongly settled"
    return [
        f"{seconds:.3g}",
        f"{seconds / our_seconds:.3g}x" if our_seconds else "",
        len(runs),
        f"{max(run.memory for run in runs) / 1e6:,.0f}",
        f"{median(score.share_read for score in scores):.1%}" if worst.share_read else "",
        f"{median(score.error for score in scores):#.4g}" if worst.error is not None else "",
        right,
    ]


def rows_of(workload, folder, options, failures):
    """Yields a row for our method, then one for each peer. Errors are added to `failures`."""
    if cure := lacking(workload.data.needs):
        yield [workload.name, f"skipped: needs {cure}"]
        return
    workload.data.store(options.scratch)
    truth = workload.truth(options.scratch)
    our_seconds = None
    for number, method in enumerate([workload.ours, *workload.peers]):
        label = ["" if number else workload.name, str(method)]
        if cure := lacking(method.needs):
            yield [*label, f"skipped: needs {cure}"]
            continue
        try:
            with started(workload, number, Version(ROOT, folder), options.scratch) as runner:
                runs = measure(runner, truth, options)
        except Failed as error:
            if number == 0 or not isinstance(error, Stopped):
                failures.append(f"{workload.name}, {method}: {error}")
            yield [*label, str(error)]
            continue
        yield [*label, *cells(runs, our_seconds)]
        if number == 0:
            our_seconds = median(run.seconds for run in runs)


def section(rows, limit):
    """A table, and the conditions under which it was measured."""
    padded = [row + [""] * (len(HEADER) - len(row)) for row in rows]
    width = len(HEADER) if any(row[-1] for row in padded) else len(HEADER) - 1
    text = table(HEADER[:width], [row[:width] for row in padded])
    libraries = ", ".join(f"{name} {version(name)}" for name in ("dask", "zarr", "numpy"))
    return (
        f"{text}\nOn {os.cpu_count()} cores ({platform.machine()}) and "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; Python {platform.python_version()}, "
        f"{libraries}.\nA run is stopped after {limit:g} s.\n"
    )


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--limit", type=float, default=240, help="seconds for one run")
    parser.add_argument("--page", type=Path, help="a page in which to rewrite whole groups' tables")
    options = parser.parse_args(argv)
    found = {}
    failures = []
    for workload, folder in in_turn(options.only, options.scratch):
        for row in rows_of(workload, folder, options, failures):
            print(*row, sep=" | ", file=sys.stderr, flush=True)
            found.setdefault(workload.name, []).append(row)
    for name, group in GROUPS.items():
        rows = [row for workload in group for row in found.get(workload.name, [])]
        page = options.page if name in options.only else None
        if rows:
            publish(page, name, section(rows, options.limit))
    return "\n".join(failures) or 0


if __name__ == "__main__":
    sys.exit(main())
