"""Principal components in words, and as an HTML card for notebooks. Nothing here computes."""

import numpy as np
from dask.utils import format_bytes

from blockcur_dask.components.analysis import numbers_text
from blockcur_dask.components.model import Model, PCAReport
from blockcur_dask.display import text
from blockcur_dask.display.coverage import SAMPLED, SKIPPED
from blockcur_dask.display.html import card, escaped, heading
from blockcur_dask.matrix.latitude import cosine_is_area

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
