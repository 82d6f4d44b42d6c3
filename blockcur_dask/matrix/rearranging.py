"""Readers that present another reader's entries in another order, or below others, or flipped."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from blockcur_dask.errors import InputError
from blockcur_dask.maths.arrays import assemble, dense
from blockcur_dask.matrix.axes import compact, length, split
from blockcur_dask.matrix.interfaces import Selection
from blockcur_dask.matrix.piece import Piece, ReadStats, Request
from blockcur_dask.matrix.reading import Reader


@dataclass(frozen=True, eq=False)
class TakenReader:
    """Its column j is column `columns[j]` of `reader`."""

    reader: Reader
    columns: np.ndarray

    def request(self, rows: Selection, columns: Selection) -> Request:
        ascending, order = np.unique(self.columns[columns], return_inverse=True)
        request = self.reader.request(rows, compact(ascending))
        return replace(request, call=partial(_reordered, request.call, compact(order)))


def _reordered(call: Callable[..., Piece], order: Selection, *inputs: Any) -> Piece:
    piece = call(*inputs)
    return Piece(piece.values[:, order], piece.stats)


@dataclass(frozen=True, eq=False)
class StackedReader:
    """The first `height` rows of `above`, and then the rows of `below`. Both read stored arrays."""

    above: Reader
    below: Reader
    height: int
    dtype: np.dtype
    sparse: bool

    def request(self, rows: Selection, columns: Selection) -> Request:
        edges = np.array([0, self.height, np.iinfo(np.int64).max])
        readers = (self.above, self.below)
        parts = [(at, readers[i].request(own, columns)) for i, at, own in split(edges, rows)]
        shape = (length(rows), length(columns))
        call = partial(_stacked, parts, shape, self.dtype, self.sparse)
        return Request(call, all(request.portable for _, request in parts))


def _stacked(
    parts: list[tuple[Selection, Request]], shape: tuple[int, int], dtype: np.dtype, sparse: bool
) -> Piece:
    pieces = [(at, request.call()) for at, request in parts]
    whole = slice(0, shape[1])
    values = assemble(((at, whole, dense(piece.values)) for at, piece in pieces), shape, dtype)
    stats = sum((piece.stats for _, piece in pieces), ReadStats())
    return Piece(scipy.sparse.csr_array(values) if sparse else values, stats)


@dataclass(frozen=True, eq=False)
class FlippedReader:
    """Genotypes as counts of the other allele, in the rows (`axis` 0) or columns `flipped`."""

    reader: Reader
    axis: int
    flipped: np.ndarray
    """True or False for each row or column."""

    def request(self, rows: Selection, columns: Selection) -> Request:
        request = self.reader.request(rows, columns)
        flipped = self.flipped[None, columns] if self.axis else self.flipped[rows, None]
        return replace(request, call=partial(_flipped, request.call, flipped))


def _flipped(call: Callable[..., Piece], flipped: np.ndarray, *inputs: Any) -> Piece:
    piece = call(*inputs)
    counts = dense(piece.values)
    if (flipped & ((counts < 0) | (counts > 2))).any():
        raise InputError(
            "Some variants have allele 1 and allele 2 the other way round, and their values are "
            "not counts from 0 to 2, so they cannot be flipped. Pass the counts themselves."
        )
    return Piece(np.where(flipped, 2 - counts, counts), piece.stats)
