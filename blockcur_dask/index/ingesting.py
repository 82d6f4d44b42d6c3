"""Copying any source into a Zarr array of column blocks, with its index, in bounded memory."""

import hashlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from zarr.storage import MemoryStore

from blockcur_dask.execution.engine import Engine, peak_bytes, reading_bytes, require_memory
from blockcur_dask.execution.summary import Summary
from blockcur_dask.execution.sweep import Sweep
from blockcur_dask.execution.writing import Destination, require_room, writer_for
from blockcur_dask.index.building import IndexDraw, index_bytes, index_files, index_pass
from blockcur_dask.index.row_index import index_name, matrix_record
from blockcur_dask.maths.arrays import Values, dense
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.matrix.axes import Axis, coarsened, owners, regular_edges, spans_of
from blockcur_dask.matrix.blocked_matrix import Grid, Matrix
from blockcur_dask.readers.blocking import BlockSize, SampleDims, blocked
from blockcur_dask.readers.side_values import in_groups
from blockcur_dask.readers.source_array import SourceArray
from blockcur_dask.sizes import bytes_of_tiles, per_tile
from blockcur_dask.storage.commit import Writing, writing
from blockcur_dask.storage.label_store import pack_labels, to_json
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records import EXTRAS, LargeArray, group_files, new_record, written_by_us
from blockcur_dask.storage.stored_array import encode

# Chunk shapes for an ingested matrix, and the tiles in which to copy it. Arithmetic only.


Shape = tuple[int, int]
TALL_ENOUGH = 1 << 15
"""The most rows in a chunk of over 1 MiB. Work on a band of C holds r numbers for each row, so
a taller, narrow chunk would cost far more memory than its own size."""


@dataclass(frozen=True)
class Copy:
    """One pass, each task reading a `tile` and writing it as `chunks`."""

    tile: Shape
    chunks: Shape


def _unit(matrix: Matrix) -> Shape:
    """The smallest tile that cuts no chunk of the source."""
    if not matrix.chunked:
        return 1, 1
    return int(np.diff(matrix.rows.edges).max()), int(np.diff(matrix.columns.edges).max())


def _up_to_multiple(size: int, step: int) -> int:
    return math.ceil(size / step) * step


def has_regions(matrix: Matrix) -> bool:
    """Whether the copy keeps the field's dimensions, to have one region in each chunk."""
    return matrix.columns.order is not None and matrix.block_names is None


