"""Paths and URLs as text, and the Zarr stores that they name."""

import functools
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from zarr.abc.store import Store
from zarr.storage import FsspecStore, ZipStore

from blockcur_dask.errors import require
from blockcur_dask.storage.zarr_internals import on_zarr_loop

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
