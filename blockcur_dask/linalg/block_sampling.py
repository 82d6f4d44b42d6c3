"""Products and least squares from sampled blocks: the paper's Lemmas 1 and 3.

Here B's columns always run along A's, so for a product B is the transpose of the user's.
"""

from functools import reduce

import numpy as np
import scipy.sparse

from blockcur_dask.errors import InputError
from blockcur_dask.execution.graph import Node, constant, reduced, task, total, values
from blockcur_dask.execution.memory import peak_bytes, reading_bytes, require_memory
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.linalg.singular import Leading, spectrum_of, whitened
from blockcur_dask.linalg.subspace import leading
from blockcur_dask.maths.arrays import Values, adjoint, dense, precision, scaled, wide
from blockcur_dask.maths.bounds import column_norms
from blockcur_dask.maths.gram import gram
from blockcur_dask.maths.sampling import draw, stream
from blockcur_dask.maths.spectrum import numerical_rank
from blockcur_dask.matrix.axes import members, spans_of
from blockcur_dask.matrix.tiling import limited, plan_columns
from blockcur_dask.sizes import per_tile, tile_side

_CURE = "Use fewer threads or more memory, or rewrite it in smaller chunks with bc.ingest."


def multiply(A: Sweep, B: Sweep, count: int, weights: np.ndarray | None, seed: int) -> Tiled:
    """Lemma 1: (A S)(B S)^T, which approximates A B^T from `count` drawn blocks.

    Blocks are drawn by their squared norm in A, unless there are `weights`.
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
    rank = numerical_rank(whole.spectrum.values, 100 * max(B.shape), 100 * precision(B.dtype))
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
        reduced("sum", _hypot, [task("norms", column_norms, values(tile)) for tile in panel])
        for panel in zip(*A.whole().nodes, strict=True)
    ]
    norms = np.concatenate(A.run("weighing blocks", panels))
    return np.add.reduceat((norms / (norms.max() or 1.0)) ** 2, A.matrix.block_edges[:-1])


def _hypot(parts: list[np.ndarray]) -> np.ndarray:
    return reduce(np.hypot, parts)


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

    Whitened panels are only nearly orthonormal. Dividing by their Gram matrix makes the error
    grow with W's condition number instead of its square.
    """
    spectrum, unit = spectrum_of(B, panels, precision(B.matrix.dtype))
    whitener = spectrum.whitener()
    shared = constant(whitener)
    grams = [task("gram", _whitened_gram, panel, shared, unit) for panel in panels]
    (nearly_identity,) = B.run("factoring", [reduced("sum", total, grams)])
    back = constant(np.linalg.solve(nearly_identity, whitener) / unit)
    return [task("invert", _inverted, panel, shared, unit, back) for panel in panels], spectrum.rank


def _whitened_gram(panel: np.ndarray, whitener: np.ndarray, unit: float) -> np.ndarray:
    return gram(whitened(panel, whitener, unit))


def _inverted(panel: np.ndarray, whitener: np.ndarray, unit: float, back: np.ndarray) -> np.ndarray:
    return (adjoint(whitened(panel, whitener, unit)) @ back).T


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
