"""NumPy's .npz archives, including those that `scipy.sparse.save_npz` writes."""

import shutil
import struct
import zipfile
from typing import Any

import numpy as np
import scipy.sparse

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.file_array import FileArray
from blockcur_dask.sources.containers.npy import Header
from blockcur_dask.sources.files.raw import RawArray, Scratch, raw_data
from blockcur_dask.sources.files.streaming import compressed_matrix, is_large
from blockcur_dask.sources.files.variables import choose_variable

_ZIP_ENTRY = struct.Struct("<26xHH")


def open_npz(path: str, variable: str | None) -> FileArray:
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as stream:
                    headers[member.removesuffix(".npy")] = Header.read(stream)
        if {"format", "shape", "data"} <= headers.keys() and headers["format"].dtype.kind in "SU":
            if variable is not None:
                raise InputError(
                    f"{path} holds one sparse matrix, so there is no {variable!r} to choose. "
                    "Leave out variable= or --variable."
                )
            return FileArray(_sparse(path, archive, headers))
        numeric = {name: h.shape for name, h in headers.items() if h.dtype.kind in "biufc"}
        for name, header in headers.items():
            if name == variable or not numeric:
                header.check_numeric(f"{name!r} in {path}")
        name = choose_variable(numeric, variable, path)
        if not is_large(_size(archive, name)):
            return FileArray(_whole(archive, name))
        header = headers[name]
        return FileArray(raw_data(_located(path, archive, name, header), header.fortran_order))


def _size(archive: zipfile.ZipFile, name: str) -> int:
    return archive.getinfo(f"{name}.npy").file_size


def _located(path: str, archive: zipfile.ZipFile, name: str, header: Header) -> RawArray:
    info = archive.getinfo(f"{name}.npy")
    header.check_numeric(f"{name!r} in {path}")
    if info.compress_type == zipfile.ZIP_STORED:
        with open(path, "rb") as file:
            file.seek(info.header_offset)
            name_and_extra = sum(_ZIP_ENTRY.unpack(file.read(_ZIP_ENTRY.size)))
            return header.locate(path, file.tell() + name_and_extra)
    # A deflated stream cannot be entered in the middle, so inflate it once.
    scratch = Scratch()
    with archive.open(info) as stream, open(scratch.path, "wb") as copy:
        shutil.copyfileobj(stream, copy)
    return header.locate(scratch.path, scratch=scratch)


def _whole(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)


def _sparse(path: str, archive: zipfile.ZipFile, headers: dict[str, Header]) -> Any:
    layout = _whole(archive, "format").astype(str).item()
    shape = _whole(archive, "shape").tolist()
    if len(shape) != 2:
        raise InputError(f"{path} holds a sparse array of shape {shape}. Reshape it to a matrix.")
    if layout not in ("csr", "csc"):
        return scipy.sparse.csr_array(scipy.sparse.load_npz(path))
    large = is_large(_size(archive, "data") + _size(archive, "indices"))
    data, indices = (
        _located(path, archive, name, headers[name]) if large else _whole(archive, name)
        for name in ("data", "indices")
    )
    return compressed_matrix(data, indices, _whole(archive, "indptr"), shape, layout == "csr")
