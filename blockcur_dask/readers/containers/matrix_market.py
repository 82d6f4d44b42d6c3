"""Matrix Market files, through SciPy.

SciPy stops reading a number at the first character that it does not expect, so it takes 1,5 for 1
and 0.15-099 for 0.15. It also allocates what the header declares. So every line is checked first.
"""

import io
import itertools
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

import scipy.io
import scipy.sparse

from blockcur_dask.errors import InputError
from blockcur_dask.readers.file_array import FileArray
from blockcur_dask.readers.files.contents import open_bytes, wide_encoding
from blockcur_dask.readers.files.limits import check_sparse_shape
from blockcur_dask.readers.files.raw import Scratch

LONGEST_LINE = 1 << 20
MOST_HEADER_LINES = 100_000
_BANNER = re.compile(
    r"%%?matrixmarket matrix (coordinate|array) (real|double|(?:unsigned-)?integer|complex|pattern)"
    r" (general|symmetric|skew-symmetric|hermitian)"
)
_REAL = r"-?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|infinity|nan)"
_ZEROED = str.maketrans("123456789", "0" * 9)
# Other spellings of the same thing, and what SciPy needs in their place.
_RESPELLINGS = (
    (r"%.*", ""),
    (r"[^\S\n]+|\x1a", " "),
    (r"(?<=[\d.])(?:[dD]|(?=[-+]\d{3}\b))", "e"),  # Fortran's 1.5D+02 and 0.15-099.
    (r"(?<!\S)\+", ""),
    (r"(?m)^[ \n]*\n", ""),
)


@dataclass(frozen=True)
class _Header:
    layout: str
    field: str
    symmetry: str
    sizes: tuple[int, ...]
    lines: int
    """How many lines of the file it takes."""

    def __str__(self) -> str:
        sizes = " ".join(map(str, self.sizes))
        return f"%%MatrixMarket matrix {self.layout} {self.field} {self.symmetry}\n{sizes}\n"

    @property
    def entries(self) -> int:
        """How many lines of numbers must follow."""
        rows, columns = self.sizes[:2]
        if self.layout == "coordinate":
            return self.sizes[2]
        if self.symmetry == "general":
            return rows * columns
        return rows * (rows + (-1 if self.symmetry == "skew-symmetric" else 1)) // 2

    @property
    def entry(self) -> re.Pattern[str]:
        """What each of those lines looks like."""
        values = {"pattern": [], "complex": [_REAL] * 2}.get(self.field, [_REAL])
        values = [r"-?\d+(?:\.0*)?"] if "integer" in self.field else values
        fields = [r"\d+"] * 2 * (self.layout == "coordinate") + values
        return re.compile(r"[ \t]*" + r"[ \t]+".join(fields) + r"[ \t]*", re.ASCII | re.IGNORECASE)


def is_matrix_market(head: bytes, suffix: str) -> bool:
    """Whether a file's first bytes hold the banner, in any encoding."""
    text = head.decode(wide_encoding(head) or "utf-8-sig", errors="ignore")
    return re.search(r"(?i)%%MatrixMarket|^\s*%MatrixMarket", text) is not None


def open_matrix_market(path: str) -> FileArray:
    header, as_it_is = _check(path)
    readable = path
    if not as_it_is:
        scratch = Scratch()
        readable = scratch.path
        with _text(path) as stream, open(readable, "w", encoding="ascii", newline="\n") as copy:
            copy.write(str(_header(path, stream)))
            for part in _parts(path, stream):
                copy.write(part if _is_clean(part, header) else _respelled(part))
    try:
        matrix = scipy.io.mmread(readable, spmatrix=False)
    except ValueError as error:
        if "index out of bounds" not in str(error):
            raise
        raise InputError(
            f"{path} cannot be read as Matrix Market: {str(error).rstrip('.')}. Its rows and "
            "columns must count from 1, up to the sizes in its header."
        ) from error
    if not scipy.sparse.issparse(matrix):
        return FileArray(matrix)
    listed = matrix.nnz
    matrix = matrix.tocsr()
    if listed > matrix.nnz and header.symmetry != "general":
        raise InputError(
            f"{path} is declared {header.symmetry}, but lists an entry twice or on both sides of "
            "the diagonal, which would double it. Keep one triangle, or declare it general."
        )
    note = f"{listed - matrix.nnz:,} entries repeat a position, and were added to it."
    return FileArray(matrix, notes=(note,) if listed > matrix.nnz else ())


def refuse_bare_entries(path: str) -> None:
    """Refuse text that is a Matrix Market file without its banner: it would pass for a table."""
    named = re.search(r"\.(mtx|mm)(\.(gz|bz2|xz))?$", path.lower())
    with _text(path) as stream:
        head = list(itertools.islice(_rows(stream, 0), 100))
        if len(head) < 2 or any(len(row) > 4 or "," in row[0] for row in head):
            return
        sizes = [int(word) if word.isdecimal() else 0 for word in head[0]]
        inside = len(sizes) == 3 and all(
            len(row) >= 2 and word.isdecimal() and 0 < int(word) <= size
            for row in head[1:]
            for word, size in zip(row, sizes[:2], strict=False)
        )
        if named or (
            inside and len(head) - 1 + sum(1 for _ in _rows(stream, sizes[2])) == sizes[2]
        ):
            raise InputError(
                f"{path} looks like Matrix Market, but lacks the banner that says how to read its "
                "entries. Add a first line such as '%%MatrixMarket matrix coordinate real "
                "general', above the line of sizes. If it is a plain table, give "
                "read_options={'header': False} (--no-header)."
            )


