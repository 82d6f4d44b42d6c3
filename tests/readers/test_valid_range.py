"""A valid range makes gaps of the file's own values, in the units that it is given in."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import blockcur_dask as bc

pytestmark = [
    pytest.mark.filterwarnings("ignore::xarray.SerializationWarning"),
    pytest.mark.filterwarnings("ignore:The specified chunks"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata"),
]
KELVIN = np.random.default_rng(0).uniform(240, 300, (8, 6)).round(1)
SPOILED = np.where(np.eye(8, 6), -999.0, KELVIN)
MASKED = np.where(np.eye(8, 6), np.nan, KELVIN)
RANGE = {"valid_range": [0.0, 400.0]}


def saved(path, values, attrs=RANGE, **encoding):
    coords = {"time": np.arange(8), "x": np.arange(6)}
    array = xr.DataArray(values, coords, attrs=attrs)
    dataset = xr.Dataset({"t": array, "celsius": array.drop_attrs() - 273.15})
    write = dataset.to_zarr if path.suffix == ".zarr" else dataset.to_netcdf
    write(path, encoding={"t": encoding})
    return path


def in_place(dataset):
    dataset["t"] -= 273.15
    return dataset.t


def assigned_values(dataset):
    dataset.t.values = dataset.t.values - 273.15
    return dataset.t


def assigned_row(dataset):
    dataset.t[0] = -5.0
    return dataset.t


CHANGES = {
    "in place": in_place,
    "values": assigned_values,
    "row": assigned_row,
    "copy": lambda d: d.t.copy(data=d.t.data - 273.15),
    "copy of another variable": lambda d: d.t.copy(data=d.celsius.data),
    "concat": lambda d: xr.concat([d.t, d.t - 273.15], "time"),
    "concat with another variable": lambda d: xr.concat([d.t, d.celsius], "time"),
    "map_blocks": lambda d: d.t.map_blocks(lambda t: t.copy(data=t.data - 273.15), template=d.t),
    "then sliced": lambda d: in_place(d)[1:].T,
    "then persisted": lambda d: in_place(d).persist(),
    "then chunked": lambda d: assigned_row(d).chunk(x=2),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("options", [{}, {"chunks": {"x": 3}}, {"mask_and_scale": False}], ids=str)
@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_changed_values_never_become_gaps(tmp_path, name, options, change):
    with xr.open_dataset(saved(tmp_path / name, KELVIN), **options) as dataset:
        changed = CHANGES[change](dataset)
        # Values that were loaded from Zarr do not lead back to their store.
        loaded = not options.get("chunks") or change in ("values", "then persisted")
        if name == "a.zarr" and (loaded or change == "copy of another variable"):
            with pytest.raises(bc.BlockCURError, match="outside its valid range"):
                bc.open(changed)
            changed = changed.drop_attrs()
        assert_array_equal(bc.open(changed).values, changed.values)


@pytest.mark.parametrize("attrs", [RANGE, {"valid_min": 0.0}, {"valid_range": np.int16([0, 4000])}])
def test_the_file_shows_that_values_were_changed_so_they_are_data(tmp_path, attrs):
    path = saved(tmp_path / "a.nc", KELVIN, attrs, dtype="i2", scale_factor=0.1, _FillValue=-9)
    changed = in_place(xr.load_dataset(path))
    assert_allclose(bc.open(changed).values, KELVIN - 273.15)


SELECTIONS = {
    "loaded": lambda t: t.load(),
    "part loaded": lambda t: t[2:, ::2].T.load(),
    "part without coordinates": lambda t: t[2:].drop_vars("time").load(),
    "persisted": lambda t: t.persist(),
    "joined": lambda t: xr.concat([t[4:], t[:4]], "time"),
    "reindexed": lambda t: t.reindex(time=[1, 0, 99]),
    "loaded and chunked": lambda t: t.load().chunk(x=2),
}


@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize("chunks", [None, {"x": 3}], ids=str)
def test_the_files_own_values_stay_gaps(tmp_path, chunks, selection):
    with xr.open_dataset(saved(tmp_path / "a.nc", SPOILED), chunks=chunks) as dataset:
        expected = SELECTIONS[selection](dataset.t.copy(data=MASKED)).values
        assert_array_equal(bc.open(SELECTIONS[selection](dataset.t)).values, expected)


def test_a_lazy_selection_keeps_its_range_without_a_look_at_the_values(tmp_path, tiny_pieces):
    t = xr.open_zarr(saved(tmp_path / "a.zarr", SPOILED, chunks=(4, 3))).t
    moved = xr.concat([t[[5, 1]], t[2:4]], "time").T.chunk(x=2)
    assert_array_equal(bc.open(moved).values, MASKED[[5, 1, 2, 3]].T)


def test_values_that_may_be_gaps_are_refused(tmp_path):
    changed = in_place(xr.load_dataset(saved(tmp_path / "a.nc", SPOILED)))
    orphan = xr.load_dataset(saved(tmp_path / "b.nc", SPOILED)).t
    (tmp_path / "b.nc").unlink()
    for array in (changed, orphan):
        with pytest.raises(bc.BlockCURError, match=r"outside its valid range.*delete valid_range"):
            bc.open(array)
        assert_array_equal(bc.open(array.drop_attrs()).values, array.values)


ARITHMETIC = {
    "Fahrenheit": lambda t: (t - 273.15) * 1.8 + 32,
    "thousandths": lambda t: t / 1000,
    "anomalies": lambda t: t - t.mean("time"),
    "squares": lambda t: t**2,
}
PACKED = {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -9}


@pytest.mark.parametrize("arithmetic", ARITHMETIC)
@pytest.mark.parametrize("chunks", [None, {"x": 3}], ids=str)
@pytest.mark.parametrize("name", ["a.nc", "a.zarr", "packed.nc"])
def test_arithmetic_is_refused_only_if_invalid_values_went_in(tmp_path, name, chunks, arithmetic):
    def computed(values):
        attrs = {"valid_range": np.int16([0, 4000])} if name == "packed.nc" else RANGE
        encoding = PACKED if name == "packed.nc" else {}
        path = saved(tmp_path / f"{values[0, 0]}{name}", values, attrs, **encoding)
        with xr.open_dataset(path, chunks=chunks) as dataset, xr.set_options(keep_attrs=True):
            return path, ARITHMETIC[arithmetic](dataset.t)

    def expected(values):
        return ARITHMETIC[arithmetic](xr.DataArray(values, dims=("time", "x"))).values

    clean = computed(KELVIN)[1]
    if (name, chunks, arithmetic) == ("a.zarr", None, "Fahrenheit"):
        # A few values fall below the range, and nothing leads back to the store to clear them.
        with pytest.raises(bc.BlockCURError, match="outside its valid range"):
            bc.open(clean)
        clean = clean.drop_attrs()
    assert_allclose(bc.open(clean).values, expected(KELVIN), atol=1e-9)
    path, spoiled = computed(SPOILED)
    with pytest.raises(bc.BlockCURError, match=r"outside its valid range.*bc\.open"):
        bc.open(spoiled).compute(scheduler="synchronous")
    cured = ARITHMETIC[arithmetic](bc.open(path, variable="t"))
    assert_allclose(bc.open(cured).values, expected(MASKED), atol=1e-9)


def test_a_clean_file_does_not_vouch_for_one_that_is_joined_to_it(tmp_path):
    first = xr.load_dataset(saved(tmp_path / "a.nc", KELVIN)).t
    second = xr.load_dataset(saved(tmp_path / "b.nc", SPOILED)).t
    joined = xr.concat([first, second.assign_coords(time=second.time + 8)], "time")
    with pytest.raises(bc.BlockCURError, match="such as -999"):
        bc.open(joined)


def test_an_invalid_value_that_the_first_look_misses_is_refused(tiny_pieces):
    values = np.tile(KELVIN, (5, 1))
    values[9, 2] = 401
    array = xr.DataArray(values, attrs=RANGE).chunk(dim_0=8)
    with pytest.raises(bc.BlockCURError, match="such as 401"):
        bc.open(array).compute(scheduler="synchronous")


def test_a_result_never_replaces_the_store_behind_checked_values(tmp_path):
    with xr.set_options(keep_attrs=True):
        celsius = xr.open_zarr(path := saved(tmp_path / "a.zarr", KELVIN, chunks=(8, 2))).t - 273.15
    with pytest.raises(bc.BlockCURError, match="never replaced"):
        bc.decompose(celsius, rank=1, center=True, seed=0).save(path, overwrite=True)


def test_wider_integers_are_not_cast_to_the_stored_type(tmp_path):
    t = xr.load_dataset(saved(tmp_path / "a.nc", KELVIN.astype("i2"), {})).t
    wide = t.copy(data=t.values.astype("i8") * 1000)
    assert_array_equal(bc.open(wide).values, wide.values)


def test_attributes_set_after_decoding_apply_to_the_decoded_values(tmp_path):
    path = saved(tmp_path / "a.nc", KELVIN.round(), {}, dtype="i2", scale_factor=0.5, _FillValue=-9)
    gap = KELVIN.round()[0, 0]
    with xr.open_dataset(path) as dataset:
        opened = bc.open(dataset.t.assign_attrs(missing_value=gap))
        assert_array_equal(opened.values, np.where(KELVIN.round() == gap, np.nan, KELVIN.round()))


BY_HAND = {
    "product": lambda raw: raw * 0.1 + 250,
    "quotient": lambda raw: raw / 10 + 250,
    "single precision": lambda raw: raw.astype("f4") * 0.1 + 250,
    "copy": lambda raw: raw.copy(data=raw.data * 0.1 + 250),
    "masked first": lambda raw: raw.where(raw != -30000) * 0.1 + 250,
}


def stored_numbers(path, values, chunks=None):
    saved(path, values, {}, dtype="i2", scale_factor=0.1, add_offset=250, _FillValue=-30000)
    return xr.open_dataset(path, mask_and_scale=False, chunks=chunks).t


@pytest.mark.parametrize("way", BY_HAND)
@pytest.mark.parametrize("chunks", [None, {"x": 3}], ids=str)
def test_values_unpacked_by_hand_are_not_unpacked_again(tmp_path, way, chunks):
    with stored_numbers(tmp_path / "a.nc", MASKED, chunks) as raw, xr.set_options(keep_attrs=True):
        assert_allclose(bc.open(BY_HAND[way](raw)).values, MASKED, rtol=1e-6)
        assert_allclose(bc.open(raw + 0).values, MASKED)


def test_whole_numbers_that_may_be_unpacked_are_refused(tmp_path):
    with stored_numbers(tmp_path / "a.nc", MASKED) as raw, xr.set_options(keep_attrs=True):
        floats = raw.astype(float)
    with pytest.raises(bc.BlockCURError, match=r"unpacked already.*decode_cf"):
        bc.open(floats)
    assert_allclose(bc.open(xr.decode_cf(floats.to_dataset())).values, MASKED)


WIND = np.array([[-124.5, -3.25, 0, 17.5], [160, 160.5, 300, -125]])
f4 = np.float32


@pytest.mark.filterwarnings("ignore:WARNING. valid_")
@pytest.mark.parametrize(
    ("scale", "attrs", "low", "high"),
    [
        (0.01, {"valid_range": f4([-125, 160])}, -125, 160),
        (0.01, {"valid_range": np.int16([-125, 160])}, -125, 160),
        (0.01, {"valid_min": np.int16(-125), "valid_max": np.int16(160)}, -125, 160),
        (0.01, {"valid_range": [-125.0, 160.0]}, -125, 160),
        (0.01, {"valid_range": f4([-3.25, 160.25])}, -3.25, 160.25),
        (0.01, {"valid_range": f4([-1e6, 200])}, -1e6, 200),
        (0.01, {"valid_min": f4(0), "valid_max": f4(200)}, 0, 200),
        (0.01, {"valid_min": f4(-200)}, -200, np.inf),
        (-0.02, {"valid_range": f4([-100, 160])}, -100, 160),
        (-0.02, {"valid_min": f4(0)}, 0, np.inf),
    ],
)
def test_a_range_in_unpacked_units(tmp_path, scale, attrs, low, high):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 2)
        file.createDimension("x", 4)
        variable = file.createVariable("u", "i2", ("time", "x"))
        variable.setncatts({"scale_factor": f4(scale), "add_offset": f4(202.66), **attrs})
        variable.missing_value = np.int16(32766)
        variable[:] = WIND
    expected = np.where((low <= WIND) & (high >= WIND), WIND, np.nan)
    xr.load_dataset(path, mask_and_scale=False).drop_encoding().to_zarr(tmp_path / "a.zarr")
    with xr.open_dataset(path) as dataset:
        for source in (path, tmp_path / "a.zarr", dataset.u, dataset.u.T.T, dataset.u.compute()):
            assert_allclose(bc.open(source).values, expected, atol=0.011)
    with netCDF4.Dataset(path) as file:
        assert_allclose(bc.open(file["u"]).values, expected, atol=0.011)


def test_a_range_of_doubles_that_only_suits_stored_units(tmp_path):
    attrs = {"valid_range": [0.0, 2700.0]}
    path = saved(tmp_path / "a.nc", KELVIN, attrs, dtype="i2", scale_factor=f4(0.1), _FillValue=-9)
    with netCDF4.Dataset(path) as file:
        expected = file["t"][:].filled(np.nan)
    assert np.isnan(expected).any()
    assert_allclose(bc.open(path, variable="t").values, expected, rtol=1e-6)


@pytest.mark.parametrize("center", [False, True])
def test_a_range_that_leaves_no_value_is_named(tmp_path, center):
    stored = np.random.default_rng(0).integers(-100, 100, (30, 20), dtype="i2")
    attrs = {"scale_factor": 0.01, "add_offset": 280.0, "valid_min": np.int16(200)}
    xr.Dataset({"t": (("time", "x"), stored, attrs)}).to_netcdf(tmp_path / "t.nc")
    with pytest.raises(bc.BlockCURError, match=r"entirely NaN.*Stored numbers .*200"):
        bc.decompose(tmp_path / "t.nc", rank=2, center=center, seed=0)
