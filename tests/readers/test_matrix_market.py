import gzip
import lzma

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from blockcur_dask.errors import InputError
from blockcur_dask.readers.opening import open_files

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


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("real", "1,5"),
        ("real", "1.5-2"),
        ("real", "1.5e"),
        ("real", "1.2.3"),
        ("real", "0x1p3"),
        ("real", "1 2"),
        ("pattern", "7"),
        ("complex", "1"),
        ("integer", "1.5"),
        ("integer", "1e3"),
    ],
)
def test_numbers_that_scipy_would_cut_short_are_refused(tmp_path, field, value):
    path = tmp_path / "a.mtx"
    path.write_text(
        f"%%MatrixMarket matrix coordinate {field} general\n% a, d\n2 2 1\n1 1 {value}\n"
    )
    with pytest.raises(InputError, match=f"line 4: '1 1 {value}'"):
        open_files([str(path)])


TEXT = "%%MatrixMarket matrix coordinate real general\n% é\n2 3 2\n1 1 5\n2 3 1.5e-100\n"


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(TEXT.replace("\n", end).encode() for end in ("\r", "\r\n", " \n\n", "\n% c\n")),
        *(TEXT.replace(" ", space).encode() for space in ("\xa0", "\t", "   ")),
        *(TEXT.replace("1.5e-100", x).encode() for x in ("0.15-099", "1.5D-100", "+.15d-99")),
        TEXT.rstrip().encode(),
        TEXT.upper().encode(),
        f"\n% saved\n{TEXT}".encode(),
        gzip.compress(TEXT.encode("utf-16")),
    ],
)
def test_other_spellings_give_the_same_matrix(tmp_path, dense, content):
    (tmp_path / "a").write_bytes(content)
    assert_array_equal(dense(open_files([str(tmp_path / "a")]).data), [[5, 0, 0], [0, 0, 1.5e-100]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coordinate real general\n2 2 1\n0 0 5", "count from 1"),
        ("coordinate real general\n2 2 1\n1 1 5\n2 2 5", "has 2 entries"),
        ("coordinate real general\n1 1 5.5\n", "line 2: .* rows, columns and entries"),
        ("coordinate real symmetric\n2 2 2\n1 2 5\n2 1 5", "both sides"),
        ("coordinate real symmetric\n2 3 1\n1 2 5", "not square"),
        pytest.param("array real general" + "\n%" * 100_000, "lines of comments", id="long"),
        ("coordinate rational general\n2 2 1\n1 2 5", "banner"),
    ],
)
def test_a_fault_of_form_is_named(tmp_path, text, message):
    (tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix {text}\n")
    with pytest.raises(InputError, match=message):
        open_files([str(tmp_path / "a.mtx")])


def test_an_odd_number_far_into_the_file_is_found(tmp_path):
    lines = ["%%MatrixMarket matrix array real general", "500 400", *["1.2345678"] * 200_000]
    path = tmp_path / "a.mtx"
    path.write_text("\n".join([*lines[:-1], "0.25+101\n"]))
    assert open_files([str(path)]).data[-1, -1] == 2.5e100
    path.write_text("\n".join([*lines[:-1], "2,5\n"]))
    with pytest.raises(InputError, match="line 200002"):
        open_files([str(path)])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.mtx", "5 6 3\n1 2 3\n2 6 1\n4 1 8\n"),
        ("a.txt", "% counts\n5 6 3\n1 2 0.5\n2 6 1\n4 1 8\n"),
        ("a.mtx", "1 2 3\n2 6 1\n4 1 8\n"),
        ("a.mtx", "2 2\n1.5\n2\n3\n4\n"),
    ],
)
def test_entries_without_a_banner_are_not_a_table(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match="lacks the banner"):
        open_files([str(tmp_path / name)])


def test_a_table_of_three_whole_numbers_is_still_a_table(tmp_path):
    path = tmp_path / "a.txt"
    for last, options in ((4, None), (3, {"header": False})):
        path.write_text(f"5 6 {last}\n1 2 3\n2 6 1\n4 1 8\n")
        assert_array_equal(open_files([str(path)], None, options).data, np.loadtxt(path))
