"""Gram matrices X X^H of wide matrices, whole and block by block."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from blockcur_dask.maths.arrays import SLAB_ENTRIES, Values, column_slabs, dense, spans, wide


def gram(X: Values, unit: float = 1.0) -> np.ndarray:
    """The Gram matrix of X / unit in double precision, with NaN as 0."""
    return gram_by_spans(X, [slice(0, X.shape[1])], unit, corner=0)[0]


@np.errstate(over="ignore", invalid="ignore")
def gram_by_spans(
    X: Values, column_spans: Sequence[slice], unit: float, corner: int
) -> tuple[np.ndarray, np.ndarray]:
    """`gram` of X, and the first `corner` rows and columns of each span's share of it.

    The spans cover X in order. Both are NaN if X holds inf, or squares too large to add up.
    Buffers are reused: a Dask worker returns freed memory at once, and pays to get it back.
    """
    k = X.shape[0]
    dtype = wide(X.dtype)
    whole = np.zeros((k, k), dtype)
    corners = np.zeros((len(column_spans), corner, corner), dtype)
    room = products = np.empty(0, dtype)
    for at, slab in _batches(X, column_spans):
        count = at.stop - at.start
        size = k * slab.shape[1]
        room = room if room.size >= size else np.empty(size, dtype)
        products = products if len(products) >= count else np.empty((count, k, k), dtype)
        width = slab.shape[1] // count
        parts = room[:size].reshape(count, k, width)
        K = products[:count]
        parts[:] = dense(slab).reshape(k, count, width).swapaxes(0, 1)
        if unit != 1:
            parts /= unit
        # A masked column shows in the first row, and any other NaN in the product.
        if np.isnan(parts[:, :1]).any() or np.isnan(_products(parts, K).diagonal(0, 1, 2)).any():
            parts[np.isnan(parts)] = 0
            _products(parts, K)
        whole += K[0] if count == 1 else K.sum(axis=0)
        corners[at] += K[:, :corner, :corner]
    if not whole.trace().real < 1e250:
        whole[:] = corners[:] = np.nan
    return whole, corners


def _batches(X: Values, column_spans: Sequence[slice]) -> Iterator[tuple[slice, Values]]:
    """Some of the spans, and their columns: several of one width, or a slab of a single one.

    Threads lose less time to the GIL in a few long calls than in many short ones.
    """
    k = X.shape[0]
    start = 0
    for width, same in itertools.groupby(span.stop - span.start for span in column_spans):
        count = len(list(same))
        for batch in spans(count, SLAB_ENTRIES // 2 // (k * max(k, width) or 1)):
            at = slice(start + batch.start, start + batch.stop)
            columns = X[:, column_spans[at.start].start : column_spans[at.stop - 1].stop]
            yield from ((at, slab) for _, slab in column_slabs(columns, at_least=k))
        start += count


def _products(parts: np.ndarray, out: np.ndarray) -> np.ndarray:
    return np.matmul(parts, (parts.conj() if parts.dtype.kind == "c" else parts).mT, out=out)
