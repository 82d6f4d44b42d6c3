"""Columns that are chosen for a target, judged on held-out rows beside PCovCUR."""

import itertools

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import StandardScaler
from skmatter import datasets
from skmatter.feature_selection import PCovCUR

import blockcur_dask as bc
from benchmarks.new_rows import SPLITS, split
from benchmarks.support import table

PENALTIES = np.logspace(-6, 4, 21)


def own_data():
    """scikit-matter's examples: chemical shieldings, and life expectancy by country and year."""
    crystals = datasets.load_csd_1000r().data
    who = datasets.load_who_dataset().data.select_dtypes("number").drop(columns="Year")
    life = who.pop("SP.DYN.LE00.IN")
    skewed = who.skew() > 2
    who.loc[:, skewed] = np.log10(who.loc[:, skewed] + 1e-3)
    return [
        ("CSD-1000r", crystals.X, crystals.y.ravel(), (5, 10, 20)),
        ("WHO", who.to_numpy(), life.to_numpy(), (2, 4)),
    ]


def target_contest(X, y, count, mixing, seed):
    """The held-out R² of the target from our columns, PCovCUR's, and ours without the target."""
    pilot, new = split(np.column_stack([X, y]), seed)
    scaler = StandardScaler().fit(pilot)
    pilot, new = scaler.transform(pilot), scaler.transform(new)
    X, y = pilot[:, :-1], pilot[:, -1]
    how = {"n_blocks": count, "seed": seed}
    # PCovCUR adds X^T X to the target's term, so both are given unit norm, as ours are.
    peer = PCovCUR(n_to_select=count, mixing=mixing).fit(X / np.sqrt(X.shape[1]), y)
    choices = (
        bc.design(X, target=y, mixing=mixing, **how).columns,
        peer.selected_idx_,
        bc.design(X, **how).columns,
    )
    return [RidgeCV(PENALTIES).fit(X[:, at], y).score(new[:, at], new[:, -1]) for at in choices]


def targets_table():
    rows = []
    for name, X, y, counts in own_data():
        for count, mixing in itertools.product(counts, (0.5, 0.0)):
            found = np.array([target_contest(X, y, count, mixing, seed) for seed in range(SPLITS)])
            rows.append([name, count, mixing, *(f"{r2:.3f}" for r2 in np.median(found, axis=0))])
    return table(["data", "columns", "`mixing`", "`target=`", "PCovCUR", "no target"], rows)
