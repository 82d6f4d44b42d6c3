"""A file's bytes: its head, its decompressed contents, and the encoding that they show."""

import bz2
import codecs
import gzip
import lzma
import re
from typing import IO, cast

HEAD_BYTES = 4096


def read_head(path: str) -> bytes:
    """The first bytes of the file, as stored."""
    with open(path, "rb") as stream:
        return stream.read(HEAD_BYTES)


def open_bytes(path: str) -> IO[bytes]:
    """The file's contents, decompressed if they are gzip, bzip2 or xz."""
    head = read_head(path)
    if head.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.open(path))
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", head):
        return bz2.open(path)
    if head.startswith(b"\xfd7zXZ\x00"):
        return lzma.open(path)
    return open(path, "rb")


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the zero bytes between digits show it."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
