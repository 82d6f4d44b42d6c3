import numpy as np
import pytest
import scipy.sparse

from blockcur_dask.maths import sampling, spectrum
from blockcur_dask.maths.arrays import take
from blockcur_dask.maths.core import Intersection
from blockcur_dask.maths.estimation import profile_part
from blockcur_dask.maths.greedy import ColumnPool, CurrentFit, GramPool
from blockcur_dask.maths.operator import Operator
from blockcur_dask.maths.ridge import narrowed
from tests.grids import in_turn
from tests.support import low_rank


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_triangle_and_its_corner_keep_the_rows_inner_products(dtype):
    X = low_rank(12, 90_000, 5, noise=0.1, dtype=dtype)
    L = spectrum.triangle(X)
    np.testing.assert_allclose(L @ L.conj().T, X @ X.conj().T, rtol=1e-9, atol=1e-7)
    np.testing.assert_allclose(
        np.linalg.svd(L[:7, :7], compute_uv=False), np.linalg.svd(X[:7], compute_uv=False)
    )


def test_triangle_of_sparse_equals_that_of_dense():
    X = scipy.sparse.random_array((8, 300), density=0.2, rng=0, format="csr")
    np.testing.assert_allclose(spectrum.triangle(X), spectrum.triangle(X.toarray()))


