"""An index never outlives its matrix's values without a word, and a copy keeps it."""

import json
import os
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import blockcur_dask as bc
from blockcur_dask.index import freshness
from tests.support import dense, low_rank, write_zarr

SIZES = {"n_rows": 8, "n_blocks": 2, "seed": 0}
A = low_rank(60, 40, 3, noise=0.1)
WRITERS = {
    "a.npy": np.save,
    "a.nc": lambda path, A: xr.DataArray(A, name="v").to_netcdf(path),
    "a.zarr": lambda path, A: write_zarr(path, A, (60, 8), compressors=None, overwrite=True),
}


def indexed(folder, name):
    folder.mkdir(exist_ok=True)
    WRITERS[name](folder / name, A)
    bc.build_index(folder / name)
    return folder / name


def copied(path):
    other = path.parent.with_name("copy")
    return shutil.copytree(path.parent, other, copy_function=shutil.copy) / path.name


def as_released(index):
    """Leave in an index's record only what 0.1.0 wrote."""
    root = json.loads((path := Path(index, "zarr.json")).read_text())
    record = root["attributes"]["blockcur"]
    del record["content"], record["summary"], record["matrix"]["order"]
    del record["matrix"]["decoding"]
    path.write_text(json.dumps(root))


@pytest.mark.parametrize("name", WRITERS)
def test_one_changed_entry_is_refused_though_size_and_time_are_the_same(tmp_path, name):
    path = indexed(tmp_path / "data", name)
    assert bc.plan(copied(path), **SIZES).index is not None
    times = {file: file.stat().st_mtime_ns for file in [path, *path.rglob("*")]}
    changed = A.copy()
    changed[30, 20] += 1
    WRITERS[name](path, changed)
    for file, time in times.items():
        os.utime(file, ns=(time, time))
    with pytest.raises(bc.BlockCURError, match="content has changed"):
        bc.plan(path, **SIZES)


@pytest.mark.parametrize("name", WRITERS)
def test_a_large_matrix_whose_size_shows_nothing_warns_once_touched(tmp_path, monkeypatch, name):
    monkeypatch.setattr(freshness, "WHOLE_DIGEST_BYTES", 0)
    path = indexed(tmp_path / "data", name)
    assert bc.plan(path, **SIZES).index is not None
    with pytest.warns(bc.BlockCURWarning, match="may not match"):
        bc.plan(copied(path), **SIZES)
    WRITERS[name](path, 2 * A)
    with pytest.raises(bc.BlockCURError, match="content has changed"):
        bc.plan(path, **SIZES)


def test_a_large_compressed_store_may_be_copied_but_not_partly_rewritten(tmp_path, monkeypatch):
    monkeypatch.setattr(freshness, "WHOLE_DIGEST_BYTES", 0)
    bc.build_index(path := write_zarr(tmp_path / "data" / "a.zarr", A, (60, 8)))
    assert bc.plan(copied(path), **SIZES).index is not None
    zarr.open_array(path)[:, :8] = A[:, :8]
    with pytest.warns(bc.BlockCURWarning, match="may not match"):
        bc.plan(path, **SIZES)


def test_every_joined_file_is_checked(tmp_path):
    def write(i, values):
        time = {"time": np.arange(60) + 60 * i}
        xr.DataArray(values, time, ("time", "x"), "v").to_netcdf(tmp_path / f"{i}.nc")

    write(0, A), write(1, A)
    bc.build_index(pattern := str(tmp_path / "*.nc"))
    write(1, 2 * A)
    with pytest.raises(bc.BlockCURError, match="content has changed"):
        bc.plan(pattern, block_size=8, **SIZES)


def test_changed_packing_is_refused(tmp_path):
    bc.build_index(path := write_zarr(tmp_path / "a.zarr", A, (60, 8)))
    zarr.open_array(path).attrs["valid_max"] = 2.0
    with pytest.raises(bc.BlockCURError, match="valid range or packing has changed"):
        bc.plan(path, **SIZES)


def test_a_released_index_works_until_its_file_is_written_again(tmp_path):
    path = indexed(tmp_path, "a.npy")
    as_released(bc.plan(path, **SIZES).index)
    assert bc.decompose(path, **SIZES).report.index is not None
    np.save(path, 2 * A)
    os.utime(path, (later := path.stat().st_mtime + 1, later))
    with pytest.warns(bc.BlockCURWarning, match="written or copied after"):
        bc.plan(path, **SIZES)


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_a_released_index_of_undecoded_gaps_is_mended(tmp_path, dtype):
    values = np.ma.array(100 * A, dtype=dtype)
    values[:, :4] = np.ma.masked
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 60), file.createDimension("x", 40)
        file.createVariable("v", dtype, ("time", "x"))[:] = values
    as_release_read_it = xr.load_dataarray(path).chunk().data
    as_released(bc.build_index(as_release_read_it, f"{path}.blockcur-index/v/rows"))
    cur = bc.decompose(path, index=True, **SIZES)
    assert cur.report.masked_columns == 4
    assert_array_equal(dense(cur.R), values.astype("f4").filled(np.nan)[cur.rows])


def test_an_ingested_store_that_outgrew_its_labels_is_refused(tmp_path):
    bc.ingest(xr.DataArray(A, {"time": np.arange(60)}, ("time", "x")), path := tmp_path / "a")
    zarr.open_array(path).append(A)
    with pytest.raises(bc.BlockCURError, match=r"resized.*120 x 40.*60 x 40"):
        bc.build_index(path, overwrite=True)
