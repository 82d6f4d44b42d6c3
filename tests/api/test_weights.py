"""Which latitude "coslat" takes, when it is an area, and weights that masked columns lack."""

import numpy as np
import pytest
import xarray as xr

import blockcur_dask as bc
from tests.support import low_rank

VALUES = low_rank(30, 24, 3, noise=0.1).reshape(30, 4, 6)
LATITUDE = np.linspace(-80, -20, 24).reshape(4, 6)
ROOT_COSINE = np.sqrt(np.cos(np.deg2rad(LATITUDE)))
LAND = np.arange(24).reshape(4, 6) % 5 == 1


def singular_values(values, weights):
    weighted = np.nan_to_num((values - values.mean(0)) * weights)
    return np.linalg.svd(weighted.reshape(30, -1))[1][:2]


@pytest.mark.parametrize(
    ("name", "attrs"),
    [("phi", {"standard_name": "latitude"}), ("phi", {"units": "degrees_N"}), ("latitude", {})],
)
def test_the_true_latitude_wins_over_a_counter_named_lat(name, attrs):
    field = xr.DataArray(VALUES, {"time": range(30), "lat": range(4), "lon": range(6)})
    found = bc.pca(
        field.assign_coords({name: (("lat", "lon"), LATITUDE, attrs)}), 2, weights="coslat"
    )
    np.testing.assert_allclose(found.singular_values, singular_values(VALUES, ROOT_COSINE))
    assert "weighted by the cosine of latitude" in repr(found)


@pytest.mark.parametrize(
    ("lat", "lon", "is_area"),
    [
        ([30, 20, 10, 0], [340, 350, 0, 10, 20, 30], True),
        ([0, 1, 10, 40], [0, 10, 20, 30, 40, 50], False),
        ([0, 10, 20, 30], [0, 1, 2, 30, 40, 50], False),
    ],
)
def test_only_an_even_grid_is_said_to_be_weighted_by_area(lat, lon, is_area):
    field = xr.DataArray(VALUES, {"time": range(30), "lat": lat, "lon": lon})
    assert ("by area" in repr(bc.pca(field, 2, weights="coslat"))) == is_area


@pytest.mark.parametrize("chunks", [None, {"j": 2, "i": 3}])
def test_only_masked_columns_may_lack_a_weight(chunks):
    values = np.where(LAND, np.nan, VALUES)
    latitude = (("j", "i"), np.where(LAND, np.nan, LATITUDE))
    field = xr.DataArray(values, {"latitude": latitude}, ("time", "j", "i"))
    field = field if chunks is None else field.chunk(chunks)
    given = np.ma.masked_array(ROOT_COSINE, LAND)
    for weights in ("coslat", given, xr.DataArray(given, dims=("j", "i")).T):
        found = bc.pca(field, 2, weights=weights)
        np.testing.assert_allclose(found.singular_values, singular_values(values, ROOT_COSINE))
    for axis in (0, 1):
        sizes = {"n_rows": 4, "n_blocks": 2, "block_size": 3, "axis": axis, "seed": 0}
        cur = bc.decompose(field, weights=given, **sizes)
        misfit = np.nansum(((cur.reconstruct().values - values) * ROOT_COSINE) ** 2)
        norm = np.nansum((values * ROOT_COSINE) ** 2)
        assert cur.error(field) == pytest.approx(np.sqrt(misfit / norm))
        with pytest.raises(bc.BlockCURError, match="finite"):
            bc.decompose(field, weights=np.roll(given, 1), **sizes)
