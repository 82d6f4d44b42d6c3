"""A result as a Zarr group that xarray opens, and back. docs/formats.md describes the layout."""

import math
import os
import uuid
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr

from blockcur_dask.cur.result.deferred import Deferred
from blockcur_dask.cur.result.factors import Decomposition, Factors, NewRowErrors, Report
from blockcur_dask.cur.result.orientation import Orientation
from blockcur_dask.errors import NotFoundError, StorageError
from blockcur_dask.execution.engine import Engine, engine_for
from blockcur_dask.execution.graph import Node, constant, inline, keyed, read, task, values
from blockcur_dask.execution.memory import require_memory
from blockcur_dask.execution.passes.tile_writing import write_group, writer_for
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.maths.arrays import Values, dense, wide
from blockcur_dask.maths.estimation.estimate import Estimate, SketchEvidence
from blockcur_dask.maths.estimation.extrapolation import Evidence
from blockcur_dask.maths.estimation.profile import ENERGY, flat_profile
from blockcur_dask.maths.preprocessing import Transform
from blockcur_dask.matrix.axes import edges_of, split
from blockcur_dask.matrix.piece import Piece, ReadStats, Request
from blockcur_dask.matrix.tiling import plan_tiles
from blockcur_dask.sizes import per_tile
from blockcur_dask.storage.download import download
from blockcur_dask.storage.locations import is_url
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records.commit import find_committed
from blockcur_dask.storage.records.label_store import from_json, pack_labels, to_json, unpack_labels
from blockcur_dask.storage.records.records import (
    LargeArray,
    group_files,
    new_record,
    our_record,
    read_small_arrays,
)
from blockcur_dask.storage.stored_array import StoredArray, attributes, read_documents
from blockcur_dask.storage.stored_reader import stored_matrix

_SMALL_DIMS = {
    "rows": ("chosen_row",),
    "columns": ("chosen_column",),
    "blocks": ("chosen_block",),
    "block_order": ("choice",),
    "block_scores": ("block",),
    "block_edges": ("block_edge",),
    "tile_order": ("tile_position",),
    "means": ("filled_line",),
    "row_weights": ("drawn_line",),
    "column_weights": ("block_line",),
    "sampled": ("sampled_line",),
    "sampled_triangle": ("sampled_line", "basis"),
    "profile": ("line", "profile_part"),
    "optimism": ("drawn_line",),
    "pool_optimism": ("pool_line",),
    "row_order": ("drawn_line",),
    "block_errors": ("block",),
    "block_costs": ("block",),
    "completion_errors": ("block_count",),
    "column_mean": ("source_column",),
    "column_gain": ("source_column",),
    "sketch_errors": ("sketch_row",),
    "sketch_observed": ("sketch_row", "chosen_column"),
    "sketch_coefficients": ("sketch_row", "chosen_row"),
    "sketch_overlap": ("sketch_row", "chosen_row"),
}
_SKETCH = ("errors", "observed", "coefficients", "overlap")
_COO = ("data", "row", "column")
TAKEN_NAMES = frozenset(
    ["C", "U", "R", "matrix_row", "matrix_column", *_SMALL_DIMS]
    + [dim for dims in _SMALL_DIMS.values() for dim in dims]
    + [f"{factor}_{part}" for factor in "CR" for part in (*_COO, "entry")]
)


