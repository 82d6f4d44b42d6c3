"""`blockcur design` and `blockcur complete`, and the other commands on a saved design."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import blockcur_dask as bc
from tests.designs.cases import field, smooth
from tests.support import blockcur

AIR = field(120)
NAMES = [f"=s{i}" for i in range(12)]
TABLE = pd.DataFrame(smooth(90, 12), pd.Index([f"@d{i}" for i in range(90)], name="day"), NAMES)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    AIR[:90].to_netcdf("air.nc")
    AIR[90:].to_netcdf("new.nc")
    TABLE.to_csv("table.csv")


def facts_of(capsys, *arguments):
    return json.loads(blockcur(capsys, *arguments, "--json").out)


def test_a_design_is_the_librarys_and_info_and_plot_know_it(capsys, tmp_path):
    flags = "--n-blocks 3 --seed 1 --noise 0.1 --check-on new.nc --out d.zarr"
    facts = facts_of(capsys, "design", "air.nc", *flags.split())
    expected = bc.design(AIR[:90], n_blocks=3, seed=1, noise=0.1)
    assert facts["block_order"] == expected.block_order.tolist()
    assert facts["checked_error"] == pytest.approx(expected.error(AIR[90:]))
    assert facts["block_names"] == [list(name) for name in expected.block_names]
    assert facts_of(capsys, "info", "d.zarr")["table"] == facts["table"]
    for i, more in enumerate(["", "--kind uncertainty", "--row 2000-04-02 --source new.nc"]):
        blockcur(capsys, "plot", "d.zarr", "--out", f"{i}.svg", *more.split())
    assert "time 2000-04-02" in (tmp_path / "2.svg").read_text()
    for more, cure in (("--row 3", "--source"), ("--kind spectrum", "uncertainty")):
        refused = blockcur(capsys, "plot", "d.zarr", "--out", "x.png", *more.split(), status=1)
        assert cure in refused.err


def test_a_plan_writes_nothing(capsys, tmp_path):
    facts = facts_of(capsys, "design", "air.nc", "--n-blocks", 3, "--plan", "--out", "d.zarr")
    assert (facts["n_rows"], facts["n_blocks"]) == (90, 3)
    assert not (tmp_path / "d.zarr").exists()


@pytest.mark.parametrize(
    "words, blocks",
    [
        ("lat=21,lon=92", [10]),
        ("lat=21,lon=92,lon=0,lat=50,3", [3, 10, 32]),
        ('lat 20, lon 90, lat 10, lon 45, "lat 50, lon 0"', [1, 10, 32]),
    ],
)
def test_blocks_go_by_place_and_by_printed_label(capsys, words, blocks):
    assert facts_of(capsys, "design", "air.nc", "--blocks", words)["blocks"] == blocks


@pytest.mark.parametrize("size", ["lat=2,lon=3", "5"])
def test_printed_regions_and_runs_are_accepted(capsys, size):
    common = ("design", "air.nc", "--block-size", size)
    first = facts_of(capsys, *common, "--blocks", "1,4")
    assert facts_of(capsys, *common, "--blocks", ",".join(first["block_labels"]))["blocks"] == [
        1,
        4,
    ]


def test_long_names_and_several_variables(capsys):
    xr.Dataset({"u": AIR, "v": -AIR}).rename(lat="latitude", lon="longitude").to_netcdf("uv.nc")
    common = ("design", "uv.nc", "--variable", "u", "--variable", "v", "--blocks")
    (label,) = facts_of(capsys, *common, "lat=21,lon=92")["block_labels"]
    assert facts_of(capsys, *common, label)["blocks"] == [10]


def test_costs_and_noise_from_a_number_a_coordinate_and_a_file(capsys):
    assert facts_of(capsys, "design", "air.nc", "--costs", 2, "--max-cost", 7)["cost"] == 6
    (AIR[0].drop_vars("time") * 0 + 0.5).to_netcdf("noise.nc")
    flags = ("--blocks", "0,39", "--costs", "lat", "--noise", "noise.nc")
    facts = facts_of(capsys, "design", "air.nc", *flags)
    assert (facts["cost"], facts["report"]["settings"]["noise"]) == (60, 0.5)


def test_tables_hold_no_formulas_and_completions_keep_labels(capsys):
    blockcur(capsys, "design", "table.csv", "--n-blocks", 3, "--out", "d.zarr", "--table", "t.csv")
    design = bc.load("d.zarr")
    written = pd.read_csv("t.csv", index_col=0)
    assert written["name"].tolist() == ["'" + NAMES[block] for block in design.block_order]
    np.testing.assert_allclose(written["error"], design.table()["error"])
    readings = TABLE.iloc[:5, design.columns[::-1]].copy()
    readings.iloc[1, 0] = np.nan
    readings.to_csv("readings.csv")
    blockcur(capsys, "complete", "d.zarr", "readings.csv", "--interval", 0.8, "--out", "w.csv")
    whole = pd.read_csv("w.csv", index_col="day")
    assert whole.index[0] == "'@d0" and list(whole.columns[::12]) == [
        "'=s0",
        "'=s0 low",
        "'=s0 high",
    ]
    expected = np.hstack([design.complete(readings), *design.interval(readings, 0.8)])
    np.testing.assert_allclose(whole, expected)


@pytest.mark.parametrize("ending", ["csv", "nc", "zarr"])
def test_fields_are_written_band_by_band_and_replaced(capsys, set_sizes, ending):
    design = bc.design(AIR[:90], n_blocks=3, seed=0)
    design.save("d.zarr")
    expected = design.complete(AIR[90:]).compute()
    out = f"whole.{ending}"
    blockcur(capsys, "complete", "d.zarr", "air.nc", "--interval", 0.9, "--out", out)
    blockcur(capsys, "complete", "d.zarr", "new.nc", "--out", out, status=1)
    set_sizes(tile_bytes=8 * 40 * 7)
    blockcur(capsys, "complete", "d.zarr", "new.nc", "--out", out, "--overwrite")
    if ending == "csv":
        whole = pd.read_csv(out, index_col="time", parse_dates=True)
        assert whole.columns[1] == "lat 10.0, lon 45.0" and (whole.index == AIR.time[90:]).all()
        np.testing.assert_allclose(whole, expected.values.reshape(30, 40))
        return
    whole = xr.load_dataset(out, engine="zarr" if ending == "zarr" else "netcdf4")
    assert list(whole) == ["air"] and whole.air.units == "K"
    xr.testing.assert_allclose(whole.air, expected)
    assert ending == "nc" or whole.air.encoding["chunks"][0] < 30


@pytest.mark.parametrize("out, engine", [("w.nc", "netcdf4"), ("w.zarr", "zarr")])
def test_stations_keep_their_other_coordinates(capsys, out, engine):
    coords = {"station": NAMES, "lat": ("station", np.arange(12.0)), "height": 2.0}
    stations = xr.DataArray(TABLE.to_numpy(), coords, ("time", "station"), name="t")
    stations.T.to_netcdf("stations.nc")
    design = bc.design(stations, n_blocks=2)
    design.save("d.zarr")
    blockcur(capsys, "complete", "d.zarr", "stations.nc", "--interval", 0.5, "--out", out)
    whole = xr.load_dataset(out, engine=engine)
    xr.testing.assert_allclose(whole.t_high, design.interval(stations, 0.5)[1])


def test_one_field_of_several_variables(capsys):
    both = xr.Dataset({"u": AIR, "v": AIR.copy(data=field(120, 1).values)})
    design = bc.design(both, variable=["u", "v"], n_blocks=2)
    design.save("d.zarr")
    both.isel(time=4).to_netcdf("one.nc")
    blockcur(capsys, "complete", "d.zarr", "one.nc", "--out", "whole.nc")
    xr.testing.assert_allclose(xr.load_dataset("whole.nc"), design.complete(both.isel(time=[4])))


def test_a_decomposition_without_labels_completes_rows(capsys):
    cur = bc.decompose(TABLE.to_numpy(), center=True, n_blocks=3, block_size=1, seed=0)
    cur.save("cur.zarr")
    readings = TABLE.to_numpy()[:4, cur.columns]
    np.save("readings.npy", readings)
    arguments = ("complete", "cur.zarr", "readings.npy", "--out", "w.csv")
    assert "no intervals" in blockcur(capsys, *arguments, "--interval", 0.9, status=1).err
    blockcur(capsys, *arguments)
    np.testing.assert_allclose(pd.read_csv("w.csv", index_col=0), cur.complete(readings))


def test_transform_writes_the_same_formats(capsys):
    found = bc.pca(AIR, 2)
    found.save("eofs.nc")
    blockcur(capsys, "transform", "eofs.nc", "new.nc", "--out", "scores.zarr")
    xr.testing.assert_allclose(xr.open_zarr("scores.zarr").scores, found.scores[90:])


@pytest.mark.parametrize(
    "arguments",
    [
        "complete d.zarr new.nc --out new.nc",
        "complete d.zarr new.nc --out air.nc",
        "complete d.zarr new.nc --out d.zarr",
        "design table.csv --table table.csv",
        "design table.csv --costs costs.csv --table costs.csv",
    ],
)
def test_no_input_is_replaced(capsys, tmp_path, arguments):
    bc.design("air.nc", n_blocks=2).save("d.zarr")
    pd.Series(1.0, NAMES, name="cost").to_csv("costs.csv")

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before = contents()
    assert "never replaced" in blockcur(capsys, *arguments.split(), "--overwrite", status=1).err
    assert contents() == before


@pytest.mark.parametrize(
    "flags, named",
    [("--tol 0.5 --n-blocks 2", "n_blocks is --n-blocks"), ("--max-cost 3", "costs is --costs")],
)
def test_refusals_name_the_flags(capsys, flags, named):
    assert named in blockcur(capsys, "design", "air.nc", *flags.split(), status=1).err
