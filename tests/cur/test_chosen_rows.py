"""Greedy rows, blocks that the user names, and completing rows that are not in A."""

import numpy as np
import pytest
import scipy.signal
import scipy.sparse

import blockcur_dask as bc
from blockcur_dask.maths.core import best_rows
from tests.support import RecordingStore, blockcur, dense, low_rank, product, relative_error

A = low_rank(500, 200, 30, noise=0.02, decay=0.85)
SIZES = {"n_rows": 10, "n_blocks": 5, "block_size": 10, "seed": 0}


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_each_row_is_the_one_that_explains_most(dtype):
    F = low_rank(25, 25, 25, dtype=dtype, decay=0.55)
    chosen = []

    def error(rows):
        basis = np.linalg.qr(F[rows].conj().T).Q
        return np.linalg.norm(F - F @ basis @ basis.conj().T)

    for _ in range(20):
        chosen.append(min(set(range(25)) - set(chosen), key=lambda i: error([*chosen, i])))
    assert best_rows(F, F, 20, 1e-16).tolist() == chosen


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_the_default_beats_a_blind_draw(axis, container):
    cur = bc.decompose(container(A), axis=axis, **SIZES)
    blind = bc.decompose(A, axis=axis, row_selection="uniform", **SIZES)
    assert cur.error(A) == pytest.approx(relative_error(A, product(cur)))
    assert cur.error(A) < 0.75 * blind.error(A)
    assert sorted(cur.row_order) == list(cur.rows if axis else cur.columns)
    assert cur.report.settings["row_pool"] == 80
    right = np.linalg.svd(A[cur.rows] if axis else A[:, cur.columns].T, full_matrices=False)[2]
    np.testing.assert_allclose(cur.block_scores, (right**2).sum(0).reshape(-1, 10).sum(1))


def test_the_core_is_the_pools_projected_on_R():
    cur = bc.decompose(A, **SIZES)
    pool = bc.decompose(A, **{**SIZES, "n_rows": 80}, row_selection="uniform")
    R = dense(cur.R)
    assert set(cur.rows) < set(pool.rows) and list(cur.blocks) == list(pool.blocks)
    np.testing.assert_allclose(dense(cur.U), dense(pool.U @ pool.R) @ np.linalg.pinv(R), atol=1e-9)


def test_the_order_is_that_of_smaller_runs_and_is_saved(tmp_path):
    bc.decompose(A, **SIZES).save(tmp_path / "cur")
    fewer = bc.decompose(A, **{**SIZES, "n_rows": 4}, row_pool=80)
    assert list(bc.load(tmp_path / "cur").row_order[:4]) == list(fewer.row_order)
    assert list(bc.load(tmp_path / "cur").block_order) == list(fewer.block_order)


@pytest.mark.parametrize("decay", [1, 0.3])
@pytest.mark.parametrize("r", [10, 25])
def test_exact_low_rank_is_recovered_to_rounding(decay, r):
    data = low_rank(500, 200, 10, decay=decay)
    assert bc.decompose(data, **{**SIZES, "n_rows": r}).error(data) < 1e-9


@pytest.mark.parametrize(
    "method", [{"selection": "leverage"}, {"core": "pinv"}, {"replace": True}, {"rows": range(10)}]
)
def test_the_papers_method_keeps_its_drawn_rows(method):
    cur = bc.decompose(A, **SIZES, **method)
    np.testing.assert_array_equal(
        cur.U, bc.decompose(A, row_selection="uniform", **SIZES, **method).U
    )


def test_the_plan_counts_the_pool(tmp_path):
    bc.ingest(A, tmp_path / "a", block_size=10)
    for pool, groups in ((None, 2), (100, 7)):
        store = RecordingStore.at(tmp_path / "a")
        plan = bc.plan(store, row_pool=pool, **SIZES)
        bc.decompose(store, row_pool=pool, **SIZES)
        assert (plan.n_rows, plan.settings["row_pool"]) == (10, pool or 20)
        assert plan.steps[0].chunks == len(store.chunk_reads("blockcur/rows/values/c")) == groups


