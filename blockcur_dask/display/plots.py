"""Each result's `plot`: it fetches what a figure needs. matplotlib is imported only to draw."""

import contextlib
import importlib
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal

import dask.array as da
import numpy as np
import pandas as pd

from blockcur_dask.components.model import Model, labels_or_numbers
from blockcur_dask.cur import products
from blockcur_dask.cur.exact_error import open_original
from blockcur_dask.cur.result import Decomposition
from blockcur_dask.designs.network import LEVELS, Network
from blockcur_dask.errors import ClusterError, InputError, require
from blockcur_dask.execution.engine import Engine, engine_for
from blockcur_dask.execution.graph import read, values
from blockcur_dask.execution.sweep import columns_of
from blockcur_dask.maths.arrays import dense, wide
from blockcur_dask.maths.estimation import Estimate
from blockcur_dask.matrix.blocked_matrix import Matrix, plan_tiles
from blockcur_dask.matrix.labels import VARIABLE, Labels
from blockcur_dask.matrix.places import row_number
from blockcur_dask.readers.blocking import Options
from blockcur_dask.readers.new_data import conform
from blockcur_dask.readers.side_values import looked_up, side_values
from blockcur_dask.readers.source_array import Variable
from blockcur_dask.validation import one_of, whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# `cur.plot`: fetches what each figure needs. matplotlib is imported only to draw.


FIGURE_SIZE = (7.0, 3.8)
WIDE_FIGURE_SIZE = (9.0, 3.8)


