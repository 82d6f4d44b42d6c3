"""Scores of rows that have gaps."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr

import blockcur_dask as bc
from tests.components.cases import (
    SMALL_TILES,
    analysed,
    assert_exact,
    chunked,
    field,
    fitted,
    ocean,
)
from tests.grids import every_pair, in_turn
from tests.support import RecordingStore, low_rank, write_zarr


def with_gaps(A, share):
    return np.where(np.random.default_rng(0).random(A.shape) < share, np.nan, A)


@every_pair(
    kind=[np.asarray, scipy.sparse.csr_array, "chunks"],
    dtype=["f8", "c16"],
    how=[{}, {"center": False}, {"scale": True, "weights": range(360)}],
    missing=[None, "fit"],
)
def test_fit_is_least_squares_on_the_observed_entries(set_sizes, kind, dtype, how, missing):
    A, new = np.split(field(dtype), [220])
    A[:, 40:50] = np.nan
    found = bc.pca(A, 4, **how)
    new[:15] = with_gaps(new[:15], 0.5)
    new[3, :200] = new[:10, 300] = np.nan
    set_sizes(tile_bytes=16 << 10)
    source = da.from_array(new, (10, 100)) if kind == "chunks" else kind(new)
    scores = found.transform(source, missing=missing)
    Z = (new - found.mean) * found.to_xarray()["gain"].values
    for row, own in zip(Z, scores, strict=True):
        seen = ~np.isnan(row)
        expected = np.linalg.lstsq(found.components[:, seen].T, row[seen])[0]
        np.testing.assert_allclose(own, expected, atol=1e-7)


def test_scores_keep_their_size_unless_means_are_asked_for():
    sst = ocean()
    found = bc.pca(sst, 3)
    gappy = sst.copy(data=with_gaps(sst.values, 0.5))
    scores = found.transform(gappy)
    assert scores.dims == ("time", "component")
    assert scores.std() / found.scores.std() == pytest.approx(1, abs=0.02)
    filled = found.transform(gappy.fillna(found.mean))
    np.testing.assert_allclose(found.transform(gappy, missing="mean"), filled, atol=1e-9)
    with pytest.raises(bc.BlockCURError, match="missing='fit'"):
        found.transform(gappy, missing="raise")


@in_turn(layout=["small", "columns", "rows", "tiles"], how=[{}, {"center": False}, {"scale": True}])
def test_a_batch_with_many_gaps_is_not_drawn_to_the_origin(set_sizes, layout, how):
    A = 5 + low_rank(240, 360, 3, 0.01, decay=0.7)
    A[:20] = with_gaps(A[20:40], 0.4)
    if layout != "small":
        set_sizes(**SMALL_TILES)
    source = A if layout == "small" else chunked(A, layout)
    found = bc.pca(source, 4 - how.get("center", True), missing="mean", passes=6, seed=0, **how)
    assert_exact(found, analysed(A, **how), 1e-4, gaps_of=A)
    size = np.linalg.norm(found.scores[20:40])
    assert np.linalg.norm(found.scores[:20] - found.scores[20:40]) < 0.02 * size
    np.testing.assert_allclose(found.transform(source), found.scores, atol=1e-4 * size)


def test_an_analysed_row_that_cannot_be_fitted_keeps_the_scores_of_its_filling():
    A = field(m=50, n=4)
    A[3, 1] = np.nan
    assert_exact(bc.pca(A, 4, missing="mean"), analysed(A))


def test_only_the_chunks_of_rows_with_gaps_are_read_again(tmp_path, set_sizes):
    A = field()
    found = bc.pca(A, 2)
    set_sizes(tile_bytes=A.nbytes // 12)
    for name, gap, missing, reads in [
        ("a", 1, None, 12),
        ("b", np.nan, None, 13),
        ("c", np.nan, "fit", 12),
    ]:
        A[50, 9] = gap
        store = RecordingStore.at(write_zarr(tmp_path / name, A, (20, 360)))
        found.transform(zarr.open_array(store, mode="r"), missing=missing)
        assert len(store.chunk_reads()) == reads


def test_chunks_too_tall_for_their_normal_equations_are_cut(set_sizes):
    A = low_rank(6000, 40, 30, 0.01)
    found = bc.pca(A, 30)
    A[::500, 3] = np.nan
    set_sizes(tile_bytes=1 << 20)
    with dask.config.set({"blockcur.memory-limit": "324 MB", "num_workers": 1}):
        scores = found.transform(da.from_array(A, (-1, 20)))
    expected = fitted(found.components, A[::250] - found.mean, A[::250])
    np.testing.assert_allclose(scores[::250], expected, atol=1e-8)


def test_a_fit_that_would_only_magnify_noise_is_nan():
    A = 0.01 * np.random.default_rng(0).normal(size=(400, 30))
    A[:, :5] += low_rank(400, 5, 1)
    found = bc.pca(A, 1)
    A[0, :5] = np.nan  # All that shows the pattern.
    with pytest.warns(bc.BlockCURWarning, match="in 1 of the rows.*row 0"):
        scores = found.transform(A)
    assert np.isnan(scores[0, 0])
    np.testing.assert_allclose(scores[1:], found.scores[1:], atol=1e-12)


def test_an_analysis_that_fills_many_gaps_says_so():
    found = bc.pca(with_gaps(field(), 0.3), 2, missing="mean")
    assert "30% of the entries are gaps" in str(found)
    with pytest.raises(bc.BlockCURError, match="Row 0"):
        found.transform(with_gaps(field(), 0.3), missing="raise")


def test_a_row_with_too_few_entries_is_nan():
    found = bc.pca(field(), 4)
    new = field()[:3]
    new[0] = new[1, 3:] = np.nan
    with pytest.warns(bc.BlockCURWarning, match="in 1 of the rows.*row 1"):
        scores = found.transform(new, missing="fit")
    assert np.isnan(scores[:2]).all()
    np.testing.assert_allclose(scores[2], found.scores[2])
    with pytest.raises(bc.BlockCURError, match="'fit'"):
        found.transform(new, missing="drop")
