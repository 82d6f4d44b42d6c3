"""Finding rows and columns as people name them: by label, by nearby coordinates, or in our words.

A *cell* is a position along one side, or with several variables all of theirs at one point.
"""

import contextlib
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError, InputTypeError, OutOfRangeError
from blockcur_dask.matrix.labels import Labels, coordinate_word, label_text
from blockcur_dask.matrix.matching import (
    ABSENT,
    REPEATED,
    Key,
    Side,
    are_dates,
    as_index,
    common_codes,
    is_numbering,
    naming_coordinate,
)

# The latitude of a field's columns, for `weights="coslat"`.


_NAMES = {
    "latitude": ("lat", "latitude", "lats", "nav_lat"),
    "longitude": ("lon", "longitude", "lons", "long", "nav_lon"),
}
_DIRECTIONS = {"latitude": ("north", "N"), "longitude": ("east", "E")}


def root_cosine(labels: Labels) -> np.ndarray:
    """(n,) the square root of the cosine of each column's latitude; NaN where it has none."""
    latitude = angle_coordinate(labels, "latitude")
    if latitude is None:
        raise InputError(
            f"weights='coslat' needs a latitude coordinate along the columns, {labels.column_dims}"
            ". Name it lat or latitude, or pass the weights themselves."
        )
    in_degrees = latitude.dtype.kind in "iuf" and "rad" not in str(latitude.attrs.get("units"))
    if not in_degrees or (abs(latitude) > 90.001).any():
        raise InputError(f"weights='coslat' needs {latitude.name!r} in degrees, from -90 to 90.")
    cosine = np.cos(np.deg2rad(latitude.values.astype(np.float64)))
    columns = labels.side(1)
    return columns.spread(columns.key(str(latitude.name)), np.sqrt(cosine.clip(0))).copy()


def cosine_is_area(labels: Labels) -> bool:
    """Whether cells' areas go as the cosine of latitude: on a grid that is even in both angles."""
    latitude = angle_coordinate(labels, "latitude")
    if latitude is None or not _is_even(latitude):
        return False
    longitude = angle_coordinate(labels, "longitude")
    return longitude is not None and _is_even(longitude) and longitude.dims != latitude.dims


def angle_coordinate(labels: Labels, angle: str) -> xr.DataArray | None:
    """The coordinate that is declared to be this angle by CF's attributes, or else is named so."""
    word, letter = _DIRECTIONS[angle]
    ends = (f"_{word}", f"_{letter}", letter)
    units = [start + end for start in ("degree", "degrees") for end in ends]

    def evidence(coord: xr.DataArray) -> tuple[bool, bool, bool]:
        return (
            coord.attrs.get("standard_name") == angle,
            coord.attrs.get("units") in units,
            str(coord.name).lower() in _NAMES[angle],
        )

    def rank(coord: xr.DataArray) -> tuple[bool, ...]:
        declared, has_units, _ = evidence(coord)
        counts = is_numbering(pd.Index(coord.values.ravel() - coord.values.min()))
        return declared, has_units, not counts, coord.ndim > 1

    coords = labels.coords_within(labels.column_dims).coords.values()
    found = [coord for coord in coords if coord.ndim and any(evidence(coord))]
    numeric = [coord for coord in found if coord.dtype.kind in "iuf"]
    return max(numeric, key=rank) if numeric else next(iter(found), None)


def _is_even(coord: xr.DataArray) -> bool:
    if coord.ndim != 1 or coord.dtype.kind not in "iuf":
        return False
    steps = np.diff(np.unwrap(coord.values.astype(np.float64), period=360))
    return bool(steps.all() and np.allclose(steps, steps[:1], rtol=0.01, atol=0))


# Finding rows and columns as people name them: by label, by nearby coordinates, or in our words.


_ANGLES = ("latitude", "longitude")


