import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import blockcur_dask as bc
from blockcur_dask.matrix.labels import Labels, table_labels
from blockcur_dask.matrix.places import row_number
from tests.support import blockcur, low_rank

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
MONTHS = pd.date_range("2000-01", periods=60, freq="MS")
FIELD = xr.DataArray(
    300 + low_rank(60, 48, rank=4, noise=0.05).reshape(60, 6, 8),
    {"time": MONTHS, "lat": np.arange(6.0), "lon": np.arange(8.0)},
    name="t",
    attrs={"units": "K"},
)


def decomposed(source=FIELD, **arguments):
    return bc.decompose(source, n_rows=8, n_blocks=3, seed=0, **arguments)


def unsampled(cur):
    return int(np.setdiff1d(np.arange(60), cur.rows)[0])


@pytest.mark.parametrize("center", [False, True])
def test_compare_maps_data_reconstruction_and_difference(center):
    cur = decomposed(center=center, block_size={"lat": 3, "lon": 2})
    i = unsampled(cur)
    mean = FIELD.mean("time").values * center
    data = FIELD.values[i] - mean
    made = cur.reconstruct().values[i] - mean
    panels = cur.plot.compare(MONTHS[i], FIELD, axes=Figure().subplots(1, 3))
    meshes = [ax.collections[0] for ax in panels]
    for mesh, expected in zip(meshes, (data, made, data - made), strict=True):
        np.testing.assert_allclose(mesh.get_array(), expected, atol=1e-9)
    assert meshes[0].get_clim() == meshes[1].get_clim()
    assert [sum(mesh.get_clim()) == 0 for mesh in meshes] == [center, center, True]
    assert meshes[0].colorbar.ax.get_xlabel() == ("t anomaly (K)" if center else "t (K)")
    error = np.linalg.norm(data - made) / np.linalg.norm(data)
    assert panels[2].get_title("left").endswith(f"error {error:.2g}")


def test_compare_draws_lines_for_a_plain_matrix():
    cur = decomposed(A := FIELD.values.reshape(60, 48))
    i = unsampled(cur)
    data, made, rest = cur.plot.compare(i, A, axes=Figure().subplots(3))
    np.testing.assert_allclose(rest.lines[0].get_ydata(), A[i] - np.asarray(cur)[i], atol=1e-9)
    assert data.get_ylim() == made.get_ylim()


def test_without_the_source_a_map_is_the_reconstruction():
    cur = decomposed()
    mesh = cur.plot.row(i := unsampled(cur), ax=Figure().subplots()).collections[0]
    np.testing.assert_allclose(mesh.get_array(), cur.reconstruct()[i])
    with pytest.raises(bc.BlockCURError, match="pass the matrix"):
        cur.plot.compare(i)
    data, *_ = cur.plot.compare(cur.rows[0], axes=Figure().subplots(3))
    assert data.get_title("left").endswith("in R")
    with pytest.raises(bc.BlockCURError, match="three Axes"):
        cur.plot.compare(0, FIELD, axes=data)


def labelled(values):
    return table_labels((len(values), 1), pd.Index(values, name="at"), None)


def on(**coords):
    return Labels({"at": 3}, ("at",), xr.Dataset(coords=coords))


NOON = MONTHS[:3] + pd.Timedelta(hours=12)
MODEL_DAYS = xr.date_range("2000-02-29", periods=3, calendar="360_day", use_cftime=True)
RUNS = Labels({"member": 2, "time": 3}, ("member", "time"), xr.Dataset(coords={"time": MONTHS[:3]}))


@pytest.mark.parametrize(
    ("labels", "key"),
    [
        (None, -2),
        (labelled([1, 0, 2]), 1),
        (labelled(NOON), "2000-02"),
        (labelled(NOON), datetime.date(2000, 2, 1)),
        (labelled(NOON), np.datetime64("2000-02-01T12")),
        (labelled(NOON), xr.DataArray(NOON)[1]),
        (labelled(MONTHS[:3].to_period("M")), "2000-02"),
        (labelled(pd.to_timedelta([0, 570, 600], "s")), "9 min 30 s"),
        (labelled([1997, 1998, 1999]), {"at": 1998}),
        (labelled([1997, 1998, 1999]), "1998"),
        (labelled(["a", "b", "c"]), "b"),
        (on(at=np.array([b"a", b"b", b"c"])), "b"),
        (on(at=np.float32([0, 0.1, 0.2])), 0.1),
        (on(at=np.float32([0, 0.1, 0.2])), "0.1"),
        (on(at=MODEL_DAYS), "2000-02-30"),
        (on(at=MODEL_DAYS), MODEL_DAYS[1]),
        (on(name=("at", ["a", "b", "c"])), "b"),
        (table_labels((3, 1), pd.MultiIndex.from_arrays([list("aab"), [5, 6, 6]]), None), ("a", 6)),
    ],
)
def test_a_row_is_found_by_number_or_label(labels, key):
    assert row_number(labels, 3, key) == 1


def test_rows_of_two_dimensions_take_a_label_for_each():
    for key in (
        {"member": 1, "time": "2000-02"},
        {"member": "1", "time": "2000-02"},
        (1, "2000-02"),
    ):
        assert row_number(RUNS, 6, key) == 4


@pytest.mark.parametrize(
    ("labels", "key", "message"),
    [
        (labelled(NOON), "2000", "3 rows have the label"),
        (labelled(NOON), "2001", "They run from at 2000-01-01T12:00"),
        (labelled(NOON), "soon", "No row has"),
        (labelled(NOON), {"time": "2000"}, "They have at"),
        (labelled(NOON), [0, 1], "one number or label"),
        (labelled(NOON), slice(0, 1), "one number or label"),
        (labelled(NOON), True, "one number or label"),
        (labelled(NOON), (0, 1), "one label for each of: at"),
        (labelled([1997, 1998, 1999]), 1998, "--row at=1998"),
    ],
)
def test_a_label_must_name_one_row(labels, key, message):
    with pytest.raises(bc.BlockCURError, match=message):
        row_number(labels, 3, key)


@pytest.mark.parametrize("row", ["2000-03", "time=2000-03", "2"])
def test_command_takes_a_label(tmp_path, capsys, row):
    decomposed().save(saved := tmp_path / "cur.zarr")
    blockcur(capsys, "plot", saved, "--row", row, "--out", out := tmp_path / "row.svg")
    assert "Row 2 (time 2000-03-01)" in out.read_text()
