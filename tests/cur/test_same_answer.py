"""One seed gives one answer, whatever holds the matrix."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import blockcur_dask as bc
from tests.support import dense, low_rank, product


def in_zarr(A, chunks, **options):
    return zarr.create_array(zarr.storage.MemoryStore(), data=A, chunks=chunks, **options)


CONTAINERS = {
    "fortran": lambda A, chunks: np.asfortranarray(A),
    "dask": da.from_array,
    "v3": in_zarr,
    "v2": lambda A, chunks: in_zarr(A, chunks, zarr_format=2, order="F"),
    "sharded": lambda A, chunks: in_zarr(A, chunks, shards=(2 * chunks[0], 3 * chunks[1])),
    "sparse": lambda A, chunks: scipy.sparse.csc_array(A),
    "frame": lambda A, chunks: pd.DataFrame(A),
    "field": lambda A, chunks: xr.DataArray(da.from_array(A, chunks)),
}
METHODS = [
    {},
    {"selection": "leverage", "core": "pinv"},
    {"selection": "uniform", "replace": True},
    {"row_selection": "adaptive"},
    {"core": "optimal"},
    {"trials": 2},
]


@pytest.mark.filterwarnings("ignore:The chosen blocks reveal heavy")
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_one_seed_one_answer(data):
    m, n, axis = data.draw(st.tuples(st.integers(2, 70), st.integers(2, 70), st.integers(0, 1)))
    dtype = data.draw(st.sampled_from(["f8", "f4", "i2", "c16"]))
    A = (20 * low_rank(m, n, 3, 0.2, m * n, "c16" if dtype == "c16" else "f8")).astype(dtype)
    lines, across = (m, n) if axis else (n, m)
    width = data.draw(st.integers(1, across - 1))
    arguments = {
        "n_rows": data.draw(st.integers(1, lines)),
        "n_blocks": data.draw(st.integers(1, -(-across // width))),
        "block_size": width,
        "axis": axis,
        "seed": data.draw(st.integers(0, 99)),
        **data.draw(st.sampled_from(METHODS)),
    }
    chunks = data.draw(st.tuples(st.integers(max(1, m // 8), m), st.integers(max(1, n // 8), n)))
    source = CONTAINERS[data.draw(st.sampled_from(sorted(CONTAINERS)))](A, chunks)
    expected = bc.decompose(A, **arguments)
    with dask.config.set(scheduler=data.draw(st.sampled_from(["threads", "synchronous"]))):
        cur = bc.decompose(source, **arguments)
    assert (list(cur.rows), list(cur.blocks)) == (list(expected.rows), list(expected.blocks))
    assert cur.C.dtype == cur.R.dtype == A.dtype
    np.testing.assert_array_equal(dense(cur.C), A[:, cur.columns])
    np.testing.assert_array_equal(dense(cur.R), A[cur.rows])
    np.testing.assert_allclose(product(cur), product(expected), atol=1e-6, rtol=1e-6)
