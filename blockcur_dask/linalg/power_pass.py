"""One step of subspace iteration for one read of the matrix.

Let Y be X if the lines are columns, and X^H if they are rows. From a start Q, each stripe Y_j gives
W_j = Y_j^H Q and at once adds Y_j W_j to a sum H. So one pass gives W = Y^H Q and H = Y W.

H = Y W holds for whatever W was formed. So W may rest on a sample's means and deviations, while H
is corrected to the exact ones afterwards, and centring, scaling and gaps cost no second pass.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np

from blockcur_dask.execution.graph import Node, constant, inline, reduced, task, values
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.linalg.stripes import PROBES, Stripes
from blockcur_dask.maths.arrays import Values, wide
from blockcur_dask.maths.statistics.deviations import Deviations, added, deviations_of
from blockcur_dask.maths.statistics.moments import Moments
from blockcur_dask.maths.statistics.preprocessing import Preprocessing
from blockcur_dask.matrix.axes import spans_of
from blockcur_dask.matrix.piece import Piece, ReadStats


@dataclass(frozen=True, eq=False)
class Products:
    """What a pass found. The last `PROBES` columns of W are random, and H = Y W for them too."""

    H: np.ndarray
    triangle: np.ndarray
    """T, with T^H T = W^H W."""
    held: list[Node]
    mix: np.ndarray
    """W is the `held` parts, one below the other, times this."""
    moments: Moments
    live: np.ndarray

    def combined(self, sweep: Sweep, K: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """W[:, :len(K)] @ K."""
        factor = constant(self.mix[:, : len(K)] @ K)
        parts = [task("combine", _times, values(node), factor, dtype) for node in self.held]
        return np.concatenate(sweep.engine.run("gathering the result", parts))


def _times(W: np.ndarray, factor: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return (W @ factor).astype(dtype)


@dataclass(frozen=True, eq=False)
class PowerPass:
    sweep: Sweep
    stripes: Stripes
    preprocessing: Preprocessing
    seed: int

    def run(self, stage: str, Q: np.ndarray, known: Moments) -> Products:
        """Rows are centred about `known`, the moments of the sample or of the last pass."""
        self.sweep.engine.expect_to_hold(self.stripes.vector_bytes(int(self.stripes.edges[-1])))
        return self._of_columns(stage, Q) if self.stripes.axis else self._of_rows(stage, Q, known)

    def _of_columns(self, stage: str, Q: np.ndarray) -> Products:
        bands = spans_of(self.stripes.cuts)
        starts = [constant(Q[band].astype(self.stripes.dtype)) for band in bands]
        made = []
        terms = []
        for panel in spans_of(self.stripes.edges):
            tiles = [self._tile(band, panel) for band in bands]
            parts = [
                task("project", _onto_start, *pair) for pair in zip(tiles, starts, strict=True)
            ]
            arguments = self.preprocessing.at(panel), (self.seed, panel.start)
            made.append(stripe := task("stripe", _column_stripe, parts, *arguments))
            pairs = zip(bands, tiles, strict=True)
            terms.append([self._again(b, panel, t, _column_term, stripe) for b, t in pairs])
        moments = [task("moments", attrgetter("moments"), stripe) for stripe in made]
        totals, triangle, held, small = self._finish(stage, made, terms, moments)
        H, live = (np.concatenate(each) for each in zip(*totals, strict=True))
        H[~live] = 0
        return Products(H, triangle, held, np.eye(H.shape[1]), Moments.side_by_side(small), live)

    def _of_rows(self, stage: str, Q: np.ndarray, known: Moments) -> Products:
        preprocessing = self.preprocessing
        panels = spans_of(self.stripes.cuts)
        P = preprocessing.gain(known)[:, None] * Q
        fills = self.sweep.gaps.rule != "mask"
        level = preprocessing.level(known) @ P
        single = _if_in_range(P, self.stripes.dtype)
        starts = [constant(P[panel].astype(single)) for panel in panels]
        means = [constant(known.mean[panel]) for panel in panels]
        del P
        made = []
        terms = []
        for band in spans_of(self.stripes.edges):
            tiles = [self._tile(band, panel) for panel in panels]
            triples = zip(tiles, starts, means, strict=True)
            parts = reduced("sum", added, [task("project", _row_part, *each) for each in triples])
            made.append(
                stripe := task("stripe", _row_stripe, parts, level, (self.seed, band.start))
            )
            terms.append(
                [
                    self._again(band, panel, tile, _row_term, stripe, mean, fills)
                    for panel, tile, mean in zip(panels, tiles, means, strict=True)
                ]
            )
        flags = [task("live-rows", _live_rows, stripe) for stripe in made]
        totals, triangle, held, small = self._finish(stage, made, terms, flags)
        moments = Moments.side_by_side([each[1] for each in totals])
        live = np.concatenate(small)
        # W's first column is 1 in every live row, so the triangle also gives W's column sums.
        whole = triangle[0, 0].conj() * triangle[0, 1:]
        mix = np.eye(triangle.shape[1])[:, 1:]
        seen = np.concatenate([each[2] for each in totals]) if fills else whole
        H = np.concatenate([each[0] for each in totals], dtype=triangle.dtype)
        H -= np.where(moments.count > 0, moments.mean - known.mean, 0).conj()[:, None] * seen
        if preprocessing.center:
            mix = np.vstack([-whole / max(1, live.sum()), mix[1:]])
        else:
            H += np.outer(moments.mean.conj(), whole)
        H *= preprocessing.gain(moments)[:, None]
        return Products(H, triangle @ mix, held, mix, moments, live)

    def _tile(self, rows: slice, columns: slice) -> Node:
        return self.sweep.map("read", rows, columns, deviations_of, self.stripes.dtype)

    def _again(
        self, rows: slice, columns: slice, tile: Node, call: Callable[..., Any], *args: Any
    ) -> Node:
        """`call(tile, *args)`, for the second use of a tile."""
        sweep = self.sweep
        gaps = self.sweep.gaps
        if not self.stripes.rereads(sweep.engine):
            return task("multiply", call, tile, *args)
        sweep.gaps = replace(gaps, rule="keep")  # Its gaps were counted when it was first read.
        node = sweep.map("multiply", rows, columns, _anew, self.stripes.dtype, call, *args)
        sweep.gaps = gaps
        return task("term", itemgetter(slice(None)), node)

    def _finish(
        self, stage: str, made: list[Node], terms: list[list[Node]], small: list[Node]
    ) -> tuple[list[Any], np.ndarray, list[Node], list[Any]]:
        """Runs the pass: the terms' sums, W's triangle, W's parts, and the values of `small`."""
        totals = [reduced("sum", added, list(line)) for line in zip(*terms, strict=True)]
        parts = [inline(attrgetter("W"), stripe) for stripe in made]
        leaves = [task("triangle", _triangle, [part]) for part in parts]
        held = [self.sweep.engine.made_to_hold("hold", Piece, part, ReadStats()) for part in parts]
        fetch = [reduced("triangle", _triangle, leaves), *totals, *small]
        triangle, *rest = self.sweep.run(stage, fetch, held)
        return rest[: len(totals)], triangle, held, rest[len(totals) :]


