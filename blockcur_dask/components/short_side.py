"""Exact components of a matrix that has one short side, from that side's Gram matrix.

Y is the preprocessed matrix, turned so that it is wide. One pass adds up Y Y^H over stripes that
span the short side. Its leading eigenvectors are Y's left singular vectors, and a second pass
projects on them. A Gram matrix squares the condition number, so where the wanted singular values
lie far apart it is formed again in double precision, and failing that gives way to QR.
"""

import math
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from blockcur_dask.components.analysis import Analysis, Solution
from blockcur_dask.components.in_memory import Triplets
from blockcur_dask.components.standardised import Standardised
from blockcur_dask.execution.blas import single_threaded
from blockcur_dask.execution.graph import constant, inline, reduced, task, total
from blockcur_dask.execution.memory import peak_bytes, reading_bytes
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.linalg.eigen import leading_eigenvectors
from blockcur_dask.linalg.power_pass import PowerPass
from blockcur_dask.linalg.singular import long_axis
from blockcur_dask.linalg.stripes import Stripes, one_task_bytes
from blockcur_dask.maths.arrays import EPS, adjoint, inexact, precision, wide
from blockcur_dask.maths.spectrum import GRAM_CONDITION_LIMIT, merge_triangles
from blockcur_dask.maths.statistics.deviations import Deviations
from blockcur_dask.maths.statistics.moments import Moments
from blockcur_dask.maths.statistics.preprocessing import Preprocessing
from blockcur_dask.matrix.axes import regular_edges, spans_of
from blockcur_dask.matrix.tiling import plan_tiles
from blockcur_dask.sizes import per_tile

_SPARE = 10
"""Eigenvectors beyond the wanted ones. The projection undoes what rounding mixed among them all."""
_SINGLE_SPAN = 100
_SQUARES_IN_RANGE = (1e-140, 1e140)
_THREADED_SIDE = 1500
"""From this size, an eigenproblem repays the time for which BLAS's threads then spin."""


class _Method(NamedTuple):
    """A way to square Y."""

    dtype: np.dtype
    by_qr: bool
    span: float
    """The largest ratio of singular values that it resolves."""


@dataclass(frozen=True, eq=False)
class ShortSide:
    """The plan of this route."""

    stripes: Stripes
    """Along the long side, each a single tile."""
    recut: bool
    """Whether the chunks run the other way, so that stripes are cut from a copy in memory."""

    @classmethod
    def planned(cls, run: Analysis) -> "ShortSide | None":
        """None if the memory does not allow it."""
        A = run.matrix
        axis = long_axis(A)
        side = min(A.shape)
        stripes = Stripes.along(A, axis, run.k)
        width = min(run.k + _SPARE, side)
        stripes = replace(stripes, width=width, cuts=np.array([0, side]), carried=0)
        entries = int(np.diff(stripes.edges).max()) * side
        lines = per_tile(stripes.line_bytes, 1)
        spanned = entries * A.entry_bytes <= one_task_bytes() or entries <= A.chunk_entries
        if spanned and (plan := cls(stripes, False)).peak_bytes(run) <= run.engine.resources.memory:
            return plan
        plan = cls(replace(stripes, edges=regular_edges(A.shape[axis], lines)), True)
        stored = math.prod(A.shape) * A.entry_bytes
        return plan if run.can_hold(stored, plan.peak_bytes(run), needed=True) else None

    def peak_bytes(self, run: Analysis) -> float:
        """The memory of a process that runs the tasks, in double precision, beside any copy."""
        stripes = self.stripes
        square = stripes.length**2 * wide(stripes.dtype).itemsize
        stripe = stripes.stripe_bytes
        each = reading_bytes(run.matrix, stripe) + 3 * stripe + 2 * square
        # Sums wait for their neighbours, unless a cluster's workers put them on disk.
        waiting = 4 + 1.5 * math.log2(len(stripes.edges)) * (run.engine.client is None)
        return peak_bytes(run.engine.resources, each) + waiting * square


