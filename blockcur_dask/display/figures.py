"""The figures of a decomposition, each drawn on Axes that it is given."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from blockcur_dask.cur.result import Decomposition
from blockcur_dask.display import coverage, marks
from blockcur_dask.display.coverage import CHOSEN, SAMPLED, SKIPPED
from blockcur_dask.display.marks import MapGrid, Scale, grids_of, literal, scale_of
from blockcur_dask.display.text import basis_text, block_label, counted, share_text, shortened
from blockcur_dask.maths.arrays import inexact
from blockcur_dask.maths.estimation import Estimate

# The figures of a whole result, each drawn on Axes that it is given.


Curve = tuple[np.ndarray, list[Estimate]]
"""Numbers of blocks, and the error had the run stopped at each."""
MOST_NUMBERED = 20
MOST_NAMED = 8


def scores(ax: Axes, result: Decomposition, masked: np.ndarray, curve: Curve | None) -> None:
    """`masked` marks the positions along the blocked side that hold no data."""
    if curve is not None:
        _gains(marks.side_panel(ax, 0.24), result, *curve)
        _footnote(ax, result)
    values = result.block_scores
    order = result.block_order
    handles = _by_block(ax, result, values, masked, "block leverage score", "Blues")
    first = order[:MOST_NUMBERED]
    names = []
    if result.block_names is not None:
        names = [literal(block_label(result, block), 16) for block in first[:MOST_NAMED]]
    if (grid := _map_of_blocks(result)) is None:
        scale, edges = _bars_scale(result)
        middles = scale.middles(edges[first], edges[first + 1])
        names = [] if scale.size <= marks.MOST_NAMED_TICKS else names
        ax.set_ylim(top=1.15 * ax.get_ylim()[1])
        marks.numbers(ax, np.column_stack([middles, values[first]]), True, names)
    else:
        block_of = grid.field(result.block_of)
        marks.numbers(ax, np.array([grid.middle(block_of == b) for b in first]), False, names)
    greedy = result.report.settings["selection"] == "greedy"
    how = "chosen in turn, each for what it adds" if greedy else "drawn, numbered by their chance"
    if set(result.report.settings.get("blocks") or ()) >= set(order.tolist()):
        how = "given"
    marks.caption(ax, f"{len(order):,} of {counted(result.eligible_count, 'block')} {how}", handles)


def _gains(ax: Axes, result: Decomposition, counts: np.ndarray, found: list[Estimate]) -> None:
    """A bar for each block, or each few: the share of the remaining error that it removed."""
    after = np.array([each.value for each in found])
    before = np.r_[1.0, after[:-1]]
    rounding = 100 * np.finfo(inexact(result.factors.C.dtype)).eps
    fall = np.where(before > rounding, 1 - after / np.maximum(before, rounding), 0)
    spans = zip(np.r_[0, counts[:-1]] + 1, counts, strict=True)
    names = [f"{a}" if a == b else f"{a}-{b}" for a, b in spans]
    if step := _last_step(result):
        names[-1] += f" and\n{step}"
    at = np.arange(len(counts))
    ax.barh(at, fall.clip(0), height=0.8, color=CHOSEN, alpha=0.6)
    for y, share, left in zip(at.tolist(), fall, after, strict=True):
        change = f"{percent:+d}%" if (percent := round(-100 * share)) else "0%"
        ax.text(0.03, y, f"{change}, to {left:.3g}", va="center", size="small")
    ax.set_yticks(at, names, size="small")
    ax.set(xlim=(0, 1), ylim=(max(len(at), 6) - 0.5, -0.5), xticks=[])
    ax.tick_params(length=0)
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    what = "Error on new rows" if result.holds_every_row else "Estimated error"
    ax.set_title(f"{what}\nafter each block", loc="left", fontsize="small")


def _last_step(result: Decomposition) -> str | None:
    """What the result has and the refits to fewer blocks lack, if anything."""
    if "truncated" in result.report.settings:
        return "truncation"
    return "optimal core" if result.report.settings["core"] == "optimal" else None


def block_errors(ax: Axes, result: Decomposition, masked: np.ndarray) -> None:
    assert result.block_errors is not None
    handles = _by_block(ax, result, result.block_errors, masked, "error in the block", "Purples")
    title = f"Where the estimated error of {result.estimate.value:.3g} lies"
    if result.holds_every_row:
        title = "Error by block in these rows, which R holds; not in new rows"
    marks.caption(ax, title, handles)
    _footnote(ax, result)


def _footnote(ax: Axes, result: Decomposition) -> None:
    """Under the axis title, what an estimate from sampled rows cannot see."""
    if result.estimate.basis == "sampled rows" and not result.holds_every_row:
        below: dict[str, Any] = {"xycoords": ax.xaxis.label, "textcoords": "offset points"}
        words = f"Estimated {basis_text(result)}"
        ax.annotate(words, (0.5, 0), (0, -4), ha="center", va="top", size="x-small", **below)


def _by_block(
    ax: Axes, result: Decomposition, values: np.ndarray, masked: np.ndarray, name: str, cmap: str
) -> list[Any]:
    """One value for each block, as a map or as bars, with the chosen blocks marked."""
    if (grid := _map_of_blocks(result)) is None:
        ax.set_ylabel(name)
        scale, edges = _bars_scale(result)
        handles = marks.bars(ax, scale, edges, values, result.blocks)
        if result.block_names is not None:
            marks.name_every_tick(ax, scale)
        return handles
    block_of = result.block_of
    # What is in no group cannot be chosen, and its sum would set the scale.
    values = np.where(np.arange(len(values)) < result.eligible_count, values, 0)
    field = grid.field(np.where(masked, np.nan, values[block_of]))
    marks.colours(ax, grid, field, name, peaks=True, cmap=cmap, vmin=0, vmax=values.max() or 1)
    outline = marks.outlines(ax, grid, block_of, result.blocks)
    return [outline, *marks.masked_key(field)]


def _map_of_blocks(result: Decomposition) -> MapGrid | None:
    """The map on which the blocks lie. Several variables have one if they share their blocks."""
    grids = grids_of(result.labels, result.axis)
    if len(grids) > 1:
        block_of = result.block_of
        if any((grid.field(block_of) != grids[0].field(block_of)).any() for grid in grids):
            return None
    return grids[0] if grids else None


def _bars_scale(result: Decomposition) -> tuple[Scale, np.ndarray]:
    """The scale under the blocks' bars, and their edges on it. Groups all get one width."""
    if result.block_names is None:
        return _blocked_scale(result), result.block_edges
    count = len(result.block_names)
    return Scale("group", count, name=partial(block_label, result)), np.arange(count + 1)


