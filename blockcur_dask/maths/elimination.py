"""Every block's gain, kept up to date as blocks are added and dropped: block Gaussian elimination.

This serves where the rows far outnumber the chosen columns, so that the error of the fit on its own
rows is a fair guide. X (p, n) holds the candidate columns, T (p, t) the targets, and D a penalty
for each column. All that matters of them is G = X^H X and H = X^H T T^H X.

Let the columns S be chosen. What they leave of a block B is E = X_B - X_S (G_SS + D)^-1 G_SB, and
adding B lowers the squared error by trace(novelty^-1 reach), where

    novelty = X_B^H E + D        reach = (T^H E)^H (T^H E).

Adding another block I takes from E its part along Q, an orthonormal basis of what S leaves of I.
With V = Q^H X and Y = Q^H T, that takes V_B^H V_B from the novelty and Y^H V_B from T^H E. So

    reach <- reach - z_B^H V_B - V_B^H z_B + V_B^H (Y Y^H) V_B,        z = Y T^H E.

Q is a combination of the columns S and I, so V, z and Y Y^H follow from those rows of G and H.
Dropping I is the same step with the other sign. A step costs a few products of c x n entries, and
screens every block exactly (Farahat, Ghodsi and Kamel give it for single columns).
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from blockcur_dask.maths.arrays import adjoint, energy
from blockcur_dask.maths.greedy import Purpose

LEAST_PENALTY = 1e-10
"""Of a column's squared norm. It keeps a copy of a chosen column from seeming new by rounding."""
UNRESOLVED = 1e-13
"""Subtraction leaves rounding in a block's reach of under this share of its first value."""
WHOLE_GRAM_UP_TO = 3000
"""For so many columns, all of G and H costs less than a product with X for each block added."""


@dataclass(eq=False)
class _Batch:
    """Blocks of about one width w, padded to it, so that one product updates them all."""

    blocks: np.ndarray
    columns: np.ndarray
    """(b, w): their columns."""
    inside: np.ndarray
    """(b, w): False for padding."""
    novelty: np.ndarray
    """(b, w, w)."""
    reach: np.ndarray
    """(b, w, w)."""
    least_novelty: np.ndarray
    """(b, w): the penalties, below which only rounding can take a novelty."""
    unresolved: np.ndarray
    """(b,): the rounding in the trace of the reach."""

    @classmethod
    def of(
        cls,
        blocks: np.ndarray,
        edges: np.ndarray,
        X: np.ndarray,
        seen: np.ndarray,
        penalties: np.ndarray,
    ) -> "_Batch":
        """`seen` (t, n) is T^H X."""
        widths = np.diff(edges)[blocks]
        offsets = np.arange(widths.max())
        inside = offsets < widths[:, None]
        columns = np.where(inside, edges[blocks, None] + offsets, 0)
        least = np.where(inside, penalties[columns], 1)
        novelty = _block_grams(X, columns, inside)
        novelty[:, offsets, offsets] += least
        reach = _block_grams(seen, columns, inside)
        return cls(blocks, columns, inside, novelty, reach, least, UNRESOLVED * _traces(reach))

    def step(self, V: np.ndarray, half: np.ndarray, sign: int) -> None:
        """Take V^H V from the novelties, and half^H V + V^H half from the reaches; both (s, n)."""
        V = (V[:, self.columns] * self.inside).transpose(1, 0, 2)
        half = (half[:, self.columns] * self.inside).transpose(1, 0, 2)
        crossed = half.conj().mT @ V
        self.novelty -= sign * (V.conj().mT @ V)
        self.reach -= sign * (crossed + crossed.conj().mT)

    def gains(self) -> np.ndarray:
        """(b,). A gain that is lost in rounding counts as next to nothing, by novelty."""
        novelty = _traces(self.novelty)
        reach = _traces(self.reach)
        if self.columns.shape[1] == 1:
            gains = reach / np.maximum(novelty, self.least_novelty[:, 0])
        else:
            gains = _traces(np.linalg.solve(self.novelty, self.reach))
        return np.where(reach > self.unresolved, gains, UNRESOLVED**2 * novelty)


def _block_grams(X: np.ndarray, columns: np.ndarray, inside: np.ndarray) -> np.ndarray:
    if columns.shape[1] == 1:
        return energy(X, 0)[columns, None].astype(X.dtype)
    parts = X.T[columns] * inside[..., None]
    return parts.conj() @ parts.mT


def _traces(stack: np.ndarray) -> np.ndarray:
    return np.einsum("bii->b", stack).real


