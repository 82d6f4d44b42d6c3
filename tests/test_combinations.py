"""Seeded draws of source, dtype, axis, masks, preprocessing and options, checked against NumPy."""

from dataclasses import dataclass

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import blockcur_dask as bc
from tests.support import dense, low_rank, write_zarr

pytestmark = pytest.mark.filterwarnings("ignore::blockcur_dask.BlockCURWarning")

SOURCES = ("numpy", "dask", "sparse", "frame", "field", "zarr", "indexed", "ingested")
DTYPES = ("f8", "f4", "i2", "u1", "c16")
METHODS = (
    {"rank": 3},
    {"tol": 0.3},
    {"n_rows": 14, "n_blocks": 3},
    {"n_rows": 14, "n_blocks": 3, "core": "optimal"},
    {"n_rows": 10, "n_blocks": 5, "core": "pinv", "selection": "leverage"},
    {"n_rows": 12, "n_blocks": 3, "row_selection": "adaptive", "exclude_blocks": [0, 2]},
    {"rank": 3, "row_selection": "leverage", "blocks": [1]},
    {"rows": [1, 4, 6, 9, 11, 15, 17, 20], "n_blocks": 3, "trials": 2, "selection": "uniform"},
)


def one_of(rng, options):
    return options[rng.integers(len(options))]


def norm(X):
    return np.linalg.norm(np.nan_to_num(X))


@dataclass
class Case:
    """A matrix as it is stored, and what the manual says that preprocessing makes of it."""

    kind: str
    stored: np.ndarray
    steps: dict

    @classmethod
    def drawn(cls, seed, rng):
        """Sources and dtypes take turns, so that every pair of them comes up."""
        kind = SOURCES[seed % len(SOURCES)]
        dtype = np.dtype(DTYPES[seed % len(DTYPES)])
        m = one_of(rng, (30, 110))
        n = one_of(rng, (48, 120))
        exact = np.result_type(dtype, "f8")
        A = low_rank(m, n, 6, one_of(rng, (0.02, 0.5)), seed, exact, decay=0.7)
        A = A * rng.uniform(0.5, 3, n) + one_of(rng, (0, 40))
        if dtype.kind in "iu":
            A = (4 * A + 60).round().clip(0, 255)
        elif kind != "sparse":
            A[:, rng.random(n) < one_of(rng, (0, 0.1))] = np.nan
            A[rng.random(m) < one_of(rng, (0, 0.06))] = np.nan
        steps = {
            "center": one_of(rng, (False, True)),
            "scale": one_of(rng, (False, False, True)),
            "weights": one_of(rng, (None, rng.uniform(0.2, 2, n))),
        }
        return cls(kind, A.astype(dtype), steps)

    @property
    def A(self):
        return self.stored.astype(np.result_type(self.stored.dtype, "f8"))

    @property
    def live_rows(self):
        return ~np.isnan(self.A).all(axis=1)

    @property
    def mean(self):
        return self.A[self.live_rows].mean(axis=0) * self.steps["center"]

    @property
    def gain(self):
        weights = 1 if self.steps["weights"] is None else self.steps["weights"]
        deviation = self.A[self.live_rows].std(axis=0)
        return weights / np.where(self.steps["scale"] & (deviation > 0), deviation, 1)

    @property
    def Z(self):
        return (self.A - self.mean) * self.gain

    def source(self, rng, path, **layout):
        A = self.stored
        chunks = one_of(rng, ((len(A), 12), (7, A.shape[1]), (13, 20)))
        if self.kind == "ingested":
            bc.ingest(da.from_array(A, chunks), path, **layout)
            return path
        if self.kind in ("zarr", "indexed"):
            write_zarr(path, A, chunks)
            if self.kind == "indexed":
                bc.build_index(path, **layout)
            return path
        if self.kind == "field":
            return xr.DataArray(A.reshape(len(A), 6, -1), dims=("time", "y", "x"))
        if self.kind == "dask":
            return da.from_array(A, chunks)
        makers = {"sparse": scipy.sparse.csr_array, "frame": pd.DataFrame, "numpy": np.asarray}
        return makers[self.kind](A)


