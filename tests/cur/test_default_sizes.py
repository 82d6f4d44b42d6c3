"""The sizes that a run takes where the user gives only some, and what its summary then says."""

import dask
import numpy as np
import pytest

import blockcur_dask as bc
from tests.support import low_rank, relative_error


@pytest.mark.parametrize(
    ("height", "how", "rows"),
    [
        (2000, {"n_blocks": 1}, 40),
        (2000, {"n_blocks": 6}, 80),
        (2000, {"blocks": range(6)}, 80),
        (2000, {"costs": [2] * 80, "max_cost": 12}, 80),
        (2000, {"n_blocks": 60}, 256),
        (120, {"n_blocks": 60}, 60),
        (2000, {"n_blocks": 60, "rank": 5}, 30),
        (2000, {"n_blocks": 60, "n_rows": 7}, 7),
    ],
)
def test_rows_follow_the_blocks_up_to_256_or_half_of_the_matrix(height, how, rows):
    assert bc.plan(np.ones((height, 400)), block_size=5, **how).n_rows == rows


def test_the_default_rows_do_not_hold_back_many_columns():
    A = low_rank(400, 120, 55)
    cur = bc.decompose(A, n_blocks=12, block_size=5, seed=0)
    assert len(cur.rows) == 140
    assert cur.error(A) < 1e-6


@pytest.mark.parametrize("rank", [1, 4])
def test_tol_does_not_overbuy_narrow_blocks(rank):
    A = low_rank(300, 200, rank, noise=0.01)
    cur = bc.decompose(A, tol=0.1, block_size=1, seed=0)
    assert len(cur.blocks) == rank
    assert cur.error(A) < 0.1


@pytest.mark.parametrize("n_rows", [20, 30])
def test_the_summary_gives_the_error_on_new_rows_where_R_holds_most(n_rows):
    A = low_rank(330, 60, 3, noise=0.5)
    sizes = {"n_blocks": 6, "block_size": 5, "seed": 0}
    cur = bc.decompose(A[:30], n_rows=n_rows, **sizes)
    error = relative_error(A[30:], cur.complete(A[30:]))
    assert cur.completion_error == pytest.approx(error, rel=0.2)
    line = next(line for line in repr(cur).splitlines() if "error on new rows" in line)
    assert f"{cur.completion_error:.3g}" in line
    assert "error on new rows" not in repr(bc.decompose(A[:30], n_rows=10, **sizes))


@pytest.mark.parametrize("how", [{"n_blocks": 60}, {"tol": 0.5}])
def test_sizes_that_were_left_out_give_way_to_memory(set_sizes, how):
    set_sizes(tile_bytes=1 << 19)
    A = low_rank(3000, 2000, rank=5, noise=0.01)
    roomy = bc.plan(A, seed=0, **how)
    fewest = bc.plan(A, n_rows=64, row_pool=64, n_blocks=60, seed=0)
    limit = fewest.peak_memory - fewest.factor_bytes  # The factors can go to disk.
    with dask.config.set({"blockcur.memory-limit": limit}):
        tight = bc.plan(A, seed=0, **how)
        cur = bc.decompose(A, seed=0, **how)
    assert tight.fits and 40 <= tight.n_rows < roomy.n_rows
    assert len(cur.rows) <= tight.n_rows
    assert cur.error_estimate == pytest.approx(cur.error(A), rel=0.1)
