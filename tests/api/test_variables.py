"""Several variables on one grid, analysed together."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import blockcur_dask as bc
from tests.support import blockcur, low_rank

A = low_rank(90, 2 * 48, rank=4, noise=0.001)
GRID = {"lat": np.linspace(-50, 50, 6), "lon": np.arange(8.0)}
DIMS = ("time", "lat", "lon")
WIND = xr.Dataset(
    {
        "u": (DIMS, A[:, :48].reshape(90, 6, 8), {"units": "m/s"}),
        "v": (DIMS, A[:, 48:].reshape(90, 6, 8), {"units": "m/s", "long_name": "northward"}),
    },
    GRID,
)
BOTH = ["u", "v"]
SIZES = {"block_size": {"lat": 3, "lon": 2}, "n_blocks": 2, "n_rows": 12, "seed": 0}


@pytest.fixture(params=["memory", "dask", "transposed", "netcdf", "zarr"])
def source(request, tmp_path):
    if request.param == "netcdf":
        WIND.to_netcdf(tmp_path / "wind.nc")
        return tmp_path / "wind.nc"
    if request.param == "zarr":
        WIND.chunk(lon=2).to_zarr(tmp_path / "wind.zarr", consolidated=False)
        return tmp_path / "wind.zarr"
    if request.param == "transposed":
        return WIND.assign(v=WIND.v.transpose("lon", "time", "lat").chunk(time=7, lon=3))
    return WIND if request.param == "memory" else WIND.chunk(lon=2)


def assert_is_the_wind(found, expected=WIND):
    assert isinstance(found, xr.Dataset) and found.v.attrs["long_name"] == "northward"
    xr.testing.assert_allclose(found.compute(), expected, atol=0.02 * A.std())


def test_a_region_holds_all_variables_and_fields_are_datasets(source, tmp_path):
    cur = bc.decompose(source, variable=BOTH, weights="coslat", center=True, **SIZES)
    chosen = cur.column_labels.to_frame(index=False)
    assert (chosen.groupby(["lat", "lon"]).variable.sum() == "uv").all() and len(chosen) == 24
    cur.save(tmp_path / "cur")
    for each in (cur, bc.load(tmp_path / "cur")):
        assert_is_the_wind(each.reconstruct())
        assert_is_the_wind(each.complete(WIND[["v", "u"]].isel(time=[3])), WIND.isel(time=[3]))
        assert each.error(source) < 0.01


@pytest.mark.parametrize("blocks", [{}, {"block_size": 5}, {"groups": np.arange(48) % 7}])
def test_any_block_holds_all_variables(source, blocks):
    chosen = bc.decompose(source, variable=BOTH, n_blocks=2, **blocks).column_labels.to_frame(False)
    assert (chosen.groupby(["lat", "lon"]).variable.sum() == "uv").all()


def test_components_are_those_of_the_variables_side_by_side(source, tmp_path):
    found = bc.pca(source, 4, variable=BOTH)
    _, values, vt = np.linalg.svd(A - A.mean(axis=0), full_matrices=False)
    found.save(tmp_path / "eofs.nc")
    for each in (found, bc.load(tmp_path / "eofs.nc")):
        np.testing.assert_allclose(each.singular_values, values[:4])
        np.testing.assert_allclose(abs(each.components.v[0]).values.ravel(), abs(vt[0, 48:]))
        xr.testing.assert_allclose(each.mean, WIND.mean("time"))
        assert_is_the_wind(each.inverse_transform(each.transform(source)))


def test_an_ingested_store_keeps_its_variables(source, tmp_path):
    bc.ingest(source, tmp_path / "a", variable=BOTH, block_size=SIZES["block_size"])
    cur = bc.decompose(tmp_path / "a", n_blocks=2, n_rows=12, index=True)
    assert_is_the_wind(cur.reconstruct())
    assert cur.report.chunks_read == 2 and cur.error(WIND) < 0.01


@pytest.mark.parametrize("source", ["netcdf", "zarr"], indirect=True)
def test_the_index_of_several_variables_is_their_own(source):
    bc.build_index(source, variable=BOTH)
    assert_is_the_wind(bc.decompose(source, variable=BOTH, index=True, **SIZES).reconstruct())
    for other in ("u", ["v", "u"]):
        assert bc.decompose(source, variable=other, **SIZES).report.index is None
    with pytest.raises(bc.BlockCURError):
        bc.ingest(source, source, variable=BOTH, overwrite=True)


def test_the_accessor_and_the_command(capsys, tmp_path):
    assert_is_the_wind(WIND.blockcur.decompose(variable=BOTH, **SIZES).reconstruct())
    WIND.to_netcdf(path := tmp_path / "wind.nc")
    flags = ["--variable", "u", "--variable", "v"]
    blockcur(capsys, "pca", path, "-k", 2, *flags, "--out", tmp_path / "eofs.nc")
    assert list(bc.load(tmp_path / "eofs.nc").components) == BOTH
    assert "repeat --variable" in blockcur(capsys, "plan", path, "--variable", "u,v", status=1).err


def test_tables_side_by_side_need_no_sample_dims():
    tables = xr.Dataset({name: (("sample", "x"), A[:, i::2]) for i, name in enumerate(BOTH)})
    whole = bc.decompose(tables, variable=BOTH, seed=0).reconstruct()
    xr.testing.assert_allclose(whole.compute(), tables, atol=0.02 * A.std())


@pytest.mark.parametrize(
    ("dataset", "variable", "message"),
    [
        (WIND.assign(w=WIND.v.rename(lon="x")), ["u", "w"], "'u' and 'w' are on different grids"),
        (WIND.assign(w=WIND.v.isel(lon=0, drop=True)), ["u", "w"], "different grids"),
        (WIND, ["u", "u"], "each once"),
        (WIND, [], "at least one"),
        (WIND, ["u", "w"], "no numeric array named 'w'"),
    ],
)
def test_bad_variables(dataset, variable, message):
    with pytest.raises(bc.BlockCURError, match=message):
        bc.decompose(dataset, variable=variable)


@pytest.mark.parametrize("call", [bc.decompose, lambda *A, **how: bc.pca(*A, 2, **how)])
def test_variables_in_other_units_need_a_scale_or_weights(call):
    declared = WIND.assign(v=(100 * WIND.v).assign_attrs(units="cm/s"))
    for mixed, message in (
        (declared, "different units"),
        (declared.drop_attrs(), "'v' holds over"),
    ):
        with pytest.raises(bc.BlockCURError, match=f"{message}.*scale=True"):
            call(mixed, variable=BOTH)
        call(mixed, variable=BOTH, scale=True)
        call(mixed, variable=BOTH, weights=xr.DataArray([1, 0.01], {"variable": BOTH}))


def test_each_variable_is_converted_to_its_own_units(tmp_path):
    new = WIND.assign(v=(3.6 * WIND.v).assign_attrs(units="km h-1"))[["v", "u"]]
    found = bc.pca(WIND, 4, variable=BOTH)
    np.testing.assert_allclose(found.transform(new.chunk(lon=3)), found.scores, atol=1e-9)
    bc.ingest(WIND.isel(time=slice(60)), tmp_path / "a", variable=BOTH, block_size={"lon": 3})
    bc.ingest(new.isel(time=slice(60, None)), tmp_path / "a", append=True)
    np.testing.assert_allclose(bc.open(tmp_path / "a").sel(variable="v"), WIND.v)
    with pytest.raises(bc.BlockCURError, match="'v' of X is in 'Pa'"):
        found.transform(new.assign(v=new.v.assign_attrs(units="Pa")))


def test_variables_of_two_groups_are_matched_by_label(tmp_path):
    WIND.u.to_netcdf(path := tmp_path / "wind.nc", group="east")
    WIND.v[:, ::-1].to_netcdf(path, "a", group="north")
    WIND.v.assign_coords(lon=WIND.lon + 0.5).to_netcdf(path, "a", group="staggered")
    np.testing.assert_array_equal(bc.open(path, variable=["east/u", "north/v"])[..., 1], WIND.v)
    with pytest.raises(bc.BlockCURError, match="no entry for lon 0"):
        bc.open(path, variable=["east/u", "staggered/v"])


def test_tiny_chunks_earn_a_warning_at_once():
    with pytest.warns(bc.BlockCURWarning, match="6,000 chunks of about 400 B.*map_blocks"):
        bc.plan(da.zeros((600, 500), chunks=50).rechunk((1, 50))[::-1])
