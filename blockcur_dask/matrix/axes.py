"""One side of a matrix: which dimensions it flattens, and which chunks hold which positions."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blockcur_dask.errors import TooLargeError
from blockcur_dask.matrix.interfaces import Selection

# The largest shapes that are taken. Past them, even listing the chunks would exhaust memory.


LONGEST_SIDE = 2_000_000_000
MOST_ENTRIES = 10**15
MOST_CHUNKS = 100_000_000
MOST_PARTS = 10_000_000
"""The most blocks, and the most chunks along the rows or along the columns."""
MOST_IN_REGIONS = 100_000_000
"""The most columns whose blocks are regions, since their order is held in memory."""


def check_size(shape: Sequence[int], chunks: Sequence[int] | None = None) -> None:
    """Refuse an array of any number of dimensions whose shape or chunk grid is past a limit."""
    if max(shape, default=0) > LONGEST_SIDE or math.prod(map(int, shape)) > MOST_ENTRIES:
        raise TooLargeError(
            f"The shape is {_text(shape)}, and the limits are {LONGEST_SIDE:,} rows or columns "
            f"and {MOST_ENTRIES:.0e} entries. Check the shape, or pass a part."
        )
    if chunks is not None:
        check_grid([-(-size // max(1, step)) for size, step in zip(shape, chunks, strict=True)])


def check_grid(counts: Sequence[int]) -> None:
    """`counts` is the number of chunks along each dimension."""
    if max(counts, default=0) > MOST_PARTS or math.prod(map(int, counts)) > MOST_CHUNKS:
        raise TooLargeError(
            f"The array has {_text(counts)} chunks, and the limits are {MOST_CHUNKS:,} in all and "
            f"{MOST_PARTS:,} along a side. Write it in larger chunks, or pass a part."
        )


def check_blocks(count: int) -> None:
    if count > MOST_PARTS:
        raise TooLargeError(
            f"block_size makes {count:,} blocks, and the limit is {MOST_PARTS:,}. Use larger ones."
        )


def check_regions(columns: int) -> None:
    if columns > MOST_IN_REGIONS:
        raise TooLargeError(
            f"The field has {columns:,} cells, and blocks can be regions for at most "
            f"{MOST_IN_REGIONS:,}. Pass one width as block_size, or a part of the field."
        )


def _text(sizes: Sequence[int]) -> str:
    return " x ".join(f"{size:,}" for size in sizes)


# One side of a matrix: which dimensions it flattens, and which chunks hold which positions.


class Hit(NamedTuple):
    """What one chunk gives to a selection: its positions `inside` go to `where` in the result."""

    chunk: tuple[int, ...]
    where: Selection
    inside: Selection


def regular_edges(size: int, step: int) -> np.ndarray:
    """0, step, 2 step, ..., size. Edges mark spans: span i runs from edge i up to edge i + 1."""
    return np.append(np.arange(0, size, step, dtype=np.int64), size)


def edges_of(widths: "np.ndarray | tuple[int, ...] | list[int]") -> np.ndarray:
    return np.concatenate([[0], np.cumsum(widths, dtype=np.int64)])


def spans_of(edges: np.ndarray) -> list[slice]:
    return [slice(start, stop) for start, stop in itertools.pairwise(edges.tolist())]


def owners(edges: np.ndarray, positions: "np.ndarray | int") -> np.ndarray:
    """Which span between `edges` holds each position."""
    return np.asarray(np.searchsorted(edges, positions, side="right") - 1)


def members(edges: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """All positions in these spans."""
    starts = edges[parts]
    widths = edges[np.add(parts, 1)] - starts
    return np.repeat(starts - edges_of(widths)[:-1], widths) + np.arange(widths.sum())


def coarsened(edges: np.ndarray, width: float) -> np.ndarray:
    """Some of `edges`, joining neighbours up to `width`; a wider span stays whole."""
    kept = [0]
    last = len(edges) - 1
    while kept[-1] < last:
        reach = int(owners(edges, int(edges[kept[-1]] + min(width, edges[-1]))))
        kept.append(min(last, max(kept[-1] + 1, reach)))
    return edges[kept]


def length(selection: Selection) -> int:
    return selection.stop - selection.start if isinstance(selection, slice) else len(selection)


def expanded(selection: Selection) -> np.ndarray:
    if isinstance(selection, slice):
        return np.arange(selection.start, selection.stop)
    return selection


def compact(positions: np.ndarray) -> Selection:
    """A slice where the positions are consecutive: it is smaller to send and needs no copy."""
    if len(positions) == 0 or positions[-1] - positions[0] != len(positions) - 1:
        return positions
    if len(positions) > 2 and (positions[1:] <= positions[:-1]).any():
        return positions
    return slice(int(positions[0]), int(positions[-1]) + 1)


def inverse(order: np.ndarray) -> np.ndarray:
    """The permutation that undoes `order`."""
    undone = np.empty_like(order)
    undone[order] = np.arange(len(order))
    return undone


def unless_sorted(order: np.ndarray | None) -> np.ndarray | None:
    """A permutation, or None if it moves nothing."""
    return None if order is None or (order[1:] > order[:-1]).all() else order


def grouped(keys: np.ndarray) -> list[np.ndarray]:
    """The positions of each distinct key, by ascending key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


