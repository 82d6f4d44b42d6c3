"""The figures of a design, each drawn on Axes that it is given."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from blockcur_dask.designs.network import Network
from blockcur_dask.display import marks
from blockcur_dask.display.coverage import CHOSEN, SAMPLED, SKIPPED
from blockcur_dask.display.marks import Map, MapGrid, Scale, literal, maps_of, quantity, scale_of
from blockcur_dask.display.text import block_label, counted

MOST_NUMBERED = 20
KEY_SHARE = 0.3


def size(network: Network, kind: str) -> tuple[float, float]:
    """That of a figure for the plot of this name, in inches."""
    maps = min(len(maps_of(network.labels)), 6)
    if kind == "compare":
        return (12.0, 3.9 * maps) if maps else (8.0, 5.4)
    if kind == "error":
        return 7.0, 3.8
    return 9.5 if kind == "blocks" else 7.0, max(4.4, 3.0 * maps)


def blocks(ax: Axes, network: Network) -> list[Axes]:
    order = network.block_order
    first = order[:MOST_NUMBERED]
    _key(marks.side_panel(ax, KEY_SHARE), network, first)
    recovered = 1 - _share_left(network) ** 2
    name = "share of variance recovered"
    title = f"{len(order):,} of {counted(network.eligible_count, 'block')} to measure"
    title += f", for an error of {network.error:.3g}"
    block_of = network.block_of
    if not (maps := maps_of(network.labels)):
        scale = _scale(network)
        marks.profile(ax, scale, recovered, color=SAMPLED, alpha=0.6)
        dots = _dots(ax, scale, network.columns, recovered)
        members = [np.flatnonzero(block_of == block) for block in first]
        middles = np.array([each[len(each) // 2] for each in members])
        low = 0 if scale.has_bars else min(0.9, np.floor(10 * np.nanmin(recovered)) / 10)
        # The room above 1 is for the numbers.
        ax.set(ylabel=name, ylim=(low, 1 + 0.25 * (1 - low)), yticks=np.linspace(low, 1, 6))
        marks.numbers(ax, np.column_stack([scale.centres(middles), recovered[middles]]), True)
        marks.caption(ax, title, [dots])
        return [ax]
    axes = marks.stacked(ax, len(maps))
    for each, where in zip(axes, maps, strict=True):
        # The palette stops short of its darkest blue, on which the marks would be lost.
        where.paint(each, recovered, name if len(maps) == 1 else "share recovered", **_blues())
        handles = _mark_chosen(each, network, where)
        present = np.flatnonzero(np.isin(first, where.field(block_of)))
        points = [where.middle(where.field(block_of) == block) for block in first[present]]
        marks.numbers(each, np.reshape(points, (-1, 2)), True, numerals=present + 1)
        _caption(each, title, where, handles + marks.masked_key(recovered), each is ax)
    return axes


def _blues() -> dict[str, Any]:
    return {"cmap": marks.part_of("Blues", 0.05, 0.7), "vmax": 1}


def _key(ax: Axes, network: Network, numbered: np.ndarray) -> None:
    """What each number on the plot stands for."""
    lines = [literal(block_label(network, block).removeprefix("column "), 60) for block in numbered]
    numerals = [str(i + 1) for i in range(len(lines))]
    if more := len(network.block_order) - len(numbered):
        lines.append(f"and {more:,} more")
    size = "small" if max(map(len, lines)) <= 36 else "x-small"
    style: dict[str, Any] = {"va": "center", "size": size}
    for y, line in enumerate(lines):
        ax.text(0.1, y, line, **style)
    for y, numeral in enumerate(numerals):
        ax.text(0.07, y, numeral, ha="right", weight="bold", **style)
    ax.set_ylim(MOST_NUMBERED + 0.5, -0.5)
    ax.set_axis_off()


def error(ax: Axes, network: Network, by_cost: bool) -> None:
    errors, if_failed = network.curves.get()
    spent = np.arange(1, len(errors) + 1)
    if by_cost and network.block_costs is not None:
        spent = np.cumsum(network.block_costs[network.block_order])
    dot = 5 if len(errors) <= 30 else 2.5
    label = "with this block and those before"
    handles: list[Any] = ax.plot(spent, errors, "o-", color=SAMPLED, markersize=dot, label=label)
    label = "with all but this block"
    handles += ax.plot(spent, if_failed, "x", color=CHOSEN, markersize=dot + 1, label=label)
    if (tol := network.report.settings["tol"]) is not None:
        handles.append(ax.axhline(tol, color=SKIPPED, linestyle="--", label=f"tol {tol:g}"))
    marks.fit_heights(ax, np.r_[errors, if_failed])
    ax.set(xlabel="cost" if by_cost else "blocks measured", ylabel="relative error")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=not by_cost, min_n_ticks=1))
    title = f"Error on new rows: {network.error:.3g} with {counted(len(errors), 'block')}"
    marks.caption(ax, title, handles)


def uncertainty(ax: Axes, network: Network) -> list[Axes]:
    values = network.uncertainty
    title = "Root mean square error to expect"
    if not (maps := maps_of(network.labels)):
        scale = _scale(network)
        whole = network.spread.widest
        name = quantity(network.labels, "error")
        if _has_mixed_units(network):
            values = _share_left(network)
            whole = whole / _deviations(network)
            name = "error, in standard deviations"
        without = marks.profile(ax, scale, whole, color=SKIPPED, alpha=0.5, label="with no reading")
        left = marks.profile(ax, scale, values, color=SAMPLED, label="with this design")
        dots = _dots(ax, scale, network.columns, values)
        ax.set_ylabel(literal(name))
        ax.set_ylim(bottom=0)
        marks.caption(ax, title, [left, without, dots])
        return [ax]
    axes = marks.stacked(ax, len(maps))
    for each, where in zip(axes, maps, strict=True):
        name = quantity(network.labels, "error", where.variable)
        where.paint(each, values, name, cmap=marks.part_of("Purples", 0.05, 1), vmin=0)
        handles = _mark_chosen(each, network, where) + marks.masked_key(values)
        _caption(each, title, where, handles, each is ax)
    return axes


@dataclass(frozen=True, eq=False)
class Completed:
    """A whole row and its completion, each (n,) and less the columns' means."""

    name: str
    known: np.ndarray
    made: np.ndarray
    reach: np.ndarray
    """Half the width of the 90% band."""


