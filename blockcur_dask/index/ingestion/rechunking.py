"""Chunk shapes for an ingested matrix, and the tiles in which to copy it. Arithmetic only."""

import math
from dataclasses import dataclass

import numpy as np

from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.sizes import bytes_of_tiles, per_tile

Shape = tuple[int, int]
TALL_ENOUGH = 1 << 15
"""The most rows in a chunk of over 1 MiB. Work on a band of C holds r numbers for each row, so
a taller, narrow chunk would cost far more memory than its own size."""


@dataclass(frozen=True)
class Copy:
    """One pass, each task reading a `tile` and writing it as `chunks`."""

    tile: Shape
    chunks: Shape


def _unit(matrix: Matrix) -> Shape:
    """The smallest tile that cuts no chunk of the source."""
    if not matrix.chunked:
        return 1, 1
    return int(np.diff(matrix.rows.edges).max()), int(np.diff(matrix.columns.edges).max())


def _up_to_multiple(size: int, step: int) -> int:
    return math.ceil(size / step) * step


def has_regions(matrix: Matrix) -> bool:
    """Whether the copy keeps the field's dimensions, to have one region in each chunk."""
    return matrix.columns.order is not None and matrix.block_names is None


def target_chunks(matrix: Matrix) -> Shape:
    """One block wide, and as tall as fits a task. Unequal blocks span a few narrower chunks."""
    m = matrix.shape[0]
    widths = np.diff(matrix.block_edges)
    regular = (widths[:-1] == widths[0]).all() and widths[-1] <= widths[0]
    width = int(widths[0]) if regular else max(1, int(np.median(widths)) // 4)
    if has_regions(matrix):
        width = int(widths.max())  # A region is always one chunk.
    row_bytes = width * matrix.dtype.itemsize
    tallest = min(per_tile(width, matrix.dtype.itemsize), max(TALL_ENOUGH, (1 << 20) // row_bytes))
    step = _unit(matrix)[0]
    if m <= tallest:
        return m, width
    if step <= tallest:
        bands = math.ceil(m / (tallest // step * step))
        return _up_to_multiple(math.ceil(m / bands), step), width
    return math.ceil(step / math.ceil(step / tallest)), width


def _grown(matrix: Matrix, tile: Shape, step: Shape) -> Shape:
    """A tile widened by whole steps to a task's size, so that tasks are few."""
    entries = per_tile(1, matrix.dtype.itemsize)
    whole = _up_to_multiple(matrix.shape[1], step[1])
    return tile[0], min(whole, max(tile[1], entries // tile[0] // step[1] * step[1]))


def banding(matrix: Matrix) -> Copy | None:
    """A first copy of `matrix.as_stored` in shorter chunks, if its own are too tall to be sorted.

    Scattered groups can be sorted only where a task holds whole rows.
    """
    height, width = _unit(matrix)
    stored_width = _unit(matrix.as_stored)[1]
    if width <= 2 * stored_width or height * width * matrix.entry_bytes <= bytes_of_tiles(2.5):
        return None
    short = math.ceil(height / math.ceil(height / per_tile(width, matrix.dtype.itemsize)))
    if short == height:
        return None
    return Copy((_up_to_multiple(height, short), stored_width), (short, stored_width))


def copies(matrix: Matrix, chunks: Shape) -> list[Copy]:
    """One pass if a tile can cover both a source chunk and a target chunk; else two.

    source      scratch      target
    -------     -|-|-|-      | | | |
    -------     -|-|-|-      | | | |
    """
    unit = _unit(matrix)
    itemsize = matrix.dtype.itemsize
    both = (_up_to_multiple(unit[0], chunks[0]), _up_to_multiple(unit[1], chunks[1]))
    held = min(both[0], matrix.shape[0]) * min(both[1], matrix.shape[1]) * matrix.entry_bytes
    if held <= max(bytes_of_tiles(2.5), 1.5 * math.prod(unit) * matrix.entry_bytes):
        return [Copy(_grown(matrix, both, (both[0], both[1])), chunks)]
    room = per_tile(math.prod(unit), itemsize)
    sides = [
        side if side >= wanted else side * min(room, math.ceil(wanted / side))
        for side, wanted in zip(unit, chunks, strict=True)
    ]
    scratch = (min(sides[0], chunks[0]), min(sides[1], chunks[1]))
    first = (_up_to_multiple(sides[0], scratch[0]), _up_to_multiple(sides[1], scratch[1]))
    return [Copy(first, scratch), Copy(_grown(matrix, chunks, chunks), chunks)]
