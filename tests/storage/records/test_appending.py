"""An append that is interrupted, read or raced leaves the old matrix or the new."""

import contextlib
import itertools
import resource
import shutil
import signal
from unittest.mock import Mock

import dask
import numpy as np
import pandas as pd
import pytest
import zarr

import blockcur_dask as bc
from blockcur_dask.index.appending import Archive
from blockcur_dask.storage import guard as claim
from blockcur_dask.storage.commit import Appending
from blockcur_dask.storage.folder import Folder
from blockcur_dask.storage.place import Place
from tests.helpers import die, in_child
from tests.storage.records.test_interruptions import after_chunks, states_during
from tests.storage.test_s3 import upload
from tests.support import dense, low_rank

ALL = pd.DataFrame(low_rank(30, 4), [f"r{i}" for i in range(30)], list("abcd"))
OLD = ALL[:12]
NEW = ALL[12:19]
OTHER = ALL[19:]
BOTH = ALL[:19]


def begun(store, **access):
    """A store whose last band is partly filled."""
    bc.ingest(OLD[:8], store, block_size=2, index_rows=6, **access)
    bc.ingest(OLD[8:], store, append=True, **access)
    return store


def held(store, **access):
    """What a store holds, once its index has been found to agree."""
    frame = bc.open(store, **access).to_pandas()
    cur = bc.decompose(store, n_rows=3, n_blocks=1, center=True, index=True, **access)
    np.testing.assert_array_equal(dense(cur.R), frame.values[cur.rows])
    np.testing.assert_allclose(cur.mean, frame.mean())
    np.testing.assert_array_equal(frame, ALL.loc[frame.index])
    return list(frame.index)


def finish(store, **access):
    """Which matrix the store holds, before the job is run again."""
    is_new = held(store, **access) != list(OLD.index)
    refused = pytest.raises(bc.BlockCURError, match="already in")
    with refused if is_new else contextlib.nullcontext():
        bc.ingest(NEW, store, append=True, **access)
    assert held(store, **access) == list(BOTH.index)
    return "new" if is_new else "old"


def test_after_every_write_on_disk(tmp_path):
    path = begun(tmp_path / "a")
    states = states_during(lambda: bc.ingest(NEW, path, append=True), path, tmp_path)
    states = telling(states)
    seen = [finish(state) for state in states]
    assert [outcome for outcome, _ in itertools.groupby(seen)] == ["old", "new"]
    for state in states[:: len(states) // 3]:
        bc.ingest(OTHER, state, append=True)
        assert len(Folder(state).listing()) == len(Folder(states[0]).listing())


def telling(states):
    """Each state in which the root or a chunk of the matrix has just changed, and every fifth."""
    contents = [
        [path.read_bytes() for path in sorted([state / "zarr.json", *state.glob("c/*/*")])]
        for state in states
    ]
    return [state for i, state in enumerate(states) if i % 5 == 0 or contents[i] != contents[i - 1]]


def test_after_every_write_on_s3(s3, bucket, tmp_path):
    """The server's keys are copied to disk before each write, and those copies are judged."""
    store = upload(s3, bucket, begun(tmp_path / "a"))
    state = {key: s3.read(bucket, key) for key in s3.keys(bucket)}
    written = []
    states = []

    def snapshot(request):
        if request.method not in ("PUT", "DELETE", "POST"):
            return
        if written:
            method, key = written.pop()
            state.pop(key, None)
            state.update({key: s3.read(bucket, key)} if method == "PUT" else {})
        written.append((request.method, request.path[1:].partition("/")[2]))
        Folder(folder := tmp_path / str(len(states))).put_many(state)
        states.append(folder / "a")

    s3.fault = snapshot
    with dask.config.set({"scheduler": "synchronous", "blockcur.storage.requests": 1}):
        bc.ingest(NEW, store, append=True, storage_options=s3.options)
    seen = [finish(state) for state in telling(states)]
    assert [outcome for outcome, _ in itertools.groupby(seen)] == ["old", "new"]


def test_a_bucket_that_stops_taking_writes(s3, bucket, tmp_path):
    """It stops at the commit, when the last band has been rewritten."""
    access = {"storage_options": s3.options}
    store = upload(s3, bucket, begun(tmp_path / "a"))
    stopped = []

    def refuse(request):
        if request.method in ("PUT", "DELETE") and (
            stopped or request.path.endswith("/a/zarr.json")
        ):
            stopped.append(request.path)
            return 403
        return None

    s3.fault = refuse
    with pytest.raises(bc.BlockCURError, match="Could not write"):
        bc.ingest(NEW, store, append=True, **access)
    s3.fault = lambda request: None
    assert finish(store, **access) == "old"


def killed(path):
    after_chunks(pytest.MonkeyPatch(), 3, die)
    bc.ingest(NEW, path, append=True)


def on_a_full_disk(path):
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1500, resource.RLIM_INFINITY))
    with pytest.raises(bc.BlockCURError, match="Free some space"):
        bc.ingest(NEW, path, append=True)


