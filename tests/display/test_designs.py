"""A design's summary, card and plots."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import blockcur_dask as bc
from tests.designs.cases import field, smooth

AIR = field(80)
TABLE = pd.DataFrame(smooth(80, 12), columns=[f"<i>${i}^$" for i in range(12)])


def new_axes():
    return Figure().subplots()


def measured(ax):
    return next(line for line in ax.lines if line.get_label() == "measured").get_xydata()


def test_the_summary_and_the_card_lead_with_the_error():
    design = bc.design(TABLE, n_blocks=3, costs=np.full(12, 2), noise=0.25, seed=7)
    _, error, basis, read, _, *rest = repr(design).splitlines()
    assert f"error on new rows  {design.completion_error:.3g}" in error
    assert "80 of 80 rows" in basis and design.report.held_out in basis and "100.0%" in read
    words = [line.split()[:2] for line in rest]
    assert [each[0] for each in words[:3]] == [f"{block}:" for block in design.block_order]
    assert words[3:6] == [["cost", "6"], ["noise", "0.25"], ["seed", "7"]]
    card = design._repr_html_()
    assert f"<b>{design.completion_error:.3g}</b>" in card
    assert "&lt;i&gt;" in card and "<i>" not in card


def test_a_plan_of_a_design_speaks_of_no_factors():
    plan = bc.plan_design(AIR, tol=0.5)
    for shown in (repr(plan), plan._repr_html_()):
        assert "at most 40 of 40 blocks" in shown and "80 rows" in shown and "C and R" not in shown


def test_maps_show_the_sites_the_uncertainty_and_a_row():
    design = AIR.blockcur.design(n_blocks=3, seed=0)
    np.testing.assert_array_equal(
        measured(design.plot.blocks(ax=new_axes()))[:, ::-1], design.block_names
    )
    drawn = design.plot.uncertainty(ax=new_axes()).collections[0].get_array()
    np.testing.assert_allclose(drawn, design.uncertainty)
    for row in ((AIR[5],), ("2000-01-06", AIR)):
        drawn = design.plot.compare(*row, ax=new_axes())[2].collections[0].get_array()
        np.testing.assert_allclose(drawn, AIR[5] - design.complete(AIR[5]), atol=1e-9)


def test_stations_of_several_variables_get_a_map_each():
    places = {"lat": ("station", np.arange(12.0)), "lon": ("station", np.arange(12.0) ** 2)}
    arrays = {name: (("time", "station"), smooth(80, 12, i)) for i, name in enumerate("uv")}
    both = xr.Dataset(arrays, places)
    design = bc.design(both, variable=["u", "v"], n_blocks=2)
    _, second = design.plot.uncertainty(ax=new_axes())
    np.testing.assert_allclose(second.collections[0].get_array(), design.uncertainty.v)
    np.testing.assert_array_equal(measured(second).T, [design.blocks**2, design.blocks])
    assert len(design.plot.compare(both.isel(time=0), ax=new_axes())) == 6


def test_a_table_shows_the_band_the_curve_and_its_names_as_text():
    design = bc.design(TABLE, n_blocks=3, costs=np.arange(1, 13), seed=0)
    top, _ = design.plot.compare(TABLE.iloc[3], ax=new_axes())
    low, high = design.interval(TABLE.iloc[3])
    np.testing.assert_allclose([bar.get_height() for bar in top.patches], high - low, atol=1e-9)
    table = design.table()
    curve, if_failed = design.plot.error(ax=new_axes()).lines
    np.testing.assert_allclose(curve.get_xydata().T, [table["cost"].cumsum(), table["error"]])
    np.testing.assert_allclose(if_failed.get_ydata(), table["error_if_failed"])
    design.plot(ax=new_axes()).figure.draw_without_rendering()  # As mathematics, they would fail.


@pytest.mark.parametrize("row, message", [(3, "does not hold its source"), (AIR, "holds 80 rows")])
def test_compare_needs_one_whole_row(row, message):
    with pytest.raises(bc.BlockCURError, match=message):
        bc.design(AIR, n_blocks=2).plot.compare(row)


@pytest.mark.parametrize("scale", [False, True])
def test_columns_without_a_map_show_their_errors_as_bars(scale):
    design = bc.design(TABLE, n_blocks=3, scale=scale, seed=0)
    without, left = design.plot.uncertainty(ax=new_axes()).containers
    unit = TABLE.std().to_numpy() if scale else 1
    np.testing.assert_allclose(without.datavalues, TABLE.std() / unit, rtol=0.02)
    np.testing.assert_allclose(left.datavalues, design.uncertainty / unit, rtol=0.02)
