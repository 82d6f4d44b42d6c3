"""Collecting parsed rows in bounded memory."""

from array import array

import numpy as np

from blockcur_dask.readers.files.raw import RawArray, RawMatrix, Scratch
from blockcur_dask.readers.files.streaming import Stamp, is_large


class RowSink:
    """Rows of float64, kept in memory until they are many and in a temporary file from then on."""

    def __init__(self, width: int) -> None:
        self.count = 0
        self._width = width
        self._buffer = array("d")
        self._scratch: Scratch | None = None
        self._spilled_sums = np.zeros(width)

    def add(self, rows: np.ndarray) -> None:
        """Append float64 rows. Columns that they lack at the right are NaN."""
        if lacking := self._width - rows.shape[1]:
            rows = np.hstack([rows, np.full((len(rows), lacking), np.nan)])
        self._buffer.frombytes(rows.tobytes())
        self.count += len(rows)
        if is_large(len(self._buffer) * self._buffer.itemsize):
            self._spill()

    def column_sums(self) -> np.ndarray:
        rows = self._buffered()
        with np.errstate(all="ignore"):
            return self._spilled_sums + rows.sum(axis=0, where=~np.isnan(rows))

    def finish(self, width: int) -> np.ndarray | RawMatrix:
        """The first `width` columns of every row."""
        if self._scratch is None:
            return np.ascontiguousarray(self._buffered()[:, :width])
        scratch = self._spill()
        shape = (self.count, self._width)
        stored = RawArray(Stamp.of(scratch.path), 0, shape, np.dtype(np.float64), scratch)
        return RawMatrix(stored, width=width)

    def _buffered(self) -> np.ndarray:
        return np.frombuffer(self._buffer, np.float64).reshape(-1, self._width)

    def _spill(self) -> Scratch:
        self._scratch = self._scratch or Scratch()
        self._spilled_sums = self.column_sums()
        with open(self._scratch.path, "ab") as file:
            self._buffer.tofile(file)
        self._buffer = array("d")
        return self._scratch
