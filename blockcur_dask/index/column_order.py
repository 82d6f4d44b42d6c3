"""The order in which an index holds the matrix's columns, so that it can serve any blocks."""

import hashlib
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from blockcur_dask.matrix.axes import Axis, inverse, regular_edges, unless_sorted
from blockcur_dask.matrix.blocked_matrix import Matrix

MOST_TRIED_POSITIONS = 100_000_000
"""The search for an unrecorded region size gives up after so many, which take a few seconds."""
Cuts = tuple[np.ndarray, ...]


class UnknownOrderError(Exception):
    """An index is in regions whose size it does not record, and that could not be found."""


def order_record(matrix: Matrix) -> dict[str, Any]:
    """What an index of `matrix.as_stored` records of its columns' order."""
    columns = matrix.as_stored.columns
    places = columns.places
    return {
        "by_tile": places is not None,
        "order": _digest(places),
        "cuts": None if places is None else [cut.tolist() for cut in columns.cuts],
    }


def columns_in_index(described: Mapping[str, Any], matrix: Matrix) -> np.ndarray | None:
    """Where each of the matrix's columns is in an index that is so described; None if in place."""
    ours = matrix.columns.places
    if described.get("order") == _digest(ours):
        return None
    theirs = _places(described, matrix)
    if theirs is None:
        return ours
    positions = inverse(theirs)
    return unless_sorted(positions if ours is None else positions[ours])


def _digest(places: np.ndarray | None) -> str:
    if places is None:
        return ""
    return hashlib.sha1(places.astype("<i8", copy=False).data, usedforsecurity=False).hexdigest()


def _places(described: Mapping[str, Any], matrix: Matrix) -> np.ndarray | None:
    """The place in C order of each of the index's columns."""
    if not described["by_tile"]:
        return None
    if described.get("cuts"):
        return _region_by_region(tuple(map(np.array, described["cuts"])))
    by_chunk = _region_by_region(matrix.columns.cuts)
    # The first release knew no other regions than the chunks.
    if by_chunk is not None and described.get("order") in (None, _digest(by_chunk)):
        return by_chunk
    # The second recorded only a digest of the order.
    tries = MOST_TRIED_POSITIONS // (matrix.shape[1] + 5000) if "order" in described else 0
    for cuts in itertools.islice(_regular_cuts(matrix), tries):
        if _digest(places := _region_by_region(cuts)) == described["order"]:
            return places
    raise UnknownOrderError


def _region_by_region(cuts: Cuts) -> np.ndarray | None:
    return Axis(tuple(range(len(cuts))), cuts, by_region=True).places


def _regular_cuts(matrix: Matrix) -> Iterator[Cuts]:
    """Every way to cut the field into equal regions, the likeliest first."""
    shape = matrix.labels.shape_of(matrix.axis) if matrix.labels else matrix.columns.shape
    divisors = [[d for d in range(1, size + 1) if size % d == 0] for size in shape]
    even = sorted(itertools.product(*divisors), key=_unlikeliness)
    uneven = itertools.product(*(range(1, size + 1) for size in shape))
    for region in itertools.chain(even, uneven):
        yield tuple(map(regular_edges, shape, region))


def _unlikeliness(region: tuple[int, ...]) -> float:
    """Regions are usually about square."""
    return math.log(max(region[-2:]) / min(region[-2:]))
