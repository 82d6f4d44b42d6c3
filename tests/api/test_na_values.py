"""Numbers that stand for gaps are refused by name, and `na_values` makes them gaps."""

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

import blockcur_dask as bc
from blockcur_dask.sklearn import BlockCURSelector
from tests.support import blockcur, dense, low_rank, relative_error, write_zarr

CLEAN = (40 + low_rank(150, 60, 3, noise=0.1)).astype("f4")
LOST = np.random.default_rng(1).random(CLEAN.shape) < 0.01
CODED = np.where(LOST, np.float32(-99.9), CLEAN)
GAPPY = np.where(LOST, np.nan, CLEAN)
FILLED = np.where(LOST, np.nanmean(GAPPY.astype("f8"), axis=0), CLEAN)
REFUSAL = r"holds -99\.9 again and again.*na_values=-99\.9 .*na_values=\(\)"


def saved(path, write):
    write(path)
    return path


SOURCES = {
    "array": lambda folder: CODED.copy(),
    "sparse": lambda folder: scipy.sparse.csr_array(CODED),
    "dask": lambda folder: da.from_array(CODED, (40, 10)),
    "sparse dask": lambda folder: da.from_array(CODED, (40, 10)).map_blocks(scipy.sparse.csr_array),
    "frame": lambda folder: pd.DataFrame(CODED),
    "field": lambda folder: xr.DataArray(CODED.reshape(150, 6, 10), dims=("time", "y", "x")),
    "zarr": lambda folder: write_zarr(folder / "a.zarr", CODED, (50, 10)),
    "npy": lambda folder: saved(folder / "a.npy", lambda path: np.save(path, CODED)),
    "csv": lambda folder: saved(folder / "a.csv", lambda path: np.savetxt(path, CODED, "%.7g")),
    "netcdf": lambda folder: saved(folder / "a.nc", xr.DataArray(CODED, name="t").to_netcdf),
}


def singular_values(A, k):
    return np.linalg.svd(A - A.mean(axis=0), compute_uv=False)[:k]


@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize("streamed", [False, True])
def test_a_code_is_refused_until_it_is_declared(kind, streamed, tmp_path, set_sizes):
    set_sizes(large_file_bytes=1000 if streamed else 1 << 26)
    source = SOURCES[kind](tmp_path)
    with pytest.raises(ValueError, match=REFUSAL):
        bc.pca(source, 3)
    found = bc.pca(source, 3, na_values=-99.9, missing="mean")
    np.testing.assert_allclose(found.singular_values, singular_values(FILLED, 3), rtol=1e-4)
    as_data = bc.pca(source, 3, na_values=())
    np.testing.assert_allclose(as_data.singular_values, singular_values(CODED, 3), rtol=1e-4)
    opened = bc.open(source, na_values=[-99.9, -999]).values
    np.testing.assert_allclose(opened.reshape(GAPPY.shape), GAPPY, rtol=1e-6)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("seconds", [0, 1])
def test_decompose_refuses_a_code_with_or_without_a_pass(axis, seconds, set_sizes):
    set_sizes(cheap_pass_seconds=seconds)
    with pytest.raises(ValueError, match=REFUSAL):
        bc.decompose(da.from_array(CODED, 1 if axis == 0 else (1, 10)), axis=axis, rank=2, seed=0)


def test_a_code_in_rows_that_were_not_sampled_is_found_in_the_blocks(set_sizes):
    set_sizes(cheap_pass_seconds=0)
    A = low_rank(900, 40, 3)
    sizes = {"rows": np.arange(10), "n_blocks": 2, "seed": 0}
    scanned = bc.plan(da.from_array(A, (1, 10)), **sizes).scanned_rows
    A[next(stop for _, stop in scanned)] = 9999
    with pytest.raises(ValueError, match="holds 9999 again"):
        bc.decompose(da.from_array(A, (1, 10)), **sizes)


def test_a_result_reads_its_matrix_and_new_rows_with_the_same_codes(tmp_path):
    source = CODED.copy()
    bc.decompose(source, rank=3, center=True, na_values=-99.9, missing="mean").save(tmp_path / "r")
    assert np.array_equal(source, CODED)
    cur = bc.load(tmp_path / "r")
    mean = FILLED.mean(axis=0)
    expected = relative_error(FILLED - mean, dense(cur.reconstruct()) - mean)
    assert cur.error(CODED) == pytest.approx(expected, rel=1e-3)
    readings = FILLED[:4, cur.columns]
    readings[1, 0] = np.nan
    coded = np.nan_to_num(readings, nan=-99.9)
    np.testing.assert_allclose(cur.complete(coded), cur.complete(readings))
    found = bc.pca(CODED, 3, na_values=-99.9, missing="mean")
    np.testing.assert_allclose(found.transform(CODED), found.transform(GAPPY), atol=1e-3)


