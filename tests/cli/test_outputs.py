"""The command's files replace no source, delete nothing else, and land whole or not at all."""

import contextlib
import os
import resource
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import blockcur_dask as bc
from tests.storage.records.test_nothing_lost import contents
from tests.support import blockcur, low_rank, write_zarr

A = low_rank(200, 120, rank=30)
OPTIONS = {".nc": {}, ".zarr": {"engine": "zarr", "consolidated": False}}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", A)


def pca(capsys, source, *flags, k=2, status=0):
    return blockcur(capsys, "pca", source, "-k", k, *flags, "--overwrite", status=status)


def saved(name):
    return xr.load_dataset(name, **OPTIONS[Path(name).suffix])


def assert_components(name, k):
    expected = np.linalg.svd(A - A.mean(axis=0), compute_uv=False)[:k]
    np.testing.assert_allclose(saved(name).singular_values, expected)


@contextlib.contextmanager
def files_limited_to(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize(("flag", "name"), [("--scores", "data.csv"), ("--out", "data.nc")])
@pytest.mark.parametrize(
    "source", ["file://{path}", "simplecache::file://{path}", "dat*{suffix}", "soft", "hard"]
)
def test_the_source_is_kept_under_any_name(capsys, tmp_path, source, flag, name):
    pd.DataFrame(A).add_prefix("c").to_csv("data.csv", index=False)
    xr.DataArray(A, name="t").to_netcdf("data.nc")
    os.symlink(name, "soft")
    os.link(name, "hard")
    before = contents(tmp_path)
    source = source.format(path=tmp_path / name, suffix=Path(name).suffix)
    assert "part of the source" in pca(capsys, source, flag, name, status=1).err
    assert contents(tmp_path) == before


def test_an_unknown_source_replaces_only_our_own_files(capsys, tmp_path):
    source = f"simplecache::file://{tmp_path}/a.npy"
    for k in (2, 3):
        pca(capsys, source, "--out", "o.nc", "--scores", "s.csv", k=k)
    assert_components("o.nc", 3)
    assert list(pd.read_csv("s.csv"))[1:] == ["PC1", "PC2", "PC3"]
    Path("s.csv").write_text("a,b\n1,2\n")
    assert "cannot be told" in pca(capsys, source, "--scores", "s.csv", status=1).err
    assert Path("s.csv").read_text() == "a,b\n1,2\n"


def test_a_plot_does_not_replace_the_matrix_of_its_result(capsys):
    np.savetxt("a.raw", A)
    bc.decompose("a.raw", rank=3, seed=0).save("cur.zarr")
    printed = blockcur(capsys, "plot", "cur.zarr", "--out", "a.raw", "--overwrite", status=1)
    assert "holds the matrix" in printed.err
    np.testing.assert_array_equal(np.loadtxt("a.raw"), A)


def test_a_store_without_a_record_is_replaced_and_other_files_stay(capsys):
    bc.pca(A, 2).to_xarray().to_zarr("o.zarr", consolidated=False, zarr_format=3)
    for name in ("notes.txt", "scores/notes.txt"):
        Path("o.zarr", name).write_text("mine")
    pca(capsys, "a.npy", "--out", "o.zarr", k=3)
    for name in ("notes.txt", "scores/notes.txt"):
        assert Path("o.zarr", name).read_text() == "mine"
        Path("o.zarr", name).unlink()
    assert_components("o.zarr", 3)


def test_an_array_that_the_user_added_is_kept(capsys, tmp_path):
    pca(capsys, "a.npy", "--out", "o.zarr")
    write_zarr("o.zarr/mine", A, A.shape, dimension_names=("i", "j"))
    before = contents(tmp_path)
    assert "never replaced" in pca(capsys, "a.npy", "--out", "o.zarr", status=1).err
    assert contents(tmp_path) == before


@pytest.mark.parametrize("out", ["o.nc", "o.zarr"])
@pytest.mark.parametrize("name", ["Gene/Probe", "(id)", "-id", "..", "zarr.json", "gene.id"])
def test_row_labels_are_kept_whatever_their_name(capsys, name, out):
    genes = [f"g{i}" for i in range(len(A))]
    pd.DataFrame(A, pd.Index(genes, name=name)).add_prefix("c").to_parquet("t.parquet")
    for _ in range(2):
        pca(capsys, "t.parquet", "--out", out)
    scores = saved(out).scores
    labels = scores[scores.dims[0]]
    assert labels.values.tolist() == genes
    assert labels.attrs.get("long_name", labels.name) == name


@pytest.mark.parametrize(
    "command",
    [
        "pca a.npy -k 20 --out o.nc",
        "pca a.npy -k 20 --out o.zarr",
        "pca a.npy -k 20 --scores o.csv",
        "plot cur.zarr --out o.png",
    ],
)
def test_a_failed_write_is_one_line_and_keeps_the_earlier_output(capsys, tmp_path, command):
    bc.decompose(A, rank=3, seed=0).save("cur.zarr")
    blockcur(capsys, *command.split())
    before = contents(tmp_path)
    with files_limited_to(8192):
        printed = blockcur(capsys, *command.split(), "--overwrite", status=1)
    (line,) = printed.err.splitlines()
    assert "free some space" in line.lower()
    after = {key: data for key, data in contents(tmp_path).items() if "/.blockcur-" not in key}
    assert after == before
    blockcur(capsys, *command.split(), "--overwrite")
    assert contents(tmp_path).keys() == before.keys()


def test_a_replaced_file_keeps_its_link_and_its_permissions(capsys):
    Path("target.csv").touch(0o600)
    os.symlink("target.csv", "link.csv")
    pca(capsys, "a.npy", "--scores", "link.csv")
    assert Path("link.csv").is_symlink()
    assert Path("target.csv").stat().st_mode & 0o777 == 0o600
    assert len(pd.read_csv("target.csv")) == len(A)