def assert_close(found, expected, slack):
    found = dense(found).reshape(expected.shape)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
    assert norm(found - expected) <= slack


@pytest.mark.parametrize("seed", range(40))
def test_a_decomposition_is_what_its_factors_say(seed, tmp_path):
    rng = np.random.default_rng(seed)
    case = Case.drawn(seed, rng)
    A = case.A
    mean = case.mean
    axis = one_of(rng, (1, 1, 0))
    regions = case.kind == "field" and axis == 1
    layout = {"axis": axis, "block_size": {"y": 2, "x": 3} if regions else one_of(rng, (3, 5))}
    method = one_of(rng, METHODS)
    source = case.source(rng, tmp_path / "a.zarr", **layout)
    cur = bc.decompose(source, seed=seed, **layout, **method, **case.steps)

    C = A[:, cur.columns]
    R = A[cur.rows]
    assert_close(cur.C, C, 0)
    assert_close(cur.R, R, 0)
    assert set(method.get("blocks", ())) <= set(cur.blocks)
    assert set(method.get("exclude_blocks", ())).isdisjoint(cur.blocks)

    def rebuilt(result):
        return mean + (C - mean[cur.columns]) @ dense(result.U) @ (R - mean)

    X = rebuilt(cur)
    slack = 1e-4 * norm(X)
    assert_close(cur.reconstruct(), X, slack)
    assert_close(cur[1::4, [7, 2]], X[1::4, [7, 2]], slack)
    v = rng.normal(size=A.shape[1])
    assert_close(dense(cur @ v)[case.live_rows], np.nan_to_num(X[case.live_rows]) @ v, slack * 10)

    cur.save(tmp_path / "cur.zarr")
    loaded = bc.load(tmp_path / "cur.zarr")
    for result in (loaded, loaded.truncate(2)):
        error = norm((A - rebuilt(result)) * case.gain) / norm(case.Z)
        assert result.error(source) == pytest.approx(error, rel=1e-3, abs=1e-5)
        assert norm(result.block_errors) == pytest.approx(result.error_estimate, abs=1e-6)
        low, high = result.error_interval
        room = 1.002 if result.report.estimate_from == "exact" else 1.3
        assert low / room - 1e-5 <= error <= high * room + 1e-5

    singular_values = np.linalg.svd(np.nan_to_num((X - mean) * case.gain), compute_uv=False)
    np.testing.assert_allclose(dense(cur.svd(2)[1]), singular_values[:2], rtol=1e-3)


@pytest.mark.parametrize("seed", range(24))
def test_components_are_those_of_the_transformed_matrix(seed, tmp_path, set_sizes):
    rng = np.random.default_rng(seed)
    case = Case.drawn(seed, rng)
    source = case.source(rng, tmp_path / "a.zarr")
    if one_of(rng, (False, True)):
        set_sizes(tile_bytes=case.A.nbytes // 5)  # Too large for one task.
    k = one_of(rng, (1, 3, 5))
    found = bc.pca(source, k, passes=one_of(rng, (None, 1, 4)), seed=seed, **case.steps)

    Z = np.nan_to_num(case.Z)
    scores = dense(found.scores)
    components = dense(found.components).reshape(k, -1)
    np.testing.assert_array_equal(np.isnan(scores[:, 0]), ~case.live_rows)
    np.testing.assert_array_equal(np.isnan(components[0]), np.isnan(case.A).all(axis=0))
    V = np.nan_to_num(components)
    np.testing.assert_allclose(V @ V.conj().T, np.eye(k), atol=1e-4)
    exact = np.linalg.svd(Z, full_matrices=False)[2][:k]
    assert (np.abs(np.vecdot(exact, V))[found.settled] > 0.98).all()

    unexplained = norm(Z - np.nan_to_num(scores) @ V) ** 2 / norm(Z) ** 2
    assert 1 - found.explained_variance_ratio.sum() == pytest.approx(unexplained, abs=1e-4)
    projected = np.where(case.live_rows[:, None], Z @ V.conj().T, np.nan)
    assert_close(found.transform(source), projected, 1e-4 * norm(Z))
    in_units = case.mean + scores @ components / case.gain
    assert_close(found.inverse_transform(found.scores), in_units, 1e-4 * norm(in_units))
