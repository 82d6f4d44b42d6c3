"""The figures of principal components, each drawn on Axes that it is given."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, dates, ticker
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D

from blockcur_dask.components.model import Model
from blockcur_dask.display import marks
from blockcur_dask.display.cards import percent
from blockcur_dask.display.coverage import CHOSEN, SAMPLED, SKIPPED
from blockcur_dask.display.marks import (
    LONGEST_TICK,
    grids_of,
    literal,
    scale_of,
    with_units,
)
from blockcur_dask.matrix.labels import label_text

# Dots that are coloured by a value: classes get a legend, and numbers and dates a colour bar.


_MOST_CLASSES = 40
"""Rarer classes than these share one colour."""
_LEGEND_ROWS = 20


def dots(ax: Axes, points: np.ndarray, values: pd.Series | None, **style: Any) -> None:
    """Draw `points` (h, 2), each in the colour of its one of `values` (h,)."""
    if values is None:
        ax.scatter(*points.T, color=SAMPLED, **style)
        return
    title = "" if values.name is None else literal(str(values.name), LONGEST_TICK)
    values = values.infer_objects()
    if values.dtype.kind in "iufcM":
        _on_a_scale(ax, points, values, title, style)
    else:
        _by_class(ax, points, values, title, style)


def _on_a_scale(
    ax: Axes, points: np.ndarray, values: pd.Series, title: str, style: dict[str, Any]
) -> None:
    is_dated = values.dtype.kind == "M"
    if is_dated:
        numbers = dates.date2num(values.dt.tz_localize(None).to_numpy())
    else:
        numbers = values.to_numpy(complex, na_value=np.nan).real
    x, y = points.T
    colours = colormaps["viridis"].with_extremes(bad=SKIPPED)
    drawn = ax.scatter(x, y, c=numbers, cmap=colours, plotnonfinite=True, **style)
    bar = ax.figure.colorbar(drawn, ax=ax, label=title, pad=0.02)
    if bar.solids is not None:
        bar.solids.set_alpha(1)
    if is_dated:
        bar.locator = locator = dates.AutoDateLocator()
        bar.formatter = dates.ConciseDateFormatter(locator)


def _by_class(
    ax: Axes, points: np.ndarray, values: pd.Series, title: str, style: dict[str, Any]
) -> None:
    try:
        codes, classes = pd.factorize(values, sort=True)
    except TypeError:  # Labels of mixed kinds have no order.
        codes, classes = pd.factorize(values)
    counts = np.bincount(codes[codes >= 0], minlength=len(classes))
    named = np.sort(np.argsort(-counts, kind="stable")[:_MOST_CLASSES])
    # The last colour is that of the code -1, a missing value.
    colours = np.tile(to_rgba(SKIPPED), (len(classes) + 1, 1))
    colours[named] = _palette(len(named))
    x, y = points.T
    ax.scatter(x, y, c=colours[codes], **style)
    entries = [(literal(label_text(classes[at]), LONGEST_TICK), colours[at]) for at in named]
    if counts[named].sum() < len(codes):
        entries.append(("other" if len(named) < len(classes) else "missing", colours[-1]))
    ax.legend(
        [Line2D([], [], marker="o", linestyle="", color=colour) for _, colour in entries],
        [name for name, _ in entries],
        title=title,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=-(-len(entries) // _LEGEND_ROWS),
        frameon=False,
        fontsize="small",
        handletextpad=0.1,
    )


def _palette(count: int) -> np.ndarray:
    """(count, 4) distinct colours, none of them the grey of what is missing."""
    distinct = np.delete(colormaps["tab10"](np.arange(10)), 7, axis=0)
    if count <= len(distinct):
        return distinct[:count]
    return colormaps["turbo"](np.linspace(0.03, 0.97, count))


# The figures of principal components, each drawn on Axes that it is given.


_MOST_DOTS = 50_000
_MOST_NAMED = 30


def variance(ax: Axes, model: Model) -> None:
    ratios = model.explained_variance_ratio
    settled = model.settled
    numbers = np.arange(1, len(ratios) + 1)
    handles = list[Any]()
    for chosen, colour, label in (
        (settled, SAMPLED, "settled"),
        (~settled, SKIPPED, "not settled"),
    ):
        if chosen.any():
            label = "each component" if settled.all() else label
            handles.append(ax.bar(numbers[chosen], ratios[chosen], color=colour, label=label))
    style: dict[str, Any] = {"marker": "o", "markersize": 4} if len(ratios) <= 40 else {}
    handles += ax.plot(numbers, ratios.cumsum(), color=CHOSEN, label="running total", **style)
    ax.set(
        xlim=(0.4, len(ratios) + 0.6), xlabel="component", ylabel=f"share of the {_whole(model)}"
    )
    ax.xaxis.set_major_locator(ticker.MaxNLocator(12, integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    about = "about " * (model.report.method == "first look")
    count = "1 component holds" if len(ratios) == 1 else f"{len(ratios):,} components hold"
    marks.caption(ax, f"{count} {about}{percent(ratios.sum())} of the {_whole(model)}", handles)


def component(ax: Axes, model: Model, i: int) -> list[Axes]:
    return _side(ax, model, 1, model.loadings.components[i], "loading", _title(model, i))


def scores_along_rows(ax: Axes, model: Model, i: int, values: pd.Series | None) -> None:
    """With `values` (m,) for its colour, each row is a dot."""
    if values is None:
        _side(ax, model, 0, model.scores[:, i], _score_name(model), _title(model, i))
        return
    scores = model.scores[:, i].real
    scale = scale_of(model.labels, 0, len(scores))
    rows = np.flatnonzero(~np.isnan(scores))
    rows = _thinned(rows, np.abs(scores[rows]))
    ax.axhline(0, color=SKIPPED, linewidth=0.8)
    _dots(ax, np.column_stack([scale.centres(rows), scores[rows]]), values.iloc[rows])
    ax.set_ylabel(literal(_score_name(model) + _part(model)))
    scale.dress(ax.xaxis)
    marks.caption(ax, _title(model, i), [])


def scores_against(ax: Axes, model: Model, i: int, j: int, values: pd.Series | None) -> None:
    points = model.scores[:, [i, j]].real
    rows = np.flatnonzero(~np.isnan(points[:, 0]))
    title = f"Scores of {len(rows):,} rows"
    if len(rows) > _MOST_DOTS:
        reach = ((points[rows] / model.singular_values[[i, j]].clip(1e-300)) ** 2).sum(axis=1)
        rows = _thinned(rows, reach)
        title += f", of which {len(rows):,} are drawn"
    _dots(ax, points[rows], None if values is None else values.iloc[rows])
    name = scale_of(model.labels, 0, model.shape[0]).name
    if name is not None and len(rows) <= _MOST_NAMED:
        _name_dots(ax, points[rows], [name(row) for row in rows.tolist()])
        ax.margins(0.1)
    ax.set(xlabel=_title(model, i), ylabel=_title(model, j))
    marks.caption(ax, title + _part(model), [])


def _thinned(rows: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """As many of the rows as can be drawn, with those of greatest `reach`, which readers seek."""
    if len(rows) <= _MOST_DOTS:
        return rows
    outer = rows[np.argsort(reach)[-_MOST_DOTS // 100 :]]
    return np.union1d(np.random.default_rng(0).choice(rows, _MOST_DOTS, replace=False), outer)


def _dots(ax: Axes, points: np.ndarray, values: pd.Series | None) -> None:
    """The more points (h, 2), the smaller and fainter each."""
    count = len(points)
    size = np.clip(6000 / count, 1.5, 22)
    opacity = np.clip(30 / np.sqrt(count), 0.25, 0.85)
    dots(ax, points, values, s=size, alpha=opacity, linewidths=0, rasterized=count > 5000)


def _name_dots(ax: Axes, points: np.ndarray, names: list[str]) -> None:
    """A name goes above its dot, or below if that is taken, or nowhere if both are."""
    places = points / np.ptp(points, axis=0).clip(1e-30)
    taken: list[np.ndarray] = []
    for point, place, name in zip(points, places, names, strict=True):
        for side, align in ((1, "bottom"), (-1, "top")):
            at = place + np.array([0, 0.03 * side])
            if all((abs(at - other) > (0.12, 0.05)).any() for other in taken):
                beside: dict[str, Any] = {"xytext": (3, 2 * side), "textcoords": "offset points"}
                ax.annotate(literal(name, 16), point, fontsize="x-small", va=align, **beside)
                taken.append(at)
                break


def _whole(model: Model) -> str:
    return "variance" if model.report.settings["center"] else "sum of squares"


def _part(model: Model) -> str:
    return " (real part)" * (model.dtype.kind == "c")


def _title(model: Model, i: int) -> str:
    state = "first look" if model.report.method == "first look" else "not settled"
    share = percent(model.explained_variance_ratio[i])
    return f"PC{i + 1} ({share}{'' if model.settled[i] else f', {state}'})"


def _score_name(model: Model) -> str:
    keeps_units = model.labels is not None and not model.report.settings["scale"]
    return with_units("score", model.labels.attrs if model.labels and keeps_units else {})


def _side(
    ax: Axes, model: Model, axis: int, values: np.ndarray, name: str, title: str
) -> list[Axes]:
    """A value for each column or each row: maps if they form a grid, else bars or a line."""
    values = values.real
    name = name + _part(model)
    if not (grids := grids_of(model.labels, axis)):
        ax.axhline(0, color=SKIPPED, linewidth=0.8)
        marks.profile(ax, scale_of(model.labels, axis, len(values)), values, color=SAMPLED)
        ax.set_ylabel(literal(name))
        marks.caption(ax, title, [])
        return [ax]
    axes = marks.stacked(ax, len(grids))
    for each, grid in zip(axes, grids, strict=True):
        field = grid.field(values)
        marks.colours(each, grid, field, name, **marks.palette([field], signed=True))
        handles = marks.masked_key(field)
        marks.caption(each, ": ".join(filter(None, [title, grid.variable])), handles)
    return axes
