"""The sketch of a matrix, and the other parts of its summary, a tile at a time.

The *sketch* of an m x n matrix A is S A, where S is `SKETCH_ROWS` x m with entries of +1 and -1.
For a row s of S and any E, |s E|^2 is the sum of s_i s_j <E_i, E_j> over pairs of E's rows. The
signs are independent, so only the terms with i = j have a mean, and they add up to |E|_F^2. The
sketch of a residual therefore gives an unbiased estimate of its squared norm.

To add a part to the summary, add a row to `REDUCERS` and a field of that name to the `Summary`.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import scipy.sparse

from blockcur_dask.maths.arrays import Values, adjoint, spans
from blockcur_dask.maths.operator import Operator, measured
from blockcur_dask.maths.preprocessing import Moments

Part = TypeVar("Part")
Parts = dict[str, Any]
"""For some rows and columns, each part under its name in `REDUCERS`, which gives its type."""

SKETCH_ROWS = 48
"""One row's estimate has a variance of at most 2 |E|^4, so that of |E| from all has a standard
error of at most 1 / sqrt(2 x 48), about 10%. Indexes store the sketch, which fixes its size."""
_SLAB_ENTRIES = 1 << 20
"""A dense tile is reduced in slabs of this size, so that its shifted copy stays in the cache."""
_SLAB_WIDTH = 1024
"""A tall tile's slabs stay this wide: each one makes its rows' signs anew."""


def sketch_dtype(dtype: np.dtype) -> np.dtype:
    """Single precision wherever that holds the data exactly."""
    return np.result_type(dtype, np.float32)


def signs(rows: np.ndarray, seed: int) -> np.ndarray:
    """S[:, rows], as int8: the bits of each row number's SplitMix64 hash. This never changes."""
    state = (rows.astype(np.uint64) + np.uint64((seed << 40) % 2**64)) + np.uint64(1)
    state *= np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    bits = np.unpackbits(state.astype("<u8").view(np.uint8).reshape(-1, 8), 1, SKETCH_ROWS)
    return (2 * bits.view(np.int8) - 1).T


def sketch_of_ones(rows: np.ndarray, seed: int) -> np.ndarray:
    """S times the column that is 1 in these rows and 0 elsewhere, (SKETCH_ROWS,)."""
    parts = (signs(rows[span], seed).sum(axis=1) for span in spans(len(rows), 1 << 16))
    return sum(parts, np.zeros(SKETCH_ROWS))


@dataclass(frozen=True, eq=False)
class Sketch:
    """The sketch of some rows of n columns. A gap counts as its column's mean."""

    moments: Moments
    values: np.ndarray
    """(SKETCH_ROWS, n): the sketch of the columns less their means, each over its spread."""
    present: np.ndarray
    """The sketch of 1 for a value and 0 for a gap; one column serves for all if none has gaps."""

    @classmethod
    def of(cls, tile: Operator, rows: np.ndarray, seed: int) -> "Sketch":
        """For a measured tile whose rows have these numbers."""
        moments = tile.moments
        S = signs(rows, seed).T.astype(tile.dtype)
        centred = adjoint(tile.about(moments.mean).adjoint_times(S))
        values = _over(centred, moments.spread)
        values = values.astype(sketch_dtype(tile.measures.source_dtype), copy=False)
        no_gaps = (moments.count == tile.live.sum()).all()
        present = tile.totals(S, slice(0, 1) if no_gaps else slice(None))
        return cls(moments, values, present.real.T)

    @classmethod
    def merged(cls, parts: Sequence["Sketch"]) -> "Sketch":
        """The sketch of all the parts' rows, each part being moved to their common mean."""
        # Where x has a value, x - mean = (x - own mean) + (own mean - mean). S is linear, so the
        # second term adds a multiple of `present`.
        moments = reduce(operator.add, [part.moments for part in parts])
        values = np.zeros_like(parts[0].values)
        for part in parts:
            own = part.moments
            shift = np.where(own.count > 0, own.mean - moments.mean, 0)
            values += part.values * _over(own.spread, moments.spread).astype(values.dtype)
            values += part.present * _over(shift, moments.spread).astype(values.dtype)
        return cls(moments, values, reduce(operator.add, [part.present for part in parts]))

    @classmethod
    def side_by_side(cls, parts: Sequence["Sketch"]) -> "Sketch":
        """The sketch of all the parts' columns."""
        moments = Moments.side_by_side([part.moments for part in parts])
        values = np.hstack([part.values for part in parts])
        present = parts[0].present
        if present.shape[1] > 1 or any(not np.array_equal(p.present, present) for p in parts):
            present = np.hstack([np.broadcast_to(p.present, p.values.shape) for p in parts])
        return cls(moments, values, present)


def _over(values: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """0 for a constant column."""
    return values / np.where(spread > 0, spread, np.inf).astype(values.real.dtype)


class Reducer(NamedTuple, Generic[Part]):
    """How one part of the summary is made in a pass."""

    of_tile: Callable[[Operator, np.ndarray, int], Part]
    """The part for a measured tile, given the numbers of its rows and the summary's seed."""
    merged: Callable[[list[Part]], Part]
    """Combines the parts of tiles that lie one below the other."""
    joined: Callable[[list[Part]], Part]
    """Combines the parts of tiles that lie side by side."""


def _moments(tile: Operator, rows: np.ndarray, seed: int) -> Moments:
    return tile.moments


def _empty_rows(tile: Operator, rows: np.ndarray, seed: int) -> np.ndarray:
    """The numbers of the rows that are all gaps. A sparse matrix has no masked rows."""
    return rows[:0] if scipy.sparse.issparse(tile.values) else rows[~tile.live]


def _infinite(tile: Operator, rows: np.ndarray, seed: int) -> np.ndarray:
    return tile.measures.infinite


REDUCERS: dict[str, Reducer] = {
    "moments": Reducer(_moments, partial(reduce, operator.add), Moments.side_by_side),
    "sketch": Reducer(Sketch.of, Sketch.merged, Sketch.side_by_side),
    "empty_rows": Reducer(_empty_rows, np.concatenate, partial(reduce, np.intersect1d)),
    "infinite": Reducer(_infinite, partial(reduce, operator.or_), np.concatenate),
}


def parts_of(tile: Values, rows: np.ndarray, seed: int) -> Parts:
    """Every part, for a tile (h, w) whose rows have these numbers (h,)."""
    if scipy.sparse.issparse(tile):
        return _of_slab(tile, rows, seed)
    h, w = tile.shape
    width = min(w, max(_SLAB_WIDTH, _SLAB_ENTRIES // h))
    bands = list(spans(h, _SLAB_ENTRIES // width))
    panels = [
        merged_parts([_of_slab(tile[band, panel], rows[band], seed) for band in bands])
        for panel in spans(w, width)
    ]
    return joined_parts(panels)


def _of_slab(slab: Values, rows: np.ndarray, seed: int) -> Parts:
    tile = measured(slab, sketch_dtype(slab.dtype))
    return {name: reducer.of_tile(tile, rows, seed) for name, reducer in REDUCERS.items()}


def merged_parts(tiles: list[Parts]) -> Parts:
    """The parts of tiles that lie one below the other, as those of one tile."""
    if len(tiles) == 1:
        return tiles[0]
    return {name: REDUCERS[name].merged([tile[name] for tile in tiles]) for name in tiles[0]}


def joined_parts(tiles: list[Parts]) -> Parts:
    """The parts of tiles that lie side by side, as those of one tile."""
    if len(tiles) == 1:
        return tiles[0]
    return {name: REDUCERS[name].joined([tile[name] for tile in tiles]) for name in tiles[0]}
