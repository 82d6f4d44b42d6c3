"""Each method, run until its factors are in memory. Each returns them, to be multiplied later."""

from concurrent.futures import ThreadPoolExecutor
from itertools import chain, product

import dask
import dask.array as da
import numpy as np
import tensorstore
import zarr
from dask_ml.decomposition import TruncatedSVD
from sklearn.utils.extmath import randomized_svd
from threadpoolctl import threadpool_limits

import blockcur_dask as bc
from benchmarks.support import RANK


def lazy(array):
    return da.from_array(array, chunks=array.shards or array.chunks, name=False)


def block_cur(source, seed, n_rows=100, n_blocks=3, **arguments):
    cur = bc.decompose(source, n_rows=n_rows, n_blocks=n_blocks, seed=seed, **arguments)
    return cur, dask.compute(cur.C, cur.U, cur.R)


def svd_compressed(array, seed, power=0, k=RANK):
    u, s, vt = dask.compute(
        *da.linalg.svd_compressed(lazy(array), k, n_power_iter=power, seed=seed)
    )
    return u, np.diag(s), vt


def dask_ml(array, seed):
    model = TruncatedSVD(RANK, algorithm="randomized", n_iter=0, random_state=seed, compute=True)
    scores = model.fit_transform(lazy(array))
    return dask.compute(scores)[0], np.eye(RANK), model.components_


def load_and_randomized_svd(array, seed):
    u, s, vt = randomized_svd(array[:], RANK, n_iter=1, random_state=seed)
    return u, np.diag(s), vt


def column_cur(array, seed, n_rows=100, n_columns=1200):
    """Leverage-score CUR of single columns; each chunk is read once for R and once for C."""
    rng, A = np.random.default_rng(seed), lazy(array)
    R = A[np.sort(rng.choice(A.shape[0], n_rows, replace=False))].compute()
    p = (np.linalg.qr(R.T.astype("f8"))[0] ** 2).sum(axis=1) / n_rows
    columns = np.sort(rng.choice(len(p), n_columns, replace=False, p=p / p.sum()))
    weights = 1 / np.sqrt(p[columns])
    return A[:, columns].compute(), weights[:, None] * np.linalg.pinv(R[:, columns] * weights), R


PEERS = {
    "`svd_compressed(k=40)`": svd_compressed,
    "`svd_compressed`, 1 power iteration": lambda array, seed: svd_compressed(array, seed, 1),
    "dask-ml `TruncatedSVD`": dask_ml,
    "load, then `randomized_svd`": load_and_randomized_svd,
    "single-column CUR on Dask": column_cur,
}


def plain_reads(array, cur, index=None):
    """A function in which zarr alone, on all cores, reads the chunks that a run read."""
    width, rows = (array.shards or array.chunks)[1], np.sort(cur._result.evidence.sampled)
    reads = [(array, np.s_[:, b * width : (b + 1) * width]) for b in cur.blocks]
    if index is None:
        reads += [
            (array.oindex, (rows, slice(j, j + width))) for j in range(0, array.shape[1], width)
        ]
    else:
        group = zarr.open_group(index, mode="r")
        values, height = group["values"], group["values"].chunks[0]
        held = np.unique(np.flatnonzero(np.isin(group["rows"][:], rows)) // height)
        reads += [(values, slice(i * height, (i + 1) * height)) for i in held]
        reads += [(group[name], slice(None)) for name in ("moments", "sketch")]

    def read_all(_):
        with ThreadPoolExecutor(2 * dask.system.CPU_COUNT) as pool:
            return sum(pool.map(lambda pair: pair[0][pair[1]].size, reads))

    return read_all


def tensorstore_reads(path, cur):
    """A function in which TensorStore, a compiled reader, reads a run's rows and blocks."""
    spec = {"driver": "zarr3", "kvstore": {"driver": "file", "path": str(path.resolve())}}
    rows = np.sort(cur._result.evidence.sampled)
    blocks = np.split(cur.columns, len(cur.blocks))

    def read_all(_):
        array = tensorstore.open(spec).result()
        sizes = [array[rows].read().result().size]
        reads = [array[:, int(block[0]) : int(block[-1]) + 1].read() for block in blocks]
        return sum(sizes + [read.result().size for read in reads])

    return read_all


def thinned(factors):
    """Two thin matrices with the same product."""
    left, core, right = factors
    return (left @ core).astype("f4"), right.astype("f4")


def errors(array, products):
    """The exact relative error of each pair of thin matrices, in one pass of plain NumPy."""
    height, width = array.chunks

    def of_chunk(at):
        rows, columns = slice(at[0], at[0] + height), slice(at[1], at[1] + width)
        part = array[rows, columns]
        residuals = (left[rows] @ right[:, columns] - part for left, right in products)
        return [np.vecdot(each, each).sum(dtype="f8") for each in chain([part], residuals)]

    starts = product(range(0, array.shape[0], height), range(0, array.shape[1], width))
    with ThreadPoolExecutor(dask.system.CPU_COUNT) as pool, threadpool_limits(1):
        norm, *squares = np.sum(list(pool.map(of_chunk, starts)), axis=0)
    return np.sqrt(squares / norm)
