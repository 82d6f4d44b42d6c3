import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from blockcur_dask.sources.opening import open_files

A = np.random.default_rng(0).normal(size=(40, 7)).astype("f4")
NAMES = [f"s{i}" for i in range(40)]


@pytest.mark.parametrize("group", [5, 40])
@pytest.mark.parametrize(
    "index", [pd.Index(NAMES), pd.date_range("2020", periods=40), pd.RangeIndex(5, 45)]
)
def test_frame_keeps_values_and_labels(tmp_path, large, dense, index, group):
    path = str(tmp_path / "a.parquet")
    pd.DataFrame(A, index).to_parquet(path, row_group_size=group)
    loaded = open_files([path])
    assert isinstance(loaded.data, da.Array) == large
    assert not large or np.prod(loaded.data.chunksize) * 4 <= 400
    assert_array_equal(dense(loaded.data), A, strict=True)
    assert list(loaded.row_labels) == list(index)
    assert list(loaded.column_labels) == list(pd.read_parquet(path).columns)


@pytest.mark.parametrize("statistics", [True, False])
def test_text_column_labels_and_nulls_become_nan(tmp_path, large, dense, statistics):
    path = str(tmp_path / "a.parquet")
    table = pa.table({"a": range(40), "name": NAMES, "b": [*range(39), None]})
    pq.write_table(table, path, row_group_size=10, write_statistics=statistics)
    loaded = open_files([path])
    assert_array_equal(dense(loaded.data), pd.read_parquet(path)[["a", "b"]].to_numpy(float))
    assert (list(loaded.row_labels), list(loaded.column_labels)) == (NAMES, ["a", "b"])


def test_integers_stay_integers(tmp_path):
    path = str(tmp_path / "a.parquet")
    pd.DataFrame({"a": [1, 2], "b": [3, 4]}, dtype="int16").to_parquet(path)
    loaded = open_files([path])
    assert (loaded.data.dtype, loaded.row_labels) == (np.int16, None)


def test_two_text_columns_are_two_levels_of_labels(tmp_path):
    path = str(tmp_path / "a.parquet")
    pq.write_table(pa.table({"a": [1], "name": ["x"], "city": ["y"]}), path)
    loaded = open_files([path])
    assert (loaded.data.tolist(), list(loaded.row_labels)) == ([[1]], [("x", "y")])
