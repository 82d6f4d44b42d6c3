"""One value for each row or column of a matrix, as a user gives it, names it or keeps it."""

import os
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_string_dtype

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.axes import check_blocks, check_regions, edges_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.labels import Labels, coords_of, flat_values, label_text, table_labels
from blockcur_dask.matrix.matching import ABSENT, Side, as_index, common_codes, is_numbering
from blockcur_dask.matrix.places import cell_labels, cells_at, cells_named
from blockcur_dask.readers.blocking import BlockSize, SampleDims, blocked, whole_array
from blockcur_dask.readers.containers.parquet import parquet_parts
from blockcur_dask.readers.delimited.cells import is_missing
from blockcur_dask.readers.delimited.labels import INTEGER, is_identifier, key_columns
from blockcur_dask.readers.delimited.options import Expected, Key, composed, folded, keys_of
from blockcur_dask.readers.files import reading
from blockcur_dask.readers.opening import detect, open_files
from blockcur_dask.readers.recognition import LocalFiles, LocalFolder, fetch_metadata, find
from blockcur_dask.readers.source_array import Annotations, SourceArray

_MOST_LISTED = 12
_REMARKS = re.compile(r"remarks?|comments?|notes?|description")


def looked_up(
    given: Any, labels: Labels, axis: int, argument: str, annotations: Annotations | None
) -> Any:
    """The values that `given` stands for, if it is the name of an annotation or of a file."""
    if isinstance(given, pd.DataFrame) and isinstance(given.index, pd.RangeIndex):
        keys = [key for key in keys_of(labels, axis) if any(map(key.is_named, given.columns))]
        return _by_label(given, keys, "The DataFrame") if keys and given.shape[1] > 1 else given
    if not isinstance(given, str | os.PathLike):
        return given
    side = labels.side(axis)
    table = pd.DataFrame()
    if isinstance(given, str):
        if (coordinate := _coordinate(side, given)) is not None:
            return coordinate
        table = annotations(axis) if annotations else table
        if given in table:
            return table[given]
    if os.path.exists(path := os.path.expanduser(given)):
        return from_file(path, keys_of(labels.numbered(axis), axis), side.size, argument)
    what = "column" if axis else "row"
    known = [*map(str, side.coords.coords), *map(str, table.columns)]
    listed = ", ".join(known[:_MOST_LISTED]) + ", ..." * (len(known) > _MOST_LISTED)
    raise InputError(
        f"{argument} is {os.fspath(given)!r}, but the {what}s have no such annotation"
        + (f"; they have {listed}" if known else "")
        + f". Name one that they have, or a file that exists, or pass a value for each {what}."
    )


def _coordinate(side: Side, name: str) -> pd.Index | None:
    """A coordinate of this side, or a part of a date such as "time.month"; None if none."""
    try:
        coord = side.coords[name]
    except (KeyError, AttributeError, TypeError):
        return None
    numbers = xr.Variable(coord.dims, np.arange(coord.size).reshape(coord.shape))
    spread = numbers.set_dims(side.sizes).values.ravel()
    return pd.Index(_series(flat_values(coord)).take(spread), name=name)


def from_file(path: str, keys: tuple[Key, ...], size: int, argument: str) -> Any:
    """What a file gives for `size` positions, which have the labels in `keys`."""
    if path.lower().endswith(".npy"):
        return _load_npy(path, argument)
    holds: Literal["names", "values"] = "names" if argument == "groups" else "values"
    if (table := _read_table(path, Expected(keys, holds=holds))) is not None:
        table = _without_blanks(table)
        if table.shape[1] == 1:
            return _in_order(table.iloc[:, 0], size, path)
        return _by_label(table, keys, path)
    found = find(path)
    values = np.asarray(whole_array(found))
    if found.dims is None:
        return values
    return xr.DataArray(values, found.coords.coords, found.dims, found.name)


def _read_table(path: str, expected: Expected) -> pd.DataFrame | None:
    """Every column of the table in a file or a Parquet folder. None if that is no table."""
    location = fetch_metadata(path, None)
    files = location.paths if isinstance(location, LocalFiles) else []
    if isinstance(location, LocalFolder):
        files = parquet_parts(location.path)
    with reading(path, "a data file"):
        if not files or not detect(str(files[0])).is_table:
            return None
    try:
        return open_files(list(map(str, files)), expected=expected).data
    except InputError as error:
        sentences = re.split(r"(?<=\.) (?=[A-Z])", str(error))
        # Options apply to the matrix alone, so they are no cure here.
        kept = [each for each in sentences if not re.search("read_options|variable=", each)]
        if kept == sentences:
            raise
        cure = "Correct the file, or read it with pandas and pass the Series."
        raise InputError(" ".join([*kept, cure])) from None


def _without_blanks(table: pd.DataFrame) -> pd.DataFrame:
    """Without the columns that have no name and no values."""
    unnamed = [j for j, name in enumerate(table.columns) if not isinstance(name, str) or not name]
    blank = [j for j in unnamed if table.iloc[:, j].isin([""]).all()]
    return table.iloc[:, [j for j in range(table.shape[1]) if j not in blank]]


