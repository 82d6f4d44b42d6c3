"""The largest shapes that are taken. Past them, even listing the chunks would exhaust memory."""

import math
from collections.abc import Sequence

from blockcur_dask.errors import TooLargeError

LONGEST_SIDE = 2_000_000_000
MOST_ENTRIES = 10**15
MOST_CHUNKS = 100_000_000
MOST_PARTS = 10_000_000
"""The most blocks, and the most chunks along the rows or along the columns."""
MOST_IN_REGIONS = 100_000_000
"""The most columns whose blocks are regions, since their order is held in memory."""


def check_size(shape: Sequence[int], chunks: Sequence[int] | None = None) -> None:
    """Refuse an array of any number of dimensions whose shape or chunk grid is past a limit."""
    if max(shape, default=0) > LONGEST_SIDE or math.prod(map(int, shape)) > MOST_ENTRIES:
        raise TooLargeError(
            f"The shape is {_text(shape)}, and the limits are {LONGEST_SIDE:,} rows or columns "
            f"and {MOST_ENTRIES:.0e} entries. Check the shape, or pass a part."
        )
    if chunks is not None:
        check_grid([-(-size // max(1, step)) for size, step in zip(shape, chunks, strict=True)])


def check_grid(counts: Sequence[int]) -> None:
    """`counts` is the number of chunks along each dimension."""
    if max(counts, default=0) > MOST_PARTS or math.prod(map(int, counts)) > MOST_CHUNKS:
        raise TooLargeError(
            f"The array has {_text(counts)} chunks, and the limits are {MOST_CHUNKS:,} in all and "
            f"{MOST_PARTS:,} along a side. Write it in larger chunks, or pass a part."
        )


def check_blocks(count: int) -> None:
    if count > MOST_PARTS:
        raise TooLargeError(
            f"block_size makes {count:,} blocks, and the limit is {MOST_PARTS:,}. Use larger ones."
        )


def check_regions(columns: int) -> None:
    if columns > MOST_IN_REGIONS:
        raise TooLargeError(
            f"The field has {columns:,} cells, and blocks can be regions for at most "
            f"{MOST_IN_REGIONS:,}. Pass one width as block_size, or a part of the field."
        )


def _text(sizes: Sequence[int]) -> str:
    return " x ".join(f"{size:,}" for size in sizes)
