"""Where the positions along a side of the matrix lie on a plot, and what they are called."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates, ticker

from blockcur_dask.display.text import shortened
from blockcur_dask.errors import printable
from blockcur_dask.matrix.label_codes import is_numbering
from blockcur_dask.matrix.labels import VARIABLE, Labels, label_text

LONGEST_TICK = 24


def literal(words: str, longest: int = 80) -> str:
    """Text that matplotlib draws as it stands, and never as mathematics."""
    return shortened(printable(words), longest).replace("$", r"\$")


def with_units(name: Any, attrs: dict[str, Any]) -> str:
    return f"{name} ({attrs['units']})" if attrs.get("units") else str(name)


@dataclass(frozen=True, eq=False)
class Scale:
    """Ordered numbers and dates lie at their `values`; any other labels lie evenly, by `name`."""

    title: str
    size: int
    values: np.ndarray | None = None
    dated: bool = False
    name: Callable[[int], str] | None = None

    def centres(self, positions: np.ndarray) -> np.ndarray:
        return positions if self.values is None else self.values[positions]

    def borders(self, positions: np.ndarray) -> np.ndarray:
        """Where each position begins; `size` gives the end of the last."""
        if self.values is None:
            return positions - 0.5
        v = self.values
        padded = np.concatenate([[2 * v[0] - v[1]], v, [2 * v[-1] - v[-2]]])
        return (padded[positions] + padded[positions + 1]) / 2

    def middles(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """The middle of each run of positions."""
        return (self.borders(starts) + self.borders(stops)) / 2

    def dress(self, axis: Any) -> None:
        """Give a matplotlib axis its title and ticks."""
        axis.set_label_text(literal(self.title))
        if self.dated:
            axis.axis_date()
            axis.set_major_locator(locator := dates.AutoDateLocator())
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif self.name is not None:
            axis.set_major_locator(ticker.MaxNLocator(5, integer=True, min_n_ticks=1))
            axis.set_major_formatter(ticker.FuncFormatter(self._tick))
            if axis.axis_name == "x" and max(len(self._tick(at)) for at in (0, self.size - 1)) > 9:
                axis.set_tick_params(labelrotation=20, labelsize="small")
                for label in axis.get_ticklabels():
                    label.set(horizontalalignment="right", rotation_mode="anchor")
        elif self.values is None:
            axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))

    def _tick(self, at: float, _: Any = None) -> str:
        if self.name is None or not 0 <= round(at) < self.size:
            return ""
        return literal(self.name(round(at)), LONGEST_TICK)


def scale_of(labels: Labels | None, axis: int, size: int) -> Scale:
    """One scale for a whole side, however many dimensions it flattens."""
    if labels is None:
        return Scale("column" if axis else "row", size)
    dims = _long_dims(labels, axis) or labels.dims_of(axis)[:1]
    if len(dims) == 1:
        return _of_dimension(labels, dims[0])

    def name(position: int) -> str:
        found = labels.at(axis, np.array([position]))
        return ", ".join(label_text(found[d][0], labels.coords.get(d)) for d in dims if d in found)

    return Scale(", ".join(dims), size, name=name)


@dataclass(frozen=True, eq=False)
class MapGrid:
    """A side that flattens two dimensions, as a map."""

    y: Scale
    x: Scale
    turned: bool
    is_image: bool = False
    """Then the first line is at the top, and cells are square."""
    variable: str | None = None
    """Which of several variables this map shows."""
    cells: np.ndarray | None = None
    """That variable's positions along the side."""

    def dress(self, ax: Any) -> None:
        """Give matplotlib Axes that hold this map their titles, ticks and proportions."""
        self.x.dress(ax.xaxis)
        self.y.dress(ax.yaxis)
        if self.is_image:
            ax.yaxis.set_inverted(True)
            ax.set_aspect("equal")

    def field(self, flat: np.ndarray) -> np.ndarray:
        flat = flat if self.cells is None else flat[self.cells]
        if self.turned:
            return flat.reshape(self.x.size, self.y.size).T
        return flat.reshape(self.y.size, self.x.size)

    def middle(self, region: np.ndarray) -> tuple[float, float]:
        """(x, y) of the middle of a boolean field, or of its nearest cell if that lies outside."""
        cells = np.argwhere(region)
        low = cells.min(axis=0)
        high = cells.max(axis=0) + 1
        if len(cells) < np.prod(high - low):
            low = cells[((cells - cells.mean(axis=0)) ** 2).sum(axis=1).argmin()]
            high = low + 1
        return float(self.x.middles(low[1], high[1])), float(self.y.middles(low[0], high[0]))


def grids_of(labels: Labels | None, axis: int) -> list[MapGrid]:
    """A side as one map, or as one for each of several variables; none if it is not a grid."""
    if labels is None:
        return []
    dims = _long_dims(labels, axis)
    if len(dims) == 2 and not (labels.variables and VARIABLE in dims):
        return [_grid(labels, dims)]
    if len(dims) != 3 or VARIABLE not in dims:
        return []
    grid = _grid(labels, tuple(dim for dim in dims if dim != VARIABLE))
    positions = np.arange(labels.size_of(axis)).reshape([labels.sizes[dim] for dim in dims])
    by_variable = np.moveaxis(positions, dims.index(VARIABLE), 0)
    names = labels.coords.indexes.get(VARIABLE, range(len(by_variable)))
    return [
        replace(grid, variable=label_text(name), cells=cells.ravel())
        for name, cells in zip(names, by_variable, strict=True)
    ]


def _grid(labels: Labels, dims: tuple[str, ...]) -> MapGrid:
    turned = dims[0].lower() in ("x", "lon", "longitude")
    y, x = (_of_dimension(labels, dim) for dim in (dims[::-1] if turned else dims))
    return MapGrid(y, x, turned, _is_image(labels, dims))


def _is_image(labels: Labels, dims: tuple[str, ...]) -> bool:
    """Whether these dimensions merely count pixels, with nothing to place them on the Earth."""
    indexes = labels.coords.indexes
    counted = all(dim not in indexes or is_numbering(indexes[dim]) for dim in dims)
    names = [*dims, *map(str, labels.coords_within(dims).coords)]
    return counted and not any(re.search("lat|lon", name, re.I) for name in names)


def _long_dims(labels: Labels, axis: int) -> tuple[str, ...]:
    return tuple(dim for dim in labels.dims_of(axis) if labels.sizes[dim] > 1)


def _of_dimension(labels: Labels, dim: str) -> Scale:
    size = labels.sizes[dim]
    index = labels.coords.indexes.get(dim)
    if index is None:
        return Scale(dim, size)
    if isinstance(index, pd.MultiIndex):
        return Scale(dim, size, name=lambda at: ", ".join(map(label_text, index[at])))
    title = with_units(dim, labels.coords[dim].attrs)
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    if ordered and index.is_unique and size > 1:
        if isinstance(index, pd.DatetimeIndex):
            return Scale(dim, size, dates.date2num(index.tz_localize(None).to_numpy()), dated=True)
        if isinstance(index, xr.CFTimeIndex) and abs(index[-1].year - index[0].year) >= 8:
            # matplotlib's dates know one calendar; years serve for all.
            return Scale(f"{dim} (year)", size, labels.coords[dim].dt.decimal_year.to_numpy())
        if index.dtype.kind == "m":
            return Scale(f"{dim} (s)", size, index.total_seconds().to_numpy())
        if index.dtype.kind in "iuf" and np.isfinite(values := index.to_numpy(float)).all():
            return Scale(title, size, values)
    return Scale(title, size, name=lambda at: label_text(index[at]))
