"""One CF decoder for every container, checked against the netCDF4 library."""

import warnings

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from packaging.version import Version

import blockcur_dask as bc
from tests.support import dense, low_rank

pytestmark = [
    pytest.mark.filterwarnings("ignore::xarray.SerializationWarning"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata"),
]
f4 = np.float32
i2 = np.int16
i1 = np.int8
PACKED = {"scale_factor": f4(0.5), "add_offset": f4(270)}
# The stored type, its attributes, and stored numbers to put among ordinary ones.
DECLARED = {
    "fill": ("f4", {"_FillValue": f4(1e20)}, [1e20, netCDF4.default_fillvals["f4"]]),
    "missing list": ("i2", {"missing_value": i2([-1, -2]), "_FillValue": i2(-3)}, [-1, -2, -3, -4]),
    "range": ("f4", {"valid_range": f4([0, 60])}, [-9999, 60, 60.5, 0]),
    "min": ("i4", {"valid_min": np.int32(0)}, [-1, 0]),
    "max": ("f8", {"valid_max": 60.0}, [61, 60]),
    "range beats min": ("f4", {"valid_range": f4([0, 60]), "valid_min": f4(20)}, [-1, 10]),
    "packed range": ("i2", {**PACKED, "valid_range": i2([0, 60])}, [-1, 0, 60, 61]),
    "negative scale": ("i2", {"scale_factor": -0.1, "valid_max": i2(60)}, [60, 61]),
    "unsigned": ("i1", {"_Unsigned": "true", "_FillValue": i1(-1)}, [-1, -2, -128]),
    "unsigned range": ("i1", {"_Unsigned": "true", "valid_range": i1([1, -6])}, [0, -6, -5]),
}
DEFAULTS = {
    f"default {name}": (dtype, attrs, [netCDF4.default_fillvals[dtype]])
    for name, dtype, attrs in [
        *((dtype, dtype, {}) for dtype in ("f4", "f8", "i2", "u2", "i4", "i1")),
        ("packed", "i2", PACKED),
        ("beside missing_value", "f4", {"missing_value": f4(5)}),
    ]
}


def write_netcdf(path, dtype, attrs, special):
    """The stored numbers, and netCDF4's own reading of them."""
    old = Version(netCDF4.__version__) < Version("1.7.6")
    if old and dtype == "i1" and "_FillValue" not in attrs:
        pytest.skip("this netCDF4 is no reference for bytes without a fill value")
    raw = np.random.default_rng(0).integers(1, 50, (6, 8)).astype(dtype)
    raw[1, : len(special)] = special
    with netCDF4.Dataset(path, "w") as file, warnings.catch_warnings(action="ignore"):
        file.createDimension("time", 6)
        file.createDimension("x", 8)
        variable = file.createVariable(
            "v", dtype, ("time", "x"), fill_value=attrs.get("_FillValue")
        )
        variable[:] = raw
        variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
        return raw, variable[:].astype(float).filled(np.nan)


def assert_reads(source, expected):
    assert_allclose(bc.open(source).values, expected, rtol=1e-6)


@pytest.mark.parametrize("case", DECLARED | DEFAULTS)
def test_netcdf_equals_netcdf4_however_it_is_passed(tmp_path, case):
    _, expected = write_netcdf(path := tmp_path / "a.nc", *(DECLARED | DEFAULTS)[case])
    assert_reads(path, expected)
    for options in ({}, {"chunks": {"x": 4}}, {"mask_and_scale": False}):
        with xr.open_dataset(path, **options) as dataset:
            assert_reads(dataset.v, expected)
            assert_reads(dataset.v[1:], expected[1:])
            assert_reads(dataset.v.load(), expected)
    with netCDF4.Dataset(path) as file, warnings.catch_warnings(action="ignore"):
        assert_reads(file["v"], expected)


@pytest.mark.parametrize("case", DECLARED)
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr_equals_netcdf4(tmp_path, case, zarr_format):
    _, expected = write_netcdf(tmp_path / "a.nc", *DECLARED[case])
    stored = xr.load_dataset(tmp_path / "a.nc", mask_and_scale=False).drop_encoding()
    stored.to_zarr(path := tmp_path / "a.zarr", zarr_format=zarr_format)
    for source in (path, zarr.open_group(path, mode="r")["v"], xr.open_zarr(path).v):
        assert_reads(source, expected)
    assert_reads(xr.open_zarr(path).v[1:], expected[1:])


@pytest.mark.parametrize("case", DECLARED)
def test_hdf5_equals_netcdf4(tmp_path, case):
    raw, expected = write_netcdf(tmp_path / "a.nc", *DECLARED[case])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("v", data=raw).attrs.update(DECLARED[case][1])
        assert_reads(file["v"], expected)
    assert_reads(tmp_path / "a.h5", expected)


@pytest.mark.parametrize(
    ("dtype", "attrs", "stored", "expected"),
    [
        ("i2", {"valid_min": 0.5}, [0, 1], [np.nan, 1]),
        ("i2", {"valid_range": [0.0, 60.5]}, [-1, 60, 61], [np.nan, 60, np.nan]),
        ("i2", {"valid_range": [0, 10**6]}, [-1, 32767], [np.nan, 32767]),
        ("f4", {"valid_range": [0.1, 60.1]}, [0, 0.1, 60.1, 61], [np.nan, 0.1, 60.1, np.nan]),
        ("i1", {"valid_range": i2([0, 255])}, [-2, 3], [254, 3]),
    ],
)
def test_a_range_of_another_type_holds(tmp_path, dtype, attrs, stored, expected):
    xr.DataArray(np.array([stored] * 2, dtype), attrs=attrs).to_netcdf(tmp_path / "a.nc")
    assert_reads(tmp_path / "a.nc", [expected] * 2)


@pytest.mark.parametrize("attrs", [{"valid_range": "low to high"}, {"valid_range": [0, 1, 2]}])
def test_a_range_that_is_no_range_is_refused(tmp_path, attrs):
    xr.DataArray(np.ones((2, 2)), attrs=attrs).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(bc.BlockCURError, match="which numbers are valid"):
        bc.open(tmp_path / "a.nc")


def test_a_double_fill_value_on_single_data_is_a_gap(tmp_path):
    write_netcdf(path := tmp_path / "a.nc", "f4", {"missing_value": 1e20}, [1e20])
    for source in (path, xr.load_dataarray(path)):
        assert np.argwhere(np.isnan(bc.open(source).values)).tolist() == [[1, 0]]


def test_integers_without_gaps_stay_integers(tmp_path):
    raw, _ = write_netcdf(path := tmp_path / "a.nc", "i2", {}, [])
    R = dense((cur := bc.decompose(path, rank=2, seed=0)).R)
    assert R.dtype == np.int16
    assert_array_equal(R, raw[cur.rows])


def test_a_default_fill_that_the_first_look_misses_is_named(tmp_path, set_sizes):
    set_sizes(large_file_bytes=16, tile_bytes=16)
    write_netcdf(path := tmp_path / "a.nc", "i2", {}, [-32767])
    with pytest.raises(bc.BlockCURError, match=r"include -32767.*_FillValue"):
        bc.open(path).compute(scheduler="synchronous")
    with xr.open_dataarray(path) as array:
        assert np.isnan(bc.open(array.assign_attrs(_FillValue=-32767))[1, 0])


def test_a_range_is_not_applied_to_anomalies(tmp_path):
    kelvin = xr.DataArray(280 + low_rank(30, 20, 2), attrs={"valid_range": [200.0, 330.0]})
    kelvin.to_netcdf(tmp_path / "a.nc")
    with xr.open_dataarray(tmp_path / "a.nc") as opened, xr.set_options(keep_attrs=True):
        anomalies = opened - 280
    cur = bc.decompose(anomalies, rank=2, seed=0)
    assert_array_equal(dense(cur.R), anomalies.values[cur.rows])


def test_files_packed_differently_do_not_share_a_range(tmp_path):
    paths = [tmp_path / "a.nc", tmp_path / "b.nc"]
    expected = [
        write_netcdf(path, "i2", {"scale_factor": scale, "valid_range": i2([0, 60])}, [])[1]
        for path, scale in zip(paths, (0.1, 10.0), strict=True)
    ]
    with xr.open_mfdataset(paths, combine="nested", concat_dim="time") as dataset:
        assert_reads(dataset.v, np.vstack(expected))


@pytest.mark.parametrize("dtype", ["i4", "u1", "f4"])
def test_the_zeros_of_a_zarr_2_array_are_data(tmp_path, dtype):
    counts = np.random.default_rng(0).poisson(1, (40, 20)).astype(dtype)
    attrs = {"_ARRAY_DIMENSIONS": ["cell", "gene"]}
    group = zarr.open_group(path := tmp_path / "a.zarr", mode="w", zarr_format=2)
    array = group.create_array("n", data=counts, chunks=(40, 4), attributes=attrs)
    bc.ingest(path, tmp_path / "copy.zarr")
    for source in (path, array, tmp_path / "copy.zarr"):
        assert_array_equal(bc.open(source).values, counts, strict=True)
    expected = np.linalg.svd(counts - counts.mean(axis=0), compute_uv=False)
    assert_allclose(bc.pca(path, 2, missing="mean").singular_values, expected[:2], rtol=1e-5)


def test_zero_is_a_gap_in_a_packed_zarr_2_array(tmp_path):
    values = np.array([[0.25, np.nan], [0.5, 1]])
    encoding = {"v": {"dtype": "u2", "scale_factor": 0.25, "_FillValue": 0}}
    xr.DataArray(values, name="v").to_zarr(tmp_path / "a.zarr", zarr_format=2, encoding=encoding)
    assert_reads(tmp_path / "a.zarr", values)


def test_a_fill_value_of_zero_is_named_and_can_be_turned_off(tmp_path):
    counts = np.random.default_rng(0).poisson(1, (40, 20)).astype("i4")
    path = tmp_path / "a.zarr"
    attrs = {"_ARRAY_DIMENSIONS": ["cell", "gene"], "_FillValue": 0}
    zarr.create_array(path, data=counts, chunks=(40, 4), zarr_format=2, attributes=attrs)
    with pytest.raises(bc.BlockCURError, match=r"fill value 0.*from_zarr"):
        bc.decompose(path, rank=2, seed=0)
    assert "fill value 0" in bc.decompose(path, rank=2, seed=0, missing="mean").report.notes[0]
    cur = bc.decompose(da.from_zarr(path), rank=2, seed=0)
    assert_array_equal(dense(cur.R), counts[cur.rows])


@pytest.mark.parametrize("chunks", [None, (10, 5)])
def test_a_sparse_array_filled_with_nan_has_gaps(large, chunks):
    sparse = pytest.importorskip("sparse")
    A = low_rank(30, 20, 2)
    A[:, 3] = np.nan
    source = sparse.COO.from_numpy(A, fill_value=np.nan)
    source = source if chunks is None else da.from_array(source, chunks)
    cur = bc.decompose(xr.DataArray(source), n_rows=6, n_blocks=3, seed=0)
    assert cur.report.masked_columns == 1
    assert_array_equal(dense(cur.R), A[cur.rows])
