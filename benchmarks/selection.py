"""The command line that the suite and the comparison share, and the order of their work."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.workloads import GROUPS, WORKLOADS


def _absolute(text):
    return Path(text).resolve()


def parser_for(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=[*GROUPS, *WORKLOADS],
        default=["design", "decompose", "pca"],
        help="workloads, or groups of them (default: design decompose pca)",
    )
    parser.add_argument("--scratch", type=_absolute, default="scratch", help="the cache's folder")
    parser.add_argument("--seconds", type=float, default=6, help="how long to try further seeds")
    return parser


def in_turn(names, scratch):
    """Yields each workload named, with a temporary folder for the stores that it needs.

    Those on the same matrix follow one another, and those on the same store share a folder.
    """
    scratch.mkdir(parents=True, exist_ok=True)
    batches = {}
    for workload in sorted(WORKLOADS.values(), key=lambda each: each.data.file):
        if workload.name in names or any(workload in GROUPS.get(name, []) for name in names):
            batches.setdefault((workload.data, workload.prepare), []).append(workload)
    for batch in batches.values():
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            for workload in batch:
                yield workload, Path(folder)
