"""Designs from an archive of ERA5's shape, whose store makes each chunk when it is asked for."""

import argparse
import asyncio
import os
import tempfile
import time
from functools import cache
from pathlib import Path

import numcodecs
import numpy as np
import zarr
from zarr.storage import LocalStore, WrapperStore

import blockcur_dask as bc
from benchmarks.latency import round_trips
from benchmarks.simulated import smooth
from benchmarks.support import local_client, publish, table
from tests.s3_server import ENVIRONMENT, s3_server

SHAPE = (350_000, 721, 1440)
CALLS = {
    "10 regions of 48 x 48": {"n_blocks": 10, "block_size": {"y": 48, "x": 48}},
    "20 points": {"n_blocks": 20},
}
CODEC = {"cname": "lz4", "clevel": 5, "shuffle": "shuffle"}
"""That of the public copies of ERA5."""


@cache
def _patterns(shape):
    rng = np.random.default_rng(0)
    return [smooth(rng, 100, size) for size in shape]


def time_step(number, shape=SHAPE[1:]):
    """As in `simulated.field`: 100 smooth patterns and noise."""
    rng = np.random.default_rng([1, number])
    north, east = _patterns(shape)
    amplitudes = rng.standard_normal(100, "f4") * np.arange(1, 101, dtype="f4") ** -0.7
    return 280 + (north.T * amplitudes) @ east + np.float32(0.3) * rng.standard_normal(shape, "f4")


class Archive(WrapperStore):
    """Only its metadata is stored: on disk, since a store in memory is read by the client."""

    @classmethod
    def new(cls, folder):
        store = LocalStore(folder)
        zarr.create_array(
            store,
            shape=SHAPE,
            chunks=(1, *SHAPE[1:]),
            dtype="f4",
            compressors=zarr.codecs.BloscCodec(**CODEC),
            dimension_names=("time", "y", "x"),
        )
        return cls(store)

    async def get(self, key, prototype, byte_range=None):
        if not key.startswith("c/"):
            return await super().get(key, prototype, byte_range)
        encoded = await asyncio.to_thread(_chunk, int(key.split("/")[1]))
        return prototype.buffer.from_bytes(encoded)


def _chunk(number):
    return numcodecs.Blosc(CODEC["cname"], CODEC["clevel"]).encode(time_step(number))


def _read(archive, numbers):
    array = zarr.open_array(archive, mode="r")
    for number in numbers:
        array[number]


def _peak():
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024


def on_two_workers(name, arguments):
    """A design's time beside that of reading as many chunks with Zarr, on the same workers."""
    with tempfile.TemporaryDirectory() as folder, local_client(2, memory_limit="3GB") as client:
        archive = Archive.new(folder)
        client.run(_read, archive, [0])
        client.run(lambda: bc.design(np.eye(8), n_blocks=2) and None)  # Imports are not timed.
        plan = bc.plan_design(archive, seed=0, **arguments)
        start = time.perf_counter()
        design = bc.design(archive, seed=0, **arguments)
        seconds = time.perf_counter() - start
        peak = max(client.run(_peak).values())
        parts = np.array_split(np.arange(design.report.chunks_read), 16)
        start = time.perf_counter()
        client.gather([client.submit(_read, archive, part) for part in parts])
        reading = time.perf_counter() - start
        error = design.error(np.stack([time_step(SHAPE[0] + i) for i in range(30)]))
    return [
        name,
        f"{design.report.rows:,} ({design.report.share_read:.2%})",
        f"{seconds:.1f}",
        f"{seconds / reading:.1f}x",
        f"{peak / 1e6:,.0f} of {plan.peak_memory / 1e6:,.0f}",
        f"{design.completion_error:.3f}",
        f"{error:.3f}",
    ]


def in_a_bucket(delay):
    """Round trips and requests for 256 of 1,000 small time steps, one to a chunk."""
    os.environ.update(ENVIRONMENT)
    steps = np.stack([time_step(i, (48, 96)) for i in range(1000)])
    with s3_server() as s3:
        url = f"{s3.new_bucket()}/archive.zarr"
        access = {"storage_options": s3.options}
        layout = {"chunks": (1, 48, 96), "dimension_names": ("time", "y", "x")}
        zarr.create_array(url, data=steps, **layout, **access)
        found = round_trips(s3, lambda: bc.design(url, n_blocks=20, n_rows=256, **access), delay)
    return table(["round trips", "requests"], [found])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--page", type=Path, help="the docs page whose tables to rewrite")
    parser.add_argument("--delay", type=float, default=0.5, help="seconds before S3's answers")
    options = parser.parse_args()
    header = ["design", "rows read", "s", "over a read", "peak MB of planned", "expected", "error"]
    rows = [on_two_workers(name, arguments) for name, arguments in CALLS.items()]
    publish(options.page, "archive", table(header, rows))
    publish(options.page, "bucket", in_a_bucket(options.delay))


if __name__ == "__main__":
    main()
