"""Reading a table of text: its decimal mark, its rows down to the footer, and what was assumed."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np
import pandas as pd

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.cells import (
    COMMA,
    POINT,
    NumberStyle,
    Row,
    Rows,
    filled_width,
    have_marks,
    is_data,
    is_missing,
    is_number,
    is_text,
    matching,
    split,
)
from blockcur_dask.readers.delimited.declared import declared_layout, is_declared, to_geo_marker
from blockcur_dask.readers.delimited.labels import (
    are_whole,
    is_summary,
    labels_option,
    to_index,
    to_levels,
    total_rows,
)
from blockcur_dask.readers.delimited.layout import DATE, Layout, head_of
from blockcur_dask.readers.delimited.matrix_layout import matrix_layout
from blockcur_dask.readers.delimited.options import TextOptions, composed, spelled
from blockcur_dask.readers.delimited.side_layout import side_layout
from blockcur_dask.readers.files import (
    Passage,
    RawArray,
    RawMatrix,
    Scratch,
    Stamp,
    dense_pieces,
    file_encoding,
    is_large,
    lines_of,
    passages,
    piece_shape,
)
from blockcur_dask.readers.source_array import FileArray

_LONGEST_FOOTER = 50
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.I)
_EITHER_STYLE = "^\\s*[-+\u2212\u2013(]?[1-9]\\d{0,2}[.,]\\d{3}[-)]?\\s*$"


def open_text(path: str, options: TextOptions) -> FileArray:
    encoding = options.encoding or file_encoding(path)
    try:
        table = read_table(path, partial(passages, path, encoding), options)
    except UnicodeDecodeError as error:
        around = error.object[max(0, error.start - 20) : error.end + 20]
        raise InputError(
            f"{path} is not valid {encoding} at {around!r}. Save it as UTF-8, or name its "
            f"encoding, as in {spelled('encoding', 'cp1252')}."
        ) from None
    if options.encoding or encoding.startswith("utf"):
        return table
    note = (
        f"The file is not UTF-8, and was read as {encoding}. If labels look wrong, name its "
        f"encoding, as in {spelled('encoding', 'cp1250')}."
    )
    return replace(table, notes=(note, *table.notes))


def read_table(
    path: str, text: Callable[[], Iterator[Passage]], options: TextOptions, last_line: int = 0
) -> FileArray:
    """The table in what each call of `text` gives. A side table is a DataFrame of all its columns.

    Empty rows at the end are dropped, unless the `last_line` in use is known to be one of them.
    """
    lines = lines_of(_from_line(text(), (options.skip_rows or 0) + 1))
    layout = _find_layout(path, lines, options)
    if not options.is_side_table and not (layout.columns < layout.least_width).any():
        raise InputError(f"{path} has only label columns. Name fewer in label_columns.")
    if layout.declared and layout.delimiter == "\t" and options.thousands is None:
        options = replace(options, thousands="")  # So 1.234 is not in doubt.

    def batches() -> Iterator[Rows]:
        below = _from_line(text(), layout.first_line)
        within = to_geo_marker(path, below) if layout.declared == "GEO" else below
        return split(path, within, layout.delimiter)

    body = _Body(path, layout, options, batches, last_line)
    for rows in batches():
        body.read(rows)
    _check_height(path, layout, body.height)
    return _side_table(layout, body) if options.is_side_table else _matrix(layout, body)


def _find_layout(path: str, lines: Iterator[Passage], options: TextOptions) -> Layout:
    first = list(islice(lines, 10))
    start = next((line for _, line in first if line.strip()), "")
    lines = chain(first, lines)
    if not options.is_side_table and is_declared(start):
        return declared_layout(path, lines, options)
    head = head_of(path, lines)
    if head and (sep_line := _SEP_LINE.fullmatch(head[0][1])):
        options = replace(options, delimiter=options.delimiter or sep_line[1])
        head = head[1:]
    return (side_layout if options.is_side_table else matrix_layout)(path, head, options)


def _from_line(text: Iterator[Passage], first: int) -> Iterator[Passage]:
    for number, passage in text:
        if number >= first:
            yield number, passage
        elif rest := passage.split("\n", first - number)[-1]:
            yield first, rest


def _check_height(path: str, layout: Layout, height: int) -> None:
    if layout.height not in (None, height):
        raise InputError(
            f"{path} has {height:,} rows of data, and its GCT header declares {layout.height:,}. "
            "If it is truncated, download it again; if edited, mend line 2."
        )
    if not height and layout.declared:
        raise InputError(
            f"{path} has an empty table. GEO keeps the values of sequencing studies in the "
            "supplementary files: download one of those."
        )
    if not height:
        raise InputError(
            f"{path} has no rows below its header. If its first line is data, pass "
            f"{spelled('header', False)}."
        )


def _find_decimal(path: str, layout: Layout, batches: Iterator[Rows], ungrouped: bool) -> str:
    """The decimal mark of the first number that reads only one way."""
    doubtful: dict[str, tuple[int, str]] = {}
    width = len(layout.columns)
    has_whole = np.zeros(width, bool)
    has_doubt = np.zeros(width, bool)
    for rows in batches:
        at = np.flatnonzero(rows.widths >= layout.least_width)
        cells = rows.at(at, layout.columns)
        either = matching(cells, _EITHER_STYLE)
        for i in np.flatnonzero(matching(cells, r"\d[.,]|[.,]\d") & ~either):
            with_point = POINT.respelled(cells[i].as_py())
            with_comma = COMMA.respelled(cells[i].as_py())
            if (with_point is None) != (with_comma is None):
                return "," if with_point is None else "."
        for mark in ".,":
            if len(found := np.flatnonzero(either & matching(cells, re.escape(mark)))):
                line = rows.lines[at[found[0] // width]]
                doubtful.setdefault(mark, (line, cells[found[0]].as_py().strip()))
        if doubtful and (ungrouped or (layout.delimiter == "," and "," not in doubtful)):
            return next(iter(doubtful))
        has_whole |= matching(cells, r"^\s*-?\d{1,3}\s*$").reshape(-1, width).any(axis=0)
        has_doubt |= either.reshape(-1, width).any(axis=0)
    # 1.234 is a decimal unless the file hints otherwise: by the semicolons of countries that
    # write a decimal comma, or by a column that has both 987 and 1.234.
    hinted = layout.delimiter == ";" or (has_whole & has_doubt).any()
    if "," in doubtful or (doubtful and hinted):
        line, cell = doubtful.get(",") or doubtful["."]
        raise InputError(
            f"{path}, line {line}: {cell!r} is {POINT.respelled(cell)} if the decimal mark is a "
            f"point and {COMMA.respelled(cell)} if it is a comma, and no other value settles it. "
            f"Pass {spelled('decimal', '.')} for the first, and {spelled('decimal', ',')} for the "
            "second."
        )
    return "."


class _Sink:
    """Rows of float64, kept in memory until they are many and in a temporary file from then on."""

    def __init__(self, width: int) -> None:
        self.count = 0
        self._width = width
        self._parts = [np.empty((0, width))]
        self._scratch: Scratch | None = None

    def add(self, rows: np.ndarray) -> None:
        self._parts.append(rows)
        self.count += len(rows)
        if is_large(self.count * self._width * 8):
            self._scratch = self._scratch or Scratch()
            with open(self._scratch.path, "ab") as file:
                for part in self._parts:
                    file.write(np.ascontiguousarray(part).data)
            self._parts = []

    def first(self, count: int) -> np.ndarray | RawArray:
        """So many of the rows."""
        if self._scratch is None:
            return np.concatenate(self._parts)[:count]
        shape = (count, self._width)
        return RawArray(Stamp.of(self._scratch.path), 0, shape, np.dtype(float), self._scratch)


class _Body:
    """The numbers and labels of a table, and an account of the lines that were left out."""

    def __init__(
        self,
        path: str,
        layout: Layout,
        options: TextOptions,
        batches: Callable[[], Iterator[Rows]],
        last_line: int,
    ) -> None:
        self.path = path
        self.layout = layout
        self.options = options
        self._batches = batches
        self._last_line = last_line
        self._decimal = options.decimal or {",": ".", ".": ","}.get(options.thousands or "")
        self.style = NumberStyle(self._decimal or ".", options.thousands)
        self.sink = _Sink(len(layout.columns))
        self.labels: dict[int, list[str]] = {j: [] for j in (*layout.labels, *layout.spacers)}
        self.height = 0
        """The rows in `sink` and `labels` up to the last that is surely data."""
        self.filled = layout.columns < layout.least_width
        """Which columns are more than the delimiters that end each line."""
        self.comments = 0
        self.footer: list[tuple[Row, InputError | None]] = []
        """The words after the last data, each with its fault should more data follow."""

    def read(self, rows: Rows) -> None:
        """Add these rows. Only those that are not plain numbers are looked at one by one."""
        layout = self.layout
        empty = rows.are_empty()
        # Without labels, only its place tells which row is which: a missing one must keep it.
        has_gaps = not layout.labels and not self.options.is_side_table
        kept = rows.widths >= layout.least_width
        kept &= ~empty | (has_gaps & (rows.widths > 1))
        at = np.flatnonzero(kept)
        values, faulty = self._numbers(rows, at)
        is_data = np.zeros(len(rows), bool)
        is_data[at] = ~faulty.any(axis=1) & ~np.isnan(values).all(axis=1)
        if self.options.is_side_table:
            is_data[at] = ~faulty.any(axis=1)
        is_data &= (rows.widths <= layout.width) & ~rows.comments
        for i in np.flatnonzero(~is_data & ~empty):
            row = rows[int(i)]
            if not filled_width(row.cells):
                kept[i] &= has_gaps and len(row.cells) > 1
            elif row.comment and self._is_comment(row):
                self.comments += 1
                kept[i] = False
            else:
                wrong = faulty[np.searchsorted(at, i)] if kept[i] else faulty[:0]
                fault = self._fault(row, wrong, is_first=not (self.height or is_data[:i].any()))
                is_data[i] = not self._is_footer(row)
                if not is_data[i]:
                    self.footer.append((row, fault))
                elif fault:
                    self._end_footer(row.line)
                    raise fault
        is_data |= kept & empty & (rows.lines == self._last_line)
        if len(sure := np.flatnonzero(is_data)):
            self._end_footer(rows.lines[sure[-1]])
            self.height = self.sink.count + int(kept[: sure[-1] + 1].sum())
        if len(self.footer) > _LONGEST_FOOTER:
            self._end_footer(rows.lines[-1] + 1)
            self.height = self.sink.count + int(kept.sum())
        values = values if kept[at].all() else values[kept[at]]
        self.sink.add(values)
        if not self.filled.all():
            self.filled |= ~np.isnan(values).all(axis=0)
        for j, cells in self.labels.items():
            cells += rows.at(np.flatnonzero(kept), [j]).to_pylist()

    def _numbers(self, rows: Rows, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(rows, columns) each: the values, and which cells are no number."""
        cells = rows.at(at, self.layout.columns)
        if self._decimal is None and have_marks(cells):
            thousands = self.options.thousands
            self._decimal = _find_decimal(self.path, self.layout, self._batches(), thousands == "")
            self.style = NumberStyle(self._decimal, thousands)
        values, faulty = self.style.numbers(cells)
        shape = (len(at), len(self.layout.columns))
        return values.reshape(shape), faulty.reshape(shape)

    def _end_footer(self, line: int) -> None:
        """Data has followed on this line, so the words above it were meant as rows."""
        for row, fault in self.footer:
            if fault and row.line < line:
                raise fault
        self.footer = [entry for entry in self.footer if entry[0].line > line]

    def _values(self, row: Row) -> list[str]:
        return [row.cells[j] for j in self.layout.columns if j < len(row.cells)]

    def _is_comment(self, row: Row) -> bool:
        """Whether a line that starts as a comment is one. Raises where it may be a row."""
        layout = self.layout
        if layout.declared or self.options.comments is not None:
            return bool(self.options.comments)
        if self.options.is_side_table:
            return not any(key.count(row.cells[:1]) for key in self.options.expected.rows)
        label = row.cells[0].strip()
        fits = layout.least_width <= len(row.cells) and filled_width(row.cells) <= layout.width
        if 0 not in layout.labels or not fits or not is_data([label, *self._values(row)]):
            return True
        others = layout.first_labels
        if others and all(DATE.match(other) or not is_text(other) for other in others):
            return True
        if len(label) == 1 or re.fullmatch(r"[#%] +[\d.]+", label):
            return True
        if re.match(r"%|#\d", label) or (not others and label[1] != " "):
            return False
        raise InputError(
            f"{self.path}, line {row.line}: {row.excerpt()} may be a comment, or a row whose label "
            f"starts with #. To skip such lines, pass {spelled('comments', True)}. To keep them, "
            f"quote their labels, or pass {spelled('comments', False)}."
        )

    def _is_footer(self, row: Row) -> bool:
        """Words that cannot be a row of the table, even one that is cut short or mistyped."""
        layout = self.layout
        cells = row.cells
        if not layout.labels and is_summary(cells[0]):
            return True
        leading = sum(i == j for i, j in enumerate(sorted({*layout.labels, *layout.spacers})))
        if layout.least_width <= len(cells) <= layout.width:
            # A spreadsheet pads a footer. Among labels, only a phrase is taken for one.
            name = next(filter(str.strip, cells))
            phrase = not leading or ": " in name or name.count(" ") > 2
            alone = filled_width(cells) <= max(1, leading) < layout.width
            return alone and phrase and is_text(name)
        numbers = sum(map(is_number, cells))
        few_numbers = not numbers or (numbers == 1 and layout.least_width > 2)
        is_labelled = bool(layout.labels) and is_data([cells[0], *self._values(row)])
        is_entry = self.options.is_side_table and not self._is_comment(row)
        return is_text(cells[0]) and few_numbers and not is_labelled and not is_entry

    def _fault(self, row: Row, faulty: np.ndarray, is_first: bool) -> InputError | None:
        """What is wrong with a row, if anything. `faulty` marks its cells that are no number."""
        layout = self.layout
        if len(row.cells) < layout.least_width or filled_width(row.cells) > layout.width:
            other = spelled("delimiter", "," if layout.delimiter == ";" else ";")
            below = f" If the table starts below, pass {spelled('skip_rows', row.line)}."
            usual = layout.width if self.options.is_side_table else layout.least_width
            return InputError(
                f"{self.path}, line {row.line}: {row.excerpt()} has {len(row.cells)} fields where "
                f"other rows have {usual}. Give every row the same number, with NaN for a gap and "
                "quotes around values that contain the delimiter. If that is not "
                f"{layout.delimiter!r}, name it, as in {other}.{below * is_first}"
            )
        if not faulty.any():
            return None
        column = int(layout.columns[faulty.argmax()])
        cell = row.cells[column].strip()
        if is_number(cell):
            other = "," if self.style.decimal == "." else "."
            cure = (
                f"The file is being read with the decimal mark {self.style.decimal!r}. Write all "
                f"numbers one way, or pass {spelled('decimal', other)}; for digit grouping, "
                f"{spelled('thousands', other)}."
            )
        elif re.fullmatch(r"\([\d ]+\)", cell):
            cure = "It may be a note. If it is negative, write it with a minus sign."
        else:
            names = layout.header.cells if layout.header else None
            option = labels_option(names, [*layout.labels, column])
            cure = f"Correct it, or write NaN for a gap. If the column holds labels, pass {option}."
        if is_first and layout.header is None:
            cure += (
                f" If the line names the columns, pass {spelled('header', True)}; if it is a "
                f"title, {spelled('skip_rows', row.line)}."
            )
        elif not any(map(is_number, row.cells)):
            cure += f" If the table starts here, pass {spelled('skip_rows', row.line - 1)}."
        return InputError(
            f"{self.path}, line {row.line}, column {column + 1}: {cell[:60]!r} is not a number. "
            + cure
        )


