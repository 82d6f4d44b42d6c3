"""Scores of rows that have gaps."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse

import blockcur_dask as bc
from tests.components.cases import field, ocean


def with_gaps(A, share):
    return np.where(np.random.default_rng(0).random(A.shape) < share, np.nan, A)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, "chunks"])
@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("how", [{}, {"center": False}, {"scale": True, "weights": range(360)}])
def test_fit_is_least_squares_on_the_observed_entries(set_sizes, kind, dtype, how):
    A, new = np.split(field(dtype), [220])
    A[:, 40:50] = np.nan
    found = bc.pca(A, 4, **how)
    new[:15] = with_gaps(new[:15], 0.5)
    new[3, :200] = new[:10, 300] = np.nan
    set_sizes(tile_bytes=16 << 10)
    source = da.from_array(new, (10, 100)) if kind == "chunks" else kind(new)
    scores = found.transform(source, missing="fit")
    Z = (new - found.mean) * found.to_xarray()["gain"].values
    for row, fitted in zip(Z, scores, strict=True):
        seen = ~np.isnan(row)
        expected = np.linalg.lstsq(found.components[:, seen].T, row[seen])[0]
        np.testing.assert_allclose(fitted, expected, atol=1e-7)


def test_means_shrink_the_scores_and_say_so_and_fit_does_not():
    sst = ocean()
    found = bc.pca(sst, 3)
    gappy = sst.copy(data=with_gaps(sst.values, 0.5))
    with pytest.raises(bc.BlockCURError, match="missing='fit'"):
        found.transform(gappy)
    with pytest.warns(bc.BlockCURWarning, match="shrinks"):
        filled = found.transform(gappy, missing="mean")
    fitted = found.transform(gappy, missing="fit")
    assert fitted.dims == ("time", "component")
    assert filled.std() / found.scores.std() == pytest.approx(0.5, abs=0.05)
    assert fitted.std() / found.scores.std() == pytest.approx(1, abs=0.02)
    few = found.transform(with_gaps(sst.values, 0.02), missing="mean")
    assert few.std() / found.scores.std() == pytest.approx(0.98, abs=0.01)


def test_an_analysis_that_fills_many_gaps_says_so():
    with pytest.warns(bc.BlockCURWarning, match="30% of the entries are gaps.*shrinks"):
        found = bc.pca(with_gaps(field(), 0.3), 2, missing="mean")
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
