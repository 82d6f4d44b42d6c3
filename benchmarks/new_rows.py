"""Completing rows that were not in A, beside the obvious ways to do it."""

import numpy as np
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
SPLITS = 10


def interpolated(observed, columns, n):
    return np.array([np.interp(np.arange(n), columns, row) for row in observed])


def pysensors(pilot, new, count, seed):
    """As many single points as the blocks have columns, wherever it likes."""
    basis = SVD(n_basis_modes=min(len(pilot) - 1, 40), random_state=seed)
    model = SSPOR(basis, n_sensors=count).fit(pilot, seed=seed, quiet=True)
    points = model.get_selected_sensors()
    return model.predict(new[:, points]), points


def one_split(A, pilots, s, r, g, seed):
    order = np.random.default_rng(seed).permutation(len(A))
    pilot, new, n = A[order[:pilots]], A[order[pilots:]], A.shape[1]
    cur = bc.decompose(pilot, block_size=s, n_rows=r, n_blocks=g, seed=seed)
    starts = np.linspace(0, n // s, 2 * g + 1)[1::2].astype(int) * s
    even = (starts[:, None] + np.arange(s)).ravel()

    def error(guess, seen):
        unseen = np.setdiff1d(np.arange(n), seen)
        return np.linalg.norm((guess - new)[:, unseen]) / np.linalg.norm(new[:, unseen])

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
