"""Parsing the rows of a table whose layout is known, down to its totals and footer."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.cells import (
    NumberStyle,
    filled_width,
    is_number,
    is_text,
)
from blockcur_dask.readers.delimited.clean_rows import CleanRows
from blockcur_dask.readers.delimited.decoding import Line
from blockcur_dask.readers.delimited.identifiers import labels_option
from blockcur_dask.readers.delimited.layout import Layout
from blockcur_dask.readers.delimited.options import spelled
from blockcur_dask.readers.delimited.sink import RowSink
from blockcur_dask.readers.delimited.splitting import Row, Splitter

_SUMMARY = re.compile(
    r"\s*((grand )?totals?|totale|totaal|sum|summe|suma|somme|gesamt|mean|average|avg|"
    r"итого|合计|合計)\s*:?\s*",
    re.I,
)
_LONGEST_FOOTER = 50
_BATCH_CHARACTERS = 2**18


class Body:
    """The numbers and labels of a table, and an account of the lines that were left out."""

    def __init__(self, splitter: Splitter, layout: Layout, style: NumberStyle) -> None:
        self._splitter = splitter
        self._layout = layout
        self._style = style
        self._clean = CleanRows(splitter.delimiter, layout, style.decimal)
        # What looks like a total or a footer waits here, and is data after all if data follows.
        self._waiting: list[Row] = []
        self.sink = RowSink(layout.width - len(layout.labels))
        self.labels: list[list[str]] = [[] for _ in layout.labels]
        """The cells of each label column."""
        self.filled = layout.least_width
        self.comments = 0
        self.blank_lines: list[int] = []
        """Those that hold only delimiters."""
        self.doubtful_comment: Row | None = None
        self.footer: list[Row] = []
        self.doubtful_total: Row | None = None

    def read(self, lines: Iterator[Line]) -> None:
        while batch := _next_batch(lines):
            if not self._read_clean([text for _, text in batch]):
                rest = iter(batch)
                for line in rest:
                    self._read_row(self._splitter.row(line, chain(rest, lines)))
        for row in self._waiting:
            if self._is_prose(row) or not self._layout.labels or self._adds_up(row):
                self.footer.append(row)
            else:
                self.doubtful_total = row
                self._add(row)

    def _read_clean(self, lines: list[str]) -> bool:
        parsed = self._clean.parse(lines)
        if parsed is None or any(map(_SUMMARY.fullmatch, chain(*parsed[0]))):
            return False
        self._add_waiting()
        self.sink.add(parsed[1])
        for column, cells in zip(self.labels, parsed[0], strict=True):
            column += cells
        return True

    def _read_row(self, row: Row) -> None:
        layout = self._layout
        cells = row.cells
        if not filled_width(cells):
            if len(cells) > 1:
                self.blank_lines.append(row.line)
        elif layout.is_comment(row):
            self.comments += 1
            fits = layout.least_width <= len(cells) and filled_width(cells) <= layout.width
            if self.doubtful_comment is None and fits and layout.is_like_a_labelled_row(cells):
                self.doubtful_comment = row
        elif len(self._waiting) < _LONGEST_FOOTER and (self._is_total(row) or self._is_prose(row)):
            self._waiting.append(row)
        else:
            self._add_waiting()
            self._add(row)

    def _add_waiting(self) -> None:
        while self._waiting:
            self._add(self._waiting.pop(0))

    def _name(self, row: Row) -> str:
        """A row's first label, or failing that its first cell."""
        labels = (row.cells[j] for j in self._layout.labels if j < len(row.cells))
        return next(filter(str.strip, labels), row.cells[0])

    def _is_total(self, row: Row) -> bool:
        return bool(_SUMMARY.fullmatch(self._name(row)))

    def _is_prose(self, row: Row) -> bool:
        """Words that cannot be a row of the table, even one that is cut short or mistyped."""
        layout = self._layout
        cells = row.cells
        if layout.least_width <= len(cells) <= layout.width:
            # A spreadsheet pads a footer. Among labels, only a phrase is taken for one.
            name = self._name(row)
            phrase = not layout.leading_labels or ": " in name or name.count(" ") > 2
            alone = filled_width(cells) <= max(1, layout.leading_labels) < layout.width
            return alone and phrase and is_text(name)
        numbers = sum(map(is_number, cells))
        few_numbers = not numbers or (numbers == 1 and layout.least_width > 2)
        return is_text(cells[0]) and few_numbers and not layout.is_like_a_labelled_row(cells)

    def _adds_up(self, row: Row) -> bool:
        """Whether most of a row is the sum or the mean of the rows above, give or take rounding."""
        values = self._values(row)
        sums = self.sink.column_sums()[: len(values)]
        given = np.isfinite(values)
        return self.sink.count >= 2 and any(
            2 * np.isclose(values[given], expected[given], rtol=0.01).sum() >= given.sum()
            for expected in (sums, sums / self.sink.count)
        )

    def _add(self, row: Row) -> None:
        self.sink.add(self._values(row)[None])
        for column, j in zip(self.labels, self._layout.labels, strict=True):
            column.append(row.cells[j])
        if self.filled < self._layout.width:
            self.filled = max(self.filled, filled_width(row.cells))

    def _values(self, row: Row) -> np.ndarray:
        layout = self._layout
        cells = row.cells
        if len(cells) < layout.least_width or filled_width(cells) > layout.width:
            raise self._ragged(row)
        used = layout.values(cells[: filled_width(cells)])
        values = self._style.numbers(used) if used else []
        if values is None:
            raise self._not_a_number(row)
        return np.array(values, np.float64)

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
            j
            for j, cell in enumerate(row.cells)
            if j not in self._layout.labels and self._style.number(cell) is None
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
        else:
            header = self._layout.header
            labels = [*self._layout.labels, column]
            option = labels_option(header.cells if header else None, labels)
            cures.append(f"If the column holds labels, pass {option}.")
        if not self.sink.count and self._layout.header is None:
            cures.append(
                f"If the line names the columns, pass {spelled('header', True)}; if it is a "
                f"title, {spelled('skip_rows', row.line)}."
            )
        elif not any(map(is_number, row.cells)):
            cures.append(f"If the table starts here, pass {spelled('skip_rows', row.line - 1)}.")
        return InputError(
            f"{self._splitter.path}, line {row.line}, column {column + 1}: {cell[:60]!r} is not a "
            f"number. {' '.join(cures)}"
        )


def _next_batch(lines: Iterator[Line]) -> list[Line]:
    batch = []
    size = 0
    for line in lines:
        batch.append(line)
        if (size := size + len(line[1])) > _BATCH_CHARACTERS:
            break
    return batch
