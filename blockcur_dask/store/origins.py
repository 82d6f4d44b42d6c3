"""Where a source's data lies, so that no write replaces it."""

import io
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.storage import MemoryStore, StorePath

from blockcur_dask.errors import InputError
from blockcur_dask.store.place import Place, is_url

_SAME_PROTOCOL = {"s3a": "s3", "gcs": "gs", "az": "abfs", "abfss": "abfs"}


@dataclass(frozen=True)
class Origins:
    """The locations that a source is read from, without credentials; all of them if `complete`."""

    addresses: tuple[str, ...] = ()
    complete: bool = True

    @classmethod
    def at(cls, *places: Place) -> "Origins":
        addresses = tuple(dict.fromkeys(map(_address, places)))
        # A store of an unknown class may be another name for any path or bucket.
        # So may a reference file system, whose chunks lie in other files.
        hidden = any(each.startswith("<") for each in addresses)
        return cls(addresses, not (hidden or any(str(p).startswith("reference:") for p in places)))

    def __or__(self, other: "Origins") -> "Origins":
        addresses = tuple(dict.fromkeys(self.addresses + other.addresses))
        return Origins(addresses, self.complete and other.complete)

    def around(self, place: Place) -> bool:
        """Whether `place` is one of these locations, or lies in one."""
        return any(_lies_in(_address(place), each) for each in self.addresses)

    def protect(self, place: Place, foreign: bool) -> None:
        """Refuse to write where the source is. `foreign`: a store that is not ours is there."""
        holds = any(_lies_in(each, _address(place)) for each in self.addresses)
        if holds or (foreign and self.around(place)):
            raise InputError(
                f"{place} holds the matrix that this is made from, which is never replaced. "
                "Write to another path."
            )
        if foreign and not self.complete:
            raise InputError(
                f"{place} is a Zarr store that blockcur did not write, and it may hold the source, "
                "whose location cannot be told. Write to another path, or delete it yourself first."
            )


def _address(place: Place) -> str:
    inner = place.unwrapped
    if isinstance(inner.base, MemoryStore):
        return f"{inner.base}/{inner.prefix}".rstrip("/")
    address = str(inner).rpartition("::")[2].removeprefix("file://").removeprefix("local://")
    if address.startswith("<"):
        return f"<{id(inner.base)}>/{inner.prefix}".rstrip("/")
    protocol, mark, rest = address.partition("://")
    return f"{_SAME_PROTOCOL.get(protocol, protocol)}{mark}{rest}"


def _lies_in(inner: str, outer: str) -> bool:
    if any(is_url(each) or each.startswith("<") for each in (inner, outer)):
        return f"{inner}/".startswith(f"{outer}/")
    # Links, mounts and case-blind file systems give one folder several names.
    paths = [Path(inner), Path(inner).resolve()]
    around = {each for path in paths for each in (path, *path.parents)}
    if not os.path.exists(outer):
        return Path(outer) in around
    return any(each.exists() and each.samefile(outer) for each in around)


class _Inspector(cloudpickle.Pickler):
    """Visits everything that an object refers to, as pickling does, and notes the stores."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.places: list[Place] = []
        self.saw_array = False

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, zarr.Array | zarr.Group):
            item = item.store_path
        if isinstance(item, StorePath | Store | Place):
            self.places.append(Place.of(item))
        elif isinstance(item, np.ndarray):
            self.saw_array = self.saw_array or item.size > 0
        else:
            return super().reducer_override(item)
        return tuple, ()


def origins_of(array: da.Array) -> Origins:
    """The stores in a Dask array's graph. A task may also open one by name, which is not seen."""
    graph = array.__dask_graph__()
    layers, needs = getattr(graph, "layers", {"": graph}), getattr(graph, "dependencies", {})
    places, complete = [], True
    for name, layer in layers.items():
        inspector = _Inspector()
        try:
            inspector.dump(layer)
        except Exception:  # An open file or a lock; each refuses in a way of its own.
            complete = False
        places += inspector.places
        if not (needs.get(name) or inspector.places or inspector.saw_array):
            complete = False
    return Origins.at(*places) | Origins(complete=complete and (bool(places) or len(layers) == 1))
