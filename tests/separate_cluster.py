"""A scheduler and two workers, each in its own process, so that each can be measured alone."""

import contextlib
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass

from distributed import Client


@dataclass
class Cluster:
    client: Client
    scheduler_pid: int

    def pids(self):
        """The client's, the scheduler's, then the workers'."""
        return [os.getpid(), self.scheduler_pid, *self.client.run(os.getpid).values()]


@contextlib.contextmanager
def separate_cluster(memory_limit):
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        shared = ["--scheduler-file", f"{folder}/scheduler.json", "--host", "127.0.0.1"]
        shared += ["--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        workers = ["--nworkers", "2", "--nthreads", "1", "--memory-limit", memory_limit]
        started = []
        for role in (
            ["scheduler", "--port", "0"],
            ["worker", *workers, "--local-directory", folder],
        ):
            command = [sys.executable, "-m", "dask", *role, *shared]
            started.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(started[-1].wait)
            stack.callback(started[-1].terminate)
        client = stack.enter_context(Client(scheduler_file=f"{folder}/scheduler.json"))
        client.wait_for_workers(2)
        yield Cluster(client, started[0].pid)
