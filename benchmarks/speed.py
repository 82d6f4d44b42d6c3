"""Block CUR beside its peers, on a 20,000 x 40,000 float32 matrix. It needs 20 GB of disk."""

import argparse
import contextlib
import math
import multiprocessing
import os
import subprocess
import sys
import textwrap
from collections import defaultdict
from functools import partial
from pathlib import Path

import dask.array as da
import matplotlib
import numpy as np
import zarr

import blockcur_dask as bc
from benchmarks import peers
from benchmarks.s3 import bucket_with
from benchmarks.support import (
    cached,
    local_cluster,
    machine,
    measure,
    megabytes,
    plain_store,
    publish,
    remove,
    synthetic,
    table,
)

CURVE = [(40, 1), (45, 1), (50, 1), (70, 2), (100, 3), (200, 3), (300, 3)]
SLOWER_VARIANTS = ("`svd_compressed`, 1 power iteration", "dask-ml `TruncatedSVD`")
"""Each does what `svd_compressed` does and more, so it is never the fastest peer."""
OURS = 9
"""Runs of Block CUR for each median; they are quick."""


def ours(path, sizes=(100, 3), repeats=OURS, **arguments):
    """The timed runs, and the first three answers. Factors are dropped as a user would."""

    def run(seed):
        peers.block_cur(path, seed, *sizes, **arguments)

    run(99)
    return measure(run, repeats), lambda seed: peers.block_cur(path, seed, *sizes, **arguments)


def reference(path, options):
    array, found = zarr.open_array(path, mode="r"), {}
    for sizes in CURVE:
        timing, again = ours(path, sizes)
        found[sizes] = timing, [peers.thinned(again(seed)[1]) for seed in range(3)]
    cur = bc.decompose(path, n_rows=100, n_blocks=3, seed=0)
    for name, method in peers.PEERS.items():
        timing = measure(lambda seed, method=method: method(array, seed), options.repeats)
        found[name] = timing, [peers.thinned(factors) for factors in timing.values]
        timing.values.clear()
    exact = iter(peers.errors(array, [each for _, thin in found.values() for each in thin]))
    points = {
        name: (timing, float(np.median([next(exact) for _ in thin])))
        for name, (timing, thin) in found.items()
    }
    base = points["`svd_compressed(k=40)`"][0].seconds
    rows = [
        [
            name if isinstance(name, str) else "Block CUR, r = {}, g = {}".format(*name),
            f"{timing.seconds:.3f}",
            f"{base / timing.seconds:.1f}x",
            f"{error:.4f}",
            megabytes(timing.read),
            megabytes(timing.memory),
        ]
        for name, (timing, error) in points.items()
    ]
    header = ["method", "seconds", "against `svd_compressed`", "error", "MB read", "peak MB"]
    first = measure(partial(first_run, path), options.repeats).seconds
    fastest = min(peers.PEERS, key=lambda name: points[name][0].seconds)
    stored = sum(file.stat().st_size for file in Path(path).rglob("*") if file.is_file())
    if options.page is not None:
        plot(points, options.page.parent / "images" / "speed.png")
    return table(header, rows) + (
        f"\nWith 100 rows and 3 blocks it reads {cur.report.bytes_read / stored:.1%} of the stored "
        f"bytes.\n\nThe **first run**, which builds the index and then decomposes, takes "
        f"{first:.1f} s:\n{base / first:.1f}x `svd_compressed`, and "
        f"{points[fastest][0].seconds / first:.1f}x the fastest peer ({fastest}).\n\n"
        f"Measured on {machine()}.\n"
    )


def first_run(path, seed):
    bc.build_index(path, overwrite=True)
    peers.block_cur(path, seed)


def variants(path, options):
    """They take turns, so that a machine whose speed drifts treats them alike."""
    uniform = {"row_selection": "uniform"}
    cases = {
        "100 uniform rows": uniform,
        "400 uniform rows": {**uniform, "n_rows": 400},
        "800 uniform rows": {**uniform, "n_rows": 800},
        "100 greedy rows (the default)": {},
        "the same, with `center=True, scale=True`": {"center": True, "scale": True},
    }
    runs = defaultdict(list)
    for seed in range(OURS):
        for name, arguments in cases.items():
            cur = bc.decompose(path, seed=seed, **{"n_rows": 100, "n_blocks": 3, **arguments})
            runs[name].append(
                (cur.report.seconds["total"], cur.report.share_read, cur.error_estimate)
            )
    medians = {name: np.median(each, axis=0) for name, each in runs.items()}
    base = medians["100 uniform rows"][0]
    rows = [
        [name, f"{seconds:.3f}", f"{seconds / base:.2f}", f"{share:.1%}", f"{error:.4f}"]
        for name, (seconds, share, error) in medians.items()
    ]
    return table(["with 3 blocks", "seconds", "against the first", "read", "estimated error"], rows)


