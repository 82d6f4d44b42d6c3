"""Which values count as codes for gaps, however the data is cut into tiles."""

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

from blockcur_dask.maths.gaps import Extent

SHAPE = (120, 90)


def scattered(rng, A, value, share):
    return np.where(rng.random(A.shape) < share, np.array(value, A.dtype), A)


def genotypes(rng):
    return rng.binomial(2, rng.uniform(0.1, 0.6, SHAPE[1]), SHAPE).astype("i1")


def rain(rng, wet=0.3):
    return rng.gamma(0.7, 8, SHAPE) * (rng.random(SHAPE) < wet)


def distances(rng):
    points = rng.normal(size=(100, 300))
    return cdist(points, points)


def with_a_constant(rng):
    A = rng.normal(size=SHAPE)
    A[:, 7] = 2024
    return A


ORDINARY = {
    "rain": rain,
    "rain on most days": lambda rng: rain(rng, 0.9),
    "rain gauges": lambda rng: (rain(rng) / 0.2).round() * 0.2,
    "counts": lambda rng: rng.poisson(rng.gamma(0.5, 4, SHAPE[1]), SHAPE),
    "rare counts": lambda rng: rng.poisson(0.02, SHAPE),
    "logarithms of counts": lambda rng: np.log1p(50 * rng.poisson(0.3, SHAPE)),
    "floored logarithms": lambda rng: np.log10(0.1 + rng.poisson(2, SHAPE)),
    "saturated pixels": lambda rng: rng.normal(190, 60, SHAPE).clip(0, 255).astype("u1"),
    "saturated stars": lambda rng: (20 * rng.lognormal(0, 1, SHAPE)).clip(0, 255).astype("u1"),
    "pixels from -1 to 1": lambda rng: rng.normal(60, 60, SHAPE).clip(0, 255).round() / 127.5 - 1,
    "clipped scores": lambda rng: rng.standard_t(3, SHAPE).clip(-5, 5),
    "a mask": lambda rng: 255 * (rng.random(SHAPE) < 0.1),
    "rare ones": lambda rng: 1.0 * (rng.random(SHAPE) < 0.003),
    "signs": lambda rng: rng.choice([-1, 0, 1], SHAPE, p=[0.02, 0.9, 0.08]),
    "genotypes": genotypes,
    "four even levels": lambda rng: rng.integers(-1, 3, SHAPE),
    "copy numbers": lambda rng: scattered(rng, genotypes(rng), 4, 0.01),
    "ratings": lambda rng: rng.integers(1, 6, SHAPE) * (rng.random(SHAPE) < 0.6),
    "whole signals": lambda rng: rng.normal(0, 4, SHAPE).round().astype("i2"),
    "strong ties only": lambda rng: rng.uniform(0.8, 1, SHAPE) * (rng.random(SHAPE) < 0.1),
    "distances": distances,
    "correlations": lambda rng: np.corrcoef(rng.normal(size=(100, 900))).round(6),
    "resampled rows": lambda rng: rng.lognormal(0, 1.5, SHAPE)[rng.integers(40, size=120)],
    "a constant column": with_a_constant,
    "the largest doubles": lambda rng: 1e308 * rng.uniform(-1.7, 1.7, SHAPE),
}
CODED = {
    "readings": (lambda rng: rng.normal(12, 6, SHAPE), -9999, 0.001),
    "mostly land": (lambda rng: rng.normal(12, 6, SHAPE), -999, 0.7),
    "single precision": (lambda rng: rng.normal(5, 9, SHAPE).astype("f4"), -99.99, 0.02),
    "an undeclared fill": (lambda rng: rng.normal(size=SHAPE).astype("f4"), 9.96921e36, 0.02),
    "a wide range": (lambda rng: rng.lognormal(4, 1.2, SHAPE).round(1), -200, 0.05),
    "kelvin": (lambda rng: rng.normal(280, 10, SHAPE), 0, 0.2),
    "rain": (rain, -1, 0.01),
    "percentages": (lambda rng: rng.integers(0, 101, SHAPE).astype("u1"), 255, 0.03),
    "genotypes and -9": (genotypes, -9, 0.03),
    "genotypes and 9": (genotypes, 9, 0.03),
    "genotypes and -1": (genotypes, -1, 0.005),
}


def code_of(A, height, width):
    m, n = A.shape
    tiles = [
        A[i : i + height, j : j + width] for i in range(0, m, height) for j in range(0, n, width)
    ]
    return Extent.of_all(Extent.of(tile, m == n) for tile in tiles).code()


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_data_has_no_code(name):
    for seed in range(5):
        A = ORDINARY[name](np.random.default_rng(seed))
        assert code_of(A, *A.shape) is None
        assert code_of(A, 50, 16) is None


@pytest.mark.parametrize("name", CODED)
def test_a_code_is_found(name):
    make, value, share = CODED[name]
    for seed in range(5):
        rng = np.random.default_rng(seed)
        A = scattered(rng, make(rng), value, share)
        assert code_of(A, *A.shape) == code_of(A, 50, 16) == A.dtype.type(value)


def test_a_code_that_fills_a_row_or_a_tile_is_found():
    A = np.random.default_rng(0).normal(size=SHAPE)
    A[17] = -999
    assert code_of(A, 120, 90) == -999
    A[17] = 0
    A[50:100, 16:32] = 99
    assert code_of(A, 50, 16) == 99


def test_only_stored_entries_of_a_sparse_matrix_can_be_codes():
    rng = np.random.default_rng(0)
    A = rng.normal(280, 3, SHAPE) * (rng.random(SHAPE) < 0.8)
    assert code_of(scipy.sparse.csr_array(A), 50, 45) is None
    assert code_of(scipy.sparse.csr_array(scattered(rng, A, -9999, 0.01)), 50, 45) == -9999
