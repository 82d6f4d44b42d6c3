import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest

import blockcur_dask as bc
from tests.support import dense, low_rank, product, relative_error

A = low_rank(8, 6, 2)
LAZY = da.from_array(A, 3)


@pytest.mark.parametrize(
    "source, arguments, message",
    [
        (np.ones(5), {}, "must be 2-D"),
        (np.ones((3, 4, 5)), {}, "2-D.*sample_dims"),
        (np.ones((0, 4)), {}, "empty"),
        (np.full((3, 4), "a"), {}, "numeric"),
        (np.zeros((3, 4), "M8[s]"), {}, "numeric"),
        (pd.DataFrame({"name": ["a", "b"], "x": [1, 2]}), {}, "'name'.*set_index"),
        ([[1, 2], [3]], {}, "different lengths"),
        (None, {}, "Expected a path"),
        (LAZY[LAZY[:, 0] > 0], {}, "compute_chunk_sizes"),
        (LAZY.map_blocks(lambda x: x[:1]), {}, "declares"),
        (LAZY.map_blocks(lambda x: x, dtype="i8", meta=np.ones((0, 0), "i8")), {}, "declares"),
        (A, {"block_size": 6}, "single block"),
        (np.ones((4, 1)), {}, "one column"),
        (A, {"n_rows": 10}, "only 8 rows"),
        (A, {"n_blocks": 10}, "only 6 blocks"),
        (A, {"rank": 10}, "only 6 columns"),
        (A, {"block_size": 7}, "only 6 columns"),
        (A, {"block_size": [2, 2]}, "add up to 4"),
        (A, {"block_size": [6, 0]}, "at least 1"),
        (A, {"n_rows": 0}, "at least 1"),
        (A, {"n_blocks": -1}, "at least 1"),
        (A, {"n_rows": 2.5}, "whole number"),
        (A, {"trials": 0}, "at least 1"),
        (A, {"seed": -1}, "at least 0"),
        (A, {"tol": 5}, "between 0 and 1"),
        (A, {"tol": float("nan")}, "between 0 and 1"),
        (A, {"tol": 0.1, "n_rows": 3}, "cannot go with n_rows"),
        (A, {"rows": [0, 8]}, "holds 8"),
        (A, {"rows": []}, "at least one"),
        (A, {"row_selection": "leverage"}, "rank="),
        (A, {"selection": "best"}, "'greedy', 'leverage', 'uniform'"),
        (A, {"axis": 2}, "axis is 2"),
        (A, {"variable": "x"}, "Leave it out"),
    ],
)
def test_refusal_names_the_cause(source, arguments, message):
    with pytest.raises(ValueError, match=message) as caught:
        bc.decompose(source, **arguments)
    assert isinstance(caught.value, bc.BlockCURError)


def test_a_missing_path_is_not_created(tmp_path):
    for call in (bc.decompose, bc.plan, bc.load, bc.build_index):
        for name in ("nowhere.zarr", "nowhere.zip"):
            with pytest.raises(FileNotFoundError, match="nowhere"):
                call(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_run_that_cannot_fit_is_refused_with_both_figures():
    huge = da.zeros((200_000, 4000), chunks=(200_000, 2000))
    with dask.config.set({"blockcur.memory-limit": "1GiB"}):
        assert not bc.plan(huge, rank=5).fits
        with pytest.raises(MemoryError, match=r"need [\d.]+ GiB.*has 1.00 GiB.*ingest"):
            bc.decompose(huge, rank=5)


@pytest.mark.parametrize(
    "source, arguments",
    [
        (np.ones((10, 4)), {"rank": 2}),
        (np.zeros((10, 4)), {"rank": 2}),
        (np.zeros((10, 4)), {"rank": 2, "selection": "leverage", "core": "pinv"}),
        (np.zeros((10, 4)), {"rank": 2, "core": "optimal", "row_selection": "adaptive"}),
        (np.array([[1.0, 2, 3, 4]]), {"rank": 1}),
        (np.array([[1.0], [2], [3], [4]]), {"rank": 1, "axis": 0}),
        (low_rank(10, 20, 10), {"rank": 10}),
        (da.from_array(low_rank(10, 10, 10), 5), {"n_rows": 10, "n_blocks": 2}),
        (da.from_array(low_rank(10, 10, 3), ((4, 0, 6), (5, 5, 0))), {"rank": 3}),
        (low_rank(30, 40, 3, dtype="c16"), {"rank": 3}),
    ],
)
def test_degenerate_matrices_are_recovered(source, arguments):
    cur = bc.decompose(source, seed=0, **arguments)
    np.testing.assert_allclose(product(cur), dense(source), atol=1e-9)
    assert cur.error(source) < 1e-9 and cur.error_estimate < 1e-7
    u, s, vt = map(dense, cur.svd())
    np.testing.assert_allclose(u * s @ vt, dense(source), atol=1e-9)


@pytest.mark.parametrize("dtype", ["i1", "u2", "?", "f2", ">f4", ">i4", "f4", "c8", "i8", "g"])
def test_every_dtype_gives_the_float64_answer(tmp_path, dtype):
    rng = np.random.default_rng(0)
    values = rng.random((60, 80)) < 0.5 if dtype == "?" else rng.integers(120, 128, (60, 80))
    A = values.astype(dtype)
    sizes = {"n_rows": 10, "n_blocks": 5, "block_size": 4, "seed": 0}
    bc.decompose(A, **sizes).save(tmp_path / "cur")
    cur = bc.load(tmp_path / "cur")
    expected = bc.decompose(values.astype("f8"), **sizes)
    kept = np.dtype("f8" if dtype == "g" else dtype).newbyteorder("=")
    assert dense(cur.C).dtype == dense(cur.R).dtype == kept
    whole = dense(cur.reconstruct())
    assert whole.dtype == {"f2": "f4", ">f4": "f4", "f4": "f4", "c8": "c8"}.get(dtype, "f8")
    assert relative_error(product(expected), whole) < 1e-6
    assert cur.error(A) == pytest.approx(expected.error(values))
    np.testing.assert_array_equal(bc.ingest(A, tmp_path / "a.zarr")[:], values)


@pytest.mark.parametrize("dtype", [np.longlong, np.ulonglong, np.intc])
def test_an_integer_type_under_another_name_is_saved(tmp_path, dtype):
    data = abs(9 * low_rank(40, 50, 3)).astype(dtype)
    bc.decompose(data, rank=2, seed=0).save(tmp_path / "cur.zarr")
    cur = bc.load(tmp_path / "cur.zarr")
    np.testing.assert_array_equal(dense(cur.C), data[:, cur.columns])


def test_advice_fits_the_case():
    data = low_rank(50, 40, 3)
    with pytest.raises(TypeError, match=r"and 35 more are not numeric.*astype"):
        bc.decompose(pd.DataFrame(data).astype(object))
    cur = bc.decompose(data, n_rows=5, n_blocks=2, seed=0)
    with pytest.raises(ValueError, match=r"rank=40\.$"):
        cur.svd(40)
    with pytest.raises(ValueError, match=r"Lower k\.$"):
        cur.svd(41)
