"""Whether an index is still that of its matrix.

One rule serves runs, updates, appends and lazy results. A chunk or file is unchanged if its size
and mark of last change are as recorded, or else if its checksum is. Two kinds have a checksum:

- a chunk of an ingested matrix, which a copy gives a new mark: the one that the chunk ends in;
- a chunk in any other array's last, partly filled band, which an append rewrites: that of the
  values that it held.

What this leaves in doubt, `compare_values` settles in one pass.
"""

import base64
import hashlib
import math
import zlib
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import read, task, values_of
from blockcur_dask.execution.summary import Summary, summarise, summary_grid
from blockcur_dask.execution.sweep import Sweep
from blockcur_dask.maths.arrays import Values, dense, spans
from blockcur_dask.maths.gaps import Gaps, Position
from blockcur_dask.maths.preprocessing import Moments
from blockcur_dask.matrix.axes import spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix, plan_tiles
from blockcur_dask.matrix.reading import DaskReader, Piece, ReadStats
from blockcur_dask.readers.dask_internals import steps_of
from blockcur_dask.readers.packing import Packing
from blockcur_dask.readers.source_array import is_in_memory
from blockcur_dask.readers.tracing import graph_inputs
from blockcur_dask.sizes import per_tile
from blockcur_dask.storage.origins import address_of
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.stored_array import StoredArray, missing_chunk

if TYPE_CHECKING:
    from blockcur_dask.index.row_index import RowIndex

ROW = np.dtype([("size", "<u4"), ("mark", "<u4"), ("checksum", "<u4")])
"""What is recorded of one chunk or file. A field of 0 is unknown."""
ABSENT = 0xFFFFFFFF
"""The size of a chunk that is not stored: -1, modulo 2^32 as every size is."""
LARGEST_OPEN_SHARE = 1 / 8
"""A last band that is more of its array gets no checksums. Taking them would slow a build by as
much, and without them an update reads at most eight times the band that it must read anyway."""
CHECKSUM_BYTES = 4
CHECKSUM_THREADS = 4
DIGESTED_BYTES = 64
"""Releases up to 0.2.0 recorded one SHA-1 of so many last bytes of each ingested chunk."""


@dataclass(frozen=True, eq=False)
class Sources:
    """All that is stored of a matrix. While these and the `recipe` stay the same, so does it."""

    arrays: tuple[StoredArray, ...]
    files: tuple[Path, ...]
    recipe: str
    """A digest of how stored numbers become the matrix's values."""
    row_dim: int
    """The dimension of the `arrays` along which rows are added."""


def sources_of(matrix: Matrix) -> Sources | None:
    """None for a matrix in memory, or one that is computed from something that cannot be seen."""
    if is_in_memory(matrix):  # If it was loaded from a file, that may have changed since.
        return None
    provenance = matrix.provenance
    place = provenance.place
    steps = [provenance.decoding.record if provenance.decoding else "", provenance.read_options]
    inputs: Sequence[Any] | None = None
    if matrix.stored is not None:
        inputs = [matrix.stored]
    elif place is not None and provenance.files and place.remote:
        return None  # Each call downloads a new copy.
    elif place is not None and provenance.files:
        inputs = [Path(each) for each in provenance.files]
    elif place is not None and place.folder is not None and place.folder.is_file():
        inputs = [place.folder]
    elif isinstance(matrix.reader, DaskReader):
        inputs = graph_inputs(matrix.reader.array)
        steps.append(steps_of(matrix.reader.array) if inputs and place is None else "")
    if not inputs:
        return None
    if matrix.stored is None and place is not None:
        steps.append(str(provenance.member))
    stored = (each for each in inputs if isinstance(each, StoredArray))
    arrays = tuple({address_of(array.place).text: array for array in stored}.values())
    files = tuple(dict.fromkeys(each for each in inputs if isinstance(each, Path)))
    steps += [each.record for each in inputs if isinstance(each, Packing)]
    steps += [
        f"{each.dtype.str} {each.files} {format(each.metadata.fill_value)}" for each in arrays
    ]
    recipe = hashlib.sha1("\n".join(steps).encode(), usedforsecurity=False).hexdigest()
    return Sources(arrays, files, recipe, matrix.rows.dims[0]) if arrays or files else None


