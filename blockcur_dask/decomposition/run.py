"""One run from a checked request to a `Decomposition`, with what it must tell the user."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blockcur_dask.decomposition.algorithm import Answer, block_cur
from blockcur_dask.decomposition.blocks import HeldBlocks
from blockcur_dask.decomposition.optimal_core import optimal_core
from blockcur_dask.decomposition.planning import Projection, project, scan_advice, scanned_rows
from blockcur_dask.decomposition.rows.row_sample import Sample
from blockcur_dask.decomposition.rows.row_source import RowSource
from blockcur_dask.decomposition.settings import Settings
from blockcur_dask.decomposition.tolerance import grow
from blockcur_dask.errors import warn
from blockcur_dask.execution.blas import single_threaded
from blockcur_dask.execution.engine import Engine, in_task
from blockcur_dask.execution.memory import require_memory
from blockcur_dask.index.row_index import RowIndex
from blockcur_dask.maths.estimate import ENERGY, heavy_rows
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.passes.masks import hidden_warning
from blockcur_dask.passes.sweep import absence_warning
from blockcur_dask.result.factors import Decomposition, Factors, Report
from blockcur_dask.sizes import SIZES
from blockcur_dask.store.piece import ReadStats


@dataclass(frozen=True, eq=False)
class Job:
    row_source: RowSource
    index: RowIndex | None
    """The matrix's index, even if it cannot supply this run."""
    settings: Settings
    projection: Projection


