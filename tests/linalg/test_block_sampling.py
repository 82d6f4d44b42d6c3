import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr

import blockcur_dask as bc
from tests.linalg import definitions as paper
from tests.linalg.definitions import MATRICES, WIDTHS, double
from tests.support import RecordingStore, low_rank, relative_error, write_zarr

PAIRS = [
    ("wide", "tall"),
    ("complex", "wide"),
    ("wide", "tall complex"),
    ("sparse", "tall sparse"),
    ("sparse", "wide"),
    ("integers", "sparse"),
    ("integers", "integers"),
    ("tall", "deficient"),
    ("huge", "huge"),
    ("huge", "tiny"),
    ("tiny", "tiny"),
]


@pytest.fixture
def small_tiles(set_sizes):
    set_sizes(tile_bytes=12_000)


def energies(A):
    return np.array([np.linalg.norm(block) ** 2 for block in paper.blocks(double(A))])


@pytest.mark.parametrize("pair", PAIRS, ids=" by ".join)
def test_matmul_is_the_papers_product(pair, small_tiles):
    A = MATRICES[pair[0]]
    B = MATRICES[pair[1]].T
    S = paper.sampling_matrix(energies(A), 5, seed=1)
    found = bc.block_matmul(A, B, 5, block_size=WIDTHS, seed=1)
    assert relative_error(double(A) @ S @ S.T @ double(B), found) < 1e-12
    assert found.dtype == found.compute().dtype


@pytest.mark.parametrize("pair", PAIRS, ids=" by ".join)
def test_lstsq_is_the_papers_solution(pair, small_tiles):
    A = MATRICES[pair[0]]
    B = MATRICES[pair[1]][:5]
    S = paper.sampling_matrix(paper.scores(B, 5), 5, seed=1)
    found = bc.block_lstsq(A, B, 5, block_size=WIDTHS, seed=1)
    assert relative_error(double(A) @ S @ np.linalg.pinv(double(B) @ S, 1e-12), found) < 1e-10


def test_matmul_is_unbiased_and_within_lemma_1():
    A = low_rank(6, 90, noise=1) * np.repeat([3, 1, 5, 0.5, 1, 2], WIDTHS)
    B = A.T + low_rank(6, 90, seed=1).T
    g = 4
    runs = 50
    with dask.config.set(scheduler="sync"):
        found = np.array(
            [bc.block_matmul(A, B, g, block_size=WIDTHS, seed=s).compute() for s in range(runs)]
        )
    assert (abs(found.mean(0) - A @ B) < 4 * found.std(0) / np.sqrt(runs)).all()
    errors = np.linalg.norm(found - A @ B, axis=(1, 2))
    bound = np.linalg.norm(A) * np.linalg.norm(B) / np.sqrt(g * paper.least_stable_rank(A))
    assert np.sqrt(np.mean(errors**2)) < bound
    for delta in (0.1, 0.5, 0.9):
        assert np.mean(errors > bound / delta) <= delta


def test_lstsq_approaches_the_optimum():
    B = low_rank(5, 600, rank=5)
    A = low_rank(20, 5, seed=1) @ B + 3 * low_rank(20, 600, rank=20, seed=2)
    best = np.linalg.norm(A - A @ np.linalg.pinv(B) @ B)

    def excess(g, seed):
        X = bc.block_lstsq(A, B, g, block_size=5, seed=seed).compute()
        return np.linalg.norm(A - X @ B) / best - 1

    few, more, many = (np.mean([excess(g, seed) for seed in range(8)]) for g in (4, 16, 256))
    assert few > 3 * more > 9 * many > 0
    assert many < 0.003


def test_lstsq_is_accurate_for_ill_conditioned_rows():
    mixer = np.linalg.qr(low_rank(6, 6)).Q
    B = mixer * np.logspace(0, -9, 6) @ low_rank(6, 90, seed=1)
    X = low_rank(4, 6, seed=2)
    assert relative_error(X, bc.block_lstsq(X @ B, B, 6, block_size=WIDTHS, seed=0)) < 1e-4


@pytest.mark.parametrize("weighted", [False, True])
def test_lstsq_refuses_a_sample_that_cannot_determine_x(weighted):
    B = low_rank(6, 40, 4)
    A = low_rank(3, 6, seed=1) @ B
    how = {"block_size": 2, "seed": 0, "weights": np.ones(20) if weighted else None}
    with pytest.raises(bc.BlockCURError, match=r"rank 2, and B has rank 4.*Raise n_blocks"):
        bc.block_lstsq(A, B, 1, **how)
    np.testing.assert_allclose(bc.block_lstsq(A, B, 8, **how), A @ np.linalg.pinv(B, 1e-10))