def _in_order(column: pd.Series, size: int, path: str) -> pd.Index:
    """A single column, which may still have its header: only the number of rows can tell."""
    name = column.name if isinstance(column.name, str) else None
    if name is None and len(column) > 1:
        alone = ~column.duplicated(keep=False).to_numpy() & is_string_dtype(column.dtype)
        first = column.iloc[0]
        if len(column) == size + 1 and (alone[0] or first in (0, "0")):  # pandas' name for none.
            name = str(first)
            column = column[1:]
        elif len(column) == size > 2 and alone[0] and not alone[1:].any():
            raise InputError(
                f"{path} starts with {first!r}, which no other row holds. If that is a header, a "
                "value is missing below it. If it is a value, add a header."
            )
    return pd.Index(_typed(column), name=name)


def _by_label(table: pd.DataFrame, keys: Sequence[Key], where: str) -> pd.DataFrame:
    """The table's values, indexed by the columns that hold the `keys`."""
    if not keys:
        raise InputError(
            f"{where} gives values by label, but the matrix has no labels to match them with. "
            "Give a single column in the matrix's order, or a NetCDF file on its grid."
        )
    columns = [table.iloc[:, j].reset_index(drop=True) for j in range(table.shape[1])]
    found = key_columns(list(table.columns), [column.tolist() for column in columns], keys)
    if found:
        levels = [key.spelled(columns[j].tolist()).rename(key.name) for j, key in found.items()]
        index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    elif is_numbering(pd.Index(columns[0])):
        index = pd.RangeIndex(len(table))
    else:
        raise InputError(
            f"{where} holds {label_text(columns[0].iloc[0])!r} and the like, where labels such as "
            f"{label_text(keys[0].labels[0])!r} belong. Spell its labels as the matrix does."
        )
    others = [_typed(column) for j, column in enumerate(columns) if j not in (found or [0])]
    values = [column for column in others if not _is_aside(column)] or others
    frame = pd.concat(values, axis=1).set_axis(index)
    # A footer is a label that matches nothing, and has no values.
    is_known = np.all([key.find(columns[j].tolist()) >= 0 for j, key in found.items()], axis=0)
    return frame[is_known | frame.notna().any(axis=1).to_numpy()]


def _is_aside(column: pd.Series) -> bool:
    """Whether a column is remarks, an identifier or pandas' numbering, and so is not the values."""
    name = str(column.name)
    if column.isna().all() or _REMARKS.fullmatch(folded(name)) or is_identifier(name):
        return True
    if is_string_dtype(column.dtype):
        return column.nunique(dropna=False) == 1
    return not name and column.dtype.kind == "i" and column.is_unique


def _typed(column: pd.Series) -> pd.Series:
    """Text with None for its gaps, and as integers if it is: 1.1 and 1.10 are two names."""
    if not is_string_dtype(column.dtype) or pd.api.types.infer_dtype(column) != "string":
        return column
    texts = {text: None if is_missing(text) else text for text in column.dropna().unique()}
    if all(INTEGER.fullmatch(text) for text in texts.values() if text is not None):
        numbers = {text: int(text) for text, kept in texts.items() if kept is not None}
        return column.map(numbers)
    return column.map(texts)


def one_spelling(values: pd.Series, argument: str) -> pd.Series:
    """Names of groups or classes. Two that differ only in how an accent is stored become one.

    Case may be a slip or may be meant, as in the genotypes AA and Aa, so that is refused.
    """
    if values.dtype.kind not in "OU":
        return values
    names = [name for name in values.dropna().unique() if isinstance(name, str)]
    is_declared = isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered
    spellings: dict[str, str] = {}
    merged = {}
    for name in names:
        other = spellings.setdefault(
            composed(name) if is_declared else folded(name).rstrip("."), name
        )
        if composed(other) != composed(name):
            raise InputError(
                f"{argument} holds both {other!r} and {name!r}. Spell them alike or, if they do "
                "differ, pass a pandas.Categorical with ordered=True."
            )
        if other != name:
            merged[name] = other
    for name, other in merged.items():
        values = values.mask(values == name, other)
    return values


def _load_npy(path: str, argument: str) -> np.ndarray:
    """A small array of numbers or of text."""
    try:
        return np.array(np.lib.format.open_memmap(path, "r"))
    except (OSError, ValueError):
        raise InputError(
            f"{argument} is {path}, which is not a .npy file of numbers or text. Save it again "
            "with numpy.save, without Python objects."
        ) from None


