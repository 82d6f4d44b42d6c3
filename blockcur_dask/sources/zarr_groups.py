"""Zarr groups, as Zarr and as xarray see them."""

import contextlib
from collections.abc import AsyncIterator
from functools import partial
from typing import Any

import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import WrapperStore

from blockcur_dask.store.place import Place
from blockcur_dask.store.retries import retried
from blockcur_dask.store.stored_array import (
    read_documents,
    without_remarks,
)


class _Retrying(WrapperStore[Store]):
    """Gives Zarr and xarray our retries, and errors without credentials."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        with Place(self._store).guarded(f"read {key} of"):
            return await retried(partial(self._store.get, key, prototype, byte_range))

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        async def listed() -> list[str]:
            return [name async for name in self._store.list_dir(prefix)]

        for name in await retried(listed):
            yield name


def _store(place: Place) -> Store:
    return _Retrying(place.store) if place.remote else place.store


def open_group(place: Place) -> zarr.Group:
    consolidated = None if place.on_web else False
    with place.guarded("open"):
        return zarr.open_group(
            _store(place), mode="r", path=place.prefix, use_consolidated=consolidated
        )


def open_dataset(place: Place) -> xr.Dataset | None:
    """The group as xarray sees it, or None if xarray did not write it."""
    with place.guarded("open"), without_remarks():
        # Consolidated metadata goes stale, so it is used only where listing may be impossible.
        for consolidated in (True, False) if place.on_web else (False,):
            with contextlib.suppress(
                KeyError, ValueError, TypeError, FileNotFoundError, PermissionError
            ):
                dataset: xr.Dataset = xr.open_zarr(
                    _store(place),
                    group=place.prefix or None,
                    chunks=None,
                    consolidated=consolidated,
                )
                return dataset
    return None


def is_group(place: Place) -> bool:
    try:
        return bool(read_documents(place))
    except OSError:  # Access to an array does not imply access to what holds it.
        return False


def store_root(place: Place) -> tuple[Place, list[str]]:
    """The outermost Zarr node around `place`, and the path from there."""
    path: list[str] = []
    while (above := place.split()) is not None and is_group(above[0]):
        place, path = above[0], [above[1], *path]
    return place, path
