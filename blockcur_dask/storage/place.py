"""A folder of keys, on disk, in a bucket, in a zip or in any Zarr store, behind one interface."""

import asyncio
import contextlib
import errno
import json
import os
import shutil
import uuid
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from zarr.abc.store import RangeByteRequest, Store, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore, ZipStore

from blockcur_dask.errors import BlockCURError, InputError, InputTypeError, StorageError, require
from blockcur_dask.storage.secrets import without_secrets

T = TypeVar("T")
ByteRange = tuple[int, int] | int | None
"""(start, stop), or so many bytes from the end, or all."""

CONCURRENT_REQUESTS = 16
RETRY_PAUSES = (0.1, 0.5, 2.0)
_LASTING = (FileNotFoundError, PermissionError, ValueError, TypeError, NotImplementedError)
_EXTRAS = {"s3": ("s3fs", "s3"), "http": ("aiohttp", "http"), "https": ("aiohttp", "http")}
_open_stores: dict[tuple[Any, ...], Store] = {}


def is_url(text: str) -> bool:
    return "://" in text and not text.startswith("file://")


def local_path(path: "str | os.PathLike[str]") -> Path:
    """An absolute path: a worker may have another working directory."""
    return Path(os.path.abspath(os.path.expanduser(os.fspath(path).removeprefix("file://"))))


def require_protocol(url: str) -> None:
    if (scheme := urlsplit(url).scheme) in _EXTRAS:
        require(*_EXTRAS[scheme], f"Reading {scheme}:// locations")


