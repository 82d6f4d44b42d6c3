"""Reading delimited text, step by step, and telling the user what was assumed."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import dropwhile, pairwise

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.file_array import FileArray
from blockcur_dask.sources.delimited.body import Body, is_comment
from blockcur_dask.sources.delimited.cells import NumberStyle, filled_width, is_data, is_number
from blockcur_dask.sources.delimited.decimals import find_style
from blockcur_dask.sources.delimited.decoding import Line, open_text_file
from blockcur_dask.sources.delimited.label_cells import to_index
from blockcur_dask.sources.delimited.layout import Layout, find_layout
from blockcur_dask.sources.delimited.options import TextOptions, spelled
from blockcur_dask.sources.delimited.splitting import Row, Splitter, find_splitter, head_lines

_WHOLE = re.compile(r"[0-9]{1,18}")


def open_text(path: str, options: TextOptions) -> FileArray:
    file, notes = open_text_file(path, options)
    table = read_table(path, file.lines, options)
    return replace(table, notes=(*notes, *table.notes))


def read_table(path: str, lines: Callable[[], Iterator[Line]], options: TextOptions) -> FileArray:
    """The table in the numbered lines that each call of `lines` gives."""
    head = head_lines(lines())
    splitter = find_splitter(path, head, options)
    first_rows = list(splitter.rows(head))
    layout = find_layout(first_rows, splitter, options)
    offset = int(layout.labelled)

    def rows() -> Iterator[Row]:
        return splitter.rows(dropwhile(lambda line: line[0] < layout.first_line, lines()))

    values = (Row(r.line, r.cells[offset:]) for r in rows() if not is_comment(r, layout))
    style = find_style(values, splitter, options)
    body = Body(splitter, layout, style)
    body.read(rows())
    if not body.sink.count:
        raise InputError(
            f"{path} has no rows below its header. If its first line is data, pass "
            f"{spelled('header', False)}."
        )
    names = layout.header.cells if layout.header else None
    notes = _layout_notes(layout, splitter, body)
    if options.label_column is None and not layout.labelled:
        notes += _numbering_notes(layout, first_rows)
    notes += _style_notes(style) + _skipped_notes(layout, body)
    notes += _blank_notes(layout, first_rows, body)
    return FileArray(
        body.sink.finish(body.filled - offset),
        row_labels=to_index(body.labels, names[0] if names else "") if layout.labelled else None,
        column_labels=to_index(names[offset : body.filled]) if names else None,
        notes=tuple(notes),
    )


def _layout_notes(layout: Layout, splitter: Splitter, body: Body) -> list[str]:
    header = layout.header
    names = f"Line {header.line} was taken as the header" if header else "No header was found"
    labels = "no column as row labels" if header else "no column was taken as row labels"
    if layout.labelled:
        side = "last" if splitter.label_last else "first"
        labels = f"the {side} column {'' if header else 'was taken '}as row labels"
    notes = [f"{names}, and {labels}."]
    if layout.labelled and is_number(body.labels[0]):
        notes.append(
            f"The row labels are numbers, from {body.labels[0].strip()} on. If they are data, "
            f"pass {spelled('label_column', False)}."
        )
    return notes


def _numbering_notes(layout: Layout, first_rows: list[Row]) -> list[str]:
    """Row numbers can outweigh the data, and as they are easy to fit, the error looks small."""
    rows = [row for row in first_rows if row.line >= layout.first_line and not row.comment]
    cells = [row.cells[0].strip() for row in rows if row.cells and is_data(row.cells)]
    if layout.least_width < 2 or len(cells) < 3 or not all(map(_WHOLE.fullmatch, cells)):
        return []
    if not all(a < b for a, b in pairwise(map(int, cells))):
        return []
    return [
        f"The first column rises in whole numbers ({', '.join(cells[:3])}, ...) and was read as "
        f"data. If it numbers the rows, pass {spelled('label_column', True)}."
    ]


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
