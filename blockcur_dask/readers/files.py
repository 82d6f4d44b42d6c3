"""What the readers of all file formats share: errors, limits, streaming, and choosing an array."""

import bz2
import errno
import gzip
import io
import lzma
import math
import os
import re
import shlex
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import IO, Any, Protocol, cast

import dask.array as da
import numpy as np
import scipy.sparse
import xarray as xr
from dask.utils import format_bytes

from blockcur_dask.errors import (
    BlockCURError,
    InputError,
    MissingExtraError,
    NotFoundError,
    StorageError,
    TooLargeError,
)
from blockcur_dask.matrix.interfaces import Seekable, Selection
from blockcur_dask.sizes import SIZES, bytes_of_tiles, per_tile

# Turning what other libraries raise about a file into our own errors.


# How netCDF, HDF5, Zarr, Arrow and zipfile say that they lack a decompressor.
_NO_CODEC = re.compile(
    r"undefined filter|filter .*not (registered|available)|codec not available|unknown codec"
    r"|support for codec .* not built"
    r"|compression (method|type) .*not supported|compression requires",
    re.IGNORECASE,
)


@contextmanager
def reading(path: str, kind: str) -> Iterator[None]:
    """Report any failure inside the block as a fault of `path`, a file of that kind."""
    try:
        yield
    except BlockCURError:
        raise
    except MemoryError as error:
        raise TooLargeError(
            f"Reading {path} as {kind} needs more memory than there is. If the file is small, its "
            "header is wrong: export it again. Otherwise save it as .npy, HDF5 or Zarr, which are "
            "read in pieces."
        ) from error
    except FileNotFoundError as error:
        raise NotFoundError(
            f"{error.filename or path} does not exist. Every worker must see it under this path."
        ) from error
    except (PermissionError, IsADirectoryError, BlockingIOError) as error:
        raise StorageError(
            f"{path} cannot be opened ({error.strerror or error}). Check that it is a file that "
            "you may read, and that no other program is writing it."
        ) from error
    except Exception as error:
        # Parsers meet damage with anything from KeyError to zlib.error, so no list would do.
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise StorageError(
                f"There is no room for a temporary copy of {path}. Set TMPDIR to a larger disk."
            ) from error
        cause = str(error).rstrip(".") or type(error).__name__
        if _NO_CODEC.search(cause) or type(error).__name__ == "UnknownCodecError":
            raise MissingExtraError(
                f"{path} is compressed with a codec or filter that is not installed ({cause}). "
                "Install it, or write the file again with another compression."
            ) from error
        if isinstance(error, NotImplementedError):
            raise InputError(
                f"{path} uses a part of {kind} that its reader lacks: {cause}. Read it with the "
                "program that wrote it and pass the array or the DataFrame."
            ) from error
        raise InputError(
            f"{path} cannot be read as {kind}: {cause}. "
            "It may be truncated or damaged: download or export it again."
        ) from error


def truncated(path: str, size: int, needed: int) -> InputError:
    """The error for a file that is shorter than its own header says."""
    return InputError(
        f"{path} is truncated: it has {size:,} bytes, and its header promises {needed:,}. "
        "Download or export it again."
    )


# Refusing sizes that a header declares and the file cannot hold, before anything is allocated.


MOST_EMPTY_LINES = 100_000_000
"""How far a sparse matrix's rows or columns may outnumber its entries. Each costs memory."""
ALWAYS_BELIEVED_BYTES = 1 << 30
MOST_COMPRESSION = 10_000
"""Beyond `ALWAYS_BELIEVED_BYTES`, how many times larger than its storage an array may be."""


def check_sparse_shape(where: str, shape: Sequence[int], entries: int) -> None:
    """Refuse a sparse matrix whose empty rows or columns alone would fill the memory."""
    if min(shape) < 0:
        raise InputError(f"{where} declares a negative size, {_text(shape)}. Export it again.")
    if max(shape) > entries + MOST_EMPTY_LINES:
        raise TooLargeError(
            f"{where} declares a sparse matrix of {_text(shape)} with {entries:,} entries. At most "
            f"{MOST_EMPTY_LINES:,} more rows or columns than entries are allowed. Correct its "
            "header, or leave out the empty rows and columns."
        )


