"""A folder of keys, on disk, in a bucket, in a zip or in any Zarr store, behind one interface."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore, ZipStore

from blockcur_dask.errors import BlockCURError, InputError, InputTypeError, StorageError, require
from blockcur_dask.store.connections import url_store, zip_store
from blockcur_dask.store.folder import ByteRange, Folder
from blockcur_dask.store.retries import NO_SPACE
from blockcur_dask.store.secrets import without_secrets
from blockcur_dask.store.store_keys import StoreKeys, speaks

_EXTRAS = {"s3": ("s3fs", "s3"), "http": ("aiohttp", "http"), "https": ("aiohttp", "http")}


def is_url(text: str) -> bool:
    return "://" in text and not text.startswith("file://")


def local_path(path: "str | os.PathLike[str]") -> Path:
    """An absolute path: a worker may have another working directory."""
    return Path(os.path.abspath(os.path.expanduser(os.fspath(path).removeprefix("file://"))))


def require_protocol(url: str) -> None:
    if (scheme := url.partition("://")[0]) in _EXTRAS:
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
        if type(target) is FsspecStore and speaks(target, "file"):
            return cls(local_path(target.path))
        if isinstance(target, ZipStore) and target.read_only:
            return cls(local_path(target.path))
        if isinstance(target, Store):
            return cls(target)
        if isinstance(target, str) and is_url(target):
            require_protocol(target)
            return cls(target.rstrip("/"), options=dict(options or {}))
        if isinstance(target, str) and not target:
            raise InputError("The path is empty. Name a file or a folder.")
        if isinstance(target, str | os.PathLike):
            return cls(local_path(target))
        raise InputTypeError(f"Expected a path, URL or Zarr store, got {type(target).__name__}.")

    def __repr__(self) -> str:
        inner = self.unwrapped
        base = inner.base if isinstance(inner.base, Path | str) else _store_name(inner.base)
        return without_secrets(str(base)) + (f"/{inner.prefix}" if inner.prefix else "")

    def child(self, name: str) -> "Place":
        return replace(self, prefix=self._key(name).strip("/"))

    def _key(self, key: str) -> str:
        return f"{self.prefix}/{key}" if self.prefix else key

    @property
    def zipped(self) -> bool:
        base = self.base
        return isinstance(base, Path) and base.suffix.lower() == ".zip" and not base.is_dir()

    @cached_property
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
    def on_web(self) -> bool:
        """Whether this is plain HTTP, which cannot be written and often cannot be listed."""
        return str(self).startswith(("http://", "https://"))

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
        if isinstance(base, FsspecStore):
            return not speaks(base, "memory")
        return not isinstance(base, MemoryStore | ZipStore)

    def split(self) -> "tuple[Place, str] | None":
        """The place that holds this one, and its name there."""
        if self.prefix:
            prefix, _, name = self.prefix.rpartition("/")
            return replace(self, prefix=prefix), name
        base = self.unwrapped.base
        if isinstance(base, Path):
            return (Place(base.parent), base.name) if base.name else None
        # A query is good for one file, and for nothing around it.
        if isinstance(base, str) and "/" in base.rpartition("://")[2] and "?" not in base:
            parent, _, name = base.rpartition("/")
            return Place(parent, options=self.unwrapped.options), name
        if isinstance(base, FsspecStore) and "/" in base.path.rpartition("://")[2].strip("/"):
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
        with self.guarded("open"):
            return zip_store(base) if isinstance(base, Path) else url_store(base, self.options)

    @property
    def keys(self) -> Folder | StoreKeys:
        """The backend, whose errors are not yet `guarded`."""
        folder = self.folder
        return StoreKeys(self.store, self._key("")) if folder is None else Folder(folder)

    @contextlib.contextmanager
    def guarded(self, action: str) -> Iterator[None]:
        """Turn whatever a storage backend raises into our error, without its credentials."""
        try:
            yield
        except (BlockCURError, MemoryError):
            raise
        except Exception as error:
            cause = self._without_secrets(f"{type(error).__name__}: {error}")
            full = getattr(error, "errno", None) in NO_SPACE
            cure = "Free some space" if full else "Check the location and your access to it"
            problem = StorageError(f"Could not {action} {self} ({cause}). {cure}, and run again.")
        else:
            return
        try:
            raise problem from None
        finally:
            # The backend's error holds the request's headers, and a worker would pickle it.
            problem.__context__ = None

    def _without_secrets(self, text: str) -> str:
        inner = self.unwrapped
        if isinstance(inner.base, FsspecStore):
            return without_secrets(text, inner.base.fs.storage_options, inner.base.path)
        return without_secrets(text, inner.options, str(inner.base))

    def get(self, key: str) -> bytes | None:
        return self.get_many([(key, None)])[0]

    def get_many(self, wanted: Sequence[tuple[str, ByteRange]]) -> list[bytes | None]:
        """The bytes of each key, concurrently; None for a key that does not exist."""
        with self._reading(wanted):
            return self.keys.get_many(wanted)

    def get_buffers(
        self, wanted: Sequence[tuple[str, ByteRange]]
    ) -> Sequence[bytes | memoryview | None]:
        """The same for a caller that takes any buffer, which is quicker for large files."""
        with self._reading(wanted):
            keys = self.keys
            return keys.get_buffers(wanted) if isinstance(keys, Folder) else keys.get_many(wanted)

    def _reading(
        self, wanted: Sequence[tuple[str, ByteRange]]
    ) -> contextlib.AbstractContextManager[None]:
        return self.guarded(f"read {wanted[0][0]} of" if len(wanted) == 1 else "read")

    def put_many(self, items: Mapping[str, bytes]) -> None:
        """Write each key whole or not at all."""
        with self.guarded("write"):
            self.keys.put_many(items)

    def listing(self) -> list[str]:
        with self.guarded("list"):
            return self.keys.listing()

    def delete(self, keys: Sequence[str]) -> None:
        with self.guarded("clear"):
            self.keys.delete(keys)

    def stats(self, keys: Sequence[str]) -> list[tuple[int, str]] | None:
        """Each key's size (-1 if absent) and a mark of its last change, without reading it.

        None where the store cannot tell.
        """
        with self.guarded("list"):
            return self.unwrapped.keys.stats(keys)


def _store_name(store: Store) -> str:
    if isinstance(store, FsspecStore):
        return store.path if "://" in store.path else str(store.fs.unstrip_protocol(store.path))
    return f"<{type(store).__name__}>"
