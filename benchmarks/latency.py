"""Sequential round trips to object storage, counted by a proxy that delays every answer.

    python -m benchmarks.latency [--delay SECONDS] [--show]

A call's round trips are its longest chain of requests of which each began after the last had ended.
The delay must be well over the time that this machine takes to send a batch of requests.
"""

import argparse
import asyncio
import contextlib
import tempfile
import threading
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import aiohttp
import dask
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from aiohttp import web
from yarl import URL

import blockcur_dask as bc
from benchmarks.s3 import bucket_with
from blockcur_dask.readers.blocking import open_matrix

_OF_ONE_HOP = {"connection", "expect", "transfer-encoding"}


@dataclass
class Proxy:
    upstream: str
    delay: float = 0.0
    log: list = field(default_factory=list)
    """The start, end and description of each request."""

    async def answer(self, request):
        start, body = time.perf_counter(), await request.read()
        url = URL(self.upstream + request.raw_path, encoded=True)
        sent = self.session.request(request.method, url, data=body, headers=_passed_on(request))
        async with self.turn, sent as reply:
            data = await reply.read()
        await asyncio.sleep(start + self.delay - time.perf_counter())
        self.log.append((start, time.perf_counter(), f"{request.method} {request.raw_path}"))
        return web.Response(status=reply.status, body=data, headers=_passed_on(reply))

    async def start(self):
        self.session, self.turn = aiohttp.ClientSession(auto_decompress=False), asyncio.Lock()
        application = web.Application(client_max_size=1 << 30)
        application.router.add_route("*", "/{path:.*}", self.answer)
        self.runner = web.AppRunner(application, access_log=None)
        await self.runner.setup()
        await web.TCPSite(self.runner, "127.0.0.1", 0, backlog=1024).start()
        self.url = f"http://127.0.0.1:{self.runner.addresses[0][1]}"

    async def stop(self):
        await self.runner.cleanup()
        await self.session.close()


def _passed_on(message):
    return {name: text for name, text in message.headers.items() if name.lower() not in _OF_ONE_HOP}


@contextlib.contextmanager
def proxy_to(upstream):
    proxy, loop = Proxy(upstream), asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    asyncio.run_coroutine_threadsafe(proxy.start(), loop).result()
    try:
        yield proxy
    finally:
        asyncio.run_coroutine_threadsafe(proxy.stop(), loop).result()


def round_trips(log):
    count, free_from = 0, -np.inf
    for start, end, _ in sorted(log, key=lambda request: request[1]):
        if start >= free_from:
            count, free_from = count + 1, end
    return count


def most_in_flight(log):
    return max(sum(start <= moment < end for start, end, _ in log) for moment, *_ in log)


def write_stores(folder):
    rng = np.random.default_rng(0)
    A = (rng.standard_normal((4000, 8)) @ rng.standard_normal((8, 2000))).astype("f4")
    A += 0.01 * rng.standard_normal(A.shape, "f4")
    bc.ingest(A, folder / "ingested.zarr", block_size=20, index_rows=512)
    zarr.create_array(folder / "shards.zarr", data=A[:200, :600], chunks=(5, 10), shards=(200, 10))
    coords = {"time": pd.date_range("2000", periods=300), "y": np.arange(20), "x": np.arange(30)}
    field = xr.DataArray(A[:300, :600].reshape(300, 20, 30), coords, name="t").chunk(y=2)
    for name, step in (("group.zarr", 300), ("appended.zarr", 1)):
        field.to_dataset().to_zarr(folder / name, encoding={"time": {"chunks": (step,)}})
    bc.build_index(folder / "group.zarr")
    return A


def calls(A, bucket, options):
    """Each call to measure, by name."""
    access = {"storage_options": options, "progress": False}
    cur = bc.decompose(A, n_rows=40, n_blocks=5, seed=0, progress=False)
    shards = open_matrix(f"{bucket}/shards.zarr", storage_options=options).reader
    return {
        "indexed decompose, 200 rows, 40 blocks": lambda: bc.decompose(
            f"{bucket}/ingested.zarr", n_rows=200, n_blocks=40, seed=0, index=True, **access
        ),
        "plan, consolidated xarray group": lambda: bc.plan(
            f"{bucket}/group.zarr", storage_options=options
        ),
        "plan, time axis in 300 chunks": lambda: bc.plan(
            f"{bucket}/appended.zarr", storage_options=options
        ),
        "save": lambda: cur.save(f"{bucket}/result", **access),
        "save with overwrite": lambda: cur.save(f"{bucket}/result", overwrite=True, **access),
        "60 shards in one task": shards.request(np.array([3, 50]), slice(0, 600)).call,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--delay", type=float, default=0.8, help="seconds before each answer")
    parser.add_argument("--show", action="store_true", help="list every request")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    dask.config.set(num_workers=2)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        A = write_stores(folder)
        bucket, options = stack.enter_context(bucket_with(list(folder.iterdir())))
        proxy = stack.enter_context(proxy_to(options["endpoint_url"]))
        measured = calls(A, bucket, {**options, "endpoint_url": proxy.url})
        print("| call | round trips | requests | most in flight |\n|---|---|---|---|")
        for name, call in measured.items():
            proxy.delay, proxy.log = arguments.delay, []
            call()
            log = sorted(proxy.log)
            print(f"| {name} | {round_trips(log)} | {len(log)} | {most_in_flight(log)} |")
            for start, _, what in log * arguments.show:
                print(f"    {(start - log[0][0]) / arguments.delay:5.1f} {what[:100]}")


if __name__ == "__main__":
    main()
