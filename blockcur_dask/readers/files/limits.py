"""Refusing sizes that a header declares and the file cannot hold, before anything is allocated."""

import math
import shutil
import tempfile
from collections.abc import Sequence

from dask.utils import format_bytes

from blockcur_dask.errors import InputError, StorageError, TooLargeError

MOST_EMPTY_LINES = 100_000_000
"""How far a sparse matrix's rows or columns may outnumber its entries. Each costs memory."""
ALWAYS_BELIEVED_BYTES = 1 << 30
MOST_COMPRESSION = 10_000
"""Beyond `ALWAYS_BELIEVED_BYTES`, how many times larger than its storage an array may be."""


def check_sparse_shape(where: str, shape: Sequence[int], entries: int) -> None:
    """Refuse a sparse matrix whose empty rows or columns alone would fill the memory."""
    if min(shape) < 0:
        raise InputError(f"{where} declares a negative size, {_text(shape)}. Export it again.")
    if max(shape) > entries + MOST_EMPTY_LINES:
        raise TooLargeError(
            f"{where} declares a sparse matrix of {_text(shape)} with {entries:,} entries. At most "
            f"{MOST_EMPTY_LINES:,} more rows or columns than entries are allowed. Correct its "
            "header, or leave out the empty rows and columns."
        )


def check_backed(where: str, shape: Sequence[int], itemsize: int, stored_bytes: int) -> None:
    """Refuse a large array that is far larger than any compression of `stored_bytes` explains."""
    nbytes = math.prod(map(int, shape)) * itemsize
    if nbytes > max(ALWAYS_BELIEVED_BYTES, MOST_COMPRESSION * stored_bytes):
        raise TooLargeError(
            f"{where} declares {_text(shape)} values ({format_bytes(nbytes)}) but stores only "
            f"{format_bytes(stored_bytes)}, so nearly all of them were never written. Write the "
            "file again, as a sparse matrix if it is one."
        )


def check_room(where: str, nbytes: int) -> None:
    """Refuse a temporary copy that the disk cannot hold."""
    free = shutil.disk_usage(tempfile.gettempdir()).free
    if nbytes > free:
        raise StorageError(
            f"A temporary copy of {where} needs {format_bytes(nbytes)}, and {format_bytes(free)} "
            "is free. Set TMPDIR to a larger disk."
        )


def _text(shape: Sequence[int]) -> str:
    return " x ".join(f"{size:,}" for size in shape)
