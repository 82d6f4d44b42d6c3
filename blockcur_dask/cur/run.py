"""One run, from a checked request to a `Decomposition`."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

from blockcur_dask.cur.algorithm import block_cur, grow
from blockcur_dask.cur.assessment import (
    Answer,
    Blocks,
    block_errors,
    for_new_rows,
    optimal_core,
    pilot_rows,
)
from blockcur_dask.cur.blocks import HeldBlocks, LazyBlocks, MustReadBlocksError, obstacle_to_lazy
from blockcur_dask.cur.cautions import dominance, missed_goals, run_notes
from blockcur_dask.cur.planning import memory_needs, plan_reads, scan_advice, scanned_rows
from blockcur_dask.cur.result import Decomposition, Factors, Report
from blockcur_dask.cur.row_source import RowSource
from blockcur_dask.cur.rows import Sample
from blockcur_dask.cur.settings import Settings
from blockcur_dask.errors import warn
from blockcur_dask.execution.blas import single_threaded
from blockcur_dask.execution.dask_internals import in_task
from blockcur_dask.execution.engine import Engine, require_in_caller, require_memory
from blockcur_dask.index.row_index import RowIndex
from blockcur_dask.learning.results import Chosen, Orientation, ReadPlan
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.reading import ReadStats
from blockcur_dask.sizes import SIZES


@dataclass(frozen=True, eq=False)
class Job:
    """A run that is planned, and has read nothing."""

    row_source: RowSource
    settings: Settings
    read_plan: ReadPlan
    fallback: "Job | None" = None
    """The same run on the matrix's own rows, in case those of the index do not reach `tol`."""
    spent: tuple[ReadStats, ReadStats] | None = None
    """What the attempt before this fallback read: of the matrix, and of the index."""

    @property
    def whole_plan(self) -> ReadPlan:
        if self.fallback is None:
            return self.read_plan
        return self.read_plan.followed_by(self.fallback.read_plan)


