"""Garbage must not pass for a perfect fit."""

import re

import numpy as np
import pytest
import scipy.sparse

import blockcur_dask as bc
from tests.support import dense, low_rank, relative_error, sampled_only

A = low_rank(300, 200, 5, noise=0.5)
SIZES = {"n_rows": 12, "n_blocks": 3, "block_size": 10, "row_pool": 24, "seed": 0}
CONTAINERS = [np.asarray, scipy.sparse.csr_array, lambda A: sampled_only(A, 10)]


def leading_error(cur):
    return float(re.search(r"error\D+([\d.e+-]+\d)", str(cur))[1])


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("seconds", [0, 1])
def test_the_summary_leads_with_the_error_of_the_variation(container, seconds, set_sizes, tmp_path):
    set_sizes(cheap_pass_seconds=seconds)
    data = 1000 + A
    cur = bc.decompose(container(data), **SIZES)
    missed = np.linalg.norm(dense(cur.reconstruct()) - data)
    assert cur.error_estimate == pytest.approx(missed / np.linalg.norm(data), rel=0.15)
    assert leading_error(cur) == pytest.approx(missed / np.linalg.norm(A - A.mean(0)), rel=0.2)
    assert "relative to the variation about the column means" in cur._repr_html_()
    cur.save(tmp_path / "cur.zarr")
    assert leading_error(bc.load(tmp_path / "cur.zarr")) == leading_error(cur)
    told = bc.decompose(container(data), center=False, **SIZES)
    assert leading_error(told) == pytest.approx(cur.error_estimate, rel=0.01)
    np.testing.assert_array_equal(dense(told.U), dense(cur.U))


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("axis", [0, 1])
def test_tol_is_refused_until_it_is_clear_whether_means_count(container, axis, set_sizes):
    set_sizes(cheap_pass_seconds=0)
    data = 1000 + A
    how = {"tol": 0.3, "block_size": 10, "axis": axis, "seed": 0}
    with pytest.raises(ValueError, match=r"column means, so tol=0.3 .*center=True.*center=False"):
        bc.decompose(container(data), **how)
    cur = bc.decompose(container(data), center=True, **how)
    assert np.linalg.norm(dense(cur.reconstruct()) - data) < 0.33 * np.linalg.norm(A - A.mean(0))
    assert bc.decompose(container(data), center=False, **how).error(data) < 0.3


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_few_large_columns_are_named_and_left_out_of_the_leading_error(container):
    data = A.copy()
    data[:, 0] = 300 * np.random.default_rng(0).normal(size=300)
    data[:, 57] = 2 * data[:, 0]
    cur = bc.decompose(container(data), **SIZES)
    assert "2 columns (column 57; column 0)" in cur.report.notes[0]
    others = np.delete(np.arange(200), [0, 57])
    expected = relative_error(data[:, others], dense(cur.reconstruct())[:, others])
    assert leading_error(cur) == pytest.approx(expected, rel=0.2)
    with pytest.raises(ValueError, match=r"relative to the other columns.*scale=False"):
        bc.decompose(container(data), tol=0.1, block_size=10)
    for scale in (True, False):
        assert not bc.decompose(container(data), scale=scale, **SIZES).report.notes


@pytest.mark.parametrize("data", [A, A > 0, np.ones((300, 200)), np.digitize(A, [3, 4])])
def test_nothing_dominates_ordinary_data(data):
    assert bc.decompose(data, **SIZES).report.remainder is None


@pytest.mark.parametrize("name", ["arcene", "eda_films", "eda_films_phasic", "air_a1b", "hapmap3"])
def test_real_matrices_are_not_suspected(data_dir, name):
    data = np.load(data_dir / "matrices" / f"{name}.npz")["A"]
    if name == "hapmap3":
        with pytest.raises(ValueError, match="holds -1 again"):
            bc.decompose(data)
        data = np.where(data == -1, np.nan, data)
    for matrix in (data, data.T):
        cur = bc.decompose(matrix, n_rows=20, n_blocks=3, center=True, missing="mean", seed=0)
        assert cur.report.remainder is None
