"""Keys in a Zarr store: in a bucket, behind a web server, in a zip or in memory."""

import contextlib
import struct
import zipfile
import zlib
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, BinaryIO

from zarr.abc.store import RangeByteRequest, Store, SuffixByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore

from blockcur_dask.storage.fetcher import Call, Limits, fetch_all, is_refusal, unless_stalled
from blockcur_dask.storage.folder import ByteRange, Folder
from blockcur_dask.storage.fsspec_internals import (
    S3,
    Backend,
    Direct,
    Listing,
    backend_for,
    cut_to,
    speaks,
)
from blockcur_dask.storage.zarr_internals import innermost

EVERYTHING = "\0all"
CHILDREN = "\0children"
"""In place of a key, these ask for a listing: of all keys, or of the names one level down."""
_ZIP_HEADER = struct.Struct("<26xHH")
"""It ends in the lengths of a member's name and extra field, which precede the data."""


@dataclass(frozen=True)
class StoreKeys:
    store: Store
    start: str
    """What every key begins with: nothing, or a path and a slash."""
    name: str
    remote: bool
    limits: Limits
    seen: dict[str, Any] | None
    """Answers that were fetched ahead, by `name` and key: bytes, None, a listing or a refusal."""

    @cached_property
    def backend(self) -> Backend | None:
        store = self.store
        return backend_for(store.fs, self.limits) if type(store) is FsspecStore else None

    def run(self, calls: Sequence[Call]) -> list[Any]:
        return fetch_all(calls, self.limits, self.name)

    def getting(self, key: str, span: ByteRange = None, size: int = 0) -> Call:
        """The request for part of a key, or for all of it, which should be about `size` bytes."""
        return Call(partial(self._recalled, key, span), _length(span) or size)

    def remembering(self, keys: Iterable[str], insist: bool = False) -> list[Call]:
        """Requests that fill `seen`. Unless we `insist`, one that fails leaves nothing there."""
        seen = self.seen
        assert seen is not None

        async def remember(key: str) -> None:
            try:
                seen[self._address(key)] = await self._get(key, None)
            except Exception as error:
                if is_refusal(error):
                    seen[self._address(key)] = error
                elif insist:
                    raise

        return [Call(partial(remember, key)) for key in keys if self._address(key) not in seen]

    def has_seen(self, key: str) -> bool:
        return isinstance((self.seen or {}).get(self._address(key)), bytes)

    def _address(self, key: str) -> str:
        return f"{self.name}/{key}".replace("/\0", "\0")

    async def _recalled(self, key: str, span: ByteRange) -> Any:
        if self.seen is None or self._address(key) not in self.seen:
            return await self._get(key, span)
        if isinstance(found := self.seen[self._address(key)], Exception):
            raise found
        return found and cut_to(found, span)

    async def _get(self, key: str, span: ByteRange) -> Any:
        if key.endswith((EVERYTHING, CHILDREN)):
            return await self._list(key[: key.index("\0")], key.endswith(EVERYTHING))
        if isinstance(self.backend, Direct):
            return await self.backend.get(self._path(key), span)
        if isinstance(span, int) and not self._reads_from_the_end:
            if (size := await self._size(key)) <= 0:
                return None if size < 0 else b""
            span = (max(0, size - span), size)
        part: Any = span and (
            SuffixByteRequest(span) if isinstance(span, int) else RangeByteRequest(*span)
        )
        found = await self._timed(
            self.store.get, self.start + key, default_buffer_prototype(), part
        )
        data = None if found is None else bytes(found.to_bytes())
        # More than was asked for comes from a server that ignores Range.
        return cut_to(data, span) if data and len(data) > _length(span) else data

    @property
    def _reads_from_the_end(self) -> bool:
        """fsspec asks for a file's end by a negative start, which adlfs, for one, does not take."""
        store = innermost(self.store)
        return not isinstance(store, FsspecStore) or speaks(store.fs, "s3", "gs", "http")

    async def _size(self, key: str) -> int:
        """A key's size in bytes; -1 if it is absent."""
        try:
            return int(await self._timed(innermost(self.store).getsize, self.start + key))
        except FileNotFoundError:
            return -1

    async def _list(self, folder: str, everything: bool) -> list[str]:
        start = self.start + folder
        store = self.store
        if isinstance(self.backend, S3):
            more = {} if everything else {"Delimiter": "/"}
            paths = await self.backend.listing(self._path(folder), **more)
            found = [path.removeprefix(self._path(folder)) for path in paths]
        else:
            if self.backend is not None and isinstance(store, FsspecStore):
                self.backend.system.invalidate_cache()
                store = FsspecStore(self.backend.system, path=store.path)
            if not everything:
                return [name async for name in store.list_dir(start.rstrip("/"))]
            keys = [key.lstrip("/") async for key in store.list_prefix(start)]
            found = [key.removeprefix(start) for key in keys if key.startswith(start)]
        # A folder made in a cloud console is an empty object whose name ends in a slash.
        return [key.rstrip("/") for key in found if key and not (everything and key.endswith("/"))]

    async def _timed(self, request: Callable[..., Awaitable[Any]], *args: Any) -> Any:
        if self.remote and not (self.backend and self.backend.blocks):
            return await unless_stalled(partial(request, *args), self.limits)
        return await request(*args)

    def get_many(self, wanted: Sequence[tuple[str, ByteRange]], size: int = 0) -> list[Any]:
        return self.run([self.getting(key, span, size) for key, span in wanted])

    def listing(self) -> list[str]:
        return list(self.get_many([(EVERYTHING, None)])[0])

    def changing(
        self, delete: Iterable[str], copy: Iterable[tuple[str, str]], put: Mapping[str, bytes]
    ) -> list[Call]:
        """Requests that may be made in any order, so no key is in two of them."""
        size = 0 if self.backend and self.backend.copies else 16 << 20
        return [
            *(Call(partial(self._delete, key)) for key in delete),
            *(Call(partial(self._copy, *pair), size) for pair in copy),
            *(Call(partial(self._put, key, data), len(data)) for key, data in put.items()),
        ]

    def put_many(self, items: Mapping[str, bytes]) -> None:
        self.run(self.changing((), (), items))

    def delete(self, keys: Sequence[str]) -> None:
        self.run(self.changing(keys, (), {}))

    async def _put(self, key: str, data: bytes) -> None:
        if isinstance(self.backend, S3):
            await self._timed(self.backend.put, self._path(key), data)
        else:
            buffer = default_buffer_prototype().buffer.from_bytes(data)
            await self._timed(self.store.set, self.start + key, buffer)

    async def _delete(self, key: str) -> None:
        if isinstance(self.backend, S3):
            await self.backend.delete(self._path(key))
        else:
            await self._timed(self.store.delete, self.start + key)

    async def _copy(self, old: str, new: str) -> None:
        if self.backend is not None and self.backend.copies:
            await self.backend.copy(self._path(old), self._path(new))
        elif (data := await self._get(old, None)) is None:
            raise FileNotFoundError(old)
        else:
            await self._put(new, data)

    def stats(self, keys: Sequence[str]) -> list[tuple[int, str]] | None:
        """As `Place.stats`; None where the store tells no marks."""
        store = self.store
        if isinstance(store, MemoryStore):
            found = self.get_many([(key, None) for key in keys])
            return [
                (-1, "") if data is None else (len(data), str(zlib.crc32(data))) for data in found
            ]
        if isinstance(store, LocalStore):
            return Folder(store.root / self.start).stats(keys)
        if isinstance(store, ObjectStore):
            return self._obstore_stats(store, keys)
        if isinstance(store, FsspecStore):
            with contextlib.suppress(PermissionError, NotImplementedError):
                return self._fsspec_stats(backend_for(store.fs, self.limits), keys)
        return None

    def _fsspec_stats(self, backend: Backend, keys: Sequence[str]) -> list[tuple[int, str]]:
        """From a listing; where there is none to be had, by asking for each key."""
        paths = [self._path(key) for key in keys]
        try:
            pages = self.run([Call(each) for each in backend.listings(self._path(""), paths)])
        except (PermissionError, NotImplementedError):
            return self.run([Call(partial(backend.stat, path)) for path in paths])
        listing = {path: stat for page in pages for path, stat in page.items()}
        return [listing.get(path, (-1, "")) for path in paths]

    def _obstore_stats(self, store: Store, keys: Sequence[str]) -> list[tuple[int, str]] | None:
        (listing,) = self.run([Call(partial(_obstore_listing, store, self.start))])
        if listing is None:
            return None
        return [listing.get(self.start + key, (-1, "")) for key in keys]

    def download(self, local: str) -> None:
        """Copy the single file that the store's own path names."""
        assert self.backend is not None and isinstance(self.store, FsspecStore)
        self.run([Call(partial(self.backend.download, self.store.path, local))])

    def _path(self, key: str) -> str:
        assert isinstance(self.store, FsspecStore)
        root = self.store.path
        return f"{root.rstrip('/')}{'/' * bool(root)}{self.start}{key}"


