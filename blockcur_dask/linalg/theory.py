"""The paper's Definitions 1 to 4, Lemmas 1 and 3, and the sample sizes of its Theorem 2."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise

import numpy as np
import scipy.sparse

from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Resources, peak_bytes, reading_bytes, require_memory
from blockcur_dask.execution.graph import (
    Node,
    Tiled,
    constant,
    inline,
    reduced,
    task,
    total,
    values,
)
from blockcur_dask.execution.sweep import Sweep, moments_along
from blockcur_dask.linalg.passes import (
    LONGEST_EXACT_SIDE,
    PROBES,
    Passes,
    Stripes,
    long_axis,
    triangle_node,
)
from blockcur_dask.linalg.svd import SVD, completed, from_square, iteration, projected
from blockcur_dask.maths.arrays import (
    EPS,
    Values,
    adjoint,
    dense,
    energy,
    is_moderate,
    largest,
    precision,
    scaled,
    unit_for,
    wide,
)
from blockcur_dask.maths.operator import Operator
from blockcur_dask.maths.preprocessing import Moments, Preprocessing
from blockcur_dask.maths.sampling import draw, stream
from blockcur_dask.maths.spectrum import Spectrum, methods, numerical_rank
from blockcur_dask.matrix.axes import coarsened, members, regular_edges, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix, limited, plan_columns
from blockcur_dask.sizes import SIZES, per_tile, tile_side

_ITERATIONS = 3
"""With the projection, that makes the four passes that the manual promises."""
_CONVERGED = 0.01
"""The sine of an angle between subspaces. No leverage score differs by more between the two."""
_CURE = "Use fewer threads or more memory, or rewrite it in smaller chunks with bc.ingest."


# A's leading singular vectors. Its stripes span the short side, so that only that side's vectors
# come to the calling process.


@dataclass(frozen=True, eq=False)
class Leading:
    """The top singular vectors: as many as were asked for, or as stand above rounding."""

    sweep: Sweep
    svd: SVD
    wanted: int
    converged: bool = True
    """False if an iteration may have left the subspace over `_CONVERGED` from the exact one."""

    @property
    def relative_values(self) -> np.ndarray:
        """The singular values over the largest."""
        return self.svd.values / (self.svd.values[0] or 1.0)

    @property
    def rank(self) -> int:
        A = self.sweep.matrix
        rank = numerical_rank(self.relative_values, max(A.shape), precision(A.dtype))
        return min(self.wanted, rank)

    def vectors(self, axis: int) -> Tiled:
        """Panels of U^T (axis 0) or V^T (axis 1), for the sweep's next run."""
        k = self.rank
        left = self.svd.left[:, :k]
        sizes = self.relative_values[:k]
        if axis == self.svd.stripes.axis:
            edges = self.svd.stripes.edges
            parts = self.svd.right(k, left.dtype)
            nodes = [task("vectors", _cleaned, part, sizes) for part in parts]
        else:
            edges = regular_edges(len(left), per_tile(k))
            nodes = [constant(_cleaned(left[span], sizes)) for span in spans_of(edges)]
        return Tiled([nodes], np.array([0, k]), edges, left.dtype)

    def scores(self, axis: int) -> np.ndarray:
        """Definition 1's leverage scores, of the rows (axis 0) or the columns (axis 1)."""
        if self.rank == 0:
            return np.zeros(self.sweep.matrix.shape[axis])
        nodes = [task("scores", energy, panel, 0) for panel in self.vectors(axis).flat]
        return np.concatenate(self.sweep.run("scoring", nodes))


