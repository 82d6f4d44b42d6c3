"""After two writers meet, a store is one writer's, whole, or refuses to open."""

import asyncio
import contextlib
import itertools
import json
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr
from zarr.storage import MemoryStore, WrapperStore

import blockcur_dask as bc
from blockcur_dask.storage import guard as claim
from blockcur_dask.storage.commit import writing
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records import find_committed
from tests.helpers import A, B
from tests.storage.records.test_interruptions import after_chunks, interrupted, small_regions

KEYS = ("X/c/0", "X/c/1", "X/zarr.json", "zarr.json")


def files_of(writer):
    kinds = {key: "array" if "/" in key else "group" for key in KEYS}
    common = {"by": writer, "attributes": {"blockcur": {"kind": "result"}}}
    return {key: json.dumps({"node_type": kinds[key], **common}).encode() for key in KEYS}


def write(store, writer):
    with writing(Place(store), True, ["X"], Origins(), "result") as opened:
        opened.finish(files_of(writer), [])


def whose(store):
    """The writer of all that opens; None if nothing does."""
    with contextlib.suppress(bc.BlockCURError):
        if found := find_committed(Place(store)):
            there = {key: found[0].get(key) for key in KEYS}
            return next((w for w in ("old", "first", "second") if there == files_of(w)), "mixed")
    return None


class Hooked(WrapperStore):
    """Calls `hook(what, key)` on a thread before each request, one request at a time."""

    def __init__(self, store, hook):
        super().__init__(store)
        self.hook = hook
        self.turn = asyncio.Lock()

    async def _hooked(self, what, key, *args):
        async with self.turn:
            await asyncio.to_thread(self.hook, what, key)
            return await getattr(self._store, what)(key, *args)

    async def get(self, key, *args):
        return await self._hooked("get", key, *args)

    async def set(self, key, value):
        return await self._hooked("set", key, value)

    async def delete(self, key):
        return await self._hooked("delete", key)


@pytest.mark.parametrize("replacing", [False, True])
def test_a_writer_overtaken_at_any_request_to_an_object_store(replacing):
    outcomes = set()
    for pause_at in itertools.count():
        store = MemoryStore()
        requests = itertools.count()
        if replacing:
            write(store, "old")

        def overtake(what, key, store=store, requests=requests, pause_at=pause_at):
            if next(requests) == pause_at:
                write(store, "second")

        with contextlib.suppress(bc.BlockCURError):
            write(Hooked(store, overtake), "first")
        if next(requests) <= pause_at:
            break
        outcomes.add(whose(store))
        write(store, "second")
        assert whose(store) == "second"
    assert outcomes == {"first", "second", None}


def test_a_late_staged_chunk_that_the_other_writer_moves_into_place():
    write(store := MemoryStore(), "old")
    with pytest.raises(bc.BlockCURError, match="Two runs wrote"):
        paused = []

        def overtake(what, key):
            # The first writer's chunk is on its way, and lands after the second's own.
            if what == "get" and paused == ["sent"]:
                paused.append("overtaken")
                write(Hooked(store, land), "second")
            if what == "set" and key == ".blockcur-new/X/c/0":
                paused.append("sent")

        def land(what, key):
            if what == "delete" and key == "zarr.json":
                Place(store).put_many({".blockcur-new/X/c/0": files_of("first")["X/c/0"]})

        with writing(Place(Hooked(store, overtake)), True, ["X"], Origins(), "result") as opened:
            opened.finish(files_of("first"), [])
    assert whose(store) is None


def test_a_replacement_cut_off_at_any_request_leaves_the_old_or_the_new():
    outcomes = []
    for stop_at in itertools.count():
        write(store := MemoryStore(), "old")
        requests = itertools.count()

        def cut(what, key, requests=requests, stop_at=stop_at):
            if next(requests) >= stop_at:
                raise PermissionError

        with contextlib.suppress(bc.BlockCURError):
            write(Hooked(store, cut), "first")
            break
        outcomes.append(whose(store))
        write(store, "second")
        assert sorted(Place(store).listing()) == sorted(KEYS)
    assert [outcome for outcome, _ in itertools.groupby(outcomes)] == ["old", "first"]


@pytest.mark.parametrize("on_disk", [False, True])
def test_of_two_writers_that_see_each_other_the_later_finishes(tmp_path, monkeypatch, on_disk):
    store = tmp_path if on_disk else MemoryStore()
    write(store, "old")
    take = claim.Claim.take
    take_over = claim.Claim.take_over
    together = threading.Barrier(2, timeout=60)
    names = {}

    def taking(*args, **options):
        taken = take(*args, **options)
        names[threading.get_ident()] = taken.name
        together.wait()
        return taken

    def taking_over(*args):
        together.wait()
        take_over(*args)

    def attempt(writer):
        try:
            write(store, writer)
        except bc.BlockCURError as error:
            return names[threading.get_ident()], writer, str(error)
        return names[threading.get_ident()], writer, None

    monkeypatch.setattr(claim.Claim, "take", taking)
    monkeypatch.setattr(claim.Claim, "take_over", taking_over)
    with ThreadPoolExecutor(2) as pool:
        earlier, later = sorted(pool.map(attempt, ["first", "second"]))
    assert "Another run" in earlier[2]
    assert later[2] is None
    assert whose(store) == later[1]


def test_a_dead_claim_from_a_fast_clock_is_revoked(monkeypatch):
    monkeypatch.setattr(claim, "TURN_SECONDS", 0.05)
    write(store := MemoryStore(), "old")
    Place(store).put_many({f"{claim.CLAIMS}{'f' * 32}/claim": b"{}"})
    write(store, "first")
    assert whose(store) == "first"


def ingest(values, path, overwrite=True):
    return bc.ingest(values, path, block_size=20, index_rows=0, overwrite=overwrite)


@pytest.mark.parametrize("finishes", [False, True])
def test_a_second_writer_while_a_zip_is_packed(tmp_path, monkeypatch, finishes):
    path = tmp_path / "a.zip"
    add = zipfile.ZipFile.write
    calls = itertools.count()

    def overtaken(archive, *names):
        if next(calls) == 3:
            ingest(B, path) if finishes else interrupted(12, ingest, B, path)
        add(archive, *names)

    monkeypatch.setattr(zipfile.ZipFile, "write", overtaken)
    with pytest.raises(bc.BlockCURError, match=r"[Aa]nother run"):
        ingest(A, path)
    assert path.exists() == finishes
    if finishes:
        np.testing.assert_array_equal(zarr.open_array(zarr.storage.ZipStore(path), mode="r"), B)


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_zip_that_appears_meanwhile_is_kept(tmp_path, monkeypatch, overwrite):
    def appear():
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as packed:
            packed.writestr("thesis.tex", "mine")

    small_regions(monkeypatch)
    after_chunks(monkeypatch, 2, appear)
    with pytest.raises(FileExistsError):
        ingest(A, tmp_path / "a.zip", overwrite)
    assert zipfile.ZipFile(tmp_path / "a.zip").namelist() == ["thesis.tex"]