class Plots:
    """The figures of a result. Each method draws on the Axes given, or on a new figure."""

    def __init__(self, result: Decomposition) -> None:
        self._result = result

    def __repr__(self) -> str:
        names = "scores(), block_errors(), error(), row(i), compare(i, A), chunks(), spectrum()"
        return f"<plots of a CUR: {names}>"

    def __call__(self, *, ax: "Axes | None" = None) -> "Axes":
        """The same as `scores`."""
        return self.scores(ax=ax)

    def scores(self, *, ax: "Axes | None" = None, gains: bool = True) -> "Axes":
        """Every block's leverage score, and the chosen blocks numbered in the order of choice.

        A block is chosen for what it adds to those before it, so the highest score may be passed
        over. With `gains`, a side panel shows how far each lowered the error, from the refits
        that `error` makes.
        """
        figures = _figures()
        masked = self._masked()
        curve = None
        if gains:
            # The scores outlive the cluster that holds the factors; the refits do not.
            with contextlib.suppress(ClusterError):
                curve = self._error_curve()
        ax = axes_or_new(ax, FIGURE_SIZE if curve is None else WIDE_FIGURE_SIZE)
        figures.scores(ax, self._result, masked, curve)
        return ax

    def block_errors(self, *, ax: "Axes | None" = None) -> "Axes":
        """Where the error lies: `cur.block_errors` as a map, or as bars."""
        if self._result.block_errors is None:
            raise InputError(
                "This result has no block errors: it was saved by a version that did not keep "
                "them. Decompose the matrix again to get them."
            )
        figures = _figures()
        masked = self._masked()
        figures.block_errors(ax := axes_or_new(ax), self._result, masked)
        return ax

    def chunks(self, *, ax: "Axes | None" = None) -> "Axes":
        """The parts of the matrix that were read, and those that were skipped."""
        _figures().chunks(ax := axes_or_new(ax), self._result)
        return ax

    def spectrum(self, *, ax: "Axes | None" = None) -> "Axes":
        """The singular values of R; with axis=0, of C."""
        _figures().spectrum(ax := axes_or_new(ax), self._result)
        return ax

    def error(
        self, *, against: Literal["blocks", "cost"] | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """The estimated error had the run stopped at fewer blocks. It does not read A.

        Where R holds every row, it is the error of completing new rows. It is drawn `against` the
        number of blocks, or their cost; by default their cost, if the run had `costs`.
        """
        figures = _figures()
        by_cost = _is_by_cost(against, self._result.block_costs, "decompose")
        curve = self._error_curve()
        figures.error(ax := axes_or_new(ax), self._result, *curve, by_cost)
        return ax

    def row(
        self,
        i: Any,
        A: Any = None,
        *,
        ax: "Axes | None" = None,
        variable: Variable = None,
        storage_options: Options = None,
        read_options: Options = None,
    ) -> Any:
        """A row with its reconstruction drawn over it; as anomalies, for a centred result.

        `i` is the row's number, a label such as "1998-01", or a mapping such as {"year": 1998}.
        With `A`, the row is read from it. Without, a row of R is shown whole; of any other row, a
        map shows the reconstruction, and a line adds the columns that C holds. With
        `variable=[...]` each variable gets a map, and an array of their Axes is returned.
        """
        figures = _figures()
        result = self._result
        i = row_number(result.labels, result.shape[0], i)
        row = figures.Row(result, i, *self._row(i, A, variable, storage_options, read_options))
        axes = figures.overlaid(axes_or_new(ax, size_for_maps(result.labels)), row)
        return returned(axes, result.labels)

    def compare(
        self,
        i: Any,
        A: Any = None,
        *,
        axes: "Sequence[Axes] | np.ndarray | None" = None,
        variable: Variable = None,
        storage_options: Options = None,
        read_options: Options = None,
    ) -> np.ndarray:
        """A row, its reconstruction and their difference, on three Axes, which it returns.

        `i` is as in `row`. The row is read from `A`, which may be left out for a row of R. A
        centred result is shown as anomalies. With `variable=[...]` each variable gets three.
        """
        figures = _figures()
        result = self._result
        i = row_number(result.labels, result.shape[0], i)
        if axes is not None and np.size(np.array(axes, object)) != 3:
            raise InputError("axes must hold three Axes, as from plt.subplots(1, 3).")
        if A is None and i not in result.rows:
            raise InputError(
                f"Row {i} is not in R, so its data must be read: pass the matrix as A (--source). "
                "plot.row draws the reconstruction without it."
            )
        row = figures.Row(result, i, *self._row(i, A, variable, storage_options, read_options))
        if axes is None:
            from matplotlib import pyplot

            axes = figures.three_axes(pyplot.figure(layout="constrained"), result)
        panels = figures.compared(np.array(axes, object).ravel(), row)
        is_joined = result.labels is not None and result.labels.variables
        return np.array(panels if is_joined else panels[:3], object)

    def _masked(self) -> np.ndarray:
        """The positions along the blocked side that hold no data, if that side is a grid."""
        result = self._result
        report = self._result.report
        gridded = result.labels is not None and len(result.labels.dims_of(result.axis)) > 1
        if not (gridded and (report.masked_columns if result.axis else report.masked_rows)):
            return np.zeros(result.shape[result.axis], bool)
        first = result.orientation.turned(result.factors).R.select(slice(0, 1))
        with engine_for(result.client) as engine:
            return np.isnan(dense(engine.run("reading the mask", [first])[0])[0])

    def _error_curve(self) -> tuple[np.ndarray, list[Estimate]]:
        """Numbers of blocks and the error at each, ending at the figure that the summary shows."""
        result = self._result
        with engine_for(result.client) as engine:
            return products.error_by_blocks(result, engine)

    def _row(
        self, i: int, A: Any, variable: Variable, storage_options: Options, read_options: Options
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """Row i and its reconstruction, less any mean, and whether all of the row is known."""
        result = self._result
        n = self._result.shape[1]
        factors = result.factors
        dtype = wide(result.factors.C.dtype)
        known = np.full(n, np.nan, dtype)
        in_R = np.flatnonzero(result.rows == i)
        with engine_for(result.client) as engine:
            if A is not None:
                found = open_original(result, A, variable, None, storage_options, read_options)
                row = _read_row(found.matrix, int(found.rows[i]), engine)
                known[:] = row[found.matrix.own_columns(found.columns)]
            elif len(in_R):
                known[:] = dense(engine.run("reading a row", [factors.R.select(in_R)])[0])[0]
            else:
                part = factors.C.select(slice(i, i + 1))
                known[result.columns] = dense(engine.run("reading a row", [part])[0])[0]
            lazy = products.reconstruction(result.in_units(), dtype, np.array([i]))
            made = lazy.compute(scheduler=engine.client)[0]
        mean = 0 if result.transform.mean is None else result.transform.mean
        return known - mean, made - mean, A is not None or len(in_R) > 0


def _is_by_cost(against: str | None, costs: np.ndarray | None, maker: str) -> bool:
    against = against or ("blocks" if costs is None else "cost")
    by_cost = one_of("against", against, ("blocks", "cost")) == "cost"
    if by_cost and costs is None:
        raise InputError(f"This result has no costs. Pass costs= to {maker}.")
    return by_cost


def _read_row(matrix: Matrix, i: int, engine: Engine) -> np.ndarray:
    panels = plan_tiles(matrix, 1, matrix.shape[0]).panels
    if not matrix.chunked:
        panels = [slice(0, matrix.shape[1])]
    requests = [matrix.reader.request(slice(i, i + 1), panel) for panel in panels]
    parts = engine.run("reading a row", [values(read(each, "read-row")) for each in requests])
    return np.concatenate([dense(part)[0] for part in parts])


def _figures(name: str = "figures") -> ModuleType:
    """A module of this package that draws."""
    require("matplotlib", "plot", "Plotting")
    return importlib.import_module(f"blockcur_dask.display.{name}")


def size_for_maps(labels: Labels | None) -> tuple[float, float]:
    """A figure's size, with room for a map of each variable."""
    count = 1 if labels is None else min(labels.sizes.get(VARIABLE, 1), 6)
    is_grid = labels is not None and len(labels.column_dims) > 2
    return FIGURE_SIZE[0], max(FIGURE_SIZE[1], 2.8 * count * is_grid)


def returned(axes: "list[Axes]", labels: Labels | None) -> Any:
    """What a plot returns: its first Axes, or all of them for the maps of `variable=[...]`."""
    return np.array(axes, object) if labels and labels.variables and len(axes) > 1 else axes[0]


def axes_or_new(ax: "Axes | None", size: tuple[float, float] = FIGURE_SIZE) -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


# `PCA.plot`: checks what is asked for. matplotlib is imported only to draw.


class PCAPlots:
    """Each method draws on `ax`, or on a new figure, and returns the Axes.

    Components are numbered from 1. Of complex values, the real part is drawn.
    """

    def __init__(self, model: Model) -> None:
        self._model = model

    def __repr__(self) -> str:
        return "<plots of a PCA: variance(), component(number), scores(number, against)>"

    def __call__(self, *, ax: "Axes | None" = None) -> "Axes":
        """The same as `variance`."""
        return self.variance(ax=ax)

    def variance(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each component's share of the variance, and the running total."""
        _figures("pca_figures").variance(ax := axes_or_new(ax), self._model)
        return ax

    def component(self, number: int = 1, *, ax: "Axes | None" = None) -> Any:
        """One component: a map on a diverging scale for gridded data, and otherwise a line.

        Several variables get a map each, one below another. With `variable=[...]`, an array of
        their Axes is returned.
        """
        figures = _figures("pca_figures")
        i = self._position(number)
        labels = self._model.labels
        axes = figures.component(axes_or_new(ax, size_for_maps(labels)), self._model, i)
        return returned(axes, labels)

    def scores(
        self,
        number: int = 1,
        against: int | None = None,
        *,
        color: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """One component's scores along the rows, such as time; or with another's up the side.

        `color` is a value for each row, matched by label if it has labels. Or it names one: a
        coordinate of the rows, a part of a date such as "time.month", or a column of an AnnData's
        `obs`. Numbers and dates get a colour bar, and anything else a legend.
        """
        figures = _figures("pca_figures")
        i = self._position(number)
        values = None
        if color is not None:
            labels = labels_or_numbers(self._model)
            color = looked_up(color, labels, 0, "color", self._model.annotations)
            values = side_values(color, labels, 0, "color")
        if against is None:
            figures.scores_along_rows(ax := axes_or_new(ax), self._model, i, values)
        else:
            j = self._position(against)
            figures.scores_against(ax := axes_or_new(ax), self._model, i, j, values)
        return ax

    def _position(self, number: Any) -> int:
        k = len(self._model.settled)
        if not 1 <= whole_number("A component's number", number, least=-(2**62)) <= k:
            raise InputError(f"There is no component {number}: they are numbered from 1 to {k}.")
        return int(number) - 1


class DesignPlots:
    """Each method draws on `ax`, or on a new figure, and returns the Axes.

    A grid, or stations with a latitude and a longitude, give a map. With `variable=[...]` each
    variable gets one, and an array of their Axes is returned.
    """

    def __init__(self, network: Network) -> None:
        self._result = network

    def __repr__(self) -> str:
        return "<plots of a design: blocks(), error(), uncertainty(), compare(row)>"

    def __call__(self, *, ax: "Axes | None" = None) -> Any:
        """The same as `blocks`."""
        return self.blocks(ax=ax)

    def _axes(self, ax: "Axes | None", kind: str) -> "Axes":
        return axes_or_new(ax, _figures("design_figures").size(self._result, kind))

    def blocks(self, *, ax: "Axes | None" = None) -> Any:
        """What to measure, over the share of each column's variance that this recovers.

        The first 20 of `block_order` are numbered, and named at the side.
        """
        axes = _figures("design_figures").blocks(self._axes(ax, "blocks"), self._result)
        return returned(axes, self._result.labels)

    def error(
        self, *, against: Literal["blocks", "cost"] | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """The `error` and `error_if_failed` of `table()`, against the blocks' number or cost.

        By default it is their cost, if the design has `costs`.
        """
        by_cost = _is_by_cost(against, self._result.block_costs, "design")
        ax = self._axes(ax, "error")
        _figures("design_figures").error(ax, self._result, by_cost)
        return ax

    def uncertainty(self, *, ax: "Axes | None" = None) -> Any:
        """Each column's expected error. Off a map, scaled columns are in standard deviations."""
        axes = _figures("design_figures").uncertainty(self._axes(ax, "uncertainty"), self._result)
        return returned(axes, self._result.labels)

    def compare(
        self,
        row: Any,
        A: Any = None,
        *,
        ax: "Axes | None" = None,
        variable: Variable = None,
        storage_options: Options = None,
        read_options: Options = None,
    ) -> np.ndarray:
        """A whole row beside its completion from its own readings, less the columns' means.

        `row` holds the values, as `A[5]` or `field.sel(time=...)` does. Or it is the number or
        label of a row of `A`, which is any source. Maps get three panels, and anything else two,
        with the 90% band. They share the room of `ax`, and are returned as an array.
        """
        figures = _figures("design_figures")
        network = self._result
        reading: dict[str, Any] = {"storage_options": storage_options, "read_options": read_options}
        name, known = self._whole_row(row, A, variable=variable, **reading)
        predictor = network.predictor
        readings = known[None, network.columns]
        made = predictor.complete(readings, known.dtype).compute(scheduler=network.client)[0]
        reach = np.full(len(known), np.nan)
        if known.dtype.kind != "c":
            deviations = predictor.deviations(readings, network.spread, known.dtype)
            factor = np.interp(0.9, LEVELS, network.quantiles)
            reach = factor * deviations.compute(scheduler=network.client)[0]
        completed = figures.Completed(name, known - predictor.mean, made - predictor.mean, reach)
        return np.array(figures.compared(self._axes(ax, "compare"), network, completed), object)

    def _whole_row(self, row: Any, A: Any, **reading: Any) -> tuple[str, np.ndarray]:
        """The end of a title that names the row, and its values (n,) in the design's units."""
        network = self._result
        is_key = isinstance(row, dict) or pd.api.types.is_scalar(row)
        if A is None and (is_key or getattr(row, "ndim", None) == 0):
            raise InputError(
                f"A design does not hold its source, so it has no row {row!r}. Pass the row's "
                "values, as in plot.compare(A[5]), or its matrix too: plot.compare(5, A)."
            )
        live = np.flatnonzero(~np.isnan(network.predictor.mean))
        reference = network.labels_or_bare
        source = row if A is None else A
        new = conform(source, reference, "row", live, settings=network.report.settings, **reading)
        matrix = new.converted()
        m = matrix.shape[0]
        if A is None and m != 1:
            raise InputError(f"row holds {m:,} rows. Pass one, or name it: plot.compare(0, rows).")
        i = 0 if A is None else row_number(matrix.labels, m, row)
        values = columns_of(matrix, new.match.positions[live])[i : i + 1]
        if isinstance(values, da.Array):
            values = values.compute(scheduler=network.client)
        known = np.full(network.shape[1], np.nan, wide(np.result_type(network.dtype, matrix.dtype)))
        known[live] = dense(values)[0]
        return "" if A is None else f": {new.labels.describe(0, i)}", known
