"""What a file reader hands over, before it becomes a blocked matrix."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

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

    @abstractmethod
    def read(self, rows: Selection, columns: Selection) -> np.ndarray:
        """A copy of those entries, using little more memory than the copy itself."""


class Decoding(Protocol):
    """How a source's stored numbers become values, by the CF conventions."""

    @property
    def record(self) -> str:
        """Text that differs between decodings that give different values."""

    @property
    def notes(self) -> tuple[str, ...]: ...

    @property
    def gap_cause(self) -> str: ...

    def masked(self, values: np.ndarray) -> np.ndarray:
        """Values that xarray has decoded, with NaN in the gaps that xarray does not know."""


@dataclass(frozen=True)
class FileArray:
    """One array from a file.

    `data` is a NumPy, scipy.sparse or Dask array, a DataArray, a DataFrame or a `Seekable`.
    `stored_chunks` says that its Dask chunks are the file's own, and so are the natural blocks;
    otherwise they are only the pieces that it streams in. The labels are for data that cannot
    carry its own. `notes` tell the user what was assumed, such as which line is the header.
    """

    data: Any
    stored_chunks: bool = False
    row_labels: TableLabels = None
    column_labels: TableLabels = None
    notes: tuple[str, ...] = ()
    packing: Decoding | None = None
    """How `data` was decoded."""
    member: str | None = None
    """The array's path within its file, where that names the folder of its index."""
    files: tuple[str, ...] = ()
    """The files that it joins, if there are several."""