def save(result: Decomposition, place: Place, overwrite: bool, engine: Engine) -> None:
    engine = writer_for(place, engine)
    evidence = result.evidence
    factors = result.factors
    new_rows = result.new_rows.get()
    small = {
        **{name: getattr(result, name, None) for name in _SMALL_DIMS},
        "tile_order": result.orientation.order,
        "sampled": evidence.sampled,
        "sampled_triangle": evidence.F,
        "profile": _profile(result, engine),
        "optimism": evidence.optimism[: evidence.n_rows],
        "pool_optimism": pool if len(pool := evidence.optimism[evidence.n_rows :]) else None,
        "column_mean": result.transform.mean,
        "column_gain": result.transform.gain,
        **{f"sketch_{name}": getattr(result.sketch, name, None) for name in _SKETCH},
    }
    dataset = xr.Dataset({k: (_SMALL_DIMS[k], v) for k, v in small.items() if v is not None})
    labels = None
    sides = ["matrix_row", "matrix_column"]
    if result.labels is not None:
        coords, labels = pack_labels(result.labels, TAKEN_NAMES)
        dataset = dataset.assign_coords(coords.coords)
        for axis in (0, 1):
            if len(dims := result.labels.dims_of(axis)) == 1:
                sides[axis] = labels["names"][dims[0]]
    core = Tiled.single(factors.U, factors.core_shape, wide(factors.C.dtype))
    stored = []
    layouts = {}
    for name, tiled, dims in (
        ("C", factors.C, (sides[0], "chosen_column")),
        ("U", core, ("chosen_column", "chosen_row")),
        ("R", factors.R, ("chosen_row", sides[1])),
    ):
        parts, layouts[name] = (_sparse if tiled.sparse else _dense)(name, tiled, dims, engine)
        stored += parts
    record = new_record(
        "result",
        version=_format(result),
        id=uuid.uuid4().hex,
        axis=result.axis,
        factors=layouts,
        estimate={key: getattr(result.estimate, key) for key in ("value", "low", "high")},
        sketch=result.sketch and {"norm": result.sketch.norm, "precision": result.sketch.precision},
        evidence={key: getattr(evidence, key) for key in ("spread", "precision", "unit")},
        report=replace(result.report, notes=result.notes).to_dict(),
        blend=result.blend.get(),
        held_out_runs=new_rows is not None and new_rows.by_runs,
        labels=labels,
        block_names=result.block_names and to_json(list(result.block_names)),
        origins=asdict(result.origins),
    )
    arrays = [array for _, array in stored]
    files = group_files(dataset, arrays, record)
    write_group(place, overwrite, result.origins, "result", files, stored, engine, "saving")


def in_memory(result: Decomposition) -> Decomposition:
    """The result with its factors' values, in place of the reads that give them.

    A read holds the credentials of its store, or any function of the user's, so none is pickled.
    """
    C = result.factors.C
    R = result.factors.R
    nodes = [*C.flat, result.factors.U, *R.flat]
    with engine_for(None, False) as engine:
        size = sum(
            math.prod(each.shape) * each.dtype.itemsize for each in (C, R) if not each.sparse
        )
        cure = "Save it, and open it with bc.load where it is needed."
        require_memory(2 * size, Engine().resources, "Pickling this result", cure)
        found = engine.run("reading the factors", [values(node) for node in nodes])
    held = dict(zip(nodes, map(constant, found), strict=True))

    def of_values(tiled: Tiled) -> Tiled:
        return replace(tiled, nodes=[[held[node] for node in band] for band in tiled.nodes])

    return replace(result, factors=Factors(of_values(C), held[result.factors.U], of_values(R)))


def _format(result: Decomposition) -> int:
    """The oldest format whose readers would read this result rightly."""
    if result.block_names is not None and result.orientation.order is not None:
        return 3  # Others would describe a group as all that lies between its ends.
    # A reader of format 1 would take a transformed result's C U R and errors for A's own.
    return 2 if result.transform else 1


def _profile(result: Decomposition, engine: Engine) -> np.ndarray:
    """The format has one in any case, so a run that took none gives a flat one."""
    if result.evidence.profile is not None:
        return result.evidence.profile
    C = result.orientation.turned(result.factors).C
    profile = flat_profile(C.shape[0])
    if result.evidence.live_rows < len(profile):
        first = engine.run("reading the masks", [C.select(None, slice(0, 1))])[0]
        profile[np.isnan(dense(first)[:, 0])] = np.nan
    return profile


Stored = tuple[list[tuple[Tiled, LargeArray]], dict[str, Any]]


