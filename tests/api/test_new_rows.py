"""New data in another form gets one verdict from every caller, and the right values."""

import functools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import blockcur_dask as bc
from blockcur_dask.matrix import quantities
from blockcur_dask.matrix.matching import joined_labels
from blockcur_dask.sklearn import BlockCURSelector
from tests.support import dense, low_rank

SIZES = {"n_rows": 6, "n_blocks": 2, "seed": 0}
NAMES = ["ash", "elm", "fir", "oak"]
FIELD = xr.DataArray(
    280 + low_rank(16, 12, 3, noise=0.1).reshape(16, 3, 4),
    {
        "time": pd.date_range("2001", periods=16),
        "depth": ("depth", [0.1, 0.7, 2.3], {"units": "m"}),
        "site_id": ("site", NAMES, {"cf_role": "timeseries_id"}),
        "pressure": ((), 1000, {"units": "hPa"}),
    },
    ("time", "depth", "site"),
    "soil",
    {"units": "K"},
)


def relabelled(array, name, values, **attrs):
    coord = array[name]
    return array.assign_coords({name: (coord.dims, np.asarray(values), coord.attrs | attrs)})


def in_units(array, scale, offset, units):
    """What has no units, as weights have none, stays as it is."""
    if "units" not in array.attrs:
        return array
    return array.copy(data=array.values * scale + offset).assign_attrs(units=units)


SAME = [
    lambda a: a.isel(depth=[2, 0, 1]),
    lambda a: a.isel(site=[1, 3, 2, 0]),
    lambda a: a.transpose("site", ...),
    lambda a: a.assign_coords(site=np.arange(4)),
    lambda a: relabelled(a, "site_id", a.site_id.astype("S")),
    lambda a: relabelled(a, "depth", 100 * a.depth, units="cm"),
    lambda a: relabelled(a, "depth", a.depth.astype("f4")),
    lambda a: relabelled(a, "pressure", 100 * a.pressure, units="Pa"),
    lambda a: in_units(a, 1.8, -459.67, "degrees F"),
    lambda a: a.rename("SOIL"),
    lambda a: a.rename(depth="z"),
]
OTHER_GRID = {
    "other depths": lambda a: relabelled(a, "depth", a.depth + 0.05),
    "a depth fewer": lambda a: a.isel(depth=[0, 1]),
    "depths in feet": lambda a: relabelled(a, "depth", a.depth, units="ft"),
    "depths in seconds": lambda a: relabelled(a, "depth", a.depth, units="s"),
    "other sites": lambda a: relabelled(a, "site_id", [*NAMES[:3], "yew"]),
    "a site twice": lambda a: a.isel(site=[0, 1, 2, 3, 3]),
}
OTHER_QUANTITY = {
    "other variable": lambda a: a.rename("air"),
    "other level": lambda a: relabelled(a, "pressure", 925),
    "other kind of units": lambda a: in_units(a, 1, 0, "kg m-2"),
    "unknown units": lambda a: in_units(a, 1, 0, "warmth"),
}
WEIGHTS = (
    FIELD[0].drop_vars("time").copy(data=np.arange(1.0, 13).reshape(3, 4)).drop_attrs(deep=False)
)


@functools.cache
def fitted():
    # Every column is chosen, so that every caller needs every label.
    cur = bc.decompose(FIELD, block_size=6, center=True, **SIZES)
    return cur, bc.pca(FIELD, 3), BlockCURSelector(2, block_size=6, random_state=0).fit(FIELD)


def appended(new, folder):
    bc.ingest(FIELD[:9], folder / "a.zarr", index_rows=0, overwrite=True)
    bc.ingest(new.isel(time=slice(9, None)), folder / "a.zarr", append=True)
    return bc.open(folder / "a.zarr")


def joined(new, folder):
    FIELD[:9].to_netcdf(folder / "a.nc")
    # Files are joined by the variable's exact name.
    new = new.rename("soil") if new.name == "SOIL" else new
    new.isel(time=slice(9, None)).to_netcdf(folder / "b.nc")
    return bc.open([folder / "a.nc", folder / "b.nc"])


def target(values, _):
    # A dimension that the rows lack would hold several targets.
    values = values.rename(z="depth") if "z" in values.dims else values
    rows = {"sample_dims": ["depth", "site"], "block_size": 1, "mixing": 0}
    return bc.decompose(FIELD, target=values, **rows, **SIZES).block_order


@functools.cache
def designed():
    return bc.design(FIELD, n_blocks=2, block_size=6, seed=0)


def by_design(**arguments):
    return bc.design(FIELD, n_blocks=3, seed=0, **arguments)


