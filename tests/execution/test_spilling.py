import gc
import pickle

import dask
import numpy as np
import pytest
import scipy.sparse

import blockcur_dask as bc
from tests.helpers import SCAN, A, assert_same


@pytest.fixture
def spilling(tmp_path, set_sizes):
    """A limit of which even our small C and R take too large a share; gives the folder."""
    set_sizes(spill_share=1e-5)
    folder = tmp_path / "not yet made"
    with dask.config.set({"blockcur.memory-limit": "1GB", "temporary-directory": str(folder)}):
        yield folder


def test_spilled_factors_give_the_same_answer_and_go_with_it(store, expected, spilling, tmp_path):
    cur = bc.decompose(store, **SCAN)
    assert (
        sum(path.stat().st_size for path in spilling.rglob("*.npy")) > cur.C.nbytes + cur.R.nbytes
    )
    assert_same(cur, expected)
    cur.save(tmp_path / "result")
    pickled = pickle.dumps(cur)
    del cur
    gc.collect()
    assert not list(spilling.iterdir())
    assert_same(bc.load(tmp_path / "result"), expected)
    assert_same(pickle.loads(pickled), expected)


def test_a_higher_limit_keeps_them_in_memory(store, expected, spilling):
    with dask.config.set({"blockcur.memory-limit": "1TB"}):
        assert_same(cur := bc.decompose(store, **SCAN), expected)
    assert cur and not spilling.exists()


def test_sparse_factors_spill(expected, spilling):
    cur = bc.decompose(scipy.sparse.csr_array(A), block_size=20, **SCAN)
    assert list(spilling.rglob("*.npz"))
    assert_same(cur, expected)


@pytest.mark.filterwarnings("ignore:The chosen blocks reveal heavy rows")
def test_gaps_are_filled_in_spilled_factors(spilling):
    gappy = np.where(np.random.default_rng(0).random(A.shape) < 0.01, np.nan, A)
    cur = bc.decompose(gappy, missing="mean", **SCAN)
    with dask.config.set({"blockcur.memory-limit": "1TB"}):
        assert_same(cur, bc.decompose(gappy, missing="mean", **SCAN))


def test_spilled_files_that_were_cleaned_away_are_named(store, spilling):
    cur = bc.decompose(store, **SCAN)
    for path in spilling.rglob("*.npy"):
        path.unlink()
    with pytest.raises(bc.BlockCURError, match="is gone or damaged"):
        cur.C.compute()


def test_a_temporary_directory_that_cannot_be_used_is_named(store, spilling):
    spilling.touch()
    with pytest.raises(bc.BlockCURError, match="temporary-directory"):
        bc.decompose(store, **SCAN)


@pytest.mark.parametrize(
    ("limit", "message"), [("1kB", "This decomposition"), ("x", "such as 4GB")]
)
def test_a_limit_that_cannot_be_met_or_read(store, limit, message):
    with (
        dask.config.set({"blockcur.memory-limit": limit}),
        pytest.raises(bc.BlockCURError, match=message),
    ):
        bc.decompose(store, **SCAN)
