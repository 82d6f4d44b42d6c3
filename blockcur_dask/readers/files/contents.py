"""A file's contents: its head, its decompressed bytes, and its text."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Iterator
from typing import IO, cast

from blockcur_dask.errors import InputError

HEAD_BYTES = 4096
LONGEST_LINE = 100_000_000
PASSAGE_CHARACTERS = 2**19

Passage = tuple[int, str]
"""Whole lines that each end in a newline, and the first one's number as an editor shows it."""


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


def encoding_of(content: bytes) -> str:
    """That of the byte-order mark, or else the first of three that decodes `content`."""
    if content.isascii():
        return "utf-8"
    from bs4.dammit import UnicodeDammit

    # A sample may end inside a character of two or four bytes.
    whole = content + bytes(-len(content) % 4)
    found = UnicodeDammit(whole, user_encodings=["utf-8", "windows-1252", "latin-1"])
    return str(found.original_encoding)


def file_encoding(path: str) -> str:
    """The encoding of a file's first lines that are not ASCII."""
    with open_bytes(path) as stream:
        while (piece := stream.read(2**20)) and piece.isascii():
            pass
        return encoding_of(piece + stream.readline(LONGEST_LINE))


def head_text(head: bytes) -> str:
    """A file's first bytes as text, to tell its format from."""
    return _tidy(head.decode(encoding_of(head), errors="ignore"))


def passages(path: str, encoding: str, errors: str = "strict") -> Iterator[Passage]:
    """The file's text, a little at a time, whatever its line ends."""
    number = 1
    with io.TextIOWrapper(open_bytes(path), encoding, errors) as stream:
        while text := stream.read(PASSAGE_CHARACTERS):
            rest = stream.readline(LONGEST_LINE)
            if len(rest) == LONGEST_LINE:
                line = number + text.count("\n")
                raise InputError(
                    f"{path}, line {line}: a line may have {LONGEST_LINE:,} characters. Check the "
                    "file's line ends, or save the matrix as .npy or Zarr."
                )
            text = _tidy(text + rest).removesuffix("\n") + "\n"
            yield number, text
            number += text.count("\n")


def lines_of(text: Iterator[Passage]) -> Iterator[Passage]:
    """Each line as a passage of its own."""
    return (line for first, part in text for line in enumerate(io.StringIO(part), first))


def _tidy(text: str) -> str:
    """Joined files have marks in the middle, DOS ends with Ctrl-Z, and exports pad with NUL."""
    return text.replace("\ufeff", "").replace("\x1a", "").replace("\0", "")
