"""The chunk reader: a Zarr array's chunks, fetched, decoded, counted and never silently absent."""

import contextlib
import copy
import itertools
import json
import math
import operator
import struct
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import google_crc32c
import numcodecs
import numpy as np
import zarr
from xarray import SerializationWarning
from zarr.buffer import default_buffer_prototype
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.errors import ZarrDeprecationWarning, ZarrFutureWarning, ZarrUserWarning
from zarr.registry import get_codec_class
from zarr.storage import MemoryStore, StorePath

from blockcur_dask.errors import (
    InputError,
    InputTypeError,
    MissingExtraError,
    NotFoundError,
    StorageError,
)
from blockcur_dask.maths.arrays import Values, assemble, take
from blockcur_dask.matrix.axes import Axis, Hit, length, regular_edges
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.interfaces import Selection
from blockcur_dask.matrix.reading import Flattening, Piece, ReadStats, Request, working_dtype
from blockcur_dask.sizes import bytes_of_tiles
from blockcur_dask.storage.folder import LARGE_BYTES, ByteRange, Bytes, large_buffer
from blockcur_dask.storage.place import Place, RefusedError
from blockcur_dask.storage.zarr_internals import ArrayMetadata
from blockcur_dask.warnings_internals import ignoring

# A stored chunk's bytes to an array and back.
#
# The usual codecs go straight to numcodecs, in the calling thread: zarr-python's own pipeline costs
# about half a millisecond a chunk and an extra copy. Any other codec goes through zarr-python.


_DIRECT = {"zstd", "blosc", "gzip", "crc32c"}
_CRC_OF_INTACT_DATA = 0x48674BC7
"""CRC-32C of any bytes followed by their own checksum, so checking needs no copy."""


def memory_store(files: dict[str, bytes]) -> MemoryStore:
    buffer = default_buffer_prototype().buffer
    return MemoryStore({key: buffer.from_bytes(data) for key, data in files.items()})


def our_compressors(dtype: np.dtype) -> list[BloscCodec | Crc32cCodec]:
    """LZ4 decodes four times faster than Zstandard, and floats barely compress under either."""
    blosc = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle", typesize=dtype.itemsize)
    return [blosc, Crc32cCodec()]


def encode(chunk: np.ndarray) -> bytes:
    """A whole chunk's bytes under `our_compressors`."""
    flat = np.ascontiguousarray(chunk, chunk.dtype.newbyteorder("<")).reshape(-1)
    data = numcodecs.Blosc("lz4", 5, numcodecs.Blosc.SHUFFLE).encode(flat)
    return bytes(data + struct.pack("<I", google_crc32c.value(data)))


def is_intact(data: Bytes | np.ndarray) -> bool:
    """Whether these bytes end in their own CRC-32C, as each of our chunks does."""
    checksum = google_crc32c.value(np.frombuffer(data, np.uint8))
    return len(data) >= 4 and checksum == _CRC_OF_INTACT_DATA


def require_codecs(document: dict[str, Any], where: object) -> None:
    """Name any codec in an array's metadata that this process lacks."""
    for name, version in _codec_names(document):
        try:
            if version == 3:
                get_codec_class(name)
            if version == 2 or name.startswith("numcodecs."):
                numcodecs.get_codec({"id": name.removeprefix("numcodecs.")})
        except TypeError:  # It is there, and wants its settings.
            continue
        except (KeyError, ValueError, ImportError):
            short = name.removeprefix("numcodecs.")
            cure = "Install and import the package that provides it"
            if short in ("zfpy", "pcodec", "msgpack2"):
                cure = f'Run pip install "numcodecs[{short.removesuffix("2")}]"'
            raise MissingExtraError(
                f"{where} is stored with the codec {name!r}, which is not installed. {cure}, on "
                "every worker too."
            ) from None


