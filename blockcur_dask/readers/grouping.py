"""`groups=`: blocks that are any sets of columns, and have names."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.axes import edges_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.label_codes import as_index, common_codes
from blockcur_dask.matrix.labels import Labels, label_text
from blockcur_dask.matrix.places import cell_labels, cells_at, cells_named
from blockcur_dask.matrix.size_limits import check_blocks, check_regions
from blockcur_dask.readers.blocking import BlockSize, SampleDims, blocked
from blockcur_dask.readers.delimited.options import composed
from blockcur_dask.readers.side_values import looked_up, one_spelling, side_values
from blockcur_dask.readers.source_array import Annotations, SourceArray

UNGROUPED = -1


def in_groups(
    found: SourceArray, groups: Any, block_size: BlockSize, axis: int | None, dims: SampleDims
) -> Matrix:
    """The matrix with one block for each group, and a last one for the columns in none."""
    if block_size is not None:
        raise InputError("groups and block_size both say what the blocks are. Leave one out.")
    matrix = blocked(found, None, axis, dims)
    check_regions(matrix.shape[1])
    labels = matrix.labels or Labels.bare(matrix.user_shape)
    codes, names = group_codes(groups, labels, matrix.axis, found.annotations)
    check_blocks(len(names))
    if (codes == UNGROUPED).any():
        codes = np.where(codes == UNGROUPED, len(names), codes)
        names = [*names, None]
    if len(names) == 1:
        raise InputError(
            f"Everything is in the group {label_text(names[0])!r}, so there is nothing to choose. "
            "Give at least two groups."
        )
    columns = matrix.columns.in_order(np.argsort(codes, kind="stable"))
    matrix = matrix.with_columns(columns, edges_of(np.bincount(codes)))
    return replace(matrix, block_names=tuple(names))


def group_codes(
    groups: Any, labels: Labels, axis: int, annotations: Annotations | None = None
) -> tuple[np.ndarray, list[Hashable]]:
    """The number of each position's group, or UNGROUPED; and the groups' names.

    Groups are numbered in the order of a dict or of a Categorical's categories, and else sorted.
    """
    groups = looked_up(groups, labels, axis, "groups", annotations)
    if isinstance(groups, Mapping):
        codes, names = _of_members(groups, labels, axis)
    else:
        codes, names = _of_values(groups, labels, axis)
    if not names:
        what = "column" if axis else "row"
        raise InputError(f"groups gives no {what} a group. Check its values.")
    texts = pd.Index([composed(label_text(name)) for name in names])
    if texts.has_duplicates:
        raise InputError(
            f"Two groups are both called {texts[texts.duplicated()][0]!r}. Rename one."
        )
    return codes, names


def _of_values(groups: Any, labels: Labels, axis: int) -> tuple[np.ndarray, list[Hashable]]:
    if isinstance(groups, pd.DataFrame):
        if groups.shape[1] != 1:
            raise InputError(
                f"groups has the columns {list(groups.columns)}. Keep just one, of the groups' "
                "names, beside the labels."
            )
        groups = groups.iloc[:, 0]
    if isinstance(groups, pd.Series):
        labels = labels.numbered(axis)
        groups = _each_label_once(groups, labels, axis)
    values = side_values(groups, labels, axis, "groups", may_lack=True)
    try:
        values = one_spelling(values, "groups")
        codes, distinct = pd.factorize(values.mask(values.isin([""])), sort=True)
    except TypeError:
        raise InputError(
            f"groups must hold one name for each {'column' if axis else 'row'}, all of one kind. "
            "To list each group's members, pass a dict, as in {'a': [0, 3], 'b': [1, 2, 4]}."
        ) from None
    return codes, [_plain_name(name) for name in distinct.tolist()]


def _each_label_once(groups: pd.Series, labels: Labels, axis: int) -> pd.Series:
    """A table of memberships may list a label twice, but not for two groups."""
    if groups.index.is_unique or groups.index.equals(_index(labels, axis)):
        return groups
    groups = groups.dropna()
    pairs = pd.DataFrame({"label": groups.index.to_flat_index(), "group": groups.to_numpy()})
    groups = groups[~pairs.duplicated().to_numpy()]
    if groups.index.has_duplicates:
        label = groups.index[groups.index.duplicated()][0]
        first, second, *_ = groups[groups.index.isin([label])]
        raise _overlap(first, second, repr(label_text(label)))
    return groups


def _plain_name(name: Any) -> Hashable:
    """Whole numbers turn to floats beside NaN, as in a mask of basins."""
    name = name.item() if isinstance(name, np.number | np.str_ | np.bool_) else name
    if isinstance(name, bytes):
        return name.decode(errors="replace")
    return int(name) if isinstance(name, float) and name.is_integer() else name


def _of_members(
    groups: Mapping[Hashable, Any], labels: Labels, axis: int
) -> tuple[np.ndarray, list[Hashable]]:
    names = [_plain_name(name) for name in groups]
    if None in names:
        raise InputError("A group cannot be called None. Name it, or leave it out.")
    codes = np.full(labels.size_of(axis), UNGROUPED)
    for number, positions in enumerate(_positions(groups, labels, axis)):
        if not len(positions):
            raise InputError(f"The group {label_text(names[number])!r} is empty. Leave it out.")
        if len(taken := positions[codes[positions] != UNGROUPED]):
            where = labels.describe(axis, int(taken[0]))
            raise _overlap(names[codes[taken[0]]], names[number], where)
        codes[positions] = number
    return codes, names


def _overlap(first: Hashable, second: Hashable, where: str) -> InputError:
    return InputError(
        f"The groups {label_text(first)!r} and {label_text(second)!r} overlap: both hold {where}. "
        "Give it to one of them, or make the shared part a group of its own."
    )


def _index(labels: Labels, axis: int) -> pd.Index | None:
    """The labels of a side that has one dimension."""
    dims = labels.dims_of(axis)
    dims = dims[:-1] if labels.cell_size(axis) > 1 else dims
    return labels.coords.indexes.get(dims[0]) if len(dims) == 1 else None


def _positions(groups: Mapping[Hashable, Any], labels: Labels, axis: int) -> list[np.ndarray]:
    """Each group's positions, from a mask, from labels, or from numbers."""
    cell_size = labels.cell_size(axis)
    count = labels.size_of(axis) // cell_size
    found = {}
    listed = {}
    for name, given in groups.items():
        members: Any = range(count)[given] if isinstance(given, slice) else given
        is_one = isinstance(members, Mapping) or not pd.api.types.is_list_like(members)
        members = [members] if is_one else members
        is_labelled = isinstance(members, xr.DataArray | pd.Series | np.ndarray)
        members = members if is_labelled else pd.Index(list(members), tupleize_cols=False)
        if members.dtype.kind == "b":
            mask = side_values(members, labels, axis, f"The mask of {name!r}", may_lack=True)
            found[name] = np.flatnonzero(mask.isin([True]))
        else:
            listed[name] = members if isinstance(members, pd.Index) else as_index(np.ravel(members))
    for name, cells in _cells(listed, labels, axis).items():
        found[name] = (cells[:, None] * cell_size + np.arange(cell_size)).ravel()
    return [found[name] for name in groups]


