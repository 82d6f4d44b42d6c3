"""What the benchmarks share: optional packages, public matrices, a cluster, and tables."""

import importlib.util
import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from distributed import Client


@dataclass(frozen=True)
class Need:
    """Something that may be absent, and how to get it."""

    is_met: Callable
    cure: str
    module: str | None = None
    """Imported before any timing."""


def python_package(module, distribution):
    top = module.partition(".")[0]
    return Need(lambda: importlib.util.find_spec(top), f"pip install {distribution}", module)


def lacking(needs):
    """How to meet the needs that are unmet; empty if there are none."""
    return " and ".join(need.cure for need in needs if not need.is_met())


def load(folder, name):
    """A public matrix; docs/data.md lists them."""
    for path in (folder / f"{name}.npz", folder / "matrices" / f"{name}.npz"):
        if path.is_file():
            with np.load(path) as file:
                return file["A"]
    raise SystemExit(f"There is no {name}.npz in {folder}. docs/data.md lists the data.")


def local_client(workers, **options):
    """A client with its own cluster of one-thread worker processes, on loopback."""
    return Client(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        silence_logs=logging.ERROR,
        **options,
    )


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def print_table(header, rows):
    print(table(header, rows))


def publish(page, name, text):
    """Print a section, and put it between its markers in a docs page, if one is given."""
    print(f"## {name}\n\n{text}", flush=True)
    if page is not None:
        start = f"<!-- {name} -->\n"
        end = f"<!-- /{name} -->"
        before, rest = Path(page).read_text().split(start)
        Path(page).write_text(f"{before}{start}{text}{end}{rest.split(end)[1]}")
