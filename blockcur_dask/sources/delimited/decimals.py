"""Whether a file's numbers have a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

from blockcur_dask.errors import InputError
from blockcur_dask.sources.delimited.cells import COMMA, POINT, NumberStyle
from blockcur_dask.sources.delimited.options import TextOptions, spelled
from blockcur_dask.sources.delimited.splitting import Row, Splitter

_WHOLE = re.compile(r"\s*-?\d{1,3}\s*")
_ROWS_COMPARED = 200


def find_style(rows: Iterable[Row], splitter: Splitter, options: TextOptions) -> NumberStyle:
    """The style given, or else that of the first number that can be read only one way.

    `rows` hold the cells of the matrix alone, with no header or labels.
    """
    implied = {",": ".", ".": ","}.get(options.thousands or "")
    decimal = options.decimal or implied or _find_decimal(rows, splitter, options.thousands == "")
    return NumberStyle(decimal, options.thousands)


def _find_decimal(rows: Iterable[Row], splitter: Splitter, ungrouped: bool) -> str:
    doubtful: dict[str, tuple[int, str]] = {}
    whole_columns, doubtful_columns = set(), set()
    for count, row in enumerate(rows):
        joined = "".join(row.cells)
        if count > _ROWS_COMPARED and "." not in joined and "," not in joined:
            continue
        for column, cell in enumerate(row.cells):
            if "." not in cell and "," not in cell:
                if _WHOLE.fullmatch(cell):
                    whole_columns.add(column)
                continue
            with_point, with_comma = POINT.number(cell), COMMA.number(cell)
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
