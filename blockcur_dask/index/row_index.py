"""The index: a uniform sample of whole rows, shuffled, in small groups, and the matrix's summary.

docs/formats.md describes the layout.
"""

import contextlib
import hashlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse

from blockcur_dask.errors import InputError, NotFoundError, warn
from blockcur_dask.execution.engine import Engine, engine_for
from blockcur_dask.execution.graph import Tiled, inline, read, task
from blockcur_dask.execution.summary import PRESENT_DTYPE, Summary, SummaryTasks
from blockcur_dask.index.freshness import Fingerprint, compare_values, fingerprint_record, judge
from blockcur_dask.maths.arrays import wide
from blockcur_dask.maths.preprocessing import Moments
from blockcur_dask.maths.sketch import SKETCH_ROWS, sketch_dtype
from blockcur_dask.matrix.axes import (
    Axis,
    coarsened,
    inverse,
    regular_edges,
    spans_of,
    unless_sorted,
)
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.reading import Piece, ReadStats, stats_of
from blockcur_dask.readers.files import is_large
from blockcur_dask.readers.source_array import is_in_memory
from blockcur_dask.readers.zarr_source import store_root
from blockcur_dask.sizes import per_tile
from blockcur_dask.storage.place import Place, RefusedError
from blockcur_dask.storage.records import LargeArray, find_committed, our_record
from blockcur_dask.storage.stored_array import StoredReader, attributes, stored_matrix

GROUP_ROWS = 16
CHUNK_ROW_BYTES = 32 << 10
SUMMARY_CHUNK_COLUMNS = 1 << 15
"""Part of the stored format."""
MOST_ROWS = 2048
FEWEST_ROWS = 160


def default_size(m: int) -> int:
    """5% of the rows, but enough for a useful run, and never a burden."""
    return min(m, max(FEWEST_ROWS, min(MOST_ROWS, math.ceil(m / 20))))


def index_array(matrix: Matrix, size: int) -> LargeArray:
    n = matrix.shape[1]
    panels = math.ceil(n * matrix.dtype.itemsize / CHUNK_ROW_BYTES)
    chunks = (min(GROUP_ROWS, size), math.ceil(n / panels))
    return LargeArray("values", (size, n), chunks, matrix.dtype, ("sample", "column"))


def summary_arrays(matrix: Matrix) -> tuple[LargeArray, LargeArray]:
    """The arrays that store `Summary.moments` and `Summary.sketch`."""
    n = matrix.user_shape[1]
    width = math.ceil(n / math.ceil(n / SUMMARY_CHUNK_COLUMNS))

    def array(name: str, height: int, dtype: np.dtype) -> LargeArray:
        return LargeArray(name, (height, n), (height, width), dtype, (f"{name}_row", "feature"))

    table = array("moments", 3, wide(matrix.dtype))
    return table, array("sketch", SKETCH_ROWS, sketch_dtype(matrix.dtype))


def present_array(matrix: Matrix) -> LargeArray:
    """The array that stores `Summary.present`, for a matrix that has gaps."""
    return replace(summary_arrays(matrix)[1], name="present", dtype=PRESENT_DTYPE)


def moments_table(moments: Moments) -> np.ndarray:
    """(3, n): the moments as they are stored."""
    return np.array([moments.count, moments.mean, moments.spread])


def _stored_moments(table: Piece) -> Moments:
    count, mean, spread = table.values
    return Moments(count.real, mean, spread.real)


def index_name(axis: int) -> str:
    return "rows" if axis == 1 else "columns"


