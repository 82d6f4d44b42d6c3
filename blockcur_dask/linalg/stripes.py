"""How a pass cuts the matrix, which lines are sampled, and the memory that both need.

A *line* is a whole column or a whole row, and a *stripe* is a run of lines that cuts no chunk.
A pass uses each stripe twice while it is in memory, so it runs along whichever side gives the
smaller stripes. Nothing here reads, and the cuts do not depend on the machine.

    stripes of columns   . . .|. . .|. . .    `edges` run down, between stripes
                         -----+-----+-----    `cuts` run across, between a stripe's tiles
                         . . .|. . .|. . .

The factors in the estimates of memory stand for the arrays that a step has at once.
"""

import math
from dataclasses import dataclass

import numpy as np

from blockcur_dask.execution.engine import Engine, Resources
from blockcur_dask.execution.memory import PROCESS_BYTES, peak_bytes, reading_bytes
from blockcur_dask.maths.arrays import wide
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.reading import DirectReader
from blockcur_dask.matrix.tiling import plan_tiles
from blockcur_dask.sizes import bytes_of_tiles, per_tile

PROBES = 8
"""Random vectors that a pass carries, to measure how far each component is from settled."""
SAMPLE_SHARE = 0.1
"""The most of a pass that the sample for a start may cost."""
LONGEST_EXACT_SIDE = 4096
"""Past this, squaring the short side costs far more than the iteration's extra passes."""


def long_axis(matrix: Matrix) -> int:
    """1 if the matrix is wide or square, 0 if it is tall."""
    return int(matrix.shape[0] <= matrix.shape[1])


def one_task_bytes() -> int:
    """The most of a matrix, in double precision, that one task factorises."""
    return int(bytes_of_tiles(4))


def double_bytes(matrix: Matrix) -> float:
    """Memory for an average entry in double precision."""
    size = wide(matrix.dtype).itemsize
    return size if matrix.density is None else matrix.density * (size + 4)


def _chunk_edges(matrix: Matrix, axis: int) -> np.ndarray:
    """The edges of the smallest runs of lines that can be read alone."""
    side = matrix.columns if axis else matrix.rows
    return side.edges if matrix.chunked else np.arange(side.size + 1)


def can_sample(matrix: Matrix, axis: int) -> bool:
    """Whether some whole lines can be read for under 15% of a pass."""
    side = matrix.columns if axis else matrix.rows
    return not matrix.chunked or bool(np.diff(side.edges).max() < 0.15 * side.size)


def _slow_axis(matrix: Matrix) -> int | None:
    """The axis whose lines are slow to cut out of a file or a CSR array, if there is one."""
    reader = matrix.reader
    if isinstance(reader, DirectReader) and getattr(reader.data, "column_major", False):
        return int(reader.transposed)
    in_row_order = matrix.density is not None or matrix.provenance.place is not None
    return 1 if in_row_order and not matrix.chunked else None


