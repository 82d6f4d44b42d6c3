"""Names, costs, several variables and images, as they are drawn."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import blockcur_dask as bc
from tests.api.test_variables import BOTH, SIZES, WIND, A


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def shown(ax):
    return np.asarray(ax.collections[0].get_array()).reshape(6, 8)


def test_bars_and_maps_name_their_groups():
    groups = np.array(["$a$", "b", "c"] * 32)
    ax = bc.decompose(A, groups=groups, n_blocks=2).plot.scores()
    ax.figure.canvas.draw()
    assert [tick.get_text() for tick in ax.get_xticklabels()] == [r"\$a\$", "b", "c"]
    sides = xr.where(WIND.lon < 3, "west", "east")
    cur = bc.decompose(WIND.u, groups=sides, blocks=["west"])
    assert "1 west" in [text.get_text() for text in cur.plot.scores().texts]
    assert "group by group" in cur.plot.chunks().get_xlabel()


def test_the_error_against_cost():
    costs = np.arange(1, 13)
    cur = bc.decompose(A, block_size=8, costs=costs, max_cost=10, seed=0)
    ax = cur.plot.error()
    assert ax.get_xlabel() == "cost"
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), np.cumsum(costs[cur.block_order]))
    assert cur.plot.error(against="blocks").lines[0].get_xdata()[-1] == len(cur.blocks)
    with pytest.raises(bc.BlockCURError, match="no costs"):
        bc.decompose(A).plot.error(against="cost")


def test_each_variable_gets_a_map():
    found = bc.pca(WIND, 2, scale=False, variable=BOTH)
    for ax, name in zip(found.plot.component(2), BOTH, strict=True):
        np.testing.assert_allclose(shown(ax), found.components[name][1])
        assert ax.get_title("left").endswith(name)
    cur = bc.decompose(WIND, variable=BOTH, **SIZES)
    np.testing.assert_allclose(shown(cur.plot.row(5, WIND)[1]), WIND.v[5])
    panels = cur.plot.compare(5, WIND)
    np.testing.assert_allclose(shown(panels[3]), WIND.v[5])
    assert len(panels) == 6 and "v (m/s)" in [ax.get_xlabel() for ax in panels[0].figure.axes]
    assert shown(cur.plot.scores()).max() == cur.block_scores.max()


def test_variables_that_xarray_joined_get_maps_too():
    found = bc.pca(WIND.to_dataarray(), 2, sample_dims="time")
    maps = [ax for ax in found.plot.component(1).figure.axes if ax.get_xlabel() == "lon"]
    np.testing.assert_allclose([shown(ax) for ax in maps], found.components[0])


def test_images_are_upright_and_in_proportion_and_maps_are_not_turned():
    frames = xr.DataArray(WIND.u.values, dims=("time", "y", "x"))
    for source, is_image in ((frames, True), (WIND.u, False)):
        cur = bc.decompose(source, n_blocks=2)
        for ax in (bc.pca(source, 1).plot.component(), cur.plot.scores(), cur.plot.row(0)):
            assert ax.yaxis_inverted() == (ax.get_aspect() == 1) == is_image