class Elimination:
    """A greedy choice among narrow blocks. Block b is the columns `edges[b]:edges[b + 1]` of X."""

    def __init__(
        self,
        X: np.ndarray,
        edges: np.ndarray,
        targets: np.ndarray,
        penalties: np.ndarray,
        count: int,
        purpose: Purpose,
    ) -> None:
        """X and `targets` are in double precision. At most `count` blocks are chosen."""
        p, n = X.shape
        self.X = X
        self.edges = edges
        self.targets = targets
        self.count = count
        self.purpose = purpose
        norms = energy(X, 0)
        self.penalties = penalties + LEAST_PENALTY * np.where(norms > 0, norms, norms.max() or 1)
        seen = adjoint(targets) @ X
        self._whole = None
        if n <= min(WHOLE_GRAM_UP_TO, 4 * p):
            G = seen if targets is X else adjoint(X) @ X
            self._whole = np.hstack([G, adjoint(seen) @ seen])
        sizes = np.ceil(np.log2(np.diff(edges)))
        self._batches = [
            _Batch.of(np.flatnonzero(sizes == size), edges, X, seen, self.penalties)
            for size in np.unique(sizes)
        ]
        self._chosen: list[int] = []
        self._error = float(energy(targets).sum())
        self._errors: dict[frozenset[int], float] = {}
        # The first `_held` of these are the chosen columns, with their rows of [G, H].
        self._held = 0
        self._columns = np.zeros(0, np.int64)
        self._rows = np.zeros((0, 2 * n), X.dtype)

    def in_turn(self, start: np.ndarray, costs: np.ndarray | None, barred: int = -1) -> np.ndarray:
        """Add to `start` the block of greatest gain, or gain over its cost, again and again."""
        chosen = start.tolist()
        self._move_to(chosen)
        is_free = np.arange(len(self.edges) - 1) != barred
        is_free[chosen] = False
        gains = np.zeros(len(is_free))
        while len(chosen) < self.count:
            free = self.purpose.affordable(chosen, np.flatnonzero(is_free))
            if not len(free):
                break
            for batch in self._batches:
                gains[batch.blocks] = batch.gains()
            worth = gains[free] if costs is None else gains[free] / costs[free]
            best = int(free[np.argmax(worth >= worth.max() - 1e-9 * abs(worth.max()))])
            self._add(best)
            chosen.append(best)
            is_free[best] = False
        self._errors[frozenset(chosen)] = self._error
        return np.array(chosen, np.int64)

    def error(self, chosen: np.ndarray) -> float:
        """The squared error that these blocks leave in the targets, with the penalty's share."""
        key = frozenset(chosen.tolist())
        if key not in self._errors:
            self._move_to(chosen.tolist())
            self._errors[key] = self._error
        return self._errors[key]

    def _move_to(self, wanted: list[int]) -> None:
        for block in sorted(set(self._chosen).difference(wanted)):
            self._drop(block)
        for block in sorted(set(wanted).difference(self._chosen)):
            self._add(block)

    def _add(self, block: int) -> None:
        columns = np.arange(self.edges[block], self.edges[block + 1])
        last = slice(self._held, self._held + len(columns))
        if last.stop > len(self._columns):
            more = max(len(columns), len(self._columns))
            self._columns = np.pad(self._columns, (0, more), constant_values=-1)
            self._rows = np.pad(self._rows, ((0, more), (0, 0)))
        if not np.array_equal(self._columns[last], columns):  # Else it has just been dropped.
            self._columns[last] = columns
            self._rows[last] = self._rows_of(columns)
        self._step(last, 1)
        self._held = last.stop
        self._chosen.append(block)

    def _drop(self, block: int) -> None:
        held = self._columns[: self._held]
        is_own = (held >= self.edges[block]) & (held < self.edges[block + 1])
        own = np.flatnonzero(is_own)
        last = slice(self._held - len(own), self._held)
        # The block's rows go last, and those that were there take their places.
        displaced = last.start + np.flatnonzero(~is_own[last])
        before = np.r_[own[np.argsort(held[own])], displaced]
        after = np.r_[np.arange(last.start, last.stop), own[own < last.start]]
        self._columns[after] = self._columns[before]
        self._rows[after] = self._rows[before]
        self._step(last, -1)
        self._held = last.start
        self._chosen.remove(block)

    def _rows_of(self, columns: np.ndarray) -> np.ndarray:
        """These rows of [G, H]."""
        if self._whole is not None:
            return self._whole[columns]
        left = adjoint(self.X[:, columns])
        both = np.vstack([left, left @ self.targets @ adjoint(self.targets)]) @ self.X
        return np.hstack(np.split(both, 2))

    def _step(self, block: slice, sign: int) -> None:
        """Add or drop the block whose rows are `_rows[block]`, beside all that come before."""
        n = self.X.shape[1]
        c = block.start
        columns = self._columns[: block.stop]
        rows = self._rows[: block.stop]
        G = rows[:, columns]
        G.flat[:: len(G) + 1] += self.penalties[columns]
        # With G = L L^H, the last rows of L^-1 are the combinations that make Q.
        L = np.linalg.cholesky(G)
        solve = scipy.linalg.get_lapack_funcs("trtrs", (L,))
        Q = adjoint(solve(L, np.eye(len(L), len(L) - c, -c, L.dtype), lower=True, trans=2)[0])
        V, h = np.split(Q @ rows, 2, axis=1)
        gain = h[:, columns] @ adjoint(Q)
        along = solve(L, adjoint(h[:, columns]), lower=True)[0]
        along[c:] = 0
        on_others = adjoint(solve(L, along, lower=True, trans=2)[0])
        z = h - on_others @ rows[:, :n]
        for batch in self._batches:
            batch.step(V, z - gain @ V / 2, sign)
        self._error -= sign * float(gain.trace().real)