def solve(
    run: Analysis,
    plan: ShortSide,
    held: PowerPass | None = None,
    known: Moments | None = None,
    span: float = 1.0,
) -> Solution:
    """The exact components.

    An iteration that went before may leave its `held` tiles, the columns' `known` moments, and an
    upper bound on the ratio of the first singular value to the last that is wanted.
    """
    run.require_room_for_result(plan.stripes)
    copy = _copy_of(run) if plan.recut else None
    # Rows are centred by their own stripe's means, which cannot fill gaps.
    needs_moments = not plan.stripes.axis and run.settings["missing"] == "mean" and known is None
    methods = [method for method in _methods(run.matrix.dtype) if method.span >= span]
    if needs_moments and copy is None:
        del methods[1:-1]  # The moments take one of the four reads.
    source = held if held is not None and _same_tiles(held.stripes, plan.stripes) else None
    for method in methods:
        dtype = np.result_type(method.dtype, plan.stripes.dtype)
        if source is None or source.stripes.dtype != dtype:
            del source
            source = _source(run, plan, dtype, copy)
        if needs_moments and known is None:
            known = source.moments()
        square, moments, live = _squared(run, source, method, known)
        run.checked_norm(moments, live)
        known = moments
        if square is not None:
            used = live if plan.stripes.axis else moments.count > 0
            vectors, squares = _leading_vectors(square, used, plan.stripes.width, method)
            # Centring leaves one direction fewer than there are rows.
            wanted = min(run.k, max(1, int(live.sum()) - run.preprocessing.center))
            if method.by_qr or squares[wanted - 1] * method.span**2 > squares[0]:
                break
    assert source is not None and known is not None
    return _projected(run, source, vectors, known, live)


def _methods(dtype: np.dtype) -> list[_Method]:
    """From the quickest to the most accurate, for a matrix of this type."""
    dtype = np.result_type(dtype, np.float32)
    double = wide(dtype)
    methods = [_Method(double, False, GRAM_CONDITION_LIMIT), _Method(double, True, math.inf)]
    return methods if dtype == double else [_Method(dtype, False, _SINGLE_SPAN), *methods]


def _same_tiles(one: Stripes, other: Stripes) -> bool:
    return one.axis == other.axis and len(one.cuts) == 2 and np.array_equal(one.edges, other.edges)


def _copy_of(run: Analysis) -> Tiled:
    """The matrix in memory, as it is stored."""
    copy = run.sweep.tiles(*plan_tiles(run.matrix), to_hold=True)
    run.sweep.run("reading the matrix", keep=copy.flat)
    return copy


def _source(run: Analysis, plan: ShortSide, dtype: np.dtype, copy: Tiled | None) -> PowerPass:
    """Passes over the stripes in this precision: from the `copy`, from memory, or from reads."""
    stripes = replace(plan.stripes, dtype=dtype)
    source = run.power_pass(stripes)
    if copy is None:
        fits = run.can_hold(stripes.matrix_bytes, plan.peak_bytes(run))
        return source.holding() if fits else source
    places = [(None, lines) if stripes.axis else (lines, None) for lines in spans_of(stripes.edges)]
    tiles = [[inline(source.prepare, copy.select(i, j, meet=True))] for i, j in places]
    return replace(source, in_memory=tiles)


class _Part(NamedTuple):
    """What a stripe adds."""

    square: np.ndarray
    moments: Moments
    live: np.ndarray


def _part(
    tile: Deviations,
    steps: tuple[Preprocessing, Moments | None],
    axis: int,
    method: _Method,
) -> _Part:
    X = Standardised(tile, *steps)
    square = (X.triangle if method.by_qr else X.gram)(axis, method.dtype)
    return _Part(square, tile.moments, tile.live)


