"""How good a candidate is: its error as the sampled rows show it, and as the sketch does."""

from dataclasses import dataclass, replace

import numpy as np

from blockcur_dask.cur.blocks import HeldBlocks
from blockcur_dask.cur.core_fit import Fit
from blockcur_dask.cur.result.factors import Factors
from blockcur_dask.cur.result.residuals import residuals
from blockcur_dask.cur.rows.row_sample import Rows
from blockcur_dask.cur.rows.row_spectrum import RowSpectrum
from blockcur_dask.cur.selection import Choice
from blockcur_dask.execution.graph import Node, inline, task
from blockcur_dask.maths.arrays import energy, inexact, precision, product, scaled, wide
from blockcur_dask.maths.estimation.estimate import Estimate, SketchEvidence, estimate_error
from blockcur_dask.maths.estimation.extrapolation import FEWEST_HELD_OUT, Evidence
from blockcur_dask.maths.regression.fitting import FitErrors
from blockcur_dask.maths.statistics.sketch import SKETCH_ROWS


@dataclass(frozen=True, eq=False)
class Candidate:
    """Rows, blocks and a core, before any block is read."""

    rows: Rows
    spectrum: RowSpectrum
    choice: Choice
    fit: Fit


@dataclass(frozen=True, eq=False)
class Answer:
    """A candidate whose blocks have been read."""

    candidate: Candidate
    fit_errors: FitErrors
    evidence: Evidence
    estimate: Estimate
    sketch: SketchEvidence | None = None
    column_errors: np.ndarray | None = None
    """(n,): the squared error of each column, up to a common factor, if the sketch gave it."""

    @property
    def row_numbers(self) -> np.ndarray:
        """R's rows, sorted."""
        return self.candidate.rows.numbers[np.sort(self.fit_errors.order)]

    def factors(self, blocks: HeldBlocks, transformed: bool = True) -> Factors:
        """C, U and R in the run's orientation. U is always for the preprocessed C and R."""
        C = blocks.tiled(self.candidate.choice.columns, transformed)
        return Factors(C, self.candidate.fit.U, blocks.sample.panels(self.row_numbers, transformed))


def fit_errors_of(candidate: Candidate) -> FitErrors:
    """Run the candidate's fit, if it has not run, and return its errors. U stays where it is."""
    fit = candidate.fit
    engine = candidate.spectrum.sample.engine
    errors: FitErrors = engine.run(
        "fitting the core", [fit.errors], [fit.U, fit.probe, fit.errors, fit.reduced_W]
    )[0]
    return errors


def sampled_error(candidate: Candidate, examples: slice = slice(None)) -> float:
    """A's relative error as the sampled rows alone suggest it, before any block is read.

    `examples` picks the held-out rows that stand for the rows which were not sampled.
    """
    found = fit_errors_of(candidate)
    p = len(candidate.rows.numbers)
    norms = energy(candidate.spectrum.F)
    outside = candidate.spectrum.sample.matrix.shape[0] - p
    typical = found.errors[p:][examples]
    if len(typical) == 0:
        typical = found.errors[:p] + found.optimism
    error = found.errors[:p].sum() + outside * typical.mean()
    return float(np.sqrt(error / (norms.mean() * (p + outside) or 1.0)))


def assessed(
    blocks: HeldBlocks, candidate: Candidate, found: FitErrors, profile: np.ndarray
) -> Answer:
    """The answer with its error estimated from the sampled rows and the `profile` (m, 2)."""
    matrix = blocks.matrix
    columns = candidate.choice.columns
    live = len(blocks.sample.masks.live(np.arange(matrix.shape[1])))
    evidence = Evidence(
        sampled=candidate.rows.sampled,
        n_rows=len(found.order),
        F=candidate.spectrum.F,
        profile=profile,
        optimism=found.optimism,
        spread=live / len(columns),
        precision=precision(matrix.dtype),
        unit=candidate.spectrum.unit,
    )
    with blocks.engine.timed("estimating the error"):
        return Answer(candidate, found, evidence, estimate_error(evidence, found.errors))


def with_sketch(blocks: HeldBlocks, answer: Answer) -> Answer:
    """The answer with the estimate that the summary's sketch gives, if there is one."""
    sample = blocks.sample
    unit = answer.evidence.unit
    axis = blocks.matrix.axis
    summary = sample.summary
    if summary is None or not sample.sketch_applies:
        return answer
    Z = answer.factors(blocks)
    columns = answer.candidate.choice.columns
    if axis == 0:  # The summary's columns are the user's, which are then the run's rows.
        Z = Z.T
        columns = answer.row_numbers
    rows = summary.sketched(sample.preprocessing, unit)
    observed = task("sketch-of-c", scaled, rows(columns), 1 / unit)
    coefficients = task("sketch-of-c", np.matmul, observed, Z.U)
    sums = residuals(rows, coefficients, Z.R, unit, SKETCH_ROWS)
    seen, K, found = blocks.engine.run("estimating the error", [observed, coefficients, sums])
    errors, of_columns, overlap = found
    norm = float(energy(summary.column_norms(sample.preprocessing) / unit))
    sketch = SketchEvidence(errors, seen, K, overlap, norm, precision(summary.sketch.dtype))
    estimate = estimate_error(answer.evidence, answer.fit_errors.errors, sketch)
    return replace(
        answer, estimate=estimate, sketch=sketch, column_errors=of_columns if axis else None
    )


def block_errors(blocks: HeldBlocks, answer: Answer) -> np.ndarray:
    """Each block's error, relative to all of A: their squares add up to the estimate's."""
    sample = blocks.sample
    rows = answer.candidate.rows
    squares = answer.column_errors
    every_row = answer.evidence.covers_every_row
    if squares is None or every_row:
        few = every_row or len(rows.held_out) < FEWEST_HELD_OUT
        numbers = rows.sampled if few else rows.held_out
        unit = answer.evidence.unit
        Z = answer.factors(blocks)
        examples = sample.panels(numbers)
        observed = sample.intersection(numbers, answer.candidate.choice.columns)
        dtype = (wide if every_row else inexact)(examples.dtype)
        coefficients = task("residuals", product, observed, Z.U)

        def of(span: slice) -> Node:
            return inline(scaled, examples.select(None, span), unit, dtype)

        sums = residuals(of, coefficients, Z.R, unit, len(numbers))
        squares = blocks.engine.run("estimating the error", [sums])[0][1]
    squares = np.add.reduceat(squares, blocks.matrix.block_edges[:-1])
    return answer.estimate.value * np.sqrt(squares / (squares.sum() or 1.0))