def target_chunks(matrix: Matrix) -> Shape:
    """One block wide, and as tall as fits a task. Unequal blocks span a few narrower chunks."""
    m = matrix.shape[0]
    widths = np.diff(matrix.block_edges)
    regular = (widths[:-1] == widths[0]).all() and widths[-1] <= widths[0]
    width = int(widths[0]) if regular else max(1, int(np.median(widths)) // 4)
    if has_regions(matrix):
        width = int(widths.max())  # A region is always one chunk.
    row_bytes = width * matrix.dtype.itemsize
    tallest = min(per_tile(width, matrix.dtype.itemsize), max(TALL_ENOUGH, (1 << 20) // row_bytes))
    step = _unit(matrix)[0]
    if m <= tallest:
        return m, width
    if step <= tallest:
        bands = math.ceil(m / (tallest // step * step))
        return _up_to_multiple(math.ceil(m / bands), step), width
    return math.ceil(step / math.ceil(step / tallest)), width


def _grown(matrix: Matrix, tile: Shape, step: Shape) -> Shape:
    """A tile widened by whole steps to a task's size, so that tasks are few."""
    entries = per_tile(1, matrix.dtype.itemsize)
    whole = _up_to_multiple(matrix.shape[1], step[1])
    return tile[0], min(whole, max(tile[1], entries // tile[0] // step[1] * step[1]))


def banding(matrix: Matrix) -> Copy | None:
    """A first copy of `matrix.as_stored` in shorter chunks, if its own are too tall to be sorted.

    Scattered groups can be sorted only where a task holds whole rows.
    """
    height, width = _unit(matrix)
    stored_width = _unit(matrix.as_stored)[1]
    if width <= 2 * stored_width or height * width * matrix.entry_bytes <= bytes_of_tiles(2.5):
        return None
    short = math.ceil(height / math.ceil(height / per_tile(width, matrix.dtype.itemsize)))
    if short == height:
        return None
    return Copy((_up_to_multiple(height, short), stored_width), (short, stored_width))


def copies(matrix: Matrix, chunks: Shape) -> list[Copy]:
    """One pass if a tile can cover both a source chunk and a target chunk; else two.

    source      scratch      target
    -------     -|-|-|-      | | | |
    -------     -|-|-|-      | | | |
    """
    unit = _unit(matrix)
    itemsize = matrix.dtype.itemsize
    both = (_up_to_multiple(unit[0], chunks[0]), _up_to_multiple(unit[1], chunks[1]))
    held = min(both[0], matrix.shape[0]) * min(both[1], matrix.shape[1]) * matrix.entry_bytes
    if held <= max(bytes_of_tiles(2.5), 1.5 * math.prod(unit) * matrix.entry_bytes):
        return [Copy(_grown(matrix, both, (both[0], both[1])), chunks)]
    room = per_tile(math.prod(unit), itemsize)
    sides = [
        side if side >= wanted else side * min(room, math.ceil(wanted / side))
        for side, wanted in zip(unit, chunks, strict=True)
    ]
    scratch = (min(sides[0], chunks[0]), min(sides[1], chunks[1]))
    first = (_up_to_multiple(sides[0], scratch[0]), _up_to_multiple(sides[1], scratch[1]))
    return [Copy(first, scratch), Copy(_grown(matrix, chunks, chunks), chunks)]


# An ingested matrix whose blocks are regions: a Zarr array with one region in each chunk.


@dataclass(frozen=True)
class RegionArray(LargeArray):
    """Its shape is (m, *field) for blocks of columns, and (*field, n) for blocks of rows.

    Like any `LargeArray` it is written as a matrix, whose block axis counts region by region.
    """

    axis: int = 1

    @classmethod
    def of(cls, matrix: Matrix, height: int) -> "RegionArray":
        assert matrix.labels is not None and matrix.region is not None

        def joined(flat: int, field: tuple[int, ...]) -> tuple[int, ...]:
            return (flat, *field) if matrix.axis else (*field, flat)

        shape = joined(matrix.shape[0], matrix.labels.shape_of(matrix.axis))
        return cls("", shape, joined(height, matrix.region), matrix.dtype, axis=matrix.axis)

    @cached_property
    def _sides(self) -> tuple[Axis, Axis]:
        cuts = tuple(map(regular_edges, self.shape, self.chunks))
        dims = tuple(range(len(cuts)))
        at = 1 if self.axis else len(cuts) - 1
        return Axis(dims[:at], cuts[:at], by_region=True), Axis(
            dims[at:], cuts[at:], by_region=True
        )

    def _chunks_in(
        self, rows: slice, columns: slice
    ) -> Iterator[tuple[str, tuple[slice, slice], list[int]]]:
        """Each chunk's key, where it lies in these rows and columns, and its shape unpadded."""
        for down, across in itertools.product(*map(_spans_in, self._sides, (rows, columns))):
            coords = (*down[0], *across[0])
            bounds = zip(coords, self.chunks, self.shape, strict=True)
            shape = [min(step, size - at * step) for at, step, size in bounds]
            yield "/".join(["c", *map(str, coords)]), (down[1], across[1]), shape

    def keys(self, rows: slice, columns: slice) -> dict[str, tuple[slice, slice]]:
        return {key: where for key, where, _ in self._chunks_in(rows, columns)}

    def all_keys(self) -> list[str]:
        return list(self.keys(*(slice(0, side.size) for side in self._sides)))

    def encoded(self, rows: slice, columns: slice, values: Values) -> Iterator[dict[str, bytes]]:
        batch = {}
        size = 0
        for key, where, shape in self._chunks_in(rows, columns):
            chunk = np.zeros(self.chunks, self.dtype)
            chunk[tuple(map(slice, shape))] = dense(values[where]).reshape(shape)
            batch[key] = encode(chunk)
            size = size + chunk.nbytes
            if size >= 16 << 20:
                yield batch
                batch = {}
                size = 0
        if batch:
            yield batch


def _spans_in(side: Axis, span: slice) -> list[tuple[tuple[int, ...], slice]]:
    """The chunks along one side that make up `span`: each one's coordinates and its place."""
    first, last = owners(side.edges, np.array([span.start, span.stop - 1])).tolist()
    return [
        (
            tuple(map(int, np.unravel_index(part, side.grid))),
            slice(*(side.edges[part : part + 2] - span.start).tolist()),
        )
        for part in range(first, last + 1)
    ]


# Copying any source into a Zarr array of column blocks, with its index, in bounded memory.


SCRATCH = f"{EXTRAS}/scratch"
BANDS = f"{SCRATCH}/bands"


@dataclass(frozen=True, eq=False)
class _Stage:
    """One pass of the copy. `array` is stored as the user sees it, whatever the block axis."""

    array: LargeArray
    axis: int
    grid: Grid
    """The row and column edges of the tiles that tasks copy. None cuts a chunk of `array`."""

    @classmethod
    def of(cls, matrix: Matrix, name: str, copy: Copy) -> "_Stage":
        rows, columns = map(regular_edges, matrix.shape, copy.tile)
        if name or not has_regions(matrix):
            chunks = copy.chunks if matrix.axis == 1 else copy.chunks[::-1]
            array = LargeArray(name, matrix.user_shape, chunks, matrix.dtype)
            return cls(array, matrix.axis, Grid(rows, columns))
        # Where it can, a tile also takes whole chunks of the source, so none is read twice.
        shared = np.intersect1d(matrix.block_edges, matrix.columns.edges)
        edges = shared if np.diff(shared).max() <= copy.tile[1] else matrix.block_edges
        grid = Grid(rows, coarsened(edges, copy.tile[1]))
        return cls(RegionArray.of(matrix, copy.chunks[0]), matrix.axis, grid)

    def keys(self, rows: slice, columns: slice) -> set[str]:
        return set(self.array.keys(*((rows, columns) if self.axis == 1 else (columns, rows))))

    def written(self, place: Place) -> Matrix:
        found = SourceArray(self.array.opened(place))
        count = len(self.array.shape)
        return blocked(found, None, self.axis, range(1 if self.axis else count - 1))

    def write(self, to: Destination, rows: slice, columns: slice, tile: Values) -> None:
        if self.axis == 1:
            to.write(self.array, rows, columns, tile)
        else:
            to.write(self.array, columns, rows, tile.T)


@dataclass(frozen=True, eq=False)
class Route:
    """The passes that copy a matrix into chunks that are blocks: some through scratch space."""

    matrix: Matrix
    passes: list[Copy]
    bands: _Stage | None
    """See `banding`."""
    splits: list[_Stage]
    last: _Stage

    @classmethod
    def of(cls, matrix: Matrix, place: Place, name: str = "") -> "Route":
        """To the array of this `name` at `place`, by default its root."""
        first = banding(matrix)
        bands = None if first is None else _Stage.of(matrix.as_stored, BANDS, first)
        sortable = matrix if bands is None else _sorted(bands.written(place), matrix)
        passes = copies(sortable, target_chunks(matrix))
        splits = [_Stage.of(sortable, SCRATCH, copy) for copy in passes[:-1]]
        last = _Stage.of(sortable, name, passes[-1])
        return cls(matrix, passes if first is None else [first, *passes], bands, splits, last)

    def require_memory(self, draw: IndexDraw | None, engine: Engine) -> None:
        matrix = self.matrix if self.bands is None else self.matrix.as_stored
        tiles = [np.minimum(copy.tile, matrix.shape).prod() for copy in self.passes]
        chunk = np.minimum(self.passes[-1].chunks, matrix.shape).prod() * matrix.dtype.itemsize
        each = reading_bytes(matrix, max(tiles) * matrix.entry_bytes) + 2 * chunk
        if draw is not None:
            each = max(each, index_bytes(matrix, draw.rows, self.last.grid))
        cure = "The source's chunks are too large: open it in smaller ones, or use fewer threads."
        require_memory(peak_bytes(engine.resources, each), engine.resources, "Ingesting", cure)

    def follow(self, store: Writing, draw: IndexDraw | None, engine: Engine) -> Summary | None:
        """Write what is not yet in `store`. With a `draw`, build the index on the way."""
        source = self.matrix
        whole = (slice(0, source.shape[0]), slice(0, source.shape[1]))
        is_copied = bool(store.written) and self.last.keys(*whole) <= store.written
        if self.bands is not None:
            if not is_copied:
                _copy(source.as_stored, self.bands, store, None, engine, "cutting bands")
            source = _sorted(self.bands.written(store.place), source)
        for stage in self.splits:
            if not is_copied:
                _copy(source, stage, store, None, engine, "splitting rows")
            source = stage.written(store.place)
        return _copy(source, self.last, store, draw, engine, "writing blocks")


def matrix_to_ingest(
    found: SourceArray,
    block_size: BlockSize,
    groups: Any,
    axis: int | None,
    sample_dims: SampleDims,
) -> Matrix:
    """Blocks are as given; else the source's own, if they are several runs; else about 100."""
    if groups is not None:
        return in_groups(found, groups, block_size, axis, sample_dims)
    matrix = blocked(found, block_size, axis, sample_dims)
    chunks = found.block_chunks
    single = chunks is not None and all(len(chunks[dim]) == 1 for dim in matrix.columns.dims)
    if block_size is None and (single or matrix.columns.order is not None):
        runs = replace(found, natural_blocks=False, block_chunks=None)
        return blocked(runs, None, axis, sample_dims)
    return matrix


def write_matrix(
    matrix: Matrix,
    place: Place,
    draw: IndexDraw | None,
    settings: dict[str, Any],
    overwrite: bool,
    engine: Engine,
) -> None:
    """`settings` are the arguments that later appends go by."""
    engine = writer_for(place, engine)
    route = Route.of(matrix, place)
    passes = route.passes
    route.require_memory(draw, engine)
    share = 0 if draw is None else len(draw.rows) / matrix.shape[0]
    require_room(place, engine, matrix, passes[-1].chunks, len(passes) + share)
    job = _job(matrix, passes)
    with writing(
        place, overwrite, ("c", EXTRAS), matrix.provenance.origins(), "matrix", job
    ) as store:
        # An interrupted attempt may have been given other index rows.
        index = f"{EXTRAS}/{index_name(matrix.axis)}/"
        store.delete(key for key in store.written if key.startswith(index))
        summary = route.follow(store, draw, engine)
        if len(passes) > 1:
            scratch = store.place.child(SCRATCH).listing()
            store.delete(written_by_us((f"{SCRATCH}/{key}" for key in scratch), [EXTRAS]))
        files = _small_files(matrix, route.last, store.place, draw, summary, settings)
        store.finish(files, [route.last.array])


def _sorted(copy: Matrix, matrix: Matrix) -> Matrix:
    """A copy of `matrix.as_stored`, with the order and the blocks of `matrix`."""
    columns = replace(copy.columns, user_positions=matrix.as_stored.columns.order)
    ordered = copy.with_columns(columns.in_order(matrix.columns.order), matrix.block_edges)
    about = {name: getattr(matrix, name) for name in ("labels", "region", "block_names")}
    return replace(ordered, **about)


def _job(matrix: Matrix, passes: list[Copy]) -> str | None:
    """Names this copy of this data; None where we cannot tell that the data is unchanged."""
    if (version := matrix.provenance.version()) is None:
        return None
    about: tuple[Any, ...] = (
        version,
        matrix.shape,
        matrix.dtype,
        matrix.axis,
        matrix.rows.dims,
        passes,
    )
    about += (matrix.region, matrix.provenance.decoding and matrix.provenance.decoding.record)
    digest = hashlib.sha1(repr(about).encode(), usedforsecurity=False)
    if (order := _group_order(matrix)) is not None:
        digest.update(order.tobytes())
    return digest.hexdigest()


def _group_order(matrix: Matrix) -> np.ndarray | None:
    """The user's position of each of the copy's, where groups make those differ."""
    return None if matrix.block_names is None else matrix.columns.order


def _copy(
    source: Matrix,
    stage: _Stage,
    store: Writing,
    draw: IndexDraw | None,
    engine: Engine,
    title: str,
) -> Summary | None:
    """Copy the tiles that are not yet there. With a `draw`, build the index on the way."""
    to = Destination(store)
    done = stage.written(store.place)
    grid = stage.grid
    sweep = Sweep(source, engine, Gaps("keep"))
    summary = None

    def visit(rows: slice, columns: slice) -> tuple[Callable[[Values], None] | None, Matrix | None]:
        if store.written and stage.keys(rows, columns) <= store.written:
            return None, done
        return partial(stage.write, to, rows, columns), None

    if draw is not None:
        folder = Destination(store, f"{EXTRAS}/{index_name(stage.axis)}")
        summary = index_pass(sweep, title, grid, draw, folder, visit)
    else:
        for rows, columns in itertools.product(*map(spans_of, grid)):
            if (write := visit(rows, columns)[0]) is not None:
                sweep.map("ingest", rows, columns, write)
        sweep.run(title)
    return summary


def _small_files(
    matrix: Matrix,
    last: _Stage,
    place: Place,
    draw: IndexDraw | None,
    summary: Summary | None,
    settings: dict[str, Any],
) -> dict[str, bytes]:
    files = {}
    labels = None
    label_files = {}
    if draw is not None:
        written = last.written(place)
        for key, data in index_files(written, draw.rows, matrix_record(written), summary).items():
            files[f"{EXTRAS}/{index_name(matrix.axis)}/{key}"] = data
    if matrix.labels is not None:
        coords, labels = pack_labels(matrix.labels)
        label_files = group_files(coords, [])
        files.update({f"{EXTRAS}/labels/{key}": data for key, data in label_files.items()})
    widths = np.diff(matrix.block_edges)
    regular = np.array_equal(matrix.block_edges, regular_edges(matrix.shape[1], widths[0]))
    version = 1
    extra: dict[str, Any] = {}
    if isinstance(last.array, RegionArray):
        version = 2  # A reader of format 1 would take the further dimensions for a mistake.
        extra["region"] = matrix.region
    if matrix.block_names is not None:
        regular = False  # With every width on record, a later change of size is noticed.
        extra["block_names"] = to_json(list(matrix.block_names))
    if (order := _group_order(matrix)) is not None:
        order_files = group_files(xr.Dataset({"order": ("position", order)}), [])
        files.update({f"{EXTRAS}/order/{key}": data for key, data in order_files.items()})
        extra["order_files"] = sorted(order_files)
    if order is not None or matrix.eligible_count < matrix.block_count:
        version = 3
    record = new_record(
        "matrix",
        version,
        **extra,
        axis=matrix.axis,
        block_widths=int(widths[0]) if regular else widths.tolist(),
        density=matrix.density,
        labels=labels,
        notes=list(matrix.notes),
        label_files=sorted(label_files),
        settings=settings,
    )
    root: dict[str, Any] = {}
    last.array.create(MemoryStore(root), record)
    return {**files, "zarr.json": root["zarr.json"].to_bytes()}
