import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import blockcur_dask as bc
from tests.support import dense, low_rank

SIZES = {"n_rows": 10, "n_blocks": 3, "seed": 0}
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture
def field():
    values = low_rank(40, 9 * 14, 3).reshape(40, 9, 14)
    values[:, 2:4, 3:9] = np.nan
    time = xr.date_range("2000-01-01", periods=40, freq="MS", calendar="360_day", use_cftime=True)
    coords = {
        "time": time,
        "lat": ("lat", np.linspace(-40, 40, 9), {"units": "degrees_north"}),
        "lon": np.arange(14, dtype="f4"),
        "zone": ("lat", list("abcdefghi")),
        "area": (("lat", "lon"), np.arange(126.0).reshape(9, 14)),
        "height": 2.0,
        "lead": ("time", np.arange(40), {"units": "hours"}),
    }
    attrs = {"units": "K", "levels": np.int64(3), "range": np.array([1.5, np.nan])}
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "t", attrs)


def assert_same(got, expected):
    xr.testing.assert_allclose(got.compute(), expected.compute(), atol=1e-8)
    xr.testing.assert_identical(got.copy(data=expected.values), expected.compute())


@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lon", "time", "lat")])
@pytest.mark.parametrize("chunks", [None, {"lat": 2}, {"time": 7, "lat": 4, "lon": 5}])
@pytest.mark.parametrize("sample_dims", ["time", ("lat", "lon")])
def test_a_field_comes_back_in_its_own_terms(tmp_path, field, order, chunks, sample_dims):
    field = field.transpose(*order)
    field = field if chunks is None else field.chunk(chunks)
    single = chunks is not None and "time" not in chunks and sample_dims != "time"
    made = field.blockcur.decompose(
        sample_dims=sample_dims, block_size=4 if single else None, **SIZES
    )
    made.save(tmp_path / "cur")
    cur = bc.load(tmp_path / "cur")
    assert_same(cur.reconstruct(), field)
    assert cur.error(field.transpose("lat", "time", "lon")) < 1e-9
    flat = field.transpose(*np.atleast_1d(sample_dims), ...).values.reshape(cur.shape)
    np.testing.assert_array_equal(dense(cur.R), flat[cur.rows])
    np.testing.assert_array_equal(dense(cur.C), flat[:, cur.columns])


