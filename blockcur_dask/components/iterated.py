"""Components by block Krylov iteration, from a sample or from random vectors."""

import numpy as np

from blockcur_dask.components.analysis import Analysis, Solution
from blockcur_dask.components.in_memory import Triplets, leading_triplets
from blockcur_dask.linalg.iteration import Step, subspace_iteration
from blockcur_dask.linalg.power_pass import PowerPass
from blockcur_dask.linalg.settling import SETTLED
from blockcur_dask.linalg.stripes import PROBES
from blockcur_dask.maths.arrays import inexact
from blockcur_dask.maths.statistics.moments import Moments


def iterate(run: Analysis, power_pass: PowerPass, steps: int, enough: float) -> Step:
    """The last of at most so many steps: the first whose angles are all below `enough`."""
    if power_pass.rereads:
        run.note_rereading(power_pass.stripes)
    iteration = subspace_iteration(power_pass, *_start(run, power_pass), steps, run.rng)
    while True:
        step = next(iteration)
        run.checked_norm(step.products.moments, step.products.live)
        if step.number == steps or step.angles(run.k).max() < enough:
            iteration.close()
            return step
        del step  # It would otherwise stay in memory throughout the next pass.


def _start(run: Analysis, power_pass: PowerPass) -> tuple[np.ndarray, Moments]:
    """Orthonormal vectors along the lines, and an estimate of the columns' moments.

    They are a sample's leading vectors, with room left for random ones, through which what the
    sample lacks is found. In memory, one more step costs less than a sample does.
    """
    stripes = power_pass.stripes
    if power_pass.in_memory is not None:
        return np.zeros((stripes.length, 0)), power_pass.moments()
    sample = run.sample(stripes)
    preprocessing = run.preprocessing.at(run.sampled[1]) if stripes.axis else run.preprocessing
    count = max(run.k, stripes.width - PROBES)
    found = run.solve(leading_triplets, sample, preprocessing, count, 1e-3)
    return found.left if stripes.axis else found.right, found.moments


def solution_of(run: Analysis, step: Step, axis: int) -> Solution:
    """The k leading triplets of a step whose stripes ran along `axis`."""
    k = run.k
    products = step.products
    found = step.triplets
    along_lines = found.vectors[:, :k]
    dtype = inexact(run.matrix.dtype)
    across_lines = products.combined(run.engine, found.combination[:, :k], dtype)
    left = along_lines if axis else across_lines
    right = across_lines if axis else along_lines
    triplets = Triplets(left, found.values[:k], right, products.moments, products.live)
    return Solution(triplets, step.rounding, step.angles(k) <= SETTLED, "passes")
