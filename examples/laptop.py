"""Decompose a matrix that is larger than this computer's memory, on threads.

    python examples/laptop.py                        # a small generated matrix
    python examples/laptop.py data.nc work --rank 40 --memory-limit 4GB

The source is copied once into `work`, in column blocks and with a row index. Every later run reads
a small share of that copy. If the copy is interrupted, running the script again resumes it.
"""

import argparse
import tempfile
from pathlib import Path

import dask
import numpy as np

import blockcur_dask as bc


def generate(path: Path) -> Path:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(2000, 8)) @ rng.normal(size=(8, 3000))
    np.save(path, (A + 0.05 * rng.normal(size=A.shape)).astype("f4"))
    return path


def run(source: str | Path, work: Path, rank: int, variable: str | None) -> None:
    matrix, result = work / "matrix.zarr", work / "result.zarr"
    try:
        bc.ingest(source, matrix, variable=variable)
    except FileExistsError:
        print(f"Using the copy in {matrix}; remove it if the source has changed.")

    print(bc.plan(matrix, rank=rank, seed=0))
    cur = bc.decompose(matrix, rank=rank, seed=0)
    print(cur)
    cur.save(result, overwrite=True)

    # A saved result needs no source, and reads only the parts of C and R that are used.
    print("A corner of the approximation:", bc.load(result)[:2, :4].compute(), sep="\n")
    print(f"Exact error, from one pass: {cur.error(matrix):.3g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("source", nargs="?", help="a file, a Zarr store or a URL")
    parser.add_argument("work", nargs="?", help="a folder for the copy and the result")
    parser.add_argument("--rank", type=int, default=8)
    parser.add_argument("--variable", help="which array of a group or file")
    parser.add_argument("--memory-limit", default="2GB", help="C and R spill to disk to keep to it")
    given = parser.parse_args()
    if given.source and not given.work:
        parser.error("name a folder for the copy and the result")
    with (
        tempfile.TemporaryDirectory() as scratch,
        dask.config.set({"blockcur.memory-limit": given.memory_limit}),
    ):
        source = given.source or generate(Path(scratch, "source.npy"))
        run(source, Path(given.work or scratch), given.rank, given.variable)


if __name__ == "__main__":
    main()