def _matrix(layout: Layout, body: _Body) -> FileArray:
    for j in layout.spacers:
        if not all(map(is_missing, body.labels[j][: body.height])):
            raise InputError(
                f"{body.path}, column {j + 1} has no name and is empty at the top, but has values "
                "further down. Name it in the header, or delete it."
            )
    data = body.sink.first(body.height)
    width = int(np.flatnonzero(body.filled)[-1]) + 1
    cells = [pd.Index(map(str.strip, body.labels[j][: body.height])) for j in layout.labels]
    lazy = data if isinstance(data, np.ndarray) else dense_pieces(data, piece_shape(data.shape, 8))
    kept, notes = total_rows(body.path, cells, lazy, body.options)
    if not kept.all():
        data = _rows_of(data, kept)
    names = layout.header.cells if layout.header else [""] * layout.width
    levels = [
        to_index(c[kept].tolist(), names[j]) for j, c in zip(layout.labels, cells, strict=True)
    ]
    headers = layout.levels or ((layout.header,) if layout.header else ())
    columns = [to_index([row.cells[j] for j in layout.columns[:width]]) for row in headers]
    return FileArray(
        np.ascontiguousarray(data[:, :width])
        if isinstance(data, np.ndarray)
        else RawMatrix(data, width=width),
        row_labels=to_levels(levels),
        column_labels=to_levels(columns),
        notes=(*layout.notes, *_notes(layout, body), *notes),
    )


