"""Dots that are coloured by a value: classes get a legend, and numbers and dates a colour bar."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D

from blockcur_dask.display.coverage import SAMPLED, SKIPPED
from blockcur_dask.display.scales import LONGEST_TICK, literal
from blockcur_dask.matrix.labels import label_text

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