@pytest.mark.parametrize("stored", [False, True])
def test_blocks_are_the_spatial_tiles(tmp_path, field, stored):
    source = field.chunk(lat=4, lon=5)
    if stored:
        source.drop_attrs().to_zarr(source := tmp_path / "d.zarr")
        bc.build_index(source)
    cur = bc.decompose(source, **SIZES)
    lat, lon = np.unravel_index(cur.columns, (9, 14))
    assert len(cur.block_scores) == 9 and set(lat // 4 * 3 + lon // 5) == set(cur.blocks)
    i, j = divmod(cur.blocks[0], 3)
    assert (
        cur.block_labels[0].startswith(f"lat {-40 + 40 * i}")
        and f"lon {5 * j} to" in cur.block_labels[0]
    )
    assert list(cur.row_labels) == list(field.time.values[cur.rows])
    np.testing.assert_array_equal(cur.to_xarray().chosen_column_area, cur.columns)
    xr.testing.assert_allclose(cur.reconstruct(), field, atol=1e-8)


def test_complete_matches_by_coordinate(field):
    cur = bc.decompose(field[:30], **SIZES)
    assert_same(cur.complete(field[30:].isel(lat=slice(None, None, -1))), field[30:])
    from_values = cur.complete(field[30:].values.reshape(10, -1)[:, cur.columns])
    assert from_values.dims == field.dims
    np.testing.assert_allclose(from_values, field[30:], atol=1e-8)


def test_labels_survive_ingest(tmp_path, field):
    bc.ingest(field.chunk(time=1), tmp_path / "a.zarr")
    assert_same(bc.decompose(tmp_path / "a.zarr", **SIZES).reconstruct(), field)


def test_stacked_and_clashing_names_survive(tmp_path, field):
    awkward = field.rename(time="rows", zone="C").stack(block=("lat", "lon"))
    bc.decompose(awkward, **SIZES).save(tmp_path / "cur")
    cur = bc.load(tmp_path / "cur")
    assert_same(cur.reconstruct(), awkward)
    assert cur.to_xarray().C.dims == ("source_rows", "chosen_column")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_packing_is_decoded_from_a_path_and_from_any_array(tmp_path, field, zarr_format):
    import zarr

    path = tmp_path / "d.zarr"
    packing = {"scale_factor": 0.01, "add_offset": 1.0}
    encoding = {"t": {"dtype": "i2", "_FillValue": -9999, **packing}}
    field.drop_attrs().chunk(lat=2).to_zarr(path, encoding=encoding, zarr_format=zarr_format)
    decoded = xr.open_zarr(path).t
    raw = xr.open_zarr(path, mask_and_scale=False).t
    for source in (path, path / "t", zarr.open_group(path, mode="r")["t"], decoded, raw):
        cur = bc.decompose(source, **SIZES)
        np.testing.assert_array_equal(dense(cur.R), decoded.values.reshape(40, -1)[cur.rows])


def test_a_float_fill_value_is_masked(tmp_path, field):
    lazy = field.drop_attrs().astype("f4").chunk(lat=2)
    lazy.to_zarr(tmp_path / "d.zarr", encoding={"t": {"_FillValue": 1e20}})
    assert bc.decompose(tmp_path / "d.zarr", **SIZES).report.masked_columns == 12


def test_a_dataset_with_several_arrays_lists_them(field):
    dataset = xr.Dataset({"t": field, "q": 2 * field})
    with pytest.raises(ValueError, match=r"(?s)t.*q.*variable"):
        bc.decompose(dataset, **SIZES)
    cur = dataset.blockcur.decompose(variable="q", **SIZES)
    assert cur.error(dataset) < 1e-9 and cur.error(dataset.q) < 1e-9


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"é{i}" for i in range(30)], name="who/what"),
        pd.date_range("2020-03-01", periods=30, tz="Europe/Paris"),
        pd.period_range("2020-01", periods=30, freq="M"),
        pd.MultiIndex.from_product([list("abc"), range(10)]),
        pd.Index([*range(29), "total"]),
        pd.date_range("2020-03-10", periods=30, tz="dateutil/Europe/London"),
        pd.MultiIndex.from_product([pd.date_range("2020", periods=3, tz="Asia/Tokyo"), range(10)]),
        pd.MultiIndex.from_product([list("abc"), range(10)], names=["row", "column"]),
        pd.interval_range(0, 30),
        pd.Index(pd.date_range("2020", periods=30, freq="min").time),
        pd.CategoricalIndex(list("ab") * 15),
        pd.to_timedelta(np.arange(30), "s"),
    ],
    ids=lambda index: f"{type(index).__name__}-{index.dtype}",
)
def test_a_frame_keeps_its_labels(tmp_path, index):
    frame = pd.DataFrame(low_rank(30, 20, 3), index, [f"gene {j}" for j in range(20)])
    bc.decompose(frame, block_size=2, **SIZES).save(tmp_path / "cur")
    cur = bc.load(tmp_path / "cur")
    assert list(cur.row_labels) == list(index[cur.rows])
    assert list(cur.column_labels) == list(frame.columns[cur.columns])
    whole = cur.complete(frame[cur.column_labels[::-1]])
    pd.testing.assert_frame_equal(whole, frame, check_names=False, check_column_type=False)
    assert cur.error(frame.iloc[:, ::-1]) < 1e-9
    cur.to_xarray().rename({index.name: "who"} if index.name else {}).to_zarr(tmp_path / "x.zarr")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "x.zarr").C, frame[cur.column_labels])