def check_backed(where: str, shape: Sequence[int], itemsize: int, stored_bytes: int) -> None:
    """Refuse a large array that is far larger than any compression of `stored_bytes` explains."""
    nbytes = math.prod(map(int, shape)) * itemsize
    if nbytes > max(ALWAYS_BELIEVED_BYTES, MOST_COMPRESSION * stored_bytes):
        raise TooLargeError(
            f"{where} declares {_text(shape)} values ({format_bytes(nbytes)}) but stores only "
            f"{format_bytes(stored_bytes)}, so nearly all of them were never written. Write the "
            "file again, as a sparse matrix if it is one."
        )


def check_room(where: str, nbytes: int) -> None:
    """Refuse a temporary copy that the disk cannot hold."""
    free = shutil.disk_usage(tempfile.gettempdir()).free
    if nbytes > free:
        raise StorageError(
            f"A temporary copy of {where} needs {format_bytes(nbytes)}, and {format_bytes(free)} "
            "is free. Set TMPDIR to a larger disk."
        )


def _text(shape: Sequence[int]) -> str:
    return " x ".join(f"{size:,}" for size in shape)


# Dask arrays that read a file piece by piece. A piece is what one task reads, about 32 MiB.


class Sliceable(Protocol):
    """An array in storage that pickles small and gives NumPy arrays when sliced."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, key: Any) -> Any: ...


@dataclass(frozen=True)
class Stamp:
    """A file as it was when opened, so that later reads never mix two versions of it."""

    path: str
    size: int
    modified: int

    @classmethod
    def of(cls, path: str) -> "Stamp":
        status = os.stat(path)
        return cls(path, status.st_size, status.st_mtime_ns)

    def check(self) -> None:
        if Stamp.of(self.path) != self:
            raise StorageError(f"{self.path} has changed since it was opened. Open it again.")


def is_large(nbytes: int) -> bool:
    """Whether an array of this size is streamed from its file, and not read at once."""
    return nbytes > SIZES.large_file_bytes


def piece_shape(
    shape: Sequence[int], itemsize: int, stored: Sequence[int] | None = None
) -> tuple[int, ...]:
    """The shape that one task reads: whole `stored` chunks, merged from the last axis back."""
    piece = [max(1, min(pair)) for pair in zip(shape, stored or [1] * len(shape), strict=True)]
    for axis in reversed(range(len(shape))):
        merged = piece[axis] * per_tile(math.prod(piece), itemsize)
        piece[axis] = max(1, min(shape[axis], merged))
    return tuple(piece)


def runs(sizes: np.ndarray) -> list[tuple[int, int]]:
    """Split consecutive things with these sizes in bytes into runs that each fill a piece."""
    ends = np.concatenate([[0], np.cumsum(sizes)])
    bounds = [0]
    while bounds[-1] < len(sizes):
        stop = int(np.searchsorted(ends, ends[bounds[-1]] + bytes_of_tiles(), side="right")) - 1
        bounds.append(max(stop, bounds[-1] + 1))
    return list(pairwise(bounds))


def dense_pieces(array: Sliceable, piece: Sequence[int]) -> da.Array:
    """A Dask array over `array`, in chunks of shape `piece`."""
    meta = np.empty((0,) * len(array.shape), array.dtype)
    return da.from_array(array, chunks=tuple(piece), name=_fresh_name(), fancy=False, meta=meta)


def grid_of_pieces(
    readers: Sequence[Sequence[Callable[[], Any]]], chunks: Sequence[Sequence[int]], meta: Any
) -> da.Array:
    """A 2-D Dask array whose chunk (i, j) is what `readers[i][j]` returns."""
    name = _fresh_name()
    graph = {(name, i, j): (read,) for i, row in enumerate(readers) for j, read in enumerate(row)}
    return da.Array(graph, name, tuple(map(tuple, chunks)), meta=meta)


def compressed_matrix(
    where: str,
    data: Sliceable,
    indices: Sliceable,
    pointers: Sliceable,
    shape: Sequence[int],
    by_rows: bool,
    kept: np.ndarray | None = None,
) -> scipy.sparse.csr_array | da.Array:
    """A stored CSR (`by_rows`) or CSC matrix: whole if it is small, or else in sparse chunks.

    `kept` picks some columns of a CSR matrix, and `where` names the file in messages.
    """
    major, minor = map(int, shape if by_rows else shape[::-1])
    check_sparse_shape(where, shape, data.shape[0])
    indptr = pointers[:].astype(np.int64) if pointers.shape == (major + 1,) else np.array([-1])
    entries = min(data.shape[0], indices.shape[0])
    if indptr[0] != 0 or indptr[-1] > entries or np.any(np.diff(indptr) < 0):
        raise ValueError("the index pointers of the sparse matrix do not fit its shape")
    sizes = np.diff(indptr) * (data.dtype.itemsize + indices.dtype.itemsize)
    read = partial(_read_compressed, data, indices, minor, by_rows, kept)
    if not is_large(int(sizes.sum())):
        return read(indptr)
    bounds = runs(sizes)
    readers = [partial(read, indptr[start : stop + 1]) for start, stop in bounds]
    lengths = [stop - start for start, stop in bounds]
    meta = scipy.sparse.csr_array((0, 0), dtype=_sparse_dtype(data.dtype))
    if by_rows:
        width = minor if kept is None else len(kept)
        return grid_of_pieces([[reader] for reader in readers], (lengths, [width]), meta)
    return grid_of_pieces([readers], ([minor], lengths), meta)


def _read_compressed(
    data: Sliceable,
    indices: Sliceable,
    minor: int,
    by_rows: bool,
    kept: np.ndarray | None,
    indptr: np.ndarray,
) -> scipy.sparse.csr_array:
    span = slice(int(indptr[0]), int(indptr[-1]))
    index = np.int32 if max(minor, span.stop - span.start) < 2**31 else np.int64
    parts = (
        np.asarray(data[span], _sparse_dtype(data.dtype)),
        np.asarray(indices[span], index),
        (indptr - indptr[0]).astype(index),
    )
    piece = scipy.sparse.csr_array(parts, shape=(len(indptr) - 1, minor))
    # SciPy's kernels trust the indices, and would crash the process on damaged ones.
    piece.check_format(full_check=True)
    piece = piece if kept is None else piece[:, kept]
    return piece if by_rows else piece.T.tocsr()


def _sparse_dtype(dtype: np.dtype) -> np.dtype:
    native = dtype.newbyteorder("=")
    return np.dtype(np.float32) if native == np.float16 else native


def _fresh_name() -> str:
    # A name made from the path would bring back cached chunks of a file since overwritten.
    return f"read-file-{uuid.uuid4().hex}"


# Arrays that lie in a file as plain bytes, and the temporary files that some are copied to.


class Scratch:
    """A temporary file that is deleted with this object. Pickled copies only borrow it."""

    def __init__(self) -> None:
        handle, self.path = tempfile.mkstemp(prefix="blockcur-")
        os.close(handle)
        weakref.finalize(self, _remove, self.path, os.getpid())

    def __deepcopy__(self, memo: dict[int, Any]) -> "Scratch":
        return self


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:
        with suppress(OSError):
            os.remove(path)


@dataclass(frozen=True)
class RawArray:
    """A C-ordered array at an offset in a file. `scratch` keeps a temporary file alive."""

    file: Stamp
    offset: int
    shape: tuple[int, ...]
    stored_dtype: np.dtype
    scratch: Scratch | None = None

    def __post_init__(self) -> None:
        if self.file.size < self.offset + self.nbytes:
            raise truncated(self.file.path, self.file.size, self.offset + self.nbytes)

    @property
    def dtype(self) -> np.dtype:
        return self.stored_dtype.newbyteorder("=")

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.stored_dtype.itemsize

    def __getitem__(self, key: Any) -> np.ndarray:
        if not self.nbytes:
            return np.empty(self.shape, self.dtype)[key]
        return np.array(self.mapped()[key], self.dtype)

    def mapped(self) -> np.ndarray:
        """A fresh map of the array. The pages that it touches stay resident until it is dropped."""
        with reading(self.file.path, "an array"):
            self.file.check()
            return np.memmap(self.file.path, self.stored_dtype, "r", self.offset, self.shape)


class RawMatrix(Seekable):
    """A 2-D `RawArray`, or its transpose, read through one short-lived map per slab."""

    def __init__(self, array: RawArray, transposed: bool = False, width: int | None = None) -> None:
        """`width` leaves out the stored columns from that one on."""
        self._array = array
        self._transposed = transposed
        rows = array.shape[0]
        columns = array.shape[1] if width is None else width
        self.shape = (columns, rows) if transposed else (rows, columns)
        self.dtype = array.dtype

    def read(self, rows: Selection, columns: Selection) -> np.ndarray:
        if self._transposed:
            return self._read_stored(columns, rows).T
        return self._read_stored(rows, columns)

    def _read_stored(self, rows: Selection, columns: Selection) -> np.ndarray:
        out = np.empty((_count(rows), _count(columns)), self.dtype)
        if not out.size:
            return out
        itemsize = self.dtype.itemsize
        width = self._array.shape[1]
        column_slabs = _slabs(columns, per_tile(1, itemsize))
        for into_rows, from_rows in _slabs(rows, per_tile(width, itemsize)):
            for into_columns, from_columns in column_slabs:
                key: Any = (from_rows, from_columns)
                if isinstance(from_rows, np.ndarray) and isinstance(from_columns, np.ndarray):
                    key = np.ix_(from_rows, from_columns)
                out[into_rows, into_columns] = self._array.mapped()[key]
        return out


def raw_data(array: RawArray, transposed: bool) -> np.ndarray | RawMatrix | da.Array:
    """The array or its transpose: seekable if 2-D, and otherwise in memory or in pieces."""
    if len(array.shape) == 2:
        return RawMatrix(array, transposed)
    data: np.ndarray | da.Array
    if is_large(array.nbytes):
        data = dense_pieces(array, piece_shape(array.shape, array.dtype.itemsize))
    else:
        data = array[...]
    return data.T if transposed else data


def _count(selection: Selection) -> int:
    if isinstance(selection, slice):
        return max(0, selection.stop - selection.start)
    return len(selection)


def _slabs(selection: Selection, span: int) -> list[tuple[slice, Selection]]:
    """Parts of a selection that each lie within `span` positions, with their place in it."""
    if isinstance(selection, slice):
        first = selection.start
        stop = selection.stop
        return [
            (slice(start - first, start - first + span), slice(start, min(start + span, stop)))
            for start in range(first, stop, span)
        ]
    starts = [0, *(np.flatnonzero(np.diff(selection // span)) + 1)]
    stops = [*starts[1:], len(selection)]
    return [(slice(a, b), selection[a:b]) for a, b in zip(starts, stops, strict=True)]


# A file's contents: its head, its decompressed bytes, and its text.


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


# Choosing one array from a container that holds several.


Shapes = Mapping[str, tuple[int, ...]]
_MOST_LISTED = 30
_SPARSE_POSITIONS = (("indices", "indptr"), ("row", "col"), ("rows", "cols"), ("coords",))
_CF_HELPERS = ("bounds", "climatology", "grid_mapping")


class SeveralArraysError(InputError):
    """A container needs `variable=`. `arrays` maps each name that it takes to a shape."""

    where: str
    arrays: dict[str, tuple[int, ...]]


def taken(name: object) -> str:
    """The note that names, in the summary, the array that was taken from a container."""
    return f"The matrix is the array {str(name)!r}."


def which_variable(arrays: Shapes, where: str, problem: str = "holds several arrays") -> InputError:
    """The error that lists `arrays` and asks for one of them."""
    first = next(iter(arrays))
    error = SeveralArraysError(
        f"{where} {problem}: {_listed(arrays)}. "
        f"Choose one, as in variable={first!r} or --variable {shlex.quote(first)}."
    )
    error.where = where
    error.arrays = {name: tuple(map(int, shape)) for name, shape in arrays.items()}
    return error


def choose_variable(candidates: Shapes, variable: str | None, where: str) -> str:
    """The name asked for, or else that of the only array with two or more dimensions.

    `candidates` maps names to shapes, and `where` names the container in messages.
    """
    if not candidates:
        raise InputError(f"{where} holds no numeric array.")
    if variable is not None:
        # HDF5 and Zarr tools print paths with a leading slash.
        for name in (variable, variable.strip("/")):
            if name in candidates:
                return name
        cure = "Name one of them with variable= or --variable."
        if set(variable.split(",")) <= set(candidates):
            cure = "For several, give variable= a list, or repeat --variable."
        raise InputError(
            f"{where} has no numeric array named {variable!r}. It holds {_listed(candidates)}. "
            + cure
        )
    matrices = {name: shape for name, shape in candidates.items() if len(shape) >= 2}
    if parts := _sparse_parts(candidates):
        problem = (
            f"holds a sparse matrix as separate arrays ({', '.join(parts)}), which you can join "
            "with scipy.sparse and pass"
        )
        if matrices:
            raise which_variable(matrices, where, f"{problem}. Its other arrays are")
        raise InputError(f"{where} {problem}, or save with scipy.sparse.save_npz.")
    if len(matrices) == 1:
        return next(iter(matrices))
    if not matrices:
        raise InputError(
            f"{where} holds no array with two or more dimensions for variable= or --variable "
            f"to choose, only {_listed(candidates)}."
        )
    raise which_variable(matrices, where)


def _sparse_parts(candidates: Shapes) -> list[str]:
    """The names of arrays that together make a sparse matrix, such as S/data and S/indptr."""
    for name, shape in candidates.items():
        if name.endswith("data") and len(shape) == 1:
            for positions in _SPARSE_POSITIONS:
                others = [name.removesuffix("data") + each for each in positions]
                if all(other in candidates for other in others):
                    return [name, *others]
    return []


def dataset_variable(dataset: xr.Dataset, variable: str | None, where: str) -> str:
    """Like `choose_variable`, leaving out cell bounds, grid mappings and non-numeric variables."""
    helpers = {
        word.rstrip(":")
        for array in dataset.variables.values()
        for key in _CF_HELPERS
        for word in str(array.attrs.get(key, array.encoding.get(key, ""))).split()
    }
    candidates = {
        str(name): array.shape
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "biufc" and (name == variable or not _is_helper(str(name), helpers))
    }
    return choose_variable(candidates, variable, where)


def with_identifiers(dataset: xr.Dataset, name: Hashable) -> xr.DataArray:
    """A variable, with those that name its stations by CF's `cf_role` as coordinates."""
    roles = [key for key, each in dataset.variables.items() if "cf_role" in each.attrs]
    return dataset.set_coords([key for key in roles if key != name])[name]


def _is_helper(name: str, declared: set[str]) -> bool:
    # Subsetting tools often drop the `bounds` attribute and keep the variable.
    return name in declared or name.endswith(("_bnds", "_bounds"))


def _listed(candidates: Shapes) -> str:
    entries = [
        f"{name} ({' x '.join(map(str, shape)) or 'scalar'})" for name, shape in candidates.items()
    ]
    more = len(entries) - _MOST_LISTED
    return ", ".join(entries[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
