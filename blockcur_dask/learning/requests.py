"""What is asked of the blocks: which must or must not be chosen, their costs, and a target."""

import math
import numbers
import os
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError, InputTypeError, NotFoundError
from blockcur_dask.maths.greedy import Purpose
from blockcur_dask.matrix.axes import owners
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.labels import VARIABLE, Labels, label_text
from blockcur_dask.matrix.matching import ABSENT, REPEATED, is_numbering
from blockcur_dask.matrix.places import cell_labels, cells_at, cells_named
from blockcur_dask.readers.delimited.cells import amounts
from blockcur_dask.readers.delimited.options import Key, composed
from blockcur_dask.readers.side_values import from_file, looked_up, one_spelling, side_values
from blockcur_dask.readers.source_array import Annotations
from blockcur_dask.validation import amount, whole_number

DEFAULT_MIXING = 0.5


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """The arguments that `decompose` and `design` share about blocks, checked."""

    blocks: np.ndarray
    """Sorted numbers, as `exclude_blocks` are."""
    exclude_blocks: np.ndarray
    costs: np.ndarray | None
    """One for every block."""
    max_cost: float | None
    target: "Target | None"
    mixing: float

    @property
    def purpose(self) -> Purpose:
        max_cost = math.inf if self.max_cost is None else self.max_cost
        target = None if self.mixing == 1 else self.target
        return Purpose(self.costs, max_cost, target, self.mixing)

    def affordable(self, count: int) -> int:
        """So many blocks, or as many as `max_cost` buys."""
        if self.max_cost is None:
            return count
        return min(count, self.purpose.most_affordable(self.blocks, self.exclude_blocks))

    def check_count(self, n_blocks: int, matrix: Matrix) -> None:
        """Refuse more blocks than may be chosen, or fewer than must be."""
        allowed = matrix.block_count - len(self.exclude_blocks)
        what = "blocks" if allowed == matrix.eligible_count else "blocks that are not excluded"
        whole_number("n_blocks", n_blocks, allowed, what)
        if n_blocks < (named := len(self.blocks)):
            raise InputError(f"n_blocks is {n_blocks}, but blocks names {named}. Raise it.")

    def record(self) -> dict[str, Any]:
        """For the report."""
        return {
            "blocks": self.blocks.tolist(),
            "exclude_blocks": self.exclude_blocks.tolist(),
            "costs": None if self.costs is None else "given",
            "max_cost": self.max_cost,
            "target": self.target and self.target.name,
            "mixing": self.mixing,
        }


def checked_wishes(
    matrix: Matrix, arguments: Mapping[str, Any], annotations: Annotations | None
) -> Wishes:
    costs = arguments["costs"]
    target = arguments["target"]
    max_cost = None if arguments["max_cost"] is None else amount("max_cost", arguments["max_cost"])
    mixing = amount("mixing", arguments["mixing"], 1)
    if max_cost is not None and costs is None:
        raise InputError("max_cost limits what the blocks cost. Pass costs= as well.")
    if target is None and mixing != DEFAULT_MIXING:
        raise InputError("mixing weighs the matrix against a target. Pass target= as well.")
    given, excluded = checked_blocks(arguments["blocks"], arguments["exclude_blocks"], matrix)
    if costs is not None:
        costs, excluded = checked_costs(costs, matrix, given, excluded, annotations)
    return Wishes(
        blocks=given,
        exclude_blocks=excluded,
        costs=costs,
        max_cost=max_cost,
        target=None if target is None else checked_target(target, matrix, annotations),
        mixing=mixing,
    )


# Arguments that speak of blocks, by number or by name: `blocks`, `exclude_blocks`, `costs`.


