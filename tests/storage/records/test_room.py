"""A write that cannot fit on the disk is refused before it starts, and no other is."""

import shutil
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import scipy.sparse

import blockcur_dask as bc
from tests.helpers import SIZES, A, assert_of
from tests.storage.records.test_interruptions import files, interrupted, small_regions


@pytest.fixture
def leave_free(monkeypatch):
    def leave(free):
        usage = SimpleNamespace(total=10**12, free=int(free))
        monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)

    return leave


def size(path):
    return sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())


@pytest.mark.parametrize(
    ("kind", "name"), [("ingest", "out"), ("ingest", "out.zip"), ("index", "out"), ("save", "out")]
)
def test_a_write_needs_about_what_it_takes(store, tmp_path, leave_free, kind, name):
    cur = bc.decompose(store, n_rows=60, n_blocks=6, seed=0)
    out = tmp_path / name
    write = {
        "ingest": lambda: bc.ingest(store, out, index_rows=16, overwrite=True),
        "index": lambda: bc.build_index(store, out, overwrite=True),
        "save": lambda: cur.save(out, overwrite=True),
    }[kind]
    leave_free(1000)
    with pytest.raises(bc.BlockCURError, match=r"needs about .* and 0\.98 kiB is free"):
        write()
    assert not list(tmp_path.iterdir())
    leave_free(10**9)
    write()
    before = files(tmp_path)
    needed = size(out) * (2 if name.endswith(".zip") else 1)
    leave_free(0.6 * needed)
    with pytest.raises(bc.BlockCURError, match="Free some space"):
        write()
    assert files(tmp_path) == before
    leave_free(1.05 * needed)
    write()


@pytest.mark.parametrize("kind", ["constant", "sparse", "a dense corner"])
def test_data_that_fits_once_compressed_is_written(tmp_path, leave_free, kind):
    data = np.full((1000, 1000), 7.0)
    if kind == "sparse":
        data = scipy.sparse.random_array(data.shape, density=0.002, rng=0, format="csr")
    if kind == "a dense corner":
        data[:200, :240] = A
    leave_free(1_000_000)
    written = bc.ingest(data, tmp_path / "out", block_size=100, index_rows=16)
    np.testing.assert_array_equal(written, data.toarray() if kind == "sparse" else data)


def test_a_vast_matrix_is_refused_from_a_sample(tmp_path, leave_free):
    leave_free(10**9)
    vast = da.random.default_rng(0).random((100_000, 20_000), chunks=(2000, 500))
    with pytest.raises(bc.BlockCURError, match=r"needs about 1\d\.\d+ GiB"):
        bc.ingest(vast, tmp_path / "out")


def test_what_an_interrupted_write_left_counts_as_room(store, tmp_path, leave_free, monkeypatch):
    small_regions(monkeypatch)
    interrupted(10, bc.ingest, store, tmp_path / "out", index_rows=0)
    leave_free(A.nbytes / 3)
    bc.ingest(store, tmp_path / "out", index_rows=0)
    assert_of(bc.decompose(tmp_path / "out", **SIZES), A)