def test_a_second_code_is_refused_too():
    A = CODED.copy()
    A[5, 10:14] = -9999
    with pytest.raises(ValueError, match=r"If -99\.9 too stands for a gap"):
        bc.pca(A, 2, na_values=-9999, missing="mean")


def test_ingest_refuses_a_code_and_stores_a_declared_one_as_a_gap(tmp_path):
    calls = np.random.default_rng(0).integers(0, 3, (90, 40)).astype("i1")
    calls[3:9, 5] = -9
    store = tmp_path / "calls.zarr"
    with pytest.raises(ValueError, match="holds -9 again"):
        bc.ingest(calls, store)
    bc.ingest(calls, store, na_values=-9)
    bc.ingest(calls[::-1], store, append=True)
    both = np.r_[calls, calls[::-1]]
    np.testing.assert_array_equal(bc.open(store).values, np.where(both == -9, np.nan, both))


def test_an_index_serves_only_the_codes_that_it_was_built_with(tmp_path):
    store = write_zarr(tmp_path / "a.zarr", CODED, (50, 10))
    how = {"rank": 3, "center": True, "missing": "mean", "seed": 0}
    with pytest.raises(ValueError, match=REFUSAL):
        bc.build_index(store)
    bc.build_index(store, na_values=())
    with pytest.warns(bc.BlockCURWarning, match="other na_values.*goes without"):
        assert bc.decompose(store, na_values=-99.9, **how).report.index is None
    bc.build_index(store, na_values=-99.9, overwrite=True)
    cur = bc.decompose(store, na_values=-99.9, index=True, **how)
    np.testing.assert_allclose(cur.mean, FILLED.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(dense(cur.R), FILLED[cur.rows], rtol=1e-6)


@pytest.mark.parametrize("kind", ["zarr", "hdf5"])
def test_chunks_that_were_never_written_are_not_anomalies_of_zero(kind, tmp_path):
    A = low_rank(120, 40, 3, noise=0.1)
    path = tmp_path / f"a.{kind}"
    if kind == "zarr":
        zarr.create_array(path, shape=A.shape, chunks=(30, 10), dtype="f8")[:90] = A[:90]
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("a", A.shape, "f8", chunks=(30, 10))[:90] = A[:90]
    for run in (lambda: bc.pca(path, 2), lambda: bc.decompose(path, rank=2)):
        with pytest.raises(ValueError, match="na_values=0"):
            run()
    found = bc.pca(path, 2, na_values=0)
    np.testing.assert_allclose(found.singular_values, singular_values(A[:90], 2))
    A[90:] = 0
    np.testing.assert_allclose(bc.pca(path, 2, na_values=()).singular_values, singular_values(A, 2))


def test_the_dry_chunks_that_zarr_leaves_out_are_data(tmp_path):
    rain = np.maximum(low_rank(120, 40, 3), 0)
    rain[30:60] = 0
    store = write_zarr(tmp_path / "rain.zarr", rain, (30, 10))
    np.testing.assert_allclose(bc.pca(store, 2).singular_values, singular_values(rain, 2))
    assert bc.decompose(store, rank=2).report.absent_chunks >= 4


def test_the_selector_takes_a_far_value_as_data_only_if_told():
    with pytest.raises(ValueError, match=REFUSAL):
        BlockCURSelector(3).fit(CODED)
    selector = BlockCURSelector(3, na_values=()).fit(CODED)
    np.testing.assert_allclose(selector.mean_, CODED.mean(axis=0, dtype="f8"), rtol=1e-6)


def test_the_command_takes_codes(tmp_path, capsys):
    path = SOURCES["npy"](tmp_path)
    assert "--na-values -99.9" in blockcur(capsys, "pca", path, "-k", 2, status=1).err
    blockcur(capsys, "ingest", path, tmp_path / "a.zarr", "--na-values", "-99.9,-999")
    np.testing.assert_array_equal(bc.open(tmp_path / "a.zarr").values, GAPPY)
    blockcur(capsys, "decompose", path, "--na-values", "none", "--out", tmp_path / "r.zarr")
    cur = bc.load(tmp_path / "r.zarr")
    np.testing.assert_array_equal(dense(cur.R), CODED[cur.rows])


@pytest.mark.parametrize("given", ["NA", [1, None], True])
def test_codes_must_be_numbers(given):
    with pytest.raises(TypeError, match="Give a number or a list of numbers"):
        bc.decompose(CLEAN, na_values=given)


def test_real_genotypes_are_refused_until_their_code_is_declared(data_dir):
    path = data_dir / "files" / "pine_snps_100_500.csv"
    with pytest.raises(ValueError, match="holds -9 again"):
        bc.pca(path, 2)
    calls = pd.read_csv(path, index_col=0).replace(-9, np.nan)
    expected = singular_values(calls.fillna(calls.mean()).to_numpy(), 2)
    found = bc.pca(path, 2, na_values=-9, missing="mean")
    np.testing.assert_allclose(found.singular_values, expected, rtol=1e-6)
