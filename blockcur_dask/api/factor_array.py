"""What our subclasses of Dask's array share."""

from typing import Self

import dask.array as da


class _AsDaskArray(type):
    """xarray puts the types of a Dataset's lazy arrays in a set, and refuses more than one."""

    def __eq__(cls, other: object) -> bool:
        return other is da.Array or isinstance(other, _AsDaskArray)

    def __hash__(cls) -> int:
        return hash(da.Array)


class FactorArray(da.Array, metaclass=_AsDaskArray):
    __slots__ = ()

    @classmethod
    def of(cls, array: da.Array) -> Self:
        return cls(array.dask, array.name, array.chunks, meta=array._meta)
