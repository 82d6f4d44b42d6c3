"""From bytes to numbered lines: compression, encoding and line ends."""

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.options import TextOptions, spelled
from blockcur_dask.readers.files.contents import open_bytes, wide_encoding

Line = tuple[int, str]
"""A line's number as an editor shows it, and its text."""

LONGEST_LINE = 100_000_000
MOST_BLANK_LINES = 2_000_000

_LETTER = "[À-ÖØ-öø-ÿŒœŠšŽž]"
_SYMBOL = "[°µ²³€£§±·‰…\xa0\xd7\u2013\u2014\u2018\u2019\u201c\u201d]"
# Western text has an accent or two in a word of ASCII letters. Other scripts, read as cp1252,
# give long runs of accents and rare signs, and UTF-8 gives pairs that start with Ã or Â.
_WESTERN = re.compile(
    f"(?<=[A-Za-z])(?![ÃÂ][^A-Za-z]){_LETTER}{{1,3}}|{_LETTER}{{1,2}}(?=[A-Za-z])"
    f"|(?<![^\\0-\x7f])(?:{_LETTER}|{_SYMBOL}{{1,2}})(?![^\\0-\x7f])|(?<={_LETTER})\xa0"
)
_UNDECODED = re.compile("[\udc80-\udcff]")


@dataclass(frozen=True)
class TextFile:
    path: str
    encoding: str
    skip_rows: int

    def lines(self) -> Iterator[Line]:
        """Each line after the skipped ones, with its number as an editor shows it."""
        errors = "replace" if self.encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
        with io.TextIOWrapper(open_bytes(self.path), self.encoding, errors) as stream:
            blank = 0
            for number, line in enumerate(iter(partial(stream.readline, LONGEST_LINE + 1), ""), 1):
                blank = blank + 1 if line.isspace() else 0
                if len(line) > LONGEST_LINE or blank > MOST_BLANK_LINES:
                    raise InputError(
                        f"{self.path}, line {number}: a table may have {LONGEST_LINE:,} characters "
                        f"in a line and {MOST_BLANK_LINES:,} blank lines in a run. Check the "
                        "file's line ends, or save the matrix as .npy or Zarr."
                    )
                if number <= self.skip_rows:
                    continue
                if not line.isascii() and (_UNDECODED.search(line) or "\ufffd" in line):
                    self._check_decoded(number, line, errors)
                # Joined files have marks in the middle, and DOS ends a file with Ctrl-Z.
                yield number, line.lstrip("\ufeff\x1a").replace("\0", "")

    def _check_decoded(self, number: int, line: str, errors: str) -> None:
        if errors == "replace" or _UNDECODED.search(line):
            raise InputError(
                f"{self.path}, line {number}: {line.strip()[:60]!a} is not valid {self.encoding}. "
                f"Name the right encoding, as in {spelled('encoding', 'cp1252')}."
            )


def open_text_file(path: str, options: TextOptions) -> tuple[TextFile, list[str]]:
    """The file with its encoding settled, and a note if that took a guess."""
    with open_bytes(path) as stream:
        head = stream.read(4096)
    skip_rows = options.skip_rows or 0
    encoding = options.encoding or wide_encoding(head)
    if encoding is None and not _is_utf8(path):
        _check_western(TextFile(path, "latin-1", skip_rows))
        note = (
            "The file is not UTF-8, and was read as Windows-1252. If labels look wrong, name its "
            f"encoding, as in {spelled('encoding', 'cp1250')}."
        )
        return TextFile(path, "cp1252", skip_rows), [note]
    return TextFile(path, codecs.lookup(encoding or "utf-8").name, skip_rows), []


def _is_utf8(path: str) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with open_bytes(path) as stream:
        unbroken = 0
        try:
            # A line past the limit is refused later, and need not be read to its end first.
            while (piece := stream.read(2**20)) and unbroken <= 4 * LONGEST_LINE:
                decoder.decode(piece)
                unbroken = 0 if b"\n" in piece or b"\r" in piece else unbroken + len(piece)
            decoder.decode(b"", final=not piece)
        except UnicodeDecodeError:
            return False
    return True


def _check_western(file: TextFile) -> None:
    foreign = ((n, line.encode("latin-1")) for n, line in file.lines() if not line.isascii())
    sample = list(islice(foreign, 200))
    if all(_WESTERN.sub("", raw.decode("cp1252", "replace")).isascii() for _, raw in sample):
        return
    import charset_normalizer

    guess = charset_normalizer.from_bytes(b"".join(raw[:1000] for _, raw in sample)).best()
    number, raw = next((line for line in sample if not _decodes(line[1])), sample[0])
    value = next(cell for cell in re.split(rb"[,;\t\n]", raw) if not cell.isascii())
    raise InputError(
        f"{file.path}, line {number}: {value[:40]!r} is not UTF-8, and the file does not say "
        "which code page it uses. Save it as UTF-8, or name the encoding, as in "
        f"{spelled('encoding', guess.encoding if guess else 'cp1252')} (a guess)."
    )


def _decodes(raw: bytes) -> bool:
    return not _UNDECODED.search(raw.decode("utf-8", "surrogateescape"))
