import gzip
import io
import pickle
import sys
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from numpy.testing import assert_array_equal

from blockcur_dask.errors import InputError, MissingExtraError
from blockcur_dask.sources.opening import open_files

A = np.random.default_rng(0).normal(size=(30, 20))


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["a"] = A


WRITERS = {
    "a.npy": lambda path: np.save(path, A),
    "a.npz": lambda path: np.savez(path, A),
    "a.nc": lambda path: xr.DataArray(A).to_netcdf(path),
    "a.h5": write_hdf5,
    "a.parquet": lambda path: pd.DataFrame(A).to_parquet(path),
    "a.mtx": lambda path: scipy.io.mmwrite(path, scipy.sparse.coo_array(A)),
    "a.txt.gz": lambda path: np.savetxt(path, A),
}


def zipped(name):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(name, "1,2")
    return buffer.getvalue()


@pytest.mark.parametrize("name", WRITERS)
def test_content_outranks_the_suffix(tmp_path, dense, name):
    WRITERS[name](tmp_path / name)
    path = (tmp_path / name).rename(tmp_path / "misnamed.csv")
    loaded = open_files([str(path)])
    assert_array_equal(dense(loaded.data), A)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kept", [0.02, 0.5, 0.98])
def test_truncated_files_are_refused(tmp_path, name, kept):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated"):
        open_files([str(path)])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\n \n", "no lines of data"),
        (pickle.dumps(A), "a pickle"),
        (zipped("[Content_Types].xml"), "Save the sheet as CSV"),
        (zipped("a.csv"), "a.csv.*Unpack"),
        (b"\x89PNG\r\n\x1a\n", "an image"),
        (b"<!DOCTYPE html><p>404", "web page"),
        (b"[[1, 2], [3, 4]]", "JSON"),
        (gzip.compress(b"\x93NUMPY\x01\x00"), "Decompress"),
        (np.random.default_rng(0).bytes(3000), "no known format"),
        (bytes(3000), "no known format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_named(tmp_path, content, message):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=message):
        open_files([str(tmp_path / "a")])


def test_arguments_that_do_not_apply(tmp_path):
    path = str(tmp_path / "a.npy")
    np.save(path, A)
    with pytest.raises(InputError, match="only to delimited text"):
        open_files([path], read_options={"header": False})
    with pytest.raises(InputError, match="holds one matrix"):
        open_files([path], "A")
    with pytest.raises(InputError, match="Only NetCDF files can be joined"):
        open_files([path, path])


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.nc", "netCDF4", "netcdf"),
        ("a.h5", "h5py", "hdf5"),
        ("a.parquet", "pyarrow.parquet", "parquet"),
    ],
)
def test_missing_library_names_its_extra(tmp_path, monkeypatch, name, module, extra):
    WRITERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=f"'{extra}' extra"):
        open_files([str(tmp_path / name)])
