"""The sizes that decide how work is cut into tasks. Code reads them from `SIZES` at each use.

A *tile* is the part of a matrix that one task reads or makes. `matrix.blocked_matrix` plans them.
"""

import math
from dataclasses import dataclass


@dataclass
class Sizes:
    tile_bytes: int = 32 << 20
    """What one task should read or make."""
    smallest_tile_bytes: int = 4 << 20
    """Below this, a task's overhead outweighs its work."""
    most_tasks: int = 4096
    """A summary's pass over more tiles than this gives each task several, to read in turn."""
    pool_entries: int = 12_000_000
    """The most of R that the greedy choice holds; beyond it, only promising blocks compete."""
    gram_from_entries: int = 1 << 16
    """For a smaller matrix, QR is quick enough that trying a Gram matrix first gains nothing."""
    block_grams_from_entries: int = 1 << 21
    """From this size of the sampled rows, wide blocks compete by their Gram matrices."""
    exact_task_bytes: int = 1 << 29
    """The largest task of an exact SVD for row scores. It is fixed, so a seed draws the same rows
    on any machine."""
    large_matrix_bytes: int = 100_000_000
    """From this size, reading most of a matrix to get a few rows earns a warning."""
    cheap_pass_seconds: float = 1.0
    """A pass that is projected to take no longer is made, for an estimate of every entry."""
    large_file_bytes: int = 64 << 20
    """A larger array is streamed from its file; a smaller one is read at once."""
    spill_share: float = 0.25
    """Without a cluster, C and R go to disk when they would take more of the memory than this."""


SIZES = Sizes()


def per_tile(length: float, entry_bytes: float = 8) -> int:
    """How many lines of so many entries fit in one tile; at least one."""
    return max(1, int(SIZES.tile_bytes / ((length * entry_bytes) or 1)))


def tile_side() -> int:
    """The side of a square tile in double precision."""
    return math.isqrt(per_tile(1))


def bytes_of_tiles(count: float = 1) -> float:
    """The size of so many tiles, for limits that scale with a task."""
    return count * SIZES.tile_bytes
