"""What api/array_internals.py relies on in Dask, xarray and pandas."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import blockcur_dask as bc
from blockcur_dask.api.array_internals import FactorArray, labels_of_pandas_product
from tests.support import low_rank


@pytest.mark.parametrize("chunks", [(31, 15), (12, 9)])
def test_chunks_are_joined_into_an_array_of_the_callers_own(chunks):
    A = np.random.default_rng(0).random((31, 15), "f4")
    factor = FactorArray.of(da.from_array(A, chunks=chunks, name=False).persist())
    joined = factor.compute()
    assert joined.dtype == A.dtype
    np.testing.assert_array_equal(joined, A)
    joined[:] = 0
    np.testing.assert_array_equal(factor.compute(), A)


def test_an_assigned_mask_is_kept():
    factor = FactorArray.of(da.ones((4, 6), chunks=2))
    factor[1, 3] = np.ma.masked
    assert np.argwhere(factor.compute().mask).tolist() == [[1, 3]]


@pytest.mark.parametrize("axis", [0, 1])
def test_the_dataset_of_a_result_computes_and_is_written(tmp_path, axis):
    A = low_rank(50, 40, 3)
    cur = bc.decompose(A, rank=3, axis=axis, seed=0)
    cur.to_xarray().to_netcdf(tmp_path / "a.nc")
    for found in (cur.to_xarray().compute(), xr.load_dataset(tmp_path / "a.nc")):
        np.testing.assert_allclose(found.C.data @ found.U.data @ found.R.data, A, atol=1e-8)


def test_a_factor_mixes_with_other_dask_arrays_in_xarray_and_dask():
    A = low_rank(50, 40, 3)
    cur = bc.decompose(A, rank=3, seed=0)
    C = A[:, cur.columns]
    other = da.from_array(2 * C, chunks=cur.C.chunks)
    ours, theirs = (xr.DataArray(each, dims=("i", "j")) for each in (cur.C, other))
    np.testing.assert_array_equal(xr.Dataset({"a": ours, "b": theirs}).compute().a, C)
    added = xr.apply_ufunc(np.add, ours, theirs, dask="parallelized")
    for total in (added, other + cur.C, cur.C + other, np.add(other, cur.C)):
        np.testing.assert_allclose(total.compute(), 3 * C)
    np.testing.assert_array_equal(np.concatenate([other, cur.C]).compute(), np.r_[2 * C, C])


@pytest.mark.parametrize("chunks", [(7, 5), (30, 4), (4, 23)])
def test_a_clusters_tiles_come_a_few_at_a_time_and_in_order(client, set_sizes, monkeypatch, chunks):
    A = np.random.default_rng(0).random((30, 23))
    factor = FactorArray.of(da.from_array(A, chunks=chunks).persist())
    set_sizes(tile_bytes=8 * chunks[0] * chunks[1])
    asked = []
    gather = client.gather

    def counting(futures, **options):
        asked.append(len(futures))
        return gather(futures, **options)

    monkeypatch.setattr(client, "gather", counting)
    np.testing.assert_array_equal(factor.compute(), A)
    assert max(asked) == 3
    assert sum(asked) == factor.npartitions


def test_pandas_asks_its_right_operand_for_an_array_from_inside_dot():
    seen = []

    class Operand:
        def __array__(self, dtype=None, copy=None):
            seen.append(labels_of_pandas_product())
            return np.ones((2, 3))

    frame = pd.DataFrame(np.ones((4, 2)), columns=["b", "a"])
    frame @ Operand()
    frame.iloc[0] @ Operand()
    np.asarray(Operand())
    found = [None if labels is None else list(labels) for labels in seen]
    assert found == [["b", "a"], ["b", "a"], None], "mend api/array_internals.py"
