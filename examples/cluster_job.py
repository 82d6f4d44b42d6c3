"""Index, decompose and save a Zarr store on a Dask cluster.

    python examples/cluster_job.py                   # two local workers, a small generated matrix
    python examples/cluster_job.py s3://bucket/a.zarr s3://bucket/a-cur.zarr --scheduler ADDRESS

The scheduler and the workers need blockcur_dask installed. Workers read and write the stores
themselves, so each needs them at the same path or URL, and its own credentials for a bucket.
"""

import argparse
import contextlib
import tempfile
from pathlib import Path

import numpy as np
import zarr
from distributed import Client

import blockcur_dask as bc


def generate(path: Path) -> Path:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(2000, 8)) @ rng.normal(size=(8, 3000))
    A += 0.05 * rng.normal(size=A.shape)
    zarr.create_array(path, data=A.astype("f4"), chunks=(2000, 50))
    return path


def connect(address: str | None) -> Client:
    if address is not None:
        return Client(address)
    return Client(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )


def run(source: str | Path, out: str | Path, rank: int, variable: str | None) -> None:
    # One pass, once: later runs find the index and read only it and their blocks.
    with contextlib.suppress(FileExistsError):
        bc.build_index(source, variable=variable)
    cur = bc.decompose(source, variable=variable, rank=rank, seed=0)
    print(cur)
    print(f"R's SVD ran on the {cur.report.svd_location}.")
    # C, U and R are on the workers, and go when the client closes.
    cur.save(out)
    print(f"Saved to {out}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("source", nargs="?", help="a Zarr store, chunked in column blocks")
    parser.add_argument("out", nargs="?", help="a new path or URL for the result")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="by default, a local cluster")
    parser.add_argument("--rank", type=int, default=8)
    parser.add_argument("--variable", help="which array of a group")
    given = parser.parse_args()
    if given.source and not given.out:
        parser.error("name a path or URL for the result")
    with tempfile.TemporaryDirectory() as scratch, connect(given.scheduler) as client:
        print(f"Dashboard: {client.dashboard_link}")
        source = given.source or generate(Path(scratch, "a.zarr"))
        run(source, given.out or Path(scratch, "result.zarr"), given.rank, given.variable)


if __name__ == "__main__":
    main()
