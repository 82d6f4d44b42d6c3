"""A `Card`, which each kind of result fills in: text for `repr`, and HTML for notebooks.

The HTML is small and has no scripts. Showing a card computes nothing.
"""

import html
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from dask.utils import format_bytes

from blockcur_dask.components.analysis import numbers_text
from blockcur_dask.components.model import Model, PCAReport
from blockcur_dask.cur.result import Decomposition
from blockcur_dask.designs.network import Network
from blockcur_dask.display import coverage, text
from blockcur_dask.display.coverage import SAMPLED, SKIPPED
from blockcur_dask.display.text import Lines, shortened, table
from blockcur_dask.errors import printable
from blockcur_dask.learning.results import Chosen, ReadPlan
from blockcur_dask.matrix.places import cosine_is_area

SHOWN_BLOCKS = 12
MAP_WIDTH = 260
MAP_HEIGHT = 140
LONGEST_LABEL = 120

# Text takes the theme's colour and fills are translucent, so no rule needs to know the theme.
_STYLE = """
.blockcur{color:var(--jp-content-font-color1,var(--vscode-editor-foreground,currentColor));
font:13px/1.5 var(--jp-ui-font-family,var(--vscode-font-family,system-ui,sans-serif));
max-width:860px;box-sizing:border-box;padding:10px 14px;border:1px solid #8a8f9866;
border-radius:6px;overflow-wrap:anywhere;text-align:left}
.blockcur .bc-title{margin-bottom:8px}
.blockcur .bc-body{display:flex;flex-wrap:wrap;gap:10px 22px;align-items:flex-start}
.blockcur .bc-map{flex:0 1 260px;font-size:12px}
.blockcur .bc-map svg{display:block;width:100%;height:auto;margin-bottom:6px}
.blockcur .bc-key{display:inline-block;width:10px;height:10px;margin-right:6px}
.blockcur .bc-facts{flex:1 1 320px;display:grid;grid-template-columns:max-content 1fr;gap:1px 14px}
.blockcur .bc-dim{opacity:.72}
.blockcur .bc-note{margin-top:8px;padding-left:8px;border-left:3px solid #8a8f9899}
.blockcur summary{cursor:pointer}
.blockcur a{color:var(--jp-content-link-color,var(--vscode-textLink-foreground,currentColor));
text-decoration:underline}
""".replace("\n", "")


@dataclass(frozen=True)
class Card:
    """What is said of a result or a plan. All but the `picture` is plain text."""

    kind: str
    source: str
    """With its preposition: "of a.zarr"."""
    shape: tuple[int, int]
    dtype: np.dtype | str
    facts: Sequence[tuple[str, str | Chosen]]
    """The first is the headline. A result stands for the list of its blocks."""
    picture: Callable[[], str]
    """Makes markup."""
    notes: Sequence[str]
    dashboard: str | None = None

    @property
    def _about(self) -> str:
        return f"{text.shape_text(self.shape)} {np.dtype(self.dtype)}"

    def as_text(self, more: Sequence[tuple[str, str]] = ()) -> str:
        """With `more` lines before the notes, such as where the result was saved."""
        lines: Lines = []
        for name, value in self.facts:
            lines += [(name, value)] if isinstance(value, str) else _block_lines(name, value)
        lines += more
        lines += [("note", note) for note in self.notes]
        return table(f"{self.kind} {self.source} ({self._about})", lines)

    def as_html(self) -> str:
        facts = [
            (name, escaped(value) if isinstance(value, str) else _block_markup(value))
            for name, value in self.facts
        ]
        name, headline = facts[0]
        facts[0] = (name, re.sub(r"^\d([^ ]*[^ ,])?", r"<b>\g<0></b>", headline))
        facts += _dashboard(self.dashboard)
        cells = "".join(
            f'<div class="bc-dim">{key}</div><div>{value}</div>' for key, value in facts
        )
        remarks = "".join(f'<div class="bc-note">{escaped(note)}</div>' for note in self.notes)
        about = f'<span class="bc-dim">({self._about})</span>'
        return (
            f'<div class="blockcur tex2jax_ignore mathjax_ignore"><style>{_STYLE}</style>'
            f'<div class="bc-title"><b>{self.kind}</b> {escaped(self.source)} {about}</div>'
            f'<div class="bc-body"><div class="bc-map">{self.picture()}</div>'
            f'<div class="bc-facts">{cells}</div></div>{remarks}</div>'
        )


