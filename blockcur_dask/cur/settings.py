"""What a run was asked for, checked, and the sizes that follow from it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import Field, dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from blockcur_dask.cur.options import RunOptions, Value
from blockcur_dask.errors import InputError
from blockcur_dask.execution.weights import checked_preprocessing
from blockcur_dask.learning.requests import (
    Wishes,
    checked_wishes,
    distinct_numbers,
)
from blockcur_dask.maths.preprocessing import Preprocessing
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.readers.source_array import Annotations
from blockcur_dask.validation import checked_seed, flag, fraction, one_of, whole_number

DEFAULT_RANK = 10
MOST_ROWS_FOR_TOL = 2048
MOST_MATCHING_ROWS = 256
"""Rows that follow from the blocks stop here. The fit costs the cube of their pool."""
MOST_HELD_OUT = 128
MOST_TRIALS = 1000
MOST_DRAWS = 1_000_000


_CHECKS: dict[Value, Callable[[str, Any], Any]] = {
    Value.COUNT: whole_number,
    Value.SEED: lambda name, value: checked_seed(value),
    Value.FRACTION: fraction,
    Value.SHARE: partial(fraction, allow_one=True),
    Value.FLAG: flag,
}
"""The other kinds are checked with the `Wishes`, or against the matrix."""


@dataclass(frozen=True, kw_only=True)
class Settings(RunOptions, Wishes):
    """A run's options, checked and complete.

    With `tol`, `n_rows` and `n_blocks` are the most that the budget allows. Any `rows` are sorted
    numbers. `row_pool` is None until `prepare` gives its default.
    """

    preprocessing: Preprocessing
    fewest_rows: int | None = None
    """If `n_rows` follows from the blocks, how far it may give way to the index or to memory."""

    @property
    def pool(self) -> int:
        """How many rows the core is fitted to."""
        return self.row_pool or self.n_rows

    @property
    def n_held_out(self) -> int:
        """Rows that are read but held out from choosing and fitting, if the matrix has so many."""
        return 48 if self.tol is not None else min(MOST_HELD_OUT, max(32, self.n_rows // 4))

    @property
    def needs_held_out(self) -> bool:
        """Whether the method itself uses held-out rows, so that a sketch cannot replace them."""
        return self.tol is not None or self.trials > 1 or self.row_selection == "adaptive"

    def record(self) -> dict[str, Any]:
        """For the report."""
        record = {field.name: getattr(self, field.name) for field in fields(RunOptions)}
        record["row_selection"] = "given" if record.pop("rows") is not None else self.row_selection
        return record | super().record() | self.preprocessing.record()


def checked_rank(matrix: Matrix, rank: Any) -> int:
    m, n = matrix.user_shape
    return whole_number("rank", rank, min(m, n), "rows" if m <= n else "columns")


def resolve_settings(
    matrix: Matrix, arguments: Mapping[str, Any], annotations: Annotations | None = None
) -> Settings:
    """The arguments of `decompose`, checked, with the sizes that were left out filled in."""
    options = {each.name: _checked(each, arguments[each.name]) for each in fields(RunOptions)}
    steps = (arguments["center"], arguments["scale"], arguments["weights"])
    for name in ("costs", "target"):
        if options[name] is not None and options["selection"] != "greedy":
            raise InputError(
                f"selection={options['selection']!r} draws blocks without regard to {name}. "
                "Leave one out."
            )
    options |= vars(checked_wishes(matrix, arguments, annotations))
    settings = Settings(**options, preprocessing=checked_preprocessing(matrix, *steps))
    _at_most("trials", settings.trials, MOST_TRIALS)
    if settings.rank is not None:
        checked_rank(matrix, settings.rank)
    settings = _with_row_selection(matrix, settings)
    if settings.tol is not None:
        settings = _with_budget(matrix, settings)
    if settings.rows is not None:
        rows = _checked_rows(settings, matrix.shape[0])
        settings = replace(settings, rows=rows, n_rows=len(rows))
    if settings.row_selection == "leverage" and settings.rank is None:
        raise InputError("row_selection='leverage' scores rows for a rank. Pass rank= as well.")
    n_rows = _row_count(matrix, settings)
    sized = replace(settings, n_rows=n_rows, n_blocks=_block_count(matrix, settings, n_rows))
    says_blocks = settings.n_blocks or len(settings.blocks) or settings.max_cost is not None
    if settings.n_rows or settings.rank or not says_blocks:
        return sized
    return replace(sized, n_rows=max(n_rows, _matching_rows(matrix, sized)), fewest_rows=n_rows)


def _matching_rows(matrix: Matrix, settings: Settings) -> int:
    """Rows enough for the rank that C may have. R stays within half of the matrix."""
    columns = math.ceil(settings.purpose.likely_count(settings.n_blocks) * matrix.mean_width)
    most = min(MOST_MATCHING_ROWS, settings.row_pool or matrix.shape[0] // 2)
    return min(most, rows_for(columns))


def _checked(declared: Field[Any], value: Any) -> Any:
    kind = declared.metadata["kind"]
    if value is None and declared.metadata["optional"]:
        return None
    if isinstance(kind, tuple):
        return one_of(declared.name, value, kind)
    return _CHECKS[kind](declared.name, value) if kind in _CHECKS else value


def _with_row_selection(matrix: Matrix, settings: Settings) -> Settings:
    """Rows are chosen greedily, unless another option asks for the paper's uniform draw."""
    if settings.row_selection is None:
        as_in_paper = settings.replace or settings.selection != "greedy" or settings.core == "pinv"
        drawn = (as_in_paper or settings.rows is not None) and settings.row_pool is None
        settings = replace(settings, row_selection="uniform" if drawn else "greedy")
    if settings.row_pool is not None:
        _at_most_all_rows("row_pool", settings.row_pool, matrix)
    _check_pool(settings)
    return settings