@dataclass(frozen=True, eq=False)
class Stripes:
    """A matrix's cuts for passes along one axis."""

    matrix: Matrix
    axis: int
    """1 if the lines are columns, 0 if they are rows."""
    width: int
    """How many vectors a pass refines: the components, and some to spare."""
    edges: np.ndarray
    """Where stripes begin."""
    cuts: np.ndarray
    """Where a stripe's tiles begin, along its lines."""
    dtype: np.dtype
    """The precision of a pass's products."""
    carried: int = 0
    """The most vectors that a pass takes over from the passes before it."""

    @classmethod
    def along(cls, matrix: Matrix, axis: int, k: int) -> "Stripes":
        """For k principal components, in single precision wherever that holds the data exactly."""
        length = matrix.shape[1 - axis]
        # Component k converges by its gap to the first vector that is left out, so spare vectors
        # save passes. They cost arithmetic, and memory where the lines are long.
        width = max(32, 2 * k + 12)
        width = min(max(k + 10, min(width, one_task_bytes() // (4 * length))), *matrix.shape)
        entry_bytes = max(matrix.entry_bytes, 4) if matrix.density is None else matrix.entry_bytes
        # A stripe adds `width` lines to a sum, which would outweigh a thinner stripe.
        grid = plan_tiles(matrix, axis, length, thinnest=width, entry_bytes=entry_bytes)
        dtype = np.result_type(matrix.dtype, np.float32)
        if matrix.density is not None:
            dtype = wide(dtype)
        # Three passes' vectors keep four passes a full Krylov space, unless they are very long.
        carried = min(3 * width, max(width, 16 * per_tile(length)))
        edges = grid[axis] if matrix.chunked else _evened(grid[axis])
        return cls(matrix, axis, width, edges, grid[1 - axis], dtype, carried)

    @classmethod
    def in_double(cls, matrix: Matrix, axis: int, width: int) -> "Stripes":
        """For `width` vectors in double precision, of which a tile's share is no larger than it."""
        length = matrix.shape[1 - axis]
        grid = plan_tiles(matrix, axis, length, thinnest=width, longest=per_tile(width))
        return cls(matrix, axis, width, grid[axis], grid[1 - axis], wide(matrix.dtype))

    @classmethod
    def spanning(cls, matrix: Matrix, width: int) -> "Stripes":
        """In double precision, each a single tile that spans the short side."""
        axis = long_axis(matrix)
        side = min(matrix.shape)
        edges = plan_tiles(matrix, axis, side, entry_bytes=max(matrix.entry_bytes, 2))[axis]
        return cls(matrix, axis, width, edges, np.array([0, side]), wide(matrix.dtype))

    @classmethod
    def best(cls, matrix: Matrix, k: int) -> "Stripes":
        """`along` the axis that can be sampled and, if both can, takes less memory.

        The factors are preferences, not bytes: how much more memory an axis is worth.
        """

        def cost(stripes: Stripes) -> tuple[bool, float]:
            memory = stripes.stripe_bytes + 16 * stripes.length * (2 * k + 20) * 4
            if stripes.axis == 0:
                memory *= 2  # Only columns give scores that are exact projections.
            if stripes.axis == _slow_axis(matrix):
                memory *= 16
            return not can_sample(matrix, stripes.axis), memory

        return min((cls.along(matrix, axis, k) for axis in (1, 0)), key=cost)

    @property
    def length(self) -> int:
        """Entries in a line."""
        return self.matrix.shape[1 - self.axis]

    @property
    def line_bytes(self) -> float:
        """The size of a line that is ready for products."""
        entry = self.dtype.itemsize if self.matrix.density is None else double_bytes(self.matrix)
        return self.length * entry

    @property
    def stripe_bytes(self) -> float:
        return float(np.diff(self.edges).max()) * self.line_bytes

    @property
    def matrix_bytes(self) -> float:
        return float(self.edges[-1]) * self.line_bytes

    def vector_bytes(self, length: int) -> int:
        """The size of a pass's vectors and probes, at this length."""
        return length * (self.width + PROBES) * self.dtype.itemsize

    def sample_size(self) -> int:
        """A few hundred lines, or more if they are short; fewer if they are long or scarce."""
        count = self.matrix.shape[self.axis]
        # A dense sample's Gram matrix takes size^2 x length operations, here up to 3e9.
        quick = max(384, math.sqrt(3e9 / self.length)) if self.matrix.density is None else 4096
        fits = one_task_bytes() / max(1, self.length * double_bytes(self.matrix))
        wanted = min(quick, max(fits, 2 * self.width), SAMPLE_SHARE * count)
        return min(count, max(self.width, int(wanted)))

    def sample(self, rng: np.random.Generator) -> list[np.ndarray]:
        """Sorted lines from chunks spread over the matrix, in groups for one task to read."""
        edges = _chunk_edges(self.matrix, self.axis)
        size = self.sample_size()
        runs = len(edges) - 1
        thickness = edges[-1] / runs
        # Neighbouring lines are often alike, so a few lines of many chunks beat all of a few.
        wanted = max(math.ceil(size / thickness), min(16, runs // 25), 4)
        if self.matrix.chunked:
            wanted = min(wanted, max(1, int(SAMPLE_SHARE * runs)))
        chosen = _spread(runs, min(wanted, runs), rng)
        each = math.ceil(size / len(chosen))
        lines = []
        for run in chosen:
            available = int(edges[run + 1] - edges[run])
            lines.append(edges[run] + _spread(available, min(each, available), rng))
        together = max(1, int(np.diff(self.edges).max() / thickness))
        return [np.concatenate(lines[i : i + together]) for i in range(0, len(lines), together)]

    def sample_bytes(self) -> float:
        """One task's memory for the sample: its parts, their join, and a copy to work on."""
        entry = 2 * self.matrix.entry_bytes + double_bytes(self.matrix)
        return self.length * (self.sample_size() * entry + 3 * 8 * self.width)

    def rereads(self, engine: Engine) -> bool:
        """Whether a pass reads the matrix twice, as it cannot keep a stripe between its two uses.

        A cluster never does: it spreads a stripe over its workers and their disks.
        """
        return engine.client is None and self.too_large_to_keep(engine.resources)

    def too_large_to_keep(self, resources: Resources) -> bool:
        """Whether a stripe has several tiles, and one process lacks the memory for them all."""
        return len(self.cuts) > 2 and self._local_bytes(resources, False) > resources.memory

    def pass_bytes(self, engine: Engine) -> float:
        """The peak memory of a process that runs a pass's tasks."""
        if engine.client is None:
            return self._local_bytes(engine.resources, self.rereads(engine))
        longest = int(np.diff(self.cuts).max())
        return self._running_bytes(engine.resources) + 3 * self.vector_bytes(longest)

    def _running_bytes(self, resources: Resources) -> float:
        """The memory of a process whose every thread reads and multiplies a tile."""
        longest = int(np.diff(self.cuts).max())
        tile = self.stripe_bytes * longest / self.length
        each = reading_bytes(self.matrix, tile) + tile + 2 * self.vector_bytes(longest)
        return peak_bytes(resources, each)

    def _local_bytes(self, resources: Resources, rereads: bool) -> float:
        """The same, with the tiles and the partial sums that wait when there is no cluster."""
        waiting = 0 if rereads or len(self.cuts) == 2 else 1.25 * self.stripe_bytes
        # Up to three sums wait at each of the log2(stripes) / 2 levels of a tree of fours.
        partial_sums = (2 + 1.5 * math.log2(len(self.edges))) * self.vector_bytes(self.length)
        return self._running_bytes(resources) + waiting + partial_sums

    def square_bytes(self, engine: Engine) -> float:
        """The peak memory of a process that squares the stripes in double precision."""
        square = self.length**2 * wide(self.dtype).itemsize
        each = reading_bytes(self.matrix, self.stripe_bytes) + 3 * self.stripe_bytes + 2 * square
        # Sums wait for their neighbours, unless a cluster's workers put them on disk.
        waiting = 4 + 1.5 * math.log2(len(self.edges)) * (engine.client is None)
        return peak_bytes(engine.resources, each) + waiting * square

    def caller_bytes(self, k: int) -> float:
        """The peak memory of the calling process: a pass's sum and its SVD, and the result."""
        size = wide(self.dtype).itemsize
        result = sum(self.matrix.shape) * (3 * k * self.dtype.itemsize + 4 * size)
        vectors = 5 * (self.width + PROBES) + self.carried
        return PROCESS_BYTES + result + self.length * vectors * size


def _evened(edges: np.ndarray) -> np.ndarray:
    """Equal spans that are no longer, in a multiple of four, so that threads finish together."""
    size = int(edges[-1])
    count = min(size, 4 * math.ceil((len(edges) - 1) / 4))
    return edges if len(edges) == 2 else np.arange(count + 1) * size // count


def _spread(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """One random position from each of `count` equal parts of range(size)."""
    edges = np.arange(count + 1) * size // count
    return rng.integers(edges[:-1], edges[1:])