def row_number(labels: Labels | None, m: int, key: Any) -> int:
    """The one row, of m, that `key` names.

    An integer is always a position. A mapping gives labels by coordinate name, and a tuple gives
    one for each of the rows' dimensions. Anything else is a label of the first coordinate that
    has it.
    """
    if isinstance(key, xr.DataArray | np.ndarray) and key.ndim == 0:
        key = np.asarray(key)[()]
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if not -m <= key < m:
            raise OutOfRangeError(f"Row {key} is outside 0 to {m - 1}.{_as_label(labels, m, key)}")
        return int(key) % m
    if labels is None:
        raise InputTypeError(f"The rows have no labels, so give the row's number, not {key!r}.")
    coords = labels.at(0, np.arange(m))
    if isinstance(key, tuple):
        key = dict(zip(_key_names(labels, len(key)), key, strict=True))
    if isinstance(key, Mapping):
        if unknown := [name for name in key if name not in coords]:
            raise InputError(
                f"The rows have no coordinate {unknown[0]!r}. They have {', '.join(coords)}."
            )
        found = np.arange(m)
        for name, label in key.items():
            found = np.intersect1d(found, _matches(coords[name], label))
    else:
        tried = (_matches(values, key) for values in coords.values())
        found = next((each for each in tried if len(each)), np.arange(0))
    if len(found) == 0:
        first = labels.describe(0, 0)
        last = labels.describe(0, m - 1)
        raise OutOfRangeError(f"No row has the label {key!r}. They run from {first} to {last}.")
    if len(found) > 1:
        raise InputError(
            f"{len(found):,} rows have the label {key!r}; the first is row {found[0]} "
            f"({labels.describe(0, found[0])}). Give a fuller label, or the row's number."
        )
    return int(found[0])


def _key_names(labels: Labels, count: int) -> list[str]:
    """The coordinates that a tuple's labels belong to: dimensions, or a MultiIndex's levels."""
    indexes = labels.coords.indexes
    names = list[str]()
    for dim in labels.row_dims:
        names += map(str, indexes[dim].names) if dim in indexes else [dim]
    if len(names) != count:
        raise InputError(f"A tuple needs one label for each of: {', '.join(names)}.")
    return names


def _as_label(labels: Labels | None, m: int, number: Any) -> str:
    """Advice for one who meant a label, such as a year, by an integer."""
    coords = {} if labels is None else labels.at(0, np.arange(m))
    for name, values in coords.items():
        if len(_matches(values, str(number))):
            return f' For the label, pass {{"{name}": "{number}"}} (--row {name}={number}).'
    return ""


def _matches(values: np.ndarray, label: Any) -> np.ndarray:
    """The positions of `label` among a coordinate's values. "1998-01" matches all of its month."""
    if isinstance(label, xr.DataArray | np.ndarray) and label.ndim == 0:
        label = np.asarray(label)[()]
    if isinstance(label, bool | slice | None) or not pd.api.types.is_hashable(label):
        raise InputTypeError(f"Give one number or label, not {label!r}.")
    index = xr.DataArray(values).to_index()
    if are_dates(index):
        with contextlib.suppress(LookupError, TypeError, ValueError):
            return np.atleast_1d(np.arange(len(index))[index.get_loc(label_text(label))])
    ours, theirs = common_codes(as_index(values), pd.Index([label], tupleize_cols=False))
    return np.flatnonzero(ours == theirs)


def _cells(labels: Labels, axis: int) -> Side:
    dims = labels.dims_of(axis)
    dims = dims[:-1] if labels.cell_size(axis) > 1 else dims
    return Side({dim: labels.sizes[dim] for dim in dims}, labels.coords_within(dims))


def cell_labels(labels: Labels, axis: int, cells: np.ndarray | None = None) -> pd.Index | None:
    """The labels of these cells, or of all; tuples on a grid. None if no dimension has labels."""
    side = _cells(labels, axis)
    if all(key.labels is None for key in side.keys.values()):
        return None
    cells = np.arange(side.size) if cells is None else cells
    along = dict(zip(side.sizes, np.unravel_index(cells, tuple(side.sizes.values())), strict=True))
    levels = [_values(side, key)[along[key.dims[0]]].rename(key.name) for key in side.keys.values()]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _values(side: Side, key: Key) -> pd.Index:
    return pd.RangeIndex(side.sizes[key.name]) if key.labels is None else key.labels


