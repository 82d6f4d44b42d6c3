import subprocess
import sys

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import blockcur_dask as bc
from blockcur_dask.errors import InputError, MissingExtraError, NotFoundError
from blockcur_dask.matrix.interfaces import Seekable
from blockcur_dask.readers.containers.hdf5 import open_hdf5
from blockcur_dask.readers.opening import open_files

A = np.random.default_rng(0).normal(size=(20, 30))


@pytest.mark.parametrize("chunks", [None, (5, 4)])
def test_nested_dataset(tmp_path, large, dense, chunks):
    path = str(tmp_path / "a.h5")
    with h5py.File(path, "w") as file:
        file.create_dataset("run/1/values", data=A.astype(">f4"), chunks=chunks)
        file["run/times"] = np.arange(20)
        file["run/names"] = [["a", "b"]]
    data = open_files([path]).data
    assert isinstance(data, (da.Array if chunks else Seekable) if large else np.ndarray)
    assert_array_equal(dense(data), A.astype("f4"), strict=True)


def test_several_datasets_are_listed(tmp_path):
    path = str(tmp_path / "a.h5")
    with h5py.File(path, "w") as file:
        file["a"] = A
        file["g/b"] = A.T
    with pytest.raises(InputError, match=r"a \(20 x 30\), g/b \(30 x 20\)"):
        open_files([path])
    assert_array_equal(open_files([path], "/g/b").data, A.T)


def test_packing_is_decoded(tmp_path, large, dense):
    path = str(tmp_path / "a.h5")
    stored = np.arange(600, dtype="i2").reshape(20, 30)
    with h5py.File(path, "w") as file:
        file["a"] = stored
        file["a"].attrs.update(scale_factor=[0.5], add_offset=10.0, _FillValue=np.int16(7))
    expected = np.where(stored == 7, np.nan, stored * 0.5 + 10)
    assert_array_equal(dense(open_files([path]).data), expected)


def test_matlab_arrays_keep_matlabs_shape(tmp_path, large, dense):
    path = str(tmp_path / "a.mat")
    sparse = scipy.sparse.csc_array(A * (A > 0))
    pairs = np.rec.fromarrays([A.T, 2 * A.T], names="real,imag")
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in {"A": A.T, "Z": pairs, "rate": [[4.0]]}.items():
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_("double")
        group = file.create_group("S")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(20))
        group["data"] = sparse.data
        group["ir"] = sparse.indices.astype("u8")
        group["jc"] = sparse.indptr.astype("u8")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for name, expected in {"A": A, "Z": A + 2j * A, "S": sparse.toarray()}.items():
        assert_array_equal(dense(open_files([path], name).data), expected)
    with pytest.raises(InputError, match=r"A \(20 x 30\), S \(20 x 30\), Z \(20 x 30\)\."):
        open_files([path])


@pytest.mark.parametrize("name", ["soft", "hard", "external", "folder/d"])
def test_links_are_followed(tmp_path, large, dense, name):
    path = str(tmp_path / "a.h5")
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["padding"] = np.ones(999)
        file["g/d"] = 2 * A
    with h5py.File(path, "w") as file:
        file["a/raw"] = A
        file["soft"], file["hard"] = h5py.SoftLink("/a/raw"), file["a/raw"]
        file["a/loop"] = file["a"]
        file["external"] = h5py.ExternalLink("b.h5", "/g/d")
        file["folder"] = h5py.ExternalLink("b.h5", "/g")
        expected = file[name][...]
    assert_array_equal(dense(open_files([path], name).data), expected)
    assert_array_equal(dense(open_files([path]).data), A)


@pytest.mark.parametrize("virtual", [False, True])
def test_values_in_another_file_are_read_or_missed(tmp_path, virtual):
    path = str(tmp_path / "a.h5")
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["d"] = A
    with h5py.File(path, "w") as file:
        if virtual:
            layout = h5py.VirtualLayout(A.shape, A.dtype)
            layout[:] = h5py.VirtualSource("b.h5", "d", A.shape)
            file.create_virtual_dataset("v", layout)
        else:
            file["v"] = h5py.ExternalLink("b.h5", "/d")
    assert_array_equal(open_files([path]).data, A)
    bc.build_index(path)
    with h5py.File(tmp_path / "b.h5", "r+") as file:
        file["d"][...] = 2 * A
    with pytest.raises(InputError, match="no longer matches"):
        bc.decompose(path, rank=2)
    (tmp_path / "b.h5").unlink()
    for variable in (None, "v"):
        with pytest.raises(NotFoundError, match=r"b\.h5, which is missing"):
            open_files([path], variable)


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_sparse_group_is_an_array_like_another(tmp_path, large, dense, layout):
    path = str(tmp_path / "a.h5")
    S = scipy.sparse.coo_array(A * (A > 0)).asformat(layout)
    with h5py.File(path, "w") as file:
        file.update({f"S/{part}": getattr(S, part) for part in ("data", "indices", "indptr")})
        file["S"].attrs.update({"encoding-type": f"{layout}_matrix", "shape": S.shape})
        file["pca"] = A[:, :3]
    with pytest.raises(InputError, match=r"S \(20 x 30\), pca"):
        open_files([path])
    assert_array_equal(dense(open_files([path], "S").data), S.toarray())


def test_a_missing_filter_is_named(tmp_path, large, dense):
    path = str(tmp_path / "a.h5")
    with h5py.File(path, "w") as file:
        options = {"chunks": A.shape, "compression": 399, "allow_unknown_filter": True}
        file.create_dataset("a", A.shape, "f8", **options).id.write_direct_chunk((0, 0), b"x" * 99)
    with pytest.raises(MissingExtraError, match=r"filter 399 .* pip install hdf5plugin"):
        dense(open_files([path]).data)


def test_hdf5plugin_is_used_by_a_process_that_has_not_imported_it(tmp_path):
    plugin = pytest.importorskip("hdf5plugin")
    path = str(tmp_path / "a.h5")
    with h5py.File(path, "w") as file:
        file.create_dataset("a", data=np.ones((40, 40)), **plugin.Bitshuffle())
    code = f"from {open_files.__module__} import *; print(open_files([{path!r}]).data.sum())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "1600.0"


def test_values_outside_the_valid_range_are_gaps(tmp_path, large, dense):
    path = str(tmp_path / "a.h5")
    with h5py.File(path, "w") as file:
        file["a"] = A
        file["a"].attrs["valid_range"] = [-1.0, 1.0]
    assert_array_equal(dense(open_files([path]).data), np.where(abs(A) > 1, np.nan, A))


def test_the_default_fill_is_a_gap_only_where_netcdf_wrote_it(tmp_path):
    with netCDF4.Dataset(path := str(tmp_path / "a.nc"), "w") as file:
        file.createDimension("x", 2)
        file.createVariable("a", "u2", ("x", "x"))[0] = 7
    assert_array_equal(open_hdf5(path, "a").data, [[7, 7], [np.nan, np.nan]])
    with h5py.File(path := str(tmp_path / "a.h5"), "w") as file:
        file["a"] = np.full((2, 2), 65535, "u2")
        file["x"] = [0, 1]
        file["a"].dims[0].attach_scale(file["x"])
    assert_array_equal(open_hdf5(path, "a").data, np.full((2, 2), 65535))
