"""Results and plans as HTML for notebooks: small, without scripts, and computing nothing."""

import html
import re
from collections.abc import Sequence

import numpy as np

from blockcur_dask.learning.plans import ReadPlan
from blockcur_dask.cur.result.factors import Decomposition
from blockcur_dask.display import coverage, text
from blockcur_dask.errors import printable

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
