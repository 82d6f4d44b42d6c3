"""The blocks of R that compete in the greedy choice: as columns, or as Gram matrices.

Throughout, K = W W^H for the blocks chosen so far and N = penalty (K + penalty I)^-1. Adding one
column b alone would gain |F^H N b|^2 / (penalty + b^H N b); b^H N b is its novelty.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from blockcur_dask.maths.arrays import adjoint, energy, wide
from blockcur_dask.maths.regression.ridge import RidgePath, expected_error

SKETCH_WIDTH = 12
_FEW_ROWS = 32


def _positive_inverse(K: np.ndarray) -> np.ndarray:
    """By Cholesky, which takes a third of the time, unless rounding has made K indefinite."""
    factor, invert = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), (K,))
    lower, failed = factor(K, lower=True)
    if failed:
        return np.linalg.inv(K)
    root, _ = invert(lower, lower=True, overwrite_c=True)
    return adjoint(root) @ root


@dataclass(frozen=True)
class CurrentFit:
    """The ridge fit to the blocks chosen so far, whose Gram matrix is K (p, p)."""

    K: np.ndarray
    path: RidgePath
    penalty: float

    def power_of_N(self, exponent: float) -> np.ndarray:
        """N (p, p), as the module defines it, raised to a power."""
        kept_out = self.penalty / (self.path.squares + self.penalty)
        return (self.path.basis * kept_out**exponent) @ adjoint(self.path.basis)

    @cached_property
    def N(self) -> np.ndarray:
        return self.power_of_N(1)

    def errors_with_grams(self, grams: Iterable[np.ndarray]) -> np.ndarray:
        """The expected squared error after adding each block B, given B B^H (p, p) for each."""
        before = self.K + self.penalty * np.eye(len(self.K))
        errors = []
        if len(before) <= _FEW_ROWS:  # Then one call for all costs less than one for each.
            after = self.penalty * np.linalg.inv(before + np.array(list(grams)))
            diagonals = after.diagonal(0, 1, 2).real
            return expected_error(after @ self.path.targets, diagonals, self.path.unsampled_per_row)
        for added in grams:
            after = _positive_inverse(before + added)
            after *= self.penalty
            residuals = after @ self.path.targets
            errors.append(
                expected_error(residuals, after.diagonal().real, self.path.unsampled_per_row)
            )
        return np.array(errors)

    def errors_with_columns(self, blocks: list[np.ndarray]) -> np.ndarray:
        """The expected squared error after adding each block B (p, s).

        This is a low-rank update of the current fit, which is quicker for narrow blocks.
        """
        r = len(self.K)
        width = max(B.shape[1] for B in blocks)
        targets = self.path.targets
        rows = np.zeros((len(blocks), width, r), self.K.dtype)
        for i, B in enumerate(blocks):
            rows[i, : B.shape[1]] = adjoint(B)
        seen = (rows.reshape(-1, r) @ self.N).reshape(rows.shape)
        inner = seen @ rows.conj().mT + self.penalty * np.eye(width)
        update = (np.linalg.inv(inner) @ seen).conj().mT
        residuals = self.N @ targets - update @ (seen @ targets)
        diagonal = self.N.diagonal().real - (update * seen.mT).sum(axis=2).real
        return expected_error(residuals, diagonal, self.path.unsampled_per_row)


@dataclass(frozen=True)
class ColumnPool:
    """Candidate blocks as their columns: block b is `columns[:, edges[b]:edges[b + 1]]`."""

    columns: np.ndarray
    edges: np.ndarray

    @property
    def width(self) -> int:
        return min(len(self.columns), int(np.diff(self.edges).mean()))

    def _block(self, b: int) -> np.ndarray:
        return self.columns[:, self.edges[b] : self.edges[b + 1]].astype(wide(self.columns.dtype))

    def gram(self, b: int) -> np.ndarray:
        """B B^H (p, p) for block b."""
        B = self._block(b)
        return B @ adjoint(B)

    def errors(self, blocks: np.ndarray, current: CurrentFit) -> np.ndarray:
        """The expected squared error after adding each of these blocks to the current fit."""
        if 2 * np.diff(self.edges)[blocks].max() > len(self.columns):
            return current.errors_with_grams(map(self.gram, blocks))
        return current.errors_with_columns([self._block(b) for b in blocks])

    def guesses(self, current: CurrentFit, rng: np.random.Generator) -> list[np.ndarray]:
        """Three cheap guesses at each block's worth, from random projections.

        They are its gain if its columns are unrelated, its gain if they are alike, and its novelty.
        """
        root = current.power_of_N(0.5)
        mixer = rng.standard_normal((len(root), SKETCH_WIDTH)) / np.sqrt(SKETCH_WIDTH)
        whitened = root @ current.path.targets
        squares, basis = np.linalg.eigh(whitened @ adjoint(whitened))
        squares = np.maximum(squares[-SKETCH_WIDTH:], 0)
        leading = root @ basis[:, -SKETCH_WIDTH:] * np.sqrt(squares)
        probes = np.hstack([leading / (np.linalg.norm(leading) or 1.0), root @ mixer])
        seen = adjoint(probes).astype(self.columns.dtype) @ self.columns
        gain = energy(seen[: len(squares)], 0).astype(float)
        novelty = energy(seen[len(squares) :], 0).astype(float)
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

    @property
    def width(self) -> int:
        return self.stacks[0].shape[1]

    def gram(self, b: int) -> np.ndarray:
        pairs = zip(self.runs, self.stacks, strict=True)
        first, *others = (grams[b - run.start] for run, grams in pairs if run.start <= b < run.stop)
        return sum(others, first)

    def errors(self, blocks: np.ndarray, current: CurrentFit) -> np.ndarray:
        return current.errors_with_grams(map(self.gram, blocks))

    def traces(self, *matrices: np.ndarray) -> np.ndarray:
        """(len(matrices), blocks): trace(B^H X B) for each X (p, p) and each block B."""
        flat = np.array([X.T.ravel() for X in matrices])
        traces = np.zeros((len(flat), self.runs[-1].stop))
        for run, grams in zip(self.runs, self.stacks, strict=True):
            traces[:, run] += (flat @ grams.reshape(len(grams), -1).T).real
        return traces

    def guesses(self, current: CurrentFit, rng: np.random.Generator) -> list[np.ndarray]:
        """Three guesses at each block's worth, as in `ColumnPool.guesses`."""
        residuals = current.N @ current.path.targets
        gain, novelty = self.traces(residuals @ adjoint(residuals), current.N)
        return [gain, gain / (current.penalty + np.maximum(novelty, 0)), novelty]
