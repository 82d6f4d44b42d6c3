"""Whether a matrix's stored bytes are still those that its index was built from.

Three things are recorded of up to 2,048 of its chunks, or of its files:

- sizes, which survive a copy, and change with the content only if it is compressed;
- marks of the last change (times, or ETags), which a copy alters too;
- a digest of some or all of their bytes, which is read again only once the marks differ.
"""

import hashlib
import json
import math
import os
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.index.row_index import stale_error
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.storage.folder import change_mark
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records.claim import CLAIMS
from blockcur_dask.storage.records.records import extras_of
from blockcur_dask.storage.stored_array import (
    StoredArray,
    attributes,
    missing_chunk,
    read_documents,
)

CHECKED_CHUNKS = 2048
WHOLE_DIGEST_BYTES = 64 << 20
"""Up to this size the digest covers every byte. This and the next two are part of the format."""
SAMPLES = 2048
SAMPLE_BYTES = 64
_COMPRESSORS = ("zstd", "blosc", "zlib", "gzip", "lz4", "bz2", "lzma", "zfp", "pcodec")


@dataclass(frozen=True)
class Doubt:
    """Why an index may be of other values than its matrix's."""

    reason: str
    unchecked: bool = False
    """Whether nothing could be compared, so that nothing points to a change either."""


