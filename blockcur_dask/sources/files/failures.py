"""Turning what other libraries raise about a file into our own errors."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from blockcur_dask.errors import BlockCURError, InputError, NotFoundError, StorageError


@contextmanager
def reading(path: str, kind: str) -> Iterator[None]:
    """Report any failure inside the block as a fault of `path`, a file of that kind."""
    try:
        yield
    except (BlockCURError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise NotFoundError(
            f"{error.filename or path} does not exist. Every worker must see it under this path."
        ) from error
    except (PermissionError, IsADirectoryError, BlockingIOError) as error:
        raise StorageError(
            f"{path} cannot be opened ({error.strerror or error}). Check that it is a file that "
            "you may read, and that no other program is writing it."
        ) from error
    except Exception as error:
        # Parsers meet damage with anything from KeyError to zlib.error, so no list would do.
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise StorageError(
                f"There is no room for a temporary copy of {path}. Set TMPDIR to a larger disk."
            ) from error
        raise InputError(
            f"{path} cannot be read as {kind}: {str(error).rstrip('.') or type(error).__name__}. "
            "It may be truncated or damaged: download or export it again."
        ) from error


def truncated(path: str, size: int, needed: int) -> InputError:
    """The error for a file that is shorter than its own header says."""
    return InputError(
        f"{path} is truncated: it has {size:,} bytes, and its header promises {needed:,}. "
        "Download or export it again."
    )