@dataclass(frozen=True, eq=False)
class RowIndex:
    place: Place
    rows: np.ndarray
    """The row number of each stored row."""
    values: Matrix
    """Its columns are in the matrix's order, whatever the order in which they are stored."""
    summary: tuple[Matrix, Matrix, Mapping[str, Any]] | None = None
    """The summary's two arrays and its record; None in an index that was built without one."""
    notes: tuple[str, ...] = ()
    """What the report of a run that uses it should say of it."""
    record: Mapping[str, Any] = field(default_factory=dict)
    fingerprint: Fingerprint | None = None
    """The state of the matrix's sources for which the index is known to be right."""
    doubt: str | None = None
    """Why it is not known to be fresh, if it was found without the pass that would tell."""

    @classmethod
    def opened(
        cls, place: Place, record: Mapping[str, Any], matrix: Matrix, columns: np.ndarray | None
    ) -> "RowIndex":
        """From its record alone: nothing is read. It holds the matrix's columns at `columns`."""
        rows = np.array(record["rows"], np.int64)
        summary = None
        shape = (len(rows), matrix.shape[1])
        array = LargeArray("values", shape, tuple(record["chunks"]), matrix.dtype).opened(place)
        finish = None if matrix.density is None else scipy.sparse.csr_array
        if record.get("summary") is not None:
            table, sketch = (stored_matrix(a.opened(place)) for a in summary_arrays(matrix))
            summary = table, sketch, record["summary"]
        values = stored_matrix(array, finish)
        if columns is not None:
            values = values.with_columns(values.columns.in_order(columns))
        return cls(place, rows, values, summary, record=record)

    def summary_tasks(self, engine: Engine, present: LargeArray | None = None) -> SummaryTasks:
        """The reads of the summary: its table is fetched, and its sketch is held.

        If the array of its `present` is given, that is read where it is used.
        """
        assert self.summary is not None
        *arrays, record = self.summary

        def tiled(array: Matrix, reading: Any) -> Tiled:
            rows = slice(0, array.shape[0])
            edges = array.columns.edges
            if self.place.remote:  # A task is a round trip, and fetches all its chunks at once.
                edges = coarsened(edges, per_tile(SKETCH_ROWS))
            nodes = [reading(array.reader.request(rows, panel)) for panel in spans_of(edges)]
            return Tiled([nodes], array.rows.edges, edges, array.dtype)

        table = tiled(arrays[0], lambda request: read(request, "read-moments"))
        sketch = tiled(arrays[1], lambda request: engine.read_to_hold("read-sketch", request))

        def finish(results: Sequence[Any]) -> Summary:
            pieces = results[: len(table.flat)]
            counted = results[len(table.flat) :]
            stats = sum([*map(stats_of, pieces), *counted], ReadStats())
            moments = Moments.side_by_side([_stored_moments(piece) for piece in pieces])
            ones = np.array(record["ones"])
            about = {key: record[key] for key in ("live_rows", "infinite", "seed")}
            stored = None
            if present is not None:
                stored = tiled(stored_matrix(present.opened(self.place)), read)
            return Summary(moments, sketch, ones, **about, present=stored, stats=stats)

        moments = [inline(_stored_moments, node) for node in table.flat]
        counts = [task("count-reads", stats_of, node) for node in sketch.flat]
        tasks = SummaryTasks([*table.flat, *counts], moments, sketch, finish)
        return tasks.finishing_for(self.values, self.record["matrix"]["axis"])

    @property
    def group_rows(self) -> int:
        return int(self.values.rows.edges[1])

    def order(self, rng: np.random.Generator) -> np.ndarray:
        """Its rows in a random order that takes one whole group after another."""
        height = self.group_rows
        whole = len(self.rows) // height
        starts = rng.permutation(whole) * height
        inside = rng.permuted(np.tile(np.arange(height), (whole, 1)), axis=1)
        positions = np.r_[(starts[:, None] + inside).ravel(), whole * height : len(self.rows)]
        return self.rows[positions]

    def positions(self, rows: np.ndarray) -> np.ndarray:
        by_row = np.argsort(self.rows)
        return by_row[np.searchsorted(self.rows, rows, sorter=by_row)]

    def stale(self, matrix: Matrix, why: str) -> InputError:
        return stale_error(self.place, matrix, why)


REBUILD = "Rebuild it with bc.build_index(..., overwrite=True) (`blockcur index --overwrite`)"


def stale_error(place: Place, matrix: Matrix, why: str) -> InputError:
    return InputError(
        f"The index at {place} no longer matches {matrix.name}: {why}. {REBUILD}, or pass "
        "index=False."
    )


# The order in which an index holds the matrix's columns, so that it can serve any blocks.


MOST_TRIED_POSITIONS = 100_000_000
"""The search for an unrecorded region size gives up after so many, which take a few seconds."""
Cuts = tuple[np.ndarray, ...]


class UnknownOrderError(Exception):
    """An index is in regions whose size it does not record, and that could not be found."""