OF_ROWS = {
    "design": lambda new, _: designed().complete(new),
    "complete": lambda new, _: fitted()[0].complete(new),
    "error": lambda new, _: fitted()[0].error(new),
    "transform": lambda new, _: fitted()[1].transform(new),
    "selector": lambda new, _: fitted()[2].transform(new),
    "append": appended,
    "join": joined,
}
OF_SIDE_VALUES = {
    "weights": lambda values, _: bc.pca(FIELD, 2, weights=values).singular_values,
    "groups": lambda values, _: bc.decompose(FIELD, groups=values, blocks=["5"], **SIZES).columns,
    "target": target,
    "costs": lambda values, _: by_design(costs=values).table()[["block", "cost"]],
    "noise": lambda values, _: by_design(noise=values).complete(FIELD),
}
CALLERS = OF_ROWS | OF_SIDE_VALUES


@pytest.fixture(scope="module")
def unchanged(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unchanged")
    given = dict.fromkeys(OF_ROWS, FIELD) | dict.fromkeys(OF_SIDE_VALUES, WEIGHTS)
    return {name: np.asarray(call(given[name], folder)) for name, call in CALLERS.items()}


@pytest.mark.parametrize(
    ("seed", "fault"), list(enumerate([None] * 3 + [*OTHER_GRID, *OTHER_QUANTITY]))
)
def test_every_caller_gives_the_same_verdict(tmp_path, unchanged, seed, fault):
    is_drawn = np.random.default_rng(seed).random(len(SAME)) < (0.2 if fault else 0.5)
    changes = [change for change, drawn in zip(SAME, is_drawn, strict=True) if drawn or not seed]
    if fault:
        # A harmless change comes after the fault, and must not take its place.
        harmless = [change for change in changes if change in SAME[1:5]]
        changes = [(OTHER_GRID | OTHER_QUANTITY)[fault], *harmless]
        changes = changes[:1] if fault == "a site twice" else changes
    for name, call in CALLERS.items():
        if (name, fault) == ("groups", "a depth fewer"):
            continue  # Columns may be in no group.
        given = FIELD if name in OF_ROWS else WEIGHTS
        given = functools.reduce(lambda array, change: change(array), changes, given)
        # Side values are another quantity anyway.
        if fault in OTHER_GRID or (fault and name in OF_ROWS):
            with pytest.raises(bc.BlockCURError):
                call(given, tmp_path)
        else:
            found = np.asarray(call(given, tmp_path))
            np.testing.assert_allclose(found, unchanged[name], 1e-9, 1e-9, err_msg=name)


def line(units, values=FIELD.values[:, 0], **attrs):
    return xr.DataArray(values, dims=("time", "x"), attrs={"units": units, **attrs})


@pytest.mark.parametrize(
    ("ours", "theirs", "scale", "offset"),
    [
        ("K", "kelvin", 1, 0),
        ("Kelvin", "degrees Celsius", 1, 273.15),
        ("°C", "deg_F", 5 / 9, -160 / 9),
        ("kg m-2 s-1", "g/m2/hr", 1 / 3.6e6, 0),
        ("m s**-1", "knots", 1852 / 3600, 0),
        ("Pa", "mb", 100, 0),
        ("1", "%", 0.01, 0),
        ("mg m-3", "µg/L", 1, 0),
        ("degrees_north", "radians", 180 / np.pi, 0),
        ("psu", "psu", 1, 0),
        ("psu", "", 1, 0),
    ],
)
def test_values_are_converted(ours, theirs, scale, offset):
    found = bc.pca(line(ours), 2)
    new = line(theirs, (FIELD.values[:, 0] - offset) / scale)
    np.testing.assert_allclose(found.transform(new), found.scores, atol=1e-8)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("psu", "1e-3"),
        ("mm", "kg m-2"),
        ("W", "dBm"),
        ("dBm", "W"),
        ("1", "dB"),
        ("Hz", "rpm"),
        ("K", "9**9**9**9"),
        ("K", "("),
    ],
)
def test_units_without_a_plain_conversion_are_refused(ours, theirs):
    with pytest.raises(bc.BlockCURError, match="no conversion is known"):
        bc.pca(line(ours), 2).transform(line(theirs))


def test_an_anomaly_takes_no_offset():
    found = bc.pca(line("K", long_name="Temperature anomaly"), 2)
    np.testing.assert_allclose(found.transform(line("degC")), found.scores, atol=1e-9)


