import json
import zipfile
from pathlib import Path

import numpy as np

import blockcur_dask as bc
from tests.support import blockcur, low_rank, write_zarr


def test_info_lists_the_arrays_of_a_container(tmp_path, capsys):
    path = tmp_path / "a.npz"
    np.savez(path, u=np.ones((3, 4)), v=np.ones((2000, 5)))
    assert "v  2,000 x 5" in blockcur(capsys, "info", path).out
    facts = json.loads(blockcur(capsys, "info", path, "--json").out)
    assert facts["variables"] == {"u": [3, 4], "v": [2000, 5]}
    assert "3 x 4 float64" in blockcur(capsys, "info", path, "--variable", "u").out


def test_info_says_whether_an_index_has_a_summary(tmp_path, capsys):
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures/format-1.zip") as archive:
        archive.extractall(tmp_path)
    new = write_zarr(tmp_path / "new.zarr", low_rank(20, 30), (20, 10))
    bc.build_index(new)
    for store, has in ((new, True), (tmp_path / "foreign.zarr", False)):
        for path in (store, f"{store}.blockcur-index"):
            assert json.loads(blockcur(capsys, "info", path, "--json").out)["index_summary"] is has
            assert ("--overwrite` adds one" in blockcur(capsys, "info", path).out) is not has


def test_an_index_for_blocks_of_rows_holds_columns(tmp_path, capsys):
    where = bc.build_index(write_zarr(tmp_path / "a.zarr", low_rank(20, 30), (5, 30)), axis=0)
    assert "30 columns of a 20 x 30 matrix" in blockcur(capsys, "info", where).out
