import numpy as np
import pytest

import blockcur_dask as bc
from tests.support import dense, low_rank, product, relative_error

PAPER = {"selection": "leverage", "core": "pinv"}


def scores_by_definition(R, edges):
    Vh = np.linalg.svd(R, full_matrices=False)[2][: np.linalg.matrix_rank(R)]
    return np.add.reduceat((np.abs(Vh) ** 2).sum(axis=0), edges[:-1])


def transcription(A, edges, row_draws, block_draws):
    """Algorithm 1 with explicit sampling matrices."""
    m, n = A.shape
    R = np.eye(m)[row_draws] * np.sqrt(m / len(row_draws)) @ A
    scores = scores_by_definition(R, edges)
    p = scores / scores.sum()
    g = len(block_draws)
    S = np.hstack([np.eye(n)[:, edges[j] : edges[j + 1]] / np.sqrt(g * p[j]) for j in block_draws])
    return A @ S @ np.linalg.pinv(R @ S, rcond=1e-11) @ R


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("n_rows, n_blocks", [(10, 6), (40, 2)])
@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_equals_numpy_transcription(replace, n_rows, n_blocks, dtype):
    A = low_rank(60, 95, 5, noise=0.3, dtype=dtype) * np.linspace(0.2, 3, 95)
    cur = bc.decompose(
        A, n_rows=n_rows, n_blocks=n_blocks, block_size=10, replace=replace, seed=3, **PAPER
    )
    rows = np.repeat(cur.rows, cur.report.row_counts)
    blocks = np.repeat(cur.blocks, cur.report.block_counts)
    assert (len(rows), len(blocks)) == (n_rows, n_blocks)
    assert replace == (len(cur.rows) < n_rows or len(cur.blocks) < n_blocks)
    expected = transcription(A, np.r_[0:95:10, 95], rows, blocks)
    np.testing.assert_allclose(product(cur), expected, atol=1e-9)
    np.testing.assert_array_equal(dense(cur.C), A[:, cur.columns])
    np.testing.assert_array_equal(dense(cur.R), A[cur.rows])


@pytest.mark.parametrize("shape, noise", [((50, 95), 0.0), ((50, 95), 0.1), ((90, 40_000), 0.1)])
def test_scores_follow_the_definition_and_sum_to_the_rank(shape, noise):
    A = low_rank(*shape, 4, noise=noise)
    n = shape[1]
    cur = bc.decompose(A, n_rows=30, n_blocks=2, block_size=n // 9, seed=0, **PAPER)
    expected = scores_by_definition(A[cur.rows], np.r_[0 : n : n // 9, n])
    np.testing.assert_allclose(cur.block_scores, expected, rtol=1e-9)
    assert cur.block_scores.sum() == pytest.approx(30 if noise else 4)


def test_float32_rounding_is_not_counted_as_rank():
    cur = bc.decompose(low_rank(80, 5000, 4, dtype="f4"), n_rows=20, n_blocks=2, seed=0)
    assert cur.block_scores.sum() == pytest.approx(4)


@pytest.mark.parametrize("replace, draws, seeds", [(True, 4000, 1), (False, 1, 250)])
def test_block_frequencies_follow_the_scores(replace, draws, seeds):
    A = low_rank(4, 40, 2) * np.repeat([0.3, 1, 2, 0], 10)
    counts = np.zeros(4)
    for seed in range(seeds):
        cur = bc.decompose(
            A, rows=range(4), n_blocks=draws, block_size=10, replace=replace, seed=seed, **PAPER
        )
        counts[cur.blocks] += cur.report.block_counts
    p = cur.block_scores / 2
    total = draws * seeds
    assert (np.abs(counts - total * p) <= 3.5 * np.sqrt(total * p * (1 - p))).all()


@pytest.mark.parametrize("replace", [False, True])
def test_recovers_an_exactly_low_rank_matrix(replace):
    A = low_rank(rank=8)
    cur = bc.decompose(A, n_rows=20, n_blocks=4, replace=replace, seed=1, **PAPER)
    assert relative_error(A, product(cur)) < 1e-10