def test_units_that_are_spelt_alike_need_no_registry(monkeypatch):
    monkeypatch.setattr(quantities, "_registry", lambda: pytest.fail("it was built"))
    found = bc.pca(FIELD, 2)
    np.testing.assert_allclose(found.transform(FIELD), found.scores, atol=1e-9)


def test_single_precision_stays_single_and_sparse_rows_are_converted(tmp_path):
    cur = bc.decompose(line("K").astype("f4"), block_size=2, **SIZES)
    assert cur.complete(line("degC").astype("f4")).dtype == np.float32
    sparse = pytest.importorskip("sparse")
    new = line("mK", sparse.COO(scipy.sparse.coo_array(1000 * FIELD.values[:, 0])))
    np.testing.assert_allclose(cur.complete(new), cur.complete(line("K")), rtol=1e-6)


def test_which_names_are_another_variable():
    found = bc.pca(FIELD.assign_attrs(standard_name="soil_temperature"), 2)
    other = FIELD.rename("stl1")
    unnamed = xr.DataArray(FIELD.chunk().data, FIELD.coords, FIELD.dims)
    for new in (other.assign_attrs(standard_name="soil_temperature"), unnamed):
        np.testing.assert_allclose(found.transform(new), found.scores, atol=1e-9)
    named = found.transform(other.to_dataset(), variable="stl1")
    np.testing.assert_allclose(named, found.scores, atol=1e-9)
    np.testing.assert_allclose(found.transform(found.mean), 0, atol=1e-9)


def test_a_level_is_the_same_as_a_scalar_and_as_a_dimension():
    column = FIELD.expand_dims("pressure", 1)
    higher = relabelled(FIELD, "pressure", 925)
    np.testing.assert_allclose(bc.pca(column, 2).transform(FIELD), bc.pca(column, 2).scores)
    for old, new in ((column, higher), (FIELD, higher.expand_dims("pressure", 1))):
        with pytest.raises(bc.BlockCURError, match="at pressure 925"):
            bc.pca(old, 2).transform(new)


def test_a_table_is_matched_with_the_names_of_cf_stations():
    found = bc.pca(FIELD[:, 0], 2)
    table = pd.DataFrame(FIELD.values[:, 0], columns=NAMES).iloc[:, ::-1]
    np.testing.assert_allclose(found.transform(table), found.scores, atol=1e-9)


@pytest.mark.parametrize("write", ["to_netcdf", "to_zarr", None])
def test_cf_identifiers_need_not_be_coordinates(tmp_path, write):
    sources = [each.to_dataset().reset_coords("site_id") for each in (FIELD, FIELD[..., ::-1])]
    if write:
        for count, dataset in enumerate(sources):
            getattr(dataset, write)(tmp_path / str(count))
        sources = [tmp_path / "0", tmp_path / "1"]
    found = bc.pca(sources[0], 2)
    np.testing.assert_allclose(found.transform(sources[1]), found.scores, atol=1e-9)


def test_stations_that_are_numbered_afresh_are_matched_by_name_whatever_their_flags():
    coords = {"station": range(4), "name": ("station", NAMES), "ok": ("station", [1, 1, 0, 0])}
    old = xr.DataArray(FIELD.values[:, 0], coords, ("time", "station"))
    new = old[:, ::-1].assign_coords(station=range(4), ok=("station", [1, 1, 1, 1]))
    found = bc.pca(old, 2)
    np.testing.assert_allclose(found.transform(new), found.scores, atol=1e-9)
    numbers = {"station": [11, 12, 13, 14]}
    with pytest.raises(bc.BlockCURError, match=r"another 'name' .* at station 11"):
        bc.pca(old.assign_coords(numbers), 2).transform(new.assign_coords(numbers))


def test_a_curved_grid_must_lie_in_the_same_place():
    lat = 50.1 + np.arange(3.0)[:, None] + 1e-7 * np.arange(4)
    coords = {"y": [5, 6, 7], "x": [1, 2, 3, 4], "nav_lat": (("y", "x"), lat)}
    old = xr.DataArray(FIELD.values, coords, ("time", "y", "x"))
    found = bc.pca(old, 2)
    for same in (lat.astype("f4"), np.where(lat > 52, np.nan, lat)):
        scores = found.transform(relabelled(old, "nav_lat", same))
        np.testing.assert_allclose(scores, found.scores, atol=1e-9)
    with pytest.raises(bc.BlockCURError, match="another 'nav_lat'"):
        found.transform(relabelled(old, "nav_lat", lat + 10))


