import shutil

import pytest
import zarr
from zarr.storage import ZipStore

import blockcur_dask as bc
from tests.helpers import SCAN, SIZES, A, B, assert_of, assert_same


def test_matrix_and_result_with_overwriting(tmp_path, anywhere):
    for data in (B, A):
        bc.ingest(data, tmp_path / "a.zip", block_size=20, overwrite=True)
        cur = bc.decompose(tmp_path / "a.zip", **SIZES, index=True)
        cur.save(tmp_path / "result.zip", overwrite=True)
        assert_of(bc.load(tmp_path / "result.zip"), data)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.zip", "result.zip"]


def test_a_zipped_folder_gets_its_index_beside_it(store, expected, tmp_path):
    path = shutil.make_archive(tmp_path / "a", "zip", store.parent, store.name)
    assert_same(bc.decompose(path, **SCAN), expected)
    assert bc.build_index(path).startswith(f"{path}.blockcur-index")
    assert_of(bc.decompose(path, **SIZES, index=True), A)


def test_a_zip_open_for_writing_is_not_sent_to_workers(expected, tmp_path, remote):
    with ZipStore(tmp_path / "a.zip", mode="w") as archive:
        array = zarr.create_array(archive, data=A, chunks=(200, 20))
        assert_same(bc.decompose(array, **SCAN), expected)
        with pytest.raises(bc.BlockCURError, match="Pass its path"):
            expected.save(archive)
    assert_same(bc.decompose(tmp_path / "a.zip", **SCAN), expected)


def test_an_index_never_replaces_the_zip_that_holds_its_matrix(tmp_path):
    bc.ingest(A, tmp_path / "a.zip", block_size=20)
    with pytest.raises(bc.BlockCURError, match="Nothing can be added to the zip"):
        bc.build_index(tmp_path / "a.zip", overwrite=True)
    assert_of(bc.decompose(tmp_path / "a.zip", **SIZES), A)


def test_a_result_never_replaces_its_matrix_by_another_name(tmp_path):
    bc.ingest(A, tmp_path / "a.zip", block_size=20)
    (tmp_path / "link").symlink_to(tmp_path)
    cur = bc.decompose(tmp_path / "a.zip", **SIZES)
    with pytest.raises(bc.BlockCURError, match="holds the matrix"):
        cur.save(tmp_path / "link" / "a.zip", overwrite=True)


def test_a_zip_cut_short(expected, tmp_path):
    expected.save(path := tmp_path / "result.zip")
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(bc.BlockCURError, match=f"Could not open {path}"):
        bc.load(path)
