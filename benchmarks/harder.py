"""Beyond the reference: a slowly decaying spectrum, and a matrix larger than memory (32 GB)."""

import argparse
import multiprocessing
import os
import time
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import zarr
from scipy.ndimage import gaussian_filter1d

import blockcur_dask as bc
from benchmarks import peers
from benchmarks.speed import ours, plot
from benchmarks.support import (
    cached,
    machine,
    measure,
    plain_store,
    publish,
    remove,
    synthetic,
    table,
)

CHUNKS = (20_000, 400)
SLOW_CURVE = [(50, 3), (50, 8), (100, 8), (100, 16), (200, 16), (200, 32)]
SLOW_PEERS = [(20, 0), (40, 0), (100, 0), (40, 1)]
LARGE_SHAPE = (80_000, 100_000)
LARGE_SIZES = [(70, 2), (100, 3)]


def slowly_decaying(shape=(20_000, 40_000), rank=500):
    """Singular values of about 1 / i. Each right vector is noise smoothed over 20 columns."""
    rng = np.random.default_rng(0)
    left = rng.standard_normal((shape[0], rank), "f4") / np.arange(1, rank + 1, dtype="f4")
    right = gaussian_filter1d(rng.standard_normal((rank, shape[1]), "f4"), 20)
    right = da.from_array(right / right.std(), (rank, CHUNKS[1]))
    return right.map_blocks(left.dot, chunks=CHUNKS, dtype="f4")


def slow_spectrum(options):
    path = cached(plain_store(options.scratch / "slow.zarr", slowly_decaying(), CHUNKS))
    bc.build_index(path, overwrite=True)
    array, found = zarr.open_array(path, mode="r"), {}
    for sizes in SLOW_CURVE:
        timing, again = ours(path, sizes, repeats=3)
        found[sizes] = timing, peers.thinned(again(0)[1])
    for k, power in SLOW_PEERS:
        timing = measure(
            lambda seed, k=k, power=power: peers.svd_compressed(array, seed, power, k),
            options.repeats,
        )
        name = f"`svd_compressed(k={k})`" + ", 1 power iteration" * power
        found[name] = timing, peers.thinned(timing.values[0])
    errors = peers.errors(array, [thin for _, thin in found.values()])
    points = {name: (found[name][0], error) for name, error in zip(found, errors, strict=True)}
    if options.page is not None:
        plot(points, options.page.parent / "images" / "slow-spectrum.png")
    remove(path)
    rows = [
        [
            name if isinstance(name, str) else "Block CUR, r = {}, g = {}".format(*name),
            f"{timing.seconds:.2f}",
            f"{error:.3f}",
        ]
        for name, (timing, error) in points.items()
    ]
    return table(["method", "seconds", "error"], rows)


def _forget(path):
    """Drop a store from the page cache, so that the next run reads it from the disk."""
    for file in [*Path(path).rglob("*"), *Path(f"{path}.blockcur-index").rglob("*")]:
        if file.is_file():
            with open(file, "rb") as opened:
                os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _peer(path):
    timing = measure(lambda seed: peers.svd_compressed(zarr.open_array(path, mode="r"), seed), 1)
    return timing.seconds, peers.thinned(timing.values[0])


def _guarded_peer(path, limit):
    """Its seconds and factors; or None and why it was stopped."""
    before, start = set(multiprocessing.active_children()), time.monotonic()
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        (child,) = set(multiprocessing.active_children()) - before
        running, process = pool.apply_async(_peer, (path,)), psutil.Process(child.pid)
        while not running.ready():
            running.wait(0.2)
            seconds, held = time.monotonic() - start, process.memory_info().rss
            if seconds > limit or held > 0.85 * psutil.virtual_memory().total:
                return None, f"stopped after {seconds:.0f} s, holding {held / 1e9:.0f} GB"
        return running.get()


def beyond_memory(options):
    path = plain_store(options.scratch / "large.zarr", synthetic(LARGE_SHAPE, CHUNKS), CHUNKS)
    os.sync()
    _forget(path)
    index = measure(lambda _: bc.build_index(path, overwrite=True), 1).seconds
    os.sync()
    times, products = {}, []
    for sizes in LARGE_SIZES:
        seconds = []
        for seed in range(5):
            _forget(path)
            timing = measure(lambda _, s=seed, z=sizes: peers.block_cur(path, s, *z)[1], 1)
            seconds.append(timing.seconds)
        times["Block CUR, r = {}, g = {}".format(*sizes)] = np.median(seconds)
        products.append(peers.thinned(timing.values[0]))
    _forget(path)
    peer, outcome = _guarded_peer(path, options.peer_limit)
    if peer is not None:
        times["`svd_compressed(k=40)`"] = peer
        products.append(outcome)
    errors = peers.errors(zarr.open_array(path, mode="r"), products)
    remove(path)
    rows = [
        [name, f"{seconds:.2f}", f"{peer / seconds:.1f}x" if peer else "", f"{error:.4f}"]
        for (name, seconds), error in zip(times.items(), errors, strict=True)
    ]
    rows += [] if peer else [["`svd_compressed(k=40)`", outcome, "", ""]]
    return table(["method", "seconds", "against `svd_compressed`", "error"], rows) + (
        f"\nBuilding the index takes {index:.0f} s, once.\nMeasured on {machine()}.\n"
    )


SECTIONS = {run.__name__: run for run in (slow_spectrum, beyond_memory)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scratch", type=Path, default=Path("scratch"))
    parser.add_argument("--page", type=Path, help="the docs page whose tables to rewrite")
    parser.add_argument(
        "--repeats", type=int, default=3, help="runs of each peer that fits in memory"
    )
    parser.add_argument("--peer-limit", type=float, default=400, help="seconds, beyond memory")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    options = parser.parse_args()
    for name in options.only:
        publish(options.page, name, SECTIONS[name](options))


if __name__ == "__main__":
    main()
