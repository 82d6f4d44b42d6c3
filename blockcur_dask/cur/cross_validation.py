"""The error on new rows, and the blend for `complete`: each worked out when first asked for.

The fit's own figure flatters it if most of A's rows were fitted, if those also chose the blocks, or
if they are in time order. `maths.regression.completion` and `maths.regression.folds` have the
methods. All that they need is fetched during the run, so they outlive its cluster.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from blockcur_dask.cur.assessment import Answer, Candidate
from blockcur_dask.cur.core_fit import examples_for
from blockcur_dask.cur.result.deferred import Deferred
from blockcur_dask.cur.result.factors import NewRowErrors
from blockcur_dask.cur.result.new_rows import pilot_of
from blockcur_dask.cur.selection import usable_blocks
from blockcur_dask.cur.settings import Settings
from blockcur_dask.execution.graph import Node, keyed
from blockcur_dask.maths.arrays import Values, energy
from blockcur_dask.maths.estimation.extrapolation import FEWEST_HELD_OUT
from blockcur_dask.maths.regression.completion import Pilot, fold_errors, held_out_errors
from blockcur_dask.maths.regression.fitting import Examples, fit_for_new_rows, new_row_error
from blockcur_dask.maths.regression.folds import Fold, neighbours_are_alike, random_folds, run_folds
from blockcur_dask.maths.regression.purpose import Purpose
from blockcur_dask.maths.regression.ridge import MOST, fitted_share
from blockcur_dask.maths.regression.row_constraints import constraints_among
from blockcur_dask.maths.sampling import stream
from blockcur_dask.sizes import per_tile

MOST_PILOT_ROWS = 128
"""With more, choosing blocks on the same rows barely flatters the leave-one-out error."""
ROUNDING = 1e-5
"""A fold's Gram matrix cannot resolve a smaller relative error."""
NEIGHBOURS_NOTE = (
    "Neighbouring rows are alike, so completion_error comes from runs of rows that were held out. "
    "It is rough, and rows much later than these may fare worse."
)


def pilot_rows(candidate: Candidate, settings: Settings) -> Node | None:
    """The fitted rows, with the engine's next graph, if they are a small pilot.

    That is where R is over half of at most 128 rows, which the default method has fitted.
    """
    rows = candidate.rows
    sample = candidate.spectrum.sample
    p = len(rows.numbers)
    default = (settings.selection, settings.core) == ("greedy", "ridge")
    fits_most = fitted_share(rows.unsampled_per_row) > MOST
    is_pilot = fits_most and len(rows.held_out) < FEWEST_HELD_OUT and rows.r > MOST * p
    small = 3 < p <= MOST_PILOT_ROWS and p <= per_tile(sample.matrix.shape[1])
    if not (sample.matrix.axis == 1 and default and is_pilot and small):
        return None
    return sample.engine.later(keyed("cut", sample.panels(rows.numbers).select()))


def for_new_rows(
    answer: Answer, settings: Settings, pilot: Node | None
) -> tuple[Deferred[NewRowErrors | None], Deferred[float]]:
    """The errors on new rows, and the blend. `pilot` is from `pilot_rows`."""
    candidate = answer.candidate
    sample = candidate.spectrum.sample
    matrix = sample.matrix
    if matrix.axis == 0:  # New rows are like those outside the chosen blocks, if there are enough.
        outside = 1 - len(candidate.choice.columns) / matrix.shape[1]
        error = answer.estimate.value / math.sqrt(max(outside, 0.5))
        errors = NewRowErrors(np.array([error])) if outside >= 0.5 else None
        return Deferred.known(errors), Deferred.known(0.0)
    study = _Study(
        examples=examples_for(
            candidate.spectrum, candidate.rows, settings, answer.fit_errors.order
        ),
        reduced=answer.fit_errors.reduced,
        own=_own_error(answer),
        estimate=answer.estimate.value,
        is_ridge=settings.core == "ridge",
        has_every_row=len(candidate.rows.numbers) >= sample.most_live_rows,
        choice=None if pilot is None else _PilotChoice.of(answer, settings, pilot),
    )
    return Deferred(_Study.errors, study), Deferred(_Study.blend, study)


def _own_error(answer: Answer) -> float:
    """The relative error of rows outside the fit: of held-out ones, or of all that a sketch saw."""
    evidence = answer.evidence
    sketch = answer.sketch
    few_held_out = len(answer.errors) - len(evidence.optimism) < FEWEST_HELD_OUT
    if sketch is not None and few_held_out:
        outside = sketch.norm - energy(evidence.F).sum()
        if outside > MOST * sketch.norm:
            error = answer.estimate.value**2 * sketch.norm - answer.errors.sum()
            return math.sqrt(max(error, 0) / outside)
    return new_row_error(evidence.F, answer.errors, evidence.optimism)


