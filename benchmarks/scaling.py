"""Costs that must stay small as a matrix grows: choosing, planning, the scheduler, sparse input."""

import argparse
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np
import scipy.sparse
from distributed import Client

import blockcur_dask as bc
from benchmarks.separate_cluster import separate_cluster
from benchmarks.support import measure, megabytes, peak_memory, publish, remove, synthetic, table


def in_memory(m, n):
    return synthetic((m, n), (m, 10_000)).compute().astype(float)


def choosing_seconds(A, **sizes):
    seconds = bc.decompose(A, seed=0, **sizes).report.seconds
    return seconds["scoring blocks"] + seconds["choosing blocks"]


def many_blocks(_):
    seconds = choosing_seconds(in_memory(200, 200_000), n_rows=100, n_blocks=20, block_size=20)
    yield "choosing 20 of 10,000 blocks of 20, from 100 rows", f"{seconds:.1f} s"


def many_rows(_):
    A = in_memory(2200, 12_000)
    svd = measure(lambda _: np.linalg.svd(A[:2000], full_matrices=False) and None, 1).seconds
    for g in (6, 20):
        seconds = choosing_seconds(A, n_rows=2000, n_blocks=g, block_size=120)
        found = f"{seconds:.1f} s; NumPy's SVD of R takes {svd:.1f} s"
        yield f"choosing {g} of 100 blocks of 120, from 2,000 rows", found


def many_chunks(scratch):
    for blocks in (1_000, 100_000):
        store, tasks, running = scratch / "many.zarr", [], []
        remove(store)
        bc.ingest(synthetic((400, 200_000), (400, 10_000)), store, block_size=200_000 // blocks)

        def counting(graph, keys, tasks=tasks, running=running, **options):
            tasks.append(len(graph))
            start = time.perf_counter()
            results = dask.threaded.get(graph, keys, **options)
            running.append(time.perf_counter() - start)
            return results

        sizes = {"n_rows": 50, "n_blocks": 10, "seed": 0}
        planning = measure(lambda _, store=store, sizes=sizes: bc.plan(store, **sizes), 3).seconds
        with dask.config.set(scheduler=counting):
            run = measure(lambda _, store=store, sizes=sizes: bc.decompose(store, **sizes), 1)
        found = (
            f"plan {planning:.2f} s; a run takes {run.seconds:.2f} s in {sum(tasks)} tasks, of "
            f"which {run.seconds - sum(running):.2f} s is planning and building graphs"
        )
        yield f"400 x 200,000 in {blocks:,} column chunks, indexed", found
        remove(store)


def _ping(address, ready, stop, waits):
    with Client(address) as client:
        ready.set()
        times = []
        while not stop.wait(0.01):
            start = time.time()
            client.sync(client.scheduler.identity, n_workers=0)
            times.append((start, time.time() - start))
        waits.put(times)


def responsiveness(scratch):
    store, spawn = scratch / "svd.zarr", multiprocessing.get_context("spawn")
    remove(store)
    bc.ingest(synthetic((4000, 12_000), (4000, 120)), store, index_rows=2200)
    with separate_cluster("4GB") as cluster:
        ready, stop, waits = spawn.Event(), spawn.Event(), spawn.Queue()
        other = spawn.Process(
            target=_ping, args=(cluster.client.scheduler.address, ready, stop, waits)
        )
        other.start()
        ready.wait()
        with peak_memory([cluster.scheduler_pid]) as peak:
            report = bc.decompose(store, n_rows=2000, n_blocks=6, seed=0).report
        stop.set()
        longest = max(wait for _, wait in waits.get())
        other.join()
    remove(store)
    yield (
        f"another client's longest wait in a run with r = 2,000 (SVD on the {report.svd_location})",
        f"{longest * 1000:.0f} ms; the SVD takes {report.seconds['SVD of R']:.1f} s and the "
        f"scheduler peaks at {megabytes(peak[0])} MB",
    )


def _sparse_run(path):
    with peak_memory([os.getpid()]) as peak:
        A, start = scipy.sparse.load_npz(path), time.perf_counter()
        cur = bc.decompose(A, n_rows=200, n_blocks=5, seed=0)
        dask.compute(cur.C, cur.U, cur.R)
        seconds = time.perf_counter() - start
        cur.error(A)
    return f"{seconds:.1f} s; the process peaks at {megabytes(peak[0])} MB, exact error included"


def sparse(scratch):
    path = scratch / "sparse.npz"
    A = scipy.sparse.random_array((200_000, 100_000), density=0.0005, rng=0, format="csr")
    scipy.sparse.save_npz(path, A, compressed=False)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        found = fresh.submit(_sparse_run, path).result()
    path.unlink()
    yield "200,000 x 100,000 with 0.05% non-zeros, 200 rows, 5 blocks", found


CASES = {run.__name__: run for run in (many_blocks, many_rows, many_chunks, responsiveness, sparse)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scratch", type=Path, default=Path("scratch"))
    parser.add_argument("--page", type=Path, help="the docs page whose table to rewrite")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    options.scratch.mkdir(parents=True, exist_ok=True)
    rows = [row for name in options.only for row in CASES[name](options.scratch)]
    publish(options.page, "scaling", table(["case", "measured"], rows))


if __name__ == "__main__":
    main()
