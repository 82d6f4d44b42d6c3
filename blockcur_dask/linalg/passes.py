"""The passes of an out-of-core SVD: each is one read of the matrix, a stripe at a time.

Let X be the matrix after preprocessing. Let Y be X if the stripes are of columns, and X^H if they
are of rows, so that a stripe Y_j is always some of Y's columns. There are three passes:

    square    Y Y^H = the sum of Y_j Y_j^H, or a triangle of it
    project   W = Y^H Q, whose rows are W_j = Y_j^H Q
    power     the same W, and at once H = Y W = the sum of Y_j W_j

Sums come to the calling process. W is *held*: its parts stay on the workers, or in memory or on
disk here.

H = Y W holds for whatever W was formed. So W may rest on a sample's means and deviations, while H
is corrected to the exact ones afterwards, and centring, scaling and gaps cost no second pass.
`Preprocessing` defines a column's *gain* and *level*. A row is *live* unless it is all NaN.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter, itemgetter
from typing import NamedTuple, TypeVar

import numpy as np

from blockcur_dask.execution.engine import (
    Engine,
    Resources,
    graph_bytes,
    peak_bytes,
    reading_bytes,
)
from blockcur_dask.execution.graph import (
    Node,
    constant,
    inline,
    keyed,
    reduced,
    task,
    total,
    values,
)
from blockcur_dask.execution.sweep import Sweep
from blockcur_dask.maths.arrays import Values, adjoint, energy, row_slabs, wide
from blockcur_dask.maths.operator import Operator, measured, merge_triangles
from blockcur_dask.maths.preprocessing import Moments, Preprocessing, Transform, added
from blockcur_dask.maths.sampling import one_from_each_stretch
from blockcur_dask.maths.spectrum import Method, is_squarable, upper_triangle
from blockcur_dask.matrix.axes import spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix, plan_tiles
from blockcur_dask.matrix.reading import DirectReader, Piece, ReadStats
from blockcur_dask.sizes import bytes_of_tiles, per_tile

# How a pass cuts the matrix, which lines are sampled, and the memory that both need.
#
# A *line* is a whole column or a whole row, and a *stripe* is a run of lines that cuts no chunk. A
# pass uses each stripe twice while it is in memory, so it runs along whichever side gives the
# smaller stripes. Nothing here reads, and the cuts do not depend on the machine.
#
#     stripes of columns   . . .|. . .|. . .    `edges` run down, between stripes
#                          -----+-----+-----    `cuts` run across, between a stripe's tiles
#                          . . .|. . .|. . .
#
# The factors in the estimates of memory stand for the arrays that a step has at once.


PROBES = 8
"""Random vectors that a pass carries, to measure how far each component is from settled."""
SAMPLE_SHARE = 0.1
"""The most of a pass that the sample for a start may cost."""
LONGEST_EXACT_SIDE = 4096
"""Past this, squaring the short side costs far more than the iteration's extra passes."""
_BYTES_A_COLUMN = 80
"""Its moments, as they arrive and joined, those of the last pass, and its gain."""
_BYTES_A_ROW = 8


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
        chosen = one_from_each_stretch(runs, min(wanted, runs), rng)
        each = math.ceil(size / len(chosen))
        lines = []
        for run in chosen:
            available = int(edges[run + 1] - edges[run])
            lines.append(edges[run] + one_from_each_stretch(available, min(each, available), rng))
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
        return self._running_bytes(resources) + waiting + partial_sums + self._standing_bytes()

    def _standing_bytes(self) -> float:
        """A pass's graph, and what it gathers of each row and column, in the calling process."""
        m, n = self.matrix.shape
        counts = [len(self.cuts) - 1, len(self.edges) - 1]
        bands, panels = counts if self.axis else counts[::-1]
        # A tile is read, checked, projected, multiplied and twice summed; a stripe has more tasks.
        graph = graph_bytes(self.matrix, bands, panels, 6 if len(self.cuts) > 2 else 12)
        return graph + _BYTES_A_COLUMN * n + _BYTES_A_ROW * m

    def square_bytes(self, engine: Engine) -> float:
        """The peak memory of a process that squares the stripes in double precision."""
        square = self.length**2 * wide(self.dtype).itemsize
        each = reading_bytes(self.matrix, self.stripe_bytes) + 3 * self.stripe_bytes + 2 * square
        # Sums wait for their neighbours, unless a cluster's workers put them on disk.
        waiting = 4 + 1.5 * math.log2(len(self.edges)) * (engine.client is None)
        here = (self._standing_bytes() + self._own_moments_bytes) * (engine.client is None)
        return peak_bytes(engine.resources, each) + waiting * square + here

    @property
    def _own_moments_bytes(self) -> float:
        """Each stripe of rows is squared about its own means, which are kept to correct that."""
        return 0 if self.axis else 48 * self.length * len(self.edges)

    def caller_bytes(self, k: int) -> float:
        """What the calling process holds: a pass's graph, its sum and that's SVD, the result."""
        size = wide(self.dtype).itemsize
        result = sum(self.matrix.shape) * (3 * k * self.dtype.itemsize + 4 * size)
        vectors = 5 * (self.width + PROBES) + self.carried
        return self._standing_bytes() + result + self.length * vectors * size


