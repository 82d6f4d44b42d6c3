"""Planning a stored read: which byte ranges of which files hold the wanted chunks. No I/O."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from blockcur_dask.storage.codecs import Decoder
from blockcur_dask.storage.folder import ByteRange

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

    def table_in(self, data: Any) -> Any:
        return data[: self.table_bytes] if self.table_first else data[-self.table_bytes :]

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
