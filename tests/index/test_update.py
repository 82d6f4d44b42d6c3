"""An index that takes in rows which another program appended."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import zarr

import blockcur_dask as bc
from blockcur_dask.maths.sampling import grown_sample, uniform_order
from tests.index.growth import (
    A,
    as_field,
    assert_decomposes,
    assert_same_summary,
    index_at,
    index_of,
    with_gaps,
)
from tests.storage.records.test_interruptions import states_during
from tests.support import RecordingStore, blockcur, write_zarr

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def large(set_sizes):
    """No matrix is so small that it is simply checked in full."""
    set_sizes(large_file_bytes=20_000, tile_bytes=8 << 10)


def grown(path, rows=330, before=310, **options):
    """A store of `rows`, whose index was built when it had those `before`."""
    bc.build_index(write_zarr(path, A[:before], (40, 8), **options))
    zarr.open_array(path).append(A[before:rows])
    return path


@pytest.mark.parametrize(("matrix", "appends"), [(A, 1), (with_gaps(), 10)], ids=["whole", "gaps"])
def test_the_summary_is_that_of_a_fresh_build(tmp_path, large, matrix, appends):
    path = write_zarr(tmp_path / "a", matrix[:300], (70, 8), config={"write_empty_chunks": True})
    bc.build_index(path)
    array = zarr.open_array(path).with_config({"write_empty_chunks": True})
    for rows in np.split(matrix[300:], appends):
        array.append(rows)
        bc.build_index(path, update=True)
    index = index_of(path)
    np.testing.assert_array_equal(index["values"], matrix[index.rows])
    assert len(set(index.rows.values)) == 160 and index.rows.max() >= 300
    bc.check_index(path)
    bc.build_index(path, tmp_path / "fresh")
    assert_same_summary(index, index_at(tmp_path / "fresh"))


@pytest.mark.parametrize(("size", "steps"), [(6, [13]), (6, [11, 12, 20]), (10, [12, 20])])
def test_every_row_is_as_likely_as_any_other_in_every_place(size, steps):
    counts = np.zeros((steps[-1], 2))
    for seed in range(1500):
        rng = np.random.default_rng(seed)
        sample = uniform_order(10, size, rng)
        for before, now in zip([10, *steps], steps, strict=False):
            sample = grown_sample(sample, before, now, 11, rng)
        assert len(set(sample)) == len(sample)
        counts[sample[[0, -1]], [0, 1]] += 1
    assert (scipy.stats.chisquare(counts).pvalue > 0.001).all()


def test_the_rows_of_updated_indexes_are_uniform(tmp_path):
    rows = []
    for seed in range(6):
        bc.build_index(A[:100], path := tmp_path / str(seed), index_rows=40, seed=seed)
        for m in (130, 400):
            bc.build_index(A[:m], path, update=True)
        rows += index_at(path).rows.values.tolist()
    assert scipy.stats.chisquare(np.bincount(np.array(rows) // 50)).pvalue > 0.01


def test_only_the_new_rows_and_their_band_are_read(tmp_path, large):
    store = RecordingStore.at(grown(tmp_path / "a"))
    index = tmp_path / "a.blockcur-index" / "rows"
    with pytest.raises(bc.BlockCURError, match=r"update=True.*--update"):
        bc.decompose(tmp_path / "a")
    bc.build_index(store, index, update=True)
    assert {key.split("/")[1] for key, _ in store.chunk_reads()} == {"7", "8"}
    assert_decomposes(tmp_path / "a", A[:330])
    before = (index / "zarr.json").stat().st_mtime_ns
    bc.build_index(store, index, update=True)
    assert (index / "zarr.json").stat().st_mtime_ns == before, "nothing is new"


def test_a_field_that_xarray_appends_to(tmp_path, large, capsys):
    field = as_field(A)
    path = tmp_path / "a.zarr"
    field[:300].to_zarr(path, encoding={"t": {"chunks": (70, 3, 4)}}, consolidated=False)
    bc.build_index(path)
    field[300:].to_zarr(path, append_dim="time", consolidated=False)
    blockcur(capsys, "index", path, "--update")
    for blocks in ({}, {"block_size": {"lat": 2, "lon": 3}}, {"groups": np.arange(48) % 5}):
        assert_decomposes(path, A, **blocks)


@pytest.mark.filterwarnings("ignore:An index saves little")
def test_new_files_in_a_list(tmp_path, large):
    files = [tmp_path / f"{i}.nc" for i in range(4)]
    for i, file in enumerate(files):
        as_field(A)[100 * i : 100 * i + 100].to_netcdf(file)
    bc.build_index(files[:1])
    for count in (2, 3):
        bc.build_index(files[:count], update=True)
        assert_decomposes(files[:count], A[: 100 * count], block_size=8)
    (as_field(A)[100:200] + 1).to_netcdf(files[1])
    with pytest.raises(bc.BlockCURError, match="no longer matches"):
        bc.build_index(files, update=True)


def test_a_sparse_matrix_in_memory(tmp_path):
    X = scipy.sparse.csr_array(A * (A % 1 < 0.2))
    bc.build_index(X[:300], tmp_path / "a")
    bc.build_index(X, tmp_path / "a", update=True)
    bc.check_index(X, tmp_path / "a")
    assert_same_summary(index_at(tmp_path / "a"), index_at(bc.build_index(X, tmp_path / "b")))


def test_in_a_bucket(s3, bucket, large):
    access = {"storage_options": s3.options}
    array = zarr.create_array(f"{bucket}/a", data=A[:390], chunks=(100, 24), **access)
    bc.build_index(f"{bucket}/a", **access)
    array.append(A[390:])
    bc.build_index(f"{bucket}/a", update=True, **access)
    assert_decomposes(f"{bucket}/a", A, **access)
    bc.check_index(f"{bucket}/a", **access)


@pytest.mark.parametrize("options", [{}, {"compressors": None}], ids=["compressed", "raw"])
@pytest.mark.parametrize("row", [5, 309], ids=["old band", "shared band"])
def test_changed_old_rows_are_refused(tmp_path, large, options, row):
    path = grown(tmp_path / "a", **options)
    assert row not in index_at(tmp_path / "a.blockcur-index/rows").rows
    zarr.open_array(path)[row, 3] += 1
    with pytest.raises(bc.BlockCURError, match=r"no longer matches.*overwrite=True"):
        bc.build_index(path, update=True)


@pytest.mark.parametrize("shards", [None, (240, 24)])
def test_a_tall_last_band_is_checked_by_value(tmp_path, large, shards):
    path = write_zarr(tmp_path / "a", A[:310], (120, 8), shards=shards)
    bc.build_index(path)
    array = zarr.open_array(path)
    array.append(A[310:330])
    array[309, 3] += 1
    with pytest.raises(bc.BlockCURError, match="column 3 has changed"):
        bc.build_index(path, update=True)
    array[309, 3] = A[309, 3]
    bc.build_index(path, update=True)
    assert_decomposes(path, A[:330])


def test_a_file_that_was_saved_again_longer_is_compared_by_value(tmp_path, large):
    np.save(path := tmp_path / "a.npy", A[:300])
    bc.build_index(path)
    np.save(path, A[::-1])
    with pytest.raises(bc.BlockCURError, match="they differ at row"):
        bc.build_index(path, update=True)
    np.save(path, A)
    bc.build_index(path, update=True)
    assert_decomposes(path, A)


def test_an_index_of_several_variables(tmp_path, large):
    field = as_field(A).to_dataset().assign(u=lambda each: each.t + 1)
    path = tmp_path / "a.zarr"
    field.isel(time=slice(310)).chunk(time=40, lat=3).to_zarr(path, consolidated=False)
    index = bc.build_index(path, variable=["t", "u"])
    field.isel(time=slice(310, None)).to_zarr(path, append_dim="time", consolidated=False)
    bc.build_index(path, variable=["t", "u"], update=True)
    fresh = bc.build_index(path, tmp_path / "fresh", variable=["t", "u"])
    assert_same_summary(index_at(index), index_at(fresh))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda array: array.resize((300, 48)), {}, r"shape was \[310, 48\]"),
        (lambda array: array.resize((330, 56)), {}, "shape was"),
        (None, {"axis": 0}, "axis=0.*overwrite=True"),
        (None, {"overwrite": True}, "Leave one out"),
        (None, {"index_rows": 200}, "keeps its size"),
        (None, {"path": "elsewhere"}, "There is no index"),
    ],
)
def test_what_cannot_be_updated(tmp_path, monkeypatch, change, options, message):
    monkeypatch.chdir(tmp_path)
    path = grown(tmp_path / "a")
    if change:
        change(zarr.open_array(path))
    with pytest.raises(bc.BlockCURError, match=message):
        bc.build_index(path, update=True, **options)


def test_released_indexes(tmp_path):
    for name in ("format-1.zip", "index-1-regions.zip"):
        shutil.unpack_archive(FIXTURES / name, tmp_path)
    array = zarr.open_array(path := tmp_path / "foreign.zarr")
    array.append(array[:5] + 1)
    with pytest.warns(bc.BlockCURWarning, match=r"has no summary.*overwrite=True"):
        bc.build_index(path, update=True)
    bc.check_index(path)
    field = bc.open(path := tmp_path / "field.zarr").compute()
    (field[:3] + 1).to_zarr(path, append_dim="time", consolidated=False)
    bc.build_index(path, update=True)
    assert_decomposes(path, bc.open(path).values.reshape(-1, 96))


def test_a_released_summary_of_gaps_names_the_rebuild(tmp_path):
    X = with_gaps()
    root = Path(bc.build_index(X[:300], tmp_path / "a")) / "zarr.json"
    document = json.loads(root.read_text())
    del document["attributes"]["blockcur"]["summary"]["present"]
    root.write_text(json.dumps(document))
    with pytest.raises(bc.BlockCURError, match=r"where the gaps lie.*overwrite=True"):
        bc.build_index(X, tmp_path / "a", update=True)


def test_every_step_of_an_update_can_be_finished(tmp_path):
    X = A[:44, :6]
    bc.build_index(X[:40], path := tmp_path / "index", index_rows=20)
    states = states_during(lambda: bc.build_index(X, path, update=True), path, tmp_path)
    for state in states[::3]:
        bc.build_index(X, state, update=True)
        bc.check_index(X, state)