@pytest.mark.parametrize(
    "method",
    [{}, {"selection": "leverage"}, {"selection": "uniform"}, {"trials": 2}, {"axis": 0}],
    ids=str,
)
def test_named_blocks_are_in_and_excluded_ones_out(method):
    barred = bc.decompose(A, **SIZES, **method).blocks
    wanted = np.setdiff1d(np.arange(20), barred)[[1, 7]]
    cur = bc.decompose(A, blocks=wanted, exclude_blocks=barred, **SIZES, **method)
    assert len(cur.blocks) == 5 and set(wanted) <= set(cur.blocks) - set(barred)
    assert not set(barred) & set(bc.decompose(A, exclude_blocks=barred, **SIZES, **method).blocks)


def test_named_blocks_alone_with_tol_and_in_the_command(tmp_path, capsys):
    assert list(bc.decompose(A, block_size=10, blocks=[9, 2]).blocks) == [2, 9]
    cur = bc.decompose(A, block_size=10, tol=0.05, blocks=[9], exclude_blocks=range(8), seed=0)
    assert 9 in cur.blocks and cur.blocks.min() >= 8
    np.save(tmp_path / "a.npy", A)
    flags = "--block-size 50 --n-blocks 2 --blocks 3 --exclude-blocks 0,1 --row-pool 50 --json"
    assert (
        '"blocks": [2, 3]' in blockcur(capsys, "decompose", tmp_path / "a.npy", *flags.split()).out
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"row_pool": 5}, "row_pool is 5, but R takes 10"),
        ({"row_pool": 50, "row_selection": "uniform"}, "goes with row_selection='greedy'"),
        ({"row_selection": "greedy", "replace": True}, "cannot repeat"),
        ({"blocks": [20]}, "block numbers run from 0 to 19"),
        ({"blocks": range(6)}, "n_blocks is 5, but blocks names 6"),
        ({"blocks": [1], "exclude_blocks": [1]}, "in both"),
        ({"exclude_blocks": range(17)}, "only 3 blocks that are not excluded"),
        ({"trials": 10**6}, "limit is 1,000"),
        ({"n_blocks": 10**9, "replace": True, "selection": "leverage"}, "limit is 1,000,000"),
        ({"k": 3}, "Did you mean rank="),
        ({"n_components": 3}, "Did you mean rank="),
        ({"random_state": 3}, "Did you mean seed="),
        ({"dim": "time"}, "Did you mean sample_dims="),
    ],
    ids=range(13),
)
def test_contradictions_are_refused(arguments, message):
    for function in (bc.plan, bc.decompose):
        with pytest.raises(bc.BlockCURError, match=message):
            function(A, **{**SIZES, **arguments})


def viewers(seed):
    """Traces that share a few patterns; 18 for a pilot and 200 to come."""
    rng = np.random.default_rng(seed)
    traces = low_rank(218, 40, 4, seed=seed) + 0.7 * rng.normal(size=(218, 40)) + 2
    return np.split(traces.repeat(5, axis=1)[:, rng.permutation(200)], [18])


def by_thirds(pilot, new):
    """Rows less the pilot's mean for their group, as with a monthly climatology."""
    means = pilot.reshape(-1, 3, 200).mean(axis=0)
    return pilot - np.tile(means, (6, 1)), new - means[np.arange(len(new)) % 3]


PREPARED = {
    "raw": lambda pilot, new: (pilot, new),
    "center=True": lambda pilot, new: (pilot, new),
    "centred by the user": lambda pilot, new: (pilot - pilot.mean(0), new - pilot.mean(0)),
    "group means removed": lambda pilot, new: by_thirds(pilot.astype("f4") + 280, new + 280),
    "duplicates": lambda pilot, new: (np.r_[pilot, pilot[:8]], new),
}


@pytest.mark.parametrize("how", PREPARED)
def test_a_pilot_that_is_all_in_R_still_completes_new_rows(how):
    ratios = []
    gains = []
    for seed in range(5):
        pilot, new = PREPARED[how](*viewers(seed))
        sizes = {"n_rows": len(pilot), "n_blocks": 3, "block_size": 8, "seed": seed}
        cur = bc.decompose(pilot, center=how == "center=True", **sizes)
        observed = new[:, cur.columns]
        size = np.linalg.norm(new - cur.mean)
        error = np.linalg.norm(dense(cur.complete(observed)) - new) / size
        centred = (observed - cur.mean[cur.columns]) @ dense(cur.U) @ (pilot - cur.mean)
        gains.append(error / (np.linalg.norm(centred + cur.mean - new) / size))
        cut = cur.truncate(4)
        cut_error = np.linalg.norm(dense(cut.complete(observed)) - new) / size
        ratios.append([cur.completion_error / error, cut.completion_error / cut_error])
    assert f"{cur.completion_error:.3g}" in repr(cur)
    whole, truncated = np.median(ratios, axis=0)
    assert whole == pytest.approx(1, abs=0.25) and np.median(gains) < 0.95
    assert 0.8 < truncated < 1.5, "after truncation the figure is rough"