def floor(path, options):
    """The three take turns, so that a machine whose speed drifts treats them alike."""
    sizes, times = {"n_rows": 100, "n_blocks": 3}, defaultdict(list)
    cur = bc.decompose(path, seed=0, **sizes)
    stages = defaultdict(list)

    def decompose(seed):
        for stage, seconds in bc.decompose(path, seed=seed, **sizes).report.seconds.items():
            stages[stage].append(seconds)

    runs = {
        "the floor": peers.plain_reads(zarr.open_array(path, mode="r"), cur, cur.report.index),
        "`decompose`: C, U and R are in memory, as Dask chunks": decompose,
        "and `dask.compute`, which copies each into one NumPy array": lambda seed: (
            peers.block_cur(path, seed) and None
        ),
    }
    for _ in range(OURS):
        for name, run in runs.items():
            times[name].append(measure(run, 3).seconds)
    seconds = {name: np.median(each) for name, each in times.items()}
    rows = [[name, f"{s:.3f}", f"{s / seconds['the floor']:.2f}"] for name, s in seconds.items()]
    del stages["total"]
    profile = ", ".join(f"{stage} {np.median(each) * 1000:.0f}" for stage, each in stages.items())
    return table(["run", "seconds", "against floor"], rows) + (
        f"\n{textwrap.fill(f'Its stages, in milliseconds: {profile}.', 100)}\n"
    )


def plot(points, path):
    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    _, ax = plt.subplots(figsize=(7.5, 3.8), layout="constrained")
    runs = [sizes for sizes in points if not isinstance(sizes, str)]
    curve = np.array([(points[sizes][0].seconds, points[sizes][1]) for sizes in runs])
    ax.loglog(*curve.T, "o-", label="Block CUR with an index (rows, blocks)")
    for sizes, at in zip(runs, curve, strict=True):
        ax.annotate("{}, {}".format(*sizes), at, (5, 4), textcoords="offset points", fontsize=8)
    for name, marker in zip([name for name in points if name not in runs], "sD^vP", strict=False):
        ax.loglog(points[name][0].seconds, points[name][1], marker, label=name.replace("`", ""))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("{x:g}")
    ax.margins(y=0.1)
    ax.set(xlabel="seconds until the factors are in memory", ylabel="relative error")
    ax.legend(fontsize=8, frameon=False, loc="upper center")
    plt.savefig(path, dpi=110)


def layouts(path, options):
    source, rows = da.from_zarr(path), []
    for name, chunks, shards in (
        ("chunks 20,000 x 400", None, None),
        ("tiles 250 x 400", (250, 400), None),
        ("shards of 8 x 400 chunks", (8, 400), source.chunksize),
    ):
        store = path
        if chunks is not None:
            store = plain_store(options.scratch / f"{chunks[0]}.zarr", source, chunks, shards)
        array = zarr.open_array(cached(store), mode="r")
        timing, again = ours(store, repeats=3, index=False)
        cur = again(0)[0]
        plain = measure(peers.plain_reads(array, cur), 3).seconds
        compiled = measure(peers.tensorstore_reads(store, cur), 3).seconds
        times = [
            f"{each:.2f}" for each in (timing.seconds, plain, timing.seconds / plain, compiled)
        ]
        peer = _fastest_peer(store, options.peer_limit)
        rows.append([name, f"{cur.report.share_read:.0%}", *times, peer])
    header = ["layout", "share read", "seconds", "floor", "against floor", "TensorStore's reads"]
    return table([*header, "fastest peer"], rows)


def _peer_seconds(name, store):
    array = zarr.open_array(store, mode="r")
    return measure(lambda seed: peers.PEERS[name](array, seed) and None, 1).seconds


def _fastest_peer(store, limit):
    """Each runs in a process of its own, so that it can be stopped: on shards they take minutes."""
    best = f"all over {limit:g}"
    for name in [name for name in peers.PEERS if name not in SLOWER_VARIANTS][::-1]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(machine)  # Its imports are not counted.
            with contextlib.suppress(multiprocessing.TimeoutError):
                seconds = pool.apply_async(_peer_seconds, (name, store)).get(limit)
                best, limit = f"{seconds:.1f} ({name})", min(limit, seconds)
    return best


