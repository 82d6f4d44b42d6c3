"""The facts of results and plans in words, which `cards` lays out."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from dask.utils import format_bytes

from blockcur_dask.cur.result import Decomposition
from blockcur_dask.designs.network import Network
from blockcur_dask.errors import printable
from blockcur_dask.learning.results import Chosen, ReadPlan, Step
from blockcur_dask.matrix.labels import group_text
from blockcur_dask.matrix.places import cell_labels, span_text

Lines = list[tuple[str, str]]
SHOWN_ROWS = 3


def table(title: str, lines: Lines) -> str:
    """A title over (name, value) lines, with the values in one column."""
    width = max(len(name) for name, _ in lines)
    rows = [f"  {name:<{width}}  {printable(value)}" for name, value in lines]
    return "\n".join([printable(title), *rows])


def shortened(text: str, longest: int) -> str:
    return text if len(text) <= longest else f"{text[: longest - 3]}..."


def counted(number: int, noun: str) -> str:
    """'1 chunk', '2,000 chunks'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def shape_text(shape: Sequence[int]) -> str:
    return " x ".join(f"{size:,}" for size in shape)


def share_text(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else f"{share:.3%}"


def block_label(result: Chosen, block: int) -> str:
    """A group's name; or where a block lies, by its coordinates if it has them."""
    if result.block_names is not None:
        return group_text(result.block_names[block])
    first = int(result.block_edges[block])
    last = int(result.block_edges[block + 1]) - 1
    first, last = result.orientation.positions(np.array([first, last])).tolist()
    return span_text(result.labels, result.axis, first, last, result.orientation.order is None)


def names_of_blocks(result: Chosen, blocks: np.ndarray) -> tuple[Hashable, ...] | None:
    """The names of groups, or the labels of blocks that are single cells; else None."""
    if result.block_names is not None:
        return tuple(result.block_names[block] for block in blocks)
    labels = result.labels
    count = len(result.block_edges) - 1
    if labels is None or count * labels.cell_size(result.axis) != result.block_edges[-1]:
        return None
    firsts = result.orientation.positions(result.block_edges[blocks])
    found = cell_labels(labels, result.axis, firsts // labels.cell_size(result.axis))
    return None if found is None else tuple(found)


def error_lines(result: Decomposition, exact: float | None = None) -> Lines:
    """The error and where its figure comes from, with the `exact` error if it was measured.

    Where R holds most rows, the error over A says little of how well the blocks serve, so the
    error on new rows comes first. Where a part of A dominates, so does the error against the rest.
    """
    estimate = result.estimate
    value, low, high = (f"{each:.3g}" for each in (estimate.value, estimate.low, estimate.high))
    if low != high and estimate.basis != "exact":
        value += f" (90% interval {low} to {high})"
    relative = f"relative to {_what_is_approximated(result.report.settings)}"
    measured = [] if exact is None else [("exact error", f"{exact:.3g}")]

    def lines(name: str, error: float, words: str) -> Lines:
        if result.report.remainder is None:
            return [(name, words)]
        share, rest = result.report.remainder
        return [(name, f"{error / share:.3g}, relative to {rest}"), ("", words)]

    if not result.holds_most_rows:
        first = lines("estimated error", estimate.value, f"{value}, {relative}")
        return [*first, ("", basis_text(result)), *measured]
    held = "which R holds" if result.holds_every_row else "most of which R holds"
    own = [("estimated error", f"{value} on these rows, {held}; {basis_text(result)}")]
    new = "not saved with this result; plot.error() estimates it"
    if (error := result.completion_error) is not None:
        new = f"{error:.3g} for complete(), cross-validated, {relative}"
        return [*lines("error on new rows", error, new), *own, *measured]
    return [("error on new rows", new), *own, *measured]


def _what_is_approximated(settings: Any) -> str:
    steps = (("center", "centred"), ("scale", "scaled"), ("weights", "weighted"))
    done = [word for key, word in steps if settings.get(key)]
    return f"the {', '.join(done)} matrix" if done else "the matrix"


def basis_text(result: Decomposition) -> str:
    """Where the error figure comes from, and what it cannot see."""
    what = "rows" if result.axis else "columns"
    return {
        "exact": "exact: every entry was read",
        "sketch": "from a sketch that covers every entry",
    }.get(
        result.estimate.basis, f"from sampled {what}: it cannot see what lies outside both C and R"
    )


def read_text(result: Chosen) -> str:
    report = result.report
    words = f"{share_text(report.share_read)} of the matrix ({format_bytes(report.bytes_read)})"
    if report.index is not None:
        words += ", using its index"
    if report.settings.get("lazy"):
        words += ", without C"
    return words + ("; some parts more than once" if report.share_read > 1 else "")


def blocks_text(result: Chosen) -> str:
    """The line over the list of blocks, which follows `block_order`."""
    count = len(result.block_order)
    greedy = result.report.settings.get("selection", "greedy") == "greedy"
    words = f"{count:,} of {result.eligible_count:,}"
    return words + ", in the order chosen" * (greedy and count > 1)


def _purpose_lines(result: Chosen) -> Lines:
    """What the blocks cost, what they were chosen for, and what was in no group."""
    settings = result.report.settings
    lines = []
    if result.cost is not None:
        limit = settings["max_cost"]
        lines.append(("cost", f"{result.cost:,g}" + ("" if limit is None else f" of {limit:,g}")))
    if settings.get("target") is not None:
        lines.append(("chosen for", _target_text(settings)))
    if rest := int(result.block_edges[-1] - result.block_edges[result.eligible_count]):
        what = counted(rest, "column" if result.axis else "row")
        lines.append(("in no group", f"{what}: rebuilt, but never chosen"))
    return lines


def _target_text(settings: Any) -> str:
    name = "" if settings["target"] == "given" else f" ({shortened(settings['target'], 40)})"
    return f"{1 - settings['mixing']:.0%} the target{name} and {settings['mixing']:.0%} the matrix"


def closing_lines(result: Decomposition) -> Lines:
    """The sampled rows, the factors' shapes, what was masked, and the seed that repeats the run."""
    report = result.report
    factors = result.factors
    settings = result.report.settings
    shapes = zip("CUR", (factors.C.shape, factors.core_shape, factors.R.shape), strict=True)
    sizes = ", ".join(f"{name} {shape_text(shape)}" for name, shape in shapes)
    if "truncated" in settings:
        sizes += f", truncated to rank {settings['truncated']}"
    return [
        *_purpose_lines(result),
        ("rows" if result.axis else "columns", _sampled_text(result)),
        ("factors", sizes),
        *_missing_lines(result),
        ("seed", str(report.seed)),
    ]


def _missing_lines(result: Chosen) -> Lines:
    report = result.report
    masked = ((report.masked_rows, "row"), (report.masked_columns, "column"))
    gaps = [f"{counted(count, noun)} masked" for count, noun in masked if count]
    gaps += ["gaps filled with means"] if report.settings["missing"] == "mean" else []
    return [("missing", ", ".join(gaps))] if gaps else []


def _sampled_text(result: Decomposition) -> str:
    """How many rows R holds, and the first few if they were chosen for what they add."""
    order = result.row_order
    side = 1 - result.axis
    labels = result.labels
    words = f"{len(order):,} of {result.shape[side]:,}"
    if result.report.settings["row_selection"] != "greedy":
        return words
    first = order[:SHOWN_ROWS].tolist()
    if labels is None:
        return f"{words}, led by {', '.join(map(str, first))}"
    names = [shortened(labels.describe(side, i), 50) for i in first]
    name = f"{labels.dims_of(side)[0]} "
    if len(labels.dims_of(side)) == 1:
        names[1:] = [each.removeprefix(name) for each in names[1:]]
    return f"{words}, led by {'; '.join(names)}"


def design_error_lines(network: Network, checked: float | None) -> Lines:
    """The error to expect, what it rests on, and the true error on rows that were `checked`."""
    report = network.report
    relative = f"relative to {_what_is_approximated(report.settings)}"
    rows = f"{report.rows:,} of {counted(network.shape[0], 'row')}"
    lines = [
        ("error on new rows", f"{network.error:.3g} for complete(), {relative}"),
        ("", f"learnt from {rows}, and tested by holding out {report.held_out}"),
    ]
    if checked is not None:
        lines.append(("checked error", f"{checked:.3g} on the rows given to check it"))
    return lines


def design_closing_lines(network: Network) -> Lines:
    settings = network.report.settings
    lines = []
    if len(network.columns) > len(network.block_order):
        lines.append(("columns", f"{len(network.columns):,} of {network.shape[1]:,} are measured"))
    if settings["tol"] is not None:
        lines.append(("how many", f"the fewest for an error under {settings['tol']:g}"))
    lines += _purpose_lines(network)
    lines += _noise_lines(settings)
    return [*lines, *_missing_lines(network), ("seed", str(network.report.seed))]


def _noise_lines(settings: Mapping[str, Any]) -> Lines:
    if (noise := settings["noise"]) is None:
        return []
    words = "as given for each column" if noise == "given" else f"{noise:g} in each reading"
    return [("noise", f"{words}, which the error includes")]


def plan_lines(plan: ReadPlan, axis: int, is_design: bool) -> Lines:
    """What the run will read and need, then the reads one by one."""
    settings = plan.settings
    # A design that finds it needs many blocks goes back for more rows.
    bound = "" if plan.exact else "at first " if is_design else "at most "
    memory = format_bytes(plan.peak_memory)
    if plan.memory_limit < 2**62:
        memory += f" of {format_bytes(plan.memory_limit)}" + ("" if plan.fits else ": too much")
    sampled = counted(plan.n_rows, "row" if axis else "column")
    blocks = f"{plan.n_blocks:,} of {counted(plan.block_count, 'block')}"
    if (limit := settings["max_cost"]) is not None:
        blocks += f", at a cost of {limit:,g}"
    most = "" if settings["tol"] is None and limit is None else "at most "
    lines = [
        ("reads", f"{bound}{share_text(plan.share_read)} of the matrix"),
        *(("", _step_text(step, axis)) for step in plan.steps),
        ("peak memory", memory),
    ]
    index = ("index", plan.index or "none used")
    if not is_design:
        return [
            *lines,
            ("sizes", f"{most}{sampled}, {blocks}"),
            ("C and R", f"{bound}{format_bytes(plan.factor_bytes)}, spilled to disk if need be"),
            index,
            ("method", _method_text(settings, axis)),
        ]
    more = "" if plan.exact else "; more if it chooses many columns"
    lines.append(("learns from", f"{sampled} ({format_bytes(plan.factor_bytes)}){more}"))
    lines.append(("chooses", f"{most}{blocks}"))
    if settings["target"] is not None:
        lines.append(("chosen for", _target_text(settings)))
    return [*lines, *_noise_lines(settings), index, ("seed", str(settings["seed"]))]


def _step_text(step: Step, axis: int) -> str:
    name = step.name if axis else step.name.replace("row", "column")
    if step.source == "memory":
        return f"{name}: one pass over the array in memory"
    chunks = f" in {counted(step.chunks, 'chunk')}" if step.chunks else ""
    return f"{name}: {format_bytes(step.decoded_bytes)} of the {step.source}{chunks}"


def _method_text(settings: Any, axis: int) -> str:
    pool = settings.get("row_pool")
    sampled = "rows" if axis else "columns"
    words = [f"{settings['row_selection']} {sampled}" + (f" out of {pool:,}" if pool else "")]
    words += [f"{settings['selection']} blocks", f"{settings['core']} core"]
    words += ["gaps filled with means"] if settings["missing"] == "mean" else []
    words += [] if settings["target"] is None else [f"for {_target_text(settings)}"]
    words += ["C left unread"] if settings["lazy"] else []
    return ", ".join([*words, f"seed {settings['seed']}"])
