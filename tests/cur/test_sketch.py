"""The estimate from the summary's sketch, which sees what the sampled rows miss."""

import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse

import blockcur_dask as bc
from tests.support import low_rank, relative_error, sampled_only, write_zarr

SIZES = {"n_rows": 12, "n_blocks": 3, "row_pool": 24}


def with_event(seed=0):
    """Low rank, but for one patch in block 17 that holds most of the error."""
    A = low_rank(900, 300, 4, noise=0.02, seed=seed)
    A[400:403, 171:178] += 15
    return A


SOURCES = {
    "memory": lambda A, path: A,
    "sparse": lambda A, path: scipy.sparse.csr_array(A),
    "scan": lambda A, path: write_zarr(path, A, (900, 10)),
    "row chunks": lambda A, path: da.from_array(A, (3, 300)),
    "ingested": lambda A, path: bc.ingest(A, path, block_size=10, index_rows=64),
}


@pytest.mark.filterwarnings("ignore:Each chunk")
@pytest.mark.parametrize("kind", SOURCES)
def test_a_local_event_is_seen_and_placed(tmp_path, kind):
    A = with_event()
    source = SOURCES[kind](A, tmp_path / "a")
    cur = bc.decompose(source, block_size=10, exclude_blocks=[17], seed=0, **SIZES)
    residual = (A - np.asarray(cur)) / np.linalg.norm(A)
    error = np.linalg.norm(residual)
    by_block = np.linalg.norm(residual.reshape(900, 30, 10), axis=(0, 2))
    assert cur.report.estimate_from == "sketch" and by_block[17] > 0.9 * error
    assert cur.error_interval[0] < error < cur.error_interval[1] < 1.7 * error
    np.testing.assert_allclose(cur.block_errors, by_block, rtol=0.3)
    assert np.linalg.norm(cur.block_errors) == pytest.approx(cur.error_estimate)
    assert cur.report.share_read < 1.2


def test_the_interval_holds_over_seeds():
    A = with_event()
    runs = [bc.decompose(A, block_size=10, exclude_blocks=[17], seed=s, **SIZES) for s in range(30)]
    errors = np.array([cur.error(A) for cur in runs])
    low, high = np.array([cur.error_interval for cur in runs]).T
    assert ((low < errors) & (errors < high)).mean() >= 0.9
    assert np.mean([cur.error_estimate for cur in runs] / errors) == pytest.approx(1, abs=0.05)


def test_sampled_rows_say_what_they_cannot_see():
    A = with_event()
    cur = bc.decompose(sampled_only(A, 10), exclude_blocks=[17], seed=0, **SIZES)
    assert cur.report.estimate_from == "sampled rows" and cur.error(A) > 2 * cur.error_estimate
    assert "cannot see" in repr(cur) and "cannot see" in cur._repr_html_()
    assert np.linalg.norm(cur.block_errors) == pytest.approx(cur.error_estimate)


def test_an_exact_error_has_no_interval():
    A = low_rank(30, 300, 4, noise=0.1)
    cur = bc.decompose(A, n_rows=8, n_blocks=3, block_size=10, seed=0)
    residual = ((A - np.asarray(cur)) / np.linalg.norm(A)).reshape(30, 30, 10)
    assert cur.report.estimate_from == "exact" and "interval" not in repr(cur)
    np.testing.assert_allclose(cur.block_errors, np.linalg.norm(residual, axis=(0, 2)))


@pytest.mark.parametrize("seed", range(3))
def test_tol_is_met_or_says_that_it_is_not(seed):
    A = with_event(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cur = bc.decompose(A, tol=0.025, block_size=10, budget=0.2, seed=seed)
    assert cur.error(A) < 1.25 * 0.025 or any("tol=0.025" in str(w.message) for w in caught)


@pytest.mark.parametrize("method", [{}, {"core": "pinv", "row_pool": None}, {"core": "optimal"}])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_truncation_keeps_the_sketch(tmp_path, method, axis):
    A = with_event()
    barred = [17 if axis else 40]
    arguments = {**SIZES, **method, "axis": axis, "exclude_blocks": barred}
    bc.decompose(A, block_size=10, seed=1, **arguments).save(tmp_path / "cur")
    for k in (4, 2):
        cut = bc.load(tmp_path / "cur").truncate(k)
        assert cut.error_interval[0] < cut.error(A) < cut.error_interval[1]
        assert np.linalg.norm(cut.block_errors) == pytest.approx(cut.error_estimate)


def test_checking_an_index_finds_a_change_outside_its_rows(tmp_path):
    A = with_event()
    np.save(tmp_path / "a.npy", A)
    index = bc.build_index(np.load(tmp_path / "a.npy"), tmp_path / "index", index_rows=16)
    bc.check_index(A, index)
    A[400, 5] += 1
    with pytest.raises(ValueError, match="column 5 has changed"):
        bc.check_index(A, index)


def test_a_tight_tol_is_met_on_exact_integers():
    rng = np.random.default_rng(0)
    A = (rng.integers(-9, 9, (600, 3)) @ rng.integers(-9, 9, (3, 400))).astype("i2")
    cur = bc.decompose(A, tol=1e-8, seed=0)
    assert len(cur.rows) == 32 and cur.error(A) < 1e-12


@pytest.mark.parametrize("kind", ["npy", "zarr", "dask"])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_cheap_pass_sees_an_event_outside_the_rows_and_the_blocks(kind, axis, tmp_path):
    A = low_rank(900, 300, 4, noise=0.01)
    A[611, 140:146] += np.linspace(200, 300, 6)
    np.save(tmp_path / "a.npy", A)
    sources = {
        "npy": tmp_path / "a.npy",
        "zarr": write_zarr(tmp_path / "a.zarr", A, (10, 30)),
        "dask": da.from_array(A, (10, 30)),
    }
    cur = bc.decompose(sources[kind], axis=axis, block_size=30, blocks=[0], rows=range(8), seed=0)
    assert cur.report.estimate_from == "sketch"
    assert cur.error_interval[0] <= relative_error(A, cur.reconstruct()) <= cur.error_interval[1]


def test_a_dear_pass_is_not_made():
    large = da.zeros((40_000, 20_000), chunks=(20, 2000))
    assert bc.plan(large, n_rows=10, n_blocks=1, seed=0).share_read < 0.5
