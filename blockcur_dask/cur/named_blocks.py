"""Arguments that speak of blocks, by number or by name: `blocks`, `exclude_blocks`, `costs`."""

import numbers
import os
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError, InputTypeError, NotFoundError
from blockcur_dask.matrix.axes import owners
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.label_codes import is_numbering
from blockcur_dask.matrix.labels import Labels, label_text
from blockcur_dask.readers.delimited.options import Key, composed
from blockcur_dask.readers.side_values import from_file, side_values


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
    given = [given] if isinstance(given, str) else given
    given = sorted(given, key=str) if isinstance(given, set | frozenset) else given
    if given is None or (pd.api.types.is_list_like(given) and not len(given)):
        return np.zeros(0, np.int64)
    if _is_mask_of_cells(given, matrix):
        return _touched(name, given, matrix)
    if matrix.block_names is not None and pd.api.types.is_list_like(given):
        given = _by_name(name, given, matrix)
    elif np.asarray(given).dtype.kind in "US":
        raise InputError(
            f"{name} is {reprlib.repr(given)}, but the blocks have no names. Give a sequence of "
            "block numbers, or name the blocks with groups=."
        )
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


def _touched(name: str, mask: xr.DataArray, matrix: Matrix) -> np.ndarray:
    labels = matrix.labels or Labels.bare(matrix.user_shape)
    marked = side_values(mask, labels, matrix.axis, name, may_lack=True).isin([True])
    blocks = np.unique(owners(matrix.block_edges, matrix.own_columns(np.flatnonzero(marked))))
    return blocks[blocks < matrix.eligible_count]


def _text(name: Any) -> str:
    return composed(label_text(name))


def _names(matrix: Matrix) -> list[str]:
    """The eligible blocks' names as text, or else their numbers."""
    names = matrix.block_names or range(matrix.block_count)
    return [_text(name) for name in names[: matrix.eligible_count]]


def _by_name(name: str, given: Any, matrix: Matrix) -> Any:
    """`given`, with numbers in place of names."""
    numbered = {text: number for number, text in enumerate(_names(matrix))}
    if isinstance(given, pd.Series) and given.dtype.kind == "b":
        if _is_in_order(given.index, matrix):
            return given
        given = given.index[given]
    items = given.values.tolist() if isinstance(given, xr.DataArray) else list(given)
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        return items[: len(numbered)] if len(items) == matrix.block_count else items
    found = []
    for item in items:
        named = numbered.get(_text(item))
        is_number = isinstance(item, numbers.Integral) and 0 <= int(item) < len(numbered)
        if named is None and not is_number:
            raise InputError(
                f"{name} holds {item!r}, but no block has that name or number. Their names are "
                f"{reprlib.repr(list(numbered))}."
            )
        if is_number and named not in (None, item):
            raise InputError(
                f"{name} holds {item}, which is the number of {matrix.block_text(item)} and the "
                f"name of block {named}. Give a name as text: '{item}' (in a shell, '\"{item}\"')."
            )
        found.append(item if named is None else named)
    return np.array(found, np.int64)


def _is_in_order(index: pd.Index, matrix: Matrix) -> bool:
    """Whether a Series has only the numbering that it gets by default, which names nothing."""
    return is_numbering(index) and not set(_names(matrix)) <= set(map(_text, index))


def checked_costs(given: Any, matrix: Matrix, excluded: np.ndarray) -> np.ndarray:
    """A cost for each block. An `excluded` one needs none, and gets NaN."""
    count = matrix.eligible_count
    names = _names(matrix)
    if isinstance(given, str | os.PathLike):
        given = _costs_from_file(os.path.expanduser(given), names)
    if isinstance(given, xr.DataArray) and given.ndim == 1:
        given = given.to_series()
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    lacking = np.zeros(count, bool)
    if isinstance(given, pd.Series) and _is_in_order(given.index, matrix):
        given = given.to_numpy()
    elif isinstance(given, pd.Series | Mapping):
        keys = pd.Index([_text(key) for key in given.keys()])  # noqa: SIM118
        if keys.has_duplicates:
            raise InputError(f"costs names {keys[keys.duplicated()][0]!r} twice. Keep one.")
        at = keys.get_indexer(names)
        lacking = at < 0
        values = [value for _, value in given.items()]
        given = [np.nan if i < 0 else values[i] for i in at]
    costs = _numbers(given, count)
    needed = ~np.isin(np.arange(count), excluded)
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
    return whole


def _costs_from_file(path: str, names: list[str]) -> Any:
    if not os.path.exists(path):
        raise NotFoundError(f"costs is {path!r}, and there is no such file. Check the path.")
    given = from_file(path, (Key("block", pd.Index(names, object)),), len(names), "costs")
    if not isinstance(given, pd.DataFrame) or given.shape[1] == 1:
        return given
    numbers = given.select_dtypes("number")
    if numbers.shape[1] != 1:
        raise InputError(
            f"{path} has the columns {list(given.columns)}. Keep just one of numbers, the costs, "
            "beside the blocks' names."
        )
    return numbers


def _numbers(given: Any, count: int) -> np.ndarray:
    try:
        costs = np.ma.filled(np.ma.array(given, np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputTypeError(f"costs must be numbers, one for each block: {error}.") from None
    if costs.shape != (count,):
        raise InputError(
            f"costs has shape {costs.shape}, but there are {count:,} blocks. Give one cost for "
            "each, in their order, or a dict or Series by name."
        )
    return costs
