import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.file_array import Seekable
from blockcur_dask.sources.opening import open_files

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
        file["a"], file["g/b"] = A, A.T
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
        group["ir"], group["jc"] = sparse.indices.astype("u8"), sparse.indptr.astype("u8")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for name, expected in {"A": A, "Z": A + 2j * A, "S": sparse.toarray()}.items():
        assert_array_equal(dense(open_files([path], name).data), expected)
    with pytest.raises(InputError, match=r"A \(20 x 30\), S \(20 x 30\), Z \(20 x 30\)\."):
        open_files([path])
