"""Where a matrix came from. A reader starts this record, and the `Matrix` keeps it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from blockcur_dask.matrix.interfaces import Decoding

if TYPE_CHECKING:
    from blockcur_dask.storage.origins import Origins
    from blockcur_dask.storage.place import Place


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
