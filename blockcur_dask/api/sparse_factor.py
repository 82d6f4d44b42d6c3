"""A Dask array of scipy.sparse chunks that `@` works on; Dask's own matmul cannot take them."""

from typing import Any

import dask.array as da
import numpy as np

from blockcur_dask.api.factor_array import FactorArray
from blockcur_dask.maths.arrays import dense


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