@dataclass(frozen=True, repr=False, eq=False)
class Place:
    base: Path | str | Store
    prefix: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, target: Any, options: Mapping[str, Any] | None = None) -> "Place":
        if isinstance(target, Place):
            return target
        if isinstance(target, StorePath):
            return cls.of(target.store).child(target.path)
        if type(target) is LocalStore:
            return cls(local_path(target.root))
        if isinstance(target, ZipStore) and target.read_only:
            return cls(local_path(target.path))
        if isinstance(target, Store):
            return cls(target)
        if isinstance(target, str) and is_url(target):
            require_protocol(target)
            return cls(target.rstrip("/"), options=dict(options or {}))
        if target == "":
            raise InputError("The path is empty. Name a file or a folder.")
        if isinstance(target, str | os.PathLike):
            return cls(local_path(target))
        raise InputTypeError(f"Expected a path, URL or Zarr store, got {type(target).__name__}.")

    def __repr__(self) -> str:
        inner = self.unwrapped
        base = inner.base if isinstance(inner.base, Path | str) else _store_name(inner.base)
        return without_secrets(str(base)) + (f"/{self.prefix}" if self.prefix else "")

    def child(self, name: str) -> "Place":
        return replace(self, prefix=self._key(name).strip("/"))

    def _key(self, key: str) -> str:
        return f"{self.prefix}/{key}" if self.prefix else key

    @property
    def zipped(self) -> bool:
        base = self.base
        return isinstance(base, Path) and base.suffix.lower() == ".zip" and not base.is_dir()

    @property
    def folder(self) -> Path | None:
        """The directory, where this is one on disk."""
        return self.base / self.prefix if isinstance(self.base, Path) and not self.zipped else None

    @property
    def unwrapped(self) -> "Place":
        """The same keys, without any wrapper stores in between."""
        base = self.base
        if not isinstance(base, WrapperStore):
            return self
        return Place.of(base._store).child(self.prefix).unwrapped

    @property
    def remote(self) -> bool:
        return isinstance(self.unwrapped.base, str | FsspecStore)

    @property
    def portable(self) -> bool:
        """Whether another process that is given this place sees the same keys."""
        base = self.base
        while isinstance(base, WrapperStore):
            base = base._store
        if isinstance(base, LocalStore):
            return base.root.is_absolute()
        if isinstance(base, str):
            return not base.startswith("memory://")
        return not isinstance(base, MemoryStore | ZipStore)

    def split(self) -> "tuple[Place, str] | None":
        """The place that holds this one, and its name there."""
        if self.prefix:
            prefix, _, name = self.prefix.rpartition("/")
            return replace(self, prefix=prefix), name
        base = self.unwrapped.base
        if isinstance(base, Path):
            return (Place(base.parent), base.name) if base.name else None
        if isinstance(base, str) and "/" in base.rpartition("://")[2]:
            parent, _, name = base.rpartition("/")
            return Place(parent, options=self.unwrapped.options), name
        if isinstance(base, FsspecStore) and "/" in base.path.strip("/"):
            parent, _, name = base.path.rstrip("/").rpartition("/")
            return Place(FsspecStore(base.fs, path=parent)), name
        return None

    @property
    def store(self) -> Store:
        base = self.base
        if isinstance(base, Store):
            return base
        if isinstance(base, Path) and not self.zipped:
            return LocalStore(base, read_only=True)
        if isinstance(base, Path):
            status = base.stat()
            key: tuple[Any, ...] = (os.getpid(), base, status.st_mtime_ns, status.st_ino)
        else:
            key = (os.getpid(), base, json.dumps(self.options, sort_keys=True, default=id))
        if key not in _open_stores:
            if len(_open_stores) > 64:
                _open_stores.clear()
            with self.guarded("open"):
                _open_stores[key] = (
                    sync(ZipStore.open(base, mode="r"))
                    if isinstance(base, Path)
                    else FsspecStore.from_url(base, {"use_listings_cache": False, **self.options})
                )
        return _open_stores[key]

    @contextlib.contextmanager
    def guarded(self, action: str) -> Iterator[None]:
        """Turn whatever a storage backend raises into our error, without its credentials."""
        try:
            yield
        except BlockCURError:
            raise
        except Exception as error:
            cause = without_secrets(f"{type(error).__name__}: {error}", self.options)
            full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            cure = "Free some space" if full else "Check the location and your access to it"
            problem = StorageError(f"Could not {action} {self} ({cause}). {cure}, and run again.")
        else:
            return
        raise problem from None

    def _each(self, action: str, calls: Sequence[Callable[[], Awaitable[T]]]) -> list[T]:
        async def retried(call: Callable[[], Awaitable[T]], slots: asyncio.Semaphore) -> T:
            async with slots:
                for pause in RETRY_PAUSES:
                    try:
                        return await call()
                    except Exception as error:
                        if not _may_pass(error):
                            raise
                    await asyncio.sleep(pause)
                return await call()

        async def together() -> list[T]:
            slots = asyncio.Semaphore(CONCURRENT_REQUESTS)
            running = [asyncio.ensure_future(retried(call, slots)) for call in calls]
            try:
                return await asyncio.gather(*running)
            finally:
                for request in running:
                    request.cancel()

        with self.guarded(action):
            return sync(together())

    def get(self, key: str) -> bytes | None:
        return self.get_many([(key, None)])[0]

    def get_many(self, wanted: Sequence[tuple[str, ByteRange]]) -> list[bytes | None]:
        """The bytes of each key, concurrently; None for a key that does not exist."""
        if (folder := self.folder) is not None:
            with self.guarded("read"):
                return [_read_file(f"{folder}/{key}", span) for key, span in wanted]
        store = self.store

        def fetch(key: str, span: ByteRange) -> Callable[[], Awaitable[bytes | None]]:
            async def call() -> bytes | None:
                part = None if span is None else _byte_request(span)
                found = await store.get(self._key(key), default_buffer_prototype(), part)
                return None if found is None else found.to_bytes()

            return call

        return self._each("read", [fetch(key, span) for key, span in wanted])

    def put_many(self, items: Mapping[str, bytes]) -> None:
        """Write each key whole or not at all."""
        if (folder := self.folder) is not None:
            with self.guarded("write"):
                for key, data in items.items():
                    _write_file(folder / key, data)
            return
        store, buffer = self.store, default_buffer_prototype().buffer

        def put(key: str) -> Callable[[], Awaitable[None]]:
            return lambda: store.set(self._key(key), buffer.from_bytes(items[key]))

        self._each("write", [put(key) for key in items])

    def listing(self) -> list[str]:
        if (folder := self.folder) is not None:
            return [
                Path(parent, name).relative_to(folder).as_posix()
                for parent, _, names in os.walk(folder)
                for name in names
            ]
        store, start = self.store, self._key("")

        async def listed() -> list[str]:
            return [key.lstrip("/") async for key in store.list_prefix(start)]

        found = self._each("list", [listed])[0]
        return [key.removeprefix(start) for key in found if key.startswith(start)]

    def delete(self, keys: Sequence[str]) -> None:
        if (folder := self.folder) is not None:
            with self.guarded("clear"):
                for key in keys:
                    (folder / key).unlink(missing_ok=True)
                emptied = {parent for key in keys for parent in Path(key).parents[:-1]}
                for parent in sorted(emptied, reverse=True):
                    with contextlib.suppress(OSError):
                        (folder / parent).rmdir()
            return
        store = self.store

        def remove(key: str) -> Callable[[], Awaitable[None]]:
            return lambda: store.delete(self._key(key))

        self._each("clear", [remove(key) for key in keys])

    def copy(self, pairs: Sequence[tuple[str, str]]) -> None:
        """Copy keys within this place, without moving their bytes where the backend can."""
        if (folder := self.folder) is not None:
            with self.guarded("write"):
                for old, new in pairs:
                    _link_file(folder / old, folder / new)
            return
        store = self.store
        if not isinstance(store, FsspecStore):
            for old, new in pairs:
                self.put_many({new: self.get(old) or b""})
            return

        def copy(*keys: str) -> Callable[[], Awaitable[None]]:
            return lambda: store.fs._cp_file(*(f"{store.path}/{self._key(key)}" for key in keys))

        self._each("write", [copy(*pair) for pair in pairs])

    def stats(self, keys: Sequence[str]) -> list[tuple[int, str]] | None:
        """Each key's size (-1 if absent) and a mark of its last change, without reading it.

        None where the store cannot tell.
        """
        inner = self.unwrapped
        if (folder := inner.folder) is not None:
            return [_stat_file(f"{folder}/{key}") for key in keys]
        store = inner.store
        if isinstance(store, MemoryStore):
            found = inner.get_many([(key, None) for key in keys])
            return [(-1 if data is None else len(data), "") for data in found]
        if not isinstance(store, FsspecStore) or "http" in str(store.fs.protocol):
            return None
        root = f"{store.path}/{inner.prefix}".rstrip("/")
        try:
            listing = inner._each("list", [lambda: store.fs._find(root, detail=True)])[0]
        except StorageError:
            return None
        entries = [listing.get(f"{root}/{key}", {"size": -1}) for key in keys]
        return [(int(entry["size"]), str(entry.get("ETag", ""))) for entry in entries]


