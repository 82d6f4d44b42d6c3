"""The yardstick for a design: a greedy choice with exchanges and a ridge fit, in plain NumPy.

It has every training row in view. Nothing here uses blockcur_dask.
"""

import numpy as np
from scipy.linalg import lapack

EXCHANGE_ROUNDS = 2


def root(Z):
    """F with F F^T = Z Z^T, and no more columns than rows."""
    if Z.shape[1] <= len(Z):
        return Z
    squares, vectors = np.linalg.eigh(Z @ Z.T)
    return vectors * np.sqrt(squares.clip(0))


class Ridge:
    """Ridge fits to any of the columns of these rows, with the penalty of least left-out error."""

    def __init__(self, train):
        self.mean = train.mean(axis=0, dtype=float)
        self.Z = train - self.mean.astype(train.dtype)
        self.targets = root(self.Z).astype(float)

    def tuned(self, W):
        """The SVD of the readings W, and the best penalty."""
        p = len(W)
        U, s, Vt = np.linalg.svd(W.astype(float), full_matrices=False)
        seen = U.T @ self.targets
        judges = slice(None, None, 1 + p // 4000)

        def left_out_error(penalty):
            kept = s**2 / (s**2 + penalty)
            residuals = self.targets[judges] - U[judges] * kept @ seen
            leverages = U[judges] ** 2 @ kept + 1 / p
            return np.sum((residuals / (1 - leverages)[:, None]) ** 2)

        return U, s, Vt, min(s[0] ** 2 * np.logspace(-8, 1, 19), key=left_out_error)

    def complete(self, columns, readings):
        U, s, Vt, penalty = self.tuned(self.Z[:, columns])
        latent = (readings - self.mean[columns]) @ Vt.T * (s / (s**2 + penalty))
        whole = latent @ (U.T.astype(self.Z.dtype) @ self.Z) + self.mean
        whole[:, columns] = readings
        return whole

    def error(self, new, whole):
        """Relative to the new rows less the training mean."""
        return np.linalg.norm(np.asarray(whole) - new) / np.linalg.norm(new - self.mean)

    def error_of(self, new, columns):
        return self.error(new, self.complete(columns, new[:, columns]))


def greedy_columns(ridge, blocks, count):
    """The columns of `count` of these blocks, each of which is an array of columns."""
    is_wide = count * len(blocks[0]) > len(ridge.Z) / 2 and len(blocks[0]) > 1
    gains = (_left_out_gains if is_wide else _training_gains)(ridge, blocks, count)

    def best_beside(chosen):
        found = gains(chosen)
        found[chosen] = -np.inf
        return int(np.argmax(found))

    chosen = []
    while len(chosen) < count:
        chosen.append(best_beside(chosen))
    for _ in range(EXCHANGE_ROUNDS):
        before = set(chosen)
        for _ in range(count):
            chosen = [*chosen[1:], best_beside(chosen[1:])]
        if set(chosen) == before:
            break
    return np.sort(np.concatenate([blocks[block] for block in chosen]))


def _training_gains(ridge, blocks, count):
    """How far each block lowers the squared error on the training rows."""
    Z = root(ridge.Z.T.astype(float)).T
    F = root(Z)
    seen = F.T @ Z
    floor = 1e-9 * np.mean(np.sum(Z**2, axis=0))

    def gains(chosen):
        Q = np.linalg.qr(Z[:, [j for block in chosen for j in blocks[block]]]).Q
        along = Q.T @ Z
        E = Z - Q @ along
        reach = seen - F.T @ Q @ along
        if len(blocks) == Z.shape[1]:
            return np.sum(reach**2, axis=0) / (np.sum(E**2, axis=0) + floor)
        found = []
        for at in blocks:
            novelty = E[:, at].T @ E[:, at] + floor * np.eye(len(at))
            found.append(np.trace(np.linalg.solve(novelty, reach[:, at].T @ reach[:, at])))
        return np.array(found)

    return gains


def _left_out_gains(ridge, blocks, count):
    """Wide blocks fit any training rows, so they are judged on each row left out."""
    Z = ridge.Z
    p = len(Z)
    grams = [(Z[:, at] @ Z[:, at].T).astype(float) for at in blocks]
    spread = np.concatenate(blocks[:: len(blocks) // count][:count])
    penalty = ridge.tuned(Z[:, spread])[3]
    # A large constant term leaves the mean free.
    base = penalty * np.eye(p) + np.mean([np.trace(gram) for gram in grams]) * count
    targets = ridge.targets.astype(Z.dtype)

    def gains(chosen):
        K = base + sum(grams[block] for block in chosen)
        found = []
        for gram in grams:
            triangle = lapack.dpotri(lapack.dpotrf(K + gram)[0])[0]
            inverse = (triangle + np.triu(triangle, 1).T).astype(Z.dtype)
            found.append(-np.sum((inverse @ targets / inverse.diagonal()[:, None]) ** 2))
        return np.array(found)

    return gains
