"""One step of subspace iteration for one read of the matrix.

Let X be the matrix after preprocessing. Let Y be X if the stripes are of columns, and X^H if they
are of rows: see `stripes`. From a start Q, each stripe Y_j gives W_j = Y_j^H Q and at once adds
Y_j W_j to a sum H. So one pass gives W = Y^H Q and H = Y W. H comes to the calling process, and W
is *held*: its parts stay on the workers, or in memory or on disk here.

This module orders the reads. `stripe_products` has the arithmetic.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from blockcur_dask.execution.graph import Node, inline, keyed, reduced, task, total, values
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.linalg.stripe_products import OfColumns, OfRows, Products, Stripe, Tile
from blockcur_dask.linalg.stripes import PROBES, Stripes
from blockcur_dask.linalg.tall import upper_triangle
from blockcur_dask.maths.arrays import Values, adjoint
from blockcur_dask.maths.statistics.moments import Moments
from blockcur_dask.maths.statistics.preprocessing import Preprocessing
from blockcur_dask.maths.statistics.transform import Transform
from blockcur_dask.matrix.axes import spans_of
from blockcur_dask.matrix.piece import Piece, ReadStats


@dataclass(frozen=True, eq=False)
class PowerPass:
    """A pass that multiplies vectors by Y^H and then by Y."""

    sweep: Sweep
    stripes: Stripes
    prepare: Callable[[Values], Tile]
    """Makes a tile ready for products, after the sweep's transform."""
    preprocessing: Preprocessing
    seed: int
    in_memory: list[list[Node]] | None = None
    """Each stripe's prepared tiles, if they come from memory and not from a read."""

    def holding(self) -> "PowerPass":
        """The same pass after one read, on tiles that stay in memory."""
        tiles = [[keyed("hold", tile) for tile in stripe] for stripe in self.tiles()]
        self.sweep.run("reading the matrix", keep=[tile for stripe in tiles for tile in stripe])
        return replace(self, in_memory=tiles)

    @property
    def rereads(self) -> bool:
        """Whether `run` reads the matrix twice."""
        return self.in_memory is None and self.stripes.rereads(self.sweep.engine)

    def run(
        self, stage: str, Q: np.ndarray, known: Moments, carried: Sequence[Node] = ()
    ) -> Products:
        """W = Y^H Q and H = Y W, for Q (length of a line, at most the stripes' width).

        Stripes of rows are centred about `known`, the moments of a sample or of the last pass.
        `carried` are each stripe's rows of further columns of W, which are not multiplied.
        """
        arithmetic = self._arithmetic(Q, known)
        tiles = self.tiles()
        stripes = arithmetic.project(tiles)
        held = self._to_hold(stripes, carried)
        if self.rereads:
            width = arithmetic.first_vector + Q.shape[1] + PROBES
            stripes = self._computed_now(stage, stripes, held, width)
            tiles = self.tiles()
        sums = arithmetic.multiply(tiles, stripes)
        findings = [task("findings", arithmetic.finding, stripe) for stripe in stripes]
        triangle, *results = self.sweep.run(stage, [_triangle_of(held), *sums, *findings], held)
        return arithmetic.products(results[: len(sums)], results[len(sums) :], triangle, held)

    def moments(self) -> Moments:
        """The columns' moments, from a pass of their own."""
        tiles = self.tiles()
        sums = []
        for panel in tiles if self.stripes.axis else zip(*tiles, strict=True):
            parts = [task("moments", attrgetter("moments"), tile) for tile in panel]
            sums.append(reduced("sum", total, parts))
        return Moments.side_by_side(self.sweep.run("finding the means", sums))

    def least_gain(self, known: Moments, exact: Moments) -> float:
        """The least factor, up to 1, by which scaling by `known` moments changed a row of Q."""
        if self.stripes.axis or not self.preprocessing.scale:
            return 1.0
        gain = self.preprocessing.gain(exact)
        counts = (gain > 0) & (exact.spread > 0)
        return float((self.preprocessing.gain(known)[counts] / gain[counts]).min(initial=1))

    def project(self, stage: str, Q: np.ndarray, known: Moments) -> tuple[Tiled, np.ndarray]:
        """The first half of a step, which is at most one read. Rows stay centred about `known`.

        Returns the held panels of B = Q^H Y (k, lines), and L with k rows and L L^H = B B^H.
        """
        arithmetic = self._arithmetic(Q, known)
        held = self._to_hold(arithmetic.project(self.tiles()))
        (triangle,) = self.sweep.run(stage, [_triangle_of(held)], held)
        k = Q.shape[1]
        wanted = slice(arithmetic.first_vector, arithmetic.first_vector + k)
        nodes = [inline(_adjoint_of_columns, values(part), wanted) for part in held]
        panels = Tiled([nodes], np.array([0, k]), self.stripes.edges, self.stripes.dtype)
        return panels, adjoint(triangle[:, wanted])

    def _arithmetic(self, Q: np.ndarray, known: Moments) -> OfColumns | OfRows:
        if self.stripes.axis:
            return OfColumns(self.stripes, self.preprocessing, self.seed, Q)
        fills_gaps = self.sweep.gaps.rule != "mask"
        return OfRows(self.stripes, self.preprocessing, self.seed, Q, known, fills_gaps)

    def tiles(self) -> list[list[Node]]:
        """Each stripe's prepared tiles, for the sweep's next run."""
        if self.in_memory is not None:
            return self.in_memory
        cuts = spans_of(self.stripes.cuts)
        return [[self._tile(lines, cut) for cut in cuts] for lines in spans_of(self.stripes.edges)]

    def _tile(self, lines: slice, cut: slice) -> Node:
        rows = cut if self.stripes.axis else lines
        columns = lines if self.stripes.axis else cut
        transform = self.sweep.transform.at(rows, columns)
        return self.sweep.map("read", rows, columns, _prepared, transform, self.prepare)

    def _to_hold(self, stripes: list[Node], carried: Sequence[Node] = ()) -> list[Node]:
        """The parts of W, for a run to keep."""
        engine = self.sweep.engine
        size = self.stripes.vector_bytes(int(self.stripes.edges[-1]))
        parts = [inline(attrgetter("W"), stripe) for stripe in stripes]
        if carried:
            size *= 1 + math.ceil(self.stripes.carried / self.stripes.width)
            parts = [inline(np.hstack, list(pair)) for pair in zip(parts, carried, strict=True)]
        engine.expect_to_hold(size)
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


def _prepared(tile: Values, transform: Transform, prepare: Callable[[Values], Tile]) -> Tile:
    return prepare(transform(tile))


def _with_W(stripe: Stripe, W: np.ndarray, width: int) -> Stripe:
    return replace(stripe, W=W[:, :width])


def _adjoint_of_columns(W: np.ndarray, columns: slice) -> np.ndarray:
    return adjoint(W[:, columns])


def _triangle_of(held: list[Node]) -> Node:
    """The upper triangle T with T^H T = W^H W, by tall-skinny QR of W's parts."""
    leaves = [task("triangle", upper_triangle, values(part)) for part in held]
    return reduced("triangle", _merged, leaves)


def _merged(triangles: list[np.ndarray]) -> np.ndarray:
    return np.asarray(np.linalg.qr(np.concatenate(triangles), mode="r"))
