"""Seeded matrices that stand in for data that no package holds."""

import dask.array as da
import numpy as np
import scipy.sparse
from scipy.ndimage import gaussian_filter1d


def low_rank(shape, chunks):
    """float32, rank 40 with singular values falling by 0.9 each, plus noise of 0.02."""
    rng = da.random.default_rng(0)
    left = rng.standard_normal((shape[0], 40), chunks=(chunks[0], 40), dtype="f4")
    right = rng.standard_normal((40, shape[1]), chunks=(40, chunks[1]), dtype="f4")
    weights = (0.9 ** np.arange(40)).astype("f4")
    signal = da.blockwise(
        np.matmul, "ij", left * weights, "ik", right, "kj", concatenate=True, dtype="f4"
    )
    return signal + np.float32(0.02) * rng.standard_normal(shape, chunks=chunks, dtype="f4")


def smooth(rng, count, length):
    """`count` rows of noise, smoothed over 20 entries, with unit variance."""
    rows = gaussian_filter1d(rng.standard_normal((count, length), "f4"), 20)
    return rows / rows.std(axis=1, keepdims=True)


def slow_spectrum():
    """500 singular values of about 1 / i. Neighbouring columns are alike."""
    rng = np.random.default_rng(0)
    left = rng.standard_normal((10_000, 500), "f4") / np.arange(1, 501, dtype="f4")
    right = da.from_array(smooth(rng, 500, 20_000), (500, 400))
    return right.map_blocks(left.dot, chunks=(10_000, 400), dtype="f4")


def field():
    """Temperatures: 100 smooth patterns with amplitudes of about i ** -0.7, and noise."""
    rng = np.random.default_rng(0)
    amplitudes = rng.standard_normal((600, 100), "f4") * np.arange(1, 101, dtype="f4") ** -0.7
    north = smooth(rng, 100, 720)
    east = smooth(rng, 100, 1440)

    def time_step(amplitude):
        return ((north.T * amplitude) @ east)[None]

    steps = da.from_array(amplitudes, (1, 100))
    signal = steps.map_blocks(time_step, new_axis=2, chunks=(1, 720, 1440), dtype="f4")
    noise = da.random.default_rng(1).standard_normal(signal.shape, chunks=signal.chunks, dtype="f4")
    return 280 + signal + np.float32(0.3) * noise


def log_counts():
    """log(1 + count) of 2,000 genes in 200,000 cells of 30 types, common and rare."""
    rng = np.random.default_rng(0)
    usual = rng.lognormal(-2.75, 1.3, 2000)
    slabs = []
    for share in np.geomspace(1, 0.05, 30):
        marked = rng.random(2000) < 0.1
        rates = usual * np.exp(marked * rng.normal(0, 1.5, 2000))
        depths = rng.lognormal(0, 0.3, (round(21_000 * share), 1))
        counts = rng.poisson(depths * rates)
        slabs.append(scipy.sparse.csr_matrix(counts, dtype="f4").log1p())
    cells = scipy.sparse.vstack(slabs, format="csr")
    return cells[rng.permutation(cells.shape[0])[:200_000]]


def genotypes():
    """2,000 people x 100,000 variants, from 11 populations that drifted from one."""
    rng = np.random.default_rng(0)
    ancestral = rng.uniform(0.1, 0.9, 100_000)
    populations = []
    for people in np.array_split(np.arange(2000), 11):
        drift = 0.003 * 1.25 ** len(populations)
        concentration = (1 - drift) / drift
        frequencies = rng.beta(concentration * ancestral, concentration * (1 - ancestral))
        draws = rng.random((2, len(people), len(ancestral)), "f4")
        populations.append((draws < frequencies).sum(axis=0, dtype="i1"))
    return rng.permutation(np.vstack(populations))