def cells_named(labels: Labels, axis: int, names: Sequence[Any]) -> np.ndarray:
    """The cell that each names, or ABSENT, or REPEATED.

    A name is a label, a tuple of them on a grid, or `span_text`, which names a span's first cell.
    A tuple of numbers that are not on the grid stands for the nearest point.
    """
    side = _cells(labels, axis)
    keys = list(side.keys)
    found = np.full(len(names), ABSENT)
    if len(keys) == 1:
        shaped = [i for i, name in enumerate(names) if not isinstance(name, tuple | Mapping)]
        levels = [[names[i] for i in shaped]]
    else:
        shaped = [i for i, name in enumerate(names) if isinstance(name, tuple | list)]
        shaped = [i for i in shaped if len(names[i]) == len(keys)]
        levels = [[names[i][j] for i in shaped] for j in range(len(keys))]
    if shaped:
        found[shaped] = _cells_with(side, levels)
    for i in np.flatnonzero(found == ABSENT).tolist():
        name = names[i]
        if isinstance(name, str):
            found[i] = _cell_in_words(labels, axis, name)
        elif len(keys) > 1 and i in shaped:
            with contextlib.suppress(InputError):
                found[i] = cells_at(labels, axis, dict(zip(keys, name, strict=True)))[0]
    return found


def _cells_with(side: Side, levels: list[list[Any]]) -> np.ndarray:
    """`levels` holds labels for each of the side's keys."""
    joint = np.zeros(side.size + len(levels[0]), np.int64)
    for key, level in zip(side.keys.values(), levels, strict=True):
        ours, theirs = common_codes(_values(side, key), pd.Index(level, tupleize_cols=False))
        codes = np.r_[side.spread(key, ours), theirs]
        joint = pd.factorize(joint * (codes.max() + 1) + codes)[0]
    ours = joint[: side.size]
    by_code = np.full(joint.max() + 1, ABSENT)
    by_code[ours] = np.arange(side.size)
    by_code[np.flatnonzero(np.bincount(ours) > 1)] = REPEATED
    return by_code[joint[side.size :]]


def cells_at(labels: Labels, axis: int, place: Mapping[str, Any]) -> np.ndarray:
    """The cells that have these values of any coordinates. A number stands for the nearest one."""
    side = _cells(labels, axis)
    known = [*side.keys, *side.other_names]
    angles = [angle_coordinate(labels, angle) if axis else None for angle in _ANGLES]
    latitude, longitude = ("" if each is None else str(each.name) for each in angles)
    usual = dict.fromkeys(_NAMES["latitude"], latitude)
    usual |= dict.fromkeys(_NAMES["longitude"], longitude)
    wanted = {name if name in known else usual.get(name, ""): place[name] for name in place}
    if not wanted or not set(wanted) <= set(known):
        raise InputError(f"{dict(place)} is no place. Give some of: {', '.join(known)}.")
    is_there = np.ones(side.size, bool)
    is_point = all(isinstance(wanted.get(name), numbers.Real) for name in (latitude, longitude))
    if is_point and side.key(latitude).dims == side.key(longitude).dims:
        point = (wanted.pop(latitude), wanted.pop(longitude))
        is_there = _nearest_on_globe(side, side.key(latitude), side.key(longitude), point)
    for name, label in wanted.items():
        key = side.key(name)
        values = _values(side, key)
        if values.dtype.kind in "iuf" and isinstance(label, numbers.Real):
            distances = _distances(values.to_numpy(float), float(label), name, name == longitude)
            distances = np.where(is_there, side.spread(key, distances), np.inf)
            is_there &= distances == distances.min()
        else:
            has_label = np.zeros(len(values), bool)
            has_label[_matches(np.asarray(values), label)] = True
            is_there &= side.spread(key, has_label)
    if not is_there.any():
        raise InputError(f"Nothing lies at {dict(place)}. Check the labels.")
    return np.flatnonzero(is_there)


def _distances(values: np.ndarray, wanted: float, name: str, is_longitude: bool) -> np.ndarray:
    """Of two values that are as near, the lower wins. Far outside them all, nothing is near."""
    steps = values - wanted
    if is_longitude:
        steps = (steps + 180) % 360 - 180
    distances = np.nan_to_num(np.abs(steps) * (1 + 1e-12 * (steps > 0)), nan=np.inf)
    distinct = np.unique(values[np.isfinite(values)])
    gaps = np.diff(distinct)
    if not distances.min() <= gaps.max(initial=1e-6 * abs(wanted)):
        raise OutOfRangeError(
            f"{name} {wanted:g} lies outside the matrix, which has {name} from "
            f"{distinct.min(initial=np.inf):g} to {distinct.max(initial=-np.inf):g}. Check it."
        )
    return distances


