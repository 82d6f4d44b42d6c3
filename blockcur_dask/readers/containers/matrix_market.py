"""Matrix Market files, through SciPy.

SciPy stops reading a number at the first character that it does not expect, so it takes 1,5 for 1
and 0.15-099 for 0.15. It also allocates what the header declares. So it is given a copy,
in which every line has been checked.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice, takewhile

import scipy.io
import scipy.sparse

from blockcur_dask.errors import InputError
from blockcur_dask.readers.files import (
    Passage,
    Scratch,
    check_sparse_shape,
    encoding_of,
    head_text,
    lines_of,
    open_bytes,
    passages,
)
from blockcur_dask.readers.source_array import FileArray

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
    (r"[^\S\n]+", " "),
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
    return re.search(r"(?i)%%MatrixMarket|^\s*%MatrixMarket", head_text(head)) is not None


def open_matrix_market(path: str) -> FileArray:
    header, entries = _header(path, _text(path))
    check_sparse_shape(path, header.sizes[:2], header.entries)
    scratch = Scratch()
    with open(scratch.path, "w", encoding="ascii", newline="\n") as copy:
        copy.write(str(header))
        copy.writelines(_checked(path, header, entries))
    try:
        matrix = scipy.io.mmread(scratch.path, spmatrix=False)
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
    rows = (words for _, line in lines_of(_text(path)) if (words := line[:1000].split()))
    rows = (words for words in rows if words[0][0] != "%")
    head = list(islice(rows, 2))
    if len(head) < 2 or any(len(row) > 4 or "," in row[0] for row in head):
        return
    sizes = [int(word) if word.isdecimal() else 0 for word in head[0]]

    def is_entry(row: list[str]) -> bool:
        positions = zip(row, sizes[:2], strict=False)
        return len(row) > 1 and all(w.isdecimal() and 0 < int(w) <= size for w, size in positions)

    entries = sum(1 for _ in takewhile(is_entry, chain(head[1:], rows))) if len(sizes) == 3 else 0
    if named or (entries and entries == sizes[2]):
        raise InputError(
            f"{path} looks like Matrix Market, but lacks the banner that says how to read its "
            "entries. Add a first line such as '%%MatrixMarket matrix coordinate real "
            "general', above the line of sizes. If it is a plain table, give "
            "read_options={'header': False} (--no-header)."
        )


def _text(path: str) -> Iterator[Passage]:
    """Only comments may be other than ASCII, so the first bytes tell enough of the encoding."""
    with open_bytes(path) as stream:
        encoding = encoding_of(stream.read(4096))
    return passages(path, encoding, errors="replace")


def _header(path: str, text: Iterator[Passage]) -> tuple[_Header, Iterator[Passage]]:
    """The header, and the text below it."""
    banner = None
    for passage in text:
        for number, line in lines_of(iter([passage])):
            if number > MOST_HEADER_LINES:
                raise InputError(f"{path} has over {number - 1:,} lines of comments. Remove them.")
            words = line.lower().split()
            banner = banner or _BANNER.match(" ".join(words))
            if words and words[0][0] != "%":
                rest = passage[1].split("\n", number + 1 - passage[0])[-1]
                return _parsed(path, banner, number, words), chain([(number + 1, rest)], text)
    raise InputError(f"{path} is truncated: its sizes are missing. Download it again.")


def _parsed(path: str, banner: re.Match[str] | None, number: int, words: list[str]) -> _Header:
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
            f"{path}, line {number}: {' '.join(words)[:60]!r} should give the numbers of rows"
            f"{', columns and entries' if count == 3 else ' and columns'}. Correct it."
        )
    sizes = tuple(map(int, words))
    if symmetry != "general" and sizes[0] != sizes[1]:
        raise InputError(f"{path} is declared {symmetry}, but is not square. Declare it general.")
    return _Header(layout, field, symmetry, sizes)


def _checked(path: str, header: _Header, text: Iterator[Passage]) -> Iterator[str]:
    """The entries, spelled as SciPy reads them."""
    entries = 0
    for number, written in text:
        part = written
        if not _is_clean(part, header):
            part = _respelled(written)
            if not _is_clean(part, header):
                raise _bad_line(path, written, number, header)
        entries += part.count("\n")
        yield part
    if entries != header.entries:
        cause = "It is truncated: download" if entries < header.entries else "Correct it, or export"
        raise InputError(
            f"{path} has {entries:,} entries, and its header promises {header.entries:,}. "
            f"{cause} it again."
        )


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


def _bad_line(path: str, part: str, first: int, header: _Header) -> InputError:
    lines = part.split("\n")[:-1]
    at = next(i for i, line in enumerate(lines) if not _is_clean(_respelled(f"{line}\n"), header))
    numbers = {"pattern": "no value", "complex": "two numbers"}.get(header.field, "a number")
    numbers = "a whole number in full" if "integer" in header.field else numbers
    position = "a row, a column and " if header.layout == "coordinate" else ""
    return InputError(
        f"{path}, line {first + at}: {lines[at].strip()[:60]!r} is not an entry of a "
        f"matrix declared {header.field}, which has {position}{numbers}, with a point for "
        "decimals. Correct the line or the banner; if the file is truncated, download it again."
    )
