"""Workers write tiles to a large array; each stored chunk has exactly one writer."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from dask.utils import format_bytes

from blockcur_dask.errors import StorageError
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, Tiled, read, task, values
from blockcur_dask.maths.arrays import Values, dense
from blockcur_dask.matrix.axes import compact, regular_edges, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.sizes import SIZES, bytes_of_tiles, per_tile
from blockcur_dask.storage.commit import Writing, writing
from blockcur_dask.storage.guard import Step, free_bytes, leftover_bytes
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records import Kind, LargeArray, top_folders
from blockcur_dask.storage.stored_array import encode

SAMPLES = 24
SAMPLE_ENTRIES = 1 << 17
"""To learn how well data compresses, `SAMPLES` windows of so many entries are compressed."""


class Destination:
    """A store that is being written, as a task sees it."""

    def __init__(self, store: Writing, folder: str = "") -> None:
        self.claim = store.claim
        self.start = store.start + (f"{folder}/" if folder else "")

    def write(self, array: LargeArray, rows: slice, columns: slice, values: Values) -> None:
        for batch in array.encoded(rows, columns, values):
            self.put(batch)

    def put(self, chunks: Mapping[str, bytes]) -> None:
        self.claim.apply(Step(put={self.start + key: data for key, data in chunks.items()}))


def writer_for(place: Place, engine: Engine) -> Engine:
    """Other processes cannot write to this one's memory, so for such a store its threads do."""
    return engine if place.portable else Engine(None, engine.progress, in_process=True)


def write_nodes(
    tiled: Tiled, array: LargeArray, destination: Destination, rows: np.ndarray | None = None
) -> list[Node]:
    """Tasks that write `tiled`, or its `rows` in that order."""
    m, n = tiled.shape
    height, width = array.tile
    entries = per_tile(1, array.dtype.itemsize)
    # Shuffled rows come from every band, so a region then takes them all.
    height = m if rows is not None else height
    width *= max(1, min(entries // (height * width), math.ceil(n / width)))
    if rows is None:
        height *= max(1, entries // (height * width))
    return [
        task(
            "write",
            destination.write,
            array,
            band,
            panel,
            tiled.select(band if rows is None else compact(rows[band]), panel),
        )
        for panel in spans_of(regular_edges(n, width))
        for band in spans_of(regular_edges(m, height))
    ]


def write_group(
    place: Place,
    overwrite: bool,
    source: Origins,
    kind: Kind,
    files: Mapping[str, bytes],
    stored: Sequence[tuple[Tiled, LargeArray]],
    engine: Engine,
    stage: str,
) -> None:
    """Write a whole store: its small `files`, and the values of each of its large arrays."""
    contents = [_Contents(t.shape, a.tile, a.dtype, t.select) for t, a in stored if all(t.shape)]
    _require_room(place, engine, contents, 1 + place.zipped, sum(map(len, files.values())))
    # A task's write costs three round trips, so a small store goes from here, in one batch.
    small = bytes_of_tiles(2) if engine.client is None else SIZES.smallest_tile_bytes
    if place.remote and sum(each.nbytes for each in contents) <= small:
        nodes = [task("encode", _encoded, a, t.select()) for t, a in stored if all(t.shape)]
        chunks = {key: data for part in engine.run(stage, nodes) for key, data in part.items()}
        files = {**files, **chunks}
        stored = []
    with writing(place, overwrite, top_folders(files), source, kind) as store:
        if writes := [node for pair in stored for node in write_nodes(*pair, Destination(store))]:
            engine.run(stage, writes)
        store.finish(files, [array for _, array in stored])


def _encoded(array: LargeArray, whole: Values) -> dict[str, bytes]:
    batches = array.encoded(slice(0, whole.shape[0]), slice(0, whole.shape[1]), whole)
    return {key: data for batch in batches for key, data in batch.items()}


def require_room(
    place: Place, engine: Engine, matrix: Matrix, chunks: Sequence[int], copies: float
) -> None:
    """Refuse to store so many `copies` of a matrix, in such `chunks`, on too small a disk.

    An index is a fraction of a copy. `chunks` is a height and a width in the matrix's orientation.
    """

    def select(rows: slice, columns: slice) -> Node:
        return values(read(matrix.reader.request(rows, columns)))

    contents = _Contents(matrix.shape, chunks, matrix.dtype, select)
    # A zip is packed from a finished folder, by which time a scratch copy is gone.
    _require_room(place, engine, [contents], max(copies, 2 * min(copies, 1) * place.zipped))


@dataclass(frozen=True)
class _Contents:
    """A 2-D array that is to be stored; `select` gives the values at some rows and columns."""

    shape: Sequence[int]
    chunks: Sequence[int]
    dtype: np.dtype
    select: Callable[[slice, slice], Node]

    @property
    def nbytes(self) -> int:
        return int(self.shape[0]) * int(self.shape[1]) * self.dtype.itemsize

    def sample(self, rng: np.random.Generator) -> Node:
        """The share of its size that a random window, inside one chunk, keeps when compressed."""
        width = min(self.chunks[1], SAMPLE_ENTRIES)
        steps = (min(self.chunks[0], SAMPLE_ENTRIES // width), width)
        window = []
        for size, step in zip(self.shape, steps, strict=True):
            start = int(rng.integers(size) // step * step)
            window.append(slice(start, min(size, start + step)))
        return task("compress-sample", _compressed_share, self.select(*window), self.dtype)


def _compressed_share(window: Values, dtype: np.dtype) -> float:
    chunk = dense(window).astype(dtype, copy=False)
    return min(1.0, len(encode(chunk)) / chunk.nbytes)


def _require_room(
    place: Place, engine: Engine, contents: list[_Contents], copies: float, small_bytes: int = 0
) -> None:
    """Only data that would not fit uncompressed is sampled, and doubt lets the write go ahead."""
    sizes = np.array([each.nbytes for each in contents], float)
    free = free_bytes(place)

    def need(share: float) -> float:
        return copies * (share * sizes.sum() + small_bytes)

    if free is None or need(1) <= free or need(1) <= (free := free + leftover_bytes(place)):
        return
    rng = np.random.default_rng(0)
    shares: list[float] = []
    while len(shares) < SAMPLES:
        drawn = rng.choice(len(contents), SAMPLES // 3, p=sizes / sizes.sum())
        shares += engine.run("sizing the write", [contents[at].sample(rng) for at in drawn])
        least = np.mean(shares) - 3 * np.std(shares, ddof=1) / math.sqrt(len(shares))
        # A sample can miss a rare kind of window, but hardly one that makes up most of the data.
        if need(least) > free * (1.05 if len(shares) == SAMPLES else 4):
            about = format_bytes(int(need(float(np.mean(shares)))))
            raise StorageError(
                f"Writing {place} needs about {about} of disk space after compression, and "
                f"{format_bytes(free)} is free. Free some space, or write to another disk. A store "
                "that is replaced is kept until the new one is whole, and a zip needs room twice."
            )
