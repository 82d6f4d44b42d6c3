"""Spreadsheet cells that hold an error such as #DIV/0!, which calamine gives as empty.

An empty row or column is skipped, but one of errors is missing data, and keeps its place.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import IO, Any
from xml.etree import ElementTree

from blockcur_dask.errors import warn

_WORKBOOK = "xl/workbook.xml"
_RELATIONS = "xl/_rels/workbook.xml.rels"


def restore_errors(path: str, sheet: str, rows: list[list[Any]], start: tuple[int, int]) -> None:
    """Write #N/A in the cells of `rows` that hold an error. `start` locates the first cell."""
    empty_rows = [i for i, row in enumerate(rows) if _is_empty(row[1:] or row)]
    if not empty_rows and not any(_is_empty(column[1:]) for column in zip(*rows, strict=True)):
        return
    if not _is_xlsx(path):
        _warn_of_empty_rows(path, rows, start[0])
        return
    with zipfile.ZipFile(path) as archive, archive.open(_sheet_member(archive, sheet)) as xml:
        for row, column in _cells_without_value(xml):
            i = row - start[0]
            j = column - start[1]
            if 0 <= i < len(rows) and 0 <= j < len(rows[i]):
                rows[i][j] = "#N/A"


def column_number(letters: bytes) -> int:
    """1 for column A, and 27 for AA."""
    return sum((letter - ord("A") + 1) * 26**i for i, letter in enumerate(reversed(letters)))


def _is_empty(cells: Any) -> bool:
    return all(cell == "" for cell in cells)


def _is_xlsx(path: str) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return {_WORKBOOK, _RELATIONS} <= set(archive.namelist())


def _sheet_member(archive: zipfile.ZipFile, name: str) -> str:
    """The file in the archive that holds the sheet of this name."""
    sheets = ElementTree.fromstring(archive.read(_WORKBOOK)).iterfind(".//{*}sheet")
    sheet = next(each for each in sheets if each.get("name") == name)
    identifier = next(value for key, value in sheet.items() if key.endswith("}id"))
    relations = ElementTree.fromstring(archive.read(_RELATIONS))
    target = next(each.attrib["Target"] for each in relations if each.get("Id") == identifier)
    member = posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")
    return next(each for each in archive.namelist() if each.lower() == member.lower())


def _cells_without_value(xml: IO[bytes]) -> Iterator[tuple[int, int]]:
    """The row and column, from 0, of each error and each formula that was never calculated."""
    row = 0
    for _, element in ElementTree.iterparse(xml):
        if element.tag.rpartition("}")[2] != "row":
            continue
        # A row or a cell that gives no position follows the one before it.
        row = int(element.get("r", row + 1))
        column = 0
        for cell in element:
            letters = re.match("[A-Z]+", cell.get("r", ""))
            column = column_number(letters[0].encode()) if letters else column + 1
            if cell.get("t") == "e" or _is_uncalculated(cell):
                yield row - 1, column - 1
        element.clear()


def _is_uncalculated(cell: ElementTree.Element) -> bool:
    if len(cell) == 0 or not cell[0].tag.endswith("f"):
        return False
    return cell.get("t", "n") == "n" and not cell.findtext("{*}v")


def _warn_of_empty_rows(path: str, rows: list[list[Any]], first: int) -> None:
    """In other formats, errors may be behind an empty row among numbers or at the sheet's edge."""
    numeric = [i for i, row in enumerate(rows) if any(isinstance(c, int | float) for c in row)]
    for i, row in enumerate(rows):
        among_numbers = bool(numeric) and numeric[0] < i < numeric[-1]
        if _is_empty(row) and (among_numbers or i in (0, len(rows) - 1)):
            warn(
                f"{path}, row {first + i + 1} is skipped as empty, but may hold errors such as "
                "#N/A, which look the same in this format. To keep such rows as missing data, "
                "save the sheet as .xlsx."
            )
            return
