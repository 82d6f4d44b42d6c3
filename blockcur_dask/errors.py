"""The errors and the warning that we raise. Each error is also the built-in that fits."""

import contextlib
import importlib
import inspect
import os
import unicodedata
import warnings
from types import FrameType, ModuleType

_NOT_CALLERS = (os.path.dirname(__file__) + os.sep, contextlib.__file__)
"""Our own files, and that of the wrappers around our decorated functions."""
_HIDDEN = ("Cc", "Cf", "Cs", "Zl", "Zp")
"""Unicode's categories of control, format and separator characters."""
EXTRAS = {
    "netcdf": "netCDF4",
    "hdf5": "h5py",
    "parquet": "pyarrow",
    "anndata": "anndata h5py",
    "excel": "python-calamine",
    "plink": "bed-reader",
    "s3": "s3fs",
    "http": "aiohttp",
    "plot": "matplotlib",
    "sklearn": "scikit-learn",
    "demo": "netCDF4 iris-sample-data",
}
"""The libraries that each extra installs."""


class BlockCURError(Exception):
    """Base of every error that blockcur_dask raises."""

    def __init__(self, message: object = "") -> None:
        super().__init__(_shown(str(message)))


class BlockCURWarning(UserWarning):
    """The run is costly, or missed a goal. Whatever could make its answer wrong is an error."""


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


def warn(message: str) -> None:
    """Issue a `BlockCURWarning` that points at the first caller outside this package."""
    level = 1
    frame: FrameType | None = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_CALLERS):
        frame = frame.f_back
        level = level + 1
    warnings.warn(_shown(message), BlockCURWarning, stacklevel=level)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install the libraries of its `extra`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        if isinstance(error, ModuleNotFoundError) and error.name == package:
            fault = "is not installed"
            command = "pip install"
        else:
            fault = f"could not be imported ({error})"
            command = "pip install --upgrade"
        raise MissingExtraError(
            f"{purpose} needs {package}, which {fault}. Install the libraries of the '{extra}' "
            f"extra: {command} {EXTRAS.get(extra, package)}"
        ) from error
