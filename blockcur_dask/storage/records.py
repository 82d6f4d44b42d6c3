"""Our stored formats: their keys, their versioned record, their arrays, and telling their kinds."""

import csv
import json
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
import zarr
from zarr.storage import MemoryStore

from blockcur_dask.errors import InputError, NotFoundError, StorageError
from blockcur_dask.maths.arrays import Values, dense, spans
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.stored_array import (
    DOCUMENTS,
    StoredArray,
    encode,
    memory_store,
    our_compressors,
    read_documents,
    without_remarks,
)

# Finding the complete store at a place. `commit.py` writes in the order that this relies on.


ROOT = "zarr.json"
NODES = (ROOT, ".zarray", ".zgroup")
"""A folder that holds one of these is a Zarr node: an array or a group."""
STAGING = ".blockcur-new/"
MARKER = "blockcur-unfinished.json"
"""Says that a new store is incomplete, and which of its top-level folders are ours."""
COMMIT_KEYS = (*DOCUMENTS, STAGING + ROOT, MARKER)
"""The keys that tell whether a complete store is at a place."""


def node_documents(place: Place) -> dict[str, bytes]:
    """Attributes alone are no store: they are what an interrupted replacement left of one."""
    documents = read_documents(place)
    return documents if any(name in documents for name in NODES) else {}


def committed_at(place: Place) -> tuple[Place, dict[str, bytes]] | None:
    """Where the complete store at `place` is, with its metadata; None if there is no store."""
    if place.zipped and not Path(str(place.base)).exists():
        return None
    if documents := node_documents(place):
        return place, documents
    staged, marked = place.get_many([(STAGING + ROOT, None), (MARKER, None)])
    if staged is not None:
        return place.child(STAGING), {ROOT: staged}
    if marked is not None:
        raise StorageError(
            f"{place} is incomplete: writing it was interrupted, or is still going on. "
            "Run the same ingest, build_index or save again to finish it."
        )
    if place.zipped:
        return _inside_zip(place)
    return None


def _inside_zip(place: Place) -> tuple[Place, dict[str, bytes]] | None:
    """Zipping a store's folder, as a file manager does, puts the store one level down."""
    tops = top_folders(place.listing()) - {"__MACOSX"}
    if len(tops) == 1 and (documents := read_documents(inner := place.child(tops.pop()))):
        return inner, documents
    return None


def find_committed(place: Place) -> tuple[Place, dict[str, bytes]] | None:
    """Where the complete store at `place` is, with its metadata; None if there is no store."""
    known = place.seen is not None and place.store_keys.has_seen(ROOT)
    found = committed_at(place if known else place.look_ahead(COMMIT_KEYS))
    return found and (found[0].afresh, found[1])


# Which of a folder's files are part of a Zarr store. No other file is ever deleted.


_METADATA = (*NODES, ".zattrs", ".zmetadata")
_DEFAULT_CHUNK = re.compile(r"c([./]\d+)*")
_V2_CHUNK = re.compile(r"\d+([./]\d+)*")
_OF_OURS = re.compile(r"(.+/)?(zarr\.json|c(/\d+)*)(\.[0-9a-f]{32}\.unfinished)?")


def top_folders(keys: Iterable[str]) -> set[str]:
    return {key.partition("/")[0] for key in keys if "/" in key}


def written_by_us(keys: Iterable[str], folders: Collection[str]) -> set[str]:
    """The keys that a write of ours to these top-level `folders` could have made."""
    return {key for key in keys if key.partition("/")[0] in folders and _OF_OURS.fullmatch(key)}


def node_files(keys: Iterable[str]) -> list[str]:
    return sorted(key for key in keys if key.rpartition("/")[2] in NODES)


