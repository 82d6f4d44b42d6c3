"""Dask arrays that read Zarr, which takes any chunk that it cannot find for the fill value."""

from typing import Any

import dask.array as da
import zarr
from dask.array.core import normalize_chunks
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from zarr.abc.store import Store
from zarr.storage import LocalStore, StorePath, WrapperStore

from blockcur_dask.errors import InputError
from blockcur_dask.store.codecs import is_intact
from blockcur_dask.store.place import Place, local_path
from blockcur_dask.store.stored_array import (
    StoredArray,
    attributes,
    damaged_chunk,
    is_array,
    missing_chunk,
    read_documents,
)


def safely_read(array: da.Array) -> StoredArray | da.Array:
    """The stored array itself if this is no more than `da.from_zarr` of it.

    Any other comes back with absolute paths, for workers in another working directory, and with
    a check on every chunk that it takes from a matrix of ours.
    """
    graph = array.__dask_graph__()
    if not isinstance(graph, HighLevelGraph):
        return array
    sources = {
        name: layer[name]
        for name, layer in graph.layers.items()
        if name.startswith("original-") and isinstance(layer.get(name), zarr.Array)
    }
    whole = sources.get(f"original-{array.name}")
    if array.name.startswith("from-zarr") and whole is not None:
        stored = _stored(whole)
        if stored and (stored.shape, stored.dtype) == (array.shape, array.dtype):
            same_chunks = normalize_chunks(stored.chunks, stored.shape) == array.chunks
            if same_chunks:
                return stored
    safer = {
        name: MaterializedLayer({name: reopened})
        for name, source in sources.items()
        if (reopened := _reopened(source)) is not source
    }
    if not safer:
        return array
    graph = HighLevelGraph({**graph.layers, **safer}, graph.dependencies)
    return da.Array(graph, array.name, array.chunks, meta=array._meta)


def _stored(source: zarr.Array) -> StoredArray | None:
    place = Place.of(source.store_path)
    documents = read_documents(place)
    if not is_array(documents, place):
        return None
    try:
        return StoredArray.open(place, documents, "blockcur" in attributes(documents, place))
    except InputError:  # Zarr reads some arrays that we do not.
        return None


def _reopened(source: zarr.Array) -> zarr.Array:
    store = source.store
    if type(store) is LocalStore and not store.root.is_absolute():
        store = LocalStore(local_path(store.root), read_only=True)
    if "blockcur" in source.attrs:
        store = _Complete(store)
    if store is source.store:
        return source
    return zarr.Array(zarr.AsyncArray(source.metadata, StorePath(store, source.path)))


class _Complete(WrapperStore[Store]):
    """A store in which every chunk was written, and ends in its checksum."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return self._checked(key, byte_range, await self._store.get(key, prototype, byte_range))

    def get_sync(self, key: str, *, prototype: Any = None, byte_range: Any = None) -> Any:
        """Newer Zarr may read this way, from a store that can."""
        store: Any = self._store
        found = store.get_sync(key, prototype=prototype, byte_range=byte_range)
        return self._checked(key, byte_range, found)

    def _checked(self, key: str, byte_range: Any, found: Any) -> Any:
        if found is None:
            raise missing_chunk(key, Place.of(self._store))
        if byte_range is None and not is_intact(found.as_numpy_array()):
            raise damaged_chunk(key, Place.of(self._store), "its checksum does not match")
        return found
