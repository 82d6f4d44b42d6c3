"""Turning what other libraries raise about a file into our own errors."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager

from blockcur_dask.errors import (
    BlockCURError,
    InputError,
    MissingExtraError,
    NotFoundError,
    StorageError,
    TooLargeError,
)

# How netCDF, HDF5, Zarr, Arrow and zipfile say that they lack a decompressor.
_NO_CODEC = re.compile(
    r"undefined filter|filter .*not (registered|available)|codec not available|unknown codec"
    r"|support for codec .* not built"
    r"|compression (method|type) .*not supported|compression requires",
    re.IGNORECASE,
)


@contextmanager
def reading(path: str, kind: str) -> Iterator[None]:
    """Report any failure inside the block as a fault of `path`, a file of that kind."""
    try:
        yield
    except BlockCURError:
        raise
    except MemoryError as error:
        raise TooLargeError(
            f"Reading {path} as {kind} needs more memory than there is. If the file is small, its "
            "header is wrong: export it again. Otherwise save it as .npy, HDF5 or Zarr, which are "
            "read in pieces."
        ) from error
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
        cause = str(error).rstrip(".") or type(error).__name__
        if _NO_CODEC.search(cause) or type(error).__name__ == "UnknownCodecError":
            raise MissingExtraError(
                f"{path} is compressed with a codec or filter that is not installed ({cause}). "
                "Install it, or write the file again with another compression."
            ) from error
        if isinstance(error, NotImplementedError):
            raise InputError(
                f"{path} uses a part of {kind} that its reader lacks: {cause}. Read it with the "
                "program that wrote it and pass the array or the DataFrame."
            ) from error
        raise InputError(
            f"{path} cannot be read as {kind}: {cause}. "
            "It may be truncated or damaged: download or export it again."
        ) from error


def truncated(path: str, size: int, needed: int) -> InputError:
    """The error for a file that is shorter than its own header says."""
    return InputError(
        f"{path} is truncated: it has {size:,} bytes, and its header promises {needed:,}. "
        "Download or export it again."
    )