def of_result(result: Decomposition, exact: float | None = None) -> Card:
    """With the `exact` error, if that was measured."""
    is_running = result.client is not None and result.client.status == "running"
    return Card(
        kind="Block CUR",
        source=f"of {result.report.source}",
        shape=result.shape,
        dtype=result.factors.C.dtype,
        facts=[
            *text.error_lines(result, exact),
            ("read", text.read_text(result)),
            ("blocks", result),
            *text.closing_lines(result),
        ],
        picture=lambda: _map(coverage.of_result(result)),
        notes=result.notes,
        dashboard=result.client.dashboard_link if is_running else None,
    )


def of_design(network: Network, checked: float | None = None) -> Card:
    """With the true error on rows that were `checked`, if any were."""
    return Card(
        kind="Design",
        source=f"for {network.report.source}",
        shape=network.shape,
        dtype=network.dtype,
        facts=[
            *text.design_error_lines(network, checked),
            ("read", text.read_text(network)),
            ("blocks", network),
            *text.design_closing_lines(network),
        ],
        picture=lambda: _map(coverage.of_design(network)),
        notes=network.report.notes,
    )


def of_plan(plan: ReadPlan, axis: int, is_design: bool, dashboard: str | None) -> Card:
    return Card(
        kind="Plan of a design" if is_design else "Plan",
        source=f"for {plan.source}",
        shape=plan.shape,
        dtype=plan.dtype,
        facts=text.plan_lines(plan, axis, is_design),
        picture=lambda: _map(coverage.of_plan(plan, axis, is_design)),
        notes=plan.notes,
        dashboard=dashboard,
    )


def escaped(words: str) -> str:
    """Users' text as markup that shows it as it stands."""
    # MathJax pairs dollar signs only within one run of text, so each gets an element.
    return html.escape(printable(words)).replace("$", "<span>$</span>")


def _block_lines(name: str, result: Chosen) -> Lines:
    blocks = result.block_order
    lines = [(name, text.blocks_text(result))]
    lines += [("", f"{b}: {text.block_label(result, b)}") for b in blocks[:SHOWN_BLOCKS]]
    if len(blocks) > SHOWN_BLOCKS:
        whole = "table(), or --table" if isinstance(result, Network) else "block_labels, or --json"
        lines.append(("", f"and {len(blocks) - SHOWN_BLOCKS:,} more; see {whole}"))
    return lines


def _block_markup(result: Chosen) -> str:
    blocks = result.block_order
    shown = SHOWN_BLOCKS
    lines = [
        f'<div><span class="bc-dim">{block}:</span> '
        f"{escaped(shortened(text.block_label(result, block), LONGEST_LABEL))}</div>"
        for block in blocks[: 5 * shown]
    ]
    if len(blocks) > len(lines):
        lines.append(f"<div>and {len(blocks) - len(lines):,} more in <code>blocks</code></div>")
    markup = text.blocks_text(result) + "".join(lines[:shown])
    if len(blocks) > shown:
        summary = f"<summary>{len(blocks) - shown:,} more</summary>"
        markup += f"<details>{summary}{''.join(lines[shown:])}</details>"
    return markup


def _dashboard(link: str | None) -> list[tuple[str, str]]:
    # Behind a JupyterHub proxy the link is a path.
    if not link or not link.startswith(("http://", "https://", "/")):
        return []
    anchor = f'<a href="{html.escape(link)}" target="_blank" rel="noopener">{escaped(link)}</a>'
    return [("dashboard", anchor)]


