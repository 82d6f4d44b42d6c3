"""The five figures of a result, each drawn on Axes that it is given."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from blockcur_dask.display import coverage, marks
from blockcur_dask.display.coverage import CHOSEN, SAMPLED, SKIPPED
from blockcur_dask.display.scales import Scale, grid_of, literal, scale_of, with_units
from blockcur_dask.display.text import share_text, shortened
from blockcur_dask.maths.estimate import Estimate
from blockcur_dask.result.factors import Decomposition

_SCORE = "block leverage score"


def scores(ax: Axes, result: Decomposition, masked: np.ndarray) -> None:
    """`masked` marks the positions along the blocked side that hold no data."""
    values, edges, axis = result.block_scores, result.block_edges, result.axis
    if (grid := grid_of(result.labels, axis)) is None:
        handles = marks.bars(ax, _blocked_scale(result), edges, values, result.blocks)
        ax.set_ylabel(_SCORE)
    else:
        block_of = result.orientation.block_of(edges)
        field = grid.field(np.where(masked, np.nan, values[block_of]))
        marks.colours(ax, grid, field, _SCORE, cmap="Blues", vmin=0)
        regions = np.where(np.isin(block_of, result.blocks), block_of, -1)
        handles = [marks.outlines(ax, grid, grid.field(regions))]
        handles += [Patch(facecolor=SKIPPED, alpha=0.35, label="masked")] * bool(masked.any())
    marks.caption(ax, f"{len(result.blocks):,} of {len(values):,} blocks chosen", handles)


def _blocked_scale(result: Decomposition) -> Scale:
    """The blocked side, in the order in which blocks are runs."""
    axis, size = result.axis, result.shape[result.axis]
    if result.orientation.order is None:
        return scale_of(result.labels, axis, size)
    return Scale(f"{'columns' if axis else 'rows'}, tile by tile", size)


def chunks(ax: Axes, result: Decomposition) -> None:
    read, scales = coverage.of_result(result), []
    for axis, size in enumerate(result.shape):
        blocked = axis == result.axis
        scales.append(_blocked_scale(result) if blocked else scale_of(result.labels, axis, size))
    handles = [marks.stripes(ax, read, layer, scales[layer.axis]) for layer in read.layers][::-1]
    if read.rest:
        handles.append(Patch(facecolor=SKIPPED, alpha=0.25, label=read.rest))
    ax.set_facecolor((SKIPPED, 0.15))
    ax.set_ylim(*scales[0].borders(np.array([result.shape[0], 0])))
    ax.set_xlim(*scales[1].borders(np.array([0, result.shape[1]])))
    scales[0].dress(ax.yaxis)
    scales[1].dress(ax.xaxis)
    share = result.report.share_read
    title = f"Read {share_text(share)} of the matrix{', some of it twice' if share > 1 else ''}"
    marks.caption(ax, title, handles)


def spectrum(ax: Axes, result: Decomposition) -> None:
    evidence, r = result.evidence, result.evidence.n_rows
    values = np.linalg.svd(evidence.F[:r, :r], compute_uv=False) * evidence.unit
    shown = values[values > 0] if values.any() else values
    ax.plot(np.arange(1, len(shown) + 1), shown, ".-", color=SAMPLED, linewidth=1)
    ax.set(xlabel="order", ylabel="singular value")
    _fit_heights(ax, shown)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    rank = round(float(result.block_scores.sum()))
    marks.caption(ax, f"Spectrum of {'R' if result.axis else 'C'}: numerical rank {rank:,}", [])


def _fit_heights(ax: Axes, values: np.ndarray) -> None:
    if values.min() > 0 and values.max() > 20 * values.min():
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.05 * ax.get_ylim()[1])


def error(ax: Axes, result: Decomposition, counts: np.ndarray, found: list[Estimate]) -> None:
    value, low, high = np.array([(each.value, each.low, each.high) for each in found]).T
    settings, label, curve = result.report.settings, "estimate", slice(None)
    # The earlier points are refitted without these two steps, so the result is not on their curve.
    if "truncated" in settings or settings["core"] == "optimal":
        label = "before truncation" if "truncated" in settings else "with a ridge core"
        curve = slice(-1)
    title = "Error on new rows" if result.holds_every_row else "Estimated error"
    line = ax.plot(counts[curve], value[curve], ".-", color=SAMPLED, label=label)
    band = ax.fill_between(
        counts[curve], low[curve], high[curve], color=SAMPLED, alpha=0.2, lw=0, label="90% interval"
    )
    ax.vlines(counts[-1], low[-1], high[-1], color=CHOSEN)
    last = ax.plot(counts[-1], value[-1], "o", color=CHOSEN, label="this result")
    _fit_heights(ax, value)
    ax.set(xlabel="blocks read", ylabel="relative error")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    marks.caption(
        ax, f"{title} {value[-1]:.3g}", [*line, *[band] * bool((high > low).any()), *last]
    )


def row(
    ax: Axes, result: Decomposition, i: int, known: np.ndarray, made: np.ndarray, whole: bool
) -> None:
    """Unless it is `whole`, `known` is NaN outside C's columns."""
    labels, quantity = result.labels, "value"
    title = f"Row {i}"
    if labels is not None:
        quantity = with_units("value" if labels.name is None else labels.name, labels.attrs)
        if (name := labels.describe(0, i).removeprefix("row ")) != str(i):
            title += f" ({shortened(name, 40)})"
    if np.iscomplexobj(made):
        quantity = f"real part of {quantity}"
    there = np.isfinite(known) & np.isfinite(made)
    if not np.isfinite(made).any():
        title += ": masked"
    elif whole and (unit := np.abs(known[there]).max(initial=0)) > 0:
        misfit = np.linalg.norm((known - made)[there] / unit) / np.linalg.norm(known[there] / unit)
        title += f": error {misfit:.2g}"
    if (grid := grid_of(labels, 1)) is not None:
        fields = (grid.field(known.real), grid.field(made.real))
        handles = marks.contours(ax, grid, *fields, quantity)
    else:
        scale = scale_of(labels, 1, result.shape[1])
        handles = marks.curves(ax, scale, known.real, made.real)
        ax.set_ylabel(literal(quantity))
        layer = coverage.Layer("columns in C", CHOSEN, 1, coverage.runs_of(result.columns))
        read = coverage.Coverage(result.shape, (layer,), None)
        handles.append(marks.stripes(ax, read, layer, scale, opacity=0.25, zorder=0))
    handles[0].set_label("data" if whole else "data in C")
    handles[1].set_label("reconstruction")
    marks.caption(ax, title, handles)
