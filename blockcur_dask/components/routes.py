"""Which route finds the components: exact in one task, exact by the short side, or iteration."""

import math
import time
from dataclasses import replace

import numpy as np

from blockcur_dask.components import short_side
from blockcur_dask.components.analysis import Analysis, Solution, numbers_text
from blockcur_dask.components.in_memory import leading_triplets
from blockcur_dask.components.iterated import iterate, solution_of
from blockcur_dask.components.model import Model
from blockcur_dask.components.projecting import fit_own_scores
from blockcur_dask.components.short_side import ShortSide
from blockcur_dask.execution.graph import inline, task
from blockcur_dask.execution.memory import peak_bytes, reading_bytes
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.linalg.iteration import Step
from blockcur_dask.linalg.settling import SETTLED
from blockcur_dask.linalg.singular import LONGEST_EXACT_SIDE
from blockcur_dask.linalg.stripes import PROBES, Stripes, double_bytes, one_task_bytes
from blockcur_dask.maths.arrays import EPS, adjoint, join, precision

MOST_READS = 4
_STEPS_IN_MEMORY = 8
_ENOUGH = SETTLED / 2
"""The estimated angle at which the default stops. The estimate may be too low by half."""
_DEAR_IN_STEPS = 32
_DEAR_IN_OPERATIONS = 2e12
"""Past both of these, as for a very sparse matrix, a Gram matrix is not worth its time."""
_NEGLIGIBLE_SHRINKAGE = 0.01
"""Gaps that can take no more than this share from any row's scores are not worth a read."""


def components_of(run: Analysis, passes: int | None) -> Model:
    """The components by at most so many passes, or with None by the route that suits the matrix."""
    if _fits_one_task(run):
        return _model(run, _in_one_task(run), "the matrix is small", 1)
    stripes = Stripes.best(run.matrix, run.k)
    if passes is None:
        return _by_default(run, stripes)
    run.require_memory(stripes)
    only_rounding = precision(stripes.dtype) ** (2 / 3)
    step = iterate(run, run.power_pass(stripes), passes, only_rounding)
    return _iterated_model(run, step, stripes, f"passes={passes} asks for it", step.number)


def _model(run: Analysis, solution: Solution, reason: str, passes: int) -> Model:
    """The result. If gaps may have shrunk some rows' scores, one more read fits those."""
    model = run.model(solution, reason, passes)
    found = solution.triplets
    counts = found.moments.count
    # A row loses at most what a unit combination of the components has in columns with gaps.
    in_gaps = found.right[(counts > 0) & (counts < found.live.sum())]
    if not in_gaps.size or np.linalg.norm(adjoint(in_gaps) @ in_gaps, 2) <= _NEGLIGIBLE_SHRINKAGE:
        return model
    sweep = Sweep(run.matrix, run.engine, run.sweep.gaps)
    fit_own_scores(model, sweep)
    report = model.report
    model.report = replace(
        report,
        passes=report.passes + 1,
        chunks_read=report.chunks_read + sweep.stats.chunks,
        bytes_read=report.bytes_read + sweep.stats.stored_bytes,
        share_read=report.share_read + sweep.stats.decoded_bytes / run.matrix.nbytes,
        seconds={**run.engine.seconds, "total": time.perf_counter() - run.started},
    )
    return model


def _fits_one_task(run: Analysis) -> bool:
    A = run.matrix
    m, n = A.shape
    resources = run.engine.resources
    size = m * n * double_bytes(A)
    vectors = 8 * (m + n) * (4 * run.k + 20)
    alone = 2 * size + 2 * m * n * A.entry_bytes + vectors
    fits = peak_bytes(resources, reading_bytes(A), alone) <= resources.memory
    return size <= one_task_bytes() and fits


def _in_one_task(run: Analysis) -> Solution:
    """Read all of X into one task, and take its leading singular triplets there."""
    grid = run.sweep.whole()
    whole = inline(join, [inline(join, band, 1) for band in grid.nodes], 0)
    solve = task("factorise", leading_triplets, whole, run.preprocessing, run.k)
    (found,) = run.sweep.run("reading the matrix", [solve])
    return Solution(found, EPS, np.ones(run.k, bool), "exact")