def _map(read: coverage.Coverage) -> str:
    shapes = [f'<path d="M0 0H{MAP_WIDTH}V{MAP_HEIGHT}H0z" fill="{coverage.SKIPPED}33"/>']
    for layer in read.layers:
        side = MAP_WIDTH if layer.axis else MAP_HEIGHT
        paths: dict[float, str] = {}
        for start, stop, opacity in read.stripes(layer, side):
            a = round(start * side)
            b = round(stop * side)
            box = f"M{a} 0H{b}V{MAP_HEIGHT}H{a}z" if layer.axis else f"M0 {a}V{b}H{MAP_WIDTH}V{a}z"
            paths[opacity] = paths.get(opacity, "") + box
        shapes += [
            f'<path d="{path}" fill="{layer.colour}" opacity="{opacity:.2g}"/>'
            for opacity, path in paths.items()
        ]
    keys = [(layer.colour, layer.label) for layer in reversed(read.layers)]
    keys += [(f"{coverage.SKIPPED}55", read.rest)] if read.rest else []
    legend = "".join(
        f'<div><span class="bc-key" style="background:{colour}"></span>{escaped(label)}</div>'
        for colour, label in keys
    )
    return (
        f'<svg viewBox="0 0 {MAP_WIDTH} {MAP_HEIGHT}" role="img" shape-rendering="crispEdges" '
        f'aria-label="The parts of the matrix that are read">{"".join(shapes)}</svg>{legend}'
    )


# Principal components.


SHOWN_COMPONENTS = 10
_BAR_WIDTH = 150


def percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 or share == 0 else f"{100 * share:.2g}%"


def _facts(model: Model) -> text.Lines:
    report = model.report
    settled = model.settled
    settings = model.report.settings
    about = "about " * (report.method == "first look")
    share = percent(model.explained_variance_ratio.sum())
    what = "variance" if settings["center"] else "sum of squares"
    method = {
        "exact": "exact",
        "passes": "iteration",
        "first look": "a first look, from a sample",
    }[report.method]
    method += f", seed {report.seed}" * (report.method != "exact")
    method += f": {report.reason}" * bool(report.reason)
    steps = ["centred" if settings["center"] else "not centred", *["scaled"] * settings["scale"]]
    steps += [_weighting(model)] if settings["weights"] else []
    steps += ["gaps filled with means"] * (settings["missing"] == "mean")
    masked = f"{report.masked_rows:,} rows, {report.masked_columns:,} columns"
    ratios = model.explained_variance_ratio
    shares = ", ".join(map(percent, ratios[:SHOWN_COMPONENTS]))
    shares += ", ..." * (len(ratios) > SHOWN_COMPONENTS)
    return [
        ("components", f"{len(settled):,}, with {about}{share} of the {what}"),
        ("each", shares),
        ("settled", "all" if settled.all() else numbers_text(settled) or "none"),
        ("columns", ", ".join(steps)),
        *[("masked", masked)] * bool(report.masked_rows or report.masked_columns),
        ("method", method),
        *_costs(report),
    ]


def _costs(report: PCAReport) -> text.Lines:
    """What the run read, and its time. Components that were saved without a record lack them."""
    if not report.seconds:
        return []
    share = text.share_text(report.share_read)
    return [
        ("read", f"{share} of the matrix ({format_bytes(report.bytes_read)})"),
        ("time", f"{report.seconds['total']:.2f} s"),
    ]


def _weighting(model: Model) -> str:
    if model.report.settings["weights"] != "coslat" or model.labels is None:
        return "weighted"
    return "weighted by " + ("area" if cosine_is_area(model.labels) else "the cosine of latitude")


def of_components(model: Model) -> Card:
    return Card(
        kind="PCA",
        source=f"of {model.report.source}",
        shape=model.shape,
        dtype=model.dtype,
        facts=_facts(model),
        picture=lambda: _bars(model),
        notes=model.report.notes,
    )


def _bars(model: Model) -> str:
    """A bar for each leading component's share of the variance, grey if it has not settled."""
    ratios = model.explained_variance_ratio
    settled = model.settled[:SHOWN_COMPONENTS]
    rows = [
        '<div style="display:flex;align-items:center;gap:6px">'
        f'<span class="bc-dim" style="flex:0 0 36px">PC{i + 1}</span>'
        f'<span style="height:10px;background:{SAMPLED if done else SKIPPED + "88"};'
        f'width:{max(1, round(_BAR_WIDTH * ratios[i] / ratios.max()))}px"></span>'
        f"{percent(ratios[i])}</div>"
        for i, done in enumerate(settled)
    ]
    if len(ratios) > len(rows):
        rows.append(f'<div class="bc-dim">and {len(ratios) - len(rows):,} more</div>')
    if not settled.all():
        rows.append(
            f'<div><span class="bc-key" style="background:{SKIPPED}88"></span>not settled</div>'
        )
    return "".join(rows)
