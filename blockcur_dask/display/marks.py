"""Marks on matplotlib Axes, thinned so that any size draws quickly."""

from typing import Any

import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from blockcur_dask.display.coverage import CHOSEN, SAMPLED, SKIPPED, Coverage, Layer
from blockcur_dask.display.scales import Grid, Scale, literal

MOST_BINS = 1000
MOST_CELLS = 400
"""Along one side of a map."""


def bin_edges(size: int, most: int) -> np.ndarray:
    return np.append(np.arange(0, size, -(-size // most)), size)


def caption(ax: Axes, title: str, handles: list[Any]) -> None:
    """The title, and under it the legend, where it hides no data."""
    rows = -(-len(handles) // 2) if len(handles) > 3 else min(1, len(handles))
    ax.set_title(literal(title), loc="left", fontsize="medium", pad=7 + 14 * rows)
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
    borders, highest = scale.borders(edges[bins]), np.maximum.reduceat(scores, bins[:-1])
    label = "all blocks" if bins[1] == 1 else f"highest of every {bins[1]:,} blocks"
    everything = ax.stairs(highest, borders, fill=True, color=SKIPPED, alpha=0.55, label=label)
    if bins[1] == 1:
        picked = np.where(np.isin(bins[:-1], chosen), scores, 0)
        ax.stairs(picked, borders, fill=True, color=CHOSEN)
    # A dot shows even where the bar is too thin or too low to.
    middles = (scale.borders(edges[chosen]) + scale.borders(edges[chosen + 1])) / 2
    dots = ax.plot(middles, scores[chosen], "o", color=CHOSEN, markersize=4, label="chosen")
    ax.set_xlim(borders.min(), borders.max())
    ax.set_ylim(bottom=0)
    scale.dress(ax.xaxis)
    return [*dots, everything]


def colours(ax: Axes, grid: Grid, field: np.ndarray, label: str, **style: Any) -> None:
    """A field as a map with a colour bar; where cells are too many, the highest of each few."""
    down, across = (bin_edges(size, MOST_CELLS) for size in field.shape)
    field = np.fmax.reduceat(np.fmax.reduceat(field, down[:-1], 0), across[:-1], 1)
    mesh = ax.pcolormesh(
        grid.x.borders(across), grid.y.borders(down), field, rasterized=True, **style
    )
    ax.figure.colorbar(mesh, ax=ax, label=literal(label), pad=0.02)
    ax.set_facecolor((SKIPPED, 0.35))
    grid.x.dress(ax.xaxis)
    grid.y.dress(ax.yaxis)


def outlines(ax: Axes, grid: Grid, regions: np.ndarray) -> Line2D:
    """A line round each region of a map. Cells outside all of them hold -1."""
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
    return Line2D([], [], color=CHOSEN, label="chosen blocks")


def contours(ax: Axes, grid: Grid, known: np.ndarray, made: np.ndarray, label: str) -> list[Any]:
    """`known` in bands of colour, and `made` as lines that should follow the bands' borders."""
    both = np.concatenate([known[np.isfinite(known)], made[np.isfinite(made)]])
    low, high = (both.min(), both.max()) if both.size else (0, 1)
    levels = np.asarray(ticker.MaxNLocator(8).tick_values(low, high if high > low else low + 1))
    shades = colors.ListedColormap(colormaps["YlGnBu_r"](np.linspace(0.3, 1, len(levels) - 1)))
    colours(ax, grid, known, label, cmap=shades, norm=colors.BoundaryNorm(levels, shades.N))
    if high > low and np.isfinite(made).any():
        i, j = (bin_edges(size, MOST_CELLS)[:-1] for size in made.shape)
        at = (grid.x.centres(j), grid.y.centres(i), made[np.ix_(i, j)])
        ax.contour(*at, levels, colors="black", linewidths=0.8, linestyles="solid")
    return [Patch(color=shades(shades.N // 2)), Line2D([], [], color="black", linewidth=0.8)]


def curves(ax: Axes, scale: Scale, known: np.ndarray, made: np.ndarray) -> list[Any]:
    """Two lines. A known value between two unknown ones gets a dot, as no line reaches it."""
    at = extremes(known)
    gaps = np.pad(np.isnan(known[at]), 1, constant_values=True)
    alone = np.flatnonzero(gaps[:-2] & gaps[2:] & ~gaps[1:-1]).tolist()
    dots: dict[str, Any] = {"marker": ".", "markevery": alone} if alone else {}
    lines = ax.plot(scale.centres(at), known[at], color=SKIPPED, linewidth=2.4, **dots)
    at = extremes(made)
    lines += ax.plot(scale.centres(at), made[at], color=SAMPLED, linewidth=1)
    ax.set_xlim(*np.sort(scale.borders(np.array([0, scale.size]))))
    scale.dress(ax.xaxis)
    return list(lines)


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
