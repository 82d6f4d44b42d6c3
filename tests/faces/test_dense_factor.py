"""Computing C or R gives what Dask's own join would."""

import dask.array as da
import numpy as np
import pytest

from blockcur_dask.faces.dense_factor import DenseFactor


@pytest.mark.parametrize("chunks", [(3001, 1500), (3001, 400), (700, 1500), (1234, 999)])
def test_chunks_are_joined_into_an_array_of_the_callers_own(chunks):
    A = np.random.default_rng(0).random((3001, 1500), "f4")
    factor = DenseFactor.of(da.from_array(A, chunks=chunks, name=False).persist())
    joined = factor.compute()
    assert joined.dtype == A.dtype
    np.testing.assert_array_equal(joined, A)
    joined[:] = 0
    np.testing.assert_array_equal(factor.compute(), A)


def test_an_assigned_mask_is_kept():
    factor = DenseFactor.of(da.ones((4, 6), chunks=2))
    factor[1, 3] = np.ma.masked
    assert np.argwhere(factor.compute().mask).tolist() == [[1, 3]]
