import numpy as np
import pytest
import xarray as xr
import zarr

import blockcur_dask as bc
from tests.support import dense, low_rank, product, write_zarr

A = low_rank(400, 300, noise=0.05)
SIZES = {"n_rows": 12, "n_blocks": 3, "seed": 1}


def test_index_holds_a_shuffled_sample_of_whole_rows(tmp_path):
    tall = low_rank(5000, 40)
    index = xr.open_zarr(bc.build_index(write_zarr(tmp_path / "a.zarr", tall, (700, 7))))
    rows = index.rows.values
    assert len(set(rows)) == 250 and list(rows) != sorted(rows)
    np.testing.assert_array_equal(index["values"], tall[rows])


@pytest.mark.parametrize("axis", [0, 1])
def test_ingest_and_build_index_give_the_same_answer(tmp_path, axis):
    ours = bc.ingest(A, tmp_path / "ours.zarr", block_size=20, axis=axis)
    np.testing.assert_array_equal(ours[:], A)
    foreign = write_zarr(tmp_path / "foreign.zarr", A, (20, 20))
    bc.build_index(foreign, axis=axis)
    first = bc.decompose(ours, **SIZES)
    second = bc.decompose(foreign, axis=axis, **SIZES)
    assert first.report.index and second.report.index
    np.testing.assert_allclose(product(first), product(second), atol=1e-9)


def test_unequal_blocks_survive_ingest(tmp_path):
    widths = [100, 7, 93, 60, 40]
    cur = bc.decompose(bc.ingest(A, tmp_path / "a.zarr", block_size=widths), **SIZES)
    edges = np.cumsum([0, *widths])
    assert list(cur.columns) == [j for b in cur.blocks for j in range(edges[b], edges[b + 1])]
    np.testing.assert_array_equal(dense(cur.C), A[:, cur.columns])


def test_the_index_of_an_array_in_a_group_goes_beside_the_group(tmp_path):
    xr.Dataset({"t": (("y", "x"), A)}).chunk(x=30).to_zarr(tmp_path / "d.zarr", consolidated=False)
    assert bc.build_index(tmp_path / "d.zarr" / "t") == str(
        tmp_path / "d.zarr.blockcur-index/t/rows"
    )
    assert bc.decompose(tmp_path / "d.zarr", **SIZES).report.index is not None
    with pytest.raises(ValueError, match="over or into"):
        bc.build_index(tmp_path / "d.zarr", tmp_path / "d.zarr" / "index")


@pytest.mark.parametrize("change", ["values", "shape", "chunks", "uncompressed"])
def test_a_stale_index_is_refused(tmp_path, change):
    options = {"compressors": None} if change == "uncompressed" else {}
    path = write_zarr(tmp_path / "a.zarr", A, (400, 30), **options)
    bc.build_index(path)
    new = A[:399] if change == "shape" else A if change == "chunks" else A.round(1)
    write_zarr(path, new, (400, 20 if change == "chunks" else 30), overwrite=True, **options)
    with pytest.raises(bc.BlockCURError, match=r"no longer matches.*build_index"):
        bc.decompose(path, **SIZES)
    bc.build_index(path, overwrite=True)
    cur = bc.decompose(path, **SIZES)
    np.testing.assert_array_equal(dense(cur.R), new[cur.rows])


def test_the_full_check_finds_one_changed_entry(tmp_path):
    path = write_zarr(tmp_path / "a.zarr", A, (400, 30), compressors=None)
    row = int(xr.open_zarr(bc.build_index(path)).rows[5])
    bc.check_index(path)
    zarr.open_array(path)[row, 77] += 1
    with pytest.raises(ValueError, match=f"row {row}, column 77"):
        bc.check_index(path)


def test_an_index_that_was_asked_for_must_exist(tmp_path):
    path = write_zarr(tmp_path / "a.zarr", A, (400, 30))
    for index in (True, tmp_path / "nowhere"):
        with pytest.raises(FileNotFoundError, match="build_index"):
            bc.decompose(path, index=index, **SIZES)


def test_insisting_on_an_index_that_is_too_small_is_refused(tmp_path):
    with pytest.raises(ValueError, match="160 rows"):
        bc.decompose(bc.ingest(A, tmp_path / "a.zarr"), n_rows=200, index=True)


def test_each_array_of_a_file_has_an_index_of_its_own(tmp_path):
    np.savez(path := tmp_path / "two.npz", a=A, b=2 * A)
    bc.build_index(path, variable="a")
    assert bc.decompose(path, variable="a", **SIZES).report.index is not None
    assert bc.decompose(path, variable="b", **SIZES).report.index is None


def test_given_rows_come_from_the_index_only_if_it_has_them_all(tmp_path):
    store = write_zarr(tmp_path / "a.zarr", A, (20, 20))
    held = xr.open_zarr(bc.build_index(store)).rows.values
    other = np.setdiff1d(np.arange(len(A)), held)[0]
    for rows, is_used in ((held[:12], True), ([*held[:11], other], False)):
        cur = bc.decompose(store, rows=rows, n_blocks=3, seed=0)
        assert (cur.report.index is not None) == is_used
        np.testing.assert_array_equal(dense(cur.R), A[np.sort(rows)])


def test_a_trusted_index_is_still_refused_where_the_blocks_contradict_it(tmp_path):
    store = write_zarr(tmp_path / "a.zarr", A, (20, 20))
    bc.build_index(store)
    zarr.open_array(store)[:] = A + 1
    with pytest.raises(bc.BlockCURError, match="differ from the same rows in the chosen blocks"):
        bc.decompose(store, trust_index=True, **SIZES)