@pytest.mark.parametrize(("fate", "status"), [(killed, -signal.SIGKILL), (on_a_full_disk, 0)])
def test_a_process_that_fails(tmp_path, fate, status):
    assert in_child(fate, begun(tmp_path / "a")) == status
    assert finish(tmp_path / "a") == "old"


def test_an_interrupted_append_does_not_stand_in_the_way_of_overwriting(tmp_path):
    path = begun(tmp_path / "a")
    for state in states_during(lambda: bc.ingest(NEW, path, append=True), path, tmp_path)[::9]:
        bc.ingest(ALL, state, overwrite=True, block_size=2)
        assert not [key for key in Folder(state).listing() if "appended" in key]


def test_a_reader_that_began_before_sees_the_old_matrix(tmp_path):
    opened = bc.open(path := begun(tmp_path / "a"))
    bc.ingest(NEW, path, append=True)
    assert held(opened) == list(OLD.index)


@pytest.mark.parametrize(
    ("where", "paused_in", "checks"),
    [
        ("disk", "folder", True),
        ("disk", "publish", False),
        ("disk", "commit", True),
        pytest.param("s3", "publish", False, marks=pytest.mark.slow),
        pytest.param("s3", "commit", False, marks=pytest.mark.slow),
    ],
)
def test_of_two_appends_the_earlier_gives_way(request, tmp_path, where, paused_in, checks):
    """One that is `blind` was paused just after it had found that it still held its claim."""
    access = {}
    store = begun(tmp_path / "a")
    if where == "s3":
        s3 = request.getfixturevalue("s3")
        access = {"storage_options": s3.options}
        store = upload(s3, s3.new_bucket(), store)
    step = getattr(Appending, paused_in)

    def overtaken(*arguments):
        patch.undo()
        bc.ingest(OTHER, store, append=True, **access)
        if not checks:
            real = claim.Claim._confirm
            skipped = iter([True])
            patch.setattr(
                claim.Claim, "_confirm", lambda *each: next(skipped, False) or real(*each)
            )
        return step(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Appending, paused_in, overtaken)
        with pytest.raises(bc.BlockCURError, match=r"nothing was added\. Run this append again"):
            bc.ingest(NEW, store, append=True, **access)
    assert held(store, **access) == [*OLD.index, *OTHER.index]
    if where == "disk":
        bc.ingest(NEW, store, append=True)
        assert held(store) == [*OLD.index, *OTHER.index, *NEW.index]


def test_an_append_that_is_out_of_date_stops_no_other(tmp_path, monkeypatch):
    store = begun(tmp_path / "a")
    late = Archive.at(Place.of(store))
    bc.ingest(NEW[:3], store, append=True)
    commit = Appending.commit

    def meanwhile(*arguments):
        monkeypatch.setattr(Archive, "at", lambda place: late)
        with pytest.raises(bc.BlockCURError, match="Run this append again"):
            bc.ingest(OTHER, store, append=True)
        commit(*arguments)

    monkeypatch.setattr(Appending, "commit", meanwhile)
    bc.ingest(NEW[3:], store, append=True)
    assert held(store) == list(BOTH.index)


@pytest.mark.parametrize("edited", [False, True])
def test_a_rewritten_last_band_with_no_claim_is_judged_by_value(tmp_path, edited):
    """As when an append is stopped after its chunks have landed, by one that then gives up."""
    store = begun(tmp_path / "a")
    interrupted = pytest.raises(KeyboardInterrupt)
    with pytest.MonkeyPatch.context() as patch, interrupted:
        patch.setattr(Appending, "commit", Mock(side_effect=KeyboardInterrupt))
        bc.ingest(NEW, store, append=True)
    shutil.rmtree(store / claim.CLAIMS)
    if edited:
        zarr.open_array(store)[11, 0] += 1
        with pytest.raises(bc.BlockCURError, match="no longer matches"):
            bc.ingest(NEW, store, append=True)
    else:
        assert finish(store) == "old"
