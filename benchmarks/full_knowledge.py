"""The yardstick for a CUR: blocks and rows chosen greedily with all of A in view, optimal core."""

import numpy as np


def _narrow(A):
    """The same rows in an orthonormal basis of at most as many columns."""
    return np.linalg.qr(A.T, mode="r").T if A.shape[1] > len(A) else A


def best_blocks(A, s, g):
    """Each block in turn is the one whose span holds most of what the others leave of A."""
    rest, floor = _narrow(A.T).T.copy(), 1e-9 * np.linalg.norm(A) / np.sqrt(A.shape[1])
    free, columns = list(range(0, A.shape[1], s)), []

    def basis(start):
        left, values, _ = np.linalg.svd(rest[:, start : start + s], full_matrices=False)
        return left[:, values > floor]

    for _ in range(g):
        gram = rest @ rest.T
        start = max(free, key=lambda start: np.vdot(Q := basis(start), gram @ Q))
        Q = basis(start)
        rest -= Q @ (Q.T @ rest)
        free.remove(start)
        columns += range(start, min(start + s, A.shape[1]))
    return columns


def best_rows(A, target, r):
    """Each row in turn is the one that adds most to the rows' share of `target`."""
    rest, overlaps, sizes, rows = A.copy(), A @ target.T, (A**2).sum(axis=1), []
    for _ in range(r):
        norms = (rest**2).sum(axis=1)
        usable = norms > 1e-20 * sizes
        if not usable.any():
            break
        rows.append(np.argmax(usable * (overlaps**2).sum(axis=1) / np.where(usable, norms, 1)))
        direction = rest[rows[-1]] / np.sqrt(norms[rows[-1]])
        along = rest @ direction
        rest -= np.outer(along, direction)
        overlaps -= np.outer(along, target @ direction)
    return rows


def full_knowledge_error(A, s, r, g):
    A = A.astype(float)
    left, values, _ = np.linalg.svd(A[:, best_blocks(A, s, g)], full_matrices=False)
    Q, A = left[:, values > 1e-12 * values[0]], _narrow(A)
    V = np.linalg.qr(A[best_rows(A, Q.T @ A, r)].T).Q
    return np.linalg.norm(A - Q @ (Q.T @ A @ V) @ V.T) / np.linalg.norm(A)
