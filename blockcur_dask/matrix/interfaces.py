"""What a reader gives a matrix: parts of a file, a decoding, and where it all came from."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from blockcur_dask.storage.origins import Origins
    from blockcur_dask.storage.place import Place


# What a reader offers a matrix: parts of a file, labels, and a decoding of stored numbers.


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


# Where a matrix came from. A reader starts this record, and the `Matrix` keeps it.


def unknown_version() -> None:
    """The version of data whose changes cannot be seen."""


@dataclass(frozen=True, eq=False)
class Provenance:
    """The location of an array's values, and how they are decoded. Empty for a plain array."""

    place: "Place | None" = None
    """The file, folder or Zarr array, if the values are all of one. Its index lies beside it."""
    member: Any = None
    """The array's name within `place`, whatever the user has renamed it to."""
    variable: str | None = None
    """The name that the user asked for."""
    read_options: str = ""
    """The options with which a table was read, as text."""
    files: tuple[str, ...] = ()
    """The local files that hold the values. `place` is the first of them, or their folder."""
    extras: str = ""
    """For an ingested store, the folder in it that holds its labels and its index."""
    decoding: Decoding | None = None
    """How stored numbers become values."""
    unwritten: np.ndarray | None = None
    """If a file's writer left chunks out, the stored number that they read as."""
    version: Callable[[], str | None] = unknown_version
    """Gives text that changes whenever the data does, or None if there is no telling."""
    find_origins: "Callable[[], Origins] | None" = None
    """Gives `origins`, on demand, as it may search a Dask graph. Every `Matrix` has it."""

    def origins(self) -> "Origins":
        """Every location that the values are read from, which no write may replace."""
        assert self.find_origins is not None
        return self.find_origins()

    def explained(self, message: str) -> str:
        """An error about gaps, followed by which stored numbers are gaps and how to keep them."""
        if self.decoding is None or not self.decoding.gap_cause:
            return message
        return f"{message} {self.decoding.gap_cause}"