def test_zero_operands_give_zero():
    A = MATRICES["wide"]
    zero = np.zeros((3, 90))
    assert not bc.block_lstsq(A, zero, 2, seed=0).compute().any()
    assert not bc.block_matmul(zero, A.T, 2, seed=0).compute().any()


@pytest.mark.parametrize("tool", [bc.block_matmul, bc.block_lstsq])
def test_with_weights_only_the_drawn_chunks_are_read_once(tmp_path, tool):
    A = MATRICES["wide"]
    B = MATRICES["tall"][:4]
    turned = tool is bc.block_matmul
    write_zarr(tmp_path / "a", A, (20, 10))
    write_zarr(tmp_path / "b", B.T if turned else B, (10, 4) if turned else (4, 10))
    stores = [RecordingStore.at(tmp_path / name) for name in "ab"]
    weights = np.arange(9.0)
    edges = np.arange(0, 91, 10)
    arrays = [zarr.open_array(store, mode="r") for store in stores]
    found = tool(*arrays, 3, weights=weights, seed=2).compute()
    S = paper.sampling_matrix(weights, 3, 2, edges)
    np.testing.assert_allclose(found, A @ S @ (S.T @ B.T if turned else np.linalg.pinv(B @ S)))
    drawn = np.unique(np.flatnonzero(S.any(axis=1)) // 10)
    of_a, of_b = (sorted(key for key, _ in store.chunk_reads()) for store in stores)
    assert of_a == [f"c/{i}/{j}" for i in (0, 1) for j in drawn]
    assert of_b == [f"c/{j}/0" if turned else f"c/0/{j}" for j in drawn]


def test_blocks_kept_on_disk_give_the_same_answer(set_sizes):
    A = MATRICES["wide"]
    B = MATRICES["sparse"].T
    expected = bc.block_matmul(A, B, 9, seed=0).compute()
    set_sizes(spill_share=0)
    np.testing.assert_array_equal(bc.block_matmul(A, B, 9, seed=0), expected)
    found = bc.block_leverage_scores(A, 6, block_size=WIDTHS, exact=False)
    np.testing.assert_allclose(found, paper.scores(A, 6), atol=1e-6)


def test_spatial_tiles_meet_the_matching_entries_of_b():
    X = low_rank(10, 3)
    B = low_rank(3, 24, seed=1)
    field = da.from_array((X @ B).reshape(10, 4, 6), chunks=(5, 2, 3))
    assert relative_error(X, bc.block_lstsq(field, B, 3, sample_dims=0, seed=0)) < 1e-12
    tile = [3, 4, 5, 9, 10, 11]
    found = bc.block_matmul(field, B.T, 1, sample_dims=0, weights=[0, 1, 0, 0])
    assert relative_error((X @ B)[:, tile] @ B.T[tile], found) < 1e-12


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "inf")])
def test_nan_and_inf_are_located_in_either_operand(kind, value, word):
    good = MATRICES["wide"]
    bad = MATRICES["wide"].copy()
    bad[3, 50] = value
    with pytest.raises(ValueError, match=f"A holds {word}.* at row 3, column 50"):
        bc.block_matmul(kind(bad), good.T, 2)
    with pytest.raises(ValueError, match=f"B holds {word}.* at row 50, column 3"):
        bc.block_matmul(good, kind(bad.T), 1, block_size=45, weights=[0, 1])
    with pytest.raises(ValueError, match=f"B holds {word}.* at row 3, column 50"):
        bc.block_lstsq(good, kind(bad), 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"B": np.ones((89, 2))}, "B needs 90 rows"),
        ({"n_blocks": 0}, "at least 1"),
        ({"weights": [1, 2]}, "A has 3 blocks"),
        ({"weights": [1, -1, 1]}, "at least 0"),
        ({"weights": [0, 0, 0]}, "not all 0"),
        ({"weights": [1, np.nan, 1]}, "finite"),
        ({"weights": "abc"}, "real numbers"),
        ({"axis": 0}, "Leave axis out"),
        ({"rank": 2}, "no argument named 'rank'"),
    ],
)
def test_bad_arguments(arguments, message):
    given = {"B": np.ones((90, 2)), "n_blocks": 2, "block_size": 30, **arguments}
    with pytest.raises(bc.BlockCURError, match=message):
        bc.block_matmul(MATRICES["wide"], **given)