BIG = 2**62 + np.arange(12)
TICKS = pd.date_range("2020", periods=12, freq="7ns")


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index(BIG, "Int64"),
        pd.Index([*BIG[:11].tolist(), None], "Int64"),
        pd.Index(BIG, "uint64[pyarrow]"),
        pd.Index(BIG.astype("u8") * 3),
        pd.Index([2**70 + i for i in range(12)]),
        pd.Index([True, False] * 6),
        pd.Index([True, None, False] * 4, "boolean"),
        pd.CategoricalIndex(list("lmh") * 4, list("lmh"), ordered=True),
        TICKS,
        TICKS.tz_localize("Asia/Kolkata"),
        TICKS - TICKS[0],
        pd.DatetimeIndex(np.arange("2255", "2267", dtype="M8[Y]").astype("M8[s]")),
        pd.period_range("1675Q1", periods=12, freq="Q"),
        pd.period_range("2262-03-01", periods=12, freq="W"),
        *(
            xr.date_range(start, periods=12, freq="YS", calendar=calendar, use_cftime=True)
            for start in ("1575", "1990")
            for calendar in ("standard", "proleptic_gregorian", "julian")
        ),
    ],
    ids=lambda labels: f"{labels.dtype}-{labels[0]}",
)
def test_labels_keep_their_type_and_value(tmp_path, labels):
    """As the rows' own labels if they are distinct, and else beside those."""
    name = "row" if labels.is_unique else "tag"
    coords = {"row": np.arange(12), name: ("row", labels)}
    field = xr.DataArray(low_rank(12, 8, 3), coords, ("row", "x"))
    bc.ingest(field[:7], tmp_path / "a", index_rows=0)
    bc.ingest(field[7:], tmp_path / "a", append=True)
    bc.decompose(field, **SIZES).save(tmp_path / "cur")
    bc.pca(field, 2).save(tmp_path / "pcs.nc")
    for array in (
        bc.open(tmp_path / "a"),
        bc.load(tmp_path / "cur").reconstruct(),
        bc.load(tmp_path / "pcs.nc").scores,
    ):
        found = array[name].to_index()
        pd.testing.assert_index_equal(found, field[name].to_index(), check_names=False)
        assert type(found[0]) is type(labels[0])


@pytest.mark.parametrize("imports", ["xarray, blockcur_dask", "blockcur_dask, xarray"])
def test_the_accessor_registers_in_either_import_order(imports):
    subprocess.run(
        [sys.executable, "-c", f"import {imports}; xarray.DataArray.blockcur"], check=True
    )


def test_the_same_labels_in_another_order_are_matched(field):
    assert bc.decompose(field, **SIZES).error(field.sortby("lat", ascending=False)) < 1e-9
    frame = pd.DataFrame(low_rank(30, 20, 3)).add_prefix("x")
    cur = bc.decompose(frame, **SIZES)
    weights = frame.iloc[0]
    np.testing.assert_allclose(dense(cur @ weights), frame @ weights, atol=1e-8)
    np.testing.assert_allclose(dense(frame.T.values @ cur), frame.T @ frame, atol=1e-8)
    np.testing.assert_allclose(dense(cur @ weights[::-1]), frame @ weights, atol=1e-8)
    assert cur.error(frame.iloc[:, ::-1]) < 1e-9


def test_complete_takes_plain_fields_even_when_every_tile_is_chosen(field):
    field = field.copy(data=low_rank(40, 9 * 14, 3).reshape(field.shape))
    cur = bc.decompose(field.chunk(lat=5, lon=7), n_rows=10, n_blocks=4, seed=0)
    np.testing.assert_allclose(cur.complete(field.values), field, atol=1e-8)
    np.testing.assert_allclose(cur.complete(field.values[0]), field[0], atol=1e-8)
    with pytest.raises(ValueError, match="either order"):
        cur.complete(field.values.reshape(40, -1))


def test_complete_takes_nullable_columns_and_repeated_labels():
    frame = pd.DataFrame(low_rank(30, 20, 3), columns=list("abcdefghij") * 2)
    whole = bc.decompose(frame, **SIZES).complete(frame.astype("Float64"))
    np.testing.assert_allclose(whole, frame, atol=1e-8)
