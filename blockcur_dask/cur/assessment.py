"""How good a candidate is: its error as the sampled rows show it, and as the sketch does."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from blockcur_dask.cur.blocks import HeldBlocks
from blockcur_dask.cur.core_fit import Fit
from blockcur_dask.cur.lazy_blocks import LazyBlocks
from blockcur_dask.cur.result.factors import Factors
from blockcur_dask.cur.result.residuals import residuals, walkable
from blockcur_dask.cur.rows.row_sample import Rows
from blockcur_dask.cur.rows.row_spectrum import RowSpectrum
from blockcur_dask.cur.selection import Choice
from blockcur_dask.execution.graph import Node, constant, inline, task
from blockcur_dask.maths.arrays import energy, inexact, precision, product, scaled, wide
from blockcur_dask.maths.estimation.estimate import Estimate, SketchEvidence, estimate_error
from blockcur_dask.maths.estimation.extrapolation import FEWEST_HELD_OUT, Evidence
from blockcur_dask.maths.regression.core import Intersection
from blockcur_dask.maths.regression.fitting import FitErrors
from blockcur_dask.maths.sampling import stream
from blockcur_dask.maths.sketch import SKETCH_ROWS

Blocks = HeldBlocks | LazyBlocks


@dataclass(frozen=True, eq=False)
class Candidate:
    """Rows, blocks and a core, before any block is read."""

    rows: Rows
    spectrum: RowSpectrum
    choice: Choice
    fit: Fit


@dataclass(frozen=True, eq=False)
class Answer:
    """A candidate whose core has been fitted, with the evidence for its error."""

    candidate: Candidate
    fit_errors: FitErrors
    spectrum: RowSpectrum
    """That of R itself, where the candidate's is of the whole pool."""
    scores: Node
    """R's block scores. They come with a later graph."""
    evidence: Evidence
    errors: np.ndarray
    """(k,): the sampled rows' squared errors, in the order of `evidence.sampled`."""
    estimate: Estimate
    sketch: SketchEvidence | None = None
    column_errors: np.ndarray | None = None
    """(n,): the squared error of each column, up to a common factor, if the sketch gave it."""
    sketch_coordinates: np.ndarray | None = None
    """(s, rank): the sketch along W's right singular vectors, if it can judge the penalty."""

    @property
    def row_numbers(self) -> np.ndarray:
        """R's rows, sorted."""
        return self.spectrum.numbers

    def factors(self, blocks: Blocks) -> Factors:
        """The preprocessed C and R, and U, in the run's orientation."""
        C = blocks.tiled(self.candidate.choice.columns)
        return Factors(C, self.candidate.fit.U, blocks.sample.panels(self.row_numbers))


def fit_errors_of(candidate: Candidate) -> FitErrors:
    """Run the candidate's fit, if it has not run, and return its errors. U stays where it is."""
    fit = candidate.fit
    engine = candidate.spectrum.sample.engine
    errors: FitErrors = engine.run("fitting the core", [fit.errors], fit.nodes)[0]
    return errors


def sampled_error(candidate: Candidate, found: FitErrors, examples: slice = slice(None)) -> float:
    """A's relative error as the sampled rows alone suggest it.

    `examples` picks the held-out rows that stand for the rows which were not sampled.
    """
    p = len(candidate.rows.numbers)
    norms = energy(candidate.spectrum.F)
    outside = candidate.spectrum.sample.matrix.shape[0] - p
    typical = found.errors[p:][examples]
    if len(typical) == 0:
        typical = found.errors[:p] + found.optimism
        if (
            p - len(found.order) >= FEWEST_HELD_OUT
        ):  # R's own rows lie in its span, as no others do.
            typical = np.delete(typical, found.order)
    error = found.errors[:p].sum() + outside * typical.mean()
    return float(np.sqrt(error / (norms.mean() * (p + outside) or 1.0)))


def profile_for(
    blocks: HeldBlocks, candidate: Candidate, found: FitErrors, seed: int
) -> np.ndarray:
    """(m, 2): what C shows of every row, given the fit."""
    rng = stream(seed, "profile")
    intersection = candidate.fit.intersection
    probe = task("profile-rows", Intersection.novelty_probe, intersection, found.penalty, rng)
    return blocks.profile(candidate.choice, probe)


