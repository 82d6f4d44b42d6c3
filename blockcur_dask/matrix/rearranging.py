"""Readers that present another reader's entries in another order, or for the other allele."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.maths.arrays import dense
from blockcur_dask.matrix.axes import compact
from blockcur_dask.matrix.interfaces import Selection
from blockcur_dask.matrix.piece import Piece, Request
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
