"""Matrices with known properties, independent answers, and a store that records its reads."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from zarr.storage import LocalStore, WrapperStore

from blockcur_dask.cli.commands import main


def low_rank(m=300, n=600, rank=6, noise=0.0, seed=0, dtype="f8", decay=1.0):
    rng = np.random.default_rng(seed)

    def normal(*shape):
        real = rng.standard_normal(shape)
        return real + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else real

    A = (normal(m, rank) * decay ** np.arange(rank)) @ normal(rank, n)
    return (A + noise * normal(m, n)).astype(dtype)


def dense(X):
    X = X.compute() if hasattr(X, "compute") else X
    return X.toarray() if scipy.sparse.issparse(X) else np.asarray(X)


def product(cur):
    return dense(cur.C) @ dense(cur.U) @ dense(cur.R)


def relative_error(A, B):
    """Over the entries that A has."""
    A = np.asarray(A).astype(np.result_type(A.dtype, np.float64))
    there = ~np.isnan(A)
    return np.linalg.norm((A - dense(B))[there]) / np.linalg.norm(A[there])


def assert_ridge(cur, A, readings, whole, mean=0.0, gain=1.0, atol=1e-8):
    """`whole` holds the readings, and elsewhere a ridge fit to the rows that the run read.

    The penalty may be any step of the search. tests/maths checks that the best one is taken.
    """
    columns = cur.columns
    mean = np.broadcast_to(mean, A.shape[1])
    gain = np.broadcast_to(gain, A.shape[1])[columns]
    read = cur._result.evidence.sampled if cur._result.axis == 1 else cur.rows
    Z = A[read] - (A[read].mean(axis=0) if mean.any() else mean)
    W = Z[:, columns] * gain
    left, values, right = np.linalg.svd(W, full_matrices=False)
    along = (readings - mean[columns]) * gain @ right.conj().T
    penalties = values[0] ** 2 * 10.0 ** np.arange(-12, 2.1, 0.25)
    fits = [mean + along * values / (values**2 + each) @ left.conj().T @ Z for each in penalties]
    for fit in fits:
        fit[..., columns] = readings
    whole = dense(whole)
    nearest = min(fits, key=lambda fit: np.linalg.norm(fit - whole))
    np.testing.assert_allclose(whole, nearest, atol=atol)


def sampled_only(A, width):
    """A in blocks of this width, as a source whose sampled rows are no pass over it."""
    return da.from_array(A, (1, width), name=False)


def write_zarr(path, A, chunks, **options):
    zarr.create_array(path, data=A, chunks=chunks, **options)
    return path


class RecordingStore(WrapperStore):
    """`reads` lists (key, bytes) for every successful read."""

    def __init__(self, store, reads=None):
        super().__init__(store)
        self.reads = [] if reads is None else reads

    @classmethod
    def at(cls, path):
        return cls(LocalStore(path, read_only=True))

    def _with_store(self, store):
        return type(self)(store, self.reads)

    async def get(self, key, prototype, byte_range=None):
        found = await self._store.get(key, prototype, byte_range)
        if found is not None:
            self.reads.append((key, len(found)))
        return found

    def chunk_reads(self, prefix="c/"):
        return [(key, size) for key, size in self.reads if key.startswith(prefix)]


def blockcur(capsys, *arguments, status=0):
    """Run the command in this process, and return what it printed."""
    with pytest.raises(SystemExit) as stopped:
        main([str(argument) for argument in arguments])
    printed = capsys.readouterr()
    assert stopped.value.code == status, printed.err
    return printed