def prepare(matrix: Matrix, index: RowIndex | None, settings: Settings, engine: Engine) -> Job:
    row_source = RowSource.serving(matrix, index, settings)
    projection = project(row_source, settings, engine.resources, index)
    # tol's budget is a ceiling, so it gives way to memory.
    while settings.tol and not projection.fits and (settings.n_rows > 64 or settings.n_blocks > 2):
        smaller = min(settings.n_rows, max(64, settings.n_rows * 3 // 4))
        settings = replace(settings, n_rows=smaller, n_blocks=math.ceil(settings.n_blocks * 0.6))
        projection = project(row_source, settings, engine.resources, index)
    return Job(row_source, index, settings, projection)


@single_threaded()
def execute(job: Job, engine: Engine, quiet_scan: bool, about: dict[str, Any]) -> Decomposition:
    """`about` joins the recorded settings; `quiet_scan` is for a user who declined the index."""
    started, settings, projection = time.perf_counter(), job.settings, job.projection
    cure = (
        "Use fewer rows or blocks, fewer threads or more memory, or rewrite the matrix in smaller "
        "chunks with bc.ingest."
    )
    require_memory(projection.peak_memory, engine.resources, "This decomposition", cure)
    if not quiet_scan and (advice := scan_advice(job.row_source, projection.steps, job.index)):
        warn(advice)
    engine.expect_to_hold(projection.factor_bytes)
    sample = Sample(
        job.row_source, engine, settings.missing, len(job.row_source.first_read(settings))
    )
    columns = HeldBlocks(sample)
    answer = (block_cur if settings.tol is None else grow)(sample, columns, settings)
    candidate, matrix = answer.candidate, sample.matrix
    rows, choice = candidate.rows, candidate.choice
    factors = Factors(columns.tiled(choice.columns), candidate.fit.U, sample.panels(rows.numbers))
    if settings.core == "optimal":
        factors, answer = optimal_core(sample, factors, answer)
    reads = columns.stats + engine.passes + (ReadStats() if job.row_source.index else sample.stats)
    cautions = _cautions(job, answer, reads)
    if sample.masks.hidden is not None:
        cautions.append(hidden_warning(matrix, *sample.masks.hidden))
    for caution in cautions:
        warn(caution)
    engine.seconds["total"] = time.perf_counter() - started
    means = sample.masks.means if settings.missing == "mean" else None
    if (order := matrix.columns.order) is not None:
        R, means = factors.R, None if means is None else means[np.argsort(order)]
        factors = replace(factors, R=R.regrid(R.row_edges, R.column_edges, None, np.argsort(order)))
    client = engine.client
    if in_task() and projection.factor_bytes < SIZES.spill_share * engine.resources.memory:
        # So that the task can return its result: futures would not survive the journey.
        engine.bring_here([*factors.C.flat, factors.U, *factors.R.flat])
        client = None
    lines = (rows.numbers, matrix.user_columns(choice.columns))
    return Decomposition(
        factors=factors if matrix.axis == 1 else factors.T,
        rows=lines[1 - matrix.axis],
        columns=lines[matrix.axis],
        labels=matrix.labels,
        axis=matrix.axis,
        block_order=choice.order,
        block_scores=choice.scores,
        block_edges=matrix.block_edges,
        region_order=order,
        means=means,
        row_weights=rows.weights,
        column_weights=choice.column_weights,
        evidence=answer.evidence,
        estimate=answer.estimate,
        report=_report(job, sample, answer, reads, about, cautions),
        origins=matrix.origins(),
        client=client,
    )


def _cautions(job: Job, answer: Answer, reads: ReadStats) -> list[str]:
    settings, index, matrix = job.settings, job.row_source.index, job.row_source.matrix
    cautions = [absence_warning(matrix, reads)] if reads.absent else []
    if len(heavy := heavy_rows(answer.evidence)):
        cure = "Pass row_selection='adaptive' to take them into R"
        if index is not None and not np.isin(heavy[:5], index.rows).all():
            cure = "The index lacks them; row_selection='adaptive' with index=False takes them in"
        elif settings.row_selection == "adaptive":
            cure = "Raise n_rows to take them into R"
        what = "rows" if matrix.axis else "columns"
        cautions.append(
            f"The chosen blocks reveal heavy {what} that the sampled {what} do not represent "
            f"({len(heavy)} of them, led by {heavy[:5].tolist()}), so the error is likely large "
            f"and its estimate rough. {cure}."
        )
    if settings.tol is not None and answer.estimate.value > settings.tol:
        r, g = answer.evidence.n_rows, len(answer.candidate.choice.order)
        cure = f"Raise tol, or budget (now {settings.budget:g})"
        if index is not None and r < settings.n_rows:
            cure = f"The index has only {len(index.rows)} rows: enlarge it, or pass index=False"
        cautions.append(
            f"tol={settings.tol:g} was not reached within the read budget of {r} rows and {g} "
            f"blocks; the estimated error is {answer.estimate.value:.3g}. {cure}."
        )
    return cautions


def _report(
    job: Job,
    sample: Sample,
    answer: Answer,
    reads: ReadStats,
    about: dict[str, Any],
    cautions: list[str],
) -> Report:
    matrix, candidate, means = sample.matrix, answer.candidate, sample.masks.means
    from_index = sample.stats if job.row_source.index else ReadStats()
    both = reads + from_index
    masked = (
        int(np.isnan(answer.evidence.profile[:, ENERGY]).sum()),
        0 if means is None else int(np.isnan(means).sum()),
    )
    drawn = {
        "n_rows": int(candidate.rows.counts.sum()),
        "n_blocks": int(candidate.choice.draw.counts.sum()),
    }
    return Report(
        source=matrix.name,
        index=job.projection.index,
        chunks_read=reads.chunks,
        index_chunks_read=from_index.chunks,
        total_chunks=matrix.chunked
        * len(matrix.rows.chunk_sizes)
        * len(matrix.columns.chunk_sizes),
        absent_chunks=reads.absent,
        bytes_read=both.stored_bytes,
        decoded_bytes=both.decoded_bytes,
        share_read=both.decoded_bytes / matrix.nbytes,
        scanned_rows=scanned_rows(job.row_source, sample.numbers),
        seconds=dict(sample.engine.seconds),
        svd_location=candidate.spectrum.placed.location,
        svd_pid=candidate.spectrum.placed.pid,
        row_counts=tuple(candidate.rows.counts.tolist()),
        block_counts=tuple(candidate.choice.draw.counts.tolist()),
        spare_rows=len(candidate.rows.spare),
        masked_rows=masked[1 - matrix.axis],
        masked_columns=masked[matrix.axis],
        settings={**job.settings.record(), **(drawn if job.settings.tol else {}), **about},
        notes=(*job.projection.notes, *cautions),
    )
