"""What makes a result work with Dask's, xarray's and pandas' arrays, past their public interfaces.

Each part serves something that the manual promises, and tests/api/test_array_internals.py fails
when a library changes what it relies on.
"""

import math
import sys
from contextlib import ExitStack
from typing import Any, Self

import dask.array as da
import numpy as np
import pandas as pd

from blockcur_dask.execution.clients import choose_client
from blockcur_dask.execution.dask_internals import current_client, meta_of
from blockcur_dask.execution.graph import UniqueGraph
from blockcur_dask.maths.arrays import Values, dense, spans
from blockcur_dask.matrix.reading import is_sparse
from blockcur_dask.sizes import bytes_of_tiles

_PANDAS_PRODUCTS = (pd.DataFrame.dot.__code__, pd.Series.dot.__code__)


def labels_of_pandas_product() -> pd.Index | None:
    """For an `__array__` that `frame @ ...` has called: the frame's labels along the shared side.

    pandas never defers to the right operand. It asks for an array and multiplies by position, so
    only by looking at who asks can the rows be given in the order of the frame's labels.
    """
    caller = sys._getframe(1).f_back
    if caller is None or caller.f_code not in _PANDAS_PRODUCTS:
        return None
    return caller.f_locals["self"].axes[-1]


class _AsDaskArray(type):
    """Makes a subclass compare equal to Dask's array class.

    xarray puts the types of a Dataset's lazy arrays in a set, and refuses more than one.
    """

    def __eq__(cls, other: object) -> bool:
        return other is da.Array or other is cls

    def __hash__(cls) -> int:
        return hash(da.Array)


class FactorArray(da.Array, metaclass=_AsDaskArray):
    """C or R. It can be computed though larger than a worker, and multiplied though sparse."""

    __slots__ = ()

    @classmethod
    def of(cls, array: da.Array) -> Self:
        """The same graph and chunks, as an array of this class."""
        return cls(array.dask, array.name, array.chunks, meta=meta_of(array))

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

    def __matmul__(self, other: Any) -> da.Array:
        return _matmul(self, other) if _has_sparse(self, other) else super().__matmul__(other)

    def __rmatmul__(self, other: Any) -> da.Array:
        return _matmul(other, self) if _has_sparse(self) else super().__rmatmul__(other)

    def __array_ufunc__(self, numpy_ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        is_product = numpy_ufunc is np.matmul and method == "__call__" and not kwargs
        if is_product and _has_sparse(*inputs):
            return _matmul(*inputs)
        return super().__array_ufunc__(numpy_ufunc, method, *inputs, **kwargs)

    def __array__(self, dtype: Any = None, copy: Any = None, **kwargs: Any) -> np.ndarray:
        if _has_sparse(self):
            return np.asarray(dense(self.compute()), dtype)
        return super().__array__(dtype, copy=copy, **kwargs)


def _has_sparse(*arrays: object) -> bool:
    return any(isinstance(each, FactorArray) and is_sparse(meta_of(each)) for each in arrays)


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


def _matmul(a: Any, b: Any) -> da.Array:
    """A dense product. Dask's own matmul cannot take scipy.sparse chunks."""
    a, b = (x if isinstance(x, da.Array) else da.from_array(x, asarray=False) for x in (a, b))
    if a.ndim == 1:
        return _matmul(a[None], b)[0]
    if b.ndim == 1:
        return _matmul(a, b[:, None])[:, 0]
    meta = np.empty((0, 0, 0), np.result_type(a.dtype, b.dtype))
    parts = da.blockwise(_part, "ikj", a, "ik", b, "kj", adjust_chunks={"k": 1}, meta=meta)
    return parts.sum(axis=1)


def _part(a: Values, b: Values) -> np.ndarray:
    return dense(a @ b)[:, None, :]