def split(edges: np.ndarray, selection: Selection) -> list[tuple[int, Selection, Selection]]:
    """(span, where in the selection, where in the span) for each span that a selection meets."""
    if isinstance(selection, slice):
        start = selection.start
        stop = selection.stop
        first, last = owners(edges, np.array([start, stop - 1])).tolist()
        parts: list[tuple[int, Selection, Selection]] = []
        for part, span in enumerate(spans_of(edges[first : last + 2]), first):
            a = max(start, span.start)
            b = min(stop, span.stop)
            if b > a:
                parts.append(
                    (part, slice(a - start, b - start), slice(a - span.start, b - span.start))
                )
        return parts
    # Taken in the span's own order, a shuffled run of it is still a slice, and needs no copy.
    order = np.argsort(selection, kind="stable")
    ascending = selection[order]
    held_by = owners(edges, ascending)
    runs = np.flatnonzero(np.diff(held_by, prepend=-2, append=-2))
    return [
        (
            part := int(held_by[run.start]),
            compact(order[run]),
            compact(ascending[run] - edges[part]),
        )
        for run in spans_of(runs)
    ]


@dataclass(frozen=True, eq=False)
class Axis:
    """The dimensions `dims` of an array, flattened; `cuts` are each one's chunk edges.

    Positions count in C order, or, if `by_region`, one chunk after another, so that a region
    is a run of columns:

        C order   0 1 | 2 3      by region   0 1 | 4 5
                  4 5 | 6 7                  2 3 | 6 7

    For groups, or regions that are not the chunks, `given_order` holds each position's place in C
    order. An array that was ingested in groups is itself in another order than the user's, and
    `user_positions` holds the user's position of each of its places.
    """

    dims: tuple[int, ...]
    cuts: tuple[np.ndarray, ...]
    by_region: bool = False
    given_order: np.ndarray | None = None
    user_positions: np.ndarray | None = None

    def in_order(self, order: np.ndarray | None) -> "Axis":
        """This side with position i at the user's position `order[i]`, or with None at i."""
        if self.user_positions is not None:
            places = inverse(self.user_positions)
            order = places if order is None else places[order]
        return replace(self, by_region=False, given_order=unless_sorted(order))

    def in_regions(self, cuts: tuple[np.ndarray, ...]) -> tuple["Axis", np.ndarray]:
        """This side counted one region after another, and the regions' edges in that count.

        `cuts` are the regions' edges along each dimension of the field that this side flattens.
        """
        regions = Axis(tuple(range(len(cuts))), cuts, by_region=True)
        are_chunks = len(cuts) == len(self.cuts) and all(map(np.array_equal, cuts, self.cuts))
        if are_chunks and self.user_positions is None:
            return replace(self, by_region=True), regions.edges
        return self.in_order(regions.order), regions.edges

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(cut[-1]) for cut in self.cuts)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(len(cut) - 1 for cut in self.cuts)

    @property
    def _chunks_are_runs(self) -> bool:
        return self.given_order is None and (self.by_region or math.prod(self.grid[1:]) == 1)

    @cached_property
    def chunk_sizes(self) -> np.ndarray:
        sizes = np.ones(1, np.int64)
        for cut in self.cuts:
            sizes = np.multiply.outer(sizes, np.diff(cut)).ravel()
        return sizes

    @cached_property
    def edges(self) -> np.ndarray:
        """Where the axis can be cut without cutting a chunk."""
        if self.by_region or not self.cuts:
            return edges_of(self.chunk_sizes)
        if self.given_order is not None:
            chunks = self.chunk_of_each()
            positions = np.arange(self.size)
            last = np.zeros(len(self.chunk_sizes), np.int64)
            np.maximum.at(last, chunks, positions)
            return np.r_[0, np.flatnonzero(np.maximum.accumulate(last[chunks]) == positions) + 1]
        return self.cuts[0] * math.prod(self.shape[1:])

    @cached_property
    def order(self) -> np.ndarray | None:
        """The user's position of each of ours, or None if they are the same."""
        places = self.places
        if self.user_positions is None:
            return places
        return unless_sorted(self.user_positions if places is None else self.user_positions[places])

    @cached_property
    def places(self) -> np.ndarray | None:
        """Each position's place in the array's C order, or None if they are the same."""
        if not self.by_region or math.prod(self.grid[1:]) == 1:
            return self.given_order
        check_regions(self.size)
        chunks = self._chunk_numbers()
        return None if (chunks[1:] >= chunks[:-1]).all() else np.argsort(chunks, kind="stable")

    def chunk_of_each(self) -> np.ndarray:
        """The number of the chunk that holds each position."""
        numbers = self._chunk_numbers()
        return numbers if self.places is None else numbers[self.places]

    def _chunk_numbers(self) -> np.ndarray:
        """The chunk of every position, in C order."""
        numbers = np.zeros(1, np.int32)
        for cut, count in zip(self.cuts, self.grid, strict=True):
            along = np.repeat(np.arange(count, dtype=np.int32), np.diff(cut))
            numbers = np.add.outer(numbers * count, along).ravel()
        return numbers

    def _scattered(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each position's chunk and its place in that chunk, where chunks are not runs."""
        positions = positions if self.given_order is None else self.given_order[positions]
        chunk = np.zeros_like(positions)
        inside = np.zeros_like(positions)
        for cut, along in zip(self.cuts, np.unravel_index(positions, self.shape), strict=True):
            part = owners(cut, along)
            chunk = chunk * (len(cut) - 1) + part
            inside = inside * np.diff(cut)[part] + along - cut[part]
        return chunk, inside

    def chunks_holding(self, positions: np.ndarray) -> np.ndarray:
        if self._chunks_are_runs:
            return np.unique(owners(self.edges, positions))
        return np.unique(self._scattered(positions)[0])

    def locate(self, selection: Selection) -> list[Hit]:
        """What each chunk gives to `selection`."""
        if self._chunks_are_runs:
            parts = split(self.edges, selection)
        else:
            chunk, inside = self._scattered(expanded(selection))
            parts = [(int(chunk[at[0]]), compact(at), compact(inside[at])) for at in grouped(chunk)]
        if len(self.dims) == 1:
            return [Hit((part,), where, inside) for part, where, inside in parts]
        return [
            Hit(tuple(map(int, np.unravel_index(part, self.grid))), where, inside)
            for part, where, inside in parts
        ]
