"""Rows that are added to an ingested matrix."""

import shutil
from pathlib import Path

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from bed_reader import to_bed
from zarr.storage import LocalStore, MemoryStore

import blockcur_dask as bc
from blockcur_dask.storage.folder import Folder
from tests.index.growth import (
    A,
    as_field,
    assert_decomposes,
    assert_same_summary,
    index_of,
    with_gaps,
)
from tests.support import RecordingStore, blockcur

FIXTURES = Path(__file__).parents[1] / "fixtures"
FIELD = as_field(A)
FRAME = pd.DataFrame(A, [f"r{i}" for i in range(400)], [f"c{j}" for j in range(48)])
BLOCKS = {
    "runs": {"block_size": 8},
    "unequal": {"block_size": [20, 3, 25]},
    "regions": {"block_size": {"lat": 4, "lon": 3}},
    "groups": {"groups": np.where(np.arange(48) < 44, np.arange(48) % 4, np.nan)},
}


@pytest.fixture(autouse=True)
def several_bands(set_sizes):
    set_sizes(tile_bytes=8 << 10)


def contents(path):
    return {key: (path / key).read_bytes() for key in Folder(path).listing()}


@pytest.mark.parametrize(
    ("blocks", "appends"), [*((name, 1) for name in BLOCKS), ("regions", 2), ("groups", 50)]
)
def test_appending_is_ingesting_all_at_once(tmp_path, blocks, appends):
    field = as_field(with_gaps())
    bc.ingest(field[:300], tmp_path / "a", **BLOCKS[blocks])
    for rows in np.split(np.arange(300, 400), appends):
        turned = field[rows, ::-1].transpose("lon", "time", "lat").chunk(time=30)
        array = bc.ingest(turned, tmp_path / "a", append=True)
    whole = bc.ingest(field, tmp_path / "b", **BLOCKS[blocks])
    np.testing.assert_array_equal(array, whole)
    xr.testing.assert_identical(bc.open(tmp_path / "a").compute(), field)
    assert_same_summary(index_of(tmp_path / "a"), index_of(tmp_path / "b"))
    bc.check_index(tmp_path / "a")
    assert bc.plan(tmp_path / "a").block_count == bc.plan(tmp_path / "b").block_count
    assert len(list((tmp_path / "a" / "blockcur").glob("appended-*"))) == min(appends, 2)


