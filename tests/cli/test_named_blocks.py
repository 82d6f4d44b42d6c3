"""Groups, costs and targets from the shell, in files as people save them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import blockcur_dask as bc
from tests.cur.test_purpose import planted
from tests.support import blockcur

X, Y, PLANTED = planted(0, m=200, count=8)
FRAME = pd.DataFrame(X, [f"r{i}" for i in range(200)], [f"c{j}" for j in range(40)])
NAMES = ["Malmö", "a, b", "c", "d", "e", "f", "g", "h"]
GROUPS = pd.Series(np.repeat(NAMES, 5), FRAME.columns, name="site").rename_axis("column")
COSTS = pd.Series(np.arange(1.5, 9), NAMES, name="cost").rename_axis("site")
TARGET = pd.Series(Y, FRAME.index, name="y").rename_axis("row")
WAYS = [
    {},
    {"header": False},
    {"sep": ";", "decimal": ",", "encoding": "utf-8-sig", "lineterminator": "\r\n"},
    {"sep": "\t", "encoding": "utf-16"},
    {"quoting": 1},
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("a.csv")


@pytest.mark.parametrize("way", WAYS)
def test_tables_give_what_the_library_gives(capsys, way):
    for name, series in (("groups", GROUPS), ("costs", COSTS), ("target", TARGET)):
        series[::-1].to_csv(f"{name}.csv", **way)
    flags = ["--groups", "groups.csv", "--costs", "costs.csv", "--target", "target.csv"]
    flags += ["--max-cost", 20, "--mixing", 0.1, "--exclude-blocks", '"a, b",Malmö', "--seed", 0]
    found = json.loads(blockcur(capsys, "decompose", "a.csv", *flags, "--json").out)
    given = {"groups": GROUPS, "costs": COSTS, "target": TARGET, "exclude_blocks": NAMES[:2]}
    cur = bc.decompose(FRAME, max_cost=20, mixing=0.1, seed=0, **given)
    assert found["block_names"] == list(cur.block_names) and found["cost"] == cur.cost
    assert found["error_estimate"] == pytest.approx(cur.error_estimate)


def test_groups_are_ingested_and_listed(capsys):
    GROUPS.to_csv("groups.csv", index=False)
    assert "Malmö" in blockcur(capsys, "ingest", "a.csv", "a.zarr", "--groups", "groups.csv").out
    costs = ["--costs", "1,1,1,1,1,1,1,1", "--max-cost", 2]
    assert "2 of 8 blocks" in blockcur(capsys, "plan", "a.zarr", *costs).out
    assert "2: c" in blockcur(capsys, "decompose", "a.zarr", "--blocks", "c").out


def test_names_and_labels_stay_as_they_were_meant():
    frame = FRAME.iloc[:, :4].set_axis(["é", "b", "c", "d"], axis=1)
    Path("groups.csv").write_text("e\u0301,,1.1\nb,,1.10\nc,,1.1\nd,,NA\n", "utf-8")
    cur = bc.decompose(frame, groups="groups.csv", n_blocks=2)
    assert cur.block_names == ("1.1", "1.10") and cur.columns.tolist() == [0, 2, 1]


def test_a_table_that_only_numbers_its_rows_goes_by_position():
    frame = FRAME.iloc[:, :4]
    pd.Series(list("xyyx"), name="group").to_csv("groups.csv")
    assert bc.decompose(frame, groups="groups.csv", blocks=["x"]).columns.tolist() == [0, 3]


def test_a_mask_in_a_netcdf_or_npy_file():
    field = xr.DataArray(X.reshape(200, 5, 8), {"x": np.arange(8.0)}, ("time", "y", "x"))
    mask = (field[0] * 0 + field.x // 4).rename("basin")
    mask[:, ::-1].to_netcdf("mask.nc")
    np.save("mask.npy", mask.values)
    for file in ("mask.nc", Path("mask.npy")):
        cur = bc.decompose(field, groups=file, blocks=[1])
        assert set(cur.column_labels.get_level_values("x")) == {4, 5, 6, 7}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("c,1\nd,2,3\ne,4\n", "line 2.* has 3 fields"),
        ("c;1,500\nd;2\n", "line 1: '1,500' is 1500 if .* settles it. Correct the file"),
        ("c;2.500\nd;700\n", "line 1: '2.500' is 2.500 if"),
        ("c,1,5\nd,2,6\n", "Keep just one of numbers"),
        ("c,1\nd,about 2\ne,3\n", "line 2, column 2: 'about 2'"),
        ("c,1\nc,2\n", "names 'c'.* twice"),
        ("name,cost\nx,1.5\ny,2.5\n", "holds 'x' and the like, where labels such as"),
        ("".join(f'"{name}",cheap\n' for name in NAMES), "must be numbers"),
    ],
)
def test_bad_tables(text, message):
    Path("costs.csv").write_text(text, "utf-8")
    with pytest.raises(bc.BlockCURError, match=message):
        bc.decompose(FRAME, groups=GROUPS, costs="costs.csv")