def _evened(edges: np.ndarray) -> np.ndarray:
    """Equal spans that are no longer, in a multiple of four, so that threads finish together."""
    size = int(edges[-1])
    count = min(size, 4 * math.ceil((len(edges) - 1) / 4))
    return edges if len(edges) == 2 else np.arange(count + 1) * size // count


# The passes of an out-of-core SVD: each is one read of the matrix, a stripe at a time.


_may_overflow = np.errstate(over="ignore", invalid="ignore")
"""H is of the size of the data's square. Callers see from W or the moments if that is too large."""


class Square(NamedTuple):
    """What `Passes.square` found of Y, or of one stripe."""

    matrix: np.ndarray
    """As `Method.square` gives it."""
    moments: Moments
    live: np.ndarray
    """True for a live row."""


@dataclass(frozen=True, eq=False)
class Held:
    """W (lines, c): the `parts`, one below the other, times `mix`."""

    parts: list[Node]
    mix: np.ndarray
    triangle: np.ndarray
    """T, with T^H T = W^H W. It has the lengths of W's columns, and the angles between them."""

    def times(self, K: np.ndarray, dtype: np.dtype) -> list[Node]:
        """Each stripe's rows of W[:, :len(K)] @ K."""
        factor = constant(self.mix[:, : len(K)] @ K)
        return [inline(_times, values(part), factor, dtype) for part in self.parts]


@dataclass(frozen=True, eq=False)
class Products:
    """What `Passes.power` found."""

    W: Held
    """Its columns are Y^H Q, then `PROBES` random ones, then any that the pass carried."""
    H: np.ndarray
    """(length of a line, k + PROBES): Y W, without the carried columns."""
    moments: Moments
    live: np.ndarray
    """(m,): True for a live row."""