def _rows_of(data: np.ndarray | RawArray, kept: np.ndarray) -> np.ndarray | RawArray:
    sink = _Sink(data.shape[1])
    step = piece_shape(data.shape, 8)[0]
    for start in range(0, len(kept), step):
        sink.add(data[start : start + step][kept[start : start + step]])
    return sink.first(sink.count)


def _side_table(layout: Layout, body: _Body) -> FileArray:
    """Text stays text, and whole numbers stay whole, since they may be classes."""
    values = body.sink.first(body.height)[:]
    columns = {
        j: [composed(cell.strip()) for cell in cells[: body.height]]
        for j, cells in body.labels.items()
    }
    for j, numbers in zip(layout.columns, values.T, strict=True):
        whole = j in layout.integers and np.isfinite(numbers).all() and are_whole(numbers)
        columns[j] = numbers.astype(np.int64) if whole else numbers
    frame = pd.DataFrame(dict(sorted(columns.items())))
    if layout.header:
        frame.columns = pd.Index(map(str.strip, layout.header.cells))
    return FileArray(frame)


def _notes(layout: Layout, body: _Body) -> list[str]:
    style = body.style
    notes = ["Numbers were read with a decimal comma."] if style.decimal == "," else []
    if cell := style.grouping_seen:
        notes.append(f"Digits are grouped: {cell!r} was read as {style.respelled(cell)}.")
    for rows, place in ((layout.skipped, "above"), ([row for row, _ in body.footer], "below")):
        if rows:
            listed = ", ".join(f"line {row.line} ({row.excerpt()})" for row in rows[:3])
            more = f" and {len(rows) - 3} more" if len(rows) > 3 else ""
            notes.append(f"Skipped {place} the data: {listed}{more}.")
    if body.comments:
        notes.append(f"Skipped {body.comments} comment line{'s' if body.comments > 1 else ''}.")
    if not layout.labels and (empty := body.sink.count - body.height - len(body.footer)) > 0:
        notes.append(
            f"Skipped {empty} row{'s' if empty > 1 else ''} of bare delimiters below the data. To "
            "keep a last row that is wholly missing, write NaN in it."
        )
    return notes