def store_parts(place: Place, keys: Collection[str]) -> set[str]:
    """Those of `keys` that are metadata or chunks of the store at `place`, or of its members."""
    names = node_files(keys)
    documents = place.get_many([(name, None) for name in names])
    nodes = {
        name[: name.rfind("/") + 1]: _parsed(data)
        for name, data in zip(names, documents, strict=True)
    }
    members: dict[str, re.Pattern[str] | None] = {}
    for path in sorted(nodes, key=len):
        if not path or _is_member(path, nodes, members):
            members[path] = _chunk_pattern(nodes[path])
    # An interrupted append leaves files whose metadata it had not yet written.
    appended = written_by_us(filter(GENERATION.match, keys), [EXTRAS])
    appended = appended if _is_ours(nodes.get("", {})) else set()
    return appended | {key for key in keys if _is_part(key, members)}


def _parsed(data: bytes | None) -> dict[str, Any]:
    try:
        document = json.loads(data or b"")
    except ValueError:  # A damaged store can still be replaced.
        return {"node_type": "array"}
    return document if isinstance(document, dict) else {}


def _is_member(path: str, nodes: dict[str, dict[str, Any]], members: dict[str, Any]) -> bool:
    """Whether the node at `path` belongs to the store, given the `members` above it."""
    *above, name = path.split("/")[:-1]
    parent = "".join(f"{each}/" for each in above)
    if above[-1:] == [EXTRAS] and _is_ours(nodes.get(parent.removesuffix(f"{EXTRAS}/"), {})):
        return parent.removesuffix(f"{EXTRAS}/") in members
    if parent not in members or members[parent] is not None:
        return False
    # Our groups list their members, so another store that was put inside one is not taken for one.
    listed = (nodes[parent].get("consolidated_metadata") or {}).get("metadata")
    return not (_is_ours(nodes[parent]) and listed) or name in listed


def _is_ours(document: dict[str, Any]) -> bool:
    return "blockcur" in (document.get("attributes") or {})


def _chunk_pattern(document: dict[str, Any]) -> re.Pattern[str] | None:
    """What an array's chunk keys look like; None for a group."""
    if "chunks" in document or "v2" in str(document.get("chunk_key_encoding")):
        return _V2_CHUNK
    return _DEFAULT_CHUNK if document.get("node_type") == "array" else None


def _is_part(key: str, members: dict[str, re.Pattern[str] | None]) -> bool:
    start = key.rfind("/") + 1
    while start and key[:start] not in members:
        start = key.rfind("/", 0, start - 1) + 1
    pattern = members.get(key[:start])
    inside = key[start:]
    return inside in _METADATA or bool(pattern and pattern.fullmatch(inside))


# What our stored formats share: a versioned record, large arrays and small ones.


VERSIONS = {"matrix": 4, "index": 2, "result": 3, "components": 1, "design": 1}
EXTRAS = "blockcur"
"""The folder inside an ingested array that holds its index and labels."""
GENERATION = re.compile(rf"{EXTRAS}/appended-[0-9a-f]{{16}}")
"""The folder that takes its place after an append. Each append makes one of a new name."""


def extras_of(record: Mapping[str, Any], where: object) -> str:
    """The folder of the index and labels of the ingested matrix that has this record."""
    folder = record.get("extras", EXTRAS)
    if folder != EXTRAS and not GENERATION.fullmatch(str(folder)):
        raise StorageError(f"The metadata of {where} is damaged. Restore it, or write it again.")
    return str(folder)


def new_record(kind: str, version: int = 1, **fields: Any) -> dict[str, Any]:
    """`version` is the oldest format whose readers would read this store rightly."""
    return {"blockcur": {"kind": kind, "format": version, **fields}}


def our_record(attrs: Mapping[str, Any], kind: str, where: object) -> dict[str, Any]:
    record = attrs.get("blockcur")
    if not isinstance(record, dict) or record.get("kind") != kind:
        found = f"a stored {record.get('kind')}" if isinstance(record, dict) else "other Zarr data"
        raise InputError(f"{where} is {found}, not a blockcur {kind}. Check the path.")
    if record["format"] > VERSIONS[kind]:
        raise InputError(
            f"{where} has {kind} format {record['format']}, and this release reads up to "
            f"{VERSIONS[kind]}. Upgrade blockcur_dask."
        )
    return record


