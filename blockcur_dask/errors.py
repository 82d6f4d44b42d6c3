"""The errors and the warning that we raise. Each error is also the built-in that fits."""

import importlib
import os
import sys
import warnings
from types import FrameType, ModuleType

_PACKAGE = os.path.dirname(__file__) + os.sep


class BlockCURError(Exception):
    """Base of every error that blockcur_dask raises."""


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


def warn(message: str) -> None:
    """Issue a `BlockCURWarning` that points at the first caller outside this package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BlockCURWarning, stacklevel=level)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}, which is not installed. Install the '{extra}' extra: "
            f'pip install ".[{extra}]" in the blockcur_dask checkout.'
        ) from error
