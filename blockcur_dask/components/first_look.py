"""`passes=0`: components from a sample alone.

Components fitted to a few rows also fit those rows' noise, which makes them look like outliers.
So the scores come from sampled columns, where every row counts alike, and the components from
regressing sampled rows on their scores. A side that the chunks put out of a sample's reach is
left for a pass, which runs only if that side is asked for.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from blockcur_dask.components.analysis import Analysis, components_of
from blockcur_dask.components.model import ColumnSide, Loadings, Model, RowSide, phases, scores_of
from blockcur_dask.errors import InputError
from blockcur_dask.execution.blas import single_threaded
from blockcur_dask.execution.engine import engine_for
from blockcur_dask.execution.sweep import gappy_column_error
from blockcur_dask.linalg.passes import Products, Stripes, can_sample
from blockcur_dask.linalg.svd import Triplets, in_memory
from blockcur_dask.maths.arrays import Values, adjoint, wide
from blockcur_dask.maths.operator import measured
from blockcur_dask.maths.preprocessing import Moments, Preprocessing

_FOLDS = 5
"""Each fold costs a factorisation of the sample. With fewer, each would learn from less of it."""
_TOLERANCE = 1e-6
"""ARPACK's, for a sparse sample: far below the error of sampling."""


def first_look(run: Analysis) -> Model:
    """Components from a sample, with every one of them marked as not settled."""
    A = run.matrix
    rows = Stripes.along(A, 0, run.k)
    columns = Stripes.along(A, 1, run.k)
    reaches_rows = can_sample(A, 0) or run.index is not None
    samples_rows = reaches_rows and rows.sample_size() < A.shape[0] / 2
    samples_columns = can_sample(A, 1) and columns.sample_size() < A.shape[1] / 2
    if not samples_columns and not samples_rows:
        run.notes.append(
            "The matrix is too small, or has too few chunks, to sample. It was all read."
        )
        return components_of(run, 1)
    stripes = columns if samples_columns else rows
    run.require_memory(stripes, with_pass=False)
    sample = run.sample(stripes)
    lines = run.sampled[stripes.axis]
    preprocessing = run.preprocessing.at(lines) if samples_columns else run.preprocessing
    found, held_out = run.solve(_triplets, sample, preprocessing, run.k, not samples_columns)
    if run.settings["missing"] != "mean" and len(gappy := found.moments.gappy(found.live.sum())):
        raise gappy_column_error(A, lines[gappy[0]] if samples_columns else gappy[0])
    if len(found.values) < run.k or found.values[-1] <= 1e-12 * found.values[0]:
        raise InputError(
            f"The sample of {A.name} shows fewer than {run.k} components. Ask for fewer, or read "
            "all of it by leaving out passes=0."
        )
    squared_norm = run.checked_norm(found.moments, found.live, preprocessing)
    # The sample's Gram matrix along the lines estimates the whole one's, but for this factor.
    growth = A.shape[stripes.axis] / len(lines)
    values = found.values * np.sqrt(growth)
    signs = phases(adjoint(found.right))
    scores: RowSide
    loadings: ColumnSide
    later = ""
    masked_rows = int((~found.live).sum())
    masked_columns = int((found.moments.count == 0).sum())
    if not samples_columns:
        loadings = Loadings.of(found.right, found.moments, run.preprocessing, A)
        signs = loadings.fix_signs()
        scores = partial(_later_scores, run, stripes, found, held_out, signs)
        later = "scores"
        masked_rows = 0
    elif samples_rows:
        run.require_memory(rows, with_pass=False)
        loadings = _regressed(run, rows, found.left)
        scores = scores_of(found.left, values * loadings.fix_signs(), found.live, A)
        masked_columns = int(np.isnan(loadings.mean).sum())
    else:
        scores = scores_of(found.left, values * signs, found.live, A)
        loadings = partial(_later_loadings, run, stripes, found, signs)
        later = "components or the mean"
        masked_columns = 0
    caution = (
        "This is a first look, from a sample: its variances are estimates, and weak components may "
        "be noise. Leave out passes=0 (--passes 0) for an answer."
    )
    if later:
        caution += f" Asking for the {later} reads the whole matrix."
    run.cautions.append(caution)
    report = run.report("first look", "passes=0 asks for it", 0, masked_rows, masked_columns)
    settled = np.zeros(run.k, bool)
    return Model.of(A, scores, loadings, values, squared_norm * growth, settled, report)


