"""What a run was asked for, checked, and the sizes that follow from it."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.execution.passes.weights import checked_preprocessing
from blockcur_dask.maths.statistics.preprocessing import Preprocessing
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.validation import checked_seed, flag, fraction, one_of, whole_number

SELECTIONS = ("greedy", "leverage", "uniform")
CORES = ("ridge", "pinv", "optimal")
ROW_SELECTIONS = ("greedy", "uniform", "adaptive", "leverage")
MISSING = ("raise", "mean")
DEFAULT_RANK = 10
MOST_ROWS_FOR_TOL = 2048
MOST_TRIALS = 1000
MOST_DRAWS = 1_000_000


@dataclass(frozen=True)
class Settings:
    """With `tol`, `n_rows` and `n_blocks` are the most that the budget allows."""

    n_rows: int
    n_blocks: int
    rank: int | None
    tol: float | None
    budget: float
    selection: str
    core: str
    row_selection: str
    rows: np.ndarray | None
    replace: bool
    trials: int
    missing: str
    seed: int
    row_pool: int | None
    """How many rows the greedy choice of R reads; None until `prepare` gives the default."""
    blocks: np.ndarray
    exclude_blocks: np.ndarray
    preprocessing: Preprocessing

    @property
    def pool(self) -> int:
        """How many rows the core is fitted to."""
        return self.row_pool or self.n_rows

    @property
    def n_held_out(self) -> int:
        """Rows that are read but held out from choosing and fitting, if the matrix has so many."""
        return 48 if self.tol is not None else min(128, max(32, self.n_rows // 4))

    def record(self) -> dict[str, Any]:
        """For the report."""
        record = {field.name: getattr(self, field.name) for field in fields(self)}
        record["row_selection"] = "given" if record.pop("rows") is not None else self.row_selection
        record.update(blocks=self.blocks.tolist(), exclude_blocks=self.exclude_blocks.tolist())
        del record["preprocessing"]
        return record | self.preprocessing.record()


def checked_rank(matrix: Matrix, rank: Any) -> int:
    m, n = matrix.user_shape
    return whole_number("rank", rank, min(m, n), "rows" if m <= n else "columns")


def resolve_settings(
    matrix: Matrix,
    *,
    n_rows: Any = None,
    n_blocks: Any = None,
    rank: Any = None,
    tol: Any = None,
    budget: Any = 0.5,
    selection: Any = "greedy",
    core: Any = "ridge",
    row_selection: Any = None,
    row_pool: Any = None,
    rows: Any = None,
    replace: Any = False,
    trials: Any = 1,
    missing: Any = "raise",
    seed: Any = None,
    blocks: Any = None,
    exclude_blocks: Any = None,
    center: Any = False,
    scale: Any = False,
    weights: Any = None,
) -> Settings:
    """The arguments of `decompose`, checked, with the sizes that were left out filled in."""
    m = matrix.shape[0]
    count = matrix.block_count
    selection = one_of("selection", selection, SELECTIONS)
    core = one_of("core", core, CORES)
    replace = flag("replace", replace)
    what = "rows" if matrix.axis else "columns"
    if row_selection is None:
        drawn = rows is not None or replace or selection != "greedy" or core == "pinv"
        row_selection = "uniform" if drawn and row_pool is None else "greedy"
    row_selection = one_of("row_selection", row_selection, ROW_SELECTIONS)
    if row_pool is not None:
        row_pool = whole_number("row_pool", row_pool, m, what)
    _check_pool(row_selection, row_pool, rows, replace)
    trials = _at_most("trials", trials, MOST_TRIALS)
    budget = fraction("budget", budget, allow_one=True)
    rank = None if rank is None else checked_rank(matrix, rank)
    blocks, exclude_blocks = _checked_blocks(blocks, exclude_blocks, count)
    allowed = count - len(exclude_blocks)
    if tol is not None:
        tol = fraction("tol", tol)
        fixed = {"n_rows": n_rows, "n_blocks": n_blocks, "rows": rows}
        clashes = [name for name, value in fixed.items() if value is not None]
        clashes += ["trials"] * (trials > 1) + ["replace"] * bool(replace)
        clashes += ["row_selection='leverage'"] * (row_selection == "leverage")
        if clashes:
            raise InputError(
                f"tol grows rows and blocks by itself, so it cannot go with {clashes[0]}. "
                "Leave one out; budget= limits what tol may read."
            )
        n_rows = min(MOST_ROWS_FOR_TOL, math.ceil(budget * m)) if row_pool is None else row_pool
        n_blocks = min(allowed, max(len(blocks), math.ceil(budget * count)))
    if rows is not None:
        rows = _checked_rows(rows, m, n_rows, row_selection)
        n_rows = len(rows)
    if row_selection == "leverage" and rank is None:
        raise InputError("row_selection='leverage' scores rows for a rank. Pass rank= as well.")
    aim = rank or (DEFAULT_RANK if n_rows is None else None)
    if n_rows is None:
        n_rows = min(row_pool or m, rows_for(rank or DEFAULT_RANK))
    n_rows = whole_number("n_rows", n_rows, m, what)
    if row_pool is not None and row_pool < n_rows:
        raise InputError(f"row_pool is {row_pool}, but R takes {n_rows} rows from it. Raise it.")
    if n_blocks is None and len(blocks) and rank is None:
        n_blocks = len(blocks)
    elif n_blocks is None:
        n_blocks = min(allowed, max(len(blocks), blocks_for(matrix, n_rows, aim)))
    if replace and selection != "greedy":
        n_blocks = _at_most("n_blocks", n_blocks, MOST_DRAWS)
    else:
        kind = "blocks that are not excluded" if len(exclude_blocks) else "blocks"
        n_blocks = whole_number("n_blocks", n_blocks, allowed, kind)
    if n_blocks < len(blocks):
        raise InputError(f"n_blocks is {n_blocks}, but blocks names {len(blocks)}. Raise it.")
    return Settings(
        n_rows=n_rows,
        n_blocks=n_blocks,
        rank=rank,
        tol=tol,
        budget=budget,
        selection=selection,
        core=core,
        row_selection=row_selection,
        rows=rows,
        replace=replace,
        trials=trials,
        missing=one_of("missing", missing, MISSING),
        seed=checked_seed(seed),
        row_pool=row_pool,
        blocks=blocks,
        exclude_blocks=exclude_blocks,
        preprocessing=checked_preprocessing(matrix, center, scale, weights),
    )


def _at_most(name: str, value: Any, most: int) -> int:
    if (number := whole_number(name, value)) > most:
        raise InputError(f"{name} is {number:,}, and the limit is {most:,}. Ask for fewer.")
    return number


def _check_pool(row_selection: str, row_pool: int | None, rows: Any, replace: bool) -> None:
    if row_pool is not None and (row_selection != "greedy" or rows is not None):
        raise InputError(
            "row_pool goes with row_selection='greedy', and not with rows=. Leave it out."
        )
    if row_selection == "greedy" and replace:
        raise InputError("Greedy rows are not drawn, so they cannot repeat. Leave out replace.")


def _checked_blocks(blocks: Any, excluded: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    wanted, barred = (
        np.zeros(0, np.int64)
        if given is None or np.size(given) == 0
        else _numbers(name, given, count, "block")
        for name, given in (("blocks", _listed(blocks)), ("exclude_blocks", _listed(excluded)))
    )
    for given in map(np.asarray, (_listed(blocks), _listed(excluded))):
        if given.dtype.kind in "iu" and given.size == count > 2 and given.max() <= 1:
            raise InputError(
                f"{count} zeros and ones could be a mask or block numbers. For a mask, pass "
                "True and False."
            )
    if len(both := np.intersect1d(wanted, barred)):
        raise InputError(
            f"Block {both[0]} is in both blocks and exclude_blocks. Leave it out of one."
        )
    if len(barred) == count:
        raise InputError("exclude_blocks names every block. Leave at least one to choose.")
    return wanted, barred


def _listed(given: Any) -> Any:
    return sorted(given) if isinstance(given, set | frozenset) else given


def _numbers(name: str, given: Any, count: int, what: str) -> np.ndarray:
    """Distinct sorted numbers of rows or blocks, from a sequence of them or from a mask."""
    given = np.asarray(given)
    if given.dtype.kind == "b" and given.shape == (count,):
        given = np.flatnonzero(given)
    if given.ndim != 1 or given.dtype.kind not in "iu":
        raise InputError(f"{name} must be a sequence of {what} numbers, or {count} booleans.")
    if len(wrong := given[(given < 0) | (given >= count)]):
        raise InputError(f"{name} holds {wrong[0]}, but {what} numbers run from 0 to {count - 1}.")
    return np.unique(given).astype(np.int64)


def rows_for(rank: int) -> int:
    """Noise in r sampled rows adds about rank / (r - rank) to the squared error."""
    return 2 * rank + 20


def blocks_for(matrix: Matrix, n_rows: int, rank: int | None = None) -> int:
    """Three columns for each row, from at least three blocks, since neighbours are alike.

    A narrow matrix keeps at most half its blocks, unless the rank needs more.
    """
    count = matrix.block_count
    enough = math.ceil(3 * n_rows * count / matrix.shape[1])
    needed = math.ceil((2 * rank if rank else n_rows) * count / matrix.shape[1])
    return min(count, max(enough, min(3, count // 2)), max(needed, count // 2))


def _checked_rows(rows: Any, m: int, n_rows: Any, row_selection: str) -> np.ndarray:
    if np.size(rows) == 0 or not len(distinct := _numbers("rows", rows, m, "row")):
        raise InputError("rows must be a sequence of at least one row number, or a mask of rows.")
    if row_selection != "uniform" or n_rows not in (None, len(distinct)):
        raise InputError("rows= names the rows outright. Leave out n_rows and row_selection.")
    return distinct