def _blocked_scale(result: Decomposition) -> Scale:
    """The blocked side, in the order in which blocks are runs."""
    axis = result.axis
    size = result.shape[result.axis]
    if result.orientation.order is None:
        return scale_of(result.labels, axis, size)
    how = "region by region" if result.block_names is None else "group by group"
    return Scale(f"{'columns' if axis else 'rows'}, {how}", size)


def chunks(ax: Axes, result: Decomposition) -> None:
    read = coverage.of_result(result)
    scales = []
    for axis, size in enumerate(result.shape):
        blocked = axis == result.axis
        scales.append(_blocked_scale(result) if blocked else scale_of(result.labels, axis, size))
    handles = [marks.stripes(ax, read, layer, scales[layer.axis]) for layer in read.layers][::-1]
    if read.rest:
        handles.append(Patch(facecolor=SKIPPED, alpha=0.3, label=read.rest))
    ax.set_facecolor((SKIPPED, 0.2))
    ax.set_ylim(*scales[0].borders(np.array([result.shape[0], 0])))
    ax.set_xlim(*scales[1].borders(np.array([0, result.shape[1]])))
    scales[0].dress(ax.yaxis)
    scales[1].dress(ax.xaxis)
    share = result.report.share_read
    title = f"Read {share_text(share)} of the matrix{', some of it twice' if share > 1 else ''}"
    marks.caption(ax, title, handles)


