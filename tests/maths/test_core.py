"""Step 3 and its ridge penalty on arrays, against plain formulas and search in NumPy."""

import numpy as np
import pytest
from numpy.linalg import inv, norm, pinv
from numpy.testing import assert_allclose

from blockcur_dask.maths import core, ridge
from blockcur_dask.maths.estimation import SketchEvidence
from tests.support import low_rank

pytestmark = pytest.mark.parametrize("dtype", ["f8", "c16"])


def H(X):
    return X.conj().T


def ridge_core(W, penalty):
    return H(W) @ inv(W @ H(W) + penalty * np.eye(len(W)))


def left_out(W, T, penalty):
    """Each row of T, less its prediction from the others."""
    rest = [np.delete(np.arange(len(W)), i) for i in range(len(W))]
    return T - [W[i] @ ridge_core(W[at], penalty) @ T[at] for i, at in enumerate(rest)]


def test_each_row_of_r_adds_most_to_the_span(dtype):
    F, targets = np.split(low_rank(26, 20, 8, noise=0.5, dtype=dtype), [20])
    chosen = []
    for _ in range(8):
        gains = [norm(targets @ pinv(F[[*chosen, i]]) @ F[[*chosen, i]]) for i in range(20)]
        chosen.append(int(np.argmax(gains)))
    assert core.best_rows(F, targets, 8, 1e-16).tolist() == chosen


def test_rows_are_projected_on_the_kept_ones(dtype):
    F = low_rank(9, 9, 4, noise=0.5, dtype=dtype)
    kept = np.array([1, 4, 7])
    assert_allclose(core.in_terms_of(F, kept, 1e-16), F @ pinv(F[kept]), atol=1e-12)
    assert_allclose(core.onto_span(F, F[kept]), F @ pinv(F[kept]) @ F[kept], atol=1e-12)


def test_novelty_is_the_ridge_leverage_with_a_lacking_direction_in_full(dtype):
    W = low_rank(7, 10, 3, dtype=dtype)
    probe = core.Intersection.of(4 * W, 4.0).novelty_probe(2.0, np.random.default_rng(0))
    assert_allclose(probe @ H(probe), 2 * inv(H(W) @ W + 2 * np.eye(10)), atol=1e-10)


def test_the_papers_core_is_the_pseudoinverse_of_the_scaled_intersection(dtype):
    W = low_rank(6, 9, 4, noise=0.3, dtype=dtype)
    rows, columns = np.diag(np.arange(1.0, 7)), np.diag(np.arange(2.0, 11))
    left, values, right = np.linalg.svd(rows @ W @ columns, full_matrices=False)
    expected = columns @ pinv(left[:, :3] * values[:3] @ right[:3]) @ rows
    assert_allclose(core.pinv_core(W, np.diag(rows), np.diag(columns), 8.0, 3), expected)


@pytest.mark.parametrize("width", [4, 14])
def test_the_expected_error_counts_each_row_as_itself_and_left_out(dtype, width):
    T = low_rank(10, 20, 4, noise=0.5, dtype=dtype)
    W = T[:, :width]
    others = np.arange(10.0)
    path = core.Intersection.of(W, 1.0).ridge_path(T, others)
    outside = left_out(W, T, 3.0)
    inside = T - W @ ridge_core(W, 3.0) @ T
    assert_allclose(path.left_out_residuals(3.0), outside)
    assert_allclose(path.error(3.0), norm(inside) ** 2 + others @ norm(outside, axis=1) ** 2)
    assert_allclose(path.whole_energy, (1 + others) @ norm(T, axis=1) ** 2)
    assert ridge.fitted_share(others) == pytest.approx(10 / 55)
    tried = [path.error(path.penalty_at(exponent)) for exponent in np.arange(-8, 2.1, 0.25)]
    assert path.error(path.best_penalty(-8)) <= min(tried) * (1 + 1e-6)
    least = min(norm(left_out(W, T, norm(W, 2) ** 2 * 10**e)) for e in np.arange(-3, 0.5, 0.75))
    assert_allclose(ridge.least_left_out_errors((W @ H(W))[None], T), least**2, rtol=0.02)


def test_the_energy_predicted_for_other_rows(dtype):
    T, others = np.split(low_rank(16, 20, 4, noise=0.5, dtype=dtype), [10])
    found = core.Intersection.of(T[:, :5], 1.0)
    along = others[:, :5] @ H(T[:, :5]) @ found.basis
    expected = norm(others[:, :5] @ ridge_core(T[:, :5], 3.0) @ T) ** 2
    path = found.ridge_path(T, np.ones(10))
    assert_allclose(path.predicted_energy(3.0, H(along) @ along), expected)


def fit_of(A, p, penalty, keep=None):
    """On the first 6 columns, fitted to p rows; the others are held out."""
    F = np.linalg.cholesky(A @ H(A)) / 2
    intersection = core.Intersection.of(A[:p, :6], 2.0)
    examples = core.Examples(F, 2.0, np.ones(p), 0, keep)
    return intersection, F, core.fitted(intersection, A[p:, :6], examples, None, penalty)


