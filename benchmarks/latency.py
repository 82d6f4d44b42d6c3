"""Sequential round trips to S3, counted at a server on loopback that delays every answer.

A call's round trips are its longest chain of requests of which each began after the last ended.
The delay must be well over the time that this machine takes to send a batch of requests.
"""

import argparse
import os
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import blockcur_dask as bc
from benchmarks.simulated import low_rank
from benchmarks.support import print_table
from tests.s3_server import ENVIRONMENT, s3_server


def round_trips(s3, call, delay):
    """A call's round trips, and its number of requests."""
    chains = [0]  # The length of the chain that ends with each request, in order of arrival.

    def hold(request):
        chains.append(1 + chains[len(s3.requests)])  # The server lists those that it has answered.
        time.sleep(delay)

    s3.requests.clear()
    s3.fault = hold
    call()
    return max(chains), len(s3.requests)


def calls(bucket, **access):
    """Writes some stores, and gives each call to measure, by name."""
    A = low_rank((4000, 2000), (4000, 2000)).compute()
    bc.ingest(A, f"{bucket}/ingested.zarr", block_size=20, index_rows=512, **access)
    coords = {"time": pd.date_range("2000", periods=300), "y": np.arange(20), "x": np.arange(30)}
    field = xr.DataArray(A[:300, :600].reshape(300, 20, 30), coords, name="t").chunk(y=2)
    for name, step in (("group.zarr", 300), ("appended.zarr", 1)):
        field.to_zarr(f"{bucket}/{name}", encoding={"time": {"chunks": (step,)}}, **access)
    bc.build_index(f"{bucket}/group.zarr", **access)
    cur = bc.decompose(A, n_rows=40, n_blocks=5, seed=0)
    return {
        "indexed `decompose`, 200 rows, 40 blocks": lambda: bc.decompose(
            f"{bucket}/ingested.zarr", n_rows=200, n_blocks=40, seed=0, index=True, **access
        ),
        "`plan` on an indexed xarray group": lambda: bc.plan(f"{bucket}/group.zarr", **access),
        "`plan`, time axis in 300 chunks": lambda: bc.plan(f"{bucket}/appended.zarr", **access),
        "`save`": lambda: cur.save(f"{bucket}/result", **access),
        "`save` with `overwrite`": lambda: cur.save(f"{bucket}/result", overwrite=True, **access),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--delay", type=float, default=0.5, help="seconds before each answer")
    delay = parser.parse_args().delay
    warnings.simplefilter("ignore")
    os.environ.update(ENVIRONMENT)
    with s3_server() as s3:
        measured = calls(s3.new_bucket(), storage_options=s3.options)
        rows = [[name, *round_trips(s3, call, delay)] for name, call in measured.items()]
    print_table(["call", "round trips", "requests"], rows)


if __name__ == "__main__":
    main()
