import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr

from blockcur_dask.matrix.interfaces import Seekable
from blockcur_dask.storage.stored_array import StoredArray


@pytest.fixture
def tiny_pieces(set_sizes):
    """Make files of a few kilobytes take the paths meant for large ones."""
    set_sizes(large_file_bytes=600)
    set_sizes(tile_bytes=400)


@pytest.fixture(params=["small", "large"])
def large(request):
    if request.param == "large":
        request.getfixturevalue("tiny_pieces")
    return request.param == "large"


@pytest.fixture
def dense():
    """A function that gives the values of anything a reader returns, as a worker would get them."""

    def values(data):
        data = pickle.loads(pickle.dumps(data))
        if isinstance(data, Seekable):
            return data.read(slice(0, data.shape[0]), slice(0, data.shape[1]))
        if isinstance(data, StoredArray):
            data = zarr.open_array(data.place.store, path=data.place.prefix, mode="r")[...]
        if isinstance(data, da.Array):
            data = data.compute()
        return data.toarray() if scipy.sparse.issparse(data) else np.asarray(data)

    return values
