"""How much memory tasks need, and refusing work that will not fit."""

import math

from dask.utils import format_bytes

from blockcur_dask.errors import TooLargeError
from blockcur_dask.execution.engine import Resources
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.sizes import bytes_of_tiles

PROCESS_BYTES = 200 << 20
"""Python with Dask, Zarr and xarray loaded."""


def reading_bytes(matrix: Matrix, tile_bytes: float | None = None) -> float:
    """One task's memory for reading a tile: a chunk as stored and as decoded, and the tile."""
    chunk = matrix.chunk_entries * (matrix.dtype.itemsize if matrix.stored else matrix.entry_bytes)
    tile = max(tile_bytes or bytes_of_tiles(), chunk)
    if matrix.rows.given_order is not None or matrix.columns.given_order is not None:
        tile = max(tile, matrix.uncut_entries * matrix.entry_bytes)
    return 2 * chunk + min(tile, matrix.nbytes)


def peak_bytes(resources: Resources, each: float, alone: float = 0) -> int:
    """A process's peak with tasks of `each` bytes on all its threads, or one of `alone` bytes."""
    return int(PROCESS_BYTES + (resources.threads - 1) * each + max(each, alone))


def require_memory(needed: float, resources: Resources, what: str, cure: str) -> None:
    if needed > resources.memory:
        raise TooLargeError(
            f"{what} is projected to need {format_bytes(math.ceil(needed))} in "
            f"{resources.holder}, which has {format_bytes(resources.memory)}. {cure}"
        )
