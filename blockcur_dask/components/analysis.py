"""One run of `pca`: the exact route for a small matrix, or a sample and then passes."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from dask.utils import format_bytes

from blockcur_dask.components.in_memory import Triplets, leading_triplets
from blockcur_dask.components.model import (
    Loadings,
    Model,
    PCAReport,
    scores_of,
)
from blockcur_dask.errors import InputError, warn
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, inline, task
from blockcur_dask.execution.memory import peak_bytes, reading_bytes, require_memory
from blockcur_dask.execution.passes.sweep import Sweep, absence_warning
from blockcur_dask.index.row_index import RowIndex
from blockcur_dask.linalg.extraction import SETTLED
from blockcur_dask.linalg.iteration import completed, subspace_iteration
from blockcur_dask.linalg.power_pass import PowerPass
from blockcur_dask.linalg.stripes import Stripes, double_bytes, one_task_bytes
from blockcur_dask.maths.arrays import EPS, inexact, join
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.maths.statistics.deviations import deviations_of
from blockcur_dask.maths.statistics.preprocessing import Preprocessing
from blockcur_dask.matrix.axes import compact, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix

_RANDOM_VECTORS = 4
"""In every start, so that what the sample lacks altogether can still be found."""
_CURE = (
    "Ask for fewer components, use fewer threads or more memory, or rewrite the matrix in smaller "
    "chunks with bc.ingest."
)


@dataclass(eq=False)
class Analysis:
    """One call of `pca`: its checked arguments, and the steps that its routes share.

    X is the matrix after `preprocessing`, and k the number of components.
    """

    matrix: Matrix
    index: RowIndex | None
    k: int
    preprocessing: Preprocessing
    settings: dict[str, Any]
    engine: Engine
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.started = time.perf_counter()
        self.rng = np.random.default_rng(self.settings["seed"])
        self.sampled: dict[int, np.ndarray] = {}
        self.index_used: str | None = None
        rule: Any = "zero" if self.settings["missing"] == "mean" else "mask"
        self.sweep = Sweep(self.matrix, self.engine, Gaps(rule, can_fill=True))
        # A sample cannot tell a gap from a mask, so it leaves that to the pass.
        self.sampler = Sweep(self.matrix, self.engine, Gaps("zero", can_fill=True))

    def run(self, passes: int) -> Model:
        """The components: exactly if X fits in one task, else by at most so many passes."""
        m, n = self.matrix.shape
        resources = self.engine.resources
        size = m * n * double_bytes(self.matrix)
        vectors = 8 * (m + n) * (4 * self.k + 20)
        alone = 2 * size + 2 * m * n * self.matrix.entry_bytes + vectors
        fits = peak_bytes(resources, reading_bytes(self.matrix), alone) <= resources.memory
        return self._exact() if size <= one_task_bytes() and fits else self._in_passes(passes)

    def _exact(self) -> Model:
        """Read all of X into one task, and take its leading singular triplets there."""
        grid = self.sweep.whole()
        whole = inline(join, [inline(join, band, 1) for band in grid.nodes], 0)
        solve = task("factorise", leading_triplets, whole, self.preprocessing, self.k)
        (found,) = self.sweep.run("reading the matrix", [solve])
        return self._model(found, np.ones(self.k, bool), "exact", 1, EPS)

    def _in_passes(self, passes: int) -> Model:
        """Subspace iteration, started from a sample's leading singular vectors."""
        stripes = Stripes.best(self.matrix, self.k)
        k = self.k
        self.require_memory(stripes)
        start, known = self._start(stripes)
        steps = subspace_iteration(self.power_pass(stripes), start, known, passes, self.rng)
        del start
        for step in steps:
            self.checked_norm(step.products.moments, step.products.live)
            if (step.triplets.angles[:k] < step.rounding ** (2 / 3)).all():
                break
        steps.close()
        products = step.products
        found = step.triplets
        dtype = inexact(self.matrix.dtype)
        along_lines = found.vectors[:, :k]
        across_lines = products.combined(self.engine, found.combination[:, :k], dtype)
        left = along_lines if stripes.axis else across_lines
        right = across_lines if stripes.axis else along_lines
        settled = np.append(found.angles <= SETTLED, np.ones(k, bool))[:k]
        if not settled.all():
            self.cautions.append(_unsettled_warning(settled, step.number))
        triplets = Triplets(left, found.values[:k], right, products.moments, products.live)
        return self._model(triplets, settled, "passes", step.number, step.rounding)

    def _start(self, stripes: Stripes) -> tuple[np.ndarray, Any]:
        """The sample's leading vectors along the lines, and its columns' moments."""
        count = max(self.k, stripes.width - _RANDOM_VECTORS)
        sample = self.sample(stripes)
        preprocessing = (
            self.preprocessing.at(self.sampled[1]) if stripes.axis else self.preprocessing
        )
        found = self.solve(leading_triplets, sample, preprocessing, count, 1e-3)
        return found.left if stripes.axis else found.right, found.moments

    def power_pass(self, stripes: Stripes) -> PowerPass:
        if stripes.rereads(self.engine):
            self.notes.append(
                f"Each pass read the matrix twice, as {format_bytes(int(stripes.stripe_bytes))} of "
                "it would otherwise have had to stay in memory."
            )
        prepare = partial(deviations_of, dtype=stripes.dtype)
        return PowerPass(self.sweep, stripes, prepare, self.preprocessing, self.settings["seed"])

    def require_memory(self, stripes: Stripes, with_pass: bool = True) -> None:
        engine = self.engine
        needed: float = peak_bytes(engine.resources, 0, stripes.sample_bytes())
        if with_pass:
            needed = max(needed, stripes.pass_bytes(engine))
        require_memory(needed, engine.resources, "This analysis", _CURE)
        cure = "Ask for fewer components, or call it from a process with more memory."
        require_memory(stripes.caller_bytes(self.k), Engine().resources, "The result", cure)

    def sample(self, stripes: Stripes) -> Node:
        """Some whole lines as one matrix, for `solve` to read. Their numbers go to `sampled`."""
        axis = stripes.axis
        index = self.index
        copy = None
        spans = spans_of(stripes.cuts)
        if axis == 0 and index is not None:
            # An index is in random order, so its first rows are a uniform sample.
            lines = index.rows[: stripes.sample_size()]
            groups = [np.arange(len(lines))]
            copy = index.values
            self.index_used = str(index.place)
            spans = spans_of(copy.columns.edges[np.r_[0 : copy.block_count : 8, -1]])
        else:
            groups = stripes.sample(self.rng)
            lines = np.concatenate(groups)

        def part(group: np.ndarray, span: slice) -> Node:
            place = (span, compact(group)) if axis else (compact(group), span)
            return self.sampler.map("sample", *place, _unchanged, copy=copy)

        parts = [inline(join, [part(group, span) for span in spans], 1 - axis) for group in groups]
        self.sampled[axis] = lines
        return inline(join, parts, axis)

    def solve(self, call: Callable[..., Any], sample: Node, *args: Any) -> Any:
        """`call(sample, *args)`, in the task that joins the sample."""
        return self.sampler.run("reading a sample", [task("factorise", call, sample, *args)])[0]

    def checked_norm(
        self, moments: Any, live: np.ndarray, preprocessing: Preprocessing | None = None
    ) -> float:
        """|X|^2, once it is known that X has the components that were asked for."""
        name = self.matrix.name
        rows = int(live.sum())
        columns = int((moments.count > 0).sum())
        if not rows:
            raise InputError(f"Every entry that was read of {name} is NaN. Check the data.")
        if self.k > min(rows, columns):
            raise InputError(
                f"n_components is {self.k}, but only {rows} rows and {columns} columns of {name} "
                f"were found to hold values. Ask for at most {min(rows, columns)}."
            )
        squared_norm = (preprocessing or self.preprocessing).squared_norm(moments, rows)
        if not np.isfinite(squared_norm):
            raise InputError(f"The variance of {name} overflows. Divide it by a constant first.")
        if squared_norm == 0:
            raise InputError(
                f"What was read of {name} has no variance, so it has no components: every column "
                "is constant, has weight 0, or is too small to square. Check the data."
            )
        return squared_norm

    def _model(
        self, found: Triplets, settled: np.ndarray, method: str, passes: int, rounding: float
    ) -> Model:
        """The result from X's leading triplets, whose relative rounding is `rounding`."""
        A = self.matrix
        k = self.k
        moments = found.moments
        squared_norm = self.checked_norm(moments, found.live)
        # Past X's rank, a component is any direction that is orthogonal to the others.
        rank = int((found.values > 30 * rounding * found.values.max(initial=0)).sum())
        values = np.pad(found.values[:rank], (0, k - rank))
        right = completed(found.right[:, :rank], k, moments.count > 0, self.rng)
        loadings = Loadings.of(right, moments, self.preprocessing, A)
        left = found.left if rank == k else np.pad(found.left[:, :rank], ((0, 0), (0, k - rank)))
        scores = scores_of(left, values * loadings.fix_signs(), found.live, A)
        if rank < k:
            self.notes.append(f"The matrix has rank {rank}, so later components explain nothing.")
        report = self.report(
            method, passes, int((~found.live).sum()), int((moments.count == 0).sum())
        )
        return Model(
            scores, loadings, values, squared_norm, settled, A.shape, A.dtype, A.labels, report
        )

    def report(self, method: str, passes: int, masked_rows: int, masked_columns: int) -> PCAReport:
        """The run's account. Its cautions are issued as warnings."""
        A = self.matrix
        reads = self.sweep.stats + self.sampler.stats
        none = np.zeros(0, int)
        if reads.absent:
            self.cautions.insert(0, absence_warning(A, self.sweep.stats if passes else reads))
        for caution in self.cautions:
            warn(caution)
        index_notes = self.index.notes if self.index is not None and self.index_used else ()
        return PCAReport(
            source=A.name,
            method=method,
            passes=passes,
            index=self.index_used,
            sampled_rows=tuple(sorted(self.sampled.get(0, none).tolist())),
            sampled_columns=tuple(sorted(A.user_columns(self.sampled.get(1, none)).tolist())),
            chunks_read=reads.chunks,
            bytes_read=reads.stored_bytes,
            share_read=reads.decoded_bytes / A.nbytes,
            masked_rows=masked_rows,
            masked_columns=masked_columns,
            seconds={**self.engine.seconds, "total": time.perf_counter() - self.started},
            settings=self.settings,
            notes=(*A.notes, *A.read_notes, *index_notes, *self.notes, *self.cautions),
        )

    def on(self, engine: Engine) -> "Analysis":
        """The same request, for a later run."""
        return replace(self, engine=engine, notes=[], cautions=[])


def _unchanged(tile: Any) -> Any:
    return tile


def numbers_text(flags: np.ndarray) -> str:
    """The flagged components' numbers, from 1, with runs shortened: '2, 4 to 7'."""
    steps = np.flatnonzero(np.diff(np.r_[False, flags, False]))
    words = []
    for first, last in zip(steps[::2] + 1, steps[1::2], strict=True):
        if last > first + 1:
            words.append(f"{first} to {last}")
        else:
            words += map(str, range(first, last + 1))
    return ", ".join(words)


def _unsettled_warning(settled: np.ndarray, passes: int) -> str:
    numbers = numbers_text(~settled)
    several = int((~settled).sum()) > 1
    subject = f"Components {numbers} have" if several else f"Component {numbers} has"
    made = f"{passes} passes" if passes > 1 else "1 pass"
    exact = "the exact ones" if several else "the exact one"
    return (
        f"{subject} not settled after {made}, and may correlate under 0.99 with {exact}. Raise "
        f"passes (--passes) to {passes + 2} or more. Components of nearly equal variance, as in "
        "noise, settle slowly."
    )
