import math

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from distributed import Client

import blockcur_dask as bc
from tests.linalg import definitions as paper
from tests.linalg.definitions import MATRICES, WIDTHS
from tests.support import RecordingStore, low_rank, write_zarr

TOOLS = [bc.block_leverage_scores, bc.block_stable_rank, bc.incoherence]


@pytest.fixture
def small_tiles(set_sizes):
    set_sizes(tile_bytes=12_000)


def assert_definitions(source, A, rank, tolerance=1e-8, **options):
    found = [tool(source, rank, block_size=WIDTHS, **options) for tool in TOOLS]
    np.testing.assert_allclose(found[0], paper.scores(A, rank), atol=tolerance)
    assert found[1] == pytest.approx(paper.least_stable_rank(paper.top(A, rank)[1]), tolerance)
    assert found[2] == pytest.approx(paper.incoherence(A, rank), tolerance)
    assert 1 <= found[1] <= max(WIDTHS)


@pytest.mark.parametrize("name", MATRICES)
def test_quantities_equal_their_definitions(name, small_tiles):
    assert_definitions(MATRICES[name], MATRICES[name], 4)


@pytest.mark.parametrize("name", ["complex", "tall deficient", "integers", "huge", "tiny"])
def test_iteration_finds_a_subspace_that_stands_apart(name, small_tiles):
    assert_definitions(MATRICES[name], MATRICES[name], 6, 1e-6, exact=False)


def test_iteration_takes_sparse_tiles(small_tiles):
    A = low_rank(60, 90, rank=3) * (np.arange(90) % 3 == 0) * (np.arange(60) % 2)[:, None]
    assert_definitions(scipy.sparse.csr_array(A), A, 3, exact=False)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("scale", [1e-250, 1e250])
def test_scale_does_not_matter(scale, exact):
    assert_definitions(MATRICES["tall"] * scale, MATRICES["tall"], 6, 1e-6, exact=exact)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("name", ["wide", "tall"])
def test_zero_blocks_score_zero_and_are_left_out(name, exact):
    A = MATRICES[name].copy()
    A[:, :7] = A[:, 27:30] = 0
    assert_definitions(A, A, 6, 1e-6, exact=exact)
    chosen = bc.select_blocks(A, 6, 6, block_size=WIDTHS, exact=exact, seed=0)
    assert chosen.tolist() == [1, 3, 4, 5]


def test_stable_rank_reaches_both_of_its_bounds():
    assert bc.block_stable_rank(np.tile(np.eye(4), 5), 4, block_size=4) == pytest.approx(4)
    assert bc.block_stable_rank(np.repeat(np.eye(4), 5, 1), 4, block_size=5) == pytest.approx(1)


@pytest.mark.parametrize("exact", [True, False])
def test_zero_matrix(exact):
    A = np.zeros((5, 8))
    assert bc.block_leverage_scores(A, 2, block_size=4, exact=exact).tolist() == [0, 0]
    for tool in TOOLS[1:]:
        with pytest.raises(bc.BlockCURError, match="is zero"):
            tool(A, 2, exact=exact)


def test_blocks_of_rows():
    assert_definitions(MATRICES["tall complex"].T, MATRICES["tall complex"], 4, axis=0)


def test_spatial_tiles_are_blocks():
    A = low_rank(10, 24, noise=0.1)
    field = da.from_array(A.reshape(10, 4, 6), chunks=(5, 2, 3))
    each = np.linalg.norm(paper.top(A, 3)[1], axis=0) ** 2
    expected = each.reshape(2, 2, 2, 3).sum(axis=(1, 3)).ravel()
    np.testing.assert_allclose(bc.block_leverage_scores(field, 3, sample_dims=0), expected)


@pytest.mark.parametrize(
    ("name", "exact", "passes"),
    [("wide", True, (2, 2, 1)), ("tall", True, (1, 1, 2)), ("wide", False, (4, 4, 4))],
)
def test_passes_are_as_documented(tmp_path, small_tiles, name, exact, passes):
    write_zarr(tmp_path / "a.zarr", MATRICES[name], (len(MATRICES[name]) // 2, 30))
    for tool, expected in zip(TOOLS, passes, strict=True):
        store = RecordingStore.at(tmp_path / "a.zarr")
        tool(zarr.open_array(store, mode="r"), 4, exact=exact)
        assert len(store.chunk_reads()) == 6 * expected


def test_beyond_memory_an_iteration_that_converges_gives_the_answer():
    rng = np.random.default_rng(0)
    left = rng.normal(size=(1800, 3))
    right = rng.normal(size=(3, 2000))
    A = da.from_array(left, (600, 3)) @ da.from_array(right, (3, 500))
    with dask.config.set({"blockcur.memory-limit": "394 MB", "num_workers": 1}):
        found = bc.block_leverage_scores(A, 3)
        with pytest.raises(MemoryError, match="exact SVD"):
            bc.block_leverage_scores(A, 3, exact=True)
    np.testing.assert_allclose(found, paper.scores(right, 3, np.arange(0, 2001, 500)))


@pytest.mark.parametrize("exact", [True, False])
def test_masked_rows_and_columns_are_left_out(small_tiles, exact):
    A = MATRICES["wide"].copy()
    A[3] = np.nan
    A[:, 5:9] = np.nan
    assert_definitions(A, np.nan_to_num(np.delete(A, 3, 0)), 6, 1e-6, exact=exact)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "inf")])
