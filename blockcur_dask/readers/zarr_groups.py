"""Zarr groups, as Zarr and as xarray see them, opened in few round trips.

Zarr and xarray ask for one file after another. On a remote store we first fetch, in a batch or
two, what they are going to ask for, and then answer them from that.
"""

import contextlib
import json
import math
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr
import zarr
from zarr.abc.store import RangeByteRequest, Store
from zarr.storage import WrapperStore

from blockcur_dask.errors import BlockCURError
from blockcur_dask.storage.fetcher import fetch
from blockcur_dask.storage.place import ByteRange, OutageError, Place, RefusedError
from blockcur_dask.storage.records.destination import COMMIT_KEYS, committed_at
from blockcur_dask.storage.records.parts import top_folders
from blockcur_dask.storage.records.records import EXTRAS
from blockcur_dask.storage.store_keys import CHILDREN
from blockcur_dask.storage.stored_array import (
    DOCUMENTS,
    StoredArray,
    attributes,
    is_array,
    read_documents,
    readable,
    without_remarks,
)

_METADATA = (*DOCUMENTS, ".zmetadata")
GUESSED_INDEXES = 4
LARGEST_COORDINATE = 16 << 20
"""A larger coordinate is left for xarray to fetch, if it needs to."""


def find_source(place: Place) -> tuple[Place, dict[str, bytes]] | None:
    """The Zarr node at `place` and its metadata; None if there is none, or it may be a file.

    The place that comes back remembers the metadata around it.
    """
    own = (*COMMIT_KEYS, ".zmetadata", f"{EXTRAS}/rows/zarr.json")
    beside = (*_METADATA, *_index_keys(place, [""], ["zarr.json"]))
    try:
        found = committed_at(place.afresh.look_ahead(own, beside, DOCUMENTS))
    except RefusedError:
        # The URL may name a file, in a bucket that refuses the keys that it does not have.
        if isinstance(place.base, str) and not (place.prefix or place.base.endswith(".zarr")):
            return None
        raise
    if found and not is_array(found[1], place) and "blockcur" not in attributes(found[1], place):
        _look_into(found[0])
    return found


def _index_keys(place: Place, members: Sequence[str], names: Sequence[str]) -> list[str]:
    """Where, in the folder above `place`, its members' indexes usually are. It is only a guess."""
    folder = f"{(place.split() or ('', ''))[1]}.blockcur-index"
    return [f"{folder}/{each}/rows/{name}".replace("//", "/") for each in members for name in names]


class _Fetched(WrapperStore[Store]):
    """Gives Zarr and xarray our fetcher, what was fetched ahead, and errors without credentials."""

    def __init__(self, store: Store, place: Place) -> None:
        super().__init__(store)
        self.place = place

    def _with_store(self, store: Store) -> "_Fetched":
        return _Fetched(store, self.place)

    async def _fetch(self, key: str, span: ByteRange = None) -> Any:
        with self.place.guarded("list" if key.endswith(CHILDREN) else f"read {key} of"):
            keys = self.place.store_keys
            return await fetch(keys.getting(key, span), keys.limits, keys.name)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        span = getattr(byte_range, "suffix", None)
        if isinstance(byte_range, RangeByteRequest):
            span = (byte_range.start, byte_range.end)
        try:
            data = await self._fetch(key, span)
        except RefusedError:
            if key.rpartition("/")[2] not in _METADATA:
                raise
            return None
        offset = getattr(byte_range, "offset", 0)
        return None if data is None else prototype.buffer.from_bytes(data[offset:])

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await self._fetch(f"{prefix.strip('/')}/".lstrip("/") + CHILDREN):
            yield name


def _store(place: Place) -> Store:
    if not place.remote:
        return place.store
    return _Fetched(place.store, replace(place, prefix=""))


def _children(place: Place) -> list[str] | None:
    """The names in a remote group; None where listing is refused, or may not be offered."""
    if not place.on_web:
        with contextlib.suppress(RefusedError), place.guarded("list"):
            return list(place.store_keys.get_many([(CHILDREN, None)])[0])
    return None


