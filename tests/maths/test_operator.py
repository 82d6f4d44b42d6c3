"""The preprocessed operator, against the matrix that it stands for."""

import numpy as np
import pytest
import scipy.sparse

from blockcur_dask.maths import operator
from blockcur_dask.maths.operator import Operator, measured
from blockcur_dask.maths.preprocessing import Preprocessing, Transform
from tests.grids import every_pair
from tests.support import dense, low_rank

FORMS = [np.asarray, np.asfortranarray, scipy.sparse.csr_array]
H = 50
W = 36


@pytest.fixture(autouse=True)
def many_slabs(monkeypatch, set_sizes):
    monkeypatch.setattr(operator, "CACHED_ENTRIES", 8)
    monkeypatch.setattr(operator, "SLAB_ENTRIES", 200)
    set_sizes(tile_bytes=2000)


def values(dtype, shape=(H, W)):
    """Its columns run from nearly empty to full."""
    rng = np.random.default_rng(0)
    A = 3 + low_rank(*shape, noise=1, dtype=np.result_type(dtype, "f8"))
    return (A * (rng.random(shape) < np.geomspace(0.02, 1, shape[1]))).astype(dtype)


def assert_stands_for(Z, expected, tolerance=1e-12):
    def close(found, wanted):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * abs(wanted).max())

    h, w = expected.shape
    double = np.result_type(expected.dtype, "f8")
    assert Z.shape == (h, w)
    close(dense(Z.slab(np.array([7, 2, 30]), double)), expected[:, [7, 2, 30]])
    for dtype in ("f8", "c16"):
        P = low_rank(w, 3, dtype=dtype)
        Q = low_rank(h, 3, dtype=dtype)
        close(Z.times(P), expected @ P)
        close(Z.adjoint_times(Q), expected.conj().T @ Q)
    close(Z.squared_norm(), np.linalg.norm(expected) ** 2)
    for axis, Y in enumerate([expected.conj().T, expected]):
        K = Y @ Y.conj().T
        close(Z.gram(axis, Z.dtype), K)
        for F in (Z.triangle(axis), Z.factor(axis)):
            assert F.shape == (len(Y), min(h, w))
            close(F @ F.conj().T, K)
        assert not np.triu(Z.triangle(axis), 1).any()


@every_pair(
    form=FORMS,
    dtype=["f4", "c16", "i2"],
    steps=["none", "mean", "gain", "mean gain"],
    axis=[0, 1],
    unit=[1.0, 4.0, 2.0**110],
    rows=[None, slice(3, 43), np.arange(45, 5, -1)],
)
def test_a_stored_tile_is_transformed_with_zeros_in_its_gaps(form, dtype, steps, axis, unit, rows):
    A = values(dtype)
    if dtype != "i2":
        A[9, 30] = A[12] = A[:, 2] = np.nan
    picked = A if rows is None else A[rows]
    rng = np.random.default_rng(1)
    mean = rng.random(picked.shape[axis]) * (1 + 1j if dtype == "c16" else 1)
    gain = rng.random(picked.shape[axis])
    transform = Transform(
        mean if "mean" in steps else None, gain if "gain" in steps else None, axis
    )
    expected = picked.astype(mean.dtype)
    expected -= np.expand_dims(mean, 1 - axis) if "mean" in steps else 0
    expected *= np.expand_dims(gain, 1 - axis) if "gain" in steps else 1
    np.testing.assert_allclose(dense(transform(form(picked))), expected, atol=1e-5)
    source = form(A.copy())
    assert_stands_for(Operator(source, unit, rows, transform), np.nan_to_num(expected) / unit)
    np.testing.assert_array_equal(dense(source), A)


@every_pair(
    form=FORMS,
    dtype=["f4", "f8", "c16"],
    center=[True, False],
    scale=[True, False],
    gaps=["none", "masks", "scattered"],
    whole_rows=[True, False],
)
def test_a_measured_tile_is_preprocessed_as_part_of_a_taller_matrix(
    form, dtype, center, scale, gaps, whole_rows
):
    A = values(dtype, (H + 30, W))
    if gaps != "none":
        A[12] = A[:H, 2] = np.nan
    if gaps == "scattered":
        A[::7, 30] = A[5, 1] = np.nan
    exact = A.astype(np.result_type(dtype, "f8"))
    mean = np.nanmean(exact, axis=0)
    deviation = np.nanstd(exact, axis=0)
    weights = np.linspace(0, 2, W)
    expected = (np.where(np.isnan(A), mean, exact) - center * mean)[:H] * weights
    expected /= np.where(deviation > 0, deviation, 1) if scale else 1
    if whole_rows and gaps != "none":
        expected[12] = 0
    tile = measured(form(A[:H]), A.dtype)
    moments = tile.moments + measured(form(A[H:]), A.dtype).moments
    Z = tile.preprocessed(Preprocessing(center, scale, weights), moments, whole_rows)
    assert_stands_for(Z, expected, 1e-5 if dtype == "f4" else 1e-12)
    Q = low_rank(H, 3)
    np.testing.assert_allclose(tile.totals(Q), ~np.isnan(A[:H]).T @ Q, atol=1e-12)
    if form is scipy.sparse.csr_array and whole_rows:
        for axis, Y in enumerate([expected.conj().T, expected]):
            v = Q[: len(Y), 0]
            found = Z.gram_product(axis, 2.0)(v)
            np.testing.assert_allclose(found, Y @ Y.conj().T @ v / 2, atol=1e-9)


def test_a_large_mean_takes_no_digits_from_single_precision():
    A = (1e4 + low_rank(H, W, noise=1)).astype("f4")
    mean = A.mean(axis=0, dtype=float)
    assert_stands_for(measured(A, A.dtype).about(mean), A - mean, 1e-5)
    slab = Operator(A, transform=Transform(mean)).slab(slice(None), A.dtype)
    np.testing.assert_allclose(slab, A - mean, atol=1e-5)


@pytest.mark.parametrize(("size", "dtype"), [(1, "f4"), (1e-25, "f8"), (1e25, "f8")])
def test_a_gram_matrix_is_in_single_precision_only_where_that_has_the_range(size, dtype):
    A = size * low_rank(H, W)
    K = measured(A, A.dtype).gram(0, np.dtype("f4"))
    assert K.dtype == dtype
    np.testing.assert_allclose(K / size**2, A.T @ A / size**2, atol=1e-3)
    assert np.isnan(Operator(A * 1e160).gram()).all()


@every_pair(stored=["u1", "f4", "f8"], dtype=["f4", "f8"], unit=[1.0, 4.0], centred=[False, True])
def test_a_slab_is_never_a_way_to_change_the_tile(stored, dtype, unit, centred):
    X = np.random.default_rng(0).integers(200, size=(6, 20)).astype(stored)
    mean = X.mean(axis=0, dtype=float) if centred else None
    slab = Operator(X, unit, None, Transform(mean), finite=True).slab(slice(3, 11), np.dtype(dtype))
    expected = (X - mean if centred else X) / unit
    assert slab.dtype == dtype
    np.testing.assert_allclose(slab, expected[:, 3:11], atol=1e-5)
    assert not (slab.flags.writeable and np.shares_memory(slab, X))
    assert not Operator(X, finite=True).slab(slice(None), X.dtype).flags.writeable


def test_the_gram_matrix_of_a_sparse_tile_adds_up_its_slabs():
    X = scipy.sparse.random_array((30, 150_000), density=0.002, format="csr", rng=0)
    np.testing.assert_allclose(Operator(X).gram(), (X @ X.T).toarray())
