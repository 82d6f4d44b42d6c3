"""Reading delimited text, step by step, and telling the user what was assumed."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import dropwhile

import numpy as np
import pandas as pd

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.body import Body
from blockcur_dask.readers.delimited.cells import NumberStyle, filled_width, has_values, loose_value
from blockcur_dask.readers.delimited.decimals import find_style
from blockcur_dask.readers.delimited.declared import find_declared
from blockcur_dask.readers.delimited.decoding import Line, open_text_file
from blockcur_dask.readers.delimited.header_levels import with_header_levels
from blockcur_dask.readers.delimited.identifiers import (
    assumption_notes,
    label_columns,
    listed,
    named_columns,
)
from blockcur_dask.readers.delimited.label_cells import to_index, to_levels
from blockcur_dask.readers.delimited.layout import Layout, find_layout
from blockcur_dask.readers.delimited.options import TextOptions, spelled
from blockcur_dask.readers.delimited.splitting import Row, find_splitter, head_lines
from blockcur_dask.readers.file_array import FileArray


def open_text(path: str, options: TextOptions) -> FileArray:
    file, notes = open_text_file(path, options)
    table = read_table(path, file.lines, options)
    return replace(table, notes=(*notes, *table.notes))


def read_table(path: str, lines: Callable[[], Iterator[Line]], options: TextOptions) -> FileArray:
    """The table in the numbered lines that each call of `lines` gives."""
    if declared := find_declared(path, lines()):
        splitter = declared.splitter
        layout = declared.layout
        notes = [declared.note]
        named = named_columns(_names(layout), layout.width, options)
        layout = replace(layout, labels=tuple(sorted({*layout.labels, *named})))
        first_rows = []
    else:
        head = head_lines(path, lines())
        splitter = find_splitter(path, head, options)
        first_rows = list(splitter.rows(head))
        layout = find_layout(first_rows, splitter, options)
        layout, header_notes = with_header_levels(layout, first_rows, path, options)
        layout, notes = _with_identifiers(layout, first_rows, options)
        notes += header_notes
    if len(layout.labels) >= layout.least_width:
        raise InputError(f"{path} has only label columns. Name fewer in label_columns.")

    def body_lines() -> Iterator[Line]:
        below = dropwhile(lambda line: line[0] < layout.first_line, lines())
        return declared.within(below) if declared else below

    if declared and splitter.delimiter == "\t" and options.thousands is None:
        # These formats never group digits, so 1.234 is not in doubt.
        options = replace(options, thousands="")
    style = find_style(body_lines(), splitter, layout, options)
    body = Body(splitter, layout, style)
    body.read(body_lines())
    if declared:
        declared.check_height(body.sink.count)
    if not body.sink.count:
        raise InputError(
            f"{path} has no rows below its header. If its first line is data, pass "
            f"{spelled('header', False)}."
        )
    notes += _style_notes(style) + _skipped_notes(layout, body)
    notes += _blank_notes(layout, first_rows, body)
    names = layout.header.cells if layout.header else None
    levels = []
    for j, cells in zip(layout.labels, body.labels, strict=True):
        if j not in layout.spacers:
            levels.append(to_index(cells, names[j] if names else ""))
        elif any(map(str.strip, cells)):
            raise InputError(
                f"{path}, column {j + 1} has no name and is empty at the top, but has values "
                "further down. Name it in the header, or delete it."
            )
    return FileArray(
        body.sink.finish(body.filled - len(layout.labels)),
        row_labels=to_levels(levels[:1] if declared else levels),
        column_labels=_column_labels(layout, body.filled),
        notes=tuple(notes),
    )


def _column_labels(layout: Layout, width: int) -> pd.Index | None:
    if layout.header is None:
        return None
    rows = layout.levels or (layout.header,)
    return to_levels([to_index(layout.values(row.cells[:width])) for row in rows])


def _names(layout: Layout) -> list[str] | None:
    return layout.header.cells[: layout.least_width] if layout.header else None


def _with_identifiers(
    layout: Layout, first_rows: list[Row], options: TextOptions
) -> tuple[Layout, list[str]]:
    """The layout with its numeric label columns added, and notes on its header and labels."""
    names = _names(layout)
    width = layout.least_width
    below = (row for row in first_rows if row.line >= layout.first_line and not row.comment)
    sample = [row.cells for row in below if len(row.cells) >= width and has_values(row.cells)]
    if sample and not layout.labels and loose_value(sample[-1][0]) is None:
        sample.pop()  # A row of totals.

    def column(j: int) -> np.ndarray:
        return np.array([loose_value(cells[j]) for cells in sample], np.float64)

    if options.label_column and layout.labels == (width - 1,):
        options = replace(options, label_column=None)  # It has been found, at the right.
    unnamed = [j for j, name in enumerate(names or ()) if not name.strip()]
    spacers = [j for j in unnamed if not any(cells[j].strip() for cells in sample)]
    known = {*layout.labels, *spacers}
    certain, likely, doubtful = label_columns(names, width, column, known, options)
    certain = [j for j in certain if j not in spacers]
    labels = sorted(certain + likely)
    header = layout.header
    which = {(): "no column", (0,): "the first column", (width - 1,): "the last column"}
    taken = which.get(tuple(labels)) or listed(names, labels)
    if layout.levels:
        lines = f"{layout.levels[0].line} to {layout.levels[-1].line}"
        note = f"Lines {lines} were taken as the header, and {taken} as row labels."
    elif header:
        note = f"Line {header.line} was taken as the header, and {taken} as row labels."
    else:
        verb = "were" if len(labels) > 1 else "was"
        note = f"No header was found, and {taken} {verb} taken as row labels."
    notes = [note, *assumption_notes(names, column, certain, likely, doubtful)]
    if spacers:
        notes.append(f"Left out {listed(None, spacers)}, with no name and no values.")
    return replace(layout, labels=tuple(sorted(labels + spacers)), spacers=tuple(spacers)), notes


def _style_notes(style: NumberStyle) -> list[str]:
    notes = ["Numbers were read with a decimal comma."] if style.decimal == "," else []
    if cell := style.grouping_seen:
        notes.append(f"Digits are grouped: {cell!r} was read as {style.number(cell):.15g}.")
    return notes


def _skipped_notes(layout: Layout, body: Body) -> list[str]:
    notes = []
    for rows, place in ((layout.skipped, "above"), (body.footer, "below")):
        if rows:
            listed = ", ".join(f"line {row.line} ({row.excerpt()})" for row in rows[:3])
            more = f" and {len(rows) - 3} more" if len(rows) > 3 else ""
            notes.append(f"Skipped {place} the data: {listed}{more}.")
    if body.comments:
        notes.append(f"Skipped {body.comments} comment line{'s' if body.comments > 1 else ''}.")
    if row := body.doubtful_comment:
        notes.append(
            f"Line {row.line} ({row.excerpt()}) was taken as a comment, but has the form of a row. "
            "To keep such rows, put their labels in quotes."
        )
    if row := body.doubtful_total:
        notes.append(
            f"Line {row.line} ({row.cells[0].strip()!r}) was kept as data, because it is neither "
            "the sum nor the mean of the rows above it."
        )
    return notes


def _blank_notes(layout: Layout, first_rows: list[Row], body: Body) -> list[str]:
    above = layout.header.line if layout.header else 0
    early = [row for row in first_rows if above < row.line < layout.first_line]
    lines = [row.line for row in early if len(row.cells) > 1 and not filled_width(row.cells)]
    if not (lines := lines + body.blank_lines):
        return []
    return [
        f"Skipped {len(lines)} row{'s' if len(lines) > 1 else ''} of bare delimiters, from line "
        f"{lines[0]} on. To keep a row that is wholly missing, write NaN in it."
    ]
