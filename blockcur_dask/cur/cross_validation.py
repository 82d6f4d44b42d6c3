"""The error of `complete` on new rows, worked out when it is first asked for.

`maths.regression.prediction` has the method. All that it needs is fetched during the run, so the
figure outlives the run's cluster.
"""

import math
from dataclasses import dataclass

import numpy as np

from blockcur_dask.cur.assessment import Answer, Candidate, sampled_error
from blockcur_dask.cur.result.deferred import Deferred
from blockcur_dask.cur.result.factors import NewRowError
from blockcur_dask.cur.result.new_rows import is_pilot, pilot_examples
from blockcur_dask.cur.selection import usable_blocks
from blockcur_dask.cur.settings import Settings
from blockcur_dask.execution.graph import Node, keyed
from blockcur_dask.maths.arrays import Values, energy
from blockcur_dask.maths.estimation.extrapolation import FEWEST_HELD_OUT
from blockcur_dask.maths.regression.greedy import choose_blocks
from blockcur_dask.maths.regression.pools import ColumnPool
from blockcur_dask.maths.regression.prediction import (
    MOST_PILOT_ROWS,
    Examples,
    Readings,
    compacted,
    error_on,
    expected,
    fitted,
)
from blockcur_dask.maths.regression.purpose import Purpose
from blockcur_dask.maths.sampling import stream
from blockcur_dask.matrix.axes import edges_of, members

NEIGHBOURS_NOTE = (
    "Neighbouring rows are alike, so completion_error comes from runs of rows that were held out. "
    "It is rough, and rows much later than these may fare worse."
)


def pilot_rows(candidate: Candidate) -> Node | None:
    """The sampled rows in order, with the engine's next graph, if they are a small pilot."""
    sample = candidate.spectrum.sample
    numbers = np.sort(candidate.rows.sampled)
    matrix = sample.matrix
    if matrix.axis == 0 or not is_pilot(len(numbers), sample.most_live_rows, matrix.shape[1]):
        return None
    return sample.engine.later(keyed("cut", sample.panels(numbers).select()))


def for_new_rows(
    answer: Answer, settings: Settings, pilot: Node | None
) -> Deferred[NewRowError | None]:
    """`pilot` is from `pilot_rows`."""
    candidate = answer.candidate
    sample = candidate.spectrum.sample
    matrix = sample.matrix
    if matrix.axis == 0:  # New rows are like those outside the chosen blocks, if there are enough.
        outside = 1 - len(candidate.choice.columns) / matrix.shape[1]
        error = answer.estimate.value / math.sqrt(max(outside, 0.5))
        return Deferred.known(NewRowError(error) if outside >= 0.5 else None)
    if pilot is not None:
        return Deferred(_Pilot.error, _Pilot.of(answer, settings, pilot))
    # The sketch sees heavy rows that the sample lacks, and they cost this fit as they cost U.
    seen = sampled_error(candidate, answer.fit_errors)
    surprise = max(1.0, answer.estimate.low / (seen or np.inf))
    rows = (candidate.spectrum.F, answer.fit_errors.reduced, len(candidate.rows.numbers))
    return Deferred(_of_sample, *rows, sample.centred, surprise, settings.seed)


def _of_sample(
    F: np.ndarray, W: np.ndarray, p: int, centred: bool, surprise: float, seed: int
) -> NewRowError:
    """From the sampled rows F (k, k) and their readings W. The first p chose the blocks."""
    readings = Readings.exact(W[:p])
    examples = Examples.of(F[:p], centred).for_readings(readings)
    fit = fitted(examples, readings)
    found = expected(examples, fit, None, stream(seed, "folds"))
    error = found.error
    if p <= MOST_PILOT_ROWS and len(F) - p >= FEWEST_HELD_OUT and F[p:].any():
        # So few rows are flattered by the blocks that they chose.
        held_out = math.sqrt(error_on(F[p:], W[p:], fit, examples) / energy(F[p:]).sum())
        error = max(error, held_out) if found.by_runs else held_out
    return _with_notes(surprise * error, found.by_runs, fit.error)


def _with_notes(error: float, by_runs: bool, left_out: float) -> NewRowError:
    return NewRowError(error, (NEIGHBOURS_NOTE,) if by_runs and error > 1.5 * left_out else ())


@dataclass(frozen=True, eq=False)
class _Pilot:
    """All of a small matrix, and what a fold needs in order to choose blocks as the run did."""

    rows: Values
    """(p, n), preprocessed."""
    unit: float
    centred: bool
    is_plain: bool
    block_edges: np.ndarray
    chosen: np.ndarray
    usable: np.ndarray | None
    """The blocks that a greedy choice had before it; None if the choice did not fit the rows."""
    given: np.ndarray
    scores: np.ndarray
    purpose: Purpose
    seed: int

    @classmethod
    def of(cls, answer: Answer, settings: Settings, pilot: Node) -> "_Pilot":
        choice = answer.candidate.choice
        sample = answer.spectrum.sample
        is_free = settings.selection == "greedy" and len(choice.order) > len(settings.blocks)
        return cls(
            rows=sample.engine.value("fetching the pilot", pilot),
            unit=answer.evidence.unit,
            centred=sample.centred,
            is_plain=sample.transform.gain is None and sample.matrix.columns.order is None,
            block_edges=sample.matrix.block_edges,
            chosen=choice.order,
            usable=np.flatnonzero(usable_blocks(sample, settings)) if is_free else None,
            given=settings.blocks,
            scores=choice.scores,
            purpose=settings.purpose.of_rows(np.sort(answer.evidence.sampled)),
            seed=settings.seed,
        )

    def error(self) -> NewRowError:
        Z, live, examples = pilot_examples(self.rows, self.unit, self.centred, self.is_plain)
        edges = live.searchsorted(self.block_edges)
        rng = stream(self.seed, "folds")

        def readings_of(blocks: np.ndarray) -> Readings:
            columns = members(edges, np.sort(blocks))
            return Readings.exact(Z[:, columns], live[columns])

        def choose(rows: np.ndarray, training: Examples) -> Readings:
            usable = self.usable
            assert usable is not None
            pool = ColumnPool(Z[rows][:, members(edges, usable)], edges_of(np.diff(edges)[usable]))
            order = choose_blocks(
                pool,
                compacted(training.targets),
                np.ones(len(rows)),
                self.scores[usable],
                len(self.chosen),
                usable.searchsorted(self.given),
                rng,
                training.effects,
                self.purpose.of_rows(rows).of_blocks(usable),
            )
            return readings_of(usable[order])

        readings = readings_of(self.chosen)
        examples = examples.for_readings(readings)
        fit = fitted(examples, readings)
        # Below 1e-3, the rounding in the choice's Gram matrices would set the figure.
        chooses = self.usable is not None and fit.error > 1e-3
        found = expected(examples, fit, choose if chooses else None, rng)
        return _with_notes(found.error, found.by_runs, fit.error)
