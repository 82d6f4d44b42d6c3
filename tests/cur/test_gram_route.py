"""Samples large enough to be factored through Gram matrices, against NumPy's SVD."""

import dask.array
import numpy as np
import pytest

import blockcur_dask as bc
from blockcur_dask.cur import row_spectrum
from blockcur_dask.cur.row_spectrum import RowSpectrum
from tests.support import low_rank, product

M = 90
N = 36_000
WIDTHS = pytest.mark.parametrize("width", [30, 900], ids=["narrow blocks", "wide blocks"])


@pytest.fixture(autouse=True)
def _the_route_is_taken(monkeypatch, set_sizes):
    """QR would give the same answers, so every test checks that it was not fallen back on."""
    set_sizes(block_grams_from_entries=20 * N)
    routes = []
    make = RowSpectrum.of
    monkeypatch.setattr(row_spectrum, "triangle_node", None)

    def watched(*arguments):
        spectrum = make(*arguments)
        wide = spectrum.sample.matrix.block_count <= 240
        routes.append(spectrum.has_wide_blocks == wide)
        return spectrum

    monkeypatch.setattr(RowSpectrum, "of", watched)
    yield
    assert routes and all(routes)


def decomposed(A, width, **arguments):
    sizes = {"n_rows": 30, "n_blocks": 3, "block_size": width, "row_selection": "uniform"}
    return bc.decompose(A, seed=1, **{**sizes, **arguments})


def assert_scores_are_numpys(cur, A, width):
    right = np.linalg.svd(np.nan_to_num(A[cur.rows]), full_matrices=False)[2]
    expected = (abs(right) ** 2).sum(axis=0).reshape(-1, width).sum(axis=1)
    np.testing.assert_allclose(cur.block_scores, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("width", "dtype", "factors"),
    [(30, "f8", (1e-200, 1e27)), (900, "f8", (1e-27, 1e150)), (900, "c16", (1e200,))],
)
def test_any_scale_gives_the_same_scores_choice_and_estimate(width, dtype, factors):
    A = low_rank(M, N, 6, noise=0.1, dtype=dtype)
    base = decomposed(A, width)
    assert_scores_are_numpys(base, A, width)
    for factor in factors:
        cur = decomposed(A * factor, width)
        assert list(cur.blocks) == list(base.blocks)
        np.testing.assert_allclose(cur.block_scores, base.block_scores, rtol=1e-6)
        assert cur.error_estimate == pytest.approx(base.error_estimate, rel=1e-4)


@WIDTHS
def test_an_index_gives_rows_in_order(tmp_path, width):
    A = low_rank(M, N, 6, noise=0.1)
    cur = decomposed(bc.ingest(A, tmp_path / "a.zarr", block_size=width), None)
    assert cur.report.index is not None
    np.testing.assert_array_equal(cur.R.compute(), A[cur.rows])
    assert_scores_are_numpys(cur, A, width)


@pytest.mark.parametrize(("width", "masked_rows"), [(30, slice(0, 0)), (900, slice(0, M, 30))])
def test_masked_lines_add_nothing(width, masked_rows):
    A = low_rank(M, N, 6, noise=0.1)
    A[masked_rows] = A[:, 5::700] = np.nan
    cur = decomposed(A, width)
    assert_scores_are_numpys(cur, A, width)
    np.testing.assert_array_equal(np.isnan(product(cur)), np.isnan(A))


@WIDTHS
def test_filled_gaps_count_and_unfilled_ones_are_refused(width):
    A = low_rank(M, N, 6, noise=0.1) + 3
    A[::2, 1000] = np.nan
    cur = decomposed(A, width, missing="mean")
    filled = A.copy()
    filled[cur.rows] = cur.R.compute()
    assert_scores_are_numpys(cur, filled, width)
    with pytest.raises(ValueError, match=r"NaN.*column 1000"):
        decomposed(A, width)
    A[:, 1000] = np.inf
    with pytest.raises(ValueError, match=r"inf.*column 1000"):
        decomposed(A, width)


@pytest.mark.parametrize("memory", ["8GB", "1GB"], ids=["held", "spilled"])
def test_more_wide_blocks_than_the_choice_can_hold(tmp_path, set_sizes, memory):
    """Chunks of 1,000 make panels that cut through blocks of 900."""
    set_sizes(pool_entries=15 * 30 * 30)
    set_sizes(spill_share=0.01)
    rng = np.random.default_rng(1)
    A = low_rank(M, N, 2, noise=0.01)
    for block in (7, 20, 39):
        A[:, block * 900 : (block + 1) * 900] += rng.normal(size=(M, 2)) @ rng.normal(size=(2, 900))
    with dask.config.set({"blockcur.memory-limit": memory, "temporary-directory": tmp_path}):
        cur = decomposed(dask.array.from_array(A, (M, 1000)), 900)
    assert any(tmp_path.iterdir()) == (memory == "1GB")
    assert_scores_are_numpys(cur, A, 900)
    assert list(cur.blocks) == [7, 20, 39]


def test_how_the_rows_are_cut_into_panels_does_not_change_the_choice(set_sizes):
    """The blocks' Gram matrices just fit the pool, and their columns are far from fitting."""
    set_sizes(pool_entries=240 * 30 * 30 + 10 * 62 * 62)
    A = low_rank(M, N, 60, noise=1.0)
    sizes = {"n_rows": 30, "n_blocks": 12, "block_size": 150, "row_pool": 30, "seed": 1}
    whole = bc.decompose(A, **sizes)
    set_sizes(tile_bytes=1 << 20)
    cut = bc.decompose(A, **sizes)
    assert cut.R.npartitions > 2 * whole.R.npartitions
    assert list(cut.blocks) == list(whole.blocks)
    np.testing.assert_allclose(cut.block_scores, whole.block_scores)


@WIDTHS
def test_rows_chosen_from_a_pool_get_their_own_scores(width):
    A = low_rank(M, N, 6, noise=0.1)
    cur = decomposed(A, width, n_rows=10, row_pool=30, row_selection="greedy")
    assert_scores_are_numpys(cur, A, width)
