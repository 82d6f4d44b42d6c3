"""Any source as one blocked matrix. Nothing above this asks what the source was."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from blockcur_dask.matrix.axes import Axis, coarsened, inverse, length, regular_edges, spans_of
from blockcur_dask.matrix.interfaces import Provenance
from blockcur_dask.matrix.labels import Labels, group_text
from blockcur_dask.matrix.reading import DaskReader, FlippedReader, Reader, Request, TakenReader
from blockcur_dask.sizes import SIZES

if TYPE_CHECKING:
    from blockcur_dask.storage.stored_array import StoredArray


@dataclass(frozen=True, eq=False, repr=False)
class Matrix:
    """Blocks are always runs of *columns* here.

    So with `axis=0` this is the transpose of the user's matrix, and where blocks are regions or
    groups its columns are the user's in `columns.order`. `labels` stay in the user's orientation.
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
    block_names: tuple[Hashable, ...] | None = None
    """Where blocks are groups. A last name of None is for the columns that are in no group."""
    na_values: tuple[float, ...] = ()
    """The numbers that have been made gaps."""
    may_hold_codes: bool = False
    """Whether a run must refuse a number that seems to stand for gaps."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.columns.size

    @property
    def user_shape(self) -> tuple[int, int]:
        return self.shape if self.axis == 1 else (self.columns.size, self.rows.size)

    @property
    def labels_or_bare(self) -> Labels:
        return self.labels or Labels.bare(self.user_shape)

    @property
    def chunk_count(self) -> int:
        """0 where any entry can be read alone."""
        return self.chunked * len(self.rows.chunk_sizes) * len(self.columns.chunk_sizes)

    @property
    def is_remote(self) -> bool:
        return self.stored is not None and self.stored.place.remote

    @property
    def is_ingested(self) -> bool:
        """Whether it is a store that we wrote, in which every chunk must be there."""
        return self.stored is not None and self.stored.complete

    @property
    def recorded_na_values(self) -> list[float] | None:
        """`na_values` as a report holds it, to read the same source or new rows in the same way."""
        return None if self.may_hold_codes and not self.na_values else list(self.na_values)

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
    def eligible_count(self) -> int:
        """How many blocks could be chosen: all but a last one of columns that are in no group."""
        has_rest = self.block_names is not None and self.block_names[-1] is None
        return self.block_count - has_rest

    @property
    def mean_width(self) -> float:
        """That of the blocks that could be chosen."""
        return int(self.block_edges[self.eligible_count]) / self.eligible_count

    def block_text(self, block: int) -> str:
        """A block as a message names it."""
        if self.block_names is not None:
            return f"block {block} ({group_text(self.block_names[block])!r})"
        if self.labels is None:
            return f"block {block}"
        first, last = self.user_columns(self.block_edges[block : block + 2] - [0, 1]).tolist()
        return f"block {block} ({self.labels.describe(self.axis, first, last)})"

    def column_text(self, column: int) -> str:
        """One of the user's columns as a message starts with it. With `axis=1` it is ours."""
        j = int(self.user_columns(np.array([column]))[0]) if self.axis else int(column)
        about = "" if self.labels is None else f" ({self.labels.describe(1, j)})"
        return f"Column {j}{about} of {self.name}"

    def with_columns(self, columns: Axis, block_edges: np.ndarray | None = None) -> "Matrix":
        """The same source with its columns in another order, and no blocks unless given."""
        reader: Any = self.reader
        return replace(
            self,
            reader=replace(reader, columns=columns),
            columns=columns,
            block_edges=columns.edges if block_edges is None else block_edges,
            region=None,
            block_names=None,
        )

    @property
    def as_stored(self) -> "Matrix":
        """The matrix with its columns chunk by chunk, which is how a pass should read it.

        Groups may each have a column in every chunk, and then no panel of them can be read alone.
        """
        return self if self.columns.given_order is None else self._by_chunk

    @cached_property
    def _by_chunk(self) -> "Matrix":
        return self.with_columns(replace(self.columns, by_region=True, given_order=None))

    @cached_property
    def stored_columns(self) -> np.ndarray | None:
        """Where each column is in `as_stored`; None if that is this matrix."""
        places = self.columns.given_order
        by_chunk = self.as_stored.columns.places
        return places if places is None or by_chunk is None else inverse(by_chunk)[places]

    @property
    def uncut_entries(self) -> int:
        """Entries in the largest tile that cannot be made smaller without cutting a chunk."""
        if not self.chunked:
            return 0
        return int(np.diff(self.rows.edges).max()) * int(np.diff(self.columns.edges).max())

    @property
    def chunk_entries(self) -> int:
        """Entries in the largest chunk, which must be decoded whole."""
        if not self.chunked:
            return 0
        return int(self.rows.chunk_sizes.max()) * int(self.columns.chunk_sizes.max())

    @property
    def _one_read(self) -> Request:
        return self.reader.request(slice(0, 1), slice(0, 1))

    @property
    def dask_array(self) -> Any:
        """The Dask array whose tasks make the chunks, if there is one."""
        return self._one_read.array

    @property
    def is_in_caller(self) -> bool:
        """Whether it lies in this process's memory, so that tasks elsewhere must be sent it."""
        return not self._one_read.portable

    @property
    def reads_in_any_task(self) -> bool:
        """Whether a read needs neither other tasks nor this process's memory."""
        return self._one_read.portable and not self._one_read.inputs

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
        return columns if order is None else inverse(order)[columns]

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


