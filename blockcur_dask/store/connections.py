"""Stores for URLs and zips, opened once in each process."""

import atexit
import contextlib
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from zarr.abc.store import Store
from zarr.core.sync import sync
from zarr.storage import FsspecStore, ZipStore

MOST_OPEN = 64
_open: dict[tuple[Any, ...], Store] = {}
_systems: dict[tuple[int, int], Any] = {}


def zip_store(path: Path) -> Store:
    status = path.stat()
    key = (path, status.st_mtime_ns, status.st_ino, status.st_size)
    return _once(key, lambda: sync(ZipStore.open(path, mode="r")))


def url_store(url: str, options: Mapping[str, Any]) -> Store:
    def connect() -> Store:
        store = FsspecStore.from_url(url, {"use_listings_cache": False, **options})
        _systems[os.getpid(), id(store.fs)] = store.fs
        return store

    return _once((url, json.dumps(options, sort_keys=True, default=id)), connect)


def _once(key: tuple[Any, ...], make: Callable[[], Store]) -> Store:
    key = (os.getpid(), *key)
    if (store := _open.get(key)) is None:
        if len(_open) > MOST_OPEN:
            _open.clear()
        store = _open[key] = make()
    return store


@atexit.register
def _close_sessions() -> None:
    """fsspec leaves an asynchronous session to its owner, and aiohttp complains of an open one."""
    for (pid, _), system in _systems.items():
        session = getattr(system, "_s3", None) or getattr(system, "_session", None)
        if pid == os.getpid() and session is not None:
            with contextlib.suppress(Exception):
                sync(session.close(), timeout=1)
