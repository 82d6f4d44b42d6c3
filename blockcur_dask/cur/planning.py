"""What a run will read and how much memory it needs, from metadata alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dask.utils import format_bytes

from blockcur_dask.cur.row_source import RowSource, rare_rows, uniform_share
from blockcur_dask.cur.rows import as_scored
from blockcur_dask.cur.settings import Settings
from blockcur_dask.execution.engine import (
    CHUNK_BYTES,
    Resources,
    graph_bytes,
    peak_bytes,
    reading_bytes,
    sent_bytes,
)
from blockcur_dask.execution.summary import summary_bytes, summary_graph_bytes, summary_grid
from blockcur_dask.learning.results import ReadPlan, Step
from blockcur_dask.linalg.theory import row_score_passes
from blockcur_dask.maths.sketch import SKETCH_ROWS, sketch_dtype
from blockcur_dask.matrix.axes import owners
from blockcur_dask.matrix.blocked_matrix import Matrix, plan_tiles
from blockcur_dask.sizes import SIZES

# These are measured, at 10^6 and 10^7 columns.
BYTES_A_ROW = 64
"""Its profile, for the error estimate."""
BYTES_A_COLUMN = 60
"""Its mask, its score and its error, as they arrive and joined."""
BYTES_A_SUMMARISED_COLUMN = 110
"""Also its moments, and the transform and the sketch's factors that follow from them."""
BYTES_A_BLOCK = 120
"""Its edges and scores, and the guesses at its gain in a screening."""


def plan_reads(row_source: RowSource, settings: Settings, resources: Resources) -> ReadPlan:
    """The reads and the memory of a run with these settings."""
    matrix = row_source.matrix
    first = row_source.first_read(settings)
    steps = [_rows_step("rows", row_source, row_source.positions(first))]
    blocks, alike = _blocks_step(matrix, settings.n_blocks)
    alike = alike and settings.max_cost is None
    if not settings.lazy:
        steps.append(blocks)
    later = _later_rows(settings)
    if settings.row_selection == "leverage":
        passes = row_score_passes(as_scored(matrix, settings), settings.rank or 1, resources)
        steps[0] = _scattered_step("rows", row_source, len(first))
        steps.insert(0, _whole_passes("row scores", matrix, passes))
    steps = _with_summary(steps, row_source, settings)
    if later:
        steps.append(_scattered_step("adaptive rows", row_source, later))
    if rare := len(rare_rows(settings)):
        steps.append(_scattered_step("rows of rare classes", row_source, rare))
    if settings.core == "optimal":
        steps.append(_whole_passes("optimal core", matrix))
    decoded = sum(step.decoded_bytes for step in steps)
    drawn_at_once = settings.row_selection in ("uniform", "greedy") and not settings.replace
    columns = _most_columns(matrix, settings)
    advice = [scan_advice(row_source, steps), _scatter_advice(matrix, blocks, columns)]
    needs = memory_needs(row_source, settings, resources, steps)
    index_notes = () if row_source.known_index is None else row_source.known_index.notes
    return ReadPlan(
        source=matrix.name,
        shape=matrix.user_shape,
        dtype=matrix.dtype.name,
        block_count=matrix.eligible_count,
        n_rows=min(settings.n_rows, row_source.capacity),
        n_blocks=settings.n_blocks,
        index=None if row_source.index is None else str(row_source.index.place),
        steps=tuple(steps),
        exact=(alike or settings.lazy) and drawn_at_once and settings.tol is None and not rare,
        chunks_read=sum(step.chunks for step in steps if step.source == "matrix"),
        index_chunks_read=sum(step.chunks for step in steps if step.source == "index"),
        decoded_bytes=decoded,
        share_read=decoded / matrix.nbytes,
        scanned_rows=scanned_rows(row_source, first),
        rows_from_index=() if row_source.index is None else tuple(np.unique(first).tolist()),
        factor_bytes=int(needs.held),
        peak_memory=needs.peak(resources),
        memory_limit=resources.memory,
        settings=settings.record(),
        notes=(*matrix.notes, *matrix.read_notes, *index_notes, *filter(None, advice)),
    )


def _later_rows(settings: Settings) -> int:
    """How many adaptive rows may be read after the first rows."""
    later = max(0, settings.n_rows - uniform_share(settings))
    return settings.n_rows if later and settings.tol else later


