"""NumPy's .npy and .npz files, and SciPy's sparse ones."""

import math
import os
import shutil
import struct
import zipfile
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import scipy.sparse

from blockcur_dask.errors import InputError, MissingExtraError
from blockcur_dask.readers.files import (
    RawArray,
    Scratch,
    Stamp,
    check_backed,
    check_room,
    check_sparse_shape,
    choose_variable,
    compressed_matrix,
    is_large,
    raw_data,
    taken,
    truncated,
)
from blockcur_dask.readers.source_array import FileArray

# NumPy's .npy format. Only the header is parsed, so nothing is ever unpickled.


@dataclass(frozen=True)
class Header:
    """What a .npy file says of its array. The values start `length` bytes into it."""

    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    length: int

    @classmethod
    def read(cls, stream: IO[bytes]) -> "Header":
        if np.lib.format.read_magic(stream) == (1, 0):
            fields = np.lib.format.read_array_header_1_0(stream)
        else:
            fields = np.lib.format.read_array_header_2_0(stream)
        if any(size < 0 for size in fields[0]):
            raise ValueError(f"its header declares the shape {fields[0]}")
        return cls(*fields, stream.tell())

    def check_numeric(self, where: str) -> None:
        if self.dtype.hasobject:
            raise InputError(
                f"{where} holds pickled Python objects, which are never loaded because they can "
                "run code. Save a numeric array, or a sparse one with scipy.sparse.save_npz."
            )
        if self.dtype.kind not in "biufc":
            raise InputError(
                f"{where} holds values of type {self.dtype}, not plain numbers. "
                "Convert them to a numeric array and save that."
            )

    def locate(self, path: str, start: int = 0, scratch: Scratch | None = None) -> RawArray:
        """The values as stored (transposed, in Fortran order) after this header at `start`."""
        shape = self.shape[::-1] if self.fortran_order else self.shape
        return RawArray(Stamp.of(path), start + self.length, shape, self.dtype, scratch)


def open_npy(path: str) -> FileArray:
    with open(path, "rb") as stream:
        header = Header.read(stream)
    header.check_numeric(path)
    return FileArray(raw_data(header.locate(path), header.fortran_order))


# NumPy's .npz archives, including those that `scipy.sparse.save_npz` writes.


_ZIP_ENTRY = struct.Struct("<26xHH")
_METHODS = {9: "Deflate64", 93: "Zstandard", 95: "XZ", 98: "PPMd"}
_SPARSE = "The matrix is the sparse one that scipy.sparse.save_npz wrote."


def open_npz(path: str, variable: str | None) -> FileArray:
    with zipfile.ZipFile(path) as archive:
        headers = {
            member.filename.removesuffix(".npy"): _header(path, archive, member)
            for member in archive.infolist()
            if member.filename.endswith(".npy") and not member.filename.startswith("__MACOSX/")
        }
        if {"format", "shape", "data"} <= headers.keys() and headers["format"].dtype.kind in "SU":
            if variable is None:
                return FileArray(_sparse(path, archive, headers), notes=(_SPARSE,))
            if variable not in headers or variable in ("data", "coords"):
                raise InputError(
                    f"{path} holds one sparse matrix, so there is no {variable!r} to choose. "
                    "Leave out variable= or --variable."
                )
        numeric = {name: h.shape for name, h in headers.items() if h.dtype.kind in "biufc"}
        for name, header in headers.items():
            if name == variable or not numeric:
                header.check_numeric(f"{name!r} in {path}")
        name = choose_variable(numeric, variable, path)
        if not is_large(_size(archive, name)):
            return FileArray(_whole(archive, name), notes=(taken(name),))
        header = headers[name]
        data = raw_data(_located(path, archive, name, header), header.fortran_order)
        return FileArray(data, notes=(taken(name),))


def _header(path: str, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Header:
    """A member's header, once it is known that the member can hold what it declares."""
    where = f"{member.filename} in {path}"
    if member.flag_bits & 1:
        raise InputError(f"{where} is encrypted. Unpack it with its password, and name the file.")
    try:
        with archive.open(member) as stream:
            header = Header.read(stream)
    except NotImplementedError as error:
        method = _METHODS.get(member.compress_type, f"zip method {member.compress_type}")
        raise MissingExtraError(
            f"{where} is compressed with {method}, which Python cannot read. Unpack it with "
            "another program, such as 7-Zip, and name the .npy file."
        ) from error
    needed = header.length + math.prod(header.shape) * header.dtype.itemsize
    if not header.dtype.hasobject and member.file_size < needed:
        raise truncated(where, member.file_size, needed)
    check_backed(where, header.shape, header.dtype.itemsize, os.path.getsize(path))
    return header


def _size(archive: zipfile.ZipFile, name: str) -> int:
    return archive.getinfo(f"{name}.npy").file_size


def _located(path: str, archive: zipfile.ZipFile, name: str, header: Header) -> RawArray:
    """Where a member's values lie as plain bytes: in the archive, or in a temporary copy."""
    info = archive.getinfo(f"{name}.npy")
    header.check_numeric(f"{name!r} in {path}")
    if info.compress_type == zipfile.ZIP_STORED:
        with open(path, "rb") as file:
            file.seek(info.header_offset)
            name_and_extra = sum(_ZIP_ENTRY.unpack(file.read(_ZIP_ENTRY.size)))
            return header.locate(path, file.tell() + name_and_extra)
    # A deflated stream cannot be entered in the middle, so inflate it once.
    check_room(f"{name!r} in {path}", info.file_size)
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
    check_sparse_shape(path, shape, math.prod(headers["data"].shape))
    if layout not in ("csr", "csc"):
        return scipy.sparse.csr_array(scipy.sparse.load_npz(path))
    large = is_large(_size(archive, "data") + _size(archive, "indices"))
    data, indices = (
        _located(path, archive, name, headers[name]) if large else _whole(archive, name)
        for name in ("data", "indices")
    )
    indptr = _whole(archive, "indptr")
    return compressed_matrix(path, data, indices, indptr, shape, layout == "csr")