def _nearest_on_globe(
    side: Side, latitude: Key, longitude: Key, point: tuple[float, float]
) -> np.ndarray:
    """A mask of the nearest station, or of the nearest point of a curved grid."""
    across = np.radians(latitude.labels.to_numpy(float))
    around = np.radians(longitude.labels.to_numpy(float))

    def haversines(lat: float, lon: float) -> np.ndarray:
        along_circle = np.cos(across) * np.cos(lat) * np.sin((around - lon) / 2) ** 2
        return np.nan_to_num(np.sin((across - lat) / 2) ** 2 + along_circle, nan=np.inf)

    distances = haversines(*np.radians(point))
    nearest = distances.argmin()
    others = haversines(across[nearest], around[nearest])
    if distances[nearest] > others[np.isfinite(others)].max(initial=1e-12):
        raise OutOfRangeError(
            f"{latitude.name} {point[0]:g}, {longitude.name} {point[1]:g} is farther from the "
            "nearest column than any other column is. Check it."
        )
    return side.spread(latitude, distances == distances[nearest])


def span_text(labels: Labels | None, axis: int, first: int, last: int, is_run: bool) -> str:
    """A run of positions, or else the box with these corners, in words."""
    if labels is None:
        what = "column" if axis else "row"
        return f"{what} {first}" if first == last else f"{what}s {first} to {last}"
    line = math.prod(labels.shape_of(axis)[-1 - (labels.cell_size(axis) > 1) :])
    whole_lines = first % line == 0 and (last + 1) % line == 0
    if is_run and first // line != last // line and not whole_lines:
        return f"({labels.describe(axis, first)}) to ({labels.describe(axis, last)})"
    return labels.describe(axis, first, last)


def columns_in_words(labels: Labels, texts: list[str]) -> np.ndarray:
    """The column that each text names in our words, or ABSENT, as for a plain label.

    The words are those of `span_text`. Of several variables, one's name follows them or a label.
    """
    found = np.full(len(texts), ABSENT)
    if cell_labels(labels, 1, np.arange(1)) is None:
        return found
    side = _cells(labels, 1)
    variables = list(labels.variables)
    places = np.array(texts, object)
    within = np.zeros(len(texts), int)
    for i, text in enumerate(texts if variables else []):
        ends = [name for name in variables if text.endswith(f" {name}")]
        name = max(ends, key=len, default=variables[0])
        places[i] = text[: -len(name) - 1].removesuffix(", variable") if ends else ""
        within[i] = variables.index(name)
    word = coordinate_word(naming_coordinate(side.coords, next(iter(side.keys))), 1)
    in_words = np.array([place.startswith(f"{word} ") for place in places], bool)
    if len(side.keys) == 1 and (variables or in_words.any()):
        as_labels = _cells_with(side, [places.tolist()])
        in_words &= as_labels == ABSENT
        found = as_labels if variables else found
    found[in_words] = [_cell_in_words(labels, 1, place, False) for place in places[in_words]]
    return np.where(found < 0, ABSENT, found * labels.cell_size(1) + within)


def _cell_in_words(labels: Labels, axis: int, text: str, with_spans: bool = True) -> int:
    """The first cell of a `span_text`, or ABSENT."""
    side = _cells(labels, axis)
    names = [naming_coordinate(side.coords, name) for name in side.keys]
    words = [re.escape(coordinate_word(name, axis)) for name in names]
    text = re.sub(r"^\((.*)\) to \(.*\)$", r"\1", text)
    variables = "(?:, variable .*)?" * (labels.cell_size(axis) > 1)
    for end in ("", "(?: to .*)?")[: 1 + with_spans]:  # A label may itself hold " to ".
        pattern = ", ".join(f"{word}s? (.*?){end}" for word in words) + variables
        if found := re.fullmatch(pattern, text):
            firsts = map(_label_printed_as, side.keys.values(), found.groups())
            if (cell := _cells_with(side, [[label] for label in firsts])[0]) != ABSENT:
                return int(cell)
    return ABSENT


def _label_printed_as(key: Key, text: str) -> Any:
    """A number is printed with only as many digits as tell it from its neighbours."""
    if key.labels is None or key.labels.dtype.kind not in "fm":
        return text
    values = np.asarray(key.labels)
    candidates = values
    if values.dtype.kind == "f":
        candidates = values[np.argsort(np.abs(values - pd.to_numeric(text, "coerce")))[:1]]
    return next((value for value in candidates if label_text(value, values) == text), text)