def spectrum(ax: Axes, result: Decomposition) -> None:
    evidence = result.evidence
    r = result.evidence.n_rows
    values = np.linalg.svd(evidence.F[:r, :r], compute_uv=False) * evidence.unit
    shown = values[values > 0] if values.any() else values
    ax.plot(np.arange(1, len(shown) + 1), shown, ".-", color=SAMPLED, linewidth=1)
    ax.set(xlabel="order", ylabel="singular value")
    marks.fit_heights(ax, shown)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    rank = round(float(result.block_scores.sum()))
    marks.caption(ax, f"Spectrum of {'R' if result.axis else 'C'}: numerical rank {rank:,}", [])


def error(
    ax: Axes, result: Decomposition, counts: np.ndarray, found: list[Estimate], by_cost: bool
) -> None:
    spent = counts
    if by_cost and result.block_costs is not None:
        spent = np.cumsum(result.block_costs[result.block_order])[counts - 1]
    value, low, high = np.array([(each.value, each.low, each.high) for each in found]).T
    label = "cross-validated" if result.holds_every_row else "estimate"
    curve = slice(None)
    if step := _last_step(result):
        label = f"without {step}"
        curve = slice(-1)
    handles: list[Any] = ax.plot(spent[curve], value[curve], ".-", color=SAMPLED, label=label)
    if result.estimate.basis != "exact" and (high > low).any():
        band: dict[str, Any] = {"color": SAMPLED, "alpha": 0.3, "lw": 0, "label": "90% interval"}
        handles.append(ax.fill_between(spent[curve], low[curve], high[curve], **band))
        ax.vlines(spent[-1], low[-1], high[-1], color=CHOSEN)
    handles += ax.plot(spent[-1], value[-1], "o", color=CHOSEN, label="this result")
    marks.fit_heights(ax, value)
    ax.set(xlabel="cost" if by_cost else "blocks read", ylabel="relative error")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=not by_cost, min_n_ticks=1))
    title = "Error on new rows" if result.holds_every_row else "Estimated error"
    marks.caption(ax, f"{title} {value[-1]:.3g}", handles)
    _footnote(ax, result)


# One row of the matrix against its reconstruction: overlaid, or in three panels.


@dataclass(frozen=True, eq=False)
class Row:
    """Row `number` of the matrix and of the approximation, each (n,), less the mean if centred."""

    result: Decomposition
    number: int
    known: np.ndarray
    made: np.ndarray
    whole: bool
    """False if `known` holds only C's columns, and NaN in the others."""

    @property
    def centred(self) -> bool:
        return self.result.transform.mean is not None

    @property
    def title(self) -> str:
        labels = self.result.labels
        title = f"Row {self.number}"
        name = "" if labels is None else labels.describe(0, self.number).removeprefix("row ")
        if name not in ("", str(self.number)):
            title += f" ({shortened(name, 40)})"
        return title + ", in R" * (self.number in self.result.rows)

    @property
    def verdict(self) -> str:
        """The row's relative error, scaled and weighted as the result's is; "" if unknown."""
        if not np.isfinite(self.made).any():
            return ": masked"
        if not self.whole:
            return ""
        gain = self.result.transform.gain
        return marks.verdict(self.known, self.made, 1 if gain is None else gain)

    def quantity(self, kind: str | None = None, variable: str | None = None) -> str:
        words = marks.quantity(self.result.labels, kind, variable, self.centred)
        return words + ", real part" * np.iscomplexobj(self.made)


def overlaid(ax: Axes, row: Row) -> list[Axes]:
    """Draw on `ax`, which several variables share out between them."""
    grids = grids_of(row.result.labels, 1)
    axes = marks.stacked(ax, max(1, len(grids)))
    legends = [_overlaid_maps(each, row, grid) for each, grid in zip(axes, grids, strict=False)]
    marks.caption(ax, row.title + row.verdict, legends[0] if grids else _overlaid_lines(ax, row))
    return axes


