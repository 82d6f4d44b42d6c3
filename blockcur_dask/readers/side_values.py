"""One value for each row or column of a matrix, as a user gives it, names it or keeps it."""

import os
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.labels import Labels, coords_of, flat_values, table_labels
from blockcur_dask.matrix.matching import ABSENT, Side
from blockcur_dask.readers.blocking import whole_array
from blockcur_dask.readers.delimited.lookup_table import is_lookup_table, read_lookup_table
from blockcur_dask.readers.recognition import find
from blockcur_dask.readers.source_array import Annotations

_MOST_LISTED = 12


def looked_up(
    given: Any, labels: Labels, axis: int, argument: str, annotations: Annotations | None
) -> Any:
    """The values that `given` stands for, if it is the name of an annotation or of a file."""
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
        return _from_file(path, labels.numbered(axis).side(axis), argument)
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


def _from_file(path: str, side: Side, argument: str) -> Any:
    if is_lookup_table(path):
        keys = [key.labels for key in side.keys.values()]
        known = keys[0] if len(keys) == 1 else None
        return read_lookup_table(path, known, side.size, of_names=argument == "groups")
    if path.lower().endswith(".npy"):
        return load_npy(path, argument)
    found = find(path)
    values = np.asarray(whole_array(found))
    if found.dims is None:
        return values
    return xr.DataArray(values, found.coords.coords, found.dims, found.name)


def load_npy(path: str, argument: str) -> np.ndarray:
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
    unused = np.setdiff1d(np.arange(len(values)), match.positions) if lacking.any() else ()
    if len(unused):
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
