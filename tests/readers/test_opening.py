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
import zarr
from numpy.testing import assert_array_equal

import blockcur_dask as bc
from blockcur_dask.errors import InputError, InputTypeError, MissingExtraError
from blockcur_dask.readers.opening import open_files
from blockcur_dask.readers.recognition import find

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
    "a.mat": lambda path: scipy.io.savemat(path, {"A": A}),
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
        (b"\n \n", "no (lines of )?data"),
        (pickle.dumps(A), "a pickle"),
        (b"> %%MatrixMarket matrix array real general\n1 1\n5\n", "begin with a matrix's banner"),
        (b"l\x1b\x10" + bytes(50), "PLINK 2"),
        (b"# Created by Octave\n# name: S\n# type: sparse matrix\n1 1 5\n2 2 6\n", "save -v7"),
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
    ],
)
def test_missing_library_names_its_extra(tmp_path, monkeypatch, name, module, extra):
    WRITERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=f"'{extra}' extra"):
        open_files([str(tmp_path / name)])


def write_several(path):
    arrays = {"u": A, "v": A[:5]}
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, arrays)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        dataset = xr.Dataset({name: ((name + "_row", "x"), a) for name, a in arrays.items()})
        if not path.suffix:
            return dataset
        dataset.to_netcdf(path) if path.suffix == ".nc" else dataset.to_zarr(path, zarr_format=2)
    return path


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.h5", "a.nc", "a.zarr", "dataset"])
def test_every_container_lists_its_arrays_and_wants_one_name(tmp_path, name):
    source = write_several(tmp_path / name)
    with pytest.raises(InputError, match="several arrays") as caught:
        find(source)
    assert pickle.loads(pickle.dumps(caught.value)).arrays == {"u": (30, 20), "v": (5, 20)}
    with pytest.raises(InputError, match="'u' and 'v' are on different grids"):
        find(source, ["u", "v"])
    for wrong in (["u", 1], 0, b"u"):
        with pytest.raises(InputTypeError, match="the name of one array"):
            bc.decompose(source, variable=wrong)


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.h5", "a.nc", "a.zarr", "dataset"])
def test_the_summary_names_the_array(tmp_path, name):
    cur = bc.decompose(write_several(tmp_path / name), variable="u", rank=2, block_size=2, seed=0)
    assert "The matrix is the array 'u'." in cur.report.notes


@pytest.mark.parametrize("positions", [("indices", "indptr"), ("row", "col")])
@pytest.mark.parametrize("suffix", [".npz", ".h5", ".zarr"])
def test_a_dense_array_is_not_taken_for_the_sparse_one_beside_it(tmp_path, suffix, positions):
    S = (scipy.sparse.csr_array if "indptr" in positions else scipy.sparse.coo_array)(A)
    arrays = {f"S_{part}": getattr(S, part) for part in ("data", *positions)} | {"pca": A[:, :3]}
    path = tmp_path / f"a{suffix}"
    if suffix == ".npz":
        np.savez(path, **arrays)
    elif suffix == ".zarr":
        zarr.save_group(path, **arrays)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)
    with pytest.raises(InputError, match=r"sparse matrix .*S_data.* pca \(30 x 3\)"):
        find(path)
    assert find(path, "pca").data.shape == (30, 3)


def test_a_folder_of_parquet_parts_is_one_table(tmp_path, dense):
    for part in range(3):
        pd.DataFrame(A[10 * part : 10 * part + 10]).to_parquet(tmp_path / f"part{part}.parquet")
    for source in (tmp_path, tmp_path / "*.parquet"):
        assert_array_equal(dense(find(source).data), A)
