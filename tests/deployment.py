"""Fixtures for real parts: a cluster of separate processes, and an S3 server."""

import contextlib
import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from distributed import Client

import blockcur_dask as bc
from blockcur_dask.storage import fetcher
from tests.helpers import CHUNKS, SCAN, A, child_environment, until
from tests.s3_server import ENVIRONMENT, s3_server
from tests.support import write_zarr


@pytest.fixture(autouse=True)
def _local_and_quick(monkeypatch):
    for name, value in ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(fetcher, "RETRY_PAUSES", (0, 0, 0, 0.05))


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """A, in a foreign store that no test changes."""
    return write_zarr(tmp_path_factory.mktemp("store") / "a.zarr", A, CHUNKS)


@pytest.fixture(scope="session")
def expected(store):
    """Its decomposition on threads."""
    return bc.decompose(store, **SCAN)


@dataclass
class Deployed:
    address: str
    scheduler_pid: int
    log: Path


@pytest.fixture(scope="session")
def deployed(tmp_path_factory):
    """A scheduler and two one-thread workers, each a process in a working directory not ours."""
    folder = tmp_path_factory.mktemp("cluster")
    contact = folder / "scheduler.json"
    log = folder / "cluster.log"
    shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    shared += ["--scheduler-file", str(contact)]

    def address():
        with contextlib.suppress(OSError, ValueError):
            return json.loads(contact.read_text())["address"]

    with contextlib.ExitStack() as stack:
        output = stack.enter_context(log.open("ab"))

        def start(role, *flags):
            process = subprocess.Popen(
                [sys.executable, "-m", f"distributed.cli.dask_{role}", *shared, *flags],
                cwd=folder,
                env={**child_environment(), **ENVIRONMENT},
                stdout=output,
                stderr=output,
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--no-nanny", "--nthreads", "1", "--local-directory", str(folder))
        with Client(until(address), set_as_default=False) as client:
            client.wait_for_workers(2)
        yield Deployed(address(), scheduler.pid, log)


@pytest.fixture
def remote(deployed):
    """The current client, on that cluster."""
    with Client(deployed.address) as client:
        yield client


@pytest.fixture(params=["threads", "cluster"])
def anywhere(request):
    if request.param == "cluster":
        request.getfixturevalue("remote")


@pytest.fixture(scope="session")
def _s3():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in ENVIRONMENT.items():
            patch.setenv(name, value)
        with s3_server() as server:
            yield server


@pytest.fixture
def s3(_s3):
    yield _s3
    _s3.fault = lambda request: None
    _s3.requests.clear()


@pytest.fixture
def bucket(s3):
    return s3.new_bucket()
