"""The one matcher of labels: where a matrix's rows or columns lie in other data.

Each side is a set of *keys*, which are its dimensions' labels or a stacked dimension's levels. Keys
are paired, by name where they can be, and positions match if they agree in every pair. So a grid
matches its stacked form, in any order. A dimension without labels goes by its other coordinates,
or else by position. No coordinate that identifies a position may contradict the match.
"""

import contextlib
import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.quantities import UNCHANGED, Attrs, Conversion, conversion

# When two labels are the same, though one was stored as text, or in another type or precision.


_SINGLE_ROUNDING = 2 * float(np.finfo(np.float32).eps)
_DOUBLE_ROUNDING = 1e-12
"""Allows for a grid that was made by repeated addition."""
PROLEPTIC = "proleptic_gregorian"
"""The calendar of NumPy's dates."""


def common_codes(ours: pd.Index, theirs: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """An integer from 0 for each label of either index. The same labels get the same integer."""
    if ours.dtype == theirs.dtype and ours.equals(theirs):
        codes = pd.factorize(ours, use_na_sentinel=False)[0]
        return codes, codes
    if ours.dtype != theirs.dtype or ours.dtype.kind not in "iu":
        ours, theirs = _comparable(_plain(ours), _plain(theirs))
    codes = pd.factorize(ours.append(theirs), use_na_sentinel=False)[0]
    return codes[: len(ours)], codes[len(ours) :]


def differ(ours: pd.Index, theirs: pd.Index) -> np.ndarray:
    """For each label, whether it is another than theirs in the same place. A gap is no label."""
    if ours.equals(theirs):
        return np.zeros(len(ours), bool)
    found = np.not_equal(*common_codes(ours, theirs)) & ~ours.isna() & ~theirs.isna()
    if ours.dtype.kind == theirs.dtype.kind == "f" and (_is_single(ours) or _is_single(theirs)):
        # On a curved grid, other cells' latitudes lie nearer than the rounding.
        found &= np.asarray(ours, np.float32) != np.asarray(theirs, np.float32)
    return found


def as_index(values: np.ndarray) -> pd.Index:
    """Labels in a byte order and a precision that pandas can look up."""
    native = values.dtype if values.dtype.isnative else values.dtype.newbyteorder("=")
    return pd.Index(values.astype("f4" if native == "f2" else native), tupleize_cols=False)


def coordinate_labels(coord: xr.DataArray) -> pd.Index:
    """A coordinate in C order, in the type that pandas gave it, which `values` would lose."""
    if coord.ndim == 1:
        labels = coord.to_index()
        if not isinstance(labels.dtype, np.dtype) or labels.dtype.isnative:
            return labels
    return as_index(coord.values.ravel())


def are_dates(labels: pd.Index) -> bool:
    """Whether these are dates of any calendar, or periods."""
    is_dated = labels.dtype.kind == "M" or isinstance(labels, pd.PeriodIndex)
    return is_dated or (len(labels) > 0 and hasattr(labels[0], "calendar"))


def day_format(text: str, day_first: bool) -> str | None:
    """The format in which this text is a day, if any. No one puts the day after a leading year."""
    form = pd.tseries.api.guess_datetime_format(text, day_first and not text[:4].isdigit())
    return form if form and "%d" in form else None


def period_starts(periods: pd.PeriodIndex) -> pd.DatetimeIndex:
    try:
        return periods.to_timestamp()
    except pd.errors.OutOfBoundsDatetime:  # Nanoseconds reach only from 1677 to 2262.
        return pd.DatetimeIndex(periods.asfreq("s", "start").asi8.view("M8[s]"))


def in_calendar(dates: pd.Index, calendar: str) -> pd.Index:
    """The same moments as cftime's dates. A model's calendar cannot be changed."""
    if getattr(dates[0], "calendar", None) == calendar:
        return dates
    if not _is_cftime(dates):
        import cftime

        micros = dates.as_unit("us").asi8
        dates = cftime.num2date(micros, "microseconds since 1970-01-01", PROLEPTIC)
    return pd.Index([date.change_calendar(calendar) for date in dates], object)


def as_numbers(labels: pd.Index) -> pd.Index | None:
    """The labels as numbers, or None unless all are numbers or the text of numbers."""
    labels = _plain(labels)
    if labels.dtype.kind in "iuf":
        return labels
    if labels.dtype == object:
        with contextlib.suppress(ValueError, TypeError):
            return pd.Index(pd.to_numeric(labels))
    return None


def is_numbering(labels: pd.Index) -> bool:
    """Whether these are 0, 1, 2 and so on, which a table gets when it is given no labels."""
    numbers = as_numbers(labels)
    if numbers is None or numbers.dtype.kind == "f":
        return False
    return np.array_equal(numbers, np.arange(len(numbers)))


def _plain(labels: pd.Index) -> pd.Index:
    """The labels in a NumPy dtype, with bytes as text, and dates that have a zone in UTC."""
    if isinstance(labels, pd.MultiIndex) or labels.inferred_type == "mixed":
        labels = pd.Index([_tuple_as_text(label) for label in labels], dtype=object)
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels))
    if labels.dtype == object:
        labels = labels.infer_objects()
    if isinstance(labels, pd.PeriodIndex):
        return period_starts(labels)
    if isinstance(labels, pd.DatetimeIndex):
        return labels if labels.tz is None else labels.tz_convert(None)
    values = np.asarray(labels)
    if values.dtype.kind in "OS" and len(values) and isinstance(values[0], bytes):
        values = np.char.decode(values.astype(bytes), errors="replace").astype(object)
    return pd.Index(values, dtype=values.dtype, tupleize_cols=False)