@dataclass(frozen=True)
class LargeArray:
    """An array that workers write, a region of whole chunks each, before its metadata exists.

    A 1-D array is handled as a single row.
    """

    name: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    dims: tuple[str, ...] | None = None

    def create(self, store: MemoryStore, attrs: Mapping[str, Any] | None = None) -> None:
        zarr.create_array(
            store,
            name=self.name or None,
            shape=self.shape,
            chunks=self.chunks,
            dtype=self.dtype,
            compressors=our_compressors(self.dtype),
            dimension_names=self.dims,
            attributes=dict(attrs or {}),
            zarr_format=3,
        )

    def opened(self, place: Place) -> StoredArray:
        """For reading chunks back, whether or not the metadata has been written."""
        files: dict[str, Any] = {}
        replace(self, name="").create(MemoryStore(files))
        documents = {"zarr.json": files["zarr.json"].to_bytes()}
        return StoredArray.open(place.child(self.name), documents, complete=True)

    @property
    def tile(self) -> tuple[int, int]:
        return (self.chunks[0], self.chunks[1]) if len(self.shape) == 2 else (1, self.chunks[0])

    def keys(self, rows: slice, columns: slice) -> dict[str, tuple[slice, slice]]:
        """The key of each chunk in a region, and where it lies within the region."""
        height, width = self.tile
        start = f"{self.name}/c".lstrip("/")
        return {
            f"{start}{f'/{i // height}' if len(self.shape) == 2 else ''}/{j // width}": (
                slice(i - rows.start, i - rows.start + height),
                slice(j - columns.start, j - columns.start + width),
            )
            for i in range(rows.start, rows.stop, height)
            for j in range(columns.start, columns.stop, width)
        }

    def all_keys(self) -> list[str]:
        height = self.shape[0] if len(self.shape) == 2 else 1
        width = self.shape[-1]
        return list(self.keys(slice(0, height), slice(0, width)))

    def encoded(self, rows: slice, columns: slice, values: Values) -> Iterator[dict[str, bytes]]:
        """A region's chunks by key, in batches that are small enough to hold."""
        chunks = list(self.keys(rows, columns).items())
        per_batch = (16 << 20) // (math.prod(self.chunks) * self.dtype.itemsize)
        for batch in spans(len(chunks), per_batch):
            yield {key: self._encoded(values[where]) for key, where in chunks[batch]}

    def _encoded(self, values: Values) -> bytes:
        chunk = dense(values).astype(self.dtype, copy=False)
        if chunk.shape != self.tile:
            short = zip(self.tile, chunk.shape, strict=True)
            chunk = np.pad(chunk, [(0, full - have) for full, have in short])
        return encode(chunk)


def group_files(
    small: xr.Dataset, large: Sequence[LargeArray], attrs: Mapping[str, Any] | None = None
) -> dict[str, bytes]:
    """Every file of a group except its large arrays' chunks.

    The record lists the small arrays' files, since Zarr would read a lost one as zeros.
    """
    buffers: dict[str, Any] = {}
    store = MemoryStore(buffers)
    encoding = {
        name: {"chunks": tuple(max(1, size) for size in variable.shape)}
        for name, variable in small.variables.items()
    }
    with without_remarks():
        small.to_zarr(
            store, zarr_format=3, consolidated=False, encoding=encoding, write_empty_chunks=True
        )
        listed = sorted(key for key in buffers if key != "zarr.json")
        for array in large:
            array.create(store)
        if attrs is not None:
            record = {**attrs["blockcur"], "files": listed}
            json.dumps(record, allow_nan=False)
            zarr.open_group(store).attrs.update({"blockcur": record})
        zarr.consolidate_metadata(store)
    return {key: buffer.to_bytes() for key, buffer in buffers.items()}


def read_files(place: Place, names: Sequence[str]) -> dict[str, bytes]:
    files = {}
    for name, data in zip(names, place.get_many([(name, None) for name in names]), strict=True):
        if data is None:
            raise NotFoundError(f"{name} is missing from {place}. Restore it, or write it again.")
        files[name] = data
    return files


