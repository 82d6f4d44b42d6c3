"""Chunks that are missing, cut short or empty."""

import shutil

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr

import blockcur_dask as bc
from tests.helpers import CHUNKS, SCAN, SIZES, A, B, assert_of
from tests.support import product, write_zarr


def missing(path):
    path.unlink()


def truncated(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def emptied(path):
    path.write_bytes(b"")


any_damage = pytest.mark.parametrize("damage", [missing, truncated, emptied])


@pytest.fixture(scope="module")
def intact(tmp_path_factory):
    folder = tmp_path_factory.mktemp("intact")
    bc.ingest(A, folder / "matrix", block_size=20, index_rows=16)
    bc.decompose(A, **SIZES).save(folder / "result")
    bc.decompose(scipy.sparse.csr_array(A), **SIZES).save(folder / "sparse")
    return folder


@pytest.fixture
def ours(intact, tmp_path):
    return shutil.copytree(intact, tmp_path / "copy")


@pytest.mark.parametrize(
    ("anywhere", "damage"),
    [("threads", missing), ("cluster", truncated), ("threads", emptied)],
    indirect=["anywhere"],
)
def test_a_chunk_of_our_matrix(ours, expected, anywhere, damage):
    path = ours / "matrix"
    damage(path / "c/0/7")
    for use in (
        lambda: bc.decompose(path, **SIZES),
        lambda: bc.decompose(path, **SCAN),
        lambda: bc.decompose(zarr.open_array(path, mode="r"), **SCAN),
        lambda: bc.decompose(da.from_zarr(path), **SCAN),
        lambda: bc.decompose(da.from_zarr(path) - 1, **SCAN),
        lambda: bc.decompose(da.from_zarr(path, chunks=(-1, 40)), **SCAN),
        lambda: bc.ingest(path, ours / "again"),
        lambda: expected.error(path),
    ):
        with pytest.raises(bc.BlockCURError, match=f"(?i)chunk c/0/7 of {path} is .*restore"):
            use()


def test_an_array_derived_from_our_intact_matrix(ours, remote):
    assert_of(bc.decompose(da.from_zarr(ours / "matrix") - 1, **SCAN), A - 1)


@any_damage
def test_a_chunk_of_an_index(ours, damage):
    damage(ours / "matrix/blockcur/rows/values/c/0/0")
    with pytest.raises(bc.BlockCURError, match=r"Chunk c/0/0 of .*rows/values"):
        bc.decompose(ours / "matrix", n_rows=8, n_blocks=3)


@pytest.mark.parametrize(
    ("damage", "key"),
    [
        (missing, "result/C/c/0/0"),
        (truncated, "result/U/c/0/0"),
        (emptied, "result/R/c/0/0"),
        (missing, "result/rows/c/0"),
        (truncated, "result/rows/c/0"),
        (missing, "sparse/C_row/c/0"),
        (emptied, "sparse/C_row/c/0"),
    ],
)
def test_a_chunk_of_a_result(ours, damage, key):
    damage(ours / key)
    result, array, chunk = key.split("/", 2)
    with pytest.raises(bc.BlockCURError, match=f"{chunk} of .*/{array} |{array}/{chunk} "):
        product(bc.load(ours / result))


def test_a_result_replaced_after_loading(ours):
    cur = bc.load(ours / "result")
    bc.decompose(B, **SIZES).save(ours / "result", overwrite=True)
    with pytest.raises(bc.BlockCURError, match="Load it again"):
        product(cur)


LAYOUTS = {
    "v3": {"chunks": CHUNKS},
    "raw": {"chunks": CHUNKS, "compressors": None},
    "v2": {"chunks": CHUNKS, "zarr_format": 2, "chunk_key_encoding": {"name": "v2"}},
    "shards": {"chunks": (10, 20), "shards": CHUNKS},
}


def foreign(tmp_path, layout):
    path = write_zarr(tmp_path / "a.zarr", A, **LAYOUTS[layout])
    return path, "0.7" if layout == "v2" else "c/0/7"


@pytest.mark.parametrize("damage", [truncated, emptied])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_damaged_chunk_or_shard_of_a_foreign_store(tmp_path, layout, damage):
    path, key = foreign(tmp_path, layout)
    damage(path / key)
    for source in (path, da.from_zarr(path)):
        with pytest.raises(bc.BlockCURError, match=f"Chunk {key} of {path} is truncated"):
            bc.decompose(source, **SCAN)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_absent_chunk_of_a_foreign_store_is_refused_until_it_is_settled(tmp_path, layout):
    path, key = foreign(tmp_path, layout)
    missing(path / key)
    for use in (
        lambda: bc.decompose(path, **SCAN),
        lambda: bc.ingest(path, tmp_path / "copy"),
        lambda: bc.build_index(path),
    ):
        with pytest.raises(bc.BlockCURError, match=r"never written.*na_values=0.*na_values=\(\)"):
            use()
    cur = bc.decompose(path, na_values=(), **SCAN)
    assert cur.report.absent_chunks > 0
    assert_of(cur, np.where(np.arange(240) // 20 == 7, 0, A))
