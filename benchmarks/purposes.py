"""Blocks that have costs or a target, judged on held-out rows beside PySensors and PCovCUR."""

import itertools

import numpy as np
from pysensors.optimizers import CCQR
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import StandardScaler
from skmatter import datasets
from skmatter.feature_selection import PCovCUR

import blockcur_dask as bc
from benchmarks.new_rows import FIELDS, SPLITS, ocean_points, pysensors, split, unseen_error
from benchmarks.support import table

PENALTIES = np.logspace(-6, 4, 21)


def cost_contest(A, max_cost, seed):
    """Our error and PySensors' on new rows, where a point costs from 1 to 5, rising eastwards.

    PySensors takes a weight on costs, and no limit. It gets the best of eight weights, each with as
    many of its points as the limit buys.
    """
    pilot, new = split(A.values, 3 * len(A) // 4, seed)
    mean = pilot.mean(axis=0)
    east = A[A.indexes["point"].names[-1]].values
    costs = 1 + 4 * (east - east.min()) / np.ptp(east)
    how = {"n_rows": len(pilot), "block_size": 1, "center": True, "seed": seed}
    cur = bc.decompose(pilot, costs=costs, max_cost=max_cost, **how)
    whole = cur.complete(new[:, cur.columns]).compute()
    peers = []
    for weight in (0, 0.001, 0.003, 0.01, 0.02, 0.03, 0.1, 0.3):
        optimizer = CCQR(sensor_costs=weight * costs)
        for count in (max_cost // 3, max_cost):
            guess, points = pysensors(
                pilot - mean, new - mean, count, seed, optimizer, costs, max_cost
            )
            peers.append(unseen_error(new - mean, guess, points))
    return unseen_error(new - mean, whole - mean, cur.columns), min(peers)


def costs_table(data):
    rows = []
    for file, max_cost in itertools.product(FIELDS, (20, 60)):
        A = ocean_points(data, file)
        found = np.array([cost_contest(A, max_cost, seed) for seed in range(SPLITS)])
        errors = [f"{each:.3f}" for each in np.median(found, axis=0)]
        rows.append([file, max_cost, *errors, f"{np.sum(found[:, 0] < found[:, 1])} of {SPLITS}"])
    return table(["field", "`max_cost`", "`complete`", "PySensors", "splits that we win"], rows)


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
    pilot, new = split(np.column_stack([X, y]), 3 * len(X) // 4, seed)
    scaler = StandardScaler().fit(pilot)
    pilot, new = scaler.transform(pilot), scaler.transform(new)
    X, y = pilot[:, :-1], pilot[:, -1]
    how = {"n_blocks": count, "block_size": 1, "seed": seed}
    # PCovCUR adds X^T X to the target's term, so both are given unit norm, as ours are.
    peer = PCovCUR(n_to_select=count, mixing=mixing).fit(X / np.sqrt(X.shape[1]), y)
    choices = (
        bc.decompose(X, target=y, mixing=mixing, **how).columns,
        peer.selected_idx_,
        bc.decompose(X, **how).columns,
    )
    return [RidgeCV(PENALTIES).fit(X[:, at], y).score(new[:, at], new[:, -1]) for at in choices]


def targets_table():
    rows = []
    for name, X, y, counts in own_data():
        for count, mixing in itertools.product(counts, (0.5, 0.0)):
            found = np.array([target_contest(X, y, count, mixing, seed) for seed in range(SPLITS)])
            rows.append([name, count, mixing, *(f"{r2:.3f}" for r2 in np.median(found, axis=0))])
    return table(["data", "columns", "`mixing`", "`target=`", "PCovCUR", "no target"], rows)
