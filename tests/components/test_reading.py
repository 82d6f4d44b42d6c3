"""What `pca` reads, the memory that it keeps to, and where it runs."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client

import blockcur_dask as bc
from blockcur_dask.execution.engine import PROCESS_BYTES
from tests.components.cases import (
    LAYOUTS,
    SMALL_TILES,
    analysed,
    assert_exact,
    chunked,
    correlations,
    field,
)
from tests.grids import in_turn
from tests.support import RecordingStore, low_rank, relative_error, write_zarr


@pytest.fixture(autouse=True)
def large(set_sizes):
    set_sizes(**SMALL_TILES)


def recorded(path, A, chunks):
    """A stored array, and a function that gives how many passes have been read of it."""
    store = RecordingStore.at(write_zarr(path / "a.zarr", A, chunks, compressors=None))
    return zarr.open_array(
        store, mode="r"
    ), lambda: sum(n for _, n in store.chunk_reads()) / A.nbytes


@in_turn(chunks=[*LAYOUTS.values(), (2, 360), (80, 12), (30, 360)], reads=[1, 2])
def test_any_chunks_cost_little_over_a_pass_and_one_more_for_a_gap_that_matters(
    tmp_path, chunks, reads
):
    A = field()
    leverage = np.square(np.linalg.svd(analysed(A, scale=True)).Vh[:3]).sum(axis=0)
    A[5, leverage.argmax() if reads == 2 else leverage.argmin()] = np.nan
    array, passes = recorded(tmp_path, A, chunks)
    found = bc.pca(array, 3, scale=True, missing="mean", passes=1, seed=0)
    assert reads < passes() <= reads + 0.15
    assert found.report.share_read == pytest.approx(passes())
    assert_exact(found, analysed(A, scale=True), 1e-3, gaps_of=A)


def test_each_further_pass_is_one_read_and_none_follows_convergence(tmp_path):
    array, passes = recorded(tmp_path, field(noise=0.5), LAYOUTS["rows"])
    assert bc.pca(array, 3, passes=3, seed=0).report.passes == 3
    assert 3 < passes() <= 3.15
    assert bc.pca(chunked(field(noise=0), "rows"), 3, passes=50, seed=0).report.passes < 4


def test_a_small_matrix_is_read_once(tmp_path, set_sizes):
    set_sizes(tile_bytes=1 << 20)
    array, passes = recorded(tmp_path, field(), LAYOUTS["tiles"])
    assert_exact(bc.pca(array, 3, passes=4), analysed(field()))
    assert passes() == 1


def test_a_field_in_regions_keeps_its_order(tmp_path):
    cube = xr.DataArray(field().reshape(240, 18, 20), dims=("time", "y", "x"))
    weights = xr.DataArray(np.linspace(1, 2, 20), dims="x")
    source = cube.chunk({"time": -1, "y": 6, "x": 4})
    found = bc.pca(source, 3, weights=weights, passes=2, seed=0)
    assert_exact(found, analysed(field(), weights=np.tile(weights, 18)))
    np.testing.assert_allclose(found.mean, cube.mean("time"))
    np.testing.assert_allclose(found.transform(source), found.scores, atol=1e-8)


@pytest.mark.parametrize("axis", [0, 1])
def test_an_ingested_matrix(tmp_path, axis):
    bc.ingest(field(), tmp_path / "a.zarr", block_size=12, axis=axis)
    assert_exact(bc.pca(tmp_path / "a.zarr", 3, passes=2, seed=0), analysed(field()))


def test_an_index_supplies_the_sampled_rows(tmp_path):
    array, passes = recorded(tmp_path, field(), LAYOUTS["rows"])
    index = bc.build_index(tmp_path / "a.zarr", tmp_path / "index")
    found = bc.pca(array, 3, passes=1, index=index, seed=0)
    assert passes() == 1 and found.report.index == index
    assert_exact(found, analysed(field()), 1e-3)


@pytest.mark.parametrize(("passes", "named"), [(None, True), (1, False), (1, True)])
def test_a_stale_index_is_passed_over(tmp_path, passes, named):
    path = write_zarr(tmp_path / "a.zarr", field()[:234], LAYOUTS["rows"])
    index = bc.build_index(path)
    zarr.open_array(path).append(field()[234:])
    found = bc.pca(path, 3, passes=passes, index=index if named else None, seed=0)
    assert_exact(found, analysed(field()), 1e-3)
    assert found.report.index is None
    assert any("went without the index" in note for note in found.report.notes) == bool(passes)


def test_an_index_that_is_named_must_exist(tmp_path):
    with pytest.raises(FileNotFoundError, match="no index"):
        bc.pca(field(), 3, index=tmp_path / "nowhere")


def test_a_stripe_that_does_not_fit_is_read_twice_for_the_same_answer(tmp_path):
    A = field("f4", 0.5, 400, 400)
    A[:, 3] = A[8] = np.nan
    array, passes = recorded(tmp_path, A, (50, 50))
    expected = bc.pca(array, 2, passes=2, seed=0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("blockcur_dask.linalg.passes.Stripes.rereads", lambda *_: True)
        before = passes()
        found = bc.pca(array, 2, passes=2, seed=0)
    assert 4 < passes() - before <= 4.15 and "twice" in found.report.notes[0]
    np.testing.assert_array_equal(found.scores, expected.scores)


def test_work_that_cannot_fit_is_refused_before_any_read(tmp_path):
    array, passes = recorded(tmp_path, field(), LAYOUTS["columns"])
    limit = dask.config.set({"blockcur.memory-limit": PROCESS_BYTES + 1000})
    with limit, pytest.raises(MemoryError, match="projected to need"):
        bc.pca(array, 3)
    assert passes() == 0


def test_a_seed_gives_the_same_answer_on_threads_and_a_cluster(new_cluster, tmp_path, set_sizes):
    set_sizes(tile_bytes=100 << 10)
    single = field("f4", noise=0.3)
    double = field("f8", noise=0.3)
    cases = [
        (da.from_array(single, (30, 360)), None),
        (write_zarr(tmp_path / "a.zarr", single, (120, 180)), 2),
        (double, 2),
    ]
    with Client(new_cluster(2), set_as_default=False) as client:
        for source, passes in cases:
            local = bc.pca(source, 3, passes=passes, seed=5)
            found = bc.pca(source, 3, passes=passes, seed=5, client=client)
            # Some BLAS kernels round differently on a cluster. Iteration keeps directions as small
            # as sqrt(eps), which scale that rounding up from eps to at most sqrt(eps).
            rounding = np.sqrt(np.finfo(local.scores.dtype).eps)
            assert relative_error(local.components, found.components) < rounding
            assert relative_error(local.scores, found.scores) < rounding
            if passes is None:  # The exact route does not scale rounding up.
                np.testing.assert_allclose(found.components, local.components, atol=1e-6)
                np.testing.assert_allclose(found.scores, local.scores, atol=1e-4)
    assert pickle.loads(pickle.dumps(found)).report.seed == 5


def test_absent_chunks_are_refused(tmp_path):
    write_zarr(tmp_path / "a.zarr", field(), LAYOUTS["columns"])
    (tmp_path / "a.zarr/c/0/3").unlink()
    with pytest.raises(bc.BlockCURError, match="na_values=0"):
        bc.pca(tmp_path / "a.zarr", 2, seed=0)


@pytest.mark.parametrize(
    ("chunks", "indexed", "later"),
    [
        ((50, 250), False, None),
        ((600, 50), True, None),
        ((600, 50), False, "components"),
        ((20, 3000), False, "scores"),
    ],
)
def test_a_first_look_reads_a_sample_and_treats_its_rows_like_the_rest(
    tmp_path, set_sizes, chunks, indexed, later
):
    set_sizes(tile_bytes=1 << 20)
    A = 7 + low_rank(600, 3000, 2, noise=5.0, decay=0.7)
    array, passes = recorded(tmp_path, A, chunks)
    index = bc.build_index(tmp_path / "a.zarr", tmp_path / "index") if indexed else False
    with pytest.warns(bc.BlockCURWarning, match="first look"):
        found = bc.pca(array, 3, passes=0, index=index, seed=0)
    assert "first look" in repr(found) and "first look" in found._repr_html_()
    assert passes() <= 0.21 and not found.settled.any()
    assert ("reads the whole matrix" in found.report.notes[-1]) == bool(later)
    scores = found.scores
    X = analysed(A)
    assert (passes() > 1) == (later == "scores")
    variances, left = np.linalg.eigh(X @ X.T)
    exact = left[:, -1] @ X / np.sqrt(variances[-1])
    assert abs(found.components[0] @ exact) > 0.7
    assert (passes() > 1) == bool(later)
    assert np.corrcoef(scores[:, 0], X @ found.components[0])[0, 1] > 0.9
    assert found.explained_variance[0] == pytest.approx(variances[-1] / 599, rel=0.6)
    if len(sampled := list(found.report.sampled_rows)):
        # The third component is noise, in which fitted rows would stand out many times over.
        others = np.delete(scores, sampled, 0)
        np.testing.assert_allclose(scores[sampled].std(axis=0), others.std(axis=0), rtol=0.35)


def test_a_first_look_refuses_the_gaps_that_it_meets():
    A = field()
    A[np.random.default_rng(0).random(A.shape) < 0.05] = np.nan
    with pytest.raises(bc.BlockCURError, match="missing='mean'"):
        bc.pca(A, 2, passes=0, seed=0)
    with pytest.warns(bc.BlockCURWarning, match="first look"):
        found = bc.pca(A, 2, passes=0, missing="mean", seed=0)
    assert correlations(found, analysed(A))[0] > 0.9


@in_turn(chunks=[(2000, 10), (10, 2000), (50, 50)], seed=range(3))
def test_the_scores_and_components_of_a_first_look_multiply_back(set_sizes, chunks, seed):
    set_sizes(tile_bytes=1 << 20)
    A = low_rank(1000, 1000, 4, noise=0.01, seed=seed, decay=0.6)
    with pytest.warns(bc.BlockCURWarning, match="first look"):
        found = bc.pca(da.from_array(A, chunks), 4, passes=0, seed=seed)
    rebuilt = found.scores @ found.components
    assert relative_error(A - A.mean(axis=0), rebuilt) < 0.3
