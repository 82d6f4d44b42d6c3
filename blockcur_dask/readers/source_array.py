"""An array as it was found, before its dimensions become rows and columns."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.matrix.interfaces import Provenance, TableLabels
from blockcur_dask.matrix.labels import Labels
from blockcur_dask.storage.origins import Origins, origins_of
from blockcur_dask.storage.stored_array import StoredArray

# What the reader of a file format returns.


@dataclass(frozen=True)
class FileArray:
    """One array from a file."""

    data: Any
    """A NumPy, scipy.sparse or Dask array, a DataArray, a DataFrame or a `Seekable`."""
    stored_chunks: bool = False
    """Whether its Dask chunks are the file's own, and so are the default blocks."""
    row_labels: TableLabels = None
    """For data that cannot carry its own labels, as is `column_labels`."""
    column_labels: TableLabels = None
    notes: tuple[str, ...] = ()
    """What the user is told was assumed, such as which line is the header."""
    provenance: Provenance = field(default_factory=Provenance)
    """What only the reader knows: the decoding that it applied, the member, further files."""


# An array as it was found, before its dimensions become rows and columns.


Variable = str | Sequence[str] | None
"""The name of one array in a container, or of several that share a grid."""
NaValues = float | Collection[float] | None
"""Numbers that stand for gaps; none if it is empty. With None, a suspect number is refused."""
Annotations = Callable[[int], pd.DataFrame]
"""Gives the table that a source keeps about its rows (0) or its columns (1)."""


@dataclass(frozen=True, eq=False)
class SourceArray:
    """`data` is a NumPy, sparse or Dask array, a `Seekable` or a `StoredArray`."""

    data: Any
    dims: tuple[str, ...] | None = None
    coords: xr.Dataset = field(default_factory=xr.Dataset)
    name: Any = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    natural_blocks: bool = True
    """Whether chunks, if it has them, are the blocks that the user means."""
    block_chunks: tuple[tuple[int, ...], ...] | None = None
    """The chunks that the user gave a `StoredArray` in Dask or xarray, which are the blocks."""
    notes: tuple[str, ...] = ()
    provenance: Provenance = field(default_factory=Provenance)
    """A `StoredArray` gets its decoding as it is read. Any other data has had it already."""
    ingested: Mapping[str, Any] | None = None
    """The record of a store written by `ingest`."""
    labels: Labels | None = None
    """Labels of data that is already flattened."""
    unflattened: "SourceArray | None" = None
    """The same values in their own dimensions, for when other dimensions are to be the rows."""
    user_positions: np.ndarray | None = None
    """For a store that was ingested in groups: the user's position of each along its block axis."""
    annotations: Annotations | None = None
    na_values: tuple[float, ...] = ()
    """The numbers that have been made gaps."""
    may_hold_codes: bool = True
    """False once the user has said that no number in it stands for a gap."""

    def with_provenance(self, **changes: Any) -> "SourceArray":
        """A copy in which these fields of `provenance` are replaced."""
        return replace(self, provenance=replace(self.provenance, **changes))

    def with_origins(self, origins: Origins) -> "SourceArray":
        """A copy that is known to be read from these locations."""
        return self.with_provenance(find_origins=lambda: origins)

    def all_origins(self) -> Origins:
        """Every location that it is read from: as recorded, or else as its data shows."""
        if self.provenance.find_origins is not None:
            return self.provenance.origins()
        if self.provenance.place is not None:
            return Origins.at(self.provenance.place)
        if isinstance(self.data, StoredArray):
            return Origins.at(self.data.place)
        if isinstance(self.data, da.Array):
            return origins_of(self.data)
        return Origins()
