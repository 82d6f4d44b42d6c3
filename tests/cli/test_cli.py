import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import zarr

import blockcur_dask as bc
from tests.support import blockcur, low_rank, product, write_zarr

A = low_rank(200, 300, noise=0.05)


def test_ingest_plan_decompose_info(tmp_path, capsys):
    np.save(tmp_path / "a.npy", A)
    store = tmp_path / "a.zarr"
    out = tmp_path / "cur.zarr"
    sizes = "--n-rows 12 --n-blocks 3 --seed 4"
    ingested = blockcur(capsys, "ingest", tmp_path / "a.npy", store, "--block-size", 20, "--json")
    assert json.loads(ingested.out)["block_count"] == 15
    planned = json.loads(blockcur(capsys, "plan", store, *sizes.split(), "--json").out)
    run = blockcur(
        capsys, "decompose", store, *sizes.split(), "--out", out, "--exact-error", "--json"
    )
    facts = json.loads(run.out)
    expected = bc.decompose(store, n_rows=12, n_blocks=3, seed=4)
    assert run.err == ""
    assert facts["blocks"] == list(expected.blocks)
    assert facts["error"] == pytest.approx(expected.error(A))
    assert facts["report"]["share_read"] == planned["share_read"]
    np.testing.assert_array_equal(product(bc.load(out)), product(expected))
    assert "estimated error" in blockcur(capsys, "info", out).out
    assert "160 rows" in blockcur(capsys, "info", store).out


def test_index_builds_and_checks(tmp_path, capsys):
    store = write_zarr(tmp_path / "a.zarr", A, (200, 30))
    where = json.loads(blockcur(capsys, "index", store, "--index-rows", 50, "--json").out)["index"]
    for path in (where, f"{store}.blockcur-index"):
        assert "Index of 50 rows" in blockcur(capsys, "info", path).out
    assert "matches" in blockcur(capsys, "index", store, "--check").out


def test_text_flags_and_the_summary_of_what_was_assumed(tmp_path, capsys):
    (path := tmp_path / "a.csv").write_text("who;a;b;c\nx;1,5;2;3\ny;3;4;6\nz;1;0;2\n")
    out = blockcur(capsys, "decompose", path, "--decimal", ",", "--rank", 2).out
    assert "3 x 3" in out and "header" in out and "label" in out


@pytest.mark.parametrize(
    "arguments, status, message",
    [
        ("decompose nowhere.zarr", 1, "nowhere.zarr"),
        ("decompose a.npy --n-rows 999", 1, "only 200 rows"),
        ("decompose a.npy --n-rows many", 2, "--n-rows"),
        ("decompose a.npy --block-size 1,x", 2, "whole numbers"),
        ("decompose a.npy --out .", 1, "not a Zarr store"),
        ("decompose a.npy --storage-options {secret", 2, "JSON object"),
        ("decompose a.npy --out result.csv", 1, "not a .csv file"),
        ("info .", 1, "no Zarr"),
        ("shrink a.npy", 2, "shrink"),
        ("ingest a.npy", 2, "STORE"),
    ],
)
def test_errors_are_one_line(tmp_path, capsys, monkeypatch, arguments, status, message):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", A)
    run = blockcur(capsys, *arguments.split(), status=status)
    assert run.out == "" and run.err.count("\n") == 1
    assert run.err.startswith("error: ") and message in run.err and "secret" not in run.err


def test_demo_prints_blocks_share_and_error(capsys):
    out = blockcur(capsys, "demo").out
    assert out.index("Design for") < out.index("checked error") < out.index("Block CUR of")
    assert all(word in out for word in ("latitude", "% of the matrix", "exact error"))


def test_help_loads_no_heavy_library():
    script = "import sys, blockcur_dask.cli.commands;"
    script += "print({'numpy', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_block_size_names_regions(tmp_path, capsys):
    field = xr.DataArray(low_rank(20, 24, 2).reshape(20, 4, 6), dims=("time", "y", "x"), name="t")
    field.to_netcdf(path := tmp_path / "a.nc")
    blockcur(capsys, "ingest", path, tmp_path / "a.zarr", "--block-size", "y=2, x=3")
    assert zarr.open_array(tmp_path / "a.zarr").chunks == (20, 2, 3)
    assert "region's size" in blockcur(capsys, "plan", path, "--block-size", "y=2,3", status=2).err


@pytest.mark.parametrize("imports", ["blockcur_dask, xarray", "xarray, blockcur_dask"])
def test_the_import_hook_registers_the_accessor_in_either_order(imports):
    script = f"import {imports}; print(hasattr(xarray.Dataset().blockcur, 'design'))"
    run = subprocess.run([sys.executable, "-c", script], text=True, capture_output=True)
    assert run.stdout == "True\n", f"See api/accessor_internals.py. {run.stderr}"
