"""Bounds on requests and bytes, timeouts, retries and their settings."""

import asyncio
import multiprocessing
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest
import zarr
from zarr.storage import MemoryStore, WrapperStore

import blockcur_dask as bc
from blockcur_dask.storage import fetcher
from blockcur_dask.storage.place import Place
from tests.helpers import SCAN, A, assert_rows_read
from tests.storage.test_http import site  # noqa: F401
from tests.storage.test_s3 import upload
from tests.support import write_zarr


def settings(**values):
    return dask.config.set({f"blockcur.storage.{name}": value for name, value in values.items()})


class Crowded(WrapperStore):
    """Notes the most requests that it has had at once."""

    now = most = 0

    async def get(self, key, prototype, byte_range=None):
        self.now += 1
        self.most = max(self.most, self.now)
        await asyncio.sleep(0.002)
        self.now -= 1


@pytest.mark.parametrize(
    ("limits", "most"),
    [({}, 128), ({"requests": 5}, 5), ({"bytes_in_flight": "3kB"}, 3), ({"bytes_in_flight": 9}, 1)],
)
def test_the_bounds_hold_across_threads(limits, most):
    store = Crowded(MemoryStore())
    wanted = [(str(key), None) for key in range(most + 9)]
    with settings(**limits), ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: Place(store).get_many(wanted, 1000), range(3)))
    assert store.most == most


@pytest.mark.parametrize("opened", [False, True])
def test_s3_has_48_requests_at_once(s3, bucket, opened):
    place = Place.of(bucket, s3.options)
    all_there = threading.Barrier(48, timeout=30)
    if opened:
        place = Place.of(zarr.storage.FsspecStore.from_url(bucket, s3.options))
    s3.fault = lambda request: all_there.wait() and None
    assert place.get_many([(str(key), None) for key in range(48)]) == [None] * 48
    assert not all_there.broken


def test_an_outage_is_named_by_the_deadline_on_workers_too(s3, bucket, store, remote):
    url = upload(s3, bucket, store)
    s3.fault = lambda request: 503 if "/c/" in request.path else None
    named = r"answers 503.*gave up after \d+ attempts? in [0-9] s.*blockcur.storage.deadline"
    with settings(deadline="0.5s"), pytest.raises(bc.BlockCURError, match=named):
        bc.decompose(url, **SCAN, storage_options=s3.options)


def test_retries_are_logged_and_outlast_the_first_few(s3, bucket, monkeypatch, caplog):
    monkeypatch.setattr(fetcher, "NOTICE_SECONDS", 0)
    s3.write(bucket, "key", b"value")
    faults = [503] * 5
    s3.fault = lambda request: faults.pop() if faults else None
    assert Place.of(bucket, s3.options).get("key") == b"value"
    assert caplog.text.count(f"{bucket}: the server answers 503") == 5


@pytest.mark.parametrize("over", ["s3", "http"])
def test_a_stalled_request_is_made_again_then_named(over, s3, bucket, site):  # noqa: F811
    s3.write(bucket, "key", b"value")
    (site.folder / "key").write_bytes(b"value")
    place = Place.of(bucket, s3.options) if over == "s3" else Place.of(site.url)
    stalls = [1]
    released = threading.Event()
    s3.fault = site.before = lambda request: stalls and stalls.pop() and released.wait() and None
    try:
        with settings(timeout=0.3):
            assert place.get("key") == b"value" and not stalls
        stalls += [1] * 9
        with settings(timeout=0.3, deadline=0.5), pytest.raises(OSError, match=r"for 0\.3 s"):
            place.get("key")
    finally:
        released.set()


def test_ctrl_c_stops_a_write_that_is_under_way():
    stopped = threading.Event()

    class Slow(WrapperStore):
        async def set(self, key, value):
            try:
                await asyncio.sleep(0.05)
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
                await asyncio.Event().wait()
            finally:
                stopped.set()

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            Place(Slow(MemoryStore())).put_many({"key": b"value"})
    finally:
        signal.signal(signal.SIGINT, before)
    assert stopped.wait(10)


def test_an_unknown_profile_is_not_retried(s3, bucket, monkeypatch, caplog):
    monkeypatch.setattr(fetcher, "NOTICE_SECONDS", 0)
    with pytest.raises(bc.BlockCURError, match="ProfileNotFound"):
        bc.plan(bucket, storage_options={**s3.options, "profile": "no-such-profile"})
    assert "Retrying" not in caplog.text


def test_any_remote_store_is_timed_out():
    class Silent(WrapperStore):
        async def get(self, *_):
            await asyncio.Event().wait()

    with settings(deadline=0.05), pytest.raises(bc.BlockCURError, match="timed out"):
        Place(Silent(zarr.storage.FsspecStore.from_url("memory://silent"))).get("key")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("requests", 0),
        ("bytes-in-flight", -1),
        ("timeout", "soon"),
        ("deadline", [1]),
        ("requests", "soon"),
        ("timeout", 0),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with settings(**{name: value}), pytest.raises(ValueError, match=f"blockcur.storage.{name} is"):
        bc.decompose(MemoryStore())


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_connections_survive_a_fork_on_both_sides(s3, bucket, tmp_path):
    url = upload(s3, bucket, write_zarr(tmp_path / "a.zarr", A, (200, 80)))
    bc.ingest(A, tmp_path / "a.zip", block_size=20)
    opened = zarr.open_array(url, mode="r", storage_options=s3.options)

    def check():
        assert_rows_read(url, storage_options=s3.options)
        assert_rows_read(opened)
        assert_rows_read(tmp_path / "a.zip")

    check()
    child = multiprocessing.get_context("fork").Process(target=check)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0
    check()


def test_a_wrapped_store_on_a_server_that_ignores_range(site):  # noqa: F811
    site.ranges = False
    write_zarr(site.folder / "a.zarr", A, (2, 20), shards=(200, 80), compressors=None)
    store = WrapperStore(zarr.storage.FsspecStore.from_url(f"{site.url}/a.zarr", read_only=True))
    assert_rows_read(store)


def test_storage_options_must_be_a_mapping(store):
    with pytest.raises(bc.BlockCURError, match=r"must be a dict.*not a str"):
        bc.plan(store, storage_options="anon=True")
