"""Adding 1% to the reference: an update's time and reads, beside doing it all again."""

import argparse
import os
import shutil
import statistics
import time
import warnings
from pathlib import Path

import dask.array as da
import zarr
from zarr.storage import LocalStore

import blockcur_dask as bc
from benchmarks.datasets import REFERENCE
from benchmarks.support import publish, table
from tests.support import RecordingStore

NEW_ROWS = 200
ROUNDS = 3


def seconds(call, *arguments, **options):
    start = time.perf_counter()
    call(*arguments, **options)
    return time.perf_counter() - start


def old_chunks(store, bands):
    """How many chunks a recording store gave from the first so many bands."""
    return sum(int(key.split("/")[1]) < bands for key, _ in store.chunk_reads())


def of_an_index(A, new, folder, height):
    """Zarr appends to a store of such chunks. Its index is updated, and another is rebuilt."""
    path = folder / "foreign.zarr"
    array = zarr.create_array(path, shape=A.shape, chunks=(height, A.chunksize[1]), dtype=A.dtype)
    da.store(A, array, lock=False)
    index = bc.build_index(path)
    os.sync()  # So that writing the old rows to disk is not timed.
    rounds = []
    for i in range(ROUNDS):
        bands = array.shape[0] // height
        array.append(new + i)
        update = seconds(bc.build_index, path, update=True)
        rounds.append((update, seconds(bc.build_index, path, folder / f"index-{i}")))
    array.append(new)
    bc.build_index(store := RecordingStore.at(path), index, update=True)
    return rounds, old_chunks(store, bands)


def of_a_store(source, new, folder):
    """Rows are appended to an ingested store, and the same matrix is ingested again."""
    path = folder / "ingested.zarr"
    array = bc.ingest(source, path)
    os.sync()
    rounds = []
    for i in range(ROUNDS):
        append = seconds(bc.ingest, new + i, path, append=True)
        rounds.append((append, seconds(bc.ingest, path, folder / "again.zarr")))
        shutil.rmtree(folder / "again.zarr")
    bc.ingest(new + ROUNDS, store := RecordingStore(LocalStore(path)), append=True)
    return rounds, old_chunks(store, array.shape[0] // array.chunks[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scratch", type=Path, default="scratch")
    parser.add_argument("--page", type=Path, help="the docs page whose table to rewrite")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bc.BlockCURWarning)
    source = REFERENCE.open(options.scratch)
    A = da.from_zarr(source)
    new = A[:NEW_ROWS].compute()[::-1]
    folder = options.scratch / "growth"
    cases = {
        "`update=True`, chunks of 20,000 x 400": lambda: of_an_index(A, new, folder, 20_000),
        "`update=True`, chunks of 1,000 x 400": lambda: of_an_index(A, new, folder, 1000),
        "`append=True`": lambda: of_a_store(source, new, folder),
    }
    rows = []
    for name, case in cases.items():
        shutil.rmtree(folder, ignore_errors=True)
        rounds, read = case()
        (first, *later), wholes = zip(*rounds, strict=True)
        whole = statistics.median(wholes)
        cells = [f"{each:.2f} ({whole / each:.1f}x)" for each in (first, statistics.median(later))]
        rows.append([name, f"{whole:.2f}", *cells, read])
    shutil.rmtree(folder)
    header = [
        "call",
        "s to do it all again",
        "s, the first 1%",
        "s, each later 1%",
        "old chunks read",
    ]
    publish(options.page, "growth", table(header, rows))


if __name__ == "__main__":
    main()