def compared(ax: Axes, network: Network, row: Completed) -> list[Axes]:
    """Three maps for each variable; or a row over its difference from the completion."""
    verdict = marks.verdict(row.known, row.made, network.gain)
    if not (maps := maps_of(network.labels)):
        return _compared_lines(marks.stacked(ax, 2), network, row, verdict)
    panels = marks.split(ax, len(maps), 3)
    for i, where in enumerate(maps):
        triple = panels[3 * i : 3 * i + 3]
        name = quantity(network.labels, None, where.variable, anomaly=True)
        difference = quantity(network.labels, "difference", where.variable)
        marks.three_maps(triple, where, row.known.real, row.made.real, True, name, difference)
        _mark_chosen(triple[1], network, where)
    marks.caption(panels[0], f"Data{row.name}", [])
    marks.caption(panels[1], "Completed from the marked readings", [])
    marks.caption(panels[2], f"Data - completion{verdict}", [])
    return panels


def _compared_lines(axes: list[Axes], network: Network, row: Completed, verdict: str) -> list[Axes]:
    scale = _scale(network)
    top, bottom = axes
    unit = _deviations(network) if _has_mixed_units(network) else 1
    known, made, reach = (each.real / unit for each in (row.known, row.made, row.reach))
    # Named columns have no order, so nothing joins them.
    style: dict[str, Any] = {"linewidth": 1.1}
    if scale.has_bars:
        style = {"linestyle": "", "marker": "_", "markersize": 7, "markeredgewidth": 1.8}
    band = _band(top, scale, made, reach)
    fit = marks.curve(top, scale, made, color=SAMPLED, label="completion", **style)
    data = marks.curve(top, scale, known, color="#444444", label="data", **style)
    dots = _dots(top, scale, network.columns, known)
    marks.caption(top, f"Data and completion{row.name}", [data, fit, *band, dots])
    _band(bottom, scale, 0 * made, reach)
    bottom.axhline(0, color=SAMPLED, linewidth=0.8)
    marks.curve(bottom, scale, known - made, color="#444444", **style)
    marks.caption(bottom, f"Data - completion{verdict}", [])
    names = [quantity(network.labels, anomaly=True), quantity(network.labels, "difference")]
    if _has_mixed_units(network):
        names = ["standard deviations"] * 2
    for ax, name in zip(axes, names, strict=True):
        ax.set_ylabel(literal(name))
        marks.name_every_tick(ax, scale)
    top.set_xlabel("")
    top.tick_params(labelbottom=False)
    return axes