def test_gram_route_is_refused_when_ill_conditioned():
    good = low_rank(10, 200, 3, noise=0.1)
    bad = low_rank(10, 200, 3, noise=1e-6)
    assert spectrum.triangle_from_gram(Operator(good).gram()) is not None
    assert spectrum.triangle_from_gram(Operator(bad).gram()) is None


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("span", [1e2, 1e6, 1e11])
def test_every_kernel_gives_way_to_qr_before_it_loses_a_weak_direction(set_sizes, dtype, span):
    set_sizes(gram_from_entries=1)
    values = np.geomspace(1, 1 / span, 6)
    left = np.linalg.qr(low_rank(6, 6, dtype=dtype)).Q
    right = np.linalg.qr(low_rank(300, 6, seed=1, dtype=dtype)).Q
    X = left * values @ right.conj().T
    U, s, Vh = spectrum.thin_svd(X.T.copy())
    np.testing.assert_allclose(U * s @ Vh, X.T, atol=1e-14)
    np.testing.assert_allclose(U.conj().T @ U, np.eye(6), atol=1e-9)
    triangles = [spectrum.triangle(X), spectrum.upper_triangle(X.T)]
    quickest = spectrum.leading_left(Operator(X), 1, len(X))[1]
    for found in (s, quickest, *map(np.linalg.svdvals, triangles)):
        np.testing.assert_allclose(found, values, rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize("columns", [4, 30])
@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_left_out_errors_equal_refitting_without_each_row(columns, dtype):
    R = low_rank(12, 50, 4, noise=0.3, dtype=dtype)
    W = R[:, :columns]
    penalty = 0.7
    expected = []
    for i in range(len(R)):
        rest = np.delete(W, i, axis=0)
        U = rest.conj().T @ np.linalg.inv(rest @ rest.conj().T + penalty * np.eye(11))
        expected.append(np.linalg.norm(R[i] - W[i] @ U @ np.delete(R, i, axis=0)) ** 2)
    path = Intersection.of(W, 1.0).ridge_path(spectrum.triangle(R), np.ones(12))
    np.testing.assert_allclose(
        np.linalg.norm(path.left_out_residuals(penalty), axis=1) ** 2, expected
    )


def test_core_is_the_ridge_formula_and_without_penalty_the_pseudoinverse():
    W = low_rank(10, 25, 4, noise=0.2)
    crossing = Intersection.of(W, 1.0)
    np.testing.assert_allclose(crossing.core(0.3), W.T @ np.linalg.inv(W @ W.T + 0.3 * np.eye(10)))
    np.testing.assert_allclose(crossing.core(), np.linalg.pinv(W), atol=1e-12)


@pytest.mark.parametrize("width", [3, 20])
def test_errors_after_adding_a_block_equal_a_fresh_fit(width):
    R = low_rank(16, 100, 5, noise=0.2, dtype="c16")
    F = spectrum.triangle(R)
    weights = np.full(16, 4.0)
    penalty = 0.5
    W = R[:, :6]
    B = R[:, 40 : 40 + width]
    now = CurrentFit.of(W @ W.conj().T, penalty, F, weights)
    fresh = Intersection.of(np.hstack([W, B]), 1.0).ridge_path(F, weights).error(penalty)
    halves = [(half @ half.conj().T)[None] for half in (B[:, :2], B[:, 2:])]
    for pool in (
        ColumnPool(B, np.array([0, width])),
        GramPool([slice(0, 1)] * 2, halves, slice(None)),
    ):
        assert pool.errors(np.array([0]), now)[0] == pytest.approx(fresh)
        assert pool.added(0, now).error == pytest.approx(fresh)


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize(("noise", "exponent"), [(0.2, -2), (1e-4, -10), (0, -10)])
def test_a_fit_updated_block_by_block_is_the_ridge_formula(dtype, noise, exponent):
    R = low_rank(60, 200, 12, noise=noise, dtype=dtype)
    W = R[:, :120].copy()
    W[:, 4] = 0
    W[:, 7] = W[:, 6]
    left, values, _ = np.linalg.svd(W)
    penalty = values[0] ** 2 * 10.0**exponent
    pool = ColumnPool(W, np.arange(0, 121, 3))
    fit = CurrentFit.of(np.zeros((60, 60), dtype), penalty, R, np.ones(60))
    for block in range(40):
        fit = pool.added(block, fit)
    N = (left * (penalty / (values**2 + penalty))) @ left.conj().T
    np.testing.assert_allclose(fit.root.conj().T @ fit.root, N, atol=1e-9)
    np.testing.assert_allclose(fit.whitened, fit.root @ R, atol=1e-12 * values[0])
    np.testing.assert_allclose(fit.residuals, N @ R, atol=1e-12 * values[0])


def test_narrowed_targets_keep_the_rows_norms():
    F = spectrum.triangle(low_rank(400, 600, 30, noise=0.1, decay=0.9))
    few = narrowed(F, np.random.default_rng(0))
    assert few.shape[1] < 200
    np.testing.assert_allclose(np.linalg.norm(few, axis=1), np.linalg.norm(F, axis=1), rtol=0.03)


def test_uniform_order_is_uniform_and_extends():
    orders = [sampling.uniform_order(6, 3, np.random.default_rng(seed)) for seed in range(3000)]
    assert all(len(set(order)) == 3 for order in orders)
    for place in np.transpose(orders):
        np.testing.assert_allclose(np.bincount(place) / 3000, 1 / 6, atol=0.025)
    assert list(sampling.uniform_order(6, 5, np.random.default_rng(0))[:3]) == list(orders[0])


def test_draw_without_replacement_never_takes_a_zero_score():
    drawn = sampling.draw(np.array([0, 2.0, 0, 1.0]), 3, False, np.random.default_rng(0))
    assert list(drawn.items) == [1, 3]


@in_turn(form=[np.asarray, np.asfortranarray, scipy.sparse.csr_array], dtype=["f4", "c16"])
def test_each_spans_gram_matrix_is_numpys(form, dtype):
    widths = [3, 3, 3, 60_000, 1, *[9_000] * 7, 5]
    X = low_rank(10, sum(widths), 3, noise=0.5, dtype=dtype)
    X[4, 7] = X[:, -9_000] = np.nan
    edges = np.cumsum([0, *widths])
    spans = [slice(start, start + width) for start, width in zip(edges, widths, strict=False)]
    whole, shares = spectrum.block_grams(Operator(form(X), 4.0), spans)
    X = np.nan_to_num(X).astype("c16") / 4
    np.testing.assert_allclose(whole, X @ X.conj().T)
    np.testing.assert_allclose(shares, [X[:, s] @ X[:, s].conj().T for s in spans])


@pytest.mark.parametrize("shape", [(1, 1), (3, 0), (2100, 5), (1500, 700), (5, 600_000)])
@pytest.mark.parametrize("order", "CF")
def test_a_profile_holds_the_probed_rows_and_their_energies(shape, order):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape).copy(order)
    probe = rng.normal(size=(shape[1], 4))
    for unit in (2.0, 2.0**100):
        part = profile_part(X * unit, probe, unit, X.dtype)
        np.testing.assert_allclose(part, np.c_[X @ probe, (X**2).sum(axis=1)], atol=1e-9)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("width", [5, 3000])
def test_take_gives_the_intersection_in_the_order_asked_for(order, width):
    rng = np.random.default_rng(0)
    X = np.asarray(rng.normal(size=(9, 4000)), order=order)
    rows = np.array([7, 0, 7, 3])
    columns = rng.integers(4000, size=width)
    np.testing.assert_array_equal(take(X, rows, columns), X[rows][:, columns])
