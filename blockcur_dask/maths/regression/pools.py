"""The blocks of R that compete in the greedy choice: as columns, or as Gram matrices.

Throughout, K = W W^H for the blocks chosen so far and N = penalty (K + penalty I)^-1. Adding one
column b alone would gain |F^H N b|^2 / (penalty + b^H N b); b^H N b is its novelty.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from blockcur_dask.maths.arrays import Values, adjoint, dense, energy, take, wide
from blockcur_dask.maths.regression.ridge import expected_error, narrowed

SKETCH_WIDTH = 12
GAIN_WIDTH = 20
"""So many random vectors measure novelty in the guesses, and so many stand for the targets."""
_FEW_ROWS = 48


def is_narrow(width: int, p: int) -> bool:
    """Whether such a block of p rows is quicker to try by its columns than by its Gram matrix."""
    return 3 * width <= p


def _root_of_N(K: np.ndarray, penalty: float) -> np.ndarray:
    """M (p, p) with M^H M = N; by Cholesky, unless rounding has made K indefinite."""
    shifted = K / penalty
    shifted.flat[:: len(K) + 1] += 1
    factor, invert = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), (shifted,))
    lower, failed = factor(shifted, lower=True)
    if failed:
        squares, basis = np.linalg.eigh(shifted)
        return adjoint(basis / np.sqrt(np.maximum(squares, 1)))
    return invert(lower, lower=True, overwrite_c=True)[0]


@dataclass(frozen=True)
class CurrentFit:
    """The ridge fit of `targets` (p, t) to the blocks so far, whose Gram matrix is K (p, p)."""

    K: np.ndarray
    penalty: float
    targets: np.ndarray
    unsampled_per_row: np.ndarray
    root: np.ndarray
    """M (p, p) with M^H M = N."""
    whitened: np.ndarray
    """M times the targets."""
    residuals: np.ndarray
    """N times the targets."""

    @classmethod
    def of(
        cls, K: np.ndarray, penalty: float, targets: np.ndarray, unsampled_per_row: np.ndarray
    ) -> "CurrentFit":
        root = _root_of_N(K, penalty)
        whitened = root @ targets
        return cls(K, penalty, targets, unsampled_per_row, root, whitened, adjoint(root) @ whitened)

    def with_gram(self, added: np.ndarray) -> "CurrentFit":
        """The fit with one more block B, given B B^H (p, p)."""
        return self.of(self.K + added, self.penalty, self.targets, self.unsampled_per_row)

    def with_columns(self, B: np.ndarray) -> "CurrentFit":
        """The fit with one more block B (p, s), by Potter's square-root update of rank s.

        M is multiplied by (I + V V^H / penalty)^(-1/2), where V = M B.
        """
        V = self.root @ B
        squares, turn = np.linalg.eigh(adjoint(V) @ V)
        V = V @ turn
        growth = np.sqrt(1 + np.maximum(squares, 0) / self.penalty)
        shrunk = V / (self.penalty * growth * (growth + 1))
        seen = adjoint(V) @ self.root
        along = adjoint(V) @ self.whitened
        return replace(
            self,
            K=self.K + B @ adjoint(B),
            root=self.root - shrunk @ seen,
            whitened=self.whitened - shrunk @ along,
            residuals=self.residuals - (adjoint(seen) / (self.penalty * growth**2)) @ along,
        )

    @property
    def error(self) -> float:
        """The expected squared error over A."""
        diagonal = energy(self.root, 0)
        return float(expected_error(energy(self.residuals), diagonal, self.unsampled_per_row))

    def errors_with_grams(self, grams: Iterable[np.ndarray]) -> np.ndarray:
        """The expected squared error after adding each block B, given B B^H (p, p) for each."""
        if len(self.K) > _FEW_ROWS:
            return np.array([self.with_gram(added).error for added in grams])
        # One call for all then costs less than one for each.
        before = self.K + self.penalty * np.eye(len(self.K))
        after = self.penalty * np.linalg.inv(before + np.array(list(grams)))
        diagonals = after.diagonal(0, 1, 2).real
        return expected_error(energy(after @ self.targets), diagonals, self.unsampled_per_row)

    def errors_with_columns(self, blocks: np.ndarray) -> np.ndarray:
        """The expected squared error after adding each of these blocks B^H, (b, s, p).

        This is a low-rank update of the current fit, which is quicker for narrow blocks: the
        residuals lose `update` @ `along`, and only the norms of their rows are formed.
        """
        count, width, p = blocks.shape
        rooted = blocks.reshape(-1, p) @ adjoint(self.root)
        seen = rooted @ self.root
        along = rooted @ self.whitened
        crossed = along @ adjoint(self.residuals)
        rooted, seen, along, crossed = (
            each.reshape(count, width, -1) for each in (rooted, seen, along, crossed)
        )
        inner = rooted @ rooted.conj().mT + self.penalty * np.eye(width)
        update = np.linalg.inv(inner) @ seen
        change = (along @ along.conj().mT) @ update - 2 * crossed
        squares = energy(self.residuals) + np.vecdot(update.mT, change.mT).real
        diagonal = energy(self.root, 0) - np.vecdot(update.mT, seen.mT).real
        return expected_error(np.maximum(squares, 0), diagonal, self.unsampled_per_row)


@dataclass(frozen=True)
class ColumnPool:
    """Candidate blocks as their columns: block b is `columns[:, edges[b]:edges[b + 1]]`."""

    columns: Values
    edges: np.ndarray

    @property
    def width(self) -> int:
        return min(self.columns.shape[0], int(np.diff(self.edges).mean()))

    def _block(self, b: int) -> np.ndarray:
        B = dense(self.columns[:, self.edges[b] : self.edges[b + 1]])
        return B.astype(wide(B.dtype))

    def gram(self, b: int) -> np.ndarray:
        """B B^H (p, p) for block b."""
        B = self._block(b)
        return B @ adjoint(B)

    def added(self, b: int, current: CurrentFit) -> CurrentFit:
        """The current fit, with block b too."""
        B = self._block(b)
        if is_narrow(B.shape[1], len(B)):
            return current.with_columns(B)
        return current.with_gram(B @ adjoint(B))

    def errors(self, blocks: np.ndarray, current: CurrentFit) -> np.ndarray:
        """The expected squared error after adding each of these blocks to the current fit."""
        p = self.columns.shape[0]
        widths = np.diff(self.edges)[blocks]
        if not is_narrow(widths.max(), p):
            return current.errors_with_grams(map(self.gram, blocks))
        offsets = np.arange(widths.max())
        inside = offsets < widths[:, None]
        padded = np.zeros((*inside.shape, p), current.K.dtype)
        positions = (self.edges[blocks, None] + offsets)[inside]
        padded[inside] = adjoint(dense(self.columns[:, positions]))
        return current.errors_with_columns(padded)

    def guesses(self, current: CurrentFit, rng: np.random.Generator) -> list[np.ndarray]:
        """Three cheap guesses at each block's worth, from random projections.

        They are its gain if its columns are unrelated, its gain if they are alike, and its novelty.
        """
        root = current.root
        mixer = rng.standard_normal((len(root), SKETCH_WIDTH)) / np.sqrt(SKETCH_WIDTH)
        leading = adjoint(root) @ narrowed(current.whitened, rng, GAIN_WIDTH)
        probes = np.hstack([leading / (np.linalg.norm(leading) or 1.0), adjoint(root) @ mixer])
        seen = adjoint(probes).astype(self.columns.dtype) @ self.columns
        gain = energy(seen[:-SKETCH_WIDTH], 0).astype(float)
        novelty = energy(seen[-SKETCH_WIDTH:], 0).astype(float)
        starts = self.edges[:-1]
        return [
            np.add.reduceat(gain / (current.penalty + novelty), starts),
            np.add.reduceat(gain, starts) / (current.penalty + np.add.reduceat(novelty, starts)),
            np.add.reduceat(novelty, starts),
        ]


@dataclass(frozen=True)
class GramPool:
    """Candidate blocks as their Gram matrices B B^H, which are smaller than wide blocks."""

    runs: Sequence[slice]
    stacks: Sequence[np.ndarray]
    """The Gram matrices of each run of blocks. A block that is in several runs is their sum."""
    rows: slice | np.ndarray
    """Which of their rows and columns are the p that count."""

    @property
    def width(self) -> int:
        return len(self.stacks[0][0][self.rows])

    def gram(self, b: int) -> np.ndarray:
        pairs = zip(self.runs, self.stacks, strict=True)
        first, *others = (grams[b - run.start] for run, grams in pairs if run.start <= b < run.stop)
        return take(sum(others, first), self.rows, self.rows)

    def added(self, b: int, current: CurrentFit) -> CurrentFit:
        return current.with_gram(self.gram(b))

    def errors(self, blocks: np.ndarray, current: CurrentFit) -> np.ndarray:
        return current.errors_with_grams(map(self.gram, blocks))

    def traces(self, *matrices: np.ndarray) -> np.ndarray:
        """(len(matrices), blocks): trace(B^H X B) for each X (p, p) and each block B."""
        size = self.stacks[0].shape[1]
        at = np.arange(size)[self.rows]
        padded = np.zeros((len(matrices), size, size), self.stacks[0].dtype)
        padded[:, at[:, None], at] = [X.T for X in matrices]
        traces = np.zeros((len(matrices), self.runs[-1].stop))
        for run, grams in zip(self.runs, self.stacks, strict=True):
            flat = grams.reshape(len(grams), 1, size * size)
            traces[:, run] += np.vecdot(padded.reshape(len(padded), -1).conj(), flat).real.T
        return traces

    def guesses(self, current: CurrentFit, rng: np.random.Generator) -> list[np.ndarray]:
        """Three guesses at each block's worth, as in `ColumnPool.guesses`."""
        residuals = current.residuals
        N = adjoint(current.root) @ current.root
        gain, novelty = self.traces(residuals @ adjoint(residuals), N)
        return [gain, gain / (current.penalty + np.maximum(novelty, 0)), novelty]