def _with_budget(matrix: Matrix, settings: Settings) -> Settings:
    """For `tol`, the sizes are the most that it may grow to."""
    clashes = {
        "n_rows": settings.n_rows is not None,
        "n_blocks": settings.n_blocks is not None,
        "rows": settings.rows is not None,
        "trials": settings.trials > 1,
        "replace": settings.replace,
        "row_selection='leverage'": settings.row_selection == "leverage",
    }
    for name, given in clashes.items():
        if given:
            raise InputError(
                f"tol grows rows and blocks by itself, so it cannot go with {name}. "
                "Leave one out; budget= limits what tol may read."
            )
    most_rows = min(MOST_ROWS_FOR_TOL, math.ceil(settings.budget * matrix.shape[0]))
    most_blocks = math.ceil(settings.budget * matrix.eligible_count)
    n_blocks = _within_named_blocks(most_blocks, matrix, settings)
    return replace(settings, n_rows=settings.row_pool or most_rows, n_blocks=n_blocks)


def _row_count(matrix: Matrix, settings: Settings) -> int:
    n_rows = settings.n_rows
    pool = settings.row_pool
    if n_rows is None:
        n_rows = min(pool or matrix.shape[0], rows_for(settings.rank or DEFAULT_RANK))
    _at_most_all_rows("n_rows", n_rows, matrix)
    if pool is not None and pool < n_rows:
        raise InputError(f"row_pool is {pool}, but R takes {n_rows} rows from it. Raise it.")
    return n_rows


def _block_count(matrix: Matrix, settings: Settings, n_rows: int) -> int:
    n_blocks = settings.n_blocks
    named = len(settings.blocks)
    if n_blocks is None and settings.max_cost is not None:
        n_blocks = settings.affordable(matrix.block_count)
    elif n_blocks is None and named and settings.rank is None:
        n_blocks = named
    elif n_blocks is None:
        rank = settings.rank or (DEFAULT_RANK if settings.n_rows is None else None)
        n_blocks = _within_named_blocks(blocks_for(matrix, n_rows, rank), matrix, settings)
    if settings.replace and settings.selection != "greedy" and n_blocks >= named:
        _at_most("n_blocks", n_blocks, MOST_DRAWS)
    else:
        settings.check_count(n_blocks, matrix)
    return settings.affordable(n_blocks)


def _within_named_blocks(count: int, matrix: Matrix, settings: Settings) -> int:
    """At least the blocks that must be in C, and at most those that may."""
    allowed = matrix.block_count - len(settings.exclude_blocks)
    return min(allowed, max(len(settings.blocks), count))


def _at_most_all_rows(name: str, count: int, matrix: Matrix) -> None:
    whole_number(name, count, matrix.shape[0], "rows" if matrix.axis else "columns")


def _at_most(name: str, count: int, most: int) -> None:
    if count > most:
        raise InputError(f"{name} is {count:,}, and the limit is {most:,}. Ask for fewer.")


def _check_pool(settings: Settings) -> None:
    greedy = settings.row_selection == "greedy"
    if settings.row_pool is not None and (not greedy or settings.rows is not None):
        raise InputError(
            "row_pool goes with row_selection='greedy', and not with rows=. Leave it out."
        )
    if greedy and settings.replace:
        raise InputError("Greedy rows are not drawn, so they cannot repeat. Leave out replace.")


def rows_for(rank: int) -> int:
    """Noise in r sampled rows adds about rank / (r - rank) to the squared error."""
    return 2 * rank + 20


def blocks_for(matrix: Matrix, n_rows: int, rank: int | None = None) -> int:
    """Three columns for each row, from at least three blocks, since neighbours are alike.

    A narrow matrix keeps at most half its blocks, unless the rank needs more.
    """
    count = matrix.eligible_count
    n = int(matrix.block_edges[count])
    enough = math.ceil(3 * n_rows * count / n)
    needed = math.ceil((2 * rank if rank else n_rows) * count / n)
    return min(count, max(enough, min(3, count // 2)), max(needed, count // 2))


def _checked_rows(settings: Settings, m: int) -> np.ndarray:
    rows = settings.rows
    if np.size(rows) == 0 or not len(distinct := distinct_numbers("rows", rows, m, "row")):
        raise InputError("rows must be a sequence of at least one row number, or a mask of rows.")
    if settings.row_selection != "uniform" or settings.n_rows not in (None, len(distinct)):
        raise InputError("rows= names the rows outright. Leave out n_rows and row_selection.")
    return distinct