@dataclass(frozen=True, eq=False)
class _PilotChoice:
    """What a fold needs in order to choose blocks as the run did."""

    rows: Values
    """(p, n), preprocessed."""
    may_blend: bool
    block_edges: np.ndarray
    usable: np.ndarray
    """The numbers of the blocks that may be chosen."""
    given: np.ndarray
    scores: np.ndarray
    columns: np.ndarray
    count: int
    purpose: Purpose
    """For the fitted rows and the usable blocks."""

    @classmethod
    def of(cls, answer: Answer, settings: Settings, pilot: Node) -> "_PilotChoice":
        choice = answer.candidate.choice
        sample = answer.spectrum.sample
        in_order = sample.transform.gain is None and sample.matrix.columns.order is None
        usable = np.flatnonzero(usable_blocks(sample, settings))
        return cls(
            rows=sample.engine.value("fetching the pilot", pilot),
            may_blend=in_order and answer.evidence.n_rows == len(answer.evidence.sampled),
            block_edges=sample.matrix.block_edges,
            usable=usable,
            given=settings.blocks,
            scores=choice.scores,
            columns=choice.columns,
            count=len(choice.order),
            purpose=settings.purpose.of_rows(answer.candidate.rows.numbers).of_blocks(usable),
        )


@dataclass(frozen=True, eq=False)
class _Study:
    examples: Examples
    reduced: np.ndarray
    """See `FitErrors.reduced`."""
    own: float
    estimate: float
    is_ridge: bool
    has_every_row: bool
    choice: _PilotChoice | None

    def errors(self) -> NewRowErrors:
        p = len(self._F)
        plain = max(self._uncrossed, self.estimate)
        by_runs = neighbours_are_alike(self._F)
        if self._pilot is not None:
            rng = stream(self.examples.seed, "folds")
            folds = run_folds(p) if by_runs else random_folds(p, rng)
            errors = self._choosing_blocks_anew(self._pilot, folds, rng)
        elif by_runs and (error := self._with_chosen_blocks(run_folds(p))) > ROUNDING:
            errors = np.array([max(error, plain)])
        else:
            return NewRowErrors(np.array([plain]))
        notes = (NEIGHBOURS_NOTE,) if by_runs and errors[-1] > 1.5 * plain else ()
        return NewRowErrors(errors, by_runs, notes)

    def blend(self) -> float:
        if self.choice is None or not self.choice.may_blend or self._pilot is None:
            return 0.0
        return self._pilot.tuned(self._pilot.positions.searchsorted(self.choice.columns))[0]

    @property
    def _F(self) -> np.ndarray:
        """(p, p): the fitted rows, in the matrix's order."""
        p = len(self.examples.unsampled_per_row)
        return self.examples.F[:p, :p]

    @property
    def _kept(self) -> np.ndarray:
        assert self.examples.kept is not None
        return np.sort(self.examples.kept)

    @property
    def _observed(self) -> np.ndarray:
        """`reduced`, with a column even if W is zero."""
        return self.reduced if self.reduced.size else np.zeros((len(self.reduced), 1))

    @cached_property
    def _uncrossed(self) -> float:
        """The error without cross-validation. If most rows were fitted, it is a new fit's."""
        if not self.examples.are_most_rows:
            return self.own
        _, refitted = fit_for_new_rows(self._observed, replace(self.examples, unit=1.0), self._kept)
        return refitted if self.is_ridge else max(self.own, refitted)

    @cached_property
    def _pilot(self) -> Pilot | None:
        # Below 1e-3, the rounding in its Gram matrices would set the figure.
        if self.choice is None or self._uncrossed <= 1e-3:
            return None
        examples = self.examples
        return pilot_of(self.choice.rows, examples.unit, examples.centred, self.choice.may_blend)

    def _choosing_blocks_anew(
        self, pilot: Pilot, folds: list[Fold], rng: np.random.Generator
    ) -> np.ndarray:
        """The relative error at each of `block_counts`."""
        choice = self.choice
        assert choice is not None
        edges = pilot.positions.searchsorted(choice.block_edges).tolist()
        blocks = [np.arange(edges[block], edges[block + 1]) for block in choice.usable]
        start = choice.usable.searchsorted(choice.given)
        arguments = (blocks, choice.scores[choice.usable], (len(self._kept), choice.count), start)
        found = [
            fold_errors(pilot, fold, *arguments, choice.purpose, own)
            for fold, own in zip(folds, rng.spawn(len(folds)), strict=True)
        ]
        sums = np.sum(found, axis=0)
        return np.sqrt(sums[:-1] / sums[-1])

    def _with_chosen_blocks(self, folds: list[Fold]) -> float:
        """The relative error over the folds, each of which fits the core again."""
        F = self._F
        centred = self.examples.centred
        row_constraints = np.ones((len(F), int(centred)))
        if self.has_every_row:  # Only all the rows together show other constraints.
            row_constraints = constraints_among(F, centred)
        W = self._observed[: len(F)]
        found = [held_out_errors(W, F, row_constraints, fold, len(self._kept)) for fold in folds]
        error, norm = np.sum(found, axis=0)
        return float(np.sqrt(error / (norm or np.inf)))