def read_small_arrays(place: Place, names: Sequence[str]) -> xr.Dataset:
    files = read_files(place, [name for name in names if name != "zarr.json"])
    root = {"zarr.json": b'{"zarr_format": 3, "node_type": "group"}'}

    def opened(files: dict[str, bytes]) -> xr.Dataset:
        store = memory_store({**root, **files})
        # Plain numbers in "hours" must stay numbers; real durations record their type.
        durations = xr.coders.CFTimedeltaCoder(decode_via_units=False)
        dataset: xr.Dataset = xr.open_zarr(
            store, chunks=None, consolidated=False, zarr_format=3, decode_timedelta=durations
        )
        return dataset.load()

    with without_remarks():
        try:
            return opened(files)
        except Exception as whole:  # Each codec has errors of its own; find whose it is.
            for array in {name.partition("/")[0] for name in files}:
                own = {key: data for key, data in files.items() if key.startswith(f"{array}/")}
                try:
                    opened(own)
                except Exception as error:
                    raise StorageError(
                        f"{min(own)} in {place} is truncated or damaged ({error}). "
                        "Restore it, or write it again."
                    ) from error
            raise StorageError(f"{place} is damaged ({whole}). Write it again.") from whole


# The kinds of output that we write, and which of them an existing store or file is.


Kind = Literal["matrix", "index", "result", "components", "design", "scores", "picture"]

DESCRIPTIONS: dict[Kind, str] = {
    "matrix": "an ingested matrix",
    "index": "an index",
    "result": "a saved result",
    "components": "a set of principal components",
    "design": "a saved design",
    "scores": "a table of scores or rows",
    "picture": "a plot",
}
COMPONENT_VARIABLES = (
    "components",
    "scores",
    "mean",
    "gain",
    "singular_values",
    "explained_variance",
    "explained_variance_ratio",
    "settled",
)
"""The arrays of stored principal components. The last four have one value a component."""
UNCENTRED_MEANS = "column_mean"
"""One more, for components that were not centred: the means, which fill gaps all the same."""
_UNREADABLE = (OSError, ValueError, KeyError, TypeError)


def store_is(kind: Kind, place: Place, documents: Mapping[str, bytes]) -> bool:
    """Whether the store at `place`, whose metadata is `documents`, is one of ours of this kind."""
    try:
        if kind == "components":
            return _holds_only_components(place)
        return bool(json.loads(documents[ROOT])["attributes"]["blockcur"]["kind"] == kind)
    except _UNREADABLE:
        return False


def file_is(kind: Kind, path: Path) -> bool:
    """Whether the file at `path` is one of ours of this kind."""
    try:
        if kind == "components":
            with xr.open_dataset(path, engine="netcdf4", decode_times=False) as dataset:
                return _are_components(dataset)
        if kind == "scores":
            return _has_score_columns(path)
        return kind == "picture" and _names_matplotlib(path)
    except (*_UNREADABLE, csv.Error):
        return False


def _holds_only_components(place: Place) -> bool:
    """Whether the store holds principal components, and no array that the user added."""
    with without_remarks():
        dataset = xr.open_zarr(
            place.store, group=place.prefix or None, consolidated=False, decode_times=False
        )
    # A folder with a leading dot holds an interrupted replacement.
    members = {name for name in top_folders(node_files(place.listing())) if name[0] != "."}
    return _are_components(dataset) and members <= set(dataset.variables)


def _are_components(dataset: xr.Dataset) -> bool:
    """Their arrays identify them, as those of version 0.1.0 and of `to_xarray` have no record."""
    return set(dataset.data_vars) - {UNCENTRED_MEANS} == set(COMPONENT_VARIABLES)


def _has_score_columns(path: Path) -> bool:
    """Whether the header is some labels, and then PC1, PC2 and so on."""
    with path.open(newline="", encoding="utf-8") as file:
        header = next(csv.reader(file), [])
    scores = header[header.index("PC1", 1) :]
    return scores == [f"PC{i + 1}" for i in range(len(scores))]


def _names_matplotlib(path: Path) -> bool:
    """Matplotlib signs a PNG or SVG file near its start, and a PDF file near its end."""
    span = 1 << 16
    ends = Place(path.parent).get_many([(path.name, (0, span)), (path.name, span)])
    return any(b"Matplotlib" in (end or b"") for end in ends)
