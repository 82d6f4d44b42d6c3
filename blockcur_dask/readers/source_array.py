"""An array as it was found, before its dimensions become rows and columns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import xarray as xr

from blockcur_dask.matrix.file_array import Decoding
from blockcur_dask.matrix.labels import Labels
from blockcur_dask.storage.origins import Origins, origins_of
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.stored_array import StoredArray


@dataclass(frozen=True, eq=False)
class SourceArray:
    """`data` is a NumPy, sparse or Dask array, a `Seekable` or a `StoredArray`."""

    data: Any
    dims: tuple[str, ...] | None = None
    coords: xr.Dataset = field(default_factory=xr.Dataset)
    name: Any = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    packing: Decoding | None = None
    """A `StoredArray` is decoded with this as it is read. Any other data already has been."""
    natural_blocks: bool = True
    """Whether chunks, if it has them, are the blocks that the user means."""
    block_chunks: tuple[tuple[int, ...], ...] | None = None
    """The chunks that the user gave a `StoredArray` in Dask or xarray, which are the blocks."""
    notes: tuple[str, ...] = ()
    origin: Place | None = None
    origins: Origins | None = None
    """Every location that it is read from; None if only `origin` and `data` can tell."""
    variable: str | None = None
    """The name that the user asked for."""
    member: str | None = None
    """The array's path within its file, whatever it has been renamed to."""
    files: tuple[str, ...] = ()
    version: Callable[[], str | None] = lambda: None
    ingested: Mapping[str, Any] | None = None
    """The record of a store written by `ingest`."""
    labels: Labels | None = None
    """Labels of data that is already flattened."""
    unflattened: "SourceArray | None" = None
    """The same values in their own dimensions, for when other dimensions are to be the rows."""

    def all_origins(self) -> Origins:
        if self.origins is not None:
            return self.origins
        if self.origin is not None:
            return Origins.at(self.origin)
        if isinstance(self.data, StoredArray):
            return Origins.at(self.data.place)
        return origins_of(self.data) if isinstance(self.data, da.Array) else Origins()
