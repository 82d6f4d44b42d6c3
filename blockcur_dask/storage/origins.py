"""Where a source's data lies, so that no write replaces it."""

import io
import os
from dataclasses import dataclass
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.storage import StorePath

from blockcur_dask.storage.addresses import address_of, is_path, lies_in
from blockcur_dask.storage.place import Place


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