@dataclass(frozen=True, eq=False)
class Passes:
    """A matrix in stripes, whose tiles each become an `Operator` as they are read."""

    sweep: Sweep
    stripes: Stripes
    preprocessing: Preprocessing
    seed: int
    measures: bool = True
    """Whether the passes measure the columns, for `preprocessing`. If not, X is the sweep's
    transform of the matrix over `unit`. Its moments are then of no rows, so all the corrections
    for means vanish."""
    unit: float = 1.0
    in_memory: list[list[Node]] | None = None
    """Each stripe's operators, if they come from memory and not from a read."""

    def tiles(self) -> list[list[Node]]:
        """Each stripe's operators, for the sweep's next run."""
        if self.in_memory is not None:
            return self.in_memory
        cuts = spans_of(self.stripes.cuts)
        return [[self._tile(lines, cut) for cut in cuts] for lines in spans_of(self.stripes.edges)]

    def _tile(self, lines: slice, cut: slice) -> Node:
        rows = cut if self.stripes.axis else lines
        columns = lines if self.stripes.axis else cut
        if self.measures:
            return self.sweep.map("read", rows, columns, measured, self.stripes.dtype)
        transform = self.sweep.transform.at(rows, columns)
        return self.sweep.map("read", rows, columns, _as_stored, self.unit, transform)

    def holding(self) -> "Passes":
        """The same passes after one read, on tiles that stay in memory."""
        tiles = [[keyed("hold", tile) for tile in stripe] for stripe in self.tiles()]
        self.sweep.run("reading the matrix", keep=[tile for stripe in tiles for tile in stripe])
        return replace(self, in_memory=tiles)

    @property
    def rereads(self) -> bool:
        """Whether `power` reads the matrix twice."""
        return self.in_memory is None and self.stripes.rereads(self.sweep.engine)

    def moments(self) -> Moments:
        """The columns' moments, from a pass of their own."""
        if not self.measures:
            return Moments.of_no_rows(self.stripes.matrix.shape[1])
        tiles = self.tiles()
        sums = []
        for panel in tiles if self.stripes.axis else zip(*tiles, strict=True):
            parts = [task("moments", attrgetter("moments"), tile) for tile in panel]
            sums.append(reduced("sum", total, parts))
        return Moments.side_by_side(self.sweep.run("finding the means", sums))

    def whole_stripes(self, steps: Preprocessing, known: Moments | None) -> list[Node]:
        """X's stripes after these steps, where each is a single tile.

        Stripes of columns have their own moments. Those of rows use theirs until some are `known`.
        """
        tiles = [tile for (tile,) in self.tiles()]
        if not self.measures:
            return tiles
        if self.stripes.axis:
            pairs = zip(tiles, spans_of(self.stripes.edges), strict=True)
            return [inline(Operator.preprocessed, Z, steps.at(at), None, False) for Z, at in pairs]
        shared = [constant(steps), constant(known)]
        return [inline(Operator.preprocessed, Z, *shared) for Z in tiles]

    def square(self, method: Method, known: Moments | None = None) -> Square:
        """Y's square, from stripes that are each a single tile.

        Stripes of rows need the columns' `known` moments for QR, or to fill gaps. Without them each
        is centred by its own means, and the Gram matrix is corrected afterwards.
        """
        axis = self.stripes.axis
        provisional = self.measures and not axis and known is None
        steps = Preprocessing(center=True) if provisional else self.preprocessing
        stripes = self.whole_stripes(steps, known)
        parts = [task("square", _squared, Z, method, axis) for Z in stripes]
        whole = reduced("sum", method.merged, [inline(itemgetter(0), part) for part in parts])
        if not self.measures:
            (square,) = self.sweep.run("factoring", [whole])
            return Square(square, self.moments(), np.ones(self.stripes.matrix.shape[0], bool))
        findings = [task("findings", itemgetter(1, 2), part) for part in parts]
        square, *found = self.sweep.run("squaring the short side", [whole, *findings])
        own = [moments for moments, _ in found]
        live = [live for _, live in found]
        if axis:
            return Square(square, Moments.side_by_side(own), np.any(live, axis=0))
        moments = known or total(own)
        if provisional:
            square = _recentred(square, own, moments, self.preprocessing)
        return Square(square, moments, np.concatenate(live))

    def project(self, Q: np.ndarray, known: Moments) -> Held:
        """W = Y^H Q, for Q (length of a line, k). Stripes of rows stay centred about `known`."""
        held = self._to_hold(self._projections(self.tiles(), Q, known))
        (triangle,) = self.sweep.run("projecting", [_triangle_of(held)], held)
        mix = np.eye(triangle.shape[1])[:, self._first_vector :][:, : Q.shape[1]]
        return Held(held, mix, triangle @ mix)

    def power(
        self, stage: str, Q: np.ndarray, known: Moments, carried: Sequence[Node] = ()
    ) -> Products:
        """W = Y^H Q and H = Y W, for Q (length of a line, at most the stripes' width).

        Stripes of rows are centred about `known`, the moments of a sample or of the last pass.
        `carried` are each stripe's rows of further columns of W, which are not multiplied.
        """
        axis = self.stripes.axis
        tiles = self.tiles()
        stripes = self._projections(tiles, Q, known)
        held = self._to_hold(stripes, carried)
        if self.rereads:
            width = self._first_vector + Q.shape[1] + PROBES
            stripes = self._computed_now(stage, stripes, held, width)
            tiles = self.tiles()
        fills_gaps = self.sweep.gaps.rule != "mask"
        sums = []
        for cut, across in zip(spans_of(self.stripes.cuts), zip(*tiles, strict=True), strict=True):
            term = _column_term if axis else _row_term
            more = () if axis else (constant(known.mean[cut]), fills_gaps)
            pairs = zip(across, stripes, strict=True)
            terms = [task("multiply", term, tile, stripe, *more) for tile, stripe in pairs]
            sums.append(reduced("sum", _sum, terms))
        finding = attrgetter("moments") if axis else _live_rows
        findings = [task("findings", finding, stripe) for stripe in stripes]
        triangle, *results = self.sweep.run(stage, [_triangle_of(held), *sums, *findings], held)
        W = Held(held, np.eye(triangle.shape[1]), triangle)
        bands = results[: len(sums)]
        found = results[len(sums) :]
        if axis:
            return _products_of_columns(W, bands, Moments.side_by_side(found))
        return _products_of_rows(W, bands, np.concatenate(found), known, self.preprocessing)

    @property
    def _first_vector(self) -> int:
        """Where Y^H Q begins in the held parts. Those of rows start with 1 in every live row."""
        return 1 - self.stripes.axis

    def _projections(self, tiles: list[list[Node]], Q: np.ndarray, known: Moments) -> list[Node]:
        """A `_Stripe` for each list of tiles."""
        if self.stripes.axis:
            return _project_columns(self, tiles, Q)
        return _project_rows(self, tiles, Q, known)

    def _to_hold(self, stripes: list[Node], carried: Sequence[Node] = ()) -> list[Node]:
        """The parts of W, for a run to keep."""
        engine = self.sweep.engine
        size = self.stripes.vector_bytes(int(self.stripes.edges[-1]))
        parts = [inline(attrgetter("W"), stripe) for stripe in stripes]
        if carried:
            size *= 1 + math.ceil(self.stripes.carried / self.stripes.width)
            parts = [inline(np.hstack, list(pair)) for pair in zip(parts, carried, strict=True)]
        in_memory = 0 if self.in_memory is None else self.stripes.matrix_bytes
        # The last pass's parts stay until this one ends.
        engine.expect_to_hold(size, size + in_memory + self.stripes.pass_bytes(engine))
        return [engine.made_to_hold("hold", Piece, part, ReadStats()) for part in parts]

    def _computed_now(
        self, stage: str, stripes: list[Node], held: list[Node], width: int
    ) -> list[Node]:
        """The same stripes, from a run of their own, so that no tile waits for its second use."""
        # W is kept apart from the rest, as it alone may have to go to disk.
        rests = [task("stripe", _with_W, stripe, np.zeros((0, 0)), 0) for stripe in stripes]
        self.sweep.run(stage, keep=[*held, *rests])
        pairs = zip(rests, held, strict=True)
        return [inline(_with_W, rest, values(W), width) for rest, W in pairs]


