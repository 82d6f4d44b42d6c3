"""What the reader of a file format returns."""

from dataclasses import dataclass, field
from typing import Any

from blockcur_dask.matrix.interfaces import TableLabels
from blockcur_dask.matrix.provenance import Provenance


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