def _by_default(run: Analysis, stripes: Stripes) -> Model:
    """Exactly where that costs no more than iterating would; else by iteration.

    If the iteration does not settle soon, and the exact route is open, that finishes the run.
    """
    cost = _steps_for_a_gram(stripes)
    plan, reason = _exact_plan(run, cost)
    if plan is not None and (cost <= MOST_READS or not run.has_memory_for(stripes)):
        return _model(run, short_side.solve(run, plan), reason, run.reads)
    run.require_memory(stripes)
    if run.can_hold(stripes.matrix_bytes, stripes.pass_bytes(run.engine)):
        if plan is not None:  # With no reads to save and nothing to risk, thin steps cost least.
            stripes = replace(stripes, width=plan.stripes.width)
        power_pass = run.power_pass(stripes).holding()
        steps = _STEPS_IN_MEMORY if plan is None else min(_STEPS_IN_MEMORY, int(cost))
    else:
        power_pass = run.power_pass(stripes)
        reads = MOST_READS if plan is None else MOST_READS - 2  # The exact route takes two.
        steps = reads // 2 if power_pass.rereads else reads
    step = iterate(run, power_pass, steps, _ENOUGH)
    if plan is None:
        return _iterated_model(run, step, stripes, reason, run.reads)
    if step.angles(run.k).max() < _ENOUGH:
        reason = "it settled for less than the exact route would have cost"
        return _iterated_model(run, step, stripes, reason, run.reads)
    known = step.products.moments
    span = _span(step.triplets.values, run.k)
    held = None if power_pass.in_memory is None else power_pass
    del step, power_pass
    solution = short_side.solve(run, plan, held, known, span)
    return _model(run, solution, f"{reason}, and iteration did not settle", run.reads)


def _steps_for_a_gram(stripes: Stripes) -> float:
    """How many steps of the iteration cost as much arithmetic as the short side's Gram matrix.

    For each line along the long side, the Gram matrix takes side^2 operations. A step takes two
    thin products, which run at about half of that speed, and sparse ones at a sixteenth; and then
    some work on the line's own vectors.
    """
    side = min(stripes.matrix.shape)
    density = stripes.matrix.density
    vectors = stripes.width + PROBES
    entries = side if density is None else 8 * density * side
    return side**2 / (7 * vectors * (entries + vectors))


def _exact_plan(run: Analysis, cost: float) -> tuple[ShortSide | None, str]:
    """The exact route, if it is open, and the reason either way."""
    m, n = run.matrix.shape
    side = min(m, n)
    if side > LONGEST_EXACT_SIDE:
        return None, "both sides are long"
    if cost > _DEAR_IN_STEPS and side * m * n > _DEAR_IN_OPERATIONS:
        return None, "the matrix is too sparse for the exact route to pay"
    if (plan := ShortSide.planned(run)) is None:
        return None, "in these chunks, the exact route would need more memory"
    return plan, f"there are only {side:,} {'rows' if m <= n else 'columns'}"


def _span(values: np.ndarray, k: int) -> float:
    """An upper bound on the ratio of the first singular value to the k-th, from an iteration's.

    Its values are too low, and the first by little.
    """
    return 1.5 * values[0] / values[k - 1] if values[k - 1 :].any() else math.inf


def _iterated_model(run: Analysis, step: Step, stripes: Stripes, reason: str, passes: int) -> Model:
    solution = solution_of(run, step, stripes.axis)
    if not solution.settled.all():
        run.cautions.append(_unsettled_warning(solution.settled, step.number))
    return _model(run, solution, reason, passes)


def _unsettled_warning(settled: np.ndarray, passes: int) -> str:
    numbers = numbers_text(~settled)
    several = int((~settled).sum()) > 1
    subject = f"Components {numbers} have" if several else f"Component {numbers} has"
    made = f"{passes} passes" if passes > 1 else "1 pass"
    exact = "the exact ones" if several else "the exact one"
    return (
        f"{subject} not settled after {made}, and may correlate under 0.99 with {exact}. Raise "
        f"passes (--passes) to {passes + max(2, passes)} or more. Components of nearly equal "
        "variance, as in noise, settle slowly."
    )
