import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from blockcur_dask.errors import InputError
from blockcur_dask.readers.opening import open_files

A = np.random.default_rng(0).normal(size=(6, 9))
S = scipy.sparse.csc_array(A * (A > 0))


def saved(tmp_path, variables, **options):
    scipy.io.savemat(tmp_path / "a.mat", variables, **options)
    return [str(tmp_path / "a.mat")]


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
@pytest.mark.parametrize("matrix", [A, A.astype("f4"), (9 * A).astype("i2"), A + 1j, S])
def test_the_only_matrix_is_taken(tmp_path, dense, matrix, options):
    others = {"rate": 4.0, "times": np.arange(9.0), "title": "run", "nothing": np.empty((0, 0))}
    data = open_files(saved(tmp_path, {"A": matrix, **others}, **options)).data
    assert scipy.sparse.issparse(data) == scipy.sparse.issparse(matrix)
    assert_array_equal(dense(data), dense(matrix), strict=True)


def test_matrices_in_structs_and_cells(tmp_path, dense):
    cells = np.empty(2, object)
    cells[:] = "text", 2 * A
    paths = saved(tmp_path, {"pca": A[:, :2], "Problem": {"A": S, "id": 7, "runs": cells}})
    with pytest.raises(InputError, match="several") as caught:
        open_files(paths)
    assert caught.value.arrays == {"pca": (6, 2), "Problem/A": (6, 9), "Problem/runs/2": (6, 9)}
    for name, expected in {"Problem.A": S, "Problem/runs/2": 2 * A, "pca": A[:, :2]}.items():
        assert_array_equal(dense(open_files(paths, name).data), dense(expected))


def test_a_text_table_named_mat_is_still_text(tmp_path):
    np.savetxt(tmp_path / "a.mat", A)
    assert_array_equal(open_files([str(tmp_path / "a.mat")]).data, A)


CLASS_CODES = {"f8": 6, "f4": 7, "i4": 12}


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("dtype", CLASS_CODES)
def test_whole_numbers_stored_as_bytes_have_the_type_of_their_class(tmp_path, dtype, nested):
    stored = np.arange(200, 254, dtype="u1").reshape(6, 9)
    paths = saved(tmp_path, {"s": {"A": stored}} if nested else {"A": stored})
    # The array's flags, whose first byte is its class. SciPy always writes that of the bytes.
    flags = b"\6\0\0\0\x08\0\0\0"
    content = (tmp_path / "a.mat").read_bytes()
    assert content.count(flags + b"\x09") == 1
    content = content.replace(flags + b"\x09", flags + bytes([CLASS_CODES[dtype]]))
    (tmp_path / "a.mat").write_bytes(content)
    assert_array_equal(open_files(paths).data, stored.astype(dtype), strict=True)


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("matrix", [A + 1j, (A + 1j).astype("c8"), A > 0, S * 1j, S > 0])
def test_complex_and_logical_arrays_stay_so(tmp_path, dense, matrix, nested):
    data = open_files(saved(tmp_path, {"s": {"A": matrix}} if nested else {"A": matrix})).data
    strict = not (nested and scipy.sparse.issparse(matrix))
    assert_array_equal(dense(data), dense(matrix), strict=strict)


def test_version_7_3_follows_the_class_too(tmp_path, large, dense):
    stored = np.random.default_rng(0).integers(0, 256, (40, 30), "u1")
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file.create_dataset("A", data=stored.T).attrs["MATLAB_class"] = np.bytes_("double")
    data = open_files([str(tmp_path / "a.mat")]).data
    assert_array_equal(dense(data), stored.astype(float), strict=True)
