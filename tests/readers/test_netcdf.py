import subprocess
import sys

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from blockcur_dask.errors import InputError
from blockcur_dask.readers.opening import open_files


def field(calendar="standard"):
    values = np.random.default_rng(0).uniform(270, 290, (12, 4, 6)).astype("f4")
    values[:, 0, 0] = np.nan
    coords = {
        "time": xr.date_range("2000-01-01", periods=12, calendar=calendar),
        "lat": np.arange(4.0),
        "lon": np.arange(6.0),
        "height": 2.0,
    }
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "t", {"units": "K"})


def write(tmp_path, arrays):
    paths = [str(tmp_path / f"{i}.nc") for i in range(len(arrays))]
    for array, path in zip(arrays, paths, strict=True):
        array.to_netcdf(path)
    return paths


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT"])
def test_packed_field_equals_xarray(tmp_path, large, kind):
    path = str(tmp_path / "no_suffix")
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -9999}
    field("360_day").to_netcdf(path, format=kind, engine="netcdf4", encoding={"t": packing})
    loaded = open_files([path])
    assert (loaded.data.data.npartitions > 1, loaded.stored_chunks) == (large, False)
    xr.testing.assert_identical(loaded.data.compute(), xr.load_dataarray(path, engine="netcdf4"))


def test_chunks_merge_along_the_first_dimension_only(tmp_path):
    path = str(tmp_path / "a.nc")
    field().to_netcdf(path, encoding={"t": {"chunksizes": (1, 2, 4)}})
    loaded = open_files([path])
    assert loaded.stored_chunks
    assert loaded.data.chunks == ((12,), (2, 2), (4, 2))


def test_file_can_be_overwritten_and_opened_again(tmp_path):
    old = open_files(write(tmp_path, [field()])).data
    old.compute()
    new = open_files(write(tmp_path, [field() + 1])).data
    assert new.data.name != old.data.name
    assert_array_equal(new, field() + 1)


def test_tasks_run_in_other_processes(tmp_path):
    data = open_files(write(tmp_path, [field()])).data
    assert_array_equal(data.compute(scheduler="processes", num_workers=1), field())


def test_bounds_and_text_are_not_candidates(tmp_path):
    dataset = field().to_dataset()
    dataset["edges"] = ("lat", "side"), np.zeros((4, 2))
    dataset["names"] = ("lat", "side"), np.full((4, 2), "x")
    dataset.lat.attrs["bounds"] = "edges"
    assert open_files(write(tmp_path, [dataset])).data.name == "t"
    with pytest.raises(InputError, match=r"t \(12 x 4 x 6\), u \(12 x 4 x 6\)"):
        open_files(write(tmp_path, [dataset.assign(u=dataset.t)]))


def test_undecodable_times_stay_numbers(tmp_path):
    array = field().assign_coords(time=("time", np.arange(12), {"units": "months since 2000-01"}))
    loaded = open_files(write(tmp_path, [array]))
    assert_array_equal(loaded.data.time, np.arange(12))
    assert "left as numbers" in loaded.notes[1]


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("length", [None, 5])
@pytest.mark.parametrize("names", ["a", "ab"])
def test_classic_file_cut_by_one_value_is_refused(tmp_path, kind, length, names):
    path = tmp_path / "a.nc"
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.title = "odd"
        file.createDimension("time", length)
        file.createDimension("x", 3)
        for name in names:
            file.createVariable(name, "i2", ("time", "x"))[:] = np.ones((5, 3))
    assert_array_equal(open_files([str(path)], "a").data, np.ones((5, 3)))
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(InputError, match="is truncated"):
        open_files([str(path)], "a")


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_files_join_in_time_order(tmp_path, calendar):
    whole = field(calendar)
    loaded = open_files(write(tmp_path, [whole[8:], whole[:3], whole[3], whole[4:8]]))
    assert loaded.stored_chunks
    assert loaded.data.chunks[0] == (3, 1, 4, 4)
    xr.testing.assert_identical(loaded.data.compute(), whole)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (field()[5:], "overlap in time"),
        (field()[6:, :3], "no entry for lat"),
        (field()[6:].assign_coords(lon=np.arange(6.0) + 0.5), "no entry for lat .*, lon 0"),
        (field("360_day")[6:], "360_day calendar"),
        (field()[6:].assign_attrs(units="Pa"), "in 'Pa', but the original is in 'K'"),
        (field()[6:].rename("u"), "no numeric array named 't'"),
        (field()[6:].drop_vars("time"), "no time coordinate"),
    ],
)
def test_files_that_do_not_fit_are_refused(tmp_path, second, message):
    with pytest.raises(InputError, match=message):
        open_files(write(tmp_path, [field()[:6], second]))


def test_joined_times_can_be_selected_by_date(tmp_path):
    data = open_files(write(tmp_path, [field()[:6], field()[6:]])).data
    assert_array_equal(data.sel(time=pd.Timestamp("2000-01-08")), field()[7])


def test_a_variable_in_a_group_inherits_coordinates(tmp_path):
    path = str(tmp_path / "a.nc")
    whole = field().drop_vars("height")
    whole.coords.to_dataset().to_netcdf(path)
    whole.drop_vars(list(whole.coords)).to_netcdf(path, mode="a", group="product/day")
    for variable in (None, "t", "product/day/t", "/product/day/t"):
        loaded = open_files([path], variable)
        xr.testing.assert_identical(loaded.data.compute(), whole)
        assert "'product/day/t'" in loaded.notes[0]
    (whole + 1).to_netcdf(path, mode="a", group="night")
    with pytest.raises(InputError, match=r"product/day/t \(12 x 4 x 6\), night/t"):
        open_files([path])
    assert_array_equal(open_files([path], "night/t").data, whole + 1)


def test_a_filter_that_netcdf_lacks_is_read_through_h5py_or_named(tmp_path):
    field().to_netcdf(path := str(tmp_path / "a.nc"))
    with h5py.File(path, "r+") as file:
        known = file.create_dataset("u", data=np.ones((12, 4)), compression="lzf")
        options = {"chunks": (12, 4), "compression": 32123, "allow_unknown_filter": True}
        unknown = file.create_dataset("w", (12, 4), "f8", **options)
        unknown.id.write_direct_chunk((0, 0), b"squeezed")
        for dataset in (known, unknown):
            dataset.dims[0].attach_scale(file["time"])
            dataset.dims[1].attach_scale(file["lat"])
    assert_array_equal(open_files([path], "u").data, np.ones((12, 4)))
    with pytest.raises(ImportError, match="filter 32123"):
        open_files([path], "w").data.compute(scheduler="synchronous")


HELD_OPEN = """
import sys
import numpy as np
import xarray as xr
import blockcur_dask as bc

path = sys.argv[1]
held = xr.open_dataset(path)
expected = np.where(np.eye(12, 4), np.nan, 1)
for source in [path, held.flow.compute(), [path]] * 4:
    opened = bc.open(source)
    np.testing.assert_array_equal(opened.values, expected)
    assert opened.river.values.tolist() == ["Aare", "Elbe", "Oder", "Po"]
xr.open_dataset(path).load()
held.load()
"""


@pytest.mark.slow
def test_a_file_with_text_labels_may_be_open_in_xarray(tmp_path):
    coords = {"river": np.array(["Aare", "Elbe", "Oder", "Po"], object)}
    values = np.where(np.eye(12, 4), -5.0, 1)
    flow = xr.DataArray(values, coords, ("time", "river"), "flow", {"valid_min": 0.0})
    subprocess.run([sys.executable, "-c", HELD_OPEN, *write(tmp_path, [flow])], check=True)
