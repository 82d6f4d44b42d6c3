"""The one matcher of labels: where a matrix's rows or columns lie in other data.

Each side is a set of *keys*, which are its dimensions' labels or a stacked dimension's levels. Keys
are paired, by name where they can be, and positions match if they agree in every pair. So a grid
matches its stacked form, in any order. A dimension without labels goes by its other coordinates,
or else by position. No coordinate that identifies a position may contradict the match.
"""

import itertools
import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError
from blockcur_dask.matrix import genotypes
from blockcur_dask.matrix.label_codes import (
    are_dates,
    as_index,
    as_numbers,
    common_codes,
    coordinate_labels,
    differ,
    is_numbering,
)
from blockcur_dask.matrix.quantities import UNCHANGED, Attrs, Conversion, conversion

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
        if not all(len(side.sizes) == 1 and genotypes.are_variants(side.coords) for side in sides):
            return positions[:0]
        flipped = genotypes.counts_other_allele(self.ours.coords, self.theirs.coords, positions)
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
            # `genotypes.identities` compares these, and knows how they may differ.
            names = [name for name in names if name not in genotypes.COORDINATES]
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
        return self._needed_in_order()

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
        labels = genotypes.identities(self.ours.coords, self.theirs.coords, dims, labels)
        codes = common_codes(*labels)
        if np.array_equal(*codes):  # Even labels that repeat are told apart, by their order.
            return np.arange(len(codes[0])), np.arange(len(codes[0]))
        return codes

    def _unpaired_error(self, ours: list[Key], theirs: list[Key]) -> InputError:
        names = [", ".join(repr(key.name) for key in keys) or "no other" for keys in (theirs, ours)]
        return InputError(
            f"{self.name} has the dimension{'s' * (len(theirs) > 1)} {names[0]}, where the "
            f"original matrix's {self.what}s have {names[1]}, and the labels do not tell how these "
            "correspond. Give it the original names and labels, or pass a plain array."
        )


def _has_role(pair: Pair) -> bool:
    return any("cf_role" in key.attrs for key in pair)


def _identifies(key: Key) -> bool:
    """Whether a coordinate tells positions apart by itself."""
    is_distinct = key.labels.is_unique and key.name not in genotypes.COORDINATES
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
