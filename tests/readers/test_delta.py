"""A Delta table gives the rows of its latest version, however its files are named."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import blockcur_dask as bc
from blockcur_dask.errors import InputError

NAMES = ["day=1/a.parquet", "day=1/b.parquet", "day=2/c d.parquet", "day=2/e.parquet"]
PARTS = np.random.default_rng(0).normal(size=(4, 5, 3))
LIVE = np.vstack(PARTS[1:3])


def add(number, **more):
    return {"add": {"path": NAMES[number].replace(" ", "%20"), **more}}


def remove(number):
    return {"remove": add(number)["add"]}


def commit(table, version, *actions):
    lines = "\n".join(map(json.dumps, actions))
    (table / "_delta_log" / f"{version:020}.json").write_text(lines)


@pytest.fixture
def table(tmp_path):
    """Its first file was replaced, and its last was written but never committed."""
    root = tmp_path / "table"
    (root / "_delta_log").mkdir(parents=True)
    for name, values in zip(NAMES, PARTS, strict=True):
        (root / name).parent.mkdir(exist_ok=True)
        pd.DataFrame(values, columns=list("uvw")).to_parquet(root / name)
    commit(root, 0, {"metaData": {"configuration": {}}}, add(0), add(2))
    commit(root, 1, add(1), remove(0))
    return root


def test_folders_patterns_and_lists_give_the_live_rows(table):
    files = [table / name for name in NAMES]
    for source in (table, table.parent, table / "*" / "*.parquet", files, files[1:3]):
        assert_array_equal(bc.open(source).values, LIVE)
    assert_array_equal(bc.open(table / "day=1").values, PARTS[1])
    assert_array_equal(bc.open(files[0]).values, PARTS[0])


def test_a_restored_file_is_live_again(table):
    commit(table, 2, add(0), remove(1), add(2), remove(2))
    assert_array_equal(bc.open(table).values, np.vstack(PARTS[[0, 2]]))


def test_a_checkpoint_stands_for_the_versions_that_were_cleaned_away(table):
    log = table / "_delta_log"
    for commit_file in log.iterdir():
        commit_file.unlink()
    parts = {(7, 1): add(0), (7, 2): add(2), (8, 1): add(3)}  # The last lacks its second part.
    for (version, part), action in parts.items():
        name = f"{version:020}.checkpoint.{part:010}.{2:010}.parquet"
        pq.write_table(pa.Table.from_pylist([action]), log / name)
    commit(table, 8, remove(0), add(1))
    assert_array_equal(bc.open(table).values, LIVE)


@pytest.mark.parametrize(
    ("version", "action", "message"),
    [
        (2, add(1, deletionVector={"cardinality": 2}), "marks rows as deleted"),
        (2, {"metaData": {"configuration": {"delta.columnMapping.mode": "id"}}}, "names of its"),
        (2, {"add": {"path": "s3://bucket/part.parquet"}}, "is not there"),
        (3, add(3), "log cannot be followed"),
    ],
)
def test_a_table_whose_files_do_not_tell_its_rows_is_refused(table, version, action, message):
    commit(table, version, action)
    with pytest.raises(InputError, match=f"{message}.*deltalake"):
        bc.open(table)


def test_the_files_of_an_older_version_are_refused(table):
    with pytest.raises(InputError, match="not those of its latest version"):
        bc.open([table / NAMES[0], table / NAMES[2]])
