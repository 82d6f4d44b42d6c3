"""Is a wrong component ever called settled? Seeded draws, each too large for `pca`'s one task."""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path

import dask.array as da
import numpy as np
import scipy.sparse.linalg

import blockcur_dask as bc
from benchmarks.support import publish, table

SHAPES = [(4200, 4400), (1000, 18_000), (18_000, 1000)]
WRONG = 0.98


def drawn(seed):
    """Noise, 2 to 6 patterns and, four times in five, a local event; and how many stand out."""
    rng = np.random.default_rng(seed)
    m, n = SHAPES[seed % len(SHAPES)]
    count = int(rng.integers(2, 7))
    strengths = (m**0.5 + n**0.5) * np.exp(rng.uniform(np.log(1.2), np.log(12), count + 1))
    left = rng.standard_normal((m, count)) * strengths[1:] / (m * n) ** 0.5
    A = rng.standard_normal((m, n), dtype="f4")
    A += left.astype("f4") @ rng.standard_normal((count, n), dtype="f4")
    if seed % 5 == 0:
        return A, count
    height, width = rng.integers(2, 100, 2)
    top = rng.integers(m - height)
    start = rng.integers(n - width)
    A[top : top + height, start : start + width] += strengths[0] / (height * width) ** 0.5
    return A, count + 1


def exact_components(A, count):
    centred = A - A.mean(axis=0, dtype="f8").astype("f4")
    return scipy.sparse.linalg.svds(centred, count, rng=0)[2][::-1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--page", type=Path, help="the docs page whose table to rewrite")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bc.BlockCURWarning)
    outcomes = defaultdict(list)
    for seed in range(options.draws):
        A, count = drawn(seed)
        exact = exact_components(A, count)
        chunks = (100, -1) if seed % 2 else (-1, 100)
        for passes in (None, 1):
            found = bc.pca(da.from_array(A, chunks, name=False), count, passes=passes, seed=seed)
            match = abs((found.components * exact).sum(axis=1))
            outcomes[passes].extend(zip(found.settled, match, strict=True))
    rows = []
    for passes, pairs in outcomes.items():
        settled, match = map(np.array, zip(*pairs, strict=True))
        wrong = match < WRONG
        counts = [len(match), settled.sum(), wrong.sum(), (settled & wrong).sum()]
        rows.append([f"`{passes}`", *counts, f"{match[settled].min(initial=1):.4f}"])
    header = ["`passes`", "components", "settled", "wrong", "wrongly settled", "worst settled"]
    publish(options.page, "settling", table(header, rows))


if __name__ == "__main__":
    main()
