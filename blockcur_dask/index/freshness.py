"""Whether the chunks and files behind a matrix are as they were, told without a pass over them.

One rule serves runs, updates, appends and lazy results: a chunk or file is unchanged if its size
and mark of last change are as recorded, or else if its checksum is. Two kinds have a checksum:

- a chunk in a last, partly filled band, which an append rewrites: that of the values it then held;
- any other chunk of an ingested matrix, which a copy gives a new mark: the one that it ends in.

Whatever this leaves in doubt is settled by values, in `verification`, or refused.
"""

import base64
import math
import zlib
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from blockcur_dask.maths.arrays import spans
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.piece import ReadStats
from blockcur_dask.readers.tracing import Sources, sources_of
from blockcur_dask.sizes import per_tile
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.stored_array import StoredArray, missing_chunk

ROW = np.dtype([("size", "<u4"), ("mark", "<u4"), ("checksum", "<u4")])
"""What is recorded of one chunk or file. A mark or checksum of 0 is unknown."""
ABSENT = 0xFFFFFFFF
"""The size of a chunk that is not stored: -1, modulo 2^32 as every size is."""
LARGEST_OPEN_SHARE = 1 / 8
"""A last band that is more of its array gets no checksums. Taking them would slow a build by as
much, and without them an update reads at most eight times the band that it must read anyway."""
CHECKSUM_THREADS = 4


@dataclass(frozen=True)
class Doubt:
    """Why a matrix may not hold the values that it did."""

    reason: str
    is_certain: bool = False
    from_append: bool = False
    """Whether an append to an ingested matrix, under way or interrupted, would explain it."""


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """The state of `sources`: a table of `ROW` for each of its arrays, then one for its files."""

    sources: Sources
    tables: list[np.ndarray]

    @classmethod
    def of(cls, matrix: Matrix) -> "Fingerprint | None":
        """Sizes and marks as they are now. None if the matrix is not known to be stored."""
        if (sources := sources_of(matrix)) is None:
            return None
        return cls(sources, [*map(_chunk_table, sources.arrays), _file_table(sources.files)])

    def with_checksums(self, earlier: "Fingerprint | None" = None) -> "Fingerprint":
        """With all the checksums that can be had. Those that `earlier` knows are not read again."""
        tables = [table.copy() for table in self.tables]
        dim = self.sources.row_dim
        for at, array in enumerate(self.sources.arrays):
            table = tables[at]
            if earlier is not None:
                _inherit(table, array, earlier.tables[at], earlier.sources.arrays[at], dim)
            is_open = _in_open_band(array, dim)
            is_worthwhile = _open_share(array, dim) <= LARGEST_OPEN_SHARE
            wanted = np.where(is_open, is_worthwhile, array.complete)
            numbers = np.flatnonzero(wanted & (table["checksum"] == 0))
            table["checksum"][numbers] = _checksums(array, numbers, is_open[numbers])
        return replace(self, tables=tables)

    @property
    def shows_changes(self) -> bool:
        """Whether every chunk and file has a mark or a checksum."""
        return all((_is_marked(table) | (table["checksum"] != 0)).all() for table in self.tables)

    def doubt(self) -> Doubt | None:
        """Look at every chunk and file again. None if all are shown to be unchanged."""
        doubts = [
            _array_doubt(array, table, self.sources.row_dim)
            for array, table in zip(self.sources.arrays, self.tables, strict=False)
        ]
        files = self.sources.files
        if not (same := _same_marks(self.tables[-1], _file_table(files))).all():
            doubts.append(Doubt(f"{files[np.argmin(same)]} has been written or copied since"))
        return next(filter(None, doubts), None)

    def record(self) -> dict[str, Any]:
        return {
            "recipe": self.sources.recipe,
            "shapes": [list(array.shape) for array in self.sources.arrays],
            "tables": [base64.b64encode(zlib.compress(t.tobytes())).decode() for t in self.tables],
        }


def fingerprint_record(matrix: Matrix, earlier: Fingerprint | None = None) -> dict[str, Any]:
    """The fields of an index's record that `recorded` reads."""
    found = Fingerprint.of(matrix)
    record = None if found is None else found.with_checksums(earlier).record()
    # Earlier releases read the other two, and take null to mean that they have nothing to compare.
    return {"fingerprint": record, "stored_sizes": None, "content": None}


