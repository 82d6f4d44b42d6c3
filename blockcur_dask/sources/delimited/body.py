"""Parsing the rows of a table whose layout is known, down to its totals and footer."""

import math
import re
from collections.abc import Iterable

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.sources.delimited.cells import (
    NumberStyle,
    filled_width,
    is_data,
    is_number,
    is_text,
)
from blockcur_dask.sources.delimited.layout import Layout
from blockcur_dask.sources.delimited.options import spelled
from blockcur_dask.sources.delimited.sink import RowSink
from blockcur_dask.sources.delimited.splitting import Row, Splitter

_SUMMARY = re.compile(
    r"\s*((grand )?totals?|totale|totaal|sum|summe|suma|somme|gesamt|mean|average|avg|"
    r"итого|合计|合計)\s*:?\s*",
    re.I,
)
_LONGEST_FOOTER = 50


def is_comment(row: Row, layout: Layout) -> bool:
    return row.comment and not (layout.labelled and row.may_be_labelled(layout.least_width))


class Body:
    """The numbers and labels of a table, and an account of the lines that were left out."""

    def __init__(self, splitter: Splitter, layout: Layout, style: NumberStyle) -> None:
        self._splitter = splitter
        self._layout = layout
        self._style = style
        self._offset = int(layout.labelled)
        self.sink = RowSink(layout.width - self._offset)
        self.labels: list[str] = []
        self.filled = layout.least_width
        self.comments = 0
        self.blank_lines: list[int] = []
        """Those that hold only delimiters."""
        self.doubtful_comment: Row | None = None
        self.footer: list[Row] = []
        self.doubtful_total: Row | None = None

    def read(self, rows: Iterable[Row]) -> None:
        # What looks like a total or a footer waits here, and is data after all if data follows.
        waiting: list[Row] = []
        for row in rows:
            if not filled_width(row.cells):
                if len(row.cells) > 1:
                    self.blank_lines.append(row.line)
            elif is_comment(row, self._layout):
                self.comments += 1
                if self.doubtful_comment is None and self._is_like_a_labelled_row(row):
                    self.doubtful_comment = row
            elif len(waiting) < _LONGEST_FOOTER and (self._is_summary(row) or self._is_prose(row)):
                waiting.append(row)
            else:
                for earlier in waiting:
                    self._add(earlier)
                waiting.clear()
                self._add(row)
        for row in waiting:
            if self._is_prose(row) or not self._layout.labelled or self._adds_up(row):
                self.footer.append(row)
            else:
                self.doubtful_total = row
                self._add(row)

    def _is_like_a_labelled_row(self, row: Row) -> bool:
        layout = self._layout
        fits = layout.least_width <= len(row.cells) and filled_width(row.cells) <= layout.width
        return layout.labelled and fits and is_data(row.cells)

    def _is_summary(self, row: Row) -> bool:
        return bool(_SUMMARY.fullmatch(row.cells[0]))

    def _is_prose(self, row: Row) -> bool:
        """Words that cannot be a row of the table, even one that is cut short or mistyped."""
        layout, cells = self._layout, row.cells
        if layout.least_width <= len(cells) <= layout.width:
            padded = not layout.labelled and filled_width(cells) == 1 < layout.least_width
            return padded and is_text(cells[0])
        numbers = sum(map(is_number, cells))
        few_numbers = not numbers or (numbers == 1 and layout.least_width > 2)
        return is_text(cells[0]) and few_numbers and not (layout.labelled and is_data(cells))

    def _adds_up(self, row: Row) -> bool:
        """Whether most of a row is the sum or the mean of the rows above, give or take rounding."""
        values, sums = np.array(self._values(row)), self.sink.column_sums()
        given = np.isfinite(values)
        if self.sink.count < 2:
            return False
        return any(
            2 * np.isclose(values[given], expected[given], rtol=0.01).sum() >= given.sum()
            for expected in (sums, sums / self.sink.count)
        )

    def _add(self, row: Row) -> None:
        self.sink.add(self._values(row))
        if self._layout.labelled:
            self.labels.append(row.cells[0])
        if self.filled < self._layout.width:
            self.filled = max(self.filled, filled_width(row.cells))

    def _values(self, row: Row) -> list[float]:
        layout, cells = self._layout, row.cells
        if len(cells) < layout.least_width or filled_width(cells) > layout.width:
            raise self._ragged(row)
        # Trailing delimiters would send every row down the slow path.
        used = cells[self._offset : filled_width(cells)]
        values = self._style.numbers(used) if used else []
        if values is None:
            raise self._not_a_number(row)
        return values + [math.nan] * (layout.width - self._offset - len(values))

    def _ragged(self, row: Row) -> InputError:
        cure = (
            "Give every row the same number, with NaN for a gap and quotes around values that "
            f"contain the delimiter. If that is not {self._splitter.delimiter!r}, name it, as in "
            f"{spelled('delimiter', ';' if self._splitter.delimiter != ';' else ',')}."
        )
        if not self.sink.count:
            cure += f" If the table starts below, pass {spelled('skip_rows', row.line)}."
        return InputError(
            f"{self._splitter.path}, line {row.line}: {row.excerpt()} has {len(row.cells)} fields "
            f"where other rows have {self._layout.least_width}. {cure}"
        )

    def _not_a_number(self, row: Row) -> InputError:
        column = next(
            position
            for position in range(self._offset, len(row.cells))
            if self._style.number(row.cells[position]) is None
        )
        cell = row.cells[column].strip()
        cures = ["Correct it, or write NaN for a gap."]
        if is_number(cell):
            other = "," if self._style.decimal == "." else "."
            cures = [
                f"The file is being read with the decimal mark {self._style.decimal!r}. Write all "
                f"numbers one way, or pass {spelled('decimal', other)}; for digit grouping, "
                f"{spelled('thousands', other)}."
            ]
        elif re.fullmatch(r"\([\d., ]+\)|[\d., ]+-", cell):
            cures = ["Write negative numbers with a minus sign in front."]
        elif column == 0:
            cures.append(f"If the column holds labels, pass {spelled('label_column', True)}.")
        elif not self.sink.count and cell[0].isalpha() and not re.search(r"\d", cell):
            cures.append("Only one column, the first or the last, may hold text.")
        if not self.sink.count and self._layout.header is None:
            cures.append(
                f"If the line names the columns, pass {spelled('header', True)}; if it is a "
                f"title, {spelled('skip_rows', row.line)}."
            )
        elif not any(map(is_number, row.cells)):
            cures.append(f"If the table starts here, pass {spelled('skip_rows', row.line - 1)}.")
        shown = (column or len(row.cells)) if self._splitter.label_last else column + 1
        return InputError(
            f"{self._splitter.path}, line {row.line}, column {shown}: {cell[:60]!r} is not a "
            f"number. {' '.join(cures)}"
        )