def _codec_names(document: Any) -> Iterator[tuple[str, int]]:
    """Each codec's name, inside shards too, with the Zarr format that names it so."""
    for part in ("filters", "compressor", "codecs", "index_codecs"):
        listed = document.get(part) if isinstance(document, dict) else None
        for codec in listed if isinstance(listed, list) else [listed]:
            if isinstance(codec, dict) and (name := codec.get("id") or codec.get("name")):
                yield str(name), 2 if "id" in codec else 3
                yield from _codec_names(codec.get("configuration"))


def _declared_size(codec: str, data: Bytes) -> int | None:
    """What a stream's header says that it decodes to, where it says so in four bytes."""
    header = bytes(data[:16])
    if codec == "blosc":
        return int.from_bytes(header[4:8], "little")
    # After Zstandard's magic number come the flags: a size of four bytes, and no dictionary.
    if codec != "zstd" or len(header) < 16 or header[4] & 0xC3 != 0x80:
        return None
    start = 5 if header[4] & 0x20 else 6  # Only a frame of several segments gives its window.
    return int.from_bytes(header[start : start + 4], "little")


@dataclass(frozen=True)
class Decoder:
    """Decodes chunks of this `shape` under `document`, an array's v2 or v3 metadata."""

    document: dict[str, Any]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __call__(self, data: Bytes) -> np.ndarray:
        if self._recipe is None:
            return self._through_zarr(data)
        steps, dtype, order, inverse = self._recipe
        size = math.prod(self.shape) * dtype.itemsize
        decoded = data
        for name, codec in steps:
            if name == "crc32c":
                if not is_intact(decoded):
                    raise ValueError("its checksum does not match")
                decoded = memoryview(decoded)[:-4]
                continue
            # Blosc would trust its header and read past the end.
            if name == "blosc" and struct.unpack_from("<I", decoded, 12)[0] != len(decoded):
                raise ValueError("it is shorter than its header says")
            # A stream of another size would leave part of the array unwritten, and no error.
            is_large = size >= LARGE_BYTES and _declared_size(name, decoded) == size
            decoded = codec.decode(decoded, large_buffer(size) if is_large else None)
        flat = np.frombuffer(decoded, dtype)
        if flat.size != math.prod(self.shape):
            raise ValueError(f"it holds {flat.size} values, not {math.prod(self.shape)}")
        return flat.reshape([self.shape[dim] for dim in order]).transpose(inverse)

    def many(self, streams: list[Bytes]) -> np.ndarray | None:
        """Several chunks stacked, from one call; None where each must be decoded alone.

        Zstandard frames can be joined, and a call costs more than decoding a small chunk does.
        """
        if self._recipe is None or [name for name, _ in self._recipe[0]] != ["zstd"]:
            return None
        ((_, codec),), dtype, order, inverse = self._recipe
        try:
            flat = np.frombuffer(codec.decode(b"".join(streams)), dtype)
            stack = flat.reshape([len(streams), *(self.shape[dim] for dim in order)])
        except (RuntimeError, ValueError):
            return None
        return stack.transpose([0, *(dim + 1 for dim in inverse)])

    @cached_property
    def _recipe(self) -> tuple[list[tuple[str, Any]], np.dtype, list[int], list[int]] | None:
        order = list(range(len(self.shape)))
        document = self.document
        if document["zarr_format"] == 2:
            compressor = document.get("compressor")
            if document.get("filters") or (compressor and compressor["id"] not in _DIRECT):
                return None
            order = order[::-1] if document["order"] == "F" else order
            names = [compressor["id"]] if compressor else []
            dtype = np.dtype(document["dtype"])
            if "crc32c" in names:
                return None
        else:
            codecs: list[Any] = [
                {"name": c} if isinstance(c, str) else c for c in document["codecs"]
            ]
            if codecs[0]["name"] == "transpose":
                order = list(codecs.pop(0)["configuration"]["order"])
            names = [codec["name"] for codec in codecs[1:]]
            if codecs[0]["name"] != "bytes" or not _DIRECT.issuperset(names):
                return None
            big = (codecs[0].get("configuration") or {}).get("endian") == "big"
            dtype = self.dtype.newbyteorder(">" if big else "<")
        steps = [(n, n != "crc32c" and numcodecs.get_codec({"id": n})) for n in reversed(names)]
        return steps, dtype, order, np.argsort(order).tolist()

    def _through_zarr(self, data: Bytes) -> np.ndarray:
        document = {**self.document, "shape": list(self.shape), "attributes": {}}
        version = document["zarr_format"]
        if version == 2:
            name = ".zarray"
            key = ".".join("0" * len(self.shape))
            document["dimension_separator"] = "."
            del document["attributes"]
        else:
            name = "zarr.json"
            key = "c" + "/0" * len(self.shape)
            document["chunk_key_encoding"] = {"name": "default"}
            document["chunk_grid"] = {
                "name": "regular",
                "configuration": {"chunk_shape": list(self.shape)},
            }
        if not data:
            raise ValueError("it is empty")
        store = memory_store({name: json.dumps(document).encode(), key: bytes(data)})
        return np.asarray(zarr.open_array(store, mode="r", zarr_format=version)[...])