def _tuple_as_text(label: object) -> object:
    return str(tuple(map(str, label))) if isinstance(label, tuple) else label


def _comparable(ours: pd.Index, theirs: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Both as numbers if either holds numbers, likewise as dates or durations, or else as text."""
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if kinds & set("iuf"):
        our_numbers = as_numbers(ours)
        their_numbers = as_numbers(theirs)
        if our_numbers is not None and their_numbers is not None:
            return _snapped(our_numbers, their_numbers)
    with contextlib.suppress(ValueError, TypeError):
        if "M" in kinds and kinds <= set("MO"):
            return _as_dates(ours), _as_dates(theirs)
        if "m" in kinds and kinds <= set("mO"):
            return pd.to_timedelta(ours), pd.to_timedelta(theirs)
    return _as_text(ours), _as_text(theirs)


def _as_dates(labels: pd.Index) -> pd.Index:
    if labels.dtype == object:
        labels = pd.to_datetime(_as_text(labels), format="ISO8601", utc=True).tz_convert(None)
    return labels.as_unit("ns" if (labels.nanosecond > 0).any() else "us")


def _as_text(labels: pd.Index) -> pd.Index:
    """A date of any calendar reads the same, so dates match by year, month, day and time."""
    if labels.inferred_type != "string":
        labels = pd.Index([str(label) for label in labels], dtype=object)
    return labels.str.removesuffix(" 00:00:00")


def _snapped(ours: pd.Index, theirs: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Both in one dtype, with each of theirs moved to one of ours that only rounding sets apart."""
    if "f" not in (ours.dtype.kind, theirs.dtype.kind):
        return ours.astype(object), theirs.astype(object)  # No dtype holds both int64 and uint64.
    single = _is_single(ours) or _is_single(theirs)
    ours = ours.astype(np.float64)
    theirs = theirs.astype(np.float64)
    grid = np.unique(ours[np.isfinite(ours)])
    if len(grid) == 0:
        return ours, theirs
    rounding = np.abs(grid).max() * (_SINGLE_ROUNDING if single else _DOUBLE_ROUNDING)
    steps = np.diff(grid, prepend=-np.inf, append=np.inf)
    tolerance = np.minimum(rounding, np.minimum(steps[:-1], steps[1:]) / 10)
    values = theirs.to_numpy()
    nearest = np.searchsorted((grid[:-1] + grid[1:]) / 2, values)
    close = np.abs(values - grid[nearest]) <= tolerance[nearest]
    return ours, pd.Index(np.where(close, grid[nearest], values))


def _is_single(numbers: pd.Index) -> bool:
    """Whether these are float32, or may have been before they were widened."""
    with np.errstate(over="ignore"):
        narrowed = numbers.to_numpy().astype(np.float32)
    return numbers.dtype.kind == "f" and np.array_equal(narrowed, numbers, equal_nan=True)


def joined_labels(name: str, parts: Mapping[str, pd.Index]) -> pd.Index:
    """The labels `name` of these sources, end to end, in the first one's type if that loses none.

    They must be of one kind, or be gaps.
    """
    filled = {source: part for source, part in parts.items() if not part.isna().all()} or parts
    first_source, first = next(iter(filled.items()))
    kind = _kind(first)
    like = {source: _like(part, first) for source, part in filled.items()}
    for source, part in like.items():
        if _kind(part) != kind:
            raise InputError(
                f"{name!r} holds {_kind(part)} in {source}, but {kind} in {first_source}. "
                "Convert it."
            )
    dtypes = list(dict.fromkeys(part.dtype for part in like.values()))
    if calendars := [part[0].calendar for part in like.values() if _is_cftime(part)]:
        like = {source: in_calendar(part, calendars[0]) for source, part in like.items()}
        dtypes = []
    pieces = [like.get(source, part) for source, part in parts.items()]
    if all(piece.dtype == pieces[0].dtype for piece in pieces):
        return pieces[0].append(pieces[1:])
    exact = pd.Index(np.concatenate([piece.to_numpy(object) for piece in pieces]), object)
    if isinstance(first, pd.CategoricalIndex):
        categories = first.categories.union(exact.dropna().unique().infer_objects(), sort=False)
        dtypes = [pd.CategoricalDtype(categories, first.ordered)]
    dtypes.append({"numbers": "f8", "dates": "M8[us]"}.get(kind, object))
    return next(cast for dtype in (*dtypes, object) if (cast := _cast(exact, dtype)) is not None)


def _is_cftime(labels: pd.Index) -> bool:
    return labels.dtype == object and are_dates(labels)


def _kind(labels: pd.Index) -> str:
    """What labels must share to lie along one dimension."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories
    if _is_cftime(labels) and labels[0].calendar not in ("standard", PROLEPTIC):
        return f"dates of the {labels[0].calendar} calendar"
    if isinstance(labels, pd.PeriodIndex):
        return str(labels.dtype)
    if are_dates(labels):
        return "dates with a time zone" if getattr(labels, "tz", None) else "dates"
    kinds = {"boolean": "booleans", "timedelta64": "durations", "bytes": "bytes"}
    kinds |= dict.fromkeys(("integer", "floating", "mixed-integer-float"), "numbers")
    return kinds.get(pd.api.types.infer_dtype(labels.dropna()), "text")


def _like(labels: pd.Index, first: pd.Index) -> pd.Index:
    """Labels of the kind of `first`, if they are only another form of it, as a CSV's text is."""
    kinds = (_kind(labels), _kind(first))
    if kinds == ("numbers", "text"):
        return labels.astype(object).map(str, na_action="ignore")
    if kinds == ("text", "numbers") and (numbers := as_numbers(labels)) is not None:
        return numbers
    with contextlib.suppress(ValueError):
        if kinds[0] == "text" and isinstance(first, pd.PeriodIndex):
            return pd.PeriodIndex(labels, dtype=first.dtype)
        if kinds[0] == "text" and isinstance(first, pd.DatetimeIndex):
            return pd.to_datetime(labels, format="ISO8601", utc=first.tz is not None)
        if kinds[0] == "dates" and isinstance(first, pd.DatetimeIndex) and _is_cftime(labels):
            return pd.to_datetime(_as_text(in_calendar(labels, PROLEPTIC)), format="ISO8601")
    return labels


def _cast(labels: pd.Index, dtype: Any) -> pd.Index | None:
    """None unless every label, and every gap, stays what it is."""
    gaps = labels.isna()
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        cast = labels.astype(dtype)
        if (cast.isna() == gaps).all() and cast[~gaps].tolist() == labels[~gaps].tolist():
            return cast
    return None


# What identifies the variants and people of genotypes, beyond their IDs.
#
# A variant is its chromosome, its position and its two alleles, in either order. A person is a
# family and an ID within it. These lie in coordinates beside the labels.


VARIANT = ("chromosome", "position", "allele_1", "allele_2")
FAMILY = "family"
FILE_IDS = ("variant_id", "sample_id")
"""The IDs as the file gives them, kept where some are missing or repeat and so are not labels."""
COORDINATES = (*VARIANT, FAMILY, *FILE_IDS)
_UNKNOWN_ALLELES = ("0", ".")
_NUMBERED_CHROMOSOMES = {"X": "23", "Y": "24", "XY": "25", "MT": "26", "M": "26"}


def identities(
    ours: xr.Dataset, theirs: xr.Dataset, dims: tuple[str, str], labels: list[pd.Index]
) -> list[pd.Index]:
    """What to compare along one dimension of each side: their `labels`, unless of genotypes.

    `ours` and `theirs` hold the coordinates along the two `dims`.
    """
    sides = list(zip((ours, theirs), dims, strict=True))
    if are_variants(ours) and are_variants(theirs):
        names = [(name, name) for name in VARIANT] + [dims]
        if all(np.array_equal(ours[a].values, theirs[b].values) for a, b in names):
            return [pd.RangeIndex(ours.sizes[dims[0]])] * 2  # Spares making text for millions.
        return _variant_names(*(_variants(*side) for side in sides))
    if all(FAMILY in coords and dim == "sample" for coords, dim in sides):
        return [_text(coords[FAMILY]) + " " + _file_ids(coords, dim) for coords, dim in sides]
    for own, (coords, dim) in enumerate(sides):
        other = sides[1 - own][0]
        if any(name in coords and name not in other for name in FILE_IDS):
            # A result that knows only the file's IDs, such as ".", is matched by those.
            ids = _file_ids(coords, dim)
            if labels[1 - own].isin(ids.difference(labels[own])).any():
                labels[own] = ids
    return labels


def are_variants(coords: xr.Dataset) -> bool:
    return all(name in coords and coords[name].ndim == 1 for name in VARIANT)


def counts_other_allele(ours: xr.Dataset, theirs: xr.Dataset, positions: np.ndarray) -> np.ndarray:
    """For each of our variants, whether theirs at `positions` has the alleles the other way."""
    if all(
        np.array_equal(ours[name].values, theirs[name].values[positions]) for name in VARIANT[2:]
    ):
        return np.zeros(len(positions), bool)
    our_first, our_second = (_text(ours[name]).str.upper() for name in VARIANT[2:])
    first, second = (_text(theirs[name]).str.upper()[positions] for name in VARIANT[2:])
    kept = (first == our_first) & ~first.isin(_UNKNOWN_ALLELES)
    kept |= (second == our_second) & ~second.isin(_UNKNOWN_ALLELES)
    return (positions >= 0) & ~kept & ((first != our_first) | (second != our_second))


def _text(coord: xr.DataArray) -> pd.Index:
    return pd.Index(coord.values.astype(str), dtype=object)


def _file_ids(coords: xr.Dataset, dim: str) -> pd.Index:
    return _text(coords[next((name for name in FILE_IDS if name in coords), dim)])


def _variants(coords: xr.Dataset, dim: str) -> pd.DataFrame:
    """Each variant's ID, locus and alleles. One without a position has its ID for a locus."""
    chromosome, position, first, second = (_text(coords[name]) for name in VARIANT)
    chromosome = pd.Series(chromosome).str.upper().str.removeprefix("CHR")
    table = pd.DataFrame({"id": _file_ids(coords, dim), "placed": position != "0"})
    locus = chromosome.replace(_NUMBERED_CHROMOSOMES) + ":" + position.to_numpy()
    return table.assign(
        locus=locus.where(table["placed"], table["id"]),
        first=first.str.upper(),
        second=second.str.upper(),
    )


def _variant_names(ours: pd.DataFrame, theirs: pd.DataFrame) -> list[pd.Index]:
    """Text that is the same for the same variant, whichever allele comes first."""
    if not (ours["placed"].any() and theirs["placed"].any()):
        ours = ours.assign(locus=ours["id"])
        theirs = theirs.assign(locus=theirs["id"])
    tables = [_with_both_alleles(ours, theirs), _with_both_alleles(theirs, ours)]
    names = []
    for table in tables:
        alleles = np.sort(table[["first", "second"]].to_numpy(), axis=1)
        names.append(table["locus"] + " " + alleles[:, 0] + " " + alleles[:, 1])
    # Arrays often type a variant twice, under two IDs.
    repeated = pd.concat([each[each.duplicated()] for each in names])
    return [
        pd.Index(each.mask(each.isin(repeated), each + " " + table["id"]))
        for each, table in zip(names, tables, strict=True)
    ]


def _with_both_alleles(table: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """PLINK writes 0 for an allele that nobody in the file has. The other side may name it."""
    unknown = table["first"].isin(_UNKNOWN_ALLELES)
    if not unknown.any():
        return table
    single = other.drop_duplicates("locus", keep=False).set_index("locus")
    there = single.reindex(table["locus"]).set_axis(table.index)
    first = table["first"].mask(unknown & (there["second"] == table["second"]), there["first"])
    first = first.mask(unknown & (there["first"] == table["second"]), there["second"])
    # Where each file has only the allele that the other lacks, each names the other's.
    opposite = there["first"].isin(_UNKNOWN_ALLELES) & (there["second"] != table["second"])
    return table.assign(first=first.mask(unknown & opposite, there["second"]))


# The one matcher of labels: where a matrix's rows or columns lie in other data.


ABSENT = -1
REPEATED = -2


class Key(NamedTuple):
    """A coordinate over `dims`, flattened. `labels` is None for a dimension that has none."""

    name: str
    dims: tuple[str, ...]
    labels: pd.Index
    attrs: Attrs

    @classmethod
    def of(cls, coord: xr.DataArray) -> "Key":
        dims = tuple(map(str, coord.dims))
        return cls(str(coord.name), dims, coordinate_labels(coord), coord.attrs)

    @property
    def is_time(self) -> bool:
        """Whether it says when values hold, or when they were forecast."""
        names = {self.name, self.attrs.get("standard_name")}
        is_declared = " since " in str(self.attrs.get("units")) or "forecast_period" in names
        return is_declared or self.labels.dtype.kind == "m" or are_dates(self.labels)

    @property
    def is_place(self) -> bool:
        """Whether it is a latitude or a longitude."""
        in_degrees = re.fullmatch(r"degrees?_?(north|east|N|E)", str(self.attrs.get("units")))
        return bool(in_degrees or re.search(r"(?i)(^|_)(lat|lon)", self.name))

    def in_units_of(self, ours: "Key", source: str) -> pd.Index:
        """The labels, converted. `source` is what an error calls their owner."""
        if not {self.labels.dtype.kind, ours.labels.dtype.kind} <= set("iuf"):
            return self.labels
        convert = conversion(ours.attrs, self.attrs, f"{self.name!r} of {source}")
        return self.labels if convert == UNCHANGED else as_index(convert(np.asarray(self.labels)))


Pair = tuple[Key, Key]
"""A key of ours, and the one of theirs that it is compared with."""


@dataclass(frozen=True, eq=False)
class Side:
    """The rows or the columns of a matrix: `sizes` flattened in C order, with their coordinates."""

    sizes: dict[str, int]
    coords: xr.Dataset

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    @cached_property
    def keys(self) -> dict[str, Key]:
        keys = []
        for dim in self.sizes:
            index = self.coords.indexes.get(dim)
            if isinstance(index, pd.MultiIndex):
                keys += [Key.of(self.coords[name]) for name in index.names]
            elif (name := naming_coordinate(self.coords, dim)) in self.coords:
                keys.append(Key.of(self.coords[name])._replace(name=dim))
            else:
                keys.append(Key(dim, (dim,), None, {}))
        return {key.name: key for key in keys}

    @cached_property
    def other_names(self) -> list[str]:
        """The coordinates that vary along this side and are not keys, such as a 2-D latitude."""
        names = (str(name) for name, coord in self.coords.coords.items() if coord.ndim)
        return [name for name in names if name not in self.keys and name not in self.sizes]

    def key(self, name: str) -> Key:
        return self.keys[name] if name in self.keys else Key.of(self.coords[name])

    def spread(self, key: Key, values: np.ndarray) -> np.ndarray:
        """(size,) from one value for each of a key's labels."""
        variable = xr.Variable(key.dims, values.reshape([self.sizes[dim] for dim in key.dims]))
        return variable.set_dims(self.sizes).values.ravel()


def naming_coordinate(coords: xr.Dataset, dim: str) -> str:
    """`dim`; or if that has no labels, a coordinate that CF's `cf_role` declares to name it."""
    if dim in coords.indexes:
        return dim
    declared = (k for k, v in coords.variables.items() if "cf_role" in v.attrs and v.dims == (dim,))
    return str(next(declared, dim))


@dataclass(frozen=True, eq=False)
class Match:
    positions: np.ndarray
    """For each of our positions, theirs; ABSENT for one that they lack and that is not needed."""
    flipped: np.ndarray
    """Those of their positions that hold a variant of ours, but count its other allele."""
    conversions: tuple[Conversion, ...] = (UNCHANGED,)
    """From their units to ours, for each of our variables."""

    @property
    def converts(self) -> bool:
        return any(each != UNCHANGED for each in self.conversions)

    def inverse(self, size: int) -> np.ndarray:
        """For each of their `size` positions, ours, or ABSENT."""
        ours = np.flatnonzero(self.positions != ABSENT)
        inverse = np.full(size, ABSENT)
        inverse[self.positions[ours]] = ours
        return inverse


class UnmatchedError(InputError):
    """The other data lacks rows or columns that are needed, or has too many."""


@dataclass(frozen=True, eq=False)
class Matcher:
    """One matching of two sides. `Labels.match` describes the fields."""

    ours: Side
    theirs: Side
    needed: np.ndarray
    name: str
    what: str
    broadcast: bool
    ignore_numbering: bool

    def positions(self) -> np.ndarray:
        """For each of our positions, theirs, or ABSENT or REPEATED."""
        named, ours_left, theirs_left = self._pairs_by_name()
        if self.broadcast and not theirs_left:
            return self._by_pairs(named)
        if len(ours_left) != len(theirs_left):
            return self._without_partners(named, ours_left, theirs_left)
        if len(ours_left) < 2 or not (_any_labels(ours_left) and _any_labels(theirs_left)):
            return self._by_pairs([*named, *zip(ours_left, theirs_left, strict=True)])
        return self._renamed(named, ours_left, theirs_left)

    def flipped(self, positions: np.ndarray) -> np.ndarray:
        """See `Match.flipped`."""
        sides = (self.ours, self.theirs)
        if not all(len(side.sizes) == 1 and are_variants(side.coords) for side in sides):
            return positions[:0]
        flipped = counts_other_allele(self.ours.coords, self.theirs.coords, positions)
        return positions[flipped]

    def contradiction(self, positions: np.ndarray, at: np.ndarray) -> tuple[str, int] | None:
        """A coordinate that identifies positions and is not the same there, and where of `at`."""
        for ours, theirs in self._shared:
            here = self.ours.spread(ours, np.arange(len(ours.labels)))[at]
            there = self.theirs.spread(theirs, np.arange(len(theirs.labels)))[positions[at]]
            wrong = differ(ours.labels[here], theirs.in_units_of(ours, self.name)[there])
            if wrong.any() and (ours.is_place or _identifies(ours)):
                return ours.name, int(at[wrong.argmax()])
        return None

    @cached_property
    def _shared(self) -> list[Pair]:
        """The other coordinates that both have. Along a dimension, one with a `cf_role` is all."""
        names = [name for name in self.ours.other_names if name in self.theirs.other_names]
        if self.ours.coords.indexes and self.theirs.coords.indexes:
            # `identities` compares these, and knows how they may differ.
            names = [name for name in names if name not in COORDINATES]
        pairs = [(self.ours.key(name), self.theirs.key(name)) for name in names]
        named = {pair[0].dims for pair in pairs if _has_role(pair)}
        return [pair for pair in pairs if _has_role(pair) or pair[0].dims not in named]

    def _telling(self, dims: set[str]) -> list[Pair]:
        """The shared coordinates by which to match `dims`. Beside identifiers, a flag is none."""
        pairs = [pair for pair in self._shared if dims & set(pair[0].dims)]
        identifiers = [pair for pair in pairs if _identifies(pair[0])]
        identified = {ours.dims for ours, _ in identifiers}
        return identifiers + [pair for pair in pairs if pair[0].dims not in identified]

    def _pairs_by_name(self) -> tuple[list[Pair], list[Key], list[Key]]:
        """The pairs that share a name, and each side's keys that are still without a partner."""
        ours = self.ours
        theirs = self.theirs
        names = [name for name in ours.keys if name in (*theirs.keys, *theirs.other_names)]
        names += [name for name in theirs.keys if name in ours.other_names]
        pairs = [(ours.key(name), theirs.key(name)) for name in names]
        left = []
        for own, side in enumerate((ours, theirs)):
            # Points with a latitude and a longitude need no partner for their own dimension.
            others = [pair[own] for pair in pairs if pair[own].name in side.other_names]
            placed = {dim for key in others for dim in key.dims}
            unpaired = [key for key in side.keys.values() if key.name not in names]
            left.append([key for key in unpaired if key.dims[0] not in placed])
        return pairs, left[0], left[1]

    def _renamed(self, named: list[Pair], ours: list[Key], theirs: list[Key]) -> np.ndarray:
        """Several keys have other names, so only their labels can tell which is which."""
        orders = [list(zip(ours, each, strict=True)) for each in itertools.permutations(theirs)]
        found = [self._by_pairs(named + pairs) for pairs in orders if all(map(self._fits, pairs))]
        found = [each for each in found if (each[self.needed] >= 0).all()] or found
        counts = [np.count_nonzero(each >= 0) for each in found]
        if not found or counts.count(max(counts)) > 1:
            raise self._unpaired_error(ours, theirs)
        return found[int(np.argmax(counts))]

    def _without_partners(
        self, named: list[Pair], ours: list[Key], theirs: list[Key]
    ) -> np.ndarray:
        """One side has more keys. Those that are paired must suffice, or one side has no labels."""
        shared = self._telling(set(self.ours.sizes))
        if shared or (named and not (ours and theirs)):
            return self._looked_up(named + shared)
        flat = min(len(ours), len(theirs)) == 1
        lone, several = sorted((ours, theirs), key=len)
        labelled = _any_labels(lone) and _any_labels(several)
        if labelled and self.ignore_numbering and flat:
            labelled = not is_numbering(lone[0].labels)
        if named or labelled or not flat or (self.broadcast and len(theirs) < len(ours)):
            raise self._unpaired_error(ours, theirs)
        return self._in_order()

    def _by_pairs(self, pairs: list[Pair]) -> np.ndarray:
        """Dimensions without labels go by position, unless their other coordinates disagree."""
        bare = [pair for pair in pairs if not self._is_labelled(pair)]
        bare_dims = {ours.dims[0] for ours, _ in bare}
        shared = self._telling(bare_dims)
        if not shared:
            flat = len(self.ours.sizes) == len(self.theirs.sizes) == len(pairs) == len(bare) == 1
            return self._in_order() if flat else self._looked_up(pairs)
        if all(map(self._fits, bare)):
            positions = self._looked_up(pairs)
            ours, theirs = self._joint_codes(shared)
            agree = ours == theirs[np.maximum(positions, 0)]
            if agree[self.needed if len(self.needed) else positions >= 0].all():
                return positions
        placed = bare_dims & {dim for key, _ in shared for dim in key.dims}
        return self._looked_up([pair for pair in pairs if pair[0].dims[0] not in placed] + shared)

    def _is_labelled(self, pair: Pair) -> bool:
        labels = [key.labels for key in pair if key.labels is not None]
        if len(labels) < 2:
            return False
        if pair[0].name in self.ours.sizes and pair[1].name in self.theirs.sizes:
            # A file may number its stations afresh, beside a coordinate that names them.
            for other in (each for each in self._shared if each[0].dims == pair[0].dims):
                if _has_role(other) or (any(map(is_numbering, labels)) and _identifies(other[0])):
                    return False
        if not self.ignore_numbering:
            return True
        names = [as_numbers(each) is None for each in labels]
        return names[0] == names[1] or not is_numbering(labels[names.index(False)])

    def _fits(self, pair: Pair) -> bool:
        """Whether the pair has labels, or else one length, so that it can go by position."""
        ours, theirs = pair
        return self._is_labelled(pair) or _length(self.ours, ours) == _length(self.theirs, theirs)

    def _in_order(self) -> np.ndarray:
        """By position: they hold all of our positions, or else only the needed ones."""
        size = self.ours.size
        needed = self.needed
        if self.theirs.size == size == len(needed) and (np.diff(needed) < 0).any():
            raise InputError(
                "Every column is chosen, block by block, so a flat array could be in either order. "
                f"Pass it with labels, or in the dimensions {self.ours.sizes}."
            )
        if self.theirs.size == size:
            return np.arange(size)
        if self.theirs.size != len(needed):
            chosen = f", or just the {len(needed):,} chosen {self.what}s" * (0 < len(needed) < size)
            raise UnmatchedError(
                f"{self.name} has {self.theirs.size:,} {self.what}s and no labels to match by, but "
                f"the original matrix has {size:,}. Give it the same {self.what}s{chosen}, in "
                "their order."
            )
        positions = self._needed_in_order()
        # A table may list the chosen ones by number, and then in any order.
        for key in self.theirs.keys.values():
            if key.labels is not None and not isinstance(key.labels, pd.RangeIndex):
                numbers = as_numbers(_as_text(key.labels).str.removeprefix(f"{self.what} "))
                if numbers is not None and np.array_equal(np.sort(numbers), np.sort(needed)):
                    positions[numbers.astype(int)] = np.arange(len(needed))
        return positions

    def _needed_in_order(self) -> np.ndarray:
        positions = np.full(self.ours.size, ABSENT)
        positions[self.needed] = np.arange(len(self.needed))
        return positions

    def _looked_up(self, pairs: list[Pair]) -> np.ndarray:
        """Labels that repeat can be matched only if both sides list them in the same order."""
        ours, theirs = self._joint_codes(pairs)
        if np.array_equal(ours, theirs):
            return np.arange(len(ours))
        if np.array_equal(ours[self.needed], theirs):
            return self._needed_in_order()
        count = max(ours.max(), theirs.max()) + 1
        by_code = np.full(count, ABSENT)
        by_code[theirs] = np.arange(len(theirs))
        repeats = np.bincount(theirs, minlength=count) > 1
        if not self.broadcast:
            repeats |= np.bincount(ours, minlength=count) > 1
        by_code[repeats & (by_code != ABSENT)] = REPEATED
        return by_code[ours]

    def _joint_codes(self, pairs: list[Pair]) -> tuple[np.ndarray, np.ndarray]:
        """An integer for each position of either side, the same where all `pairs` agree."""
        joint = np.zeros(self.ours.size + self.theirs.size, np.int64)
        for pair in pairs:
            ours, theirs = self._codes(pair)
            codes = np.r_[self.ours.spread(pair[0], ours), self.theirs.spread(pair[1], theirs)]
            joint = joint * (codes.max() + 1) + codes
            if joint.max() > len(joint):
                joint = pd.factorize(joint)[0]
        return joint[: self.ours.size], joint[self.ours.size :]

    def _codes(self, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        ours, theirs = pair
        if not self._fits(pair):
            raise UnmatchedError(
                f"{self.name} has {_length(self.theirs, theirs):,} along {theirs.name!r} and no "
                f"labels to match by, but the original matrix has {_length(self.ours, ours):,} "
                f"along {ours.name!r}. Put it on the same grid."
            )
        if not self._is_labelled(pair):
            return _counted(self.ours, ours), _counted(self.theirs, theirs)
        labels = [ours.labels, theirs.in_units_of(ours, self.name)]
        if ours.name not in self.ours.sizes or theirs.name not in self.theirs.sizes:
            return common_codes(*labels)
        dims = (ours.name, theirs.name)
        labels = identities(self.ours.coords, self.theirs.coords, dims, labels)
        codes = common_codes(*labels)
        if np.array_equal(*codes):  # Even labels that repeat are told apart, by their order.
            return np.arange(len(codes[0])), np.arange(len(codes[0]))
        return codes

    def _unpaired_error(self, ours: list[Key], theirs: list[Key]) -> InputError:
        names = [", ".join(repr(key.name) for key in keys) or "no other" for keys in (theirs, ours)]
        return InputError(
            f"{self.name} has the dimension{'s' * (len(theirs) > 1)} {names[0]}, where the "
            f"original matrix's {self.what}s have {names[1]}, and the labels do not tell how these "
            "correspond. Give it the original labels, or the names that the result lists."
        )


def _has_role(pair: Pair) -> bool:
    return any("cf_role" in key.attrs for key in pair)


def _identifies(key: Key) -> bool:
    """Whether a coordinate tells positions apart by itself."""
    is_distinct = key.labels.is_unique and key.name not in COORDINATES
    return "cf_role" in key.attrs or is_distinct


def _any_labels(keys: list[Key]) -> bool:
    return any(key.labels is not None for key in keys)


def _counted(side: Side, key: Key) -> np.ndarray:
    """A key's labels as positions along its dimension, as that was before any stacking."""
    if key.labels is None or key.name in side.sizes:
        return np.arange(side.sizes[key.name])
    codes, distinct = pd.factorize(key.labels, use_na_sentinel=False)
    numbered = distinct.dtype.kind in "iu" and is_numbering(distinct.sort_values())
    return key.labels.to_numpy(np.int64) if numbered else codes


def _length(side: Side, key: Key) -> int:
    return int(_counted(side, key).max()) + 1
