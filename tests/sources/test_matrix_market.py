import gzip
import lzma

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from blockcur_dask.errors import InputError
from blockcur_dask.sources.opening import open_files

S = scipy.sparse.random_array((9, 9), density=0.3, rng=0)


@pytest.mark.parametrize("compress", [bytes, gzip.compress, lzma.compress])
@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (S, {}),
        (S + S.T, {"symmetry": "symmetric"}),
        ((S != 0).astype(float), {"field": "pattern"}),
        (np.arange(12).reshape(3, 4), {}),
    ],
)
def test_matrix_comes_back(tmp_path, dense, matrix, options, compress):
    scipy.io.mmwrite(tmp_path / "a.mtx", matrix, **options)
    path = tmp_path / "a.mtx.gz"
    path.write_bytes(compress((tmp_path / "a.mtx").read_bytes()))
    data = open_files([str(path)]).data
    assert scipy.sparse.issparse(data) == scipy.sparse.issparse(matrix)
    assert_array_equal(dense(data), dense(matrix), strict=True)


@pytest.mark.parametrize(("field", "value"), [("real", "1,5"), ("real", "1D2"), ("integer", "1.5")])
def test_numbers_that_scipy_would_cut_short_are_refused(tmp_path, field, value):
    path = tmp_path / "a.mtx"
    path.write_text(
        f"%%MatrixMarket matrix coordinate {field} general\n% a, d\n2 2 1\n1 1 {value}\n"
    )
    with pytest.raises(InputError, match=f"line 4: '1 1 {value}'"):
        open_files([str(path)])


@pytest.mark.parametrize(
    ("change", "message"),
    [(("1 1 5", "0 0 5"), "count from 1"), (("\n", "\r"), "line ends"), ((" ", "\xa0"), "spaces")],
)
def test_a_fault_of_form_is_named(tmp_path, change, message):
    text = "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 5\n"
    (tmp_path / "a.mtx").write_bytes(text.replace(*change).encode())
    with pytest.raises(InputError, match=message):
        open_files([str(tmp_path / "a.mtx")])
