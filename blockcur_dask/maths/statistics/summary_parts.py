"""The parts of a matrix's summary, each with the reducer that makes it in one pass.

To add a part, add a row to `REDUCERS` and a field of that name to the `Summary`.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from blockcur_dask.maths.arrays import Values, spans
from blockcur_dask.maths.statistics.deviations import Deviations, deviations_of
from blockcur_dask.maths.statistics.moments import Moments
from blockcur_dask.maths.statistics.sketch import Sketch, sketch_dtype

Parts = dict[str, Any]
"""The value of each part, for some rows and columns."""

_SLAB_ENTRIES = 1 << 20
"""A dense tile is reduced in slabs of this size, so that its shifted copy stays in the cache."""
_SLAB_WIDTH = 1024


class Reducer(NamedTuple):
    of_tile: Callable[[Deviations, np.ndarray, int], Any]
    """The part for a tile, given the numbers of its rows and the summary's seed."""
    merged: Callable[[list[Any]], Any]
    """Combines the parts of tiles that lie one below the other."""
    joined: Callable[[list[Any]], Any]
    """Combines the parts of tiles that lie side by side."""


def _moments(tile: Deviations, rows: np.ndarray, seed: int) -> Moments:
    return tile.moments


def _empty_rows(tile: Deviations, rows: np.ndarray, seed: int) -> np.ndarray:
    """The numbers of the rows that are all gaps. A sparse matrix has no masked rows."""
    return rows[:0] if scipy.sparse.issparse(tile.values) else rows[~tile.live]


def _infinite(tile: Deviations, rows: np.ndarray, seed: int) -> np.ndarray:
    return tile.infinite


REDUCERS = {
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
    tile = deviations_of(slab, sketch_dtype(slab.dtype))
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
