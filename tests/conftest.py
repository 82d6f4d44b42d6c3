import contextlib
import logging
import os
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

from blockcur_dask.sizes import SIZES

pytest_plugins = ["tests.deployment"]

ON_LOOPBACK = {
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "silence_logs": logging.CRITICAL,
}
SLOW_PATHS = ("examples/", "storage/test_s3.py", "test_packaging.py", "display/test_notebook.py")
SLOW_FIXTURES = {"cluster", "new_cluster", "deployed", "_s3", "page", "data_dir"}
SLOW_NAMES = {"subprocess", "in_child", "nbclient"}


def is_slow(item):
    """Whether a test starts a cluster, a server, a browser or a process, or reads real data."""
    function = getattr(item, "function", None)
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    return (
        item.nodeid.removeprefix("tests/").startswith(SLOW_PATHS)
        or not SLOW_FIXTURES.isdisjoint(getattr(item, "fixturenames", ()))
        or parameters.get("anywhere") == "cluster"
        or (function is not None and not SLOW_NAMES.isdisjoint(function.__code__.co_names))
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in filter(is_slow, items):
        item.add_marker("slow")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("BLOCKCUR_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("BLOCKCUR_DATA does not name a folder of real data")
    return Path(folder)


@pytest.fixture(scope="module")
def cluster():
    """Two one-thread worker processes."""
    with LocalCluster(n_workers=2, **ON_LOOPBACK) as started:
        yield started


@pytest.fixture
def new_cluster():
    """Starts clusters in this process, which is quick; they talk over TCP all the same."""
    with contextlib.ExitStack() as stack:
        yield lambda n_workers=1: stack.enter_context(
            LocalCluster(n_workers=n_workers, processes=False, protocol="tcp://", **ON_LOOPBACK)
        )


@pytest.fixture
def client(cluster):
    """The current client, for one test."""
    with Client(cluster) as connected:
        yield connected


@pytest.fixture
def set_sizes(monkeypatch):
    """Change some of the package's sizes for one test, so that small data takes many tasks."""

    def change(**sizes):
        for name, value in sizes.items():
            monkeypatch.setattr(SIZES, name, value)

    return change
