"""The paper's variants of Algorithm 1, through `decompose`."""

import numpy as np
import pytest
import zarr

import blockcur_dask as bc
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.sweep import Sweep
from blockcur_dask.linalg import theory
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.readers.blocking import open_matrix
from tests.linalg import definitions as paper
from tests.linalg.definitions import MATRICES, WIDTHS
from tests.support import RecordingStore, dense, low_rank, product, relative_error, write_zarr

ALGORITHM_1 = {"selection": "leverage", "core": "pinv"}


def row_scores(A, rank):
    return theory.leading(Sweep(open_matrix(A), Engine(), Gaps("zero")), rank, True, 0).scores(0)


@pytest.mark.parametrize("name", MATRICES)
def test_row_scores_equal_their_definition(name):
    found = row_scores(MATRICES[name], 4)
    np.testing.assert_allclose(found, paper.row_scores(MATRICES[name], 4), atol=1e-10)


@pytest.mark.parametrize("name", ["wide", "tall"])
def test_masked_rows_are_never_drawn_by_leverage(name):
    A = MATRICES[name].copy()
    A[:10] = np.nan
    A[:, 4] = np.nan
    found = row_scores(A, 4)
    np.testing.assert_allclose(found, paper.row_scores(np.nan_to_num(A), 4), atol=1e-10)
    assert not found[:10].any()
    cur = bc.decompose(A, rank=6, n_rows=20, row_selection="leverage", seed=0)
    assert len(cur.rows) == 20
    assert cur.error(A) < 0.1


@pytest.mark.parametrize(
    ("name", "planned", "passes"), [("wide", 1, 1), ("tall", 2, 2), ("tall", 5, 4)]
)
def test_row_scores_read_what_is_planned_and_reported(tmp_path, set_sizes, name, planned, passes):
    if passes == 4:  # The plan allows for the step that data of extreme size repeats.
        set_sizes(exact_task_bytes=0)
    write_zarr(tmp_path / "a", MATRICES[name], (len(MATRICES[name]), 10))
    store = RecordingStore.at(tmp_path / "a")
    A = zarr.open_array(store, mode="r")
    arguments = {"rank": 4, "n_blocks": 2, "row_selection": "leverage", "seed": 0}
    assert bc.plan(A, **arguments).steps[0].chunks == 9 * planned
    cur = bc.decompose(A, **arguments)
    assert cur.report.chunks_read == len(store.chunk_reads()) == 9 * (passes + 1) + 2


def test_leverage_rows_need_no_incoherence():
    A = low_rank(400, 90, rank=3)
    A[123] = 30 * np.random.default_rng(1).normal(size=90)
    assert bc.incoherence(A, 4) == pytest.approx(100)
    for seed in range(5):
        sizes = {"rank": 4, "n_rows": 20, "n_blocks": 4, "block_size": 5, "seed": seed}
        cur = bc.decompose(A, row_selection="leverage", **sizes, **ALGORITHM_1)
        assert 123 in cur.rows
        assert relative_error(A, product(cur)) < 1e-10


def test_boosting_lowers_the_worst_case():
    A = low_rank(150, 90, rank=4, noise=0.3)

    def worst(trials):
        sizes = {"n_rows": 8, "n_blocks": 2, "block_size": 5, "trials": trials}
        runs = (bc.decompose(A, **sizes, **ALGORITHM_1, seed=seed) for seed in range(15))
        return max(relative_error(A, product(cur)) for cur in runs)

    assert worst(bc.sample_sizes(4, 0.5, 0.01).trials) < 0.75 * worst(1)


def test_trials_share_their_reads(tmp_path):
    write_zarr(tmp_path / "a", MATRICES["tall"], (150, 10))
    store = RecordingStore.at(tmp_path / "a")
    A = zarr.open_array(store, mode="r")
    bc.decompose(A, n_rows=10, n_blocks=2, trials=5, seed=0, **ALGORITHM_1)
    assert len(store.chunk_reads()) == 9 + 2


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("name", ["tall", "tall complex"])
def test_u_and_u_k_are_the_papers_on_unequal_blocks(name, replace):
    A = MATRICES[name]
    sizes = {"n_rows": 12, "n_blocks": 4, "block_size": WIDTHS, "replace": replace}
    cur = bc.decompose(A, **sizes, **ALGORITHM_1, seed=3)
    R = A[np.repeat(cur.rows, cur.report.row_counts)]
    scores = paper.scores(R, 12)
    np.testing.assert_allclose(cur.block_scores, scores)
    picks = paper.blocks(np.eye(90))
    p = scores / scores.sum()
    drawn = np.repeat(cur.blocks, cur.report.block_counts)
    S = np.hstack([picks[j] / np.sqrt(4 * p[j]) for j in drawn])
    assert relative_error(A @ S @ np.linalg.pinv(R @ S, 1e-12) @ R, product(cur)) < 1e-9
    u, s, vh = np.linalg.svd(R @ S, full_matrices=False)
    U_k = np.linalg.pinv(u[:, :3] * s[:3] @ vh[:3], 1e-12)
    assert relative_error(A @ S @ U_k @ R, product(cur.truncate(3))) < 1e-9


@pytest.mark.parametrize("method", [{}, ALGORITHM_1, {"row_selection": "leverage", "rank": 4}])
def test_blocks_of_rows_are_the_transpose(method):
    A = MATRICES["tall complex"]
    sizes = {"n_rows": 12, "n_blocks": 3, "block_size": WIDTHS, "seed": 0, **method}
    across = bc.decompose(A, **sizes)
    down = bc.decompose(A.T, axis=0, **sizes)
    np.testing.assert_array_equal(down.blocks, across.blocks)
    np.testing.assert_array_equal(dense(down.C), dense(across.R).T)
    np.testing.assert_array_equal(dense(down.R), dense(across.C).T)
    np.testing.assert_allclose(dense(down.U), dense(across.U).T, atol=1e-10)


def test_unequal_blocks_of_rows_go_through_index_plan_save_and_load(tmp_path):
    A = MATRICES["tall"].T
    path = write_zarr(tmp_path / "a.zarr", A, (10, 150))
    blocks = {"axis": 0, "block_size": WIDTHS}
    bc.build_index(path, index_rows=100, **blocks)
    sizes = {"n_rows": 12, "n_blocks": 2, "seed": 0, **blocks}
    planned = bc.plan(path, **sizes)
    cur = bc.decompose(path, **sizes)
    assert planned.block_count == len(WIDTHS)
    assert planned.index == cur.report.index is not None
    assert cur.report.chunks_read <= planned.chunks_read
    cur.save(tmp_path / "cur.zarr")
    loaded = bc.load(tmp_path / "cur.zarr")
    whole_blocks = np.isin(np.repeat(range(6), WIDTHS), loaded.blocks)
    np.testing.assert_array_equal(dense(loaded.R), A[whole_blocks])
    np.testing.assert_allclose(product(loaded), product(cur))
    assert loaded.error(path) == pytest.approx(relative_error(A, product(cur)))


def test_new_viewers_are_completed_from_the_chosen_scenes():
    A = low_rank(30, 90, rank=4)
    cur = bc.decompose(A[:20], rows=range(20), n_blocks=2, block_size=WIDTHS, seed=0)
    assert relative_error(A[20:], cur.complete(A[20:, cur.columns])) < 1e-8
