"""However its two ends are named, a write replaces another kind of store only if that is safe."""

import itertools
import shutil

import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.dirfs import DirFileSystem
from zarr.storage import FsspecStore, LocalStore, WrapperStore

import blockcur_dask as bc
from tests.helpers import CHUNKS, SIZES, A, B, OpaqueStore, assert_of
from tests.storage.records.test_nothing_lost import WRITES, contents
from tests.support import write_zarr


class OwnLocalStore(LocalStore):
    pass


def in_directory(path):
    disk = AsyncFileSystemWrapper(fsspec.filesystem("file"), asynchronous=True)
    return FsspecStore(DirFileSystem(str(path.parent), disk, asynchronous=True), path=path.name)


def through_obstore(path):
    obstore = pytest.importorskip("obstore")
    return zarr.storage.ObjectStore(obstore.store.LocalStore(path))


def linked(path):
    link = path.with_name("link")
    link.symlink_to(path)
    return link


NAMES = {
    "link": linked,
    "dots": lambda path: f"{path}/../{path.name}/",
    "subclass": OwnLocalStore,
    "wrapper": lambda path: WrapperStore(LocalStore(path)),
    "directory": in_directory,
    "cache": lambda path: f"simplecache::file://{path}",
    "obstore": through_obstore,
    "opaque": OpaqueStore,
}
IN_MEMORY = {
    "values": lambda path: zarr.open_array(path, mode="r")[:],
    "load": lambda path: bc.open(path).load(),
    "persist": lambda path: bc.open(path).persist(),
    "rewrapped": lambda path: da.from_array(bc.open(path).values, CHUNKS),
}


@pytest.fixture
def foreign(tmp_path):
    return write_zarr(tmp_path / "a.zarr", A, CHUNKS)


@pytest.mark.parametrize(
    ("name", "side", "write"),
    [
        (*ends, write)
        for ends, write in zip(
            itertools.product(NAMES, ["source", "destination"]), itertools.cycle(WRITES)
        )
    ],
)
def test_another_name_for_the_source_is_refused(foreign, name, side, write):
    before = contents(foreign)
    ends = {"source": foreign, "destination": foreign, side: NAMES[name](foreign)}
    with pytest.raises(bc.BlockCURError, match="another path"):
        WRITES[write](ends["source"], ends["destination"])
    assert contents(foreign) == before


@pytest.mark.parametrize("name", ["subclass", "directory", "cache", "obstore"])
def test_a_part_of_a_matrix_does_not_replace_it_under_another_name(tmp_path, name):
    path = tmp_path / "a.zarr"
    bc.ingest(A, path, block_size=20)
    with pytest.raises(bc.BlockCURError, match="holds the matrix"):
        bc.ingest(bc.open(NAMES[name](path))[:10], path, overwrite=True)
    np.testing.assert_array_equal(zarr.open_array(path), A)


@pytest.mark.parametrize(
    ("opener", "destination", "write"),
    [
        ("values", "a.zarr", "save"),
        ("load", "a.zip", "index"),
        ("persist", "a.zip", "save"),
        ("rewrapped", "a.zarr", "index"),
    ],
)
def test_a_matrix_is_not_replaced_on_trust(tmp_path, opener, destination, write):
    bc.ingest(A, tmp_path / "a.zarr", block_size=20)
    bc.ingest(A, tmp_path / "a.zip", block_size=20)
    with pytest.raises(FileExistsError, match="cannot be told"):
        WRITES[write](IN_MEMORY[opener](tmp_path / "a.zarr"), tmp_path / destination)
    np.testing.assert_array_equal(bc.open(tmp_path / destination), A)


def test_our_own_kind_is_replaced_though_nothing_is_known(tmp_path):
    for values in (B, A):
        bc.ingest(values, OpaqueStore(tmp_path / "matrix"), overwrite=True)
        bc.build_index(values, OpaqueStore(tmp_path / "index"), overwrite=True)
        bc.decompose(values, **SIZES).save(OpaqueStore(tmp_path / "result"), overwrite=True)
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "matrix"), A)
    assert_of(bc.load(tmp_path / "result"), A)
    assert_of(bc.decompose(A, **SIZES, index=tmp_path / "index"), A)


@pytest.mark.parametrize("loaded", [False, True])
def test_a_source_that_was_moved_is_kept(foreign, tmp_path, loaded):
    cur = bc.decompose(foreign, **SIZES)
    cur.save(tmp_path / "result")
    moved = shutil.move(foreign, tmp_path / "moved.zarr")
    with pytest.raises(FileExistsError, match="cannot be told"):
        (bc.load(tmp_path / "result") if loaded else cur).save(moved, overwrite=True)
    np.testing.assert_array_equal(zarr.open_array(moved), A)


def test_a_matrix_that_is_only_staged_is_kept(tmp_path):
    bc.ingest(A, tmp_path / ".blockcur-new", block_size=20)
    with pytest.raises(FileExistsError, match="cannot be told"):
        WRITES["save"](bc.open(tmp_path).values, tmp_path)
    np.testing.assert_array_equal(bc.open(tmp_path), A)


@pytest.mark.parametrize("write", WRITES)
def test_the_sources_coordinates_are_kept(tmp_path, write):
    field = xr.DataArray(A, {"time": np.arange(200), "x": np.arange(240)}, name="t")
    field.chunk(x=20).to_zarr(tmp_path / "g.zarr", consolidated=False)
    before = contents(tmp_path)
    with pytest.raises(bc.BlockCURError, match="another path"):
        WRITES[write](tmp_path / "g.zarr/t", tmp_path / "g.zarr/time")
    assert contents(tmp_path) == before


def test_a_result_may_lie_in_its_matrix_but_not_over_its_index(tmp_path):
    bc.ingest(A, tmp_path, block_size=20)
    for _ in range(2):
        WRITES["save"](tmp_path, tmp_path / "result")
    with pytest.raises(bc.BlockCURError, match="part of the source"):
        WRITES["save"](tmp_path, tmp_path / "blockcur/rows")
    assert_of(bc.load(tmp_path / "result"), A)
    assert_of(bc.decompose(tmp_path, **SIZES, index=True), A)


def test_in_a_bucket(s3, bucket):
    access = {"storage_options": s3.options}
    for name in "ab":
        bc.ingest(A, f"{bucket}/{name}", block_size=80, index_rows=0, **access)
    cur = bc.decompose(f"{bucket}/a", **SIZES, **access)
    same = FsspecStore.from_url(f"{bucket}/a", s3.options)
    with pytest.raises(bc.BlockCURError, match="holds the matrix"):
        cur.save(same, overwrite=True)
    with pytest.raises(bc.BlockCURError, match="holds the matrix"):
        cur.save(f"{bucket}/a/".replace("s3:", "s3a:"), overwrite=True, **access)
    with pytest.raises(FileExistsError, match="cannot be told"):
        bc.decompose(A, **SIZES).save(f"{bucket}/a", overwrite=True, **access)
    cur.save(f"{bucket}/b", overwrite=True, **access)
    assert_of(bc.load(f"{bucket}/b", **access), A)
    np.testing.assert_array_equal(bc.open(f"{bucket}/a", **access), A)


def test_a_store_that_takes_only_zarrs_keys_is_refused_with_advice(tmp_path):
    class Strict(OpaqueStore):
        async def set(self, key, value):
            if "blockcur" in key:
                raise ValueError("not a Zarr key")
            await super().set(key, value)

    with pytest.raises(bc.BlockCURError, match="only Zarr's own keys"):
        WRITES["save"](A, Strict(tmp_path))
    assert contents(tmp_path) == {}