def _with_summary(steps: list[Step], row_source: RowSource, settings: Settings) -> list[Step]:
    """The steps, with the reads that the summary adds or changes."""
    matrix = row_source.matrix
    index = row_source.known_index
    if row_source.summary == "index":
        assert index is not None and index.summary is not None
        arrays = index.summary[:2]
        chunks = sum(len(array.columns.chunk_sizes) for array in arrays)
        return [*steps, Step("summary", "index", chunks, sum(array.nbytes for array in arrays))]
    if row_source.summary == "memory" and settings.preprocessing.needs_moments:
        return [Step("summary", "memory", 0, 0), *steps]
    if row_source.summary != "pass":
        return steps
    first = settings.row_selection == "leverage" and settings.preprocessing.needs_moments
    if first or row_source.index is not None:
        return [_whole_passes("summary", matrix), *steps]
    name = "rows and summary" if settings.preprocessing.needs_moments else "rows"
    return [_whole_passes(name, matrix) if step.name == "rows" else step for step in steps]


def _row_step_of(name: str, row_source: RowSource, row_chunks: int, rows: int) -> Step:
    source = row_source.source
    chunks = row_chunks * len(source.columns.chunk_sizes) if source.chunked else 0
    size = rows * source.shape[1] * source.dtype.itemsize
    return Step(name, "matrix" if row_source.index is None else "index", chunks, size)


def _rows_step(name: str, row_source: RowSource, positions: np.ndarray) -> Step:
    side = row_source.source.rows
    if not row_source.source.chunked:
        return _row_step_of(name, row_source, 0, len(positions))
    touched = side.chunks_holding(positions)
    return _row_step_of(name, row_source, len(touched), int(side.chunk_sizes[touched].sum()))


def _scattered_step(name: str, row_source: RowSource, count: int) -> Step:
    """At worst, each of these rows is in a chunk of its own."""
    if not row_source.source.chunked:
        return _row_step_of(name, row_source, 0, count)
    heights = np.sort(row_source.source.rows.chunk_sizes)[-count:]
    return _row_step_of(name, row_source, len(heights), int(heights.sum()))


def _blocks_step(matrix: Matrix, count: int) -> tuple[Step, bool]:
    """The reads of the costliest blocks, and whether all choices cost the same."""
    edges = matrix.block_edges[: matrix.eligible_count + 1]
    cuts = matrix.columns.edges
    side = matrix.columns
    widths = np.diff(edges)
    chunks = np.zeros(1, np.int64)
    shared = False
    if matrix.chunked and side.given_order is not None:
        block = owners(edges, np.arange(edges[-1]))
        pairs = np.unique(block * len(side.chunk_sizes) + side.chunk_of_each()[: edges[-1]])
        block, chunk = np.divmod(pairs, len(side.chunk_sizes))
        shared = len(np.unique(chunk)) < len(chunk)
        widths = np.bincount(block, side.chunk_sizes[chunk])
        chunks = np.bincount(block)
    elif matrix.chunked:
        first = owners(cuts, edges[:-1])
        last = owners(cuts, edges[1:] - 1)
        per_span = len(side.chunk_sizes) // (len(cuts) - 1)
        shared = per_span > 1 or bool((first[1:] == last[:-1]).any())
        widths = cuts[last + 1] - cuts[first]
        chunks = (last - first + 1) * per_span
    alike = not shared and np.ptp(widths) == 0 and np.ptp(chunks) == 0
    width = min(matrix.shape[1], int(np.sort(widths)[-count:].sum()))
    across = min(len(side.chunk_sizes), int(np.sort(chunks)[-count:].sum()))
    size = matrix.shape[0] * width * matrix.dtype.itemsize
    return Step("blocks", "matrix", across * len(matrix.rows.chunk_sizes), size), bool(alike)


def _most_columns(matrix: Matrix, settings: Settings) -> int:
    """The most that C can have: those of the widest blocks, or of the widest for their cost."""
    widths = np.diff(matrix.block_edges)[: matrix.eligible_count]
    widest = int(np.sort(widths)[-settings.n_blocks :].sum())
    if settings.max_cost is None:
        return widest
    # No whole blocks hold more than the best mix that may end in a part of one (Dantzig).
    costs = np.nan_to_num(settings.costs[: len(widths)], nan=np.inf)
    order = np.argsort(costs / widths)[: np.isfinite(costs).sum()]
    spent = np.r_[0, np.cumsum(costs[order])]
    limit = settings.max_cost * (1 + 1e-9) + 1e-300
    return min(widest, int(np.interp(limit, spent, np.r_[0, np.cumsum(widths[order])])))


