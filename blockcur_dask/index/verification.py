"""Comparing an index with its matrix by value, in one pass: all that a rebuild would store."""

import numpy as np

from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import read, task, values_of
from blockcur_dask.execution.passes.summary import Summary, summarise, summary_grid
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.index.row_index import RowIndex
from blockcur_dask.maths.arrays import Values, dense
from blockcur_dask.maths.gaps import Gaps, Position
from blockcur_dask.maths.preprocessing import Moments
from blockcur_dask.matrix.axes import spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.piece import Piece
from blockcur_dask.matrix.tiling import plan_tiles


def compare_values(matrix: Matrix, index: RowIndex, engine: Engine) -> None:
    """Raise unless the index's rows and summary are those of the matrix, which is `as_stored`.

    Rows that were added to the matrix since the index was built are left out.
    """
    sweep = Sweep(matrix, engine, Gaps("keep"))
    seed = None if index.summary is None else index.summary[2]["seed"]
    grid = summary_grid(matrix).within(slice(0, index.record["matrix"]["shape"][0]))
    positions = np.argsort(index.rows)
    rows = index.rows[positions]
    tasks, sample = summarise(sweep, grid, seed, rows)
    checks = []
    for panel in plan_tiles(index.values, 1, len(rows), entry_bytes=8).panels:
        stored = read(index.values.reader.request(positions, panel))
        now = sample.select(None, panel)
        checks.append(task("check-index", _first_difference, now, stored, rows, panel.start))
    fetch = [] if tasks is None else tasks.fetch
    held = [] if tasks is None else tasks.sketch.flat
    results = sweep.run("checking the index", checks + fetch, held)
    if (position := next(filter(None, results[: len(checks)]), None)) is not None:
        raise index.stale(matrix, f"they differ at {matrix.position(*position)}")
    if tasks is not None:
        _compare_summaries(matrix, index, tasks.finish(results[len(checks) :]), engine)


def _first_difference(now: Values, stored: Piece, rows: np.ndarray, start: int) -> Position | None:
    now = dense(values_of(now))
    then = dense(values_of(stored))
    differs = (now != then) & ((now == now) | (then == then))
    i, j = divmod(int(np.argmax(differs)), now.shape[1])
    return (int(rows[i]), start + j) if differs.any() else None


def _compare_summaries(matrix: Matrix, index: RowIndex, now: Summary, engine: Engine) -> None:
    stored = index.summary_tasks(engine)
    then = stored.finish(engine.run("reading the summary", stored.fetch, stored.sketch.flat))
    checks = [
        task(
            "check-index",
            changed_columns,
            now.moments.at(panel),
            now.sketch.select(None, panel),
            then.moments.at(panel),
            then.sketch.select(None, panel),
        )
        for panel in spans_of(now.sketch.column_edges)
    ]
    if len(changed := np.flatnonzero(np.concatenate(engine.run("checking the index", checks)))):
        column = matrix.user_columns(changed)[0] if matrix.axis else changed[0]
        raise index.stale(matrix, f"column {column} has changed outside the index's rows")


def changed_columns(
    new: Moments, new_sketch: np.ndarray, old: Moments, old_sketch: np.ndarray
) -> np.ndarray:
    """Which columns differ by more than rounding between two summaries of the same seed.

    Adding a vector d to a column moves each entry of its sketch, times its spread, by about |d|.
    So the sketch shows what the moments cannot, such as rows that have changed places.
    """
    eps = np.finfo(old_sketch.dtype).eps
    moved = np.abs(new_sketch - old_sketch).mean(axis=0) * old.spread
    shift = np.abs(new.mean - old.mean) * np.sqrt(new.count)
    change = np.maximum(moved, np.hypot(shift, new.spread - old.spread))
    # Other tiles sum in another order, and round the mean, which they subtract, differently.
    level = np.abs(old.mean) * np.sqrt(old.count)
    rounding = np.sqrt(eps) * old.spread + 8 * eps * level
    return (new.count != old.count) | (change > rounding)