def _cells(
    listed: dict[Hashable, pd.Index], labels: Labels, axis: int
) -> dict[Hashable, np.ndarray]:
    """The positions of each group's members. Whole numbers are positions, unless labels are too."""
    filled = [members for members in listed.values() if len(members)]
    if not filled:
        return {name: np.arange(0) for name in listed}
    members = filled[0].append(filled[1:])
    owner = np.repeat(np.arange(len(listed)), [len(each) for each in listed.values()])
    count = labels.size_of(axis) // labels.cell_size(axis)
    index = cell_labels(labels, axis)
    if index is None or (members.dtype.kind in "iu" and index.dtype.kind not in "iuf"):
        index = pd.RangeIndex(count)
    pairs = []
    # A label that repeats stands for all its columns.
    if not isinstance(index, pd.MultiIndex):
        ours, theirs = common_codes(index, members)
        codes = pd.DataFrame({"code": theirs, "owner": owner})
        pairs.append(codes.merge(pd.DataFrame({"code": ours, "cell": np.arange(count)})))
        others = np.flatnonzero(~np.isin(theirs, ours))
    else:
        others = np.arange(len(members))
    names = members[others].tolist()
    cells = cells_named(labels, axis, names)
    if index.dtype.kind not in "iuf":
        is_number = np.array([isinstance(name, int) and 0 <= name < count for name in names], bool)
        cells[is_number] = members[others][is_number].tolist()
    for i in others[cells < 0]:
        if not isinstance(members[i], Mapping):
            what = "column" if axis else "row"
            raise InputError(
                f"The group {label_text(list(listed)[owner[i]])!r} holds "
                f"{label_text(members[i])!r}, but the matrix has no such {what}. List each group's "
                f"{what}s by label or by number, or give each {what}'s group as a Series."
            )
        pairs.append(pd.DataFrame({"owner": owner[i], "cell": cells_at(labels, axis, members[i])}))
    pairs.append(pd.DataFrame({"owner": owner[others], "cell": cells})[cells >= 0])
    found = pd.concat(pairs)[["owner", "cell"]].drop_duplicates()
    positions = found["cell"].to_numpy()
    rows = found.groupby("owner").indices
    return {name: positions[rows.get(number, [])] for number, name in enumerate(listed)}
