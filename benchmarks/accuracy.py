"""Errors, estimates and `tol` on public data, beside plain NumPy and other libraries."""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import scipy.linalg.interpolative
from skmatter.feature_selection import CUR
from zarr.storage import MemoryStore

import blockcur_dask as bc
from benchmarks import new_rows
from benchmarks.full_knowledge import full_knowledge_error
from benchmarks.purposes import targets_table
from benchmarks.support import load as load_stored
from benchmarks.support import publish, table

CASES = [
    ("arcene", 12, 60, 10),
    ("arcene", 12, 60, 5),
    ("arcene", 100, 100, 5),
    ("eda_films_phasic", 60, 20, 10),
    ("eda_films_phasic", 120, 20, 7),
    ("eda_films", 120, 20, 7),
    ("air_a1b", 49, 40, 4),
    ("hapmap3", 200, 100, 7),
]
METHODS = {
    "Algorithm 1": {"selection": "leverage", "core": "pinv"},
    "uniform blocks, ridge": {"selection": "uniform"},
    "uniform rows": {"row_selection": "uniform"},
    "default": {},
    "adaptive rows": {"row_selection": "adaptive"},
}
BOTH_WAYS = [
    ("arcene", 12, 60, 5),
    ("arcene", 12, 10, 10),
    ("eda_films", 120, 10, 7),
    ("eda_films_phasic", 120, 10, 7),
    ("air_a1b", 49, 40, 4),
    ("air_a1b", 49, 10, 4),
    ("hapmap3", 200, 40, 4),
    ("arcene.T", 5, 30, 8),
    ("eda_films.T", 2, 12, 4),
    ("eda_films_phasic.T", 2, 12, 4),
    ("air_a1b.T", 6, 20, 5),
    ("hapmap3.T", 20, 40, 4),
]
TOLERANCES = [
    ("arcene", 12, 0.25),
    ("arcene", 12, 0.2),
    ("eda_films", 120, 0.25),
    ("air_a1b", 49, 0.0015),
    ("air_a1b", 49, 0.0011),
    ("hapmap3", 200, 0.6),
]


def load(data, name):
    if name.endswith(".T"):
        return np.ascontiguousarray(load(data, name.removesuffix(".T")).T)
    A = load_stored(data, name)
    return np.maximum(A, 0) if name == "hapmap3" else A  # -1 marks a missing genotype.


def runs(A, seeds, source=None, **arguments):
    """Columns: exact error by NumPy, estimate, its interval, and the share read."""
    found, exact = [], A.astype(float)
    for seed in range(seeds):
        cur = bc.decompose(A if source is None else source, seed=seed, **arguments)
        C, U, R = (np.asarray(factor) for factor in (cur.C, cur.U, cur.R))
        error = np.linalg.norm(exact - C @ U @ R) / np.linalg.norm(exact)
        found.append((error, cur.error_estimate, *cur.error_interval, cur.report.share_read))
    return np.array(found).T


def methods(options):
    errors, estimates = [], []
    for name, s, r, g in CASES:
        A, case = load(options.data, name), [name, s, r, g]
        sizes = {"block_size": s, "n_rows": r, "n_blocks": g}
        found = {key: runs(A, options.seeds, **sizes, **how) for key, how in METHODS.items()}
        values = np.linalg.svd(A.astype(float), compute_uv=False)
        bound = np.linalg.norm(values[min(r, g * s) :]) / np.linalg.norm(values)
        cells = [f"{np.median(each[0]):.3g} ({each[0].max():.3g})" for each in found.values()]
        errors.append([*case, *cells, f"{full_knowledge_error(A, s, r, g):.3g}", f"{bound:.3g}"])
        exact, estimate, low, high, _ = found["uniform rows"]
        close, held = np.abs(estimate / exact - 1), (low <= exact) & (exact <= high)
        shares = [np.mean(close <= 0.1), close.max(), held.mean(), np.median((high - low) / exact)]
        estimates.append([*case, len(A), *(f"{share:.0%}" for share in shares)])
    sizes = ["matrix", "s", "r", "g"]
    publish(
        options.page, "errors", table([*sizes, *METHODS, "full knowledge", "SVD bound"], errors)
    )
    header = [*sizes, "m", "within 10%", "worst miss", "interval holds", "width / error"]
    publish(options.page, "estimates", table(header, estimates))


