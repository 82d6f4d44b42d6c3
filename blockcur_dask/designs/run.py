"""One run of `design`, from its checked arguments, through a plan, to the result."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np
from dask.utils import format_bytes

from blockcur_dask.designs.choosing import Choice, Chooser, fewest_blocks
from blockcur_dask.designs.network import LEVELS, DesignReport, Network, fits_here
from blockcur_dask.designs.rows import Draw, Sample, spread_rows
from blockcur_dask.errors import InputError, warn
from blockcur_dask.execution.blas import single_threaded
from blockcur_dask.execution.engine import (
    Engine,
    Resources,
    graph_bytes,
    peak_bytes,
    reading_bytes,
    require_in_caller,
    require_memory,
    sent_bytes,
)
from blockcur_dask.execution.graph import Tiled, constant, task
from blockcur_dask.execution.weights import checked_preprocessing
from blockcur_dask.index.row_index import RowIndex
from blockcur_dask.learning.predictor import Encoder, Predictor, Spread, basis_plan
from blockcur_dask.learning.requests import (
    Wishes,
    checked_wishes,
)
from blockcur_dask.learning.results import Chosen, Deferred, Orientation, ReadPlan, Step
from blockcur_dask.maths.arrays import column_norms, energy, inexact
from blockcur_dask.maths.prediction import (
    Readings,
    Residuals,
    error_curves,
    held_out_residuals,
)
from blockcur_dask.maths.preprocessing import Preprocessing
from blockcur_dask.maths.sampling import stream
from blockcur_dask.matrix.axes import spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.readers.side_values import looked_up, side_values
from blockcur_dask.readers.source_array import Annotations
from blockcur_dask.sizes import SIZES, bytes_of_tiles
from blockcur_dask.validation import amount, checked_seed, fraction, one_of, whole_number

DEFAULT_BLOCKS = 10
MOST_BLOCKS_FOR_TOL = 512
ROWS_A_COLUMN = 80
"""A fit to c columns on p rows adds about c / 2p to the error, and the choice as much again. So
from here, doubling the rows would gain under 1%."""
FEWEST_ROWS = 2048
MOST_ROWS = 16384
FIT_FLOPS = 3e10
"""The fit costs the rows times the square of their rank, which is held to a second or two."""
SAMPLE_TILES = 64
"""By default the rows take at most so many tiles, or 2 GiB, whatever the height of the matrix."""
MEMORY_SHARE = 0.35
"""Of the workers' memory, for the rows. The basis may take half as much again."""
BYTES_A_COLUMN = 250
"""What the calling process keeps of each column: its moments, gain, noise, block and scores."""
RESIDUAL_FLOPS = 1e11
"""Each column's error is measured on as many rows as this pays for, and on at least 128."""
POOLED_RESIDUALS = 1 << 17
WIDEST_BAND = 100.0
"""In deviations. A column that varies in one row alone is infinitely many from the others."""


@dataclass(frozen=True, kw_only=True)
class Request(Wishes):
    """The arguments of `design`, checked. Columns are in the matrix's order."""

    n_blocks: int
    """How many to choose. With `tol` or `max_cost`, the most."""
    tol: float | None
    n_rows: int | None
    noise: np.ndarray
    """(n,)."""
    preprocessing: Preprocessing
    missing: str
    seed: int

    def record(self) -> dict[str, Any]:
        """For the report."""
        return {
            "n_blocks": self.n_blocks,
            "tol": self.tol,
            "n_rows": self.n_rows,
            **super().record(),
            "noise": "given" if np.ptp(self.noise) else float(self.noise[0]) or None,
            "missing": self.missing,
            "seed": self.seed,
            **self.preprocessing.record(),
        }


