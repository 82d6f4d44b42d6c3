"""Designs on rows that they did not see, beside plain NumPy and other libraries."""

import itertools
from dataclasses import dataclass

import numpy as np
import xarray as xr
import zarr
from zarr.storage import MemoryStore

import blockcur_dask as bc
from benchmarks import datasets
from benchmarks.plain_design import Ridge, greedy_columns, root
from benchmarks.support import lacking, load, table

FIELDS = {
    "air_a1b": ("A1B_north_america.nc", "air_temperature"),
    "ostia": ("ostia_monthly.nc", "surface_temperature"),
    "sst": ("sst_ndjfm_anom.nc", "sst"),
}
PACKAGED = {"fashion": datasets.FASHION, "video": datasets.VIDEO}
SPLITS = 10
SPLITS_OF_READINGS = 30
"""On ostia's 54 rows, one split's gain from costs is 0.011, give or take 0.014."""
MOST_COLUMNS_FOR_PEERS = 10_000
"""With more, they take minutes."""
MOST_NEW_ENTRIES = 30_000_000


@dataclass(frozen=True)
class Case:
    name: str
    count: int
    width: int = 1
    """For the video, a region's side."""
    splits: int = SPLITS

    @property
    def label(self):
        kind = f"runs of {self.width}" if self.width > 1 else "columns"
        if self.name == "video":
            kind = f"regions of {self.width} x {self.width}"
        return [self.name, f"{self.count} {kind}"]

    def blocks(self, A):
        numbers = np.arange(A[0].size).reshape(A.shape[1:])
        starts = itertools.product(*(range(0, size, self.width) for size in numbers.shape))
        return [numbers[tuple(slice(i, i + self.width) for i in at)].ravel() for at in starts]

    def source(self, rows):
        return xr.DataArray(rows, dims=("time", "y", "x")) if rows.ndim == 3 else rows

    def blocking(self, A):
        return {"block_size": dict.fromkeys("yx", self.width) if A.ndim == 3 else self.width}


CASES = [
    Case("fashion", 50, splits=1),
    Case("fashion", 6, 14, splits=1),
    Case("video", 10, 48, splits=1),
    Case("air_a1b", 10),
    Case("air_a1b", 4, 49),
    Case("ostia", 10),
    Case("sst", 10),
    Case("eda_films", 10),
    Case("eda_films", 7, 120),
    Case("hapmap3", 20, splits=1),
]


def ocean_points(data, name):
    """A field as (time, point), without its masked points."""
    file, variable = FIELDS[name]
    field = xr.load_dataset(data / "files" / file, decode_times=False)[variable]
    return field.stack(point=field.dims[1:]).dropna("point").astype(float)


def matrix(data, name):
    if name in PACKAGED:
        if cure := lacking(PACKAGED[name].needs):
            raise SystemExit(f"{name} needs {cure}.")
        return np.asarray(PACKAGED[name].make())
    if name in FIELDS:
        return ocean_points(data, name).to_numpy()
    A = load(data, name).astype(float)
    return A.clip(0) if name == "hapmap3" else A  # -1 marks a missing genotype.