@pytest.mark.parametrize("keep", [None, 4])
def test_a_fit_gives_the_ridge_core_on_the_kept_rows_and_its_errors(dtype, keep):
    A = low_rank(13, 30, 4, noise=0.5, dtype=dtype)
    _, _, (U, found) = fit_of(A, 10, 0.5, keep)
    R = A[np.sort(found.order)]
    assert_allclose(U, ridge_core(A[:10, :6], 2.0) @ A[:10] @ pinv(R), atol=1e-10)
    assert_allclose(4 * found.errors, norm(A - A[:, :6] @ U @ R, axis=1) ** 2)


def test_the_sketch_raises_the_penalty_to_the_best_for_its_rows(dtype):
    A, Y = np.split(low_rank(55, 30, 3, noise=1.0, dtype=dtype), [7])
    intersection, F, (U, found) = fit_of(A, 7, 1e-6)
    E = (Y - Y[:, :6] @ U @ A) / 2
    sketch = SketchEvidence(norm(E, axis=1) ** 2, None, None, E @ H(A) / 2, 1.0, 1e-16)
    coordinates = intersection.coordinates_of(Y[:, :6])
    tried = norm(A[:, :6] / 2, 2) ** 2 * 10 ** np.arange(-5, 3.5, 0.5)
    best = min(tried, key=lambda each: norm(Y - Y[:, :6] @ ridge_core(A[:, :6], 4 * each) @ A))
    assert_allclose(core.penalty_by_sketch(found, coordinates, sketch, F, True), best)
    assert core.penalty_by_sketch(found, coordinates, sketch, F, False) == 1e-6


def test_centring_by_groups_is_found_as_a_constraint_for_each(dtype):
    groups = np.eye(3)[np.arange(18) % 3]
    rows = low_rank(18, 40, 5, noise=0.5, dtype=dtype)
    found = ridge.constraints_among(rows - groups @ pinv(groups) @ rows, False)
    assert_allclose(found @ H(found), groups @ pinv(groups), atol=1e-8)
    assert not ridge.constraints_among(rows, False).size


def test_novelty_in_many_columns_is_right_on_average(dtype):
    W = low_rank(7, 60, 7, dtype=dtype)
    found = core.Intersection.of(W, 1.0)
    rng = np.random.default_rng(0)
    probes = np.hstack([found.novelty_probe(2.0, rng) for _ in range(100)]) / 10
    right = H(np.linalg.svd(W, full_matrices=False).Vh)
    squares = np.linalg.svdvals(W) ** 2
    assert_allclose(norm(H(right) @ probes, axis=1) ** 2, (2 + squares[-1]) / (2 + squares), 0.12)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_held_out_rows_show_whether_the_core_without_a_penalty_is_exact(dtype, noise):
    A = low_rank(10, 30, 5, noise=noise, dtype=dtype)
    F = np.linalg.qr(H(A), "r").conj().T
    found = core.Intersection.of(A[:5, :6], 1.0)
    assert core.is_exact_unpenalised(found, 0.5, found.coordinates_of(A[5:, :6]), F) == (not noise)


def test_the_kept_rows_span_most_of_what_the_blocks_explain(dtype):
    A = low_rank(14, 30, 9, noise=0.5, dtype=dtype)
    F = np.linalg.cholesky(A @ H(A))
    explained = A[:, :6] @ ridge_core(A[:, :6], 30.0) @ F
    expected = core.best_rows(F, explained, 6, 1e-16)
    assert fit_of(A, 14, 7.5, 6)[2].errors.order.tolist() == expected.tolist()


def test_narrowed_targets_have_the_gram_matrix_on_average(dtype):
    T = low_rank(60, 300, 3, noise=1.0, dtype=dtype)
    rng = np.random.default_rng(0)
    draws = np.hstack([ridge.narrowed(T, rng, 20) for _ in range(100)]) / 10
    assert norm(draws @ H(draws) - T @ H(T)) < 0.02 * norm(T @ H(T))


def test_a_free_effect_is_fitted_whatever_the_penalty(dtype):
    W = low_rank(9, 3, 3, dtype=dtype)
    constant = np.full((9, 1), 1 / 3)
    effect = ridge.free_effects(constant, norm(W) ** 2)
    assert_allclose(effect @ ridge_core(effect, norm(W) ** 2) @ constant, constant * 100 / 101)


def test_a_penalty_is_raised_only_if_other_rows_would_be_amplified(dtype):
    T, others = np.split(low_rank(50, 20, 4, noise=0.3, dtype=dtype), [10])
    found = core.Intersection.of(T[:, :8], 1.0)
    path = found.ridge_path(T, np.full(10, 4.0))
    along = others[:, :8] @ H(T[:, :8]) @ found.basis
    moments = H(along) @ along
    assert ridge.restrained_penalty(path, moments, 1, 0.1) == 0.1
    assert ridge.restrained_penalty(path, 100 * moments, 100, 0.1) == 0.1
    raised = ridge.restrained_penalty(path, 100 * moments, 1, 0.1)
    assert path.predicted_energy(raised, 100 * moments) < path.whole_energy
