"""All that we use of Zarr's private API. tests/storage/test_internals.py says when it changes."""

import copy
import os
import sys
from collections.abc import Coroutine
from typing import Any, Self, TypeVar

from zarr.abc.store import Store
from zarr.core.metadata import ArrayMetadata as ArrayMetadata
from zarr.core.sync import sync
from zarr.storage import WrapperStore

T = TypeVar("T")


def on_zarr_loop(coroutine: Coroutine[Any, Any, T], timeout: float | None = None) -> T:
    """Run a coroutine on Zarr's event loop, to which the connections of a user's store belong."""
    return sync(coroutine, timeout=timeout)


class Wrapper(WrapperStore[Store]):
    """A wrapper store with state of its own, which Zarr's read-only copy of it keeps."""

    def _with_store(self, store: Store) -> Self:
        other = copy.copy(self)
        other._store = store
        return other


def wrappers_of(store: Store) -> list[WrapperStore[Store]]:
    """The wrapper stores that a request to `store` passes, outermost first."""
    wrappers = []
    while isinstance(store, WrapperStore):
        wrappers.append(store)
        store = store._store
    return wrappers


def innermost(store: Store) -> Store:
    """The store behind any wrapper stores."""
    wrappers = wrappers_of(store)
    return wrappers[-1]._store if wrappers else store


def _after_fork() -> None:
    """Zarr gives a child a new loop, but keeps a lock that another thread may have held."""
    vars(sys.modules[sync.__module__])["_lock"] = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