def recorded(record: Mapping[str, Any], matrix: Matrix) -> Fingerprint | Doubt:
    """What an index recorded of the sources that held its rows, or why that is of no use."""
    if (sources := sources_of(matrix)) is None:
        return Doubt("it is in memory, or is computed from something other than stores and files")
    if (found := record.get("fingerprint")) is None:
        return _recorded_by_earlier_release(record, matrix, sources)
    if found["recipe"] != sources.recipe:
        return Doubt("it is read or computed in another way than when it was indexed")
    tables = [np.frombuffer(zlib.decompress(base64.b64decode(t)), ROW) for t in found["tables"]]
    return _of_old_rows(sources, found["shapes"], tables, record["matrix"]["shape"], matrix)


def _recorded_by_earlier_release(
    record: Mapping[str, Any], matrix: Matrix, sources: Sources
) -> Fingerprint | Doubt:
    """Those recorded sizes and marks too, but of 2,048 chunks at most."""
    content = record.get("content")
    if not content or matrix.provenance.place is None or (sources.arrays and not matrix.stored):
        return Doubt("the index does not record when its chunks or files were written")
    table = _table(content["sizes"], content["marks"])
    then = record["matrix"]["shape"]
    if matrix.stored is None:
        return _of_old_rows(sources, [], [table], then, matrix)
    shape = list(matrix.stored.shape)
    shape[sources.row_dim] = then[0] // math.prod(matrix.rows.shape[1:])
    return _of_old_rows(sources, [shape], [table, table[:0]], then, matrix)


def _of_old_rows(
    sources: Sources,
    shapes: Sequence[Sequence[int]],
    tables: list[np.ndarray],
    old_shape: Sequence[int],
    matrix: Matrix,
) -> Fingerprint | Doubt:
    """The recorded tables, with the sources cut back to what they then were."""
    pairs = zip(sources.arrays, shapes, strict=False)
    arrays = tuple(replace(array, shape=tuple(shape)) for array, shape in pairs)
    has_grown = old_shape[0] < matrix.shape[0]
    files = sources.files[: len(tables[-1])] if has_grown else sources.files
    counts = [*(math.prod(array.grid) for array in arrays), len(files)]
    if counts != [len(table) for table in tables]:
        return Doubt("the index does not record all of its chunks or files")
    # Growth in any other dimension would put other values in the old rows.
    for now, then in zip(sources.arrays, arrays, strict=True):
        resized = set(np.flatnonzero(np.not_equal(now.shape, then.shape)).tolist())
        if not resized <= ({sources.row_dim} if has_grown else set()):
            return Doubt(f"{now.place} has been resized since")
    return Fingerprint(replace(sources, arrays=arrays, files=files), tables)


def _table(sizes: Sequence[int], marks: Sequence[int]) -> np.ndarray:
    table = np.zeros(len(sizes), ROW)
    table["size"] = np.array(sizes, np.int64) & ABSENT
    table["mark"] = marks
    return table


def _table_of(stats: Sequence[tuple[int, str]]) -> np.ndarray:
    return _table([size for size, _ in stats], [zlib.crc32(mark.encode()) for _, mark in stats])


def _file_table(files: Sequence[Path]) -> np.ndarray:
    return _table_of([stat for path in files for stat in Place(path.parent).stats([path.name])])


def _chunk_table(array: StoredArray) -> np.ndarray:
    count = math.prod(array.grid)
    # A web server's marks cost a request each, as checksums do, and those also survive a copy.
    if array.complete and array.place.on_web:
        return np.zeros(count, ROW)
    table = _table_of(array.place.stats(array.keys()))
    # If nothing is there, a wrapper store may keep the chunks under other keys.
    return np.zeros(count, ROW) if (table["size"] == ABSENT).all() else table


def _is_marked(table: np.ndarray) -> np.ndarray:
    return (table["mark"] != 0) | (table["size"] == ABSENT)


