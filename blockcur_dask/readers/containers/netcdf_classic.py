"""Noticing that a NetCDF-3 file is cut short. The netCDF library reads the lost part as zeros."""

import math
import os
from typing import BinaryIO

from blockcur_dask.readers.files.failures import truncated

_ITEMSIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def check_complete(path: str) -> None:
    """Raise if a classic file ends before its last value. Other files pass."""
    with open(path, "rb") as stream:
        magic = stream.read(4)
        if not magic.startswith(b"CDF"):
            return
        needed = _Header(stream, version=magic[3]).end_of_data()
    if (size := os.path.getsize(path)) < needed:
        raise truncated(path, size, needed)


class _Header:
    """A walk through the header of format 1, 2 or 5, which differ in the width of numbers."""

    def __init__(self, stream: BinaryIO, version: int) -> None:
        self._stream = stream
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        records = self._count()
        lengths = []
        for _ in self._list():
            self._skip(self._count())
            lengths.append(self._count())
        self._skip_attributes()
        ends = [0]
        per_record = []
        for _ in self._list():
            self._skip(self._count())
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _ITEMSIZES[self._number(4)] * math.prod(filter(None, shape))
            self._count()  # The stated size, which overflows for large variables.
            begin = self._number(self._offset_bytes)
            if shape and shape[0] == 0:
                per_record.append((begin, size))
            else:
                ends.append(begin + size)
        count_unknown = records == 256**self._count_bytes - 1
        if per_record and records and not count_unknown:
            sizes = [size for _, size in per_record]
            stride = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
            ends += [begin + (records - 1) * stride + size for begin, size in per_record]
        return max(ends)

    def _number(self, width: int) -> int:
        field = self._stream.read(width)
        if len(field) < width:
            raise EOFError("it ends inside its header")
        return int.from_bytes(field, "big")

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _list(self) -> range:
        self._number(4)  # The tag that says what is listed.
        return range(self._count())

    def _skip(self, size: int) -> None:
        self._stream.seek(_padded(size), os.SEEK_CUR)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            self._skip(_ITEMSIZES[self._number(4)] * self._count())


def _padded(size: int) -> int:
    return size + -size % 4