def checked_request(
    matrix: Matrix, arguments: Mapping[str, Any], annotations: Annotations | None
) -> Request:
    def optional(name: str, check: Any) -> Any:
        return None if arguments[name] is None else check(name, arguments[name])

    tol = optional("tol", fraction)
    n_blocks = optional("n_blocks", whole_number)
    if tol is not None and n_blocks is not None:
        raise InputError("tol finds how many blocks are needed. Leave out n_blocks, or tol.")
    wishes = checked_wishes(matrix, arguments, annotations)
    allowed = matrix.block_count - len(wishes.exclude_blocks)
    if n_blocks is not None:
        wishes.check_count(n_blocks, matrix)
    elif tol is not None:
        n_blocks = max(len(wishes.blocks), min(allowed, MOST_BLOCKS_FOR_TOL))
    elif wishes.max_cost is None:
        n_blocks = len(wishes.blocks) or max(1, min(DEFAULT_BLOCKS, allowed // 2))
    steps = (arguments["center"], arguments["scale"], arguments["weights"])
    return Request(
        **vars(wishes),
        n_blocks=wishes.affordable(n_blocks or allowed),
        tol=tol,
        n_rows=optional("n_rows", lambda name, count: whole_number(name, count, least=2)),
        noise=_checked_noise(arguments["noise"], matrix, annotations),
        preprocessing=checked_preprocessing(matrix, *steps),
        missing=one_of("missing", arguments["missing"], ("raise", "mean")),
        seed=checked_seed(arguments["seed"]),
    )


def _checked_noise(noise: Any, matrix: Matrix, annotations: Annotations | None) -> np.ndarray:
    n = matrix.shape[1]
    if noise is None or isinstance(noise, int | float | np.number):
        return np.broadcast_to(amount("noise", 0 if noise is None else noise), n)
    labels = matrix.labels_or_bare
    given = side_values(looked_up(noise, labels, 1, "noise", annotations), labels, 1, "noise")
    if given.dtype.kind not in "iuf":
        raise InputError(f"noise holds {given.dtype}. Give a number, or one for each column.")
    deviations = given.to_numpy(float, na_value=np.nan)
    if len(wrong := np.flatnonzero(~np.isfinite(deviations) | (deviations < 0))):
        raise InputError(
            f"noise must be finite and at least 0, but that of {labels.describe(1, wrong[0])} is "
            "not. Give a standard deviation for every column, even one that is never read."
        )
    return deviations[matrix.user_columns(np.arange(n))]


@dataclass(frozen=True, eq=False)
class Job:
    """A run that has read nothing."""

    matrix: Matrix
    index: RowIndex | None
    only_index: bool
    request: Request
    resources: Resources

    @property
    def likely_columns(self) -> float:
        """About how many columns will be chosen."""
        request = self.request
        count = request.purpose.likely_count(request.n_blocks if request.tol is None else 2)
        return float(max(count, len(request.blocks)) * self.matrix.mean_width)

    def rows_for(self, columns: float) -> int:
        """How many rows are worth having for so many chosen columns, and fit in memory."""
        m, n = self.matrix.shape
        resources = self.resources
        row_bytes = n * np.result_type(self.matrix.dtype, np.float32).itemsize
        room = MEMORY_SHARE * resources.memory * resources.total_threads / resources.threads
        most = min(m, max(64, room // row_bytes))
        if self.request.n_rows is not None:
            return int(min(most, self.request.n_rows))
        wanted = np.clip(ROWS_A_COLUMN * columns, FEWEST_ROWS, MOST_ROWS)
        wanted = min(wanted, max(FIT_FLOPS / columns**2, FIT_FLOPS ** (1 / 3)))
        return int(min(most, wanted, max(256, bytes_of_tiles(SAMPLE_TILES) // row_bytes)))

    def draw(self, count: int) -> Draw:
        """About so many rows: from the index, unless the matrix's own are well worth their cost."""
        matrix = self.matrix
        rng = stream(self.request.seed, "rows")
        own = Draw(matrix, None, spread_rows(matrix, count, rng))
        if (target := self.request.purpose.target) is not None:
            own = Draw(matrix, None, *target.with_rare_rows(own.numbers, rng))
        index = self.index
        if index is None:
            return own
        is_enough = 2 * len(index.rows) >= count and len(index.rows) >= min(count, FEWEST_ROWS // 2)
        is_dear = own.rows_decoded * matrix.nbytes / matrix.shape[0] > bytes_of_tiles(SAMPLE_TILES)
        if self.only_index or (own.weights is None and (is_enough or is_dear)):
            return Draw(matrix, index, np.sort(index.order(rng)[:count]))
        return own


def plan_of(job: Job, draw: Draw) -> ReadPlan:
    """The reads and the memory of a run on these rows."""
    matrix = job.matrix
    source = draw.ordered.as_stored
    n = matrix.shape[1]
    chunks = 0
    if source.chunked:
        chunks = len(source.rows.chunks_holding(draw.positions)) * len(source.columns.chunk_sizes)
    decoded = draw.rows_decoded * n * matrix.dtype.itemsize
    resources = job.resources
    panel = len(draw.numbers) * int(np.diff(draw.panel_edges).max()) * draw.dtype.itemsize
    each = max(reading_bytes(source, draw.tile_bytes) + draw.tile_bytes, 4 * panel)
    # The rows, and a basis of up to half their size.
    held = 1.5 * draw.nbytes + sent_bytes(source, draw.nbytes, resources)
    peak = peak_bytes(resources, each) + held * resources.threads / resources.total_threads
    if resources.holder == "this process":
        peak += _callers_bytes(job, draw)
    from_index = draw.index is not None
    advice = _scan_advice(job, draw, decoded)
    return ReadPlan(
        source=matrix.name,
        shape=matrix.shape,
        dtype=matrix.dtype.name,
        block_count=matrix.eligible_count,
        n_rows=len(draw.numbers),
        n_blocks=job.request.n_blocks,
        index=str(draw.index.place) if draw.index else None,
        steps=(Step("rows", "index" if from_index else "matrix", chunks, decoded),),
        exact=job.request.tol is None and job.request.max_cost is None,
        chunks_read=0 if from_index else chunks,
        index_chunks_read=chunks if from_index else 0,
        decoded_bytes=decoded,
        share_read=decoded / matrix.nbytes,
        scanned_rows=(),
        rows_from_index=tuple(draw.numbers.tolist()) if from_index else (),
        factor_bytes=draw.nbytes,
        peak_memory=int(peak),
        memory_limit=resources.memory,
        settings=job.request.record(),
        notes=(
            *matrix.notes,
            *matrix.read_notes,
            *(draw.index.notes if draw.index else ()),
            *advice,
        ),
    )


def _callers_bytes(job: Job, draw: Draw) -> float:
    """What the calling process needs for the columns, the graph, the pool and the fit."""
    p = len(draw.numbers)
    n = job.matrix.shape[1]
    pool = 5 * min(p * n, SIZES.pool_entries)
    fit = 4 * p * min(n, job.likely_columns) + 3 * p * min(p, n, FEWEST_ROWS)
    source = draw.ordered.as_stored
    bands, panels = (len(edges) - 1 for edges in draw.reads)
    graph = graph_bytes(source, bands, panels, 3, draw.rows_decoded / source.shape[0])
    graph += 2 * sent_bytes(source, draw.nbytes, job.resources)
    return BYTES_A_COLUMN * n + graph + 8 * max(pool, fit)


def _scan_advice(job: Job, draw: Draw, decoded: int) -> tuple[str, ...]:
    matrix = job.matrix
    is_wasteful = draw.rows_decoded > 20 * len(draw.numbers) and 2 * decoded > matrix.nbytes
    if not is_wasteful or decoded < 10 * SIZES.large_matrix_bytes:
        return ()
    return (
        f"The {len(draw.numbers):,} rows that a design needs lie in chunks that make up "
        f"{decoded / matrix.nbytes:.0%} of {matrix.name} ({format_bytes(matrix.nbytes)}), and all "
        "of those are read. Run bc.build_index (`blockcur index`) once, and later runs read a few "
        "percent.",
    )


@single_threaded()
def execute(job: Job, engine: Engine, quiet_scan: bool, about: dict[str, Any]) -> Network:
    """Run a job. `about` joins the settings that the report records."""
    started = time.perf_counter()
    draw = job.draw(job.rows_for(job.likely_columns))
    sample, choice, plan = _chosen(job, draw, engine, quiet_scan)
    if not plan.exact:  # Only now is it known how many columns there are to fit.
        larger = job.draw(job.rows_for(len(choice.fit.readings.positions)))
        if len(larger.numbers) >= 2 * len(draw.numbers) and plan_of(job, larger).fits:
            del sample, choice
            sample, choice, plan = _chosen(job, larger, engine, True)
    _require_tol(job, choice)
    with engine.timed("fitting"):
        network = _network(job, sample, choice, plan, about)
    seconds = {**engine.seconds, "total": time.perf_counter() - started}
    return replace(network, report=replace(network.report, seconds=seconds))


def _chosen(job: Job, draw: Draw, engine: Engine, quiet: bool) -> tuple[Sample, Choice, ReadPlan]:
    request = job.request
    plan = plan_of(job, draw)
    cure = "Pass a smaller n_rows, or use fewer threads, more memory or smaller chunks."
    require_memory(plan.peak_memory, job.resources, "This design", cure)
    if engine.client is not None:
        require_in_caller(_callers_bytes(job, draw), "This design", cure)
    for advice in () if quiet else _scan_advice(job, draw, plan.decoded_bytes):
        warn(advice)
    sample = Sample(draw, request.preprocessing, request.missing, engine)
    with engine.timed("choosing blocks"):
        chooser = Chooser(sample, request, request.noise, request.seed)
        if request.tol is None:
            return sample, chooser.choice(request.n_blocks), plan
        return sample, fewest_blocks(chooser, request.tol, request.n_blocks), plan


def _require_tol(job: Job, choice: Choice) -> None:
    request = job.request
    if request.tol is None or choice.error <= request.tol:
        return
    count = len(choice.order)
    step = 10.0 ** (math.floor(math.log10(choice.error)) - 2)
    reachable = math.ceil(1.01 * choice.error / step) * step
    cure = f"Pass tol={reachable:.3g} or more" if reachable < 1 else "Pass n_blocks instead"
    if request.max_cost is not None:
        limit = f"The best {count:,} blocks within max_cost={request.max_cost:g}"
        cure += ", or raise max_cost"
    elif count == MOST_BLOCKS_FOR_TOL:
        limit = f"The best {count:,} blocks, which is the most that tol takes,"
        cure += ", or a larger n_blocks in its place"
    else:
        limit = f"All {count:,} blocks that may be chosen"
    raise InputError(
        f"tol={request.tol:g} cannot be met. {limit} leave an error of {choice.error:.3g} on new "
        f"rows. {cure}."
    )


def _network(
    job: Job, sample: Sample, choice: Choice, plan: ReadPlan, about: dict[str, Any]
) -> Network:
    """One more pass over the held rows gives the basis and each column's error."""
    matrix = job.matrix
    engine = sample.engine
    fit = choice.fit
    expectation = choice.expectation
    read = fit.readings.positions
    p, q = fit.ridge.left.shape
    n = matrix.shape[1]
    rng = stream(job.request.seed, "profile")
    tested = max(128, RESIDUAL_FLOPS / (2 * n * min(p, 3 * q + 1)))
    residuals = held_out_residuals(choice.examples, fit, expectation.by_runs, tested, rng)
    judge = constant(_Judge.of(residuals, sample, choice, rng))
    looks = [
        task("column-errors", _Judge.errors_of, judge, panel, span)
        for panel, span in zip(sample.panels, spans_of(sample.edges), strict=True)
    ]
    mixing, combinations = basis_plan(fit, n)
    panels = sample.panels
    if combinations is not None:
        shared = constant(combinations.astype(sample.draw.dtype))
        panels = [task("basis", np.matmul, shared, panel) for panel in panels]
    found = engine.run("measuring each column", looks, panels)
    k = mixing.shape[1]
    client = engine.client
    if client is not None and fits_here((k, n), sample.draw.dtype):
        engine.bring_here(panels)
        client = None
    orientation = Orientation.of(matrix)
    basis = Tiled([panels], np.array([0, k]), sample.edges, sample.draw.dtype)
    if orientation.order is not None:
        basis = basis.regrid(basis.row_edges, sample.edges, columns=orientation.run_positions)
    residual = np.concatenate([*map(itemgetter(0), found)])
    # The columns' errors are made to agree with the whole error, which may be the more honest.
    is_unread = np.ones(n, bool)
    is_unread[read] = fit.readings.noise > 0
    measured = float(energy((residual * sample.gain)[is_unread]))
    residual *= math.sqrt(expectation.squared_error / measured) if measured else 1.0
    unscaled = replace(sample.steps, scale=False, weights=None)
    widest = unscaled.column_norms(sample.moments, p) * math.sqrt(p + 1) / (p - 0.5)
    widest = np.maximum(widest, residual)
    ratios = np.concatenate([*map(itemgetter(1), found)])
    mean = sample.mean
    offsets = mean[read]
    encoder = Encoder.of(fit, orientation.positions(read), offsets, sample.gain[read], mixing)

    def for_user(of_columns: np.ndarray) -> np.ndarray:
        return orientation.values(np.where(sample.live, of_columns, np.nan))

    return Network(
        **Chosen.layout_of(matrix),
        predictor=Predictor(encoder, basis, orientation.values(mean)),
        spread=Spread(for_user(residual), for_user(widest), p),
        gain=orientation.values(sample.gain),
        quantiles=np.quantile(ratios if len(ratios) else [0.0], LEVELS),
        error=choice.error,
        curves=Deferred(error_curves, fit, choice.error, choice.readings_of),
        dtype=inexact(matrix.dtype),
        columns=encoder.columns,
        block_order=choice.order,
        block_costs=job.request.costs,
        report=_report(job, sample, choice, plan, about),
        client=client,
    )


@dataclass(frozen=True, eq=False)
class _Judge:
    """Finds the errors of a panel's columns, in the task that has the panel."""

    residuals: Residuals
    roots: np.ndarray
    """(h,): those of the tested rows' weights."""
    readings: Readings
    """Without W."""
    blend: float
    share: float
    """Of the tested entries, how many go to find the quantiles."""
    seed: int

    @classmethod
    def of(
        cls, residuals: Residuals, sample: Sample, choice: Choice, rng: np.random.Generator
    ) -> "_Judge":
        readings = choice.fit.readings
        share = min(1, POOLED_RESIDUALS / (len(residuals.rows) * sample.matrix.shape[1]))
        roots = sample.roots[residuals.rows]
        readings = replace(readings, W=readings.W[:0])
        # Only a blend needs the noise, in the panel's units. All columns then have one gain.
        noise = residuals.noise / sample.gain[0] if choice.fit.blend else 0.0
        residuals = replace(residuals, noise=noise)
        return cls(residuals, roots, readings, choice.fit.blend, share, int(rng.integers(1 << 32)))

    def errors_of(self, panel: np.ndarray, span: slice) -> tuple[np.ndarray, np.ndarray]:
        """Each column's root mean square residual; and some residuals, each over the others'."""
        residuals = self.residuals(panel)
        h = len(residuals)
        columns = np.arange(span.start, span.stop)
        is_unread = ~np.isin(columns, self.readings.positions[self.readings.noise == 0])
        if self.blend:  # There is then one panel.
            missed = residuals[:, self.readings.positions] + self.residuals.noise
            residuals[:, is_unread] -= self.blend * self.readings.spread(missed, columns[is_unread])
        norms = column_norms(residuals)
        weights = np.square(self.roots)
        rng = np.random.default_rng([self.seed, span.start])
        candidates = np.flatnonzero(is_unread & panel.any(axis=0) if not norms.all() else is_unread)
        count = math.ceil(self.share * h * len(candidates))
        i = np.repeat(np.arange(h), rng.multinomial(count, weights / weights.sum()))
        j = candidates[rng.integers(max(1, len(candidates)), size=count)]
        # A row must not help to set the deviation that judges it, or few rows would seem too tame.
        own = np.abs(residuals[i, j]) / np.where(norms[j] > 0, norms[j], 1)
        others = np.sqrt(np.maximum(1 - own**2, 1e-12) / np.maximum(weights.sum() - weights[i], 1))
        ratios = np.minimum(own / self.roots[i] / others, WIDEST_BAND)
        return norms / math.sqrt(weights.sum()), ratios


def _report(
    job: Job, sample: Sample, choice: Choice, plan: ReadPlan, about: dict[str, Any]
) -> DesignReport:
    request = job.request
    reads = sample.engine.passes
    p = len(sample.numbers)
    notes = [] if request.target is None else list(request.target.notes)
    wanted = job.rows_for(len(choice.fit.readings.positions))
    if sample.draw.index is not None and 2 * len(sample.draw.numbers) < wanted:
        notes.append(
            f"The index has {p:,} rows, and {wanted:,} would give a better design. Pass "
            "index=False to read those from the matrix, or build an index with more index_rows."
        )
    return DesignReport(
        source=job.matrix.name,
        index=plan.index,
        rows=p,
        chunks_read=reads.chunks,
        bytes_read=reads.stored_bytes,
        share_read=reads.decoded_bytes / job.matrix.nbytes,
        masked_rows=len(sample.draw.numbers) - p,
        masked_columns=int((~sample.live).sum()),
        held_out="runs of rows" if choice.expectation.by_runs else "single rows",
        seconds={},
        settings={**request.record(), "n_blocks": len(choice.order), **about},
        notes=(*plan.notes, *notes),
    )