def _scatter_advice(matrix: Matrix, blocks: Step, columns: int) -> str | None:
    """What to say where groups of so many `columns` in all take far more reading than they hold."""
    held = columns / matrix.shape[1]
    share = blocks.decoded_bytes / matrix.nbytes
    if matrix.block_names is None or matrix.columns.given_order is None or share <= 2 * held:
        return None
    return (
        f"The groups are scattered over the chunks of {matrix.name}, so reading the chosen ones "
        f"takes up to {share:.1%} of it, where they hold at most {held:.1%}. "
        "bc.ingest(..., groups=) stores each group together."
    )


def _whole_passes(name: str, matrix: Matrix, count: int = 1) -> Step:
    return Step(name, "matrix", count * matrix.chunk_count, count * matrix.nbytes)


def scanned_rows(row_source: RowSource, rows: np.ndarray) -> tuple[tuple[int, int], ...]:
    """The runs of the matrix's rows that are read, across all blocks, to get these."""
    if row_source.index is not None:
        return ()
    starts = np.unique(rows)
    stops = starts + 1
    if row_source.matrix.chunked:
        edges = row_source.matrix.rows.edges
        bands = np.unique(owners(edges, rows))
        starts = edges[bands]
        stops = edges[bands + 1]
    apart = starts[1:] != stops[:-1]
    runs = zip(starts[np.r_[True, apart]].tolist(), stops[np.r_[apart, True]].tolist(), strict=True)
    return tuple(runs)


def scan_advice(row_source: RowSource, steps: Sequence[Step]) -> str | None:
    """What to say when fetching rows reads most of a large matrix."""
    matrix = row_source.matrix
    index = row_source.known_index
    share = next(s for s in steps if s.name.startswith("rows")).decoded_bytes / matrix.nbytes
    if matrix.nbytes < SIZES.large_matrix_bytes or row_source.pass_is_cheap:
        return None
    if row_source.index is not None and row_source.summary == "pass":
        return (
            f"The index of {matrix.name} has no summary, so centring or scaling reads all of it "
            f"({format_bytes(matrix.nbytes)}). Rebuild it once, with bc.build_index(..., "
            "overwrite=True) (`blockcur index --overwrite`)."
        )
    if row_source.index is not None or share <= 0.5:
        return None
    if not row_source.scans and row_source.summary != "pass":
        return None
    cure = "Run bc.build_index (`blockcur index`) once, and later runs read a few percent."
    if index is not None:
        cure = (
            f"Its index holds {len(index.rows)} rows and not all that this run needs; "
            "bc.build_index(..., index_rows=, overwrite=True) makes a larger one."
        )
    elif matrix.provenance.place is None:
        cure = (
            "An array that is sliced, masked or computed cannot use the index of a store. Write it "
            "once with bc.ingest, or pass the stored array unmodified after bc.build_index, and "
            "runs read a few percent."
        )
    # A design reads a few dozen bands of chunks, which must then be a small part of them.
    if matrix.axis == 1 and len(matrix.rows.edges) > 100:
        cure += " To choose blocks and complete new rows, bc.design needs no index and no pass."
    return (
        f"The sampled rows lie in chunks that make up {share:.0%} of {matrix.name} "
        f"({format_bytes(matrix.nbytes)}), and all of those are read. {cure}"
    )


# Memory.


@dataclass(frozen=True)
class MemoryNeeds:
    """The parts of a run's memory, in bytes."""

    tasks: float
    """A process that runs tasks, with its libraries."""
    caller: float
    """What the calling process keeps of each row, column and block, and the largest graph."""
    held: float
    """C, the sampled rows and the sketch, which go to disk if they must."""

    def peak(self, resources: Resources) -> int:
        """That of a worker, which spills what it holds; or of this process, which does it all."""
        if resources.holder != "this process":
            return int(self.tasks)
        working = self.tasks + self.caller
        return int(working + self.held * resources.can_keep(self.held, working))


