"""Lazy products with C, U and R that never form the whole matrix."""

import uuid
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse

from blockcur_dask.cur.result.factors import Factors
from blockcur_dask.errors import InputError
from blockcur_dask.execution.graph import Node, inline, task, task_name, values
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.maths.arrays import Values, adjoint, column_slabs, dense, join, product, wide
from blockcur_dask.matrix.axes import regular_edges, spans_of
from blockcur_dask.matrix.tiling import limited
from blockcur_dask.sizes import per_tile


def masked_rows(X: Values) -> np.ndarray:
    """A masked row of C is NaN throughout, so its first entry tells."""
    if scipy.sparse.issparse(X) or X.dtype.kind not in "fc":
        return np.zeros(X.shape[0], bool)
    return np.isnan(X[:, 0])


def _times(band: Values, Y: np.ndarray) -> np.ndarray:
    result = product(band, Y)
    result[masked_rows(band)] = np.nan
    return result


def _band_height(X: Tiled, width: int) -> int:
    stored = X.shape[1] * (0.02 if X.sparse else 1)
    return per_tile(max(stored, width))


def times(X: Tiled, Y: Node, width: int, row_edges: np.ndarray | None = None) -> Tiled:
    """X @ Y in bands, for Y of this `width`; masked rows stay NaN."""
    height = _band_height(X, width)
    row_edges = limited(X.row_edges, height) if row_edges is None else row_edges

    def make(band: slice, _: slice) -> Node:
        cuts = regular_edges(band.stop - band.start, height) + band.start
        parts = [task("multiply", _times, X.select(rows), Y) for rows in spans_of(cuts)]
        return parts[0] if len(parts) == 1 else task("join", join, parts, 0)

    return Tiled.of(make, row_edges, np.array([0, width]), wide(X.dtype))


def _tile(left: np.ndarray, right: Values, out: np.dtype) -> np.ndarray:
    result = np.empty((left.shape[0], right.shape[1]), out)
    for span, slab in column_slabs(right):
        result[:, span] = left @ dense(slab).astype(wide(slab.dtype), copy=False)
    return result


def outer(left: da.Array, R: Tiled, dtype: np.dtype, multiple: int = 1) -> da.Array:
    """left @ R for a dense `left` with whole rows in each chunk; NaN spreads to its row or column.

    Chunk widths are a `multiple` of that many columns, so that a field reshapes without copying.
    """
    r, n = R.shape
    tallest = max(left.chunks[0])
    width = min(per_tile(r), max(2048, per_tile(tallest)))
    if multiple > 1:
        edges = regular_edges(n, multiple * max(1, width // multiple))
    else:
        edges = limited(R.column_edges, width)
    height = per_tile(int(np.diff(edges).max()))
    if tallest > height:
        rows = limited(np.cumsum((0, *left.chunks[0])), height)
        left = left.rechunk({0: tuple(np.diff(rows).tolist())})
    right = R.regrid(R.row_edges[[0, -1]], edges).to_dask("rows")
    return _blockwise("reconstruct", _tile, "ij", left, "ik", right, "kj", dtype, out=dtype)


def _blockwise(name: str, call: Any, *pattern_and_dtype: Any, **kwargs: Any) -> da.Array:
    *pattern, dtype = pattern_and_dtype
    return da.blockwise(
        call,
        *pattern,
        concatenate=True,
        align_arrays=False,
        name=f"{task_name(name)}-{uuid.uuid4().hex}",
        meta=np.empty((0,) * len(pattern[0]), dtype),
        **kwargs,
    )


def reconstruction(
    factors: Factors,
    dtype: np.dtype,
    rows: np.ndarray | None = None,
    columns: np.ndarray | None = None,
    multiple: int = 1,
) -> da.Array:
    """C U R, or some of its rows and columns, multiplied in double precision."""
    C = factors.C
    R = factors.R
    shape = (
        C.shape[0] if rows is None else len(rows),
        R.shape[1] if columns is None else len(columns),
    )
    if 0 in shape:
        return da.zeros(shape, dtype=dtype, chunks=-1)
    if rows is not None:
        edges = regular_edges(len(rows), _band_height(C, R.shape[0]))
        C = C.regrid(edges, C.column_edges[[0, -1]], rows=rows)
    if columns is not None:
        edges = regular_edges(len(columns), per_tile(R.shape[0]))
        R = R.regrid(R.row_edges[[0, -1]], edges, columns=columns)
    return outer(times(C, factors.U, R.shape[0]).to_dask("coefficients"), R, dtype, multiple)


def _partial_product(panel: Values, X: Values) -> np.ndarray:
    """Masked columns add nothing, whatever X holds there."""
    X = dense(X)
    return product(panel, np.where(masked_rows(panel.T)[:, None], 0, X))[:, None, :]


def apply(factors: Factors, X: Any, dtype: np.dtype) -> da.Array:
    """C (U (R X)) for a 2-D X."""
    C = factors.C
    R = factors.R
    if X.shape[0] != R.shape[1]:
        raise InputError(
            f"The product needs an operand with {R.shape[1]} entries along the shared dimension, "
            f"but it has {X.shape[0]}."
        )
    r = R.shape[0]
    p = X.shape[1]
    step = max(1, min(p, per_tile(max(factors.core_shape)), 512))
    panels = R.panels(per_tile(max(r, step)))
    chunks = (tuple(np.diff(panels.column_edges).tolist()), step)
    if isinstance(X, da.Array):
        X = X.rechunk(chunks)
    else:
        X = scipy.sparse.csr_array(X) if scipy.sparse.issparse(X) else X
        X = da.from_array(X, chunks, name=False, asarray=False)
    exact = wide(np.result_type(R.dtype, X.dtype))
    parts = _blockwise(
        "multiply", _partial_product, "ikj", panels.to_dask("rows"), "ik", X, "kj", exact,
        adjust_chunks={"k": 1},
    )  # fmt: skip
    U = Tiled.single(factors.U, factors.core_shape, wide(R.dtype)).to_dask("U")
    small = _blockwise("multiply", np.matmul, "ij", U, "ik", parts.sum(axis=1), "kj", exact)
    bands = C.bands(_band_height(C, step)).to_dask("columns")
    return _blockwise("multiply", _times, "ij", bands, "ik", small, "kj", exact).astype(dtype)


def adjoint_bands(X: Tiled) -> list[Node]:
    """The bands of a one-panel matrix, each as a panel of its conjugate transpose."""
    return [inline(adjoint, values(node)) for node in X.flat]
