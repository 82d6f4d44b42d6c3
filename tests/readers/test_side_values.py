"""Groups, costs, weights and targets mean the same in any container and any dtype."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import blockcur_dask as bc

A = np.random.default_rng(1).normal(size=(40, 9))
SEASONS = ["winter", "spring", "autumn"]
CODES = np.array([2, 0, 1, 1, 0, 2, 0, 2, 1])
SEASON = pd.Categorical.from_codes(CODES, SEASONS)
FIELD = xr.DataArray(A, dims=("sample", "x"))
WITH_SEASON = FIELD.assign_coords(season=("x", SEASON))
LEVELS = pd.MultiIndex.from_arrays([SEASON, range(9)], names=["season", "day"])
ON_A_GRID = xr.DataArray(A.reshape(40, 9, 1), dims=("sample", "x", "y"))
DICTIONARY = pa.DictionaryArray.from_arrays(CODES, SEASONS)
ORDERED = {
    "coordinate": (WITH_SEASON, "season"),
    "DataArray": (FIELD, WITH_SEASON.season),
    "data variable": (FIELD, xr.DataArray(SEASON, dims="x")),
    "index": (pd.DataFrame(A, columns=pd.CategoricalIndex(SEASON, name="season")), "season"),
    "level": (pd.DataFrame(A, columns=LEVELS), "season"),
    "broadcast": (ON_A_GRID.assign_coords(season=("x", SEASON)), "season"),
    "Arrow": (FIELD, DICTIONARY),
    "Arrow in pandas": (FIELD, pd.Series(pd.arrays.ArrowExtensionArray(DICTIONARY))),
    "Polars": (FIELD, pl.Series(list(SEASON), dtype=pl.Enum(SEASONS))),
}


@pytest.mark.parametrize("case", ORDERED)
@pytest.mark.parametrize("cheap", range(3))
def test_costs_follow_the_order_of_the_categories(case, cheap):
    source, groups = ORDERED[case]
    costs = np.where(np.arange(3) == cheap, 1, 9)
    cur = bc.decompose(source, groups=groups, costs=costs, max_cost=1, sample_dims=0, seed=0)
    assert cur.block_names == (SEASONS[cheap],)
    assert_array_equal(cur.columns, np.flatnonzero(cheap == CODES))


KINDS = {
    "big-endian": lambda values: values.astype(">i2"),
    "big-endian floats": lambda values: values.astype(">f4"),
    "big-endian Series": lambda values: pd.Series(values.astype(">i8")),
    "big-endian DataArray": lambda values: xr.DataArray(values.astype(">f8")),
    "half precision": lambda values: values.astype("f2"),
    "nullable": lambda values: pd.array(values, "Int32"),
    "Arrow integers": lambda values: pd.Series(values, dtype="uint8[pyarrow]"),
    "Arrow floats": lambda values: pd.array(values, "double[pyarrow]"),
    "Arrow decimals": lambda values: pa.array(map(Decimal, values.tolist())),
    "Polars": pl.Series,
}


@pytest.mark.parametrize("kind", KINDS)
def test_groups_of_any_dtype(kind):
    cur = bc.decompose(A, groups=KINDS[kind](CODES + 10), blocks=["11"], seed=0)
    assert_array_equal(cur.columns, np.flatnonzero(CODES == 1))


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "Arrow decimals"])
def test_a_target_of_any_dtype_finds_the_column_that_it_copies(kind):
    target = KINDS[kind](np.round(100 + 30 * A[:, 6]).astype(int))
    cur = bc.decompose(A, block_size=1, n_blocks=1, target=target, mixing=0, seed=0)
    assert cur.columns.tolist() == [6]


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "Arrow decimals"])
def test_costs_and_weights_of_any_dtype(kind):
    costs = KINDS[kind](np.where(np.arange(9) == 4, 1, 7))
    assert bc.decompose(A, block_size=1, costs=costs, max_cost=1, seed=0).blocks.tolist() == [4]
    found = bc.pca(A, 2, weights=KINDS[kind](CODES + 1), seed=0)
    expected = np.linalg.svd((A - A.mean(axis=0)) * (CODES + 1), compute_uv=False)
    assert_allclose(found.singular_values, expected[:2])


def test_a_null_is_no_group():
    groups = pd.Series([None, *CODES[1:]], dtype="int64[pyarrow]")
    cur = bc.decompose(A, groups=groups, blocks=["2"], seed=0)
    assert cur.columns.tolist() == [5, 7]


@pytest.mark.parametrize("name", ["x", "depth"])
def test_big_endian_labels_are_matched(name):
    depths = np.arange(10, 19).astype(">i4")
    field = FIELD.assign_coords({name: ("x", depths)})
    groups = xr.DataArray(CODES, {name: ("x", depths)}, "x")[::-1]
    cur = bc.decompose(field, groups=groups, blocks=["0"], seed=0)
    assert_array_equal(cur.columns, np.flatnonzero(CODES == 0))


def test_big_endian_members():
    groups = {"a": np.array([1, 5], ">i4"), "b": np.array([0, 2], ">i4")}
    assert bc.decompose(A, groups=groups, blocks=["a"], seed=0).columns.tolist() == [1, 5]


def test_a_misspelt_label_is_refused_in_every_argument():
    names = list("abcdefghi")
    frame = pd.DataFrame(A, [f"r{i}" for i in range(40)], names)
    misspelt = pd.Series(CODES + 1, [*names[:-1], "I"])
    arguments = {
        "groups": {"groups": misspelt},
        "weights": {"weights": misspelt},
        "costs": {"groups": names, "costs": misspelt},
        "target": {"target": frame.a.rename({"r7": "r07"})},
        "blocks": {"blocks": xr.DataArray(misspelt.rename_axis("column") > 2)},
    }
    for name, given in arguments.items():
        with pytest.raises(bc.BlockCURError, match=f"{name} has .*no entry for"):
            bc.decompose(frame, n_blocks=3, seed=0, **given)