def _as_stored(tile: Values, unit: float, transform: Transform) -> Operator:
    return Operator(tile, unit, transform=transform)


def _times(W: np.ndarray, factor: np.ndarray, dtype: np.dtype) -> np.ndarray:
    result = np.empty((len(W), factor.shape[1]), dtype)
    for span, slab in row_slabs(W):  # The products are in double precision, and W may be long.
        result[span] = slab @ factor
    return result


# Squares.


def triangle_node(panels: list[Node], unit: float) -> Node:
    """The triangle of panels set side by side, over `unit`, by tall-skinny QR."""
    operators = [inline(Operator, values(panel), unit) for panel in panels]
    if len(panels) == 1:
        return task("triangle", Operator.triangle, operators[0])
    leaves = [task("triangle", Operator.factor, Z) for Z in operators]
    return reduced("merge-triangles", merge_triangles, leaves)


def _triangle_of(held: list[Node]) -> Node:
    """The upper triangle T with T^H T = W^H W, by tall-skinny QR of W's parts."""
    leaves = [task("triangle", upper_triangle, values(part)) for part in held]
    return reduced("triangle", _stacked_triangles, leaves)


def _stacked_triangles(triangles: list[np.ndarray]) -> np.ndarray:
    return merge_triangles([T.T for T in triangles]).T


def _squared(Z: Operator, method: Method, axis: int) -> Square:
    return Square(method.square(Z, axis), Z.moments, Z.live)


@_may_overflow
def _recentred(
    K: np.ndarray, parts: list[Moments], moments: Moments, preprocessing: Preprocessing
) -> np.ndarray:
    """X^H X from K, the sum of each stripe's Gram matrix about its own means; NaN if out of range.

    Before the gains, stripe j of X is D_j + 1 b_j^T. D_j is centred, and b_j is the stripe's mean,
    less the joint one, plus the level. As D_j^H 1 = 0, the stripe's Gram matrix is
    D_j^H D_j + rows_j conj(b_j) b_j^T. Nothing cancels, however far the means drift.
    """
    level = preprocessing.level(moments)
    if not is_squarable(np.maximum(moments.spread, np.abs(level))):
        return np.full_like(K, np.nan)
    between = np.array([np.sqrt(part.count) * (part.mean - moments.mean + level) for part in parts])
    gain = preprocessing.gain(moments)
    return (K + adjoint(between) @ between) * gain * gain[:, None]


