"""The layout of a table in text, and the first lines from which every kind of layout is found."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.cells import (
    COMMENT,
    Row,
    split,
)
from blockcur_dask.readers.delimited.labels import (
    SAMPLE_ROWS,
)
from blockcur_dask.readers.delimited.options import WHITESPACE, TextOptions
from blockcur_dask.readers.files import Passage

MOST_COLUMNS = 5_000_000
LONGEST_PREAMBLE = 100_000
DATE = re.compile(r"\s*\d{1,4}[-/.]\d\d?[-/.]\d{1,4}\b")
# Commas and spaces also occur inside numbers, so they are tried last.
DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_HEAD_CHARACTERS = 2**18


@dataclass(frozen=True)
class Layout:
    """A row has at least `least_width` cells, and any after `width` are empty.

    The two differ when lines end in delimiters. Columns are counted from 0, and lines from 1.
    """

    delimiter: str
    first_line: int
    width: int
    least_width: int
    labels: tuple[int, ...]
    """The columns that are read as text."""
    header: Row | None
    levels: tuple[Row, ...] = ()
    """The rows of a header that needs several to name a column. `header` joins them."""
    left_out: tuple[int, ...] = ()
    """Totals, and the annotations of GCT and GEO."""
    spacers: tuple[int, ...] = ()
    """Columns that only keep others apart: they have no name and no values."""
    skipped: tuple[Row, ...] = ()
    notes: tuple[str, ...] = ()
    first_labels: tuple[str, ...] = ()
    """The first column's first cells, if that holds labels."""
    integers: tuple[int, ...] = ()
    """The columns of a side table whose numbers are written without a decimal mark."""
    declared: str | None = None
    """Either "GCT", which declares its `height`, or "GEO", which ends at a marker."""
    height: int | None = None

    @cached_property
    def columns(self) -> np.ndarray:
        """Those that hold the matrix."""
        return np.delete(np.arange(self.width), [*self.labels, *self.left_out, *self.spacers])

    @property
    def names(self) -> list[str] | None:
        return self.header.cells[: self.least_width] if self.header else None


def head_of(path: str, lines: Iterator[Passage]) -> list[Passage]:
    """Enough lines to work out the layout from: fewer when they are long or many are data."""
    head = []
    counted = 0
    size = 0
    for number, line in lines:
        if len(line) > MOST_COLUMNS and max(map(line.count, DELIMITERS)) > MOST_COLUMNS:
            raise InputError(
                f"{path}, line {number} has more than {MOST_COLUMNS:,} columns, the most that a "
                "text table may have. Check the file's line ends, or save it as .npy or Zarr."
            )
        head.append((number, line))
        counted += bool(line.strip()) and not COMMENT.match(line)
        size += len(line)
        enough = counted >= SAMPLE_ROWS or (size > _HEAD_CHARACTERS and len(head) >= 10)
        too_much = size > 64 * _HEAD_CHARACTERS and (counted >= 3 or len(head) >= 8)
        if (enough and counted >= 4) or too_much or len(head) > LONGEST_PREAMBLE:
            break
    return head


def head_rows(path: str, head: list[Passage], delimiter: str, options: TextOptions) -> list[Row]:
    """The rows up to any open quote. Under the right delimiter, the body will report that."""
    rows: list[Row] = []
    text = [(head[0][0], "".join(line for _, line in head))] if head else []
    with suppress(InputError):
        for batch in split(path, text, delimiter):
            rows += (batch[i] for i in range(len(batch)))
    return [row._replace(comment=False) for row in rows] if options.comments is False else rows


def usual_width(rows: list[Row]) -> int:
    """Weighted by cells, so that many short lines of settings do not outvote the table."""
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: width * counts[width])


def padded_to(cells: list[str], width: int) -> list[str]:
    return (cells + [""] * (width - len(cells)))[:width]
