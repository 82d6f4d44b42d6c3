"""A Zarr array's chunks: fetched, counted, and never silently absent."""

import copy
import itertools
import json
import math
import operator
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from xarray import SerializationWarning
from zarr.errors import ZarrDeprecationWarning, ZarrFutureWarning, ZarrUserWarning
from zarr.storage import MemoryStore, StorePath

from blockcur_dask.errors import InputError, InputTypeError, NotFoundError, StorageError, ignoring
from blockcur_dask.store.codecs import Decoder
from blockcur_dask.store.piece import ReadStats
from blockcur_dask.store.place import ByteRange, Place

Coords = tuple[int, ...]
BATCH_BYTES = 16 << 20
JOINED_BYTES = 1 << 20
"""Small chunks of a shard are decoded so many at a time."""
REMOTE_GAP = 1 << 16
"""On object storage, fetching this many unwanted bytes is cheaper than another request."""
_ABSENT = 2**64 - 1


def without_remarks() -> AbstractContextManager[None]:
    """Ignore what Zarr and xarray remark about a store's form, which users can seldom change."""
    return ignoring(
        ZarrUserWarning, ZarrFutureWarning, ZarrDeprecationWarning, SerializationWarning
    )


def read_documents(place: Place) -> dict[str, bytes]:
    """The Zarr metadata files at `place`, by name; none if it is not a Zarr node."""
    if (found := place.get("zarr.json")) is not None:
        return {"zarr.json": found}
    names = (".zarray", ".zgroup", ".zattrs")
    files = dict(zip(names, place.get_many([(name, None) for name in names]), strict=True))
    return {name: data for name, data in files.items() if data is not None}


def parse_json(data: bytes, where: object) -> dict[str, Any]:
    try:
        document = json.loads(data)
    except ValueError:
        document = None
    parts = [document]
    if isinstance(document, dict) and document.get("zarr_format") == 3:
        parts = [document.get("attributes") or {}, document.get("chunk_grid", {})]
    if not all(isinstance(part, dict) for part in parts):
        raise StorageError(f"The metadata of {where} is damaged. Restore it, or write it again.")
    return document


def is_array(documents: dict[str, bytes], where: object) -> bool:
    if "zarr.json" in documents:
        return parse_json(documents["zarr.json"], where).get("node_type") == "array"
    return ".zarray" in documents


def attributes(documents: dict[str, bytes], where: object) -> dict[str, Any]:
    if "zarr.json" in documents:
        return dict(parse_json(documents["zarr.json"], where).get("attributes") or {})
    return parse_json(documents.get(".zattrs", b"{}"), where)


def missing_chunk(key: str, place: Place) -> NotFoundError:
    return NotFoundError(
        f"Chunk {key} of {place} is missing. Restore it, or write the store again."
    )


def damaged_chunk(key: str, place: Place, why: object) -> StorageError:
    return StorageError(
        f"Chunk {key} of {place} is truncated or damaged ({why}). "
        "Restore it, or write the store again."
    )


@dataclass(frozen=True)
class Sharding:
    per_shard: Coords
    index_first: bool
    index: Decoder
    index_bytes: int


