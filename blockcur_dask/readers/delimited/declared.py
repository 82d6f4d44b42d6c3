"""Text formats that declare where their table lies: GCT, and GEO's data sets and series."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.cells import filled_width
from blockcur_dask.readers.delimited.decoding import Line
from blockcur_dask.readers.delimited.layout import Layout
from blockcur_dask.readers.delimited.splitting import Row, Splitter

_GCT = re.compile(r'"?#1\.([23])"?[\s,;]*')
_GEO = re.compile(r'\^(DATABASE|DATASET|SERIES|PLATFORM|SAMPLE) = |"?!(Series_|Sample_|series_mat)')
_GEO_TABLE = re.compile(r'"?!(\w+)_table_(begin|end)')


@dataclass(frozen=True)
class Declared:
    """A table as its file describes it. The first label column names the rows."""

    splitter: Splitter
    layout: Layout
    note: str
    height: int | None = None
    """The number of rows that a GCT file promises. A GEO table ends at a marker instead."""

    def within(self, lines: Iterator[Line]) -> Iterator[Line]:
        for line in lines:
            if self.height is None and _GEO_TABLE.match(line[1]):
                return
            yield line
        if self.height is None:
            raise InputError(
                f"{self.splitter.path} is truncated: its GEO table has no line that ends it. "
                "Download it again."
            )

    def check_height(self, count: int) -> None:
        if self.height not in (None, count):
            raise InputError(
                f"{self.splitter.path} has {count:,} rows of data, and its GCT header declares "
                f"{self.height:,}. If it is truncated, download it again; if edited, mend line 2."
            )
        if not count:
            raise InputError(
                f"{self.splitter.path} has an empty table. GEO keeps the values of sequencing "
                "studies in the supplementary files: download one of those."
            )


def find_declared(path: str, lines: Iterator[Line]) -> Declared | None:
    """The table of a GCT or GEO file, and None for any other text."""
    first = next((line for line in islice(lines, 10) if line[1].strip()), (0, ""))
    lines = (line for line in lines if line[1].strip(" \t\n,;"))
    if version := _GCT.fullmatch(first[1]):
        return _gct(path, f"1.{version[1]}", lines)
    return _geo(path, chain([first], lines)) if _GEO.match(first[1]) else None


def _gct(path: str, version: str, lines: Iterator[Line]) -> Declared | None:
    sizes = re.findall(r'[^\s,;"]+', next(lines, (0, ""))[1][:200])
    if len(sizes) not in (2, 4) or not all(map(str.isdecimal, sizes)):
        return None
    # Version 1.2 has one annotation of rows, Description, and none of columns.
    height, width, of_rows, of_columns = [*map(int, sizes), 1, 0][:4]
    splitter, header = _header(path, lines)
    if len(header.cells) != 1 + of_rows + width:
        raise InputError(
            f"{path}, line {header.line}: the header has {len(header.cells)} fields, and the GCT "
            f"sizes above it declare {1 + of_rows} of labels and {width} of data. Make them agree."
        )
    last = max((number for number, _ in islice(lines, of_columns)), default=header.line)
    note = (
        f"Read as GCT {version}, leaving out the annotations: {of_rows} of rows and {of_columns} "
        "of columns."
    )
    return Declared(splitter, _layout(last + 1, header, tuple(range(1 + of_rows))), note, height)


def _geo(path: str, lines: Iterator[Line]) -> Declared | None:
    marker = next((found for _, line in lines if (found := _GEO_TABLE.match(line))), None)
    if marker is None:
        return None
    if marker[1] not in ("dataset", "series_matrix"):
        raise InputError(
            f"{path} is a GEO file with a table for each platform or sample, not one matrix. "
            "Download the series matrix (GSE..._series_matrix.txt.gz) or the data set (GDS...)."
        )
    splitter, header = _header(path, lines)
    # A full data set has more annotations, some of them numeric, after the samples.
    others = [j for j, name in enumerate(header.cells) if not name.startswith("GSM")]
    labels = tuple(others) if 0 < len(others) < len(header.cells) else (0,)
    note = f"Read as a GEO table from line {header.line}, with a column for each sample."
    return Declared(splitter, _layout(header.line + 1, header, labels), note)


def _header(path: str, lines: Iterator[Line]) -> tuple[Splitter, Row]:
    if (line := next(lines, None)) is None:
        raise InputError(f"{path} is truncated: it ends before its table. Download it again.")
    # Tabs, unless a spreadsheet has saved the file again.
    splitter = Splitter(path, next((mark for mark in "\t;," if mark in line[1]), " "))
    cells = next(splitter.rows([line])).cells
    return splitter, Row(line[0], cells[: filled_width(cells)])


def _layout(first_line: int, header: Row, labels: tuple[int, ...]) -> Layout:
    return Layout(first_line, len(header.cells), len(header.cells), labels, header, [])