# Products. Let M be 1 where the matrix A has a value and 0 in its gaps, and D(c) be A less c in
# each column, with 0 in the gaps. In the live rows,
#
#     X = (D(mean) + 1 level^T) diag(gain).
#
# As D(c + d) = D(c) - M diag(d), a product that was taken about c moves to any other mean by
#
#     D(c + d)^H Q = D(c)^H Q - diag(conj(d)) M^T Q,                                        (*)
#
# where M^T Q is `Operator.totals`.


@dataclass(frozen=True, eq=False)
class _Stripe:
    """A stripe's rows of W; for one of columns, also what makes them X's."""

    W: np.ndarray
    moments: Moments | None = None
    preprocessing: Preprocessing | None = None


class _ColumnPart(NamedTuple):
    """What some rows of a stripe of w columns add to its rows of W."""

    moments: Moments
    W: np.ndarray
    """(w, k), about the means in `moments`."""
    totals: np.ndarray
    """(w, k): M^T Q."""
    all_rows: np.ndarray
    """(k,): the sum of all of these rows of Q."""


class _RowSum(NamedTuple):
    """Some columns' share of a product X P."""

    product: np.ndarray
    live: np.ndarray


class _ColumnSum(NamedTuple):
    """Some rows' share of D(known mean)^H W, for w columns."""

    product: np.ndarray
    moments: Moments
    totals: np.ndarray
    """(w, k): M^T W. Without gaps to fill it is the same for all columns, and is left empty."""


_Sum = TypeVar("_Sum", _ColumnPart, _RowSum, _ColumnSum)


@_may_overflow
def _sum(parts: list[_Sum]) -> _Sum:
    return type(parts[0])(*added(parts))


def _probes(count: int, seed: tuple[int, int]) -> np.ndarray:
    """(count, PROBES) random signs."""
    return np.random.default_rng(seed).integers(0, 2, (count, PROBES), np.int8) * 2 - 1


def _with_W(stripe: _Stripe, W: np.ndarray, width: int) -> _Stripe:
    return replace(stripe, W=W[:, :width])


# Stripes of columns: Y = X. A stripe holds whole columns, so it has their exact moments, and
# applies (*), before it forms its rows of W.


def _project_columns(passes: Passes, tiles: list[list[Node]], Q: np.ndarray) -> list[Node]:
    dtype = passes.stripes.dtype
    starts = [constant(Q[band].astype(dtype)) for band in spans_of(passes.stripes.cuts)]
    stripes = []
    for columns, panel in zip(spans_of(passes.stripes.edges), tiles, strict=True):
        parts = [task("project", _column_part, *each) for each in zip(panel, starts, strict=True)]
        whole = reduced("sum", _merged_columns, parts)
        steps = passes.preprocessing.at(columns)
        stripes.append(task("stripe", _column_stripe, whole, steps, (passes.seed, columns.start)))
    return stripes


def _column_part(tile: Operator, Q: np.ndarray) -> _ColumnPart:
    moments = tile.moments
    W = tile.about(moments.mean).adjoint_times(Q)
    return _ColumnPart(moments, W, tile.totals(Q), np.ones(len(Q), Q.dtype) @ Q)


def _merged_columns(parts: list[_ColumnPart]) -> _ColumnPart:
    """The parts' sum, with each moved from its own means to their joint ones."""
    whole = _sum(parts)
    W = whole.W.astype(wide(whole.W.dtype))
    for part in parts:
        W += (part.moments.mean - whole.moments.mean).conj()[:, None] * part.totals
    return whole._replace(W=W.astype(whole.W.dtype, copy=False))


def _column_stripe(whole: _ColumnPart, steps: Preprocessing, seed: tuple[int, int]) -> _Stripe:
    W = whole.W + np.outer(steps.level(whole.moments).conj(), whole.all_rows)
    W = np.hstack([steps.gain(whole.moments)[:, None] * W, _probes(len(W), seed)])
    return _Stripe(W.astype(whole.W.dtype), whole.moments, steps)


