"""The suite's errors and exact components, against direct NumPy."""

import numpy as np
import pytest
import scipy.sparse

import blockcur_dask as bc
from benchmarks import methods, scoring
from benchmarks.scoring import Answer, Truth
from tests.support import low_rank, relative_error, write_zarr

A = 5 + low_rank(60, 90, noise=0.3)
CENTRED = A - A.mean(axis=0)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("held", ["dense", "sparse", "store", "store beyond memory"])
def test_the_error_of_a_cur_is_the_direct_one(held, center, tmp_path, monkeypatch):
    source = A.copy()
    if held == "sparse":
        source = scipy.sparse.csr_array(A)
    if held.startswith("store"):
        source = str(write_zarr(tmp_path / "a.zarr", A, (60, 10)))
    if held == "store beyond memory":
        monkeypatch.setattr(scoring, "MOST_IN_MEMORY", 0)
    sizes = {"n_rows": 8, "n_blocks": 1, "block_size": 10, "center": center}
    answer = methods.decompose(**sizes).function(source, 0, **sizes)
    cur = bc.decompose(source, seed=0, **sizes)
    expected = np.linalg.norm(A - np.asarray(cur)) / np.linalg.norm(CENTRED if center else A)
    assert Truth(source, center).score(answer).error == pytest.approx(expected, rel=1e-3)


def test_columns_alone_are_scored_by_projection():
    C = A[:, :3]
    expected = relative_error(A, C @ np.linalg.lstsq(C, A)[0])
    assert Truth(A).score(Answer(C)).error == pytest.approx(expected)


@pytest.mark.parametrize("short_side", [10, 2000])
@pytest.mark.parametrize("matrix", [A, A.T])
def test_wrong_components_are_counted(matrix, short_side, tmp_path, monkeypatch):
    monkeypatch.setattr(scoring, "SHORT_SIDE", short_side)
    U, _, Vt = np.linalg.svd(matrix, full_matrices=False)
    values = np.array([9, 7, 5, 4.99, 3, 1])  # The third and fourth are not separated.
    truth = Truth(U[:, :6] * values @ Vt[:6])
    truth.solve(5, tmp_path / "exact.npz")
    scores = U[:, :5] * values[:5]
    exact = truth.score(Answer(scores, -Vt[:5], settled=np.full(5, True)))
    assert (exact.separated, exact.wrong, exact.wrongly_settled) == (3, 0, 0)
    swapped = truth.score(Answer(scores, Vt[[1, 0, 3, 2, 4]], settled=np.arange(5) == 0))
    assert (swapped.separated, swapped.wrong, swapped.wrongly_settled) == (3, 2, 1)
