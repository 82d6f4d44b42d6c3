from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse

from blockcur_dask.maths.preprocessing import Moments, Preprocessing
from blockcur_dask.maths.sketch import SKETCH_ROWS, merged_parts, parts_of, signs
from tests.support import dense, low_rank


def in_parts(A, cuts=(0, 1, 300, 700)):
    parts = [parts_of(A[a:b], np.arange(a, b), 3) for a, b in pairwise(cuts)]
    return merged_parts([merged_parts(parts[:2]), *parts[2:]])


def with_gaps(A):
    A = A.copy()
    A[::7, 3] = A[:400, 4] = A[:, 5] = A[11] = np.nan
    return A


BASE = low_rank(700, 600, noise=0.1)
CASES = {
    "kelvin": (BASE / 10 + 288).astype("f4"),
    "gaps": with_gaps(BASE + 1e6),
    "complex": low_rank(700, 600, dtype="c8") + 2j,
    "integers": (BASE * 9).astype("i1"),
    "flags": BASE > 0,
    "huge single": (BASE * 1e30).astype("f4"),
    "tiny double": BASE * 1e-200,
    "one tiny column": (BASE * np.r_[1e-30, np.ones(599)]).astype("f4"),
    "sparse": scipy.sparse.csr_array(BASE * (BASE > 2)),
    "sparse gaps": scipy.sparse.csr_array(np.where(BASE > 7, np.nan, BASE * (BASE > 2))),
}


@pytest.mark.parametrize("slab", [1 << 20, 1 << 15])
@pytest.mark.parametrize("name", CASES)
def test_merged_moments_are_numpys(name, slab, monkeypatch):
    monkeypatch.setattr("blockcur_dask.maths.sketch._SLAB_ENTRIES", slab)
    monkeypatch.setattr("blockcur_dask.maths.sketch._SLAB_WIDTH", 256)
    found = in_parts(CASES[name])
    A = dense(CASES[name])
    A = np.ma.masked_invalid(A.astype(np.result_type(A.dtype, "f8")))
    centred = (A - A.mean(axis=0)).filled(0)
    spread = np.hypot.reduce(np.abs(centred), axis=0)
    np.testing.assert_array_equal(found["moments"].count, A.count(axis=0))
    np.testing.assert_allclose(found["moments"].spread, spread, rtol=1e-5)
    assert (abs(found["moments"].mean - A.mean(axis=0).filled(0)) <= 1e-7 * spread).all()
    sketch = signs(np.arange(700), 3) @ centred / np.where(spread > 0, spread, 1)
    np.testing.assert_allclose(found["sketch"].values, sketch, atol=2e-5)
    assert list(found["empty_rows"]) == ([11] if name == "gaps" else [])


def test_a_constant_column_has_no_spread_and_inf_is_found():
    A = np.full((700, 3), 0.1, "f4")
    A[500, 2] = np.inf
    found = in_parts(A)
    assert (
        not found["moments"].spread.any()
        and not found["sketch"].values.any()
        and found["infinite"].tolist() == [0, 0, 1]
    )
    assert (found["moments"].mean == A[0]).all()


def test_the_signs_are_fixed_and_uncorrelated():
    # SplitMix64's published first output for seed 0.
    expected = np.unpackbits(np.frombuffer((0xE220A8397B1DCDAF).to_bytes(8, "little"), "u1"))
    assert list(signs(np.array([0]), 0)[:, 0]) == list(2 * expected[:SKETCH_ROWS].astype(int) - 1)
    S = signs(np.arange(40_000), 5).astype(float)
    assert abs(S @ S.T / 40_000 - np.eye(SKETCH_ROWS)).max() < 0.025
    assert abs((S[:, 1:] * S[:, :-1]).mean()) < 0.003


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("scale", [False, True])
def test_column_norms_count_a_gap_as_the_mean(center, scale):
    X = np.random.default_rng(0).normal(3, 2, (20, 4))
    X[::3, 1] = np.nan
    count = np.isfinite(X).sum(axis=0)
    mean = np.nanmean(X, axis=0)
    deviation = np.nanstd(X, axis=0)
    weights = np.arange(1.0, 5)
    Z = (np.where(np.isnan(X), mean, X) - center * mean) * weights / (deviation if scale else 1)
    moments = Moments(count, mean, deviation * np.sqrt(count))
    found = Preprocessing(center, scale, weights).column_norms(moments, 20)
    np.testing.assert_allclose(found, np.linalg.norm(Z, axis=0))