def assessed(
    blocks: Blocks,
    candidate: Candidate,
    found: FitErrors,
    profile: np.ndarray | None,
    sketched: Node,
) -> Answer:
    """The answer, with R's own SVD and the error that the best evidence gives.

    `sketched` is from `sketch_task`.
    """
    sample = blocks.sample
    matrix = blocks.matrix
    rows = candidate.rows
    p = len(rows.numbers)
    r = len(found.order)
    kept = np.sort(found.order)
    positions = np.r_[kept, np.setdiff1d(np.arange(len(rows.sampled)), kept)]
    spectrum = candidate.spectrum.reordered(positions, r)
    evidence = Evidence(
        sampled=rows.sampled[positions],
        n_rows=r,
        F=spectrum.F,
        live_rows=blocks.live_rows,
        profile=profile,
        optimism=found.optimism[positions[:p]],
        spread=(matrix.shape[1] - sample.masks.count) / len(candidate.choice.columns),
        precision=precision(matrix.dtype),
        unit=spectrum.unit,
    )
    scores = constant(candidate.choice.scores) if r == p else spectrum.block_scores()
    errors = found.errors[positions]
    sketch, column_errors, coordinates = blocks.engine.value("estimating the error", sketched)
    with blocks.engine.timed("estimating the error"):
        estimate = estimate_error(evidence, errors, sketch)
    return Answer(
        candidate,
        found,
        spectrum,
        scores,
        evidence,
        errors,
        estimate,
        sketch,
        column_errors,
        coordinates,
    )


def with_core(blocks: Blocks, answer: Answer, U: Node, estimate: Estimate) -> Answer:
    """The answer with another core for the same C and R, whose error is known."""
    candidate = replace(answer.candidate, fit=replace(answer.candidate.fit, U=U))
    sketched = sketch_task(blocks, candidate)
    sketch, column_errors, _ = blocks.engine.value("estimating the error", sketched)
    return replace(
        answer, candidate=candidate, estimate=estimate, sketch=sketch, column_errors=column_errors
    )


def sketch_task(blocks: Blocks, candidate: Candidate) -> Node:
    """What the summary's sketch shows of the fit. It comes with the engine's next graph.

    That is the last three fields of an `Answer`, which are None if there is no use for a sketch.
    With `axis=0` the blocks must have been read.
    """
    sample = blocks.sample
    summary = sample.summary
    numbers = candidate.rows.numbers
    if summary is None or not sample.sketch_applies or len(numbers) >= sample.most_live_rows:
        return constant((None, None, None))
    unit = sample.unit
    fit = candidate.fit
    rows = summary.sketched(sample.preprocessing, unit)
    kept = inline(_kept_rows, fit.errors)
    if blocks.matrix.axis == 1:
        observed = task("sketch-of-c", scaled, rows(candidate.choice.columns), 1 / unit)
        U = fit.U
        R = sample.walkable(numbers, kept)
    else:  # The summary's columns are the user's, which are then the run's rows.
        in_R = inline(partial(np.take, axis=1), rows(numbers), kept)
        observed = task("sketch-of-c", scaled, in_R, 1 / unit)
        U = task("core", np.transpose, fit.U)
        R = walkable(blocks.tiled(candidate.choice.columns).T, unit, SKETCH_ROWS)
    coefficients = task("sketch-of-c", np.matmul, observed, U)
    coordinates = None
    if sample.row_source.sketched:
        coordinates = task("sketch-of-c", Intersection.coordinates_of, fit.intersection, observed)
    sums = residuals(rows, coefficients, R, with_overlap=True)
    about = (float(energy(sample.column_norms / unit)), precision(summary.sketch.dtype))
    arguments = (observed, coefficients, sums, about, coordinates, blocks.matrix.axis)
    return sample.engine.later(task("sketch-errors", _sketch_findings, *arguments))


def _kept_rows(found: FitErrors) -> np.ndarray:
    return np.sort(found.order)


def _sketch_findings(
    observed: np.ndarray,
    coefficients: np.ndarray,
    sums: tuple[np.ndarray, ...],
    about: tuple[float, float],
    coordinates: np.ndarray | None,
    axis: int,
) -> tuple[SketchEvidence, np.ndarray | None, np.ndarray | None]:
    errors, of_columns, overlap = sums
    sketch = SketchEvidence(errors, observed, coefficients, overlap, *about)
    return sketch, of_columns if axis else None, coordinates


def block_errors(blocks: Blocks, answer: Answer) -> np.ndarray:
    """Each block's error, relative to all of A: their squares add up to the estimate's."""
    sample = blocks.sample
    rows = answer.candidate.rows
    squares = answer.column_errors
    every_row = answer.evidence.covers_every_row
    if squares is None or every_row:
        few = every_row or len(rows.held_out) < FEWEST_HELD_OUT
        numbers = rows.sampled if few else rows.held_out
        examples = sample.panels(numbers)
        observed = sample.intersection(numbers, answer.candidate.choice.columns)
        dtype = (wide if every_row else inexact)(examples.dtype)
        coefficients = task("residuals", product, observed, answer.candidate.fit.U)

        def of(span: slice) -> Node:
            return inline(scaled, examples.select(None, span), answer.evidence.unit, dtype)

        sums = residuals(of, coefficients, sample.walkable(answer.row_numbers))
        squares = blocks.engine.run("estimating the error", [sums])[0][1]
    squares = np.add.reduceat(squares, blocks.matrix.block_edges[:-1])
    return answer.estimate.value * np.sqrt(squares / (squares.sum() or 1.0))
