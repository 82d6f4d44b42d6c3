import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import blockcur_dask as bc
from blockcur_dask.errors import InputError
from blockcur_dask.readers.containers.frames import open_frame
from tests.support import low_rank

A = low_rank(40, 12, 3, noise=0.1)
FRAME = pd.DataFrame(A).add_prefix("s")
NAMES = [f"g{i}" for i in range(40)]
KINDS = {
    "dask": lambda frame: dd.from_pandas(frame, npartitions=3, sort=False),
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_other_frames_give_the_answer_of_pandas(kind):
    frame = FRAME.assign(name=NAMES)
    cur = bc.decompose(KINDS[kind](frame), rank=3, seed=0)
    expected = bc.decompose(frame.set_index("name"), rank=3, seed=0)
    assert list(cur.row_labels) == list(expected.row_labels)
    assert list(cur.column_labels) == list(expected.column_labels)
    assert cur.error(A) == pytest.approx(expected.error(A))


@pytest.mark.parametrize("kind", KINDS)
def test_missing_values_become_nan(kind):
    frame = pd.DataFrame({"a": [4, None, 1], "b": [True, False, None]}).convert_dtypes()
    loaded = open_frame(KINDS[kind](frame))
    assert_array_equal(np.asarray(loaded.data), [[4, 1], [np.nan, 0], [1, np.nan]])


@pytest.mark.parametrize("make", [pd.DataFrame, *KINDS.values()])
def test_identifiers_and_totals_in_a_frame_are_no_data(make):
    frame = pd.concat([pd.DataFrame({"gene_id": range(900, 940)}), FRAME], axis=1)
    frame = make(frame.assign(Total=A.sum(axis=1)))
    assert open_frame(frame, {"label_column": False, "totals": False}).data.shape == (40, 14)
    loaded = open_frame(frame)
    assert_array_equal(np.asarray(loaded.data), A)
    assert list(loaded.row_labels) == list(range(900, 940))


@pytest.mark.parametrize(
    "make", [pd.DataFrame, KINDS["dask"], lambda f: f.astype(pd.SparseDtype(float, 0))]
)
def test_the_margins_of_a_pivot_table_are_no_data(make, dense):
    frame = FRAME.set_axis(NAMES)
    frame.loc["All"] = frame.mean()
    loaded = open_frame(make(frame.assign(All=frame.mean(axis=1))))
    assert_array_equal(dense(loaded.data), A)
    assert list(loaded.row_labels) == NAMES


def test_pandas_text_is_a_label_only_if_named():
    frame = FRAME.assign(name=NAMES)
    assert list(open_frame(frame, {"label_columns": "name"}).row_labels) == NAMES
    with pytest.raises(InputError, match="set_index"):
        open_frame(frame, {"label_column": False})


def test_a_filtered_dask_frame_keeps_its_index():
    frame = KINDS["dask"](FRAME)
    loaded = open_frame(frame.map_partitions(lambda part: part[part.index > 20]))
    assert_array_equal(loaded.data.compute(), A[21:])
    assert list(loaded.row_labels) == list(range(21, 40))


def test_a_dask_frame_whose_rows_move_is_refused():
    loaded = open_frame(KINDS["dask"](FRAME).map_partitions(lambda part: part.sample(frac=1)))
    with pytest.raises(InputError, match="another order"):
        loaded.data.compute()


def test_placeholder_names_are_not_shown():
    frame = FRAME.rename_axis(index="index", columns="index")
    assert "index" not in str(bc.decompose(frame, rank=3, seed=0)).replace("no index", "")


def test_partitions_are_matched_by_column_name():
    frame = FRAME.assign(name=NAMES)
    parts = [frame[:15], frame.iloc[15:30, ::-1], frame.iloc[:0, :2], frame[30:]]
    loaded = open_frame(
        dd.from_map(lambda i: parts[i], range(4), meta=frame, enforce_metadata=False)
    )
    assert_array_equal(loaded.data.compute(), A)
    assert list(loaded.row_labels) == NAMES


def test_partitions_with_other_columns_are_refused():
    parts = [FRAME[:20], FRAME[20:].rename(columns={"s3": "t3"})]
    with pytest.raises(InputError, match=r"some partitions.*'s3'"):
        open_frame(dd.from_map(lambda i: parts[i], range(2), meta=FRAME, enforce_metadata=False))


@pytest.mark.parametrize("name", ["Int128", "UInt128", "Float16", "UInt64"])
def test_polars_numbers_of_every_width(name):
    if not hasattr(pl, name):
        pytest.skip("this Polars lacks the type")
    frame = pl.DataFrame(
        {"a": [0.5, 2.5, 1.0], "b": pl.Series([3, None, 4]).cast(getattr(pl, name))}
    )
    assert_array_equal(open_frame(frame).data, [[0.5, 3], [2.5, np.nan], [1, 4]])
