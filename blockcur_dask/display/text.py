"""Results and plans in words, for the terminal and for `repr`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dask.utils import format_bytes

from blockcur_dask.decomposition.planning import Projection
from blockcur_dask.errors import printable
from blockcur_dask.result.factors import Decomposition

Lines = list[tuple[str, str]]
SHOWN_BLOCKS = 8


def table(title: str, lines: Lines) -> str:
    width = max(len(name) for name, _ in lines)
    rows = [f"  {name:<{width}}  {printable(value)}" for name, value in lines]
    return "\n".join([printable(title), *rows])


def shortened(text: str, longest: int) -> str:
    return text if len(text) <= longest else f"{text[: longest - 3]}..."


def shape_text(shape: Sequence[int]) -> str:
    return " x ".join(f"{size:,}" for size in shape)


def share_text(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else f"{share:.3%}"


def block_label(result: Decomposition, block: int) -> str:
    """Where a block lies, by its coordinates if it has them."""
    first, last = int(result.block_edges[block]), int(result.block_edges[block + 1]) - 1
    first, last = result.orientation.positions(np.array([first, last])).tolist()
    if result.labels is not None:
        describe, line = result.labels.describe, result.labels.shape_of(result.axis)[-1]
        whole_lines = first % line == 0 and (last + 1) % line == 0
        if result.orientation.order is None and first // line != last // line and not whole_lines:
            return f"({describe(result.axis, first)}) to ({describe(result.axis, last)})"
        return describe(result.axis, first, last)
    what = "column" if result.axis else "row"
    return f"{what} {first}" if first == last else f"{what}s {first} to {last}"


def error_text(result: Decomposition) -> str:
    estimate = result.estimate
    value, low, high = (f"{each:.3g}" for each in (estimate.value, estimate.low, estimate.high))
    words = (
        value
        if low == high or estimate.basis == "exact"
        else f"{value} (90% interval {low} to {high})"
    )
    return f"{words}, relative to {_what_is_approximated(result.report.settings)}"


def _what_is_approximated(settings: Any) -> str:
    steps = (("center", "centred"), ("scale", "scaled"), ("weights", "weighted"))
    done = [word for key, word in steps if settings.get(key)]
    return f"the {', '.join(done)} matrix" if done else "|A|"


def basis_text(result: Decomposition) -> str:
    """Where the error figure comes from, and what it cannot see."""
    what = "rows" if result.axis else "columns"
    return {
        "exact": "exact: every entry was read",
        "sketch": "from a sketch that covers every entry",
    }.get(
        result.estimate.basis, f"from sampled {what}: it cannot see what lies outside both C and R"
    )


def completion_lines(result: Decomposition) -> Lines:
    """Where R holds every row, the error over A says nothing of how well the blocks serve."""
    if not result.holds_every_row or result.completion_errors is None:
        return []
    return [("on new rows", f"{result.completion_errors[-1]:.3g} for complete(), cross-validated")]


def method_text(settings: Any) -> str:
    pool = settings.get("row_pool")
    words = [f"{settings['row_selection']} rows" + (f" from a pool of {pool:,}" if pool else "")]
    words += [f"{settings['selection']} blocks", f"{settings['core']} core"]
    words += [f"truncated to rank {settings['truncated']}"] if "truncated" in settings else []
    words += ["gaps filled with means"] if settings["missing"] == "mean" else []
    return ", ".join([*words, f"seed {settings['seed']}"])


def read_text(result: Decomposition) -> str:
    report = result.report
    words = f"{share_text(report.share_read)} of the matrix ({format_bytes(report.bytes_read)}"
    if report.total_chunks:
        words += f"; {report.chunks_read:,} reads of its {report.total_chunks:,} chunks"
    if report.index is not None:
        words += f", {report.index_chunks_read:,} of its index"
    return f"{words})" + ("; what R and C share counts twice" if report.share_read > 1 else "")


def factors_text(result: Decomposition) -> str:
    factors = result.factors
    shapes = zip("CUR", (factors.C.shape, factors.core_shape, factors.R.shape), strict=True)
    return ", ".join(f"{name} {shape_text(shape)}" for name, shape in shapes)


def run_lines(result: Decomposition) -> Lines:
    report, lines = result.report, []
    if report.masked_rows or report.masked_columns:
        lines.append(("masked", f"{report.masked_rows:,} rows, {report.masked_columns:,} columns"))
    return [
        *lines,
        ("method", method_text(report.settings)),
        ("time", f"{report.seconds['total']:.2f} s; R's SVD ran in the {report.svd_location}"),
    ]


def result_text(result: Decomposition, more: Sequence[tuple[str, str]] = ()) -> str:
    factors, report, blocks = result.factors, result.report, result.blocks
    lines = [
        ("factors", factors_text(result)),
        ("blocks", f"{len(blocks)} of {len(result.block_scores):,}"),
        *(("", f"{block}: {block_label(result, block)}") for block in blocks[:SHOWN_BLOCKS]),
    ]
    if len(blocks) > SHOWN_BLOCKS:
        lines.append(("", f"and {len(blocks) - SHOWN_BLOCKS} more; see block_labels, or --json"))
    lines += [
        ("estimated error", error_text(result)),
        ("", basis_text(result)),
        *completion_lines(result),
        ("read", read_text(result)),
    ]
    lines += [*run_lines(result), *more, *(("note", note) for note in report.notes)]
    about = f"{shape_text(result.shape)} {np.dtype(factors.C.dtype)}"
    return table(f"Block CUR of {report.source} ({about})", lines)


def plan_lines(plan: Projection) -> Lines:
    bound = "" if plan.exact else "at most "
    limit = format_bytes(plan.memory_limit) if plan.memory_limit < 2**62 else "no limit"
    return [
        ("sizes", f"{plan.n_rows:,} rows, {plan.n_blocks:,} of {plan.block_count:,} blocks"),
        ("index", plan.index or "none used"),
        *(
            (
                step.name,
                "one pass over the array in memory"
                if step.source == "memory"
                else f"{format_bytes(step.decoded_bytes)} of the {step.source}"
                + (f" in {step.chunks:,} chunks" if step.chunks else ""),
            )
            for step in plan.steps
        ),
        ("reads", f"{bound}{share_text(plan.share_read)} of the matrix"),
        ("C and R", f"{bound}{format_bytes(plan.factor_bytes)}, spilled to disk if need be"),
        (
            "peak memory",
            f"{format_bytes(plan.peak_memory)} of {limit}" + ("" if plan.fits else ": too much"),
        ),
        ("method", method_text(plan.settings)),
    ]


def plan_text(plan: Projection) -> str:
    title = f"Plan for {plan.source} ({shape_text(plan.shape)} {plan.dtype})"
    return table(title, [*plan_lines(plan), *(("note", note) for note in plan.notes)])
