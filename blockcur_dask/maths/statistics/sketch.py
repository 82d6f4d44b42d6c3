"""The *sketch* of an m x n matrix A: S A, where S is `SKETCH_ROWS` x m with entries of +1 and -1.

For any E, the mean squared norm of the rows of S E is an unbiased estimate of |E|_F^2.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from blockcur_dask.maths.arrays import adjoint, spans
from blockcur_dask.maths.statistics.deviations import Deviations
from blockcur_dask.maths.statistics.moments import Moments

SKETCH_ROWS = 48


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
    def of(cls, tile: Deviations, rows: np.ndarray, seed: int) -> "Sketch":
        """For a tile whose rows have these numbers."""
        moments = tile.moments
        S = signs(rows, seed).T.astype(tile.values.dtype)
        centred = adjoint(tile.adjoint_times(S, moments.mean))
        values = _over(centred, moments.spread)
        values = values.astype(sketch_dtype(tile.source_dtype), copy=False)
        no_gaps = (moments.count == tile.live.sum()).all()
        present = tile.totals(S, slice(0, 1) if no_gaps else slice(None))
        return cls(moments, values, present.real.T)

    @classmethod
    def merged(cls, parts: Sequence["Sketch"]) -> "Sketch":
        """The sketch of all the parts' rows, each part being moved to their common mean."""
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
