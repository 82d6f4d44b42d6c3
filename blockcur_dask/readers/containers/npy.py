"""NumPy's .npy format. Only the header is parsed, so nothing is ever unpickled."""

from dataclasses import dataclass
from typing import IO

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.readers.file_array import FileArray
from blockcur_dask.readers.files.raw import RawArray, Scratch, raw_data
from blockcur_dask.readers.files.streaming import Stamp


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
