"""The error on new rows, where the fit's own figure would flatter it.

That is so for a small pilot, whose rows also chose the blocks, and for rows in time order.
`maths.regression.completion` and `maths.regression.folds` have the methods.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blockcur_dask.cur.assessment import Answer
from blockcur_dask.cur.result.factors import Decomposition
from blockcur_dask.cur.result.new_rows import pilot_of
from blockcur_dask.cur.selection import usable_blocks
from blockcur_dask.cur.settings import Settings
from blockcur_dask.execution.graph import constant, task
from blockcur_dask.maths.estimation.extrapolation import FEWEST_HELD_OUT
from blockcur_dask.maths.regression.completion import Pilot, fold_errors, held_out_errors
from blockcur_dask.maths.regression.folds import Fold, neighbours_are_alike, random_folds, run_folds
from blockcur_dask.maths.regression.ridge import MOST, fitted_share
from blockcur_dask.maths.regression.row_constraints import constraints_among
from blockcur_dask.maths.sampling import stream
from blockcur_dask.sizes import per_tile

MOST_PILOT_ROWS = 128
"""With more, choosing blocks on the same rows barely flatters the leave-one-out error."""
ROUNDING = 1e-5
"""A fold's Gram matrix cannot resolve a smaller relative error."""


@dataclass(frozen=True, eq=False)
class CrossValidation:
    errors: np.ndarray
    """The relative error on new rows: for a pilot at each of `block_counts`, else just one."""
    blend: float
    of_pilot: bool
    by_runs: bool
    """Whether runs of rows were held out, since neighbours are alike."""

    def applied_to(self, result: Decomposition) -> Decomposition:
        """The result with this figure. A pilot's replaces the fit's own; another only raises it."""
        assert result.completion_errors is not None
        plain = result.completion_errors
        errors = self.errors if self.of_pilot else np.maximum(self.errors, plain)
        report = result.report
        if self.by_runs:
            report = replace(report, settings={**report.settings, "held_out": "runs"})
        if self.by_runs and errors[-1] > 1.5 * plain[-1]:
            note = (
                "Neighbouring rows are alike, so completion_error comes from runs of rows that "
                "were held out. It is rough, and rows much later than these may fare worse."
            )
            report = replace(report, notes=(*report.notes, note))
        return replace(result, completion_errors=errors, blend=self.blend, report=report)


def cross_validated(answer: Answer, settings: Settings) -> CrossValidation | None:
    """None where the fit's own figure serves."""
    spectrum = answer.candidate.spectrum
    p = len(spectrum.numbers)
    if spectrum.sample.matrix.axis == 0:
        return None
    by_runs = neighbours_are_alike(spectrum.targets)
    if _is_small_pilot(answer, settings):
        rng = stream(settings.seed, "folds")
        folds = run_folds(p) if by_runs else random_folds(p, rng)
        errors, blend = _choosing_blocks_anew(answer, settings, folds, rng)
        return CrossValidation(errors, blend, True, by_runs)
    if by_runs and (error := _with_chosen_blocks(answer, run_folds(p))) > ROUNDING:
        return CrossValidation(np.array([error]), 0.0, False, True)
    return None


def _is_small_pilot(answer: Answer, settings: Settings) -> bool:
    """Whether R is over half of at most 128 rows, which the default method has fitted."""
    rows = answer.candidate.rows
    p = len(rows.numbers)
    n = answer.candidate.spectrum.sample.matrix.shape[1]
    default = (settings.selection, settings.core) == ("greedy", "ridge")
    fits_most = fitted_share(rows.unsampled_per_row) > MOST
    is_pilot = fits_most and len(rows.held_out) < FEWEST_HELD_OUT and rows.r > MOST * p
    small = 3 < p <= MOST_PILOT_ROWS and p <= per_tile(n)
    # Below 1e-3, the rounding in its Gram matrices would set the figure.
    return default and is_pilot and small and answer.fit_errors.new_row_error > 1e-3


def _choosing_blocks_anew(
    answer: Answer, settings: Settings, folds: list[Fold], rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The relative error at each of `block_counts`, and the blend for `complete`."""
    rows = answer.candidate.rows
    choice = answer.candidate.choice
    sample = answer.candidate.spectrum.sample
    matrix = sample.matrix
    in_order = sample.transform.gain is None and matrix.columns.order is None
    may_blend = in_order and rows.r == len(rows.sampled)
    whole = sample.panels(rows.numbers).select()
    pilot = task("cross-validate", pilot_of, whole, sample.unit, sample.centred, may_blend)
    live = sample.masks.live(np.arange(matrix.shape[1]))
    usable = np.flatnonzero(usable_blocks(sample, settings))
    edges = live.searchsorted(matrix.block_edges)
    blocks = [np.arange(edges[block], edges[block + 1]) for block in usable]
    start = usable.searchsorted(settings.blocks)
    arguments = (blocks, choice.scores[usable], (rows.r, len(choice.order)), start)
    nodes = [
        task("cross-validate", fold_errors, pilot, fold, *arguments, own)
        for fold, own in zip(folds, rng.spawn(len(folds)), strict=True)
    ]
    final = task("cross-validate", Pilot.tuned, pilot, live.searchsorted(choice.columns))
    (blend, _), *errors = sample.engine.run("cross-validating", [final, *nodes])
    sums = np.sum(errors, axis=0)
    return np.sqrt(sums[:-1] / sums[-1]), blend


def _with_chosen_blocks(answer: Answer, folds: list[Fold]) -> float:
    """The relative error over the folds, each of which fits the core again."""
    candidate = answer.candidate
    sample = candidate.spectrum.sample
    F = constant(candidate.spectrum.targets)
    p = len(candidate.rows.numbers)
    row_constraints: Any = np.ones((p, int(sample.centred)))
    if p >= sample.most_live_rows:  # Only all the rows together show other constraints.
        row_constraints = task("cross-validate", constraints_among, F, sample.centred)
    W = candidate.fit.reduced_W
    nodes = [
        task("cross-validate", held_out_errors, W, F, row_constraints, fold, candidate.rows.r)
        for fold in folds
    ]
    error, norm = np.sum(sample.engine.run("cross-validating", nodes), axis=0)
    return float(np.sqrt(error / (norm or np.inf)))