def memory_needs(
    row_source: RowSource, settings: Settings, resources: Resources, steps: Sequence[Step]
) -> MemoryNeeds:
    """For a run that takes these steps."""
    matrix = row_source.matrix
    m, n = matrix.shape
    rows = len(row_source.first_read(settings)) + _later_rows(settings) + len(rare_rows(settings))
    k = min(row_source.capacity, rows)
    c = _most_columns(matrix, settings)
    held = (k * n + (0 if settings.lazy else m * c)) * matrix.entry_bytes
    caller: float = m * BYTES_A_ROW + n * BYTES_A_COLUMN + matrix.block_count * BYTES_A_BLOCK
    caller += 2 * sent_bytes(matrix, held, resources)
    if row_source.summary is not None:
        sketch = SKETCH_ROWS * matrix.user_shape[1] * sketch_dtype(matrix.dtype).itemsize
        held += sketch
        if row_source.summary == "memory" and resources.holder != "this process":
            caller += sketch  # It is made here, where no worker can spill it.
        caller += matrix.user_shape[1] * BYTES_A_SUMMARISED_COLUMN
    caller += max(_graph_bytes(row_source, step, k) for step in steps)
    return MemoryNeeds(_task_bytes(row_source, settings, resources, k, c), caller, held)


def _graph_bytes(row_source: RowSource, step: Step, k: int) -> float:
    """The memory of a step's task graph, for k sampled rows."""
    matrix = row_source.matrix.as_stored
    source = matrix if step.source != "index" else row_source.source
    share = min(1, step.decoded_bytes / source.nbytes)
    panels = len(row_source.panel_edges(k)) - 1
    # The choice of blocks has the most tasks for each panel of the rows.
    of_panels = graph_bytes(matrix, 1, panels, 16, planned=False)
    if step.name == "summary" and step.source == "index":
        return of_panels
    in_a_pass = {"pass": "rows", "blocks": "blocks"}.get(row_source.summary or "")
    if "summary" in step.name or (step.name == in_a_pass and share == 1):
        return of_panels + summary_graph_bytes(matrix, summary_grid(matrix))
    if "rows" in step.name:
        return of_panels + graph_bytes(source, 1, panels, 2, share)
    # A tile of C is read, checked and profiled; one of a pass is also multiplied and summed.
    grid = plan_tiles(matrix)
    tiles = step.decoded_bytes / matrix.dtype.itemsize / (grid.longest(0) * grid.longest(1))
    bands = len(grid.row_edges) - 1
    return of_panels + graph_bytes(matrix, bands, tiles / bands, 8, share)


def _task_bytes(
    row_source: RowSource, settings: Settings, resources: Resources, k: int, c: int
) -> int:
    """The peak of a process that runs tasks, for k sampled rows and c columns in C."""
    passes_in_order = settings.core == "optimal" or settings.row_selection == "leverage"
    matrix = row_source.matrix if passes_in_order else row_source.matrix.as_stored
    source = row_source.source
    m, n = matrix.shape
    double = 16 if matrix.dtype.kind == "c" else 8
    r = min(k, settings.pool)
    width = int(np.diff(row_source.panel_edges(k)).max())
    panel = k * width * matrix.entry_bytes
    chunks = 0.0
    if source.chunked:
        across = width * len(source.columns.chunk_sizes) / n
        chunks = min(k, len(source.rows.chunk_sizes)) * across
    each = max(
        reading_bytes(matrix),
        reading_bytes(source, panel) + chunks * CHUNK_BYTES,
        panel + 3 * k * min(4 * k, n) * double,
        panel + 2 * row_source.dense_rows(k) * width * double,
    )
    if row_source.summary in ("memory", "pass", "blocks"):
        each = max(each, summary_bytes(matrix, summary_grid(matrix)))
    pool = 2 * min(SIZES.pool_entries, r * n) * double if settings.selection == "greedy" else 0
    entry = matrix.dtype.itemsize if settings.preprocessing.center else matrix.entry_bytes
    core = 2 * k * c * entry + 2 * r * c * double + 6 * k * k * double
    if settings.core == "optimal":
        each = max(each, 3 * (c + r) * min(4 * (c + r), m) * double)
    return peak_bytes(resources, each, max(pool, core))
