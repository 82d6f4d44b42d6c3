"""`pca` against NumPy and scikit-learn, by every route."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from sklearn.decomposition import PCA
from sklearn.preprocessing import StandardScaler

import blockcur_dask as bc
from blockcur_dask.components import analysis
from tests.components.cases import (
    LAYOUTS,
    SMALL_TILES,
    analysed,
    assert_exact,
    chunked,
    correlations,
    field,
)
from tests.grids import every_pair, in_turn
from tests.support import low_rank

ROUTES = ["small", *LAYOUTS]
WEIGHTS = np.r_[0, np.random.default_rng(2).uniform(0.2, 2, 359)]


@pytest.fixture
def route(layout, set_sizes):
    """Makes an array into a source that takes the exact route, or passes in some layout."""
    if layout == "small":
        return lambda A: A
    set_sizes(**SMALL_TILES)
    return lambda A: chunked(A, layout)


@pytest.fixture
def large(set_sizes):
    set_sizes(**SMALL_TILES)


@in_turn(shape=[(60, 20), (20, 60), (300, 400), (400, 300)], scale=[False, True, True])
def test_a_small_matrix_gives_what_scikit_learn_gives(shape, scale):
    A = field(m=shape[0], n=shape[1])
    X = StandardScaler(with_std=scale).fit_transform(A)
    found = bc.pca(A, 5, scale=scale)
    theirs = PCA(5, svd_solver="full").fit(X)
    for name in ("components", "singular_values", "explained_variance", "explained_variance_ratio"):
        np.testing.assert_allclose(getattr(found, name), getattr(theirs, f"{name}_"), atol=1e-9)
    np.testing.assert_allclose(found.scores, theirs.transform(X), atol=1e-9)
    np.testing.assert_allclose(found.mean, A.mean(axis=0))
    assert found.settled.all() and found.report.method == "exact"


@every_pair(
    layout=["small", "columns", "tiles", "wide tiles"],
    how=[{}, {"center": False}, {"scale": True, "weights": WEIGHTS}],
    dtype=["f4", "c16"],
)
def test_every_layout_and_scaling_converges(route, how, dtype):
    A = field(dtype)
    found = bc.pca(route(A), 4, passes=2, seed=0, **how)
    assert_exact(found, analysed(A, **how), 2e-4 if dtype == "f4" else 1e-6)
    assert found.components.dtype == found.scores.dtype == dtype


@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_pass_explains_exactly_the_variance_that_it_states(large, layout, monkeypatch):
    monkeypatch.setattr(analysis, "fit_own_scores", lambda *_: None)  # The filled matrix's scores.
    A = field(noise=0.3)
    A[np.random.default_rng(0).random(A.shape) < 0.05] = np.nan
    X = analysed(A, scale=True)
    found = bc.pca(chunked(A, layout), 3, scale=True, missing="mean", passes=1, seed=0)
    left = np.linalg.norm(X - found.scores @ found.components) ** 2 / np.linalg.norm(X) ** 2
    assert found.explained_variance_ratio.sum() == pytest.approx(1 - left, rel=1e-10)
    np.testing.assert_allclose(np.cov(found.scores.T), np.diag(found.explained_variance), atol=1e-9)
    np.testing.assert_allclose(found.components @ found.components.T, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(found.mean, np.nanmean(A, axis=0), rtol=1e-13)
    assert correlations(found, X).min() > 0.999
    if layout == "columns":
        np.testing.assert_allclose(found.scores, X @ found.components.T, atol=1e-9)


@pytest.mark.parametrize(
    ("layout", "missing", "center"),
    [
        ("small", "mean", False),
        ("small", "raise", True),
        ("columns", "raise", False),
        ("rows", "raise", True),
        ("rows", "mean", False),
        ("tiles", "mean", True),
        ("wide tiles", "mean", True),
    ],
)
def test_masks_and_gaps(route, missing, center):
    A = field()
    if missing == "mean":
        A[np.random.default_rng(0).random(A.shape) < 0.01] = np.nan
        A[3:, 200] = np.nan
    A[:, 24:70] = A[:, 101] = A[30:43] = A[77] = np.nan
    found = bc.pca(route(A), 2, center=center, missing=missing, passes=4, seed=0)
    assert_exact(found, analysed(A, center), 1e-3, gaps_of=A)
    assert (np.isnan(found.components) == np.isnan(A).all(axis=0)).all()
    assert (np.isnan(A).all(axis=1) == np.isnan(found.scores).T).all()
    assert (found.report.masked_rows, found.report.masked_columns) == (14, 47)
    np.testing.assert_allclose(found.explained_variance, found.singular_values**2 / 225)
    np.testing.assert_allclose(found.transform(A), found.scores, atol=1e-2)


@in_turn(layout=ROUTES, fault=[(np.nan, "missing='mean'"), (np.inf, "holds inf")])
def test_a_stray_gap_or_inf_is_refused_with_its_place(route, fault):
    value, words = fault
    A = field()
    A[100, 200] = value
    with pytest.raises(bc.BlockCURError, match=words) as error:
        bc.pca(route(A), 2, seed=0)
    assert "row 100, column 200" in str(error.value)


@in_turn(layout=ROUTES, scale=[False, True])
def test_sparse_counts_are_centred_without_being_made_dense(route, scale, monkeypatch):
    rates = 0.05 * np.exp(low_rank(240, 360, 3, decay=0.7).clip(-4, 4))
    counts = np.random.default_rng(0).poisson(rates).astype(float)
    counts[:, 5] = 0
    counts[:, 6] = 0.1
    counts[7, 8] = np.nan
    source = route(scipy.sparse.csr_array(counts))
    for kind in (scipy.sparse.csr_array, scipy.sparse.csc_array):
        monkeypatch.setattr(kind, "toarray", None, raising=False)
    found = bc.pca(source, 2, scale=scale, missing="mean", passes=6, seed=0)
    assert_exact(found, analysed(counts, scale=scale), 1e-3, gaps_of=counts)


@every_pair(layout=ROUTES, factor=[1e-25, 1e25], scale=[False, True])
def test_single_precision_of_extreme_size(route, factor, scale):
    A = field("f4") * np.float32(factor)
    found = bc.pca(route(A), 3, scale=scale, passes=2, seed=0)
    X = analysed(A.astype(float) / factor, scale=scale)
    assert_exact(found, X if scale else X * factor, 2e-4)


@every_pair(layout=["small", "columns", "rows"], dtype=["f4", "f8"], passes=[None, 1])
def test_components_past_the_rank_are_orthonormal_and_explain_nothing(route, dtype, passes):
    A = low_rank(240, 360, 3, dtype=dtype)
    found = bc.pca(route(A), 6, passes=passes, seed=0)
    np.testing.assert_allclose(found.components @ found.components.T, np.eye(6), atol=1e-4)
    np.testing.assert_allclose(found.explained_variance_ratio[3:], 0, atol=1e-10)
    np.testing.assert_allclose(found.inverse_transform(found.scores), A, atol=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_rounding_is_not_taken_for_an_unsettled_component(large, seed):
    A = chunked(low_rank(240, 360, 3, seed=seed), "rows")
    assert bc.pca(A, 6, passes=1, seed=seed).settled.all()


@pytest.mark.parametrize("layout", ["columns", "rows"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_what_the_sample_lacks_altogether_is_found(large, layout, dtype):
    A = np.zeros((240, 360), dtype)
    A[2:5, 2:5] = np.diag([3, 2, 1])
    found = bc.pca(chunked(A, layout), 2, center=False, passes=1, seed=0)
    assert min(found.report.sampled_columns + found.report.sampled_rows) > 4
    assert_exact(found, A.astype(float), 1e-4)


@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_noise_is_not_called_settled_and_more_passes_settle_it(large, layout):
    A = low_rank(240, 360, 2, noise=1.0, decay=0.6)
    X = analysed(A)
    source = chunked(A, layout)
    with pytest.warns(bc.BlockCURWarning, match="Components 3 to 5 have not settled after 1 pass,"):
        found = bc.pca(source, 5, passes=1, seed=0)
    assert ((correlations(found, X) > 0.99) == found.settled).all()
    assert "not settled" in found.report.notes[-1]
    found = bc.pca(source, 5, passes=8, seed=0)
    assert correlations(found, X).min() > 0.99


@every_pair(shape=[(24000, 3), (3, 24000), (1, 24000), (24000, 1)], passes=[None, 1])
def test_a_side_shorter_than_the_spare_vectors(large, shape, passes):
    A = np.random.default_rng(0).normal(size=shape) * np.arange(1, shape[1] + 1)
    chunks = tuple(min(size, 1500) for size in shape)
    found = bc.pca(da.from_array(A, chunks), min(shape), center=False, passes=passes, seed=0)
    assert_exact(found, A)


@pytest.mark.parametrize(
    ("A", "arguments", "words"),
    [
        (field(), {"n_components": 241}, "only 240 rows"),
        (field(), {"n_components": 0.9}, "whole number"),
        (field(), {"n_components": 2, "passes": -1}, "at least 0"),
        (field(), {"n_components": 2, "missing": "drop"}, "'mean'"),
        (field(), {"n_components": 2, "weights": "coslat"}, "latitude"),
        (np.full((9, 9), 0.1), {"n_components": 2}, "no variance"),
        (np.full((9, 9), np.nan), {"n_components": 2, "missing": "mean"}, "NaN"),
        (field() * 1e200, {"n_components": 2}, "overflows"),
    ],
)
def test_what_cannot_be_analysed_is_refused(A, arguments, words):
    with pytest.raises(bc.BlockCURError, match=words):
        bc.pca(A, **arguments)
