"""Which parts of the matrix a run read, as stripes that HTML and matplotlib both draw."""

from dataclasses import dataclass

import numpy as np

from blockcur_dask.cur.result import Decomposition
from blockcur_dask.designs.network import Network
from blockcur_dask.display.text import counted
from blockcur_dask.learning.results import ReadPlan

# Told apart by colour-blind readers, and legible on white and on black.
CHOSEN = "#e8710a"
SAMPLED = "#1f7fd1"
SCANNED = "#8fbfe6"
SKIPPED = "#8a8f98"
FAINTEST = 0.55


@dataclass(frozen=True)
class Layer:
    """Runs of rows (`axis` 0) or of columns (1), as (start, stop) pairs that do not overlap."""

    label: str
    colour: str
    axis: int
    runs: np.ndarray


@dataclass(frozen=True)
class Coverage:
    """In the user's orientation, bottom layer first. Regions lie one after another."""

    shape: tuple[int, int]
    layers: tuple[Layer, ...]
    rest: str | None
    """What became of the part under no layer; None if there is none."""

    def stripes(self, layer: Layer, bins: int) -> list[tuple[float, float, float]]:
        """(start, stop, opacity) in shares of the side. A run narrower than a bin shows faintly."""
        size = self.shape[layer.axis]
        bins = min(bins, size)
        before = np.concatenate([[0], np.cumsum(np.diff(layer.runs).ravel())])
        ramp = np.column_stack([before[:-1], before[1:]]).ravel()
        covered = np.diff(np.interp(np.linspace(0, size, bins + 1), layer.runs.ravel(), ramp))
        level = np.ceil(np.round(4 * covered * bins / size, 9))
        level[(covered > 0) & (level == 0)] = 1
        cuts = np.flatnonzero(np.diff(level, prepend=-1, append=-1))
        return [
            (start / bins, stop / bins, FAINTEST + (1 - FAINTEST) * (level[start] - 1) / 3)
            for start, stop in zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True)
            if level[start]
        ]


def runs_of(positions: np.ndarray) -> np.ndarray:
    positions = np.sort(positions)
    return np.column_stack([positions, positions + 1])


def of_result(result: Decomposition) -> Coverage:
    report = result.report
    axis = result.axis
    edges = result.block_edges
    blocks = np.column_stack([edges[result.blocks], edges[result.blocks + 1]])
    scanned = np.array(report.scanned_rows, np.int64).reshape(-1, 2)
    sampled = result.rows if axis else result.columns
    # The share of the matrix that was read for anything but the sampled rows.
    if report.index is None:
        beyond = report.share_read - np.diff(scanned).sum() / result.shape[1 - axis]
    else:
        beyond = report.chunks_read / max(1, report.total_chunks)
    if beyond > 0.999 and len(blocks) < len(edges) - 1:
        scanned = np.array([[0, result.shape[1 - axis]]])
    what = "row" if axis else "column"
    factor = "R" if axis else "C"
    other = "C" if axis else "R"
    origin = "" if report.index is None else ", from the index"
    label = f"{counted(len(sampled), what)} in {factor}{origin}"
    layers = [
        Layer(label, SAMPLED, 1 - axis, runs_of(sampled)),
        Layer(f"{counted(len(blocks), 'block')} in {other}", CHOSEN, axis, blocks),
    ]
    if np.diff(scanned).sum() > len(sampled):
        layers.insert(0, Layer("also read", SCANNED, 1 - axis, scanned))
    # A block that cuts across chunks brings their other columns along; which, is not recorded.
    drawn = max(np.diff(blocks).sum() / edges[-1], len(blocks) / (len(edges) - 1))
    rest = "skipped" if beyond < drawn + 0.02 else "skipped, unless in a block's chunks"
    return _coverage(result.shape, layers, rest)


def of_plan(plan: ReadPlan, axis: int, is_design: bool = False) -> Coverage:
    """The blocks are not yet chosen, so they are drawn evenly spaced."""
    count = min(plan.n_blocks, plan.block_count)
    blocks = ((np.arange(count) + 0.5) * plan.block_count / count).astype(np.int64)
    runs = runs_of(blocks) * (plan.shape[axis] / plan.block_count)
    layers = [Layer(f"{counted(count, 'block')}, yet to be chosen", CHOSEN, axis, runs)]
    if sampled := plan.rows_from_index:
        label = f"{counted(len(sampled), 'row' if axis else 'column')} from the index"
        layers.insert(0, Layer(label, SAMPLED, 1 - axis, runs_of(np.array(sampled))))
    elif is_design:  # Its rows are spread over the matrix.
        rows = np.arange(plan.n_rows) * plan.shape[0] // plan.n_rows
        label = f"{counted(plan.n_rows, 'row')} to learn from"
        layers.insert(0, Layer(label, SAMPLED, 0, runs_of(rows)))
        return _coverage(plan.shape, layers, "skipped, unless in those rows' chunks")
    whole = plan.shape[0] * plan.shape[1] * np.dtype(plan.dtype).itemsize
    if any(step.source == "matrix" and step.decoded_bytes >= whole for step in plan.steps):
        everything = np.array([[0, plan.shape[1 - axis]]])
        layers.insert(0, Layer("also read", SCANNED, 1 - axis, everything))
    elif plan.scanned_rows:
        label = f"read for the sampled {'rows' if axis else 'columns'}"
        layers.insert(0, Layer(label, SCANNED, 1 - axis, np.array(plan.scanned_rows)))
    return _coverage(plan.shape, layers, "skipped")


def of_design(network: Network) -> Coverage:
    """Not what was read, but what is to be measured of each new row."""
    label = f"{counted(len(network.block_order), 'block')} to measure"
    layer = Layer(label, CHOSEN, 1, runs_of(network.columns))
    return _coverage(network.shape, [layer], "completed from those")


def _coverage(shape: tuple[int, int], layers: list[Layer], rest: str) -> Coverage:
    full = any(np.diff(layer.runs).sum() > shape[layer.axis] - 0.5 for layer in layers)
    return Coverage(shape, tuple(layers), None if full else rest)
