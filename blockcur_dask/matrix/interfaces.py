"""What a reader offers a matrix: parts of a file, labels, and a decoding of stored numbers."""

from abc import ABC, abstractmethod
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd

Selection = slice | np.ndarray
"""Positions along one axis: a slice with explicit start and stop, or sorted distinct integers."""
TableLabels: TypeAlias = pd.Index | pd.DataFrame | None
"""A side's labels; or a frame with them for its index, whose columns are further coordinates."""


class Seekable(ABC):
    """A 2-D array in a file, any part of which can be read without the rest.

    It pickles small (an absolute path, no open handle) and may be read from several threads.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    column_major = False
    """Whether the file keeps each column together, so that a few rows cost as much as all."""

    @abstractmethod
    def read(self, rows: Selection, columns: Selection) -> np.ndarray:
        """A copy of those entries, using little more memory than the copy itself."""


class Decoding(Protocol):
    """How a source's stored numbers become values: by the CF conventions, or by `na_values`."""

    @property
    def dtype(self) -> np.dtype: ...

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Stored numbers as values, with NaN in the gaps."""

    @property
    def record(self) -> str:
        """Text that differs between decodings that give different values."""

    @property
    def notes(self) -> tuple[str, ...]: ...

    @property
    def gap_cause(self) -> str: ...

    def masked(self, values: np.ndarray) -> np.ndarray:
        """Values that xarray has decoded, with NaN in the gaps that xarray does not know."""
