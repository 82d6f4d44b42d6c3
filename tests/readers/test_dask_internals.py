"""How Dask lays out and names the layers of a graph, as readers/dask_internals.py assumes."""

import dask.array as da
import numpy as np
import pytest
import zarr

from blockcur_dask.readers import dask_internals as internals

MEND = "Dask's layers have changed: mend readers/dask_internals.py"


@pytest.fixture
def stored():
    return zarr.array(np.arange(24.0).reshape(4, 6), chunks=(2, 3))


def test_from_array_keeps_its_argument_in_a_layer_that_can_be_replaced(stored):
    lazy = da.from_array(stored, (2, 3))
    wrapped = internals.wrapped_arrays(lazy)
    assert [each is stored for each in wrapped.values()] == [True], MEND
    replaced = internals.with_wrapped(lazy, dict.fromkeys(wrapped, np.ones((4, 6))))
    assert replaced.sum().compute() == 24, MEND


def test_only_a_rechunk_leaves_the_source_unmodified(stored):
    lazy = da.from_array(stored, (2, 3))
    assert internals.unmodified_source(lazy.rechunk((3, 2))) is stored, MEND
    assert internals.unmodified_source(lazy[::-1]) is None, MEND


@pytest.mark.parametrize(
    "move",
    [
        lambda x: x[1:],
        lambda x: x.vindex[[0, 1], [2, 3]],
        lambda x: x.T,
        lambda x: x.reshape(4, 2, 3),
        lambda x: x.rechunk((3, 2)),
        lambda x: da.concatenate([x, x]),
        lambda x: da.stack([x, x]),
        lambda x: da.broadcast_to(x, (2, 4, 6)),
    ],
)
def test_layers_that_only_move_values_are_known_by_name(stored, move):
    moved = move(da.from_array(stored, (2, 3)))
    assert [each is stored for each in internals.rearranged_sources(moved)] == [True], MEND
    assert internals.rearranged_sources(moved + 1) == [], MEND


def test_steps_that_mix_chunks_are_told_from_those_that_do_not():
    X = da.from_array(np.arange(48.0).reshape(6, 8), (3, 4))
    for local in (X, 2 * X + 1, da.concatenate([X, -X]), da.stack([X, -X])):
        assert not internals.mixes_chunks(local)
    for mixed in (X - X.mean(axis=0), X.rechunk((6, 1)), X.cumsum(axis=0)):
        assert internals.mixes_chunks(mixed)
