"""A folder of keys, on disk, in a bucket, in a zip or in any Zarr store, behind one interface."""

import contextlib
import functools
import json
import os
import re
import tempfile
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, StorePath, ZipStore

from blockcur_dask.errors import (
    BlockCURError,
    InputError,
    InputTypeError,
    NotFoundError,
    StorageError,
    require,
)
from blockcur_dask.storage.fetcher import NO_SPACE, GaveUp, Limits, configured, is_refusal
from blockcur_dask.storage.folder import ByteRange, Bytes, Folder
from blockcur_dask.storage.fsspec_internals import speaks
from blockcur_dask.storage.store_keys import StoreKeys, zip_stats, zip_tails
from blockcur_dask.storage.zarr_internals import innermost, on_zarr_loop

# Keeping credentials out of what we show, raise and store.


# A password may hold a slash, but digits and a slash after the colon are a port.
_USER = re.compile(r"(?<=://)(?:[^/\s]*|[^/\s:@]*:(?!\d*/)[^\s@]*)@")
_QUERY = re.compile(r"(://[^\s?'\"]*)\?[^\s'\"]*")
_SECRET_NAME = re.compile(r"key|secret|token|pass|auth|cred|sig|sas|cookie|header|conn", re.I)


def without_secrets(text: str, options: Mapping[str, Any] | None = None, url: str = "") -> str:
    """`text` without the user and query parts of URLs, or any secret in `options` or `url`."""
    text = _QUERY.sub(r"\1", _USER.sub("", text))
    for secret in sorted({*_secrets(options or {}, False), *_in_url(url)}, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text


def _in_url(url: str) -> Iterator[str]:
    """Backends quote these parts on their own, as in "invalid bucket name"."""
    user = _USER.search(url)
    words = re.split(r"[:/@]", user[0]) if user else []
    values = [pair.rpartition("=")[2] for pair in url.partition("?")[2].split("&")]
    for word in words + [value for value in values if len(value) > 7]:
        if len(word) > 3:
            yield from (word, unquote(word))


def _secrets(value: Any, secret: bool) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _secrets(inner, secret or bool(_SECRET_NAME.search(str(name))))
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from _secrets(inner, secret)
    elif secret and isinstance(value, str) and len(value) > 3:
        yield value
        # "Bearer <token>" may be quoted without its first word.
        yield from (word for word in value.split()[1:] if len(word) > 7)


# Paths and URLs as text, and the Zarr stores that they name.


_EXTRAS = {"s3": ("s3fs", "s3"), "http": ("aiohttp", "http"), "https": ("aiohttp", "http")}
_LOCAL = re.compile(r"^(file|local)://")
_CACHES = re.compile(r"((simplecache|filecache|blockcache|cached)::)*")
_CHAINED = re.compile(r"(simplecache|filecache|blockcache|cached|reference|zip|tar)::")
_SNAPSHOT_PROTOCOLS = ("reference://", "zip://", "tar://", "libarchive://")
_opened: dict[tuple[Any, ...], Store] = {}
_snapshots: dict[tuple[Any, ...], Store] = {}


def is_url(text: str) -> bool:
    return ("://" in text and not _LOCAL.match(text)) or bool(_CHAINED.match(text))


def local_path(path: "str | os.PathLike[str]") -> Path:
    """An absolute path: a worker may have another working directory."""
    return Path(os.path.abspath(os.path.expanduser(_LOCAL.sub("", os.fspath(path)))))


def checked_url(url: str) -> str:
    """The URL without a last slash, once the packages for its protocols are known to be there."""
    for scheme in _EXTRAS.keys() & re.findall(r"(?:^|::)(\w+)://", url):
        require(*_EXTRAS[scheme], f"Reading {scheme}:// locations")
    return url if url.endswith("://") else url.rstrip("/")


def chain_links(url: str) -> list[str]:
    """The URLs that `::` joins, outermost first. An IPv6 host has those colons too."""
    return re.split(r"::(?![^\[\]/]*\])", url)


def split_url(url: str) -> tuple[str, str] | None:
    """The URL of the folder that holds this one, and its name there.

    In a chain such as `zip://group/array::s3://bucket/a.zip`, the path is in the first link that
    is not a cache. A query is good for one file, and for nothing around it.
    """
    caches = match[0] if (match := _CACHES.match(url)) else ""
    link, *rest = chain_links(url.removeprefix(caches))
    protocol, _, path = link.partition("://")
    parent, _, name = path.rstrip("/").rpartition("/")
    if "?" in link or not name or not (parent or rest or protocol == "reference"):
        return None
    return caches + "::".join([f"{protocol}://{parent}", *rest]), name


def url_store(url: str, options: Mapping[str, Any], opening: str) -> Store:
    """A URL is opened once for each process and set of options.

    An archive or a file of references holds what it saw when it was opened. So it is shared only
    within one `opening`, and few are kept.
    """
    snapshot = len(chain_links(url)) > 1 or url.startswith(_SNAPSHOT_PROTOCOLS)
    kept = _snapshots if snapshot else _opened
    described = json.dumps(options, sort_keys=True, default=id)
    key = (os.getpid(), url, described, opening if snapshot else None)
    if (store := kept.get(key)) is None:
        if len(kept) > (8 if snapshot else 256):
            kept.clear()
        store = kept[key] = FsspecStore.from_url(url, {"use_listings_cache": False, **options})
    return store


def zip_store(path: Path) -> Store:
    """A zip is opened once for each process, since a fork would share its position in the file."""
    status = path.stat()
    return _open_zip(path, os.getpid(), status.st_mtime_ns, status.st_ino, status.st_size)


@functools.lru_cache(64)
def _open_zip(path: Path, *version: int) -> Store:
    return on_zarr_loop(ZipStore.open(path, mode="r"))


# A folder of keys, on disk, in a bucket, in a zip or in any Zarr store, behind one interface.


WEB_REQUESTS = 32
"""The default for a plain web server, which may queue only a few new connections."""
_NOT_THREAD_SAFE = ("filecache:", "blockcache:", "cached:")
"""These caches of fsspec lose track of their files when two threads read through them."""


class RefusedError(StorageError):
    """Access was denied. To someone who may not list a bucket, S3 says this of an absent key."""


class OutageError(StorageError):
    """The store kept failing, or did not answer, until the deadline."""


@dataclass(frozen=True, repr=False, eq=False)
class Place:
    base: Path | str | Store
    prefix: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)
    is_zip: bool = False
    """Set for a zip whose name may not show it."""
    seen: dict[str, Any] | None = None
    """What `look_ahead` fetched. Reads are answered from it here, above and below."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The `blockcur.storage` config of the process that sent this place to a worker."""
    opening: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Shared by the places that are made from this one, which all see an archive as it did."""

    def __reduce__(self) -> tuple[Any, ...]:
        settings = {**configured(), **self.settings}
        location = (self.base, self.prefix, self.options, self.is_zip)
        return Place, (*location, None, settings, self.opening)

    @classmethod
    def of(cls, target: Any, options: Mapping[str, Any] | None = None) -> "Place":
        if options is not None and not isinstance(options, Mapping):
            raise InputTypeError(
                f"storage_options must be a dict, such as {{'anon': True}}, not a "
                f"{type(options).__name__}."
            )
        if isinstance(target, Place):
            return target
        if isinstance(target, StorePath):
            return cls.of(target.store).child(target.path)
        if type(target) is LocalStore:
            return cls(local_path(target.root))
        if type(target) is FsspecStore and speaks(target.fs, "file"):
            return cls(local_path(target.path))
        if isinstance(target, ZipStore) and target.read_only:
            return cls(local_path(target.path), is_zip=True)
        if isinstance(target, Store):
            return cls(target)
        if isinstance(target, str) and is_url(target):
            return cls(checked_url(target), options=dict(options or {}))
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
        if not isinstance(base, Path):
            return False
        return self.is_zip or (base.suffix.lower() in (".zip", ".ozx") and not base.is_dir())

    @cached_property
    def folder(self) -> Path | None:
        """The directory, where this is one on disk."""
        return self.base / self.prefix if isinstance(self.base, Path) and not self.zipped else None

    @property
    def unwrapped(self) -> "Place":
        """The same keys, without any wrapper stores in between."""
        base = self.base
        if not isinstance(base, Store) or innermost(base) is base:
            return self
        return replace(Place.of(innermost(base)).child(self.prefix), settings=self.settings)

    @property
    def remote(self) -> bool:
        return isinstance(self.unwrapped.base, str | FsspecStore | ObjectStore)

    @property
    def of_unknown_class(self) -> bool:
        """Whether this is a store object that is none of Zarr's own, such as Icechunk's."""
        base = self.unwrapped.base
        known = FsspecStore | LocalStore | MemoryStore | ObjectStore | ZipStore
        return isinstance(base, Store) and not isinstance(base, known)

    @property
    def on_web(self) -> bool:
        """Whether this is plain HTTP, which cannot be written and often cannot be listed."""
        return str(self).startswith(("http://", "https://"))

    @property
    def portable(self) -> bool:
        """Whether another process that is given this place sees the same keys."""
        base = innermost(self.base) if isinstance(self.base, Store) else self.base
        if isinstance(base, LocalStore):
            return base.root.is_absolute()
        if isinstance(base, str):
            return not base.startswith("memory://")
        if isinstance(base, FsspecStore):
            return not speaks(base.fs, "memory")
        return not isinstance(base, MemoryStore | ZipStore)

    def split(self) -> "tuple[Place, str] | None":
        """The place that holds this one, and its name there."""
        if self.prefix:
            prefix, _, name = self.prefix.rpartition("/")
            return replace(self, prefix=prefix), name
        base = self.unwrapped.base
        if isinstance(base, Path):
            return (Place(base.parent), base.name) if base.name else None
        if isinstance(base, str) and (above := split_url(base)) is not None:
            return replace(self, base=above[0]), above[1]
        if isinstance(base, FsspecStore) and "/" in base.path.rpartition("://")[2].strip("/"):
            parent, _, name = base.path.rstrip("/").rpartition("/")
            return replace(self, base=FsspecStore(base.fs, path=parent)), name
        return None

    @property
    def store(self) -> Store:
        base = self.base
        if isinstance(base, Store):
            return base
        if isinstance(base, Path) and not self.zipped:
            return LocalStore(base, read_only=True)
        with self.guarded("open"):
            if isinstance(base, Path):
                return zip_store(base)
            return url_store(base, self.options, self.opening)

    @property
    def keys(self) -> Folder | StoreKeys:
        """The backend, whose errors are not yet `guarded`."""
        return self.store_keys if self.folder is None else Folder(self.folder)

    @property
    def store_keys(self) -> StoreKeys:
        gentle = {"requests": WEB_REQUESTS} if self.on_web else {}
        if str(self).startswith(_NOT_THREAD_SAFE):
            gentle = {"requests": 1}
        limits = Limits.of({**gentle, **configured(), **self.settings})
        return StoreKeys(self.store, self._key(""), str(self), self.remote, limits, self.seen)

    @property
    def afresh(self) -> "Place":
        """The same place, with nothing remembered."""
        return self if self.seen is None else replace(self, seen=None)

    def look_ahead(self, keys: Sequence[str], *above: Sequence[str]) -> "Place":
        """This place, having fetched what later reads may want, in one round trip.

        `above` are the keys wanted from its parent, then its grandparent. Only the first key is
        tried again after a fault. A place that is not remote gains nothing, and is returned as is.
        Whatever keeps the result beyond one call of ours must keep it `afresh`.
        """
        if not (self.remote and (keys or above)):
            return self
        place = outer = self if self.seen is not None else replace(self, seen={})
        with self.guarded("read"):
            own = place.store_keys
            calls = own.remembering(keys[:1], insist=True) + own.remembering(keys[1:])
            for wanted in above:
                if (found := outer.split()) is not None:
                    outer = found[0]
                    calls += outer.store_keys.remembering(wanted)
            own.run(calls)
        return place

    @contextlib.contextmanager
    def guarded(self, action: str) -> Iterator[None]:
        """Turn whatever a storage backend raises into our error, without its credentials."""
        try:
            yield
        except (BlockCURError, MemoryError):
            raise
        except Exception as error:
            problem = self._problem(action, error)
        else:
            return
        try:
            raise problem from None
        finally:
            # The backend's error holds the request's headers, and a worker would pickle it.
            problem.__context__ = None

    def _problem(self, action: str, error: Exception) -> StorageError:
        cause = self._without_secrets(f"{type(error).__name__}: {error}")
        cure = "Check the location and your access to it, and run again."
        if isinstance(error, GaveUp):
            return OutageError(
                f"Could not {action} {self} ({error}). Run again once it is back, or wait longer "
                "with blockcur.storage.deadline and blockcur.storage.timeout in Dask's config."
            )
        if getattr(error, "errno", None) in NO_SPACE:
            cure = "Free some space, and run again."
        elif is_refusal(error) and action.startswith("read") and str(self).startswith("s3"):
            cure += " Without s3:ListBucket, S3 also answers so for a key that does not exist."
        kind = RefusedError if is_refusal(error) else StorageError
        return kind(f"Could not {action} {self} ({cause}). {cure}")

    def _without_secrets(self, text: str) -> str:
        inner = self.unwrapped
        if isinstance(inner.base, FsspecStore):
            return without_secrets(text, inner.base.fs.storage_options, inner.base.path)
        return without_secrets(text, inner.options, str(inner.base))

    def get(self, key: str) -> bytes | None:
        return self.get_many([(key, None)])[0]

    def get_many(
        self, wanted: Sequence[tuple[str, ByteRange]], size: int = 0
    ) -> list[bytes | None]:
        """The bytes of each key, concurrently; None for a key that does not exist.

        `size` is about how large each is, so that a remote store's bytes in flight stay bounded.
        """
        with self.guarded(_reading(wanted)):
            keys = self.keys
            return (
                keys.get_many(wanted) if isinstance(keys, Folder) else keys.get_many(wanted, size)
            )

    def get_buffers(
        self, wanted: Sequence[tuple[str, ByteRange]], size: int
    ) -> Sequence[Bytes | None]:
        """As `get_many`, but a large file on disk is not copied into `bytes`."""
        if not isinstance(keys := self.keys, Folder):
            return self.get_many(wanted, size)
        with self.guarded(_reading(wanted)):
            return keys.get_buffers(wanted)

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

    def stats(self, keys: Sequence[str]) -> list[tuple[int, str]]:
        """Each key's size (-1 if absent) and a mark of its last change, without reading it.

        The mark is empty where the store cannot tell.
        """
        inner = self.unwrapped
        with self.guarded("list"):
            if inner.zipped:
                return zip_stats(Path(str(inner.base)), [inner._key(key) for key in keys])
            return inner.keys.stats(keys) or [(0, "")] * len(keys)

    def tails(self, keys: Sequence[str], size: int) -> list[bytes]:
        """The last `size` bytes of each key; none of one that is absent."""
        inner = self.unwrapped
        if not inner.zipped:
            return [tail or b"" for tail in inner.get_many([(key, size) for key in keys])]
        with self.guarded("read"):
            return zip_tails(Path(str(inner.base)), [inner._key(key) for key in keys], size)


def _store_name(store: Store) -> str:
    if isinstance(store, FsspecStore):
        return store.path if "://" in store.path else str(store.fs.unstrip_protocol(store.path))
    return f"<{type(store).__name__}>"


# A remote file, copied to this machine and kept until the process ends.


_kept: list[tempfile.TemporaryDirectory[str]] = []


def download(place: Place) -> Path:
    with place.guarded("read"):
        folder = tempfile.TemporaryDirectory(prefix="blockcur-")
        name = str(place).partition("::")[0] if str(place).startswith("zip://") else str(place)
        path = Path(folder.name, name.rpartition("/")[2] or "download")
        try:
            place.store_keys.download(str(path))
        except (FileNotFoundError, IsADirectoryError):
            with contextlib.suppress(OSError):
                path.unlink()
    if not path.is_file() or _is_web_page(path):
        folder.cleanup()
        signed = " A URL with a query can name a single file only." * ("?" in str(place.base))
        raise NotFoundError(
            f"There is no Zarr store or data file at {place}. Check the URL.{signed}"
        )
    _kept.append(folder)
    return path


def _is_web_page(path: Path) -> bool:
    """What a server sends for a folder, or to ask for a login."""
    with open(path, "rb") as file:
        return file.read(256).lstrip().lower().startswith((b"<!doctype html", b"<html"))


def _reading(wanted: Sequence[tuple[str, ByteRange]]) -> str:
    return f"read {wanted[0][0]} of" if len(wanted) == 1 else "read"
