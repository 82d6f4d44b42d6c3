import numpy as np
import pytest

import blockcur_dask as bc
from tests.grids import in_turn
from tests.support import RecordingStore, low_rank, sampled_only


def uneven_rows():
    scales = np.exp(0.6 * np.random.default_rng(1).standard_normal((800, 1)))
    return low_rank(800, 500, 20, noise=0.1, decay=0.8) * scales


@pytest.mark.filterwarnings("ignore:The chosen blocks reveal heavy")
@pytest.mark.parametrize("A", [low_rank(800, 500, 20, 0.1, decay=0.8), uneven_rows()])
@pytest.mark.parametrize("method", [{}, {"row_selection": "adaptive"}, {"core": "pinv"}])
def test_estimate_is_close_and_its_interval_holds(A, method):
    runs = [
        bc.decompose(A, n_rows=30, n_blocks=3, block_size=20, seed=s, **method) for s in range(20)
    ]
    exact = np.array([cur.error(A) for cur in runs])
    estimates = np.array([cur.error_estimate for cur in runs])
    low, high = np.array([cur.error_interval for cur in runs]).T
    assert np.mean(np.abs(estimates / exact - 1) < 0.25) >= 0.9
    assert np.mean((low <= exact) & (exact <= high)) >= 0.85
    assert np.median(high / low) < 1.5


def test_estimate_is_exact_when_every_row_was_seen():
    A = low_rank(30, 400, 5, noise=0.3)
    cur = bc.decompose(A, n_rows=12, n_blocks=3, seed=0)
    assert cur.error_estimate == pytest.approx(cur.error(A), rel=1e-9)


def test_an_index_without_spare_rows_still_gives_an_interval_that_holds(tmp_path):
    A = low_rank(800, 500, 10, noise=0.1)
    store = bc.ingest(A, tmp_path / "a.zarr", block_size=20, index_rows=40)
    cur = bc.decompose(store, n_rows=40, n_blocks=4, seed=0)
    assert cur.report.spare_rows == 0 and cur.report.index is not None
    assert cur.error_interval[0] < cur.error(A) < cur.error_interval[1] < 2 * cur.error(A)


def test_a_sample_of_zeros_claims_nothing():
    A = np.zeros((500, 100))
    cur = bc.decompose(sampled_only(A, 10), n_rows=5, n_blocks=2, seed=0)
    assert cur.error_interval == (0.0, 1.0)
    assert bc.decompose(A, n_rows=5, n_blocks=2, seed=0).error_interval == (0.0, 0.0)


@in_turn(tol=[0.2, 0.05, 0.02, 0.2], rows=["uniform", "adaptive"])
def test_tol_is_met(tol, rows):
    A = low_rank(900, 1500, 60, noise=0.02, decay=0.9)
    runs = [bc.decompose(A, tol=tol, row_selection=rows, seed=seed) for seed in range(4)]
    assert all(cur.error_estimate <= tol and cur.error(A) <= 1.1 * tol for cur in runs)
    assert max(cur.report.share_read for cur in runs) < 0.4


def test_tol_reads_nothing_twice(tmp_path):
    A = low_rank(900, 1500, 60, noise=0.02, decay=0.9)
    bc.ingest(A, tmp_path / "a.zarr", block_size=15, index_rows=400)
    store = RecordingStore.at(tmp_path / "a.zarr")
    cur = bc.decompose(store, tol=0.02, seed=0)
    assert len(cur.rows) > 60
    chunks = [key for key, _ in store.reads if not key.endswith(".json")]
    assert len(chunks) == len(set(chunks))
    assert sorted(key for key, _ in store.chunk_reads()) == sorted(f"c/0/{b}" for b in cur.blocks)


def test_unreachable_tol_returns_its_best_within_the_budget_and_warns():
    A = low_rank(400, 600, 5, noise=0.5)
    with pytest.warns(bc.BlockCURWarning, match="tol=0.01 was not reached.*budget"):
        cur = bc.decompose(A, tol=0.01, budget=0.25, seed=0)
    assert (len(cur.rows), len(cur.blocks)) == (100, 25)
    assert cur.error_estimate == pytest.approx(cur.error(A), rel=0.1)


@pytest.mark.parametrize("shape", [(3, 40), (12, 30), (40, 6)])
def test_tol_with_the_whole_budget_ends_exact(shape):
    A = np.random.default_rng(0).normal(size=shape)
    assert bc.decompose(A, tol=1e-6, budget=1, seed=0).error(A) < 1e-6


def test_tol_with_adaptive_rows_scans_no_more_than_planned(tmp_path):
    store = bc.ingest(low_rank(600, 240, 3, noise=0.3), tmp_path / "a", block_size=20, index_rows=0)
    arguments = {"tol": 0.01, "row_selection": "adaptive", "seed": 0}
    with pytest.warns(bc.BlockCURWarning, match="not reached"):
        report = bc.decompose(store, **arguments).report
    assert report.chunks_read == bc.plan(store, **arguments).chunks_read == 12 + 12 + 6
