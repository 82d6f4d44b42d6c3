"""Looking inside a Dask array's graph. All of our input code's use of its layout is here.

Dask has no public way to ask what an array is made from. Without an answer, a store that was opened
with xarray would not find its index, and its valid range would go unchecked.
tests/readers/test_dask_internals.py fails when Dask lays out or names its layers otherwise.
"""

import re
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.array.core import getter, getter_nofancy
from dask.blockwise import Blockwise
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.tokenize import tokenize
from zarr.abc.store import Store
from zarr.storage import LocalStore, StorePath, WrapperStore

from blockcur_dask.readers.xarray_internals import backend_of
from blockcur_dask.sizes import SIZES
from blockcur_dask.storage.origins import held_by
from blockcur_dask.storage.place import Place, local_path
from blockcur_dask.storage.stored_array import damaged_chunk, is_intact, missing_chunk

_WRAPPED = "original-"
"""How `da.from_array` names the layer that holds its argument."""
_REARRANGING = re.compile(
    r"(getitem|vindex-merge|transpose|reshape|rechunk-\w+|concatenate|stack|broadcast_to)-[0-9a-f]+"
)
"""The names of layers that select or move values and change none."""


def meta_of(data: Any) -> Any:
    """An empty array of the kind of a Dask array's chunks; any other array itself."""
    return data._meta if isinstance(data, da.Array) else data


def wrapped_arrays(array: da.Array) -> dict[str, Any]:
    """Each object that `da.from_array` put in the graph, by the name of its layer."""
    layers = getattr(array.__dask_graph__(), "layers", {})
    return {
        name: layer[name]
        for name, layer in layers.items()
        if name.startswith(_WRAPPED) and name in layer
    }


def unmodified_source(array: da.Array) -> Any:
    """The object that `da.from_array` was given, if at most a rechunk has followed; else None."""
    graph = array.__dask_graph__()
    name = array.name
    if not isinstance(graph, HighLevelGraph):
        return None
    while name.startswith("rechunk-") and len(graph.dependencies.get(name, ())) == 1:
        (name,) = graph.dependencies[name]
    source = wrapped_arrays(array).get(_WRAPPED + name)
    read = getattr(getattr(graph.layers.get(name), "task", None), "func", None)
    same = getattr(source, "shape", None) == array.shape and read in (getter, getter_nofancy)
    return source if same else None


def rearranged_sources(array: da.Array) -> list[Any]:
    """What `da.from_array` was given, if values were since only selected or moved; else []."""
    graph = array.__dask_graph__()
    if not isinstance(graph, HighLevelGraph):
        return []
    sources = wrapped_arrays(array)
    for name in graph.layers.keys() - sources.keys():
        rearranges = _REARRANGING.fullmatch(name) and graph.dependencies[name]
        if not rearranges and _WRAPPED + name not in sources:
            return []
    return list(sources.values())


def mixes_chunks(array: da.Array) -> bool:
    """Whether any step is neither chunk by chunk nor a mere joining of arrays."""
    graph: Any = array.__dask_graph__()
    return any(
        graph.dependencies[name]
        and not isinstance(layer, Blockwise)
        and not name.startswith(("concatenate-", "stack-"))
        for name, layer in getattr(graph, "layers", {}).items()
    )


def inputs_of(array: da.Array, kinds: tuple[type, ...]) -> list[Any] | None:
    """The objects of these kinds in the graph, and xarray's unread variables.

    None if the graph may also start from something else, other than values that it holds.
    """
    graph = array.__dask_graph__()
    if not isinstance(graph, HighLevelGraph):
        return None
    wrapped = wrapped_arrays(array)
    inputs = []
    for name, layer in graph.layers.items():
        if (backend := backend_of(wrapped.get(name))) is not None:
            inputs.append(backend.array)
            continue
        found, is_seen = held_by(layer, kinds)
        is_derived = bool(graph.dependencies[name])
        if not (is_seen and (found or is_derived or _holds_its_values(layer))):
            return None
        inputs += found
    return inputs


def steps_of(array: da.Array) -> str:
    """Text that changes with how the array is computed.

    Its name covers the arguments of its steps, or is random. But xarray's `map_blocks` leaves the
    function out of it, and Dask goes by the name alone of a function that can be imported.
    """
    functions, _ = held_by(array.__dask_graph__(), (FunctionType,))
    tokens = sorted(tokenize(each, _code_of(each.__code__)) for each in functions)
    return f"{array.name} {tokens}"


def _code_of(code: CodeType) -> list[Any]:
    constants = [_code_of(each) if isinstance(each, CodeType) else each for each in code.co_consts]
    return [code.co_code, code.co_names, constants]


def _holds_its_values(layer: Mapping[Any, Any]) -> bool:
    """Dask names such a layer after its values, or at random. A memory map is named otherwise."""
    return all(type(value) in (np.ndarray, _Tag) for value in layer.values())


class _Tag:
    def __init__(self, value: Any = None) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        """Workers have no use for the value."""
        return _Tag, ()


def tagged(array: da.Array, value: Any) -> da.Array:
    """The same array, for which `tag_of` gives `value`. No array made from it has the tag."""
    graph = HighLevelGraph.merge(array.__dask_graph__())
    key = f"tag-{array.name}"
    layers = {**graph.layers, key: MaterializedLayer({key: _Tag(value)})}
    return _with_graph(array, HighLevelGraph(layers, {**graph.dependencies, key: set()}))


def tag_of(array: da.Array) -> Any:
    key = f"tag-{array.name}"
    layer = getattr(array.__dask_graph__(), "layers", {}).get(key, {})
    return getattr(layer.get(key), "value", None)


def chunk_samples(array: da.Array) -> Iterator[np.ndarray]:
    """All of a small array; the first, middle and last chunk of a large one."""
    from distributed import futures_of

    parts = [array]
    if array.nbytes > SIZES.large_file_bytes:
        places = [tuple((count - 1) * half // 2 for count in array.numblocks) for half in (0, 1, 2)]
        parts = [array.blocks[place] for place in dict.fromkeys(places)]
    for part in parts:
        yield part.compute(scheduler=None if futures_of(part) else "synchronous")


def safely_read(array: da.Array) -> da.Array:
    """The same array, safe from Zarr taking a chunk that it cannot find for the fill value.

    Paths become absolute, for workers in another working directory, and every chunk that comes
    from a matrix of ours is checked.
    """
    safer = {
        name: reopened
        for name, source in wrapped_arrays(array).items()
        if isinstance(source, zarr.Array) and (reopened := _reopened(source)) is not source
    }
    return with_wrapped(array, safer) if safer else array


def with_wrapped(array: da.Array, sources: Mapping[str, Any]) -> da.Array:
    """The same array, reading from `sources` in place of those `wrapped_arrays` of their names."""
    graph: Any = array.__dask_graph__()
    layers = {name: MaterializedLayer({name: source}) for name, source in sources.items()}
    return _with_graph(array, HighLevelGraph({**graph.layers, **layers}, graph.dependencies))


def _with_graph(array: da.Array, graph: HighLevelGraph) -> da.Array:
    return da.Array(graph, array.name, array.chunks, meta=meta_of(array))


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