@dataclass(frozen=True, eq=False)
class _Stripe:
    """A stripe's rows of W; for columns, also their moments, gains and levels."""

    W: np.ndarray
    moments: Any = None
    gain: Any = None
    level: Any = None


def _if_in_range(P: np.ndarray, dtype: np.dtype) -> np.dtype:
    sizes = np.abs(P).max(axis=1)
    return dtype if ((sizes < 1e20) & ((sizes > 1e-30) | (sizes == 0))).all() else wide(dtype)


def _anew(tile: Values, dtype: np.dtype, call: Callable[..., Any], *args: Any) -> Any:
    return call(deviations_of(tile, dtype), *args)


def _triangle(parts: list[np.ndarray]) -> np.ndarray:
    return np.asarray(np.linalg.qr(np.concatenate(parts, dtype=wide(parts[0].dtype)), mode="r"))


def _probes(count: int, seed: tuple[int, int]) -> np.ndarray:
    return np.random.default_rng(seed).integers(0, 2, (count, PROBES), np.int8) * 2 - 1


def _onto_start(tile: Deviations, Q: np.ndarray) -> tuple[Any, ...]:
    about_own_mean = tile.adjoint_times(Q, tile.moments.mean)
    return tile.moments, about_own_mean, tile.totals(Q), np.ones(len(Q), Q.dtype) @ Q


def _column_stripe(
    parts: list[Any], preprocessing: Preprocessing, seed: tuple[int, int]
) -> _Stripe:
    moments, W, _, whole = added(parts)
    gain = preprocessing.gain(moments)
    level = preprocessing.level(moments)
    W = W + np.outer(level.conj(), whole)
    for own, _, seen, _ in parts:
        W += (own.mean - moments.mean).conj()[:, None] * seen
    W = np.hstack([gain[:, None] * W, _probes(len(W), seed)])
    return _Stripe(W.astype(np.result_type(*(part[1] for part in parts))), moments, gain, level)


def _column_term(tile: Deviations, stripe: _Stripe) -> tuple[np.ndarray, np.ndarray]:
    P = stripe.gain[:, None] * stripe.W
    term = tile.times(P, stripe.moments.mean)
    if stripe.level.any():
        term = term + stripe.level @ P
    return term, tile.live


def _row_part(tile: Deviations, P: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return tile.times(P, mean), tile.live


def _row_stripe(part: tuple[Any, ...], level: np.ndarray, seed: tuple[int, int]) -> _Stripe:
    W, live = part
    columns = [np.ones((len(W), 1), np.int8), W + level if level.any() else W]
    return _Stripe(np.hstack([*columns, _probes(len(W), seed)]) * live[:, None])


def _row_term(tile: Deviations, stripe: _Stripe, mean: np.ndarray, fills: bool) -> tuple[Any, ...]:
    W = np.ascontiguousarray(stripe.W[:, 1:])
    return tile.adjoint_times(W, mean), tile.moments, *([tile.totals(W)] if fills else [])


def _live_rows(stripe: _Stripe) -> np.ndarray:
    return stripe.W[:, 0] != 0
