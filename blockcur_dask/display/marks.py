"""Scales and marks on matplotlib Axes, thinned so that any size draws quickly."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps, dates, patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection, QuadMesh
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from blockcur_dask.display.coverage import CHOSEN, SKIPPED, Coverage, Layer
from blockcur_dask.display.text import shortened
from blockcur_dask.errors import printable
from blockcur_dask.matrix.labels import VARIABLE, Labels, label_text
from blockcur_dask.matrix.matching import is_numbering
from blockcur_dask.matrix.places import angle_coordinate

# Where the positions along a side of the matrix lie on a plot, and what they are called.


LONGEST_TICK = 24
MOST_BARS = 60


def literal(words: str, longest: int = 80) -> str:
    """Text that matplotlib draws as it stands, and never as mathematics."""
    return shortened(printable(words), longest).replace("$", r"\$")


def with_units(name: Any, attrs: dict[str, Any]) -> str:
    return f"{name} ({attrs['units']})" if attrs.get("units") else str(name)


def quantity(
    labels: Labels | None,
    kind: str | None = None,
    variable: str | None = None,
    anomaly: bool = False,
) -> str:
    """An axis title, such as "sst anomaly (K)", for the matrix or one of its variables."""
    name = variable
    attrs: dict[str, Any] = {}
    if labels is not None:
        name = name or (None if labels.name is None else str(labels.name))
        attrs = labels.variables.get(name or "", labels.attrs)
    words = " ".join(filter(None, [name, "anomaly" * anomaly])) or "value"
    return with_units(kind or shortened(words, 40), attrs)


@dataclass(frozen=True, eq=False)
class Scale:
    """Ordered numbers and dates lie at their `values`; any other labels lie evenly, by `name`."""

    title: str
    size: int
    values: np.ndarray | None = None
    dated: bool = False
    name: Callable[[int], str] | None = None

    @property
    def has_bars(self) -> bool:
        """Whether its positions are few, and have names."""
        return self.name is not None and self.size <= MOST_BARS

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

    def points(self, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x and y of the cells of a boolean field."""
        i, j = np.nonzero(marked)
        return self.x.centres(j), self.y.centres(i)

    def paint(self, ax: Axes, flat: np.ndarray, label: str, **style: Any) -> None:
        colours(ax, self, self.field(flat), label, **style)


