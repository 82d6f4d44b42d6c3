"""Choosing a design's blocks from its rows, and how many meet a tolerance.

The search itself runs in this process, on a *pool* of blocks. Where not all fit in it, the workers
screen every block of their own panels against what has been chosen so far, three times over, and
the most promising join the pool.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from blockcur_dask.designs.rows import Sample, prepared
from blockcur_dask.errors import InputError
from blockcur_dask.execution.blas import single_threaded
from blockcur_dask.execution.graph import constant, task
from blockcur_dask.learning.requests import Target, Wishes
from blockcur_dask.maths.arrays import adjoint, energy, wide
from blockcur_dask.maths.elimination import Elimination
from blockcur_dask.maths.greedy import GramPool, Purpose, ShortlistSearch, best_choice, in_turns
from blockcur_dask.maths.prediction import (
    Examples,
    Expectation,
    Fit,
    Readings,
    compacted,
    error_curves,
    evenly,
    expected,
    fitted,
    without,
)
from blockcur_dask.maths.ridge import narrowed
from blockcur_dask.maths.sampling import first_of_each, stream
from blockcur_dask.matrix.axes import edges_of, members, owners, spans_of
from blockcur_dask.sizes import SIZES

WIDEST_NARROW = 128
"""Blocks that are wider, or over a quarter as wide as there are rows, nearly fit any rows. They are
judged by rows that are left out, through their Gram matrices."""
ROWS_FOR_WIDE_BLOCKS = 256
"""Trying such a block costs the cube of the rows that judge it."""
PLENTY = 20
"""With so many rows for each chosen column, the choice needs no penalty."""
SCREENINGS = 3
PROBES = 32
"""So many combinations of the rows stand for the targets when blocks are screened."""
QUICK_CHOICE = 2e7
"""A pool's entries times the blocks to choose, up to which that takes about a tenth of a second."""
THREADED_ENTRIES = 1 << 20
"""From this size of a narrow pool its products are most of a run, and BLAS gets all cores. Wide
blocks are slower so, as NumPy's and SciPy's threads then take turns and spin against each other."""
EXCHANGE_ENTRIES = 2e9
"""An exchange takes a few passes over c x n entries; all together get about so many, or 10 s."""


@dataclass(frozen=True, eq=False)
class Choice:
    """Blocks, the fit to them, and its error on new rows."""

    order: np.ndarray
    """(g,): those that were given, and then each that adds most to those before it."""
    examples: Examples
    fit: Fit
    expectation: Expectation
    readings_of: list[np.ndarray]
    """For each block in `order`, its positions among the fit's readings."""

    @property
    def error(self) -> float:
        return self.expectation.error


@dataclass(frozen=True, eq=False)
class _Pool:
    """Blocks that compete: narrow ones by their columns, wide ones by their Gram matrices."""

    blocks: np.ndarray
    """Sorted."""
    values: np.ndarray
    """The columns (p, width), or the Gram matrices (blocks, judges, judges)."""


