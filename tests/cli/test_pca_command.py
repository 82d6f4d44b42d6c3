import csv
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import blockcur_dask as bc
from tests.components.cases import field, ocean, table
from tests.support import blockcur, write_zarr


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ocean().to_netcdf("sst.nc")


@pytest.mark.parametrize("out", ["eofs.nc", "eofs.zarr"])
def test_a_field_is_analysed_saved_and_replaced_only_when_asked(capsys, out):
    command = "pca", "sst.nc", "-k", 3, "--weights", "coslat", "--out", out, "--scores", "pcs.csv"
    expected = bc.pca(ocean(), 3, weights="coslat")
    assert "weighted by area" in blockcur(capsys, *command).out
    assert "--overwrite" in blockcur(capsys, *command, status=1).err
    record = json.loads(blockcur(capsys, *command, "--overwrite", "--json").out)
    np.testing.assert_allclose(record["explained_variance"], expected.explained_variance)
    options = {"engine": "zarr", "consolidated": False} if out.endswith("zarr") else {}
    xr.testing.assert_allclose(xr.load_dataset(out, **options).components, expected.components)
    scores = pd.read_csv("pcs.csv", index_col="time", parse_dates=True)
    assert (scores.index == ocean().indexes["time"]).all()
    np.testing.assert_allclose(scores[["PC1", "PC2", "PC3"]], expected.scores)


def test_flags_reach_the_library(capsys):
    record = json.loads(
        blockcur(capsys, "pca", "sst.nc", "-k", 2, "--no-center", "--scale", "--json").out
    )
    expected = bc.pca(ocean(), 2, center=False, scale=True)
    np.testing.assert_allclose(record["singular_values"], expected.singular_values)
    np.save("a.npy", field())
    assert "first look" in blockcur(capsys, "pca", "a.npy", "-k", 2, "--passes", 0).err


def test_labels_stay_text_in_the_csv(capsys):
    names = ["=1+1", "@SUM(A1)", "-x", "007", 'a,"b"', "two\nlines", "é 00:00:00", *"vwxyz"]
    frame = table().set_axis(pd.Index(names, name="=id"))
    frame.iloc[-1] = np.nan
    frame.to_parquet("cells.parquet")
    blockcur(capsys, "pca", "cells.parquet", "-k", 2, "--scores", "pcs.csv")
    with open("pcs.csv", newline="", encoding="utf-8") as file:
        lines = list(csv.reader(file))
    assert [line[0] for line in lines] == [f"'{name}" for name in ["=id", *names[:3]]] + names[3:]
    assert lines[-1] == ["z", "", ""]


@pytest.mark.parametrize(
    ("flag", "path", "words"),
    [
        ("--out", "sst.nc", "part of the source"),
        ("--out", "other.zarr", "never replaced"),
        ("--out", "eofs.txt", ".nc or .zarr"),
        ("--scores", "nowhere/pcs.csv", "does not exist"),
    ],
)
def test_outputs_that_must_not_be_written_are_refused(capsys, flag, path, words):
    write_zarr("other.zarr", np.eye(3), (3, 3))
    printed = blockcur(capsys, "pca", "sst.nc", "-k", 2, flag, path, "--overwrite", status=1)
    assert words in printed.err
    xr.testing.assert_equal(xr.load_dataarray("sst.nc"), ocean())


@pytest.mark.parametrize("out", ["eofs.nc", "eofs.zarr"])
def test_a_new_file_is_projected_on_a_saved_result(capsys, out):
    blockcur(capsys, "pca", "sst.nc", "-k", 2, "--out", out)
    assert json.loads(blockcur(capsys, "info", out, "--json").out)["kind"] == "components"
    new = ocean()[:5, ::-1]
    new[0, :9] = np.nan
    xr.Dataset({"sst": new}).to_netcdf("new.nc")
    command = "transform", out, "new.nc", "--scores", "new.csv"
    assert "--missing fit" in blockcur(capsys, *command, "--missing", "raise", status=1).err
    assert "5 rows" in blockcur(capsys, *command).out
    assert "--overwrite" in blockcur(capsys, *command, status=1).err
    scores = pd.read_csv("new.csv", index_col="time", parse_dates=True)
    assert (scores.index == new.indexes["time"]).all()
    np.testing.assert_allclose(scores, bc.pca(ocean(), 2).transform(new, missing="fit"))


@pytest.mark.parametrize(("flag", "other"), [("--out", "--scores"), ("--scores", "--out")])
@pytest.mark.parametrize("path", ["scores.txt", "absent/scores.csv", "memory://scores.csv"])
def test_transform_names_the_flag_that_was_typed(capsys, flag, other, path):
    message = blockcur(capsys, "transform", "eofs.nc", "sst.nc", flag, path, status=1).err
    assert flag in message and other not in message


@pytest.mark.parametrize("given", [(), ("--out", "a.csv", "--scores", "b.csv")])
def test_transform_wants_one_file_for_the_scores(capsys, given):
    message = blockcur(capsys, "transform", "eofs.nc", "sst.nc", *given, status=2).err
    assert "--scores or --out" in message


def test_transform_keeps_both_tables_and_wants_components(capsys):
    table().to_csv("old.csv")
    table().to_csv("new.csv")
    blockcur(capsys, "pca", "old.csv", "-k", 2, "--out", "p.zarr")
    for name in ("old.csv", "new.csv"):
        command = "transform", "p.zarr", "new.csv", "--out", name, "--overwrite"
        assert "part of the source" in blockcur(capsys, *command, status=1).err
    bc.decompose(field(), rank=2, seed=0).save("cur.zarr")
    printed = blockcur(capsys, "transform", "cur.zarr", "new.csv", "--out", "s.csv", status=1)
    assert "not principal components" in printed.err
    printed = blockcur(capsys, "plot", "p.zarr", "--out", "a.png", status=1)
    assert "holds principal components" in printed.err
