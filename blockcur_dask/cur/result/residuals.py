"""What the approximation leaves of some rows: of sampled ones, or of the summary's sketch.

S (Z - C U R) = S Z - (S C) U R, and S C is just the sketch's entries in the chosen columns. So the
sketch gives the error over every entry of Z from what a run already holds.
"""

from collections.abc import Callable

import numpy as np

from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, inline, summed, task, total
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.maths.arrays import adjoint, energy, wide
from blockcur_dask.maths.estimation.estimate import SketchEvidence
from blockcur_dask.maths.panel import Panel
from blockcur_dask.matrix.axes import spans_of
from blockcur_dask.sizes import per_tile


def walkable(R: Tiled, unit: float, height: int) -> list[tuple[slice, Node]]:
    """R / unit as `Panel`s with their columns, each narrow enough beside `height` other rows."""
    panels = R.panels(min(per_tile(height), int(np.diff(R.column_edges).max())))
    spans = spans_of(panels.column_edges)
    return [
        (span, inline(Panel, node, unit)) for span, node in zip(spans, panels.flat, strict=True)
    ]


def residuals(
    rows: Callable[[slice], Node] | None,
    coefficients: Node,
    R: list[tuple[slice, Node]],
    with_overlap: bool = False,
) -> Node:
    """For E = Y - K R, the squared norms of its rows and of its columns, and E R^H if wanted.

    `rows` gives some columns of Y (h, n), or Y is zero; `coefficients` is K (h, r); and R is
    `walkable`.
    """
    parts = [
        task("residuals", _residuals, rows and rows(span), coefficients, panel, with_overlap)
        for span, panel in R
    ]
    return summed(parts, _joined)


def _joined(parts: list[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
    of_rows, of_columns, overlap = map(list, zip(*parts, strict=True))
    return total(of_rows), np.concatenate(of_columns), total(overlap)


def _residuals(
    Y: np.ndarray | None, K: np.ndarray, panel: Panel, with_overlap: bool
) -> tuple[np.ndarray, ...]:
    """It works in Y's precision: the sketch is no more precise than that to begin with."""
    of_rows = np.zeros(len(K))
    of_columns = np.zeros(panel.shape[1])
    overlap = np.zeros_like(K)
    dtype = wide(K.dtype) if Y is None else Y.dtype
    K = -K.astype(dtype)
    E = np.empty((len(K), 0), dtype)
    for span, R in panel.slabs(dtype):
        reusable = isinstance(R, np.ndarray) and R.shape[1] == E.shape[1]
        E = np.matmul(K, R, out=E) if reusable else K @ R
        if Y is not None:
            E += Y[:, span]
        of_rows += energy(E)
        of_columns[span] = energy(E, 0)
        if with_overlap:
            overlap += E @ adjoint(R)
    return of_rows, of_columns, overlap


def sketch_errors(
    sketch: SketchEvidence, U: Node, R: Tiled, unit: float, engine: Engine
) -> np.ndarray:
    """The squared errors of the sketch's rows under another core U, in the user's orientation."""
    change = task("residuals", _change, sketch, U)
    found = residuals(None, change, walkable(R, unit, len(sketch.errors)))
    moved, (squares, _, _) = engine.run("estimating the error", [change, found])
    return np.maximum(sketch.errors + 2 * np.vecdot(moved, sketch.overlap).real + squares, 0)


def _change(sketch: SketchEvidence, U: np.ndarray) -> np.ndarray:
    return sketch.coefficients - sketch.observed @ U
