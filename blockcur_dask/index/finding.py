"""Where a matrix's index lies, and whether it was built for this matrix."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from blockcur_dask.errors import InputError, NotFoundError, warn
from blockcur_dask.execution.engine import Engine, engine_for
from blockcur_dask.index.column_order import UnknownOrderError, columns_in_index, order_record
from blockcur_dask.index.freshness import Fingerprint, compare_values, fingerprint_record, judge
from blockcur_dask.index.row_index import REBUILD, RowIndex, index_name, stale_error
from blockcur_dask.matrix.axes import inverse, unless_sorted
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.readers.files.streaming import is_large
from blockcur_dask.readers.tracing import is_in_memory
from blockcur_dask.readers.zarr_groups import store_root
from blockcur_dask.storage.place import Place, RefusedError
from blockcur_dask.storage.records.commit import find_committed
from blockcur_dask.storage.records.records import our_record
from blockcur_dask.storage.stored_array import attributes
from blockcur_dask.storage.stored_reader import StoredReader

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
    if matrix.stored is not None and matrix.stored.complete:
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
    is_ours = matrix.stored is not None and matrix.stored.complete
    can_be_recorded = now is not None and (now.shows_changes or is_ours)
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
