"""Where a source's data lies, so that no write replaces it."""

import io
import os
import posixpath
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.dirfs import DirFileSystem
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, StorePath, ZipStore

from blockcur_dask.storage.place import Place, chain_links, is_url, local_path, without_secrets
from blockcur_dask.storage.zarr_internals import wrappers_of

# The path or URL behind a place, as far as its wrappers and store objects show it.


_SAME_PROTOCOL = {"s3a": "s3", "gcs": "gs", "az": "abfs", "abfss": "abfs"}
_ONE_NAME_EACH = ("s3://", "gs://", "memory://")
"""Protocols in which two URLs are two locations. A web server may show any folder or bucket."""
_OBSTORE_PROTOCOLS = {"S3Store": "s3", "GCSStore": "gs"}
_KEEP_THEIR_KEYS = ("zarr.", "blockcur_dask.")
"""The packages whose wrapper stores pass each key on unchanged."""


@dataclass(frozen=True)
class Address:
    """An absolute path, a URL without credentials, or `<id>` for a store that shows neither."""

    text: str
    certain: bool
    """Whether the data lies there and nowhere else. If not, `text` is only our best reading."""


def address_of(place: Place) -> Address:
    inner = place.unwrapped
    base = inner.base
    if isinstance(base, Path):
        location = str(base)
        plain = True
    elif isinstance(base, str):
        links = chain_links(base)
        location = links[-1]
        plain = len(links) == 1
    else:
        location = _store_location(base)
        plain = type(base) is MemoryStore or _is_plain_bucket(base)
    text = _normalised(location, inner.prefix)
    wrappers = wrappers_of(place.base) if isinstance(place.base, Store) else []
    direct = all(type(each).__module__.startswith(_KEEP_THEIR_KEYS) for each in wrappers)
    return Address(text, plain and direct and (is_path(text) or text.startswith(_ONE_NAME_EACH)))


def is_path(address: str) -> bool:
    return not (is_url(address) or address.startswith("<"))


def lies_in(inner: str, outer: str) -> bool:
    """Whether the address `inner` is `outer`, or is somewhere below it."""
    if not (is_path(inner) and is_path(outer)):
        return f"{inner}/".startswith(f"{outer}/")
    # Links, mounts and case-blind file systems give one folder several names.
    paths = [Path(inner), Path(os.path.realpath(inner))]
    around = {each for path in paths for each in (path, *path.parents)}
    if not os.path.exists(outer):
        return Path(outer) in around
    return any(os.path.exists(each) and each.samefile(outer) for each in around)


def _normalised(location: str, prefix: str) -> str:
    if location.startswith("<"):
        return f"{location}/{prefix}".rstrip("/")
    if not is_url(location):
        return str(local_path(location) / prefix)
    protocol, _, path = without_secrets(location).partition("://")
    path = posixpath.normpath(f"{path}/{prefix}").strip("/")
    return f"{_SAME_PROTOCOL.get(protocol, protocol)}://{path}"


def _is_plain_bucket(store: Store) -> bool:
    wrapping = DirFileSystem | CachingFileSystem
    return type(store) is FsspecStore and not isinstance(_unthreaded(store.fs), wrapping)


def _store_location(store: Store) -> str:
    if isinstance(store, MemoryStore):
        return str(store)
    if isinstance(store, LocalStore):
        return str(store.root)
    if isinstance(store, ZipStore):
        return str(store.path)
    if isinstance(store, FsspecStore):
        return _fsspec_location(store.fs, store.path)
    if isinstance(store, ObjectStore) and (location := _obstore_location(store.store)):
        return location
    return f"<{id(store)}>"


def _unthreaded(system: Any) -> Any:
    return system.sync_fs if isinstance(system, AsyncFileSystemWrapper) else system