def side_values(
    given: Any, labels: Labels, axis: int, argument: str, may_lack: bool = False
) -> pd.Series:
    """A value for each row (0) or column (1) in their order, under the name of what was `given`.

    Labelled values are matched by label, and broadcast. An error calls them `argument`. With
    `may_lack`, a position for which they have no entry gets NaN, provided that every entry of
    theirs has a position: else the two are likely one label, spelt in two ways.
    """
    if isinstance(given, Mapping):
        given = pd.Series(given)
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, pd.Series):
        theirs = table_labels((len(given), 1), given.index, None).side(0)
        values = _series(given).reset_index(drop=True)
    elif isinstance(given, xr.DataArray):
        given = _without_spare_dims(given, labels, axis, argument)
        theirs = Side({str(dim): size for dim, size in given.sizes.items()}, coords_of(given))
        values = _series(flat_values(given)).rename(given.name)
    else:
        return _by_position(given, labels, axis, argument)
    needed = np.arange(0) if may_lack else None
    match = labels.match(axis, theirs, argument, needed, broadcast=True, ignore_numbering=True)
    lacking = match.positions == ABSENT
    if lacking.all():  # Without `needed` this is an error, which names a label.
        labels.match(axis, theirs, argument, broadcast=True, ignore_numbering=True)
    unused = np.setdiff1d(np.arange(len(values)), match.positions)
    if lacking.any() and len(unused):
        what = "column" if axis else "row"
        stray = Labels(theirs.sizes, (), theirs.coords).describe(1, int(unused[0]))
        raise InputError(
            f"{argument} has no entry for {lacking.sum():,} of the {what}s, such as "
            f"{labels.describe(axis, int(lacking.argmax()))}, while {len(unused):,} of its entries "
            f"match no {what}, such as {stray}. Correct its labels, or drop those entries."
        )
    return values.reindex(match.positions).reset_index(drop=True)


def _series(values: Any) -> pd.Series:
    """Values of any library and byte order, as NumPy's own types or as a Categorical."""
    if isinstance(values, pd.arrays.NumpyExtensionArray):
        values = values.to_numpy()
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype):
        # pandas can neither count nor index numbers of another byte order, or of half precision.
        native = dtype.newbyteorder("=")
        return pd.Series(values.astype(np.float32 if native == np.float16 else native))
    series = pd.Series(values)
    if not isinstance(series.dtype, pd.ArrowDtype):
        return series
    arrow = series.array.__arrow_array__()
    if series.dtype.type is Decimal:
        arrow = arrow.cast("float64")
    return arrow.to_pandas().rename(series.name)


def _without_spare_dims(
    given: xr.DataArray, labels: Labels, axis: int, argument: str
) -> xr.DataArray:
    ours = labels.dims_of(axis)
    given = given.squeeze([d for d, size in given.sizes.items() if size == 1 and d not in ours])
    if across := set(given.dims) & set(labels.dims_of(1 - axis)):
        raise InputError(
            f"{argument} has the dimension {across.pop()!r}, but may vary only along the "
            f"{'columns' if axis else 'rows'}, {ours}."
        )
    return given


def _categories_kept(given: Any) -> Any:
    """A Polars Enum or an Arrow dictionary as a Categorical. NumPy would lose their order."""
    if type(getattr(given, "dtype", None)).__name__ == "Enum":
        return pd.Categorical(given.to_list(), given.dtype.categories.to_list())
    return pd.arrays.ArrowExtensionArray(given) if hasattr(given, "type") else given


def _by_position(given: Any, labels: Labels, axis: int, argument: str) -> pd.Series:
    size = labels.size_of(axis)
    grid = labels.shape_of(axis)
    cell_size = labels.cell_size(axis)
    if type(given).__module__.startswith(("polars.series", "pyarrow")):
        given = _categories_kept(given)
    is_pandas = isinstance(given, pd.Index | pd.api.extensions.ExtensionArray)
    is_flat_list = isinstance(given, list | tuple) and not any(
        map(pd.api.types.is_list_like, given)
    )
    if is_pandas or is_flat_list:
        values = _series(given)
        shape = values.shape
    else:
        array = np.array(given, object) if isinstance(given, list | tuple) else np.asanyarray(given)
        values = _series(array.ravel()).infer_objects()
        shape = array.shape
    if cell_size > 1 and shape in ((size // cell_size,), grid[:-1]):
        return values.repeat(cell_size).reset_index(drop=True)
    if shape not in ((size,), grid):
        what = "column" if axis else "row"
        raise InputError(
            f"{argument} has shape {shape}, but there are {size:,} {what}s. Pass a value for each "
            f"{what}, or the name of a {what} annotation."
        )
    return values


# `groups=`: blocks that are any sets of columns, and have names.


UNGROUPED = -1


def in_groups(
    found: SourceArray, groups: Any, block_size: BlockSize, axis: int | None, dims: SampleDims
) -> Matrix:
    """The matrix with one block for each group, and a last one for the columns in none."""
    if block_size is not None:
        raise InputError("groups and block_size both say what the blocks are. Leave one out.")
    matrix = blocked(found, None, axis, dims)
    check_regions(matrix.shape[1])
    labels = matrix.labels_or_bare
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
