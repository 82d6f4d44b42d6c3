"""Matrices, and the answers that NumPy gives for them."""

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from tests.support import dense, low_rank

LAYOUTS = {"columns": (240, 12), "rows": (6, 360), "tiles": (30, 45), "wide tiles": (16, 180)}
SMALL_TILES = {"tile_bytes": 40 << 10}
"""Sizes under which a 240 x 360 matrix is large, and takes many tasks."""


def field(dtype="f8", noise=0.02, m=240, n=360):
    """Rank 8 and noise, in columns of unequal means and spreads."""
    rng = np.random.default_rng(1)
    A = low_rank(m, n, 8, noise, dtype=np.result_type(dtype, "f8"), decay=0.7)
    return (A * rng.uniform(0.5, 2, n) + rng.uniform(270, 290, n)).astype(dtype)


def ocean(noise=0.02):
    """60 months on an 18 x 20 grid, with an island."""
    values = field(noise=noise, m=60).reshape(60, 18, 20)
    values[:, 4:9, 5:11] = np.nan
    time = pd.date_range("2000", periods=60, freq="MS")
    coords = {"time": time, "lat": np.linspace(-80, 80, 18), "lon": np.arange(20) * 18.0}
    return xr.DataArray(values, coords, name="sst", attrs={"units": "K"})


def table():
    cells = pd.Index([f"cell {i}" for i in range(12)], name="cell")
    return pd.DataFrame(field(m=12, n=7), cells, pd.Index(list("ABCDEFG"), name="gene"))


def chunked(A, layout):
    return da.from_array(A, LAYOUTS[layout], asarray=False)


def analysed(A, center=True, scale=False, weights=None):
    """The matrix whose SVD is the answer, with 0 in masked rows and columns."""
    A = dense(A)
    A = A.astype(np.result_type(A.dtype, "f8"))
    rows, columns = (~np.isnan(A).all(axis=axis) for axis in (1, 0))
    known = A[np.ix_(rows, columns)]
    X = np.zeros_like(A)
    mean = np.nanmean(known, axis=0)
    deviation = np.nanstd(known, axis=0)
    known = np.where(np.isnan(known), mean, known) - mean * center
    X[np.ix_(rows, columns)] = known / (np.where(deviation > 1e-9, deviation, 1) if scale else 1)
    return X if weights is None else X * weights


def correlations(found, X):
    """Of each component with the exact one."""
    V = np.nan_to_num(np.asarray(found.components)).reshape(len(found.settled), -1)
    return np.abs(np.vecdot(np.linalg.svd(X, full_matrices=False)[2][: len(V)], V))


def fitted(components, X, A):
    """Each row's least-squares scores, from the entries of X at which A has values."""
    V = np.nan_to_num(components)
    seen = ~np.isnan(dense(A))
    return np.array(
        [np.linalg.lstsq(V[:, at].T, row[at])[0] for row, at in zip(X, seen, strict=True)]
    )


def assert_exact(found, X, tolerance=1e-6, gaps_of=None):
    """The triplets are X's leading ones, with the stated signs.

    The scores are those that fit the values of `gaps_of`, if X is that matrix with its gaps filled.
    """
    U, s, Vh = np.linalg.svd(X, full_matrices=False)
    k = len(found.singular_values)
    signs = np.sign(Vh[np.arange(k), np.abs(Vh[:k]).argmax(axis=1)])
    components = np.nan_to_num(np.asarray(found.components)).reshape(k, -1)
    scores = np.nan_to_num(np.asarray(found.scores)).reshape(-1, k)
    np.testing.assert_allclose(found.singular_values, s[:k], rtol=tolerance)
    np.testing.assert_allclose(found.explained_variance_ratio, s[:k] ** 2 / (s @ s), 2 * tolerance)
    np.testing.assert_allclose(components, Vh[:k] / signs[:, None], atol=tolerance)
    expected = U[:, :k] * signs
    if gaps_of is not None:
        expected = fitted(Vh[:k] / signs[:, None], X, gaps_of) / s[:k]
    np.testing.assert_allclose(scores / s[:k], expected, atol=tolerance)
