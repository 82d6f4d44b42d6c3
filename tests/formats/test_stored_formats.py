"""What each released format wrote must open, whole, for good. Never regenerate a fixture."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import blockcur_dask as bc
from tests.support import dense, product

FIXTURES = Path(__file__).parents[1] / "fixtures"
i, j = np.ogrid[:24, :20]
A = (i + 1.0) * (j % 5 + 1) + (i % 3) * j**2
SPARSE = A * (i % 2) * (j % 3 == 0)


@pytest.fixture
def v1(tmp_path):
    with zipfile.ZipFile(FIXTURES / "format-1.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


def test_matrix_1_with_its_index_and_labels(v1):
    bc.check_index(v1 / "matrix.zarr")
    cur = bc.decompose(v1 / "matrix.zarr", n_rows=6, n_blocks=2, seed=0, index=True)
    whole = cur.reconstruct()
    assert len(cur.block_scores) == 3 and whole.dims == ("time", "lat", "lon")
    assert list(whole.lat.values) == list("abcd") and whole.attrs == {"units": "K"}
    np.testing.assert_allclose(whole.values.reshape(A.shape), A)


def test_index_1_beside_a_foreign_store(v1):
    bc.check_index(v1 / "foreign.zarr")
    cur = bc.decompose(v1 / "foreign.zarr", n_rows=6, n_blocks=2, seed=0, index=True)
    np.testing.assert_allclose(product(cur), A)


def test_result_1(v1):
    cur = bc.load(v1 / "result.zarr")
    whole = cur.reconstruct()
    np.testing.assert_allclose(whole.values.reshape(A.shape), A)
    np.testing.assert_array_equal(dense(cur.C), A[:, cur.columns])
    np.testing.assert_array_equal(dense(cur.R), A[cur.rows])
    assert str(whole.time.values[-1]).startswith("2020-01-24") and whole.name == "t"
    assert cur.report.seed == 7 and cur.block_scores.sum() == pytest.approx(2)
    s = np.linalg.svd(A, compute_uv=False)
    assert cur.truncate(1).error_estimate == pytest.approx(s[1] / np.linalg.norm(s))


def test_sparse_result_1(v1):
    cur = bc.load(v1 / "sparse-result.zarr")
    assert scipy.sparse.issparse(cur.C.compute())
    np.testing.assert_allclose(product(cur), SPARSE, atol=1e-9)


def test_a_later_format_is_refused_by_name(v1):
    later = shutil.copytree(v1 / "result.zarr", v1 / "later.zarr") / "zarr.json"
    root = json.loads(later.read_text())
    root["attributes"]["blockcur"]["format"] = 99
    later.write_text(json.dumps(root))
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        bc.load(later.parent)
