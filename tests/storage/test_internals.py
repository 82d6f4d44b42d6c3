"""The private API that storage/zarr_internals.py and storage/fsspec_internals.py rely on."""

import asyncio
import importlib
import inspect
import re
from pathlib import Path

import pytest
import s3fs
import zarr
from fsspec.asyn import AsyncFileSystem
from fsspec.implementations.http import HTTPFileSystem
from zarr.storage import MemoryStore, WrapperStore

import blockcur_dask
from blockcur_dask.storage.fsspec_internals import Backend, speaks
from blockcur_dask.storage.zarr_internals import Wrapper, innermost, on_zarr_loop


@pytest.mark.parametrize(
    ("owner", "name", "arguments"),
    [
        (AsyncFileSystem, "_find", 1),
        (AsyncFileSystem, "_cp_file", 2),
        (AsyncFileSystem, "_get_file", 2),
        (s3fs.S3FileSystem, "_call_s3", 1),
        (s3fs.S3FileSystem, "_pipe_file", 2),
        (s3fs.S3FileSystem, "_copy_basic", 2),
    ],
)
def test_fsspec_and_s3fs_keep_their_coroutines(owner, name, arguments):
    method = getattr(owner, name, None)
    assert inspect.iscoroutinefunction(method), f"{name} is gone: mend storage/fsspec_internals.py"
    inspect.signature(method).bind(None, *["path"] * arguments)


def test_fsspec_and_s3fs_keep_their_attributes():
    own = {"asynchronous": True, "skip_instance_cache": True}
    for system, names in (
        (s3fs.S3FileSystem(anon=True, **own), ["_s3", "retries", "req_kw", "config_kwargs"]),
        (HTTPFileSystem(**own), ["_session", "kwargs", "client_kwargs"]),
    ):
        assert all(hasattr(system, name) for name in names), "mend storage/fsspec_internals.py"


def test_only_a_copy_that_waits_for_its_end_is_left_to_the_server():
    def system(*protocol):
        return type("System", (), {"protocol": protocol})

    assert Backend(system("gs", "gcs")).copies and not Backend(system("abfs", "az")).copies
    assert speaks(system("https"), "http", "https")


def test_zarr_keeps_its_loop_lock_and_wrapped_store():
    loops = set()

    async def note():
        loops.add(asyncio.get_running_loop())

    class Noting(MemoryStore):
        async def set(self, *args):
            await note()

    zarr.create_group(store := Noting())
    on_zarr_loop(note())
    mend = "mend storage/zarr_internals.py"
    assert len(loops) == 1, mend
    assert hasattr(importlib.import_module("zarr.core.sync"), "_lock"), mend
    assert innermost(WrapperStore(WrapperStore(store))) is store, mend


def test_zarrs_read_only_copy_of_a_wrapper_keeps_its_state():
    class Named(Wrapper):
        def __init__(self, store, name):
            super().__init__(store)
            self.name = name

    copy = Named(MemoryStore(), "ours").with_read_only(True)
    assert (copy.name, copy.read_only) == ("ours", True), "mend storage/zarr_internals.py"


def test_no_other_module_uses_them():
    package = Path(blockcur_dask.__file__).parent
    private = r"zarr\.core|\b(fs|system)\._[a-z]"
    users = {path.name for path in package.rglob("*.py") if re.search(private, path.read_text())}
    assert users == {"zarr_internals.py", "fsspec_internals.py"}
