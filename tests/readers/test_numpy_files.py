import gc
import os
import subprocess
import sys
import tempfile

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from blockcur_dask.errors import InputError, StorageError
from blockcur_dask.matrix.interfaces import Seekable
from blockcur_dask.readers.opening import open_files

A = np.random.default_rng(0).uniform(0, 100, (23, 71))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f8", ">f4", "i1", ">u2", "?", "f2", ">c16"])
def test_npy_reads_any_selection(tmp_path, large, order, dtype):
    expected = A.astype(dtype, order=order)
    np.save(tmp_path / "a.npy", expected)
    data = open_files([str(tmp_path / "a.npy")]).data
    assert (data.shape, data.dtype) == (A.shape, expected.dtype.newbyteorder("="))
    for rows in (slice(0, 23), slice(4, 4), slice(3, 20), np.array([0, 1, 9, 22])):
        for columns in (slice(0, 71), slice(5, 66), np.array([2, 3, 60, 70]), np.array([], int)):
            assert_array_equal(data.read(rows, columns), expected[rows][:, columns])


@pytest.mark.parametrize("order", "CF")
def test_npy_of_three_dimensions(tmp_path, large, dense, order):
    expected = np.arange(720.0).reshape(4, 9, 20).copy(order)
    np.save(tmp_path / "a.npy", expected)
    data = open_files([str(tmp_path / "a.npy")]).data
    assert isinstance(data, da.Array) == large
    assert not large or np.prod(data.chunksize) * 8 <= 400
    assert_array_equal(dense(data), expected)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_npy_column_read_keeps_little_resident(tmp_path):
    path = str(tmp_path / "a.npy")
    np.lib.format.open_memmap(path, "w+", np.float64, (80_000, 500))
    script = """if True:
        import re, sys
        from blockcur_dask.readers.opening import open_files
        peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
        before = peak()
        open_files([sys.argv[1]]).data.read(slice(0, 80_000), slice(3, 5))
        print(peak() - before)"""
    kilobytes = int(subprocess.check_output([sys.executable, "-c", script, path]))
    assert kilobytes < 80_000


def test_overwritten_file_is_noticed(tmp_path):
    np.save(tmp_path / "a.npy", A)
    data = open_files([str(tmp_path / "a.npy")]).data
    np.save(tmp_path / "a.npy", A[:5])
    with pytest.raises(StorageError, match="changed since it was opened"):
        data.read(slice(0, 2), slice(0, 2))


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("order", "CF")
def test_npz_takes_its_only_matrix(tmp_path, large, dense, save, order):
    save(tmp_path / "a.npz", bounds=np.arange(4), extra=np.array([[{}]]), A=A.copy(order))
    data = open_files([str(tmp_path / "a.npz")]).data
    assert isinstance(data, Seekable) == large
    assert_array_equal(dense(data), A)


def test_npz_lists_several_matrices(tmp_path):
    path = str(tmp_path / "a.npz")
    np.savez(path, first=A, second=A.T)
    with pytest.raises(InputError, match=r"first \(23 x 71\), second \(71 x 23\).*--variable"):
        open_files([path])
    with pytest.raises(InputError, match="no numeric array named 'third'"):
        open_files([path], "third")
    assert_array_equal(open_files([path], "second").data, A.T)


def test_temporary_copy_lives_as_long_as_the_data(tmp_path, tiny_pieces, dense, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    np.savez_compressed(tmp_path / "a.npz", A)
    data = open_files([str(tmp_path / "a.npz")]).data
    dense(data)
    gc.collect()
    assert len(os.listdir(tmp_path / "scratch")) == 1
    del data
    gc.collect()
    assert not os.listdir(tmp_path / "scratch")


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
@pytest.mark.parametrize("compressed", [True, False])
def test_sparse_npz_stays_sparse(tmp_path, large, dense, layout, compressed):
    matrix = scipy.sparse.random_array((40, 30), density=0.2, format=layout, dtype="f4", rng=0)
    scipy.sparse.save_npz(tmp_path / "a.npz", matrix, compressed)
    data = open_files([str(tmp_path / "a.npz")]).data
    streams = large and layout != "coo"
    assert scipy.sparse.issparse(data.blocks[0, 0].compute() if streams else data)
    assert_array_equal(dense(data), matrix.toarray(), strict=True)


def test_objects_are_never_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    np.save(tmp_path / "a.npy", np.array([[Trap()]]))
    np.savez(tmp_path / "a.npz", np.array([[Trap()]]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match="pickled"):
            open_files([str(tmp_path / name)])
    assert not (tmp_path / "sprung").exists()
