"""Whether a file's numbers have a decimal point or a decimal comma."""

import re
from collections.abc import Iterable, Iterator

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.cells import COMMA, POINT, NumberStyle
from blockcur_dask.readers.delimited.decoding import Line
from blockcur_dask.readers.delimited.layout import Layout
from blockcur_dask.readers.delimited.options import TextOptions, spelled
from blockcur_dask.readers.delimited.splitting import Row, Splitter

_WHOLE = re.compile(r"\s*-?\d{1,3}\s*")
_CELLS_COMPARED = 100_000


def find_style(
    lines: Iterator[Line], splitter: Splitter, layout: Layout, options: TextOptions
) -> NumberStyle:
    """The style given, or else that of the first number in `lines` that reads only one way."""
    implied = {",": ".", ".": ","}.get(options.thousands or "")
    rows = _telling_rows(lines, splitter, layout)
    decimal = options.decimal or implied or _find_decimal(rows, splitter, options.thousands == "")
    return NumberStyle(decimal, options.thousands)


def _telling_rows(lines: Iterator[Line], splitter: Splitter, layout: Layout) -> Iterator[Row]:
    """The matrix cells of the first rows, and of later ones that may show a decimal mark."""
    delimiter = splitter.delimiter
    for count, line in enumerate(lines):
        if count * layout.width > _CELLS_COMPARED:
            text = line[1].split(delimiter, layout.leading_labels)[-1]
            # Between commas, a decimal comma is in quotes, and a point leaves no doubt.
            telling = '"' in text if delimiter == "," else "." in text or "," in text
            if not telling and line[1].count('"') % 2 == 0:
                continue
        if not layout.is_comment(row := splitter.row(line, lines)):
            yield Row(row.line, layout.values(row.cells))


def _find_decimal(rows: Iterable[Row], splitter: Splitter, ungrouped: bool) -> str:
    doubtful: dict[str, tuple[int, str]] = {}
    whole_columns = set()
    doubtful_columns = set()
    for row in rows:
        for column, cell in enumerate(row.cells):
            if "." not in cell and "," not in cell:
                if _WHOLE.fullmatch(cell):
                    whole_columns.add(column)
                continue
            with_point = POINT.number(cell)
            with_comma = COMMA.number(cell)
            if (with_point is None) != (with_comma is None):
                return "." if with_comma is None else ","
            if with_point is not None and cell.strip(" ."):
                mark = "," if "," in cell else "."
                if ungrouped:
                    return mark
                doubtful.setdefault(mark, (row.line, cell.strip()))
                doubtful_columns.add(column)
    # 1.234 is a decimal unless the file hints otherwise: by the semicolons of countries that
    # write a decimal comma, or by a column that has both 987 and 1.234.
    hinted = splitter.delimiter == ";" or (
        splitter.delimiter != "," and bool(whole_columns & doubtful_columns)
    )
    if "," in doubtful or (doubtful and hinted):
        line, cell = doubtful.get(",") or doubtful["."]
        raise InputError(
            f"{splitter.path}, line {line}: {cell!r} is {POINT.number(cell):.15g} if the decimal "
            f"mark is a point and {COMMA.number(cell):.15g} if it is a comma, and no other value "
            f"settles it. Pass {spelled('decimal', '.')} for the first, and "
            f"{spelled('decimal', ',')} for the second."
        )
    return "."
