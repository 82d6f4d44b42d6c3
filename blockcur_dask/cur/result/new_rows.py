"""What `complete` needs of a result: the core for rows that are not in A, and the blend."""

from typing import Any

import numpy as np

from blockcur_dask.cur.result.factors import Decomposition
from blockcur_dask.execution.graph import Node, inline, task
from blockcur_dask.maths.arrays import Values, dense, scaled
from blockcur_dask.maths.regression.completion import Pilot, interpolated
from blockcur_dask.maths.regression.fitting import Examples, fit_for_new_rows
from blockcur_dask.maths.regression.row_constraints import constraints_among
from blockcur_dask.maths.spectrum import triangle_by_qr


def examples_of(result: Decomposition) -> Examples:
    """The sampled rows as the run saw them, with R's own already chosen."""
    evidence = result.evidence
    p = len(result.evidence.optimism)
    live = evidence.live_rows
    unsampled_per_row = np.full(p, (live - p) / p)
    kept = np.arange(evidence.n_rows)
    centred = result.transform.mean is not None and result.axis == 1
    return Examples(
        evidence.F, evidence.unit, unsampled_per_row, result.report.seed, centred, kept=kept
    )


def completion_core(result: Decomposition) -> Node:
    """The core for new rows, to use in place of `result.factors.U`.

    It is U itself, unless that is a ridge fit to most of A's rows.
    """
    settings = result.report.settings
    examples = examples_of(result)
    Z = result.of_run()
    refit = settings["core"] == "ridge" and "truncated" not in settings and result.axis == 1
    if not (refit and examples.are_most_rows):
        return result.factors.U
    if result.blend.get():
        pilot = inline(pilot_of, Z.R.select(), examples.unit, examples.centred, True)
        return task("fit-core", _blended_core, pilot, result.columns, examples.unit)
    U = task("fit-core", _core_for_new_rows, Z.C.select(result.evidence.sampled), examples)
    return result.with_core(U).factors.U


def pilot_of(R: Values, unit: float, centred: bool, may_blend: bool) -> Pilot:
    """The rows R (p, n), already preprocessed, as a `Pilot`."""
    live = np.flatnonzero(~np.isnan(dense(R[:1])[0]))
    Z = scaled(R[:, live], unit)
    return Pilot(Z, live, constraints_among(triangle_by_qr(Z), centred), may_blend)


def _blended_core(pilot: Pilot, columns: np.ndarray, unit: float) -> np.ndarray:
    return pilot.tuned(pilot.positions.searchsorted(columns))[1] / unit


def _core_for_new_rows(observed: Values, examples: Examples) -> np.ndarray:
    assert examples.kept is not None
    return fit_for_new_rows(observed, examples, examples.kept)[0]


def blended(whole: Any, observed: Any, columns: np.ndarray, blend: float) -> Any:
    """`whole` (k, n), plus `blend` times what it misses of `observed` (k, c), interpolated."""
    if not blend:
        return whole
    missed = interpolated(observed - whole[:, columns], columns, np.arange(whole.shape[1]))
    return (whole + blend * missed).astype(whole.dtype)