def split(A, seed):
    """A random three quarters of the rows, and the others. With no seed, the first and the last."""
    order = np.arange(len(A)) if seed is None else np.random.default_rng(seed).permutation(len(A))
    train, new = np.split(order, [3 * len(A) // 4])
    step = -(-len(new) * A[0].size // MOST_NEW_ENTRIES)
    return A[train], flat(A[new[::step]])


def flat(A):
    return A.reshape(len(A), -1).astype(np.result_type(A.dtype, "f4"), copy=False)


def completed(result, new):
    return np.asarray(result.complete(new[:, result.columns])).reshape(new.shape)


def honesty(design, new, error):
    """`completion_error` over the truth, and the share of unread entries in the 90% band."""
    low, high = (np.asarray(end).reshape(new.shape) for end in design.interval(new))
    inside = np.delete((low <= new) & (new <= high), design.columns, axis=1)
    return [design.completion_error / error, inside.mean()]


def one_split(case, A, seed):
    train, new = split(A, seed)
    ridge = Ridge(flat(train))
    source = case.source(train)
    how = {"n_blocks": case.count, "seed": seed}
    design = bc.design(source, **case.blocking(A), **how)
    error = ridge.error(new, completed(design, new))
    best = ridge.error_of(new, greedy_columns(ridge, case.blocks(A), case.count))
    store = bc.ingest(source, MemoryStore(), **case.blocking(A))
    ingested = ridge.error(new, completed(bc.design(store, **how), new))
    cur = bc.decompose(source, center=True, **case.blocking(A), **how)
    of_cur = ridge.error(new, completed(cur, new)) / ridge.error_of(new, cur.columns)
    return [error, error / best, ingested / best, of_cur, *honesty(design, new, error)]


def later_period(case, A):
    train, new = split(A, None)
    design = bc.design(case.source(train), n_blocks=case.count, seed=0, **case.blocking(A))
    mean = train.mean(axis=0).ravel()
    error = np.linalg.norm(completed(design, new) - new) / np.linalg.norm(new - mean)
    return [error, *honesty(design, new, error)]


def design_tables(data):
    """The errors, and how true the error bars are."""
    errors = []
    bars = []
    ratios = []
    for case in CASES:
        A = matrix(data, case.name)
        found = np.mean([one_split(case, A, seed) for seed in range(case.splits)], axis=0)
        ratios.append(found[1:4])
        errors.append([*case.label, *(f"{each:.3f}" for each in found[:4])])
        later = ["", "", ""]
        if case.name in (*FIELDS, "video"):
            error, ratio, inside = later_period(case, A)
            later = [f"{error:.3f}", f"{ratio:.2f}", f"{inside:.0%}"]
        bars.append([*case.label, f"{found[4]:.2f}", f"{found[5]:.0%}", *later])
        print(*errors[-1], *bars[-1][2:], flush=True)
    means = np.exp(np.log(ratios).mean(axis=0))
    errors.append(["geometric mean", "", "", *(f"{each:.3f}" for each in means)])
    over = ["over NumPy's", "ingested, over NumPy's", "`cur.complete` over a ridge"]
    honest = ["expected / true", "in the band"]
    return (
        table(["data", "blocks", "error", *over], errors),
        table(["data", "blocks", *honest, "later: error", *honest], bars),
    )


def pysensors_models(Z, count, seed, optimizer=None):
    """With a quarter, a half, three quarters and all of the modes that its points allow."""
    from pysensors import SSPOR, basis

    most = min(count, len(Z) - 1)
    for modes in sorted({max(1, most * quarters // 4) for quarters in (1, 2, 3, 4)}):
        svd = basis.SVD(n_basis_modes=modes, random_state=seed)
        yield SSPOR(svd, optimizer, n_sensors=count).fit(Z, seed=seed, quiet=True)


def peers_split(A, count, seed):
    """Each library's columns get the yardstick's ridge fit; PySensors its own, if better."""
    from adelie.solver import css_cov
    from skmatter.feature_selection import CUR

    train, new = split(A, seed)
    ridge = Ridge(flat(train))
    Z = root(ridge.Z.T.astype(float)).T  # The same covariance, in fewer rows.
    ours = ridge.error(new, completed(bc.design(train, n_blocks=count, seed=seed), new))
    swapped = css_cov(np.asfortranarray(Z.T @ Z), count, method="swapping").subset
    sensed = []
    for model in pysensors_models(Z, count, seed):
        at = model.get_selected_sensors()
        own = model.predict(new[:, at] - ridge.mean[at], method="unregularized")
        sensed += [ridge.error(new, own + ridge.mean), ridge.error_of(new, at)]
    matter = [CUR(n_to_select=count, k=k).fit(Z).selected_idx_ for k in (1, 3)]
    matter = [ridge.error_of(new, at) for at in matter]
    return [ours, ridge.error_of(new, np.array(swapped)), min(sensed), min(matter)]


def peers_table(data):
    rows = []
    for case in (each for each in CASES if each.width == 1):
        A = matrix(data, case.name)
        if A.shape[1] > MOST_COLUMNS_FOR_PEERS:
            continue
        found = np.mean([peers_split(A, case.count, s) for s in range(min(5, case.splits))], axis=0)
        cells = [f"{each:.3f}" for each in found]
        rows.append([case.name, case.count, *(f"**{c}**" if c == min(cells) else c for c in cells)])
        print(*rows[-1], flush=True)
    return table(["data", "columns", "`design`", "adelie", "PySensors", "scikit-matter"], rows)


def failures_split(A, seed):
    """With 2 of 10 readings failed: our error over a refit's, and that of filling in means."""
    train, new = split(A, seed)
    ridge = Ridge(train)
    design = bc.design(train, n_blocks=10, seed=seed)
    is_live = np.random.default_rng(seed).permutation(10) >= 2
    refit = ridge.error_of(new, design.columns[is_live])
    found = []
    for filler in (np.nan, ridge.mean[design.columns]):
        readings = np.where(is_live, new[:, design.columns], filler)
        found.append(ridge.error(new, design.complete(readings)) / refit)
    return found


def noise_split(A, seed):
    """With 30 readings whose noise is half a usual column's deviation: ours, and PySensors'."""
    train, new = split(A, seed)
    ridge = Ridge(train)
    noise = 0.5 * np.sqrt(np.mean(ridge.Z**2))
    noisy = new + noise * np.random.default_rng(seed).standard_normal(new.shape)
    design = bc.design(train, n_blocks=30, noise=noise, seed=seed)
    sensed = []
    for model in pysensors_models(ridge.Z, 30, seed):
        at = model.get_selected_sensors()
        for fit in ({"method": "unregularized"}, {"noise": noise}):
            whole = model.predict(noisy[:, at] - ridge.mean[at], **fit) + ridge.mean
            sensed.append(ridge.error(new, whole))
    return [ridge.error(new, completed(design, noisy)), min(sensed)]


def costs_split(A, costs, seed, max_cost=20):
    """Ours; our cost-blind order, as far as the money goes; and PySensors' cost-constrained QR."""
    from pysensors.optimizers import CCQR

    train, new = split(A, seed)
    ridge = Ridge(train)

    def bought(order):
        return ridge.error_of(new, order[np.cumsum(costs[order]) <= max_cost])

    design = bc.design(train, costs=costs, max_cost=max_cost, seed=seed)
    blind = bc.design(train, n_blocks=round(max_cost / costs.mean()) + 3, seed=seed).block_order
    sensed = []
    for weight in (0, 0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1):
        for model in pysensors_models(ridge.Z, max_cost, seed, CCQR(sensor_costs=weight * costs)):
            sensed.append(bought(model.get_all_sensors()))
    return [ridge.error(new, completed(design, new)), bought(blind), min(sensed)]


def prices(data, name, A):
    """From 1 in the west, at the left of an image or at the start of a row, to 5 at the far end."""
    if name in FIELDS:
        field = ocean_points(data, name)
        along = field[field.indexes["point"].names[-1]].values
    else:
        along = np.arange(A[0].size) % (28 if name == "fashion" else A.shape[-1])
    return 1 + 4 * (along - along.min()) / np.ptp(along)


def readings_table(data):
    rows = []
    for case in {each.name: each for each in CASES}.values():
        A = matrix(data, case.name)
        costs = prices(data, case.name, A)
        A = flat(A)
        found = [
            [*failures_split(A, seed), *noise_split(A, seed), *costs_split(A, costs, seed)]
            for seed in range(1 if case.splits == 1 else SPLITS_OF_READINGS)
        ]
        rows.append([case.name, *(f"{each:.3f}" for each in np.mean(found, axis=0))])
        print(*rows[-1], flush=True)
    header = ["data", "failures: ours", "mean fill", "noise: ours", "PySensors"]
    return table([*header, "costs: ours", "cost-blind", "PySensors"], rows)


def tall_table(data):
    """Fashion-MNIST stored by rows, as it comes and sorted by brightness."""
    train, new = split(matrix(data, "fashion"), 0)
    ridge = Ridge(train)
    best = ridge.error_of(new, greedy_columns(ridge, CASES[0].blocks(train), 50))
    rows = []
    for name, stored in (("as they come", train), ("by brightness", train[train.sum(1).argsort()])):
        store = MemoryStore()
        zarr.create_array(store, data=stored, chunks=(100, 784))
        design = bc.design(store, n_blocks=50, seed=0)
        error = ridge.error(new, completed(design, new))
        rows.append([name, f"{design.report.share_read:.0%}", f"{error / best:.3f}"])
    return table(["order of the rows", "read", "error over NumPy's"], rows)


def typical_table(data):
    """How near each year of air_a1b is to the nearest of 12, and to the span of those."""
    import pandas as pd
    import tsam

    A = matrix(data, "air_a1b")
    Z = A - A.mean(axis=0)
    series = pd.DataFrame({"air": Z.ravel()}, pd.date_range("2000", periods=Z.size, freq="h"))
    found = tsam.aggregate(series, 12, period_duration=Z.shape[1], preserve_column_means=False)
    typical = found.cluster_representatives.to_numpy().reshape(12, -1)
    ours = Z[bc.decompose(A, n_rows=12, n_blocks=4, center=True, seed=0).rows]
    rows = []
    for name, R in (("`decompose`", ours), ("tsam", typical)):
        nearest = np.min([np.sum((Z - row) ** 2, axis=1) for row in R], axis=0).sum() ** 0.5
        spanned = np.linalg.norm(Z - Z @ np.linalg.pinv(R) @ R)
        rows.append([name, *(f"{each / np.linalg.norm(Z):.2f}" for each in (nearest, spanned))])
    return table(["12 years by", "error of the nearest", "error of the best combination"], rows)
