"""Garbage must not pass for a perfect fit."""

import numpy as np
import pytest
import scipy.sparse

import blockcur_dask as bc
from tests.support import low_rank, sampled_only

A = low_rank(300, 200, 5, noise=0.5)
SIZES = {"n_rows": 12, "n_blocks": 3, "block_size": 10, "row_pool": 24, "seed": 0}
CONTAINERS = [np.asarray, scipy.sparse.csr_array, lambda A: sampled_only(A, 10)]


@pytest.mark.parametrize("container", CONTAINERS)
def test_identifier_columns_are_named(container):
    data = A.copy()
    data[:, 0] = 1e6 + np.arange(300)
    data[:, 57] = 2e6 - np.arange(300)
    with pytest.warns(bc.BlockCURWarning, match=r"2 columns .*\(column 57; column 0\)"):
        bc.decompose(container(data), **SIZES)
    assert not bc.decompose(container(data), center=True, scale=True, **SIZES).report.notes


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("value", [-9999, 9.96921e36])
@pytest.mark.parametrize("axis", [0, 1])
def test_an_undeclared_fill_value_is_named(container, value, axis):
    data = A.astype("f4")
    data[:, ::3] = value
    with pytest.warns(bc.BlockCURWarning, match=f"The value {value:.6g} holds".replace("+", ".")):
        bc.decompose(container(data), axis=axis, **SIZES)


@pytest.mark.parametrize(
    "data", [A > 0, np.where(A > -6, 100, 99), np.ones((300, 200)), np.digitize(A, [3, 4])]
)
def test_data_with_few_values_is_not_suspected(data):
    assert not any("little" in note for note in bc.decompose(data, **SIZES).report.notes)


@pytest.mark.parametrize("name", ["arcene", "eda_films", "eda_films_phasic", "air_a1b", "hapmap3"])
def test_real_matrices_are_not_suspected(data_dir, name):
    data = np.load(data_dir / "matrices" / f"{name}.npz")["A"]
    for matrix in (data, data.T):
        notes = bc.decompose(matrix, n_rows=20, n_blocks=3, seed=0).report.notes
        assert not any("little" in note for note in notes)