def _triplets(
    sample: Values, preprocessing: Preprocessing, k: int, of_rows: bool
) -> tuple[Triplets, np.ndarray]:
    """The sample's k leading singular triplets, and its scores (h, k); with `of_rows`, held out.

    Each fifth of the rows is then projected on the components of the others, turned to match those
    of all. For V_1^H V = u diag(s) vh, the rotation that takes V_1 nearest to V is u vh.
    """
    found = in_memory(sample, preprocessing, k, _TOLERANCE)
    scores = found.left * found.values
    if not of_rows:
        return found, scores
    folds = np.arange(sample.shape[0]) % _FOLDS
    for fold in np.unique(folds) if len(folds) > 1 else ():
        others = in_memory(sample[folds != fold], preprocessing, k, _TOLERANCE)
        u, _, vh = np.linalg.svd(adjoint(others.right) @ found.right, full_matrices=False)
        P = preprocessing.gain(others.moments)[:, None] * others.right @ (u @ vh)
        held_out = measured(sample[folds == fold], wide(sample.dtype)).about(found.moments.mean)
        scores[folds == fold] = held_out.times(P) + preprocessing.level(found.moments) @ P
    return found, scores


def _orthonormal(vectors: np.ndarray) -> np.ndarray:
    """Each column less its parts along the earlier ones, at length 1."""
    Q, T = np.linalg.qr(vectors)
    return Q * np.where(T.diagonal() == 0, 1, np.sign(T.diagonal()))


def _regressed(run: Analysis, stripes: Stripes, left: np.ndarray) -> Loadings:
    """The components, from regressing sampled rows on their scores `left` (m, k)."""
    sample = run.sample(stripes)
    right, moments = run.solve(_regression, sample, run.preprocessing, left[run.sampled[0]])
    return Loadings.of(_orthonormal(right), moments, run.preprocessing, run.matrix)


def _regression(
    sample: Values, preprocessing: Preprocessing, left: np.ndarray
) -> tuple[np.ndarray, Moments]:
    """The least-squares components (n, k) of rows whose scores are `left`, and their moments."""
    X = measured(sample, wide(sample.dtype)).preprocessed(preprocessing)
    live = X.live
    if preprocessing.center and live.any():
        left = (left - left[live].mean(axis=0)) * live[:, None]
    return X.adjoint_times(adjoint(np.linalg.pinv(left))), X.moments


def _projected(
    run: Analysis, stripes: Stripes, Q: np.ndarray, known: Moments
) -> tuple[np.ndarray, Products]:
    """Y^H Q, from a pass on the first look's cluster if that is still there."""
    client = run.engine.client
    client = client if client is not None and client.status == "running" else None
    with engine_for(client, run.engine.progress) as engine, single_threaded():
        run = replace(run, engine=engine, notes=[], cautions=[])
        run.require_memory(stripes)
        products = run.passes(stripes).power("reading the matrix", Q, known)
        parts = products.W.times(np.eye(Q.shape[1]), wide(stripes.dtype))
        return np.concatenate(engine.run("gathering the result", parts)), products


def _later_loadings(
    run: Analysis, stripes: Stripes, found: Triplets, signs: np.ndarray
) -> Loadings:
    """The components, by one pass, for scores that came from sampled columns."""
    right, products = _projected(run, stripes, found.left * signs, found.moments)
    return Loadings.of(_orthonormal(right), products.moments, run.preprocessing, run.matrix)


def _later_scores(
    run: Analysis, stripes: Stripes, found: Triplets, held_out: np.ndarray, signs: np.ndarray
) -> np.ndarray:
    """The scores, by one pass, for components that came from sampled rows."""
    scores, products = _projected(run, stripes, found.right, found.moments)
    # The pass centres the scores about the exact means, and `held_out` is about the sample's.
    rows = run.sampled[0]
    live = found.live
    moved = scores[rows] - found.left * found.values
    scores[rows] = held_out + moved[live].mean(axis=0)
    return scores_of(scores, signs, products.live, run.matrix)
