import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import blockcur_dask as bc
from tests.support import dense, low_rank, product, relative_error


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("decay", [1.0, 0.2])
@pytest.mark.parametrize("n_rows, n_blocks", [(30, 5), (30, 2), (8, 2), (12, 2)])
def test_recovers_an_exactly_low_rank_matrix(dtype, decay, n_rows, n_blocks):
    A = low_rank(rank=8, dtype=dtype, decay=decay)
    cur = bc.decompose(A, n_rows=n_rows, n_blocks=n_blocks, seed=0)
    assert relative_error(A, product(cur)) < 1e-9
    assert cur.error_estimate < 1e-9


@pytest.mark.parametrize("dtype, noise", [("f8", 0.05), ("f8", 0.0), ("f4", 0.05), ("c8", 0.05)])
@pytest.mark.parametrize("rows", ["uniform", "adaptive"])
def test_scale_changes_neither_choice_nor_error(dtype, noise, rows):
    A = low_rank(noise=noise, dtype=dtype)
    sizes = {"n_rows": 20, "n_blocks": 4, "seed": 2, "row_selection": rows}
    base = bc.decompose(A, **sizes)
    for factor in (1e-30, 1e30) if dtype != "f8" else (1e-30, 1e30, 1e-200, 1e200):
        B = A * A.dtype.type(factor)
        cur = bc.decompose(B, **sizes)
        assert (list(cur.blocks), list(cur.rows)) == (list(base.blocks), list(base.rows))
        assert cur.error(B) == pytest.approx(base.error(A), rel=1e-4, abs=1e-12)
        assert cur.error_estimate == pytest.approx(base.error_estimate, rel=1e-3, abs=1e-12)


@pytest.mark.parametrize("width, noise", [(5, 0.01), (4500, 0.01), (4500, 1e-5)])
def test_greedy_finds_the_blocks_with_directions_of_their_own(width, noise):
    """Wide blocks compete as Gram matrices or, if ill-conditioned, in a pool that is cut down."""
    rng = np.random.default_rng(1)
    A = low_rank(70, 100 * width, 2, noise=noise, dtype="f4")
    for block in (7, 42, 90):
        own = rng.normal(size=(70, 2)) @ rng.normal(size=(2, width))
        A[:, block * width : (block + 1) * width] += own
    cur = bc.decompose(A, n_rows=30, n_blocks=4, block_size=width, seed=0)
    assert {7, 42, 90} <= set(cur.blocks)


def test_ridge_stays_accurate_where_the_pseudoinverse_blows_up():
    A = low_rank(noise=0.3)
    square = {"n_rows": 30, "n_blocks": 5, "block_size": 6, "seed": 0}
    paper = bc.decompose(A, selection="leverage", core="pinv", **square).error(A)
    assert bc.decompose(A, **square).error(A) < 0.2 < 0.5 < paper


@pytest.mark.parametrize("core", ["ridge", "optimal"])
def test_a_spectrum_that_falls_to_rounding_is_safe(core):
    """Which blocks win here depends on rounding, so the core's accuracy is tried on all of them."""
    A = scipy.linalg.hilbert(400)
    rows = np.r_[:20, 20:400:10]
    whole = bc.decompose(A, rows=rows, n_blocks=100, core=core, seed=0)
    assert relative_error(A, product(whole)) < 1e-6
    cur = bc.decompose(A, rows=rows, n_blocks=10, core=core, seed=0)
    assert cur.error(A) < 1e-3
    assert cur.error_estimate == pytest.approx(cur.error(A), rel=0.25)


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_optimal_core_is_the_two_sided_projection(dtype):
    A = low_rank(noise=0.2, dtype=dtype)
    cur = bc.decompose(A, n_rows=15, n_blocks=3, core="optimal", seed=0)
    U = np.linalg.pinv(A[:, cur.columns]) @ A @ np.linalg.pinv(A[cur.rows])
    np.testing.assert_allclose(dense(cur.U), U, atol=1e-10)
    assert cur.error_estimate == pytest.approx(relative_error(A, product(cur)), rel=1e-8)


@pytest.mark.filterwarnings("ignore:The chosen blocks reveal heavy")
def test_a_banded_matrix_of_uneven_rows_is_never_much_worse_than_zero():
    rng = np.random.default_rng(0)
    bands = [np.exp(3 * rng.standard_normal(1000 - abs(k))) for k in (-30, -1, 0, 1, 30)]
    A = scipy.sparse.diags_array(bands, offsets=[-30, -1, 0, 1, 30])
    assert max(bc.decompose(A, rank=10, seed=seed).error(A) for seed in range(8)) < 1.05


def test_rank_alone_comes_near_the_best_approximation():
    A = low_rank(600, 2000, 15, noise=0.05)
    s = np.linalg.svd(A, compute_uv=False)
    assert bc.decompose(A, rank=15, seed=0).error(A) < 1.4 * np.linalg.norm(
        s[15:]
    ) / np.linalg.norm(s)


def test_a_drawn_seed_is_recorded_and_repeats_the_run():
    A = low_rank(noise=0.1)
    first = bc.decompose(A, rank=4)
    np.testing.assert_array_equal(
        product(bc.decompose(A, rank=4, seed=first.report.seed)), product(first)
    )


def with_heavy_rows(noise):
    rng = np.random.default_rng(0)
    A = low_rank(5000, 400, 8, noise=noise)
    heavy = [17, 900, 2500, 3333, 4999]
    own = rng.standard_normal((5, 400))
    A[heavy] = own * np.linalg.norm(A) / np.linalg.norm(own)
    return A, heavy


@pytest.mark.parametrize("noise", [0.0, 0.02])
@pytest.mark.parametrize("n_blocks", [2, 5])
def test_adaptive_rows_find_heavy_rows_and_uniform_rows_warn(noise, n_blocks):
    A, heavy = with_heavy_rows(noise)
    for seed in range(3):
        sizes = {"n_rows": 40, "n_blocks": n_blocks, "block_size": 12, "seed": seed}
        adaptive = bc.decompose(A, row_selection="adaptive", **sizes)
        assert set(heavy) <= set(adaptive.rows)
        assert adaptive.error(A) < 0.02
        with pytest.warns(bc.BlockCURWarning, match="heavy rows.*adaptive"):
            uniform = bc.decompose(A, **sizes)
        assert uniform.error_estimate == pytest.approx(uniform.error(A), rel=0.05)


def test_adaptive_rows_find_heavy_rows_of_an_indexed_matrix(tmp_path):
    A, heavy = with_heavy_rows(0.02)
    store = bc.ingest(A, tmp_path / "a.zarr", block_size=12)
    sizes = {"n_rows": 40, "n_blocks": 4, "seed": 0, "row_selection": "adaptive"}
    with pytest.warns(bc.BlockCURWarning, match="index lacks them.*index=False"):
        bc.decompose(store, **sizes)
    assert set(heavy) <= set(bc.decompose(store, index=False, **sizes).rows)


def test_rank_alone_does_not_keep_every_column_of_a_narrow_matrix():
    assert len(bc.decompose(low_rank(60, 24, 3), rank=3, seed=0).columns) == 12