@_may_overflow
def _column_term(tile: Operator, stripe: _Stripe) -> _RowSum:
    assert stripe.preprocessing is not None
    Z = tile.preprocessed(stripe.preprocessing, stripe.moments, whole_rows=False)
    return _RowSum(Z.times(stripe.W), tile.live)


def _products_of_columns(W: Held, bands: list[_RowSum], moments: Moments) -> Products:
    H = np.concatenate([band.product for band in bands])
    live = np.concatenate([band.live for band in bands])
    H[~live] = 0  # No one stripe could tell a masked row from a row of gaps.
    return Products(W, H, moments, live)


# Stripes of rows: Y = X^H. W rests on the known moments, as the exact ones come only with H.


def _project_rows(
    passes: Passes, tiles: list[list[Node]], Q: np.ndarray, known: Moments
) -> list[Node]:
    P = passes.preprocessing.gain(known)[:, None] * Q
    level = passes.preprocessing.level(known) @ P
    dtype = _dtype_that_holds(P, passes.stripes.dtype)
    panels = spans_of(passes.stripes.cuts)
    starts = [constant(P[panel].astype(dtype)) for panel in panels]
    means = [constant(known.mean[panel]) for panel in panels]
    stripes = []
    for rows, band in zip(spans_of(passes.stripes.edges), tiles, strict=True):
        operands = zip(band, starts, means, strict=True)
        whole = reduced("sum", _sum, [task("project", _row_part, *each) for each in operands])
        stripes.append(task("stripe", _row_stripe, whole, level, (passes.seed, rows.start)))
    return stripes


@_may_overflow
def _dtype_that_holds(P: np.ndarray, dtype: np.dtype) -> np.dtype:
    """`dtype`, or double precision if a row of P is beyond 1e20 or below 1e-30, but not 0."""
    squares = energy(P)
    in_range = (squares < 1e40) & (squares > 1e-60)
    in_range[~in_range] = ~P[~in_range].any(axis=1)
    return dtype if in_range.all() else wide(dtype)


def _row_part(tile: Operator, P: np.ndarray, mean: np.ndarray) -> _RowSum:
    return _RowSum(tile.about(mean).times(P), tile.live)


def _row_stripe(whole: _RowSum, level: np.ndarray, seed: tuple[int, int]) -> _Stripe:
    W = whole.product + level if level.any() else whole.product
    ones = np.ones((len(W), 1), np.int8)
    return _Stripe(np.hstack([ones, W, _probes(len(W), seed)]) * whole.live[:, None])


def _live_rows(stripe: _Stripe) -> np.ndarray:
    return stripe.W[:, 0] != 0


@_may_overflow
def _row_term(tile: Operator, stripe: _Stripe, mean: np.ndarray, fills_gaps: bool) -> _ColumnSum:
    W = np.ascontiguousarray(stripe.W[:, 1:])
    totals = tile.totals(W) if fills_gaps else np.zeros(0)
    return _ColumnSum(tile.about(mean).adjoint_times(W), tile.moments, totals)


@_may_overflow
def _products_of_rows(
    held: Held, bands: list[_ColumnSum], live: np.ndarray, known: Moments, steps: Preprocessing
) -> Products:
    """H = X^H W from the `bands` of D(known mean)^H W, where `held` is [live, W]."""
    moments = Moments.side_by_side([band.moments for band in bands])
    T = held.triangle
    # The first row of T^H T is live^T [live, W], and T's first column has a single entry.
    column_sums = T[0, 0].conj() * T[0, 1:]
    H = np.concatenate([band.product for band in bands], dtype=T.dtype)
    all_rows = column_sums[: H.shape[1]]
    moved = np.where(moments.count > 0, moments.mean - known.mean, 0)
    start = 0
    for band in bands:  # By (*).
        rows = slice(start, start + len(band.product))
        H[rows] -= moved[rows, None].conj() * (band.totals if band.totals.size else all_rows)
        start = rows.stop
    mix = held.mix[:, 1:]
    if steps.center:
        # Now X^H live = 0, so W can be centred with no change in H. Scores must have mean 0.
        mix = np.vstack([-column_sums / max(1, live.sum()), mix[1:]])
    else:
        H += np.outer(moments.mean.conj(), all_rows)
    H *= steps.gain(moments)[:, None]
    return Products(Held(held.parts, mix, T @ mix), H, moments, live)
