"""Refusing numbers that may stand for gaps, in whatever a run has read."""

from dataclasses import dataclass

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.maths.arrays import Values
from blockcur_dask.maths.gap_codes import Extent, code_cure, number_text
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.piece import ReadStats


@dataclass(frozen=True)
class CodeSearch:
    """Gives the `Extent` of a tile of one matrix, in the task that reads it."""

    wanted: bool
    axis: int = 1
    square: bool = False

    @classmethod
    def of(cls, matrix: Matrix) -> "CodeSearch":
        return cls(matrix.may_hold_codes, matrix.axis, matrix.shape[0] == matrix.shape[1])

    def __call__(self, tile: Values, ends: tuple[float, float] | None = None) -> Extent:
        if not self.wanted:
            return Extent()
        return Extent.of(tile if self.axis else tile.T, self.square, ends)


def refuse_codes(matrix: Matrix, extent: Extent, reads: ReadStats) -> None:
    """Refuse a value that lies far outside the others, or that only absent chunks hold."""
    if not matrix.may_hold_codes:
        return
    if (code := extent.code()) is not None:
        others = extent.levels_besides(code)
        text = number_text(code, matrix.dtype)
        raise InputError(
            f"{matrix.name} holds {text} again and again, far outside its other values, which lie "
            f"from {others[0]:.4g} to {others[-1]:.4g}. {code_cure(text, matrix.na_values)}"
        )
    fill = matrix.provenance.unwritten
    # Zarr leaves out a chunk of nothing but the fill value. If that were data, as the zeros of rain
    # or counts are, the stored chunks would hold it too.
    if matrix.stored is not None and reads.absent and not reads.holding_fill:
        fill = matrix.stored.fill
    if fill is None:
        return
    decoding = matrix.provenance.decoding
    fill = fill.reshape(1, 1)
    value = (decoding(fill) if decoding else fill).real.item()
    if not np.isnan(value):
        text = number_text(value, matrix.dtype)
        raise InputError(
            f"Some chunks of {matrix.name} were never written, or are lost, and read as {text}. "
            f"{code_cure(text, matrix.na_values)}"
        )
