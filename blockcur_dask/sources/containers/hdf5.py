"""Datasets in HDF5 files, MATLAB 7.3 among them."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr

from blockcur_dask.errors import InputError, require
from blockcur_dask.matrix.file_array import FileArray
from blockcur_dask.sources.files.failures import reading
from blockcur_dask.sources.files.raw import RawArray, RawMatrix
from blockcur_dask.sources.files.streaming import (
    Stamp,
    compressed_matrix,
    dense_pieces,
    is_large,
    piece_shape,
)
from blockcur_dask.sources.files.variables import choose_variable

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")


@dataclass(frozen=True)
class Hdf5Array:
    """A dataset whose file is opened for each read, so that no handle is held or pickled."""

    file: Stamp
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, path: str, dataset: Any) -> "Hdf5Array":
        return cls(Stamp.of(path), dataset.name, dataset.shape, _value_dtype(dataset))

    def __getitem__(self, key: Any) -> np.ndarray:
        with reading(self.file.path, "HDF5"):
            self.file.check()
            with _h5py().File(self.file.path, "r") as file:
                values = np.asarray(file[self.name][key])
        if values.dtype.names:
            values = values["real"] + 1j * values["imag"]
        return values.astype(self.dtype, copy=False)


def open_hdf5(path: str, variable: str | None) -> FileArray:
    with _h5py().File(path, "r") as file:
        node = file[choose_variable(_candidates(path, file), variable, path)]
        if "MATLAB_sparse" in node.attrs:
            return FileArray(_matlab_sparse(path, node))
        packing = {key: np.ravel(node.attrs[key]) for key in _PACKING if key in node.attrs}
        if packing:
            note = f"Values were decoded by the CF conventions, using {', '.join(packing)}."
            return FileArray(_unpacked(_in_memory_or_pieces(path, node), packing), notes=(note,))
        # MATLAB writes its column-major arrays with the dimensions reversed.
        return FileArray(dataset_data(path, node, transposed="MATLAB_class" in node.attrs))


def dataset_data(path: str, dataset: Any, transposed: bool = False) -> Any:
    """A dataset in memory if it is small, or else as a `Seekable` or a Dask array."""
    if dataset.ndim == 2 and is_large(dataset.nbytes) and _is_plain_bytes(dataset):
        array = RawArray(Stamp.of(path), dataset.id.get_offset(), dataset.shape, dataset.dtype)
        return RawMatrix(array, transposed)
    data = _in_memory_or_pieces(path, dataset)
    return data.T if transposed else data


def _h5py() -> ModuleType:
    return require("h5py", "hdf5", "Reading HDF5")


def _in_memory_or_pieces(path: str, dataset: Any) -> Any:
    array = Hdf5Array.of(path, dataset)
    if not is_large(dataset.nbytes):
        return array[...]
    return dense_pieces(array, piece_shape(array.shape, array.dtype.itemsize, dataset.chunks))


def _is_plain_bytes(dataset: Any) -> bool:
    return bool(
        dataset.id.get_offset() is not None
        and dataset.id.get_storage_size() == dataset.nbytes
        and dataset.dtype.newbyteorder("=") == _value_dtype(dataset)
        and dataset.id.get_type() == _h5py().h5t.py_create(dataset.dtype)
    )


def _value_dtype(dataset: Any) -> np.dtype:
    if dataset.dtype.names == ("real", "imag"):
        return np.result_type(dataset.dtype["real"], np.complex64)
    if _matlab_class(dataset) == "logical":
        return np.dtype(bool)
    return dataset.dtype.newbyteorder("=")


def _matlab_class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _candidates(path: str, file: Any) -> dict[str, tuple[int, ...]]:
    found: dict[str, tuple[int, ...]] = {}

    def visit(name: str, node: Any) -> None:
        if "pandas_type" in node.attrs:
            raise InputError(
                f"{path} is a pandas HDFStore, which splits a table over several datasets. "
                "Read it with pandas.read_hdf and pass the DataFrame, or save it as Parquet."
            )
        internal = name.startswith(("#refs#", "#subsystem#")) or "MATLAB_empty" in node.attrs
        if internal or "MATLAB_sparse" in node.parent.attrs or _matlab_class(node) == "char":
            return
        if "MATLAB_sparse" in node.attrs:
            found[name] = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        elif getattr(node, "shape", None) is not None and _value_dtype(node).kind in "biufc":
            # MATLAB stores scalars and vectors as matrices too.
            matlab_shape = tuple(size for size in node.shape[::-1] if size != 1)
            found[name] = matlab_shape if _matlab_class(node) else node.shape

    file.visititems(visit)
    return found


def _matlab_sparse(path: str, group: Any) -> Any:
    shape = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)
    if "data" not in group:
        return scipy.sparse.csr_array(shape)
    data, indices = Hdf5Array.of(path, group["data"]), Hdf5Array.of(path, group["ir"])
    return compressed_matrix(data, indices, group["jc"][...], shape, by_rows=False)


def _unpacked(data: Any, packing: dict[str, np.ndarray]) -> Any:
    attrs = {key: value[0] if value.size == 1 else value for key, value in packing.items()}
    return xr.decode_cf(xr.Dataset({"values": xr.DataArray(data, attrs=attrs)}))["values"].data
