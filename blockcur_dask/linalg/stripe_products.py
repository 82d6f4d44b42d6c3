"""The arithmetic of a power pass, W = Y^H Q and H = Y W, for stripes of columns and of rows.

H = Y W holds for whatever W was formed. So W may rest on a sample's means and deviations, while H
is corrected to the exact ones afterwards, and centring, scaling and gaps cost no second pass.

`Preprocessing` defines a column's *gain* and *level*. A row is *live* unless it is all NaN.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, constant, inline, reduced, task, values
from blockcur_dask.linalg.plain_tile import PlainTile
from blockcur_dask.linalg.stripes import PROBES, Stripes
from blockcur_dask.maths.arrays import energy, row_slabs, wide
from blockcur_dask.maths.statistics.deviations import Deviations, added
from blockcur_dask.maths.statistics.moments import Moments
from blockcur_dask.maths.statistics.preprocessing import Preprocessing
from blockcur_dask.matrix.axes import spans_of

Tile = Deviations | PlainTile

_may_overflow = np.errstate(over="ignore", invalid="ignore")
"""H is of the size of the data's square. Callers see from W or the moments if that is too large."""


@dataclass(frozen=True, eq=False)
class Products:
    """What a pass found. W has k columns, `PROBES` random ones, and any that the pass carried."""

    H: np.ndarray
    """(length of a line, k + PROBES): Y W, without the carried columns."""
    triangle: np.ndarray
    """T, with T^H T = W^H W."""
    held: list[Node]
    mix: np.ndarray
    """W is the `held` parts, one below the other, times this."""
    moments: Moments
    live: np.ndarray
    """(m,): True for a live row."""

    def parts(self, K: np.ndarray, dtype: np.dtype) -> list[Node]:
        """Each stripe's rows of W[:, :len(K)] @ K."""
        factor = constant(self.mix[:, : len(K)] @ K)
        return [inline(_times, values(node), factor, dtype) for node in self.held]

    def combined(self, engine: Engine, K: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """The same as one array, in the calling process."""
        return np.concatenate(engine.run("gathering the result", self.parts(K, dtype)))


@dataclass(frozen=True, eq=False)
class Stripe:
    """A stripe's rows of W; for columns, also their moments, gains and levels."""

    W: np.ndarray
    moments: Any = None
    gain: Any = None
    level: Any = None


class _ColumnPart(NamedTuple):
    """What some rows of a stripe of w columns add to its rows of W."""

    moments: Moments
    W: np.ndarray
    """(w, k), about the means in `moments`."""
    totals: np.ndarray
    """(w, k): for each column, the sum of the rows of Q in which it has a value."""
    all_rows: np.ndarray
    """(k,): the sum of all of these rows of Q."""


class _RowSum(NamedTuple):
    """Some columns' share of a product X P."""

    product: np.ndarray
    live: np.ndarray


class _ColumnSum(NamedTuple):
    """Some rows' share of a product X^H W, for w columns."""

    product: np.ndarray
    moments: Moments
    totals: Any
    """(w, k): for each column, the sum of the rows of W in which it has a value; 0 if unneeded."""


class OfColumns:
    """Y = X. A stripe holds whole columns, so it finds their exact moments before it forms W."""

    first_vector = 0
    """The column of the held parts at which Y^H Q begins."""

    def __init__(
        self, stripes: Stripes, preprocessing: Preprocessing, seed: int, Q: np.ndarray
    ) -> None:
        self.spans = spans_of(stripes.edges)
        self.preprocessing = preprocessing
        self.seed = seed
        self.starts = [constant(Q[band].astype(stripes.dtype)) for band in spans_of(stripes.cuts)]

    def project(self, tiles: list[list[Node]]) -> list[Node]:
        """A `Stripe` for each list of tiles."""
        stripes = []
        for span, panel in zip(self.spans, tiles, strict=True):
            pairs = zip(panel, self.starts, strict=True)
            parts = [task("project", _column_part, tile, start) for tile, start in pairs]
            whole = reduced("sum", _merged, parts)
            preprocessing = self.preprocessing.at(span)
            seed = (self.seed, span.start)
            stripes.append(task("stripe", _column_stripe, whole, preprocessing, seed))
        return stripes

    def multiply(self, tiles: list[list[Node]], stripes: list[Node]) -> list[Node]:
        """The bands of H."""
        sums = []
        for band in zip(*tiles, strict=True):
            pairs = zip(band, stripes, strict=True)
            terms = [task("multiply", _column_term, tile, stripe) for tile, stripe in pairs]
            sums.append(reduced("sum", _sum, terms))
        return sums

    @staticmethod
    def finding(stripe: Stripe) -> Moments:
        """What the calling process needs of a stripe: its columns' moments."""
        return stripe.moments

    def products(
        self, sums: list[_RowSum], findings: list[Moments], triangle: np.ndarray, held: list[Node]
    ) -> Products:
        H = np.concatenate([band.product for band in sums])
        live = np.concatenate([band.live for band in sums])
        H[~live] = 0
        mix = np.eye(triangle.shape[1])
        return Products(H, triangle, held, mix, Moments.side_by_side(findings), live)


class OfRows:
    """Y = X^H. W rests on the `known` moments, as the exact ones come only with H."""

    first_vector = 1
    """Before Y^H Q, the held parts have a column that is 1 in every live row."""

    def __init__(
        self,
        stripes: Stripes,
        preprocessing: Preprocessing,
        seed: int,
        Q: np.ndarray,
        known: Moments,
        fills_gaps: bool,
    ) -> None:
        self.spans = spans_of(stripes.edges)
        self.preprocessing = preprocessing
        self.seed = seed
        self.known = known
        self.fills_gaps = fills_gaps
        P = preprocessing.gain(known)[:, None] * Q
        self.level = preprocessing.level(known) @ P
        dtype = _dtype_that_holds(P, stripes.dtype)
        panels = spans_of(stripes.cuts)
        self.starts = [constant(P[panel].astype(dtype)) for panel in panels]
        self.means = [constant(known.mean[panel]) for panel in panels]

    def project(self, tiles: list[list[Node]]) -> list[Node]:
        """A `Stripe` for each list of tiles."""
        stripes = []
        for span, band in zip(self.spans, tiles, strict=True):
            parts = [
                task("project", _row_part, tile, start, mean)
                for tile, start, mean in zip(band, self.starts, self.means, strict=True)
            ]
            whole = reduced("sum", _sum, parts)
            seed = (self.seed, span.start)
            stripes.append(task("stripe", _row_stripe, whole, self.level, seed))
        return stripes

    def multiply(self, tiles: list[list[Node]], stripes: list[Node]) -> list[Node]:
        """The bands of H, about the known means and without the gains."""
        sums = []
        for panel, mean in zip(zip(*tiles, strict=True), self.means, strict=True):
            terms = [
                task("multiply", _row_term, tile, stripe, mean, self.fills_gaps)
                for tile, stripe in zip(panel, stripes, strict=True)
            ]
            sums.append(reduced("sum", _sum, terms))
        return sums

    @staticmethod
    def finding(stripe: Stripe) -> np.ndarray:
        """What the calling process needs of a stripe: which of its rows are live."""
        return stripe.W[:, 0] != 0

    @_may_overflow
    def products(
        self,
        sums: list[_ColumnSum],
        findings: list[np.ndarray],
        triangle: np.ndarray,
        held: list[Node],
    ) -> Products:
        moments = Moments.side_by_side([band.moments for band in sums])
        live = np.concatenate(findings)
        # The first held column is 1 in every live row, so the triangle gives W's column sums.
        column_sums = triangle[0, 0].conj() * triangle[0, 1:]
        H = np.concatenate([band.product for band in sums], dtype=triangle.dtype)
        all_rows = column_sums[: H.shape[1]]
        moved = np.where(moments.count > 0, moments.mean - self.known.mean, 0)
        start = 0
        for band in sums:
            rows = slice(start, start + len(band.product))
            totals = band.totals if self.fills_gaps else all_rows
            H[rows] -= moved[rows, None].conj() * totals
            start = rows.stop
        mix = np.eye(triangle.shape[1])[:, 1:]
        if self.preprocessing.center:
            mix = np.vstack([-column_sums / max(1, live.sum()), mix[1:]])
        else:
            H += np.outer(moments.mean.conj(), all_rows)
        H *= self.preprocessing.gain(moments)[:, None]
        return Products(H, triangle @ mix, held, mix, moments, live)


def _times(W: np.ndarray, factor: np.ndarray, dtype: np.dtype) -> np.ndarray:
    result = np.empty((len(W), factor.shape[1]), dtype)
    for span, slab in row_slabs(W):  # The products are in double precision, and W may be long.
        result[span] = slab @ factor
    return result


@_may_overflow
def _sum(parts: list[Any]) -> Any:
    """Named tuples of one kind, added member by member."""
    return parts[0]._make(added(parts))


@_may_overflow
def _dtype_that_holds(P: np.ndarray, dtype: np.dtype) -> np.dtype:
    """`dtype`, or double precision if a row of P is too large or too small for single."""
    squares = energy(P)
    in_range = (squares < 1e40) & (squares > 1e-60)
    in_range[~in_range] = ~P[~in_range].any(axis=1)
    return dtype if in_range.all() else wide(dtype)


def _probes(count: int, seed: tuple[int, int]) -> np.ndarray:
    """(count, PROBES) random signs."""
    return np.random.default_rng(seed).integers(0, 2, (count, PROBES), np.int8) * 2 - 1


def _column_part(tile: Tile, Q: np.ndarray) -> _ColumnPart:
    moments = tile.moments
    W = tile.adjoint_times(Q, moments.mean)
    return _ColumnPart(moments, W, tile.totals(Q), np.ones(len(Q), Q.dtype) @ Q)


def _merged(parts: list[_ColumnPart]) -> _ColumnPart:
    """The parts' sum, with each moved from its own means to their joint ones."""
    whole = _sum(parts)
    W = whole.W.astype(wide(whole.W.dtype))
    for part in parts:
        W += (part.moments.mean - whole.moments.mean).conj()[:, None] * part.totals
    return whole._replace(W=W.astype(whole.W.dtype, copy=False))


def _column_stripe(
    whole: _ColumnPart, preprocessing: Preprocessing, seed: tuple[int, int]
) -> Stripe:
    gain = preprocessing.gain(whole.moments)
    level = preprocessing.level(whole.moments)
    W = whole.W + np.outer(level.conj(), whole.all_rows)
    W = np.hstack([gain[:, None] * W, _probes(len(W), seed)])
    return Stripe(W.astype(whole.W.dtype), whole.moments, gain, level)


@_may_overflow
def _column_term(tile: Tile, stripe: Stripe) -> _RowSum:
    P = stripe.gain[:, None] * stripe.W
    term = tile.times(P, stripe.moments.mean)
    if stripe.level.any():
        term = term + stripe.level @ P
    return _RowSum(term, tile.live)


def _row_part(tile: Tile, P: np.ndarray, mean: np.ndarray) -> _RowSum:
    return _RowSum(tile.times(P, mean), tile.live)


def _row_stripe(whole: _RowSum, level: np.ndarray, seed: tuple[int, int]) -> Stripe:
    W = whole.product + level if level.any() else whole.product
    ones = np.ones((len(W), 1), np.int8)
    return Stripe(np.hstack([ones, W, _probes(len(W), seed)]) * whole.live[:, None])


@_may_overflow
def _row_term(tile: Tile, stripe: Stripe, mean: np.ndarray, fills_gaps: bool) -> _ColumnSum:
    W = np.ascontiguousarray(stripe.W[:, 1:])
    totals = tile.totals(W) if fills_gaps else 0
    return _ColumnSum(tile.adjoint_times(W, mean), tile.moments, totals)
