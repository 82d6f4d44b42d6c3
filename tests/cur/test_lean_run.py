"""A run pays only for what it uses: few rounds, no held-out rows, and no unasked figures."""

import dask
import numpy as np
import pytest
import scipy.sparse

import blockcur_dask as bc
from blockcur_dask.maths import prediction
from tests.support import low_rank, product


class Counting:
    """A scheduler that counts the graphs that it is given."""

    rounds = 0

    def __call__(self, graph, keys, **options):
        self.rounds += 1
        return dask.get(graph, keys, **options)


@pytest.mark.parametrize("width", [5, 500], ids=["narrow", "wide"])
@pytest.mark.parametrize("crowded", [False, True])
@pytest.mark.parametrize("anomalies", [False, True])
def test_a_run_with_an_index_takes_five_rounds(tmp_path, set_sizes, width, crowded, anomalies):
    set_sizes(block_grams_from_entries=1, pool_entries=2_000 if crowded else 10**7)
    A = low_rank(400, 4000, 4, noise=0.3)
    if anomalies:
        A[:, ::9] = np.nan
    store = bc.ingest(A, tmp_path / "a.zarr", block_size=width)
    scheduler = Counting()
    with dask.config.set(scheduler=scheduler):
        cur = bc.decompose(store, n_rows=20, n_blocks=4, center=anomalies, seed=0)
        repr(cur)
    assert scheduler.rounds == 5
    assert cur.report.spare_rows == 0
    assert cur.error_estimate == pytest.approx(cur.error(A), rel=0.05)


def test_the_error_on_new_rows_waits_until_it_is_asked_for(tmp_path, monkeypatch):
    folds = []
    error_on = prediction.error_on
    monkeypatch.setattr(prediction, "error_on", lambda *args: folds.append(1) or error_on(*args))
    A = low_rank(12, 200, 3, noise=0.1)
    cur = bc.decompose(A, n_blocks=2, block_size=10, seed=0)
    cur.truncate(2)
    cur.complete(A[:, cur.columns]).compute()
    assert not folds
    cur.save(tmp_path / "cur.zarr")
    assert bc.load(tmp_path / "cur.zarr").completion_error == cur.completion_error
    assert len(folds) == 10
    assert f"{cur.completion_error:.3g} for complete()" in repr(cur)


def test_the_sketch_proves_an_unpenalised_core_exact():
    """With as many rows as the rank, leaving one out suggests a large penalty."""
    A = low_rank(500, 300, 8)
    cur = bc.decompose(A, n_rows=8, n_blocks=2, block_size=10, row_selection="uniform", seed=0)
    assert cur.report.spare_rows == 0
    np.testing.assert_allclose(product(cur), A, atol=1e-8)


@pytest.mark.filterwarnings("ignore::blockcur_dask.BlockCURWarning")
@pytest.mark.parametrize("seed", range(4))
def test_the_sketch_restrains_a_core_that_would_blow_up(seed):
    rng = np.random.default_rng(0)
    diagonals = rng.lognormal(0, 2, (41, 1500)) * rng.choice([-1, 1], (41, 1500))
    A = scipy.sparse.dia_array((diagonals, np.arange(-20, 21)), (1500, 1500)).tocsr()
    cur = bc.decompose(A, n_rows=60, n_blocks=6, block_size=30, lazy=True, seed=seed)
    assert cur.error(A) < 1.06
