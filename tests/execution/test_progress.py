import contextlib
import os
import re
import sys
import threading

import pytest

import blockcur_dask as bc
from blockcur_dask.execution import engine as progress
from tests.helpers import threaded_client
from tests.support import low_rank


@pytest.fixture(scope="module", params=["threads", "cluster"])
def scheduler(request):
    if request.param == "threads":
        yield None
        return
    with threaded_client() as client:
        yield client


@pytest.fixture
def run(scheduler, monkeypatch):
    """Every stage counts as long."""
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    return lambda **more: bc.decompose(low_rank(), n_blocks=2, seed=0, client=scheduler, **more)


@contextlib.contextmanager
def terminal():
    """Make stderr a pty. Yields what has been written to it, and an event for the first write."""
    ours, theirs = pytest.importorskip("pty").openpty()
    written = bytearray()
    begun = threading.Event()

    def listen():
        with contextlib.suppress(OSError):
            while data := os.read(ours, 4096):
                written.extend(data)
                begun.set()

    listener = threading.Thread(target=listen)
    listener.start()
    try:
        with open(theirs, "w", encoding="utf-8") as stream, pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "stderr", stream)
            patch.setenv("TERM", "xterm")
            yield written, begun
    finally:
        listener.join()
        os.close(ours)


def test_terminal_shows_stages_and_gets_its_cursor_back(run):
    with terminal() as (written, _):
        cur = run()
    assert any(stage.encode() in written for stage in cur.report.seconds)
    assert written.count(b"\x1b[?25l") == written.count(b"\x1b[?25h")


def test_progress_false_leaves_a_terminal_alone(run):
    with terminal() as (written, _):
        run(progress=False)
    assert not written


def test_pipe_is_quiet_unless_asked_and_then_gets_plain_lines(run, capsys):
    run()
    assert capsys.readouterr() == ("", "")
    run(progress=True)
    printed = capsys.readouterr()
    assert printed.out == "" and "\x1b" not in printed.err
    lines = printed.err.splitlines()
    assert any(line.startswith("reading blocks") for line in lines)
    assert all(re.fullmatch(r"\w[\w' ]+ \S+ +(\d+)/\1 [\d:]+", line) for line in lines)


def test_short_stage_shows_nothing(monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 3600)
    with terminal() as (written, _), progress.progress_bar("stage", 1, None) as update:
        update(1)
    assert not written


def test_bar_appears_before_any_task_ends_and_leaves_on_an_error(monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    with (
        terminal() as (written, begun),
        pytest.raises(KeyboardInterrupt),
        progress.progress_bar("one long task", 1, None),
    ):
        assert begun.wait(60)
        raise KeyboardInterrupt
    assert b"one long task" in written and b"\x1b[?25h" in written
    assert "blockcur-progress" not in [thread.name for thread in threading.enumerate()]
