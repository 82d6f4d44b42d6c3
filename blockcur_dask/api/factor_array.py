"""The base of the Dask arrays that `cur.C` and `cur.R` return."""

from typing import Self

import dask.array as da

from blockcur_dask.execution.dask_internals import meta_of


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
