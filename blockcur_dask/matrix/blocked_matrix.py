"""Any source as one blocked matrix. Nothing above this asks what the source was."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from blockcur_dask.matrix.axes import Axis, regular_edges
from blockcur_dask.matrix.labels import Labels
from blockcur_dask.matrix.provenance import Provenance
from blockcur_dask.matrix.reading import DaskReader, Reader
from blockcur_dask.matrix.rearranging import FlippedReader, TakenReader

if TYPE_CHECKING:
    from blockcur_dask.storage.stored_array import StoredArray


@dataclass(frozen=True, eq=False, repr=False)
class Matrix:
    """Blocks are always runs of *columns* here.

    So with `axis=0` this is the transpose of the user's matrix, and where blocks are
    regions its columns are the user's in `columns.order`. `labels` stay in the user's orientation.
    """

    reader: Reader
    rows: Axis
    columns: Axis
    dtype: np.dtype
    block_edges: np.ndarray
    chunked: bool = True
    """False where any entry can be read without its neighbours."""
    density: float | None = None
    """For sparse data, about what share of the entries is stored."""
    axis: int = 1
    name: str = "the matrix"
    labels: Labels | None = None
    notes: tuple[str, ...] = ()
    stored: "StoredArray | None" = None
    provenance: Provenance = field(default_factory=Provenance)
    region: tuple[int, ...] | None = None
    """A block's size along each dimension of a field, where `block_size` gave one."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.columns.size

    @property
    def user_shape(self) -> tuple[int, int]:
        return self.shape if self.axis == 1 else (self.columns.size, self.rows.size)

    @property
    def nbytes(self) -> int:
        return self.rows.size * self.columns.size * self.dtype.itemsize

    @property
    def entry_bytes(self) -> float:
        """Memory for an average entry, stored or not."""
        if self.density is None:
            return self.dtype.itemsize
        return max(self.density, 0.01) * (self.dtype.itemsize + 8)

    @property
    def block_count(self) -> int:
        return len(self.block_edges) - 1

    @property
    def chunk_entries(self) -> int:
        """Entries in the largest chunk, which must be decoded whole."""
        if not self.chunked:
            return 0
        return int(self.rows.chunk_sizes.max()) * int(self.columns.chunk_sizes.max())

    @property
    def read_notes(self) -> tuple[str, ...]:
        """What a report must add to its count of reads."""
        reader = self.reader
        mixes_chunks = isinstance(reader, DaskReader) and reader.mixes_chunks
        if self.provenance.place is not None or not mixes_chunks:
            return ()
        return (
            "The share read counts this Dask array's own chunks. They are computed from other "
            "arrays, and the reads behind them may be far more. To pay for those only once, store "
            "the array with bc.ingest.",
        )

    def user_columns(self, columns: np.ndarray) -> np.ndarray:
        order = self.columns.order
        return columns if order is None else order[columns]

    def own_columns(self, columns: np.ndarray) -> np.ndarray:
        """The inverse of `user_columns`."""
        order = self.columns.order
        return columns if order is None else np.argsort(order)[columns]

    def taken(self, columns: np.ndarray) -> "Matrix":
        """These of the user's columns, in this order, as a matrix without labels or blocks."""
        edges = np.array([0, len(columns)])
        return replace(
            self,
            reader=TakenReader(self.reader, self.own_columns(columns)),
            columns=Axis(self.columns.dims[:1], (regular_edges(len(columns), 1),)),
            block_edges=edges,
            labels=None,
            stored=None,
        )

    def flipped(self, axis: int, positions: np.ndarray) -> "Matrix":
        """Genotypes, with these rows (0) or user's columns (1) counting the other allele."""
        if len(positions) == 0:
            return self
        flipped = np.zeros(self.shape[axis], bool)
        flipped[self.own_columns(positions) if axis else positions] = True
        return replace(self, reader=FlippedReader(self.reader, axis, flipped), density=None)

    def position(self, row: int, column: int) -> str:
        """An entry's place in the user's terms."""
        i = row
        j = int(self.user_columns(np.array([column]))[0])
        if self.axis == 0:
            i, j = j, i
        if self.labels is None:
            return f"row {i}, column {j}"
        return f"row {i}, column {j} ({self.labels.describe(0, i)}; {self.labels.describe(1, j)})"