def _store_name(store: Store) -> str:
    if isinstance(store, FsspecStore):
        return str(store.fs.unstrip_protocol(store.path))
    return f"<{type(store).__name__}>"


def _may_pass(error: Exception) -> bool:
    status = getattr(error, "status", None)
    if isinstance(status, int):
        return status >= 500 or status in (408, 429)
    lasting = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EINVAL)
    refused = "Credential" in type(error).__name__ or "Endpoint" in type(error).__name__
    return not (isinstance(error, _LASTING) or refused or getattr(error, "errno", 0) in lasting)


def _byte_request(span: tuple[int, int] | int) -> RangeByteRequest | SuffixByteRequest:
    return SuffixByteRequest(span) if isinstance(span, int) else RangeByteRequest(*span)


def _read_file(path: str, span: ByteRange) -> bytes | None:
    try:
        with open(path, "rb", buffering=0) as file:
            if isinstance(span, tuple):
                file.seek(span[0])
                return file.read(span[1] - span[0])
            if span is not None:
                file.seek(max(0, file.seek(0, os.SEEK_END) - span))
            return file.readall()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


def _write_file(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f"{path.name}.{uuid.uuid4().hex}.unfinished")
    try:
        unfinished.write_bytes(data)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _link_file(old: Path, new: Path) -> None:
    new.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(old, new)
    except OSError:
        shutil.copyfile(old, new)


def _stat_file(path: str) -> tuple[int, str]:
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return -1, ""
    return status.st_size, str(status.st_mtime_ns)
