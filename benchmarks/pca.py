"""`bc.pca` beside its peers on the 3.2 GB reference matrix, and its accuracy on real data.

Each method runs in a process of its own, and leaves its times and its answer in the scratch folder.
So `--methods` can time a few at once, and the table takes whatever is there.
"""

import argparse
import multiprocessing
import os
import statistics
import time
import warnings
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr

import blockcur_dask as bc
from benchmarks.support import cached, machine, plain_store, publish, synthetic, table
from blockcur_dask.sizes import SIZES

K, SHAPE, CHUNKS = 10, (20_000, 40_000), (20_000, 400)
REAL = ("arcene", "eda_films", "eda_films_phasic", "air_a1b", "hapmap3")


def plain_read(path):
    da.from_zarr(path).map_blocks(lambda chunk: chunk[:1, :1].copy(), chunks=(1, 1)).compute()


def ours(path, seed):
    found = bc.pca(path, K, seed=seed)
    return found.scores, found.components


def svd_compressed(path, seed, k=K, power=0):
    """It is spared the centring: the matrix's means are near 0."""
    lazy = da.linalg.svd_compressed(da.from_zarr(path), k, n_power_iter=power, seed=seed)
    u, s, vt = dask.compute(*lazy)
    return u[:, :K] * s[:K], vt[:K]


def dask_ml(path, seed, power=0):
    from dask_ml.decomposition import PCA

    model = PCA(K, svd_solver="randomized", iterated_power=power, random_state=seed)
    return model.fit_transform(da.from_zarr(path)).compute(), model.components_


def xeofs(path, seed):
    from xeofs.single import EOF

    coords = {"time": np.arange(SHAPE[0]), "x": np.arange(SHAPE[1])}
    model = EOF(K, check_nans=False, compute=False, random_state=seed)
    model.fit(xr.DataArray(da.from_zarr(path), coords), "time").compute()
    return model.scores().transpose("time", ...).values, model.components().values


METHODS = {
    "pca": ("`bc.pca`", ours),
    "svd": ("`svd_compressed(k=10)`", svd_compressed),
    "svd-40": ("`svd_compressed(k=40)`, cut to 10", partial(svd_compressed, k=40)),
    "svd-power": ("`svd_compressed(k=10)`, 1 power iteration", partial(svd_compressed, power=1)),
    "dask-ml": ("dask-ml `PCA`", dask_ml),
    "dask-ml-power": ("dask-ml `PCA`, 1 power iteration", partial(dask_ml, power=1)),
    "xeofs": ("xeofs `EOF` on Dask", xeofs),
}


def timed(name, path, repeats, out, started):
    if name.startswith(("dask-ml", "xeofs")):
        __import__("xeofs" if name == "xeofs" else "dask_ml.decomposition")
    bc.pca(np.eye(3), 1)  # Imports are not timed.
    started.set()
    seconds, reads = [], []
    for seed in range(repeats):
        start = time.perf_counter()
        if (
            name == "pca"
        ):  # They take turns, so that a machine whose speed drifts treats them alike.
            plain_read(str(path))
            reads.append(time.perf_counter() - start)
        start = time.perf_counter()
        answer = METHODS[name][1](str(path), seed)
        seconds.append(time.perf_counter() - start)
        np.savez(out, *answer, seconds=seconds, reads=reads)


def run(name, path, options):
    """Times one method, and stops it once a run has taken over the limit."""
    out, context = options.scratch / f"pca-{name}.npz", multiprocessing.get_context("spawn")
    np.savez(out, seconds=[np.inf], limit=options.limit)
    started = context.Event()
    child = context.Process(target=timed, args=(name, path, options.repeats, out, started))
    child.start()
    started.wait(60)
    child.join(options.limit * options.repeats)
    if child.is_alive():
        child.kill()
    elif child.exitcode:
        out.unlink()
        raise SystemExit(f"{name} failed.")
    print(name, np.load(out)["seconds"].round(2), flush=True)


