"""What the tests of growing matrices share."""

import numpy as np
import xarray as xr

import blockcur_dask as bc
from tests.support import dense, low_rank

A = low_rank(400, 48, rank=4, noise=0.02) + np.arange(48)
GRID = {"time": xr.date_range("2000", periods=400), "lat": np.arange(6.0), "lon": np.arange(8.0)}


def as_field(matrix):
    return xr.DataArray(matrix.reshape(400, 6, 8), GRID, name="t", attrs={"units": "K"})


def with_gaps():
    """Masked rows and columns, and gaps, some of which begin or end only in later rows."""
    X = A.copy()
    X[np.random.default_rng(0).random(X.shape) < 0.01] = np.nan
    X[:, 3] = X[[17, 333]] = X[:320, 5] = X[280:, 9] = np.nan
    X[:, 20] = 7
    return X


def index_at(path):
    return xr.open_zarr(path, chunks=None)


def index_of(source):
    return index_at(bc.plan(source, n_rows=2, index=True).index)


def assert_same_summary(index, fresh):
    np.testing.assert_allclose(index.moments, fresh.moments, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(index.sketch, fresh.sketch, atol=1e-9)
    assert index.attrs["blockcur"]["summary"] == fresh.attrs["blockcur"]["summary"]


def assert_decomposes(source, matrix, **options):
    cur = bc.decompose(source, n_rows=8, n_blocks=2, center=True, index=True, **options)
    np.testing.assert_array_equal(dense(cur.C), matrix[:, cur.columns])
    np.testing.assert_array_equal(dense(cur.R), matrix[cur.rows])
    np.testing.assert_allclose(cur.mean, matrix.mean(axis=0))