def _look_into(place: Place) -> Place:
    """Fetch the metadata of a group's members, and their coordinates.

    Consolidated metadata goes stale, so it serves only as a guess of what to fetch. If the guess
    is right, one round trip does.
    """
    if not place.remote:
        return place
    place = place.look_ahead(_METADATA)
    names = ("zarr.json",) if "zarr.json" in read_documents(place) else DOCUMENTS[1:]
    guess = _consolidated(place, names)
    wanted = [f"{member}/{name}" for member in guess for name in {"zarr.json", *names}]
    wanted += ["obs/.zattrs", "obs/zarr.json"]  # They tell an old AnnData store from other groups.
    listing = [] if place.on_web else [CHILDREN]
    labels = _coordinate_keys(place, guess)
    data = sorted(guess.keys() - top_folders(labels))[:GUESSED_INDEXES]
    place.look_ahead([*listing, *wanted, *labels], _index_keys(place, data, COMMIT_KEYS))
    members = [name for name in _children(place) or () if name not in _METADATA]
    place.look_ahead([f"{member}/{name}" for member in members for name in {"zarr.json", *names}])
    found = {member: readable(place.child(member), names) for member in members}
    return place.look_ahead(_coordinate_keys(place, found))


def _consolidated(place: Place, names: tuple[str, ...]) -> dict[str, dict[str, bytes]]:
    """The metadata files of each member, as the group's consolidated metadata has them."""
    members: dict[str, dict[str, bytes]] = {}
    with contextlib.suppress(RefusedError, ValueError, KeyError, TypeError, AttributeError):
        if names == ("zarr.json",):
            listed = json.loads(place.get("zarr.json") or b"")["consolidated_metadata"]["metadata"]
            listed = {f"{member}/zarr.json": document for member, document in listed.items()}
        else:
            listed = json.loads(place.get(".zmetadata") or b"")["metadata"]
        for key, document in listed.items():
            if key.count("/") == 1:
                member, name = key.split("/")
                members.setdefault(member, {})[name] = json.dumps(document).encode()
    return members


def _coordinate_keys(place: Place, members: Mapping[str, dict[str, bytes]]) -> list[str]:
    """The chunks of the members that label others, and of times, which xarray tries to decode."""
    arrays = {}
    named = set()
    for name, documents in members.items():
        with contextlib.suppress(BlockCURError, KeyError):  # Not an array, or not one that we read.
            array = StoredArray.open(place, documents)
            attrs = attributes(documents, place)
            dims = attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", ())
            named |= {*(dims or ()), *str(attrs.get("coordinates")).split()}
            named |= {
                str(attrs.get("bounds")),
                name if " since " in str(attrs.get("units")) else "",
            }
            arrays[name] = array
    return [
        f"{name}/{key}"
        for name, array in arrays.items()
        if name in named and math.prod(array.shape) * array.dtype.itemsize <= LARGEST_COORDINATE
        for key in array.keys()  # noqa: SIM118
    ]


def open_group(place: Place) -> zarr.Group:
    consolidated = None if place.remote and _children(place) is None else False
    with place.guarded("open"):
        return zarr.open_group(
            _store(place), mode="r", path=place.prefix, use_consolidated=consolidated
        )


def open_dataset(place: Place) -> xr.Dataset | None:
    """The group as xarray sees it, or None if xarray did not write it."""
    place = _look_into(place)
    # Consolidated metadata goes stale, so it is used only where listing may be impossible.
    unlisted = place.remote and _children(place) is None
    version = 3 if "zarr.json" in read_documents(place) else 2
    with place.guarded("open"), without_remarks():
        for consolidated in (True, False) if unlisted else (False,):
            try:
                dataset: xr.Dataset = xr.open_zarr(
                    _store(place),
                    group=place.prefix or None,
                    chunks=None,
                    consolidated=consolidated,
                    zarr_format=version,
                )
                return dataset
            except RefusedError:
                if consolidated or not unlisted:
                    raise
            except (KeyError, ValueError, TypeError, FileNotFoundError, PermissionError):
                continue
    return None


def is_group(place: Place) -> bool:
    try:
        return bool(read_documents(place))
    except OutageError:
        raise
    except OSError:  # Access to an array does not imply access to what holds it.
        return False


def store_root(place: Place) -> tuple[Place, list[str]]:
    """The outermost Zarr node around `place`, and the path from there."""
    path: list[str] = []
    place = place.look_ahead([], DOCUMENTS, DOCUMENTS)
    while (above := place.split()) is not None and is_group(above[0]):
        place = above[0]
        path = [above[1], *path]
    return place, path