@dataclass(frozen=True, eq=False)
class Stations:
    """Columns that each have a latitude and a longitude, as a map. It acts as a `MapGrid` does."""

    y: xr.DataArray
    x: xr.DataArray
    variable: str | None
    cells: slice

    def field(self, flat: np.ndarray) -> np.ndarray:
        return flat[self.cells]

    def points(self, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.x.values[marked], self.y.values[marked]

    def middle(self, region: np.ndarray) -> tuple[float, float]:
        """(x, y) of the station that is nearest to the middle of these."""
        x, y = self.points(region)
        nearest = np.hypot(x - x.mean(), y - y.mean()).argmin()
        return float(x[nearest]), float(y[nearest])

    def paint(
        self, ax: Axes, flat: np.ndarray, label: str, below: bool = False, **style: Any
    ) -> None:
        count = self.x.size
        style["cmap"] = colormaps.get_cmap(style["cmap"]).with_extremes(bad=SKIPPED)
        dots = ax.scatter(
            self.x.values,
            self.y.values,
            s=np.clip(12_000 / count, 3, 110),
            c=self.field(flat),
            edgecolors=SKIPPED,
            linewidths=0.4 if count < 2000 else 0,
            plotnonfinite=True,
            rasterized=count > 5000,
            **style,
        )
        _colour_bar(ax, dots, label, below)
        ax.margins(0.07)
        ax.set_xlabel(literal(with_units(self.x.name, self.x.attrs)))
        ax.set_ylabel(literal(with_units(self.y.name, self.y.attrs)))


Map = MapGrid | Stations


def maps_of(labels: Labels | None) -> Sequence[Map]:
    """The columns as a map for each variable: of a grid, or else of stations. Otherwise none."""
    if (grids := grids_of(labels, 1)) or labels is None:
        return grids
    count = labels.cell_size(1)
    y = angle_coordinate(labels, "latitude")
    x = angle_coordinate(labels, "longitude")
    if y is None or x is None or y.dims != x.dims or y.shape != (labels.size_of(1) // count,):
        return []
    if not all(each.dtype.kind in "iuf" and np.isfinite(each).all() for each in (y, x)):
        return []
    names: list[str | None] = [*labels.variables] or [None]
    return [Stations(y, x, name, slice(i, None, count)) for i, name in enumerate(names)]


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


# Marks on matplotlib Axes, thinned so that any size draws quickly.


MOST_BINS = 1000
MOST_CELLS = 400
"""Along one side of a map."""
MOST_DOTS = 60
MOST_NAMED_TICKS = 30


def bin_edges(size: int, most: int) -> np.ndarray:
    """The edges of at most `most` equal bins over `size` positions; the last may be short."""
    return np.append(np.arange(0, size, -(-size // most)), size)


def caption(ax: Axes, title: str, handles: list[Any]) -> None:
    """The title, and under it the legend, where it hides no data."""
    rows = -(-len(handles) // 2) if len(handles) > 3 else min(1, len(handles))
    ax.set_title(literal(title), loc="left", fontsize="medium", pad=7 + 14 * rows)
    ax.yaxis.set_offset_position("right")  # A multiplier such as 1e-6 would lie on the legend.
    if handles:
        ax.legend(
            handles=handles,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=-(-len(handles) // rows),
            frameon=False,
            fontsize="small",
            borderaxespad=0.1,
            borderpad=0.2,
            handlelength=1.3,
            columnspacing=1.2,
        )


def bars(
    ax: Axes, scale: Scale, edges: np.ndarray, scores: np.ndarray, chosen: np.ndarray
) -> list[Any]:
    """A bar over each block; where blocks are too many, the highest of each few."""
    bins = bin_edges(len(scores), MOST_BINS)
    borders = scale.borders(edges[bins])
    highest = np.maximum.reduceat(scores, bins[:-1])
    label = "all blocks" if bins[1] == 1 else f"highest of every {bins[1]:,} blocks"
    everything = ax.stairs(highest, borders, fill=True, color=SKIPPED, alpha=0.55, label=label)
    if bins[1] == 1:
        picked = np.where(np.isin(bins[:-1], chosen), scores, 0)
        ax.stairs(picked, borders, fill=True, color=CHOSEN)
    # A dot shows even where the bar is too thin or too low to.
    middles = scale.middles(edges[chosen], edges[chosen + 1])
    dots = ax.plot(middles, scores[chosen], "o", color=CHOSEN, markersize=4, label="chosen")
    ax.set_xlim(borders.min(), borders.max())
    ax.set_ylim(bottom=0)
    scale.dress(ax.xaxis)
    return [*dots, everything]


def name_every_tick(ax: Axes, scale: Scale) -> None:
    """A tick for each position along the x axis, if they have names and are few."""
    if scale.name is None or scale.size > MOST_NAMED_TICKS:
        return
    ax.xaxis.set_major_locator(ticker.FixedLocator(range(scale.size)))
    if sum(len(scale.name(i)) + 1 for i in range(scale.size)) > 50:
        ax.tick_params("x", labelrotation=45, labelsize="small")
        for label in ax.get_xticklabels():
            label.set(horizontalalignment="right", rotation_mode="anchor")


def palette(fields: Sequence[np.ndarray], signed: bool) -> dict[str, Any]:
    """One colour scale for these fields. It diverges from 0 if `signed`, or if both signs count."""
    values = np.concatenate([each[np.isfinite(each)] for each in fields])
    low = values.min() if values.size else 0
    high = values.max() if values.size else 0
    reach = max(-low, high)
    if signed or min(-low, high) > 0.15 * reach:
        return {"cmap": "RdBu_r", "vmin": -(reach or 1), "vmax": reach or 1}
    return {"cmap": "viridis", "vmin": low, "vmax": high if high > low else low + 1}


def colours(
    ax: Axes,
    grid: MapGrid,
    field: np.ndarray,
    label: str,
    peaks: bool = False,
    below: bool = False,
    **style: Any,
) -> QuadMesh:
    """A field as a map, with a colour bar beside or `below` it. NaN is grey.

    Where cells are too many, each few give their mean, or with `peaks` their highest.
    """
    down, across = (bin_edges(size, MOST_CELLS) for size in field.shape)

    def binned(combine: np.ufunc, cells: np.ndarray) -> np.ndarray:
        return combine.reduceat(combine.reduceat(cells, down[:-1], 0), across[:-1], 1)

    if peaks:
        field = binned(np.fmax, field)
    else:
        there = np.isfinite(field)
        counts = binned(np.add, there * 1.0)
        field = binned(np.add, np.where(there, field, 0)) / np.where(counts, counts, np.nan)
    mesh = ax.pcolormesh(
        grid.x.borders(across), grid.y.borders(down), field, rasterized=True, **style
    )
    _colour_bar(ax, mesh, label, below)
    ax.set_facecolor(SKIPPED)
    grid.dress(ax)
    return mesh


def _colour_bar(ax: Axes, painted: Any, label: str, below: bool) -> None:
    place: dict[str, Any] = {"location": "bottom"} if below else {"pad": 0.02}
    bar = ax.figure.colorbar(painted, ax=ax, label=literal(label), **place)
    bar.locator = ticker.MaxNLocator(5 if below else 7, steps=[1, 2, 5, 10])


def part_of(cmap: str, low: float, high: float) -> Colormap:
    return ListedColormap(colormaps[cmap](np.linspace(low, high, 256)))


def three_maps(
    axes: Sequence[Axes],
    where: Map,
    known: np.ndarray,
    made: np.ndarray,
    signed: bool,
    name: str,
    name_of_difference: str,
) -> None:
    """Two rows (n,) on one colour scale, and their difference."""
    shared = palette([where.field(known), where.field(made)], signed)
    own = palette([where.field(known - made)], signed=True)
    # On the data's scale a difference looks as large as it is, unless it would fade away.
    if shared["cmap"] == own["cmap"] and 0.25 < own["vmax"] / shared["vmax"] <= 1:
        own = shared
    where.paint(axes[0], known, name, below=True, **shared)
    where.paint(axes[1], made, name, below=True, **shared)
    where.paint(axes[2], known - made, name_of_difference, below=True, **own)


def fit_heights(ax: Axes, values: np.ndarray) -> None:
    if values.min() > 0 and values.max() > 20 * values.min():
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.05 * ax.get_ylim()[1])


def outlines(ax: Axes, grid: MapGrid, block_of: np.ndarray, chosen: np.ndarray) -> Line2D:
    """A line round each chosen block of a map. `block_of` (n,) gives each cell's block."""
    regions = grid.field(np.where(np.isin(block_of, chosen), block_of, -1))
    padded = np.pad(regions, 1, constant_values=-1)
    segments = []
    for steps, (down, across) in (
        (np.diff(padded[:, 1:-1], axis=0), (0, 1)),
        (np.diff(padded[1:-1], axis=1), (1, 0)),
    ):
        i, j = np.nonzero(steps)
        ends = [(j, i), (j + across, i + down)]
        points = [np.column_stack([grid.x.borders(x), grid.y.borders(y)]) for x, y in ends]
        segments.append(np.stack(points, axis=1))
    lines: Any = np.concatenate(segments)
    ax.add_collection(LineCollection(lines, colors=CHOSEN, linewidths=1.6, capstyle="projecting"))
    # Without a dot, a block that lies between chosen ones would look chosen too.
    dotted = chosen if len(chosen) <= MOST_DOTS else chosen[:0]
    x, y = np.reshape([grid.middle(regions == block) for block in dotted], (-1, 2)).T
    ax.plot(x, y, "o", color=CHOSEN, markersize=3)
    return Line2D([], [], color=CHOSEN, marker="o", markersize=3, label="chosen blocks")


def contours(ax: Axes, grid: MapGrid, field: np.ndarray, mesh: QuadMesh, label: str) -> list[Any]:
    """A field as labelled contours over `mesh`, dashed where negative. Returns legend handles."""
    i, j = (bin_edges(size, MOST_CELLS)[:-1] for size in field.shape)
    field = field[np.ix_(i, j)]
    values = field[np.isfinite(field)]
    levels = np.asarray(ticker.MaxNLocator(12, steps=[1, 2, 5, 10]).tick_values(*mesh.get_clim()))
    levels = levels[(levels > values.min(initial=np.inf)) & (levels < values.max(initial=-np.inf))]
    if len(levels) == 0:
        return []
    # The pale rim keeps black legible on the palette's dark end, and in a dark theme's legend.
    rim: list[Any] = [patheffects.withStroke(linewidth=1.8, foreground="white", alpha=0.7)]
    at = (grid.x.centres(j), grid.y.centres(i), field)
    lines = ax.contour(*at, levels, colors="black", linewidths=0.7)
    lines.set_path_effects(rim)
    for text in ax.clabel(lines, fontsize="x-small", fmt="%g"):
        text.set_path_effects(rim)
    return [Line2D([], [], color="black", linewidth=0.7, path_effects=rim, label=label)]


def curve(ax: Axes, scale: Scale, values: np.ndarray, **style: Any) -> Line2D:
    """A line along `scale`. A value between two NaN gets a dot, as no line reaches it."""
    at = extremes(values)
    gaps = np.pad(np.isnan(values[at]), 1, constant_values=True)
    if alone := np.flatnonzero(gaps[:-2] & gaps[2:] & ~gaps[1:-1]).tolist():
        style |= {"marker": ".", "markevery": alone}
    (line,) = ax.plot(scale.centres(at), values[at], **style)
    ax.set_xlim(*np.sort(scale.borders(np.array([0, scale.size]))))
    scale.dress(ax.xaxis)
    return line


def profile(ax: Axes, scale: Scale, values: np.ndarray, **style: Any) -> Any:
    """A value for each column: bars if they are few and have names, and else a line."""
    if not scale.has_bars:
        return curve(ax, scale, values, linewidth=1.2, **style)
    bars = ax.bar(np.arange(scale.size), values, **style)
    ax.set_xlim(-0.5, scale.size - 0.5)
    scale.dress(ax.xaxis)
    name_every_tick(ax, scale)
    return bars


def masked_key(values: np.ndarray) -> list[Any]:
    """The legend's entry for NaN, if there is any."""
    return [Patch(facecolor=SKIPPED, label="masked")] if np.isnan(values).any() else []


def verdict(known: np.ndarray, made: np.ndarray, gain: np.ndarray | float) -> str:
    """The end of a title: a row's relative error after these gains, or "" if it has none."""
    there = np.isfinite(known) & np.isfinite(made)
    known, made = ((each * gain)[there] for each in (known, made))
    if not (unit := np.abs(known).max(initial=0)):
        return ""
    return f": error {np.linalg.norm((known - made) / unit) / np.linalg.norm(known / unit):.2g}"


def numbers(
    ax: Axes,
    points: np.ndarray,
    above: bool,
    names: Sequence[str] = (),
    numerals: np.ndarray | None = None,
) -> None:
    """Badges 1, 2, ... on these (k, 2) points, or `above` them. One that would collide moves up.

    The first few badges also show the `names`. `numerals` take the place of 1, 2, ...
    """
    spans = np.array([np.diff(ax.get_xlim())[0], np.diff(ax.get_ylim())[0]])
    places = points / spans
    taken = list[np.ndarray]()
    badge = {"boxstyle": "round,pad=0.2", "facecolor": CHOSEN, "edgecolor": "white", "lw": 0.5}
    numerals = np.arange(1, len(points) + 1) if numerals is None else numerals
    for number, point, place in zip(numerals.tolist(), points, places, strict=True):
        lift = int(above)
        while any((abs(place + np.array([0, 0.055 * lift]) - t) < 0.04).all() for t in taken):
            lift += 1
        taken.append(place + np.array([0, 0.055 * lift]))
        style: dict[str, Any] = {"ha": "center", "va": "center", "color": "black", "bbox": badge}
        words = " ".join([str(number), *names[number - 1 : number]])
        ax.annotate(words, point, (0, 11 * lift), textcoords="offset points", size=8, **style)


def side_panel(ax: Axes, share: float) -> Axes:
    """New Axes in the right-hand `share` of the room that `ax` had."""
    if (room := ax.get_subplotspec()) is None:
        left, right = ax.get_position().splitx(1 - share)
        ax.set_position(left.shrunk(0.85, 1))
        return ax.figure.add_axes(right.bounds)
    parts = room.subgridspec(1, 2, width_ratios=[1 - share, share])
    ax.set_subplotspec(parts[0])
    return ax.figure.add_subplot(parts[1])


def stacked(ax: Axes, count: int) -> list[Axes]:
    """`ax` and new Axes below it, so many in all, which share the room that it had."""
    return split(ax, count, 1)


def split(ax: Axes, down: int, across: int) -> list[Axes]:
    """`ax` and new Axes, line by line, on a grid in the room that it had."""
    if down * across == 1:
        return [ax]
    if (room := ax.get_subplotspec()) is None:
        lines = ax.get_position().splity(*np.arange(1, down) / down)[::-1]
        boxes = [box for line in lines for box in line.splitx(*np.arange(1, across) / across)]
        boxes = [box.shrunk(0.8 if across > 1 else 1, 0.7 if down > 1 else 1) for box in boxes]
        ax.set_position(boxes[0])
        return [ax, *(ax.figure.add_axes(box.bounds) for box in boxes[1:])]
    parts = room.subgridspec(down, across)
    ax.set_subplotspec(parts[0])
    return [ax, *(ax.figure.add_subplot(parts[i]) for i in range(1, down * across))]


def extremes(values: np.ndarray) -> np.ndarray:
    """The positions that keep a long line's outline: each bin's lowest and highest."""
    step = -(-len(values) // MOST_BINS)
    if step <= 4:
        return np.arange(len(values))
    bins = np.pad(values, (0, -len(values) % step), constant_values=np.nan).reshape(-1, step)
    lowest = np.where(np.isnan(bins), np.inf, bins).argmin(axis=1)
    highest = np.where(np.isnan(bins), -np.inf, bins).argmax(axis=1)
    return np.unique(np.stack([lowest, highest]) + step * np.arange(len(bins)))


def stripes(
    ax: Axes, read: Coverage, layer: Layer, scale: Scale, opacity: float = 1, zorder: float = 1
) -> Patch:
    """A layer's runs, from one side of the Axes to the other."""
    found = np.array(read.stripes(layer, MOST_BINS // (2 if layer.axis else 4)))
    ends = scale.borders(np.round(found[:, :2] * scale.size).astype(np.int64))
    boxes = np.array([[(a, 0), (b, 0), (b, 1), (a, 1)] for a, b in ends])
    shapes = PolyCollection(
        list(boxes if layer.axis else boxes[..., ::-1]),
        facecolors=[(layer.colour, opacity * each) for each in found[:, 2]],
        linewidths=0,
        transform=ax.get_xaxis_transform() if layer.axis else ax.get_yaxis_transform(),
        zorder=zorder,
    )
    ax.add_collection(shapes, autolim=False)
    return Patch(facecolor=layer.colour, alpha=opacity, label=layer.label)