def _dense(name: str, tiled: Tiled, dims: tuple[str, str], engine: Engine) -> Stored:
    """Chunks follow the tiles where those are small enough."""
    entries = per_tile(1, tiled.dtype.itemsize)
    height = int(np.diff(tiled.row_edges).max())
    width = int(np.diff(tiled.column_edges).max())
    if height >= width:
        height = -(-height // -(-height * width // entries))
    else:
        width = -(-width // -(-height * width // entries))
    array = LargeArray(name, tiled.shape, (height, width), tiled.dtype, dims)
    layout = {"shape": list(tiled.shape), "dtype": tiled.dtype.name, "chunks": [height, width]}
    return [(tiled, array)], layout


def _sparse(name: str, tiled: Tiled, dims: tuple[str, str], engine: Engine) -> Stored:
    """The stored entries as three 1-D arrays, one tile's after another's."""
    tiles = tiled.tiles()
    counts = engine.run("saving", [task("count", _count, values(node)) for *_, node in tiles])
    held = [tile for tile, count in zip(tiles, counts, strict=True) if count]
    size = sum(counts)
    stored = []
    chunk = max(1, min(size, 1 << 20))
    for part in _COO:
        dtype = tiled.dtype if part == "data" else np.dtype(np.int64)
        nodes = [inline(_entries, values(node), part, rows, cols) for rows, cols, node in held]
        line = Tiled([nodes], np.array([0, 1]), np.unique(edges_of(counts)), dtype)
        stored.append(
            (line, LargeArray(f"{name}_{part}", (size,), (chunk,), dtype, (f"{name}_entry",)))
        )
    return stored, {
        "shape": list(tiled.shape),
        "dtype": tiled.dtype.name,
        "chunks": [chunk],
        "row_edges": tiled.row_edges.tolist(),
        "column_edges": tiled.column_edges.tolist(),
        "counts": counts,
    }


def _count(tile: Values) -> int:
    return int(scipy.sparse.coo_array(tile).nnz)


def _entries(tile: Values, part: str, rows: slice, columns: slice) -> np.ndarray:
    coo = scipy.sparse.coo_array(tile)
    if part == "data":
        return coo.data[None]
    if part == "row":
        return coo.row.astype(np.int64)[None] + rows.start
    return coo.col.astype(np.int64)[None] + columns.start


def load(place: Place) -> Decomposition:
    if isinstance(place.base, str) and str(place).lower().endswith(".zip"):
        place = Place(download(place))
    if (found := find_committed(place)) is None:
        raise NotFoundError(f"There is no saved result at {place}. Check the path.")
    place, documents = found
    record = our_record(attributes(documents, place), "result", place)
    dataset = read_small_arrays(place, record["files"])
    small: dict[str, Any] = {name: dataset[name].values for name in _SMALL_DIMS if name in dataset}
    C, U, R = (_opened(place, name, record["factors"][name], record["id"]) for name in "CUR")
    evidence = Evidence(
        sampled=small["sampled"],
        n_rows=len(small["optimism"]),
        F=small["sampled_triangle"],
        live_rows=int(np.count_nonzero(~np.isnan(small["profile"][:, ENERGY]))),
        profile=small["profile"],
        optimism=np.r_[small["optimism"], small.get("pool_optimism", [])],
        **record["evidence"],
    )
    report = Report.from_dict(record["report"])
    sketch = record.get("sketch")
    if "estimate_from" not in record["report"]:
        exact = report.settings["core"] == "optimal" and "truncated" not in report.settings
        report = (
            replace(report, estimate_from="exact") if exact or evidence.covers_every_row else report
        )
    new_rows = None
    if "completion_errors" in small:
        new_rows = NewRowErrors(small["completion_errors"], record.get("held_out_runs", False))
    return Decomposition(
        factors=Factors(C, keyed("read-core", U.select()), R),
        rows=small["rows"],
        columns=small["columns"],
        labels=record["labels"] and unpack_labels(dataset, record["labels"]),
        orientation=Orientation(record["axis"], small.get("tile_order")),
        transform=Transform(small.get("column_mean"), small.get("column_gain")),
        row_order=small.get("row_order", evidence.sampled[: evidence.n_rows]),
        block_order=small["block_order"],
        block_scores=small["block_scores"],
        block_edges=small["block_edges"],
        block_names=tuple(from_json(names)) if (names := record.get("block_names")) else None,
        block_costs=small.get("block_costs"),
        block_errors=small.get("block_errors"),
        means=small.get("means"),
        row_weights=small["row_weights"],
        column_weights=small["column_weights"],
        evidence=evidence,
        sketch=sketch and SketchEvidence(**{k: small[f"sketch_{k}"] for k in _SKETCH}, **sketch),
        estimate=Estimate(**record["estimate"], basis=report.estimate_from),
        new_rows=Deferred.known(new_rows),
        blend=Deferred.known(record.get("blend", 0.0)),
        report=report,
        origins=_origins(record),
    )


def _origins(record: dict[str, Any]) -> Origins:
    """Where the matrix lay when the result was saved. It may have been moved since."""
    if "origins" in record:
        return Origins(tuple(record["origins"]["addresses"]), complete=False)
    source = record["report"]["source"]
    named = is_url(source) or os.path.isabs(source)
    return Origins((source,) if named else (), complete=False)


def _opened(place: Place, name: str, layout: dict[str, Any], saved_id: str) -> Tiled:
    shape = tuple(layout["shape"])
    chunks = tuple(layout["chunks"])
    dtype = np.dtype(layout["dtype"])

    def guarded(request: Request) -> Node:
        call = partial(_if_unchanged, place, saved_id, request.call)
        return read(Request(call, request.portable), f"read-{name.lower()}")

    if "counts" not in layout:
        matrix = stored_matrix(LargeArray(name, shape, chunks, dtype).opened(place))
        grid = plan_tiles(matrix)
        return Tiled.of(
            lambda *at: guarded(matrix.reader.request(*at)),
            grid.row_edges,
            grid.column_edges,
            dtype,
        )
    starts = edges_of(layout["counts"]).tolist()
    arrays = [
        LargeArray(f"{name}_{part}", (starts[-1],), chunks, kind).opened(place)
        for part, kind in zip(_COO, (dtype, np.dtype(np.int64), np.dtype(np.int64)), strict=True)
    ]
    spans = map(slice, starts[:-1], starts[1:])

    def make(rows: slice, columns: slice) -> Node:
        call = partial(_read_entries, arrays, next(spans), rows, columns)
        return guarded(Request(call, place.portable))

    edges = np.array(layout["row_edges"]), np.array(layout["column_edges"])
    return Tiled.of(make, *edges, dtype, sparse=True)


def _if_unchanged(place: Place, saved_id: str, call: Any) -> Piece:
    """Factors are read lazily, and one result's C with another's U would be silently wrong."""
    try:
        return call()
    finally:
        record = attributes(read_documents(place), place).get("blockcur", {})
        if record.get("id") != saved_id:
            raise StorageError(
                f"{place} was replaced or removed after it was loaded. Load it again."
            )


def _read_entries(arrays: list[StoredArray], span: slice, rows: slice, columns: slice) -> Piece:
    stats = ReadStats()
    parts = []
    for array in arrays:
        edges = np.append(np.arange(0, array.shape[0], array.chunks[0]), array.shape[0])
        hits = split(edges, span) if span.stop > span.start else []
        inside: dict[tuple[int, ...], Any] = {(chunk,): at for chunk, _, at in hits}
        pieces = [chunk[inside[key]] for key, chunk in array.read(list(inside), stats)]
        parts.append(np.concatenate([np.zeros(0, array.dtype), *pieces]))
    shape = (rows.stop - rows.start, columns.stop - columns.start)
    positions = (parts[1] - rows.start, parts[2] - columns.start)
    return Piece(scipy.sparse.csr_array((parts[0], positions), shape=shape), stats)
