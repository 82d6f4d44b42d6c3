"""Readings as technicians deliver them: right under any name that we print, or else refused."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import blockcur_dask as bc
from tests.designs.cases import field, refit, smooth

A = 270 + smooth(220, 40)
SOURCES = {
    "bare": A[:200],
    "names": pd.DataFrame(A[:200], columns=[f"Stn {j}" for j in range(40)]),
    "numbers": pd.DataFrame(A[:200], columns=72000 + np.arange(40)),
    "grid": field().copy(data=A[:200].reshape(200, 5, 8)),
}


def sensors_and_readings(kind):
    sensors = bc.design(SOURCES[kind], n_blocks=5, seed=0)
    assert sensors.block_order.tolist() != sensors.columns.tolist()
    days = pd.date_range("2030", periods=20, name="date")
    return sensors, pd.DataFrame(A[200:, sensors.block_order], days, sensors.table()["name"].values)


def assert_right(sensors, whole):
    expected = refit(A[:200], sensors.columns, A[200:, sensors.columns])
    np.testing.assert_allclose(np.asarray(whole).reshape(20, 40), expected, atol=0.2)


@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize("names", ["table", "summary"])
def test_columns_under_printed_names_in_the_order_of_choice(tmp_path, kind, names):
    sensors, readings = sensors_and_readings(kind)
    if names == "summary":
        printed = dict(zip(sensors.blocks, sensors.block_labels, strict=True))
        readings.columns = [printed[block] for block in sensors.block_order]
    readings.to_csv(tmp_path / "r.csv")
    assert_right(sensors, sensors.complete(tmp_path / "r.csv"))
    assert_right(sensors, sensors.complete(readings))
    if kind != "bare":
        assert_right(sensors, sensors.complete(pd.read_csv(tmp_path / "r.csv")))


def test_a_frame_may_number_the_columns_of_a_bare_matrix():
    sensors, readings = sensors_and_readings("bare")
    assert_right(sensors, sensors.complete(readings.set_axis(sensors.block_order, axis=1)))


@pytest.mark.parametrize("joint", [", variable ", " "])
def test_several_variables_under_printed_names(tmp_path, joint):
    both = xr.Dataset({"u": field(), "v": field(seed=1)})
    sensors = bc.design(both, variable=["u", "v"], n_blocks=3, seed=0)
    readings = {
        f"lat {lat:g}, lon {lon:g}{joint}{name}": both[name].sel(lat=lat, lon=lon).values
        for lat, lon in sensors.table()[["lat", "lon"]].values
        for name in "vu"
    }
    pd.DataFrame(readings).to_csv(tmp_path / "r.csv", index=False)
    whole = sensors.complete(tmp_path / "r.csv")
    np.testing.assert_allclose(whole.to_dataarray(), sensors.complete(both).to_dataarray())


@pytest.mark.parametrize(
    ("kind", "header", "message"),
    [
        ("grid", lambda names: ",".join(["date", *names]) + "\n", "11 fields.*quotes"),
        ("bare", lambda names: ",".join(["date", *names, "notes"]) + "\n", "7 fields"),
        ("names", lambda names: ",".join(["date", *names, "notes"]) + "\n", "7 fields"),
        ("names", lambda _: "", "no header, and only 5 of the 40"),
    ],
)
def test_a_faulty_header_does_not_leave_columns_to_their_position(tmp_path, kind, header, message):
    sensors, readings = sensors_and_readings(kind)
    (tmp_path / "r.csv").write_text(header(readings.columns) + readings.to_csv(header=False))
    with pytest.raises(bc.BlockCURError, match=message):
        sensors.complete(tmp_path / "r.csv")


def test_a_file_without_a_header_may_be_declared_to_be_in_order(tmp_path):
    sensors, _ = sensors_and_readings("names")
    np.savetxt(tmp_path / "r.csv", A[200:, sensors.columns], delimiter=",")
    assert_right(sensors, sensors.complete(tmp_path / "r.csv", read_options={"header": False}))


def test_a_sensor_that_is_left_out_gets_its_cure():
    sensors, readings = sensors_and_readings("grid")
    with pytest.raises(bc.BlockCURError, match="add an empty column"):
        sensors.complete(readings.iloc[:, 1:])


RESULTS = {
    "design": lambda: bc.design(A[:200], n_blocks=5, seed=0),
    "cur": lambda: bc.decompose(A[:200], block_size=1, n_blocks=5, center=True, seed=0),
}


@pytest.mark.parametrize("result", RESULTS)
@pytest.mark.parametrize("wrap", [np.asarray, pd.DataFrame, lambda X: da.from_array(X, (7, 2))])
@pytest.mark.parametrize("code", [-9999, 0, 999.9, 1e20])
def test_one_code_among_the_readings_is_refused_until_it_is_declared(result, wrap, code):
    found = RESULTS[result]()
    readings = A[200:, found.columns]
    readings[3, 1] = np.nan
    expected = np.asarray(found.complete(readings))
    readings[3, 1] = code
    with pytest.raises(bc.BlockCURError, match="stands for a gap"):
        np.asarray(found.complete(wrap(readings)))
    np.testing.assert_allclose(found.complete(wrap(readings), na_values=code), expected)


@pytest.mark.parametrize("result", RESULTS)
def test_readings_in_other_units_are_refused_and_a_storm_is_not(result):
    found = RESULTS[result]()
    readings = A[200:, found.columns]
    with pytest.raises(bc.BlockCURError, match="Check its units"):
        found.complete(readings - 273.15)
    whole = found.complete(readings - 273.15, na_values=())
    np.testing.assert_allclose(whole[:, found.columns], readings - 273.15)
    readings[3] += 100
    np.testing.assert_allclose(found.complete(readings)[:, found.columns], readings)


@pytest.mark.filterwarnings("ignore:The chosen blocks reveal heavy rows")
def test_a_reading_that_was_constant_in_the_sampled_rows_is_no_code():
    X = np.column_stack([A - A.mean(axis=0), np.zeros(len(A))])
    X[-1, -1] = 5
    cur = bc.decompose(X, blocks=[0, 1, X.shape[1] - 1], block_size=1, center=True, rows=range(40))
    np.testing.assert_allclose(cur.complete(X[:9])[:, cur.columns], X[:9, cur.columns])
