"""Small files whose headers declare absurd sizes are refused before anything is allocated."""

import io
import struct
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import blockcur_dask as bc
from blockcur_dask.readers.recognition import find

HUGE = 2**31 - 1


def npy_bytes(shape):
    stream = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue() + bytes(80)


def npy(path, shape):
    path.write_bytes(npy_bytes(shape))


def npz(path, shape):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.npy", npy_bytes(shape))


def sparse_npz(path, layout):
    parts = {"row": [0], "col": [0], "indices": [0], "indptr": [0, 1], "data": [1.0]}
    with open(path, "wb") as file:
        np.savez(file, format=layout, shape=(HUGE, 1), **parts)


def market(path, text):
    path.write_text(f"%%MatrixMarket matrix {text}\n")


def hdf5(path, chunks):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", (10**6, 10**6), "f8", chunks=chunks)


def sparse_hdf5(path, entries):
    with h5py.File(path, "w") as file:
        group = file.create_group("S")
        group.attrs.update({"encoding-type": "csr_matrix", "shape": (HUGE, 5)})
        for name, length in {"data": entries, "indices": entries, "indptr": HUGE + 1}.items():
            group.create_dataset(name, (length,), "i8", chunks=(1,))


def matlab(path, value):
    """Save an array with 7 rows, and then raise that number in its header."""
    scipy.io.savemat(path, {"A": value}, appendmat=False)
    content = path.read_bytes()
    path.write_bytes(content.replace(struct.pack("<ii", 7, 3), struct.pack("<ii", HUGE, 3), 1))


@pytest.mark.parametrize(
    ("write", "detail", "message"),
    [
        (npy, (10**6, 10**6), "truncated"),
        (npy, (-1, 5), "declares the shape"),
        (npz, (10**6, 10**6), "truncated"),
        (sparse_npz, "coo", "more rows or columns than entries"),
        (sparse_npz, "csc", "more rows or columns than entries"),
        (market, f"coordinate real general\n{10**12} {10**12} 1\n1 1 1", "than entries"),
        (market, f"coordinate real general\n100 100 {10**11}\n1 1 1", "truncated"),
        (market, "array real general\n1000000 1000000\n1", "truncated"),
        (hdf5, None, "never written"),
        (hdf5, (1, 1), "never written"),
        (sparse_hdf5, 1, "never written"),
        (sparse_hdf5, HUGE, "never written"),
        (matlab, np.ones((7, 3)), "truncated"),
        (matlab, scipy.sparse.eye_array(7, 3, format="csc"), "than entries"),
        (matlab, np.ones((7, 3)).astype(object), "no numeric array"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_refused_without_allocating(tmp_path, write, detail, message):
    write(tmp_path / "a", detail)
    tracemalloc.start()
    try:
        with pytest.raises(bc.BlockCURError, match=message):
            find(tmp_path / "a")
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_an_unknown_zip_method_is_named(tmp_path):
    npz(tmp_path / "a", (2, 5))
    content = bytearray((tmp_path / "a").read_bytes())
    content[content.index(b"PK\x01\x02") + 10] = 9
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(bc.BlockCURError, match="compressed with Deflate64"):
        find(tmp_path / "a")