def pools(options):
    """Errors over the full-knowledge CUR's, without an index and with one."""
    rows, ratios = [], []
    for name, s, r, g in BOTH_WAYS:
        A, sizes = load(options.data, name), {"block_size": s, "n_rows": r, "n_blocks": g}
        best, indexed = full_knowledge_error(A, s, r, g), bc.ingest(A, MemoryStore(), block_size=s)
        ways = [(None, "uniform"), (None, None), (indexed, None)]
        found = [runs(A, options.seeds, at, row_selection=how, **sizes)[0] for at, how in ways]
        ratios.append(np.median(found, axis=1) / best)
        rows.append([name, s, r, g, f"{best:.3g}", *(f"{each:.3f}" for each in ratios[-1])])
    means = np.exp(np.log(ratios).mean(axis=0))
    rows.append(["geometric mean", "", "", "", "", *(f"{each:.3f}" for each in means)])
    header = ["matrix", "s", "r", "g", "full knowledge", "uniform rows", "default", "with an index"]
    publish(options.page, "pools", table(header, rows))


def designs(options):
    errors, bars = new_rows.design_tables(options.data)
    publish(options.page, "designs", errors)
    publish(options.page, "error bars", bars)


def peers(options):
    publish(options.page, "peers", new_rows.peers_table(options.data))


def readings(options):
    publish(options.page, "readings", new_rows.readings_table(options.data))


def tall(options):
    publish(options.page, "tall", new_rows.tall_table(options.data))


def typical(options):
    publish(options.page, "typical", new_rows.typical_table(options.data))


def targets(options):
    publish(options.page, "targets", targets_table())


def tolerances(options):
    rows = []
    for name, s, tol in TOLERANCES:
        exact, estimate, *_, share = runs(
            load(options.data, name), options.seeds, block_size=s, tol=tol, center=False
        )
        shares = [np.mean(estimate <= tol), np.mean(exact <= 1.1 * tol), np.median(share)]
        rows.append([name, s, tol, f"{exact.max() / tol:.2f}", *(f"{each:.0%}" for each in shares)])
    header = ["matrix", "s", "`tol`", "worst error / `tol`", "reached", "within 1.1 `tol`", "read"]
    publish(options.page, "tol", table(header, rows))


def libraries(options):
    """Columns are compared by the error of projecting A on them, which needs no rows."""
    rows = []
    for name, s, r, g in [CASES[1], CASES[0], ("air_a1b", 7, 40, 4), ("hapmap3", 20, 100, 4)]:
        A = load(options.data, name).astype(float)
        c, chunks = g * s, -(-A.shape[1] // s)
        chosen = [
            bc.decompose(A, block_size=s, n_rows=r, n_blocks=g, seed=0).columns,
            CUR(n_to_select=c).fit(A).selected_idx_,
            scipy.linalg.interpolative.interp_decomp(A, c, rand=False)[0][:c],
        ]
        cells = []
        for columns in chosen:
            residual = A - A[:, columns] @ np.linalg.lstsq(A[:, columns], A)[0]
            error = np.linalg.norm(residual) / np.linalg.norm(A)
            cells.append(f"{error:.3g} in {len(set(columns // s))}")
        rows.append([name, c, chunks, *cells])
    header = [
        "matrix",
        "columns",
        "chunks",
        "Block CUR",
        "scikit-matter CUR",
        "SciPy `interp_decomp`",
    ]
    publish(options.page, "libraries", table(header, rows))


OF_DESIGNS = (designs, peers, readings, tall, targets)
OF_DECOMPOSITIONS = (methods, pools, tolerances, libraries, typical)
SECTIONS = {run.__name__: run for run in (*OF_DESIGNS, *OF_DECOMPOSITIONS)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    data = os.environ.get("BLOCKCUR_DATA")
    parser.add_argument("--data", type=Path, default=data, required=data is None)
    parser.add_argument("--page", type=Path, help="the docs page whose tables to rewrite")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", bc.BlockCURWarning)
    warnings.filterwarnings("ignore", module="pysensors")
    for name in options.only:
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
