"""GCT and GEO files, which declare where their table lies."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.cells import Row, filled_width, split
from blockcur_dask.readers.delimited.labels import named_columns
from blockcur_dask.readers.delimited.layout import Layout
from blockcur_dask.readers.delimited.options import WHITESPACE, TextOptions, spelled
from blockcur_dask.readers.files import Passage

_GEO_TABLE = re.compile(r'(?m)^"?!(\w+)_table_(begin|end)')
_GCT = re.compile(r'"?#1\.([23])"?[\s,;]*')
_GEO = re.compile(r'\^(DATABASE|DATASET|SERIES|PLATFORM|SAMPLE) = |"?!(Series_|Sample_|series_mat)')


def is_declared(first_line: str) -> bool:
    return bool(_GCT.fullmatch(first_line) or _GEO.match(first_line))


def declared_layout(path: str, lines: Iterator[Passage], options: TextOptions) -> Layout:
    """The table of a GCT or GEO file. Its first column names the rows."""
    lines = (line for line in lines if line[1].strip(" \t\n,;"))
    first = next(lines)
    version = _GCT.fullmatch(first[1])
    layout = _gct(path, version[1], lines) if version else _geo(path, chain([first], lines))
    named = named_columns(layout.names, layout.width, options)
    return replace(layout, left_out=tuple(sorted({*layout.left_out, *named} - {0})))


def _gct(path: str, version: str, lines: Iterator[Passage]) -> Layout:
    sizes = re.findall(r'[^\s,;"]+', next(lines, (0, ""))[1][:200])
    if len(sizes) not in (2, 4) or not all(map(str.isdecimal, sizes)):
        raise InputError(
            f"{path} begins as GCT does, but line 2 does not give its sizes. Mend that line or, "
            f"for a plain table, pass {spelled('skip_rows', 1)}."
        )
    # Version 1.2 has one annotation of rows, Description, and none of columns.
    height, width, of_rows, of_columns = [*map(int, sizes), 1, 0][:4]
    layout = _under_next_line(path, lines)
    if layout.width != 1 + of_rows + width:
        raise InputError(
            f"{path}, line {layout.first_line - 1}: the header has {layout.width} fields, and the "
            f"GCT sizes above it declare {1 + of_rows} of labels and {width} of data. Make them "
            "agree."
        )
    note = (
        f"Read as GCT 1.{version}, leaving out the annotations: {of_rows} of rows and "
        f"{of_columns} of columns."
    )
    after = [number + 1 for number, _ in islice(lines, of_columns)]
    return replace(
        layout,
        first_line=max(after, default=layout.first_line),
        left_out=tuple(range(1, 1 + of_rows)),
        notes=(note,),
        declared="GCT",
        height=height,
    )


def _geo(path: str, lines: Iterator[Passage]) -> Layout:
    marker = next((found for _, line in lines if (found := _GEO_TABLE.match(line))), None)
    if marker and marker[1] not in ("dataset", "series_matrix"):
        raise InputError(
            f"{path} is a GEO file with a table for each platform or sample, not one matrix. "
            "Download the series matrix (GSE..._series_matrix.txt.gz) or the data set (GDS...)."
        )
    layout = _under_next_line(path, lines)
    # A full data set has more annotations, some of them numeric, after the samples.
    others = [j for j, name in enumerate(layout.names or ()) if not name.startswith("GSM")]
    note = f"Read as a GEO table from line {layout.first_line - 1}, with a column for each sample."
    left_out = tuple(others) if len(others) < layout.width else ()
    return replace(layout, left_out=left_out, notes=(note,), declared="GEO")


def _under_next_line(path: str, lines: Iterator[Passage]) -> Layout:
    """The layout whose header is the next line."""
    if (line := next(lines, None)) is None:
        raise InputError(f"{path} is truncated: it ends before its table. Download it again.")
    # Tabs, unless a spreadsheet has saved the file again.
    delimiter = next((mark for mark in "\t;," if mark in line[1]), WHITESPACE)
    cells = next(split(path, [line], delimiter))[0].cells
    width = filled_width(cells)
    return Layout(delimiter, line[0] + 1, width, width, (0,), Row(line[0], cells[:width]))


def to_geo_marker(path: str, text: Iterator[Passage]) -> Iterator[Passage]:
    """The text above the line that ends a GEO table."""
    for number, passage in text:
        marker = _GEO_TABLE.search(passage) if "!" in passage else None
        if within := passage[: marker.start() if marker else None]:
            yield number, within
        if marker:
            return
    raise InputError(f"{path} is truncated: no line ends its GEO table. Download it again.")