def order_record(matrix: Matrix) -> dict[str, Any]:
    """What an index of `matrix.as_stored` records of its columns' order."""
    columns = matrix.as_stored.columns
    places = columns.places
    return {
        "by_tile": places is not None,
        "order": _digest(places),
        "cuts": None if places is None else [cut.tolist() for cut in columns.cuts],
    }


def columns_in_index(described: Mapping[str, Any], matrix: Matrix) -> np.ndarray | None:
    """Where each of the matrix's columns is in an index that is so described; None if in place."""
    ours = matrix.columns.places
    if described.get("order") == _digest(ours):
        return None
    theirs = _places(described, matrix)
    if theirs is None:
        return ours
    positions = inverse(theirs)
    return unless_sorted(positions if ours is None else positions[ours])


def _digest(places: np.ndarray | None) -> str:
    if places is None:
        return ""
    return hashlib.sha1(places.astype("<i8", copy=False).data, usedforsecurity=False).hexdigest()


def _places(described: Mapping[str, Any], matrix: Matrix) -> np.ndarray | None:
    """The place in C order of each of the index's columns."""
    if not described["by_tile"]:
        return None
    if described.get("cuts"):
        return _region_by_region(tuple(map(np.array, described["cuts"])))
    by_chunk = _region_by_region(matrix.columns.cuts)
    # The first release knew no other regions than the chunks.
    if by_chunk is not None and described.get("order") in (None, _digest(by_chunk)):
        return by_chunk
    # The second recorded only a digest of the order.
    tries = MOST_TRIED_POSITIONS // (matrix.shape[1] + 5000) if "order" in described else 0
    for cuts in itertools.islice(_regular_cuts(matrix), tries):
        if _digest(places := _region_by_region(cuts)) == described["order"]:
            return places
    raise UnknownOrderError


def _region_by_region(cuts: Cuts) -> np.ndarray | None:
    return Axis(tuple(range(len(cuts))), cuts, by_region=True).places


def _regular_cuts(matrix: Matrix) -> Iterator[Cuts]:
    """Every way to cut the field into equal regions, the likeliest first."""
    shape = matrix.labels.shape_of(matrix.axis) if matrix.labels else matrix.columns.shape
    divisors = [[d for d in range(1, size + 1) if size % d == 0] for size in shape]
    even = sorted(itertools.product(*divisors), key=_unlikeliness)
    uneven = itertools.product(*(range(1, size + 1) for size in shape))
    for region in itertools.chain(even, uneven):
        yield tuple(map(regular_edges, shape, region))


def _unlikeliness(region: tuple[int, ...]) -> float:
    """Regions are usually about square."""
    return math.log(max(region[-2:]) / min(region[-2:]))


# Where a matrix's index lies, and whether it was built for this matrix.


SUFFIX = ".blockcur-index"


def default_place(matrix: Matrix) -> Place | None:
    """Inside a store of ours, else beside the store or file: `data.zarr.blockcur-index/t/rows`."""
    folder, path = _folder_and_path(matrix)
    return None if folder is None else folder.child(path)


def _folder_and_path(matrix: Matrix) -> tuple[Place | None, str]:
    """The folder for all the indexes of a store or file, and this matrix's path within it."""
    origin = matrix.provenance.place
    name = index_name(matrix.axis)
    path = []
    if matrix.stored is None and matrix.provenance.member is not None:
        path = [str(matrix.provenance.member).replace("/", "_").replace("..", "_")]
    if origin is None:
        return None, "/".join([*path, name])
    if matrix.is_ingested:
        return origin.child(matrix.provenance.extras), name
    root = origin
    if matrix.stored is not None:
        root, path = store_root(origin)
    if root.zipped and root.prefix:
        path = [root.prefix, *path]
        root = Place(root.base)
    above = root.split()
    return None if above is None else above[0].child(above[1] + SUFFIX), "/".join([*path, name])


def place_to_build(matrix: Matrix, path: Any, storage_options: Any = None) -> Place:
    """Where to write an index. Naming the folder beside the store means the usual place in it."""
    folder, inside = _folder_and_path(matrix)
    if path is not None:
        place = Place.of(path, storage_options)
        usual = str(place) == str(folder) and place.get("zarr.json") is None
        return place.child(inside) if usual else place
    if folder is None:
        raise InputError(
            f"There is no place beside {matrix.name} for its index. Pass path=, and give the same "
            "to decompose as index=; or write matrix and index together with bc.ingest."
        )
    return folder.child(inside)


