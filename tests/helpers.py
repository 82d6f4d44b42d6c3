"""A small matrix, stores that misbehave, and processes for the deployment tests."""

import asyncio
import multiprocessing
import os
import signal
import time
from pathlib import Path

import numpy as np
from zarr.abc.store import Store
from zarr.storage import LocalStore, WrapperStore

from blockcur_dask.readers.blocking import open_matrix
from tests.support import dense, low_rank, product

ROOT = Path(__file__).parents[1]
A = low_rank(200, 240, rank=5, noise=0.01)
B = low_rank(200, 240, rank=5, noise=0.01, seed=1)
CHUNKS = (200, 20)
SIZES = {"n_rows": 16, "n_blocks": 3, "seed": 0}
SCAN = {**SIZES, "index": False}


def assert_same(cur, expected):
    np.testing.assert_array_equal(cur.rows, expected.rows)
    np.testing.assert_array_equal(cur.columns, expected.columns)
    np.testing.assert_allclose(product(cur), product(expected), atol=1e-8)


def assert_of(cur, matrix):
    np.testing.assert_array_equal(dense(cur.C), matrix[:, cur.columns])
    np.testing.assert_array_equal(dense(cur.R), matrix[cur.rows])
    assert np.linalg.norm(product(cur) - matrix) < 0.05 * np.linalg.norm(matrix)


def assert_rows_read(source, **options):
    """A few rows, which of a sharded copy of A are parts of its shards."""
    rows = np.array([3, 50, 51, 199])
    piece = open_matrix(source, **options).reader.request(rows, slice(0, 240)).call()
    np.testing.assert_array_equal(piece.values, A[rows])


def until(condition):
    """Wait for a state that another process reaches; the deadline only ends a failing test."""
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline, "the state was never reached"
        time.sleep(0.02)
    return found


def child_environment():
    paths = [str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
    return {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}


def in_child(function, *args):
    """The exit code of a process that makes this call."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["blockcur_dask.api.functions", "pytest"])
    child = context.Process(target=function, args=args)
    child.start()
    child.join()
    return child.exitcode


def die():
    os.kill(os.getpid(), signal.SIGKILL)


class HookedStore(WrapperStore):
    """Calls `hook(key)` before each read of a chunk, in the process that reads it."""

    def __init__(self, path, hook):
        super().__init__(LocalStore(path, read_only=True))
        self.hook = hook

    async def get(self, key, prototype, byte_range=None):
        if key.startswith("c/"):
            await asyncio.to_thread(self.hook, key)
        return await self._store.get(key, prototype, byte_range)


class OpaqueStore(Store):
    """A folder behind a store of a class that shows nothing of where its keys lie."""

    supports_writes = supports_deletes = supports_listing = True
    supports_partial_writes = False

    def __init__(self, path, read_only=False):
        super().__init__(read_only=read_only)
        self.inner = LocalStore(path)

    def __eq__(self, other):
        return self is other

    def with_read_only(self, read_only=False):
        return type(self)(self.inner.root, read_only)

    async def get(self, key, prototype, byte_range=None):
        return await self.inner.get(key, prototype, byte_range)

    async def get_partial_values(self, prototype, key_ranges):
        return await self.inner.get_partial_values(prototype, key_ranges)

    async def exists(self, key):
        return await self.inner.exists(key)

    async def set(self, key, value):
        await self.inner.set(key, value)

    async def delete(self, key):
        await self.inner.delete(key)

    def list(self):
        return self.inner.list()

    def list_prefix(self, prefix):
        return self.inner.list_prefix(prefix)

    def list_dir(self, prefix):
        return self.inner.list_dir(prefix)


def threaded_client():
    """A cluster of one worker in this process, with every port on loopback."""
    from distributed import Client

    return Client(
        processes=False,
        n_workers=1,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )
