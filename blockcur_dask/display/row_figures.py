"""One row of the matrix against its reconstruction: overlaid, or in three panels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from blockcur_dask.cur.result.factors import Decomposition
from blockcur_dask.display import coverage, marks
from blockcur_dask.display.coverage import CHOSEN, SAMPLED, SKIPPED
from blockcur_dask.display.scales import MapGrid, Scale, grids_of, literal, scale_of, with_units
from blockcur_dask.display.text import shortened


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
        gain = self.result.transform.gain
        known, made = (each * (1 if gain is None else gain) for each in (self.known, self.made))
        there = np.isfinite(known) & np.isfinite(made)
        if not self.whole or (unit := np.abs(known[there]).max(initial=0)) == 0:
            return ""
        misfit = np.linalg.norm((known - made)[there] / unit) / np.linalg.norm(known[there] / unit)
        return f": error {misfit:.2g}"

    def quantity(self, kind: str | None = None, variable: str | None = None) -> str:
        """An axis title, such as "sst anomaly (K)", for the matrix or one of its variables."""
        labels = self.result.labels
        name = variable
        attrs: dict[str, Any] = {}
        if labels is not None:
            name = name or (None if labels.name is None else str(labels.name))
            attrs = labels.variables.get(name or "", labels.attrs)
        words = " ".join(filter(None, [name, "anomaly" * self.centred])) or "value"
        words = with_units(kind or shortened(words, 40), attrs)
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
    known = grid.field(row.known.real)
    made = grid.field(row.made.real)
    shared = marks.palette([known, made], row.centred)
    own = marks.palette([known - made], signed=True)
    # On the data's scale a difference looks as large as it is, unless it would fade away.
    if shared["cmap"] == own["cmap"] and 0.25 < own["vmax"] / shared["vmax"] <= 1:
        own = shared
    panels = ((known, None, shared), (made, None, shared), (known - made, "difference", own))
    for ax, (field, kind, style) in zip(axes, panels, strict=True):
        marks.colours(ax, grid, field, row.quantity(kind, grid.variable), below=True, **style)
    return _outline_chosen(axes[1], row.result, grid)


def _shade_chosen(ax: Axes, result: Decomposition, scale: Scale) -> Patch:
    layer = coverage.Layer("columns in C", CHOSEN, 1, coverage.runs_of(result.columns))
    read = coverage.Coverage(result.shape, (layer,), None)
    return marks.stripes(ax, read, layer, scale, opacity=0.33, zorder=0)


def _outline_chosen(ax: Axes, result: Decomposition, grid: MapGrid) -> list[Any]:
    """With axis=0, C's columns are scattered cells, whose outlines would hide the map."""
    if result.axis == 0:
        return []
    block_of = result.orientation.block_of(result.block_edges)
    return [marks.outlines(ax, grid, block_of, result.blocks)]
