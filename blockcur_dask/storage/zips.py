"""What a zip tells of its members without unpacking them."""

import struct
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

_LOCAL_HEADER = struct.Struct("<26xHH")
"""It ends in the lengths of the member's name and extra field, which precede the data."""


def zip_stats(path: Path, names: Sequence[str]) -> list[tuple[int, str]]:
    """Each member's size (-1 if absent) and its CRC-32, a mark that a copy of the zip keeps."""
    with zipfile.ZipFile(path) as archive:
        found = {info.filename: (info.file_size, str(info.CRC)) for info in archive.infolist()}
    return [found.get(name, (-1, "")) for name in names]


def zip_tails(path: Path, names: Sequence[str], size: int) -> list[bytes | None]:
    """The last `size` bytes of each member; None if it is absent."""
    with path.open("rb") as file, zipfile.ZipFile(path) as archive:
        found = {info.filename: info for info in archive.infolist()}
        return [
            _tail(file, archive, found[name], size) if name in found else None for name in names
        ]


def _tail(file: BinaryIO, archive: zipfile.ZipFile, info: zipfile.ZipInfo, size: int) -> bytes:
    if info.compress_type != zipfile.ZIP_STORED or info.file_size < size:
        return archive.read(info)[-size:]
    # Seeking in a member would read all of it.
    file.seek(info.header_offset)
    lengths = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
    file.seek(file.tell() + sum(lengths) + info.file_size - size)
    return file.read(size)