def matrix_record(matrix: Matrix, earlier: Fingerprint | None = None) -> dict[str, Any]:
    """All that an index records of its matrix. Take it before the pass that builds the index.

    `earlier` is the fingerprint of the matrix's first rows, if those are known to be unchanged.
    """
    described = _description(matrix) | order_record(matrix)
    return {"matrix": described, **fingerprint_record(matrix, earlier)}


def _description(matrix: Matrix) -> dict[str, Any]:
    return {
        "shape": list(matrix.shape),
        "dtype": matrix.dtype.name,
        "axis": matrix.axis,
        "row_dims": list(matrix.rows.dims) if matrix.chunked else None,
        "chunks": None if matrix.stored is None else list(matrix.stored.files),
        "decoding": "" if matrix.provenance.decoding is None else matrix.provenance.decoding.record,
    }


def find_index(
    matrix: Matrix,
    index: Any,
    storage_options: Any = None,
    *,
    trust_index: bool = False,
    long_pass: bool = True,
    engine: Engine | None = None,
) -> RowIndex | None:
    """`index` is None to use one if there is one, True to insist, False for none, or its place.

    It is returned only once it is known to be fresh, which may take a pass on `engine`. Without
    `long_pass`, an index that needs a long one is returned with its `doubt`, to describe and not to
    use. With `trust_index`, only the layout is compared.
    """
    if index is False or (found := _locate(matrix, index, storage_options)) is None:
        return None
    place, record = found
    then = record["matrix"]
    now = _description(matrix)
    if index is None and _differ(then, now, "row_dims"):
        return None
    if _has_grown(then, now):
        raise InputError(
            f"The index at {place} no longer matches {matrix.name}: its shape was {then['shape']} "
            f"and is now {now['shape']}. If rows were only added, take them in with "
            "bc.build_index(..., update=True) (`blockcur index --update`). If not, it is stale. "
            f"{REBUILD}, or pass index=False."
        )
    if na_values_of(then) != na_values_of(now):
        problem = (
            f"The index at {place} was built with other na_values. Pass those that it was built "
            "with, which for an ingested store are none, or rebuild it with these"
        )
        return _go_without(problem, index)
    _refuse_other_layout(place, record, matrix, now)
    try:
        columns = columns_in_index(then, matrix)
    except UnknownOrderError:
        problem = (
            f"The index at {place} was built for other blocks by an earlier version, and does not "
            "record their size. Leave block_size and the chunks as they were, or rebuild it once, "
            "for all blocks, with bc.build_index(..., overwrite=True)"
        )
        return _go_without(problem, index)
    opened = _opened(place, record, matrix, columns)
    return opened if trust_index else _fresh(opened, matrix, long_pass, engine)


def na_values_of(description: Mapping[str, Any]) -> str:
    """Those in an index's description of its matrix, as text; empty if there are none."""
    return str(description.get("decoding", "")).partition("na_values=")[2]


def _go_without(problem: str, index: Any) -> RowIndex | None:
    """No index, unless the user asked for this one."""
    if index is not None:
        raise InputError(f"{problem}.") from None
    warn(f"{problem}. This run goes without it, as with index=False.")
    return None


def _fresh(index: RowIndex, matrix: Matrix, long_pass: bool, engine: Engine | None) -> RowIndex:
    """The index, once its fingerprint or a pass has shown it to be fresh."""
    verdict = judge(index.record, matrix)
    if isinstance(verdict, Fingerprint):
        return replace(index, fingerprint=verdict)
    if verdict.is_certain:
        raise index.stale(matrix, verdict.reason)
    stored = matrix.as_stored
    as_stored = _for_stored_order(index, matrix)
    if is_in_memory(stored):
        compare_values(stored, as_stored, Engine(progress=False, in_process=True))
        return index
    now = Fingerprint.of(matrix)
    note = (
        f"A run first compares the index with all of {matrix.name}, in one pass, because "
        f"{verdict.reason}. {_how_to_save_the_pass(index, matrix, now)}"
    )
    if is_large(matrix.nbytes):
        if not long_pass:
            return replace(index, notes=(note,), doubt=verdict.reason)
        warn(note)
    with engine_for() if engine is None else contextlib.nullcontext(engine) as running:
        compare_values(stored, as_stored, running)
    return replace(index, notes=(note,), fingerprint=now)