# Planning the tiles in which a matrix is read. This is arithmetic on shapes; nothing is read.
#
# A tile holds about one task's bytes and never cuts a chunk, so that no chunk is read twice. A row
# of tiles is a *band*, and a column of tiles a *panel*:
#
#     chunks  . . . . . .      tiles  . . .|. . .
#             . . . . . .             . . .|. . .   a band
#             . . . . . .             -----+-----
#             . . . . . .             . . .|. . .


class Grid(NamedTuple):
    """Where tiles begin and end. Indexing it with an axis gives that axis's edges."""

    row_edges: np.ndarray
    column_edges: np.ndarray

    @property
    def bands(self) -> list[slice]:
        return spans_of(self.row_edges)

    @property
    def panels(self) -> list[slice]:
        return spans_of(self.column_edges)

    def within(self, rows: slice, columns: slice | None = None) -> "Grid":
        """The part of the grid that covers these rows, and these columns or all."""
        across = self.column_edges if columns is None else _within(self.column_edges, columns)
        return Grid(_within(self.row_edges, rows), across)

    def longest(self, axis: int) -> int:
        """The greatest height (0) or width (1) of a tile."""
        return int(np.diff(self[axis]).max())


def _within(edges: np.ndarray, span: slice) -> np.ndarray:
    first, last = np.searchsorted(edges, [span.start + 1, span.stop])
    return np.r_[span.start, edges[first:last], span.stop]


def plan_tiles(
    matrix: Matrix,
    axis: int = 1,
    length: int | None = None,
    *,
    thinnest: float = 1,
    longest: float = math.inf,
    entry_bytes: float | None = None,
) -> Grid:
    """Tiles for all of a matrix: `axis` is cut first, and the other side then to fill a tile.

    With `length`, a tile takes as many columns (or with `axis=0` rows) as fit if each has so many
    entries, but at least `thinnest`. Without, tiles are near square. No side is over `longest`
    unless a chunk's is. `entry_bytes` is the size of an entry, if not as the matrix is read.
    """
    entries = SIZES.tile_bytes / (entry_bytes or matrix.entry_bytes)
    if length is None:
        across = matrix.rows if axis else matrix.columns
        shortest = int(np.diff(across.edges).max()) if matrix.chunked else 1
        thickness = min(max(math.sqrt(entries), entries / across.size), entries / shortest)
    else:
        thickness = max(entries / length, thinnest)
    first = cuts_along(matrix, axis, min(thickness, longest))
    second = cuts_along(matrix, 1 - axis, min(entries / np.diff(first).max(), longest))
    return Grid(second, first) if axis else Grid(first, second)


def plan_columns(
    matrix: Matrix, columns: np.ndarray, tasks: float = 1, row_edges: np.ndarray | None = None
) -> Grid:
    """Tiles for some sorted `columns`; the column edges count among those columns.

    There are about `tasks` tiles, unless they would be too small or too large. Given `row_edges`
    are kept. A panel holds whole chunks or, where there are no chunks, whole blocks.
    """
    share = matrix.shape[0] * len(columns) * matrix.entry_bytes / tasks
    entries = min(max(share, SIZES.smallest_tile_bytes), SIZES.tile_bytes) / matrix.entry_bytes
    units = matrix.columns.edges if matrix.chunked else matrix.block_edges
    if row_edges is None:
        widest = np.diff(units).max() if matrix.chunked else len(columns)
        row_edges = cuts_along(matrix, 0, entries / widest)
    edges = _runs(units, columns)
    if matrix.stored is not None and matrix.stored.sharding is not None:
        # A block is then a shard, whose index is read once if one task takes all of it.
        edges = np.intersect1d(edges, _runs(matrix.block_edges, columns))
    return Grid(row_edges, coarsened(edges, max(1, entries / np.diff(row_edges).max())))


def _runs(edges: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Edges among the sorted `positions`, wherever they pass one of `edges`."""
    return np.unique(np.searchsorted(positions, edges))


def cuts_along(matrix: Matrix, axis: int, width: float) -> np.ndarray:
    """Edges about `width` apart that never cut a chunk, nor a shard that is small enough."""
    side = matrix.columns if axis else matrix.rows
    stored = matrix.stored
    if stored is not None and stored.sharding:
        shard_bytes = math.prod(stored.files) * matrix.entry_bytes
        if shard_bytes <= 2 * SIZES.tile_bytes:
            return coarsened(regular_edges(side.size, stored.files[side.dims[0]]), max(1, width))
    if matrix.chunked:
        return coarsened(side.edges, max(1, width))
    return regular_edges(side.size, int(max(1, min(width, side.size))))


def limited(edges: np.ndarray, width: float) -> np.ndarray:
    """Edges at most `width` apart that follow these: narrow spans join, wide ones split."""
    width = max(1, int(width))
    pieces = [
        np.linspace(span.start, span.stop, -(-length(span) // width), endpoint=False)
        for span in spans_of(coarsened(edges, width))
    ]
    return np.append(np.concatenate(pieces).astype(np.int64), edges[-1])
