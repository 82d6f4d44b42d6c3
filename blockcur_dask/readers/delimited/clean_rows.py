"""Parsing runs of clean rows with pyarrow, which is several times quicker than Python.

A clean row has exactly the table's columns, labels only at its ends, and plain numbers between.
pyarrow rounds as `float` does, which pandas' quick parser does not.
"""

import importlib.util
import re
from itertools import repeat

import numpy as np

from blockcur_dask.readers.delimited.cells import MISSING
from blockcur_dask.readers.delimited.layout import Layout
from blockcur_dask.readers.delimited.options import WHITESPACE
from blockcur_dask.readers.delimited.splitting import COMMENT

_GAPS = [*(case(gap) for gap in MISSING for case in (str.lower, str.upper, str.title)), "NaN"]


class CleanRows:
    def __init__(self, delimiter: str, layout: Layout, decimal: str) -> None:
        self._delimiter = delimiter
        self._decimal = decimal
        self._count = layout.least_width - len(layout.labels)
        front = self._front = layout.leading_labels
        back = layout.labels[front:]
        at_ends = back == tuple(range(layout.least_width - len(back), layout.least_width))
        self._usable = at_ends and importlib.util.find_spec("pyarrow") is not None
        mark = re.escape(delimiter)
        label = f'("[^"]*"|[^"{mark}]*)'
        padding = mark * (layout.width - layout.least_width)
        # The numbers are not all blank, as they are in a padded footer.
        numbers = f"(?=[{mark} \t]*+[^\n])(.*)"
        row = f"{(label + mark) * front}{numbers}{(mark + label) * len(back)}{padding}\n"
        self._row = re.compile(row, re.S)

    def parse(self, lines: list[str]) -> tuple[list[list[str]], np.ndarray] | None:
        """The label columns and the values (lines x columns), or None unless all are clean."""
        if not self._usable or any(map(COMMENT.match, lines)):
            return None
        if self._delimiter == WHITESPACE:
            lines = list(map(_single_spaced, lines))
        lines[-1] = lines[-1].removesuffix("\n") + "\n"
        matches = list(filter(None, map(self._row.fullmatch, lines)))
        if len(matches) < len(lines):
            return None
        columns = [[match[i + 1] for match in matches] for i in range(self._row.groups)]
        rows = columns.pop(self._front)
        text = "\n".join([*rows, ""])
        counts = set(map(str.count, rows, repeat(self._delimiter)))
        # pyarrow would take nan(...) for a number.
        if counts != {self._count - 1} or '"' in text or "(" in text:
            return None
        if (values := self._numbers(text)) is None:
            return None
        labels = [[cell.strip('"') for cell in column] for column in columns]
        return labels, values.reshape(len(rows), self._count)

    def _numbers(self, text: str) -> np.ndarray | None:
        import pyarrow
        from pyarrow import csv

        # As one long column, since pyarrow is slow on a table of many columns.
        cells = text.encode().replace(self._delimiter.encode(), b"\n")
        try:
            table = csv.read_csv(
                pyarrow.BufferReader(cells),
                csv.ReadOptions(use_threads=False, column_names=["x"]),
                csv.ParseOptions(delimiter="\x1f", ignore_empty_lines=False),
                csv.ConvertOptions(
                    column_types={"x": "float64"}, null_values=_GAPS, decimal_point=self._decimal
                ),
            )
        except pyarrow.ArrowInvalid:
            return None
        return table.column(0).to_numpy()


def _single_spaced(line: str) -> str:
    uneven = "\t" in line or "  " in line
    if uneven and line.isascii() and '"' not in line:
        return " ".join(line.split()) + "\n"
    return "" if uneven else line.strip(" \n") + "\n"
