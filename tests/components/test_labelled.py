"""Labels in and out, new rows, and what is written to disk."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from sklearn.decomposition import PCA

import blockcur_dask as bc
from tests.components.cases import analysed, assert_exact, field, ocean, table
from tests.grids import in_turn


def test_a_field_gives_maps_with_land_masked_and_scores_along_time():
    sst = ocean()
    found = sst.blockcur.pca(3, weights="coslat")
    assert found.components.dims == ("component", "lat", "lon")
    assert found.scores.dims == ("time", "component")
    assert found.scores.indexes["time"].equals(sst.indexes["time"])
    assert found.components.component.values.tolist() == [1, 2, 3]
    assert (found.components.isnull() == sst.isnull().all("time")).all()
    xr.testing.assert_allclose(found.mean, sst.mean("time"))
    weights = np.repeat(np.sqrt(np.cos(np.deg2rad(sst.lat.values))), 20)
    assert_exact(found, analysed(sst.values.reshape(60, -1), weights=weights))


def test_new_fields_are_matched_by_label():
    sst = ocean()
    found = bc.pca(sst, 3, scale=True, weights="coslat")
    shuffled = sst.isel(time=slice(5), lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    for new in (shuffled, shuffled.chunk({"lon": 7}), shuffled.to_dataset()):
        xr.testing.assert_allclose(found.transform(new), found.scores[:5])
    np.testing.assert_allclose(found.transform(shuffled.isel(time=2)), found.scores[2])
    np.testing.assert_allclose(found.transform(sst.values[:5]), found.scores[:5])
    np.testing.assert_allclose(found.transform(sst.values[2]), found.scores[2])
    with pytest.raises(bc.BlockCURError, match="column label"):
        found.transform(sst.assign_coords(lon=sst.lon + 1))
    with pytest.raises(bc.BlockCURError, match="342 columns"):
        found.transform(sst.isel(lon=slice(1, None)))


def test_a_table_keeps_its_names_and_matches_new_rows_by_them():
    frame = table()
    found = bc.pca(frame, 2)
    assert found.scores.to_pandas().index.equals(frame.index)
    assert found.components.to_pandas().columns.equals(frame.columns)
    xr.testing.assert_allclose(found.transform(frame.iloc[:3, ::-1]), found.scores[:3])
    np.testing.assert_allclose(found.transform(frame.iloc[4, ::-1]), found.scores[4])
    back = found.inverse_transform(found.scores.to_pandas())
    xr.testing.assert_allclose(back, found.inverse_transform(found.scores))


def test_transform_and_its_inverse_agree_with_scikit_learn():
    A, new = np.split(field(), [200])
    found = bc.pca(A, 4)
    theirs = PCA(4, svd_solver="full").fit(A)
    for source in (new, new.tolist(), scipy.sparse.csr_array(new), da.from_array(new, 17)):
        np.testing.assert_allclose(found.transform(source), theirs.transform(new), atol=1e-8)
    scores = theirs.transform(new)
    np.testing.assert_allclose(found.inverse_transform(scores), theirs.inverse_transform(scores))
    new[3, 4] = np.nan
    with pytest.raises(bc.BlockCURError, match="Row 3"):
        found.transform(new, missing="raise")
    with pytest.raises(bc.BlockCURError, match="at most 4"):
        found.inverse_transform(np.ones((2, 5)))


@pytest.mark.parametrize("lazy", [False, True])
def test_the_inverse_is_in_the_data_s_units_and_lazy_if_large(set_sizes, lazy):
    sst = ocean(noise=0)
    found = bc.pca(sst, 8, scale=True, weights="coslat")
    set_sizes(tile_bytes=1 << (12 if lazy else 25))
    back = found.inverse_transform(found.scores)
    assert (back.chunks is not None) == lazy and back.attrs == sst.attrs
    xr.testing.assert_allclose(back, sst, rtol=1e-9)
    second = found.inverse_transform(found.scores.sel(component=2))
    np.testing.assert_allclose(found.transform(second), found.scores * np.eye(8)[1], atol=1e-8)


AWKWARD = {
    "field": ocean,
    "plain": field,
    "table": table,
    "stacked": lambda: ocean().stack(cell=("lat", "lon")),
    "clashing names": lambda: ocean().rename(lat="component", lon="mean"),
    "zoned dates": lambda: table().set_axis(pd.date_range("2020", periods=12, tz="Asia/Tokyo")),
    "periods": lambda: table().set_axis(pd.period_range("2020", periods=12, freq="M")),
    "categories": lambda: table().set_axis(pd.CategoricalIndex(list("abcdefghijkl"))),
    "360 days": lambda: ocean().assign_coords(
        time=xr.date_range("2000", periods=60, calendar="360_day", use_cftime=True)
    ),
}


@in_turn(name=AWKWARD, engine=["netcdf4", "zarr"])
def test_the_dataset_survives_netcdf_and_zarr(tmp_path, name, engine):
    found = bc.pca(AWKWARD[name](), 2)
    dataset = found.to_xarray()
    np.testing.assert_array_equal(dataset["scores"], found.scores)
    if engine == "zarr":
        dataset.to_zarr(tmp_path / "a.zarr", consolidated=False)
        xr.testing.assert_equal(xr.open_zarr(tmp_path / "a.zarr", consolidated=False), dataset)
    else:
        dataset.to_netcdf(tmp_path / "a.nc")
        xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), dataset)


@pytest.mark.parametrize("name", ["arcene", "eda_films", "air_a1b", "hapmap3"])
def test_real_matrices(data_dir, name):
    A = np.load(data_dir / "matrices" / f"{name}.npz")["A"]
    if name == "hapmap3":
        with pytest.raises(bc.BlockCURError, match="na_values=-1"):
            bc.pca(A, 5)
        A = np.maximum(A, 0)
    found = bc.pca(A, 5)
    X = analysed(A)
    theirs = PCA(5, svd_solver="arpack", random_state=0).fit(X)
    np.testing.assert_allclose(found.components, theirs.components_, atol=1e-5)
    np.testing.assert_allclose(
        found.explained_variance_ratio, theirs.explained_variance_ratio_, 1e-5
    )


@pytest.mark.parametrize(("tile_bytes", "close"), [(32 << 20, 1e-5), (256 << 10, 1e-2)])
def test_sea_temperatures_against_xeofs(data_dir, set_sizes, tile_bytes, close):
    xeofs = pytest.importorskip("xeofs")
    set_sizes(tile_bytes=tile_bytes)
    path = data_dir / "files" / "ostia_monthly.nc"
    sst = xr.load_dataset(path)["surface_temperature"].astype("f8").reset_coords(drop=True)
    theirs = xeofs.single.EOF(4, use_coslat=True, random_state=0).fit(sst, "time")
    source = path if tile_bytes > 1 << 20 else sst.chunk({"time": 1})
    found = bc.pca(
        source,
        4,
        weights="coslat",
        variable="surface_temperature" if source is path else None,
        seed=0,
    )
    maps = theirs.components().transpose("mode", "latitude", "longitude").values
    assert (np.isnan(maps) == found.components.isnull()).all()
    assert (np.abs(np.nansum(maps * found.components.values, axis=(1, 2))) > 0.999).all()
    np.testing.assert_allclose(found.explained_variance, theirs.explained_variance(), close)
    np.testing.assert_allclose(
        found.explained_variance_ratio, theirs.explained_variance_ratio(), close
    )
