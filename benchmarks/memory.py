"""Every stage on 16 GB matrices, with two workers of 1 GB each. It needs 40 GB of disk."""

import argparse
import os
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np

import blockcur_dask as bc
from benchmarks.separate_cluster import separate_cluster
from benchmarks.support import megabytes, peak_memory, publish, remove, synthetic, table

CASES = {
    # shape at full size, which side shrinks, the source's chunks, block width, rows, blocks
    "tall": ((1_000_000, 4_000), 0, (2_000, 4_000), 40, 100, 14),
    "wide": ((2_000, 2_000_000), 1, (2_000, 4_000), 4_000, 280, 3),
}


def stages(name, tenth, scratch, cluster):
    """Yields each stage's table row. The tall source is chunked by rows, the wrong way."""
    shape, side, chunks, width, r, g = CASES[name]
    shape = tuple(size // 10 if tenth and axis == side else size for axis, size in enumerate(shape))
    store, out, state = scratch / f"{name}.zarr", scratch / f"{name}-cur.zarr", {}
    source = synthetic(shape, chunks)

    def decompose():
        state["cur"] = cur = bc.decompose(store, n_rows=r, n_blocks=g, seed=0)
        sizes = f"C {megabytes(cur.C.nbytes)} MB, R {megabytes(cur.R.nbytes)} MB"
        read = megabytes(cur.report.bytes_read)
        return f"read {read} MB; {sizes}; estimate {cur.error_estimate:.4f}"

    def svd_and_product():
        u, _, vt = state["cur"].svd(10)
        dask.compute(
            abs(u).sum(), abs(vt).sum(), (state["cur"] @ da.ones(shape[1], dtype="f4")).sum()
        )

    steps = {
        "ingest": lambda: bc.ingest(source, store, block_size=width, index_rows=320) and None,
        "index": lambda: bc.build_index(store, index_rows=360, overwrite=True) and None,
        "decompose": decompose,
        "save": lambda: state["cur"].save(out),
        "exact error": lambda: f"{state['cur'].error(store):.4f}",
        "svd, product": svd_and_product,
        "pca": lambda: f"{bc.pca(store, 10, seed=0).report.share_read:.2f} passes",
    }
    for path in (store, out):
        remove(path)
    for stage, run in steps.items():
        os.sync()  # So that no stage pays for the last one's writes.
        with peak_memory(cluster.pids()) as peaks:
            start, before = time.perf_counter(), cluster.pids()
            note = run()
        seconds, restarts = time.perf_counter() - start, len(set(cluster.pids()) - set(before))
        memory = map(megabytes, (peaks[0], peaks[1], max(peaks[2:])))
        size = f"{name}, {np.prod(shape) * 4 / 1e9:g} GB"
        row = [size, stage, f"{seconds:.1f}", *memory, restarts, note or ""]
        print(*row, flush=True)
        yield row
    for path in (store, out):
        remove(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scratch", type=Path, default=Path("scratch"))
    parser.add_argument("--page", type=Path, help="the docs page whose table to rewrite")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--quick", action="store_true", help="matrices of 1.6 GB instead")
    options, rows = parser.parse_args(), []
    for name in options.only:
        with separate_cluster("1GB") as cluster:
            rows += stages(name, options.quick, options.scratch, cluster)
    header = [
        "matrix",
        "stage",
        "seconds",
        "client MB",
        "scheduler MB",
        "worker MB",
        "restarts",
        "",
    ]
    publish(options.page, "memory", table(header, rows))


if __name__ == "__main__":
    main()
