"""One step of subspace iteration for one read of the matrix.

Let X be the matrix after preprocessing. Let Y be X if the stripes are of columns, and X^H if they
are of rows: see `stripes`. From a start Q, each stripe Y_j gives W_j = Y_j^H Q and at once adds
Y_j W_j to a sum H. So one pass gives W = Y^H Q and H = Y W. H comes to the calling process, and W
is *held*: its parts stay on the workers, or in memory or on disk here.

This module orders the reads. `stripe_products` has the arithmetic.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from blockcur_dask.execution.graph import Node, inline, reduced, task, values
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.linalg.stripe_products import OfColumns, OfRows, Products, Stripe, Tile
from blockcur_dask.linalg.stripes import Stripes
from blockcur_dask.maths.arrays import Values, adjoint, wide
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

    def run(self, stage: str, Q: np.ndarray, known: Moments) -> Products:
        """W = Y^H Q and H = Y W, for Q (length of a line, at most the stripes' width).

        Stripes of rows are centred about `known`, the moments of a sample or of the last pass.
        """
        arithmetic = self._arithmetic(Q, known)
        tiles = self._tiles()
        stripes = arithmetic.project(tiles)
        held = self._to_hold(stripes)
        if self.stripes.rereads(self.sweep.engine):
            stripes = self._computed_now(stage, stripes, held)
            tiles = self._tiles()
        sums = arithmetic.multiply(tiles, stripes)
        findings = [task("findings", arithmetic.finding, stripe) for stripe in stripes]
        triangle, *results = self.sweep.run(stage, [_triangle_of(stripes), *sums, *findings], held)
        return arithmetic.products(results[: len(sums)], results[len(sums) :], triangle, held)

    def project(self, stage: str, Q: np.ndarray, known: Moments) -> tuple[Tiled, np.ndarray]:
        """The first half of a step, which is always one read. Rows stay centred about `known`.

        Returns the held panels of B = Q^H Y (k, lines), and L with k rows and L L^H = B B^H.
        """
        arithmetic = self._arithmetic(Q, known)
        stripes = arithmetic.project(self._tiles())
        held = self._to_hold(stripes)
        (triangle,) = self.sweep.run(stage, [_triangle_of(stripes)], held)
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

    def _tiles(self) -> list[list[Node]]:
        """Each stripe's tiles, which the sweep's next run reads."""
        cuts = spans_of(self.stripes.cuts)
        return [[self._tile(lines, cut) for cut in cuts] for lines in spans_of(self.stripes.edges)]

    def _tile(self, lines: slice, cut: slice) -> Node:
        rows = cut if self.stripes.axis else lines
        columns = lines if self.stripes.axis else cut
        transform = self.sweep.transform.at(rows, columns)
        return self.sweep.map("read", rows, columns, _prepared, transform, self.prepare)

    def _to_hold(self, stripes: list[Node]) -> list[Node]:
        """The parts of W, for a run to keep."""
        engine = self.sweep.engine
        engine.expect_to_hold(self.stripes.vector_bytes(int(self.stripes.edges[-1])))
        parts = [inline(attrgetter("W"), stripe) for stripe in stripes]
        return [engine.made_to_hold("hold", Piece, part, ReadStats()) for part in parts]

    def _computed_now(self, stage: str, stripes: list[Node], held: list[Node]) -> list[Node]:
        """The same stripes, from a run of their own, so that no tile waits for its second use."""
        # W is kept apart from the rest, as it alone may have to go to disk.
        rests = [task("stripe", _with_W, stripe, np.zeros((0, 0))) for stripe in stripes]
        self.sweep.run(stage, keep=[*held, *rests])
        return [inline(_with_W, rest, values(W)) for rest, W in zip(rests, held, strict=True)]


def _prepared(tile: Values, transform: Transform, prepare: Callable[[Values], Tile]) -> Tile:
    return prepare(transform(tile))


def _with_W(stripe: Stripe, W: np.ndarray) -> Stripe:
    return replace(stripe, W=W)


def _adjoint_of_columns(W: np.ndarray, columns: slice) -> np.ndarray:
    return adjoint(W[:, columns])


def _triangle_of(stripes: list[Node]) -> Node:
    """The upper triangle T with T^H T = W^H W, by tall-skinny QR."""
    leaves = [task("triangle", _triangle, [inline(attrgetter("W"), stripe)]) for stripe in stripes]
    return reduced("triangle", _triangle, leaves)


def _triangle(parts: list[np.ndarray]) -> np.ndarray:
    return np.asarray(np.linalg.qr(np.concatenate(parts, dtype=wide(parts[0].dtype)), mode="r"))
