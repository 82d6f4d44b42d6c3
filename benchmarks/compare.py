"""Race the working tree against a commit. Exits 1 if the tree is slower or less accurate."""

import contextlib
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import geometric_mean, median

from benchmarks.runner import ROOT, Failed, Version, started
from benchmarks.selection import in_turn, parser_for
from benchmarks.support import lacking, table
from benchmarks.verdict import Verdict, ratios_of, verdicts

LAST_RELEASE = "3f4bdf9"
HEADER = ["workload", "pairs", "base, s", "tree, s", "time", "memory", "error", "verdict"]
PATIENCE = 8
"""An unclear workload gets this many times the usual seconds, and at least this many pairs."""


def unpack(commit, folder):
    """Put the package as it was at `commit`, and nothing else of that commit, into `folder`."""
    command = ["git", "archive", commit, "blockcur_dask"]
    archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE)
    if archive.returncode:
        raise SystemExit(f"{commit} is not a commit of this repository that holds the package.")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)


def is_enough(pairs, spent, seconds):
    """Whether a race can end, after `spent` seconds."""
    found = verdicts(pairs).values()
    if Verdict.UNCLEAR in found and Verdict.WORSE not in found:
        return spent > PATIENCE * seconds and len(pairs) >= PATIENCE
    return spent > seconds


def race(workload, base_code, folder, options):
    """Pairs of runs (base, tree), each on a new seed. The two take turns to go first."""
    scratch = options.scratch
    with contextlib.ExitStack() as stack:
        # Nothing is timed yet, so both sides can import and build their stores at once.
        with ThreadPoolExecutor() as pool:
            starting = [
                pool.submit(stack.enter_context, started(workload, 0, version, scratch))
                for version in (Version(ROOT, folder / "tree"), Version(base_code, folder / "base"))
            ]
            truth = workload.truth(scratch)
        # The tree runs before the base is asked, so that a skip cannot hide its failure.
        tree = starting[0].result()
        first = tree.run(0, truth)
        base = starting[1].result()
        start = time.monotonic() - first.seconds
        pairs = [(base.run(0, truth), first)]
        while not is_enough(pairs, time.monotonic() - start, options.seconds):
            seed = len(pairs)
            order = (base, tree) if seed % 2 else (tree, base)
            runs = {runner: runner.run(seed, truth) for runner in order}
            pairs.append((runs[base], runs[tree]))
    return pairs


def outcome(workload, base_code, folder, options):
    """The workload's row, and whether it fails the comparison."""
    blank = [workload.name] + [""] * (len(HEADER) - 2)
    if cure := lacking(workload.data.needs):
        return [*blank, f"skipped: needs {cure}"], False
    workload.data.store(options.scratch)
    try:
        pairs = race(workload, base_code, folder, options)
    except Failed as error:
        if error.code == base_code:
            return [*blank, f"skipped, as the base cannot run it: {error}"], False
        return [*blank, f"FAILED: {error}"], True
    row = [workload.name, len(pairs)]
    for side in zip(*pairs, strict=True):
        row.append(f"{median(run.seconds for run in side):.3g}")
    ratios = ratios_of(pairs)
    for name in ("time", "memory", "error"):
        row.append(f"{geometric_mean(ratios[name]):.3f}" if ratios[name] else "")
    found = verdicts(pairs)
    remarks = [f"{name} {each.name}" for name, each in found.items() if each is not Verdict.FINE]
    return [*row, ", ".join(remarks) or "fine"], Verdict.WORSE in found.values()


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--base", default=LAST_RELEASE, help="default: the last release")
    options = parser.parse_args(argv)
    failed = []
    verdicts_given = 0
    with tempfile.TemporaryDirectory() as base_code:
        unpack(options.base, base_code)
        print(f"Ratios are of the working tree to {options.base}.\n\n{table(HEADER, [])}", end="")
        for workload, folder in in_turn(options.only, options.scratch):
            row, fails = outcome(workload, Path(base_code).resolve(), folder, options)
            print("|", *(f"{cell} |" for cell in row), flush=True)
            verdicts_given += not row[-1].startswith("skipped")
            if fails:
                failed.append(workload.name)
    if not verdicts_given:
        return "\nEvery workload was skipped, so nothing was compared."
    return f"\nWorse than {options.base}: {', '.join(failed)}." if failed else 0


if __name__ == "__main__":
    sys.exit(main())
