"""The sizes that decide how work is cut into tasks. Code reads them from `SIZES` at each use."""

import math
from dataclasses import dataclass


@dataclass
class Sizes:
    tile_bytes: int = 32 << 20
    """What one task should read or make."""
    smallest_tile_bytes: int = 4 << 20
    """Below this, a task's overhead outweighs its work."""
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
    large_file_bytes: int = 64 << 20
    """A larger array is streamed from its file; a smaller one is read at once."""
    spill_share: float = 0.25
    """Without a cluster, C and R go to disk when they would take more of the memory than this."""

    @property
    def tile_entries(self) -> int:
        """Double-precision entries in a tile."""
        return self.tile_bytes // 8

    @property
    def tile_side(self) -> int:
        """The side of a square tile."""
        return math.isqrt(self.tile_entries)


SIZES = Sizes()