# Planning a stored read: which byte ranges of which files hold the wanted chunks. No I/O.


Coords = tuple[int, ...]
T = TypeVar("T")

LONGEST_RANGE = 16 << 20
_ABSENT = 2**64 - 1


@dataclass(frozen=True)
class Fetch:
    """One request, of about `nbytes`, and where each wanted chunk lies in its answer."""

    key: str
    span: ByteRange
    nbytes: int
    chunks: list[tuple[Coords, slice]]


def batches(items: Iterable[T], size: Callable[[T], int], budget: int) -> Iterator[list[T]]:
    """Runs of items whose sizes add up to at most `budget`; a larger item goes alone."""
    batch: list[T] = []
    held = 0
    for item in items:
        if batch and held + size(item) > budget:
            yield batch
            batch = []
            held = 0
        batch.append(item)
        held += size(item)
    if batch:
        yield batch


@dataclass(frozen=True)
class Sharding:
    """How a 2-D array's chunks lie in shards. A shard's table gives each one's offset and size."""

    per_shard: Coords
    table_first: bool
    table: Decoder
    table_bytes: int

    @classmethod
    def of(cls, settings: dict[str, Any], shard: Coords) -> "Sharding | None":
        """None if the table has a codec whose size we do not know; shards are then read whole."""
        codecs = settings["index_codecs"]
        names = [codec if isinstance(codec, str) else codec["name"] for codec in codecs]
        checksums = sum(name.endswith(("crc32c", "crc32", "adler32")) for name in names)
        if checksums + names.count("transpose") + 1 != len(names):
            return None
        per_shard = tuple(a // b for a, b in zip(shard, settings["chunk_shape"], strict=True))
        document = {"zarr_format": 3, "node_type": "array", "data_type": "uint64", "fill_value": 0}
        table = Decoder({**document, "codecs": codecs}, (*per_shard, 2), np.dtype(np.uint64))
        size = 16 * math.prod(per_shard) + 4 * checksums
        return cls(per_shard, settings.get("index_location") == "start", table, size)

    @property
    def table_span(self) -> ByteRange:
        return (0, self.table_bytes) if self.table_first else self.table_bytes

    def table_in(self, data: Bytes) -> bytes:
        return bytes(data[: self.table_bytes] if self.table_first else data[-self.table_bytes :])

    def by_shard(self, wanted: Sequence[Coords]) -> dict[Coords, list[Coords]]:
        height, width = self.per_shard
        found: dict[Coords, list[Coords]] = defaultdict(list)
        for i, j in wanted:
            found[i // height, j // width].append((i, j))
        return found

    def locate(
        self, table: np.ndarray, inside: list[Coords]
    ) -> tuple[list[tuple[int, int, Coords]], list[Coords]]:
        """The start, stop and coordinates of each stored chunk, in order; and the absent ones."""
        i, j = np.array(inside).T
        height, width = self.per_shard
        entries = sorted(zip(table[i % height, j % width].tolist(), inside, strict=True))
        stored = [(at, at + size, coords) for (at, size), coords in entries if at != _ABSENT]
        return stored, [coords for _, coords in entries[len(stored) :]]


def merged(key: str, stored: list[tuple[int, int, Coords]], gap: int) -> Iterator[Fetch]:
    """Requests for a shard's located chunks, joined across gaps of up to `gap` bytes."""
    runs: list[list[tuple[int, int, Coords]]] = []
    for entry in stored:
        if runs and entry[0] - runs[-1][-1][1] <= gap and entry[0] - runs[-1][0][0] < LONGEST_RANGE:
            runs[-1].append(entry)
        else:
            runs.append([entry])
    for run in runs:
        first = run[0][0]
        last = run[-1][1]
        chunks = [(coords, slice(start - first, stop - first)) for start, stop, coords in run]
        yield Fetch(key, (first, last), last - first, chunks)


# A Zarr array's chunks: fetched, counted, and never silently absent.


Encoded = Iterator[tuple[Coords, str, Bytes | None]]
"""Each chunk's coordinates, key and stored bytes, which are None if it is absent."""

DOCUMENTS = ("zarr.json", ".zarray", ".zgroup", ".zattrs")
JOINED_BYTES = 1 << 20
"""Small chunks of a shard are decoded so many at a time."""
REMOTE_GAP = 1 << 16
"""On object storage, fetching this many unwanted bytes is cheaper than another request."""


def without_remarks() -> contextlib.AbstractContextManager[None]:
    """Ignore what Zarr and xarray remark about a store's form, which users can seldom change."""
    return ignoring(
        ZarrUserWarning, ZarrFutureWarning, ZarrDeprecationWarning, SerializationWarning
    )


def read_documents(place: Place) -> dict[str, bytes]:
    """The Zarr metadata files at `place`, by name; none if it is not a Zarr node."""
    try:
        if (found := place.get("zarr.json")) is not None:
            return {"zarr.json": found}
    except RefusedError:
        # If the store is of format 2, then this server refuses what it does not have.
        documents = readable(place.look_ahead(DOCUMENTS[1:]), DOCUMENTS[1:])
        if documents.keys() <= {".zattrs"}:
            raise
        return documents
    files = zip(DOCUMENTS[1:], place.get_many([(n, None) for n in DOCUMENTS[1:]]), strict=True)
    return {name: data for name, data in files if data is not None}


def readable(place: Place, names: Sequence[str]) -> dict[str, bytes]:
    """Those of these files that are there and not refused."""
    files = {}
    for name in names:
        with contextlib.suppress(RefusedError):
            files[name] = place.get(name)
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


@dataclass(frozen=True, repr=False, eq=False)
class StoredArray:
    """`chunks` is the smallest piece that can be read alone: the inner chunk, in a shard.

    In a `complete` array, one of ours, every chunk was written, so absence is damage.
    """

    place: Place
    metadata: ArrayMetadata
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
                f"{place} has an irregular chunk grid. Open it with zarr as z, and pass this "
                "instead: dask.array.map_blocks(lambda block_info: z[tuple(slice(*ends) for ends "
                "in block_info[None]['array-location'])], chunks=z.read_chunk_sizes, dtype=z.dtype)"
            )
        codecs = [document.get(name) for name in ("filters", "compressor", "codecs")]
        if "pickle" in json.dumps(codecs):
            raise InputTypeError(f"{place} holds pickles, which are never loaded. Store numbers.")
        require_codecs(document, place)
        with place.guarded("open"), without_remarks():
            array = zarr.Array.from_dict(StorePath(MemoryStore()), copy.deepcopy(document))
        dtype = np.dtype(array.dtype)
        chunks = array.shards or array.chunks
        sharding = None
        if array.shards and array.ndim == 2:
            settings = document["codecs"][0]["configuration"]
            if sharding := Sharding.of(settings, chunks):
                chunks = array.chunks
                document = {**document, "codecs": settings["codecs"]}
        decoder = Decoder(document, chunks, dtype)
        place = place.afresh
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
        coords = np.transpose(np.unravel_index(numbers, self.grid)).tolist() if self.grid else [()]
        return [self.metadata.encode_chunk_key(tuple(each)) for each in coords]

    def read(
        self, wanted: Sequence[Coords], stats: ReadStats
    ) -> Iterator[tuple[Coords, np.ndarray]]:
        """Each wanted chunk, cut to the array's bounds, holding only a few at a time."""
        checked = False
        whole = [size // step for size, step in zip(self.shape, self.chunks, strict=True)]
        for coords, key, chunk in self._decoded_chunks(wanted, stats):
            is_stored = chunk is not None
            if chunk is None:
                if not checked:
                    self._allow_absence(key)
                checked = True
                stats.absent += 1
                chunk = np.broadcast_to(self.fill, self.chunks)
            if any(map(operator.ge, coords, whole)):
                chunk = chunk[tuple(map(slice, self._extent(coords)))]
            if is_stored and not (self.complete or stats.holding_fill):
                # A value that fills whole chunks is common, so a few hundred entries show it.
                stats.holding_fill += int(self.fill in chunk.flat[:: chunk.size // 256 | 1])
            stats.chunks += 1
            yield coords, chunk

    def _extent(self, coords: Coords) -> list[int]:
        """The shape of the part of this chunk that lies inside the array."""
        bounds = zip(coords, self.chunks, self.shape, strict=True)
        return [min(step, size - at * step) for at, step, size in bounds]

    def _decoded_chunks(
        self, wanted: Sequence[Coords], stats: ReadStats
    ) -> Iterator[tuple[Coords, str, np.ndarray | None]]:
        fetched = (self._from_shards if self.sharding else self._from_files)(wanted, stats)
        count = max(1, JOINED_BYTES // self._chunk_bytes) if self.sharding else 1
        while batch := list(itertools.islice(fetched, count)):
            streams = [data for _, _, data in batch if data is not None]
            joinable = len(streams) == len(batch) > 1
            stack = self.decoder.many(streams) if joinable else None
            for at, (coords, key, data) in enumerate(batch):
                if stack is not None:
                    yield coords, key, stack[at]
                elif data is None:
                    yield coords, key, None
                else:
                    yield coords, key, self._decoded(self.decoder, data, key)

    @property
    def fill(self) -> np.ndarray:
        """What an absent chunk reads as."""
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

    def _decoded(self, decoder: Decoder, data: Bytes, key: str) -> np.ndarray:
        try:
            return decoder(data)
        except MemoryError:
            raise
        except Exception as error:  # Each codec has errors of its own.
            require_codecs(decoder.document, self.place)
            raise damaged_chunk(key, self.place, error) from error

    @property
    def _chunk_bytes(self) -> int:
        return math.prod(self.chunks) * self.dtype.itemsize

    def _answers(
        self, fetches: Iterable[Fetch], stats: ReadStats
    ) -> Iterator[tuple[Fetch, Bytes | None]]:
        """Each request with its bytes. A batch is one round trip, which a disk has no need of."""
        budget = JOINED_BYTES if self.place.folder else int(bytes_of_tiles())
        for batch in batches(fetches, lambda fetch: fetch.nbytes, budget):
            wanted = [(fetch.key, fetch.span) for fetch in batch]
            found = self.place.get_buffers(wanted, max(fetch.nbytes for fetch in batch))
            stats.stored_bytes += sum(len(data) for data in found if data is not None)
            yield from zip(batch, found, strict=True)
            del found  # Or two batches would be held while the next one is fetched.

    def _from_files(self, wanted: Sequence[Coords], stats: ReadStats) -> Encoded:
        key = self.metadata.encode_chunk_key
        size = self._chunk_bytes
        answers = self._answers((Fetch(key(coords), None, size, []) for coords in wanted), stats)
        for coords, (fetch, data) in zip(wanted, answers, strict=True):
            yield coords, fetch.key, data

    def _from_shards(self, wanted: Sequence[Coords], stats: ReadStats) -> Encoded:
        """First every shard's table, or the shard if all of it is wanted; then every range."""
        sharding = self.sharding
        assert sharding is not None
        by_shard = sharding.by_shard(wanted)
        count = math.prod(sharding.per_shard)
        firsts = []
        ranges = list[Fetch]()
        for shard, inside in by_shard.items():
            span: ByteRange = None if len(inside) == count else sharding.table_span
            size = sharding.table_bytes if span else count * self._chunk_bytes
            firsts.append(Fetch(self.metadata.encode_chunk_key(shard), span, size, []))
        answers = self._answers(firsts, stats)
        for inside, (fetch, data) in zip(by_shard.values(), answers, strict=True):
            key = fetch.key
            stored: list[tuple[int, int, Coords]] = []
            absent = inside
            if data is not None:
                table = self._decoded(sharding.table, sharding.table_in(data), key)
                stored, absent = sharding.locate(table, inside)
            yield from ((coords, key, None) for coords in absent)
            if fetch.span is None:
                view = memoryview(data or b"")
                yield from ((coords, key, view[start:stop]) for start, stop, coords in stored)
            else:
                ranges += merged(key, stored, REMOTE_GAP if self.place.remote else 0)
        for fetch, data in self._answers(ranges, stats):
            view = memoryview(data or b"")
            yield from ((coords, fetch.key, view[where]) for coords, where in fetch.chunks)


# Reading a matrix from a Zarr array, chunk by chunk.


@dataclass(frozen=True, eq=False)
class StoredReader:
    """Reads each Zarr chunk that holds wanted entries, once. `finish` unpacks or sparsifies."""

    array: StoredArray
    rows: Axis
    columns: Axis
    dtype: np.dtype
    finish: Callable[[np.ndarray], Values] | None = None

    def request(self, rows: Selection, columns: Selection) -> Request:
        call = partial(
            _read_stored,
            self.array,
            Flattening(self.rows.dims, self.columns.dims),
            (self.rows.locate(rows), self.columns.locate(columns)),
            (length(rows), length(columns)),
            self.dtype,
            self.finish,
        )
        return Request(call, self.array.place.portable)


def _read_stored(
    array: StoredArray,
    flatten: Flattening,
    hits: tuple[list[Hit], list[Hit]],
    shape: tuple[int, int],
    dtype: np.dtype,
    finish: Callable[[np.ndarray], Values] | None,
) -> Piece:
    stats = ReadStats()
    wanted = {flatten.coords(*pair): pair for pair in itertools.product(*hits)}

    def parts() -> Iterator[tuple[Selection, Selection, Values]]:
        for coords, chunk in array.read(list(wanted), stats):
            row, column = wanted[coords]
            stats.decoded_bytes += chunk.size * dtype.itemsize
            part = take(flatten(chunk), row.inside, column.inside)
            if len(wanted) == 1 and part.size < math.prod(array.chunks):
                part = part.copy()  # A view would keep the whole chunk alive.
            yield row.where, column.where, finish(part) if finish else part

    return Piece(assemble(parts(), shape, dtype), stats)


def stored_matrix(
    array: StoredArray, finish: Callable[[np.ndarray], Values] | None = None
) -> Matrix:
    """A 2-D array that we wrote, just as it is stored."""
    rows, columns = (
        Axis((dim,), (regular_edges(array.shape[dim], array.chunks[dim]),)) for dim in (0, 1)
    )
    dtype = working_dtype(array.dtype)
    reader = StoredReader(array, rows, columns, dtype, finish)
    return Matrix(reader, rows, columns, dtype, columns.edges, stored=array)