def one_off(path, options):
    array, target = zarr.open_array(path, mode="r"), options.scratch / "copy.zarr"

    def timed(run):
        def fresh(_):
            run()

        times = []
        for _ in range(options.repeats):
            remove(target)
            os.sync()
            times.append(measure(fresh, 1).seconds)
        remove(target)
        return float(np.median(times))

    read = timed(
        lambda: peers.lazy(array).map_blocks(lambda x: x[:1, :1].copy(), chunks=(1, 1)).compute()
    )
    index = timed(lambda: bc.build_index(path, overwrite=True))
    copy = timed(lambda: peers.lazy(array).to_zarr(target))
    ingest = timed(lambda: bc.ingest(peers.lazy(array), target))
    saved = ours(path, repeats=3, index=False)[0].seconds - ours(path)[0].seconds
    rows = [
        ["`build_index`", f"{index:.1f}", f"{read:.1f} (one read)", f"{index / read:.2f}"],
        ["`ingest`", f"{ingest:.1f}", f"{copy:.1f} (`to_zarr`)", f"{ingest / copy:.2f}"],
    ]
    return table(["step", "seconds", "plain Dask", "ratio"], rows) + (
        f"\nThe index saves {saved:.1f} s a run, so it has paid for itself by run "
        f"{math.ceil(index / saved)}.\n"
    )


def _versus(runs, array, options):
    peer = measure(lambda seed: peers.svd_compressed(array, seed) and None, options.repeats).seconds
    for name, run in runs.items():
        run(99)
        mine = measure(lambda seed, run=run: run(seed) and None, OURS).seconds
        yield [name, f"{mine:.2f}", f"{peer:.1f}", f"{peer / mine:.1f}x"]


def settings(path, options):
    def one_by_one(seed):
        cur = bc.decompose(path, n_rows=100, n_blocks=3, seed=seed)
        return cur.C.compute(), cur.U.compute(), cur.R.compute()

    with local_cluster():
        runs = {
            "2 worker processes, factors in the workers' memory": lambda seed: bc.decompose(
                path, n_rows=100, n_blocks=3, seed=seed
            ),
            "2 worker processes, `dask.compute(C, U, R)`": partial(peers.block_cur, path),
            "2 worker processes, `.compute()` on each": one_by_one,
        }
        rows = list(_versus(runs, zarr.open_array(path, mode="r"), options))
    with bucket_with([path, Path(f"{path}.blockcur-index")]) as (bucket, access):
        url = f"{bucket}/{path.name}"
        runs = {"S3 (moto on loopback)": partial(peers.block_cur, url, storage_options=access)}
        rows += _versus(runs, zarr.open_array(url, mode="r", storage_options=access), options)
    return table(["setting", "Block CUR, seconds", "`svd_compressed`", "speed-up"], rows)


def small(path, options):
    command = [Path(sys.executable).with_name("blockcur"), "--help"]
    seconds = measure(lambda _: subprocess.check_output(command), OURS).seconds
    text = f"`blockcur --help` answers in {seconds:.2f} s.\n"
    if options.data is not None:
        from skmatter.feature_selection import CUR

        A = np.load(options.data / "matrices" / "arcene.npz")["A"].astype(float)
        mine = ours(A, (60, 5), block_size=12)[0].seconds
        peer = measure(lambda _: CUR(n_to_select=60).fit(A), options.repeats).seconds
        text += (
            f"In memory, Arcene with 60 rows and 5 blocks of 12 takes {mine:.3f} s; "
            f"scikit-matter's CUR takes {peer:.2f} s for 60 columns, "
            f"{peer / mine:.0f} times as long.\n"
        )
    return text


SECTIONS = {
    run.__name__: run for run in (reference, variants, floor, layouts, one_off, settings, small)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scratch", type=Path, default=Path("scratch"))
    parser.add_argument("--data", type=Path, default=os.environ.get("BLOCKCUR_DATA"))
    parser.add_argument("--page", type=Path, help="the docs page whose tables to rewrite")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each peer")
    parser.add_argument("--peer-limit", type=float, default=45, help="seconds, without an index")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    options = parser.parse_args()
    chunks = (20_000, 400)
    path = plain_store(
        options.scratch / "reference.zarr", synthetic((20_000, 40_000), chunks), chunks
    )
    bc.build_index(path, overwrite=True)
    for name in options.only:
        os.sync()
        publish(options.page, name, SECTIONS[name](path, options))


if __name__ == "__main__":
    main()