def _fsspec_location(system: Any, path: str) -> str:
    system = _unthreaded(system)
    if isinstance(system, DirFileSystem):
        return _fsspec_location(system.fs, f"{system.path}/{path}")
    if isinstance(system, CachingFileSystem):
        return _fsspec_location(system.fs, path)
    return path if "://" in path else str(system.unstrip_protocol(path))


def _obstore_location(store: Any) -> str | None:
    kind = type(store).__name__
    if kind == "LocalStore":
        return str(store.prefix or "/")
    if kind in _OBSTORE_PROTOCOLS:
        return f"{_OBSTORE_PROTOCOLS[kind]}://{store.config.get('bucket')}/{store.prefix or ''}"
    return None


# Where a source's data lies, so that no write replaces it.


@dataclass(frozen=True)
class Origins:
    """The locations that a source is read from, without credentials.

    With none, the source is unknown: values in memory may have been loaded from anywhere.
    """

    addresses: tuple[str, ...] = ()
    complete: bool = True
    """False if the source may also lie somewhere else."""

    @classmethod
    def at(cls, *places: Place) -> "Origins":
        found = [address_of(place) for place in places]
        addresses = tuple(dict.fromkeys(each.text for each in found))
        return cls(addresses, all(each.certain for each in found))

    def __or__(self, other: "Origins") -> "Origins":
        addresses = tuple(dict.fromkeys(self.addresses + other.addresses))
        return Origins(addresses, self.complete and other.complete)

    def still_there(self) -> "Origins":
        """Those of these locations that are on this machine's disks now."""
        return Origins(tuple(filter(os.path.exists, self.addresses)))

    def around(self, place: Place) -> bool:
        """Whether `place` is one of these locations, or lies in one."""
        address = address_of(place).text
        return any(lies_in(address, each) for each in self.addresses)

    def within(self, place: Place) -> bool:
        """Whether one of these locations is `place`, or lies in it."""
        address = address_of(place).text
        return any(lies_in(each, address) for each in self.addresses)

    def known_apart_from(self, place: Place) -> bool:
        """Whether the source and `place` are both known, and neither lies in the other."""
        # A source that is no longer where it was read may have been moved to `place`.
        moved = any(is_path(each) and not os.path.exists(each) for each in self.addresses)
        known = self.complete and bool(self.addresses) and not moved
        overlap = self.around(place) or self.within(place)
        return known and address_of(place).certain and not overlap


class _Inspector(cloudpickle.Pickler):
    """Visits everything that an object refers to, as pickling does, and notes some kinds."""

    def __init__(self, kinds: tuple[type, ...]) -> None:
        super().__init__(io.BytesIO())
        self.kinds = kinds
        self.found: list[Any] = []

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, self.kinds):
            self.found.append(item)
        elif not isinstance(item, np.ndarray):
            return super().reducer_override(item)
        return tuple, ()


def held_by(holder: object, kinds: tuple[type, ...]) -> tuple[list[Any], bool]:
    """The objects of these kinds that `holder` refers to, and whether all of it could be seen."""
    inspector = _Inspector(kinds)
    try:
        inspector.dump(holder)
    except Exception:  # An open file or a lock; each refuses in a way of its own.
        return inspector.found, False
    return inspector.found, True


def origins_of(array: da.Array) -> Origins:
    """The stores in a Dask array's graph; complete only if the graph starts from nothing else.

    A task that opens a store by name is not seen, nor is the origin of values that are in memory.
    """
    graph = array.__dask_graph__()
    layers = getattr(graph, "layers", {"": graph})
    needs = getattr(graph, "dependencies", {})
    places: list[Place] = []
    complete = True
    for name, layer in layers.items():
        found, is_seen = held_by(layer, (zarr.Array, zarr.Group, StorePath, Store, Place))
        places += [Place.of(getattr(each, "store_path", each)) for each in found]
        if not (is_seen and (needs.get(name) or found)):
            complete = False
    return Origins.at(*places) | Origins(complete=complete)