@dataclass(frozen=True)
class Doubt:
    """Why a matrix may not hold the values that it did."""

    reason: str
    is_certain: bool = False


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
            is_worthwhile = _open_share(array, dim) <= LARGEST_OPEN_SHARE
            wanted = array.complete | (_in_open_band(array, dim) & is_worthwhile)
            numbers = np.flatnonzero(wanted & (table["checksum"] == 0))
            table["checksum"][numbers] = _checksums(array, numbers)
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
            "remote": any(array.place.remote for array in self.sources.arrays),
            "shapes": [list(array.shape) for array in self.sources.arrays],
            "tables": [base64.b64encode(zlib.compress(t.tobytes())).decode() for t in self.tables],
        }


def fingerprint_record(matrix: Matrix, earlier: Fingerprint | None = None) -> dict[str, Any]:
    """The fields of an index's record that `judge` reads."""
    found = Fingerprint.of(matrix)
    record = None if found is None else found.with_checksums(earlier).record()
    # Earlier releases read the other two, and take null to mean that they have nothing to compare.
    return {"fingerprint": record, "stored_sizes": None, "content": None}


def judge(record: Mapping[str, Any], matrix: Matrix) -> Fingerprint | Doubt:
    """The state of the sources of an index's rows, if that is shown to be as in its `record`."""
    if (sources := sources_of(matrix)) is None:
        return Doubt("it is in memory, or is computed from something other than stores and files")
    if (found := record.get("fingerprint")) is None:
        return _judge_earlier_record(record, matrix, sources)
    if found["recipe"] != sources.recipe:
        return Doubt("it may be read or computed in another way than when it was indexed")
    tables = [np.frombuffer(zlib.decompress(base64.b64decode(t)), ROW) for t in found["tables"]]
    if not found["remote"] and matrix.is_ingested and matrix.is_remote:
        tables[0] = _without_marks(tables[0])
    then = _of_old_rows(sources, found["shapes"], tables, record["matrix"]["shape"], matrix)
    return then if isinstance(then, Doubt) else then.doubt() or then


def _judge_earlier_record(
    record: Mapping[str, Any], matrix: Matrix, sources: Sources
) -> Fingerprint | Doubt:
    """Releases up to 0.2.0 recorded sizes and marks too, but of 2,048 chunks or files at most."""
    content = record.get("content")
    array = matrix.stored
    decoding = matrix.provenance.decoding
    is_plain = matrix.provenance.place is not None and (array is not None or not sources.arrays)
    is_decoded_alike = record["matrix"].get("decoding") == (decoding.record if decoding else "")
    if not content or content.get("zipped") or not (is_plain and is_decoded_alike):
        return Doubt("the index does not record the state of its chunks or files")
    table = _table(content["sizes"], content["marks"])
    if content["digest"] and matrix.is_ingested and matrix.is_remote:  # Only a disk gave a digest.
        table = _without_marks(table)
    old_shape = record["matrix"]["shape"]
    if array is None:
        then = _of_old_rows(sources, [], [table], old_shape, matrix)
    else:
        shape = list(array.shape)
        shape[sources.row_dim] = old_shape[0] // math.prod(matrix.rows.shape[1:])
        then = _of_old_rows(sources, [shape], [table, table[:0]], old_shape, matrix)
    if isinstance(then, Doubt) or (doubt := then.doubt()) is None:
        return then
    if array is None or not array.complete or not content["digest"]:
        return doubt
    tails = array.place.tails(then.sources.arrays[0].keys(), DIGESTED_BYTES)
    if hashlib.sha1(b"".join(tails), usedforsecurity=False).hexdigest() != content["digest"]:
        return doubt
    table["checksum"] = [_checksum_in(tail) for tail in tails]
    return then


def _without_marks(table: np.ndarray) -> np.ndarray:
    """For a matrix that was uploaded. No mark can match, so listing them wastes a round trip."""
    unmarked = table.copy()
    unmarked["mark"] = 0
    return unmarked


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
    now = _chunk_table(array) if then["mark"].any() else np.zeros_like(then)
    unproven = ~_same_marks(then, now)

    def first(chosen: np.ndarray) -> str:
        return array.keys(np.flatnonzero(chosen)[:1])[0]

    if array.complete and (lost := now["size"] == ABSENT).any():
        raise missing_chunk(first(lost), array.place)
    # An append rewrites this band and keeps its rows, so other bytes there prove nothing.
    is_open = _in_open_band(array, dim)
    changed = (then["size"] != now["size"]) & (then["size"] != 0) & (now["size"] != 0) & ~is_open
    summed = np.flatnonzero(unproven & (then["checksum"] != 0))
    if len(summed) and not changed.any():
        unproven[summed] = _checksums(array, summed) != then["checksum"][summed]
        changed[summed] = unproven[summed] & ~(is_open[summed] & array.complete)
    if changed.any():
        reason = f"chunk {first(changed)} of {array.place} is rewritten, truncated or missing"
        cure = "; if that was not meant, restore it" if array.complete else ""
        return Doubt(reason + cure, is_certain=True)
    if not unproven.any():
        return None
    if not _is_marked(now)[unproven].all():
        return Doubt(f"nothing tells when the chunks of {array.place} were written")
    return Doubt(f"chunk {first(unproven)} of {array.place} has been written or copied since")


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