@dataclass(frozen=True, repr=False, eq=False)
class StoredArray:
    """`chunks` is the smallest piece that can be read alone: the inner chunk, in a shard.

    In a `complete` array, one of ours, every chunk was written, so absence is damage.
    """

    place: Place
    metadata: Any
    shape: Coords
    dtype: np.dtype
    chunks: Coords
    decoder: Decoder
    sharding: Sharding | None
    complete: bool

    @classmethod
    def open(
        cls, place: Place, documents: dict[str, bytes], complete: bool = False
    ) -> "StoredArray":
        document = parse_json(documents.get("zarr.json") or documents[".zarray"], place)
        document.pop("attributes", None)
        if document.get("chunk_grid", {"name": "regular"}).get("name") != "regular":
            raise InputError(
                f"{place} has an irregular chunk grid. Open it with zarr and pass "
                "dask.array.from_array(array, chunks=...) instead."
            )
        codecs = [document.get(name) for name in ("filters", "compressor", "codecs")]
        if "pickle" in json.dumps(codecs):
            raise InputTypeError(f"{place} holds pickles, which are never loaded. Store numbers.")
        with place.guarded("open"), without_remarks():
            array = zarr.Array.from_dict(StorePath(MemoryStore()), copy.deepcopy(document))
        dtype, sharding = np.dtype(array.dtype), None
        chunks = tuple(
            document.get("chunks") or document["chunk_grid"]["configuration"]["chunk_shape"]
        )
        first, *others = document.get("codecs") or [{}]
        sharded = isinstance(first, dict) and first.get("name") == "sharding_indexed"
        if sharded and not others and array.ndim == 2:
            settings = first["configuration"]
            inner = tuple(settings["chunk_shape"])
            per_shard = tuple(a // b for a, b in zip(chunks, inner, strict=True))
            listing = {"zarr_format": 3, "codecs": settings["index_codecs"]}
            checked = "crc32c" in json.dumps(listing)
            sharding = Sharding(
                per_shard,
                settings.get("index_location") == "start",
                Decoder(listing, (*per_shard, 2), np.dtype(np.uint64)),
                16 * math.prod(per_shard) + 4 * checked,
            )
            chunks, document = inner, {**document, "codecs": settings["codecs"]}
        decoder = Decoder(document, chunks, dtype)
        return cls(place, array.metadata, array.shape, dtype, chunks, decoder, sharding, complete)

    @property
    def files(self) -> Coords:
        """The shape of what one key holds: a chunk, or a shard."""
        if self.sharding is None:
            return self.chunks
        return tuple(a * b for a, b in zip(self.chunks, self.sharding.per_shard, strict=True))

    @property
    def grid(self) -> Coords:
        return tuple(-(-size // step) for size, step in zip(self.shape, self.files, strict=True))

    def keys(self, numbers: np.ndarray | None = None) -> list[str]:
        """The keys of these files, counted in C order; by default, of all."""
        numbers = np.arange(math.prod(self.grid)) if numbers is None else numbers
        coords = np.column_stack(np.unravel_index(numbers, self.grid)).tolist()
        return [self.metadata.encode_chunk_key(tuple(each)) for each in coords]

    def read(
        self, wanted: Sequence[Coords], stats: ReadStats
    ) -> Iterator[tuple[Coords, np.ndarray]]:
        """Each wanted chunk, cut to the array's bounds, holding only a few at a time."""
        checked = False
        whole = [size // step for size, step in zip(self.shape, self.chunks, strict=True)]
        for coords, key, chunk in self._decoded_chunks(wanted, stats):
            if chunk is None:
                if not checked:
                    self._allow_absence(key)
                checked = True
                stats.absent += 1
                chunk = np.broadcast_to(self._fill, self.chunks)
            if any(map(operator.ge, coords, whole)):
                bounds = zip(coords, self.chunks, self.shape, strict=True)
                chunk = chunk[tuple(slice(size - at * step) for at, step, size in bounds)]
            stats.chunks += 1
            yield coords, chunk

    def _decoded_chunks(
        self, wanted: Sequence[Coords], stats: ReadStats
    ) -> Iterator[tuple[Coords, str, np.ndarray | None]]:
        fetched = (self._from_shards if self.sharding else self._from_files)(wanted, stats)
        size = math.prod(self.chunks) * self.dtype.itemsize
        count = max(1, JOINED_BYTES // size) if self.sharding else 1
        while batch := list(itertools.islice(fetched, count)):
            streams = [data for _, _, data in batch]
            joinable = len(batch) > 1 and all(data is not None for data in streams)
            stack = self.decoder.many(streams) if joinable else None
            for at, (coords, key, data) in enumerate(batch):
                if stack is not None:
                    yield coords, key, stack[at]
                elif data is None:
                    yield coords, key, None
                else:
                    yield coords, key, self._decoded(self.decoder, data, key)

    @property
    def _fill(self) -> np.ndarray:
        fill = self.metadata.fill_value
        return np.array(0 if fill is None else fill, self.dtype)

    def _allow_absence(self, key: str) -> None:
        if not read_documents(self.place):
            raise NotFoundError(
                f"{self.place} has disappeared, or cannot be seen from the process that reads it. "
                "Every worker needs the store at the same path or URL."
            )
        if self.complete:
            raise missing_chunk(key, self.place)

    def _decoded(self, decoder: Decoder, data: Any, key: str) -> np.ndarray:
        try:
            return decoder(data)
        except MemoryError:
            raise
        except Exception as error:  # Each codec has errors of its own.
            raise damaged_chunk(key, self.place, error) from error

    def _get(self, wanted: list[tuple[str, ByteRange]], stats: ReadStats) -> Sequence[Any]:
        found = self.place.get_buffers(wanted)
        stats.stored_bytes += sum(len(data) for data in found if data is not None)
        return found

    def _from_files(
        self, wanted: Sequence[Coords], stats: ReadStats
    ) -> Iterator[tuple[Coords, str, Any]]:
        budget = 0 if self.place.folder else BATCH_BYTES
        step = max(1, budget // (math.prod(self.chunks) * self.dtype.itemsize))
        for start in range(0, len(wanted), step):
            batch = wanted[start : start + step]
            keys = [self.metadata.encode_chunk_key(coords) for coords in batch]
            found = self._get([(key, None) for key in keys], stats)
            yield from zip(batch, keys, found, strict=True)

    def _from_shards(
        self, wanted: Sequence[Coords], stats: ReadStats
    ) -> Iterator[tuple[Coords, str, Any]]:
        assert self.sharding is not None
        sharding, (height, width) = self.sharding, self.sharding.per_shard
        by_shard: dict[Coords, list[Coords]] = defaultdict(list)
        for i, j in wanted:
            by_shard[i // height, j // width].append((i, j))
        for shard, inside in by_shard.items():
            key, size = self.metadata.encode_chunk_key(shard), sharding.index_bytes
            whole = len(inside) == height * width
            span: ByteRange = None if whole else (0, size) if sharding.index_first else size
            (data,) = self._get([(key, span)], stats)
            if data is None:
                yield from ((coords, key, None) for coords in inside)
                continue
            listing = data[:size] if sharding.index_first else data[-size:]
            i, j = np.array(inside).T
            table = self._decoded(sharding.index, listing, key)[i % height, j % width].tolist()
            entries = sorted(zip(table, inside, strict=True))
            yield from ((coords, key, None) for (at, _), coords in entries if at == _ABSENT)
            entries = [entry for entry in entries if entry[0][0] != _ABSENT]
            if whole:
                view = memoryview(data)
                yield from ((coords, key, view[at : at + n]) for (at, n), coords in entries)
            else:
                yield from self._from_ranges(key, entries, stats)

    def _from_ranges(
        self, key: str, entries: list[Any], stats: ReadStats
    ) -> Iterator[tuple[Coords, str, Any]]:
        gap = REMOTE_GAP if self.place.remote else 0
        runs: list[list[Any]] = []
        for entry in entries:
            at = entry[0][0]
            if runs and at - sum(runs[-1][-1][0]) <= gap and at - runs[-1][0][0][0] < BATCH_BYTES:
                runs[-1].append(entry)
            else:
                runs.append([entry])
        spans = [(run[0][0][0], sum(run[-1][0])) for run in runs]
        batches = np.cumsum([stop - start for start, stop in spans]) // BATCH_BYTES
        for _, group in itertools.groupby(range(len(runs)), batches.__getitem__):
            batch = list(group)
            found = self._get([(key, spans[k]) for k in batch], stats)
            for k, data in zip(batch, found, strict=True):
                view, start = memoryview(data or b""), spans[k][0]
                for (at, n), coords in runs[k]:
                    yield coords, key, view[at - start : at - start + n]
