"""An index is no more readable than its matrix, and what is replaced keeps its permissions."""

import os
import stat
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import zarr

import blockcur_dask as bc
from tests.helpers import CHUNKS, SIZES, A, B, assert_of
from tests.support import blockcur, write_zarr


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def files_of(path):
    return [each for each in (path, *path.rglob("*")) if each.is_file()]


def modes(path):
    return {stat.S_IMODE(each.stat().st_mode) for each in files_of(path)}


def set_modes(path, mode):
    for each in files_of(path):
        each.chmod(mode)


@pytest.mark.parametrize(
    ("guarded", "for_group"), [("", False), ("zarr.json", True), ("c/0", True), ("c/0/5", False)]
)
def test_an_index_is_as_private_as_any_part_of_its_store(tmp_path, guarded, for_group):
    path = write_zarr(tmp_path / "a.zarr", A, CHUNKS)
    part = path / guarded
    part.chmod(part.stat().st_mode & (0o770 if for_group else 0o700))
    bc.build_index(path)
    assert modes(tmp_path / "a.zarr.blockcur-index") == {0o640 if for_group else 0o600}
    assert_of(bc.decompose(path, index=True, **SIZES), A)


@pytest.mark.parametrize("name", ["index", "index.zip"])
def test_an_index_outside_a_private_folder_is_private(tmp_path, name):
    (tmp_path / "mine").mkdir(0o700)
    path = write_zarr(tmp_path / "mine" / "a.zarr", A, CHUNKS)
    bc.build_index(2 * da.from_zarr(path), tmp_path / name)
    assert modes(tmp_path / name) == {0o600}


def test_an_index_follows_a_source_that_is_made_private(tmp_path):
    np.save(path := tmp_path / "a.npy", A[:150])
    bc.build_index(path)
    assert modes(tmp_path / "a.npy.blockcur-index") == {0o644}
    np.save(path, A)
    path.chmod(0o600)
    bc.build_index(path, update=True)
    assert modes(tmp_path / "a.npy.blockcur-index") == {0o600}


@pytest.mark.skipif(os.geteuid() != 0, reason="only root may give a file to any group")
def test_groups_are_kept(tmp_path):
    np.save(path := tmp_path / "a.npy", A)
    os.chown(path, -1, 4321)
    path.chmod(0o640)
    for _ in range(2):
        bc.build_index(path, overwrite=True)
        index = tmp_path / "a.npy.blockcur-index"
        assert {each.stat().st_gid for each in files_of(index)} == {4321}
        assert modes(index) == {0o640}


WRITES = {
    "matrix": lambda path, X: bc.ingest(X, path, block_size=60, overwrite=True),
    "index": lambda path, X: bc.build_index(X, path, overwrite=True),
    "result": lambda path, X: bc.decompose(X, **SIZES).save(path, overwrite=True),
    "components": lambda path, X: bc.pca(X, 2).save(path, overwrite=True),
}


@pytest.mark.parametrize(
    ("kind", "name", "mode"),
    [
        ("matrix", "out.zarr", 0o600),
        ("index", "out.zip", 0o600),
        ("index", "out.zarr", 0o664),
        ("result", "out.zip", 0o664),
        ("components", "out.zarr", 0o600),
    ],
)
def test_a_replaced_store_keeps_its_permissions(tmp_path, kind, name, mode):
    WRITES[kind](tmp_path / name, A)
    set_modes(tmp_path / name, mode)
    WRITES[kind](tmp_path / name, B)
    assert modes(tmp_path / name) == {mode}


def test_appended_rows_are_as_private_as_the_old(tmp_path):
    bc.ingest(A[:120], path := tmp_path / "a.zarr", block_size=60)
    set_modes(path, 0o600)
    bc.ingest(A[120:], path, append=True)
    assert modes(path) == {0o600}
    np.testing.assert_array_equal(zarr.open_array(path), A)


@pytest.mark.parametrize(("flag", "name"), [("--out", "pca.nc"), ("--scores", "scores.csv")])
def test_a_replaced_file_keeps_its_permissions(tmp_path, capsys, flag, name):
    np.save(tmp_path / "a.npy", A)
    command = ("pca", tmp_path / "a.npy", "--n-components", 2, flag, tmp_path / name)
    blockcur(capsys, *command)
    (tmp_path / name).chmod(0o640)
    blockcur(capsys, *command, "--overwrite")
    assert modes(tmp_path / name) == {0o640}


def test_a_recorded_check_keeps_an_index_private(tmp_path):
    path = write_zarr(tmp_path / "a.zarr", A, CHUNKS)
    path.chmod(0o700)
    root = Path(bc.build_index(path), "zarr.json")
    before = root.read_bytes()
    (path / "c/0/0").touch()
    bc.check_index(path)
    assert root.read_bytes() != before
    assert modes(root.parent) == {0o600}