class Chooser:
    """Chooses among the blocks of one sample. Block numbers are the matrix's."""

    def __init__(self, sample: Sample, wishes: Wishes, noise: np.ndarray, seed: int) -> None:
        """`noise` (n,) is the standard deviation of each reading's error, in the matrix's units."""
        self.fitted_sample = sample
        """The rows that the predictor is fitted to."""
        self.sample = sample
        """Those that choose."""
        self.edges = sample.matrix.block_edges
        self.given = wishes.blocks
        self.seed = seed
        self.noise = np.square(noise * sample.gain)
        self.purpose = wishes.purpose
        self.usable = self._usable(wishes.exclude_blocks)
        self.fitted_examples = sample.examples(stream(seed, "sketch"))
        self.examples = self.fitted_examples
        p = len(sample.numbers)
        self.widths = np.diff(self.edges)
        self.is_wide = self.widths[self.usable].max() > min(max(1, p // 4), WIDEST_NARROW)
        self.judges = evenly(p, ROWS_FOR_WIDE_BLOCKS)
        if self.purpose.target is not None and wishes.target is not None:
            self._count_rare_rows_in_full(wishes.target)

    def _count_rare_rows_in_full(self, target: Target) -> None:
        """At their weight in the matrix they barely move a fit, so no marker would seem to gain."""
        numbers = self.sample.numbers
        among = numbers
        if self.is_wide:
            rare = target.rare_among(numbers, len(self.judges), stream(self.seed, "repeats"))
            self.judges = np.union1d(self.judges, rare)
            among = numbers[self.judges]
        self.purpose = replace(self.purpose, target=target.balanced(numbers, among))
        if self.sample.draw.weights is not None:
            self.sample = self.sample.unweighted()
            self.examples = self.sample.examples(stream(self.seed, "sketch"))

    def _usable(self, excluded: np.ndarray) -> np.ndarray:
        matrix = self.sample.matrix
        is_usable = np.logical_or.reduceat(self.sample.live, self.edges[:-1])
        if len(empty := self.given[~is_usable[self.given]]):
            raise InputError(
                f"blocks names {matrix.block_text(empty[0])}, which is NaN in every row that was "
                "read. Leave it out."
            )
        is_usable[excluded] = False
        others = np.setdiff1d(np.flatnonzero(is_usable), self.given, assume_unique=True)
        usable = np.sort(np.r_[self.given, self.purpose.affordable(self.given, others)])
        if not len(usable):
            raise InputError(
                "Every block that is neither excluded nor too dear is all NaN. Exclude fewer, or "
                "raise max_cost."
            )
        return usable

    def choice(self, count: int, exchanging: bool = True) -> Choice:
        """The best `count` blocks, or fewer if no more can be had or afforded."""
        count = min(count, len(self.usable))
        pool = self._screened(count)
        purpose = self.purpose
        best = self._choice_for(purpose, pool, count, exchanging)
        p = len(self.sample.numbers)
        has_few_rows = p < PLENTY * len(best.fit.readings.positions)
        if purpose.is_budget and purpose.target is None and has_few_rows:
            # On few rows, many cheap blocks seem to gain by chance. Only held-out rows can tell.
            blind = self._choice_for(replace(purpose, is_thrifty=False), pool, count, exchanging)
            return min(best, blind, key=lambda each: each.error)
        return best

    def _choice_for(self, purpose: Purpose, pool: _Pool, count: int, exchanging: bool) -> Choice:
        p = len(self.sample.numbers)
        order = self._searched(pool, np.arange(p), self.examples, count, purpose, exchanging)
        readings = self._readings(order, self.fitted_sample)
        examples = self.fitted_examples.for_readings(readings)

        def choose(rows: np.ndarray, training: Examples) -> Readings:
            if self.sample is not self.fitted_sample:
                training = Examples.of(self.examples.targets[rows], centred=True)
            blocks = self._searched(pool, rows, training, count, purpose, exchanging, False)
            return self._readings(blocks, self.fitted_sample)

        fit = fitted(examples, readings)
        is_free = len(self.given) < len(order) < len(self.usable)
        rng = stream(self.seed, "folds")
        is_quick = pool.values.size * count <= QUICK_CHOICE
        expectation = expected(examples, fit, choose if is_free else None, rng, is_quick)
        block_of = owners(self.edges, readings.positions)
        places = [np.arange(*np.searchsorted(block_of, [block, block + 1])) for block in order]
        return Choice(order, examples, fit, expectation, places)

    def _readings(self, blocks: np.ndarray, sample: Sample) -> Readings:
        columns = self._columns_of(np.sort(blocks))
        columns = columns[sample.live[columns]]
        return Readings(sample.columns(columns), self.noise[columns], columns)

    def _searched(
        self,
        pool: _Pool,
        rows: np.ndarray,
        examples: Examples,
        count: int,
        purpose: Purpose,
        exchanging: bool,
        in_order: bool = True,
    ) -> np.ndarray:
        """The blocks of the pool that these `rows`, which are the `examples`, choose."""
        targets = compacted(examples.targets)
        effects = examples.effects
        purpose = purpose.of_rows(rows)
        if purpose.target is not None:
            targets, effects = purpose.mixed(targets, effects)
        aim = _Aim(rows, Examples(targets, effects), replace(purpose, target=None))
        search = self._among_wide if self.is_wide else self._among_narrow
        order = search(pool, aim, count, exchanging)
        if exchanging and in_order and len(order) > len(self.given) + 1:
            order = search(self._part_of(pool, np.sort(order)), aim, len(order), False)
        return order

    def _part_of(self, pool: _Pool, blocks: np.ndarray) -> _Pool:
        at = np.searchsorted(pool.blocks, blocks)
        if self.is_wide:
            return _Pool(blocks, pool.values[at])
        return _Pool(blocks, pool.values[:, members(edges_of(self.widths[pool.blocks]), at)])

    def _among_narrow(self, pool: _Pool, aim: "_Aim", count: int, exchanging: bool) -> np.ndarray:
        p = len(aim.rows)
        X = pool.values
        if p < len(X) or self.purpose.target is not None:
            X = without(aim.examples.effects, X[aim.rows])
        edges = edges_of(self.widths[pool.blocks])
        start = np.searchsorted(pool.blocks, self.given)
        purpose = aim.purpose.of_blocks(pool.blocks)
        noise = self.noise[self._columns_of(pool.blocks)]

        def searched(penalty: float, exchanges: int) -> np.ndarray:
            penalties = penalty + p * noise
            with single_threaded(X.size < THREADED_ENTRIES):
                search = Elimination(X, edges, aim.examples.targets, penalties, count, purpose)
                return best_choice(search, start, exchanges)

        c = min(count * edges[-1] / len(pool.blocks), edges[-1])
        penalty = 0.0
        if p < PLENTY * c and len(first := searched(0.0, 0)):
            columns = members(edges, first)
            readings = Readings.exact(X[:, columns])
            penalty = float(fitted(aim.examples, readings).ridge.penalties[0])
        exchanges = min(2 * count, int(EXCHANGE_ENTRIES / (c * edges[-1]))) * exchanging
        return pool.blocks[searched(penalty, exchanges)]

    def _columns_of(self, blocks: np.ndarray) -> np.ndarray:
        return members(self.edges, blocks)

    def _among_wide(self, pool: _Pool, aim: "_Aim", count: int, exchanging: bool) -> np.ndarray:
        _, in_aim, in_pool = np.intersect1d(aim.rows, self.judges, return_indices=True)
        is_all = len(in_pool) == len(self.judges)
        grams = GramPool(
            [slice(0, len(pool.blocks))], [pool.values], slice(None) if is_all else in_pool
        )
        effects = aim.examples.effects[in_aim]
        traces = np.einsum("bii->b", pool.values).real
        # The Gram matrices were formed in the rows' precision, and must stay positive definite.
        rounding = 10 * np.finfo(self.sample.draw.dtype).eps * np.sort(traces)[-count - 1 :].sum()
        search = ShortlistSearch(
            grams,
            aim.examples.targets[in_aim],
            np.full(len(in_aim), 1e6),  # Only the error on new rows counts.
            traces,
            count,
            stream(self.seed, "blocks"),
            scipy.linalg.orth(effects, 1e-2) if effects.size else effects,
            replace(aim.purpose.of_blocks(pool.blocks), least_penalty=rounding),
        )
        start = np.searchsorted(pool.blocks, self.given)
        return pool.blocks[best_choice(search, start, 2 * count * exchanging)]

    def _pool(self, blocks: np.ndarray) -> _Pool:
        sample = self.sample
        columns = self._columns_of(blocks)
        if not self.is_wide:
            return _Pool(blocks, sample.columns(columns))
        nodes = []
        for at, node in sample.parts(columns, self.judges):
            own = np.unique(owners(self.edges, at))
            deviations = np.sqrt(self.noise[at]) * sample.live[at]
            arguments = (deviations, own, self.widths[own], self.seed)
            nodes.append(task("block-grams", _block_grams, node, *arguments))
        grams = sample.engine.run("squaring blocks", nodes)
        return _Pool(blocks, np.concatenate(grams, dtype=wide(sample.draw.dtype)))

    def _joined(self, one: _Pool, other: _Pool) -> _Pool:
        """The blocks of both. None is in both."""
        blocks = np.r_[one.blocks, other.blocks]
        order = np.argsort(blocks)
        if self.is_wide:
            return _Pool(blocks[order], np.concatenate([one.values, other.values])[order])
        columns = np.r_[self._columns_of(one.blocks), self._columns_of(other.blocks)]
        return _Pool(blocks[order], np.hstack([one.values, other.values])[:, np.argsort(columns)])

    @cached_property
    def _sizes(self) -> np.ndarray:
        """The entries that each block takes in a pool."""
        if self.is_wide:
            return np.full(len(self.widths), len(self.judges) ** 2)
        return self.widths * len(self.sample.numbers)

    @cached_property
    def _everything(self) -> _Pool:
        return self._pool(self.usable)

    def _screened(self, count: int) -> _Pool:
        """A pool from which to choose so many blocks."""
        if count <= len(self.given):
            return self._pool(self.given)
        # Squaring every wide block costs less than screening them, so they get more room.
        if self._sizes[self.usable].sum() <= SIZES.pool_entries * (3 if self.is_wide else 1):
            return self._everything
        rows = np.arange(len(self.sample.numbers))
        chosen = self.given
        pool = None
        for done in range(1, SCREENINGS + 1):
            held = self.given[:0] if pool is None else pool.blocks
            if len(nominees := self._nominees(chosen, held, count)):
                fresh = self._pool(nominees)
                pool = fresh if pool is None else self._joined(pool, fresh)
            assert pool is not None
            if done < SCREENINGS:
                part, so_far = self.purpose.part(done / SCREENINGS, count, self.given)
                chosen = self._searched(pool, rows, self.examples, so_far, part, False)
        assert pool is not None
        return pool

    def _nominees(self, chosen: np.ndarray, held: np.ndarray, count: int) -> np.ndarray:
        """The sorted blocks, other than those `held`, that promise most beside the `chosen`."""
        rng = stream(self.seed, "scores", len(held))
        free = np.setdiff1d(self.usable, held, assume_unique=True)
        if not len(free):
            return free
        guesses = [each[free] for each in self._guesses(chosen, rng)]
        most = SIZES.pool_entries // self._sizes.min() + count
        turns = free[in_turns(guesses, self.purpose.of_blocks(free).relative_costs, most, rng)]
        turns = first_of_each(np.r_[np.setdiff1d(self.given, held), turns])
        fitting = np.searchsorted(np.cumsum(self._sizes[turns]), SIZES.pool_entries / SCREENINGS)
        return np.sort(turns[: max(int(fitting), count)])

    def _guesses(self, chosen: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        """Each block's gain if its columns are unrelated, its gain if they are alike; its novelty.

        With N the map from a column to its residual in the present fit, adding the column x gains
        |T^H N x|^2 / (penalty + x^H N x), and x^H N x is its novelty.
        """
        sample = self.sample
        p = len(sample.numbers)
        targets = compacted(self.examples.targets)
        effects = self.examples.effects
        if self.purpose.target is not None:
            targets, effects = self.purpose.mixed(targets, effects)
        ridge = fitted(Examples(targets, effects), self._readings(chosen, sample).compact).ridge
        U = ridge.left
        missed = narrowed(targets - U * ridge.shrinkage @ (adjoint(U) @ targets), rng, 2 * PROBES)
        if self.is_wide:
            # Over a block's many columns, the errors of a random projection cancel.
            probes = without(effects, rng.standard_normal((p, PROBES // 2))) / (PROBES // 2) ** 0.5
            probes = probes - U * (1 - np.sqrt(1 - ridge.shrinkage)) @ (adjoint(U) @ probes)
        else:
            probes = np.hstack([U * np.sqrt(ridge.shrinkage), effects])
        both = constant(adjoint(np.hstack([missed / (np.linalg.norm(missed) or 1), probes])))
        nodes = sample.map("screen-blocks", _seen, both, missed.shape[1])
        gain, novelty = np.hstack(sample.engine.run("screening blocks", nodes))
        if not self.is_wide:
            novelty = np.maximum(sample.squares - novelty, 0)
        # The last term is the rounding of single precision.
        penalty = ridge.penalties.min(initial=np.inf) if len(chosen) else 0.0
        penalty = penalty + p * self.noise + 1e-5 * sample.squares + 1e-300
        starts = self.edges[:-1]
        whole = np.add.reduceat(novelty, starts)
        return [
            np.add.reduceat(gain / (penalty + novelty), starts),
            np.add.reduceat(gain, starts) / (np.maximum.reduceat(penalty, starts) + whole),
            whole,
        ]


@dataclass(frozen=True, eq=False)
class _Aim:
    """What some rows of the sample ask of the blocks."""

    rows: np.ndarray
    examples: Examples
    """With any target mixed in."""
    purpose: Purpose


def _seen(panel: np.ndarray, gain: np.ndarray, probes: np.ndarray, first: int) -> np.ndarray:
    """(2, w): each column's squared norm along the `first` of the probes, and along the others."""
    seen = prepared(probes.astype(panel.dtype) @ panel, gain)
    return np.array([energy(seen[:first], 0), energy(seen[first:], 0)], float)


def _block_grams(
    Z: np.ndarray, deviations: np.ndarray, blocks: np.ndarray, widths: np.ndarray, seed: int
) -> np.ndarray:
    """The Gram matrix of each block's columns of Z, as they would be read, with noise.

    Wide blocks share one penalty, so that cannot stand for each column's noise. But rows that are
    left out then show what the noise costs.
    """
    grams = []
    for block, span in zip(blocks.tolist(), spans_of(edges_of(widths)), strict=True):
        B = Z[:, span]
        if len(noisy := np.flatnonzero(deviations[span])):
            errors = stream(seed, "noise", block).standard_normal((len(B), len(noisy)))
            B[:, noisy] += (errors * deviations[span][noisy]).astype(B.dtype)
        grams.append(B @ adjoint(B))
    return np.array(grams)


def fewest_blocks(chooser: Chooser, tol: float, most: int) -> Choice:
    """The fewest blocks, of at most `most`, whose error on new rows is under `tol`.

    The count is doubled until it suffices. Each choice's error curve then tells which smaller one
    to try, until that fails.
    """
    least = max(1, len(chooser.given))
    count = least if chooser.is_wide else min(most, max(least, 4))
    while (best := chooser.choice(count, exchanging=False)).error > tol:
        if count >= most or len(best.order) < count:
            return chooser.choice(count)
        count = min(most, 2 * count)
    failed = least - 1
    untried = True
    while (step := max(1, len(best.order) // 32)) + failed < len(best.order) + untried:
        curve = error_curves(best.fit, best.error, best.readings_of, with_failures=False)[0]
        count = min(int(np.argmax(curve <= tol)) + 1, len(best.order) - step * (not untried))
        count = max(count, failed + 1, (failed + len(best.order)) // 2 if failed >= least else 0)
        found = chooser.choice(count)
        if found.error <= tol:
            best = found
            untried = False
        else:
            failed = count
    return best
