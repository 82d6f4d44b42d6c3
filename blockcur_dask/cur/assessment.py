"""How good a candidate is: its error as the sampled rows show it, and as the sketch does."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from blockcur_dask.cur.blocks import HeldBlocks, LazyBlocks
from blockcur_dask.cur.choice import Choice, Fit, usable_blocks
from blockcur_dask.cur.new_rows import pilot_examples
from blockcur_dask.cur.result import Factors, NewRowError, is_pilot
from blockcur_dask.cur.row_spectrum import RowSpectrum
from blockcur_dask.cur.rows import Rows
from blockcur_dask.cur.settings import Settings
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import (
    Node,
    Tiled,
    constant,
    inline,
    keyed,
    reduced,
    summed,
    task,
    total,
)
from blockcur_dask.execution.sweep import Sweep
from blockcur_dask.learning.results import Deferred
from blockcur_dask.linalg.passes import triangle_node
from blockcur_dask.maths.arrays import (
    Values,
    adjoint,
    energy,
    inexact,
    precision,
    product,
    scaled,
    wide,
)
from blockcur_dask.maths.core import FitErrors, Intersection, penalty_by_sketch, row_errors
from blockcur_dask.maths.estimation import (
    ENERGY,
    FEWEST_HELD_OUT,
    Estimate,
    Evidence,
    SketchEvidence,
    estimate_error,
    estimate_of_projection,
)
from blockcur_dask.maths.greedy import ColumnPool, Purpose, ShortlistSearch, best_choice
from blockcur_dask.maths.operator import Operator
from blockcur_dask.maths.prediction import (
    MOST_PILOT_ROWS,
    Examples,
    Readings,
    compacted,
    error_on,
    expected,
    fitted,
)
from blockcur_dask.maths.preprocessing import Transform
from blockcur_dask.maths.ridge import restrained_penalty
from blockcur_dask.maths.sampling import stream
from blockcur_dask.maths.sketch import SKETCH_ROWS
from blockcur_dask.maths.spectrum import numerical_rank
from blockcur_dask.matrix.axes import edges_of, members, spans_of
from blockcur_dask.matrix.blocked_matrix import plan_tiles
from blockcur_dask.sizes import per_tile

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


# What the approximation leaves: of sampled rows, or of the summary's sketch.
#
# S (Z - C U R) = S Z - (S C) U R, and S C is just the sketch's entries in the chosen columns. So
# the sketch gives the error over every entry of Z from what a run already holds.


def walkable(R: Tiled, unit: float, height: int) -> list[tuple[slice, Node]]:
    """R / unit as `Operator`s with their columns, each narrow enough beside `height` other rows."""
    panels = R.panels(min(per_tile(height), int(np.diff(R.column_edges).max())))
    spans = spans_of(panels.column_edges)
    return [
        (span, inline(Operator, node, unit)) for span, node in zip(spans, panels.flat, strict=True)
    ]


def residuals(
    rows: Callable[[slice], Node] | None,
    coefficients: Node,
    R: list[tuple[slice, Node]],
    with_overlap: bool = False,
) -> Node:
    """For E = Y - K R, the squared norms of its rows and of its columns, and E R^H if wanted.

    `rows` gives some columns of Y (h, n), or Y is zero; `coefficients` is K (h, r); and R is
    `walkable`.
    """
    parts = [
        task("residuals", _residuals, rows and rows(span), coefficients, panel, with_overlap)
        for span, panel in R
    ]
    return summed(parts, _joined)


def _joined(parts: list[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
    of_rows, of_columns, overlap = map(list, zip(*parts, strict=True))
    return total(of_rows), np.concatenate(of_columns), total(overlap)


def _residuals(
    Y: np.ndarray | None, K: np.ndarray, panel: Operator, with_overlap: bool
) -> tuple[np.ndarray, ...]:
    """It works in Y's precision: the sketch is no more precise than that to begin with."""
    of_rows = np.zeros(len(K))
    of_columns = np.zeros(panel.shape[1])
    overlap = np.zeros_like(K)
    dtype = wide(K.dtype) if Y is None else Y.dtype
    K = -K.astype(dtype)
    E = np.empty((len(K), 0), dtype)
    for span, R in panel.slabs(dtype):
        reusable = isinstance(R, np.ndarray) and R.shape[1] == E.shape[1]
        E = np.matmul(K, R, out=E) if reusable else K @ R
        if Y is not None:
            E += Y[:, span]
        of_rows += energy(E)
        of_columns[span] = energy(E, 0)
        if with_overlap:
            overlap += E @ adjoint(R)
    return of_rows, of_columns, overlap


