"""`cur.plot`: fetches what each figure needs. matplotlib is imported only to draw."""

from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from blockcur_dask.errors import InputTypeError, OutOfRangeError, require
from blockcur_dask.execution.engine import Engine, engine_for
from blockcur_dask.execution.graph import read, values
from blockcur_dask.execution.tiled import cuts_along
from blockcur_dask.maths.arrays import dense, wide
from blockcur_dask.matrix.axes import spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.result import products, truncation
from blockcur_dask.result.factors import Decomposition
from blockcur_dask.result.original import open_original
from blockcur_dask.sizes import SIZES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FIGURE_SIZE = (7.0, 3.8)


class Plots:
    """Each method draws on `ax`, or on a new figure, and returns the Axes."""

    def __init__(self, result: Decomposition) -> None:
        self._result = result

    def __repr__(self) -> str:
        return "<plots of a CUR: scores(), chunks(), spectrum(), error(), row(i)>"

    def __call__(self, *, ax: "Axes | None" = None) -> "Axes":
        """The same as `scores`."""
        return self.scores(ax=ax)

    def scores(self, *, ax: "Axes | None" = None) -> "Axes":
        """Every block's leverage score, with the chosen blocks marked; a map for gridded data."""
        figures, result = _figures(), self._result
        report, masked = result.report, np.zeros(result.shape[result.axis], bool)
        gridded = result.labels is not None and len(result.labels.dims_of(result.axis)) > 1
        if gridded and (report.masked_columns if result.axis else report.masked_rows):
            first = result.orientation.turned(result.factors).R.select(slice(0, 1))
            with engine_for(result.client) as engine:
                masked = np.isnan(dense(engine.run("reading the mask", [first])[0])[0])
        figures.scores(ax := axes_or_new(ax), result, masked)
        return ax

    def chunks(self, *, ax: "Axes | None" = None) -> "Axes":
        """The parts of the matrix that were read, and those that were skipped."""
        _figures().chunks(ax := axes_or_new(ax), self._result)
        return ax

    def spectrum(self, *, ax: "Axes | None" = None) -> "Axes":
        """The singular values of R; with axis=0, of C."""
        _figures().spectrum(ax := axes_or_new(ax), self._result)
        return ax

    def error(self, *, ax: "Axes | None" = None) -> "Axes":
        """The estimated error had the run stopped at fewer blocks. It does not read A."""
        figures = _figures()
        with engine_for(self._result.client) as engine:
            curve = truncation.error_by_blocks(self._result, engine)
        figures.error(ax := axes_or_new(ax), self._result, *curve)
        return ax

    def row(
        self,
        i: int,
        A: Any = None,
        *,
        ax: "Axes | None" = None,
        variable: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        read_options: Mapping[str, Any] | None = None,
    ) -> "Axes":
        """Row i against its reconstruction.

        With `A`, the row is read from it. Without, a row of R is shown whole, and any other row
        in the columns that C holds.
        """
        figures, result = _figures(), self._result
        factors, (m, n) = result.factors, result.shape
        if isinstance(i, bool) or not isinstance(i, int | np.integer):
            raise InputTypeError(f"The row must be given by its number, not {i!r}.")
        if not -m <= i < m:
            raise OutOfRangeError(f"Row {i} is outside 0 to {m - 1}.")
        i, dtype = int(i) % m, wide(factors.C.dtype)
        known, in_R = np.full(n, np.nan, dtype), np.flatnonzero(result.rows == i)
        with engine_for(result.client) as engine:
            if A is not None:
                matrix = open_original(result, A, variable, None, storage_options, read_options)
                known[matrix.user_columns(np.arange(n))] = _read_row(matrix, i, engine)
            elif len(in_R):
                known[:] = dense(engine.run("reading a row", [factors.R.select(in_R)])[0])[0]
            else:
                part = factors.C.select(slice(i, i + 1))
                known[result.columns] = dense(engine.run("reading a row", [part])[0])[0]
            lazy = products.reconstruction(result.in_units(), dtype, np.array([i]))
            made = lazy.compute(scheduler=engine.client)[0]
        figures.row(ax := axes_or_new(ax), result, i, known, made, A is not None or len(in_R) > 0)
        return ax


def _read_row(matrix: Matrix, i: int, engine: Engine) -> np.ndarray:
    panels = spans_of(
        cuts_along(matrix, 1, SIZES.tile_bytes / matrix.entry_bytes / matrix.shape[0])
    )
    if not matrix.chunked:
        panels = [slice(0, matrix.shape[1])]
    requests = [matrix.reader.request(slice(i, i + 1), panel) for panel in panels]
    parts = engine.run("reading a row", [values(read(each, "read-row")) for each in requests])
    return np.concatenate([dense(part)[0] for part in parts])


def _figures() -> ModuleType:
    require("matplotlib", "plot", "Plotting")
    from blockcur_dask.display import figures

    return figures


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=FIGURE_SIZE, layout="constrained")[1]
