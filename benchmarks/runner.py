"""Starting a method in a process of its own, and watching its time and memory from outside."""

import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks.scoring import Score

ROOT = Path(__file__).resolve().parents[1]


class Failed(Exception):
    """The method raised an error, or its process died, with the package in `code`."""

    def __init__(self, message, code):
        super().__init__(message)
        self.code = code


class Stopped(Failed):
    """The method passed the limit on time or on memory."""


@dataclass(frozen=True)
class Version:
    """`code` holds a `blockcur_dask`, and `folder` the stores that it builds."""

    code: Path
    folder: Path


@dataclass(frozen=True)
class Run:
    seconds: float
    memory: int
    """The peak resident bytes of its largest process."""
    score: Score


class Runner:
    """Method `number` of a workload: 0 is ours, the peers follow, and None only prepares."""

    def __init__(self, workload, number, version, scratch):
        version.folder.mkdir(exist_ok=True)
        self._code = version.code
        self._log = version.folder / "errors.log"
        self._pipe, theirs = multiprocessing.Pipe()
        path = os.pathsep.join([str(version.code), str(ROOT)])
        with theirs, open(self._log, "w") as log:
            self._process = psutil.Popen(
                [sys.executable, "-m", "benchmarks.worker", str(theirs.fileno())],
                cwd=version.folder,
                env={**os.environ, "PYTHONPATH": path},
                stdout=log,
                stderr=subprocess.STDOUT,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
        self._pipe.send((workload.name, number, version.code, scratch))

    def close(self):
        """End the process, and the cluster or the program that it started."""
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        self._pipe.close()

    def receive(self):
        try:
            return self._pipe.recv()
        except (EOFError, ConnectionError):
            self._process.wait()
            lines = self._log.read_text().strip().splitlines()
            raise Failed(lines[-1] if lines else "its process died", self._code) from None

    def run(self, seed, truth, limit=float("inf")):
        self._pipe.send(seed)
        memory = self._watch(limit)
        seconds = self.receive()
        return Run(seconds, memory, truth.score(self.receive()))

    def _watch(self, limit):
        """Wait for the run to end, and return its peak memory."""
        start = time.monotonic()
        most = 0.6 * psutil.virtual_memory().total
        polls = 0
        peak = 0
        while not self._pipe.poll(0.01):
            if polls % 100 == 0:  # Listing processes is slow.
                family = [self._process, *self._process.children(recursive=True)]
            polls += 1
            for process in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    peak = max(peak, process.memory_info().rss)
            seconds = time.monotonic() - start
            if seconds > limit or peak > most:
                raise Stopped(f"stopped after {seconds:.0f} s, at {peak / 1e9:.1f} GB", self._code)
        return peak


@contextlib.contextmanager
def started(workload, number, version, scratch):
    """A runner that is ready, once the version has built any store that it reads."""
    if number == 0 and workload.prepare and not (version.folder / "prepared").exists():
        with started(workload, None, version, scratch):
            (version.folder / "prepared").touch()
    with contextlib.closing(Runner(workload, number, version, scratch)) as runner:
        runner.receive()
        yield runner
