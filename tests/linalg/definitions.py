"""The paper's definitions in plain NumPy, and matrices to try them on."""

import numpy as np
import scipy.sparse

from tests.support import dense, low_rank

WIDTHS = [7, 20, 3, 30, 12, 18]
EDGES = np.cumsum([0, *WIDTHS])

MATRICES = {
    "wide": low_rank(40, 90, noise=0.1),
    "tall": low_rank(150, 90, noise=0.1),
    "complex": low_rank(40, 90, noise=0.1, dtype="c16"),
    "tall complex": low_rank(150, 90, noise=0.1, dtype="c16"),
    "deficient": low_rank(40, 90, rank=2),
    "tall deficient": low_rank(150, 90, rank=2),
    "integers": (10 * low_rank(40, 90)).astype("i2"),
    "sparse": scipy.sparse.random_array((40, 90), density=0.3, rng=0, format="csr"),
    "tall sparse": scipy.sparse.random_array((150, 90), density=0.3, rng=0, format="csr"),
    "huge": (1e30 * low_rank(40, 90, noise=0.1)).astype("f4"),
    "tiny": (1e-30 * low_rank(150, 90, noise=0.1)).astype("f4"),
}


def double(A):
    A = dense(A)
    return A.astype(np.result_type(A.dtype, np.float64))


def top(A, rank):
    """U_k and V_k^H, with k no more than A's rank."""
    U, _, Vh = np.linalg.svd(double(A), full_matrices=False)
    k = min(rank, np.linalg.matrix_rank(double(A)))
    return U[:, :k], Vh[:k]


def blocks(X, edges=EDGES):
    return np.split(X, edges[1:-1], axis=1)


def scores(A, rank, edges=EDGES):
    return np.array([np.linalg.norm(block) ** 2 for block in blocks(top(A, rank)[1], edges)])


def least_stable_rank(X, edges=EDGES):
    live = [block for block in blocks(X, edges) if np.linalg.norm(block) > 1e-9]
    return min((np.linalg.norm(block) / np.linalg.norm(block, 2)) ** 2 for block in live)


def row_scores(A, rank):
    return np.linalg.norm(top(A, rank)[0], axis=1) ** 2


def incoherence(A, rank):
    each = row_scores(A, rank)
    return each.max() / each.mean()


def sampling_matrix(weights, count, seed, edges=EDGES):
    """The paper's S, with a column block for every draw, for the draws that this seed makes."""
    p = weights / weights.sum()
    drawn = np.random.default_rng([seed, 1, 0]).choice(len(p), count, p=p)
    picks = blocks(np.eye(edges[-1]), edges)
    return np.hstack([picks[j] / np.sqrt(count * p[j]) for j in drawn])
