"""Dask arrays that read Zarr, which takes any chunk that it cannot find for the fill value."""

import dask.array as da
import zarr
from dask.array.core import normalize_chunks
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from zarr.storage import LocalStore

from blockcur_dask.errors import InputError
from blockcur_dask.storage.place import Place, local_path
from blockcur_dask.storage.stored import StoredArray, attributes, is_array, read_documents


def safely_read(array: da.Array) -> StoredArray | da.Array:
    """The stored array itself if this is no more than `da.from_zarr` of it.

    Any other comes back with absolute paths, for workers in another working directory.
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
    moved = {
        name: MaterializedLayer({name: _with_absolute_path(source)})
        for name, source in sources.items()
        if type(source.store) is LocalStore and not source.store.root.is_absolute()
    }
    if not moved:
        return array
    graph = HighLevelGraph({**graph.layers, **moved}, graph.dependencies)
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


def _with_absolute_path(source: zarr.Array) -> zarr.Array:
    assert isinstance(source.store, LocalStore)
    store = LocalStore(local_path(source.store.root), read_only=True)
    return zarr.open_array(store, path=source.path, mode="r")
