"""Completing rows that were not in A, beside the obvious ways to do it."""

from functools import partial

import numpy as np
import xarray as xr
from pysensors.basis import SVD
from pysensors.reconstruction import SSPOR

import blockcur_dask as bc
from benchmarks.support import table

CASES = [
    # The matrix; rows in the pilot; s, r and g.
    ("eda_films", 20, 120, 20, 7),
    ("eda_films_phasic", 20, 120, 20, 7),
    ("air_a1b", 180, 49, 40, 4),
]
FIELDS = {
    "A1B_north_america.nc": "air_temperature",
    "ostia_monthly.nc": "surface_temperature",
    "sst_ndjfm_anom.nc": "sst",
}
SPLITS = 10


def interpolated(observed, columns, n):
    return np.array([np.interp(np.arange(n), columns, row) for row in observed])


def pysensors(pilot, new, count, seed, optimizer=None, costs=None, max_cost=None):
    """PySensors' completed rows, and the `count` single points that it chose.

    Its default fit smooths far too much. It gets whichever of four numbers of modes, and of a
    plain and a lightly regularised fit, does best on the new rows themselves. With `costs`, it
    keeps the first points that `max_cost` buys.
    """
    tries = []
    most_modes = min(count, len(pilot) - 1)
    for quarters in (1, 2, 3, 4):
        basis = SVD(n_basis_modes=most_modes * quarters // 4, random_state=seed)
        model = SSPOR(basis, optimizer, n_sensors=count).fit(pilot, seed=seed, quiet=True)
        if costs is not None:
            spent = np.cumsum(costs[model.get_all_sensors()])
            model.set_number_of_sensors(int(np.sum(spent <= max_cost)))
        points = model.get_selected_sensors()
        for fit in ({"method": "unregularized"}, {"noise": 0.1 * pilot.std(axis=0).mean()}):
            tries.append((model.predict(new[:, points], **fit), points))
    return min(tries, key=lambda each: np.linalg.norm(each[0] - new))


def split(A, pilots, seed):
    return np.split(np.random.default_rng(seed).permutation(A), [pilots])


def unseen_error(new, guess, seen):
    unseen = np.setdiff1d(np.arange(new.shape[1]), seen)
    return np.linalg.norm((guess - new)[:, unseen]) / np.linalg.norm(new[:, unseen])


def one_split(A, pilots, s, r, g, seed):
    pilot, new = split(A, pilots, seed)
    n = A.shape[1]
    cur = bc.decompose(pilot, block_size=s, n_rows=r, n_blocks=g, seed=seed)
    starts = np.linspace(0, n // s, 2 * g + 1)[1::2].astype(int) * s
    even = (starts[:, None] + np.arange(s)).ravel()
    error = partial(unseen_error, new)
    observed = new[:, cur.columns]
    whole = cur.complete(observed).compute()
    return [
        error(whole, cur.columns),
        cur.completion_error / error(whole, []),
        error(pilot.mean(axis=0), cur.columns),
        error(interpolated(observed, cur.columns, n), cur.columns),
        error(interpolated(new[:, even], even, n), even),
        error(*pysensors(pilot, new, len(cur.columns), seed)),
    ]


def new_rows_table(load):
    rows = []
    for name, *sizes in CASES:
        found = [one_split(load(name).astype(float), *sizes, seed) for seed in range(SPLITS)]
        rows.append([name, *sizes, *(f"{each:.3g}" for each in np.median(found, axis=0))])
    header = ["matrix", "pilot", "s", "r", "g", "`complete`", "`completion_error` / truth"]
    others = ["pilot mean", "interpolating the same blocks", "and evenly spaced ones", "PySensors"]
    return table(header + others, rows)


def equal_contest(A, count, seed):
    """Our error and PySensors', on anomalies from the pilot's mean, with `count` points each."""
    pilot, new = split(A, 3 * len(A) // 4, seed)
    mean = pilot.mean(axis=0)
    sizes = {"n_rows": len(pilot), "n_blocks": count, "block_size": 1}
    cur = bc.decompose(pilot, center=True, seed=seed, **sizes)
    whole = cur.complete(new[:, cur.columns]).compute()
    error = partial(unseen_error, new - mean)
    peer = pysensors(pilot - mean, new - mean, count, seed)
    return error(whole - mean, cur.columns), error(*peer)


def ocean_points(data, file):
    """A field as (time, point), without its masked points."""
    field = xr.load_dataset(data / "files" / file, decode_times=False)[FIELDS[file]]
    return field.stack(point=field.dims[1:]).dropna("point").astype(float)


def single_points_table(data):
    rows = []
    for file in FIELDS:
        A = ocean_points(data, file).to_numpy()
        for count in (10, 30):
            found = np.array([equal_contest(A, count, seed) for seed in range(SPLITS)])
            errors = [f"{each:.3f}" for each in np.median(found, axis=0)]
            rows.append([file, count, *errors, f"{np.sum(found[:, 0] < found[:, 1])} of {SPLITS}"])
    return table(["field", "points", "`complete`", "PySensors", "splits that we win"], rows)
