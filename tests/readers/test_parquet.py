import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import blockcur_dask as bc
from blockcur_dask.errors import InputError
from blockcur_dask.readers.containers.parquet import open_parquet_files, parquet_parts
from blockcur_dask.readers.delimited.options import TextOptions
from blockcur_dask.readers.opening import open_files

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


def test_a_wide_table_whose_first_part_is_empty_and_in_another_order(tmp_path):
    frame = pd.DataFrame(np.tile(A, 40)).add_prefix("c").assign(gene_id=range(40))
    frame.insert(230, "name", NAMES)
    frame.iloc[:0, ::-1].astype({"name": "string"}).to_parquet(tmp_path / "0.parquet")
    frame.to_parquet(tmp_path / "1.parquet")
    loaded = read_folder(tmp_path)
    assert_array_equal(loaded.data, frame[loaded.column_labels])
    assert list(loaded.row_labels) == list(enumerate(NAMES))


def test_column_labels_of_two_levels(tmp_path):
    columns = pd.MultiIndex.from_product([["a"], list("tuvwxyz")])
    pd.DataFrame(A, columns=columns).to_parquet(tmp_path / "a.parquet")
    assert list(read_folder(tmp_path).column_labels) == list(columns)


def read_folder(folder):
    return open_parquet_files([str(part) for part in parquet_parts(folder)], TextOptions())


def test_nested_parts_are_joined_in_the_order_of_their_numbers(tmp_path, large, dense):
    frame = pd.DataFrame(A, NAMES).add_prefix("c")
    (tmp_path / "z").mkdir()
    for i in range(12):
        frame[3 * i : 3 * i + 3].to_parquet(tmp_path / f"part.{i}.parquet")
    frame[:0].to_parquet(tmp_path / "empty.parquet")
    frame.iloc[36:, ::-1].to_parquet(tmp_path / "z" / "000000_0")
    frame.to_parquet(tmp_path / "_backup.parquet")
    (tmp_path / "README").write_text("words")
    loaded = read_folder(tmp_path)
    assert_array_equal(dense(loaded.data), A, strict=True)
    assert (list(loaded.row_labels), list(loaded.column_labels)) == (NAMES, list(frame))
    assert "13 files" in loaded.notes[-1]


def test_partition_keys_are_labels_and_never_data(tmp_path):
    frame = pd.DataFrame(A).add_prefix("c").assign(size=[1000, 2000] * 20, site=["a/b"] * 40)
    frame.to_parquet(tmp_path, partition_cols=["size", "site"])
    loaded = read_folder(tmp_path)
    expected = pd.read_parquet(tmp_path)
    assert_array_equal(loaded.data, expected.iloc[:, :7])
    assert list(loaded.row_labels) == list(zip(expected["size"], expected["site"], strict=True))


def test_parts_that_dask_wrote_have_no_labels_and_a_common_dtype(tmp_path):
    dd.from_pandas(pd.DataFrame({"a": [5, 2, 3, 1]}), npartitions=2).to_parquet(tmp_path)
    assert (read_folder(tmp_path).row_labels, read_folder(tmp_path).data.dtype) == (None, "i8")
    pd.DataFrame({"a": [0.5]}).to_parquet(tmp_path / "part.2.parquet")
    assert read_folder(tmp_path).data.ravel().tolist() == [5, 2, 3, 1, 0.5]


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (pd.DataFrame({"a": [1], "b": [2]}).to_parquet, "only one has the column 'b'"),
        (pd.DataFrame({"a": ["x"]}).to_parquet, "one schema"),
        (lambda path: path.write_bytes(b"junk"), "2.parquet cannot be read"),
        (lambda path: (path.parent / "_delta_log").mkdir(), "Delta table"),
    ],
)
def test_a_folder_that_is_not_one_table(tmp_path, write, message):
    pd.DataFrame({"a": [1]}).to_parquet(tmp_path / "1.parquet")
    write(tmp_path / "2.parquet")
    with pytest.raises(InputError, match=message):
        read_folder(tmp_path)


@pytest.mark.parametrize("depths", [[0, 100], [0.5, 2.5], ["0.5", "2.5"]])
@pytest.mark.parametrize("options", [None, {"label_columns": 0}, {"label_columns": ["depth"]}])
def test_a_partition_key_that_the_files_hold_too_is_a_label(tmp_path, depths, options):
    frame = pd.DataFrame(A).add_prefix("c")
    frame.insert(3, "depth", np.repeat(depths, 20))
    for depth, part in frame.groupby("depth"):
        (tmp_path / f"depth={depth}").mkdir()
        part.to_parquet(tmp_path / f"depth={depth}" / "0.parquet", index=False)
    for source in (tmp_path, tmp_path / "*" / "*.parquet"):
        opened = bc.open(source, read_options=options)
        assert_array_equal(opened.values, A, strict=True)
        assert list(opened.depth.values) == list(frame.depth)
    assert_array_equal(bc.open(tmp_path / f"depth={depths[0]}").values, A[:20])


def test_a_column_that_only_shares_its_name_with_a_folder_is_data(tmp_path):
    (tmp_path / "c1=3").mkdir()
    pd.DataFrame(A).add_prefix("c").to_parquet(tmp_path / "c1=3" / "0.parquet")
    assert_array_equal(read_folder(tmp_path).data, A)


@pytest.mark.parametrize(
    ("records", "name"),
    [
        (["_delta_log/0.json"], "Delta"),
        (["metadata/00002-9c1f.metadata.json"], "Iceberg"),
        (["metadata/v3.gz.metadata.json"], "Iceberg"),
        ([".hoodie/hoodie.properties"], "Hudi"),
        (["schema/schema-0", "snapshot/snapshot-1"], "Paimon"),
    ],
)
def test_a_table_that_keeps_old_files_is_refused(tmp_path, records, name):
    table = tmp_path / "table"
    parts = [table / "data" / "old.parquet", table / "data" / "new.parquet"]
    for path in [*parts, *(table / record for record in records)]:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    for part in parts:
        pd.DataFrame(A).to_parquet(part)
    pattern = table / "data" / "*.parquet"
    for source in (tmp_path, table, table / "data", pattern, [pattern], [parts[0], pattern], parts):
        with pytest.raises(InputError, match=f"{name} table"):
            bc.open(source)
    assert_array_equal(bc.open(parts[1]).values, A)


def test_a_folder_of_other_metadata_is_no_iceberg_table(tmp_path):
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata" / "survey.metadata.json").write_text("{}")
    pd.DataFrame(A).to_parquet(tmp_path / "a.parquet")
    assert_array_equal(read_folder(tmp_path).data, A)
