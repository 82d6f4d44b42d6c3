"""Saved designs, and saved results with their other rows, open for good. Never regenerate them."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import blockcur_dask as bc
from tests.support import assert_ridge, dense

FIXTURES = Path(__file__).parent / "fixtures"
i, j = np.ogrid[:96, :20]
A = 50 + (i % 7 + 1.0) * (j % 5 + 1) + (i % 3) * j + np.sin(i**2 * (j + 1)) / 10
COORDS = {"time": pd.date_range("2020", periods=96), "lat": [0.0, 20, 40, 60], "lon": range(5)}
FIELD = xr.DataArray(A.reshape(96, 4, 5), COORDS, name="t", attrs={"units": "K"})
COSTS = 1.0 + np.arange(20) % 4
NOISE = 0.2


def unpacked(name, folder):
    """The fixture's folder, and the answers that were given when it was written."""
    shutil.unpack_archive(FIXTURES / f"{name}.zip", folder)
    return folder / "saved.zarr", np.load(folder / "answers.npz")


def test_design_1_with_labels_costs_and_noise(tmp_path):
    path, answers = unpacked("design-1", tmp_path)
    bc.load(path).save(tmp_path / "again.zarr")
    readings = FIELD[:6].where(FIELD.time[:6].dt.day > FIELD.lon)
    for design in (bc.load(path), bc.load(tmp_path / "again.zarr")):
        np.testing.assert_array_equal(design.block_order, answers["block_order"])
        assert design.cost == COSTS[design.blocks].sum()
        assert list(design.column_labels) == list(FIELD[0].to_series().index[design.columns])
        assert design.completion_error == answers["completion_error"]
        assert len(design.table()) == 3
        np.testing.assert_allclose(design.uncertainty, answers["uncertainty"])
        np.testing.assert_allclose(design.interval(readings), answers["interval"])
        whole = design.complete(FIELD[:, ::-1])
        assert whole.dims == FIELD.dims
        assert whole.attrs == {"units": "K"}
        Z = A - A.mean(axis=0)
        W = Z[:, design.columns]
        weights = np.linalg.solve(W.T @ W + len(W) * NOISE**2 * np.eye(3), W.T @ Z)
        np.testing.assert_allclose(dense(whole).reshape(A.shape), A - Z + W @ weights, atol=0.02)


def test_result_2_with_its_other_rows(tmp_path):
    path, answers = unpacked("result-2-other-rows", tmp_path)
    bc.load(path).save(tmp_path / "again.zarr")
    for each in (path, tmp_path / "again.zarr"):
        cur = bc.load(each)
        stored = xr.open_zarr(each)
        np.testing.assert_array_equal(dense(cur.R), A[cur.rows])
        np.testing.assert_array_equal(stored.other_rows, A[stored.sampled.values[len(cur.rows) :]])
        np.testing.assert_allclose(cur.reconstruct(), answers["reconstructed"])
        assert cur.completion_error == answers["completion_error"]
        readings = A[:, cur.columns]
        whole = dense(cur.complete(readings)).reshape(A.shape)
        assert_ridge(cur, A, readings, whole, A.mean(axis=0))


def test_a_result_without_other_rows_completes_within_the_span_of_R(tmp_path):
    shutil.unpack_archive(FIXTURES / "result-2.zip", tmp_path)
    cur = bc.load(tmp_path / "centred.zarr")
    tall = 50 + (i % 7 + 1.0) * (j % 5 + 1) + (i % 3) * j + np.sin(i * j**2) / 10
    whole = dense(cur.complete(tall))
    np.testing.assert_array_equal(whole[:, cur.columns], tall[:, cur.columns])
    missed = np.delete(whole - tall, cur.columns, axis=1)
    by_core = np.delete(dense(cur.reconstruct()) - tall, cur.columns, axis=1)
    assert np.linalg.norm(missed) <= np.linalg.norm(by_core), "that release completed by the core"
    predicted = np.delete(np.vstack([whole, dense(cur.R)]) - cur.mean, cur.columns, axis=1)
    assert np.linalg.matrix_rank(predicted, 1e-8) <= len(cur.rows)