async def _obstore_listing(store: Any, start: str) -> Listing | None:
    """None if the store refuses a listing, as a web server or a bucket's policy may."""
    try:
        entries = await store.store.list(start or None).collect_async()
    except Exception:  # obstore's errors have no built-in base, and it is no dependency of ours.
        return None
    return {
        entry["path"]: (entry["size"], entry["e_tag"] or str(entry["last_modified"]))
        for entry in entries
    }


def zip_stats(path: Path, names: Sequence[str]) -> list[tuple[int, str]]:
    """Each member's size (-1 if absent) and its CRC-32, a mark that a copy of the zip keeps."""
    with zipfile.ZipFile(path) as archive:
        found = {info.filename: (info.file_size, str(info.CRC)) for info in archive.infolist()}
    return [found.get(name, (-1, "")) for name in names]


def zip_tails(path: Path, names: Sequence[str], size: int) -> list[bytes]:
    """The last `size` bytes of each member; none of one that is absent."""
    with path.open("rb") as file, zipfile.ZipFile(path) as archive:
        found = {info.filename: info for info in archive.infolist()}
        return [_tail(file, archive, found[name], size) if name in found else b"" for name in names]


def _tail(file: BinaryIO, archive: zipfile.ZipFile, info: zipfile.ZipInfo, size: int) -> bytes:
    if info.compress_type != zipfile.ZIP_STORED or info.file_size < size:
        return archive.read(info)[-size:]
    # Seeking in a member would read all of it.
    file.seek(info.header_offset)
    lengths = _ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))
    file.seek(file.tell() + sum(lengths) + info.file_size - size)
    return file.read(size)


def _length(span: ByteRange) -> int:
    return span[1] - span[0] if isinstance(span, tuple) else span or 0