def test_nan_and_inf_are_located(small_tiles, value, word, exact, kind):
    A = MATRICES["tall"].copy()
    A[131, 77] = value
    with pytest.raises(bc.BlockCURError, match=f"{word}.* at row 131, column 77"):
        bc.incoherence(kind(A), 3, exact=exact)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rank": 41}, "only 40 rows"),
        ({"rank": 0}, "at least 1"),
        ({"n_blocks": 10}, "only 9 blocks"),
        ({"exact": "yes"}, "True, False or None"),
        ({"blocksize": 3}, "no argument named 'blocksize'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(bc.BlockCURError, match=message):
        bc.select_blocks(
            MATRICES["wide"], **{"rank": 2, "n_blocks": 2, "block_size": 10, **arguments}
        )


def test_selected_blocks_follow_the_scores():
    A = MATRICES["wide"][:8]
    drawn = [bc.select_blocks(A, 4, 1, block_size=WIDTHS, seed=seed)[0] for seed in range(80)]
    np.testing.assert_allclose(np.bincount(drawn) / 80, paper.scores(A, 4) / 4, atol=0.11)


def test_selected_blocks_span_nearly_the_best_subspace():
    A = low_rank(100, 200, rank=4, noise=0.1)
    chosen = bc.select_blocks(A, 4, 4, block_size=5, seed=0)
    assert (np.diff(chosen) > 0).all()
    C = A[:, np.isin(np.arange(200) // 5, chosen)]
    best = np.linalg.norm(np.linalg.svd(A, compute_uv=False)[4:])
    assert np.linalg.norm(A - C @ np.linalg.pinv(C) @ A) < 1.1 * best


def test_sample_sizes_follow_theorem_2_and_the_tables():
    k = 5
    epsilon = 0.3
    log = math.log(1 / 0.01)
    sizes = bc.sample_sizes(k, epsilon, 0.01, block_stable_rank=4)
    assert sizes.n_rows == math.ceil(k**2 / epsilon**2 * log)
    assert sizes.n_blocks == math.ceil(k**4 / (4 * epsilon**6) * log**3)
    assert sizes.traditional_blocks == math.ceil(k**4 / epsilon**6 * log**3)
    assert sizes.operations == sizes.n_rows + sizes.n_blocks
    assert sizes.traditional_operations == sizes.n_rows + sizes.traditional_blocks
    assert sizes.trials == 5
    coherent = bc.sample_sizes(k, epsilon, 0.01, incoherence=3, block_stable_rank=4)
    assert coherent.n_blocks == pytest.approx(9 * sizes.n_blocks)


@pytest.mark.parametrize(
    "wrong", [{"epsilon": 1}, {"delta": 0}, {"incoherence": 0.5}, {"block_stable_rank": np.nan}]
)
def test_sample_sizes_refuse_what_the_theorem_does_not_cover(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        bc.sample_sizes(**{"rank": 3, "epsilon": 0.5, "delta": 0.1, **wrong})


@pytest.fixture
def client(new_cluster):
    with Client(new_cluster(2)) as connected:
        yield connected


def test_on_a_cluster(remote, tmp_path, small_tiles):
    A = MATRICES["wide"]
    B = MATRICES["tall"][:5]
    path = write_zarr(tmp_path / "a.zarr", A, (20, 30))
    assert_definitions(path, A, 4)
    found = bc.block_leverage_scores(A, 6, block_size=WIDTHS, exact=False)
    np.testing.assert_allclose(found, paper.scores(A, 6), atol=1e-6)
    S = paper.sampling_matrix(paper.scores(B, 5), 4, 0)
    X = bc.block_lstsq(path, B, 4, block_size=WIDTHS, seed=0)
    np.testing.assert_allclose(X, A @ S @ np.linalg.pinv(B @ S), atol=1e-9)
    with pytest.raises(bc.BlockCURError, match="inf at row 0, column 0"):
        bc.incoherence(np.full((4, 4), np.inf), 1)
