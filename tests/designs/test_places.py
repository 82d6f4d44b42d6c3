"""Blocks by label, by nearby coordinates, by what we print, and priced by a map."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import blockcur_dask as bc
from tests.designs.cases import field, smooth

AIR = field(60)
GENES = pd.DataFrame(smooth(60, 12)).add_prefix("gene")
SENSORS = GENES.set_axis([7, 11, 9, 3, 0, 5, 10, 1, 8, 2, 6, 4], axis=1)
STATIONS = xr.DataArray(
    smooth(60, 4),
    dims=("time", "station"),
    coords={
        "id": ("station", ["OSL", "LIS", "ANC", "Port to Port"], {"cf_role": "timeseries_id"}),
        "lat": ("station", [60.0, 38.7, 61.2, 59.0]),
        "lon": ("station", [10.7, -9.1, -149.9, 175.0]),
    },
)
SPECTRA = GENES.set_axis(np.linspace(400.1234567, 2500, 12), axis=1)


def designed(A, **how):
    return bc.design(A, sample_dims="time" if isinstance(A, xr.DataArray) else None, seed=0, **how)


@pytest.mark.parametrize(
    ("A", "blocks", "columns"),
    [
        (GENES, ["gene7", 2], [2, 7]),
        (GENES, "gene7", [7]),
        (SENSORS, [3], [3]),
        (SENSORS, ["9"], [2]),
        (SENSORS, pd.Index([9, 0]), [2, 4]),
        (GENES.set_axis(range(700, 712), axis=1), [703], [3]),
        (AIR, {"lat": 33, "lon": 100}, [2 * 8 + 2]),
        (AIR, [{"lat": 10, "lon": -50}, (50.0, 0.0), (19, 359)], [7, 8, 32]),
        (AIR, pd.DataFrame({"lat": [12], "lon": [44]}), [1]),
        (AIR.rename(lat="latitude", lon="longitude"), {"lat": 33, "lon": 100}, [18]),
        (AIR, {"lat": 21}, list(range(8, 16))),
        (STATIONS, ["LIS", "Port to Port"], [1, 3]),
        (STATIONS, {"lat": 60, "lon": -175}, [3]),
        (SPECTRA, {"column": 600}, [1]),
    ],
)
def test_columns_are_kept_and_excluded_by_name_or_place(A, blocks, columns):
    assert designed(A, blocks=blocks).columns.tolist() == columns
    others = A.size // 60 - len(columns)
    assert not set(designed(A, exclude_blocks=blocks, n_blocks=others).columns) & set(columns)


@pytest.mark.parametrize(
    ("A", "how"),
    [
        (GENES, {}),
        (GENES, {"block_size": 5}),
        (GENES.to_numpy(), {"block_size": 2}),
        (SENSORS, {}),
        (SPECTRA, {}),
        (STATIONS, {}),
        (AIR, {}),
        (AIR, {"block_size": {"lat": 2, "lon": 3}}),
        (AIR, {"block_size": 3}),
        (AIR, {"groups": "lon"}),
    ],
)
def test_whatever_is_printed_is_accepted(A, how):
    design = designed(A, n_blocks=2, **how)
    forms = [design.block_labels, design.table()["name"]]
    forms += [design.column_labels] * (not how and A is not STATIONS)
    forms += [design.block_names] * (design.block_names is not None and A is not SENSORS)
    for names in forms:
        assert designed(A, blocks=names, **how).blocks.tolist() == design.blocks.tolist()


def test_a_single_column_s_label_is_its_block_s_name():
    cur = bc.decompose(GENES, block_size=1, blocks=["gene3", "gene1"], center=True)
    assert cur.block_names == ("gene1", "gene3")
    table = designed(AIR, blocks=[(20, 45)]).table()
    assert table[["lat", "lon"]].to_numpy().tolist() == [[20, 45]]


@pytest.mark.parametrize(
    ("A", "blocks", "words"),
    [
        (GENES, ["gene12"], "no block has that name"),
        (SENSORS, (3, 9), "as text"),
        (SENSORS.set_axis(range(5, 17), axis=1), [6, 16], "as text"),
        (AIR, {"lat": 250, "lon": 45}, "lat from 10 to 50"),
        (AIR, {"height": 2}, "lat, lon"),
        (GENES.set_axis(list("aabcdefghijk"), axis=1), ["a"], "repeats"),
    ],
)
def test_names_that_are_unknown_or_doubtful_are_refused(A, blocks, words):
    with pytest.raises(bc.BlockCURError, match=words):
        designed(A, blocks=blocks)


def test_costs_go_by_label_and_else_by_number(tmp_path):
    prices = pd.Series(np.arange(12.0) + 1, GENES.columns)
    prices[::-1].to_csv(tmp_path / "costs.csv")
    for costs in (prices[::-1], prices.to_dict(), dict(enumerate(prices)), tmp_path / "costs.csv"):
        assert designed(GENES, blocks=[2, 5], costs=costs).cost == 3 + 6
    assert designed(GENES, blocks=[1], block_size=3, costs=prices).cost == 4 + 5 + 6
    by_sensor = pd.Series(np.arange(12.0) + 1)
    assert designed(SENSORS, blocks=["9"], costs=by_sensor).cost == 10


def test_a_map_prices_each_column_and_its_gaps_cannot_be_bought(tmp_path):
    prices = (AIR.lat + AIR.lon / 45).where(AIR.lat > 10).rename("price")
    prices.to_netcdf(tmp_path / "prices.nc")
    for costs in (prices.T[::-1], prices.values, tmp_path / "prices.nc", "price"):
        A = AIR.assign_coords(price=prices)
        assert designed(A, blocks=[(30, 90)], costs=costs).cost == 32
    assert designed(AIR, costs=prices, n_blocks=32).columns.tolist() == list(range(8, 40))
    regions = {"block_size": {"lat": 2, "lon": 2}, "blocks": {"lat": 10, "lon": 0}}
    assert designed(AIR, costs=prices, **regions).cost == 20 + 21
    with pytest.raises(bc.BlockCURError, match="NaN"):
        designed(AIR, blocks=[(10, 0)], costs=prices)


def test_groups_list_points_of_a_grid():
    groups = {"a": [(10.0, 45.0), (50, 0)], "b": {"lat": 31, "lon": 91}, "c": [3]}
    assert designed(AIR, groups=groups, blocks=["a", "b"]).columns.tolist() == [1, 32, 18]
