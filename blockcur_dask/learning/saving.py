"""What saved decompositions and designs share: a Zarr group of small arrays and tiled ones.

xarray opens such a group. docs/formats.md describes the layouts.
"""

import math
import os
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr

from blockcur_dask.errors import StorageError
from blockcur_dask.execution.engine import Engine, require_memory
from blockcur_dask.execution.graph import Node, Tiled, constant, inline, read, task, values
from blockcur_dask.execution.writing import write_group, writer_for
from blockcur_dask.learning.predictor import Encoder, Predictor
from blockcur_dask.learning.results import Chosen, Orientation
from blockcur_dask.maths.arrays import Values
from blockcur_dask.matrix.axes import edges_of, split
from blockcur_dask.matrix.blocked_matrix import plan_tiles
from blockcur_dask.matrix.labels import Labels
from blockcur_dask.matrix.reading import Piece, ReadStats, Request
from blockcur_dask.sizes import per_tile
from blockcur_dask.storage.label_store import from_json, pack_labels, to_json, unpack_labels
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place, is_url
from blockcur_dask.storage.records import (
    Kind,
    LargeArray,
    group_files,
    new_record,
    our_record,
    read_small_arrays,
)
from blockcur_dask.storage.stored_array import (
    StoredArray,
    attributes,
    read_documents,
    stored_matrix,
)

Dims = tuple[str, ...]
MATRIX_DIMS = ("matrix_row", "matrix_column")
"""A tiled array's dimension of one of these names is renamed to the matrix's own, if it has one."""
_COO = ("data", "row", "column")
_ENCODER_DIMS = {
    "reading_columns": ("reading",),
    "reading_offsets": ("reading",),
    "reading_scales": ("reading",),
    "reading_loadings": ("reading", "latent"),
    "reading_mixing": ("latent", "basis_row"),
    "reading_is_exact": ("reading",),
    "reading_blend": (),
}


def save_group(
    place: Place,
    overwrite: bool,
    kind: Kind,
    version: int,
    result: Chosen,
    small: Mapping[str, tuple[Dims, np.ndarray | None]],
    tiled: Mapping[str, tuple[Dims, Tiled]],
    engine: Engine,
    **facts: Any,
) -> None:
    """Write what every result has, these arrays unless they are None, and the further `facts`."""
    engine = writer_for(place, engine)
    labels = result.labels
    origins = result.origins
    small = {
        "block_order": (("choice",), result.block_order),
        "block_edges": (("block_edge",), result.block_edges),
        "block_costs": (("block",), result.block_costs),
        "tile_order": (("tile_position",), result.orientation.order),
        **small,
    }
    dataset = xr.Dataset({name: pair for name, pair in small.items() if pair[1] is not None})
    packed = None
    own_dims = {}
    if labels is not None:
        taken = {
            *small,
            *tiled,
            *(dim for dims, _ in (*small.values(), *tiled.values()) for dim in dims),
        }
        taken |= {f"{name}_{part}" for name in tiled for part in (*_COO, "entry")}
        coords, packed = pack_labels(labels, frozenset(taken))
        dataset = dataset.assign_coords(coords.coords)
        for axis, name in enumerate(MATRIX_DIMS):
            if len(dims := labels.dims_of(axis)) == 1:
                own_dims[name] = packed["names"][dims[0]]
    stored = []
    layouts = {}
    for name, (dims, array) in tiled.items():
        dims = tuple(own_dims.get(dim, dim) for dim in dims)
        parts, layouts[name] = (_sparse if array.sparse else _dense)(name, array, dims, engine)
        stored += parts
    record = new_record(
        kind,
        version,
        id=uuid.uuid4().hex,
        factors=layouts,
        labels=packed,
        origins={"addresses": origins.addresses, "complete": origins.complete},
        block_names=result.block_names and to_json(list(result.block_names)),
        report=result.report.to_dict(),
        **facts,
    )
    files = group_files(dataset, [array for _, array in stored], record)
    write_group(place, overwrite, origins, kind, files, stored, engine, "saving")


@dataclass(frozen=True, eq=False)
class Saved:
    """A group that `save_group` wrote. Its tiled arrays are read when they are used."""

    record: dict[str, Any]
    small: dict[str, np.ndarray]
    tiled: dict[str, Tiled]
    labels: Labels | None

    @property
    def shared_fields(self) -> dict[str, Any]:
        """Those of `Chosen` that every kind stores in the same way."""
        names = self.record.get("block_names")
        return {
            "labels": self.labels,
            "orientation": Orientation(self.record.get("axis", 1), self.small.get("tile_order")),
            "block_order": self.small["block_order"],
            "block_edges": self.small["block_edges"],
            "block_names": tuple(from_json(names)) if names else None,
            "block_costs": self.small.get("block_costs"),
            "origins": _origins(self.record),
        }


def _origins(record: dict[str, Any]) -> Origins:
    """Where the matrix lay when the result was saved. It may have been moved since."""
    if "origins" in record:
        return Origins(tuple(record["origins"]["addresses"]), complete=False)
    source = record["report"]["source"]
    named = is_url(source) or os.path.isabs(source)
    return Origins((source,) if named else (), complete=False)


def open_group(place: Place, documents: dict[str, bytes], kind: Kind) -> Saved:
    record = our_record(attributes(documents, place), kind, place)
    dataset = read_small_arrays(place, record["files"])
    layouts = record["factors"]
    return Saved(
        record,
        {str(name): array.values for name, array in dataset.variables.items()},
        {name: _opened(place, name, layout, record["id"]) for name, layout in layouts.items()},
        record["labels"] and unpack_labels(dataset, record["labels"]),
    )


def encoder_arrays(encoder: Encoder) -> dict[str, tuple[Dims, np.ndarray]]:
    return {
        name: (dims, np.asarray(getattr(encoder, name.removeprefix("reading_"))))
        for name, dims in _ENCODER_DIMS.items()
    }


def saved_predictor(saved: Saved, mean: np.ndarray) -> Predictor:
    """From `encoder_arrays`, and the tiled array "basis_rows"."""
    parts: dict[str, Any] = {
        name.removeprefix("reading_"): saved.small[name] for name in _ENCODER_DIMS
    }
    parts["blend"] = float(parts["blend"])
    return Predictor(Encoder(**parts), saved.tiled["basis_rows"], mean)


def in_memory(arrays: Sequence[Tiled]) -> list[Tiled]:
    """The arrays with their values, in place of the reads that give them.

    A read holds the credentials of its store, or any function of the user's, so none is pickled.
    """
    # A cluster's client may be what is pickling it, and cannot compute meanwhile.
    engine = Engine(progress=False, in_process=True)
    size = sum(math.prod(each.shape) * each.dtype.itemsize for each in arrays if not each.sparse)
    cure = "Save it, and open it with bc.load where it is needed."
    require_memory(2 * size, engine.resources, "Pickling this result", cure)
    nodes = [node for each in arrays for node in each.flat]
    found = engine.run("reading the factors", [values(node) for node in nodes])
    held = dict(zip(nodes, map(constant, found), strict=True))
    return [
        replace(each, nodes=[[held[node] for node in band] for band in each.nodes])
        for each in arrays
    ]


Stored = tuple[list[tuple[Tiled, LargeArray]], dict[str, Any]]


def _dense(name: str, tiled: Tiled, dims: Dims, engine: Engine) -> Stored:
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


def _sparse(name: str, tiled: Tiled, dims: Dims, engine: Engine) -> Stored:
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


def _if_unchanged(place: Place, saved_id: str, call: Callable[[], Piece]) -> Piece:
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
