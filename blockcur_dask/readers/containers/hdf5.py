"""Dense and sparse arrays in HDF5, for every format that is built on it."""

import importlib
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import zarr

from blockcur_dask.errors import InputError, MissingExtraError, NotFoundError, require
from blockcur_dask.matrix.interfaces import Provenance
from blockcur_dask.readers.files import (
    RawArray,
    RawMatrix,
    Sliceable,
    Stamp,
    check_backed,
    check_sparse_shape,
    choose_variable,
    compressed_matrix,
    dense_pieces,
    is_large,
    piece_shape,
    reading,
    taken,
)
from blockcur_dask.readers.packing import Packing
from blockcur_dask.readers.source_array import FileArray
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.stored_array import StoredArray, missing_chunk, read_documents

# Reading the arrays of an HDF5 file, for every format that is built on HDF5.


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


# Sparse matrices kept as an HDF5 or Zarr group of `data`, `indices` and `indptr`.


def sparse_layout(attrs: Mapping[str, Any]) -> str | None:
    """The layout, "csr" or "csc", if these are the attributes that anndata or h5sparse write."""
    layout = text(attrs.get("encoding-type", attrs.get("h5sparse_format")))[:3]
    return layout if layout in ("csr", "csc") else None


def sparse_shape(group: Any) -> tuple[int, ...]:
    return tuple(map(int, group.attrs.get("shape", group.attrs.get("h5sparse_shape"))))


def sparse_data(group: Any, place: Place | None = None) -> Any:
    """The matrix, whole if it is small, or else in sparse chunks. `place` is a Zarr group's."""
    data, indices, indptr = (_part(group, name, place) for name in ("data", "indices", "indptr"))
    by_rows = sparse_layout(group.attrs) == "csr"
    where = str(place or group.file.filename)
    return compressed_matrix(where, data, indices, indptr, sparse_shape(group), by_rows)


def stored_array(place: Place) -> StoredArray:
    """The Zarr array at `place`, read so that its absent chunks are counted."""
    return StoredArray.open(place, read_documents(place))


def _part(group: Any, name: str, place: Place | None) -> Sliceable:
    if place is None or not isinstance(group, zarr.Group):
        return Hdf5Array.of(group[name])
    stored = stored_array(place.child(name))
    return _ZarrVector(group[name], stored, stored.shape, stored.dtype)