def _checksums(array: StoredArray, numbers: np.ndarray) -> list[int]:
    if array.complete:
        tails = array.place.tails(array.keys(numbers), CHECKSUM_BYTES)
        return [_checksum_in(tail) for tail in tails]
    step = per_tile(math.prod(array.files), array.dtype.itemsize)
    batches = [numbers[span] for span in spans(len(numbers), step)]
    with ThreadPoolExecutor(CHECKSUM_THREADS) as pool:
        found = pool.map(partial(_value_checksums, array), batches)
        return [checksum for batch in found for checksum in batch]


def _checksum_in(tail: bytes) -> int:
    return int.from_bytes(tail[-CHECKSUM_BYTES:], "little")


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


def compare_values(matrix: Matrix, index: "RowIndex", engine: Engine) -> None:
    """Raise unless the index's rows and summary are those of the matrix, which is `as_stored`.

    Rows that were added to the matrix since the index was built are left out.
    """
    sweep = Sweep(matrix, engine, Gaps("keep"))
    seed = None if index.summary is None else index.summary[2]["seed"]
    grid = summary_grid(matrix).within(slice(0, index.record["matrix"]["shape"][0]))
    positions = np.argsort(index.rows)
    rows = index.rows[positions]
    tasks, sample = summarise(sweep, grid, seed, rows)
    checks = []
    for panel in plan_tiles(index.values, 1, len(rows), entry_bytes=8).panels:
        stored = read(index.values.reader.request(positions, panel))
        now = sample.select(None, panel)
        checks.append(task("check-index", _first_difference, now, stored, rows, panel.start))
    fetch = [] if tasks is None else tasks.fetch
    held = [] if tasks is None else tasks.sketch.flat
    results = sweep.run("checking the index", checks + fetch, held)
    if (position := next(filter(None, results[: len(checks)]), None)) is not None:
        raise index.stale(matrix, f"they differ at {matrix.position(*position)}")
    if tasks is not None:
        _compare_summaries(matrix, index, tasks.finish(results[len(checks) :]), engine)


def _first_difference(now: Values, stored: Piece, rows: np.ndarray, start: int) -> Position | None:
    now = dense(values_of(now))
    then = dense(values_of(stored))
    differs = (now != then) & ((now == now) | (then == then))
    i, j = divmod(int(np.argmax(differs)), now.shape[1])
    return (int(rows[i]), start + j) if differs.any() else None


def _compare_summaries(matrix: Matrix, index: "RowIndex", now: Summary, engine: Engine) -> None:
    stored = index.summary_tasks(engine)
    then = stored.finish(engine.run("reading the summary", stored.fetch, stored.sketch.flat))
    checks = [
        task(
            "check-index",
            changed_columns,
            now.moments.at(panel),
            now.sketch.select(None, panel),
            then.moments.at(panel),
            then.sketch.select(None, panel),
        )
        for panel in spans_of(now.sketch.column_edges)
    ]
    if len(changed := np.flatnonzero(np.concatenate(engine.run("checking the index", checks)))):
        column = matrix.user_columns(changed)[0] if matrix.axis else changed[0]
        raise index.stale(matrix, f"column {column} has changed outside the index's rows")


def changed_columns(
    new: Moments, new_sketch: np.ndarray, old: Moments, old_sketch: np.ndarray
) -> np.ndarray:
    """Which columns differ by more than rounding between two summaries of the same seed.

    Adding a vector d to a column moves each entry of its sketch, times its spread, by about |d|.
    So the sketch shows what the moments cannot, such as rows that have changed places.
    """
    eps = np.finfo(old_sketch.dtype).eps
    moved = np.abs(new_sketch - old_sketch).mean(axis=0) * old.spread
    shift = np.abs(new.mean - old.mean) * np.sqrt(new.count)
    change = np.maximum(moved, np.hypot(shift, new.spread - old.spread))
    # Other tiles sum in another order, and round the mean, which they subtract, differently.
    level = np.abs(old.mean) * np.sqrt(old.count)
    rounding = np.sqrt(eps) * old.spread + 8 * eps * level
    return (new.count != old.count) | (change > rounding)
