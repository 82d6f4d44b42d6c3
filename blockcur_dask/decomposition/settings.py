"""What a run was asked for, checked, and the sizes that follow from it."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from blockcur_dask.errors import InputError, InputTypeError
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.validation import checked_seed, fraction, one_of, whole_number

SELECTIONS = ("greedy", "leverage", "uniform")
CORES = ("ridge", "pinv", "optimal")
ROW_SELECTIONS = ("uniform", "adaptive", "leverage")
MISSING = ("raise", "mean")
DEFAULT_RANK = 10
MOST_ROWS_FOR_TOL = 2048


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

    @property
    def n_spare(self) -> int:
        """Rows read beside R's for the error estimate, if the matrix has so many."""
        return 48 if self.tol is not None else min(128, max(32, self.n_rows // 4))

    def record(self) -> dict[str, Any]:
        record = asdict(self)
        record["row_selection"] = "given" if record.pop("rows") is not None else self.row_selection
        return record


def checked_rank(matrix: Matrix, rank: Any) -> int:
    m, n = matrix.user_shape
    return whole_number("rank", rank, min(m, n), "rows" if m <= n else "columns")


def settle(
    matrix: Matrix,
    *,
    n_rows: Any = None,
    n_blocks: Any = None,
    rank: Any = None,
    tol: Any = None,
    budget: Any = 0.5,
    selection: Any = "greedy",
    core: Any = "ridge",
    row_selection: Any = "uniform",
    rows: Any = None,
    replace: Any = False,
    trials: Any = 1,
    missing: Any = "raise",
    seed: Any = None,
) -> Settings:
    m, count = matrix.shape[0], matrix.block_count
    selection = one_of("selection", selection, SELECTIONS)
    row_selection = one_of("row_selection", row_selection, ROW_SELECTIONS)
    trials, budget = whole_number("trials", trials), fraction("budget", budget, allow_one=True)
    rank = None if rank is None else checked_rank(matrix, rank)
    if not isinstance(replace, bool | np.bool_):
        raise InputTypeError(f"replace must be True or False, but it is {replace!r}.")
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
        n_rows = min(MOST_ROWS_FOR_TOL, math.ceil(budget * m))
        n_blocks = math.ceil(budget * count)
    if rows is not None:
        rows = _checked_rows(rows, m, n_rows, row_selection)
        n_rows = len(rows)
    if row_selection == "leverage" and rank is None:
        raise InputError("row_selection='leverage' scores rows for a rank. Pass rank= as well.")
    aim = rank or (DEFAULT_RANK if n_rows is None else None)
    if n_rows is None:
        n_rows = min(m, rows_for(rank or DEFAULT_RANK))
    n_rows = whole_number("n_rows", n_rows, m, "rows" if matrix.axis else "columns")
    if n_blocks is None:
        n_blocks = blocks_for(matrix, n_rows, aim)
    repeats = replace and selection != "greedy"
    return Settings(
        n_rows=n_rows,
        n_blocks=whole_number("n_blocks", n_blocks, None if repeats else count, "blocks"),
        rank=rank,
        tol=tol,
        budget=budget,
        selection=selection,
        core=one_of("core", core, CORES),
        row_selection=row_selection,
        rows=rows,
        replace=bool(replace),
        trials=trials,
        missing=one_of("missing", missing, MISSING),
        seed=checked_seed(seed),
    )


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
    given = np.asarray(rows)
    if given.dtype.kind == "b" and given.shape == (m,):
        given = np.flatnonzero(given)
    if given.ndim != 1 or given.size == 0 or given.dtype.kind not in "iu":
        raise InputError("rows must be a sequence of at least one row number, or a mask of rows.")
    if given.min() < 0 or given.max() >= m:
        wrong = given[(given < 0) | (given >= m)][0]
        raise InputError(f"rows holds {wrong}, but row numbers run from 0 to {m - 1}.")
    distinct = np.unique(given).astype(np.int64)
    if row_selection != "uniform" or n_rows not in (None, len(distinct)):
        raise InputError("rows= names the rows outright. Leave out n_rows and row_selection.")
    return distinct