def sketch_errors(
    sketch: SketchEvidence, U: Node, R: Tiled, unit: float, engine: Engine
) -> np.ndarray:
    """The squared errors of the sketch's rows under another core U, in the user's orientation."""
    # The residual E becomes E + D R, where D is the fall in the coefficients. Row by row,
    # |E + D R|^2 = |E|^2 + 2 Re <D, E R^H> + |D R|^2, and the sketch has kept E R^H as `overlap`.
    change = task("residuals", _change, sketch, U)
    found = residuals(None, change, walkable(R, unit, len(sketch.errors)))
    moved, (squares, _, _) = engine.run("estimating the error", [change, found])
    return np.maximum(sketch.errors + 2 * np.vecdot(moved, sketch.overlap).real + squares, 0)


def _change(sketch: SketchEvidence, U: np.ndarray) -> np.ndarray:
    return sketch.coefficients - sketch.observed @ U


# Checking the ridge penalty against all of A's rows: in the sketch if there is one, else in C.
#
# In a banded or very uneven matrix the sampled rows have little in common, so leaving one out shows
# no harm in a large core, while other rows that share its columns are amplified wildly.


DOUBTFUL_ERROR = 0.3
"""A blow-up shows in the interval, so below this the penalty is not raised."""


def checked_penalty(blocks: Blocks, answer: Answer) -> float:
    """The fit's own penalty, or a better one. Nothing is read."""
    found = answer.fit_errors
    evidence = answer.evidence
    sketch = answer.sketch
    doubtful = answer.estimate.high >= DOUBTFUL_ERROR
    if sketch is not None and answer.sketch_coordinates is not None:
        if answer.estimate.value < sketch.resolution:
            return found.penalty
        F = answer.spectrum.targets
        return penalty_by_sketch(found, answer.sketch_coordinates, sketch, F, doubtful)
    if doubtful and evidence.profile is not None:
        return _penalty_by_blocks(blocks, answer, evidence.profile)
    return found.penalty


