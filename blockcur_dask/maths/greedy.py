"""Greedy choice of blocks: add the one that lowers the ridge fit's expected error most.

Trying every block at every step costs G r^3. Instead a cheap sketch of each block's gain makes a
shortlist, whose length follows a fixed budget of arithmetic, and only that is tried exactly.
"""

import numpy as np

from blockcur_dask.maths.arrays import adjoint, energy, wide
from blockcur_dask.maths.ridge import RidgePath, expected_error, narrowed
from blockcur_dask.maths.sampling import ranking

STEP_FLOPS = 4e7
SHORTEST_LIST = 4
SKETCH_WIDTH = 12
LOWEST_PENALTY = -10
"""As a power of ten: Gram matrices are not to be trusted below it."""


def choose_blocks(
    pool: np.ndarray,
    edges: np.ndarray,
    targets: np.ndarray,
    stands_for: np.ndarray,
    scores: np.ndarray,
    count: int,
    start: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Extend `start` to `count` blocks, block b being `pool[:, edges[b]:edges[b + 1]]`.

    `targets` holds the pool's rows, whole, in any orthonormal basis. `scores` break ties, and
    choose once nothing is left to explain.
    """
    r = len(pool)
    targets = narrowed(targets, rng)
    negligible = 1e-12 * (energy(targets) * (1 + stands_for)).sum()
    by_score = ranking(scores)
    chosen = [int(block) for block in start]

    def block(b: int) -> np.ndarray:
        return pool[:, edges[b] : edges[b + 1]].astype(wide(pool.dtype))

    def gram(b: int) -> np.ndarray:
        B = block(b)
        return B @ adjoint(B)

    def tuned(K: np.ndarray) -> tuple[RidgePath, float]:
        squares, basis = np.linalg.eigh(K)
        path = RidgePath(basis, np.maximum(squares, 0), targets, stands_for)
        return path, path.best_penalty(LOWEST_PENALTY, finest=0.5)

    K = sum((gram(b) for b in chosen), np.zeros((r, r), wide(pool.dtype)))
    width = min(r, int(np.diff(edges).mean()))
    length = max(SHORTEST_LIST, int(STEP_FLOPS / (4 * r * width * (r + targets.shape[1]))))
    while len(chosen) < count:
        free = by_score[~np.isin(by_score, chosen)]
        if chosen:
            path, penalty = tuned(K)
            if path.error(penalty) <= negligible:
                return np.array([*chosen, *free[: count - len(chosen)]])
        else:
            path, penalty = RidgePath(np.eye(r), np.zeros(r), targets, stands_for), 0.0
            penalty = tuned(gram(free[0]))[1]
        kept_out = penalty / (path.squares + penalty)
        N = (path.basis * kept_out) @ adjoint(path.basis)
        if len(free) > length:
            root = (path.basis * np.sqrt(kept_out)) @ adjoint(path.basis)
            promise = _sketched_gains(pool, edges, root, targets, penalty, rng)
            free = free[np.sort(_shortlist([gains[free] for gains in promise], length))]
        errors = _errors_with([block(b) for b in free], K, N, penalty, targets, stands_for)
        best = int(free[np.argmax(errors <= errors.min() * (1 + 1e-5) + negligible)])
        chosen.append(best)
        K = K + gram(best)
    return np.array(chosen)


def _sketched_gains(
    pool: np.ndarray,
    edges: np.ndarray,
    root: np.ndarray,
    targets: np.ndarray,
    penalty: float,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Guesses at each block's gain: were its columns unrelated, were they alike, and its novelty.

    With N = root^2 = penalty M, a column b alone gains |F^H N b|^2 / (penalty + b^H N b).
    """
    r = len(pool)
    mixer = rng.standard_normal((r, SKETCH_WIDTH)) / np.sqrt(SKETCH_WIDTH)
    whitened = root @ targets
    _, leading = np.linalg.eigh(whitened @ adjoint(whitened))
    leading = leading[:, -SKETCH_WIDTH:]
    probes = np.hstack(
        [root @ leading * np.sqrt(energy(adjoint(leading) @ whitened)), root @ mixer]
    )
    split = leading.shape[1]
    probes[:, :split] /= np.linalg.norm(probes[:, :split]) or 1.0
    seen = adjoint(probes).astype(pool.dtype) @ pool
    gain, novelty = energy(seen[:split], 0).astype(float), energy(seen[split:], 0).astype(float)
    starts = edges[:-1]
    return [
        np.add.reduceat(gain / (penalty + novelty), starts),
        np.add.reduceat(gain, starts) / (penalty + np.add.reduceat(novelty, starts)),
        np.add.reduceat(novelty, starts),
    ]


def _shortlist(guesses: list[np.ndarray], length: int) -> np.ndarray:
    """The best by each guess in turn."""
    turns = np.column_stack([ranking(guess)[:length] for guess in guesses]).ravel()
    return turns[np.sort(np.unique(turns, return_index=True)[1])][:length]


def _errors_with(
    blocks: list[np.ndarray],
    K: np.ndarray,
    N: np.ndarray,
    penalty: float,
    targets: np.ndarray,
    stands_for: np.ndarray,
) -> np.ndarray:
    """The expected error after adding each block, where N = penalty (K + penalty I)^-1."""
    r, width = len(K), max(B.shape[1] for B in blocks)
    if 2 * width > r:
        after = penalty * np.linalg.inv([K + B @ adjoint(B) + penalty * np.eye(r) for B in blocks])
        return expected_error(after @ targets, after.diagonal(axis1=1, axis2=2).real, stands_for)
    rows = np.zeros((len(blocks), width, r), K.dtype)
    for i, B in enumerate(blocks):
        rows[i, : B.shape[1]] = adjoint(B)
    seen = (rows.reshape(-1, r) @ N).reshape(rows.shape)
    inner = seen @ rows.conj().mT + penalty * np.eye(width)
    update = (np.linalg.inv(inner) @ seen).conj().mT
    residuals = N @ targets - update @ (seen @ targets)
    diagonal = N.diagonal().real - (update * seen.mT).sum(axis=2).real
    return expected_error(residuals, diagonal, stands_for)