def _overlaid_lines(ax: Axes, row: Row) -> list[Any]:
    scale = scale_of(row.result.labels, 1, len(row.made))
    data = marks.curve(ax, scale, row.known.real, color=SKIPPED, linewidth=2.4)
    data.set_label("data" if row.whole else "data in C")
    fit = marks.curve(ax, scale, row.made.real, color=SAMPLED, linewidth=1, label="reconstruction")
    ax.set_ylabel(literal(row.quantity()))
    return [data, fit, _shade_chosen(ax, row.result, scale)]


def _overlaid_maps(ax: Axes, row: Row, grid: MapGrid) -> list[Any]:
    known = grid.field(row.known.real)
    made = grid.field(row.made.real)
    name = row.quantity(variable=grid.variable)
    if row.whole:
        mesh = marks.colours(ax, grid, known, name, **marks.palette([known, made], row.centred))
        lines = marks.contours(ax, grid, made, mesh, "reconstruction (lines)")
        return [Patch(color=mesh.cmap(0.8), label="data (colours)"), *lines]
    mesh = marks.colours(ax, grid, made, name, **marks.palette([made], row.centred))
    key = Patch(color=mesh.cmap(0.8), label="reconstruction (colours); pass A for the data")
    return [key, *_outline_chosen(ax, row.result, grid)]


def three_axes(figure: Figure, result: Decomposition) -> np.ndarray:
    """Fill an empty figure with Axes for `compared`: maps side by side, or lines in a stack."""
    if not (grids := grids_of(result.labels, 1)):
        figure.set_size_inches(7.0, 6.2)
        return figure.subplots(3, 1)
    figure.set_size_inches(12.0, 3.9 * len(grids))
    return figure.subplots(1, 3)


def compared(axes: Sequence[Axes], row: Row) -> list[Axes]:
    """Draw on three Axes. Returns them, followed by three more for each further variable."""
    grids = grids_of(row.result.labels, 1)
    triples = list(zip(*(marks.stacked(ax, max(1, len(grids))) for ax in axes), strict=True))
    marked = [_compared_maps(each, row, grid) for each, grid in zip(triples, grids, strict=False)]
    is_marked = marked[0] if grids else _compared_lines(axes, row)
    marks.caption(axes[0], f"Data: {row.title.replace('Row', 'row', 1)}", [])
    marks.caption(axes[1], "Reconstruction" + ", from the marked columns" * bool(is_marked), [])
    marks.caption(axes[2], f"Data - reconstruction{row.verdict}", [])
    return [ax for triple in triples for ax in triple]


def _compared_lines(axes: Sequence[Axes], row: Row) -> list[Any]:
    known = row.known.real
    made = row.made.real
    scale = scale_of(row.result.labels, 1, len(made))
    kinds = (None, None, "difference")
    for ax, values, kind in zip(axes, (known, made, known - made), kinds, strict=True):
        marks.curve(ax, scale, values, color=SAMPLED, linewidth=1)
        ax.set_ylabel(literal(row.quantity(kind)))
    axes[2].axhline(0, color=SKIPPED, linewidth=0.8, zorder=1)
    limits = [ax.get_ylim() for ax in axes[:2]]
    for ax in axes[:2]:
        ax.set_ylim(np.min(limits), np.max(limits))
    return [_shade_chosen(axes[1], row.result, scale)]


def _compared_maps(axes: Sequence[Axes], row: Row, grid: MapGrid) -> list[Any]:
    names = (row.quantity(kind, grid.variable) for kind in (None, "difference"))
    marks.three_maps(axes, grid, row.known.real, row.made.real, row.centred, *names)
    return _outline_chosen(axes[1], row.result, grid)


def _shade_chosen(ax: Axes, result: Decomposition, scale: Scale) -> Patch:
    layer = coverage.Layer("columns in C", CHOSEN, 1, coverage.runs_of(result.columns))
    read = coverage.Coverage(result.shape, (layer,), None)
    return marks.stripes(ax, read, layer, scale, opacity=0.33, zorder=0)


def _outline_chosen(ax: Axes, result: Decomposition, grid: MapGrid) -> list[Any]:
    """With axis=0, C's columns are scattered cells, whose outlines would hide the map."""
    if result.axis == 0:
        return []
    return [marks.outlines(ax, grid, result.block_of, result.blocks)]