@dataclass(frozen=True)
class _ZarrVector:
    """A 1-D Zarr array that refuses an absent chunk, which would move or erase entries.

    Zarr does the reading: `StoredArray` would decode all of a 1-D shard, which may be a gigabyte.
    """

    array: Any
    stored: StoredArray
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, span: slice) -> np.ndarray:
        start, stop, _ = span.indices(self.shape[0])
        place = self.stored.place
        (step,) = self.stored.files
        with reading(str(place), "Zarr"):
            values = self.array[start:stop]
        for number in range(start // step, -(-stop // step)):
            part = values[max(number * step - start, 0) : (number + 1) * step - start]
            if np.array_equal(part, np.full_like(part, self.array.fill_value or 0), equal_nan=True):
                (key,) = self.stored.keys(np.array([number]))
                if place.get_many([(key, (0, 1))])[0] is None:
                    raise NotFoundError(
                        f"{missing_chunk(key, place)} If you know that it held only zeros, which "
                        "Zarr does not write, read the store with anndata and pass the result."
                    )
        return values


# Choosing and opening one array of an HDF5 file, MATLAB 7.3 among them.


def open_hdf5(path: str, variable: str | None) -> FileArray:
    """The dataset or sparse group that `variable` names, through any link, or the only one."""
    with hdf5_file(path) as file:
        name = _choose(path, file, variable)
        node = file[name]
        packing = None
        if "MATLAB_sparse" in node.attrs:
            data = _matlab_sparse(path, node)
        elif hasattr(node, "keys"):
            data = sparse_data(node)
        elif packing := Packing.of(node.attrs, node.dtype, netcdf=_is_netcdf(node)):
            data, packing = packing.applied(in_memory_or_pieces(node))
        else:
            # MATLAB writes its column-major arrays with the dimensions reversed.
            data = dataset_data(node, transposed="MATLAB_class" in node.attrs)
        files = (path, *files_behind(node))
        provenance = Provenance(
            decoding=packing, files=tuple(dict.fromkeys(files)), unwritten=unwritten_fill(node)
        )
        return FileArray(data, notes=(taken(name),), provenance=provenance)


def _is_netcdf(dataset: Any) -> bool:
    """Whether netCDF wrote it, and so left its default fill value in cells never written."""
    # Other programs attach dimensions too, but they keep HDF5's own fill value, 0.
    return "DIMENSION_LIST" in dataset.attrs and bool(dataset.fillvalue != 0)


def _choose(path: str, file: Any, variable: str | None) -> str:
    links: list[str] = []
    shapes = dict(_arrays(path, file, "", {file}, links))
    if variable and _shape(_follow(path, file, variable)) is not None:
        return variable.strip("/")
    if variable is None and sum(len(shape) >= 2 for shape in shapes.values()) == 1:
        return choose_variable(shapes, None, path)
    # Links are followed only now: they are other names for the arrays above, or other files.
    for name in links:
        node = file.get(name)
        if node is not None and node.file != file:
            shapes.update(_arrays(path, node, name, set(), []))
    if not shapes:
        for name in links:
            _follow(path, file, name)
    return choose_variable(shapes, variable, path)


def _arrays(
    path: str, node: Any, name: str, seen: set[Any], links: list[str]
) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The name and shape of each array in `node`, once. Soft and external links go to `links`."""
    if "pandas_type" in node.attrs:
        raise InputError(
            f"{path} is a pandas HDFStore, which splits a table over several datasets. "
            "Read it with pandas.read_hdf and pass the DataFrame, or save it as Parquet."
        )
    if (shape := _shape(node)) is not None:
        yield name, shape
    elif hasattr(node, "keys"):
        for key in sorted(set(map(text, node)) - {"#refs#", "#subsystem#"}):
            inner = f"{name}/{key}".lstrip("/")
            if not isinstance(node.get(key, getlink=True), h5py().HardLink):
                links.append(inner)
            elif (child := node[key]) not in seen:
                seen.add(child)
                yield from _arrays(path, child, inner, seen, links)


def _follow(path: str, file: Any, name: str) -> Any:
    """What `name` leads to, or None. A link that leads nowhere is an error."""
    node = file
    for key in filter(None, name.split("/")):
        link = node.get(key, getlink=True) if hasattr(node, "keys") else None
        if link is None:
            return None
        if (node := node.get(key)) is None:
            target = f"{link.path} in {getattr(link, 'filename', 'the same file')}"
            raise NotFoundError(
                f"{name} in {path} is a link to {target}, which is missing. Restore it."
            )
    return node


def _shape(node: Any) -> tuple[int, ...] | None:
    """The shape of a numeric dataset or a sparse group; None for anything else."""
    if node is None or "MATLAB_empty" in node.attrs:
        return None
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    if hasattr(node, "keys"):
        return sparse_shape(node) if sparse_layout(node.attrs) else None
    matlab = text(node.attrs.get("MATLAB_class", ""))
    if getattr(node, "shape", None) is None or matlab == "char":
        return None
    if value_dtype(node).kind not in "biufc":
        return None
    # MATLAB stores scalars and vectors as matrices too.
    return tuple(size for size in node.shape[::-1] if size != 1) if matlab else node.shape


def _matlab_sparse(path: str, group: Any) -> Any:
    shape = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)
    if "data" not in group:
        check_sparse_shape(path, shape, 0)
        return scipy.sparse.csr_array(shape)
    data, indices, indptr = (Hdf5Array.of(group[name]) for name in ("data", "ir", "jc"))
    return compressed_matrix(path, data, indices, indptr, shape, by_rows=False)
