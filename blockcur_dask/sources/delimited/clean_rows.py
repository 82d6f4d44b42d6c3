"""Parsing runs of clean rows with pyarrow, which is several times quicker than Python.

A clean row has exactly the table's columns, labels only at its ends, and plain numbers between.
pyarrow rounds as `float` does, which pandas' quick parser does not.
"""

import importlib.util
import re

import numpy as np

from blockcur_dask.sources.delimited.cells import MISSING
from blockcur_dask.sources.delimited.layout import Layout
from blockcur_dask.sources.delimited.options import WHITESPACE

_GAPS = [*(case(gap) for gap in MISSING for case in (str.lower, str.upper, str.title)), "NaN"]


class CleanRows:
    def __init__(self, delimiter: str, layout: Layout, decimal: str) -> None:
        self._delimiter, self._decimal = delimiter, decimal
        self._count = layout.least_width - len(layout.labels)
        front = self._front = layout.leading_labels
        back = layout.labels[front:]
        at_ends = back == tuple(range(layout.least_width - len(back), layout.least_width))
        self._usable = at_ends and importlib.util.find_spec("pyarrow") is not None
        mark = re.escape(delimiter)
        label = f'("[^"]*"|[^"{mark}]*)'
        padding = mark * (layout.width - layout.least_width)
        self._row = re.compile(
            f"{(label + mark) * front}(.*){(mark + label) * len(back)}{padding}", re.S
        )

    def cut(self, line: str) -> tuple[list[str], str] | None:
        """A line's labels and the text of its numbers, or None if it is not clean."""
        if not self._usable:
            return None
        line = line.removesuffix("\n")
        if self._delimiter == WHITESPACE:
            line = line.strip(" \t")
            if "\t" in line or "  " in line:
                if '"' in line or not line.isascii():
                    return None
                line = " ".join(line.split())
        if not (match := self._row.fullmatch(line)):
            return None
        labels = list(match.groups())
        numbers = labels.pop(self._front)
        # pyarrow would take nan(...) for a number.
        if '"' in numbers or "(" in numbers or numbers.count(self._delimiter) != self._count - 1:
            return None
        if not numbers.lstrip(self._delimiter + " \t"):
            return None
        return [label.strip('"') for label in labels], numbers

    def parse(self, rows: list[str]) -> np.ndarray | None:
        """The values (rows x columns) of texts from `cut`, or None if any is not a plain number."""
        import pyarrow
        from pyarrow import csv

        # As one long column, since pyarrow is slow on a table of many columns.
        cells = "\n".join([*rows, ""]).encode().replace(self._delimiter.encode(), b"\n")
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
        return table.column(0).to_numpy().reshape(len(rows), self._count)
