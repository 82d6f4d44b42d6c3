"""Spreadsheets. A sheet is turned into lines of text, so its layout is found as a CSV's is."""

import datetime
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

from blockcur_dask.errors import InputError, require
from blockcur_dask.readers.delimited.cells import is_number
from blockcur_dask.readers.delimited.options import TextOptions
from blockcur_dask.readers.delimited.table import read_table
from blockcur_dask.readers.files import Passage, choose_variable
from blockcur_dask.readers.source_array import FileArray

MOST_CELLS = 50_000_000
MOST_XML_BYTES = 1_000_000_000
_OPTIONS = (
    "header",
    "label_column",
    "label_columns",
    "skip_rows",
    "decimal",
    "thousands",
    "totals",
)
_ROWS_IN_A_PASSAGE = 100
_FILLED_CELL = re.compile(rb'c r="([A-Z]{1,3})(\d+)"[^>/]*>')


def open_workbook(path: str, variable: str | None, options: TextOptions) -> FileArray:
    """The table on the sheet named `variable`, or on the only visible sheet with numbers."""
    options.refuse_all_but(_OPTIONS, "a spreadsheet")
    calamine = require("python_calamine", "excel", "Reading a spreadsheet")
    _check_size(path)
    # Given a path, calamine would go by its suffix.
    with open(path, "rb") as file:
        try:
            book = calamine.CalamineWorkbook.from_filelike(file)
        except calamine.CalamineError as error:
            raise InputError(
                f"{path} cannot be read as a spreadsheet ({error}). It may be another kind of "
                "document, damaged, or locked with a password. Save the sheet as .xlsx or CSV."
            ) from error
    shown = [s.name for s in book.sheets_metadata if s.visible == calamine.SheetVisibleEnum.Visible]
    names = [variable] if variable and variable in book.sheet_names else shown
    sheets = {name: book.get_sheet_by_name(name) for name in names}
    sheets = {name: sheet for name, sheet in sheets.items() if sheet.start}
    likely = {name: sheet for name, sheet in sheets.items() if _holds_table(sheet, options)}
    sheets = (likely or sheets) if options.is_side_table else likely
    name = choose_variable({n: (s.height, s.width) for n, s in sheets.items()}, variable, path)
    rows = sheets[name].to_python()
    _restore_last_column(rows)
    # Empty rows above the table count, so that a line's number is the row's on the screen.
    first = sheets[name].start[0] + 1
    decimal = options.decimal or ("," if options.thousands == "." else None)
    if not decimal and any(isinstance(cell, float) and cell % 1 for row in rows for cell in row):
        decimal = "."

    # So that an empty cell in a single column is a row, and not a blank line.
    end = "\t\n" if len(rows[0]) == 1 else "\n"

    def text() -> Iterator[Passage]:
        for start in range(0, len(rows), _ROWS_IN_A_PASSAGE):
            some = rows[start : start + _ROWS_IN_A_PASSAGE]
            lines = ("\t".join(_written(cell, decimal or ".") for cell in row) for row in some)
            yield first + start, end.join(lines) + end

    options = replace(options, delimiter="\t", decimal=decimal)
    # calamine gives an error such as #DIV/0! as empty, but ends a sheet at its last cell in use.
    table = read_table(f"{path}, sheet {name!r}", text, options, first + len(rows) - 1)
    return replace(table, notes=(f"Sheet {name!r} was read.", *table.notes))


def _restore_last_column(rows: list[list[Any]]) -> None:
    """A last column that is in use and looks empty holds errors, and is missing data."""
    if all(row[-1] == "" for row in rows):
        for row in rows:
            if any(isinstance(cell, int | float) for cell in row):
                row[-1] = "#N/A"


def _check_size(path: str) -> None:
    """calamine holds the rectangle around a sheet's cells, and aborts if memory runs out."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            with archive.open(member) as stream:
                if member.file_size > MOST_XML_BYTES or _cells_spanned(stream) > MOST_CELLS:
                    raise InputError(
                        f"{path} is too large in {member.filename}: a sheet may span "
                        f"{MOST_CELLS:,} cells and unpack to {MOST_XML_BYTES:,} bytes. Delete "
                        "stray cells far from the table, or save it as CSV."
                    )


def _cells_spanned(xml: IO[bytes]) -> int:
    """Rows times columns up to a sheet's farthest values. The size it declares is unreliable."""
    height = width = 0
    piece = b""
    while more := xml.read(2**20):
        piece = piece[-200:] + more
        if cells := _FILLED_CELL.findall(piece):
            height = max(height, int(cells[-1][1]))
            for name in {name for name, _ in cells}:
                width = max(width, _column_number(name))
    return height * width


def _column_number(letters: bytes) -> int:
    """1 for column A, and 27 for AA."""
    return sum((letter - ord("A") + 1) * 26**i for i, letter in enumerate(reversed(letters)))


def _holds_table(sheet: Any, options: TextOptions) -> bool:
    """Whether a sheet has numbers or, if a side table is wanted, its labels."""
    cells = (cell for row in sheet.iter_rows() for cell in row)
    if options.is_side_table:
        texts = [_written(cell, ".") for cell in cells]
        return any(key.count(texts) for key in options.expected.rows)
    return any(isinstance(c, int | float) or (isinstance(c, str) and is_number(c)) for c in cells)


def _written(cell: Any, decimal: str) -> str:
    if isinstance(cell, int | float):
        return repr(float(cell)).removesuffix(".0").replace(".", decimal)
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    text = re.sub(r"[\t\r\n]+", " ", str(cell))
    # Unquoted, a label such as "% fat" would make its row a comment.
    return '"' + text.replace('"', '""') + '"' if re.search(r'"|^\s*[#%]', text) else text