def _for_stored_order(index: RowIndex, matrix: Matrix) -> RowIndex:
    """The index of `matrix`, with its columns in the order of `matrix.as_stored`."""
    if matrix.stored_columns is None:
        return index
    columns = inverse(matrix.stored_columns)
    if index.values.stored_columns is not None:
        columns = index.values.stored_columns[columns]
    return _opened(index.place, index.record, matrix.as_stored, unless_sorted(columns))


def _how_to_save_the_pass(index: RowIndex, matrix: Matrix, now: Fingerprint | None) -> str:
    trust = "trust_index=True (--trust-index) if you know that the matrix is unchanged"
    can_be_recorded = now is not None and (now.shows_changes or matrix.is_ingested)
    if can_be_recorded and not (index.place.zipped or index.place.on_web):
        return f"To save it, run bc.check_index (`blockcur index --check`) once, or pass {trust}."
    return f"To save it, pass {trust}."


def find_outgrown_index(matrix: Matrix, place: Place) -> RowIndex:
    """The index at `place`, which may cover only the matrix's first rows. No content is checked."""
    found = _locate(matrix, place, None)
    assert found is not None
    place, record = found
    then = record["matrix"]
    now = _description(matrix)
    if _has_grown(then, now):
        now["shape"] = then["shape"]
    _refuse_other_layout(place, record, matrix, now)
    try:
        return _opened(place, record, matrix, columns_in_index(then, matrix))
    except UnknownOrderError:
        raise stale_error(place, matrix, "it does not record the size of its regions") from None


def _has_grown(then: dict[str, Any], now: dict[str, Any]) -> bool:
    """Whether the matrix has more rows than it had, and the same columns."""
    by_rows = then["axis"] == now["axis"] == 1
    return by_rows and then["shape"][0] < now["shape"][0] and then["shape"][1] == now["shape"][1]


def _needs_mending(record: Mapping[str, Any], matrix: Matrix) -> bool:
    """An index of 0.1.0 holds values as xarray decodes them, and is mended as it is read."""
    return "decoding" not in record["matrix"] and matrix.provenance.decoding is not None


def _refuse_other_layout(
    place: Place, record: dict[str, Any], matrix: Matrix, now: dict[str, Any]
) -> None:
    then = record["matrix"]
    dtype = () if _needs_mending(record, matrix) else ("dtype",)
    for key in ("shape", "axis", "row_dims", "chunks", *dtype):
        if _differ(then, now, key):
            raise stale_error(place, matrix, f"{key} was {then[key]} and is now {now[key]}")


def _locate(matrix: Matrix, index: Any, storage_options: Any) -> tuple[Place, Any] | None:
    """The index's place and record. A place that is given may be the folder that holds it."""
    given = index is not None and index is not True
    place = Place.of(index, storage_options) if given else default_place(matrix)
    try:
        found = None if place is None else find_committed(place)
    except RefusedError:  # Leave to read a bucket often stops at the array's own keys.
        if index is None:
            return None
        raise
    if given and place is not None:
        for inside in dict.fromkeys([_folder_and_path(matrix)[1], index_name(matrix.axis)]):
            found = found or find_committed(place.child(inside))
    if found is not None:
        return found[0], our_record(attributes(found[1], found[0]), "index", found[0])
    if index is None:
        return None
    where = f"for {matrix.name}" if place is None else f"at {place}"
    raise NotFoundError(f"There is no index {where}. Make one with bc.build_index.")


def _differ(then: dict[str, Any], now: dict[str, Any], key: str) -> bool:
    return then.get(key) is not None and now[key] is not None and then[key] != now[key]


def _opened(
    place: Place, record: Mapping[str, Any], matrix: Matrix, columns: np.ndarray | None
) -> RowIndex:
    if not _needs_mending(record, matrix):
        return RowIndex.opened(place, record, matrix, columns)
    assert matrix.provenance.decoding is not None
    as_indexed = replace(matrix, dtype=np.dtype(record["matrix"]["dtype"]))
    index = RowIndex.opened(place, record, as_indexed, columns)
    assert isinstance(index.values.reader, StoredReader)
    reader = replace(
        index.values.reader, dtype=matrix.dtype, finish=matrix.provenance.decoding.masked
    )
    return replace(index, values=replace(index.values, reader=reader, dtype=matrix.dtype))