def _squared(
    run: Analysis, source: PowerPass, method: _Method, known: Moments | None
) -> tuple[np.ndarray | None, Moments, np.ndarray]:
    """Y Y^H or its triangle, the columns' moments, and which rows are live, from one pass.

    Until the moments are `known`, each stripe of rows is only centred, by its own means. The first
    result is None if that left squares out of range.
    """
    axis = source.stripes.axis
    provisional = not axis and known is None
    steps = Preprocessing(center=True) if provisional else run.preprocessing
    shared = constant((steps, known))
    parts = []
    for lines, (tile,) in zip(spans_of(source.stripes.edges), source.tiles(), strict=True):
        context = (steps.at(lines), None) if axis else shared
        parts.append(task("square", _part, tile, context, axis, method))
    squares = [inline(itemgetter(0), part) for part in parts]
    whole = reduced("sum", merge_triangles if method.by_qr else _added, squares)
    findings = [task("findings", itemgetter(1, 2), part) for part in parts]
    square, *found = run.sweep.run("squaring the short side", [whole, *findings])
    own_moments = [moments for moments, _ in found]
    if axis:
        live = np.any([live for _, live in found], axis=0)
        return square, Moments.side_by_side(own_moments), live
    live = np.concatenate([live for _, live in found])
    moments = known or total(own_moments)
    if provisional:
        return _completed(square, own_moments, moments, run.preprocessing), moments, live
    return square, moments, live


@np.errstate(over="ignore", invalid="ignore")
def _added(parts: list[np.ndarray]) -> np.ndarray:
    return total(parts)


def _completed(
    K: np.ndarray, parts: list[Moments], moments: Moments, preprocessing: Preprocessing
) -> np.ndarray | None:
    """Y Y^H, from the sum K of the scatter within stripes of rows, and the moments of each."""
    low, high = _SQUARES_IN_RANGE
    level = preprocessing.level(moments)
    sizes = np.maximum(moments.spread, np.abs(level))
    if not ((sizes < high) & ((sizes > low) | (sizes == 0))).all():
        return None
    between = np.array([np.sqrt(part.count) * (part.mean - moments.mean + level) for part in parts])
    gain = preprocessing.gain(moments)
    with np.errstate(over="ignore", invalid="ignore"):  # The caller refuses such a variance.
        return (K + adjoint(between) @ between) * gain * gain[:, None]


def _leading_vectors(
    square: np.ndarray, used: np.ndarray, count: int, method: _Method
) -> tuple[np.ndarray, np.ndarray]:
    """Y's leading left vectors (side, at most count), and their variances in some unit.

    The vectors are 0 where `used` (side,) is False.
    """
    count = min(count, int(used.sum()))
    with single_threaded(len(square) < _THREADED_SIDE):
        if method.by_qr:
            found, values, _ = np.linalg.svd(square[used])
            squares = (values / values[0]) ** 2
        else:
            K = square if used.all() else square[np.ix_(used, used)]
            K = (K / K.diagonal().real.max()).astype(method.dtype, copy=False)
            squares, found = (each[..., ::-1] for each in leading_eigenvectors(K, count))
    vectors = np.zeros((len(square), count), wide(method.dtype))
    vectors[used] = np.linalg.qr(found[:, :count].astype(vectors.dtype)).Q
    return vectors, squares


def _projected(
    run: Analysis, source: PowerPass, vectors: np.ndarray, moments: Moments, live: np.ndarray
) -> Solution:
    """The triplets of Y's projection on `vectors`, which are as accurate as its entries."""
    panels, factor = source.project("projecting", vectors, moments)
    turn, values, _ = np.linalg.svd(factor, full_matrices=False)
    values = values[: run.k]
    turn = turn[:, : run.k]
    short = vectors @ turn
    whitener = constant(turn / np.where(values > 0, values, np.inf))
    dtype = inexact(run.matrix.dtype)
    parts = [task("combine", _long_vectors, panel, whitener, dtype) for panel in panels.flat]
    long = np.concatenate(run.engine.run("gathering the result", parts))
    left, right = (short, long) if source.stripes.axis else (long, short)
    # Dividing by a smaller singular value would leave the long vectors far from orthogonal.
    rounding = max(precision(source.stripes.dtype), 1e4 * EPS)
    triplets = Triplets(left, values, right, moments, live)
    return Solution(triplets, rounding, np.ones(run.k, bool), "exact")


def _long_vectors(panel: np.ndarray, whitener: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return (adjoint(panel) @ whitener).astype(dtype)