def prepare(
    matrix: Matrix, index: RowIndex | None, settings: Settings, engine: Engine, only_index: bool
) -> Job:
    """Decide where the rows come from. With `only_index`, never from the matrix as a fallback."""
    if index is not None and settings.fewest_rows is not None:
        from_index = max(settings.fewest_rows, len(index.rows) // 2)
        settings = replace(settings, n_rows=min(settings.n_rows, from_index))
    job = _sized(RowSource.serving(matrix, index, settings), settings, engine)
    source = job.row_source
    if settings.tol is None or source.index is None or only_index:
        return job
    if source.capacity >= min(matrix.shape[0], settings.n_rows + settings.n_held_out):
        return job
    fallback = _sized(replace(source, index=None), settings, engine)
    return replace(job, fallback=fallback) if fallback.read_plan.fits else job


def _sized(source: RowSource, settings: Settings, engine: Engine) -> Job:
    """Decide where the summary comes from, and shrink default sizes to fit memory."""
    asked = settings
    own_pool = settings.row_selection == "greedy" and not (settings.row_pool or settings.tol)
    if own_pool:
        settings = replace(settings, row_pool=source.default_pool(asked.n_rows, asked))
    source = source.with_summary(settings, engine.resources)
    while not (read_plan := plan_reads(source, settings, engine.resources)).fits:
        if own_pool and settings.pool > settings.n_rows:
            settings = replace(settings, row_pool=max(settings.n_rows, settings.pool * 3 // 4))
        elif settings.n_rows > (settings.fewest_rows or settings.n_rows):
            rows = max(settings.fewest_rows or 0, settings.n_rows * 3 // 4)
            settings = replace(settings, n_rows=rows, row_pool=rows if own_pool else asked.row_pool)
        elif settings.tol and (
            settings.n_rows > 64 or settings.n_blocks > max(2, len(asked.blocks))
        ):
            rows = min(settings.n_rows, max(64, settings.n_rows * 3 // 4))
            blocks = max(len(asked.blocks), math.ceil(settings.n_blocks * 0.6))
            settings = replace(settings, n_rows=rows, n_blocks=blocks)
        else:
            break
        source = source.with_summary(settings, engine.resources)
    if settings.lazy and (obstacle := obstacle_to_lazy(source, settings)):
        raise MustReadBlocksError(f"lazy=True leaves C unread, but {obstacle}.")
    return Job(source, settings, read_plan)


@single_threaded()
def execute(
    job: Job, engine: Engine, quiet_scan: bool, about: dict[str, Any], started: float | None = None
) -> Decomposition:
    """Run a job, which may have `started` as another.

    `about` joins the settings that the report records. `quiet_scan` drops the advice to build an
    index, for a user who has declined one.
    """
    started = started or time.perf_counter()
    settings = job.settings
    read_plan = job.read_plan
    cure = (
        "Use fewer rows or blocks, fewer threads or more memory, or rewrite the matrix with "
        "bc.ingest if its chunks are very large or very many."
    )
    require_memory(read_plan.peak_memory, engine.resources, "This decomposition", cure)
    needs = memory_needs(job.row_source, settings, engine.resources, read_plan.steps)
    if engine.client is not None:
        cure = "Call it from a process with more memory, or use larger chunks if there are many."
        require_in_caller(needs.caller, "This decomposition, with its task graph,", cure)
    if not quiet_scan and (advice := scan_advice(job.row_source, read_plan.steps)):
        warn(advice)
    engine.expect_to_hold(needs.held, needs.tasks + needs.caller)
    sample = Sample(job.row_source, engine, settings)
    blocks = LazyBlocks(sample) if settings.lazy else HeldBlocks(sample)
    if settings.tol is None:
        answer = block_cur(sample, blocks, settings)
    elif (grown := grow(sample, blocks, settings, is_final=job.fallback is None)) is not None:
        answer = grown
    else:
        assert job.fallback is not None
        fallback = replace(job.fallback, spent=_reads(job, blocks))
        del sample, blocks
        return execute(fallback, engine, quiet_scan, about, started)
    if settings.core == "optimal":
        assert isinstance(blocks, HeldBlocks)
        answer = optimal_core(blocks, answer)
    result = _result(job, blocks, answer, about)
    seconds = {**engine.seconds, "total": time.perf_counter() - started}
    result = replace(result, report=replace(result.report, seconds=seconds))
    if in_task() and read_plan.factor_bytes < SIZES.spill_share * engine.resources.memory:
        # So that the task can return its result: futures would not survive the journey.
        engine.bring_here([*result.factors.C.flat, result.factors.U, *result.factors.R.flat])
        result = replace(result, client=None)
    return result


def _result(job: Job, blocks: Blocks, answer: Answer, about: dict[str, Any]) -> Decomposition:
    sample = blocks.sample
    matrix = blocks.matrix
    candidate = answer.candidate
    orientation = Orientation.of(matrix)
    choice = candidate.choice
    C = blocks.tiled(choice.columns, transformed=False)
    R = sample.as_read(answer.row_numbers, orientation.run_positions)
    factors = Factors(C, candidate.fit.U, R)
    r = answer.evidence.n_rows
    means = sample.masks.means if job.settings.missing == "mean" else None
    rows, columns = orientation.pair(answer.row_numbers, orientation.positions(choice.columns))
    pilot = pilot_rows(candidate)
    errors = block_errors(blocks, answer)
    others = answer.evidence.sampled[r:]
    has_others = matrix.axis == 1 and len(others) > 0
    result = Decomposition(
        **Chosen.layout_of(matrix),
        factors=orientation.turned(factors),
        rows=rows,
        columns=columns,
        transform=orientation.transform(sample.reported_transform),
        row_order=candidate.rows.numbers[answer.fit_errors.order],
        block_order=choice.order,
        block_scores=sample.engine.value("scoring blocks", answer.scores),
        block_costs=job.settings.costs,
        block_errors=errors,
        means=orientation.values(means) if means is not None and sample.masks.fill_axis else means,
        row_weights=candidate.rows.weights[:r],
        column_weights=choice.column_weights,
        evidence=answer.evidence,
        sketch=answer.sketch,
        estimate=answer.estimate,
        other_rows=sample.as_read(others, orientation.run_positions) if has_others else None,
        new_rows=for_new_rows(answer, job.settings, pilot),
        report=_report(job, blocks, answer, orientation, about),
        client=sample.engine.client,
    )
    return result.with_core(factors.U)


def _reads(job: Job, blocks: Blocks) -> tuple[ReadStats, ReadStats]:
    """What was read of the matrix, whole passes aside, and what of the index."""
    sample = blocks.sample
    reads, from_index = job.spent or (ReadStats(), ReadStats())
    reads += blocks.stats
    if sample.summary is not None:
        from_index += sample.summary.stats
    if job.row_source.index is None:
        return reads + sample.stats, from_index
    return reads, from_index + sample.stats


def _report(
    job: Job, blocks: Blocks, answer: Answer, orientation: Orientation, about: dict[str, Any]
) -> Report:
    """The account of the run. Its warnings are issued here, and kept as notes."""
    sample = blocks.sample
    matrix = blocks.matrix
    candidate = answer.candidate
    settings = job.settings
    reads, from_index = _reads(job, blocks)
    reads += sample.engine.passes
    notes = run_notes(sample, settings, answer)
    if (dominant := dominance(sample)) is not None:
        notes.append(f"{dominant.finding}. {dominant.cure}")
    warnings = missed_goals(sample, settings, answer)
    for message in warnings:
        warn(message)
    masked_rows, masked_columns = orientation.pair(
        matrix.shape[0] - answer.evidence.live_rows, sample.masks.count
    )
    row_counts = candidate.rows.counts[: answer.evidence.n_rows]
    both = reads + from_index
    grown = {"n_rows": int(row_counts.sum()), "n_blocks": int(candidate.choice.draw.counts.sum())}
    if settings.row_selection == "greedy":
        grown["row_pool"] = len(candidate.rows.numbers)
    return Report(
        source=matrix.name,
        index=job.read_plan.index,
        chunks_read=reads.chunks,
        index_chunks_read=from_index.chunks,
        total_chunks=matrix.chunk_count,
        absent_chunks=reads.absent,
        bytes_read=both.stored_bytes,
        decoded_bytes=both.decoded_bytes,
        share_read=both.decoded_bytes / matrix.nbytes,
        scanned_rows=scanned_rows(job.row_source, sample.numbers),
        seconds={},
        svd_location=answer.spectrum.placed.location,
        svd_pid=answer.spectrum.placed.pid,
        row_counts=tuple(row_counts.tolist()),
        block_counts=tuple(candidate.choice.draw.counts.tolist()),
        spare_rows=len(candidate.rows.held_out),
        masked_rows=masked_rows,
        masked_columns=masked_columns,
        settings={**settings.record(), **(grown if settings.tol else {}), **about},
        notes=(*job.read_plan.notes, *notes, *warnings),
        estimate_from=answer.estimate.basis,
        remainder=None if dominant is None else (dominant.remainder, dominant.rest),
    )