def grown(folder, way, *times):
    """The times of files that are appended or joined."""
    paths = [folder / f"{i}.nc" for i in range(len(times))]
    for path, (numbers, units, calendar) in zip(paths, times, strict=True):
        time = ("time", numbers, {"units": units, "calendar": calendar})
        line("K", FIELD.values[: len(numbers), 0]).assign_coords(time=time).rename("t").to_netcdf(
            path
        )
    if way == "join":
        return bc.open(paths[::-1]).time
    for path in paths:
        bc.ingest(path, folder / "a.zarr", index_rows=0, append=path != paths[0])
    return bc.open(folder / "a.zarr").time


@pytest.mark.parametrize("way", ["append", "join"])
@pytest.mark.parametrize(
    ("old", "new", "last"),
    [
        ("months since 1990-01-01", "months since 1991-07-01", 19),
        ("months since 1990-01-15", "years since 1992-01-15", 36),
        ("minutes", "hours", 60),
    ],
)
def test_times_that_are_numbers_are_converted(tmp_path, way, old, new, last):
    time = grown(tmp_path, way, ([-2, -1], old, "standard"), ([0, 1], new, "gregorian"))
    assert time.values[-1] == pytest.approx(last) and time.units == old


@pytest.mark.parametrize("way", ["append", "join"])
@pytest.mark.parametrize("years", [(2261, 2263), (1500, 1700)])
def test_one_calendar_is_one_whatever_numpy_can_hold(tmp_path, way, years):
    time = grown(tmp_path, way, *(([0, 1], f"days since {y}-01-01", "standard") for y in years))
    # A recent xarray holds 2263 as a NumPy date, which after 1582 is the same day.
    assert time.dt.calendar == "standard" or (time.dtype.kind == "M" and years[0] > 1582)
    assert time.dt.strftime("%Y %d").values.tolist() == [f"{y} 0{d}" for y in years for d in (1, 2)]


@pytest.mark.parametrize("way", ["append", "join"])
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (("days since 2000-01-01", "noleap"), ("days since 2001-01-01", "360_day"), "calendar"),
        (("months since 2000-01-01", "noleap"), ("months since 2001-01-01", "julian"), "calendar"),
        (("months since 2000-01-01", "noleap"), ("months since 2001-01-15", "noleap"), "conver"),
    ],
)
def test_times_that_cannot_be_converted_are_refused(tmp_path, way, old, new, message):
    with pytest.raises(bc.BlockCURError, match=message):
        grown(tmp_path, way, ([0, 1], *old), ([0, 1], *new))


def test_undecoded_days_count_from_one_origin(tmp_path):
    for count, units in enumerate(["days since 2000-01-01", "hours since 2000-03-01"]):
        rows = line("K")[:2].assign_coords(time=("time", [0, 12], {"units": units}))
        bc.ingest(rows, tmp_path / "a", append=count > 0)
    np.testing.assert_allclose(bc.open(tmp_path / "a").time, [0, 12, 60, 60.5])


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ([2**60 + 1], [np.nan], pd.Index([2**60 + 1, np.nan], object)),
        ([2**60 + 1], [0.5], pd.Index([2**60 + 1, 0.5], object)),
        ([-1], [2**63 + 1], pd.Index([-1, 2**63 + 1], object)),
        (np.int16([1]), [70000], pd.Index([1, 70000])),
        (pd.array([1], "Int32"), [2.0, np.nan], pd.Index([1, 2, None], "Int32")),
        ([True], [np.nan], pd.Index([True, np.nan], object)),
        ([1], ["2"], pd.Index([1, 2])),
        (["a"], [1234567.25], pd.Index(["a", "1234567.25"])),
        (pd.Categorical(["b"]), ["a"], pd.CategoricalIndex(["b", "a"], ["b", "a"])),
        (
            pd.PeriodIndex(["2000-01"], freq="M"),
            ["2000-02"],
            pd.period_range("2000-01", "2000-02", freq="M"),
        ),
    ],
    ids=range(10),
)
def test_labels_of_two_types_are_joined_without_loss(old, new, expected):
    found = joined_labels("id", {"old": pd.Index(old), "new": pd.Index(new)})
    pd.testing.assert_index_equal(found, expected, check_exact=True)


def test_plain_rows_of_any_kind_are_completed_alike():
    A = low_rank(16, 12, 3)
    cur = bc.decompose(A, block_size=2, **SIZES)
    lazy = xr.DataArray(A).chunk(5).data
    for rows in (A.tolist(), scipy.sparse.csr_array(A), lazy, lazy[:, cur.columns]):
        np.testing.assert_allclose(dense(cur.complete(rows)), A, atol=1e-8)
    deep = A.reshape(2, 8, 12)
    np.testing.assert_allclose(dense(cur.complete(deep)), deep, atol=1e-8)
