"""The errors and the warning that we raise. Each error is also the built-in that fits."""

import contextlib
import importlib
import os
import re
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from types import FrameType, ModuleType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep
_HIDDEN = ("Cc", "Cf", "Cs", "Zl", "Zp")


class BlockCURError(Exception):
    """Base of every error that blockcur_dask raises."""

    def __init__(self, message: object = "") -> None:
        super().__init__(_shown(str(message)))


class BlockCURWarning(UserWarning):
    """The run went on, but its cost or its answer deserves a look."""


class InputError(BlockCURError, ValueError):
    """The data or an argument cannot be used as it is."""


class InputTypeError(InputError, TypeError):
    """The data or an argument is of the wrong kind."""


class OutOfRangeError(InputError, IndexError):
    """A position lies outside the matrix."""


class NotFoundError(BlockCURError, FileNotFoundError):
    """A path, or a chunk that must exist, does not."""


class ExistsError(BlockCURError, FileExistsError):
    """Writing would replace something."""


class StorageError(BlockCURError, OSError):
    """A store could not be read or written."""


class TooLargeError(BlockCURError, MemoryError):
    """The work is projected not to fit in memory."""


class ClusterError(BlockCURError, RuntimeError):
    """The Dask client cannot do what was asked."""


class MissingExtraError(BlockCURError, ImportError):
    """An optional dependency is not installed."""


def printable(text: str) -> str:
    """Control characters as escapes, so that a label cannot steer the terminal."""
    return "".join(
        c.encode("unicode_escape").decode() if unicodedata.category(c) in _HIDDEN else c
        for c in text
    )


def _shown(message: str) -> str:
    return "\n".join(map(printable, message.split("\n")))


@contextlib.contextmanager
def ignoring(*categories: type[Warning], message: str = "") -> Iterator[None]:
    """Ignore another library's warnings for a while, in a way that is safe on threads.

    `warnings.catch_warnings` restores the whole list of filters, so two threads that overlap leave
    one's filters in place for good. This adds and removes only its own.
    """
    filters: Any = warnings.filters
    ours = [("ignore", re.compile(message), each, None, 0) for each in categories]
    filters[:0] = ours
    try:
        yield
    finally:
        for each in ours:
            with contextlib.suppress(ValueError):  # Someone has reset the filters.
                filters.remove(each)


def warn(message: str) -> None:
    """Issue a `BlockCURWarning` that points at the first caller outside this package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(_shown(message), BlockCURWarning, stacklevel=level)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}, which is not installed. Install the '{extra}' extra: "
            f'pip install ".[{extra}]" in the blockcur_dask checkout.'
        ) from error