def test_only_the_last_band_is_read_and_rewritten(tmp_path):
    height = bc.ingest(A[:394], path := tmp_path / "a", block_size=8).chunks[0]
    last = f"c/{394 // height}/"
    assert 394 % height and 394 // height > 1
    inodes = {file: file.stat().st_ino for file in path.glob("c/*/*")}
    store = RecordingStore(LocalStore(path))
    bc.ingest(A[394:], store, append=True)
    # The band that the new rows begin is read back, for its checksums.
    bands = {int(key.split("/")[1]) for key, _ in store.chunk_reads()}
    assert bands <= {394 // height, 400 // height}
    changed = [file for file, inode in inodes.items() if file.stat().st_ino != inode]
    assert changed and all(last in file.as_posix() for file in changed)
    assert_decomposes(path, A)


def test_a_month_from_a_file_by_the_command(tmp_path, capsys):
    FIELD[:399].to_netcdf(tmp_path / "old.nc")
    FIELD[399].to_dataset().assign(other=FIELD[399]).to_netcdf(tmp_path / "new.nc")
    flags = [tmp_path / "a", "--block-size", "lat=4,lon=3"]
    blockcur(capsys, "ingest", tmp_path / "old.nc", *flags)
    job = ["ingest", tmp_path / "new.nc", *flags, "--append"]
    assert "400 x 48" in blockcur(capsys, *job).out
    assert "already in" in blockcur(capsys, *job, status=1).err
    xr.testing.assert_identical(bc.open(tmp_path / "a").compute(), FIELD)


@pytest.mark.parametrize(
    "index",
    [
        FRAME.index,
        pd.RangeIndex(400),
        pd.date_range("2000", periods=400, tz="Europe/Oslo"),
        pd.period_range("2000", periods=400, freq="M"),
        xr.date_range("2000", periods=400, calendar="360_day", use_cftime=True),
        pd.MultiIndex.from_product([range(40), list("abcdefghij")], names=["plate", "well"]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_labels_of_any_kind(tmp_path, index):
    frame = FRAME.set_axis(index)
    bc.ingest(frame[:300], tmp_path / "a")
    bc.ingest(frame.iloc[300:, ::-1], tmp_path / "a", append=True)
    bc.ingest(frame, tmp_path / "b")
    xr.testing.assert_identical(*(bc.open(tmp_path / name).compute() for name in "ab"))
    with pytest.raises(bc.BlockCURError, match="already in"):
        bc.ingest(frame[399:], tmp_path / "a", append=True)


def test_dates_in_a_table_join_stored_dates(tmp_path):
    frame = FRAME.set_axis(pd.date_range("2000", periods=400, name="day"))
    bc.ingest(frame[:300], tmp_path / "a")
    frame[300:].to_csv(tmp_path / "new.csv")
    bc.ingest(tmp_path / "new.csv", tmp_path / "a", append=True)
    assert bc.open(tmp_path / "a").indexes["day"].equals(frame.index)


def test_rows_of_two_dimensions_grow_along_the_first(tmp_path):
    runs = xr.DataArray(
        A.reshape(100, 4, 48), {"year": range(100), "member": list("abcd")}, ("year", "member", "x")
    )
    bc.ingest(runs[:70], tmp_path / "a", sample_dims=["year", "member"])
    with pytest.raises(bc.BlockCURError, match="no entry for member d"):
        bc.ingest(runs[70:].assign_coords(member=list("abce")), tmp_path / "a", append=True)
    bc.ingest(runs[70, ::-1], tmp_path / "a", append=True)
    bc.ingest(runs[71:, [1, 3, 0, 2]], tmp_path / "a", append=True)
    xr.testing.assert_identical(bc.open(tmp_path / "a").compute(), runs)


def test_several_variables(tmp_path):
    both = xr.Dataset({"u": FIELD, "v": FIELD**2 / 50})
    bc.ingest(both.isel(time=slice(300)), tmp_path / "a", variable=["u", "v"])
    bc.ingest(both.isel(time=slice(300, None)), tmp_path / "a", append=True)
    np.testing.assert_array_equal(bc.open(tmp_path / "a").sel(variable="v"), both.v)


def test_sparse_rows_stay_sparse_and_small_integers_fit(tmp_path):
    X = (A * (A % 1 < 0.2)).astype(np.int16)
    bc.ingest(scipy.sparse.csr_array(X[:300]), store := MemoryStore(), block_size=8)
    bc.ingest(scipy.sparse.csr_array(X[300:].astype(float)), store, append=True)
    assert_decomposes(store, X)
    assert scipy.sparse.issparse(bc.decompose(store).C.compute())


def test_genotypes_are_flipped_to_the_stored_alleles(tmp_path):
    calls = np.random.default_rng(0).integers(3, size=(30, 12)).astype("f4")
    about = {"sid": list("abcdefghijkl"), "bp_position": range(1, 13), "chromosome": ["1"] * 12}
    for name, rows, alleles in (("old", range(20), "AG"), ("new", range(20, 30), "GA")):
        own = {"allele_1": [alleles[0]] * 12, "allele_2": [alleles[1]] * 12}
        own["iid"] = [f"p{i}" for i in rows]
        counts = calls[rows] if name == "old" else 2 - calls[rows]
        to_bed(tmp_path / f"{name}.bed", counts, properties=about | own)
        bc.ingest(tmp_path / f"{name}.bed", tmp_path / "a", append=name == "new")
    np.testing.assert_array_equal(bc.open(tmp_path / "a"), calls)
    with pytest.raises(bc.BlockCURError, match="already in"):
        bc.ingest(tmp_path / "new.bed", tmp_path / "a", append=True)


def test_any_batch_without_labels_that_runs_again_adds_nothing(tmp_path):
    batches = np.split(A, 4)
    for count, rows in enumerate(batches):
        bc.ingest(rows, tmp_path / "a", index_rows=0, append=count > 0)
    for count, rows in enumerate(batches):
        with pytest.raises(bc.BlockCURError, match=f"already in .* from row {100 * count} on"):
            bc.ingest(da.from_array(rows, (30, 7)), tmp_path / "a", append=True)
    # The same values in another order have the same checksum.
    bc.ingest(batches[1][::-1], tmp_path / "a", append=True)
    bc.build_index(tmp_path / "a")
    assert_decomposes(tmp_path / "a", np.r_[A, batches[1][::-1]])


DAYS = pd.date_range("2021-03-01", periods=400, name="day")


def table(rows, **labels):
    return FRAME.assign(**labels).iloc[rows].set_index(list(labels))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({"day": DAYS, "quality": "raw"}, {"day": DAYS, "quality": "checked"}),
        ({"day": DAYS, "at": "x", "by": "me"}, {"day": DAYS, "at": "x", "by": "you"}),
        ({"day": DAYS}, {"day": DAYS.strftime("%Y-%m-%dT%H:%M"), "note": "late"}),
        ({"day": DAYS.strftime("%d/%m/%Y")}, {"day": DAYS.strftime("%Y-%m-%d")}),
        ({"day": DAYS.strftime("%d.%m.%Y")}, {"day": DAYS.strftime("%d %b %Y")}),
        ({"status": "provisional", "day": DAYS}, {"status": "final", "day": DAYS}),
        ({"well": [f"{i:04}" for i in range(400)]}, {"well": range(400)}),
        ({"day": DAYS.tz_localize("UTC")}, {"day": DAYS.tz_localize("UTC").tz_convert("EST")}),
    ],
    ids=range(8),
)
def test_rows_are_known_under_another_spelling_or_status(tmp_path, old, new):
    bc.ingest(table(slice(40), **old), tmp_path / "a")
    with pytest.raises(bc.BlockCURError, match=r"5 of the 25 new rows .* already in"):
        bc.ingest(table(slice(35, 60), **new), tmp_path / "a", append=True)
    with pytest.raises(bc.BlockCURError, match=r"1 of the 3 new rows .* repeat"):
        bc.ingest(table([40, 41, 41], **new), tmp_path / "a", append=True)
    bc.ingest(table(slice(40, 60), **new), tmp_path / "a", append=True)
    np.testing.assert_array_equal(bc.open(tmp_path / "a"), A[:60])


def test_another_station_on_the_same_days_is_new(tmp_path):
    for count, station in enumerate("xy"):
        bc.ingest(table(slice(9), station=station, day=DAYS), tmp_path / "a", append=count > 0)
    assert len(bc.open(tmp_path / "a")) == 18


def test_dates_beside_a_bare_dimension_tell_rows_apart(tmp_path):
    field = xr.DataArray(A, {"when": ("obs", DAYS)}, ("obs", "x"))
    bc.ingest(field[:40], tmp_path / "a")
    with pytest.raises(bc.BlockCURError, match="already in"):
        bc.ingest(field[39:50] + 1, tmp_path / "a", append=True)


def test_a_remark_that_only_some_batches_have_is_kept(tmp_path):
    bc.ingest(table(slice(3), day=DAYS), tmp_path / "a")
    iced = bc.open(table(slice(3, 5), day=DAYS)).assign_coords(note=("day", ["iced"] * 2))
    bc.ingest(iced, tmp_path / "a", append=True)
    bc.ingest(table(slice(5, 6), day=DAYS), tmp_path / "a", append=True)
    stored = bc.open(tmp_path / "a")
    assert stored.indexes["day"].equals(DAYS[:6])
    assert stored.note.to_series().fillna("").tolist() == ["", "", "", "iced", "iced", ""]


def test_each_forecast_keeps_the_time_that_it_was_issued(tmp_path):
    for count, rows in enumerate((FIELD[:3], FIELD[3:5])):
        bc.ingest(rows.assign_coords(issued=DAYS[count]), tmp_path / "a", append=count > 0)
    np.testing.assert_array_equal(bc.open(tmp_path / "a").issued, DAYS[[0, 0, 0, 1, 1]])


def test_a_job_passes_the_same_arguments_each_time(tmp_path):
    var = pd.DataFrame({"panel": list("abc") * 16}, FRAME.columns)
    cells = anndata.AnnData(-A, pd.DataFrame(index=FRAME.index), var, layers={"counts": A})
    job = {"groups": "panel", "index_rows": 50, "variable": "counts", "na_values": (), "axis": 1}
    for start in range(0, 200, 50):
        bc.ingest(cells[start : start + 50].copy(), tmp_path / "a", append=start > 0, **job)
    bc.ingest(cells[200:].copy(), tmp_path / "a", append=True)
    np.testing.assert_array_equal(bc.open(tmp_path / "a"), A)


def test_the_codes_of_the_first_ingest_hold_for_appends(tmp_path):
    coded = np.where(A[350, 7] == A, -999, A)
    bc.ingest(coded[:300], tmp_path / "a", na_values=-999)
    bc.ingest(coded[300:], tmp_path / "a", append=True)
    np.testing.assert_array_equal(bc.open(tmp_path / "a"), np.where(coded == -999, np.nan, A))


def test_a_sparse_store_takes_gaps_but_no_masked_row(tmp_path):
    bc.ingest(scipy.sparse.csr_array(A[:300]), path := tmp_path / "a", block_size=8)
    new = A[300:].copy()
    new[40] = np.nan
    with pytest.raises(bc.BlockCURError, match="Row 40 of the source is all NaN"):
        bc.ingest(scipy.sparse.csr_array(new), path, append=True)
    new[40, 1:] = 1
    bc.ingest(new, path, append=True)
    assert bc.decompose(path, missing="mean", seed=0).shape == A.shape


def test_later_times_along_the_columns_get_advice(tmp_path):
    gauges = FRAME.set_axis(DAYS).T
    bc.ingest(gauges.iloc[:, :300], tmp_path / "a")
    with pytest.raises(bc.BlockCURError, match="sample_dims='day'"):
        bc.ingest(gauges.iloc[:, 300:], tmp_path / "a", append=True)


NEW = FIELD[300:].astype("f4")


@pytest.mark.parametrize(
    ("new", "options", "message"),
    [
        (NEW[..., :7], {}, "no entry for lat 0, lon 7"),
        (NEW.reindex(lon=np.arange(9.0)), {}, "54 columns, but .* has 48"),
        (NEW.where(NEW.time != NEW.time[70], -np.inf), {}, "inf at row 70"),
        (NEW.where(NEW.lon != 2, -9999).where(NEW.lon != 3, -9999), {}, "holds -9999 again"),
        (xr.full_like(NEW[:1], -9999), {}, "holds -9999 again"),
        (NEW.rename("q").to_dataset(), {"variable": "q"}, "is the variable 'q'"),
        (NEW.assign_coords(lon=NEW.lon + 1), {}, "no entry for lat 0, lon 0"),
        (FIELD[300:], {}, "float64 and hold .* float32 .* would lose"),
        (NEW * 1j, {}, "would lose"),
        (FIELD[290:].astype("f4"), {}, "10 of the 110 new rows .* already in"),
        (NEW.drop_vars("time"), {}, "labelled by 'time'"),
        (NEW.assign_coords(time=range(100)), {}, "holds numbers in the new rows, but dates"),
        (NEW.assign_attrs(units="Pa"), {}, "is in 'Pa'"),
        (NEW, {"block_size": 5}, "keeps the blocks"),
        (NEW, {"index_rows": 5}, "keeps the blocks"),
        (NEW, {"overwrite": True}, "Leave one out"),
    ],
)
def test_what_is_refused_writes_nothing(tmp_path, new, options, message):
    bc.ingest(FIELD[:300].astype("f4"), path := tmp_path / "a", block_size=8)
    before = contents(path)
    with pytest.raises(bc.BlockCURError, match=message):
        bc.ingest(new, path, append=True, **options)
    assert contents(path) == before


def test_what_cannot_be_appended_to(tmp_path):
    bc.ingest(A, tmp_path / "by rows", axis=0)
    bc.ingest(A, tmp_path / "a.zip")
    bc.ingest(A, tmp_path / "a")
    zarr.create_array(tmp_path / "foreign", data=A)
    for name, message in {
        "by rows": "axis=0.*overwrite=True",
        "a.zip": "Unzip",
        "absent": "no ingested matrix",
        "foreign": "not a blockcur matrix",
    }.items():
        with pytest.raises(bc.BlockCURError, match=message):
            bc.ingest(A, tmp_path / name, append=True)
    with pytest.raises(bc.BlockCURError, match="part of the source"):
        bc.ingest(tmp_path / "a", tmp_path / "a", append=True)


def test_in_a_bucket_and_on_a_cluster(s3, bucket, anywhere):
    access = {"storage_options": s3.options}
    bc.ingest(FIELD[:310], f"{bucket}/a", **BLOCKS["regions"], **access)
    bc.ingest(FIELD[310:], f"{bucket}/a", append=True, **access)
    assert_decomposes(f"{bucket}/a", A, **access)
    bc.check_index(f"{bucket}/a", **access)


@pytest.mark.filterwarnings("ignore:The index .* has no summary")
@pytest.mark.parametrize("fixture", ["format-1", "matrix-2", "format-3", "matrix-4"])
def test_stores_of_every_format(tmp_path, fixture):
    shutil.unpack_archive(FIXTURES / f"{fixture}.zip", tmp_path)
    path = next(each for each in tmp_path.rglob("zarr.json") if b'"matrix",' in each.read_bytes())
    old = bc.open(path := path.parent).compute()
    new = old[:3] + 1
    if "time" in old.coords:
        new = new.assign_coords(time=new.time + np.timedelta64(9999, "D"))
    bc.ingest(new, path, append=True)
    for again in (old, new):
        with pytest.raises(bc.BlockCURError, match="already in"):
            bc.ingest(again, path, append=True)
    np.testing.assert_array_equal(bc.open(path), np.concatenate([old, new]))
    bc.check_index(path)


def test_matrix_4(tmp_path):
    shutil.unpack_archive(FIXTURES / "matrix-4.zip", tmp_path)
    i, j = np.ogrid[:24, :20]
    assert_decomposes(tmp_path / "matrix.zarr", (i + 1.0) * (j % 5 + 1) + (i % 3) * j**2)
    assert str(bc.open(tmp_path / "matrix.zarr").time.values[-1]).startswith("2020-01-24")


def test_a_store_that_was_appended_to_is_replaced_whole(tmp_path):
    bc.ingest(FIELD[:300], tmp_path / "a")
    bc.ingest(FIELD[300:], tmp_path / "a", append=True)
    for name in "ab":
        bc.ingest(FIELD[:50], tmp_path / name, overwrite=True)
    assert contents(tmp_path / "a").keys() == contents(tmp_path / "b").keys()
