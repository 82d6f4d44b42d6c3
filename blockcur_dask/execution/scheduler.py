"""What runs on the scheduler process, off its event loop: our imports, and R's SVD."""

import contextlib
import os
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from blockcur_dask.errors import warn

_prepared: weakref.WeakSet[Any] = weakref.WeakSet()


@dataclass(frozen=True)
class PlacedSVD:
    """Left singular vectors and singular values, and the process that computed them."""

    left: np.ndarray
    values: np.ndarray
    location: str
    pid: int


def prepare_scheduler(client: Any) -> None:
    """Import this package there, as unpickling a first graph would stall it for seconds."""

    async def import_blockcur() -> None:
        import asyncio
        import importlib

        await asyncio.to_thread(importlib.import_module, "blockcur_dask.api.functions")

    if client not in _prepared:
        # Where this is forbidden or fails, the graph brings the import, or its error, by itself.
        with contextlib.suppress(Exception):
            client.run_on_scheduler(import_blockcur)
        _prepared.add(client)


def _svd_function() -> Callable[[np.ndarray], Any]:
    """A local function is pickled by value, so the scheduler needs only NumPy to run it."""

    async def svd_of_triangle(triangle: Any) -> Any:
        import asyncio
        import os

        import numpy

        # NumPy's full SVD releases the GIL; SciPy's, and NumPy's values-only one, do not.
        left, values, _ = await asyncio.to_thread(numpy.linalg.svd, triangle, full_matrices=False)
        return left, values, os.getpid()

    return svd_of_triangle


def _svd_here(triangle: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    left, values, _ = np.linalg.svd(triangle, full_matrices=False)
    return left, values, os.getpid()


def svd_on_scheduler(triangle: np.ndarray, client: Any) -> PlacedSVD:
    """The SVD of R's r x r triangular factor: on the scheduler, or here without a client."""
    triangle = np.ascontiguousarray(triangle)
    location = "calling process"
    if client is None:
        left, values, pid = _svd_here(triangle)
        return PlacedSVD(left, values, location, pid)
    try:
        location = "scheduler"
        left, values, pid = client.run_on_scheduler(_svd_function(), triangle)
    except Exception as error:  # A scheduler may lack NumPy or memory, or forbid running code.
        if client.status != "running":
            raise
        warn(
            f"The scheduler could not run R's SVD ({type(error).__name__}), so a worker does. "
            "To run it there, install NumPy on the scheduler and let it run functions."
        )
        location = "worker"
        left, values, pid = client.submit(_svd_here, triangle, pure=False).result()
    return PlacedSVD(left, values, location, pid)
