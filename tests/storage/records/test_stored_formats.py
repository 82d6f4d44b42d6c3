"""What each released format wrote must open, whole, for good. Never regenerate a fixture."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import zarr

import blockcur_dask as bc
from tests.support import dense, product

FIXTURES = Path(__file__).parents[2] / "fixtures"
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


def test_what_format_1_lacks_is_none_or_explained(v1):
    cur = bc.load(v1 / "result.zarr")
    assert cur.block_errors is None and cur.completion_error is None and not cur.mean.any()
    assert sorted(cur.row_order) == list(cur.rows)
    np.testing.assert_allclose(dense(cur.complete(A)).reshape(A.shape), A, atol=1e-8)
    cur.save(v1 / "again.zarr")
    np.testing.assert_array_equal(bc.load(v1 / "again.zarr").U, cur.U)
    centred = bc.decompose(v1 / "foreign.zarr", n_rows=6, n_blocks=2, center=True, index=True)
    np.testing.assert_allclose(centred.mean, A.mean(axis=0))


@pytest.fixture
def v2(tmp_path):
    with zipfile.ZipFile(FIXTURES / "result-2.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


i, j = np.ogrid[:96, :20]
TALL = 50 + (i % 7 + 1.0) * (j % 5 + 1) + (i % 3) * j + np.sin(i * j**2) / 10


def test_result_2_is_centred_and_scaled(v2):
    cur = bc.load(v2 / "centred.zarr")
    mean = TALL.mean(axis=0)
    C = TALL[:, cur.columns] - mean[cur.columns]
    U = dense(cur.U)
    R = TALL[cur.rows] - mean
    np.testing.assert_allclose(cur.reconstruct(), mean + C @ U @ R)
    error = np.linalg.norm((TALL - mean - C @ U @ R) / TALL.std(axis=0)) / np.sqrt(TALL.size)
    assert cur.error(TALL) == pytest.approx(error) and cur.report.estimate_from == "sketch"
    assert np.linalg.norm(cur.block_errors) == pytest.approx(error, rel=0.1)
    assert cur.truncate(1).error_estimate == pytest.approx(cur.truncate(1).error(TALL), rel=0.25)


def test_index_1_with_a_summary(v2):
    bc.check_index(v2 / "summarised.zarr")
    cur = bc.decompose(v2 / "summarised.zarr", n_rows=2, n_blocks=2, center=True, seed=0)
    np.testing.assert_allclose(cur.mean, TALL.mean(axis=0))
    assert cur.report.estimate_from == "sketch" and cur.report.chunks_read == 2
    assert cur.error_estimate == pytest.approx(cur.error(TALL), rel=0.15)


@pytest.mark.parametrize("name", ["matrix.zarr", "foreign.zarr"])
def test_index_1_with_gaps_serves_and_grows(tmp_path, name):
    shutil.unpack_archive(FIXTURES / "index-1-gaps.zip", tmp_path)
    path = tmp_path / name
    i, j = np.ogrid[:96, :20]
    gappy = np.where(((i + 5 * j) % 37 == 0) | (i == 11) | (j == 6), np.nan, TALL)

    def assert_serves(matrix):
        np.testing.assert_array_equal(bc.open(path), matrix)
        bc.check_index(path)
        sizes = {"n_rows": 2, "n_blocks": 2, "seed": 0}
        cur = bc.decompose(path, center=True, missing="mean", index=True, **sizes)
        mean = np.ma.masked_invalid(matrix).mean(axis=0).filled(np.nan)
        np.testing.assert_allclose(np.delete(cur.mean, 6), np.delete(mean, 6))
        rows = matrix[cur.rows]
        np.testing.assert_allclose(dense(cur.R), np.where(np.isnan(rows), mean, rows))
        assert cur.error_estimate == pytest.approx(cur.error(matrix), rel=0.25)

    assert_serves(gappy)
    more = gappy[:8] + 3  # Moving the means takes the part that says where the gaps lie.
    if name == "matrix.zarr":
        bc.ingest(more, path, append=True)
    else:
        zarr.open_array(path).append(more)
        bc.build_index(path, update=True)
    assert_serves(np.vstack([gappy, more]))


def test_index_2_has_gaps_for_na_values(tmp_path):
    shutil.unpack_archive(FIXTURES / "index-2.zip", tmp_path)
    path = tmp_path / "coded.zarr"
    sizes = {"n_rows": 2, "n_blocks": 2, "center": True, "missing": "mean", "index": True}
    cur = bc.decompose(path, na_values=-9999, **sizes)
    np.testing.assert_allclose(cur.mean, np.mean(TALL, axis=0, where=(i + 5 * j) % 37 > 0))
    with pytest.raises(bc.BlockCURError, match="other na_values"):
        bc.decompose(path, na_values=(), **sizes)
    for codes, number in ((-9999, 2), ((), 1)):
        index = bc.build_index(path, na_values=codes, overwrite=True)
        assert zarr.open_group(index).attrs["blockcur"]["format"] == number


@pytest.mark.parametrize(("how", "number"), [({}, 1), ({"center": True}, 2), ({"scale": True}, 2)])
def test_the_old_number_is_written_where_it_suffices(tmp_path, how, number):
    bc.decompose(A, n_rows=4, n_blocks=2, **how).save(tmp_path / "cur")
    root = json.loads((tmp_path / "cur" / "zarr.json").read_text())
    assert root["attributes"]["blockcur"]["format"] == number