def _cleaned(vectors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The transpose of vectors (w, k), with 0 for the lines in which A_k is only rounding.

    `sizes` (k,) are the singular values over the largest. Rounding must not pass for signal.
    """
    return np.where(energy(vectors * sizes) > (16 * EPS) ** 2, vectors.T, 0)


def leading(sweep: Sweep, rank: int, exact: bool | None, seed: int) -> Leading:
    """With `exact` None, exactly if the short side is short enough and its panels fit in memory."""
    matrix = sweep.matrix
    resources = sweep.engine.resources
    reading = reading_bytes(matrix)
    stripes = Stripes.spanning(matrix, rank)
    each = reading + _exact_bytes(stripes)
    needed = peak_bytes(resources, each if len(stripes.edges) > 2 else 0, each)
    if exact is None:
        exact = stripes.length <= LONGEST_EXACT_SIDE and needed <= resources.memory
    if exact:
        require_memory(needed, resources, f"The exact SVD of {matrix.name}", _CURE)
        return _exactly(Passes(sweep, stripes, Preprocessing(), seed, measures=False), rank)
    stripes = _iteration_stripes(matrix, rank)
    basis_bytes = stripes.length * stripes.width * stripes.dtype.itemsize
    needed = peak_bytes(resources, 2 * reading, 5 * basis_bytes)
    require_memory(needed, resources, f"The rank-{rank} SVD of {matrix.name}", _CURE)
    return _by_iteration(Passes(sweep, stripes, Preprocessing(), seed, measures=False), rank)


def row_scores_are_exact(matrix: Matrix, rank: int) -> bool:
    """Whether the rows' leverage scores are found exactly. The machine has no say in it."""
    return _exact_bytes(Stripes.spanning(matrix, rank)) <= SIZES.exact_task_bytes


def row_score_passes(matrix: Matrix, rank: int, resources: Resources) -> int:
    """How many times the matrix is read for its rows' leverage scores; if by iteration, at most."""
    if row_scores_are_exact(matrix, rank):
        return 1 if long_axis(matrix) else 2
    reads_per_step = 2 if _iteration_stripes(matrix, rank).too_large_to_keep(resources) else 1
    return (_ITERATIONS + 1) * reads_per_step + 1  # The first step may be repeated.


def _exact_bytes(stripes: Stripes) -> float:
    """One task's memory for a stripe, QR's slab and the stripe's vectors, beside decoding."""
    short, long = sorted(stripes.matrix.shape)
    lines = int(np.diff(stripes.edges).max())
    working = 3 * short * min(4 * short, long) + 3 * stripes.width * lines
    return short * lines * stripes.matrix.entry_bytes + working * stripes.dtype.itemsize


def _iteration_stripes(matrix: Matrix, rank: int) -> Stripes:
    return Stripes.in_double(matrix, long_axis(matrix), min(2 * rank + 10, *matrix.shape))


def _exactly(passes: Passes, rank: int) -> Leading:
    """By QR, which needs no second try, in one pass. The long side's vectors take one more."""
    by_qr = methods(passes.stripes.dtype)[-1]
    svd = from_square(passes, by_qr, passes.square(by_qr))
    assert svd is not None
    return Leading(passes.sweep, svd, rank)


def _by_iteration(passes: Passes, rank: int) -> Leading:
    """By subspace iteration from a random start, and a projection, whose rank can be trusted."""
    stripes = passes.stripes
    rng = stream(passes.seed, "sketch", 1)
    moments = passes.moments()
    basis = np.zeros((stripes.length, 0))
    steps = iteration(passes, basis, moments, _ITERATIONS, rng)
    for step in steps:
        # W and its triangle are of the size of the data, and so are right even where H is not.
        unit = unit_for(largest(step.products.W.triangle[:, :-PROBES]))
        if step.number == 1 and passes.unit == 1 and not is_moderate(unit):
            del step
            steps.close()
            return _by_iteration(replace(passes, unit=unit), rank)
        before = basis[:, :rank].copy()
        basis = step.svd.left
        live = step.products.live
        del step  # Its W would otherwise be held beside the next.
    basis = completed(basis, stripes.width, np.ones(stripes.length, bool), rng)
    svd = projected(passes, basis, moments, live)
    found = Leading(passes.sweep, svd, rank)
    return replace(found, converged=_has_converged(before, svd.left[:, : found.rank], svd.values))


def _has_converged(before: np.ndarray, after: np.ndarray, values: np.ndarray) -> bool:
    """Whether the span of `after` (short side, k) is near the exact one, from the step `before`.

    `values` are the singular values of all the iterated vectors. A step multiplies the error by
    about q = (values[-1] / values[k - 1])^2. So if the last one turned the span by d, later ones
    would add d (q + q^2 + ...) = d q / (1 - q). On a flat spectrum even a small turn is too much.
    """
    side, k = after.shape
    if k == 0 or len(values) == side:
        return True
    before = before[:, :k]
    turn = np.linalg.norm(after - before @ (adjoint(before) @ after), 2)
    q = (values[-1] / values[k - 1]) ** 2
    return bool(turn * q <= _CONVERGED * (1 - q) + 1e3 * EPS)


# Definitions 2 to 4.


def block_scores(found: Leading) -> np.ndarray:
    """Definition 2: each block's leverage score, the squared norm of its rows of V_k."""
    return np.add.reduceat(found.scores(1), found.sweep.matrix.block_edges[:-1])


def block_stable_rank(found: Leading) -> float:
    """Definition 3: the least stable rank of a block of V_k^H."""
    _refuse_zero(found, "block stable rank")
    vectors = found.vectors(1)
    edges = found.sweep.matrix.block_edges
    nodes = []
    for span in spans_of(coarsened(edges, per_tile(found.rank))):
        inside = edges[(edges >= span.start) & (edges <= span.stop)] - span.start
        nodes.append(task("stable-rank", _least_stable_rank, vectors.select(None, span), inside))
    return float(min(found.sweep.run("stable ranks", nodes)))


def _least_stable_rank(X: np.ndarray, edges: np.ndarray) -> float:
    """The least |block|_F^2 / |block|_2^2 over X's blocks of columns; inf if all are zero."""
    least = math.inf
    for start, stop in pairwise(edges):
        singular = np.linalg.svd(X[:, start:stop], compute_uv=False)
        if singular[0] > 0:
            least = min(least, float(energy(singular / singular[0])))
    return least


def incoherence(found: Leading) -> float:
    """Definition 4: m / k times the largest leverage score of a row."""
    _refuse_zero(found, "incoherence")
    scores = found.scores(0)
    rows = len(scores) - found.sweep.masked_rows.sum()
    # It is at least 1, and callers may rely on that where rounding would say otherwise.
    return max(1.0, float(rows / found.rank * scores.max()))


def _refuse_zero(found: Leading, what: str) -> None:
    if found.rank == 0:
        raise InputError(
            f"Every entry of {found.sweep.matrix.name} is zero, so it has no singular vectors and "
            f"no {what}. Check the data."
        )


# Lemmas 1 and 3. B's columns always run along A's, so for a product B is the user's transpose.


def multiply(A: Sweep, B: Sweep, count: int, weights: np.ndarray | None, seed: int) -> Tiled:
    """Lemma 1: (A S)(B S)^T, which approximates A B^T from `count` drawn blocks.

    Blocks are drawn by their squared norm in A, unless there are `weights`. A draw takes block j
    with the chance p_j, and adds A_j B_j^T / (count p_j), whose mean over j is A B^T / count.
    """
    columns, scales = _sampling(A, _block_energies(A) if weights is None else weights, count, seed)
    C = _held(A, columns)
    R = _held(B, A.matrix.user_columns(columns))
    edges = limited(C.column_edges, tile_side())
    return _product(C, R.regrid(limited(R.row_edges, tile_side()), edges), scales**2)


def least_squares(A: Sweep, B: Sweep, count: int, weights: np.ndarray | None, seed: int) -> Tiled:
    """Lemma 3: A S (B S)^+, which approximates A B^+ from `count` drawn blocks.

    Blocks are drawn by their leverage in B, unless there are `weights`.
    """
    r, n = B.matrix.shape
    resources = B.engine.resources
    needed = peak_bytes(resources, 12 * r * min(r, n) * 8)
    require_memory(needed, resources, f"Least squares on {r} rows", "Use fewer rows in B.")
    found = None
    if weights is None:
        found = leading(B, min(r, n), True, seed)
        scores = found.scores(1)[A.matrix.user_columns(np.arange(n))]
        weights = np.add.reduceat(scores, A.matrix.block_edges[:-1])
    columns, scales = _sampling(A, weights, count, seed)
    C = _held(A, columns)
    W = _held(B, A.matrix.user_columns(columns))
    edges = limited(C.column_edges, min(tile_side(), per_tile(r)))
    panels = [
        task("weigh", np.multiply, task("widen", scaled, W.select(None, span), 1.0), scales[span])
        for span in spans_of(edges)
    ]
    inverse, kept = _transposed_pseudoinverse(B, panels)
    if kept < min(r, n):
        _require_rank(found or leading(B, min(r, n), True, seed), kept)
    return _product(C, Tiled([inverse], np.array([0, r]), edges, wide(W.dtype)), scales)


def _require_rank(whole: Leading, kept: int) -> None:
    """Refuse a sample of rank `kept` if that is less than the rank of the `whole` of B."""
    B = whole.sweep.matrix
    # Values within a hundredfold of rounding can fall on either side of the sample's own cut.
    rank = numerical_rank(whole.relative_values, 100 * max(B.shape), 100 * precision(B.dtype))
    if kept < rank:
        raise InputError(
            f"The sampled blocks of B have rank {kept}, and B has rank {rank}, so they do not "
            "determine X. Raise n_blocks."
        )


def _sampling(
    A: Sweep, weights: np.ndarray, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix S: its distinct columns, and their scales with repeated draws folded in."""
    edges = A.matrix.block_edges
    drawn = draw(weights, count, True, stream(seed, "blocks"))
    return members(edges, drawn.items), np.repeat(drawn.weights, np.diff(edges)[drawn.items])


def _require_reading(sweep: Sweep) -> None:
    needed = peak_bytes(sweep.engine.resources, 2 * reading_bytes(sweep.matrix))
    require_memory(needed, sweep.engine.resources, f"Reading {sweep.matrix.name}", _CURE)


def _block_energies(A: Sweep) -> np.ndarray:
    """Each block's squared norm, up to a common factor, in one pass."""
    _require_reading(A)
    panels = [
        reduced("sum", total, [task("norms", moments_along, values(tile), 1) for tile in panel])
        for panel in zip(*A.whole().nodes, strict=True)
    ]
    moments = Moments.side_by_side(A.run("weighing blocks", panels))
    norms = Preprocessing().column_norms(moments, A.matrix.shape[0])
    return np.add.reduceat((norms / (norms.max() or 1.0)) ** 2, A.matrix.block_edges[:-1])


def _held(sweep: Sweep, columns: np.ndarray) -> Tiled:
    """These columns, in this order, from one read of each chunk that holds any of them."""
    _require_reading(sweep)
    matrix = sweep.matrix
    order = np.argsort(columns)
    ascending = columns[order]
    bands, edges = plan_columns(matrix, ascending)
    sweep.engine.expect_to_hold(2 * matrix.shape[0] * len(columns) * matrix.entry_bytes)
    tiles = sweep.tiles(bands, edges, ascending, to_hold=True)
    sweep.run("reading blocks", keep=tiles.flat)
    if (ascending == columns).all():
        return tiles
    return tiles.regrid(bands, edges, columns=np.argsort(order))


def _transposed_pseudoinverse(B: Sweep, panels: list[Node]) -> tuple[list[Node], int]:
    """The panels of (W^+)^T, and W's rank.

    With W = U diag(s) V^H, the whitener N = diag(1 / s) U^H gives N W = V^H, and W^+ = V N. The
    computed V is only nearly orthonormal, so V (V^H V)^-1 N is taken. Its error grows with W's
    condition number, where that of V N would grow with the square.
    """
    (triangle,) = B.run("factoring", [triangle_node(panels, 1.0)])
    unit = unit_for(largest(triangle))  # QR itself needs no scaling.
    left, singular, _ = np.linalg.svd(triangle / unit, full_matrices=False)
    rank = numerical_rank(singular, max(B.matrix.shape), precision(B.matrix.dtype))
    whitener = Spectrum(left, singular, rank).whitener()
    shared = constant(adjoint(whitener))
    V = [inline(Operator.adjoint_times, inline(Operator, W, unit), shared) for W in panels]
    grams = [task("gram", Operator.gram, inline(Operator, part), 0) for part in V]
    (nearly_identity,) = B.run("factoring", [reduced("sum", total, grams)])
    back = constant(np.linalg.solve(nearly_identity, whitener).T / unit)
    return [task("invert", np.matmul, back, inline(np.transpose, part)) for part in V], rank


def _product(C: Tiled, R: Tiled, gains: np.ndarray) -> Tiled:
    """C diag(gains) R^T in double precision, summed over R's panels."""
    spans = spans_of(R.column_edges)
    shared = [constant(gains[span]) for span in spans]
    longest = max(np.diff(R.row_edges).max(), np.diff(R.column_edges).max())
    bands = limited(C.row_edges, per_tile(longest))

    def tile(band: slice, right: list[Node]) -> Node:
        terms = [
            task("multiply", _term, C.select(band, span), values(part), gain)
            for span, part, gain in zip(spans, right, shared, strict=True)
        ]
        return reduced("sum", total, terms)

    nodes = [[tile(band, right) for right in R.nodes] for band in spans_of(bands)]
    return Tiled(nodes, bands, R.row_edges, wide(np.result_type(C.dtype, R.dtype)))


def _term(left: Values, right: Values, gains: np.ndarray) -> np.ndarray:
    right = right.astype(wide(right.dtype))
    right = right.multiply(gains).tocsr() if scipy.sparse.issparse(right) else right * gains
    return dense(left.astype(wide(left.dtype), copy=False) @ right.T)


# Theorem 2.


@dataclass(frozen=True)
class SampleSizes:
    """The paper's bounds with every unknown constant taken as 1: orders of growth, not advice."""

    n_rows: int
    """Theorem 2's r."""
    n_blocks: int
    """Theorem 2's g."""
    traditional_blocks: int
    """Table 1's g for single-column CUR extended to blocks, which is also Theorem 1's c."""
    operations: int
    """Table 2: the rows and blocks that Block CUR fetches."""
    traditional_operations: int
    """Table 2: the rows and columns that single-column CUR fetches."""
    trials: int
    """The ln(1 / delta) runs of boosting."""


def sizes_for(k: int, epsilon: float, delta: float, mu: float, alpha: float) -> SampleSizes:
    """The sample sizes of Theorem 2 and Tables 1 and 2, for rank k.

    `mu` is the incoherence (Definition 4), and `alpha` the block stable rank (Definition 3).
    """
    # Fractions, since the sixth power of a small epsilon leaves the range of a float.
    log = Fraction(-math.log(delta))
    growth = log / Fraction(epsilon) ** 2
    rows = Fraction(mu) * k**2 * growth
    columns = rows**2 * growth
    r = math.ceil(rows)
    g = math.ceil(columns / Fraction(alpha))
    c = math.ceil(columns)
    return SampleSizes(r, g, c, r + g, r + c, math.ceil(log))