def _band(ax: Axes, scale: Scale, middle: np.ndarray, reach: np.ndarray) -> list[Any]:
    if np.isnan(reach).all():
        return []
    low = middle - reach
    high = middle + reach
    at = np.union1d(marks.extremes(low), marks.extremes(high))
    style: dict[str, Any] = {"color": SAMPLED, "alpha": 0.25, "linewidth": 0, "label": "90% band"}
    if scale.has_bars:
        ax.use_sticky_edges = False
        return [ax.bar(at, 2 * reach, bottom=low, **style)]
    return [ax.fill_between(scale.centres(at), low[at], high[at], **style)]


def _scale(network: Network) -> Scale:
    return scale_of(network.labels, 1, network.shape[1])


def _has_mixed_units(network: Network) -> bool:
    """Whether one axis cannot show all the columns as they are."""
    has_variables = network.labels is not None and bool(network.labels.variables)
    return has_variables or bool(network.report.settings["scale"])


def _deviations(network: Network) -> np.ndarray:
    """(n,): each column's standard deviation, or 1 if it is constant."""
    return np.where(network.spread.widest == 0, 1, network.spread.widest)


def _share_left(network: Network) -> np.ndarray:
    return network.uncertainty / _deviations(network)


def _dot_style(count: int) -> dict[str, Any]:
    return {
        "linestyle": "",
        "marker": "o",
        "markersize": float(np.clip(40 / np.sqrt(max(count, 1)), 3, 6.5)),
        "color": CHOSEN,
        "markeredgecolor": "black",
        "markeredgewidth": 0.5,
        "clip_on": False,
        "zorder": 2.9,
        "label": "measured",
    }


def _dots(ax: Axes, scale: Scale, columns: np.ndarray, values: np.ndarray) -> Line2D:
    return ax.plot(scale.centres(columns), values[columns], **_dot_style(len(columns)))[0]


def _mark_chosen(ax: Axes, network: Network, where: Map) -> list[Any]:
    """A dot on each cell that is measured, or an outline round each region."""
    block_of = network.block_of
    is_chosen = np.isin(where.field(block_of), network.block_order)
    present = np.unique(where.field(block_of)[is_chosen])
    if isinstance(where, MapGrid) and is_chosen.sum() > len(present):
        outline = marks.outlines(ax, where, block_of, present)
        outline.set_label("measured")
        return [outline]
    return [*ax.plot(*where.points(is_chosen), **_dot_style(int(is_chosen.sum())))]


def _caption(ax: Axes, title: str, where: Map, handles: list[Any], is_first: bool) -> None:
    """The first map has the title and the legend, and each names its variable."""
    words = [title if is_first else None, where.variable]
    marks.caption(ax, ": ".join(filter(None, words)), handles if is_first else [])