def _rows(stream: IO[str], expected: int) -> Iterator[list[str]]:
    """The words of each line that is no comment, giving up well after `expected` lines."""
    lines = iter(lambda: stream.readline(1000), "")
    some = itertools.islice(lines, min(expected + MOST_HEADER_LINES, sys.maxsize))
    return (words for line in some if (words := line.split()) and words[0][0] != "%")


@contextmanager
def _text(path: str) -> Iterator[IO[str]]:
    """The file decompressed and decoded, with any kind of line end as a newline."""
    with open_bytes(path) as stream:
        encoding = wide_encoding(stream.read(4096)) or "utf-8-sig"
    with open_bytes(path) as stream:
        yield io.TextIOWrapper(stream, encoding, errors="replace")


def _header(path: str, stream: IO[str]) -> _Header:
    banner = None
    words = [""]
    number = 0
    while not words or words[0][:1] in ("", "%"):
        if not (line := stream.readline(LONGEST_LINE)):
            raise InputError(f"{path} is truncated: its sizes are missing. Download it again.")
        if number == MOST_HEADER_LINES:
            raise InputError(f"{path} has {number:,} lines of comments or more. Remove them.")
        words = line.lower().split()
        number = number + 1
        banner = banner or _BANNER.match(" ".join(words))
    if banner is None:
        raise InputError(
            f"{path} does not begin with a matrix's banner: '%%MatrixMarket matrix', then "
            "coordinate or array; real, integer, complex or pattern; and general, symmetric, "
            "skew-symmetric or hermitian."
        )
    layout, field, symmetry = banner.groups()
    count = 3 if layout == "coordinate" else 2
    if len(words) != count or not all(word.isdecimal() and len(word) < 19 for word in words):
        raise InputError(
            f"{path}, line {number}: {line.strip()[:60]!r} should give the numbers of rows"
            f"{', columns and entries' if count == 3 else ' and columns'}. Correct it."
        )
    sizes = tuple(map(int, words))
    if symmetry != "general" and sizes[0] != sizes[1]:
        raise InputError(f"{path} is declared {symmetry}, but is not square. Declare it general.")
    return _Header(layout, field, symmetry, sizes, number)


def _parts(path: str, stream: IO[str]) -> Iterator[str]:
    """The rest of the file, in runs of whole lines that each end in a newline."""
    while part := stream.read(LONGEST_LINE):
        rest = stream.readline(LONGEST_LINE)
        if len(rest) == LONGEST_LINE:
            raise InputError(f"{path} has a line of over a megabyte. Write one entry on each line.")
        yield (part + rest).removesuffix("\n") + "\n"


def _check(path: str) -> tuple[_Header, bool]:
    """The header of a sound file, and whether SciPy can read the file as it is."""
    with _text(path) as stream:
        header = _header(path, stream)
        check_sparse_shape(path, header.sizes[:2], header.entries)
        clean = True
        entries = 0
        number = header.lines
        for part in _parts(path, stream):
            lines = part.count("\n")
            if not _is_clean(part, header):
                clean = False
                original = part
                part = _respelled(part)
                if not _is_clean(part, header):
                    raise _bad_line(path, original, number, header)
            entries = entries + part.count("\n")
            number = number + lines
    if entries != header.entries:
        cause = "It is truncated: download" if entries < header.entries else "Correct it, or export"
        raise InputError(
            f"{path} has {entries:,} entries, and its header promises {header.entries:,}. "
            f"{cause} it again."
        )
    return header, clean and _is_plain(path, header)


def _is_plain(path: str, header: _Header) -> bool:
    """Whether the bytes are as SciPy needs them. It knows compression only by the suffix."""
    banner, sizes = (line.encode() for line in str(header).splitlines())
    with open(path, "rb") as file:
        lines = [file.readline(LONGEST_LINE).rstrip() for _ in range(header.lines)]
        file.seek(-1, io.SEEK_END)
        ended = file.read() == b"\n"
    comments = all(line.startswith(b"%") for line in lines[:-1])
    same = (lines[0], lines[-1]) == (banner, sizes)
    return same and comments and ended and not path.endswith((".gz", ".bz2"))


def _is_clean(part: str, header: _Header) -> bool:
    """Whether every line is one entry, spelled as SciPy reads it."""
    if "integer" in header.field and re.search(r"\.0*[1-9]", part):
        return False
    # With every digit as 0, a million lines have only a few forms to check.
    return all(map(header.entry.fullmatch, set(part.translate(_ZEROED).split("\n")[:-1])))


def _respelled(part: str) -> str:
    for pattern, replacement in _RESPELLINGS:
        part = re.sub(pattern, replacement, part)
    return part


def _bad_line(path: str, part: str, lines_before: int, header: _Header) -> InputError:
    lines = part.split("\n")[:-1]
    at = next(i for i, line in enumerate(lines) if not _is_clean(_respelled(f"{line}\n"), header))
    numbers = {"pattern": "no value", "complex": "two numbers"}.get(header.field, "a number")
    numbers = "a whole number in full" if "integer" in header.field else numbers
    position = "a row, a column and " if header.layout == "coordinate" else ""
    return InputError(
        f"{path}, line {lines_before + at + 1}: {lines[at].strip()[:60]!r} is not an entry of a "
        f"matrix declared {header.field}, which has {position}{numbers}, with a point for "
        "decimals. Correct the line or the banner; if the file is truncated, download it again."
    )
