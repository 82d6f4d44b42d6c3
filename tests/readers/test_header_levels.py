"""Headers of several rows, as pandas writes MultiIndex columns and as people type them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.labels import table_labels
from blockcur_dask.readers.opening import open_files
from blockcur_dask.readers.recognition import find

A = np.random.default_rng(0).normal(size=(12, 8)).round(5)
GROUPS = ["control", "treated"]
YEARS = [2020, 2021, 2022, 2023]
LEVELS = {
    "text, text": [GROUPS, list("wxyz")],
    "most names above": [list("wxyz"), GROUPS],
    "three of text": [["north", "south"], GROUPS, ["low", "high"]],
    "text, years": [GROUPS, YEARS],
    "text, doses": [GROUPS, [1, 5, 10, 50]],
    "text, text, years": [["north", "south"], GROUPS, YEARS[:2]],
    "text, years, text": [GROUPS, YEARS[:2], ["low", "high"]],
    "text, years, numbers": [GROUPS, YEARS[:2], [1, 2]],
    "years, text": [YEARS, GROUPS],
    "years, numbers": [YEARS[:2], [3, 6, 9, 12]],
}
INDEXES = {
    "words": pd.Index([f"s{i}" for i in range(12)]),
    "named": pd.Index([f"s{i}" for i in range(12)], name="sample"),
    "counted": pd.RangeIndex(12),
    "two levels": pd.MultiIndex.from_product([list("abcdefghijkl"), ["x"]], names=["p", "q"]),
}


def written(tmp_path, frame, suffix):
    path = str(tmp_path / f"a.{suffix}")
    (frame.to_csv if suffix == "csv" else frame.to_excel)(path)
    return path


# Each value of each argument meets each kind of levels.
CASES = [
    (levels, index, (i + j) % 2 == 0, ["csv", "xlsx"][(i + j) // 2 % 2])
    for i, levels in enumerate(LEVELS)
    for j, index in enumerate(INDEXES)
]


@pytest.mark.parametrize(("levels", "index", "named", "suffix"), CASES)
def test_columns_of_several_levels_come_back(tmp_path, levels, index, named, suffix):
    names = ["u", "v", "w"][: len(LEVELS[levels])] if named else None
    frame = pd.DataFrame(A, INDEXES[index], pd.MultiIndex.from_product(LEVELS[levels], names=names))
    path = written(tmp_path, frame, suffix)
    try:
        loaded = open_files([path])
    except InputError as error:
        assert levels.startswith("years") and "line 1" in str(error)
        loaded = open_files([path], read_options={"header": True})
    assert_array_equal(loaded.data, A)
    assert list(loaded.column_labels) == list(frame.columns)
    assert list(loaded.row_labels) == list(frame.index)


def under(tmp_path, top, values=A, **options):
    body = pd.DataFrame(values).to_csv(index=False, header=False)
    (tmp_path / "a.csv").write_text(f"{top}\n{body}")
    return open_files([str(tmp_path / "a.csv")], read_options=options)


@pytest.mark.parametrize("years", [",,2021,2020,2021", ",2.02E+03,2.021E+03,2.02E+03,2.021E+03"])
def test_a_level_with_a_gap_or_in_another_spelling(tmp_path, years):
    body = pd.DataFrame(A[:, :4], INDEXES["words"]).to_csv(header=False)
    (tmp_path / "a.csv").write_text(f",a,a,b,b\n{years}\n{body}")
    assert_array_equal(open_files([str(tmp_path / "a.csv")]).data, A[:, :4])


def test_levels_above_rows_without_labels(tmp_path):
    loaded = under(tmp_path, "a,a,a,a,b,b,b,b\n1,2,3,4,1,2,3,4")
    assert_array_equal(loaded.data, A)
    assert loaded.column_labels[5] == ("b", 2)


@pytest.mark.parametrize(
    "header",
    [
        "a,a,a,b,b,b,b,b\n1,2,3,1,2,3,4,5",
        "a,a,a,a,b,b,b,b\n0.5,1.5,2.5,3.5,0.5,1.5,2.5,3.5",
        "a,a,a,a,b,b,b,b\n0.1,0.2,0.4,0.8,0.1,0.3,0.5,0.7",
        "a,b,c,d,e,f,g,h\n2001,2002,2003,2004,2005,2006,2007,2008",
    ],
)
def test_a_row_that_may_be_a_level_is_refused_with_cures_that_work(tmp_path, header):
    with pytest.raises(InputError, match=r"line 2.*--skip-rows 1 --header.*--header alone"):
        under(tmp_path, header)
    assert_array_equal(under(tmp_path, header, skip_rows=1, header=True).data, A)
    assert_array_equal(under(tmp_path, header, header=True).data[1:], A)


def test_a_first_row_without_a_label_is_not_taken_for_a_level(tmp_path):
    frame = pd.DataFrame(A, [None, *INDEXES["words"][1:]]).add_prefix("c")
    path = written(tmp_path, frame, "csv")
    with pytest.raises(InputError, match="line 2"):
        open_files([path])
    assert_array_equal(open_files([path], read_options={"header": True}).data, A)


@pytest.mark.parametrize("values", [A, np.random.default_rng(0).poisson(20, (12, 8))])
def test_replicates_under_one_name_are_data(tmp_path, values):
    loaded = under(tmp_path, "a,a,a,a,b,b,b,b", values)
    assert_array_equal(loaded.data, values)


@pytest.mark.parametrize("lower", [["rain", "sun"], [5, 50]])
def test_one_new_row_is_matched_by_every_level(tmp_path, lower):
    columns = pd.MultiIndex.from_product([list("wxyz"), lower])
    frame = pd.DataFrame(A, INDEXES["named"], columns)
    like = table_labels(A.shape, frame.index, columns)
    found = find(written(tmp_path, frame.iloc[:1, [5, 0]], "csv"), expected=like)
    assert found.data.tolist() == [[A[0, 5], A[0, 0]]]
    assert list(found.coords.indexes["column"]) == list(columns[[5, 0]])
