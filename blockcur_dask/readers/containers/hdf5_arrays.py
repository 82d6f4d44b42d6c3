"""Reading the arrays of an HDF5 file, for every format that is built on HDF5."""

import importlib
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from blockcur_dask.errors import InputError, MissingExtraError, NotFoundError, require
from blockcur_dask.readers.files.failures import reading
from blockcur_dask.readers.files.limits import check_backed
from blockcur_dask.readers.files.raw import RawArray, RawMatrix
from blockcur_dask.readers.files.streaming import Stamp, dense_pieces, is_large, piece_shape

# The HDF Group's registered numbers, for files that do not record a filter's name.
_FILTERS = {4: "SZIP", 307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32015: "Zstandard"}
_MATLAB_CLASSES = {"logical": "bool", "single": "float32", "double": "float64"}


def h5py() -> ModuleType:
    return require("h5py", "hdf5", "Reading HDF5")


@contextmanager
def hdf5_file(path: str) -> Iterator[Any]:
    """The open file. A read that fails for want of a compression filter names the filter."""
    library = h5py()
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")  # Importing it registers its filters.
    with library.File(path, "r") as file:
        try:
            yield file
        except OSError as error:
            if missing := file.visititems(lambda _, node: _missing_filter(node)):
                raise missing from error
            raise


def _missing_filter(node: Any) -> MissingExtraError | None:
    if not hasattr(node, "dtype"):
        return None
    settings = node.id.get_create_plist()
    for number, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py().h5z.filter_avail(number):
            name = text(name).partition(";")[0] or _FILTERS.get(number, "unnamed")
            return MissingExtraError(
                f"{node.name} in {node.file.filename} is compressed with HDF5 filter {number} "
                f"({name}), which is not installed. Most come with: pip install hdf5plugin. For "
                "another, set HDF5_PLUGIN_PATH to the folder that holds it."
            )
    return None


@dataclass(frozen=True)
class Hdf5Array:
    """A dataset whose file is opened for each read, so that no handle is held or pickled."""

    file: Stamp
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, dataset: Any) -> "Hdf5Array":
        _check_stored(dataset)
        return cls(_stamp(dataset), dataset.name, dataset.shape, value_dtype(dataset))

    def __getitem__(self, key: Any) -> np.ndarray:
        with reading(self.file.path, "HDF5"):
            self.file.check()
            with hdf5_file(self.file.path) as file:
                values = np.asarray(file[self.name][key])
        if values.dtype.names:
            values = values["real"] + 1j * values["imag"]
        return values.astype(self.dtype, copy=False)


def dataset_data(dataset: Any, transposed: bool = False) -> Any:
    """A dataset in memory if it is small, or else as a `Seekable` or a Dask array."""
    if dataset.ndim == 2 and is_large(dataset.nbytes) and _is_plain_bytes(dataset):
        array = RawArray(_stamp(dataset), dataset.id.get_offset(), dataset.shape, dataset.dtype)
        return RawMatrix(array, transposed)
    data = in_memory_or_pieces(dataset)
    return data.T if transposed else data


def in_memory_or_pieces(dataset: Any) -> Any:
    """A dataset as a NumPy array if it is small, or else as a Dask array."""
    array = Hdf5Array.of(dataset)
    if not is_large(dataset.nbytes):
        return array[...]
    return dense_pieces(array, piece_shape(array.shape, array.dtype.itemsize, dataset.chunks))


def unwritten_fill(dataset: Any) -> np.ndarray | None:
    """If some chunks were never written, the stored number that HDF5 silently reads them as."""
    if not getattr(dataset, "chunks", None) or dataset.dtype.names:
        return None
    count = math.prod(-(-a // b) for a, b in zip(dataset.shape, dataset.chunks, strict=True))
    return np.array(dataset.fillvalue) if dataset.id.get_num_chunks() < count else None


def labels(dataset: Any, count: int, name: str | None = None) -> pd.Index:
    """A dataset of `count` strings or numbers, as an index."""
    if dataset.shape != (count,):
        raise InputError(
            f"{dataset.name} in {dataset.file.filename} has shape {dataset.shape}, but should "
            f"label {count:,} rows or columns. Export the file again."
        )
    _check_stored(dataset)
    values = dataset[...]
    return pd.Index(list(map(text, values)) if values.dtype.kind in "SO" else values, name=name)


def text(value: Any) -> str:
    """A string of the file, which h5py gives as bytes or as text."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def value_dtype(dataset: Any) -> np.dtype:
    """The dtype of the values meant. MATLAB stores complex numbers as pairs, and bools as bytes."""
    declared = _MATLAB_CLASSES.get(text(dataset.attrs.get("MATLAB_class")))
    if dataset.dtype.names == ("real", "imag"):
        return np.result_type(declared or dataset.dtype["real"], np.complex64)
    if declared and dataset.dtype.kind in "biuf":
        return np.dtype(declared)
    return dataset.dtype.newbyteorder("=")


def _stamp(dataset: Any) -> Stamp:
    # Behind an external link, this is not the file that the user named.
    return Stamp.of(os.path.abspath(dataset.file.filename))


def files_behind(node: Any) -> list[str]:
    """The file that holds a dataset or group, and those that a virtual dataset draws on."""
    path = os.path.abspath(node.file.filename)
    sources = node.virtual_sources() if getattr(node, "is_virtual", False) else ()
    # Only HDF5 can tell which files a pattern or a prefix means.
    names = {each.file_name for each in sources if "%b" not in each.file_name}
    names = set() if "HDF5_VDS_PREFIX" in os.environ else names - {"."}
    return [path, *(_source_file(name, path, f"{node.name} in {path}") for name in sorted(names))]


def _check_stored(dataset: Any) -> None:
    """Refuse a dataset that has next to nothing behind it, in its own file or in others."""
    path, *others = files_behind(dataset)
    if others or not dataset.is_virtual:
        stored = dataset.id.get_storage_size() + sum(map(os.path.getsize, others))
        check_backed(f"{dataset.name} in {path}", dataset.shape, dataset.dtype.itemsize, stored)


def _source_file(name: str, path: str, where: str) -> str:
    """Where HDF5 finds a part of a virtual dataset. It reads a lost one as the fill value."""
    folder = os.path.dirname(path)
    places = (os.path.join(folder, name), os.path.join(folder, os.path.basename(name)), name)
    found = next(filter(os.path.isfile, places), None)
    if found is None:
        raise NotFoundError(f"{where} takes values from {name}, which is missing. Restore it.")
    return found


def _is_plain_bytes(dataset: Any) -> bool:
    return bool(
        dataset.id.get_offset() is not None
        and dataset.id.get_storage_size() == dataset.nbytes
        and dataset.dtype.newbyteorder("=") == value_dtype(dataset)
        and dataset.id.get_type() == h5py().h5t.py_create(dataset.dtype)
    )