def errors(path, answers):
    """Each answer's error on the centred matrix, over that of a converged SVD in memory."""
    from sklearn.utils.extmath import randomized_svd

    X = zarr.open_array(path, mode="r")[:]
    X -= X.mean(axis=0, dtype="f8").astype("f4")
    u, s, vt = randomized_svd(X, K, n_oversamples=50, n_iter=2, random_state=0)
    whole = np.vecdot(X, X).sum(dtype="f8")

    def error(left, right):
        L, R = left.astype("f8"), right.astype("f8")
        crossed = np.vdot(L, X @ right.T.astype("f4"))
        return np.sqrt(whole - 2 * crossed + np.vdot(L.T @ L, R @ R.T))

    return {name: error(*answer) / error(u * s, vt) for name, answer in answers.items()}


def speed(path, options):
    files = {name: options.scratch / f"pca-{name}.npz" for name in METHODS}
    saved = {name: np.load(file) for name, file in files.items() if file.exists()}
    answers = {
        name: (each["arr_0"], each["arr_1"]) for name, each in saved.items() if "arr_0" in each
    }
    ratios, reads = errors(path, answers), saved["pca"]["reads"]
    times = {name: each["seconds"] for name, each in saved.items()}

    def timing(seconds):
        middle = statistics.median(seconds)
        spread = f"{min(seconds):.1f} to {max(seconds):.1f}" if len(seconds) > 1 else ""
        return [f"{middle:.1f}", len(seconds), spread, f"{middle / statistics.median(reads):.2f}"]

    rows = [["a plain read, by Dask", *timing(reads), ""]]
    for name, each in saved.items():
        if "limit" in each:
            rows.append([METHODS[name][0], f"stopped at {each['limit']:g}", "", "", "", ""])
        else:
            rows.append([METHODS[name][0], *timing(times[name]), f"{ratios[name]:.4f}"])
    header = ["method", "seconds", "runs", "range", "plain reads", "error over the SVD's"]
    return table(header, rows) + f"\nMeasured on {machine()}.\n"


def accuracy(_, options):
    """The defaults, which solve these small matrices exactly; and passes, forced by small tiles."""
    rows, tile_bytes = [], SIZES.tile_bytes
    warnings.simplefilter("ignore", bc.BlockCURWarning)
    for name in REAL:
        A = np.load(options.data / "matrices" / f"{name}.npz")["A"]
        (m, n), X = A.shape, A - A.mean(axis=0, dtype="f8")
        _, s, Vt = np.linalg.svd(X, full_matrices=False)
        by_columns, by_rows = (da.from_array(A, c) for c in ((m, n // 100), (max(1, m // 100), n)))
        row = [f"{name}, {m:,} x {n:,}"]
        for source, passes in ((A, 1), (by_columns, 1), (by_rows, 1), (by_rows, 3)):
            SIZES.tile_bytes = tile_bytes if source is A else A.size * 2 - 1
            found = bc.pca(source, K, passes=passes, seed=0)
            ratio = np.linalg.norm(X - found.scores @ found.components) / np.linalg.norm(s[K:])
            right = np.abs(np.vecdot(Vt[:K], found.components)) >= 0.99
            wrongly = (found.settled & ~right).sum()
            row.append(f"{ratio:.4f}, {right.sum()}, {found.settled.sum()}" + "!" * wrongly)
        rows.append(row)
    SIZES.tile_bytes = tile_bytes
    routes = ["defaults", "column chunks, 1 pass", "row chunks, 1 pass", "row chunks, 3 passes"]
    return table(["matrix", *routes], rows)


def main():
    sections = {"speed": speed, "accuracy": accuracy}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scratch", type=Path, default=Path("scratch"))
    parser.add_argument("--store", type=Path, help="the reference matrix, if it is made already")
    parser.add_argument("--data", type=Path, default=os.environ.get("BLOCKCUR_DATA"))
    parser.add_argument("--page", type=Path, help="the docs page whose tables to rewrite")
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--tables", nargs="*", choices=sections, default=list(sections))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--limit", type=float, default=60, help="seconds for one run")
    options = parser.parse_args()
    options.scratch.mkdir(parents=True, exist_ok=True)
    path = options.store
    if path is None and (options.methods or "speed" in options.tables):
        path = plain_store(options.scratch / "reference.zarr", synthetic(SHAPE, CHUNKS), CHUNKS)
    for name in options.methods:
        run(name, cached(path), options)
    for name in options.tables:
        if name == "accuracy" and options.data is None:
            print("The accuracy table needs real data: pass --data, or set BLOCKCUR_DATA.")
        else:
            publish(options.page, f"pca-{name}", sections[name](path, options))


if __name__ == "__main__":
    main()