def _same_marks(then: np.ndarray, now: np.ndarray) -> np.ndarray:
    return _is_marked(then) & (then["size"] == now["size"]) & (then["mark"] == now["mark"])


def _array_doubt(array: StoredArray, then: np.ndarray, dim: int) -> Doubt | None:
    now = _chunk_table(array)
    touched = np.flatnonzero(~_same_marks(then, now))
    if not len(touched):
        return None

    def key(numbers: np.ndarray) -> str:
        return array.keys(numbers[:1])[0]

    if array.complete and len(lost := np.flatnonzero(now["size"] == ABSENT)):
        raise missing_chunk(key(lost), array.place)
    is_open = _in_open_band(array, dim)
    summed = touched[then["checksum"][touched] != 0]
    checksums = _checksums(array, summed, is_open[summed])
    if len(changed := summed[checksums != then["checksum"][summed]]):
        fate = "is truncated, or was rewritten" if array.complete else "was rewritten"
        return Doubt(f"chunk {key(changed)} {fate}", is_certain=True)
    if not len(unknown := np.setdiff1d(touched, summed)):
        return None
    if not _is_marked(now)[unknown].all():
        return Doubt(f"{array.place} does not tell when its chunks were written")
    reason = f"chunk {key(unknown)} of {array.place} has been written or copied since"
    return Doubt(reason, from_append=array.complete and bool(is_open[unknown].all()))


def _open_share(array: StoredArray, dim: int) -> float:
    """The share of the array that lies in a last, partly filled band along `dim`."""
    if dim >= len(array.shape):
        return 0.0
    return array.shape[dim] % array.files[dim] / max(1, array.shape[dim])


def _in_open_band(array: StoredArray, dim: int) -> np.ndarray:
    """Which of the array's chunks, in C order, lie in that band."""
    is_open = np.zeros(array.grid, bool)
    if _open_share(array, dim):
        np.moveaxis(is_open, dim, 0)[-1] = True
    return is_open.ravel()


def _inherit(
    table: np.ndarray, array: StoredArray, old_table: np.ndarray, old: StoredArray, dim: int
) -> None:
    """Give `table` the checksums of the chunks that were full before the array grew."""
    full = tuple(slice(0, count) for count in old.grid)
    checksums = np.where(_in_open_band(old, dim), 0, old_table["checksum"])
    table.reshape(array.grid)["checksum"][full] = checksums.reshape(old.grid)


def _checksums(array: StoredArray, numbers: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    checksums = np.zeros(len(numbers), np.uint32)
    keys = array.keys(numbers[~is_open])
    for at, key, tail in zip(np.flatnonzero(~is_open), keys, array.place.tails(keys), strict=True):
        if tail is None:
            raise missing_chunk(key, array.place)
        checksums[at] = int.from_bytes(tail, "little")
    opened = numbers[is_open]
    step = per_tile(math.prod(array.files), array.dtype.itemsize)
    batches = [opened[span] for span in spans(len(opened), step)]
    with ThreadPoolExecutor(CHECKSUM_THREADS) as pool:
        found = pool.map(partial(_value_checksums, array), batches)
        checksums[is_open] = [checksum for batch in found for checksum in batch]
    return checksums


def _value_checksums(array: StoredArray, numbers: np.ndarray) -> list[int]:
    """For each of these chunks or shards, that of its values within the array's bounds."""
    per_file = np.floor_divide(array.files, array.chunks)
    counts = -np.floor_divide(np.negative(array.shape), array.chunks)
    owners: dict[tuple[int, ...], int] = {}
    for at, file in enumerate(np.transpose(np.unravel_index(numbers, array.grid))):
        first = file * per_file
        for inside in np.ndindex(*np.minimum(per_file, counts - first)):
            owners[tuple((first + inside).tolist())] = at
    # A shard's chunks come in any order, so each checksum covers its chunk's place, and they add.
    checksums = [0] * len(numbers)
    for coords, chunk in array.read(list(owners), ReadStats()):
        place = zlib.crc32(repr(tuple(map(int, coords))).encode())
        checksums[owners[coords]] += zlib.crc32(chunk.tobytes(), place)
    return [checksum & ABSENT for checksum in checksums]
