"""The Dask arrays that `cur.C` and `cur.R` return."""

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, Self

import dask.array as da
import numpy as np

from blockcur_dask.execution.clients import choose_client
from blockcur_dask.execution.dask_internals import current_client, in_task, meta_of
from blockcur_dask.execution.engine import local_threads
from blockcur_dask.execution.graph import UniqueGraph
from blockcur_dask.maths.arrays import dense, spans
from blockcur_dask.matrix.axes import edges_of, spans_of
from blockcur_dask.sizes import bytes_of_tiles

# The base of the Dask arrays that `cur.C` and `cur.R` return.


class _AsDaskArray(type):
    """Makes a subclass compare equal to Dask's array class.

    xarray puts the types of a Dataset's lazy arrays in a set, and refuses more than one.
    """

    def __eq__(cls, other: object) -> bool:
        return other is da.Array or isinstance(other, _AsDaskArray)

    def __hash__(cls) -> int:
        return hash(da.Array)


class FactorArray(da.Array, metaclass=_AsDaskArray):
    __slots__ = ()

    @classmethod
    def of(cls, array: da.Array) -> Self:
        """The same graph and chunks, as an array of this class."""
        return cls(array.dask, array.name, array.chunks, meta=meta_of(array))


# A Dask array that is quick to compute: its tiles are held, so joining them is the whole cost.


STRIP_BYTES = 2 << 20
"""Tiles are copied in strips of rows this large, so that each page is filled while in cache."""
BYTES_A_THREAD = 8 << 20
"""Less than this is not worth another thread."""


class DenseFactor(FactorArray):
    """A dense C or R, whose tiles are joined in the caller's process, on all its cores."""

    __slots__ = ()

    def __dask_postcompute__(self) -> tuple[Any, tuple[Any, ...]]:
        finalize, arguments = super().__dask_postcompute__()
        return _joined, (finalize, *arguments)

    def compute(self, **kwargs: Any) -> Any:
        """Join the tiles here. Dask would first do so on a worker, which may not have the room."""
        client = None if kwargs else current_client()
        if client is None:
            return super().compute(**kwargs)
        join, arguments = self.__dask_postcompute__()
        keys = self.__dask_keys__()
        graph = self.__dask_optimize__(self.__dask_graph__(), keys)
        tile_bytes = int(math.prod(self.chunksize)) * self.itemsize
        with ExitStack() as stack:
            client = choose_client(client, stack)  # In a task, this frees the worker's thread.
            futures = client.get(UniqueGraph(graph), keys, sync=False)
            tiles = _gathered(client, futures, tile_bytes)
        return join(tiles, *arguments)


def _gathered(client: Any, bands: list[list[Any]], tile_bytes: int) -> list[list[Any]]:
    """The tiles, a few at a time: a worker loads all that one request asks for, even from disk."""
    futures = [future for band in bands for future in band]
    tiles = []
    for batch in spans(len(futures), max(1, int(bytes_of_tiles(3) // max(1, tile_bytes)))):
        tiles += client.gather(futures[batch], direct=_direct(client))
    return [tiles[band] for band in spans(len(tiles), len(bands[0]))]


def _direct(client: Any) -> bool | None:
    """A local cluster's workers can always be reached, which spares a copy in the scheduler."""
    from distributed import LocalCluster

    local = isinstance(client.cluster, LocalCluster) and client.direct_to_workers is None
    return local or None


def _joined(bands: list[list[Any]], finalize: Any, *arguments: Any) -> Any:
    """The tiles as one new array, copied on all cores."""
    tiles = [tile for band in bands for tile in band]
    if any(type(tile) is not np.ndarray for tile in tiles):  # Assigning to it may have masked some.
        return finalize(bands, *arguments)
    rows = spans_of(edges_of([len(band[0]) for band in bands]))
    width = sum(tile.shape[1] for tile in bands[0])
    whole = np.empty((rows[-1].stop, width), tiles[0].dtype)
    strips = [
        ([tile[strip] for tile in band], whole[at][strip])
        for band, at in zip(bands, rows, strict=True)
        for strip in spans(len(band[0]), STRIP_BYTES // max(1, whole[0].nbytes))
    ]

    def fill(share: slice) -> None:
        for parts, target in strips[share]:
            np.concatenate(parts, axis=1, out=target)

    threads = 1 if in_task() else min(local_threads(), whole.nbytes // BYTES_A_THREAD + 1)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, spans(len(strips), -(-len(strips) // threads))))
    return whole


# A Dask array of scipy.sparse chunks that `@` works on; Dask's own matmul cannot take them.


class SparseFactor(FactorArray):
    """A sparse C or R. Its products are dense Dask arrays."""

    __slots__ = ()

    def __matmul__(self, other: Any) -> da.Array:
        return _matmul(self, other)

    def __rmatmul__(self, other: Any) -> da.Array:
        return _matmul(other, self)

    def __array_ufunc__(self, numpy_ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if numpy_ufunc is np.matmul and method == "__call__" and not kwargs:
            return _matmul(*inputs)
        return super().__array_ufunc__(numpy_ufunc, method, *inputs, **kwargs)

    def __array__(self, dtype: Any = None, copy: Any = None, **kwargs: Any) -> np.ndarray:
        return np.asarray(dense(self.compute()), dtype)


def _matmul(a: Any, b: Any) -> da.Array:
    a, b = (x if isinstance(x, da.Array) else da.from_array(x, asarray=False) for x in (a, b))
    if a.ndim == 1:
        return _matmul(a[None], b)[0]
    if b.ndim == 1:
        return _matmul(a, b[:, None])[:, 0]
    meta = np.empty((0, 0, 0), np.result_type(a.dtype, b.dtype))
    parts = da.blockwise(_part, "ikj", a, "ik", b, "kj", adjust_chunks={"k": 1}, meta=meta)
    return parts.sum(axis=1)


def _part(a: Any, b: Any) -> np.ndarray:
    return dense(a @ b)[:, None, :]
