"""Finding an array in a Zarr store or group, with its labels."""

import contextlib
import hashlib
import json
import math
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import RangeByteRequest, Store

from blockcur_dask.errors import BlockCURError, InputError, NotFoundError
from blockcur_dask.matrix.axes import check_size
from blockcur_dask.matrix.interfaces import Provenance
from blockcur_dask.matrix.labels import Labels, coords_of
from blockcur_dask.readers.files import choose_variable, dataset_variable, taken, with_identifiers
from blockcur_dask.readers.packing import Packing, with_zarr_2_fill, without_packing
from blockcur_dask.readers.source_array import SourceArray
from blockcur_dask.storage.fetcher import fetch
from blockcur_dask.storage.folder import ByteRange
from blockcur_dask.storage.label_store import unpack_labels
from blockcur_dask.storage.place import OutageError, Place, RefusedError
from blockcur_dask.storage.records import (
    COMMIT_KEYS,
    EXTRAS,
    committed_at,
    extras_of,
    our_record,
    read_small_arrays,
    top_folders,
)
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
from blockcur_dask.storage.zarr_internals import Wrapper

# Zarr groups, as Zarr and as xarray see them, opened in few round trips.
#
# Zarr and xarray ask for one file after another. On a remote store we first fetch, in a batch or
# two, what they are going to ask for, and then answer them from that.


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


class _Fetched(Wrapper):
    """Gives Zarr and xarray our fetcher, what was fetched ahead, and errors without credentials."""

    def __init__(self, store: Store, place: Place) -> None:
        super().__init__(store)
        self.place = place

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


# The array that a Zarr location means, with the labels and packing that xarray would give it.


_STRUCTURE = ("_ARRAY_DIMENSIONS", "coordinates")
"""Attributes that become dimensions and coordinates."""


def find_in_zarr(place: Place, documents: dict[str, bytes], variable: str | None) -> SourceArray:
    if is_array(documents, place):
        if variable is not None:
            raise InputError(f"{place} is one array, so variable={variable!r} has no meaning.")
        return _array(place, documents, None)
    attrs = attributes(documents, place)
    if "blockcur" in attrs and variable is None:
        raise InputError(
            f"{place} is a saved {attrs['blockcur'].get('kind')}, not a matrix. Open a result "
            "with bc.load or `blockcur info`."
        )
    inner = {} if variable is None else read_documents(place.child(variable))
    if variable is not None and inner and is_array(inner, place):
        return _member(place, variable, inner, None)
    dataset = open_dataset(place)
    if dataset is not None and dataset.data_vars:
        name = dataset_variable(dataset, variable, str(place))
    else:
        with place.guarded("list"), without_remarks():
            nodes = open_group(place).members(max_depth=None)
        shapes = {name: node.shape for name, node in nodes if isinstance(node, zarr.Array)}
        if not shapes and place.on_web:
            raise NotFoundError(
                f"The server shows no array in the group {place}, and may not list its files. "
                "Name the array with variable= (--variable), or consolidate the group's metadata."
            )
        name = choose_variable(shapes, variable, str(place))
        dataset = None
    if not (inner := read_documents(place.child(name))):
        raise NotFoundError(f"{place} lists {name!r}, but it is not there. Restore the store.")
    return _member(place, name, inner, dataset)


def _member(
    group: Place, name: str, documents: dict[str, bytes], dataset: xr.Dataset | None
) -> SourceArray:
    found = _array(group.child(name), documents, dataset)
    return replace(found, notes=(taken(name), *found.notes))


def unlabelled_array(place: Place, documents: dict[str, bytes]) -> SourceArray:
    """The array whose metadata is `documents`, with its packing. Nothing more is read."""
    attrs = attributes(documents, place)
    if "blockcur" in attrs:  # Ours hold decoded values.
        extras = extras_of(our_record(attrs, "matrix", place), place)
        array = StoredArray.open(place, documents, complete=True)
        provenance = Provenance(place, extras=extras)
    else:
        array = StoredArray.open(place, documents)
        if "_ARRAY_DIMENSIONS" in attrs and "zarr.json" not in documents:
            attrs = with_zarr_2_fill(attrs, array.metadata.fill_value)
        provenance = Provenance(place, extras="", decoding=Packing.of(attrs, array.dtype))
    return SourceArray(array, provenance=replace(provenance, version=partial(_version, array)))


def _array(place: Place, documents: dict[str, bytes], dataset: xr.Dataset | None) -> SourceArray:
    found = unlabelled_array(place, documents)
    attrs = attributes(documents, place)
    if (record := attrs.get("blockcur")) is not None:
        labels = _ingested_labels(place, record)
        _check_unresized(place, found.data.shape, record, labels)
        notes = tuple(record["notes"])
        positions = _user_positions(place, record)
        if record.get("settings", {}).get("na_values") == []:  # Its values were declared data.
            found = replace(found, may_hold_codes=False)
        return replace(found, ingested=record, labels=labels, notes=notes, user_positions=positions)
    check_size(found.data.shape, found.data.chunks)
    dims = attrs.get("_ARRAY_DIMENSIONS") or getattr(found.data.metadata, "dimension_names", None)
    if not dims or None in dims or len(set(dims)) < len(dims):
        return found
    parent, name = place.split() or (None, None)
    if dataset is None and parent is not None and is_group(parent):
        dataset = open_dataset(parent)
    labelled = dataset is not None and name in dataset.variables
    array = with_identifiers(dataset, name) if dataset is not None and labelled else None
    return replace(
        found,
        dims=tuple(dims),
        coords=xr.Dataset() if array is None else coords_of(array),
        name=name if labelled else None,
        attrs={k: v for k, v in without_packing(attrs).items() if k not in _STRUCTURE},
    )


def _ingested_labels(place: Place, record: dict[str, Any]) -> Labels | None:
    if record["labels"] is None:
        return None
    dataset = read_small_arrays(
        place.child(f"{extras_of(record, place)}/labels"), record["label_files"]
    )
    return unpack_labels(dataset, record["labels"])


def _user_positions(place: Place, record: dict[str, Any]) -> np.ndarray | None:
    if "order_files" not in record:
        return None
    return read_small_arrays(place.child(f"{EXTRAS}/order"), record["order_files"])["order"].values


def _check_unresized(
    place: Place, shape: tuple[int, ...], record: dict[str, Any], labels: Labels | None
) -> None:
    """Zarr can append to a store of ours, but not to its labels or its list of blocks."""
    axis = record["axis"]
    widths = record["block_widths"]
    cut = 1 if axis else len(shape) - 1
    now = (math.prod(shape[:cut]), math.prod(shape[cut:]))
    if labels is not None and now != (labels.size_of(0), labels.size_of(1)):
        what = f"its labels are for {labels.size_of(0)} x {labels.size_of(1)}"
    elif isinstance(widths, list) and sum(widths) != now[axis]:
        what = f"its blocks cover {sum(widths)} {'columns' if axis else 'rows'}"
    else:
        return
    raise InputError(
        f"{place} was resized after it was ingested: it is {now[0]} x {now[1]}, but {what}. Ingest "
        "all the data again and add rows with append=True, or "
        "pass dask.array.from_zarr(path) to take it without them."
    )


def _version(array: StoredArray) -> str | None:
    stats = array.place.stats(array.keys())
    if not all(mark or size < 0 for size, mark in stats):
        return None
    about = repr((str(array.place), read_documents(array.place), stats))
    return hashlib.sha1(about.encode(), usedforsecurity=False).hexdigest()
