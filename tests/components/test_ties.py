"""Components whose variances are equal."""

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import blockcur_dask as bc
from blockcur_dask.linalg import svd
from blockcur_dask.maths.spectrum import leading_eigenvectors
from tests.components.cases import analysed
from tests.grids import in_turn


def assert_leading(found, X, tolerance=1e-7):
    """Tied components are not unique, so each is held to the equations that define one."""
    values = np.linalg.svdvals(X)[: len(found.singular_values)]
    V = found.components
    close = {"atol": 10 * tolerance * values[0]}
    np.testing.assert_allclose(found.singular_values, values, atol=tolerance * values[0])
    np.testing.assert_allclose(V @ V.conj().T, np.eye(len(V)), atol=10 * tolerance)
    np.testing.assert_allclose(found.scores, X @ V.conj().T, **close)
    np.testing.assert_allclose(
        found.scores.conj().T @ X / values[0], (V.T * values**2).T / values[0], **close
    )
    assert found.settled.all()


def balanced_classes(count, repeats):
    return np.tile(np.eye(count), (repeats, 1))


def copies(count, shape=(24, 18)):
    """Unconnected copies of one sparse matrix, so that each singular value comes `count` times."""
    part = np.random.default_rng(count).poisson(0.4, shape)
    return np.kron(np.eye(count), part)


@in_turn(classes=range(21, 70, 3), kind=["dense", "wide", "sparse", "chunks"])
def test_balanced_classes(set_sizes, classes, kind):
    set_sizes(gram_from_entries=1)
    A = balanced_classes(classes, 12)
    source = A = A.T if kind == "wide" else A
    if kind == "sparse":
        source = scipy.sparse.csr_array(A)
    if kind == "chunks":
        set_sizes(tile_bytes=8 << 10)
        source = da.from_array(A, (16, -1))
    for k in (1, 2, 5):
        assert_leading(bc.pca(source, k, seed=0), analysed(A))


@pytest.mark.parametrize("fault", ["short", "error"])
def test_a_subset_that_fails_gives_way_to_the_whole_spectrum(monkeypatch, fault):
    eigh = scipy.linalg.eigh

    def failing(K, subset_by_index=None, **options):
        if subset_by_index and fault == "error":
            raise np.linalg.LinAlgError
        return (np.zeros(0), K[:, :0]) if subset_by_index else eigh(K, **options)

    monkeypatch.setattr(scipy.linalg, "eigh", failing)
    values, vectors = leading_eigenvectors(np.diag([3.0, 1, 5, 2]), 2)
    np.testing.assert_allclose(values, [3, 5])
    np.testing.assert_allclose(np.abs(vectors), np.eye(4)[:, [0, 2]])


def cycle(n):
    return np.eye(n) + np.roll(np.eye(n), 1, axis=0)


REPEATING = {
    "7 copies": copies(7),
    "20 copies, wide": copies(20).T,
    "complex copies": copies(9) * np.exp(1j * np.arange(162)),
    "copies that differ by rounding": copies(12) * (1 + 1e-13 * np.arange(216)),
    "a cycle": cycle(150),
    "a torus": np.kron(cycle(13), cycle(13)),
    "fewer copies than components, of rank 1": np.kron(np.eye(3), np.ones((50, 45))),
    "classes": balanced_classes(130, 3),
}


@pytest.mark.parametrize("name", REPEATING)
@pytest.mark.parametrize(("k", "center"), [(2, False), (6, True), (11, False)])
def test_a_sparse_matrix_keeps_every_copy_of_a_singular_value(name, k, center):
    A = REPEATING[name]
    assert_leading(bc.pca(scipy.sparse.csr_array(A), k, center=center), analysed(A, center))


def test_distinct_values_need_one_call_of_arpack(monkeypatch):
    calls = []
    eigsh = svd.eigsh
    monkeypatch.setattr(svd, "eigsh", lambda *a, **how: calls.append(a) or eigsh(*a, **how))
    A = copies(1, (300, 200))
    assert_leading(bc.pca(scipy.sparse.csr_array(A), 8), analysed(A))
    assert len(calls) == 1