def test_a_pilot_of_exact_low_rank_completes_exactly():
    data = low_rank(40, 200, 12)
    cur = bc.decompose(data[:20], n_rows=20, n_blocks=3, block_size=8, seed=0)
    assert max(cur.completion_error, relative_error(data[20:], cur.complete(data[20:]))) < 1e-9


@pytest.mark.parametrize("m", [100, 400])
def test_the_completion_error_of_a_tall_matrix(tmp_path, m):
    cur = bc.decompose(A[:m], **SIZES)
    cur.save(tmp_path / "cur")
    whole = dense(cur.complete(A[400:]))
    assert cur.completion_error == pytest.approx(relative_error(A[400:], whole), rel=0.2)
    np.testing.assert_allclose(bc.load(tmp_path / "cur").complete(A[400:]), whole)
    assert bc.load(tmp_path / "cur").completion_error == cur.completion_error


def test_interpolation_is_added_only_where_it_helps(tmp_path):
    from blockcur_dask.sklearn import BlockCURSelector

    rng = np.random.default_rng(0)
    sizes = {"n_rows": 12, "n_blocks": 10, "block_size": 6}
    walks = rng.normal(size=(40, 600)).cumsum(axis=1)
    pilot = walks[:12]
    new = walks[12:]
    bc.decompose(pilot, seed=0, **sizes).save(tmp_path / "cur")
    cur = bc.load(tmp_path / "cur")
    whole = dense(cur.complete(new))
    observed = new[:, cur.columns]
    plain = [np.interp(range(600), cur.columns, row) for row in observed]
    assert relative_error(new, whole) < 1.1 * relative_error(new, np.array(plain))
    assert np.linalg.matrix_rank(np.delete(whole, cur.columns, axis=1)) > 12
    assert cur.completion_error == pytest.approx(relative_error(new, whole), rel=0.3)
    selector = BlockCURSelector(center=False, random_state=0, **sizes).fit(pilot)
    np.testing.assert_allclose(selector.inverse_transform(observed), whole)
    shuffled = walks[:, rng.permutation(600)] - walks.mean(axis=1, keepdims=True)
    cur = bc.decompose(shuffled[:12], seed=0, **sizes)
    predicted = np.delete(dense(cur.complete(shuffled[12:])), cur.columns, axis=1)
    assert np.linalg.matrix_rank(predicted) <= 12


@pytest.mark.parametrize("rank", [10, 12, 17])
def test_low_rank_is_not_taken_for_ties_after_centring(rank):
    data = low_rank(40, 200, rank) + 3
    cur = bc.decompose(data[:20], n_rows=20, n_blocks=4, block_size=10, center=True, seed=0)
    assert relative_error(data[20:], cur.complete(data[20:])) < 1e-8


@pytest.mark.parametrize("case", ["masked rows", "adaptive", "detrended", "axis=0"])
def test_the_completion_error_is_never_that_of_the_pilot_itself(case):
    pilot, _ = viewers(0)
    sizes = {"n_rows": 18, "n_blocks": 3, "block_size": 8, "center": True}
    if case == "masked rows":
        pilot = np.r_[pilot, pilot * np.nan]
        sizes["n_rows"] = 36
    elif case == "adaptive":
        sizes["row_selection"] = "adaptive"
    elif case == "detrended":
        pilot = scipy.signal.detrend(pilot, axis=0)
    else:
        assert bc.decompose(pilot, axis=0, seed=0, **sizes).completion_error is None
        return
    assert 0.3 < bc.decompose(pilot, seed=0, **sizes).completion_error < 0.8


def test_zeros_and_ones_are_not_taken_for_block_numbers():
    with pytest.raises(ValueError, match="pass True and False"):
        bc.plan(A, exclude_blocks=(np.arange(20) > 10).astype(int), **SIZES)