@dataclass(frozen=True)
class _Parts:
    """The chunks or files that are checked. `paths` is empty unless they are on a local disk."""

    sizes: list[int]
    marks: list[int]
    paths: list[Path]
    checksummed: bool = False
    """Whether each ends in a checksum of the rest."""

    @property
    def digest_is_whole(self) -> bool:
        return bool(self.paths) and (self.checksummed or sum(self.sizes) <= WHOLE_DIGEST_BYTES)

    def digest(self) -> str | None:
        if not self.paths:
            return None
        digest = hashlib.sha1(usedforsecurity=False)
        each = max(1, SAMPLES // len(self.paths))
        for path, size in zip(self.paths, self.sizes, strict=True):
            if size < 0:
                continue
            with Place(path).guarded("read"), open(path, "rb", buffering=0) as file:
                if self.digest_is_whole and not self.checksummed:
                    digest.update(file.read())
                    continue
                for i in range(1 if self.checksummed else each):
                    file.seek(max(0, size - SAMPLE_BYTES - i * (size // each)))
                    digest.update(file.read(SAMPLE_BYTES))
        return digest.hexdigest()


def content_record(matrix: Matrix) -> dict[str, Any]:
    """The fields of an index's record that `check_unchanged` reads."""
    if (parts := _parts(matrix)) is None:
        return {"stored_sizes": None, "content": None}
    content: dict[str, Any] = {"sizes": parts.sizes, "marks": parts.marks, "digest": parts.digest()}
    content["zipped"] = _zipped(matrix)
    return {"stored_sizes": _released_sizes(matrix, parts), "content": content}


def check_unchanged(
    place: Place, record: Mapping[str, Any], matrix: Matrix, sizes_only: bool
) -> Doubt | None:
    """Raise if the matrix has changed. If that cannot be told, say why."""
    try:
        doubt = _compare_all(place, record, matrix, sizes_only)
    except InputError:
        if not _is_being_appended(matrix):
            raise
    else:
        if doubt is None or doubt.unchecked or not _is_being_appended(matrix):
            return doubt
    # An append rewrites the last band of chunks, and keeps what they held.
    doubt = check_old_rows(place, record, matrix, appending=True)
    return None if doubt is None or doubt.unchecked else doubt


def _is_being_appended(matrix: Matrix) -> bool:
    """Whether an append to this ingested matrix is unfinished, or ended after it was opened."""
    array = matrix.stored
    if array is None or not array.complete or array.place.zipped or array.place.on_web:
        return False
    if array.shape[0] % array.chunks[0] == 0:
        return False
    if array.place.child(CLAIMS).listing():
        return True
    record = attributes(read_documents(array.place), array.place).get("blockcur", {})
    return extras_of(record, array.place) != matrix.provenance.extras


def first_shared_row(matrix: Matrix, before: int) -> int:
    """The first of the matrix's first `before` rows to share a stored chunk with a later one."""
    array = matrix.stored
    if array is None:
        return before
    step = array.files[matrix.rows.dims[0]] * math.prod(matrix.rows.shape[1:])
    return before // step * step


def check_old_rows(
    place: Place, record: Mapping[str, Any], matrix: Matrix, appending: bool = False
) -> Doubt | None:
    """As `check_unchanged`, for the chunks or files that held the rows which the index covers.

    Those that also hold later rows have been rewritten, and are left out.
    """
    before = record["matrix"]["shape"][0]
    if before == matrix.shape[0] and not appending:
        return check_unchanged(place, record, matrix, False)
    content = record.get("content") or {}
    sizes = content.get("sizes", record["stored_sizes"])
    now, kept = _old_parts(place, matrix, before, len(sizes or ()))
    if sizes is None or now is None or content.get("zipped") or _zipped(matrix):
        return Doubt(_why_no_parts(matrix, "it has no record of their stored bytes"), True)
    if matrix.stored is None and len(now.sizes) == len(sizes) and now.sizes[-1] > sizes[-1]:
        kept[-1] = False
    # What is left out counts as it was recorded.
    earlier = (
        matrix if matrix.stored is None else replace(matrix, stored=_as_it_was(matrix, before))
    )
    _compare_sizes(place, earlier, sizes, _where(kept, now.sizes, sizes))
    if matrix.stored is None and not kept.all():
        return Doubt("they share a file with the new ones", unchecked=True)
    marks = content.get("marks", [0] * len(sizes))
    moved = (np.array(marks) != now.marks)[kept & (np.array(sizes) >= 0)]
    if not moved.any() and any(marks):
        return None
    if content.get("digest") and now.paths and kept.all():
        if content["digest"] != now.digest():
            raise stale_error(place, matrix, "its content has changed, though its size has not")
        if now.digest_is_whole:
            return None
    if moved.any() and not moved.all():
        return Doubt("some of the chunks or files that hold its old rows were written again")
    if now.checksummed or _sizes_show_changes(matrix, now):
        return None
    return Doubt("their size cannot show a change", unchecked=True)


def _where(kept: np.ndarray, now: list[int], then: list[int]) -> list[int]:
    return np.where(kept, now, then).tolist() if len(now) == len(then) else now


def _as_it_was(matrix: Matrix, before: int) -> StoredArray:
    """The stored array, cut back to so many rows."""
    assert matrix.stored is not None
    shape = list(matrix.stored.shape)
    shape[matrix.rows.dims[0]] = before // math.prod(matrix.rows.shape[1:])
    return replace(matrix.stored, shape=tuple(shape))


def _old_parts(
    place: Place, matrix: Matrix, before: int, count: int
) -> tuple[_Parts | None, np.ndarray]:
    """The parts that the index recorded, as they are now, and which hold only old rows."""
    if matrix.stored is None or _zipped(matrix):
        now = _parts(matrix)
        now = now and _Parts(now.sizes[:count], now.marks[:count], now.paths[:count])
        return now, np.ones(count, bool)
    if before % math.prod(matrix.rows.shape[1:]):
        raise stale_error(place, matrix, "it has grown along another dimension than its first")
    array = _as_it_was(matrix, before)
    dim = matrix.rows.dims[0]
    bands = np.unravel_index(_checked_numbers(array), array.grid)[dim]
    return _parts(replace(matrix, stored=array)), bands < array.shape[dim] // array.files[dim]


def _compare_all(
    place: Place, record: Mapping[str, Any], matrix: Matrix, sizes_only: bool
) -> Doubt | None:
    content = record.get("content")
    if "content" in record and content is None:
        reason = "it holds no record of the stored bytes, which rebuilding it may add"
        return Doubt(_why_no_parts(matrix, reason), unchecked=True)
    if (now := _parts(matrix)) is None:
        return Doubt(
            _why_no_parts(matrix, "the sizes of its chunks cannot be listed"), unchecked=True
        )
    if content is None:
        if record["stored_sizes"] is not None:
            _compare_sizes(place, matrix, record["stored_sizes"], _released_sizes(matrix, now))
        hidden = not _sizes_show_changes(matrix, now) and _written_after(now, place)
        return Doubt("the matrix was written or copied after the index") if hidden else None
    if content["zipped"] != _zipped(matrix):
        # What was recorded of its chunks says nothing of an archive of them.
        packed_together = place.zipped and place.base in now.paths
        return None if packed_together else Doubt("it was zipped or unzipped since", unchecked=True)
    _compare_sizes(place, matrix, content["sizes"], now.sizes)
    if sizes_only:
        return None
    if content["marks"] == now.marks:
        if any(now.marks) or (max(now.sizes) >= 0 and _sizes_show_changes(matrix, now)):
            return None
        return Doubt("its store tells only sizes, and they cannot show a change", unchecked=True)
    if content["digest"] is not None and now.paths:
        if content["digest"] != now.digest():
            raise stale_error(place, matrix, "its content has changed, though its size has not")
        if now.digest_is_whole:
            return None
    marks = zip(content["marks"], now.marks, now.sizes, strict=True)
    copied = all(old != new or size < 0 for old, new, size in marks)
    if copied and (now.checksummed or _sizes_show_changes(matrix, now)):
        return None
    return Doubt("the matrix has been written or copied since, and its size cannot show a change")


def _why_no_parts(matrix: Matrix, otherwise: str) -> str:
    array = matrix.stored
    if array is None and matrix.provenance.place is None:
        return "the matrix is in memory or computed"
    if array is not None and array.place.on_web:
        return "a web server does not list its files"
    if array is not None and _too_long_to_list(array):
        return "it has too many chunks to list in each run"
    return otherwise


def _too_long_to_list(array: StoredArray) -> bool:
    """Whether the listing would take longer than the run."""
    return array.place.remote and math.prod(array.grid) > 4 * CHECKED_CHUNKS


def _zipped(matrix: Matrix) -> bool:
    return matrix.stored is not None and matrix.stored.place.zipped


def _checked_numbers(array: StoredArray) -> np.ndarray:
    count = math.prod(array.grid)
    return np.unique(np.linspace(0, count - 1, min(count, CHECKED_CHUNKS)).astype(np.int64))


def _checked_keys(array: StoredArray) -> list[str]:
    return array.keys(_checked_numbers(array))


def _parts(matrix: Matrix) -> _Parts | None:
    array = matrix.stored
    if array is None or array.place.zipped:
        paths = _files(matrix)
        with Place.of(matrix.provenance.place or os.curdir).guarded("list"):
            stats: Any = [((status := path.stat()).st_size, change_mark(status)) for path in paths]
    elif _too_long_to_list(array):
        return None
    else:
        keys = _checked_keys(array)
        folder = array.place.unwrapped.folder
        stats = array.place.stats(keys)
        paths = [folder / key for key in keys] if folder else []
    if not stats:
        return None
    sizes = [size for size, _ in stats]
    marks = [zlib.crc32(mark.encode()) for _, mark in stats]
    ours = array is not None and array.complete and not array.place.zipped
    return _Parts(sizes, marks, paths, checksummed=ours)


def _files(matrix: Matrix) -> list[Path]:
    """The local files that a matrix is read from: one, several, a download, or a folder's."""
    origin = matrix.provenance.place
    if origin is None:
        return []
    if matrix.provenance.files:
        return [Path(each) for each in matrix.provenance.files]
    if matrix.stored is not None:
        origin = matrix.stored.place
    if not isinstance(origin.base, Path):
        return []
    if origin.folder is None or not origin.folder.is_dir():
        return [origin.folder or origin.base]
    found = (path for path in origin.folder.rglob("[!._]*") if path.is_file())
    paths = sorted(path for path in found if ".blockcur-index" not in str(path))
    return paths[:: math.ceil(len(paths) / CHECKED_CHUNKS) or 1]


def _released_sizes(matrix: Matrix, parts: _Parts) -> list[int] | None:
    """The sizes as 0.1.0 records and compares them: of the chunks, or of the first file."""
    if matrix.stored is not None:
        return None if matrix.stored.place.zipped else parts.sizes
    place = matrix.provenance.place
    path = None if place is None else place.folder
    return [path.stat().st_size] if path is not None and path.is_file() else None


def _sizes_show_changes(matrix: Matrix, parts: _Parts) -> bool:
    """Whether the chunks are compressed. Nothing is known of how a file's size follows its data."""
    if matrix.stored is None:
        return False
    metadata = matrix.stored.metadata.to_dict()
    codecs = json.dumps(
        [metadata.get(key) for key in ("codecs", "compressor", "filters")], default=str
    )
    return any(name in codecs.lower() for name in _COMPRESSORS)


def _written_after(parts: _Parts, index: Place) -> bool:
    """For an index that has no marks, its own age stands in."""
    if index.folder is None:
        return False
    built = (index.folder / "zarr.json").stat().st_mtime_ns
    present = (path for path, size in zip(parts.paths, parts.sizes, strict=False) if size >= 0)
    return any(path.stat().st_mtime_ns > built for path in present)


def _compare_sizes(place: Place, matrix: Matrix, then: list[int], now: list[int] | None) -> None:
    if now is None or then == now:
        return
    if matrix.stored is None or _zipped(matrix) or len(then) != len(now):
        raise stale_error(place, matrix, "the file has changed size")
    first = int(np.argmax(np.array(then) != np.array(now)))
    key = _checked_keys(matrix.stored)[first]
    if matrix.stored.complete and now[first] < 0:
        raise missing_chunk(key, matrix.stored.place)
    if matrix.stored.complete:
        raise InputError(
            f"Chunk {key} of {matrix.name} is truncated, or was rewritten since the index was "
            "built. Restore it; or, if the change was meant, rebuild the index with "
            "bc.build_index(..., overwrite=True) (`blockcur index --overwrite`)."
        )
    raise stale_error(place, matrix, f"chunk {key} was rewritten, truncated or removed")