def _penalty_by_blocks(blocks: Blocks, answer: Answer, profile: np.ndarray) -> float:
    candidate = answer.candidate
    rows = candidate.rows
    unit = answer.evidence.unit
    r = len(rows.numbers)
    sizes = np.nan_to_num(profile[:, ENERGY]).astype(np.float64) ** 2
    inside = sizes[rows.numbers] @ rows.unsampled_per_row
    heavier = max(1.0, (sizes.sum() - sizes[rows.numbers].sum()) / (inside or np.inf))
    intersection = candidate.fit.intersection
    C = blocks.tiled(candidate.choice.columns)
    directions = task("fit-core", _directions, intersection)
    bands = C.bands(per_tile(max(r, C.shape[1] // (50 if C.sparse else 1))))
    moments = [
        task("moments", _moments, band, directions, unit, rows.numbers - span.start)
        for span, band in zip(spans_of(bands.row_edges), bands.flat, strict=True)
    ]
    penalty = answer.fit_errors.penalty
    arguments = (candidate.spectrum.targets, rows.unsampled_per_row, heavier, penalty)
    node = task("fit-core", _penalty, intersection, summed(moments), *arguments)
    return float(blocks.engine.run("checking the core", [node])[0])


def _directions(intersection: Intersection) -> np.ndarray:
    """(c, rank): W's right singular vectors, each times its singular value."""
    return product(adjoint(intersection.W), intersection.basis, intersection.unit)


def _moments(band: Values, directions: np.ndarray, unit: float, own: np.ndarray) -> np.ndarray:
    """(rank, rank): the Gram matrix of a band of C along `directions`, without rows `own`."""
    along = product(band, directions, unit)
    along[own[(own >= 0) & (own < len(along))]] = 0
    return adjoint(along) @ along


def _penalty(
    intersection: Intersection,
    moments: np.ndarray,
    targets: np.ndarray,
    unsampled_per_row: np.ndarray,
    *rest: Any,
) -> float:
    return restrained_penalty(intersection.ridge_path(targets, unsampled_per_row), moments, *rest)


# The optimal core C^+ A R^+, in one pass over A.


def optimal_core(blocks: HeldBlocks, answer: Answer) -> Answer:
    """With V = R's right singular vectors, U = C^+ (A V) V^H R^+, and the error comes with it."""
    sample = blocks.sample
    factors = answer.factors(blocks)
    matrix = sample.matrix
    engine = sample.engine
    masks = sample.masks
    evidence = answer.evidence
    spectrum = answer.spectrum
    c, r = factors.core_shape
    if spectrum.svd.rank == 0:
        return answer
    unit = spectrum.unit
    whitener = constant(spectrum.svd.whitener())
    grid = plan_tiles(matrix, longest=max(4 * (c + r), per_tile(c + r)))
    panels = grid.panels
    masked_rows = blocks.masked_rows
    bases = [task("row-basis", _basis, factors.R.select(None, p), whitener, unit) for p in panels]
    sweep = Sweep(matrix, engine, masks.gaps(masked_rows))
    transform = sample.transform
    stacked = []
    norms = []
    for rows in grid.bands:
        parts = [
            sweep.map("project", rows, panel, _projected, V, transform.at(rows, panel), unit)
            for panel, V in zip(panels, bases, strict=True)
        ]
        norms += [inline(itemgetter(1), part) for part in parts]
        Y = reduced("sum", total, [inline(itemgetter(0), part) for part in parts])
        stacked.append(inline(_beside, factors.C.select(rows), Y, unit))
    size = max(matrix.shape[0], c)
    solved = task(
        "fit-core",
        _solved,
        triangle_node(stacked, 1.0),
        whitener,
        c,
        unit,
        size,
        evidence.precision,
    )
    U = task("core", itemgetter(0), solved)
    observed = factors.C.select(evidence.sampled)
    wanted = [
        task("core", itemgetter(1), solved),
        task("row-errors", row_errors, observed, U, evidence.F),
    ]
    explained, errors, *found = sweep.run("optimal core", [*wanted, *norms], keep=[U])
    sampled = estimate_error(evidence, errors)
    estimate = estimate_of_projection(explained / sum(found), evidence.precision, sampled)
    if estimate is sampled and sampled.value > answer.estimate.value:
        return answer  # Rounding has left the optimal core worse than the ridge core.
    return with_core(blocks, replace(answer, errors=errors), U, estimate)


def _basis(panel: Values, whitener: np.ndarray, unit: float) -> np.ndarray:
    """(w, rank): a panel's rows of V, the right singular vectors of R."""
    return product(adjoint(panel), adjoint(whitener), unit)


def _projected(
    tile: Values, V: np.ndarray, transform: Transform, unit: float
) -> tuple[np.ndarray, float]:
    """A tile's share of Z V (h, rank), and of Z's squared norm."""
    Z = Operator(tile, unit, transform=transform)
    return Z.times(V), Z.squared_norm()


def _beside(C: Values, Y: np.ndarray, unit: float) -> np.ndarray:
    """A band of [C, Z V], transposed for tall-skinny QR."""
    return adjoint(np.hstack([scaled(C, unit), Y]))


def _solved(
    T: np.ndarray, whitener: np.ndarray, c: int, unit: float, size: int, precision: float
) -> tuple[np.ndarray, float]:
    """Least squares on the triangle of [C, A V]; also the energy that it explains.

    [C, A V] = Q T^H with Q orthonormal, so C^+ A V = (T_C^H)^+ T_AV^H, where T_C is T's first c
    rows and T_AV the rest. With R = G diag(s) V^H, V^H R^+ is diag(1 / s) G^H, the whitener. C U R
    is then A's projection on the spans of C and of R, so the error is what that leaves of |A|^2.
    """
    left, singular, right = np.linalg.svd(adjoint(T[:c]), full_matrices=False)
    k = numerical_rank(singular, size, precision)
    along = adjoint(left[:, :k]) @ adjoint(T[c:])
    U = adjoint(right[:k]) @ (along / singular[:k, None]) @ whitener / unit
    return U, float(energy(along).sum())


# The error of `complete` on new rows, worked out when it is first asked for.
#
# `maths.prediction` has the method. All that it needs is fetched during the run, so the
# figure outlives the run's cluster.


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
            search = ShortlistSearch(
                pool,
                compacted(training.targets),
                np.ones(len(rows)),
                self.scores[usable],
                len(self.chosen),
                rng,
                training.effects,
                self.purpose.of_rows(rows).of_blocks(usable),
            )
            return readings_of(usable[best_choice(search, usable.searchsorted(self.given))])

        readings = readings_of(self.chosen)
        examples = examples.for_readings(readings)
        fit = fitted(examples, readings)
        # Below 1e-3, the rounding in the choice's Gram matrices would set the figure.
        chooses = self.usable is not None and fit.error > 1e-3
        found = expected(examples, fit, choose if chooses else None, rng)
        return _with_notes(found.error, found.by_runs, fit.error)