def checked_blocks(blocks: Any, excluded: Any, matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """The sorted numbers of the blocks that must be in C, and of those that must not."""
    wanted = _block_numbers("blocks", blocks, matrix)
    barred = _block_numbers("exclude_blocks", excluded, matrix)
    if len(both := np.intersect1d(wanted, barred)):
        raise InputError(
            f"B{matrix.block_text(both[0])[1:]} is in both blocks and exclude_blocks. "
            "Leave it out of one."
        )
    if len(barred) == matrix.eligible_count:
        raise InputError("exclude_blocks names every block. Leave at least one to choose.")
    return wanted, np.r_[barred, np.arange(matrix.eligible_count, matrix.block_count)]


def _block_numbers(name: str, given: Any, matrix: Matrix) -> np.ndarray:
    count = matrix.eligible_count
    given = [given] if isinstance(given, str | Mapping) else given
    given = sorted(given, key=str) if isinstance(given, set | frozenset) else given
    if given is None or (pd.api.types.is_list_like(given) and not len(given)):
        return np.zeros(0, np.int64)
    if _is_mask_of_cells(given, matrix):
        return _touched(name, given, matrix)
    if isinstance(given, pd.DataFrame):  # A place on each line.
        given = given.to_dict("records")
    if isinstance(given, pd.Series) and given.dtype.kind == "b":
        given = given if _is_in_order(given.index, matrix) else given.index[given]
    if pd.api.types.is_list_like(given):
        items = given.values.tolist() if isinstance(given, xr.DataArray) else list(given)
        if all(isinstance(item, bool | np.bool_) for item in items):
            given = items[:count] if len(items) == matrix.block_count else items
        elif not _are_numbers(name, given, items, matrix):
            return _by_name(name, items, matrix, isinstance(given, pd.Index))
    found = distinct_numbers(name, given, count, "block")
    is_binary = np.asarray(given).dtype.kind in "iu" and found.max(initial=0) <= 1
    if is_binary and np.size(given) == count > 2:
        raise InputError(
            f"{count} zeros and ones could be a mask or block numbers. For a mask, pass "
            "True and False."
        )
    return found


def distinct_numbers(name: str, given: Any, count: int, what: str) -> np.ndarray:
    """Distinct sorted numbers of rows or blocks, from a sequence of them or from a mask."""
    given = np.asarray(given)
    if given.dtype.kind == "b" and given.shape == (count,):
        given = np.flatnonzero(given)
    if given.ndim != 1 or given.dtype.kind not in "iu":
        raise InputError(f"{name} must be a sequence of {what} numbers, or {count} booleans.")
    if len(wrong := given[(given < 0) | (given >= count)]):
        raise InputError(f"{name} holds {wrong[0]}, but {what} numbers run from 0 to {count - 1}.")
    return np.unique(given).astype(np.int64)


def _is_mask_of_cells(given: Any, matrix: Matrix) -> bool:
    """Whether this is a boolean DataArray over the blocked side, and not one over the blocks."""
    if not isinstance(given, xr.DataArray) or given.dtype.kind != "b":
        return False
    dims = () if matrix.labels is None else matrix.labels.dims_of(matrix.axis)
    return given.shape != (matrix.eligible_count,) or given.dims[0] in dims


def _blocks_of(positions: np.ndarray, matrix: Matrix) -> np.ndarray:
    return owners(matrix.block_edges, matrix.own_columns(positions))


def _touched(name: str, mask: xr.DataArray, matrix: Matrix) -> np.ndarray:
    marked = side_values(mask, matrix.labels_or_bare, matrix.axis, name, may_lack=True).isin([True])
    blocks = np.unique(_blocks_of(np.flatnonzero(marked), matrix))
    return blocks[blocks < matrix.eligible_count]


def _text(name: Any) -> str:
    return composed(label_text(name))


def _has_single_cells(matrix: Matrix) -> bool:
    cell_size = matrix.labels_or_bare.cell_size(matrix.axis)
    return matrix.block_names is None and matrix.block_count * cell_size == matrix.shape[1]


def _named(names: list[Any], matrix: Matrix) -> np.ndarray:
    """The block that each names, or ABSENT, or REPEATED.

    A group goes by its own name. Any other block goes by a label in it, or by what we print of it.
    """
    if matrix.block_names is not None:
        own = pd.Index([_text(name) for name in matrix.block_names[: matrix.eligible_count]])
        return own.get_indexer([_text(name) for name in names])
    labels = matrix.labels_or_bare
    cells = cells_named(labels, matrix.axis, names)
    positions = np.maximum(cells, 0) * labels.cell_size(matrix.axis)
    return np.where(cells < 0, cells, _blocks_of(positions, matrix))


def _is_number(item: Any, matrix: Matrix) -> bool:
    return isinstance(item, numbers.Integral) and 0 <= int(item) < matrix.eligible_count


def _are_numbers(name: str, given: Any, items: list[Any], matrix: Matrix) -> bool:
    """Whether these can only be meant as blocks' numbers, and not as names that are numbers."""
    are_whole = all(isinstance(item, numbers.Integral) for item in items)
    if not are_whole or matrix.block_names is not None:
        return False
    own = cell_labels(matrix.labels_or_bare, matrix.axis)
    if own is None or own.dtype.kind not in "iuf" or not _has_single_cells(matrix):
        return True
    if not isinstance(given, list | range | np.ndarray):
        return False
    # Station 72401 is no block's number, unless other stations' labels are.
    is_label = not ((own >= 0) & (own < matrix.block_count)).any()
    if not is_label and not all(_is_number(item, matrix) for item in items):
        raise InputError(
            f"{name} is {reprlib.repr(items)}, but block numbers run from 0 to "
            f"{matrix.block_count - 1}. Give labels as text, as in ['{max(items)}']."
        )
    return not is_label


def _by_name(name: str, items: list[Any], matrix: Matrix, are_labels: bool) -> np.ndarray:
    """Sorted block numbers, from any mixture of names, places and numbers."""
    labels = matrix.labels_or_bare
    has_names = matrix.block_names is not None or _has_single_cells(matrix)
    found = []
    for item, named in zip(items, _named(items, matrix).tolist(), strict=True):
        is_number = _is_number(item, matrix) and not (are_labels and named >= 0)
        if isinstance(item, Mapping):
            cells = cells_at(labels, matrix.axis, item)
            blocks = _blocks_of(cells * labels.cell_size(matrix.axis), matrix)
            if not len(blocks := blocks[blocks < matrix.eligible_count]):
                raise InputError(f"{name} holds {item!r}, which is in no group. Leave it out.")
            found += blocks.tolist()
        elif is_number and has_names and named not in (ABSENT, item):
            raise InputError(
                f"{name} holds {item}, which is the number of {matrix.block_text(item)} and the "
                f"name of block {named}. Give a name as text: '{item}' (in a shell, '\"{item}\"')."
            )
        elif is_number or named >= 0:
            found.append(item if is_number else named)
        elif named == REPEATED:
            raise InputError(f"{name} holds {item!r}, and that label repeats. Give its number.")
        else:
            raise InputError(
                f"{name} holds {item!r}, but no block has that name or number. {_known(matrix)}"
            )
    return np.unique(found).astype(np.int64)


def _known(matrix: Matrix) -> str:
    if matrix.block_names is not None:
        names = [_text(name) for name in matrix.block_names[: matrix.eligible_count]]
        return f"Their names are {reprlib.repr(names)}."
    if (own := cell_labels(matrix.labels_or_bare, matrix.axis)) is None:
        return "The blocks have no names. Give block numbers, or name the blocks with groups=."
    place = dict(zip(own.names, np.atleast_1d(own[0]).tolist(), strict=False))
    return f"The labels are {reprlib.repr(own[:7].tolist())}. For the nearest, pass as in {place}."


def _is_in_order(index: pd.Index, matrix: Matrix) -> bool:
    """Whether a Series has only the numbering that it gets by default, which names nothing."""
    if not is_numbering(index):
        return False
    if matrix.block_names is None and not _has_single_cells(matrix):
        return True
    named = _named(index.tolist(), matrix)
    return len(np.unique(named[named >= 0])) < matrix.eligible_count


def checked_costs(
    given: Any,
    matrix: Matrix,
    wanted: np.ndarray,
    excluded: np.ndarray,
    annotations: Annotations | None,
) -> tuple[np.ndarray, np.ndarray]:
    """A cost for each block, and the blocks that are then `excluded`. Those cost NaN.

    A map prices each column, so a block costs the sum of its own. A block that lies wholly in the
    map's gaps cannot be bought.
    """
    count = matrix.eligible_count
    if isinstance(given, str | os.PathLike):
        given = _looked_up_costs(given, matrix, annotations)
    if isinstance(given, pd.DataFrame):
        given = _column_of_costs(given)
    lacking = np.zeros(count, bool)
    if _is_map(given, matrix):
        costs = _costs_on_map(given, matrix)
        excluded = np.union1d(excluded, np.setdiff1d(np.flatnonzero(np.isnan(costs)), wanted))
    else:
        if isinstance(given, xr.DataArray) and given.ndim == 1:
            given = given.to_series()
        if isinstance(given, pd.Series) and _is_in_order(given.index, matrix):
            given = given.to_numpy()
        elif isinstance(given, pd.Series | Mapping):
            given, lacking = _costs_by_name(given, matrix)
        costs = _numbers(given, count)
    needed = ~np.isin(np.arange(count), excluded)
    if not needed.any():
        raise InputError("costs is NaN for every block that is not excluded. Check the map.")
    for faulty, problem in (
        (lacking, "has no entry for"),
        (~np.isfinite(costs), "is NaN or infinite for"),
        (costs < 0, "is negative for"),
    ):
        if len(wrong := np.flatnonzero(faulty & needed)):
            more = f", and {len(wrong) - 1:,} more" if len(wrong) > 1 else ""
            raise InputError(
                f"costs {problem} {matrix.block_text(wrong[0])}{more}. Give every block a cost of "
                "at least 0, or put it in exclude_blocks."
            )
    whole = np.full(matrix.block_count, np.nan)
    whole[np.flatnonzero(needed)] = costs[needed]
    return whole, excluded


def _looked_up_costs(given: Any, matrix: Matrix, annotations: Annotations | None) -> Any:
    """What a file holds, or the coordinate or annotation of that name."""
    labels = matrix.labels_or_bare
    path = os.path.expanduser(given)
    if isinstance(given, str) and given in (coords := labels.side(matrix.axis).coords.coords):
        return coords[given]
    if not os.path.exists(path):
        if annotations is not None and given in annotations(matrix.axis):
            return annotations(matrix.axis)[given]
        raise NotFoundError(f"costs is {path!r}, and there is no such file. Check the path.")
    count = matrix.eligible_count
    if matrix.block_names is not None:
        names = pd.Index([_text(name) for name in matrix.block_names[:count]], object)
        return from_file(path, (Key("block", names),), count, "costs")
    by_label = None
    if _has_single_cells(matrix) and matrix.labels is not None:
        try:
            return looked_up(path, labels, matrix.axis, "costs", None)
        except InputError as error:
            by_label = error
    try:
        return from_file(path, (Key("block", pd.RangeIndex(count).astype(str)),), count, "costs")
    except InputError as error:
        raise (by_label or error) from None


def _column_of_costs(table: pd.DataFrame) -> pd.Series:
    numeric = table if table.shape[1] == 1 else table.select_dtypes("number")
    if numeric.shape[1] != 1:
        raise InputError(
            f"costs has the columns {list(table.columns)}. Keep just one of numbers, the costs, "
            "beside the blocks' names."
        )
    return numeric.iloc[:, 0]


def _is_map(given: Any, matrix: Matrix) -> bool:
    """Whether costs are for the columns, on their grid, and not for the blocks."""
    labels = matrix.labels_or_bare
    if isinstance(given, xr.DataArray):
        return given.ndim > 1 or bool(set(given.dims) & set(labels.dims_of(matrix.axis)))
    return (
        isinstance(given, np.ndarray) and given.ndim > 1 and labels.dims_of(matrix.axis)[1:] != ()
    )


def _costs_on_map(given: Any, matrix: Matrix) -> np.ndarray:
    labels = matrix.labels_or_bare
    n = matrix.shape[1]
    prices = _numbers(side_values(given, labels, matrix.axis, "costs"), n)
    is_whole_grid = given.ndim == len(labels.dims_of(matrix.axis))
    if not is_whole_grid and VARIABLE not in getattr(given, "dims", ()):
        prices = prices / labels.cell_size(matrix.axis)  # A cell's variables come at one price.
    prices = prices[matrix.user_columns(np.arange(n))]
    starts = matrix.block_edges[:-1]
    is_gap = np.isnan(prices)
    sums = np.add.reduceat(np.where(is_gap, 0, prices), starts)
    least = np.fmin.reduceat(prices, starts)
    return np.where(least >= 0, sums, least)[: matrix.eligible_count]


def _costs_by_name(given: Any, matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Each block's cost, and whether it has none. Entries for anything else are passed over."""
    count = matrix.eligible_count
    keys = list(given.keys())
    prices = _numbers([value for _, value in given.items()], len(keys))
    blocks = _named(keys, matrix)
    if matrix.block_names is None:
        numbers = pd.to_numeric(pd.Series(keys, dtype=object).map(_text), errors="coerce")
        numbered = pd.RangeIndex(count).get_indexer(numbers)
        is_for_blocks = not _has_single_cells(matrix) and len(keys) <= count
        if (numbered >= 0).sum() + is_for_blocks * (numbered >= 0).any() > (blocks >= 0).sum():
            blocks = numbered
    known = np.flatnonzero(blocks >= 0)
    entries = np.bincount(blocks[known], minlength=count)
    # Labels may price each column of a wider block.
    cells = np.diff(matrix.block_edges)[:count] // matrix.labels_or_bare.cell_size(matrix.axis)
    is_whole = (entries <= 1) | ((entries == cells) & (matrix.block_names is None))
    if len(wrong := known[~is_whole[blocks[known]]]):
        raise InputError(
            f"costs names {_text(keys[wrong[0]])!r}, or the block that holds it, twice. Keep one."
        )
    return np.bincount(blocks[known], prices[known], count), entries == 0


def _numbers(given: Any, count: int) -> np.ndarray:
    try:
        if pd.api.types.is_list_like(given) and pd.api.types.infer_dtype(given) == "string":
            given = amounts(pd.Series(given).fillna("").tolist()) or given
        costs = np.ma.filled(np.ma.array(given, np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputTypeError(
            f"costs must be numbers, one for each block: {error}. Write them in one currency, "
            "without its sign."
        ) from None
    if costs.shape != (count,):
        raise InputError(
            f"costs has shape {costs.shape}, but there are {count:,} blocks. Give one cost for "
            "each, in their order, a dict or Series by name, or a map."
        )
    return costs


# `target`: what the blocks should predict, as standardised columns with a value for each row.


MOST_CLASSES = 1000
ROWS_OF_A_CLASS = 64
"""The most that are drawn of a rare class. They give its mean to an eighth of a deviation."""
FEW_VALUES = 20
"""Integers that take no more values than this, and recur, are classes."""


@dataclass(frozen=True, eq=False)
class Target:
    """Each column that the user gave has equal weight: a number, or a set of classes."""

    name: str
    parts: list[np.ndarray]
    """(m,) each: standardised numbers as floats, or the numbers of classes as integers."""
    notes: tuple[str, ...]

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """(len(rows), t), with a column for each class."""
        return self.balanced(rows, slice(None))

    def balanced(self, rows: np.ndarray, among: slice | np.ndarray) -> np.ndarray:
        """The same, with each class standardised by its share of the rows `among`."""
        return np.column_stack([_columns(part, rows, among) for part in self.parts])

    def rare_among(self, rows: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Some positions in `rows` of each class that `count` of them would mostly miss."""
        rare = replace(self, parts=[part[rows] for part in self.parts]).rare_rows(count, rng)
        return np.concatenate([rows[:0], *(drawn for _, drawn in rare)])

    def rare_rows(
        self, count: int, rng: np.random.Generator
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each class that `count` random rows would mostly miss: its rows, and a draw of them.

        No row is in two classes' lists.
        """
        found = []
        is_free = np.ones(len(self.parts[0]), bool)
        for part in (each for each in self.parts if each.dtype.kind != "f"):
            sizes = np.bincount(part)
            wanted = np.minimum(sizes, np.clip(count // (4 * len(sizes)), 2, ROWS_OF_A_CLASS))
            for code in np.flatnonzero(2 * sizes * count < wanted * len(part)):
                if len(rows := np.flatnonzero((part == code) & is_free)):
                    is_free[rows] = False
                    found.append((rows, np.sort(rng.permutation(rows)[: wanted[code]])))
        return found

    def with_rare_rows(
        self, drawn: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Uniformly `drawn` rows with those of rare classes, sorted; how many each stands for.

        The second is None if no class is rare.
        """
        rare = self.rare_rows(len(drawn), rng)
        if not rare:
            return drawn, None
        members = np.concatenate([rows for rows, _ in rare])
        common = np.setdiff1d(drawn, members)
        strata = [(len(rows), picked) for rows, picked in rare]
        strata += [(len(self.parts[0]) - len(members), common)] * bool(len(common))
        numbers = np.concatenate([picked for _, picked in strata])
        weights = np.concatenate([np.full(len(each), size / len(each)) for size, each in strata])
        order = np.argsort(numbers)
        return numbers[order], weights[order]


def _columns(part: np.ndarray, rows: np.ndarray, among: slice | np.ndarray) -> np.ndarray:
    if part.dtype.kind == "f":
        return part[rows]
    count = len(part[among])
    shares = np.bincount(part[among], minlength=part.max() + 1) / count
    # Each class is standardised, so that a rare one counts as much as a common one.
    # The floor is met only by a class that all of these rows have, or none.
    variances = np.maximum(shares * (1 - shares), 0.5 / count)
    return (part[rows, None] == np.arange(len(shares))) / np.sqrt(variances * len(shares))


def checked_target(given: Any, matrix: Matrix, annotations: Annotations | None) -> Target:
    if matrix.axis == 0:
        raise InputError(
            "target has a value for each row, to be predicted from blocks of columns, so it "
            "cannot go with axis=0. Leave one out."
        )
    labels = matrix.labels_or_bare
    if isinstance(given, str | os.PathLike):
        labels = labels.numbered(0)  # A file's first column then holds the rows' numbers.
    given = looked_up(given, labels, 0, "target", annotations)
    columns = [side_values(each, labels, 0, "target") for each in _split(given, labels)]
    if not columns:
        raise InputError("target has no columns. Give it at least one.")
    notes: list[str] = []
    parts = [_encoded(column, labels, notes) for column in columns]
    name = columns[0].name if len(columns) == 1 else f"{len(columns)} columns"
    return Target("given" if name is None else str(name), parts, tuple(notes))


def _split(given: Any, labels: Labels) -> list[Any]:
    """Each of several targets alone."""
    if isinstance(given, pd.DataFrame):
        return [given.iloc[:, j] for j in range(given.shape[1])]
    if isinstance(given, xr.Dataset):
        return [part for array in given.values() for part in _split(array, labels)]
    if isinstance(given, xr.DataArray):
        others = [dim for dim in given.dims if dim not in labels.row_dims]
        if len(others) != 1 or given.ndim == 1:
            return [given]
        lacking = [dim for dim in labels.row_dims if dim not in given.dims]
        if given.sizes[others[0]] > 1 and any(labels.sizes[dim] > 1 for dim in lacking):
            raise InputError(
                f"target has the dimension {others[0]!r} but lacks the rows' {lacking[0]!r}. If "
                "those are the same, rename it. If it runs over several targets, pass a Dataset "
                f"with a variable for each, as target.to_dataset({others[0]!r}) gives."
            )
        return [given.isel({others[0]: j}, drop=True) for j in range(given.sizes[others[0]])]
    if isinstance(given, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | dict):
        return [given]
    array = np.array(given, object) if isinstance(given, list | tuple) else np.asanyarray(given)
    if array.shape[:-1] in (labels.shape_of(0), (labels.size_of(0),)):
        return list(np.moveaxis(array, -1, 0))
    return [array]


def _encoded(values: pd.Series, labels: Labels, notes: list[str]) -> np.ndarray:
    name = "target" if values.name is None else f"The target {values.name!r}"
    if values.dtype.kind in "cmM":
        raise InputError(f"{name} holds {values.dtype}. Pass real numbers, or class labels.")
    is_numeric = values.dtype.kind in "iuf"
    gaps = values.isna().to_numpy()
    if is_numeric:
        gaps = ~np.isfinite(values.to_numpy(np.float64, na_value=np.nan))
    if gaps.any():
        raise InputError(
            f"{name} is NaN, infinite or missing for {labels.describe(0, int(gaps.argmax()))} "
            f"({gaps.sum():,} in all). Fill it in, or leave those rows out of the matrix."
        )
    codes, distinct = pd.factorize(one_spelling(values, name))
    if len(distinct) == 1:
        raise InputError(
            f"{name} is {label_text(distinct[0])} in every row, so there is nothing to predict. "
            "Leave it out."
        )
    if not is_numeric:
        _check_classes(name, distinct, len(values))
        return codes
    if values.dtype.kind in "iu" and len(distinct) <= min(FEW_VALUES, len(values) // 2):
        if len(distinct) > 2:
            notes.append(f"{name} counts as {len(distinct)} classes. For a quantity, pass floats.")
        return codes
    numbers = values.to_numpy(np.float64)
    numbers = numbers / np.abs(numbers).max()
    return (numbers - numbers.mean()) / numbers.std()


def _check_classes(name: str, classes: pd.Index, m: int) -> None:
    texts = np.array([label_text(each) for each in classes], object)
    words = texts[pd.isna(pd.to_numeric(texts, errors="coerce"))]
    if 0 < 2 * len(words) < len(classes) and not isinstance(classes, pd.CategoricalIndex):
        raise InputError(
            f"{name} holds {words[0]!r} among numbers. Correct it; or, if these are classes, pass "
            "them as a Categorical."
        )
    if len(classes) > min(MOST_CLASSES, m / 2):
        raise InputError(
            f"{name} is not numeric (it holds {texts[0]!r}), and has {len(classes):,} classes in "
            f"{m:,} rows. Pass numbers, or at most {MOST_CLASSES:,} classes that each recur."
        )
