"""Results and plans as cards for notebooks: small, without scripts, and computing nothing."""

import html
import re
from collections.abc import Sequence

import numpy as np
from dask.utils import format_bytes

from blockcur_dask.components.analysis import numbers_text
from blockcur_dask.components.model import Model, PCAReport
from blockcur_dask.cur.result import Decomposition
from blockcur_dask.display import coverage, text
from blockcur_dask.display.coverage import SAMPLED, SKIPPED
from blockcur_dask.errors import printable
from blockcur_dask.learning.results import ReadPlan
from blockcur_dask.matrix.places import cosine_is_area

# Results and plans as HTML for notebooks: small, without scripts, and computing nothing.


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


def result_html(result: Decomposition) -> str:
    report = result.report
    (name, headline), *rest = _escaped_lines(text.error_lines(result))
    facts = [
        (name, re.sub(r"^\d[^ ,]*", r"<b>\g<0></b>", headline)),
        *rest,
        ("read", escaped(text.read_text(result))),
        ("blocks", _blocks(result)),
        *_escaped_lines(text.closing_lines(result)),
    ]
    if result.client is not None and result.client.status == "running":
        facts += _dashboard(result.client.dashboard_link)
    about = f"{text.shape_text(result.shape)} {np.dtype(result.factors.C.dtype)}"
    title = heading("Block CUR", f"of {report.source}", about)
    return card(title, _map(coverage.of_result(result)), facts, result.notes)


def plan_html(plan: ReadPlan, axis: int, dashboard: str | None) -> str:
    facts = _escaped_lines(text.plan_lines(plan, axis))
    title = heading("Plan", f"for {plan.source}", f"{text.shape_text(plan.shape)} {plan.dtype}")
    return card(
        title, _map(coverage.of_plan(plan, axis)), facts + _dashboard(dashboard), plan.notes
    )


def escaped(words: str) -> str:
    """Users' text as markup that shows it as it stands."""
    # MathJax pairs dollar signs only within one run of text, so each gets an element.
    return html.escape(printable(words)).replace("$", "<span>$</span>")


def _escaped_lines(lines: text.Lines) -> text.Lines:
    return [(name, escaped(value)) for name, value in lines]


def heading(kind: str, source: str, about: str) -> str:
    return f'<b>{kind}</b> {escaped(source)} <span class="bc-dim">({about})</span>'


def _blocks(result: Decomposition) -> str:
    blocks = result.block_order
    shown = text.SHOWN_BLOCKS
    lines = [
        f'<div><span class="bc-dim">{block}:</span> '
        f"{escaped(text.shortened(text.block_label(result, block), LONGEST_LABEL))}</div>"
        for block in blocks[: 5 * shown]
    ]
    if len(blocks) > len(lines):
        lines.append(f"<div>and {len(blocks) - len(lines):,} more in <code>cur.blocks</code></div>")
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


def card(title: str, picture: str, facts: list[tuple[str, str]], notes: Sequence[str]) -> str:
    """`title`, `picture` and the values of `facts` are markup already."""
    cells = "".join(f'<div class="bc-dim">{name}</div><div>{value}</div>' for name, value in facts)
    remarks = "".join(f'<div class="bc-note">{escaped(note)}</div>' for note in notes)
    return (
        f'<div class="blockcur tex2jax_ignore mathjax_ignore"><style>{_STYLE}</style>'
        f'<div class="bc-title">{title}</div><div class="bc-body">'
        f'<div class="bc-map">{picture}</div><div class="bc-facts">{cells}</div></div>'
        f"{remarks}</div>"
    )


# Principal components in words, and as an HTML card for notebooks. Nothing here computes.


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
    return [
        ("components", f"{len(settled):,}, with {about}{share} of the {what}"),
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


def _about(model: Model) -> str:
    return f"{text.shape_text(model.shape)} {np.dtype(model.dtype)}"


def pca_text(model: Model, more: text.Lines | None = None) -> str:
    first, *facts = _facts(model)
    ratios = model.explained_variance_ratio
    shares = ", ".join(map(percent, ratios[:SHOWN_COMPONENTS]))
    shares += ", ..." * (len(ratios) > SHOWN_COMPONENTS)
    notes = [("note", note) for note in model.report.notes]
    lines = [first, ("each", shares), *facts, *(more or []), *notes]
    return text.table(f"PCA of {model.report.source} ({_about(model)})", lines)


def pca_html(model: Model) -> str:
    facts = [(name, escaped(value)) for name, value in _facts(model)]
    title = heading("PCA", f"of {model.report.source}", _about(model))
    return card(title, _bars(model), facts, model.report.notes)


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
