"""A value that few callers want, computed when it is first asked for."""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeVar

from blockcur_dask.execution.blas import single_threaded

T = TypeVar("T")


class Deferred(Generic[T]):
    """`call(*args)`. The arguments must be in this process, as a cluster may be gone by then."""

    def __init__(self, call: Callable[..., T], *args: Any) -> None:
        self._call: Callable[[], T] | None = partial(call, *args)
        self.if_known: T | None = None

    @classmethod
    def known(cls, value: T) -> "Deferred[T]":
        result = cls(lambda: value)
        result.get()
        return result

    @property
    def is_known(self) -> bool:
        return self._call is None

    def get(self) -> T:
        if (call := self._call) is not None:
            with single_threaded():
                self.if_known = call()
            self._call = None
        return self.if_known  # type: ignore[return-value]
