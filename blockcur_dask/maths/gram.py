"""Gram matrices X X^H of wide matrices, whole and block by block, in double precision.

A Gram matrix is NaN if X holds inf, or squares too large to add up.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from blockcur_dask.maths.arrays import Values, adjoint, dense, spans, wide
from blockcur_dask.maths.panel import CACHED_ENTRIES, Panel


def gram(X: Values, unit: float = 1.0) -> np.ndarray:
    """The Gram matrix of X / unit, with NaN as 0."""
    return panel_gram(Panel(X, unit))


@np.errstate(over="ignore", invalid="ignore")
def panel_gram(panel: Panel, within: slice | None = None) -> np.ndarray:
    """(k, k): the Gram matrix of a panel, or of its columns `within`."""
    k = panel.shape[0]
    K = np.zeros((k, k), wide(panel.dtype))
    part = np.empty_like(K)
    for _, slab in panel.slabs(K.dtype, within, at_least=2 * k):
        if isinstance(slab, np.ndarray):
            K += np.matmul(slab, adjoint(slab), out=part)
        else:
            K += dense(slab @ adjoint(slab))
    return _unless_out_of_range(K)


@np.errstate(over="ignore", invalid="ignore")
def block_grams(panel: Panel, blocks: Sequence[slice]) -> tuple[np.ndarray, np.ndarray]:
    """The panel's Gram matrix (k, k), and those (len(blocks), k, k) of spans that cover it."""
    k = panel.shape[0]
    grams = np.empty((len(blocks), k, k), wide(panel.dtype))
    whole = np.zeros((k, k), grams.dtype)
    room = np.empty(4 * CACHED_ENTRIES, grams.dtype)
    for batch in _batches(blocks, k):
        columns = slice(blocks[batch.start].start, blocks[batch.stop - 1].stop)
        width = columns.stop - columns.start
        if panel.sparse or k * width > len(room):
            grams[batch] = [panel_gram(panel, block) for block in blocks[batch]]
        else:
            slab = panel.slab(columns, grams.dtype, room)
            parts = slab.reshape(k, batch.stop - batch.start, -1).swapaxes(0, 1)
            np.matmul(parts, parts.conj().mT, out=grams[batch])
        whole += grams[batch.start] if len(grams[batch]) == 1 else grams[batch].sum(axis=0)
    return _unless_out_of_range(whole), grams


def _batches(blocks: Sequence[slice], k: int) -> Iterator[slice]:
    """Runs of blocks of one width that fill a slab.

    Threads lose less time to the GIL in a few long calls than in many short ones.
    """
    start = 0
    for width, same in itertools.groupby(block.stop - block.start for block in blocks):
        count = len(list(same))
        for batch in spans(count, CACHED_ENTRIES // (k * width or 1)):
            yield slice(start + batch.start, start + batch.stop)
        start += count


def _unless_out_of_range(K: np.ndarray) -> np.ndarray:
    return K if K.trace().real < 1e250 else np.full_like(K, np.nan)
